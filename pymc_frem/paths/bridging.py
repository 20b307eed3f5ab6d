"""Whole paths through the observations (the paper's section 2).

Pairs of half paths are drawn from a bank by their weights, and then simulated again from their streams' numbers, this
time with every event written down.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, NoPath
from pymc_frem._interrupts import off_main_thread, stop_if_abandoned
from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.binding import kinetics_on
from pymc_frem.data.distributions import Distribution
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.pieces.sequences import Sequences
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.slicing import sliced
from pymc_frem.data.stages.drawing import event_times
from pymc_frem.likelihood.bridges.banks import draw_bank, largest_block
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.costs import typical_firings
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.likelihood.leaps.admission import may_leap
from pymc_frem.likelihood.monte_carlo import MonteCarlo
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, Proposals
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.paths.draws import Bridges, Events, LeaptBridges
from pymc_frem.paths.lineages import Tracer
from pymc_frem.paths.replay import choose_pairs, replay
from pymc_frem.paths.smoothing import trace_back
from pymc_frem.paths.stages import stage_bridges

_SURPLUS = 10  # the banks' effective size for each draw, so that draws seldom share a half
_LEAST_SURPLUS = 3  # below it, the pilot has flattered the proposal and more banks are drawn
_MOST_RESERVE = 16.0  # the most by which that may multiply the planned paths
_SLICING_ERROR = 0.01  # in standard deviations of the firings, where rates change smoothly
_LEAST_SIZE = 1000  # the effective size behind even a few draws, since resampling from less is biased
_LEAST_IN_A_CALL = 100  # and where many calls share that, which leaves a bias of under a hundredth of the spread


@dataclass(frozen=True)
class _Candidates:
    """Pairs drawn from one bank: their streams' numbers (2, draws)."""

    key: np.uint64
    logp: float
    concentration: float
    numbers: np.ndarray


def _pooled(pools: list[_Candidates]) -> tuple[np.ndarray, float]:
    """Return the share of each of some banks of one size, and their effective size together."""
    logp = np.array([pool.logp for pool in pools])
    weight = np.exp(logp - logp.max())
    weight /= weight.sum()
    return weight, 1.0 / (weight**2 @ [pool.concentration for pool in pools])


def _bridge(
    kinetics: Kinetics, plan: Plan, coefficients: Coefficients, paths: float, reserve: float, draws: int, seed: Seed
) -> tuple[np.ndarray, float] | None:
    """Draw bridges of a one-interval plan. Return their events and the effective size behind them.

    If `paths` prove too few, up to `reserve` times as many are drawn.
    """
    blocks = int(np.ceil(paths / largest_block(kinetics, plan)[0]))
    generator = seed.child("choice").generator()
    pools: list[_Candidates] = []
    for block, key in enumerate(seed.keys(int(blocks * reserve))):
        stop_if_abandoned()
        if block >= blocks and pools and _pooled(pools)[1] >= _LEAST_SURPLUS * draws:
            break
        bank = draw_bank(kinetics, plan, np.array([np.ceil(paths / blocks)]), np.array([key]), keep=False)
        contributions = bank.weigh(coefficients, curvature=False)
        if contributions.found[0]:
            rows = choose_pairs(bank, coefficients, draws, generator)
            pools.append(_Candidates(key, contributions.logp[0], contributions.concentration[0], bank.number[rows]))
    if not pools:
        return None
    weight, size = _pooled(pools)
    source = generator.choice(len(pools), draws, p=weight)
    journals = []
    for k, pool in enumerate(pools):
        if (chosen := np.flatnonzero(source == k)).size:
            events = replay(kinetics, plan, pool.key, pool.numbers[:, chosen], plan.ends[0][:, None])
            events[:, 0] = chosen[events[:, 0].astype(int)]
            journals.append(events)
    return np.concatenate(journals), size


@dataclass(frozen=True)
class _Drawn:
    """The draws of one interval."""

    events: np.ndarray
    size: float
    start: np.ndarray | None = None  # (draws, species), if a sequence begins here


class Demand(NamedTuple):
    """What a `Bridger` is to be ready for: so many `calls`, each at other values, of so many `draws` each."""

    draws: int
    calls: int = 1
    budget: float | None = None  # of all the calls

    @property
    def size(self) -> float:
        """The effective size that one call's draws are chosen from."""
        return max(_SURPLUS * self.draws, _LEAST_SIZE / self.calls, _LEAST_IN_A_CALL)

    def work(self, series: Series) -> float:
        """That of one call."""
        return (self.budget or budget_for(series)) / self.calls


