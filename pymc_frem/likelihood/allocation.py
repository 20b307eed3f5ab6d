"""How many paths each piece of the data should get."""

import numpy as np

LEAST_EFFECTIVE_SIZE = 100.0  # below this an estimate of the error is itself unreliable


def paths_needed(paths: np.ndarray, cost: np.ndarray, filled: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The cheapest numbers of paths (u,) that meet every goal, with a margin.

    `filled` is each piece's effective size over the least that it should have.
    `loads` (u, goals) is each piece's variance with its present `paths`, as a share of what the goal allows in all.
    One goal is met most cheaply by paths in proportion to sqrt(variance / cost); several are blended.
    """
    floor = paths * np.maximum(1.0, 1.3 / filled)
    totals = loads.sum(axis=0)
    if not totals.max(initial=0.0) > 1.0:
        return np.where(filled < 1.0, floor, paths)
    variance = loads @ (totals / totals.max()) ** 2 * paths
    # A piece with heavy tails looks easy until it has had enough paths, so none that is random is starved.
    shape = np.sqrt((variance + 0.05 * variance.mean() * (variance > 1e-9 * variance.mean())) / cost) + 1e-300
    scale = ((paths / shape) @ loads).max() / 0.87
    return np.maximum(floor, scale * shape)


def afford(paths: np.ndarray, wanted: np.ndarray, cost: np.ndarray, allowance: float) -> np.ndarray:
    """`wanted`, scaled back to cost at most `allowance` but never to fewer than `paths`."""
    low, high = 0.0, 1.0
    if wanted @ cost <= allowance:
        return wanted
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(paths, middle * wanted) @ cost <= allowance else (low, middle)
    return np.maximum(paths, low * wanted)
