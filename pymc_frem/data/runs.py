"""Runs of consecutive rows, such as the paths of a series or the steps of its sequences."""

from itertools import pairwise

import numpy as np


def runs(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """List end to end the rows of the runs that begin at `first`, and have these `sizes`."""
    return np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)


def earliest_alike(keys: np.ndarray, table: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each run of a `table` between two `bounds`, find the first with the same rows and the same row of `keys`."""
    keys, table = (np.nan_to_num(array, nan=-1e300) + 0.0 for array in (keys, table))  # equal numbers have equal bytes
    spans = zip(keys, pairwise(bounds.tolist()), strict=True)
    contents = (key.tobytes() + table[low:high].tobytes() for key, (low, high) in spans)
    earliest: dict[bytes, int] = {}
    return np.array([earliest.setdefault(content, run) for run, content in enumerate(contents)])
