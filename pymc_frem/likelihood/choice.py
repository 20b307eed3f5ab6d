"""The choice of an engine for each piece of the data, and the likelihood that several engines make together.

The master equation costs in proportion to a piece's states times its events. Paths cost in proportion to the events
alone, but need more repeats the less the data determine. So each piece is offered to the state engine with an
allowance: what its paths are predicted to cost. The engine gives back those whose sets outgrow that, then or as the
rates move. If a piece's paths prove costlier than predicted, it is offered again with a larger allowance.

Before all that, the Gaussian limit takes the pieces for which it is accurate enough. It costs next to nothing.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.allocation import allot
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.costs import Costs
from pymc_frem.likelihood.engine import ByPiece, Engine, Look, Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation
from pymc_frem.likelihood.joined import Joined, join
from pymc_frem.likelihood.leaps.admission import leaps_are_cheaper, may_leap
from pymc_frem.likelihood.limit.admission import TAKEN_BACK, Admitted
from pymc_frem.likelihood.limit.engine import Approximated, GaussianLimit
from pymc_frem.likelihood.monte_carlo import MonteCarlo
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.snapshots.engine import state_engine
from pymc_frem.likelihood.states.engine import MasterEquation, in_lanes

_FILTER_BUDGET = 1.8  # the factor on the default budget for data that need a filter
_EVALUATIONS = 10  # on states that the default budget affords for each parameter, and twice more for the climbs
_OFFER_AGAIN = 4.0  # the factor by which a piece's allowance must have grown before the state engine tries it again
_NEARLY_ALL = 0.25  # of the paths' cost; if states take this much, they are pressed to take the rest
_WITHOUT_NOISE = 5.0  # how many times fewer evaluations a fit takes once no piece has Monte Carlo error
_ROOM = 8.0  # the factor on the states' allowance while points are evaluated one by one
_LOSS = 2.0  # that the sets may aim to lose in all, in log-likelihood, for each unit of tolerance


class Combined(Engine):
    """A likelihood from states or the limit for some pieces, if there are `costs` to choose by, and else from paths.

    Its engines all spend from its own budget. If `max_events` gives the size of that, it is for the paths alone.
    """

    def __init__(
        self,
        problem: Problem,
        seed: Seed,
        max_events: float | None,
        workers: Workers,
        meeting: float | None,
        costs: Costs | None,
    ) -> None:
        super().__init__(Budget(max_events or budget_for(problem.series)))
        self.problem = problem
        self.seed = seed
        self.workers = workers
        self.meeting = meeting
        self._costs = costs
        self._by_default = max_events is None  # the budget then follows the pieces that may need paths
        self._counts_states = max_events is None
        self._height = -np.inf  # the log-likelihood on states, when it last rose by a whole unit
        self._usual_cost = 0.0  # of that evaluation; later ones that cost more have gained next to nothing
        self._changes = 0  # of the sampled pieces, each of which takes a new seed
        self._order = Order.INFORMATION  # that was asked for last
        self._roomy = False  # the states' allowance has been raised for `by_piece`
        self.states: MasterEquation | None = None
        self.samplers: list[MonteCarlo] = []
        self._sampled = np.zeros(len(problem.count), bool)
        self.limit: GaussianLimit | None = None
        self._limited = Admitted(self._sampled, self._sampled)
        self._latest = list[Evaluation]()
        self._offered = False  # pieces have been offered to the state engine since the last evaluation

    @property
    def exact(self) -> bool:
        return not self.samplers

    def affords(self, work: float) -> bool:
        return self.remaining > work or (self.exact and not self._counts_states)

    def _size_budget(self) -> None:
        """Let the default budget follow the engines that the pieces have."""
        if not self._by_default:
            return
        problem = self.problem
        ends = problem.rows[~self._limited.pieces[problem.piece]] if self.limit else None
        is_filtered = any(isinstance(sampler, ParticleFilter) for sampler in self.samplers)
        for_paths = budget_for(problem.series, ends) * (_FILTER_BUDGET if is_filtered else 1.0)
        for_states = _EVALUATIONS * (len(problem.series.parameters) + 2) * self._usual_cost
        self.budget.allowed = max(for_paths, for_states)

    def _charge_states(self) -> None:
        """Let the states spend from this budget. In a fork they also give up, if one evaluation runs far over it."""
        if self.states is not None and self._counts_states:
            self.states.budget = self.budget.share(np.inf if self.budget.whole is None else 2 * self.budget.allowed)

    def assign(self, values: np.ndarray) -> None:
        """Choose the engine of each piece that has none, for rates near `values`."""
        if (costs := self._costs) is not None:
            self._ask_limit(costs, values)
        if costs is not None and self.states is None:
            loss = (_LOSS if costs.fitting else _LOSS / 4) * costs.tolerance
            self.states = state_engine(self.problem, self.workers, loss=loss, allowance=costs.allowance(values))
            self.states.active = ~self._limited.pieces
            self._charge_states()
            self.states.prepare(values)
            if costs.fitting and self._rest().any():  # only now is it worth asking how weak the data are
                self._offer(allowance := costs.allowance(values, costs.weakest(values)), 1.5)
                self.states.prepare(values)
                if allowance[self.states.active].sum() > _NEARLY_ALL * allowance[~self._limited.pieces].sum():
                    self._offer(_WITHOUT_NOISE * allowance, 1.5)
        if self.states is not None:
            self.states.prepare(values)
        self._sample_the_rest()
        self._size_budget()

    def wants_leaps(self, values: np.ndarray) -> bool:
        if self._costs is None or not may_leap(self.problem.series):
            return False
        self.assign(values)
        return leaps_are_cheaper(self.problem, values, self._costs, self._rest())

    def _rest(self) -> np.ndarray:
        """The mask of the pieces that neither states nor the limit have."""
        return ~self._limited.pieces & (True if self.states is None else ~self.states.active)

    def _ask_limit(self, costs: Costs, values: np.ndarray) -> None:
        before = self._limited.pieces
        self._limited = self._limited.widened(costs, values, self._rest())
        if (self._limited.pieces & ~before).any():
            self._new_limit()

    def _new_limit(self) -> None:
        pieces = self._limited.pieces
        self.limit = GaussianLimit(self.problem.only(pieces), self.workers) if pieces.any() else None

    def _take_back(self, here: Evaluation, factor: float) -> bool:
        """Take from the limit the pieces that hold all but this `factor` of its error, if paths could afford them."""
        assert isinstance(here, Approximated)
        information = np.sum([part.information for part in self._latest], axis=0)
        if not (back := self._limited.worst(self.problem, here, information, factor)).any():
            return False
        self._limited = self._limited.without(back)
        self.budget.allowed += TAKEN_BACK
        self._by_default = False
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
        sampled = self._rest()
        self._offered = False
        if np.array_equal(sampled, self._sampled):
            return
        rest = self.problem.only(sampled)
        before = self._paths()
        self._changes = self._changes + 1
        seed = self.seed.child("engines", self._changes)
        kinds: Any = (ForwardReverse, rest.transitions, seed), (ParticleFilter, rest.sequences, seed.child("filtered"))
        self.samplers = [
            kind(part, stream, self.budget, self.workers, self.meeting)
            for kind, part, stream in kinds
            if part is not None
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

    def fix_paths(self, values: np.ndarray, paths: int) -> None:
        """Give every piece that is sampled at these `values` this many paths."""
        self.assign(values)
        for sampler in self.samplers:
            sampler.aim(values)
        self._set_paths(np.full(self._sampled.sum(), float(paths)))

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        self._order = order
        for _ in range(2):
            self.assign(values)
            parts: dict[Engine, Evaluation] = {}
            # The states may give up their pieces as they go, all of them even.
            if self.states and self.states.active.any() and len((solved := self.states.evaluate(values, order)).count):
                parts[self.states] = solved
                if solved.value > self._height + 1.0:
                    self._height = solved.value
                    self._usual_cost = solved.rough_cost
            if self.limit is not None:
                parts[self.limit] = self.limit.evaluate(values, order)
            self._sample_the_rest()
            self._size_budget()
            sampled = [sampler.evaluate(values, order) for sampler in self.samplers]
            here = join(parts | dict(zip(self.samplers, sampled, strict=True)))
            self._latest = list(here.parts)
            if here.possible or here.ruled_out or self._costs is None or not sampled:
                break
            # States need no luck to find a bridge, so a piece without one may have all that is left.
            lost = ~np.concatenate([part.contributions.found for part in sampled])
            self._offer_for(lost * self.budget.allowed / max(lost.sum(), 1))
            if not self._offered:
                break
        return here

    def _offer_for(self, work: np.ndarray) -> None:
        """Offer the state engine the sampled pieces for which paths would take this much `work`."""
        if self._costs is not None:
            allowance = np.zeros(len(self._sampled))
            allowance[self._sampled] = self._costs.in_states(work)
            self._offer(allowance, _OFFER_AGAIN)

    def _in_order(self, evaluation: Evaluation) -> Contributions:
        by_engine = np.argsort(2 * self._sampled + self._limited.pieces, kind="stable")  # states, the limit, paths
        return evaluation.contributions.take(np.argsort(by_engine))

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        if self.exact:
            return 1.0
        rows = np.arange(len(loads))[-self._sampled.sum() :]
        sampled = evaluation.contributions.take(rows)
        paths, needed, growth = allot(sampled, loads[rows], self.remaining)
        self._set_paths(paths)
        self._offer_for(np.minimum(needed, 4 * paths) * sampled.work / sampled.paths)
        return max(growth, 2.0 * self._offered)

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        samplers = self.samplers
        self.assign(evaluation.values)
        if self.samplers is not samplers:
            return self.evaluate(evaluation.values, self._order)
        return join({engine: engine.top_up(part) for engine, part in _parts(evaluation)})

    def tighten(self, factor: float) -> bool:
        limited = [part for part in self._latest if part.normal_limit and self.limit is not None]
        tightened = self.states is not None and self.states.tighten(factor)
        return tightened or any(self._take_back(part, factor) for part in limited)

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        parts = dict(_parts(evaluation))
        if self.limit is not None and self.exact:
            return self.evaluate(values)
        if self.exact or self.limit is not None or self.samplers[-1] not in parts:
            return evaluation
        for sampler in self.samplers:
            parts[sampler] = sampler.move_information(parts[sampler], values)
        if self.states is not None and self.states in parts:
            there = self.states.fork(np.inf).evaluate(values)
            if len(there.count) != len(parts[self.states].count):
                return evaluation
            parts[self.states] = there
        return join(parts)

    def by_piece(self, points: np.ndarray, tolerance: float, work: float) -> list[ByPiece | None]:
        self._by_default = self._counts_states = False  # the `work` is given, and so is for the paths alone
        if self.states is not None:
            self.states.budget = Budget()
        if self.states is not None and self.states.allowance is not None and self.exact and not self._roomy:
            self.states.allowance = _ROOM * self.states.allowance  # a few stiff points must not send pieces to paths
            self._roomy = True
        answers: list[ByPiece | None] = []
        for some in in_lanes(points):
            answers += (self.states and self.states.together(some)) or super().by_piece(some, tolerance, work)
        return answers

    def trouble(self, evaluation: Evaluation) -> str | None:
        return next(filter(None, (engine.trouble(part) for engine, part in _parts(evaluation))), None)

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        by_engine: list[ByInterval] = []
        offset = 0
        for engine, part in _parts(evaluation):
            terms = engine.intervals(part)
            by_engine = [*by_engine, replace(terms, piece=terms.piece + offset)]
            offset = offset + len(part.count)
        every = ByInterval.stack(by_engine)
        return every.take(np.argsort(every.row))

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        self._changes += 1
        other = copy.copy(self)
        other.seed = self.seed.child("fork", self._changes)
        other.budget = self.budget.share(work)
        other._by_default = False
        other.limit = self.limit and self.limit.fork(work)
        if look is Look.AFRESH:
            other._costs = self._costs and self._costs.within(work)
            other.states = None
            other.samplers = []
            other._sampled = np.zeros_like(self._sampled)
            other._offered = False
            other._limited = replace(self._limited, asked_at=None)
            return other
        other.states = self.states and self.states.fork(work, look)
        other._charge_states()
        if look is Look.FINE and other.states is not None and other.states.active.all():
            other.states.allowance = other._costs = None
        other.samplers = [sampler.fork(work) for sampler in self.samplers]
        for sampler in other.samplers:
            sampler.budget = other.budget
        return other


def _parts(evaluation: Evaluation) -> Iterator[tuple[Engine, Evaluation]]:
    assert isinstance(evaluation, Joined)
    return zip(evaluation.engines, evaluation.parts, strict=True)
