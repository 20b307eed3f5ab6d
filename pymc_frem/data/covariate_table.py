"""A table of covariates at their own times, beside the table of counts. A value holds until its column's next one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import label_text
from pymc_frem.network.covariates import read_column
from pymc_frem.network.declarations import Declarations
from pymc_frem.tables.cells import read_labels, read_measurements, refuse_cells
from pymc_frem.tables.clock import Clock, read_clock, time_on
from pymc_frem.tables.headers import TIME_NAMES, find_column, match_species
from pymc_frem.tables.margins import without_margins
from pymc_frem.tables.table import INDEX, Table, listed, read_table


@dataclass(frozen=True, eq=False)
class CovariateTable:
    """A table of covariates. One with no times holds throughout, and one with no `labels` for all paths."""

    table: Table  # without its columns of times and paths
    times: np.ndarray  # on the clock of the counts; -inf if it has none
    labels: np.ndarray | None  # the text of each row's path

    @classmethod
    def read(cls, source: Any, time: str, path: str | None, clock: Clock, **reading: Any) -> "CovariateTable":
        """Read a table whose `time` and `path` are called as those of the counts are, or have the usual names."""
        import pandas as pd

        if isinstance(source, Mapping) and not hasattr(source, "data_vars"):
            try:
                source = pd.DataFrame(dict(source), index=None if any(map(np.ndim, source.values())) else [0])
            except ValueError as problem:
                raise DataError(f"`covariates` must be a table, or columns of one length: {problem}.") from None
        table = read_table(source, **reading)
        headers = {name: name for name in table.columns}
        time_name = find_column(table, headers, [time]) or find_column(table, headers, TIME_NAMES) or headers.get(INDEX)
        path_name = find_column(table, headers, [path or "path"]) or find_column(table, headers, ["path"])
        table = table if time_name is None else without_margins(table, time_name, path_name)
        if not (size := len(next(iter(table.columns.values()), ()))):
            raise DataError(f"There are no rows of covariates in {table.source}.")
        times = np.full(size, -np.inf) if time_name is None else _times(table, time_name, clock)
        labels = None
        if path_name is not None:
            distinct, which = read_labels(table, path_name)
            labels = np.array([label_text(label) for label in distinct.tolist()], object)[which]
        columns = {name: cells for name, cells in table.columns.items() if name not in (time_name, path_name, INDEX)}
        return cls(replace(table, columns=columns, stamps=None), times, labels)

    @property
    def record(self) -> dict[str, list[Any]]:
        """The columns as a result keeps them, in a form that `read` takes."""
        columns = {name: cells.tolist() for name, cells in self.table.columns.items()}
        if self.table.decimal == ",":
            columns = {name: [_with_point(cell) for cell in cells] for name, cells in columns.items()}
        columns |= {"time": self.times.tolist()} if np.isfinite(self.times).all() else {}
        return columns | ({} if self.labels is None else {"path": self.labels.tolist()})

    def relabelled(self, new: Sequence[str], old: Sequence[str]) -> "CovariateTable":
        """Give each of the `new` paths the rows of an `old` one."""
        if self.labels is None:
            return self
        rows = [np.flatnonzero(self.labels == label) for label in old]
        kept = np.concatenate(rows)
        labels = np.array(new, object).repeat(list(map(len, rows)))
        return CovariateTable(self.table.only(kept), self.times[kept], labels)

    def columns(self, declared: Declarations) -> dict[str, str]:
        """Give the table's name for each covariate that it holds."""
        headers = match_species(self.table, {name: name for name in self.table.columns}, list(declared.covariates))
        if not (found := {name: headers[name] for name in declared.covariates if name in headers}):
            raise DataError(
                f"`covariates` has the columns {listed(self.table.columns)}, but the network's covariates are: "
                f"{listed(declared.covariates)}. It declares them in a line like `covariates: temperature`."
            )
        return found

    def steps(self, declared: Declarations, name: str, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List each new value of a covariate on the paths with these `labels`, after its path and its time."""
        column = self.columns(declared)[name]
        values = read_column(self.table, column, declared.covariates[name])
        if self.labels is None:
            rows = np.tile(np.arange(len(values)), len(labels))
            path = np.arange(len(labels)).repeat(len(values))
        else:
            number = {label_text(label): k for k, label in enumerate(labels.tolist())}
            rows = np.arange(len(values))
            path = np.array([number.get(label, -1) for label in self.labels])
        kept = np.flatnonzero((path >= 0) & ~np.isnan(values[rows]))
        kept = kept[np.lexsort((self.times[rows[kept]], path[kept]))]
        rows, path = rows[kept], path[kept]
        is_new = np.append(True, (np.diff(path) != 0) | (np.diff(values[rows]) != 0))[: len(rows)]
        clashes = rows[1:][is_new[1:] & (np.diff(path) == 0) & (self.times[rows[1:]] == self.times[rows[:-1]])]
        fault = "an earlier row gives the covariate another value at the same time"
        refuse_cells(self.table, column, np.isin(np.arange(len(values)), clashes), fault)
        return path[is_new], self.times[rows[is_new]], values[rows[is_new]]

    def at(
        self, declared: Declarations, name: str, labels: np.ndarray, path: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """Return a covariate on some rows, which are sorted by their `path` and `time`."""
        owner, since, values = self.steps(declared, name, labels)
        latest = np.searchsorted(keys_of(owner, since), keys_of(path, time), "right") - 1
        if (early := np.flatnonzero(np.append(owner, -1)[latest] != path)).size:
            of_path = "" if self.labels is None else f" for the path {label_text(labels[path[early[0]]].item())!r}"
            raise DataError(
                f"In {self.table.source}, the covariate {name!r} has no value{of_path} at the time "
                f"{time[early[0]]:.15g} or before it, where the data begin. Its times must be on the clock of the "
                "counts: beside dates, a plain number counts from the first of those, and is no spreadsheet's date."
            )
        return values[latest]


def keys_of(path: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return numbers that sort by path and then by time, as complex ones do by their two parts."""
    keys = path.astype(complex)
    keys.imag = time
    return keys


def _with_point(cell: Any) -> Any:
    """Write a number that has a decimal comma as a number."""
    try:
        return float(cell.replace(",", "."))
    except (AttributeError, ValueError):
        return cell


def _times(table: Table, column: str, clock: Clock) -> np.ndarray:
    """Read a column of times on the `clock` of the counts."""
    cells = table.columns[column]
    if cells.dtype != object:
        refuse_cells(table, column, np.isnan(times := read_measurements(table, column)), "the time is missing")
        return times
    own = read_clock(table, column, clock.unit, clock.dayfirst)
    if own.origin is None:
        return own.times
    if clock.origin is None:
        raise DataError(f"In {table.source}, the column {column!r} has dates, but the times of the counts are numbers.")
    return own.times + time_on(clock, own.origin)
