"""A column of times, and `t0` read in the same way: plain numbers, dates or durations."""

import datetime
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, warn
from pymc_frem.tables import dates
from pymc_frem.tables.cells import read_numbers, refuse_cells
from pymc_frem.tables.durations import SECONDS, read_duration, unit_named
from pymc_frem.tables.numerals import MISSING, ambiguous_mark, read_number
from pymc_frem.tables.table import Table

_MONTHS = {"months": 1, "quarters": 3, "years": 12}
_TWO_FIELDS = re.compile(r"\d+:\d\d")
_WHICH_FIELDS = "{!r} may be hours and minutes or minutes and seconds; write it as h:mm:ss"
_WHICH_FIRST = "in {!r} the day or the month may come first; pass `dayfirst`, or write dates as YYYY-MM-DD"


@dataclass(frozen=True)
class Clock:
    """A column's times as numbers, with what is needed to read another time, such as `t0`, in the same way."""

    times: np.ndarray
    unit: str | None = None
    origin: Any = None  # the date that is time 0, in the table's zone if it has one
    dayfirst: bool | None = None  # as the user or the dates have said
    monthly: bool = False  # whether each calendar month is one step, whatever its length
    plain: bool = False  # whether the times were bare numbers


def read_clock(table: Table, column: str, unit: str | None, dayfirst: bool | None) -> Clock:
    """Read the column of times.

    Dates and durations are counted in `unit`. For plain numbers it is only a label, as in the header `time (h)`.
    """
    if table.columns[column].dtype != object:
        return _plain_numbers(table, column, unit)
    table = _as_written(table, column, unit)
    cells = table.columns[column]
    refuse_cells(table, column, np.array([cell.casefold() in MISSING for cell in cells], bool), "the time is missing")
    kind = _kind(cells, table.decimal or ".")
    if kind == "number":
        return _plain_numbers(table, column, unit)
    if unit is not None and unit_named(unit) is None:
        raise DataError(f"`time_unit` must be one of {', '.join(SECONDS)} for dates and durations, not {unit!r}.")
    refuse_cells(table, column, np.array([bool(_TWO_FIELDS.fullmatch(cell)) for cell in cells]), _WHICH_FIELDS)
    if kind == "duration":
        return _durations(table, column, unit_named(unit))
    return _dates(table, column, unit_named(unit), dayfirst)


def _as_written(table: Table, column: str, unit: str | None) -> Table:
    """Turn the column's date and duration objects into text, so that one reader serves files and DataFrames."""
    held = (table.stamps or {}).get(column, table.columns[column])
    texts = list(map(dates.written, held))
    if len(held) and getattr(held[0], "freqstr", "").startswith("Y"):  # yearly Periods print as bare numbers
        if unit_named(unit or "years") == "years":
            table = replace(table, unit="years")
        else:
            texts = [text and f"{period.start_time:%Y-%m}" for period, text in zip(held, texts, strict=True)]
    return replace(table, columns=table.columns | {column: np.array(texts, object)})


def _kind(cells: np.ndarray, decimal: str) -> str:
    """Tell whether the cells are numbers, durations or dates.

    The first cell that shows a kind decides, so that a fault is named where it is. A bare 0 may start durations.
    """
    for cell in dict.fromkeys(cells):
        if any(read_number(cell, sign) for sign in ".,"):
            return "number"
        if _TWO_FIELDS.fullmatch(cell) or any(read_duration(cell, sign) for sign in (decimal, ",")):
            return "duration"
        if dates.read_date(cell, True) or dates.read_date(cell, False):
            return "date"
    return "number" if not cells.size or any(read_number(cell, decimal) == 0 for cell in cells) else "date"


def _plain_numbers(table: Table, column: str, unit: str | None) -> Clock:
    """Read times that are bare numbers, and refuse those that look like 20240131."""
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
    stated = match[1] if (match := re.search(r"[(\[]\s*(\w{1,20})\s*[)\]]$", column)) else table.unit
    if unit_named(unit) and unit_named(stated) not in (None, unit_named(unit)):
        warn(
            f"In {table.source}, the column {column!r} is in {unit_named(stated)}, but `time_unit` is {unit!r}. It "
            "only labels plain numbers, so they were not converted. Convert them, or leave `time_unit` out.",
            UserWarning,
        )
    return Clock(times, unit or stated, plain=True)


def _durations(table: Table, column: str, unit: str | None) -> Clock:
    """Read times like `3 h`, by default in the unit that they share, or else in days."""
    cells = table.columns[column]
    # The table's sign comes from bare numbers. A comma in 1,5 h speaks for itself, but not one in 1,500 h.
    marked = [mark for cell in set(cells) for mark in re.findall(r"\d+,\d+", cell)]
    decimal = table.decimal or ("," if any(not ambiguous_mark(mark) for mark in marked) else ".")
    read = {cell: (0.0, "") if read_number(cell, decimal) == 0 else read_duration(cell, decimal) for cell in set(cells)}
    refuse_cells(
        table, column, np.array([read[cell] is None for cell in cells]), "{!r} is not a duration like the rest"
    )
    durations = {cell: pair for cell, pair in read.items() if pair}
    units = {its_unit for _, its_unit in durations.values() if its_unit}
    unit = unit or (units.pop() if len(units) == 1 else "days")
    times = np.array([durations[cell][0] for cell in cells]) / SECONDS[unit] + 0.0
    refuse_cells(table, column, ~np.isfinite(times), "the time {} is not finite")
    return Clock(times, unit)


