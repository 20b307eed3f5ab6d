"""The likelihood of data that hold both intervals between known states and sequences that need a filter."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.data.problem import Problem
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.likelihood.monte_carlo import MonteCarlo, budget_for
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.states.engine import Exact
from pymc_frem.likelihood.states.filter import ExactFilter


@dataclass(frozen=True)
class Joined(Evaluation):
    direct: Evaluation
    filtered: Evaluation

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        return np.vstack([self.direct.curvature_loads(directions), self.filtered.curvature_loads(directions)])


def _join(direct: Evaluation, filtered: Evaluation) -> Joined:
    contributions = Contributions.stack([direct.contributions, filtered.contributions])
    return Joined(filtered.values, contributions, np.append(direct.count, filtered.count), direct, filtered)


class _Both:
    """Passes each question to both parts."""

    direct: Any
    filtered: Any
    problem: Problem

    def _each(
        self, call: Callable[..., Evaluation], values: np.ndarray, evaluation: Evaluation | None = None
    ) -> Evaluation:
        parts = (evaluation.direct, evaluation.filtered) if isinstance(evaluation, Joined) else (None, None)
        return _join(call(self.direct, values, parts[0]), call(self.filtered, values, parts[1]))

    def evaluate(self, values: np.ndarray) -> Evaluation:
        return self._each(lambda part, values, _: part.evaluate(values), values)

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        return self._each(lambda part, _, own: part.top_up(own), evaluation.values, evaluation)

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        return self._each(lambda part, values, own: part.move_information(own, values), values, evaluation)

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Joined)
        return self.direct.trouble(evaluation.direct) or self.filtered.trouble(evaluation.filtered)

    def intervals(self, evaluation: Evaluation) -> Intervals:
        assert isinstance(evaluation, Joined)
        first, second = self.direct.intervals(evaluation.direct), self.filtered.intervals(evaluation.filtered)
        both = Intervals.stack([first, replace(second, piece=second.piece + len(evaluation.direct.count))])
        return both.take(np.argsort(np.argsort(~self.problem.direct, kind="stable")))


class BothExact(_Both, Exact):
    def __init__(self, problem: Problem, direct: Exact, filtered: ExactFilter) -> None:
        self.problem, self.direct, self.filtered = problem, direct, filtered

    def restart(self, work: float) -> None:
        self.direct, self.filtered = copy.copy(self.direct), copy.copy(self.filtered)  # an errand keeps the old ones
        self.direct.restart(work)
        self.filtered.restart(work)


class BothMonteCarlo(_Both, MonteCarlo):
    """The budget is held here; each part is told before every call how much of it is left."""

    def __init__(
        self, problem: Problem, direct: ForwardReverse, filtered: ParticleFilter, seed: Seed, budget: float
    ) -> None:
        self.problem, self.direct, self.filtered = problem, direct, filtered
        super().__init__(np.append(direct.count, filtered.count), seed, budget, direct.workers, direct.meeting)

    def _forget(self) -> None:
        self.direct._forget()
        self.filtered._forget()
        self.paths = np.append(self.direct.paths, self.filtered.paths)

    @property
    def ruled_out(self) -> bool:
        return self.direct.ruled_out

    @property
    def cost(self) -> np.ndarray:
        return np.append(self.direct.cost, self.filtered.cost)

    @contextmanager
    def _lending(self) -> Iterator[None]:
        parts = self.direct, self.filtered
        for part, paths in zip(parts, np.split(self.paths, [len(self.direct.count)]), strict=True):
            part.budget, part.paths, part.events, part.work = self.remaining, paths.copy(), 0, 0.0
        yield
        self.paths = np.append(self.direct.paths, self.filtered.paths)
        self.events, self.work = (
            self.events + sum(part.events for part in parts),
            self.work + sum(part.work for part in parts),
        )

    def _each(
        self, call: Callable[..., Evaluation], values: np.ndarray, evaluation: Evaluation | None = None
    ) -> Evaluation:
        with self._lending():
            return super()._each(call, values, evaluation)

    def aim(self, values: np.ndarray) -> None:
        with self._lending():
            self.direct.aim(values)
            self.filtered.aim(values)

    def branch(self, seed: Seed, budget: float) -> Self:
        other = type(self).__new__(type(self))
        parts = {name: getattr(self, name).branch(seed.child(name), budget) for name in ("direct", "filtered")}
        vars(other).update(
            vars(self), **parts, seed=seed, budget=budget, events=0, work=0.0, workers=parts["direct"].workers
        )
        return other

    def adopt(self, other: Self, work: float) -> None:
        self.direct.adopt(other.direct, 0.0)
        self.filtered.adopt(other.filtered, 0.0)
        self.paths, self.work = other.paths.copy(), self.work + work

    @contextmanager
    def exploring(self, work: float) -> Iterator[None]:
        budget, paths = self.budget, self.paths
        with self.direct.exploring(work), self.filtered.exploring(work):
            self.budget, self.paths = self.work + work, np.append(self.direct.paths, self.filtered.paths)
            try:
                yield
            finally:
                self.budget, self.paths = budget, paths


def monte_carlo_likelihood(
    problem: Problem, seed: Seed, budget: float | None, workers: Workers, meeting: float | None
) -> MonteCarlo:
    budget = budget or budget_for(problem.series) * (1.0 if problem.sequences is None else 1.8)
    if problem.sequences is None:
        assert problem.transitions is not None
        return ForwardReverse(problem.transitions, seed, budget, workers, meeting)
    filtered = ParticleFilter(problem.sequences, seed.child("filtered"), budget, workers, meeting)
    if problem.transitions is None:
        return filtered
    direct = ForwardReverse(problem.transitions, seed.child("direct"), budget, workers, meeting)
    return BothMonteCarlo(problem, direct, filtered, seed, budget)


def exact_likelihood(problem: Problem, workers: Workers, *, curvature: bool = True) -> Likelihood:
    if problem.sequences is None:
        assert problem.transitions is not None
        return Exact(problem.transitions, workers, curvature=curvature)
    filtered = ExactFilter(problem.sequences, workers, curvature=curvature)
    if problem.transitions is None:
        return filtered
    return BothExact(problem, Exact(problem.transitions, workers, curvature=curvature), filtered)
