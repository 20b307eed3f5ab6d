"""The Gaussian limit as a likelihood: its derivatives by differences, and its own error by Edgeworth's expansion.

With counts of a million the data may pin down one combination of rates a thousand times better than another. So what
is differenced is each measurement's miss and variance, and the chain rule does the rest without cancelling.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_frem._rows import even_sample
from pymc_frem._workers import IN_PLACE, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.noise import NORMAL
from pymc_frem.likelihood.costs import typical_firings
from pymc_frem.likelihood.differences import with_information
from pymc_frem.likelihood.engine import Engine, Order
from pymc_frem.likelihood.evaluation import ROUNDING, ByInterval, Contributions, Evaluation, Rounding
from pymc_frem.likelihood.limit.solver import Answer, Solver

_STEP = 2e-4  # the relative change in the solution over which it is differenced
_PROBE = 2e-6  # relative changes in a parameter: one that is surely short
_LONGEST_STEP = 0.3  # and the most in a rate
_INFORMATION_NOISE, _SCORE_NOISE = 1e-2, 1e-4  # that rounding leaves in them
_MOST_WORK = 3e9  # multiplications, a few seconds, for second differences or for the slopes of the error
_THREAD_WORK = 3e6  # of one solution, from which threads pay


@dataclass(frozen=True)
class Approximated(Evaluation):
    """`steps` is the solution at the point. The limit's errors cost more, and are worked out when asked for."""

    steps: Answer
    fisher: np.ndarray  # (parameters,) the diagonal of the expected information
    value_checks: Callable[[], np.ndarray]
    score_errors: Callable[[], np.ndarray]

    @cached_property
    def checks(self) -> np.ndarray:
        """For each step: Edgeworth's term, its variance, and the size of the terms after it."""
        return np.nan_to_num(self.value_checks(), nan=1e6, posinf=1e6, neginf=-1e6)

    @cached_property
    def errors(self) -> np.ndarray:
        """What each piece, as often as it occurs, lacks of the true score (pieces, parameters)."""
        return np.nan_to_num(self.score_errors()) * self.count[:, None]

    @property
    def normal_limit(self) -> bool:
        return True

    @property
    def score_truncation(self) -> np.ndarray:
        return self.errors.sum(axis=0)

    @property
    def noticeable(self) -> np.ndarray:
        """A few firings among millions leave no trace, so they count by the standard deviations that they make."""
        return np.where(self.parameters.is_rate, np.minimum(self.complete, np.sqrt(self.fisher)), self.complete)

    @property
    def rounding(self) -> Rounding:
        size = max(self.complete.max(), 1.0)
        return Rounding(min(ROUNDING, _INFORMATION_NOISE / size + 1e-14), min(ROUNDING, _SCORE_NOISE / size**0.5))

    @cached_property
    def truncation(self) -> float:
        term, variance, further = self.checks.T
        return float(abs(term.sum()) + variance.sum() / 2 + np.linalg.norm(further) / 4)


