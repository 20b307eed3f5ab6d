"""A table's raw columns as numbers, counts and path labels."""

import math
import re
import unicodedata
from collections import Counter

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, warn
from pymc_frem.tables.numerals import MISSING, TRUTH, ambiguous_mark, plain_text, read_number
from pymc_frem.tables.table import Table

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def refuse_cells(table: Table, column: str, bad: np.ndarray, fault: str) -> None:
    """Raise for the first bad cell, if any. `{}` in `fault` stands for its content."""
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        content = str(table.columns[column][row])[:40]
        more = f" The column has {others:,} more like it." if others else ""
        raise DataError(f"In {table.cell(row, column)}: {fault.format(content)}.{more}")


def is_empty(table: Table, column: str) -> bool:
    cells = table.columns[column]
    if cells.dtype != object:
        return bool(np.isnan(cells).all())
    return all(plain_text(text).casefold() in MISSING for text in set(cells))


def is_filled(cells: np.ndarray) -> np.ndarray:
    return cells != "" if cells.dtype == object else ~np.isnan(cells)


def read_numbers(table: Table, column: str, *, truth: bool = False) -> np.ndarray:
    """Read a column as floats, with NaN for a missing value.

    With `truth`, True and False are 1 and 0 if no other number is there.
    """
    cells = table.columns[column]
    if cells.dtype == object:
        distinct = set(cells)
        marks = {text: mark for text in distinct if table.decimal is None and (mark := ambiguous_mark(text))}
        # A point is a decimal one, unless the file looks European and the column's other numbers look like thousands.
        large = any(text.isdigit() and len(text) == 3 for text in distinct)
        if "," in marks.values() or (marks and (table.separator == ";" or (large and table.separator != ","))):
            fault = "in {!r} the mark may be a decimal sign or separate thousands; pass `decimal='.'` or `decimal=','`"
            refuse_cells(table, column, np.array([cell in marks for cell in cells]), fault)
        numbers = {text: read_number(text, table.decimal or ".") for text in distinct}
        if truth and all(number in (None, 0, 1) or number != number for number in numbers.values()):
            numbers = {text: TRUTH.get(text.casefold(), number) for text, number in numbers.items()}
        cells = np.array([numbers[cell] for cell in cells], dtype=object)
        refuse_cells(table, column, np.equal(cells, np.array(None)), "{!r} is not a number")
    return cells.astype(float) + 0.0  # no -0.0


def read_measurements(table: Table, column: str) -> np.ndarray:
    """Read a column of any finite numbers, with NaN for an empty cell."""
    values = read_numbers(table, column, truth=True)
    refuse_cells(
        table, column, np.abs(values) > _limits.COUNT, f"the value {{}} is past the limit of {_limits.COUNT:.0e}"
    )
    return values


def read_counts(table: Table, column: str) -> np.ndarray:
    """Read a column of whole numbers from 0 up, with NaN for an empty cell."""
    counts = read_numbers(table, column, truth=True)
    refuse_cells(table, column, np.isinf(counts), "the count {} is not finite")
    refuse_cells(table, column, counts < 0, "the count {} is negative")
    refuse_cells(
        table, column, counts > _limits.COUNT, f"the count {{}} is larger than the limit of {_limits.COUNT:.0e}"
    )
    refuse_cells(
        table, column, counts > np.floor(counts), "the count {} is not a whole number; only NormalNoise allows that"
    )
    return counts


def read_labels(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct labels, and each row's index into them."""
    cells = table.columns[column]
    refuse_cells(table, column, ~is_filled(cells), "the path is missing")
    if cells.dtype != object:
        return np.unique(cells, return_inverse=True)
    seen: dict[str, int] = {}
    label = _one_spelling(set(cells))
    codes = np.array([seen.setdefault(label[cell], len(seen)) for cell in cells])
    if all(text.isdigit() or text.casefold() in MISSING for text in seen):  # among words, NA may be a name
        refuse_cells(table, column, np.array([not text.isdigit() for text in seen])[codes], "the path is missing")
    if table.guessed and (odd := [text for text in seen if not text.isascii()]):
        warn(
            f"{table.source} is not UTF-8, and was read as Windows-1252. If a path like {odd[0][:40]!r} looks wrong, "
            "pass `encoding`.",
            UserWarning,
        )
    labels, order = np.unique(_typed(list(seen), f"{table.source}, column {column!r}"), return_inverse=True)
    return labels, order[codes]


def _one_spelling(texts: set[str]) -> dict[str, str]:
    """Map labels that look alike to one. A name with a single spelling keeps it, as the user will look it up."""
    composed = {text: unicodedata.normalize("NFC", text) for text in texts}
    plain = {text: plain_text(text) for text in composed.values()}
    spellings = Counter(plain.values())
    kept = {text for text, form in plain.items() if spellings[form] == 1 and read_number(form, ".") is None}
    return {text: form if form in kept else plain[form] for text, form in composed.items()}


def _typed(texts: list[str], where: str) -> np.ndarray:
    """Convert labels to numbers where nothing is lost by it, so that a file and its DataFrame give one order."""
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return np.array(list(map(int, texts)))
    numbers = [read_number(text, ".") for text in texts]
    if all(number is not None and math.isfinite(number) for number in numbers):
        if list(map(repr, numbers)) == texts and len(set(numbers)) == len(texts):
            return np.array(numbers)
        first: dict[float | None, str] = {}
        for number, text in zip(numbers, texts, strict=True):
            if first.setdefault(number, text) != text and abs(number or 0) < 2.0**53:
                warn(f"In {where}, {first[number]!r} and {text!r} are taken as different paths.", UserWarning)
                break
    return np.array(texts)
