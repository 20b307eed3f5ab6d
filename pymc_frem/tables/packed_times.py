"""Warnings about times whose differences are not lengths of time: 202352 then 202401, or week 52 then week 1.

A date or a clock time that is packed into one number reads without error, and gives wrong intervals. The usual sign is
that the steps become even once the fields are unpacked. That is only a guess, so nothing is converted.
"""

import re
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.tables.clock import Clock
from pymc_frem.tables.durations import SECONDS, unit_named
from pymc_frem.tables.table import Table

_YEARS = 1900, 2099  # a wider range would take in more ordinary numbers
_FEWEST_STEPS = 3  # fewer are even by chance too often
_EVEN_SHARE = 2 / 3  # of the steps, which leaves room for missed samples
# Uneven numbers pass for clock times only if their last two digits fill an hour but never pass 59. Ten different
# endings do so by chance once in 165 tables.
_UNEVEN_MINUTES, _UNEVEN_HOURS, _LATE_MINUTE = 10, 4, 45
_QUARTER_HOUR = 15  # 1955, 2000, 2005 are more likely years than times of an evening
# The lengths after which a column of this unit may start again.
_CYCLES = {"hours": (24,), "days": (31, 366), "weeks": (53,), "months": (12,)}


class _Form(NamedTuple):
    """A way of packing times, with the words in which the warning describes it and says what to write instead."""

    looks: str
    write: str
    units: tuple[str, ...]  # a stated unit other than these says that the numbers are plain


_WEEKS = _Form("years with weeks or months", "2024-W01 or 2024-01", ("weeks", "months"))
_DECIMAL = _Form("years with months, weeks or quarters", "2024-01, 2024-W01 or 2024Q1", ("weeks", "months", "quarters"))
_DAYS = _Form("years with days of the year", "2024-01-31", ("days",))
_DATES = _Form("dates", "2024-01-31 or 2024-01-31 09:30", ("days", "hours", "minutes"))
_CLOCK = _Form("clock times", "9:30:00", ("hours", "minutes"))


def warn_of_false_steps(table: Table, column: str, clock: Clock, paths: np.ndarray, t0: float | None) -> None:
    """Warn if the times look packed, or seem to start again. `paths` numbers the path of each row."""
    cells, where = table.columns[column], f"In {table.source}, the times in the column {column!r}"
    if clock.plain and unit_named(column) != "years":
        times = np.unique(clock.times)
        padded = cells.dtype == object and all(len(cell) == 4 for cell in cells) and min(cells).startswith("0")
        form = _packed_form(times, padded) or (None if t0 is None else _year_first(np.union1d(times, [t0])))
    else:
        form = _year_first(times := np.unique(clock.times)) if clock.plain else None
    if form and unit_named(clock.unit) in (None, *form.units):
        warn(
            f"{where}, {times[0]:.15g} to {times[-1]:.15g}, look like {form.looks}. They were read as plain numbers, "
            f"so the intervals and the rates may be wrong. Write them like {form.write}. If they are plain numbers, "
            "subtract the first from them all.",
            UserWarning,
        )
    elif (row := _restart(clock, column, cells, paths)) is not None:
        warn(
            f"{where} seem to start again at {table.place(row)}, as a clock or a calendar does. The rows were sorted "
            "by time, so they may be in the wrong order. Write whole dates, or sort the rows if the times are right.",
            UserWarning,
        )


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _varies(values: np.ndarray) -> bool:
    return bool(values.min() < values.max())


