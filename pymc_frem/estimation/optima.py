"""Climbs from several points, and the distinct optima that they reach. Optima are never averaged."""

import numpy as np

from pymc_frem.estimation.ascent import Summit, ascend
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.likelihood.spaces import TooLarge

_LISTED = 10.0  # how far below the best an optimum that a search finds may be, in log-likelihood, and be reported
CLOSE = 3.0  # a difference in log-likelihood too small for the data to choose; a likelihood ratio of 20
_HOPELESS = 40.0  # how far below the best a climb may expect to end before it is given up
_LEVEL = 0.02  # a gain in log-likelihood from a long step that shows a plateau
_MOST_RIVALS = 6  # enough for every order of three hidden steps
_FAR = 4.0  # standard errors from the best top, beyond which a point as high as that shows a second region


def _same(one: Summit, other: Summit) -> bool:
    a, b = one.geometry, other.geometry
    ignored = (a.at_zero & b.at_zero) | a.undetermined | b.undetermined
    reach = np.maximum(a.se, b.se) + 4 * np.hypot(a.mcse, b.mcse)
    return bool(((np.abs(np.log(one.values / other.values)) <= reach) | ignored).all())


def _distinct(summits: list[Summit]) -> list[Summit]:
    """The best first."""
    found: list[Summit] = []
    for summit in sorted(summits, key=lambda summit: -summit.loglik):
        if not found or (
            summit.arrived and summit.geometry.peaked and not any(_same(summit, other) for other in found)
        ):
            found.append(summit)
    return found


def finish(run: Run, likelihood: Likelihood, points: list[np.ndarray], tolerance: float) -> None:
    """Climb from each point. Only the best optimum is found to the full `tolerance`."""
    best = points[0]
    if len(points) > 1:
        summits, share = [], 0.3 * likelihood.remaining / len(points)
        for point in points:
            with likelihood.errand(share):
                summits.append(ascend(likelihood, point, max(tolerance, 0.15)))
        first, *run.others = _distinct(summits)
        best, run.chains_split = first.values, bool(run.others)
    run.summit = ascend(likelihood, best, tolerance, watch=run.watch)


def run_exact(run: Run, likelihood: Likelihood) -> None:
    """Newton's method from each start.

    A chain that starts beside an earlier one follows it, and one that heads straight for a known top stops there.
    """
    summits: list[Summit] = []
    traces: list[list[np.ndarray]] = []

    def known(summit: Summit) -> bool:
        return any(
            top.geometry.in_errors(np.log(summit.values / top.values)) < 1.0 and _same(summit, top) for top in summits
        )

    def watch(summit: Summit) -> bool:
        traces[-1].append(summit.values)
        run.leader = max([*summits, summit], key=lambda top: top.loglik).values
        run.show(f"chain {len(traces)}, step {len(traces[-1])}")
        return known(summit)

    for start in run.starts:
        twin = next((trace for trace in traces if summits[0].geometry.in_errors(np.log(start / trace[0])) < 2.0), None)
        traces.append([start] if twin is None else [start, *twin[1:]])
        if twin is not None:
            continue
        summit = ascend(likelihood, start, 0.05, watch=watch)
        if not known(summit):
            summits.append(summit)
    # A chain that has stopped stays where it is.
    run.iterates = [
        np.array([trace[min(k, len(trace) - 1)] for trace in traces]) for k in range(1, max(map(len, traces)))
    ]
    run.summit, *run.others = _distinct(summits)
    run.chains_agree, run.chains_split = True, bool(run.others)
    if len(summits) > 1:  # the sets of states have followed the last climb
        likelihood.restart(np.inf)
        run.summit = ascend(likelihood, run.summit.values, 0.05)


def _errors_apart(top: Summit, values: np.ndarray) -> float:
    """How far `values` are from a top, in its standard errors, along the directions that the data determine."""
    shape = top.geometry
    if not shape.free.any():
        return 0.0
    along = np.linalg.lstsq(shape.directions, np.log(values / top.values), rcond=None)[0]
    return float(np.sqrt((along**2 * shape.curvature)[~shape.flat].sum()))


def try_rivals(run: Run, likelihood: Likelihood, points: list[np.ndarray], tolerance: float, work: float) -> None:
    """Climb from `points` at which another top is suspected, within so much `work`, and keep the best of all."""
    assert run.summit is not None
    first, tops = run.summit, [run.summit, *run.others]
    steps: list[Summit] = []  # of the present climb

    def is_known(summit: Summit) -> bool:
        return any(_same(summit, top) and _errors_apart(top, summit.values) < 2.0 for top in tops)

    def watch(summit: Summit) -> bool:
        steps.append(summit)
        fall, rise = first.loglik - summit.loglik, summit.loglik - summit.geometry.evaluation.value
        # On a plateau each step gains next to nothing, and makes the next one dearer.
        levelled = len(steps) > 1 and abs(summit.loglik - steps[-2].loglik) < _LEVEL and rise < _LEVEL
        if levelled and (fall > _LISTED or np.abs(summit.step).max() > 0.5):
            return True
        return is_known(summit) or (summit.geometry.peaked and fall > _HOPELESS)

    points = points[:_MOST_RIVALS]
    for k, point in enumerate(points):
        run.show(f"looking for other optima, {k + 1} of {len(points)}")
        steps.clear()
        try:
            with likelihood.errand(work / len(points)):
                found = ascend(likelihood, point, max(tolerance, 0.15), watch=watch)
                error = np.hypot(found.geometry.evaluation.mcse, first.geometry.evaluation.mcse)
                if not is_known(found) and abs(found.loglik - first.loglik) < 4 * error:  # too close to call
                    found = ascend(likelihood, found.values, tolerance, watch=watch)
        except TooLarge:
            if not steps:
                run.unchecked.append(point)
                continue
            found = steps[-1]
        fall, is_top = first.loglik - found.loglik, found.arrived and found.geometry.peaked
        # A plateau, where some step is too fast to see, is no top. It matters all the same if it is as high as one.
        is_region = fall < CLOSE and all(_errors_apart(top, found.values) > _FAR for top in tops)
        if not found.geometry.evaluation.terms.found.all():
            run.unchecked.append(point)
        elif not is_known(found) and fall < _LISTED and (is_top or is_region):
            tops.append(found)
    run.summit, *run.others = sorted(tops, key=lambda top: -round(top.loglik - first.loglik, 3))
    if run.summit is not first:
        likelihood.restart(work)
        run.summit = ascend(likelihood, run.summit.values, tolerance, watch=run.watch)
        run.others = [top for top in run.others if run.chains_split or top.loglik > run.summit.loglik - _LISTED]
