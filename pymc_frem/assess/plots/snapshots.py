"""Snapshots, which measure each path at just one time, as histograms against the fitted law."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.assess.plots.forecast import conditions
from pymc_frem.assess.plots.panels import MOST_PANELS, label, legend, panels
from pymc_frem.data.series import Series
from pymc_frem.network.covariates import shown
from pymc_frem.results.stored import Part, chosen

_LEAST_PATHS = 10  # for each time, below which a histogram says less than points over time do
_MOST_GROUPS = 6  # that colours can tell apart; more are pooled
_MOST_TIMES = 24  # that each get a panel
_MOST_LAWS = 100  # that are simulated for one group
_MOST_BINS = 40
_SURPLUS = 20  # times `draws`, since a histogram's shape takes more of them than a band does


def are_snapshots(series: Series) -> bool:
    """Tell whether the data are snapshots: at stationarity, or many at each of a few times."""
    last = np.flatnonzero(np.diff(series.path, append=-1))
    if (series.measured.any(axis=1) & (series.time < series.time[last][series.path])).any():
        return False
    times = len(np.unique(series.time[last]))
    return _is_settled(series) or times <= min(_MOST_TIMES, series.weight[last].sum() / _LEAST_PATHS)


def _is_settled(series: Series) -> bool:
    """Tell whether the law is the stationary one at all times."""
    moves = series.parameters.timing.varies or series.parameters.changes or series.source._before
    is_dosed = np.diff(series.covariates[:, series.read_by_laws], axis=0)[np.diff(series.path) == 0].any()
    return series.source._stationary and not (moves or is_dosed)


def _by_time(series: Series, room: float) -> dict[str, list[np.ndarray]]:
    """Sort the paths by the time of their measurement, if there are several and there is `room` for each."""
    paths = [rows for rows in series.paths if len(rows) > 1]
    times = np.unique([series.time[rows[-1]] for rows in paths]).tolist()
    if _is_settled(series) or not 1 < len(times) <= room:
        return {"": paths}
    return {f"time = {time:.10g}": [rows for rows in paths if series.time[rows[-1]] == time] for time in times}


def _groups(series: Series, paths: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
    """Sort the paths by whichever of their time and covariates differ, as far as these have few values."""
    last = np.array([rows[-1] for rows in paths])
    columns = {} if _is_settled(series) else {"time": series.time[last]}
    for (name, levels), column in zip(series.parameters.declared.covariates.items(), series.covariates.T, strict=True):
        columns[name] = shown(column[last - 1], levels)
    keys: list[tuple[Any, ...]] = [()] * len(paths)
    for name, column in columns.items():
        finer = [(*key, (name, x)) for key, x in zip(keys, column.tolist(), strict=True)]
        keys = finer if len(set(column.tolist())) > 1 and len(set(finer)) <= _MOST_GROUPS else keys
    return {
        ", ".join(f"{name} = {x if isinstance(x, str) else format(x, '.10g')}" for name, x in key): [
            rows for rows, path_key in zip(paths, keys, strict=True) if path_key == key
        ]
        for key in sorted(set(keys))
    }


def _law(part: Part, paths: list[np.ndarray], draws: int, seed: Seed) -> np.ndarray:
    """Draw new measurements (about `draws`, species) of these paths, at the estimate."""
    series = part.series
    values = part.values
    generator = seed.generator()
    measurements = []
    alike: dict[Any, list[np.ndarray]] = {}
    for rows in paths:
        alike.setdefault((*conditions(series, rows), *series.time[rows], *series.covariates[rows[-1]]), []).append(rows)
    laws = [(same[0], sum(series.weight[rows[0]] for rows in same)) for same in alike.values()]
    if len(laws) > _MOST_LAWS:
        reached = np.cumsum([series.weight[rows[0]] for rows in paths])
        picks = np.searchsorted(reached, np.linspace(0, reached[-1] - 1, _MOST_LAWS).astype(int), "right")
        laws = [(paths[k], 1) for k in picks]
    each = draws / sum(n for _, n in laws)
    for (rows, count), key in zip(laws, seed.keys(len(laws)), strict=True):
        starts = series.start(rows[0]).draw(values, int(np.ceil(each * count)), generator)
        propagator = series.propagator(values)
        course = series.course(rows)
        counts = propagator.observe(course, starts, series.time[rows], key, reports=series.reports(rows)).counts[:, -1]
        measurements.append(series.measurement_at(rows[-1]).draw(values, counts, generator))
    return np.concatenate(measurements)


def _edges(seen: np.ndarray, count: float, drawn: np.ndarray) -> np.ndarray:
    """Choose bins over the data and the bulk of the law. Those of whole numbers each hold equally many."""
    span = np.append(seen, np.quantile(drawn, [0.002, 0.998], method="nearest"))
    if (span % 1).any():
        return np.histogram_bin_edges(span, int(np.clip(np.sqrt(count), 5, _MOST_BINS)))
    width = np.ceil((np.ptp(span) + 1) / _MOST_BINS)
    return np.arange(span.min(), span.max() + width + 1, width) - 0.5


def plot_snapshots(
    part: Part, var_names: Sequence[str] | None, prob: float, draws: int, ax: Any, seed: Seed
) -> np.ndarray:
    """Draw a panel for each time and measured column. Times share a panel, by colour, if `ax` has too few."""
    series = part.series
    measured = np.flatnonzero(series.measured.any(axis=0)).tolist()
    columns = measured if var_names is None else chosen(series.kinetics.species, var_names, "species")
    times = _by_time(series, (MOST_PANELS if ax is None else np.size(ax)) / len(columns))
    axes = panels(ax, len(times) * len(columns), "one for each species")
    for k, ((title, paths), own) in enumerate(zip(times.items(), axes.reshape(len(times), -1), strict=True)):
        groups = _groups(series, paths)
        seeds = (seed.child(k * _MOST_GROUPS + g) for g in range(len(groups)))
        laws = [_law(part, group, _SURPLUS * draws, child) for group, child in zip(groups.values(), seeds, strict=True)]
        for panel, s in zip(own, columns, strict=True):
            entries = _histograms(panel, series, s, groups, laws, prob)
            label(panel, title=title or None)
            if entries and panel is (own if len(groups) > 1 else axes)[0]:
                legend(panel, entries)
        if len(groups) > 1 and not title:
            label(axes[0], title="data (bars) and fitted law (lines)")
    return axes


def _histograms(
    panel: Any, series: Series, s: int, groups: dict[str, list[np.ndarray]], laws: list[np.ndarray], prob: float
) -> dict[str, Any]:
    """Draw species s with a colour for each group, and return the legend. One group alone gets a band for its bars."""
    from scipy.stats import binom

    rows_of = [rows[series.measured[rows, s]] for rows in map(np.concatenate, groups.values())]
    every = np.concatenate(rows_of)
    edges = _edges(series.values[every, s], series.weight[every].sum(), np.concatenate(laws)[:, s])
    middles = (edges[:-1] + edges[1:]) / 2
    entries = dict[str, Any]()
    for k, (name, rows, law) in enumerate(zip(groups, rows_of, laws, strict=True)):
        colour = f"C{k}"
        share = np.histogram(law[:, s], edges)[0] / len(law)
        count = series.weight[rows].sum()
        line = panel.plot(middles, share, ".-", color=colour, markersize=4, zorder=3)[0]
        observed = np.histogram(series.values[rows, s], edges, weights=series.weight[rows])[0] / max(count, 1)
        bars = panel.stairs(observed, edges, fill=True, color=colour if name else "0.5", alpha=0.3)
        if name:
            entries[name] = bars, line
        elif count:
            ends = binom.ppf([[(1 - prob) / 2], [(1 + prob) / 2]], count, share) / count
            area = panel.fill_between(middles, *ends, color=colour, alpha=0.2, linewidth=0)
            entries = {"data": bars, f"fitted law, {100 * prob:g}%": (area, line)}
    label(panel, series.kinetics.species[s] + " (hidden)" * (not series.measured[:, s].any()), "share of the snapshots")
    return entries
