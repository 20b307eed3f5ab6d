"""Whole paths through the observations (the paper's section 2).

Pairs of half paths are drawn from a bank by their weights, and then simulated again from their streams' numbers, this
time with every event written down.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, positive_number, warn, whole_number
from pymc_frem._interrupts import off_main_thread, stop_if_abandoned
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.binding import bind, kinetics_on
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
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.network import ReactionNetwork, named_values
from pymc_frem.network.spreading import spread
from pymc_frem.paths.draws import Bridges, Events, LeaptBridges
from pymc_frem.paths.lineages import lineages
from pymc_frem.paths.replay import choose_pairs, replay
from pymc_frem.paths.smoothing import trace_back
from pymc_frem.paths.stages import stage_bridges

_SURPLUS = 10  # the banks' effective size for each draw, so that draws seldom share a half
_LEAST_SURPLUS = 3  # below it, the pilot has flattered the proposal and more banks are drawn
_MOST_RESERVE = 16.0  # the most by which that may multiply the planned paths
_SLICING_ERROR = 0.01  # in standard deviations of the firings, where rates change smoothly
_LEAST_SIZE = 1000  # the effective size behind even a few draws, since resampling from less is biased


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


def _checked(likelihood: MonteCarlo, values: np.ndarray, draws: int) -> Evaluation:
    """Evaluate the likelihood to tune its proposals, and refuse rates or `draws` that cannot work."""
    here = likelihood.sharpen(values, np.inf)
    if here.ruled_out:
        raise DataError("With a rate of 0 the network cannot give these data; `loglik` shows at which interval.")
    likelihood.voice_trouble(here)
    if draws * (here.count @ here.contributions.expected).sum() > _limits.BRIDGE_EVENTS:
        raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} events.")
    return here


def _through_transitions(
    transitions: Transitions, values: np.ndarray, draws: int, budget: float, seed: Seed, workers: Workers
) -> list[_Drawn]:
    """Draw bridges for each interval between known states."""
    likelihood = ForwardReverse(transitions, seed.child("pilot"), Budget(budget), workers)
    kinetics = transitions.kinetics
    here = _checked(likelihood, values, draws)
    wanted = max(_SURPLUS * draws, _LEAST_SIZE) * here.contributions.paths / here.contributions.effective_size
    afforded = budget / (here.count * wanted @ likelihood.cost)
    paths = np.maximum(here.contributions.paths, wanted * min(1.0, afforded))
    reserve = np.clip(afforded, 1, _MOST_RESERVE)
    coefficients = transitions.coefficients(values, 0).bare()
    tasks = [
        (kinetics, likelihood.plan.take(u), coefficients.take(u), paths[u[0]], reserve, draws, seed.child(i))
        for i, u in enumerate(transitions.of_interval[:, None])
    ]
    drawn = []
    for u, answer in zip(transitions.of_interval, workers.map(_bridge, tasks, local=True), strict=True):
        if answer is None:
            raise RuntimeError(f"No bridge was found {transitions.describe(u)}.")
        drawn.append(_Drawn(*answer))
    return drawn


def _through_sequences(
    sequences: Sequences, values: np.ndarray, draws: int, budget: float, seed: Seed, workers: Workers
) -> list[_Drawn]:
    """Draw paths for each interval of the sequences, by filtering and tracing back."""
    likelihood = ParticleFilter(sequences, seed.child("filter"), Budget(budget), workers)
    steps = likelihood.intervals(_checked(likelihood, values, draws))
    plan = likelihood.aimed.plan(likelihood.style)
    wanted = 2 * max(_SURPLUS * draws, _LEAST_SIZE) * steps.paths / steps.effective_size
    sizes = np.clip(wanted * min(1.0, budget / (2 * wanted @ (plan.events + plan.overhead))), 100, MOST_PARTICLES)
    tasks = [
        (likelihood.aimed, plan, piece, sizes[sequences.steps(piece)].astype(int), draws, seed.child("stretch", piece))
        for piece in range(len(sequences))
    ]
    drawn = []
    for piece, answer in enumerate(workers.map(trace_back, tasks, local=True)):
        if answer is None:
            raise RuntimeError(
                f"No particle got through the sequence to {sequences.intervals.describe(sequences.steps(piece)[-1])}."
            )
        drawn += [_Drawn(events, answer[2], None if k else answer[1]) for k, events in enumerate(answer[0])]
    return drawn


def sample_bridges(
    network: ReactionNetwork,
    data: Any,
    rates: Mapping[str, float] | None = None,
    *,
    draws: int = 1000,
    max_events: float | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> Bridges:
    """Draw the whole path, every reaction and hidden species included, given all of `data`.

    The result has `path(draw)`, `on_grid(times)`, `bands(times)`, `at_rows()` and `expectation(function)`. The other
    options are as in `fit_frem`.

    If each path is one individual, the draws are exact and independent, and `at_rows()` gives the chance of each true
    stage at each row. A path with a weight is drawn as one of those that it stands for.

    Paths leap if the model has a fixed step, noise in its rates or an unknown time, or if their events would be too
    many to hold. They are then known at each step, or on a grid of at least 200 stretches, and hold any Brownian motion
    like a species.
    """
    draws = whole_number("draws", draws)
    seed = Seed.from_user(random_seed)
    series = bind(network, data)
    rates = spread(network._groups, rates, series.parameters.names, "rates")
    given = named_values({} if rates is None else rates, series.parameters.names, "rates")
    budget = None if max_events is None else positive_number("max_events", max_events)
    bridges = bridges_through(network, series, series.parameters.inward(given, "rates"), draws, seed, budget, cores)
    if not bridges.species:
        raise DataError("These data hold only changes, so no count can be drawn. Give a first count in `initial`.")
    return bridges


def bridges_through(
    network: ReactionNetwork,
    series: Series,
    values: np.ndarray,
    draws: int,
    seed: Seed,
    budget: float | None = None,
    cores: int | None = None,
) -> Bridges:
    """Do the work of `sample_bridges`, on checked input."""
    series = replace(series, source=copy.copy(series.source))
    series.source._weights = None  # a path is drawn once, however many it stands for
    if series.individuals is not None:
        if not isinstance(series, StageSeries):
            pose(series)  # which refuses a move that the network cannot make
        return stage_bridges(series, values, draws, seed)
    problem = pose(sliced(series, values, _SLICING_ERROR), merge=False)
    if series.leaping or series.parameters.declined or _has_too_many_events(problem, values, draws):
        return _by_leaps(network, problem.series, values, draws, seed, budget, cores)
    options = draws, budget or budget_for(series), seed
    direct, filtered = [], []
    with Workers(cores) as workers:
        if problem.transitions is not None:
            direct = _through_transitions(problem.transitions, values, *options, workers)
        if problem.sequences is not None:
            filtered = _through_sequences(problem.sequences, values, *options, workers)
    sources = {True: iter(direct), False: iter(filtered)}
    return _assemble(network, series, [next(sources[is_direct]) for is_direct in problem.direct.tolist()], draws)


def _has_too_many_events(problem: Problem, values: np.ndarray, draws: int) -> bool:
    return may_leap(problem.series) and draws * typical_firings(problem, values)[1].sum() > _limits.BRIDGE_EVENTS


def _by_leaps(
    network: ReactionNetwork,
    series: Series,
    values: np.ndarray,
    draws: int,
    seed: Seed,
    budget: float | None,
    cores: int | None,
) -> Bridges:
    paths = len(series.labels)
    with Workers(cores) as workers:
        drawn = [
            off_main_thread(lineages, series.only(k), values, draws, 1 / paths, budget, seed.child(k), workers)
            for k in range(paths)
        ]
    _warn_if_few(min(path.size for path in drawn), draws)
    return LeaptBridges(series, *_with_products(network, series, np.array([path.start for path in drawn])), drawn)


def _warn_if_few(size: float, draws: int) -> None:
    if size < draws:
        warn(
            f"The draws rest on only about {size:.0f} different bridges of some interval. Check the rates, or raise "
            "`max_events`."
        )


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
    _warn_if_few(sizes.min(), draws)
    return Bridges(series, *_with_products(network, series, starts), Events.stack(parts), sizes)


def _with_products(network: ReactionNetwork, series: Series, starts: np.ndarray) -> tuple[Kinetics, np.ndarray]:
    """Add the products that the likelihood left out. Each follows from the firings, if its start is given."""
    draws = starts.shape[1]
    columns = dict(zip(series.kinetics.species, np.moveaxis(starts, -1, 0), strict=True))
    for name, distribution in series.source._initial.items():
        priors = [distribution.of(label) for label in series.labels.tolist()]
        if name not in columns and all(isinstance(one, Distribution) and len(one.counts) == 1 for one in priors):
            columns[name] = np.array([[one.mean] * draws for one in priors if one is not None])
    species = [name for name in network.species if name in columns]
    starts = np.stack([columns[name] for name in species], axis=-1) if species else starts[..., :0]
    return kinetics_on(network, species), starts
