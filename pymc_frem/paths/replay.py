"""Chosen half paths, simulated again from their streams' numbers with every event written down.

A bank keeps only sums along its paths. But a path depends on nothing except its key and number, so the few that are
wanted whole can be had again.
"""

from functools import partial

import numpy as np

from pymc_frem._interrupts import halt_flag
from pymc_frem._workers import Seed
from pymc_frem.kernels.bridges import join
from pymc_frem.kernels.bridges.banks import segment_key
from pymc_frem.kernels.ssa import NO_JOURNAL, advance
from pymc_frem.likelihood.bridges.banks import Bank, counted_bridges, draw_bank, largest_block, log_weights, record_rows
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, event_caps, plain_plan
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients

_PICTURE_PATHS = 5000  # among which a picture's pairs are sought; it can do without them


def choose_within(
    group: np.ndarray, weight: np.ndarray, wanted: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Draw, for each of the groups `wanted`, one of its rows by weight."""
    order = np.flatnonzero(weight > 0)
    order = order[np.argsort(group[order], kind="stable")]
    group, weight = group[order], weight[order]
    reached = np.concatenate([[0.0], np.cumsum(weight / np.bincount(group, weight)[group])])
    first = np.searchsorted(group, wanted, "left")
    stop = np.searchsorted(group, wanted, "right")
    target = reached[first] + generator.random(len(wanted)) * (reached[stop] - reached[first])
    return order[np.clip(np.searchsorted(reached, target, "right") - 1, first, stop - 1)]


def choose_pairs(bank: Bank, coefficients: Coefficients, draws: int, generator: np.random.Generator) -> np.ndarray:
    """Draw rows (2, draws) of a one-interval bank: a forward half by its share, then a partner from its cell."""
    split, cells = bank.bounds[0, 1], bank.bounds[0, 3]
    share = np.empty(len(bank.cell))
    mass = np.empty(cells)
    join.shares(bank.cell, split, cells, log_weights(bank.record[:, : len(share)], coefficients), share, mass)
    ahead = generator.choice(split, draws, p=share[:split] / share[:split].sum())
    return np.stack([ahead, split + choose_within(bank.cell[split:], share[split:], bank.cell[ahead], generator)])


def replay(kinetics: Kinetics, plan: Plan, key: np.uint64, numbers: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """List the events (rows, 3) of the pairs `numbers` (2, draws) of a one-interval plan: pair, time and reaction.

    `ends` (2, draws or 1, species) are the states from which the halves set out.
    """
    if plan.counted[0]:
        bridges = counted_bridges(kinetics, plan)
        streams = numbers[0].astype(np.int64)
        spare = np.empty((record_rows(kinetics, plan), len(streams))), 0, streams.copy()
        journal = np.empty((bridges.draw(0, key, streams, *spare)[1], 3))
        bridges.draw(0, key, streams, *spare, journal)
        return journal
    ahead, segments, balanced = plan.layout[0]
    length = plan.length[0]
    journals = [np.empty((0, 3))]
    for side, moves in enumerate((kinetics.forward, kinetics.balanced if balanced else kinetics.reverse)):
        streams = numbers[side].astype(np.int64)
        clock = length.sum() * side
        states = np.array(np.broadcast_to(ends[side], (len(streams), ends.shape[-1])).T, order="C")
        record = np.zeros((record_rows(kinetics, plan), len(streams)))
        for k in range(ahead, segments) if side else range(ahead):
            inner = plan.inner[0, plan.slices[0, k]]
            rows = record[2 * kinetics.channels * plan.slices[0, k] :]
            laws = kinetics.forward._replace(inner=inner), moves._replace(inner=inner)
            stream_key = np.uint64(segment_key(key, k))
            move = partial(advance, *laws, bool(side), plan.rates[0, k], length[k], stream_key, streams, plan.most[0])
            journal = np.empty((move(states.copy(), rows.copy(), 0, NO_JOURNAL, halt_flag()), 3))
            move(states, rows, 0, journal, halt_flag())
            journals.append(journal * [1, -1 if side else 1, 1] + [0, clock, 0])
            clock += -length[k] if side else length[k]
    return np.concatenate(journals)


def plain_halves(
    kinetics: Kinetics, ends: np.ndarray, coefficients: Coefficients, paths: int, pairs: int, seed: Seed
) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Draw half paths for a picture: `paths` as they come, then `pairs` that meet.

    Returns a list for each direction, with each half's corners (times, states).
    """
    endpoints = Endpoints(ends[None], coefficients)
    duration = coefficients.duration[0]
    plan = plain_plan(endpoints, 0.5, event_caps(kinetics, endpoints))
    key = seed.keys(1)
    numbers = np.tile(np.arange(paths), (2, 1))
    bank = draw_bank(kinetics, plan, np.minimum(largest_block(kinetics, plan), _PICTURE_PATHS), key)
    if len(bank.cell):
        numbers = np.hstack([numbers, bank.number[choose_pairs(bank, coefficients, pairs, seed.generator())]])
    events = replay(kinetics, plan, key[0], numbers, ends[:, None])
    halves = []
    for side, sign in enumerate((1, -1)):
        half = events[sign * (events[:, 1] - duration / 2) < 0]
        half = half[np.argsort(sign * half[:, 1], kind="stable")]
        lines = []
        for pair in range(numbers.shape[1]):
            _, times, reactions = half[half[:, 0] == pair].T
            states = np.vstack([ends[side], sign * kinetics.jumps[reactions.astype(int)]]).cumsum(axis=0)
            lines.append((np.r_[side * duration, times.repeat(2), duration / 2], states.repeat(2, axis=0)))
        halves.append(lines)
    return halves
