"""Pictures of counts over time. Each has a panel for each species, and `ax` needs as many axes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, probability, whole_number
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.assess.bridges import bridges_of, part_with
from pymc_frem.assess.plots.forecast import bands, conditions, only_at_reports, with_measures
from pymc_frem.assess.plots.panels import label, legend, panels, time_label
from pymc_frem.assess.plots.shares import plot_shares
from pymc_frem.assess.plots.snapshots import are_snapshots, plot_snapshots
from pymc_frem.assess.refits import fitted, parts_of
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.panel import EMPTY
from pymc_frem.network.changes import NO_CHANGE
from pymc_frem.paths.bridging import Demand
from pymc_frem.paths.draws import Bridges
from pymc_frem.paths.replay import plain_halves
from pymc_frem.results.stored import Part, chosen

_SHOWN = 5  # single paths drawn in a panel; more would hide each other


def _path(parts: list[Part], path: Any) -> tuple[Part, int]:
    """Find the path with this label, by default the first that has an interval. Return its part and its index there."""
    if path is None:
        part = next(part for part in parts if part.intervals.size)
        return part, int(part.series.path[part.series.ends[0]])
    part = part_with(parts, path)
    return part, part.series.labels.tolist().index(path)


def _only_part(parts: list[Part]) -> Part:
    if len(parts) > 1:
        raise ValueError(
            "This picture pools all paths, and in this model they have different rates. See `residuals`, or draw new "
            "data with PyMC's `sample_posterior_predictive`."
        )
    return parts[0]


def _alike(series: Series, first: np.ndarray) -> list[np.ndarray]:
    """List the paths that one band can stand for. For changes their rows must be at the same times."""
    key = conditions(series, first)
    changes = series.kinetics.counters.any()
    return [
        rows
        for rows in series.paths
        if conditions(series, rows) == key and (not changes or np.array_equal(series.time[rows], series.time[first]))
    ]


def _refuse_snapshot(series: Series, rows: np.ndarray) -> None:
    if series.time[rows[0]] == series.time[rows[-1]]:
        raise DataError("This path is a snapshot, so it has no course in time. `plot_predictive` draws all snapshots.")


def _species_panels(
    part: Part, var_names: Sequence[str] | None, ax: Any, walks: Sequence[str] = ()
) -> tuple[list[int], np.ndarray]:
    series = part.series
    names = [*series.kinetics.species, *walks]
    shown = chosen(names, var_names, "species")
    axes = panels(ax, len(shown), "one for each species")
    for panel, s in zip(axes, shown, strict=True):
        label(panel, time_label(part), names[s] + " (hidden)" * (not series.measured[:, s : s + 1].any()))
    return shown, axes


def _plot_data(panel: Any, series: Series, rows: np.ndarray, s: int, line: str = "") -> Any:
    rows = rows[~np.isnan(series.values[rows, s])]
    return panel.plot(series.time[rows], series.values[rows, s], f"k.{line}", linewidth=0.3, zorder=4)[0]


def _plot_changes(panel: Any, series: Series, rows: np.ndarray) -> dict[str, Any]:
    """Mark the changes at known times along a path, and return the entry of the legend if it has any."""
    times = np.unique(series.time[rows[series.change[rows] != NO_CHANGE]])
    style = {"colors": "0.6", "linestyles": ":", "linewidth": 1, "transform": panel.get_xaxis_transform()}
    return {"changes": panel.vlines(times, 0, 1, **style)} if times.size else {}


def _plot_band(panel: Any, times: np.ndarray, band: np.ndarray, colour: str) -> tuple[Any, Any]:
    times = times[~np.isnan(band[1])]
    band = band[:, ~np.isnan(band[1])]
    if len(times) == 1:  # one change has no width
        area = panel.vlines(times, band[0], band[2], color=colour, alpha=0.2, linewidth=8)
        return area, panel.plot(times, band[1], "_", color=colour)[0]
    area = panel.fill_between(times, band[0], band[2], color=colour, alpha=0.2, linewidth=0)
    return area, panel.plot(times, band[1], color=colour)[0]


def plot_predictive(
    result: Any,
    *,
    until: float | None = None,
    path: Any = None,
    srn: str | None = None,
    var_names: Sequence[str] | None = None,
    prob: float = 0.95,
    draws: int = 1000,
    ax: Any = None,
    model: Any = None,
    random_seed: RandomSeed = 0,
) -> np.ndarray:
    """Plot the data in the band of new measurements that `forecast` gives, which may go on `until` a later time.

    The band is given the data, and allows for the uncertainty of the parameters. Without a `path`, all paths that begin
    as the first does are shown. If those are several, the band is that of a new path from their common start.

    A change is drawn at the data's own rows, and is forecast at their usual spacing. With neither `path` nor `until`,
    snapshots are drawn as histograms against the law at the estimate.

    For a column of stages it shows the observed share of each stage over time, in the band of the shares in up to
    `draws` new tables at the estimate. An individual counts in the stage that was last recorded.

    A posterior or the fit of a general PyMC model needs its `model`, by default the one in context. Where a fit is
    shown at its estimate, a posterior is shown at its medians. `srn` names the SRN to show, by default the first.
    """
    source = fitted(result, model)
    parts = parts_of(source, srn)
    seed = Seed.from_user(random_seed)
    series = parts[0].series
    options = probability("prob", prob), whole_number("draws", draws, 20)
    if isinstance(series, StageSeries):
        if path is not None or until is not None:
            raise ValueError(
                "For stages this plot shows the shares among all individuals, so it takes neither `path` nor `until`. "
                "`plot_paths` shows one individual, and `forecast` draws its later stages."
            )
        return plot_shares(_only_part(parts), var_names, *options, ax, seed)
    if path is None and until is None and are_snapshots(series):
        return plot_snapshots(_only_part(parts), var_names, *options, ax, seed)
    part, index = _path(parts, path)
    series = part.series
    first = series.paths[index]
    alike = _alike(series, first) if path is None else [first]
    if until is None and len(alike) == 1:
        _refuse_snapshot(series, first)
    last = max(series.time[rows[-1]] for rows in alike)
    if until is not None and not (isinstance(until, int | float | np.number) and last < until < np.inf):
        raise ValueError(f"`until` must be a time after the last row, at {last:.15g}, not {until!r}.")
    shown, axes = _species_panels(part, var_names, ax)
    longest = max(alike, key=lambda rows: series.time[rows[-1]])
    one = replace(part, series=series.only(series.path[longest[0]]))
    times, band = bands(source, one, last if until is None else until, *options, seed, anew=len(alike) > 1)
    spans = {"from the start": times <= np.inf} if len(alike) > 1 else {"given the data": times <= last}
    spans |= {"forecast": times >= last} if until is not None and len(alike) == 1 else {}
    for panel, s in zip(axes, shown, strict=True):
        entries = {"data": [_plot_data(panel, series, rows, s, "-" * (len(alike) > 1)) for rows in alike][-1]}
        for k, (name, span) in enumerate(spans.items()):
            within = span & ~((times == last) & (k > 0) & series.kinetics.counters[s])  # that change is in the past
            if not np.isnan(band[1, within, s]).all():
                entries[f"{name}, {100 * prob:g}%"] = _plot_band(panel, times[within], band[:, within, s], f"C{k}")
        entries |= _plot_changes(panel, series, first)
        if panel is axes[0]:
            legend(panel, entries)
    if len(alike) < part.all_paths:
        which = f"{len(alike)} paths" if len(alike) > 1 else f"path {series.labels[series.path[first[0]]]}"
        label(axes[0], title=f"{which} of {part.all_paths}")
    return axes


def _plot_stages(series: Series, bridges: Bridges, times: np.ndarray, shown: list[int], axes: np.ndarray) -> None:
    """Draw the chance of each true stage. A band of counts would only say that they lie between 0 and 1."""
    assert isinstance(series, StageSeries)
    members = series.panel.members[series.panel.code]
    grid = [stage_chances.values[:, 0] for stage_chances in bridges.on_grid(times).values()]
    single = members.sum(axis=1) == 1
    marks = {"color": "k", "linestyle": "", "zorder": 4}
    for panel, s in zip(axes, shown, strict=True):
        censored = ~single & members[:, s] & (series.panel.code != EMPTY)
        sure = single | ~members[:, s]
        entries = {
            "chance": panel.plot(times, grid[s].mean(axis=0), color="C0", zorder=3)[0],
            "draws": panel.plot(times, grid[s][:_SHOWN].T, color="C1", linewidth=0.5, alpha=0.7)[0],
            "recorded or not": panel.plot(series.time[sure], 1.0 * members[sure, s], marker=".", **marks)[0],
        }
        if (~single & (series.panel.code != EMPTY)).any():
            entries["censored"] = panel.plot(series.time[censored], [0.5] * censored.sum(), marker="x", **marks)[0]
        panel.set_ylim(-0.05, 1.05)
        label(panel, y=series.kinetics.species[s])
    legend(axes[0], entries)


def plot_paths(
    result: Any,
    *,
    path: Any = None,
    srn: str | None = None,
    var_names: Sequence[str] | None = None,
    prob: float = 0.95,
    draws: int = 400,
    ax: Any = None,
    model: Any = None,
    random_seed: RandomSeed = 0,
) -> np.ndarray:
    """Plot what the true counts of one `path` did between its rows: a band and a few of the `draws`.

    They are drawn at a fit's estimate, or over a posterior's draws.

    A column of `measure` is shown as its true value, without noise; a change has that only at the rows. A Brownian
    motion gets a panel too. For a column of stages, the chance of each true stage takes the place of the band. `model`
    and `srn` are as in `plot_predictive`.
    """
    prob = probability("prob", prob)
    draws = whole_number("draws", draws, 20)
    source = fitted(result, model)
    part, index = _path(parts_of(source, srn), path)
    series = part.series.only(index)
    _refuse_snapshot(series, series.paths[0])
    shown, axes = _species_panels(part, var_names, ax, series.parameters.declared.walks)
    with Workers() as workers:
        bridges = bridges_of(source, replace(part, series=series), Demand(draws), Seed.from_user(random_seed), workers)
    times = np.union1d(np.linspace(series.time[0], series.time[-1], 300), series.time)
    if series.labelled and part.all_paths > 1:
        label(axes[0], title=f"path {series.labels[0]} of {part.all_paths}")
    if isinstance(series, StageSeries):
        _plot_stages(series, bridges, np.union1d(times, np.nextafter(series.time[1:], series.time[0])), shown, axes)
        return axes
    kinetics = series.kinetics
    reports = series.reports(series.paths[0])
    size = len(kinetics.species)
    drawn = [with_measures(series, bridges.path(draw)) for draw in range(draws)]
    counts = np.array([one.at(times) for one in drawn])
    counts[..., :size] = kinetics.remeasured(counts[..., :size], times, reports)
    band = only_at_reports(np.quantile(counts, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0), times, reports)
    for panel, s in zip(axes, shown, strict=True):
        style = {"color": "C1", "linewidth": 0.5, "alpha": 0.7}
        for one, at_times in zip(drawn[:_SHOWN], counts, strict=False):
            if s in reports:
                line = panel.plot(reports[s][1:], at_times[np.searchsorted(times, reports[s][1:]), s], **style)[0]
            else:
                steps = np.append(one.times, one.end), np.append(one.states[:, s], one.states[-1, s])
                line = panel.step(*steps, where="post", **style)[0]
        middle = _plot_band(panel, times, band[..., s], "C0")
        entries = {"data": _plot_data(panel, series, series.paths[0], s)} if s < size else {}
        entries |= {f"{100 * prob:g}%": middle, "draws": line} | _plot_changes(panel, series, series.paths[0])
        if panel is axes[0]:
            legend(panel, entries)
    return axes


def plot_meeting(
    result: Any,
    *,
    interval: int = 0,
    var_names: Sequence[str] | None = None,
    paths: int = 40,
    ax: Any = None,
    model: Any = None,
    random_seed: RandomSeed = 0,
) -> np.ndarray:
    """Illustrate the method on one `interval`, as numbered in the group `intervals`.

    At the estimate or the posterior's medians, `paths` run forward from its start and in reverse from its end. A few
    pairs that meet in the middle are drawn in bold. `model` is as in `plot_predictive`.
    """
    from matplotlib.collections import LineCollection

    parts = fitted(result, model).parts
    paths = whole_number("paths", paths)
    if whole_number("interval", interval, 0) >= (count := sum(len(part.intervals) for part in parts)):
        raise ValueError(f"`interval` must be below {count}, not {interval!r}.")
    part = next(part for part in parts if interval in part.intervals)
    series = part.series
    kinetics = part.series.kinetics
    rows = series.ends[part.intervals == interval] + np.array([-1, 0])
    if not series.known[rows].all():
        raise DataError(
            f"This plot needs every count at both ends, and the interval to {series.describe(rows[1])} lacks some."
        )
    if isinstance(series, StageSeries) and (series.panel.arrival[rows[1]] or series.panel.barred.any()):
        raise DataError(
            f"Paths that meet know nothing of exact times, which bear on the interval to {series.describe(rows[1])}. "
            "`plot_paths` shows what happened in it."
        )
    shown, axes = _species_panels(part, var_names, ax)
    start, end = series.time[rows]
    coefficients = series.parameters.coefficients(part.values, series.schedule(rows[1:]), 0)
    halves = plain_halves(kinetics, series.values[rows], coefficients, paths, _SHOWN, Seed.from_user(random_seed))
    for panel, s in zip(axes, shown, strict=True):
        entries = {}
        for side, name in enumerate(("forward", "reverse")):
            lines = [np.column_stack([start + times, states[:, s]]) for times, states in halves[side]]
            panel.add_collection(LineCollection(lines[:paths], colors=f"C{side}", linewidths=0.6, alpha=0.3))
            entries[name] = panel.add_collection(LineCollection(lines[paths:], colors=f"C{side}", linewidths=1.4))
        met = [states[-1, s] for _, states in halves[0][paths:]]
        entries["they meet" if met else "none met"] = panel.plot([(start + end) / 2] * len(met), met, "C2o")[0]
        entries["data"] = _plot_data(panel, series, rows, s)
        panel.axvline((start + end) / 2, color="0.5", linestyle=":", linewidth=1)
    legend(axes[0], entries)
    return axes
