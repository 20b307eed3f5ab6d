"""Bands of new measurements, with the uncertainty of the estimate."""

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._workers import Seed
from pymc_frem.network.simulation import observe_course
from pymc_frem.paths.sampling import bridges_through
from pymc_frem.results.build import around
from pymc_frem.results.stored import Stored

_TIMES = 100  # along a band, which is enough for it to look smooth
_MOST_INVALID = 0.5  # the share of the parameters' draws that may be left out
_TOGETHER = 4  # paths that share one draw of the parameters, and so one call of the simulator


def _states(stored: Stored, row: int, draws: int, seed: Seed) -> np.ndarray:
    """Draw states at a path's first row, or at its last row given all of the path's data."""
    series = stored.series
    if series.known[row] or row not in series.ends:
        return series.start(row).draw(stored.values, draws, seed.generator())
    bridges = bridges_through(stored.network, series.only(series.path[row]), stored.values, draws, seed)
    columns = [bridges.species.index(name) for name in series.kinetics.species]
    return np.array([bridges.path(draw).states[-1, columns] for draw in range(draws)])


def bands(stored: Stored, row: int, end: float, prob: float, draws: int, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
    """Return times from `row` to `end`, and the band's lower end, median and upper end (3, times, species)."""
    series, generator = stored.series, seed.child("noise").generator()
    times, starts = np.linspace(series.time[row], end, _TIMES), _states(stored, row, draws, seed.child("states"))
    firsts, key, seen, invalid = range(0, draws, _TOGETHER), seed.keys(1)[0], [], 0
    course = series.course(row + np.flatnonzero(series.path[row:] == series.path[row]))  # its last row holds on
    for first, values in zip(firsts, around(stored.values, stored.log_covariance, len(firsts), seed), strict=True):
        model = series.kinetics, series.parameters, series.parameters.outward(values), course
        try:
            counts = observe_course(*model, starts[first : first + _TOGETHER], times, key, first)[0]
        except InvalidLaw:  # the normal approximation knows nothing of where a law is valid
            if (invalid := invalid + 1) > _MOST_INVALID * len(firsts):
                raise
            continue
        seen.append(series.measurement.draw(values, counts, generator))
    return times, np.quantile(np.concatenate(seen), [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
