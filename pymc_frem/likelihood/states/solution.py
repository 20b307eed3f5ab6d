"""One solution of the master equation on given sets of states, and the evaluation that is made of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.likelihood.differences import DIFFERENCE_STEP
from pymc_frem.likelihood.evaluation import Contributions, Evaluation
from pymc_frem.likelihood.states.batch import Answer
from pymc_frem.network.laws.coefficients import Coefficients, Sums

REFLECTING = 1  # the lane whose sets reflect at their edges, in a solution that checks them
WORK_AN_EVENT = 7.0  # about so much of the engine's work takes as long as a simulated event


@dataclass(frozen=True)
class Solution:
    """The `answer` for some `pieces` of a problem, in their order."""

    problem: Problem
    pieces: np.ndarray
    answer: Answer
    score: np.ndarray  # (steps, parameters, QUAD); a piece's first step holds the part of its noise and its start
    sums: Sums  # what whole paths hold in each step, in the first lane

    @classmethod
    def of(
        cls, problem: Problem, pieces: np.ndarray, answer: Answer, lanes: list[Coefficients], *, informed: bool
    ) -> "Solution":
        """Apply the chain rule in all `lanes`. The sums hold derivatives only if they are to be `informed`."""
        lengths = np.diff(problem.first)[pieces]
        first = np.cumsum(lengths) - lengths
        score = np.stack([lane.score(answer.means[..., k]) for k, lane in enumerate(lanes)], axis=-1)
        sums = (lanes[0] if informed else lanes[0].bare()).sums(answer.means[..., 0])
        if answer.measured_score.size:
            score[first] += answer.measured_score
        if informed and (fisher := answer.measured_fisher).size:
            sums = sums._replace(coupling=np.array(sums.coupling))
            sums.coupling[first] += fisher * (1 - np.eye(fisher.shape[1]))
            sums.complete[first] += np.diagonal(fisher, axis1=1, axis2=2)
        answer = replace(answer, means=np.empty(0))  # they are large, and evaluations are kept for long
        return cls(problem, pieces, answer, score, sums._replace(score=score[..., 0]))

    @cached_property
    def lengths(self) -> np.ndarray:
        """How many steps each piece has."""
        return np.diff(self.problem.first)[self.pieces]

    @cached_property
    def first(self) -> np.ndarray:
        """Each piece's first step."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def repeats(self) -> np.ndarray:
        """How often each step occurs in the data."""
        return self.problem.count[self.pieces].repeat(self.lengths)

    @property
    def steps(self) -> np.ndarray:
        """The numbers of the steps within the problem."""
        return np.flatnonzero(np.isin(self.problem.piece, self.pieces))

    def by_piece(self, by_step: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_step, self.first) if len(self.first) < len(by_step) else by_step

    @property
    def falls(self) -> np.ndarray:
        """The fall (QUAD - 1, parameters) in the score from the first lane to each other, over the step between."""
        return np.einsum("s,spl->lp", self.repeats, self.score[..., :1] - self.score[..., 1:]) / DIFFERENCE_STEP


@dataclass(frozen=True)
class Solved(Evaluation):
    solution: Solution

    @classmethod
    def of(cls, solution: Solution, values: np.ndarray) -> "Solved":
        parameters = solution.problem.series.parameters
        sums = solution.sums
        by_piece = solution.by_piece
        is_coupled = not parameters.simple or solution.answer.measured_fisher.size
        contributions = Contributions.exact(
            logp=by_piece(solution.answer.logp[:, 0]),
            firings=by_piece(sums.firings),
            expected=by_piece(sums.expected),
            score=by_piece(sums.score),
            complete=by_piece(sums.complete),
            coupling=by_piece(sums.coupling) if is_coupled else None,
            cut_off=by_piece(solution.answer.loss[:, REFLECTING]),
        )
        return cls(values, contributions, solution.problem.count[solution.pieces], parameters, solution)

    @property
    def solving_work(self) -> float:
        return float(self.solution.answer.work.sum())

    @property
    def rough_cost(self) -> float:
        solutions = 1 + len(self.values) / (QUAD - 1)
        return solutions * self.solving_work / WORK_AN_EVENT

    @property
    def score_truncation(self) -> np.ndarray:
        """The true score lies between those with absorbing and with reflecting edges, and nearer to the first."""
        score = self.solution.score
        return self.solution.repeats @ (score[..., REFLECTING] - score[..., 0]) / 2
