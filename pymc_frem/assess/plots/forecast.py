"""Bands of new measurements, with the uncertainty of the parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.assess.ensemble import forecast_draws
from pymc_frem.data.series import Series
from pymc_frem.network.kinetics import Reports
from pymc_frem.paths.draws import Path
from pymc_frem.paths.forecasting import Forecaster
from pymc_frem.paths.scenario import Scenario
from pymc_frem.results.stored import Fitted, Part

_TIMES = 100  # along a band, which is enough for it to look smooth
_MOST_ROWS = 10_000  # of a column of changes that are forecast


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


def _onward(times: np.ndarray, end: float) -> np.ndarray:
    """Return the `times`, and more at their usual spacing up to `end`."""
    if end <= times[-1]:
        return times
    spacing = np.median(np.diff(times)) if len(times) > 1 else end - times[-1]
    if (more := max(int((end - times[-1]) / spacing + 1e-9), 1)) > _MOST_ROWS:
        raise ValueError(f"`until` lies more than {_MOST_ROWS:,} of the data's rows ahead.")
    return np.append(times, times[-1] + spacing * np.arange(1, more + 1))


def only_at_reports(band: np.ndarray, times: np.ndarray, reports: Reports) -> np.ndarray:
    """Blank the columns of changes in a `band` (3, times, species) between their reports, where they have none."""
    for s, own in reports.items():
        band[:, ~np.isin(times, own[1:]), s] = np.nan
    return band


def bands(
    source: Fitted, part: Part, end: float, prob: float, draws: int, seed: Seed, *, anew: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return times along a part's one path up to `end`, and the band's ends and median (3, times, species).

    A change needs a row to count from, so its band is NaN between the times of rows.
    """
    series = part.series
    [rows] = series.paths
    in_table = np.unique(series.time[~series.silent])
    spans = (in_table[0], in_table[-1]), (in_table[-1], end)
    times = np.concatenate([in_table, *(np.linspace(low, high, _TIMES) for low, high in spans)])
    species = series.kinetics.species
    reported = {species[s]: _onward(own, end) for s, own in series.reports(rows).items()}
    times = np.unique(np.concatenate([times, *reported.values()]))
    forecaster = Forecaster(part.network, series, times, Scenario(part.network), anew=anew, reported=reported)
    with Workers() as workers:
        true, reports = forecast_draws(source, [part], [forecaster], draws, seed, workers)[0]
    seen = np.stack([reports.get(name, true[name])[:, 0] for name in species], axis=-1)
    return times, np.quantile(seen, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
