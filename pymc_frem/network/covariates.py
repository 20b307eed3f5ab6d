"""Covariates from a table: a value on a row holds until its path's next row. The data and `simulate` both read here."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError, ModelError
from pymc_frem.network.declarations import Declarations
from pymc_frem.network.simulation import Course
from pymc_frem.tables.cells import read_labels, read_measurements, refuse_cells
from pymc_frem.tables.headers import TIME_NAMES, find_column, match_species
from pymc_frem.tables.numerals import MISSING, plain_text
from pymc_frem.tables.table import Table, listed, read_table

if TYPE_CHECKING:
    import xarray as xr


def texts_of(table: Table, column: str) -> np.ndarray:
    """Read a column as plain text."""
    cells = table.columns[column]
    if cells.dtype != object:
        return np.array(["" if x != x else f"{x:.15g}" for x in cells.tolist()], object)
    plain = {text: plain_text(text) for text in set(cells)}
    return np.array([plain[cell] for cell in cells], object)


def read_column(table: Table, column: str, levels: tuple[str, ...]) -> np.ndarray:
    """Read one covariate, with NaN for an empty cell. A level becomes its position among the `levels`."""
    if place := (table.clashes or {}).get(column):
        raise DataError(f"In {place}: the covariate differs from that on another row of the same path and time.")
    if not levels:
        try:
            return read_measurements(table, column)
        except DataError as problem:
            hint = " For a covariate of text, use `with_effects`, or declare its levels."
            raise DataError(f"{problem}{hint * ('is not a number' in str(problem))}") from None
    codes = {plain_text(level): float(k) for k, level in enumerate(levels)}
    column_values = np.array(
        [codes.get(text, np.nan if text.casefold() in MISSING else -1) for text in texts_of(table, column)]
    )
    fault = f"is not one of the covariate's levels, {listed(levels)}".replace("{", "{{").replace("}", "}}")
    refuse_cells(table, column, column_values < 0, "{!r} " + fault)
    return column_values


def read_covariates(
    table: Table,
    columns: Mapping[str, str],
    declared: Declarations,
    path: np.ndarray,
    rows: np.ndarray,
    elsewhere: Collection[str] = (),
) -> np.ndarray:
    """Return the covariates (rows, covariates) on the table's `rows`, which are sorted by their `path`.

    `columns` gives the table's name for each. An empty cell is filled in if its path has only one value, and is
    otherwise NaN. The covariates that another table gives are `elsewhere`, and are 0 here.
    """
    if lacking := [name for name in declared.covariates if name not in (*columns, *elsewhere)]:
        raise DataError(
            f"In {table.source}, there is no column for the covariate {listed(lacking)}. Its columns are: "
            f"{listed(table.columns)}. If one is under another name, pass `Observations(..., columns=...)`."
        )
    covariates, first = np.empty((len(rows), len(declared.covariates))), np.flatnonzero(np.diff(path, prepend=-1))
    for k, (name, levels) in enumerate(declared.covariates.items()):
        values = np.zeros(len(rows)) if name in elsewhere else read_column(table, columns[name], levels)[rows]
        low, high = (extreme.reduceat(values, first)[path] for extreme in (np.fmin, np.fmax))
        covariates[:, k] = np.where(np.isnan(values) & (low == high), low, values)
    return covariates


def refuse_missing(table: Table, column: str, rows: np.ndarray) -> None:
    """Refuse the `rows` of a table, if there are any, on which a covariate is needed and not known."""
    fault = "the covariate is missing, and its path does not have just one value that could stand in"
    refuse_cells(table, column, np.isin(np.arange(len(table.columns[column])), rows), fault)


def shown(values: np.ndarray, levels: tuple[str, ...]) -> np.ndarray:
    """Turn a covariate back into what its column held."""
    return np.array(levels)[values.astype(int)] if levels else values


def courses_of(declared: Declarations, given: Any, t0: float, paths: Any) -> tuple[list[Course], np.ndarray | None]:
    """Read the `covariates` of `simulate` as one course, or as one for each of the labels that are returned too."""
    import pandas as pd

    if given is None and not declared.covariates:
        return [Course(np.array([t0]), np.empty((1, 0)))], None
    if given is None or not declared.covariates:
        raise ModelError(
            f"The network has the covariates {listed(declared.covariates)}. Give their values in `covariates`."
            if given is None
            else "`covariates` is given, but the network declares none. That takes a line like `covariates: age`."
        )
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        if unknown := [name for name in given if name not in (*declared.covariates, *TIME_NAMES, "path")]:
            raise ModelError(f"`covariates` has {unknown[0]!r}, which is not one of: {listed(declared.covariates)}.")
        try:
            given = pd.DataFrame(dict(given), index=None if any(map(np.ndim, given.values())) else [0])
        except ValueError as problem:
            raise ModelError(f"`covariates` must give each a value, or columns of one length: {problem}.") from None
    table = read_table(given, None, None, None)
    columns = match_species(table, {name: name for name in table.columns}, list(declared.covariates))
    others = {name: name for name in table.columns if name not in map(columns.get, declared.covariates)}
    time_name, path_name = (find_column(table, others, names) for names in (TIME_NAMES, ("path",)))
    size = len(next(iter(table.columns.values())))
    if not size:
        raise DataError(f"There are no rows of covariates in {table.source}.")
    time = np.full(size, t0) if time_name is None else read_measurements(table, time_name)
    if time_name is not None:
        refuse_cells(table, time_name, np.isnan(time), "the time is missing")
    labels, path = (None, np.zeros(size, int)) if path_name is None else read_labels(table, path_name)
    if time_name is None and path_name is None and size > 1:  # a row for each path
        labels = path = np.arange(size)
    if labels is not None and paths not in (1, len(labels)):
        raise ValueError(f"`covariates` has {len(labels)} paths, so `paths` cannot be {paths!r}.")
    rows = np.lexsort((time, path))
    values, courses = read_covariates(table, columns, declared, path[rows], rows), []
    for name, column in zip(declared.covariates, values.T, strict=True):
        refuse_missing(table, columns[name], rows[np.isnan(column)])
    for path_rows in np.split(np.arange(size), np.flatnonzero(np.diff(path[rows])) + 1):
        knots = time[rows[path_rows]]
        if (clash := np.flatnonzero((np.diff(knots) == 0) & np.diff(values[path_rows], axis=0).any(axis=1))).size:
            raise DataError(
                f"In {table.source}, {table.place(rows[path_rows[clash[0] + 1]])}: a time has two sets of values."
            )
        first = max(0, int(np.searchsorted(knots, t0, "right")) - 1)
        courses.append(Course(np.append(t0, knots[first + 1 :]), values[path_rows[first:]]))
    return courses, labels


def with_covariates(
    dataset: "xr.Dataset", declared: Declarations, courses: list[Course], labels: np.ndarray | None
) -> "xr.Dataset":
    """Add to simulated counts their covariates and their paths' labels, so that they can be fitted as they are."""
    times = dataset["time"].values
    held = np.array([course.covariates[np.searchsorted(course.knots, times, "right") - 1] for course in courses])
    for k, (name, levels) in enumerate(declared.covariates.items()):
        dataset[name] = ("path", "time"), shown(np.resize(held[..., k], (dataset.sizes["path"], len(times))), levels)
    return dataset if labels is None else dataset.assign_coords(path=labels)
