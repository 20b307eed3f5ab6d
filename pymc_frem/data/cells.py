"""A table's raw columns as times, counts and path labels."""

import math
import re

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, warn
from pymc_frem.data.table import Table

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def _refuse(table: Table, column: str, bad: np.ndarray, fault: str) -> None:
    """Raise for the first bad cell, if any. `{}` in `fault` stands for its content."""
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        content = str(table.columns[column][row])[:40]
        more = f" The column has {others:,} more like it." if others else ""
        raise DataError(f"In {table.cell(row, column)}: {fault.format(content)}.{more}")


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text or "nan")  # Python would read 1_0 as 10
    except ValueError:
        return None


def _numbers(table: Table, column: str, advice: str = "") -> np.ndarray:
    """Floats, with NaN for an empty cell."""
    cells = table.columns[column]
    if cells.dtype == object:
        cells = np.array(list(map(_number, cells)), dtype=object)
        _refuse(table, column, np.equal(cells, np.array(None)), "{!r} is not a number" + advice)
    return cells.astype(float) + 0.0  # no -0.0


def read_times(table: Table, column: str) -> np.ndarray:
    times = _numbers(table, column, "; give times as plain numbers, such as days since the start")
    _refuse(table, column, np.isnan(times), "the time is missing")
    _refuse(table, column, np.isinf(times), "the time {} is not finite")
    _refuse(table, column, np.abs(times) >= 2.0**53, "the time {} is too large to hold exactly; use a larger unit")
    return times


def read_measurements(table: Table, column: str) -> np.ndarray:
    """Any finite numbers, with NaN for an empty cell."""
    values = _numbers(table, column)
    _refuse(table, column, np.abs(values) > _limits.COUNT, f"the value {{}} is past the limit of {_limits.COUNT:.0e}")
    return values


def read_counts(table: Table, column: str) -> np.ndarray:
    """With NaN for an empty cell."""
    counts = _numbers(table, column)
    _refuse(table, column, np.isinf(counts), "the count {} is not finite")
    _refuse(table, column, counts < 0, "the count {} is negative")
    _refuse(table, column, counts > _limits.COUNT, f"the count {{}} is larger than the limit of {_limits.COUNT:.0e}")
    _refuse(
        table, column, counts > np.floor(counts), "the count {} is not a whole number; only NormalNoise allows that"
    )
    return counts


def read_labels(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels, and each row's index into them."""
    cells = table.columns[column]
    _refuse(table, column, cells == "" if cells.dtype == object else np.isnan(cells), "the path is missing")
    if cells.dtype != object:
        return np.unique(cells, return_inverse=True)
    seen: dict[str, int] = {}
    codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells])
    labels, order = np.unique(_typed(list(seen), f"{table.source}, column {column!r}"), return_inverse=True)
    return labels, order[codes]


def _typed(texts: list[str], where: str) -> np.ndarray:
    """Labels as numbers where nothing is lost by it, so that a file and its DataFrame give one order."""
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return np.array(list(map(int, texts)))
    numbers = [_number(text) for text in texts]
    if all(number is not None and math.isfinite(number) for number in numbers):
        if list(map(repr, numbers)) == texts and len(set(numbers)) == len(texts):
            return np.array(numbers)
        first: dict[float | None, str] = {}
        for number, text in zip(numbers, texts, strict=True):
            if first.setdefault(number, text) != text and abs(number or 0) < 2.0**53:
                warn(f"In {where}, {first[number]!r} and {text!r} are taken as different paths.", UserWarning)
                break
    return np.array(texts)