class GaussianLimit(Engine):
    """The likelihood of a problem whose pieces all suit the limit."""

    def __init__(self, problem: Problem, workers: Workers = IN_PLACE) -> None:
        super().__init__()
        self.problem = problem
        self.workers = workers
        self._solver = Solver(problem)
        self._density: np.ndarray | None = None

    def _work(self, power: int) -> float:
        """About the multiplications of a solution that carries moments up to this order."""
        assert self._density is not None
        problem = self.problem
        reactions, species = self.problem.series.kinetics.jumps.shape
        strides = (
            self._density[problem.piece] * problem.intervals.schedule.length.sum(axis=1) + problem.intervals.slices
        ).sum()
        return 4 * strides * (50 + 3 * species ** (power - 1)) * (2 * reactions + species)

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """Return the squared error (pieces,) to expect in the log-probability near `values`; inf without a limit."""
        self._density, stiff = self._solver.settled(values, None)
        answer = self._solver.solve(values, self._density, checked=True, typical=True)
        squared_error = np.bincount(self.problem.piece, answer.checks[:, 1] + answer.checks[:, 2] ** 2)
        squared_error += self._solver.start_kurtosis(values) ** 2 / 24
        solved = np.bincount(self.problem.piece, answer.logp) > -np.inf
        return np.where(self._solver.fits & ~stiff & solved & (squared_error >= 0), squared_error, np.inf)

    def _beside(self, values: np.ndarray, shifts: np.ndarray) -> list[Answer]:
        """Solve at some relative `shifts` of the values. Ridges are straight in the rates, not in their logs."""
        workers = self.workers if self._work(2) > _THREAD_WORK else IN_PLACE
        tasks = [(values * (1.0 + shift), self._density) for shift in shifts]
        return list(workers.map(self._solver.solve, tasks, local=True))

    def _around(self, values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the miss, the variance and the rest (3, shifts, measurements) there."""
        return np.reshape([answer[:3] for answer in self._beside(values, shifts)], (len(shifts), 3, -1)).swapaxes(0, 1)

    def _axes(self, values: np.ndarray, here: Answer) -> np.ndarray:
        """Return the shifts (parameters, parameters) to difference over, each of which changes the solution alike.

        They are short across a fast pair of reactions, and long for one that hardly fires, whose effect would otherwise
        be lost in rounding.
        """
        parameters = self.problem.series.parameters
        axes = _STEP * np.eye(len(values))
        if not (in_laws := np.flatnonzero(parameters.in_laws)).size:
            return axes
        probes = _PROBE * np.eye(len(values))[in_laws]
        total = here.firings.sum(axis=1, keepdims=True)
        up, down = (
            np.array([np.hstack([one.variance / here.variance, one.firings / total]).ravel() for one in answers])
            for answers in (self._beside(values, probes), self._beside(values, -probes))
        )
        change = np.nan_to_num((up - down).T / (2 * _PROBE * len(total) ** 0.5), posinf=0.0, neginf=0.0)
        least = np.diag(np.where(parameters.is_rate[in_laws], _STEP / _LONGEST_STEP, 1.0))
        _, sizes, turn = np.linalg.svd(np.vstack([change, least]), full_matrices=False)
        axes[np.ix_(in_laws, in_laws)] = _STEP * turn / sizes[:, None]
        return axes

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Approximated:
        problem = self.problem
        size = len(values)
        self._density, _ = self._solver.settled(values, self._density)
        here = self._solver.solve(values, self._density)
        first = problem.first[:-1]
        weight = problem.count[problem.piece].repeat(here.miss.shape[1])
        with np.errstate(all="ignore"):
            back = np.linalg.inv(axes := self._axes(values, here))
            centre = np.reshape(here[:3], (3, 1, -1))
            up = self._around(values, axes)
            down = self._around(values, -axes)
            miss, variance, _ = centre[:, 0]
            slopes = back @ np.nan_to_num(up - down) / 2
            pull = np.nan_to_num([-miss / variance, (miss**2 / variance - 1) / (2 * variance), 1 + 0 * miss])[:, None]
            score = (pull * slopes).sum(axis=0).reshape(size, len(here.miss), -1).sum(axis=2).T
            shift, spread = np.nan_to_num([slopes[0] / np.sqrt(variance), slopes[1] / variance])
            fisher = shift * weight @ shift.T + spread * weight @ spread.T / 2
        logp = np.add.reduceat(here.logp, first)
        score = np.add.reduceat(score, first)
        evaluation = Approximated(
            values,
            self._contributions(values, here, logp, score, np.diag(fisher)),
            problem.count,
            problem.series.parameters,
            here,
            np.diag(fisher),
            partial(self._checks, values, self._density),
            partial(self._score_errors, values, self._density),
        )
        if order < Order.INFORMATION or not evaluation.possible:
            return evaluation
        measurement = problem.series.measurement
        normal = (measurement.kinds <= NORMAL).all() and not (measurement.reads_counts or problem.series.start_varies)
        if normal and size**2 * self._work(2) > _MOST_WORK:  # the expected information, on the rates' own scale
            return with_information(evaluation, fisher - np.diag(evaluation.score * evaluation.parameters.is_rate))
        diagonal = ((up + down - 2 * centre) * pull).sum(axis=0) @ weight
        bend = np.diag(diagonal)
        pairs = list(itertools.combinations(range(size), 2))
        if pairs:
            a, b = np.array(pairs).T
            both = self._around(values, axes[a] + axes[b]) + self._around(values, -axes[a] - axes[b]) - 2 * centre
            bend[a, b] = bend[b, a] = ((both * pull).sum(axis=0) @ weight - diagonal[a] - diagonal[b]) / 2
        z = miss / np.sqrt(variance)
        cross = (shift * z * weight) @ spread.T
        further = cross + cross.T - spread * (z * z - 1) * weight @ spread.T + back @ bend @ back.T
        return with_information(evaluation, fisher - np.nan_to_num(further) - np.diag(evaluation.score))

    def _contributions(
        self, values: np.ndarray, here: Answer, logp: np.ndarray, score: np.ndarray, fisher: np.ndarray
    ) -> Contributions:
        problem = self.problem
        first = self.problem.first[:-1]
        size = len(values)
        expected = np.nan_to_num(here.firings, posinf=0.0)
        slopes = typical_firings(problem, values)[2]
        whole = np.add.reduceat(np.einsum("uj,unja,unjb->uab", expected / 2, slopes, slopes, optimize=True), first)
        # Whole paths would tell a noise's size a little better than the data do; by how much does not matter.
        complete = (
            np.diagonal(whole, axis1=1, axis2=2) + 2 * fisher * ~problem.series.parameters.in_laws / problem.count.sum()
        )
        firings = np.add.reduceat(expected, first)
        return Contributions.exact(
            logp=logp,
            firings=firings,
            expected=firings,
            score=np.where(logp[:, None] > -np.inf, score, 0.0),
            complete=complete,
            coupling=whole * (1 - np.eye(size)),
        )

    def _checks(self, values: np.ndarray, density: np.ndarray) -> np.ndarray:
        checks = self._solver.solve(values, density, checked=True).checks
        return checks * self.problem.count[self.problem.piece, None]

    def _score_errors(self, values: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Return the slopes of Edgeworth's term. If all pieces would cost too much, a sample is scaled up as noise."""
        size = len(self.problem.count)
        kept = np.zeros(len(self.problem.count), bool)
        kept[even_sample(size, max(3, int(size * min(1.0, _MOST_WORK / len(values) / self._work(3)))))] = True
        solver = self._solver if kept.all() else Solver(self.problem.only(kept))

        def terms(shift: np.ndarray) -> np.ndarray:
            answer = solver.solve(values * np.exp(shift), density[kept], checked=True)
            return np.bincount(solver.problem.piece, answer.checks[:, 0])

        # A forward difference would be swamped by the term's curvature in the directions that the data pin down.
        errors = np.zeros((size, len(values)))
        errors[kept] = np.transpose([terms(axis) - terms(-axis) for axis in _PROBE * np.eye(len(values))]) / _PROBE / 2
        return errors * (size / kept.sum()) ** 0.5

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        assert isinstance(evaluation, Approximated)
        problem = self.problem
        series = self.problem.series
        firings = evaluation.steps.firings.copy()
        # Between known states, report the likeliest firings that make the change that was seen.
        if (direct := np.flatnonzero(~problem.filtered)).size:
            jumps = series.kinetics.jumps
            rows = problem.rows[direct]
            expected = np.nan_to_num(firings[direct], posinf=0.0)
            miss = series.values[rows] - series.values[rows - 1] - expected @ jumps
            pull = np.linalg.pinv(jumps.T * expected[:, None] @ jumps, 1e-12, hermitian=True) @ miss[..., None]
            firings[direct] = expected * (1 + (jumps @ pull)[..., 0])
        by_step = ByInterval.exact(problem.rows, problem.piece, "gaussian", evaluation.steps.logp, firings)
        variance = (evaluation.checks[:, 0] / problem.count[problem.piece]) ** 2
        return replace(by_step, variance=variance).for_data(problem)

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Approximated)
        if evaluation.possible:
            return None
        row = self.problem.rows[evaluation.steps.logp.argmin()]
        return f"At these rates the Gaussian limit cannot give the measurement at {self.problem.series.describe(row)}."

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        return self.evaluate(values)