def _packed_form(times: np.ndarray, padded: bool) -> _Form | None:
    """Return what sorted distinct numbers look like, if reading them plainly would change an interval."""
    if times.size < 2 or times[0] < 0:
        return None
    if form := _year_first(times):
        return form
    if (times % 1).any():  # 9.30, 9.45, 10.00
        hundredths = np.round(times * 100)
        return (
            _CLOCK if np.allclose(times * 100, hundredths, 0, 1e-3) and _looks_like_clock(hundredths, False) else None
        )
    if _looks_like_clock(times, padded):
        return _CLOCK
    high, middle, low = times // 10**4, times // 100 % 100, times % 100
    hhmmss = _within(high, 1, 24) and _within(middle, 0, 59) and _within(low, 0, 59)
    if hhmmss and _even(high * 3600 + middle * 60 + low, high):
        return _CLOCK
    if _within(high, 10, 99) and _within(middle, 1, 12) and _within(low, 1, 31):  # yymmdd
        months = (360 + high * 12 + middle - 1).astype(int).astype("M8[M]")  # 2000 is month 360
        if _even(months.astype("M8[D]").astype(int) + low, times // 100):
            return _DATES
    if _within(times // 100, 10, 99) and any(  # yyww and yymm
        _within(low, 1, cycle) and _even(times // 100 * cycle + low, times // 100) for cycle in (12, 52, 53)
    ):
        return _WEEKS
    first, second = times // 10**6, high % 100  # ddmmyyyy and mmddyyyy
    dated = _within(np.minimum(first, second), 1, 12) and _within(np.maximum(first, second), 1, 31)
    return _DATES if dated and _within(times % 10**4, *_YEARS) else None


def _year_first(times: np.ndarray) -> _Form | None:
    """Recognise numbers that begin with a year, which is evidence enough however uneven the steps are."""
    if times.size < 2:
        return None
    if (times % 1).any():
        return _DECIMAL if _within(times // 1, *_YEARS) and _after_the_point(times) else None
    for form, base, last in ((_WEEKS, 100, 53), (_DAYS, 1000, 366)):
        if _within(times // base, *_YEARS) and _within(times % base, 1, last) and _varies(times // base):
            return form
    for base in (1, 10**2, 10**4, 10**6):  # a date, alone or with hours, minutes and seconds
        day = times // base
        dated = _within(day // 10**4, *_YEARS) and _within(day // 100 % 100, 1, 12) and _within(day % 100, 1, 31)
        if dated and _varies(times // 100):
            return _DATES
    return None


def _after_the_point(times: np.ndarray) -> bool:
    """Tell whether 2024.01 counts months or weeks. True fractions of a year spread over the whole of it."""
    years, fraction = times // 1, times % 1
    part = np.round(fraction * 100)
    if not np.allclose(fraction * 100, part, 0, 0.02):  # wide enough for float32
        days = np.round(fraction * 1000)
        return (
            np.allclose(fraction * 1000, days, 0, 1e-6) and _within(days, 1, 366) and _even(years * 365 + days, years)
        )
    if not _varies(part) or part.min() < 1:
        return False
    if part.max() <= 12 or (part.max() <= 53 and (1 in np.diff(part) or _even(years * 52 + part, years))):
        return True
    if set(part[part % 10 > 0]) in ({11}, {12}, {11, 12}):  # months with no leading zero: 2024.9, 2024.10, 2024.11
        return True
    return set(part) <= {10, 20, 30, 40} and _even(years * 40 + part, years)


def _even(unpacked: np.ndarray, lead: np.ndarray, share: float = _EVEN_SHARE) -> bool:
    """Tell whether the usual step carries on where the leading field changes, where plain numbers would jump."""
    steps, crossing = np.diff(unpacked), np.diff(lead) > 0
    if steps.size < _FEWEST_STEPS:
        return False
    sizes, counts = np.unique(steps, return_counts=True)
    usual = steps == sizes[counts.argmax()]
    return bool(usual.mean() >= share and (usual & crossing).any() and (usual & ~crossing).any())


def _looks_like_clock(times: np.ndarray, padded: bool) -> bool:
    """Tell whether the numbers look like hhmm. They are `padded` if they were written like 0930."""
    hours, minutes = np.divmod(times, 100)
    if times[-1] > 2400 or minutes.max() > 59 or not _varies(hours):
        return False
    if padded:
        return True
    if _within(times, *_YEARS) and np.diff(times).min() < _QUARTER_HOUR:
        return False
    if not hours[0]:  # 0, 15, 30, 45, 100 is an ordinary design
        return hours[-1] > 1 and _even(hours * 60 + minutes, hours, share=1)
    filled = len(set(minutes)) >= _UNEVEN_MINUTES and len(set(hours)) >= _UNEVEN_HOURS and minutes.max() >= _LATE_MINUTE
    return bool(filled) or _even(hours * 60 + minutes, hours)


def _restart(clock: Clock, column: str, cells: np.ndarray, paths: np.ndarray) -> int | None:
    """Find the first row at which a path's times fall from the end of a cycle to its start and never catch up."""
    times, cycles = clock.times, _CYCLES.get(unit_named(clock.unit) or unit_named(column) or "", ())
    if not clock.plain:
        if not re.fullmatch(r"\d\d?:\d\d:[\d.,]+", str(cells[0])):
            return None
        times, cycles = times * SECONDS[str(clock.unit)] / 3600, (24,)
    elif not cycles and not (times % 1).any() and _within(times % 100, 0, 59):
        times, cycles = times // 100 * 60 + times % 100, (24 * 60,)
    if not (cycle := next((cycle for cycle in cycles if _within(times, 0, cycle)), None)):
        return None
    order = np.argsort(paths, kind="stable")
    fallen = order[1:][(np.diff(times[order]) < 0) & (np.diff(paths[order]) == 0)]
    if not (order := order[np.isin(paths[order], paths[fallen])]).size:
        return None
    for rows in np.split(order, np.flatnonzero(np.diff(paths[order])) + 1):
        steps = np.diff(times[rows])
        falls = np.flatnonzero(steps < 0)
        if falls.size != 1 or times[rows[-1]] >= times[rows[0]] or not 0 < steps.max() < cycle / 2:
            continue
        if steps[falls[0]] + cycle <= steps.max() + 1:  # the 1 allows for a month of 30 days or a year of 52 weeks
            return int(rows[falls[0] + 1])
    return None
