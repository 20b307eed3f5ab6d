"""Dates, weeks and months as people and pandas write them."""

import datetime
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_frem.tables.numerals import plain_text

_ISO = re.compile(r"\d{4}-(0[1-9]|1[0-2])-\d\d([T ]\d\d:[\d:.]+)?")
_NUMERIC = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)(.*)")
_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)(?:-?([1-7]))?", re.IGNORECASE)
_WEEK_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")  # a weekly Period
_MONTH = re.compile(r"(\d{4})(?:[-/]|-?M)(\d\d?)")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
# Other spellings, and the form in which they are read.
_RESPELLED = (
    (re.compile(r"^(\d{4})\s*[年년]\s*(\d\d?)\s*[月월]\s*(\d\d?)\s*[日일]"), r"\1-\2-\3"),
    (re.compile(r"^(\d{4})\s*[年년]\s*(\d\d?)\s*[月월]$"), r"\1-\2"),
    (re.compile(r"^(\d\d?)[-/](\d{4})$"), r"\2-\1"),
    (re.compile(r"^(\d{4})[-/ ]([A-Za-z]{3,9})[-/ ](\d\d?)(?!\d)"), r"\3 \2 \1"),
    (re.compile(r"^(\d{4})(\d\d)(\d\d)T"), r"\1-\2-\3T"),
    (re.compile(r"(?:UTC|GMT)(?=[-+]\d)"), ""),  # dateutil would take GMT+9 as nine hours west
)
_SHORT_YEAR = re.compile(r"(\d\d?[- ][A-Za-z]{3,9}[- ])(\d\d)(?![\d:])(.*)")  # Excel's 05-Mar-24
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def written(value: Any) -> str:
    """Write a time as text that does not depend on the type or the resolution that held it."""
    if isinstance(value, str):
        return plain_text(value)
    import pandas as pd

    if pd.isna(value) is True:
        return ""
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
        return str(value)  # these have no length in seconds
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, pd.Period) and value.freqstr.startswith("Q"):  # a fiscal quarter's name is not its date
        start = value.start_time
        return f"{start.year}Q{start.quarter}" if start.is_quarter_start else f"{start:%Y-%m}"
    return plain_text(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Tell from dates like 13/02/2024 whether the day comes first, or return None if none shows it."""
    parts = [part for text in texts if (part := _NUMERIC.fullmatch(text))]
    if any(int(part[3]) > 12 for part in parts):
        return False
    return True if any(int(part[1]) > 12 or part[2] == "." for part in parts) else None


def needs_order(text: str) -> bool:
    """Tell whether the date's meaning depends on whether the day or the month comes first."""
    return (part := _NUMERIC.fullmatch(text)) is not None and int(part[1]) != int(part[3])


def may_be_season(text: str) -> bool:
    """Tell whether this is like 2010-11, which may be a winter as well as a November."""
    return bool(re.fullmatch(r"\d{4}[-/]\d\d", text)) and (int(text[:4]) + 1) % 100 == int(text[5:])


def read_date(text: str, dayfirst: bool | None) -> tuple[Any, str] | None:
    """Return the Timestamp at which a date starts and its default unit, or None if the text is no date."""
    try:
        return _read(text, dayfirst)
    except (ValueError, OverflowError, FutureWarning):
        return None


def _full_year(year: str) -> int:
    return int(year) if len(year) == 4 else datetime.datetime.strptime(year, "%y").year


def _read(text: str, dayfirst: bool | None) -> tuple[Any, str] | None:
    import pandas as pd

    if _ISO.fullmatch(text):  # the usual form needs none of the work below
        return pd.Timestamp(text), "days"
    for pattern, form in _RESPELLED:
        text = pattern.sub(form, text)
    if match := _WEEK.fullmatch(text):
        day = datetime.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
        return pd.Timestamp(day), "days" if match[3] else "weeks"
    if match := _WEEK_SPAN.fullmatch(text):
        start = pd.Timestamp(match[1])
        return (start, "weeks") if (pd.Timestamp(match[2]) - start).days == 6 else None
    if match := _MONTH.fullmatch(text):
        return pd.Timestamp(int(match[1]), int(match[2]), 1), "months"
    if match := _QUARTER.fullmatch(text):
        return pd.Timestamp(int(match[1]), 3 * int(match[2]) - 2, 1), "quarters"
    if match := _NUMERIC.fullmatch(text):  # pandas' own `dayfirst` is only a preference
        month, date = (match[3], match[1]) if dayfirst else (match[1], match[3])
        text = f"{_full_year(match[4])}-{int(month):02}-{int(date):02}{match[5]}"
    elif match := _SHORT_YEAR.fullmatch(text):
        text = f"{match[1]}{_full_year(match[2])}{match[3]}"
    # pandas would read 2024-13-01 as a day in January, and a bare word as today.
    year_first = re.match(r"\d{4}([-/.])(0?[1-9]|1[0-2])\1\d", text)
    worded = re.search(r"\d{4}", text) and re.search(r"(?<![A-Za-z])[A-Za-z]{3}", text)
    if not year_first and (not worded or re.match(r"\d{4}\D\d", text)):
        return None
    if not worded:
        return pd.Timestamp(text), "days"
    with warnings.catch_warnings(action="error", category=FutureWarning):  # pandas 2 drops a zone it does not know
        return pd.Timestamp(text), "days"


def nanoseconds(moment: Any) -> int:
    """Count the nanoseconds since 1970 in a Python integer, which no span of years overflows."""
    return int(moment.asm8.view("i8")) * _NANOSECONDS[moment.unit]


def months_between(start: Any, moment: Any) -> float:
    """Count the months from `start`, the first of a month, with every calendar month as one step."""
    into = (nanoseconds(moment) - nanoseconds(moment.normalize().replace(day=1))) / (86400 * 10**9)
    return float(12 * (moment.year - start.year) + moment.month - start.month + into / moment.days_in_month)
