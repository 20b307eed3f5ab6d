"""Long tables made wide: those with a row for each species, for each group, or for both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, warn
from pymc_frem.tables.cells import is_filled, read_labels, refuse_cells
from pymc_frem.tables.entries import entry
from pymc_frem.tables.headers import find_column, label_form
from pymc_frem.tables.numerals import MISSING, label_key, plain_text
from pymc_frem.tables.table import Table, listed

_KINDS = "species", "variable", "compartment"
_COUNTS = "count", "counts", "value", "amount", "n"
_MOST_CELLS = 50_000_000  # in the columns that are made for groups


class _Layout(NamedTuple):
    """Where the rows of a long table go in the wide one."""

    row: np.ndarray  # (long rows,) the wide row of each
    first: np.ndarray  # (wide rows,) the first long row in each
    source: np.ndarray  # (kinds, wide rows) the long row of each cell, or -1


def widened(
    table: Table, time: str, path: str | None, groups: Sequence[str], times: np.ndarray
) -> tuple[Table, np.ndarray]:
    """Give a long table a column for each species and group. Also return its rows' old positions."""
    others = {name: name for name in table.columns if name not in (time, path, *groups)}
    kind = find_column(table, others, _KINDS)
    count = kind and find_column(table, others, _COUNTS)
    is_long = kind and count and table.columns[kind].dtype == object
    is_long = is_long and all(cell[:1].isalpha() or cell[:1] in "_" for cell in table.columns[str(kind)])
    rows = np.arange(len(times))
    if not is_long and not groups:
        return table, rows
    paths = np.zeros(len(times)) if path is None else read_labels(table, path)[1]
    labels, group = _read_groups(table, groups)
    if kind and count and is_long:
        if time in (species := set(map(plain_text, table.columns[kind]))) or path in species:
            raise DataError(f"In {table.source}, the column {kind!r} does not hold species: {listed(sorted(species))}.")
        table, rows = _by_species(table, kind, count, groups, [paths, times, group])
    if groups:
        values = [name for name in table.columns if name not in (time, path, *groups, *table.incidental)]
        if len(labels) > _limits.SPECIES:
            raise DataError(f"In {table.source}, `group` gives {len(labels):,} groups; the limit is {_limits.SPECIES}.")
        forms = np.unique([",".join(map(label_form, own)) for own in labels], return_inverse=True)[1]
        layout = _layout(table, [paths[rows], times[rows]], group[rows], forms, "group")
        table, rows = _by_group(table, layout, groups, labels, values), rows[layout.first]
    return table, rows


def _read_groups(table: Table, columns: Sequence[str]) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """Return the labels of each group, in order of appearance, and each row's index into them."""
    size = len(next(iter(table.columns.values())))
    texts = []
    for column in columns:
        cells = table.columns[column].tolist()
        keys = {cell: label_key(cell, table.decimal or ".") for cell in set(cells) if cell == cell}
        texts.append([keys.get(cell, "") for cell in cells])
        refuse_cells(table, column, np.array(texts[-1]) == "", "the group is missing")
    seen: dict[tuple[str, ...], int] = {}
    codes = [seen.setdefault(labels, len(seen)) for labels in zip(*texts, strict=True)]
    return list(seen), np.array(codes or np.zeros(size, int))


