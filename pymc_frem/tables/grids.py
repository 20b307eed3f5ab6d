"""Text files and workbooks as a header and rows of text cells.

Real files have titles, comments and rows of units, and do not state their separator. So the header is searched for near
the top, and each separator is tried in turn.
"""

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem._text import split_lines
from pymc_frem.tables.durations import unit_named
from pymc_frem.tables.numerals import MISSING, plain_text

Row = tuple[int, list[str]]  # its line, and its cells
_SEPARATORS = "\t;,|， "
_SPACED = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_VALUE = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'eETZ+-]*")
_STARTS_AS_VALUE = re.compile(r"[-+]?[.,]?\d|P[T\d]|[A-Z][a-z]+\.? (\d+, )?\d{4}|(?i:day|week) ?\d+$")
_NO_NAME = re.compile(r"[-–—#%]+|\(.*\)|\[.*\]")
_TIME_NAME = re.compile(r"(?i)t|time\b.*")
_LOOK_AHEAD = 60  # rows searched for the header: room for an instrument's preamble, yet cheap for each separator


@dataclass(frozen=True)
class Grid:
    """A header and the rows below it, all of one width. A workbook has no `separator`."""

    header: list[str]
    rows: list[Row]
    separator: str = ""


def _split(lines: list[str], separator: str, source: str, *, strict: bool = False) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [bare or quoted.replace('""', '"') for quoted, bare in _SPACED.findall(line)]
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, list(map(str.strip, cells))
            number = reader.line_num + 1  # a quoted cell may span lines
    except csv.Error as problem:
        raise DataError(f"In {source}, line {number} cannot be read as CSV: {problem}.") from None


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(row[1]))


def _holds_units(cells: list[str], above: list[str]) -> bool:
    """Tell whether a row of words gives the units of the header above it, and is no header below a title."""
    if len(cells) != len(above) or any(map(_VALUE.fullmatch, cells + above)) or any(map(_TIME_NAME.fullmatch, cells)):
        return False
    words = list(filter(None, cells))
    if not all(above[1:]) or len(above) < 2:
        return False
    if len(words) < 2 or len(set(words)) < len(words) or any(map(_NO_NAME.fullmatch, words)):
        return True
    return any(
        (unit_named(cell) or re.search(r"(?i)yy|hh", cell) or not cell)
        and (re.match(r"(?i)t$|time|date", name) or unit_named(name))
        for cell, name in zip(cells, above, strict=True)
    )


def _is_missing(cell: str) -> bool:
    return bool(cell) and cell.casefold() in MISSING


def _holds_no_value(cells: list[str]) -> bool:
    """Tell whether a row is an observation in which nothing was measured: a label at most, and marks like NA."""
    return any(map(_is_missing, cells)) and not any(map(_STARTS_AS_VALUE.match, cells))


def _has_values_below(rows: list[list[str]], k: int) -> bool:
    """Tell whether values follow row k, after any rows of its width in which they are missing."""
    for cells in rows[k + 1 :]:
        if not (_holds_no_value(cells) and len(cells) == len(rows[k])):
            return any(map(_STARTS_AS_VALUE.match, cells))
    return False


def _header_at(rows: list[Row]) -> int | None:
    """Find the first row of names with values below it, preferring one that names a time. Above is a title."""
    candidates: list[int] = []
    top = [list(map(plain_text, cells)) for _, cells in rows[:_LOOK_AHEAD]]
    for k, cells in enumerate(top[:-1]):
        if (candidates and _holds_no_value(cells)) or not _has_values_below(top, k):
            continue
        if k and _holds_units(cells, top[k - 1]):
            candidates.append(k - 1)
        elif (
            any(cells[1:]) and (sum(map(bool, cells)) > 1 or len(cells) == 2) and not any(map(_VALUE.fullmatch, cells))
        ):
            candidates.append(k)  # one name will do if it follows the empty one above R's row names
    above = [k - 1 for k in candidates[:1] if k and len(rows[k - 1][1]) == len(rows[k][1])]  # if that is a row of units
    timed = (k for k in candidates + above if any(map(_TIME_NAME.fullmatch, top[k])))
    return next(timed, candidates[0] if candidates else None)


def _is_one_column(rows: list[Row]) -> bool:
    """Tell whether the rows are one name above single values, as a table of snapshots may be."""
    top = [list(filter(None, map(plain_text, cells))) for _, cells in rows[:_LOOK_AHEAD]]
    if len(top) < 2 or any(len(cells) != 1 for cells in top) or re.search(r"[,;\t|]", top[0][0]):
        return False
    value = next((cell for [cell] in top[1:] if not _is_missing(cell)), "")
    return not _STARTS_AS_VALUE.match(top[0][0]) and bool(_VALUE.fullmatch(value))


def _fits(header: list[str], cells: list[str]) -> bool:
    """Tell whether a row reaches the header's last name, and has nothing beyond the header's end."""
    if len(cells) == len(header):
        return True
    named = len(header) - header[::-1].index(next(filter(None, header[::-1])))
    return len(cells) >= named and not any(cells[len(header) :])


