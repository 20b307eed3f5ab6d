"""The rows of a table on their way to a series, with the steps that counts and stages have in common."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem._rows import Rows
from pymc_frem.data.observations import Observations
from pymc_frem.network.kinetics import Kinetics


@dataclass(frozen=True)
class Lines(Rows):
    """The rows of the data, sorted by path and time."""

    path: np.ndarray
    time: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # in the table; -1 for a start that it does not have
    covariates: np.ndarray

    @property
    def heads(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    @property
    def simultaneous(self) -> np.ndarray:
        """The mask of the rows that have the path and the time of the row before."""
        return np.append(False, (np.diff(self.path) == 0) & (np.diff(self.time) == 0))

    def with_last_covariates(self, joined: np.ndarray) -> "Lines":
        """Give each run of rows that are `joined` to the one before the last covariates in it, which hold after it."""
        run = np.cumsum(~joined) - 1
        latest = np.full(self.covariates.shape, np.nan)
        row, k = np.nonzero(~np.isnan(self.covariates))
        latest[run[row], k] = self.covariates[row, k]  # of repeated positions, NumPy keeps the last
        return replace(self, covariates=latest[run])

    def doubled(self, heads: np.ndarray, later: np.ndarray) -> "Lines":
        """Repeat the rows `heads`. The columns marked `later` go to the second copy, and the others to the first."""
        doubled = self.take(np.insert(np.arange(len(self)), heads, heads))
        first = heads + np.arange(len(heads))
        doubled.values[np.ix_(first, later)] = doubled.values[np.ix_(first + 1, ~later)] = np.nan
        return doubled


def noisy_species(seen: Observations, kinetics: Kinetics) -> np.ndarray:
    """Mask the columns of the values that are measured with noise."""
    return np.array([name in seen._noise for name in kinetics.species])


def place_of(seen: Observations, row: int) -> str:
    """Say where one of the `rows` of some lines is in the source."""
    return f"{seen._table.source}, {seen._table.place(row) if row >= 0 else 'at the start t0'}"


def from_t0(seen: Observations, lines: Lines) -> Lines:
    """Give an empty row at `t0` to each path whose first row comes later."""
    if seen._t0 is None:
        return lines
    heads = lines.heads
    if (early := heads[lines.time[heads] < seen._t0]).size:
        where = place_of(seen, lines.rows[early[0]])
        time = lines.time[early[0]]
        raise DataError(f"In {where}: the time {time:.15g} is before the start, t0 = {seen._t0:.15g}.")
    late = heads[lines.time[heads] > seen._t0]
    lines = lines.doubled(late, np.ones(lines.values.shape[1], bool))
    first = late + np.arange(len(late))
    lines.time[first] = seen._t0
    lines.rows[first] = -1
    return lines
