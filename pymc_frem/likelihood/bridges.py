"""Whole paths through the observations (the paper's section 2).

Pairs of half paths are drawn from a bank by their weights, and then simulated again from their streams' numbers, this
time with every event written down.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, positive_number, warn, whole_number
from pymc_frem._workers import RandomSeed, Seed, Workers, stop_if_abandoned
from pymc_frem.data.feasibility import refuse_impossible
from pymc_frem.data.series import bind
from pymc_frem.data.transitions import transitions_of
from pymc_frem.kernels import banks, join
from pymc_frem.kernels.ssa import advance
from pymc_frem.likelihood.banks import Bank, draw_bank, largest_block
from pymc_frem.likelihood.forward_reverse import ForwardReverse, default_budget
from pymc_frem.likelihood.loglik import sharpen
from pymc_frem.likelihood.paths import Bridges, Events
from pymc_frem.likelihood.proposals import Plan
from pymc_frem.network.network import ReactionNetwork, named_values
from pymc_frem.network.tables import Tables

_SURPLUS = 10  # the banks' effective size for each draw, so that draws seldom share a half
_LEAST_SURPLUS = 3  # below it, the pilot has flattered the proposal and more banks are drawn
_MOST_STRETCH = 16.0


@dataclass(frozen=True)
class _Candidates:
    """Pairs drawn from one bank: their streams' numbers (2, draws) and their events (2, draws)."""

    key: np.uint64
    logp: float
    concentration: float
    numbers: np.ndarray
    fired: np.ndarray


def choose_pairs(bank: Bank, rates: np.ndarray, draws: int, generator: np.random.Generator) -> np.ndarray:
    """Rows (2, draws) of a one-interval bank: a forward half by its share, then a partner from its cell."""
    split, cells = bank.bounds[0, 1], bank.bounds[0, 3]
    per_count = np.concatenate([np.log(np.where(rates > 0, rates, 1.0)), -rates, [1.0]])
    share, mass = np.empty(len(bank.cell)), np.empty(cells)
    join.shares(bank.cell, split, cells, per_count @ bank.record[:, : len(share)], share, mass)
    ahead = generator.choice(split, draws, p=share[:split] / share[:split].sum())
    order = split + np.argsort(bank.cell[split:], kind="stable")
    reached = np.concatenate([[0.0], np.cumsum(share[order])])
    first, stop = (np.searchsorted(bank.cell[order], bank.cell[ahead], side) for side in ("left", "right"))
    target = reached[first] + generator.random(draws) * (reached[stop] - reached[first])
    return np.stack([ahead, order[np.clip(np.searchsorted(reached, target, "right") - 1, first, stop - 1)]])


def replay(tables: Tables, plan: Plan, key: np.uint64, numbers: np.ndarray, room: int) -> np.ndarray:
    """The events (rows, 3) of the pairs `numbers` (2, draws) of a one-interval plan: pair, time and reaction."""
    (ahead, segments, balanced), length = plan.layout[0], plan.length[0]
    found, journal = [np.empty((0, 3))], np.empty((room, 3))
    for side, moves in enumerate((tables.forward, tables.balanced if balanced else tables.reverse)):
        states = np.tile(plan.ends[0, side], (numbers.shape[1], 1))
        record, clock = np.zeros((len(states), 2 * len(tables.lines) + 1)), length.sum() * side
        for k in range(ahead, segments) if side else range(ahead):
            fired = advance(
                tables.forward, moves, bool(side), plan.rates[0, k], length[k], np.uint64(banks.segment_key(key, k)),
                numbers[side].copy(), plan.most[0], states, record, journal,
            )  # fmt: skip
            found.append(journal[:fired] * [1, -1 if side else 1, 1] + [0, clock, 0])
            clock += -length[k] if side else length[k]
    return np.concatenate(found)


def _pooled(pools: list[_Candidates]) -> tuple[np.ndarray, float]:
    """The share of each of some banks of one size, and their effective size together."""
    logp = np.array([pool.logp for pool in pools])
    weight = np.exp(logp - logp.max())
    weight /= weight.sum()
    return weight, 1.0 / (weight**2 @ [pool.concentration for pool in pools])


