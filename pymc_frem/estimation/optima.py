"""The distinct optima that climbs from several points reach.

A likelihood can have several optima, as when hidden steps can change places. They are compared and listed, and never
averaged: a point between two optima may fit badly.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut, TooLarge
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.phases import apart
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.engine import Engine, Look

CLOSE = 3.0  # a difference in log-likelihood too small for the data to choose; a likelihood ratio of 20
RANKING_TOLERANCE = 0.15  # in standard errors; enough to tell optima apart and to rank them
_LISTED = 10.0  # how far below the best an optimum that a search finds may be, in log-likelihood, and be reported
_HOPELESS = 40.0  # how far below the best a climb may expect to end before it is given up
_LEVEL = 0.02  # a gain in log-likelihood from a long step that shows a plateau
_FAR = 4.0  # standard errors from the best optimum, beyond which a point as high as that shows a second region
_NEAR = 2.0  # standard errors within which a point is taken to lead where another has led
_MOST_LAST_PASSES = 3  # among optima whose order the noise hides
_LONG_STEP = 0.5  # in a log parameter; a level likelihood over such a step is a plateau


def _same(one: Optimum, other: Optimum, ignored: np.ndarray | bool = False) -> bool:
    """Tell whether two optima agree within their errors, in every parameter that the data determine."""
    a, b = one.geometry, other.geometry
    ignored = ignored | (a.pinned & b.pinned) | a.undetermined | b.undetermined
    reach = np.maximum(a.se, b.se) + 4 * np.hypot(a.mcse, b.mcse)
    return bool(((np.abs(apart(a.evaluation.parameters, one.values, other.values)) <= reach) | ignored).all())


def _short_of_zero(one: Optimum, other: Optimum) -> bool:
    """Tell whether two optima are one, but that noise stopped a rate within a standard error of 0 in one of them."""
    a, b = one.geometry, other.geometry
    short = (a.pinned & (b.se > 1.0)) | (b.pinned & (a.se > 1.0))
    return bool(short.any()) and _same(one, other, short)


def errors_apart(top: Optimum, values: np.ndarray) -> float:
    """Measure how many standard errors `values` are from an optimum, along the directions that the data determine."""
    geometry = top.geometry
    along = geometry.along(apart(top.evaluation.parameters, values, top.values))
    return float(np.sqrt((along**2 * geometry.curvature)[~geometry.flat].sum()))


def destination(step: Optimum, known: list[Optimum]) -> Optimum | None:
    """Return the one of the `known` optima for which a climb that stands at `step` is heading, if there is one."""
    for top in known:
        blur = np.hypot(step.geometry.blur, top.geometry.blur)
        if _same(step, top) and errors_apart(top, step.values) < _NEAR + blur:
            return top
    return None


def rank(run: Run, candidates: list[Optimum]) -> None:
    """Make the best of the `candidates` the run's optimum, and list each other that is a true peak and no repeat."""
    kept: list[Optimum] = []
    for top in sorted(candidates, key=lambda top: -top.loglik):
        if twin := next((other for other in kept if _same(top, other) or _short_of_zero(top, other)), None):
            run.merge(top, twin)
        elif not kept or top.is_peak:
            kept.append(top)
    run.optimum, *run.others = kept


def try_ascent(engine: Engine, values: np.ndarray, tolerance: float, **options: Any) -> Optimum | None:
    """Climb as `ascend` does, or return None if the likelihood is out of reach within the budget."""
    try:
        top = ascend(engine, values, tolerance, **options)
    except TooLarge:
        return None
    return top if top.possible else None


def last_pass(run: Run, engine: Engine, tolerance: float) -> None:
    """Take the run's optimum to the full `tolerance`. If it then proves lower than another, do the same for that."""
    for _ in range(_MOST_LAST_PASSES):
        assert run.optimum is not None
        if top := try_ascent(engine, run.optimum.values, tolerance, watch=run.watch):
            run.engine = engine
            run.move_top(top)
        else:  # the budget has ended, and the rough optimum stands; without noise, nothing else would show that
            run.move_top(top := replace(run.optimum, arrived=run.optimum.arrived and not engine.exact))
        run.optimum, *run.others = sorted([top, *run.others], key=lambda other: -_height(other, top))
        if run.optimum is top:
            return
        engine = engine.fork(max(engine.remaining, top.nearby_work), Look.AFRESH)


def _height(top: Optimum, other: Optimum) -> float:
    """Return how far one optimum is above the `other`. Mirror images tie, whatever rounding has left."""
    return round(top.loglik - other.loglik, 3)


def _climb_rival(engine: Engine, point: np.ndarray, known: list[Optimum], tolerance: float) -> Optimum:
    """Climb from a `point` until it is clear how it compares with the `known` optima, of which the first is best."""
    best = known[0]
    steps: list[Optimum] = []

    def watch(step: Optimum) -> bool:
        steps.append(step)
        fall = best.loglik - step.loglik
        rise = step.loglik - step.evaluation.value
        # On a plateau each step gains next to nothing, and makes the next one costlier.
        levelled = len(steps) > 1 and abs(step.loglik - steps[-2].loglik) < _LEVEL and rise < _LEVEL
        if levelled and (fall > _LISTED or np.abs(step.step).max() > _LONG_STEP):
            return True
        return destination(step, known) is not None or (step.geometry.peaked and fall > _HOPELESS)

    try:
        end = ascend(engine, point, max(tolerance, RANKING_TOLERANCE), watch=watch)
        error = np.hypot(end.evaluation.mcse, best.evaluation.mcse)
        too_close_to_call = destination(end, known) is None and abs(end.loglik - best.loglik) < 4 * error
        return ascend(engine, end.values, tolerance, watch=watch) if too_close_to_call else end
    except TooLarge:
        if not steps:
            raise
        return steps[-1]


def _is_worth_listing(end: Optimum, known: list[Optimum]) -> bool:
    fall = known[0].loglik - end.loglik
    if end.barrier or fall >= _LISTED or destination(end, known) is not None:
        return False
    # A plateau, where some step is too fast to see, is no optimum. It matters all the same if it is as high as one.
    return end.is_peak or (fall < CLOSE and all(errors_apart(top, end.values) > _FAR for top in known))


def try_rivals(run: Run, engine: Engine, points: list[np.ndarray], tolerance: float, work: float) -> None:
    """Climb from `points` at which another optimum is suspected, within so much `work`, and keep the best of all."""
    assert run.optimum is not None
    first = run.optimum
    known = [first, *run.others]
    for k, point in enumerate(points):
        run.show(f"looking for other optima, {k + 1} of {len(points)}")
        try:
            end = _climb_rival(engine.fork(work / len(points), Look.AFRESH), point, known, tolerance)
        except (InvalidLaw, RuledOut):
            continue
        except TooLarge:
            run.unchecked.append(point)
            continue
        if not end.possible:
            run.unchecked.append(point)
        elif _is_worth_listing(end, known):
            known.append(end)
    best, *others = sorted(known, key=lambda top: -_height(top, first))
    run.optimum = best
    run.others = []
    for top in others:
        if _short_of_zero(top, best):
            run.merge(top, best)
        else:
            run.others.append(top)
    if best is not first:
        last_pass(run, engine.fork(max(engine.remaining, work), Look.AFRESH), tolerance)
        top = run.optimum
        run.others = [other for other in run.others if run.chains_split or other.loglik > top.loglik - _LISTED]
