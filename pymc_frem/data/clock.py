"""A column of times: plain numbers, dates or durations."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.cells import read_numbers, refuse_cells
from pymc_frem.data.numerals import MISSING, read_number
from pymc_frem.data.table import Table

SECONDS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0}
_SHORT = {
    "ms": "milliseconds",
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "hr": "hours",
    "d": "days",
}
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+)\s*([A-Za-z]+)")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)(.*)")


@dataclass(frozen=True)
class Clock:
    times: np.ndarray
    unit: str | None = None
    origin: Any = None  # the date that is time 0


def _unit(word: str) -> str | None:
    word = word.casefold()
    return next((name for name in (word, word + "s", _SHORT.get(word), _SHORT.get(word[:-1])) if name in SECONDS), None)


def read_clock(table: Table, column: str, unit: str | None, dayfirst: bool | None) -> Clock:
    """Dates and durations are counted in `unit`. For plain numbers it is only a label, as in the header `time (h)`."""
    cells = table.columns[column]
    if cells.dtype == object:
        refuse_cells(
            table, column, np.array([cell.casefold() in MISSING for cell in cells], bool), "the time is missing"
        )
    if cells.dtype != object or not cells.size or any(read_number(cells[0], sign) is not None for sign in ".,"):
        stated = re.search(r"[(\[]\s*(\w{1,20})\s*[)\]]$", column)
        return Clock(_plain(table, column, unit), unit or (stated[1] if stated else table.unit))
    if unit is not None and _unit(unit) is None:
        raise DataError(f"`time_unit` must be one of {', '.join(SECONDS)} for dates and durations, not {unit!r}.")
    seconds, natural, origin = _durations(table, column) or _dates(table, column, dayfirst)
    unit = _unit(unit or natural) or natural
    return Clock(seconds / SECONDS[unit], unit, origin)


def _plain(table: Table, column: str, unit: str | None) -> np.ndarray:
    times = read_numbers(table, column)
    refuse_cells(table, column, np.isnan(times), "the time is missing")
    refuse_cells(table, column, np.isinf(times), "the time {} is not finite")
    refuse_cells(table, column, np.abs(times) >= 2.0**53, "the time {} is too large to hold exactly; use a larger unit")
    month, day = times // 100 % 100, times % 100
    packed = (
        (times > 19e6) & (times < 21e6) & (times % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    )
    fault = "{} may be a date; write it as YYYY-MM-DD, or pass `time_unit` if it is a plain number"
    refuse_cells(table, column, packed & packed.all() & (unit is None), fault)
    return times


def _durations(table: Table, column: str) -> tuple[np.ndarray, str, None] | None:
    import pandas as pd

    cells, seconds, units = table.columns[column], [], set()
    short = np.array([bool(re.fullmatch(r"\d+:\d\d", cell)) for cell in cells])
    refuse_cells(table, column, short, "{!r} may be hours and minutes or minutes and seconds; write it as h:mm:ss")
    for cell in cells:
        value, unit = np.nan, "days"
        if match := _CLOCK.fullmatch(cell):
            value, unit = int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", ".")), "hours"
        elif (match := _WITH_UNIT.fullmatch(cell)) and (named := _unit(match[2])):
            number = read_number(match[1], table.decimal or ".")
            value, unit = np.nan if number is None else number * SECONDS[named], named
        elif re.fullmatch(r"-?\d+ (days?,? \+?[\d:.]+|(nano|micro)seconds)|P(?=.*\d)(\d+[WD])*(T[\d.HMS]+)?", cell):
            try:
                value = pd.Timedelta(cell.replace(",", "")) / pd.Timedelta(1, "s")
            except (ValueError, OverflowError):
                value = np.nan
        seconds.append(value)
        units.add(unit)
    if np.isnan(seconds[0]):
        return None
    refuse_cells(table, column, np.isnan(seconds), "{!r} is not a duration like those above it")
    return np.array(seconds), units.pop() if len(units) == 1 else "days", None


def _dates(table: Table, column: str, dayfirst: bool | None) -> tuple[np.ndarray, str, Any]:
    import pandas as pd

    cells = table.columns[column]
    parts = [_NUMERIC_DATE.fullmatch(cell) for cell in cells]
    if numeric := [part for part in parts if part]:
        first, second = (max(int(part[k]) for part in numeric) for k in (1, 3))
        if dayfirst is None and max(first, second) <= 12 and numeric[0][2] != ".":
            fault = "in {!r} the day or the month may come first; pass `dayfirst`, or write dates as YYYY-MM-DD"
            refuse_cells(table, column, np.array([part is not None and part[1] != part[3] for part in parts]), fault)
        dayfirst = second <= 12 if dayfirst is None else dayfirst
    texts = []
    for cell, part in zip(cells, parts, strict=True):
        if part:
            year = part[4] if len(part[4]) == 4 else datetime.datetime.strptime(part[4], "%y").year
            cell = f"{year}-{int(part[3 if dayfirst else 1]):02}-{int(part[1 if dayfirst else 3]):02}{part[5]}"
        # pandas would read 2024-13-01 as a day in January, and a bare word as today.
        year_first = re.match(r"\d{4}([-/.])(0?[1-9]|1[0-2])\1\d", cell)
        worded = (
            re.search(r"\d{4}", cell)
            and re.search(r"(?<![A-Za-z])[A-Za-z]{3}", cell)
            and not re.match(r"\d{4}\D\d", cell)
        )
        texts.append(cell if year_first or worded else "")
    zoned = np.array([bool(re.search(r":\d\d(\.\d+)?\s*(Z|UTC|[-+]\d\d:?\d\d)$", text)) for text in texts])
    refuse_cells(table, column, zoned != zoned[0], "only some dates have a time zone, and {!r} differs from the first")
    dates = pd.to_datetime(pd.Series(texts), format="mixed", errors="coerce", utc=True)
    refuse_cells(table, column, dates.isna().to_numpy(), "{!r} is not a number, a date or a duration")
    return (dates - dates.min()).dt.total_seconds().to_numpy(), "days", dates.min()


def time_on(clock: Clock, date: Any) -> float:
    """A date as a time, or NaN if it is none or the table has no dates."""
    import pandas as pd

    if clock.origin is None or clock.unit is None or not isinstance(date, str | datetime.date | np.datetime64):
        return np.nan
    moment = pd.to_datetime(date, errors="coerce", utc=True, **({"format": "ISO8601"} if isinstance(date, str) else {}))
    return np.nan if pd.isna(moment) else (moment - clock.origin).total_seconds() / SECONDS[clock.unit]