def _bridge(
    tables: Tables, plan: Plan, rates: np.ndarray, paths: float, stretch: float, draws: int, seed: Seed
) -> tuple[np.ndarray, float] | None:
    """The events of `draws` bridges of a one-interval plan, and the effective size behind them.

    If `paths` prove too few, up to `stretch` times as many are drawn.
    """
    blocks = int(np.ceil(paths / largest_block(tables, plan)[0]))
    generator = seed.child("choice").generator()
    pools: list[_Candidates] = []
    for block, key in enumerate(seed.keys(int(blocks * stretch))):
        stop_if_abandoned()
        if block >= blocks and pools and _pooled(pools)[1] >= _LEAST_SURPLUS * draws:
            break
        bank = draw_bank(tables, plan, np.array([np.ceil(paths / blocks)]), np.array([key]), keep=False)
        terms = bank.weigh(rates, curvature=False)
        if terms.found[0]:
            rows = choose_pairs(bank, rates, draws, generator)
            fired = bank.record[: len(rates), rows].sum(axis=0)
            pools.append(_Candidates(key, terms.logp[0], terms.concentration[0], bank.number[rows], fired))
    if not pools:
        return None
    weight, size = _pooled(pools)
    source, found = generator.choice(len(pools), draws, p=weight), []
    for k, pool in enumerate(pools):
        if (chosen := np.flatnonzero(source == k)).size:
            events = replay(tables, plan, pool.key, pool.numbers[:, chosen], int(pool.fired[:, chosen].sum()))
            events[:, 0] = chosen[events[:, 0].astype(int)]
            found.append(events)
    return np.concatenate(found), size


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
    """Draws of the whole path, every reaction included, given that it passes through all of `data`.

    The result has `path(draw)`, `on_grid(times)` and `expectation(function)`. The other options are as in `fit_frem`.
    """
    draws, seed = whole_number("draws", draws), Seed.from_user(random_seed)
    series = bind(network, data)
    transitions, tables = transitions_of(series), series.tables
    values = named_values({} if rates is None else rates, network.parameters, "rates")
    refuse_impossible(transitions)
    budget = default_budget(transitions) if max_events is None else positive_number("max_events", max_events)
    with Workers(cores) as workers:
        likelihood = ForwardReverse(transitions, seed.child("pilot"), budget, workers)
        here = sharpen(likelihood, values, np.inf)
        if likelihood.impossible.any():
            place = transitions.describe(int(likelihood.impossible.argmax()))
            raise DataError(f"With a rate of 0 the network cannot make the transition {place}.")
        if (fault := likelihood.trouble(here)) is not None:
            if not here.terms.found.all():
                raise RuntimeError(fault)
            warn(fault)
        if draws * (here.count @ here.terms.firings).sum() > _limits.BRIDGE_EVENTS:
            raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} events.")
        wanted = max(_SURPLUS * draws, 1000) * here.terms.paths / here.terms.effective_size
        afforded = budget / (here.count * wanted @ likelihood.cost)
        paths, stretch = np.maximum(here.terms.paths, wanted * min(1.0, afforded)), np.clip(afforded, 1, _MOST_STRETCH)
        c = tables.reaction_rates(values)
        tasks = [
            (tables, likelihood.plan.take(np.array([u])), c, paths[u], stretch, draws, seed.child(i))
            for i, u in enumerate(transitions.of_interval)
        ]
        answers = workers.map(_bridge, tasks, local=True)
    parts, sizes = [], np.full(len(series.labels), np.inf)
    for i, answer in enumerate(answers):
        if answer is None:
            raise RuntimeError(f"No bridge was found {transitions.describe(transitions.of_interval[i])}.")
        (draw, time, reaction), path = answer[0].T, transitions.path[i]
        start, end = transitions.start_time[i], transitions.end_time[i]
        # Rounding must not carry an event across an observation.
        time = np.clip(start + time, np.nextafter(start, end), end)
        order = np.argsort(answer[0][:, 1], kind="stable")
        parts.append(Events(path * draws + draw.astype(np.int64), time, reaction.astype(np.int32)).take(order))
        sizes[path] = min(sizes[path], answer[1])
    if sizes.min() < draws:
        advice = "Raise `max_events`" if stretch < _MOST_STRETCH else "A few carry most of the weight; check the rates"
        warn(f"The draws rest on only about {sizes.min():.0f} different bridges of some interval. {advice}.")
    first = np.flatnonzero(np.diff(series.path, prepend=-1))
    spans = np.column_stack([series.time[first], series.time[np.append(first[1:], 0) - 1]])
    starts = np.broadcast_to(series.values[first, None], (len(first), draws, len(tables.species)))
    return Bridges(tables, series.labels, spans, starts, Events.stack(parts), sizes)
