"""The runs of a series between states that are known exactly, which only a filter can cross."""

import itertools
from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.initial import Law
from pymc_frem.data.series import Series


@dataclass(frozen=True, eq=False)
class Stretches:
    series: Series
    first: np.ndarray  # (pieces + 1,) each piece's first step
    rows: np.ndarray  # (steps,) the series' row at each step's end
    starts: tuple[tuple[Law, ...], ...]  # for each piece, each species' law at its start
    opening: np.ndarray  # (pieces, species) noisy measurements at the start; NaN for none

    @property
    def seen(self) -> np.ndarray:
        return self.series.values[self.rows]

    @property
    def duration(self) -> np.ndarray:
        return self.series.time[self.rows] - self.series.time[self.rows - 1]

    @property
    def piece(self) -> np.ndarray:
        """Of each step."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.first))

    def steps(self, piece: int) -> range:
        return range(self.first[piece], self.first[piece + 1])

    def describe(self, step: int) -> str:
        return self.series.describe(self.rows[step])

    def start_states(self, piece: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Every state (n, species) in which the piece may start, and its probability; None if there are over `most`."""
        laws = self.starts[piece]
        if np.prod([float(len(law.counts)) for law in laws]) > most:
            return None
        picks = np.array(list(itertools.product(*(range(len(law.counts)) for law in laws))))
        states = np.column_stack([law.counts[pick] for law, pick in zip(laws, picks.T, strict=True)])
        return states, np.prod([law.chances[pick] for law, pick in zip(laws, picks.T, strict=True)], axis=0)


def stretches_of(series: Series, *, split: bool = True) -> Stretches | None:
    """Unless they are `split` at known states, the stretches are the whole paths."""
    rows, known = series.ends, series.known & split
    rows = rows[~(known[rows] & known[rows - 1])]
    if not rows.size:
        return None
    is_first = np.diff(series.path, prepend=-1) != 0
    first = np.flatnonzero(known[rows - 1] | is_first[rows - 1])
    heads = rows[first] - 1
    exact = series.exact[heads]
    starts = tuple(
        tuple(Law.certain(x) if sure else series.initial[s] for s, (x, sure) in enumerate(zip(row, mask, strict=True)))
        for row, mask in zip(series.values[heads], exact, strict=True)
    )
    return Stretches(series, np.append(first, len(rows)), rows, starts, np.where(exact, np.nan, series.values[heads]))


def refuse_wrong_way(series: Series) -> None:
    """A count that is measured exactly cannot move in a direction in which no reaction takes it."""
    tables = series.tables
    for s, name in enumerate(tables.species):
        rows = np.flatnonzero(series.exact[:, s])
        change = np.diff(series.values[rows, s]) * (np.diff(series.path[rows]) == 0)
        for sign, verb, cause in ((1, "rises", "raises"), (-1, "falls", "lowers")):
            if not (sign * tables.jumps[:, s] > 0).any() and (wrong := np.flatnonzero(sign * change > 0)).size:
                before, after = rows[wrong[0] : wrong[0] + 2]
                raise DataError(
                    f"The network cannot give the measurement at {series.describe(after)}: {name} {verb} from "
                    f"{series.values[before, s]:.0f} at time {series.time[before]:.15g}, but no reaction {cause} it."
                )
