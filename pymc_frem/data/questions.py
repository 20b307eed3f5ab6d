"""Questions to the user about data that can be fitted as they stand, but were probably meant otherwise."""

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.data.observations import Observations
from pymc_frem.data.series import Series
from pymc_frem.network.expression import names
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.tables.durations import unit_named

_STEADY_RISES = 4  # of a column of changes, from which it can look cumulative, and for each fall that it may have
_SMALL_FALLS = 0.1  # of all rises; corrections to a running total add up to no more
_TOO_SMOOTH = 0.3  # a median second difference, in Poisson errors; for fresh counts it is about 0.67 or more
_ON_SCHEDULE = 0.15  # the share by which a reporting period may differ from the usual one, as months do
_CLEARLY = 2.0  # Poisson errors by which reports must be nearer to a whole span's count than to one period's
_REGULAR = 2 / 3  # of the reports, which must have that period for there to be a schedule


def query_names(network: ReactionNetwork, series: Series) -> None:
    """Ask about a parameter whose name suggests that a column was meant."""
    seen = series.source
    used = (*network.species, *network._declared.covariates, *seen._measure)
    columns = {name.casefold(): column for name, column in seen._columns.items() if name not in used}
    for name in series.parameters.names:
        if (column := columns.get(name.casefold())) is not None and name not in network._declared.places:
            way = f"Then add the line `covariates: {name}`. If not, say so with the line `{name} in (0, inf)`."
            warn(
                f"{name!r} is a parameter to estimate, but {seen._table.source} has a column {column!r}. Is that "
                f"meant? {way}",
                UserWarning,
            )


def query_definitions(network: ReactionNetwork, series: Series) -> None:
    """Ask about a name that stands only in a definition which nothing uses. It may be misspelt."""
    known = {*network.species, *network.constants, *network._named, *network._declared.conditions}
    known |= {noise.name for noise in network._declared.noises}
    known |= set(series.kinetics.species)  # a noise may read its own column
    for name, expression in network._named.items():
        if unknown := [used for used in names(expression) if used not in known and used not in series.parameters.names]:
            warn(
                f"The definition of {name!r} reads {unknown[0]!r}, which is no constant, species or covariate. It is "
                f"not estimated either, since no law, noise or start uses {name!r}.",
                UserWarning,
            )


def query_time_unit(network: ReactionNetwork, series: Series, *, file_rates: bool = False) -> None:
    """Warn if an SBML file counts time otherwise than the data do, and some of its numbers are in use.

    They are if a law reads the time, or if no parameter sets its speed. A caller that takes the file's values for the
    parameters too asks again with `file_rates`, which covers the other cases.
    """
    seen = series.source
    parameters = series.parameters
    ours = network._time_unit
    theirs = unit_named(seen._clock.unit) or unit_named(seen._time_column.rpartition("_")[2])
    fixed = (series.kinetics.forward.scale != 0) & ~parameters.levers.any(axis=1)
    if ours and theirs and ours != theirs and file_rates != (fixed.any() or parameters.timing.varies):
        warn(
            f"The SBML model counts time in {ours}, but {seen._table.source} in {theirs}. Nothing is converted, so the "
            f"file's own rates and times are read as if they were in {theirs}. Give the data's times in {ours}; for "
            "dates and durations, `time_unit` does that.",
            UserWarning,
        )


def query_changes(series: Series) -> None:
    """Ask about each column of changes that seems to count from somewhere else than the row before."""
    kinetics = series.kinetics
    for s in np.flatnonzero(kinetics.counters).tolist():
        column = series.source._columns[kinetics.species[s]]
        filled = ~np.isnan(series.values[:, s])
        if not kinetics.restart[s].any():
            _query_cumulative(series.source, column, series.path[filled], series.values[filled, s])
        if kinetics.species[s] not in series.source._accumulate:
            _query_skipped_rows(series, column, series.measured[:, s], series.values[:, s])


def _query_cumulative(seen: Observations, column: str, path: np.ndarray, values: np.ndarray) -> None:
    """Ask about values that rise as a running total does, which a few corrections may lower a little."""
    within = np.diff(path) == 0
    steps = np.diff(values)[within]
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if len(rises) < _STEADY_RISES * max(len(falls), 1) or falls.sum() > _SMALL_FALLS * rises.sum():
        return
    # The counts of a growing outbreak seldom fall either. But they scatter as fresh counts do.
    bends = (np.abs(np.diff(values, 2)) / np.sqrt(6 * np.abs(values[1:-1]) + 1))[within[1:] & within[:-1]]
    if not falls.size or (bends.size and np.median(bends) < _TOO_SMOOTH):
        warn(
            f"In {seen._table.source}, the column {column!r} {'hardly ever' if falls.size else 'never'} falls. Are "
            "these cumulative counts? It is read as the change since the row before. If they are, take their "
            "differences first.",
            UserWarning,
        )


def _hold_whole_spans(sizes: np.ndarray, period: np.ndarray, span: np.ndarray) -> bool:
    """Tell whether the reports after empty cells are as large as those before them would make their whole spans."""
    skips = span > period
    plain = np.flatnonzero(~skips)
    nearest = plain[np.maximum(np.searchsorted(plain, np.flatnonzero(skips)) - 1, 0)]
    halfway = (sizes[nearest] + 1) / period[nearest] * np.sqrt(period * span)[skips]
    excess = sizes[skips] - halfway
    return bool(len(excess) > 1 and (excess > 0).mean() > _REGULAR and excess.sum() > _CLEARLY * np.sqrt(halfway.sum()))


def _query_skipped_rows(series: Series, column: str, filled: np.ndarray, values: np.ndarray) -> None:
    """Ask about a report that follows an empty cell, and seems to count from the report before that instead.

    A report that is merely missing leaves the next one a period and a size like others, and is not asked about.
    """
    time = series.time
    rows = np.arange(len(series.time))
    head = series.is_head
    reports = np.flatnonzero(filled & ~head & (time > np.roll(time, 1)))
    since = np.maximum.accumulate(np.where(filled | head, rows, 0))[reports - 1]
    period = time[reports] - time[reports - 1]
    span = time[reports] - time[since]
    if not (skips := span > period).any():
        return

    def alike(lengths: np.ndarray, usual: float) -> np.ndarray:
        return np.abs(lengths - usual) <= _ON_SCHEDULE * usual

    on_schedule = alike(span, float(np.median(span)))
    suspect = on_schedule & (on_schedule.mean() >= _REGULAR)
    changes = np.append(False, np.diff(series.covariates, axis=0).any(axis=1)) & ~head
    only_sets_covariates = changes & ~series.measured.any(axis=1)
    if only_sets_covariates.sum() > changes.sum() / 2:
        suspect |= only_sets_covariates[reports - 1]
    if skips.all() or _hold_whole_spans(np.abs(values[reports]), period, span):
        suspect = skips
    else:
        suspect &= ~alike(period, float(np.median(period[~skips])))
    if (skipped := np.flatnonzero(suspect & skips)).size:
        row, earlier = reports[skipped[0]], since[skipped[0]]
        warn(
            f"In {series.source._table.source}, {column!r} at {series.describe(row)} is read as the change since the "
            f"row before, at time {time[row - 1]:.15g}, although that row's cell is empty. Does it count from time "
            f"{time[earlier]:.15g}? Then name the column in `accumulate`. Covariates that have times of their own "
            "can stand in a table of their own, `covariates`.",
            UserWarning,
        )
