"""A bootstrap particle filter (Gordon, Salmond and Smith 1993), whole in one call. With nothing seen it simulates.

Particles are held in blocks (blocks, d, WIDTH), and each block crosses a whole leg while it is in the cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.lanes import WIDTH, fused, load, spread, store, summed, where
from pymc_frem.kernels.laws import given
from pymc_frem.kernels.leaps.moves import INVALID, Dynamics, cross, rows_of
from pymc_frem.kernels.noise import NEGATIVE_BINOMIAL, POISSON, mean_line, measure, reads_count
from pymc_frem.kernels.streams import log, subkey, uniform
from pymc_frem.kernels.vectors import exponentiate

DONE, OVER_BUDGET, NOT_VALID = range(3)
_REMEMBERED = 512  # log-probabilities of one cell, by the count
_AS_POISSON = 1e11  # the size of a negative binomial from which its own formula would lose more than it differs by


class Route(NamedTuple):
    """Legs, each of which is entered, crossed in slices of time, and ends in a row."""

    first: np.ndarray  # (legs + 1,) each one's first slice
    kind: np.ndarray  # (slices,)
    length: np.ndarray
    c: np.ndarray  # (slices, coefficients)
    afresh: np.ndarray  # (legs, species) the measures that are set back on entering
    restart: np.ndarray  # (species, species)
    change: np.ndarray  # (legs,) the reaction that then fires so many times, as far as its reactants last
    amount: np.ndarray
    needs: np.ndarray  # (J, species)
    jumps: np.ndarray  # (J, d)


class Seen(NamedTuple):
    kinds: np.ndarray  # (species,)
    arguments: np.ndarray  # (1 or legs, species, 3 or more)
    cells: np.ndarray  # (legs, species)


class Kept(NamedTuple):
    """Room for what a pass is to remember. An array of length 0 asks for nothing."""

    states: np.ndarray  # (legs, blocks or 1, d, WIDTH) before each row is weighed
    block: np.ndarray  # (legs,) the only block of each leg to keep
    parents: np.ndarray  # (legs in which anything is measured, particles)


NOTHING = Kept(np.empty((0, 0, 0, 0)), np.empty(0, np.int64), np.empty((0, 0), np.int32))


@helper
def _enter(route: Route, leg: int, x: np.ndarray) -> None:
    size, j = len(route.restart), route.change[leg]
    for s in range(size):
        if route.afresh[leg, s]:
            total = spread(0.0)
            for r in range(size):
                total = fused(load(x, r), route.restart[s, r], total)
            store(x, s, total)
    for lane in range(WIDTH if route.amount[leg] > 0.0 else 0):
        firings = route.amount[leg]
        for s in range(size):
            if x[s, lane] < route.needs[j, s] and route.needs[j, s] > 0.0:
                firings = 0.0
            elif route.needs[j, s] > 0.0 and route.jumps[j, s] < 0.0:
                firings = min(firings, np.floor((x[s, lane] - route.needs[j, s]) / -route.jumps[j, s]) + 1.0)
        for s in range(route.jumps.shape[1]):
            x[s, lane] += firings * route.jumps[j, s]


@helper
def _cross_leg(
    model: Dynamics,
    route: Route,
    leg: int,
    x: np.ndarray,
    counter: np.ndarray,
    fineness: float,
    few: float,
    most: float,
) -> tuple[int, int, float]:
    """Take one block through a leg, and return as `run` does, with the work for each lane."""
    _enter(route, leg, x)
    work = 0.0
    for k in range(route.first[leg], route.first[leg + 1]):
        c, laws = route.c[k], given(model.laws, route.c[k, len(model.source) :])
        own = Dynamics(laws, model.d, model.counted, model.paced, model.source, model.order, model.white, model.walk)
        taken = cross(own, route.kind[k], c, route.length[k], x, counter, fineness, few, most - work)
        if taken == INVALID:
            return NOT_VALID, k, work
        work += taken
        if work > most:
            return OVER_BUDGET, k, work
    return DONE, 0, work


@helper
def _weigh_reports(kind: int, own: np.ndarray, y: float, s: int, states: np.ndarray, logs: np.ndarray) -> None:
    """Add the log-probability of a Poisson or a negative binomial y. Only its ratio to that at 1 reads the count."""
    scale, offset = mean_line(kind, (own[0], own[1], own[2]))
    size, at_one = own[0] if kind == NEGATIVE_BINOMIAL else math.inf, scale + offset
    level = measure(kind, own, y, 1.0) - y * math.log(at_one)
    level += (size + y) * math.log1p(at_one / size) if size < _AS_POISSON else at_one
    for block in range(len(states)):
        count = load(states[block], s)
        mean = fused(count, scale, offset)
        fall = (size + y) * log(fused(mean, 1.0 / size, 1.0)) if size < _AS_POISSON else mean
        logp = where(mean > 1e-300, fused(log(mean), y, level) - fall, -math.inf if y > 0.0 else 0.0)
        store(logs, block, load(logs, block) + where(count < 0.0, -math.inf, logp))


@helper
def _weigh(seen: Seen, leg: int, states: np.ndarray, logs: np.ndarray, known: np.ndarray) -> bool:
    """Put each particle's log weight in `logs`, and tell whether anything was measured."""
    logs.fill(0.0)
    is_measured = False
    for s in range(len(seen.kinds)):
        y, kind, own = seen.cells[leg, s], seen.kinds[s], seen.arguments[leg * (len(seen.arguments) > 1), s]
        if math.isnan(y):
            continue
        is_measured = True
        is_report = (kind == POISSON) | (kind == NEGATIVE_BINOMIAL)
        if is_report and not reads_count(own) and measure(kind, own, 1.0, 1.0) > -math.inf:
            _weigh_reports(kind, own, y, s, states, logs)
            continue
        known.fill(math.nan)
        for i in range(logs.size):
            count = states[i // WIDTH, s, i % WIDTH]
            slot = int(count) & (_REMEMBERED - 1)
            if known[slot, 0] != count:
                known[slot, 0], known[slot, 1] = count, measure(kind, own, y, count)
            logs[i] += known[slot, 1]
    return is_measured


@helper
def _resample(weights: np.ndarray, total: float, shift: float, parents: np.ndarray) -> None:
    """Choose particles systematically, with one uniform `shift` for all."""
    n, parent, reached = weights.size, 0, weights[0]
    for i in range(n):
        goal = (i + shift) * (total / n)
        while reached < goal and parent < n - 1:
            parent += 1
            reached += weights[parent]
        parents[i] = parent


@helper
def _inherit(parents: np.ndarray, states: np.ndarray, chosen: np.ndarray) -> None:
    for i in range(parents.size):
        for s in range(states.shape[1]):
            chosen[i // WIDTH, s, i % WIDTH] = states[parents[i] // WIDTH, s, parents[i] % WIDTH]


@helper
def _copy(source: np.ndarray, target: np.ndarray, rows: int) -> None:
    for s in range(rows):
        store(target, s, load(source, s))


@kernel
def run(
    model: Dynamics,
    route: Route,
    seen: Seen,
    low: int,
    high: int,
    states: np.ndarray,
    key: Any,
    first_number: int,
    fineness: float,
    few: float,
    most: float,
    halt: np.ndarray,
    found: np.ndarray,
    kept: Kept,
) -> tuple[int, int, float]:
    """Filter `states` through the legs `low:high`, and return a status, the slice at fault, and the work.

    `found` (legs, 2) receives each leg's log-probability and one over its effective sample size. Particles go on
    unweighted from a row that none of them can give. No block may take more work for each lane than `most`. One that
    meets an invalid propensity is left in `states[0]`.
    """
    blocks, d = len(states), model.d
    x, counter = np.zeros((rows_of(model).end, WIDTH)), np.empty((1, WIDTH), np.uint64)
    here, spare = states, np.empty_like(states)
    weights, known, spent = np.empty(blocks * WIDTH), np.empty((_REMEMBERED, 2)), np.zeros(blocks)
    counters, work = np.empty((blocks, WIDTH), np.uint64), 0.0
    parents, weighed = np.empty(blocks * WIDTH, np.int32), 0
    for i in range(blocks * WIDTH):
        counters[i // WIDTH, i % WIDTH] = subkey(key, first_number + i)
    for leg in range(low, high):
        for block in range(blocks):
            if halt[0]:
                return DONE, 0, work
            _copy(here[block], x, d)
            store(counter, 0, load(counters, block))
            status, at, taken = _cross_leg(model, route, leg, x, counter, fineness, few, most - spent[block])
            spent[block] += taken
            work += WIDTH * taken
            if status != DONE:
                _copy(x, states[0], d)
                return status, at, work
            store(counters, block, load(counter, 0))
            _copy(x, here[block], d)
            if len(kept.states) and not len(kept.block):
                _copy(x, kept.states[leg, block], d)
        if len(kept.block):
            _copy(here[kept.block[leg]], kept.states[leg, 0], d)
        found[leg, 0], found[leg, 1] = 0.0, 1.0 / weights.size
        if not _weigh(seen, leg, here, weights, known):
            continue
        if len(kept.parents):
            parents, weighed = kept.parents[weighed], weighed + 1
        top = -math.inf
        for i in range(weights.size):
            top = weights[i] if weights[i] > top else top
        if top == -math.inf:
            found[leg, 0] = top
            continue
        for block in range(blocks):
            store(weights, block, load(weights, block) - top)
        exponentiate(weights)
        first = second = spread(0.0)
        for block in range(blocks):
            first, second = first + load(weights, block), fused(load(weights, block), load(weights, block), second)
        total = summed(first)
        found[leg, 0], found[leg, 1] = top + math.log(total / weights.size), summed(second) / total**2
        _resample(weights, total, uniform(key, -1 - leg), parents)
        _inherit(parents, here, spare)
        here, spare = spare, here
        work += weights.size
    return DONE, 0, work