def _layout(table: Table, keys: list[np.ndarray], which: np.ndarray, kinds: np.ndarray, what: str) -> _Layout:
    """Join the rows that share their `keys`. A kind that is given again opens another row, as in a wide table.

    `which` indexes the `kinds`. Those with the same number may be spellings of one, which then needs only one row.
    """
    cell = np.unique(np.column_stack([*keys, which]), axis=0, return_inverse=True)[1].ravel()
    order, repeat = np.argsort(cell, kind="stable"), np.empty(len(cell), int)
    repeat[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    _, first, row = np.unique(np.column_stack([*keys, repeat]), axis=0, return_index=True, return_inverse=True)
    if what == "group" and len(kinds) * len(first) * len(table.columns) > _MOST_CELLS:
        raise DataError(f"With columns for each group, {table.source} would have more than {_MOST_CELLS:,} cells.")
    source = np.full((len(kinds), len(first)), -1)
    source[which, row.ravel()] = np.arange(len(which))
    present = np.zeros((kinds.max() + 1, len(first)), bool)
    present[kinds[which], row.ravel()] = True
    if absent := int((~present[:, repeat[first] == 0]).sum()):
        warn(
            f"In {table.source}, {absent:,} pairs of a time and a {what} have no row. They "
            "are taken as not measured, not as 0.",
            UserWarning,
        )
    return _Layout(row.ravel(), first, source)


def _has_value(cells: np.ndarray) -> np.ndarray:
    """Mask the cells that are neither empty nor a word like NA. Among words, "none" is a treatment."""
    blanks = MISSING - {"none"}
    return (
        np.array([cell.casefold() not in blanks for cell in cells], bool) if cells.dtype == object else is_filled(cells)
    )


def _joined(table: Table, layout: _Layout, shared: Sequence[str], apart: dict[str, tuple[str, int]]) -> Table:
    """Make the wide table. A `shared` column has one value in a row; one `apart` is a long column's cells of a kind."""
    columns, sources, clashes = {}, {}, dict(table.clashes or {})
    for name in shared:
        cells = table.columns[name]
        filled = np.flatnonzero(_has_value(cells))
        wide, earliest = np.unique(layout.row[filled], return_index=True)
        rows = layout.first.copy()
        rows[wide] = filled[earliest]  # a covariate may stand on any one of a time's rows
        columns[name], sources[name] = cells[rows], (name, rows)
        held = columns[name][layout.row]
        for row in filled[cells[filled] != held[filled]]:
            if len({label_key(x, table.decimal or ".") for x in (cells[row], held[row])}) > 1:
                clashes[name] = table.cell(row, name)
                break
    for name, (column, kind) in apart.items():
        cells, rows = table.columns[column], layout.source[kind]
        columns[name] = np.where(rows < 0, "" if cells.dtype == object else np.nan, cells[rows])
        sources[name] = column, np.where(rows < 0, layout.first, rows)
        if column in shared and column in (table.clashes or {}):
            clashes[name] = clashes[column]
    own_places = {
        name: {word: at[rows] for word, at in table.own_places.get(column, table.places).items()}
        for name, (column, rows) in sources.items()
    }
    places = {word: at[layout.first] for word, at in table.places.items()}
    return replace(table, columns=columns, places=places, own_places=own_places, clashes=clashes)


def united(table: Table, column: str, other: str) -> Table:
    """Move into a group's column the cells of an `other`, which is that group in another spelling."""
    moved = is_filled(table.columns[other])
    refuse_cells(table, other, moved & is_filled(table.columns[column]), "this group has another row then")
    cells = np.where(moved, table.columns[other], table.columns[column])
    places = {word: np.where(moved, table.own_places[other][word], at) for word, at in table.own_places[column].items()}
    return replace(table, columns=table.columns | {column: cells}, own_places=table.own_places | {column: places})


def _by_species(
    table: Table, kind: str, count: str, groups: Sequence[str], keys: list[np.ndarray]
) -> tuple[Table, np.ndarray]:
    refuse_cells(table, kind, table.columns[kind] == "", "the species is missing")
    names, which = np.unique(list(map(plain_text, table.columns[kind])), return_inverse=True)
    if len(names) > 2 * _limits.SPECIES or set(names) & set(groups):
        raise DataError(f"In {table.source}, the column {kind!r} does not hold species: {listed(names)}.")
    layout = _layout(table, keys, which, np.arange(len(names)), "species")
    shared = [name for name in table.columns if name not in (kind, count)]
    return _joined(table, layout, shared, {str(name): (count, k) for k, name in enumerate(names)}), layout.first


def _by_group(
    table: Table, layout: _Layout, groups: Sequence[str], labels: list[tuple[str, ...]], values: Sequence[str]
) -> Table:
    """Give each of the `values` a column for each group, beside one for all. A network picks those that it needs."""
    by_group = {name: {own: entry(name, own) for own in labels} for name in values}
    apart = {made: (name, k) for name in values for k, made in enumerate(by_group[name].values())}
    if taken := [name for name in apart if name in table.columns]:
        raise DataError(f"In {table.source}, {taken[0]!r} is a column already, so `group` cannot make it.")
    wide = _joined(table, layout, [name for name in table.columns if name not in groups], apart)
    return replace(wide, by_group=by_group)
