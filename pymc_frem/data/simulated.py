"""New data on the design of the old: the same paths, times, first states and instruments."""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.network.simulation import observe_paths


def first_states(series: Series, row: int, size: int, generator: np.random.Generator) -> np.ndarray:
    """(size, species) for the path that begins at `row`: its exact counts, and draws from `initial` for the others."""
    states = np.tile(series.values[row], (size, 1))
    for s in np.flatnonzero(~series.exact[row]).tolist():
        states[:, s] = generator.choice(series.initial[s].counts, size, p=series.initial[s].chances)
    return states


def measure_anew(series: Series, values: np.ndarray, seed: Seed) -> np.ndarray:
    """Measurements (rows, species) of every cell, at the `values` (1 or paths, parameters)."""
    instruments, key, generator = series.instruments, seed.keys(1)[0], seed.child("noise").generator()
    seen = np.empty_like(series.values)
    for path, rows in enumerate(series.paths):
        own, start = values[path % len(values)], first_states(series, rows[0], 1, generator)
        elapsed = series.time[rows] - series.time[rows[0]]
        counts = observe_paths(series.kinetics, own[: instruments.rates], start, elapsed, key, path)[0][0]
        seen[rows] = np.where(series.exact[rows], counts, instruments.draw(own, counts, generator))
    return seen


def replicate(series: Series, values: np.ndarray, seed: Seed) -> Series:
    """Cells that were empty stay so."""
    return replace(series, values=np.where(np.isnan(series.values), np.nan, measure_anew(series, values[None], seed)))
