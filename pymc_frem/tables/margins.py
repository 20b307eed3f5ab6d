"""Rows of a table that are not observations: units under the header, and totals."""

import re
from dataclasses import replace

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.tables.durations import unit_named
from pymc_frem.tables.numerals import MISSING, TRUTH, plain_text, read_number
from pymc_frem.tables.table import Table, listed

_TOTAL = r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計|总计|합계)"
_SUMMARY = re.compile(rf"(?:{_TOTAL}|mean|average|avg|median|sd|std|all|overall)\s*[:.]?|{_TOTAL} \D+|.+ total", re.I)


def is_summary(word: str) -> bool:
    """Tell whether a word marks a row that sums up others."""
    return bool(_SUMMARY.fullmatch(plain_text(word)))


def without_margins(table: Table, time: str, path: str | None) -> Table:
    """Drop a row of units and rows of totals from the table, with a warning for each kind."""
    if len(table.columns[time]) < 2:
        return table
    if _starts_with_units(table, time):
        units = [cells[0] for cells in table.columns.values() if cells.dtype == object and cells[0]]
        warn(
            f"In {table.source}, {table.place(0)} is taken as a row of units and left out: {listed(units)}. No value "
            "is converted.",
            UserWarning,
        )
        unit = unit_named(table.columns[time][0]) or table.unit
        table = replace(table.only(np.arange(len(table.columns[time])) > 0), unit=unit)
    summaries = _summaries(table, time, path)
    if not summaries or len(summaries) == len(table.columns[time]):
        return table
    first = min(summaries)
    more = f", as are {len(summaries) - 1:,} more" * (len(summaries) > 1)
    warn(
        f"In {table.source}, {table.place(first)} is taken as one row that sums up others, since it says "
        f"{summaries[first][:40]!r}. It is left out{more}.",
        UserWarning,
    )
    return table.only(~np.isin(np.arange(len(table.columns[time])), list(summaries)))


def _starts_with_units(table: Table, time: str) -> bool:
    """Tell whether the first row gives units, which it can only if it holds neither a time nor a count."""
    first = {name: plain_text(str(cells[0])).casefold() for name, cells in table.columns.items()}
    when = first.pop(time)
    if re.search(r"\d", when) or _SUMMARY.fullmatch(when):
        return False
    texts = [text for name, text in first.items() if name not in table.incidental and text not in MISSING]
    values = [text for text in texts if text in TRUTH or any(read_number(text, sign) is not None for sign in ".,")]
    if unit_named(when):
        return set(values) <= {"1"}  # the unit of a count
    return not values and (bool(texts) or when not in MISSING)


def _summaries(table: Table, time: str, path: str | None) -> dict[int, str]:
    """Return each row of totals, with the word that marks it."""
    times = table.columns[time]
    by_row: dict[int, str] = {}
    naming = {name: table.columns[name] for name in (time, path, next(iter(table.columns))) if name is not None}
    for name, cells in (*naming.items(), (None, table.places.get("row", np.empty(0)))):  # or a DataFrame's index
        if cells.dtype != object:
            continue
        distinct = set(cells)
        words = (word for word in distinct if not word[-1:].isdigit())  # a million numbers are passed over quickly
        for word in sorted(word for word in words if is_summary(word)):
            rows = np.flatnonzero(cells == word)
            timeless = [row for row in rows if name == time or str(times[row]).casefold() in MISSING | {"-"}]
            total = re.fullmatch(rf"{_TOTAL}\s*:?", plain_text(word), re.I) and len(distinct) > 1
            # A spreadsheet sums the times too. But a path may have any name, so that needs a lone total.
            marked = total or (name is None and word.casefold() in ("mean", "average", "all"))
            lone = rows.size == 1 and marked and (name in (None, path) or rows[0] == len(times) - 1)
            by_row |= dict.fromkeys(map(int, rows if lone else timeless), word)
            if total and name == path and not lone and not timeless:
                warn(
                    f"In {table.source}, {word!r} is taken as an independent path. If it sums the others, remove it, "
                    "or the same events count twice. If not, give it another name.",
                    UserWarning,
                )
    return by_row