def _dates(table: Table, column: str, unit: str | None, dayfirst: bool | None) -> Clock:
    """Read dates as the times since the earliest of them."""
    cells, distinct = table.columns[column], set(table.columns[column])
    if dayfirst is None and (dayfirst := dates.day_comes_first(distinct)) is None:
        refuse_cells(table, column, np.array(list(map(dates.needs_order, cells))), _WHICH_FIRST)
    if len(distinct) > 1 and all(map(dates.may_be_season, distinct)):
        fault = "{!r} may be a month or a season of two years; write a whole date, or the first year alone"
        refuse_cells(table, column, np.ones(len(cells), bool), fault)
    parsed = {cell: pair for cell in distinct if (pair := dates.read_date(cell, dayfirst))}
    fault = "{!r} is not a number, a date or a duration"
    if any(re.fullmatch(r"\d{4}-\d\d", cell) for cell in distinct - set(parsed)):
        fault += "; write a week as 2024-W13"
    elif any(re.search(r"(?i)W53", cell) for cell in distinct - set(parsed)):
        fault += "; if that year has no ISO week 53, write the date on which each week starts"
    refuse_cells(table, column, np.array([cell not in parsed for cell in cells]), fault)
    zoned = np.array([parsed[cell][0].tzinfo is not None for cell in cells])
    refuse_cells(table, column, zoned != zoned[0], "only some dates have a time zone, and {!r} differs from the first")
    origin = min((parsed[cell][0] for cell in cells), key=dates.nanoseconds)
    # Text holds only an offset. The zone itself knows the offset at a `t0` beyond a change to daylight saving.
    if zoned[0] and (zone := getattr((table.stamps or {}).get(column, cells)[0], "tzinfo", None)) is not None:
        origin = origin.tz_convert(zone)
    units = {kind for _, kind in parsed.values()}
    unit = unit or (next(iter(units)) if len(units) == 1 else "days")
    clock = Clock(np.empty(0), unit, origin, dayfirst, monthly=unit in _MONTHS and units <= set(_MONTHS))
    times = {cell: _since_origin(clock, unit, moment) for cell, (moment, _) in parsed.items()}
    return replace(clock, times=np.array([times[cell] for cell in cells]))


def _since_origin(clock: Clock, unit: str, moment: Any) -> float:
    if clock.monthly:
        return dates.months_between(clock.origin, moment) / _MONTHS[unit]
    return (dates.nanoseconds(moment) - dates.nanoseconds(clock.origin)) / 10**9 / SECONDS[unit]


def time_on(clock: Clock, t0: Any, decimal: str | None = None) -> float:
    """Convert `t0` to one of the clock's times."""
    if isinstance(t0, numbers.Real) and not isinstance(t0, np.timedelta64):  # which NumPy counts as an integer
        time = float(t0)
    else:
        time = _time_written(clock, dates.written(t0), decimal or ".")
    if not abs(time) < 2.0**53:
        raise DataError(
            "`t0` must be a finite number, a date if the table has dates, or a duration if its unit of time is known, "
            f"not {t0!r}."
        )
    return time


def _time_written(clock: Clock, text: str, decimal: str) -> float:
    """Read a `t0` that is text, or return NaN if it means nothing on this clock."""
    if decimal in text and decimal == "," and (number := read_number(text, decimal)) is not None:
        return number
    if (unit := unit_named(clock.unit)) is None:
        return np.nan
    if _TWO_FIELDS.fullmatch(text):
        raise DataError(f"In `t0`: {_WHICH_FIELDS.format(text)}.")
    if duration := read_duration(text, decimal) or read_duration(text, ",") or read_duration(text, "."):
        if clock.origin is not None and re.fullmatch(r"\d+:\d\d:[\d.,]+", text):
            raise DataError(f"`t0` is the time of day {text!r}, but the table has dates. Give it a date too.")
        return duration[0] / SECONDS[unit]
    if clock.origin is None:
        return np.nan
    dayfirst = dates.day_comes_first([text]) if clock.dayfirst is None else clock.dayfirst
    if dayfirst is None and dates.needs_order(text):
        raise DataError(f"In `t0`: {_WHICH_FIRST.format(text)}.")
    date = dates.read_date(re.sub(r"^(\d{4})(\d\d)(\d\d)$|^(\d{4})$", _whole_date, text), dayfirst)
    return np.nan if date is None else _since_origin(clock, unit, _in_zone(date[0], clock.origin.tzinfo))


def _whole_date(match: re.Match[str]) -> str:
    """Spell out 20240501 or 2024, which beside a table of dates can only be a date."""
    return f"{match[4]}-01-01" if match[4] else f"{match[1]}-{match[2]}-{match[3]}"


def _in_zone(t0: Any, zone: datetime.tzinfo | None) -> Any:
    """Make `t0` comparable with the table's dates, whose time zone is `zone`."""
    import pandas as pd

    if zone is None and t0.tzinfo is not None:
        fault = f"`t0` is {t0}, with a time zone, but the table's dates have none."
        if t0.utcoffset():
            raise DataError(f"{fault} Give a zone to both or to neither.")
        warn(f"{fault} They are taken to be in UTC too.", UserWarning)
        return t0.tz_localize(None)
    if zone is None or t0.tzinfo is not None:
        return t0
    if (local := t0.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")) is pd.NaT:
        raise DataError(f"`t0` is {t0}, which the clocks of {zone} skip or show twice. Add its offset, like +01:00.")
    return local
