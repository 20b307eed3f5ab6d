"""One table that holds many separate data sets: by labels in some columns, or as the columns or rows of a matrix."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, label_text
from pymc_frem.data.observations import Observations
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.tables.cells import MISSING, is_filled, read_labels, refuse_cells
from pymc_frem.tables.headers import find_column
from pymc_frem.tables.table import Table, listed

if TYPE_CHECKING:
    import pandas as pd

Parts = tuple["pd.Index", list[Observations]]
_MOSTLY = 0.9  # the share of words in a column of labels; a column of counts may have a few, such as NA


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


def _by_labels(data: Observations, by: Sequence[Any]) -> Parts:
    import pandas as pd

    table = data._table
    free = {name: name for name in data._columns.values()}
    found = [find_column(table, free, [str(name)]) for name in by]
    if not found or None in found or len(set(found)) < len(found):
        raise DataError(
            f"`by` must name different columns of {table.source} that have no other role, or be 'columns' or 'rows' "
            f"for a matrix. It is {listed(by)}, and those columns are: {listed(free)}."
        )
    names = list(map(str, found))
    for name in names:
        refuse_cells(table, name, ~is_filled(table.columns[name]), "the label is missing")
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
    """Return the columns that label the rows of a matrix. They come first or last, and hold words."""

    def is_margin(name: str) -> bool:
        cells = table.columns[name]
        is_words = cells.dtype == object and np.mean([any(map(str.isalpha, cell)) for cell in cells]) > _MOSTLY
        return name in table.incidental or (is_words and not set(map(str.casefold, cells)) <= {*MISSING, ""})

    return [*takewhile(is_margin, names), *takewhile(is_margin, reversed(names))]


def _by_columns(network: ReactionNetwork, data: Observations, species: str) -> Parts:
    import pandas as pd

    table = data._table
    covariates = {name: data._columns[name] for name in network._declared.covariates if name in data._columns}
    names = [name for meaning, name in data._columns.items() if meaning not in covariates]
    margin = _margin(table, names)
    free = set(names)
    shared = {name: cells for name, cells in table.columns.items() if name not in free}
    names = [name for name in names if name not in margin]
    parts = [copy.copy(data) for _ in names]
    for name, part in zip(names, parts, strict=True):
        part._table = replace(table, columns=shared | {name: table.columns[name]})
        part._columns = covariates | {species: name}
    return pd.Index(names, name="column"), parts


def _by_rows(data: Observations, species: str) -> Parts:
    import pandas as pd

    table = data._table
    if not data._stationary or data._time.any() or data._weights is not None:
        raise DataError("With by='rows' the cells of a row are snapshots, which need `stationary` and have no times.")
    margin = _margin(table, list(data._columns.values()))
    names = np.array([name for name in data._columns.values() if name not in margin], object)
    labels = table.columns[margin[0]] if margin else next(iter(table.places.values()))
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
    if not (isinstance(by, str) and by in ("columns", "rows")) or by in data._table.columns:
        if species is not None:
            raise DataError("`species` belongs to a matrix, for which `by` is 'columns' or 'rows'.")
        return _by_labels(data, by if isinstance(by, list | tuple) else [by])
    if data._staging is not None:
        raise DataError("A matrix holds counts. With `state`, name the column that tells the parts apart as `by`.")
    species = _counted(network, data, species)
    index, parts = _by_columns(network, data, species) if by == "columns" else _by_rows(data, species)
    if not parts:
        raise DataError(f"There is no column of counts in {data._table.source}.")
    return index, parts
