"""Observations bound to a network: checked counts of its species, sorted by path and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.cells import read_counts
from pymc_frem.data.observations import Observations
from pymc_frem.data.table import listed
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.tables import Tables

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Series:
    tables: Tables  # on the species in use
    labels: np.ndarray  # (paths,)
    path: np.ndarray  # (rows,) index into labels
    time: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, species)
    labelled: bool = True  # False for a table with no path column, whose one label is 0

    def to_dataset(self) -> "xr.Dataset":
        """The rows, in a form that netCDF can hold and `Observations` can read."""
        import xarray as xr

        variables = {name: ("row", self.values[:, s].astype(np.int64)) for s, name in enumerate(self.tables.species)}
        return xr.Dataset(
            variables, coords={"time": ("row", self.time.copy()), "path": ("row", self.labels[self.path])}
        )


def bind(network: ReactionNetwork, data: Any) -> Series:
    """Check `data`, which is an Observations or a source for one, as counts of the network's species."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    seen = Observations(data)
    table, tables = seen._table, _tables_in_use(network, seen)
    values = np.column_stack([read_counts(table, seen._columns[name]) for name in tables.species])[seen._rows]
    keep = _without_repeats(seen, tables, values)
    if keep.sum() == len(seen._labels):
        raise DataError(f"There is no interval in {table.source}: at least one path needs counts at two times.")
    unused = [name for meaning, name in seen._columns.items() if meaning not in tables.species]
    if unused := [name for name in unused if name not in table.incidental]:
        warn(
            f"In {table.source}, these columns are not used: {listed(unused)}. The species are "
            f"{listed(network.species)}; `Observations` takes `columns` to rename one, and `path` to tell paths apart.",
            UserWarning,
        )
    return Series(tables, seen._labels.copy(), seen._path[keep], seen._time[keep], values[keep], seen._labelled)


def _tables_in_use(network: ReactionNetwork, seen: Observations) -> Tables:
    whole = network._tables
    present = [name for name in network.species if name in seen._columns]
    if len(present) == len(network.species):
        return whole
    needed = {whole.species[s] for j in range(len(whole.lines)) for s in whole.inputs(j)} if present else whole.species
    if missing := [name for name in network.species if name in needed and name not in seen._columns]:
        raise DataError(
            f"In {seen._table.source}, there is no column for the species {listed(missing)}. The columns of counts "
            f"are: {listed(seen._columns)}. If one is under another name, pass "
            f"`Observations(..., columns={{'its name': {missing[0]!r}}})`."
        )
    return tables_on(network, present)


def tables_on(network: ReactionNetwork, species: Sequence[str]) -> Tables:
    return Tables(network._reactions, species, network.parameters, network.constants)


def _without_repeats(seen: Observations, tables: Tables, values: np.ndarray) -> np.ndarray:
    """The mask of rows that do not repeat the one before."""
    again = np.flatnonzero((np.diff(seen._path) == 0) & (np.diff(seen._time) == 0))
    keep = np.ones(len(values), bool)
    if not again.size:
        return keep
    differs = (values[again] != values[again + 1]).any(axis=1)
    i = again[differs.argmax()]
    table = seen._table
    first, second = (table.place(row) for row in seen._rows[i : i + 2])
    when = f"time {seen._time[i]:.15g}" + (f" of path {seen._labels[seen._path[i]]}" if seen._labelled else "")
    if differs.any():
        hint = "" if seen._labelled else " If they belong to different paths, pass `Observations(..., path=column)`."
        raise DataError(
            f"In {table.source}, there are two states at {when}: {first} ({tables.describe(values[i])}) and "
            f"{second} ({tables.describe(values[i + 1])}).{hint}"
        )
    more = f", as were {again.size - 1:,} more repeats" if again.size > 1 else ""
    warn(f"In {table.source}, {second} repeats the counts of {first} at {when}. They were merged{more}.", UserWarning)
    keep[again + 1] = False
    return keep
