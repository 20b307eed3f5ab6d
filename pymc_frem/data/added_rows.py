"""The rows that a series has beyond those of its table: at each change at a known time, and where covariates change.

They are *silent*. Nothing is measured in them, and a column of changes goes on counting through them. A change is an
interval of its own, which takes no time.
"""

from dataclasses import replace

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.data.covariate_table import CovariateTable, keys_of
from pymc_frem.data.lines import Lines
from pymc_frem.data.series import Series
from pymc_frem.network.changes import NO_CHANGE, Occasions, occasions
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.parameters import Parameters


def _last_of_path(path: np.ndarray) -> np.ndarray:
    return np.diff(path, append=-1) != 0


def occasions_in(rows: Lines | Series, parameters: Parameters) -> Occasions:
    """Find the changes from each path's first row to its last, with the last row at or before each."""
    is_last = _last_of_path(rows.path)
    high = np.where(is_last, rows.time, np.roll(rows.time, -1))
    knots = np.flatnonzero(is_last | (high > rows.time))
    covariates = dict(zip(parameters.declared.covariates, rows.covariates[knots].T, strict=True))
    found = occasions(parameters.changes, rows.time[knots], high[knots], covariates)
    found = found._replace(knot=knots[found.knot])
    return Occasions(*(column[~(found.after & is_last[found.knot])] for column in found))


def _due_at_start(rows: Lines | Series, kinetics: Kinetics, found: Occasions) -> tuple[np.ndarray, np.ndarray]:
    """Mask the changes that a path's first row sees, and give the species (changes, species) that each touches."""
    at_start = ~found.after & (found.time == rows.time[rows.heads][rows.path[found.knot]])
    return at_start, (kinetics.jumps != 0)[found.reaction]


def before_first_changes(lines: Lines, kinetics: Kinetics, parameters: Parameters, noisy: np.ndarray) -> Lines:
    """Give a start of its own to a path whose first row measures what a change at that very time has altered.

    `initial` then holds before the change. If the row counts all that the change alters, the path starts after it.
    """
    found = occasions_in(lines, parameters)
    at_start, touched = _due_at_start(lines, kinetics, found)
    touched = touched[:, : kinetics.counted]
    heads = lines.heads[lines.path[found.knot]]
    measured = ~np.isnan(lines.values[heads, : kinetics.counted])
    is_due = at_start & (touched & ~(measured & ~noisy[: kinetics.counted])).any(axis=1)
    later = np.append(touched[is_due].any(axis=0), np.ones(len(kinetics.measures), bool))
    return lines.doubled(np.unique(heads[is_due & (measured & later[: kinetics.counted]).any(axis=1)]), later)


def _with_rows(series: Series, before: np.ndarray, like: np.ndarray, time: np.ndarray) -> tuple[Series, np.ndarray]:
    """Insert silent rows `before` some rows, with the path and the covariates of those `like` them.

    Their places in the new series are returned too.
    """
    blanks = {"values": np.nan, "exact": False, "measured": False, "silent": True, "change": NO_CHANGE}
    new = blanks | {"time": time, "path": series.path[like], "covariates": series.covariates[like]}
    columns = {name: np.insert(getattr(series, name), before, added, axis=0) for name, added in new.items()}
    return replace(series, **columns), before + np.arange(len(before))


def with_covariate_rows(series: Series, table: CovariateTable) -> Series:
    """Add a row wherever a covariate of the `table` that a law reads takes a new value, and fill the covariates in."""
    declared = series.parameters.declared
    given = table.columns(declared)
    in_times = {name for change in series.parameters.changes.values() for name in change.timing}
    read = [name for name, by_law in zip(declared.covariates, series.read_by_laws, strict=True) if by_law]
    steps = [keys_of(*table.steps(declared, name, series.labels)[:2]) for name in given if name in (*read, *in_times)]
    keys = keys_of(series.path, series.time)
    new = np.setdiff1d(np.concatenate([keys[:0], *steps]), keys)
    before = np.searchsorted(keys, new)
    between = ~np.append(series.is_head, True)[before]
    series, _ = _with_rows(series, before[between], before[between] - 1, new.imag[between])
    for k, name in enumerate(declared.covariates):
        if name in given:
            series.covariates[:, k] = table.at(declared, name, series.labels, series.path, series.time)
    return series


def with_change_rows(series: Series) -> Series:
    """Add the rows before and after each change."""
    parameters = series.parameters
    for j, change in parameters.changes.items():
        if change.by_number and (unknown := parameters.reactions[j].parameters):
            raise ModelError(
                f"In {parameters.reactions[j].line!r}, {unknown[0]!r} is unknown, and the likelihood has no slope in a "
                "fixed number of firings. Give it a value, or write -> for a Poisson number or a chance."
            )
    found = occasions_in(series, parameters)
    at_start, touched = _due_at_start(series, series.kinetics, found)
    heads = series.heads[series.path[found.knot]]
    is_counted = (series.measured & series.exact)[heads] | ~touched
    is_over = at_start & is_counted[:, : series.kinetics.counted].all(axis=1) & (not series.source._stationary)
    knot, time, reaction, after = (column[~is_over] for column in found)
    # A change that a row sees comes before the first row of its time, though never before the path's start.
    first_of_time = np.searchsorted(keys_of(series.path, series.time), keys_of(series.path[knot], time))
    before = np.where(after, knot + 1, np.maximum(first_of_time, heads[~is_over] + 1))
    series, added = _with_rows(series, before, knot, time)
    series.change[added] = reaction
    needs_row = added[series.time[added - 1] < time]
    series, _ = _with_rows(series, needs_row, needs_row, series.time[needs_row])
    return _ending_in_data(series)


def _ending_in_data(series: Series) -> Series:
    """Let a change end in the table's own row of that time, which saves the filters a step.

    It must then begin in a silent row, since an interval between two known states is taken to hold no change.
    """
    ends = np.flatnonzero(series.change[:-1] != NO_CHANGE)
    is_followed = (series.path[ends + 1] == series.path[ends]) & (series.time[ends + 1] == series.time[ends])
    is_alike = (series.covariates[ends + 1] == series.covariates[ends]).all(axis=1)
    ends = ends[is_followed & is_alike & ~series.silent[ends + 1] & series.silent[ends - 1]]
    series.change[ends + 1] = series.change[ends]
    return series.with_only(np.delete(np.arange(len(series.time)), ends))
