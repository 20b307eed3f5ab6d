"""The stage engine: the exact likelihood of data in which each path is one individual.

Such data may have a million intervals, so an evaluation keeps only their mean, as its one row of contributions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem._workers import IN_PLACE, Workers, split_into_tasks
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.differences import (
    DIFFERENCE_STEP,
    difference_basis,
    information_from,
    still_holds,
    with_information,
)
from pymc_frem.likelihood.engine import OUT_OF_REACH, ByPiece, Engine, Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation
from pymc_frem.likelihood.stages.block import Block, Totals

_STEP_WORK = 1e3  # of one slice, in the state engine's units
_BLOCK = 60_000  # slices times reactions; few enough to stay in the cache


@dataclass(frozen=True)
class Staged(Evaluation):
    steps: float  # slices of time, in all the distinct intervals

    @property
    def solving_work(self) -> float:
        return _STEP_WORK * self.steps


class Stages(Engine):
    """The likelihood of a problem whose series has `individuals`."""

    def __init__(self, problem: Problem, workers: Workers = IN_PLACE) -> None:
        super().__init__()
        series = problem.series
        panel = problem.series.individuals
        assert panel is not None
        self.problem = problem
        self.panel = panel
        self.workers = workers
        self._laws = series.parameters.for_one(series.kinetics.species, panel.moves[0])
        self._intervals = np.array([problem.count @ np.diff(problem.first)])
        self._informed: Evaluation | None = None  # the latest for which the information was worked out

    def _pack(self, apart: bool) -> list[Block]:
        sizes = np.diff(self.problem.first) * self.problem.intervals.schedule.length.shape[1] * len(self.panel.barred)
        runs = split_into_tasks(sizes / _BLOCK)
        return [Block(self.problem, self.panel, self._laws, run[0], run[-1] + 1, apart) for run in runs]

    @cached_property
    def _blocks(self) -> list[Block]:
        return self._pack(False)

    @cached_property
    def _apart(self) -> list[Block]:
        return self._pack(True)

    def _totals(self, points: np.ndarray, *, with_sums: bool = False) -> Totals:
        """Add up the blocks' totals at some `points`."""
        workers = self.workers if len(self._blocks) > 1 else IN_PLACE
        parts = workers.map(Block.totals, [(block, points, with_sums) for block in self._blocks], local=True)
        return Totals(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))

    def _evaluation(self, values: np.ndarray, totals: Totals) -> Staged:
        fisher = totals.fisher
        if self.panel.misread:
            fisher = fisher + self.panel.fisher(self._laws, values, totals.visits)
        intervals = self._intervals[0]
        contributions = Contributions.exact(
            logp=totals.logp[:1] / intervals,
            firings=totals.firings[None] / intervals,
            expected=totals.expected[None] / intervals,
            score=totals.score[:1] / intervals,
            complete=np.diag(fisher)[None] / intervals,
            coupling=(fisher * (1 - np.eye(len(values))))[None] / intervals,
        )
        parameters = self.problem.series.parameters
        return Staged(values, contributions, self._intervals, parameters, self.problem.intervals.slices.sum())

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        wants_information = order == Order.INFORMATION
        earlier = self._informed if wants_information and still_holds(self._informed, values) else None
        # Differences along the axes need nothing from the first solution, and so share its call.
        is_early = wants_information and earlier is None and self.problem.series.parameters.simple
        axes = np.eye(len(values))[: len(values) * is_early]
        totals = self._totals(values * np.exp(DIFFERENCE_STEP * np.vstack([0 * values, axes])), with_sums=True)
        here = self._evaluation(values, totals)
        if not (wants_information and here.possible):
            return here
        if earlier is not None:
            return with_information(here, earlier.information)
        basis = difference_basis(here)
        beside = totals.score[1:] if is_early else self._totals(values * np.exp(DIFFERENCE_STEP * basis.T)).score
        self._informed = with_information(here, information_from((totals.score[0] - beside) / DIFFERENCE_STEP, basis))
        return self._informed

    def _each(self, values: np.ndarray) -> list[np.ndarray]:
        tasks = [(block, values[block.pieces] if len(values) > 1 else values) for block in self._apart]
        by_block = (self.workers if len(tasks) > 1 else IN_PLACE).map(Block.each, tasks, local=True)
        return [np.concatenate(parts) for parts in zip(*by_block, strict=True)]

    def solve_pieces(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each piece's logp and score, at `values` (parameters,) or with a row for each piece."""
        logp, _, score = self._each(np.atleast_2d(values))
        return np.add.reduceat(logp, self.problem.first[:-1]), score

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        logp, firings, _ = self._each(evaluation.values[None])
        rows = self.problem.rows
        return ByInterval.exact(rows, np.zeros_like(rows), "states", logp, firings).for_data(self.problem)

    def trouble(self, evaluation: Evaluation) -> str | None:
        if evaluation.possible:
            return None
        row = self.problem.rows[self._each(evaluation.values[None])[0].argmin()]
        return f"These rates cannot give the measurement at {self.problem.series.describe(row)}."

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        return self.evaluate(values)

    def by_piece(self, points: np.ndarray, tolerance: float, work: float) -> list[ByPiece | None]:
        answers: list[ByPiece | None] = []
        for values in points:
            try:
                answers.append(ByPiece(*self.solve_pieces(values)))
            except OUT_OF_REACH:
                answers.append(None)
        return answers
