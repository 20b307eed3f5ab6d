"""Climbs from several points, and the distinct optima that they reach. Optima are never averaged."""

import numpy as np

from pymc_frem.estimation.ascent import Summit, ascend
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.interface import Likelihood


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
        best = first.values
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
    run.chains_agree = True
