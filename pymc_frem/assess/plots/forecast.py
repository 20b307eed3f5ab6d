"""Bands of new measurements, with the uncertainty of the estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.network.kinetics import Reports
from pymc_frem.paths.draws import Path
from pymc_frem.paths.sampling import bridges_through
from pymc_frem.results.build import around
from pymc_frem.results.stored import Part

_TIMES = 100  # along a band, which is enough for it to look smooth
_MOST_ROWS = 10_000  # of a column of changes that are forecast
_MOST_INVALID = 0.5  # the share of the parameters' draws that may be left out
_TOGETHER = 4  # paths that share one draw of the parameters, and so one call of the simulator


def with_measures(series: Series, path: Path) -> Path:
    """Put a drawn path on the species of the data, and then any Brownian motions. Changes count from its start."""
    kinetics = series.kinetics
    walks = series.parameters.declared.walks
    first = np.array([path[name][0] for name in kinetics.species[: kinetics.counted]], float)
    jumps = kinetics.jumps[path.reactions] if path.firings is None else path.firings @ kinetics.jumps
    states = np.vstack([kinetics.restart[:, : len(first)] @ first, jumps]).cumsum(axis=0)
    return replace(
        path, species=(*kinetics.species, *walks), states=np.column_stack([states, *map(path.__getitem__, walks)])
    )


def conditions(series: Series, rows: np.ndarray) -> tuple[Any, ...]:
    """Return a key that paths share if they begin alike and have the same covariates, and so have one law."""
    head = rows[0]
    label = series.labels[series.path[rows[0]]].item()
    first = [
        series.values[head, s] if series.exact[head, s] else series.initial[s].of(label)
        for s in range(series.kinetics.counted)
    ]
    changes = rows[:-1][np.append(True, np.diff(series.covariates[rows[:-1]], axis=0).any(axis=1))[: len(rows) - 1]]
    return *first, series.time[head], *series.time[changes[1:]], *series.covariates[changes].ravel()


def _states(part: Part, row: int, draws: int, seed: Seed) -> np.ndarray:
    """Draw states at a path's first row, or at its last row given all of the path's data."""
    series = part.series
    if series.known[row]:
        return np.tile(series.values[row], (draws, 1))
    if row not in series.ends:
        return series.start(row).draw(part.values, draws, seed.generator())
    bridges = bridges_through(part.network, series.only(series.path[row]), part.values, draws, seed)
    last = np.array([with_measures(series, bridges.path(draw)).states[-1] for draw in range(draws)])
    counts, walks = np.split(last, [len(series.kinetics.species)], axis=1)
    return np.hstack([series.kinetics.restarted(counts), walks])


def _onward(series: Series, row: int, times: np.ndarray, end: float) -> np.ndarray:
    """Return a path's `times` from `row` on, and more at their usual spacing up to `end`."""
    later = np.union1d(series.time[row], times[times >= series.time[row]])
    if end <= times[-1]:
        return later
    spacing = np.median(np.diff(times)) if len(times) > 1 else end - times[-1]
    if (more := max(int((end - times[-1]) / spacing + 1e-9), 1)) > _MOST_ROWS:
        raise ValueError(f"`until` lies more than {_MOST_ROWS:,} of the data's rows ahead.")
    return np.union1d(later, later[-1] + spacing * np.arange(1, more + 1))


def only_at_reports(band: np.ndarray, times: np.ndarray, reports: Reports) -> np.ndarray:
    """Blank the columns of changes in a `band` (3, times, species) between their reports, where they have none."""
    for s, own in reports.items():
        band[:, ~np.isin(times, own[1:]), s] = np.nan
    return band


def bands(part: Part, row: int, end: float, prob: float, draws: int, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
    """Return times from `row` to `end`, and the band's lower end, median and upper end (3, times, species).

    A change needs a row to count from, so its band is NaN between the times of rows.
    """
    series = part.series
    generator = seed.child("noise").generator()
    rows = series.paths[series.path[row]]
    times = np.linspace(series.time[row], end, _TIMES)
    if series.parameters.declared.step is not None:  # further times would shorten the steps, and so change the model
        times = _onward(series, row, np.unique(series.time[rows[~series.silent[rows]]]), end)
    starts = _states(part, row, draws, seed.child("states"))
    reports = {s: _onward(series, row, own, end) for s, own in series.reports(rows).items()}
    times = np.unique(np.concatenate([times, *reports.values()]))
    firsts = range(0, draws, _TOGETHER)
    key = seed.keys(1)[0]
    seen = []
    invalid = 0
    course = series.course(row + np.flatnonzero(series.path[row:] == series.path[row]))  # its last row holds on
    measurement = series.measurement.at(course.conditions(times))
    points = around(part.values, part.log_covariance, series.parameters.is_real, len(firsts), seed)
    for first, values in zip(firsts, points, strict=True):
        some = starts[first : first + _TOGETHER]
        try:
            counts = series.propagator(values).observe(course, some, times, key, first, reports=reports).counts
            seen.append(measurement.draw(values, counts, generator))
        except InvalidLaw:  # the normal approximation knows nothing of where a law is valid
            if (invalid := invalid + 1) > _MOST_INVALID * len(firsts):
                raise
    band = np.quantile(np.concatenate(seen), [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    return times, only_at_reports(band, times, reports)
