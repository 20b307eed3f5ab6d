"""The user's table of counts, before it meets a network."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.cells import read_labels, read_times
from pymc_frem.data.table import Table, listed, read_table


class Observations:
    """Counts of species at a few times, along one path or many.

    The source is copied, and its rows may come in any order. The columns of counts are checked when the data meet a
    network, which says what the species are.

    Parameters
    ----------
    source
        The path of a CSV file, a DataFrame (whose named index counts as columns) or the Dataset from `simulate`.
    time
        The column of times. By default "time", or else "t".
    path
        The column that tells independent paths apart, by text or number. By default "path", if there is one.
    columns
        Maps the table's names to species, where they differ: `{"infected": "I"}`.
    """

    _table: Table
    _columns: dict[str, str]  # the table's name for each possible species
    _labelled: bool
    _labels: np.ndarray
    # Sorted by path and time; `_rows` points back into the table.
    _rows: np.ndarray
    _path: np.ndarray
    _time: np.ndarray

    def __init__(
        self,
        source: Any,
        *,
        time: str | None = None,
        path: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(source, Observations):
            if any(option is not None for option in (time, path, columns)):
                raise DataError("These are Observations already. Give `time`, `path` and `columns` with the table.")
            self.__dict__.update(source.__dict__)
            return
        table = self._table = read_table(source)
        meanings = _meanings(table, columns)
        time, path = _find(table, meanings, time, "time", "t"), _find(table, meanings, path, "path")
        if time is None:
            hint = " Cells must be separated by commas." if len(meanings) == 1 and "line" in table.places else ""
            raise DataError(
                f"In {table.source}, no column is called 'time' or 't'. Name the column of times with "
                f"`Observations(..., time=...)`. The columns are: {listed(meanings)}.{hint}"
            )
        if time == path:
            raise DataError(f"In {table.source}, the column {time!r} cannot be both the time and the path.")
        self._columns = {}
        for name, meaning in meanings.items():
            if name not in (time, path) and (other := self._columns.setdefault(meaning, name)) != name:
                raise DataError(f"In {table.source}, the columns {other!r} and {name!r} both stand for {meaning!r}.")
        times = read_times(table, time)
        if not times.size:
            raise DataError(f"There are no rows in {table.source}, so there is no interval.")
        self._labelled = path is not None
        self._labels, paths = (np.array([0]), np.zeros(times.size, int)) if path is None else read_labels(table, path)
        self._rows = np.lexsort((times, paths))
        self._path, self._time = paths[self._rows], times[self._rows]

    def __repr__(self) -> str:
        rows, paths = len(self._rows), len(self._labels)
        return (
            f"Observations from {self._table.source}: {rows:,} row{'s' * (rows != 1)} on {paths:,} "
            f"path{'s' * (paths != 1)}, times {self._time.min():.15g} to {self._time.max():.15g}; "
            f"columns {listed(self._columns)}"
        )


def _meanings(table: Table, columns: Mapping[str, str] | None) -> dict[str, str]:
    """What each of the table's columns stands for."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(isinstance(species, str) for species in columns.values()):
        raise DataError("`columns` must map the table's names to species, like {'infected': 'I'}.")
    renamed = {str(name): species for name, species in columns.items()}
    if unknown := [name for name in renamed if name not in table.columns]:
        raise DataError(
            f"`columns` maps the table's names to species, but {table.source} has no column {listed(unknown)}. "
            f"Its columns are: {listed(table.columns)}."
        )
    return {name: renamed.get(name, name) for name in table.columns}


def _find(table: Table, meanings: Mapping[str, str], given: object, *defaults: str) -> str | None:
    if given is None:
        return next((name for default in defaults for name in meanings if meanings[name] == default), None)
    if str(given) not in meanings:
        raise DataError(
            f"`{defaults[0]}` names the column {str(given)[:60]!r}, which {table.source} does not have. "
            f"Its columns are: {listed(meanings)}."
        )
    return str(given)
