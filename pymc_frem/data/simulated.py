"""New data on the design of the old: the same paths, times, first states and noise."""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.network.simulation import observe_course


def measure_anew(series: Series, values: np.ndarray, seed: Seed) -> np.ndarray:
    """Simulate measurements (rows, species) of every cell, at the `values` (1 or paths, parameters)."""
    key, generator, seen = seed.keys(1)[0], seed.child("noise").generator(), np.empty_like(series.values)
    for path, rows in enumerate(series.paths):
        own = values[path % len(values)]
        start = series.start(rows[0]).draw(own, 1, generator)
        model = series.kinetics, series.parameters, series.parameters.outward(own)
        counts = observe_course(*model, series.course(rows), start, series.time[rows], key, path)[0][0]
        counts = series.kinetics.remeasured(counts, series.time[rows])
        seen[rows] = np.where(series.exact[rows], counts, series.measurement.draw(own, counts, generator))
    return seen


def replicate(series: Series, values: np.ndarray, seed: Seed) -> Series:
    """Simulate a new series like this one, in which the cells that were empty stay so."""
    return replace(series, values=np.where(np.isnan(series.values), np.nan, measure_anew(series, values[None], seed)))
