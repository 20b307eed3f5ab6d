"""Snapshots, which measure each path at just one time, as histograms against the fitted law."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.assess.plots.forecast import conditions
from pymc_frem.assess.plots.panels import label, legend, panels
from pymc_frem.data.series import Series
from pymc_frem.network.covariates import shown
from pymc_frem.results.stored import Part, chosen

_LEAST_PATHS = 10  # for each time, below which a histogram says less than points over time do
_MOST_GROUPS = 6  # that colours can tell apart; more are pooled
_MOST_LAWS = 100  # that are simulated for one group
_MOST_BINS = 40
_SURPLUS = 20  # times `draws`, since a histogram's shape takes more of them than a band does


def are_snapshots(series: Series) -> bool:
    """Tell whether the data are snapshots: at stationarity, or many at each of a few times."""
    last = np.flatnonzero(np.diff(series.path, append=-1))
    if (series.measured.any(axis=1) & (series.time < series.time[last][series.path])).any():
        return False
    times = len(np.unique(series.time[last]))
    return series.source._stationary or times <= min(_MOST_GROUPS, series.weight[last].sum() / _LEAST_PATHS)


def _groups(series: Series) -> dict[str, list[np.ndarray]]:
    """Sort the paths by whichever of their time and covariates differ, as far as these have few values."""
    paths = [rows for rows in series.paths if len(rows) > 1]
    last = np.array([rows[-1] for rows in paths])
    columns = {} if series.source._stationary else {"time": series.time[last]}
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
    """Draw a panel for each measured column, with a colour for each group. One group alone gets a band for its bars."""
    from scipy.stats import binom

    series = part.series
    groups = _groups(part.series)
    species = series.kinetics.species
    measured = series.measured.any(axis=0)
    columns = np.flatnonzero(measured).tolist() if var_names is None else chosen(species, var_names, "species")
    axes = panels(ax, len(columns), "one for each species")
    laws = [_law(part, paths, _SURPLUS * draws, seed.child(k)) for k, paths in enumerate(groups.values())]
    for panel, s in zip(axes, columns, strict=True):
        every = series.measured[:, s]
        edges = _edges(series.values[every, s], series.weight[every].sum(), np.concatenate(laws)[:, s])
        middles = (edges[:-1] + edges[1:]) / 2
        entries = dict[str, Any]()
        for k, ((name, paths), law) in enumerate(zip(groups.items(), laws, strict=True)):
            rows = np.concatenate(paths)
            colour = f"C{k}"
            rows = rows[every[rows]]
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
        label(panel, species[s] + " (hidden)" * (not series.measured[:, s].any()), "share of the snapshots")
        if panel is axes[0] and entries:
            legend(panel, entries)
    if len(groups) > 1:
        label(axes[0], title="data (bars) and fitted law (lines)")
    return axes