def _checked(likelihood: MonteCarlo, values: np.ndarray, draws: int) -> Evaluation:
    """Evaluate the likelihood to tune its proposals, and refuse rates or `draws` that cannot work."""
    here = likelihood.sharpen(values, np.inf)
    if here.ruled_out:
        raise DataError("With a rate of 0 the network cannot give these data; `loglik` shows at which interval.")
    likelihood.voice_trouble(here)
    if draws * (here.count @ here.contributions.expected).sum() > _limits.BRIDGE_EVENTS:
        raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} events.")
    return here


class _ThroughTransitions:
    """Bridges for each interval between known states."""

    def __init__(
        self, transitions: Transitions, values: np.ndarray, demand: Demand, work: float, seed: Seed, workers: Workers
    ) -> None:
        self._transitions = transitions
        self._engine = ForwardReverse(transitions, seed.child("pilot"), Budget(work * demand.calls), workers)
        here = _checked(self._engine, values, demand.draws)
        wanted = demand.size * here.contributions.paths / here.contributions.effective_size
        afforded = work / (here.count * wanted @ self._engine.cost)
        self._paths = np.maximum(here.contributions.paths, wanted * min(1.0, afforded))
        self._reserve = np.clip(afforded, 1, _MOST_RESERVE)

    def draw(self, values: np.ndarray, draws: int, seed: Seed, workers: Workers) -> list[_Drawn]:
        transitions = self._transitions
        engine = copy.copy(self._engine)  # other threads aim elsewhere
        engine.aim(values)
        coefficients = transitions.coefficients(values, 0).bare()
        shared = self._reserve, draws
        tasks = [
            (engine.kinetics, engine.plan.take(u), coefficients.take(u), self._paths[u[0]], *shared, seed.child(i))
            for i, u in enumerate(transitions.of_interval[:, None])
        ]
        drawn = []
        for u, answer in zip(transitions.of_interval, workers.map(_bridge, tasks, local=True), strict=True):
            if answer is None:
                raise NoPath(f"No bridge was found {transitions.describe(u)}.")
            drawn.append(_Drawn(*answer))
        return drawn


class _ThroughSequences:
    """Paths for each interval of the sequences, by filtering and tracing back."""

    def __init__(
        self, sequences: Sequences, values: np.ndarray, demand: Demand, work: float, seed: Seed, workers: Workers
    ) -> None:
        self._sequences = sequences
        self._engine = engine = ParticleFilter(sequences, seed.child("filter"), Budget(work * demand.calls), workers)
        steps = engine.intervals(_checked(engine, values, demand.draws))
        plan = engine.aimed.plan(engine.style)
        wanted = 2 * demand.size * steps.paths / steps.effective_size
        afforded = work / (2 * wanted @ (plan.events + plan.overhead))
        self._sizes = np.clip(wanted * min(1.0, afforded), _LEAST_IN_A_CALL, MOST_PARTICLES).astype(int)

    def draw(self, values: np.ndarray, draws: int, seed: Seed, workers: Workers) -> list[_Drawn]:
        sequences = self._sequences
        proposals = self._engine.aimed
        if not np.array_equal(values, proposals.values):
            proposals = Proposals.at(proposals.linear_noise, values)
        plan = proposals.plan(self._engine.style)
        tasks = [
            (proposals, plan, piece, self._sizes[sequences.steps(piece)], draws, seed.child("stretch", piece))
            for piece in range(len(sequences))
        ]
        drawn = []
        for piece, answer in enumerate(workers.map(trace_back, tasks, local=True)):
            if answer is None:
                end = sequences.intervals.describe(sequences.steps(piece)[-1])
                raise NoPath(f"No particle got through the sequence to {end}.")
            drawn += [_Drawn(events, answer[2], None if k else answer[1]) for k, events in enumerate(answer[0])]
        return drawn


