"""The particles' choice among the starts that an approximation offers, by successive halving."""

from collections.abc import Sequence

import numpy as np

from pymc_frem.estimation.starts.fisher_scoring import Misfit
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.surface.rounds import FIRST_PARTICLES, PLAIN_MISS, softened
from pymc_frem.likelihood.leaps.engine import LeapingFilter

_TRIALS = 3  # first passes at each point
_MARGIN = 10.0  # for each parameter: how far below the best another may start, and still be climbed
_CLEAR = 2.5  # the noise up to which passes can rank points; wilder ones favour those that are easy to filter
_SHARE = 0.2  # of the budget


def _heights(engine: LeapingFilter, logs: np.ndarray, particles: int, passes: int) -> np.ndarray:
    """Return the values (points, passes) at some `logs`."""
    found = engine.passes(np.exp(logs).repeat(passes, axis=0), particles)
    return np.nan_to_num(softened(found.logp) @ engine.leaps.weight, nan=-np.inf).reshape(-1, passes)


def _in_order(engine: LeapingFilter, logs: np.ndarray, noise: float) -> np.ndarray:
    """Sort points, the highest first. The better half get as many passes again, and so on, until one is plainly best.

    The `noise` is that of a pass with the first number of particles. Without a budget the order stays as it is.
    """
    stages = (len(logs) - 1).bit_length()
    passes = len(logs) * (stages + 1) / 2
    afforded = (_SHARE * engine.budget.allowed - engine.spent) / (passes * FIRST_PARTICLES * engine.cost)
    order = better = np.arange(len(logs))
    if afforded < 1:
        return order
    growth = int(np.clip((noise / _CLEAR) ** 2, 1, afforded))
    totals = np.zeros(len(logs))
    for stage in range(stages):
        totals[better] += _heights(engine, logs[better], growth * FIRST_PARTICLES, max(2**stage // 2, 1)).sum(axis=1)
        better[:] = better[np.argsort(-totals[better], kind="stable")]
        close = totals[better] >= totals[better[0]] - PLAIN_MISS * noise * np.sqrt(2 * 2**stage / growth)
        if len(better := better[: min(close.sum(), (len(better) + 1) // 2)]) < 2:
            break
    return order


def ranked(engine: LeapingFilter, hills: Sequence[Hill]) -> list[Misfit]:
    """Choose a point on each hill. Put the highest first, and drop the hopeless."""
    points = [point for hill in hills for point in hill]
    logs = np.array([point.logs for point in points])
    trials = _heights(engine, logs, FIRST_PARTICLES, _TRIALS)
    heights = trials.max(axis=1)
    order = np.argsort(-heights, kind="stable")
    order = order[heights[order] >= heights.max() - _MARGIN * logs.shape[1]]
    if len(order) > 1:
        noise = float(np.median(trials[order].clip(-1e100).std(axis=1, ddof=1)))
        order = order[_in_order(engine, logs[order], noise)]
    hill_of = np.arange(len(hills)).repeat([len(hill) for hill in hills])
    return [points[k] for k in order[np.sort(np.unique(hill_of[order], return_index=True)[1])]]
