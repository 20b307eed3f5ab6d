"""Climbs from several points, and the distinct optima that they reach.

A likelihood can have several optima, as when hidden steps can change places. They are compared and listed, and never
averaged: a point between two optima may fit badly.
"""

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.phases import apart
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.likelihood.states.sets import TooLarge

_LISTED = 10.0  # how far below the best an optimum that a search finds may be, in log-likelihood, and be reported
CLOSE = 3.0  # a difference in log-likelihood too small for the data to choose; a likelihood ratio of 20
_HOPELESS = 40.0  # how far below the best a climb may expect to end before it is given up
_LEVEL = 0.02  # a gain in log-likelihood from a long step that shows a plateau
_MOST_RIVALS = 6  # enough for every order of three hidden steps
_FAR = 4.0  # standard errors from the best optimum, beyond which a point as high as that shows a second region
_EXPLORING_SHARE = 0.3  # of the budget, for comparing optima; the rest sharpens the best
_ROUGH_TOLERANCE = 0.15  # in standard errors; enough to tell optima apart and to rank them
_NEAR = 2.0  # standard errors within which a point is taken to lead where another has led
_LONG_STEP = 0.5  # in a log parameter; a level likelihood over such a step is a plateau


def _same(one: Optimum, other: Optimum, ignored: np.ndarray | bool = False) -> bool:
    """Tell whether two optima agree within their errors, in every parameter that the data determine."""
    a, b = one.geometry, other.geometry
    ignored = ignored | (a.at_zero & b.at_zero) | a.undetermined | b.undetermined
    reach = np.maximum(a.se, b.se) + 4 * np.hypot(a.mcse, b.mcse)
    return bool(((np.abs(apart(a.evaluation.parameters, one.values, other.values)) <= reach) | ignored).all())


def _short_of_zero(one: Optimum, other: Optimum) -> bool:
    """Tell whether two optima are one, but that noise stopped a rate within a standard error of 0 in one of them."""
    a, b = one.geometry, other.geometry
    short = (a.at_zero & (b.se > 1.0)) | (b.at_zero & (a.se > 1.0))
    return bool(short.any()) and _same(one, other, short)


def distinct(optima: list[Optimum]) -> list[Optimum]:
    """Keep the best optimum and, in descending order, each other that is a true peak and not a repeat."""
    found: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.loglik):
        if not found or (
            optimum.arrived
            and optimum.geometry.peaked
            and not any(_same(optimum, other) or _short_of_zero(optimum, other) for other in found)
        ):
            found.append(optimum)
    return found


def finish(run: Run, likelihood: Likelihood, points: list[np.ndarray], tolerance: float) -> None:
    """Climb from each point. Only the best optimum is found to the full `tolerance`."""
    best = points[0]
    if len(points) > 1:
        optima, share = [], _EXPLORING_SHARE * likelihood.remaining / len(points)
        for point in points:
            with likelihood.exploring(share):
                optima.append(ascend(likelihood, point, max(tolerance, _ROUGH_TOLERANCE)))
        first, *run.others = distinct(optima)
        best, run.chains_split = first.values, bool(run.others)
    run.optimum = ascend(likelihood, best, tolerance, watch=run.watch)


def errors_apart(top: Optimum, values: np.ndarray) -> float:
    """Measure how many standard errors `values` are from an optimum, along the directions that the data determine."""
    shape = top.geometry
    if not shape.free.any():
        return 0.0
    along = np.linalg.lstsq(shape.directions, apart(shape.evaluation.parameters, values, top.values), rcond=None)[0]
    return float(np.sqrt((along**2 * shape.curvature)[~shape.flat].sum()))


def leads_to(optimum: Optimum, known: list[Optimum]) -> bool:
    """Tell whether a climb that stands at `optimum` is heading for one of the `known` ones."""
    return any(_same(optimum, top) and errors_apart(top, optimum.values) < _NEAR for top in known)


def try_rivals(run: Run, likelihood: Likelihood, points: list[np.ndarray], tolerance: float, work: float) -> None:
    """Climb from `points` at which another optimum is suspected, within so much `work`, and keep the best of all."""
    assert run.optimum is not None
    first, optima = run.optimum, [run.optimum, *run.others]
    steps: list[Optimum] = []  # of the present climb

    def watch(optimum: Optimum) -> bool:
        steps.append(optimum)
        fall, rise = first.loglik - optimum.loglik, optimum.loglik - optimum.geometry.evaluation.value
        # On a plateau each step gains next to nothing, and makes the next one dearer.
        levelled = len(steps) > 1 and abs(optimum.loglik - steps[-2].loglik) < _LEVEL and rise < _LEVEL
        if levelled and (fall > _LISTED or np.abs(optimum.step).max() > _LONG_STEP):
            return True
        return leads_to(optimum, optima) or (optimum.geometry.peaked and fall > _HOPELESS)

    points = points[:_MOST_RIVALS]
    for k, point in enumerate(points):
        run.show(f"looking for other optima, {k + 1} of {len(points)}")
        steps.clear()
        try:
            with likelihood.exploring(work / len(points)):
                likelihood.restart(work / len(points))
                found = ascend(likelihood, point, max(tolerance, _ROUGH_TOLERANCE), watch=watch)
                error = np.hypot(found.geometry.evaluation.mcse, first.geometry.evaluation.mcse)
                if not leads_to(found, optima) and abs(found.loglik - first.loglik) < 4 * error:  # too close to call
                    found = ascend(likelihood, found.values, tolerance, watch=watch)
        except (InvalidLaw, RuledOut):
            continue
        except TooLarge:
            if not steps:
                run.unchecked.append(point)
                continue
            found = steps[-1]
        fall, is_top = first.loglik - found.loglik, found.arrived and found.geometry.peaked
        # A plateau, where some step is too fast to see, is no optimum. It matters all the same if it is as high as one.
        is_region = fall < CLOSE and all(errors_apart(top, found.values) > _FAR for top in optima)
        if not found.geometry.evaluation.contributions.found.all():
            run.unchecked.append(point)
        elif not leads_to(found, optima) and fall < _LISTED and (is_top or is_region):
            optima.append(found)
    run.optimum, *run.others = sorted(optima, key=lambda top: -round(top.loglik - first.loglik, 3))
    run.others = [top for top in run.others if not _short_of_zero(top, run.optimum)]
    run.chains_split &= bool(run.others)
    if run.optimum is not first:
        likelihood.restart(work)
        run.optimum = ascend(likelihood, run.optimum.values, tolerance, watch=run.watch)
        run.others = [top for top in run.others if run.chains_split or top.loglik > run.optimum.loglik - _LISTED]
