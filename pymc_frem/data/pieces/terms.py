"""The terms of a pointwise log-likelihood: one for each interval if all states are known, and otherwise for each path.

Only those are independent. Samplers and ArviZ see terms, and engines see the distinct pieces that stand for them.
"""

from dataclasses import dataclass

import numpy as np

from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.data.series import Series


@dataclass(frozen=True, eq=False)
class Terms:
    """The parameters come as a matrix with one row for all paths, or with a row for each."""

    problem: Problem
    piece: np.ndarray  # (terms,) that stands for each
    weight: np.ndarray  # (terms,) that of its path
    row: np.ndarray  # (pieces,) of the parameters
    rows: int

    @classmethod
    def of(cls, series: Series, *, per_path: bool = False) -> "Terms":
        if series.known.all():
            transitions = transitions_of(series, by_path=per_path)
            problem = Problem(series, transitions, None)
            piece = transitions.of_interval
            ends = series.ends
        else:
            paths = sequences_of(series, split=False)
            assert paths is not None
            distinct = paths if per_path else paths.merged()
            problem = Problem(series, None, distinct)
            piece = distinct.piece[distinct.step[paths.first[:-1]]]
            ends = paths.heads
        row = series.path[problem.rows[problem.first[:-1]]] * per_path
        return cls(problem, piece, series.weight[ends], row, len(series.labels) if per_path else 1)

    def spread(self, by_piece: np.ndarray) -> np.ndarray:
        """Turn an array whose first axis runs over the pieces into one over the terms."""
        return (by_piece[self.piece].T * self.weight).T

    def by_row(self, by_piece: np.ndarray, power: int = 1) -> np.ndarray:
        """Sum such an array within each row of the parameters, with each piece's count to this `power`."""
        totals = np.zeros((self.rows, *by_piece.shape[1:]))
        np.add.at(totals, self.row, (by_piece.T * self.problem.count**power).T)
        return totals
