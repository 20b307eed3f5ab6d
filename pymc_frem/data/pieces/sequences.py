"""Sequences: the runs of intervals along which the state is not fully known, so that only a filter can cross them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem._rows import even_sample
from pymc_frem.data.intervals import Intervals
from pymc_frem.data.runs import earliest_alike, runs
from pymc_frem.data.series import Series
from pymc_frem.data.starts.first_state import Start


@dataclass(frozen=True, eq=False)
class Sequences:
    """All the sequences of a series, end to end. Each is a piece, and each of its intervals a filter's step."""

    series: Series
    first: np.ndarray  # (pieces + 1,) each piece's first step
    rows: np.ndarray  # (steps,) the series' row at each step's end
    covered: np.ndarray  # (intervals,) the same for every interval that a step stands for
    step: np.ndarray  # (intervals,) and that step

    def __len__(self) -> int:
        return len(self.first) - 1

    @cached_property
    def intervals(self) -> Intervals:
        """The steps."""
        return Intervals.ending_in(self.series, self.rows)

    @property
    def piece(self) -> np.ndarray:
        """Return the piece that each step belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    @cached_property
    def heads(self) -> np.ndarray:
        """Return the series' row at which each piece starts."""
        return self.rows[self.first[:-1]] - 1

    @cached_property
    def opening(self) -> np.ndarray:
        """Return the noisy measurements (pieces, species) at the start of each piece, with NaN for none."""
        return np.where(self.series.exact[self.heads], np.nan, self.series.values[self.heads])

    def steps(self, piece: int) -> range:
        return range(self.first[piece], self.first[piece + 1])

    @cached_property
    def starts(self) -> list[Start]:
        """Each piece has a `Start`, which holds what is known of its first state."""
        return [self.series.start(row) for row in self.heads]

    @property
    def count(self) -> np.ndarray:
        """How often each piece occurs in the data."""
        return np.bincount(self.step, self.series.weight[self.covered], len(self.rows))[self.first[:-1]]

    def merged(self) -> "Sequences":
        """Keep one of each group of pieces that measured the same under the same conditions, as snapshots often do."""
        series = self.series
        table = np.column_stack([*series.row_keys(), series.time * series.reads_time])
        steps = np.column_stack([table[self.rows], self.intervals.duration])
        kept, which = np.unique(earliest_alike(table[self.heads], steps, self.first), return_inverse=True)
        distinct = self.only(kept)
        step = runs(distinct.first[which], np.diff(self.first))
        return Sequences(series, distinct.first, distinct.rows, self.covered, step[self.step])

    def only(self, pieces: np.ndarray, most: int | None = None) -> "Sequences":
        """Keep some of the pieces, and of each at `most` so many steps."""
        lengths = np.diff(self.first)[pieces].clip(max=most)
        first = np.append(0, np.cumsum(lengths))
        steps = runs(self.first[pieces], lengths)
        position = np.full(len(self.rows), -1)
        position[steps] = np.arange(len(steps))
        kept = position[self.step] >= 0
        return Sequences(self.series, first, self.rows[steps], self.covered[kept], position[self.step[kept]])

    def sample(self, most: int) -> "Sequences":
        """Take an even sample of the pieces with about `most` steps in all. A longer piece gives its beginning."""
        lengths = np.minimum(np.diff(self.first), most)
        number = int(np.clip(most / lengths.mean(), 1, len(self)))
        return self.only(even_sample(len(self), number), most)


def sequences_of(series: Series, *, split: bool = True, direct: bool = False) -> Sequences | None:
    """Find the sequences of a series. Unless they are `split` at known states, they are the whole paths.

    An interval between two known states needs no filter, and is left out unless those are wanted as `direct` ones.
    """
    rows = series.ends if direct or not split else series.ends[~series.direct]
    if not rows.size:
        return None
    begins = series.is_head | (series.known & split)
    first = np.append(np.flatnonzero(begins[rows - 1]), len(rows))
    return Sequences(series, first, rows, rows, np.arange(len(rows)))


def refuse_wrong_way(series: Series) -> None:
    """Refuse an exact count that moves in a direction in which no reaction takes it."""
    kinetics = series.kinetics
    for s, name in enumerate(kinetics.species):
        rows = np.flatnonzero(series.exact[:, s] & ~kinetics.counters[s])
        change = np.diff(series.values[rows, s]) * (np.diff(series.path[rows]) == 0)
        for sign, verb, cause in ((1, "rises", "raises"), (-1, "falls", "lowers")):
            if not (sign * kinetics.jumps[:, s] > 0).any() and (wrong := np.flatnonzero(sign * change > 0)).size:
                before, after = rows[wrong[0] : wrong[0] + 2]
                raise DataError(
                    f"The network cannot give the measurement at {series.describe(after)}: {name} {verb} from "
                    f"{series.values[before, s]:.0f} at time {series.time[before]:.15g}, but no reaction {cause} it."
                )
