"""Units of time, and lengths of time as people and pandas write them."""

import re

from pymc_frem.tables.numerals import read_number

_YEAR = 365.25 * 86400  # the mean, since a duration lies in no particular year
SECONDS = {
    "nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0,
    "days": 86400.0, "weeks": 604800.0, "months": _YEAR / 12, "quarters": _YEAR / 4, "years": _YEAR,
}  # fmt: skip
_SHORT = {
    "ns": "nanoseconds", "us": "microseconds", "μs": "microseconds", "ms": "milliseconds", "msec": "milliseconds",
    "s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "hr": "hours", "d": "days", "dy": "days",
    "w": "weeks", "wk": "weeks", "mo": "months", "y": "years", "yr": "years",
}  # fmt: skip
_PART = r"([\d.,]+(?:[eE][-+]?\d+)?)\s*([^\W\d_]+)\.?\s*"
_NUMBERED = re.compile(r"([^\W\d_]+)\s*(-?[\d.,]+)")  # Day 3
_CLOCK = re.compile(r"(?:(-?\d+) days?(,? \+?))?(-?)(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_ISO = re.compile(
    r"(-?)P(?=.*\d)(?:#Y)?(?:#M)?(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", r"(\d+(?:\.\d+)?)")
)
_ISO_UNITS = "years", "months", "weeks", "days", "hours", "minutes", "seconds"


def unit_named(word: str | None) -> str | None:
    """Return the key of SECONDS for a word like `h`, `Days` or `[min]`."""
    word = (word or "").casefold().strip("()[]. ")
    names = word, word + "s", _SHORT.get(word), _SHORT.get(word.removesuffix("s"))
    return next((name for name in names if name in SECONDS), None)


def read_duration(text: str, decimal: str) -> tuple[float, str] | None:
    """Return a duration's seconds and its default unit, or None if the text is no duration."""
    if match := _CLOCK.fullmatch(text):
        days, joint, minus, hours, minutes, seconds = match.groups()
        rest = int(hours) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))
        # Python and pandas write an hour ago as -1 day and 23 hours, with a comma or a plus between them.
        backwards = minus or (joint == " " and days.startswith("-"))
        return int(days or 0) * 86400 + (-rest if backwards else rest), "days" if days else "hours"
    if match := _ISO.fullmatch(text):
        total = sum(float(n or 0) * SECONDS[unit] for n, unit in zip(match.groups()[1:], _ISO_UNITS, strict=True))
        return -total if match[1] else total, "days"
    if match := _NUMBERED.fullmatch(text):
        parts = [(match[2], match[1])]
    elif re.fullmatch(rf"[-+]?(?:{_PART}){{1,4}}", text):
        parts = re.findall(_PART, text)
    else:
        return None
    total, units = 0.0, []
    for digits, word in parts:
        if (number := read_number(digits, decimal)) is None or (unit := unit_named(word)) is None:
            return None
        total += number * SECONDS[unit]
        units.append(unit)
    return -total if text.startswith("-") else total, units[0] if len(units) == 1 else "days"
