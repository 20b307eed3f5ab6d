"""The stage engine: the exact likelihood of data in which each path is one individual.

Such data may have a million intervals, so an evaluation keeps only their mean, as its one row of contributions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem._workers import IN_PLACE, Workers, split_into_tasks
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.engine import OUT_OF_REACH, ByPiece, Engine, Order
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.nudges import NUDGE, information_from, nudge_basis, still_holds, with_information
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
        series, panel = problem.series, problem.series.individuals
        assert panel is not None
        self.problem = problem
        self.panel = panel
        self.workers = workers
        self._laws = series.parameters.for_one(series.kinetics.species, panel.moves[0])
        self._intervals = np.array([problem.count @ np.diff(problem.first)])
        self._curved: Evaluation | None = None

    def _pack(self, apart: bool) -> list[Block]:
        sizes = np.diff(self.problem.first) * self.problem.schedule.length.shape[1] * len(self.panel.barred)
        runs = split_into_tasks(sizes / _BLOCK)
        return [Block(self.problem, self.panel, self._laws, own[0], own[-1] + 1, apart) for own in runs]

    @cached_property
    def _blocks(self) -> list[Block]:
        return self._pack(False)

    @cached_property
    def _apart(self) -> list[Block]:
        return self._pack(True)

    def _totals(self, points: np.ndarray, with_sums: bool = False) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the log-likelihoods and scores at `points`, and if wanted what whole paths hold at the first."""

        def one(block: Block) -> tuple[Totals, list[np.ndarray]]:
            found = block.totals(points, with_sums)
            return found._replace(sums=None), [own.sum(axis=0) for own in (found.sums or ())[:5]] + [found.visits]

        workers = self.workers if len(self._blocks) > 1 else IN_PLACE
        totals, sums = zip(*workers.map(one, [(block,) for block in self._blocks], local=True), strict=True)
        logp, score = (np.sum([own[k] for own in totals], axis=0) for k in range(2))
        return logp, score, [np.sum(parts, axis=0) for parts in zip(*sums, strict=True)]

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        size, parameters = len(values), self.problem.series.parameters
        curvature = order == Order.INFORMATION
        known = self._curved if curvature and still_holds(self._curved, values) else None
        # Nudges along the axes need nothing from the first solution, and so share its call.
        basis = np.eye(size)[:, : size * (curvature and known is None and parameters.simple)]
        logp, score, sums = self._totals(values * np.exp(NUDGE * np.vstack([np.zeros(size), basis.T])), True)
        firings, expected, _, complete, coupling, visits = sums
        if self.panel.misread:
            fisher = self.panel.fisher(self._laws, values, visits)
            complete, coupling = complete + np.diag(fisher), coupling + fisher * (1 - np.eye(size))
        none, flat = np.zeros(()), np.zeros((size, size))
        parts = logp[0], *[none] * 6, firings, expected, score[0], complete, coupling, flat, flat
        contributions = Contributions(*(part[None] / self._intervals[0] for part in parts))
        here = Staged(values, contributions, self._intervals, parameters, self.problem.slices.sum())
        if not curvature or not here.possible:
            return here
        if known is not None:
            return with_information(here, known.information)
        if not basis.size:
            basis = nudge_basis(here)
            score = np.vstack([score, self._totals(values * np.exp(NUDGE * basis.T))[1]])
        self._curved = with_information(here, information_from((score[0] - score[1:]) / NUDGE, basis))
        return self._curved

    def _each(self, values: np.ndarray) -> list[np.ndarray]:
        tasks = [(block, values[block.pieces] if len(values) > 1 else values) for block in self._apart]
        found = (self.workers if len(tasks) > 1 else IN_PLACE).map(Block.each, tasks, local=True)
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    def solve_pieces(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each piece's logp and score, at `values` (parameters,) or with a row for each piece."""
        logp, _, score = self._each(np.atleast_2d(values))
        return np.add.reduceat(logp, self.problem.first[:-1]), score

    def intervals(self, evaluation: Evaluation) -> Intervals:
        (logp, firings, _), step = self._each(evaluation.values[None]), self.problem.step_of_interval
        none, engine = np.zeros(len(step)), np.full(len(step), "states")
        rows = self.problem.series.ends
        return Intervals(rows, 0 * step, engine, logp[step], none, none, none + np.inf, none, firings[step])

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
