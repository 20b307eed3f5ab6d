"""Rows of one path that share a time. Exact counts must agree, and every noisy measurement is data."""

from collections.abc import Sequence

import numpy as np

from pymc_frem._errors import DataError, warn
from pymc_frem.data.observations import Observations


def merge_simultaneous(seen: Observations, species: Sequence[str], values: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Move each cell of `values` (rows, species) up to the first free row of its time, and return the rows to keep.

    An exact count goes to the first row. The second noisy measurement of a species goes to the second, and so on.
    """
    again = np.append(False, (np.diff(seen._path) == 0) & (np.diff(seen._time) == 0))
    if not again.any():
        return ~again
    head = np.flatnonzero(~again)[np.cumsum(~again) - 1]
    given = values.copy()
    values[:] = np.nan
    repeats: list[tuple[int, int]] = []
    for s in range(len(species)):
        rows = np.flatnonzero(~np.isnan(given[:, s]))
        earliest = np.searchsorted(head[rows], head[rows])
        rank = np.arange(len(rows)) - earliest
        if not noisy[s] and (clash := np.flatnonzero(given[rows, s] != given[rows[earliest], s])).size:
            raise _two_states(seen, species, given, rows[earliest[clash[0]]], rows[clash[0]])
        values[head[rows] + rank * noisy[s], s] = given[rows, s]
        repeats += [] if noisy[s] else zip(rows[rank > 0].tolist(), rows[earliest][rank > 0].tolist(), strict=True)
    # A row that holds a noisy measurement is a replicate, even if it repeats the exact counts beside it.
    if copies := {row: first for row, first in repeats if np.isnan(given[row, noisy]).all()}:
        row = min(copies)
        first, second = (seen._table.place(seen._rows[k]) for k in (copies[row], row))
        more = f", as were {len(copies) - 1:,} more repeats" if len(copies) > 1 else ""
        warn(
            f"In {seen._table.source}, {second} repeats the counts of {first} at {_when(seen, row)}. They were "
            f"merged{more}.",
            UserWarning,
        )
    return ~again | ~np.isnan(values).all(axis=1)


def last_of_each_time(seen: Observations, covariates: np.ndarray) -> np.ndarray:
    """Give rows that share a time the covariates of the last that has them, which are those that hold afterwards."""
    last = np.append((np.diff(seen._path) != 0) | (np.diff(seen._time) != 0), True)
    moment = np.cumsum(last) - last
    latest = np.full((last.sum(), covariates.shape[1]), np.nan)
    for k, column in enumerate(covariates.T):
        filled = ~np.isnan(column)
        latest[moment[filled], k] = column[filled]  # of repeated positions, NumPy keeps the last
    return latest[moment]


def _when(seen: Observations, row: int) -> str:
    return f"time {seen._time[row]:.15g}" + (f" of path {seen._labels[seen._path[row]]}" if seen._labelled else "")


def _two_states(seen: Observations, species: Sequence[str], values: np.ndarray, one: int, other: int) -> DataError:
    """Make the error for two rows that give different exact counts at one time."""

    def row(k: int) -> str:
        cells = (f"{name} = {x:.15g}" for name, x in zip(species, values[k], strict=True) if not np.isnan(x))
        return f"{seen._table.place(seen._rows[k])} ({', '.join(cells)})"

    hint = "" if seen._labelled else " If they belong to different paths, pass `Observations(..., path=column)`."
    return DataError(
        f"In {seen._table.source}, there are two states at {_when(seen, one)}: {row(one)} and {row(other)}.{hint} If "
        "they are repeated measurements with errors, pass `noise`."
    )
