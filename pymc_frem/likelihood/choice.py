"""The choice of an engine for each piece of the data, and the likelihood that several engines make together.

The master equation costs in proportion to a piece's states times its events. Paths cost in proportion to the events
alone, but need more repeats the less the data determine. So each piece is offered to the state engine with an
allowance: what its paths are predicted to cost. The engine gives back those whose sets outgrow that, then or as the
rates move. If a piece's paths prove dearer than predicted, it is offered again with a larger allowance.

Before all that, the Gaussian limit takes the pieces for which it is accurate enough. It costs next to nothing.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.allocation import LEAST_EFFECTIVE_SIZE, allot
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.costs import Costs
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.joined import Joined
from pymc_frem.likelihood.limit.admission import TAKEN_BACK, Admitted
from pymc_frem.likelihood.limit.engine import Approximated, GaussianLimit
from pymc_frem.likelihood.monte_carlo import MonteCarlo, budget_for
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.stages.engine import Stages
from pymc_frem.likelihood.states.engine import MasterEquation

_FILTER_BUDGET = 1.8  # the factor on the default budget for data that need a filter
_OFFER_AGAIN = 4.0  # the factor by which a piece's allowance must have grown before the state engine tries it again
_NEARLY_ALL = 0.25  # of the paths' cost; if states take this much, they are pressed to take the rest
_WITHOUT_NOISE = 5.0  # how many times fewer evaluations a fit takes once no piece has Monte Carlo error
_LOSS = 2.0  # that the sets may aim to lose in all, in log-likelihood, for each unit of tolerance


class Combined:
    """A likelihood from states or the limit for some pieces, if there are `costs` to choose by, and else from paths.

    The budget is held here, and each sampling engine is told before every call how much of it is left. The methods
    without a docstring are those of `Likelihood` and `MonteCarlo`.
    """

    def __init__(
        self,
        problem: Problem,
        seed: Seed,
        budget: float | None,
        workers: Workers,
        meeting: float | None,
        costs: Costs | None,
    ) -> None:
        self.problem, self.seed, self.workers, self.meeting = problem, seed, workers, meeting
        self.budget = budget or _default_budget(problem)
        self._usual_budget = None if budget else self.budget
        self.events, self.work, self._costs, self._changes = 0, 0.0, costs, 0
        self.states: MasterEquation | None = None
        self.samplers: list[MonteCarlo] = []
        self._sampled = np.zeros(len(problem.count), bool)
        self.limit: GaussianLimit | None = None
        self._limited, self._latest = Admitted(self._sampled, self._sampled), list[Evaluation]()
        self._offered = False  # pieces have been offered to the state engine since the last evaluation

    @property
    def exact(self) -> bool:
        return not self.samplers

    @property
    def remaining(self) -> float:
        return self.budget - self.work

    @property
    def ruled_out(self) -> bool:
        return any(sampler.ruled_out for sampler in self.samplers)

    @property
    def bridges(self) -> ForwardReverse | None:
        """The forward-reverse engine, if it has all the pieces and its banks can be weighed at other points."""
        if not self.problem.series.parameters.reweighable:
            return None
        alone = self._sampled.all() and len(self.samplers) == 1 and not self._offered
        return self.samplers[0] if alone and isinstance(self.samplers[0], ForwardReverse) else None

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Let the sampling engines spend from the budget."""
        samplers = self.samplers
        for sampler in samplers:
            sampler.budget, sampler.events, sampler.work = self.remaining, 0, 0.0
        try:
            yield
        finally:
            self.events += sum(sampler.events for sampler in samplers)
            self.work += sum(sampler.work for sampler in samplers)

    def assign(self, values: np.ndarray) -> None:
        """Choose the engine of each piece that has none, for rates near `values`."""
        if (costs := self._costs) is not None:
            self._ask_limit(costs, values)
        if costs is not None and self.states is None:
            options: dict[str, Any] = {
                "loss": (_LOSS if costs.fitting else _LOSS / 4) * costs.tolerance,
                "curvature": costs.fitting,
            }
            self.states = MasterEquation(self.problem, self.workers, allowance=costs.allowance(values), **options)
            self.states.active = ~self._limited.pieces
            self.states.prepare(values)
            if costs.fitting and self._rest().any():  # only now is it worth asking how weak the data are
                self._offer(allowance := costs.allowance(values, costs.weakest(values)), 1.5)
                self.states.prepare(values)
                if allowance[self.states.active].sum() > _NEARLY_ALL * allowance[~self._limited.pieces].sum():
                    self._offer(_WITHOUT_NOISE * allowance, 1.5)
        if self.states is not None:
            self.states.prepare(values)
        self._sample_the_rest()

    def _rest(self) -> np.ndarray:
        """The mask of the pieces that neither states nor the limit have."""
        return ~self._limited.pieces & (True if self.states is None else ~self.states.active)

    def _ask_limit(self, costs: Costs, values: np.ndarray) -> None:
        before, self._limited = self._limited.pieces, self._limited.widened(costs, values, self._rest())
        if (self._limited.pieces & ~before).any():
            self._new_limit()
            if self.budget == self._usual_budget:  # which counted the events of these pieces too
                self.budget = _default_budget(self.problem, ~self._limited.pieces)

    def _new_limit(self) -> None:
        pieces, curvature = self._limited.pieces, self._costs is not None and self._costs.fitting
        curvature = curvature if self.states is None else self.states.curvature
        self.limit = (
            GaussianLimit(self.problem.only(pieces), self.workers, curvature=curvature) if pieces.any() else None
        )

    def _take_back(self, here: Approximated, factor: float) -> bool:
        """Take from the limit the pieces that hold all but this `factor` of its error, if paths could afford them."""
        information = np.sum([part.information for part in self._latest], axis=0)
        if not (back := self._limited.worst(self.problem, here, information, factor)).any():
            return False
        self._limited, self.budget = self._limited.without(back), self.budget + TAKEN_BACK
        self._new_limit()
        assert self.states is not None
        assert self.states.allowance is not None
        self.states.offer(back, self.states.allowance)
        return True

    def _offer(self, allowance: np.ndarray, gain: float) -> None:
        assert self.states is not None
        assert self.states.allowance is not None
        again = self._rest() & (allowance > gain * self.states.allowance)
        kept = np.where(again | self.states.active, np.maximum(allowance, self.states.allowance), self.states.allowance)
        self.states.offer(again, kept)
        self._offered |= bool(again.any())

    def _sample_the_rest(self) -> None:
        sampled, self._offered = self._rest(), False
        if np.array_equal(sampled, self._sampled):
            return
        rest, before, self._changes = self.problem.only(sampled), self._paths(), self._changes + 1
        seed = self.seed.child("engines", self._changes)
        kinds: Any = (ForwardReverse, rest.transitions, seed), (ParticleFilter, rest.sequences, seed.child("filtered"))
        self.samplers = [
            kind(part, own, self.budget, self.workers, self.meeting) for kind, part, own in kinds if part is not None
        ]
        self._sampled = sampled
        self._set_paths(np.maximum(self._paths(), before)[sampled])

    def _paths(self) -> np.ndarray:
        """The paths allotted to each of the problem's pieces."""
        paths = np.zeros(len(self._sampled))
        paths[self._sampled] = np.concatenate([[], *(sampler.paths for sampler in self.samplers)])
        return paths

    def _set_paths(self, paths: np.ndarray) -> None:
        for sampler in self.samplers:
            sampler.paths, paths = np.split(paths, [len(sampler.count)])

    def fix_paths(self, paths: int) -> None:
        """Give every sampled piece this many paths."""
        self._set_paths(np.full(self._sampled.sum(), float(paths)))

    def aim(self, values: np.ndarray) -> None:
        self.assign(values)
        with self.lending():
            for sampler in self.samplers:
                sampler.aim(values)

    def evaluate(self, values: np.ndarray) -> Evaluation:
        for _ in range(2):
            self.assign(values)
            solved: list[Evaluation] = (
                [] if self.states is None or not self.states.active.any() else [self.states.evaluate(values)]
            )
            solved = [part for part in solved if len(part.count)] + (
                [self.limit.evaluate(values)] if self.limit else []
            )
            self._sample_the_rest()
            with self.lending():
                sampled = [sampler.evaluate(values) for sampler in self.samplers]
            here, self._latest = self._join(solved, sampled), [*solved, *sampled]
            if here.contributions.found.all() or self.ruled_out or self._costs is None or not sampled:
                break
            # States need no luck to find a bridge, so a piece without one may have all that is left.
            lost = ~np.concatenate([part.contributions.found for part in sampled])
            self._offer_for(lost * self.budget / max(lost.sum(), 1))
            if not self._offered:
                break
        return here

    def _offer_for(self, work: np.ndarray) -> None:
        """Offer the state engine the sampled pieces for which paths would take this much `work`."""
        if self._costs is not None:
            allowance = np.zeros(len(self._sampled))
            allowance[self._sampled] = self._costs.in_states(work)
            self._offer(allowance, _OFFER_AGAIN)

    def _join(self, solved: list[Evaluation], sampled: list[Evaluation]) -> Joined:
        parts, engines = (
            (*solved, *sampled),
            (*(self.limit if isinstance(own, Approximated) else self.states for own in solved), *self.samplers),
        )
        contributions = Contributions.stack([p.contributions for p in parts]) if parts[1:] else parts[0].contributions
        count = np.concatenate([p.count for p in parts])
        return Joined(parts[-1].values, contributions, count, parts[-1].parameters, parts, engines)

    def in_order(self, evaluation: Evaluation) -> Contributions:
        """Return the contributions of the latest evaluation in the order of the problem's pieces."""
        return evaluation.contributions.take(
            np.argsort(np.argsort(2 * self._sampled + self._limited.pieces, kind="stable"))
        )

    def _each(self, evaluation: Evaluation, call: Callable[[MonteCarlo, Evaluation], Evaluation]) -> Joined:
        """The latest evaluation, with the part of each sampling engine replaced."""
        assert isinstance(evaluation, Joined)
        solved = len(evaluation.parts) - len(self.samplers)
        with self.lending():
            sampled = list(map(call, self.samplers, evaluation.parts[solved:]))
        return self._join(list(evaluation.parts[:solved]), sampled)

    def grow(
        self,
        evaluation: Evaluation,
        loads: np.ndarray,
        most: float = 5.0,
        allowance: float = np.inf,
        least_size: float = LEAST_EFFECTIVE_SIZE,
    ) -> float:
        if self.exact:
            return 1.0
        rows = np.arange(len(loads))[-self._sampled.sum() :]
        own = evaluation.contributions.take(rows)
        paths, needed, growth = allot(own, loads[rows], self.remaining, most, allowance, least_size)
        self._set_paths(paths)
        self._offer_for(np.minimum(needed, 4 * paths) * own.work / own.paths)
        return max(growth, 2.0 * self._offered)

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        samplers = self.samplers
        self.assign(evaluation.values)
        if self.samplers is not samplers:
            return self.evaluate(evaluation.values)
        return self._each(evaluation, lambda sampler, part: sampler.top_up(part))

    def tighten(self, factor: float) -> bool:
        limited = [part for part in self._latest if isinstance(part, Approximated)] if self.limit is not None else []
        tightened = self.states is not None and self.states.tighten(factor)
        return tightened or any(self._take_back(part, factor) for part in limited)

    def drop_curvature(self) -> None:
        """Leave the information out of later evaluations, wherever it costs more."""
        if self.states is not None:
            self.states.curvature = False
        if self.limit is not None:
            self.limit.curvature = False

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `MasterEquation.slopes`, for a likelihood that is `exact`."""
        assert self.states is not None
        none = np.zeros(len(points)), 0.0 * points, np.zeros(len(points))
        logp, score, loss = self.states.slopes(points) if self.states.active.any() else none
        more = none if self.limit is None else self.limit.slopes(points)
        return logp + more[0], score + more[1], loss

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        assert isinstance(evaluation, Joined)
        if self.limit is not None and self.exact:
            return self.evaluate(values)
        if self.exact or self.limit is not None or evaluation.engines[-1] is not self.samplers[-1]:
            return evaluation
        moved = self._each(evaluation, lambda sampler, part: sampler.move_information(part, values))
        if self.states is None or moved.engines[0] is not self.states:
            return moved
        with self.states.exploring(np.inf):
            there = self.states.evaluate(values)
        return (
            self._join([there], list(moved.parts[1:])) if len(there.count) == len(moved.parts[0].count) else evaluation
        )

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Joined)
        pairs = zip(evaluation.engines, evaluation.parts, strict=True)
        return next(filter(None, (engine.trouble(part) for engine, part in pairs)), None)

    def intervals(self, evaluation: Evaluation) -> Intervals:
        assert isinstance(evaluation, Joined)
        found: list[Intervals] = []
        offset = 0
        for engine, part in zip(evaluation.engines, evaluation.parts, strict=True):
            own = engine.intervals(part)
            found, offset = [*found, replace(own, piece=own.piece + offset)], offset + len(part.count)
        every = Intervals.stack(found)
        return every.take(np.argsort(every.row))

    def branch(self, seed: Seed, budget: float) -> Self:
        other = copy.copy(self)
        other.seed, other.budget, other.events, other.work, other.workers = seed, budget, 0, 0.0, self.workers.nested()
        other.adopt(self, 0.0)
        return other

    def adopt(self, other: Self, work: float) -> None:
        self._changes, self.work = self._changes + 1, self.work + work
        seed = self.seed.child("engines", self._changes)
        self.samplers = [sampler.branch(seed.child(k), 0.0) for k, sampler in enumerate(other.samplers)]
        self.states, self._sampled, self._offered = copy.copy(other.states), other._sampled, other._offered
        self.limit, self._limited = copy.copy(other.limit), other._limited
        for engine in filter(None, (self.states, self.limit, *self.samplers)):
            engine.workers = self.workers

    def restart(self, work: float) -> None:
        self.budget, self.states, self.samplers = self.work + work, None, []
        self._sampled, self._offered = np.zeros_like(self._sampled), False
        self._limited = replace(self._limited, asked_at=None)

    @contextmanager
    def exploring(self, work: float) -> Iterator[None]:
        names = "budget", "states", "limit", "samplers", "_sampled", "_limited", "_latest", "_offered"
        known = {name: getattr(self, name) for name in names}
        with ExitStack() as stack:
            for engine in filter(None, (self.states, self.limit, *self.samplers)):
                stack.enter_context(engine.exploring(work))
            self.budget = self.work + work
            try:
                yield
            finally:
                vars(self).update(known)


def _default_budget(problem: Problem, pieces: np.ndarray | None = None) -> float:
    ends = problem.series.ends if pieces is None else problem.rows[pieces[problem.piece]]
    return budget_for(problem.series, ends) * (1.0 if problem.sequences is None else _FILTER_BUDGET)


def likelihood_for(
    problem: Problem,
    method: str,
    seed: Seed,
    workers: Workers,
    *,
    budget: float | None = None,
    meeting: float | None = None,
    tolerance: float = 0.05,
    fitting: bool = True,
) -> Combined | MasterEquation | Stages:
    """The likelihood by states for the method "exact", by the cheapest engine for "auto", and otherwise by paths.

    Unless it is for `fitting`, its curvature is not needed, and `tolerance` is the error allowed in its value.
    """
    if problem.series.individuals is not None and (method == "exact" or (method == "auto" and meeting is None)):
        return Stages(problem, workers, curvature=fitting)
    problem.series.refuse_paths()
    if method == "exact":
        return MasterEquation(problem, workers, curvature=fitting)
    costs = Costs(problem, tolerance, fitting) if method == "auto" and meeting is None else None
    return Combined(problem, seed, budget, workers, meeting, costs)
