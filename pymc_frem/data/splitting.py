"""One table that holds many separate data sets: by labels in some columns, or as the columns or rows of a matrix."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError, warn
from pymc_frem.data.distributions import ByPath, label_text
from pymc_frem.data.observations import Observations
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.tables.cells import is_filled, read_labels, refuse_cells
from pymc_frem.tables.headers import find_column, match_species
from pymc_frem.tables.table import Table, listed

if TYPE_CHECKING:
    import pandas as pd

Parts = tuple["pd.Index", list[Observations]]
_MOSTLY = 0.9  # the share of words in a column of labels; a column of counts may have a few, such as NA
_NO_CELLS = ("x", "id", "length", "start", "end", "total", "sum", "mean")


def _of_rows(data: Observations, rows: np.ndarray) -> Observations:
    """Return the data at some of their sorted `rows`."""
    part = copy.copy(data)
    in_table, part._rows = np.unique(data._rows[rows], return_inverse=True)
    part._table = data._table.only(in_table)
    part._time = data._time[rows]
    paths, part._path = np.unique(data._path[rows], return_inverse=True)
    part._labels = data._labels[paths]
    part._weights = None if data._weights is None else data._weights[paths]
    if data._labelled and (data._staging or any(isinstance(prior, ByPath) for prior in data._initial.values())):
        part._forget_starts(set(map(label_text, np.delete(data._labels, paths).tolist())))
    return part


def _columns_named(data: Observations, by: Sequence[Any]) -> list[str]:
    table = data._table
    free = {name: name for name in data._columns.values()}
    found = [find_column(table, free, [str(name)]) for name in by]
    if not found or None in found or len(set(found)) < len(found):
        raise DataError(
            f"`by` must name different columns of {table.source} that have no other role, or be 'columns' or 'rows' "
            f"for a matrix. It is {listed(by)}. The times are in {data._time_column!r}, and the free columns are: "
            f"{listed(free)}."
        )
    names = list(map(str, found))
    for name in names:
        if name in (table.clashes or {}):  # rows were joined by path and time alone
            raise DataError(
                f"In {table.source}, rows with different labels in {name!r} share a path and a time, so it is not "
                "plain which belong together. Give each part paths with labels of its own."
            )
        refuse_cells(table, name, ~is_filled(table.columns[name]), "the label is missing")
    return names


def _by_labels(data: Observations, names: list[str]) -> Parts:
    import pandas as pd

    table = data._table
    labels, codes = zip(*(read_labels(table, name) for name in names), strict=True)
    distinct, part = np.unique(np.column_stack(codes)[data._rows], axis=0, return_inverse=True)
    levels = [own[distinct[:, k]] for k, own in enumerate(labels)]
    index = pd.MultiIndex.from_arrays(levels, names=names) if len(names) > 1 else pd.Index(levels[0], name=names[0])
    data = copy.copy(data)
    data._table = replace(table, incidental=table.incidental | {*names})
    order = np.argsort(part.ravel(), kind="stable")
    return index, [_of_rows(data, rows) for rows in np.split(order, np.bincount(part.ravel()).cumsum()[:-1])]


def _counted(network: ReactionNetwork, data: Observations, species: str | None) -> str:
    """Return what a matrix counts."""
    possible = [*network.species, *data._measure]
    if species is None:
        guesses = possible, [*data._noise], [*data._measure], [name for name in possible if name not in data._initial]
        species = next((guess[0] for guess in guesses if len(guess) == 1), None)
    if species not in possible:
        raise DataError(f"Say with `species` which of {listed(possible)} the matrix counts.")
    return species


def _margin(table: Table, names: Sequence[str]) -> list[str]:
    """Return the columns that label the rows of a matrix. They come first or last, and hold names or the index."""

    def is_margin(name: str) -> bool:
        cells = table.columns[name]
        is_words = cells.dtype == object and np.mean([any(map(str.isalpha, cell)) for cell in cells]) > _MOSTLY
        is_index = name == names[-1] and len(cells) > 1 and np.array_equal(cells, table.places.get("row", ()))
        return name in table.incidental or is_index or bool(is_words and 2 * len(set(cells)) > len(cells))

    return [*takewhile(is_margin, names), *takewhile(is_margin, reversed(names))]


def _by_columns(network: ReactionNetwork, data: Observations, species: str) -> Parts:
    import pandas as pd

    table = data._table
    columns = match_species(table, data._columns, list(network._declared.covariates))
    covariates = {name: columns.pop(name) for name in network._declared.covariates if name in columns}
    free = set(columns.values())
    shared = {name: cells for name, cells in table.columns.items() if name not in free}
    margin = _margin(table, list(columns.values()))
    columns = {label: name for label, name in columns.items() if name not in margin}
    parts = [copy.copy(data) for _ in columns]
    for name, part in zip(columns.values(), parts, strict=True):
        part._table = replace(table, columns=shared | {name: table.columns[name]})
        part._columns = covariates | {species: name}
    return pd.Index(list(columns), name="column"), parts


def _row_labels(table: Table, margin: list[str], names: np.ndarray) -> np.ndarray:
    if margin:
        return table.columns[margin[0]]
    [(word, places), *_] = table.places.items()
    is_numbered = word != "row" or (places.dtype != object and (np.diff(places) == 1).all())
    if is_numbered and not all(map(str.isdigit, names)):  # labels that are numbers would pass for counts
        raise DataError(
            f"In {table.source}, no column plainly labels the rows. Name one as `by`, and give `species` with it."
        )
    return places


def _by_rows(data: Observations, species: str, named: list[str]) -> Parts:
    import pandas as pd

    table = data._table
    if not data._stationary or data._time.any() or data._weights is not None:
        raise DataError("The cells in a row of a matrix are snapshots, which need `stationary` and have no times.")
    margin = [*named, *sorted(_margin(table, list(data._columns.values())), key=lambda name: name in table.incidental)]
    names = np.array([name for name in data._columns.values() if name not in margin], object)
    if doubtful := [name for name in names if name.casefold() in _NO_CELLS]:
        warn(f"In {table.source}, {listed(doubtful)} is counted as a cell. Remove it if it is none.", UserWarning)
    labels = _row_labels(table, margin, names)
    if (repeated := pd.Index(labels).duplicated()).any():
        raise DataError(f"In {table.source}, more than one row is called {listed(labels[repeated])}.")
    columns = [table.columns[name] for name in names]
    if any(cells.dtype == object for cells in columns):
        columns = [cells if cells.dtype == object else cells.astype(str).astype(object) for cells in columns]
    template = copy.copy(data)
    template._rows = template._path = template._labels = np.arange(len(names))
    template._time = np.zeros(len(names))
    template._columns = {species: species}
    parts = [copy.copy(template) for _ in labels]
    for row, (part, cells) in enumerate(zip(parts, np.transpose(columns) if columns else [], strict=False)):
        source = f"{table.source}, {table.place(row)}"
        part._table = Table(source, {species: cells}, {"cell": names}, separator=table.separator, decimal=table.decimal)
    return pd.Index(labels, name=margin[0] if margin else "row"), parts if columns else []


def split(network: ReactionNetwork, data: Observations, by: Any, species: str | None) -> Parts:
    """Return the labels of the parts, and their data. A column that is called "rows" or "columns" goes first."""
    is_matrix = isinstance(by, str) and by in ("columns", "rows") and by not in data._table.columns
    named = [] if is_matrix else _columns_named(data, by if isinstance(by, list | tuple) else [by])
    if named and species is None:
        return _by_labels(data, named)
    if data._staging is not None or len(named) > 1 or (species in data._columns and named):
        raise DataError("`species`, 'columns' and 'rows' belong to a matrix of counts, which this table is not.")
    species = _counted(network, data, species)
    is_across = is_matrix and by == "columns"
    index, parts = _by_columns(network, data, species) if is_across else _by_rows(data, species, named)
    if not parts:
        raise DataError(f"There is no column of counts in {data._table.source}.")
    return index, parts
