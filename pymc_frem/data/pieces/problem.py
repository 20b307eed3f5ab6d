"""A series cut into independent pieces: transitions between known states, and sequences that need a filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.data.feasibility.refusals import refuse_impossible
from pymc_frem.data.intervals import Intervals
from pymc_frem.data.pieces.sequences import Sequences, refuse_wrong_way, sequences_of
from pymc_frem.data.pieces.transitions import Transitions, transitions_of
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.network.laws.coefficients import Coefficients


@dataclass(frozen=True, eq=False)
class Problem:
    """The pieces are numbered with the distinct transitions first. A *step* is one interval of a piece."""

    series: Series
    transitions: Transitions | None
    sequences: Sequences | None

    @property
    def direct(self) -> np.ndarray:
        """The mask of the data's intervals that are transitions."""
        return self.series.direct

    @property
    def _distinct_transitions(self) -> int:
        return 0 if self.transitions is None else len(self.transitions.count)

    @cached_property
    def count(self) -> np.ndarray:
        """How often each piece occurs in the data."""
        return np.concatenate([part.count for part in (self.transitions, self.sequences) if part is not None])

    @cached_property
    def intervals(self) -> Intervals:
        """The steps."""
        parts = []
        if self.transitions is not None:
            parts.append((self.transitions.example, self.transitions.duration))
        if self.sequences is not None:
            parts.append((self.sequences.rows, self.sequences.intervals.duration))
        return Intervals(self.series, *map(np.concatenate, zip(*parts, strict=True)))

    @property
    def rows(self) -> np.ndarray:
        """The series' row at the end of each step."""
        return self.intervals.rows

    @cached_property
    def first(self) -> np.ndarray:
        """Each piece's first step, and last the number of steps."""
        size = self._distinct_transitions
        return np.append(np.arange(size), size + (0 if self.sequences is None else self.sequences.first))

    @cached_property
    def piece(self) -> np.ndarray:
        """The piece that each step belongs to."""
        return np.repeat(np.arange(len(self.count)), np.diff(self.first))

    @property
    def filtered(self) -> np.ndarray:
        """The mask of the steps that belong to sequences."""
        return self.piece >= self._distinct_transitions

    @cached_property
    def step_of_interval(self) -> np.ndarray:
        """The step that stands for each of the data's intervals."""
        step = np.full(len(self.series.time), -1)
        if self.transitions is not None:
            step[self.transitions.rows] = self.transitions.of_interval
        if self.sequences is not None:
            step[self.sequences.covered] = len(self.rows) - len(self.sequences.rows) + self.sequences.step
        return step[self.series.ends]

    def coefficients_by_lane(self, lanes: np.ndarray, order: int = 1) -> list[Coefficients]:
        """The steps' coefficients at each of a few points `lanes` (1 or pieces, points, parameters)."""
        points = lanes[0] if len(lanes) == 1 else lanes[self.piece].swapaxes(0, 1)
        first = self.intervals.coefficients(points[0], order)
        return [
            first if np.array_equal(values, points[0]) else self.intervals.coefficients(values, order)
            for values in points
        ]

    def only(self, pieces: np.ndarray) -> "Problem":
        """The problem of the pieces in a mask."""
        direct = np.flatnonzero(pieces[: self._distinct_transitions])
        filtered = np.flatnonzero(pieces[self._distinct_transitions :])
        return Problem(
            self.series,
            self.transitions.only(direct) if self.transitions is not None and direct.size else None,
            self.sequences.only(filtered) if self.sequences is not None and filtered.size else None,
        )


def pose(series: Series, *, by_path: bool = False, merge: bool = True) -> Problem:
    """Cut the series, and refuse at once what the network plainly cannot have produced.

    With `merge`, equal sequences become one piece, as equal transitions always do.
    """
    transitions = transitions_of(series, by_path=by_path) if series.direct.any() else None
    if transitions is not None and not isinstance(series, StageSeries):  # those were checked as they were read
        refuse_impossible(transitions)
    if (sequences := sequences_of(series)) is not None:
        refuse_wrong_way(series)
        sequences = sequences.merged() if merge else sequences
    return Problem(series, transitions, sequences)
