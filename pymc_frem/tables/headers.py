"""Which column is which: names matched despite spaces and letter case, and long tables made wide."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, warn
from pymc_frem.tables.cells import read_labels, refuse_cells
from pymc_frem.tables.numerals import plain_text
from pymc_frem.tables.table import Table, listed

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "day", "days", "hour", "hours", "week", "year", "month")
_LONG_FORM = ("species", "variable", "compartment"), ("count", "counts", "value", "amount", "n")


def _simplified(name: str) -> str:
    """Strip a name of letter case, spaces, and a unit in brackets."""
    return re.sub(r"[\s_]+|[(\[].*[)\]]$", "", unicodedata.normalize("NFKC", plain_text(name))).casefold()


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
    for name in open_species:
        near = [meaning for meaning in columns if meaning not in species and _simplified(meaning) == _simplified(name)]
        rivals = [other for other in open_species if _simplified(other) == _simplified(name)]
        if near and max(len(near), len(rivals)) > 1:
            raise DataError(
                f"In {table.source}, the columns {listed(near)} and the species {listed(rivals)} differ only in letter "
                "case or spaces. Say which is which with `columns`."
            )
        if near:
            matched[name] = matched.pop(near[0])
    return matched


def widened(table: Table, time: str, path: str | None, times: np.ndarray) -> tuple[Table, np.ndarray]:
    """Give a long table (time, species, count) a column for each species. Also return its rows' old positions."""
    others = {name: name for name in table.columns if name not in (time, path)}
    kind, count = (find_column(table, others, names) for names in _LONG_FORM)
    if (
        kind is None
        or count is None
        or table.columns[kind].dtype != object
        or not all(cell[:1].isalpha() or cell[:1] in "_" for cell in table.columns[kind])
    ):
        return table, np.arange(len(times))
    refuse_cells(table, kind, table.columns[kind] == "", "the species is missing")
    paths = np.zeros(len(times)) if path is None else read_labels(table, path)[1]
    names, which = np.unique(list(map(plain_text, table.columns[kind])), return_inverse=True)
    if len(names) > 2 * _limits.SPECIES or time in names or path in names:
        raise DataError(f"In {table.source}, the column {kind!r} does not hold species: {listed(names)}.")
    # A species that is given again at one time opens another row, as it would in a wide table.
    cell = np.unique(np.column_stack([paths, times, which]), axis=0, return_inverse=True)[1].ravel()
    order, repeat = np.argsort(cell, kind="stable"), np.empty(len(cell), int)
    repeat[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    _, first, row = np.unique(np.column_stack([paths, times, repeat]), axis=0, return_index=True, return_inverse=True)
    source = np.full((len(names), len(first)), -1)
    source[which, row.ravel()] = np.arange(len(times))
    if absent := int((source[:, repeat[first] == 0] < 0).sum()):
        warn(
            f"In {table.source}, {absent:,} pairs of a time and a species have no row. They "
            "are taken as not measured, not as 0.",
            UserWarning,
        )
    blank = "" if table.columns[count].dtype == object else np.nan
    columns, clashes = {}, {}
    for name in (name for name in table.columns if name not in (kind, count)):
        cells = table.columns[name]
        filled = np.flatnonzero(cells != "" if cells.dtype == object else ~np.isnan(cells))
        wide, earliest = np.unique(row.ravel()[filled], return_index=True)
        columns[name] = cells[first]
        columns[name][wide] = cells[filled[earliest]]  # a covariate may stand on any one of a time's rows
        if (other := filled[cells[filled] != columns[name][row.ravel()[filled]]]).size:
            clashes[name] = table.cell(other[0], name)
    columns |= {
        str(name): np.where(rows < 0, blank, table.columns[count][rows])
        for name, rows in zip(names, source, strict=True)
    }
    by_species = {
        str(name): {word: at[np.where(rows < 0, first, rows)] for word, at in table.places.items()}
        for name, rows in zip(names, source, strict=True)
    }
    places = {word: at[first] for word, at in table.places.items()}
    return replace(table, columns=columns, places=places, own_places=by_species, clashes=clashes), first
