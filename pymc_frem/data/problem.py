"""A series cut into independent pieces: transitions between known states, and sequences that need a filter.

The process is Markov, so the likelihood factorises at every row whose state is fully known.
"""

from dataclasses import dataclass

import numpy as np

from pymc_frem.data.feasibility.refusals import refuse_impossible
from pymc_frem.data.sequences import Sequences, refuse_wrong_way, sequences_of
from pymc_frem.data.series import Series
from pymc_frem.data.transitions import Transitions, transitions_of


@dataclass(frozen=True, eq=False)
class Problem:
    """A series with its two kinds of piece. A kind of which it has none is None."""

    series: Series
    transitions: Transitions | None
    sequences: Sequences | None

    @property
    def direct(self) -> np.ndarray:
        """Return the mask of the data's intervals that are transitions."""
        rows, known = self.series.ends, self.series.known
        return known[rows] & known[rows - 1]


def pose(series: Series, *, by_path: bool = False) -> Problem:
    """Cut the series, and refuse at once what the network plainly cannot have produced."""
    rows, known = series.ends, series.known
    transitions = transitions_of(series, by_path=by_path) if (known[rows] & known[rows - 1]).any() else None
    if transitions is not None:
        refuse_impossible(transitions)
    if (sequences := sequences_of(series)) is not None:
        refuse_wrong_way(series)
    return Problem(series, transitions, sequences)