def _shaped(rows: list[Row], at: int, source: str, separator: str) -> Grid:
    """Make the grid whose header is row `at`, dropping comments and refusing rows that do not fit."""
    header, body = rows[at][1], rows[at + 1 :]
    if separator:  # NumPy writes its header as a comment
        header = header[1:] if header[0] == "#" and separator == " " else [header[0].removeprefix("# "), *header[1:]]
    body = [row for row in body if _fits(header, row[1]) or not row[1][0].startswith("#")]
    # R leaves the name of its column of row names out.
    if body and all(len(cells) == len(header) + 1 for _, cells in body) and any(cells[-1] for _, cells in body):
        names = [cells[0] for _, cells in body]
        numbered = names == [str(k + 1) for k in range(len(body))]
        if numbered or (separator != "," and len(set(names)) == len(names)):
            header = ["", *header]
    for number, cells in rows[:at]:
        if len(cells) == len(header) and all(map(_VALUE.fullmatch, cells)):
            raise DataError(
                f"In {source}, line {number} holds values, but the header only comes on line {rows[at][0]}."
            )
    for number, cells in body:
        if len(cells) == len(header):
            continue
        if not _fits(header, cells):
            hint = " A decimal comma needs quotes or another separator." * (
                separator == "," and len(cells) > len(header)
            )
            raise DataError(
                f"In {source}, line {number} has {len(cells)} cells, but the header has {len(header)}.{hint}"
            )
        cells[:] = cells[: len(header)] + [""] * (len(header) - len(cells))
    return Grid(header, body, separator)


def _no_header(rows: list[Row], source: str) -> DataError:
    if not rows:
        return DataError(f"{source} is empty.")
    if not any(re.search(r"\d", cell) for _, cells in rows[1:] for cell in cells):
        return DataError(f"There are no rows of counts in {source}, so there is no interval.")
    return DataError(f"{source} has no header: a row of names, such as `time,X`, must stand above the counts.")


def text_grid(text: str, source: str) -> Grid:
    """Split text at the first separator under which the rows below a header all fit it."""
    # A code fence comes along with a table that is copied from Markdown.
    lines = ["" if re.fullmatch(r"```\w*\s*", line) else line for line in split_lines(text)]
    separators = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's hint
        lines[0], separators = "", declared[1]
    failure = None
    for separator in separators:
        try:
            top = list(itertools.islice(_filled(_split(lines, separator, source)), _LOOK_AHEAD))
            if (at := _header_at(top)) is None:
                continue
            _shaped(top, at, source, separator)
        except DataError as problem:
            failure = failure or problem
            continue
        # A row that does not fit a plainer separator is a fault, not a reason to split at spaces.
        if failure is None or separator != " ":
            # Strictly, or a quote left open would swallow the rows after it.
            return _shaped(list(_filled(_split(lines, separator, source, strict=True))), at, source, separator)
    if failure is None and _is_one_column(rows := list(_filled(_split(lines, "\t", source)))):
        return _shaped(rows, 0, source, "\t")
    raise failure or _no_header(list(itertools.islice(_filled(_split(lines, ",", source)), _LOOK_AHEAD)), source)


def _text_of(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        seconds, sign = abs(value.total_seconds()), "-" * (value.days < 0)
        return f"{sign}{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:09.6f}"
    return "" if value is None else str(value).strip()


def workbook_grid(content: bytes, source: str, sheet: str | None) -> Grid:
    """Read the named sheet of an xlsx file, or else its only sheet that holds a table."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(f"Reading {source} needs openpyxl: pip install 'pymc-frem[xlsx]'. Or save it as CSV.") from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _limits.TABLE_BYTES:
            raise DataError(f"{source} unpacks to more than the limit of {_limits.TABLE_BYTES // 10**6} MB.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=k) for k in (True, False)
        )
        sheets = {}
        for page in values.worksheets:
            if sheet in (None, page.title):
                page.reset_dimensions()  # the size that a file states is often wrong
                sheets[page.title] = [(k, list(map(_text_of, row))) for k, row in enumerate(page.values, 1)]
        filled = {name: kept for name, rows in sheets.items() if _header_at(kept := list(_filled(rows))) is not None}
        if len(filled) > 1 or not sheets:
            raise DataError(
                f"{source} has the sheets {', '.join(map(repr, values.sheetnames))}. Choose one with `sheet`."
            )
        name = next(iter(filled or sheets))
        formulas[name].reset_dimensions()
        for number, (saved, written) in enumerate(zip(values[name].rows, formulas[name].rows, strict=False), 1):
            # openpyxl gives None for a saved value of empty text too, but keeps its type.
            unsaved = (cell.value is None and cell.data_type not in ("str", "s", "inlineStr") for cell in saved)
            if any(lacks and cell.data_type == "f" for lacks, cell in zip(unsaved, written, strict=False)):
                raise DataError(f"In {source}, row {number} has a formula with no saved value. Open and save the file.")
    except DataError:
        raise
    except Exception as problem:  # openpyxl has no one exception for a damaged file
        raise DataError(f"{source} cannot be read as an xlsx workbook: {problem}.") from None
    rows = list(_filled(sheets[name]))
    if (at := 0 if _is_one_column(rows) else _header_at(rows)) is None:
        raise _no_header(rows, source)
    width = max(len(cells) for _, cells in rows)
    return _shaped([(number, cells + [""] * (width - len(cells))) for number, cells in rows], at, source, "")
