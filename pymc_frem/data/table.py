"""A file, a DataFrame or a Dataset as named raw columns that remember where each row came from."""

import csv
import io
import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem._text import read_text


@dataclass(frozen=True, eq=False)
class Table:
    """Each column holds NumPy numbers (NaN where empty) or text as objects ("" where empty)."""

    source: str
    columns: dict[str, np.ndarray]
    places: dict[str, np.ndarray]  # what finds a row in the source: {"line": ...}, {"row": ...} or a Dataset's dims
    incidental: frozenset[str] = frozenset()  # columns that nobody expects to be used

    def place(self, row: int) -> str:
        return ", ".join(f"{word} {values[row]}" for word, values in self.places.items())

    def cell(self, row: int, column: str) -> str:
        return f"{self.source}, {self.place(row)}, column {column!r}"


def listed(names: Iterable[Any], most: int = 12) -> str:
    shown = [repr(str(name)[:60]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "") or "none"


def read_table(source: Any) -> Table:
    """A copy of the source's cells."""
    if isinstance(source, str | os.PathLike):
        return _from_csv(source)
    if _is(source, "pandas", "DataFrame"):
        return _from_frame(source)
    if _is(source, "xarray", "Dataset"):
        return _from_dataset(source)
    if _is(source, "xarray", "DataTree"):  # a group of an ArviZ 1 result
        return _from_dataset(source.to_dataset())
    raise DataError(
        f"The data must be a CSV file's path, a DataFrame or a Dataset from `simulate`, not {type(source).__name__}."
    )


def _is(source: Any, module: str, name: str) -> bool:
    # Whoever holds such an object has imported its module already.
    return isinstance(source, getattr(sys.modules.get(module), name, ()))


def _named(source: str, names: Sequence[Any], columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    texts = [str(name) or f"unnamed column {i + 1}" for i, name in enumerate(names)]
    if repeated := [name for name, count in Counter(texts).items() if count > 1]:
        raise DataError(f"In {source}, more than one column is called {listed(repeated)}.")
    return dict(zip(texts, columns, strict=True))


def _from_csv(path: str | os.PathLike[str]) -> Table:
    source = os.fspath(path)
    reader = csv.reader(io.StringIO(read_text(path, DataError, _limits.TABLE_BYTES), newline=""), strict=True)
    cells: list[str] = []
    lines: list[int] = []
    width, line = 0, 1
    try:
        for row in reader:
            if "".join(row).strip():
                width = width or len(row)
                if len(row) != width:
                    raise DataError(f"In {source}, line {line} has {len(row)} cells, but the header has {width}.")
                cells += row
                lines.append(line)
            line = reader.line_num + 1  # a quoted cell may span lines
    except csv.Error as problem:
        raise DataError(f"In {source}, line {line} cannot be read as CSV: {problem}.") from None
    if not lines:
        raise DataError(f"{source} is empty.")
    grid = np.array(list(map(str.strip, cells)), dtype=object).reshape(-1, width)
    return Table(source, _named(source, list(grid[0]), list(grid[1:].T)), {"line": np.array(lines[1:])})


def _column(values: Any) -> np.ndarray:
    """Anything but plain numbers becomes text, so that a boolean or a date can never pass for a number."""
    import pandas as pd

    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array.copy()
    text = np.array([(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in array], object)
    text[pd.isna(array)] = ""
    return text


def _from_frame(frame: Any) -> Table:
    source = "the DataFrame"
    names, columns = list(frame.columns), [_column(values) for _, values in frame.items()]
    for level, name in enumerate(frame.index.names):
        if name is not None:
            values = _column(frame.index.get_level_values(level))
            # set_index(..., drop=False) leaves the same column in both places.
            if name not in names or not np.array_equal(values, columns[names.index(name)]):
                names.append(name)
                columns.append(values)
    return Table(source, _named(source, names, columns), {"row": _column(frame.index)})


def _from_dataset(dataset: Any) -> Table:
    source = "the Dataset"
    widest = max(dataset.data_vars.values(), key=lambda variable: variable.ndim, default=None)
    if widest is None or not widest.ndim:
        raise DataError("The Dataset has no variable that runs over time.")
    sizes = dict(widest.sizes)
    variables = {
        name: v for name, v in dataset.variables.items() if name in dataset.data_vars or set(v.dims) <= set(sizes)
    }
    for name, variable in variables.items():
        if not set(variable.dims) <= set(sizes):
            raise DataError(
                f"In the Dataset, {name!r} has the dims {variable.dims}, but {widest.name!r} {widest.dims}."
            )
    if "path" in sizes and "path" not in variables:  # paths may be numbered for the user; times may not
        variables["path"] = dataset["path"].variable
    columns = [_column(variable.set_dims(sizes).values.ravel()) for variable in variables.values()]
    positions = np.indices(widest.shape).reshape(widest.ndim, widest.size)
    places = {"row" if dim == "row" else f"{dim} index": at for dim, at in zip(sizes, positions, strict=True)}
    return Table(source, _named(source, list(variables), columns), places, frozenset({"row"}))
