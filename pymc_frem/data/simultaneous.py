"""Rows of one path that share a time. Exact counts must agree, and every noisy measurement is data."""

from dataclasses import replace

import numpy as np

from pymc_frem._errors import DataError, warn
from pymc_frem.data.lines import Lines, noisy_species
from pymc_frem.data.observations import Observations
from pymc_frem.network.kinetics import Kinetics


def merge_simultaneous(seen: Observations, kinetics: Kinetics, lines: Lines, *, own: bool = False) -> Lines:
    """Move each cell up to the first free row of its time. Exact counts must agree, and all noisy ones are data.

    An exact count goes to the first row. The second noisy measurement of a species goes to the second, and so on. If
    the noise reads a row's `own` covariates, noisy measurements stay where they are.
    """
    if not (again := lines.simultaneous).any():
        return lines
    head = np.flatnonzero(~again)[np.cumsum(~again) - 1]
    noisy = noisy_species(seen, kinetics)
    given = lines.values
    values = np.full(given.shape, np.nan)
    repeats: list[tuple[int, int]] = []
    for s in range(len(noisy)):
        rows = np.flatnonzero(~np.isnan(given[:, s]))
        earliest = np.searchsorted(head[rows], head[rows])
        rank = np.arange(len(rows)) - earliest
        if not noisy[s] and (clash := np.flatnonzero(given[rows, s] != given[rows[earliest], s])).size:
            raise _two_states(seen, kinetics, given, rows[earliest[clash[0]]], rows[clash[0]])
        values[rows if own and noisy[s] else head[rows] + rank * noisy[s], s] = given[rows, s]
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
    covariates = lines.with_last_covariates(again).covariates
    kept = ~again | ~np.isnan(values).all(axis=1)
    if own:  # the last row of a time still gives those that hold after it
        covariates = np.where(np.isnan(lines.covariates), covariates, lines.covariates)
        kept |= ~np.append(again[1:], False)
    return replace(lines, values=values, covariates=covariates).take(kept)


def _when(seen: Observations, row: int) -> str:
    return f"time {seen._time[row]:.15g}" + (f" of path {seen._labels[seen._path[row]]}" if seen._labelled else "")


def _two_states(seen: Observations, kinetics: Kinetics, values: np.ndarray, one: int, other: int) -> DataError:
    """Make the error for two rows that give different exact counts at one time."""

    def row(k: int) -> str:
        cells = (f"{name} = {x:.15g}" for name, x in zip(kinetics.species, values[k], strict=True) if not np.isnan(x))
        return f"{seen._table.place(seen._rows[k])} ({', '.join(cells)})"

    hint = "" if seen._labelled else " If they belong to different paths, pass `Observations(..., path=column)`."
    return DataError(
        f"In {seen._table.source}, there are two states at {_when(seen, one)}: {row(one)} and {row(other)}.{hint} If "
        "they are repeated measurements with errors, pass `noise`."
    )
