"""How many paths each piece of the data should get.

This is Neyman allocation with costs: a sum of independent estimates reaches a given variance most cheaply when each has
paths in proportion to the square root of its variance over its cost.
"""

import numpy as np

from pymc_frem.likelihood.evaluation import Contributions

_MOST_GROWTH = 5.0  # of the work, from one pass to the next
_LAST_STEP = 2.5  # with room for fewer full steps of growth than this, the next one is the last
_LAST_SHARE = 0.9  # of the remaining work that the last step takes, since costs are only estimates
LEAST_EFFECTIVE_SIZE = 100.0  # below this an estimate of the error is itself unreliable
_SIZE_MARGIN = 1.3  # effective sizes are noisy, so aim above the least
_LEAST_VARIANCE = 0.05  # a share of the mean variance that every random piece is assumed to have
_TARGET_LOAD = 0.87  # of the variance allowed; aiming at all of it would miss half of the time


def paths_needed(paths: np.ndarray, cost: np.ndarray, filled: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the cheapest numbers of paths (u,) that meet every goal, with a margin.

    `filled` is each piece's effective size over the least that it should have.
    `loads` (u, goals) is each piece's variance with its present `paths`, as a share of what the goal allows in all.
    Several goals are blended, with most weight on those that are furthest from being met.
    """
    floor = paths * np.maximum(1.0, _SIZE_MARGIN / filled)
    totals = loads.sum(axis=0)
    if not totals.max(initial=0.0) > 1.0:
        return np.where(filled < 1.0, floor, paths)
    variance = loads @ (totals / totals.max()) ** 2 * paths
    # A piece with heavy tails looks easy until it has had enough paths, so none that is random is starved.
    shape = (
        np.sqrt((variance + _LEAST_VARIANCE * variance.mean() * (variance > 1e-9 * variance.mean())) / cost) + 1e-300
    )
    scale = ((paths / shape) @ loads).max() / _TARGET_LOAD
    return np.maximum(floor, scale * shape)


def afford(paths: np.ndarray, wanted: np.ndarray, cost: np.ndarray, allowance: float) -> np.ndarray:
    """Scale `wanted` back, by bisection, to cost at most `allowance` but never to fewer than `paths`."""
    low, high = 0.0, 1.0
    if wanted @ cost <= allowance:
        return wanted
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(paths, middle * wanted) @ cost <= allowance else (low, middle)
    return np.maximum(paths, low * wanted)


def allot(latest: Contributions, loads: np.ndarray, remaining: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the paths for the next pass, those that the goals need in the end, and the factor by which work grows."""
    paths = latest.paths.astype(float)
    cost = latest.work / latest.paths
    size = np.where(latest.found, latest.effective_size, np.inf)
    wanted = paths_needed(paths, cost, size / LEAST_EFFECTIVE_SIZE, loads)
    spent = paths @ cost
    # Errors from small runs are rough, so the way up has steps; but the last step may take all that is left.
    step = _MOST_GROWTH * spent if remaining > _LAST_STEP * _MOST_GROWTH * spent else _LAST_SHARE * remaining
    allotted = np.ceil(afford(paths, wanted, cost, step) - 1e-6)
    return allotted, wanted, float(allotted @ cost / spent)
