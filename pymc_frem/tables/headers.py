"""Which column is which: names matched despite spaces and letter case."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from pymc_frem._errors import DataError
from pymc_frem.tables.entries import split_entry
from pymc_frem.tables.numerals import label_key, plain_text
from pymc_frem.tables.table import Table, listed

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "day", "days", "hour", "hours", "week", "year", "month")


def _simplified(name: str) -> str:
    """Strip a name of letter case, spaces, and a unit in brackets."""
    return re.sub(r"[\s_]+|[(\[].*[)\]]$", "", unicodedata.normalize("NFKC", plain_text(name))).casefold()


def _is_near(column: str, name: str) -> bool:
    """Tell whether a column is a name but for its spelling. The brackets of an entry hold labels, and not a unit."""
    base, labels = split_entry(name)
    if not labels:
        return _simplified(column) == _simplified(name)
    other, others = split_entry(plain_text(column))
    return _simplified(other) == _simplified(base) and list(map(label_form, others)) == list(map(label_form, labels))


def label_form(label: str) -> str:
    """Strip a group's label of letter case, spaces and the kind of its dashes."""
    return re.sub(r"[\s_]+", "", label_key(label)).casefold().replace("–", "-").replace("—", "-")


def find_column(table: Table, meanings: Mapping[str, str], wanted: Iterable[str]) -> str | None:
    """Return the column that stands for the first of the `wanted` names that any does. An exact match wins."""
    wanted = list(wanted)
    for exact in (True, False):
        for name in wanted[:2] if exact else sorted(wanted, key=lambda name: name == "t"):  # T may well be a species
            matches = [
                c
                for c, meaning in meanings.items()
                if (meaning == name if exact else _simplified(meaning) == _simplified(name))
            ]
            if len(matches) > 1:
                raise DataError(f"In {table.source}, the columns {listed(matches)} could each be {name!r}.")
            if matches:
                return matches[0]
    return None


def match_species(table: Table, columns: Mapping[str, str], species: Sequence[str]) -> dict[str, str]:
    """Rekey `columns` (the table's name for each meaning), giving near misses to species that lack a match."""
    matched, open_species = dict(columns), [name for name in species if name not in columns]
    known = set(species)
    for name in open_species:
        near = [meaning for meaning in matched if meaning not in known and _is_near(meaning, name)]
        rivals = [other for other in open_species if near and _is_near(near[0], other)]
        if max(len(near), len(rivals)) > 1:
            raise DataError(
                f"In {table.source}, the columns {listed(near)} and the species {listed(rivals)} differ only in letter "
                "case or spaces. Say which is which with `columns`."
            )
        if near:
            matched[name] = matched.pop(near[0])
    return matched