class Bridger:
    """What draws whole paths through a series. It is tuned once at some `values`, and then serves any near them.

    Paths that leap are known at the `stops`, or else on a fine grid.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        series: Series,
        values: np.ndarray,
        demand: Demand,
        seed: Seed,
        workers: Workers,
        stops: np.ndarray | None = None,
    ) -> None:
        self._network = network
        self._series = series = replace(series, source=copy.copy(series.source))
        series.source._weights = None  # a path is drawn once, however many it stands for
        self._tracers: list[Tracer] = []
        if series.individuals is not None:
            if not isinstance(series, StageSeries):
                pose(series)  # which refuses a move that the network cannot make
            return
        problem = pose(sliced(series, values, _SLICING_ERROR), merge=False)
        if is_leapt(series) or _has_too_many_events(problem, values, demand.draws * demand.calls):
            self._series = series = problem.series
            paths = len(series.labels)
            options = demand.calls, 1 / paths, demand.budget, stops
            self._tracers = [
                off_main_thread(Tracer, series.only(k), values, *options, seed.child(k), workers) for k in range(paths)
            ]
            return
        tuning = values, demand, demand.work(series), seed, workers
        self._direct = problem.direct.tolist()
        self._routes: dict[bool, _ThroughTransitions | _ThroughSequences] = {}
        if problem.transitions is not None:
            self._routes[True] = _ThroughTransitions(problem.transitions, *tuning)
        if problem.sequences is not None:
            self._routes[False] = _ThroughSequences(problem.sequences, *tuning)

    @property
    def afforded(self) -> float:
        """The calls that the budget allows. Only leaps cannot make each call cheaper instead."""
        return min((tracer.afforded for tracer in self._tracers), default=np.inf)

    def draw(self, values: np.ndarray, draws: int, seed: Seed, workers: Workers = IN_PLACE) -> Bridges:
        series = self._series
        if series.individuals is not None:
            return stage_bridges(series, values, draws, seed)
        if self._tracers:
            leapt = [
                off_main_thread(tracer.lineages, values, draws, seed.child(k), workers)
                for k, tracer in enumerate(self._tracers)
            ]
            starts = np.array([path.start for path in leapt])
            return LeaptBridges(series, *_with_products(self._network, series, starts), leapt)
        sources = {direct: iter(route.draw(values, draws, seed, workers)) for direct, route in self._routes.items()}
        return _assemble(self._network, series, [next(sources[direct]) for direct in self._direct], draws)


def is_leapt(series: Series) -> bool:
    return series.leaping or series.parameters.declined is not None


def steps_of(series: Series) -> int:
    """Count the separate steps of drawing a series once, each of which takes some time however little it draws."""
    return len(series.labels) if is_leapt(series) or series.individuals is not None else len(series.ends)


def _has_too_many_events(problem: Problem, values: np.ndarray, draws: int) -> bool:
    return may_leap(problem.series) and draws * typical_firings(problem, values)[1].sum() > _limits.BRIDGE_EVENTS


def _assemble(network: ReactionNetwork, series: Series, intervals: list[_Drawn], draws: int) -> Bridges:
    """Join the intervals' draws into whole paths."""
    first = series.heads
    starts = np.repeat(np.nan_to_num(series.values[first, None]), draws, axis=1)
    parts = []
    sizes = np.full(len(first), np.inf)
    for row, drawn in zip(series.ends, intervals, strict=True):
        draw, time, reaction = drawn.events.T
        path = series.path[row]
        when = event_times(series, row, time)
        if series.is_after[row]:  # the path's state at that very time is the one that a row would see
            when = np.nextafter(when, np.inf)
        events = Events(path * draws + draw.astype(np.int64), when, reaction.astype(np.int32))
        parts.append(events.take(np.argsort(time, kind="stable")))
        sizes[path] = min(sizes[path], drawn.size)
        if drawn.start is not None and row - 1 == first[path]:
            starts[path] = drawn.start
    return Bridges(series, *_with_products(network, series, starts), Events.stack(parts), sizes)


def first_counts_of_products(series: Series) -> dict[str, np.ndarray]:
    """Give the first counts (paths,) of the products that the likelihood left out, where those are certain."""
    counts = {}
    for name, distribution in series.source._initial.items():
        priors = [distribution.of(label) for label in series.labels.tolist()]
        certain = [one.mean for one in priors if isinstance(one, Distribution) and len(one.counts) == 1]
        if name not in series.kinetics.species and len(certain) == len(priors):
            counts[name] = np.array(certain)
    return counts


def _with_products(network: ReactionNetwork, series: Series, starts: np.ndarray) -> tuple[Kinetics, np.ndarray]:
    """Add those products, which follow from the firings."""
    columns = dict(zip(series.kinetics.species, np.moveaxis(starts, -1, 0), strict=True))
    columns |= {
        name: first[:, None].repeat(starts.shape[1], 1) for name, first in first_counts_of_products(series).items()
    }
    species = [name for name in network.species if name in columns]
    starts = np.stack([columns[name] for name in species], axis=-1) if species else starts[..., :0]
    return kinetics_on(network, species), starts
