"""Walks on the lattice of counts: widening a set of states, connecting it to the data, and linking its reactions.

States live in a `Pool`, a hash table with fixed room. A function that finds it full gives up, and the caller begins
again with a larger one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.hashing import slot_of
from pymc_frem.kernels.jit import helper, routine
from pymc_frem.kernels.laws import READS_INNER, STACK_ROWS, Laws, factor, given
from pymc_frem.kernels.noise import EXACT, measure
from pymc_frem.kernels.states.jump_chain import DEAD, OPEN

MET, MEMBER, CONNECTED, HOPELESS = range(4)  # a state is just known; in the set; with a way to the data; with none
FULL = -3
_SHORT_OF_BEST = 2.0  # nats by which a state may fit a noisy row worse than the goal does, and still end a search
_STALLED = 48  # states that a search may pass without a better fit, before it settles for the best that it has met
_SPREAD = 5.0  # nats that it costs to stray by the root of a reaction's expected firings, a little under the truth


class Step(NamedTuple):
    """A network over one interval, and the row at its end."""

    laws: Laws
    inner: np.ndarray  # (slices, K) of time
    nu: np.ndarray  # (J, species)
    firings: np.ndarray  # (J,) each rate times the duration; a reaction at 0 is left out
    active: np.ndarray  # (J,)
    box: np.ndarray  # (2, species) outside which the row cannot be reached
    goal: np.ndarray  # (species,) the counts that the row suggests; NaN for none
    kinds: np.ndarray  # (species,) of noise
    arguments: np.ndarray  # (QUAD, species, 3)
    y: np.ndarray  # (species,)


class Pool(NamedTuple):
    states: np.ndarray  # (room, species)
    table: np.ndarray
    status: np.ndarray  # (room,)
    credit: np.ndarray  # (room,) nats left to spend on moves from here
    size: np.ndarray  # (1,)


@routine
def new_pool(room: int, species: int) -> Pool:
    slots = 16
    while slots < 2 * room:
        slots *= 2
    table = np.empty(slots, np.int32)
    table.fill(-1)
    return Pool(np.empty((room, species)), table, np.empty(room, np.int8), np.empty(room), np.zeros(1, np.int64))


@helper
def find(pool: Pool, step: Step, x: np.ndarray, add: bool) -> int:
    """The row of the state x. It is DEAD if x is hopeless, and OPEN if x is absent and not to be added, or FULL."""
    for s in range(x.size):
        if not step.box[0, s] <= x[s] <= step.box[1, s]:
            return DEAD
    slot = slot_of(pool.table, pool.states, x)
    row = int(pool.table[slot])
    if row >= 0:
        return DEAD if pool.status[row] == HOPELESS else row
    row = pool.size[0]
    if not add or row == len(pool.states):
        return FULL if add else OPEN
    for s in range(x.size):
        pool.states[row, s] = x[s]
    pool.table[slot], pool.status[row], pool.credit[row], pool.size[0] = row, MET, -1.0, row + 1
    return row


@helper
def neighbour(pool: Pool, step: Step, origin: np.ndarray, j: int, x: np.ndarray, add: bool) -> int:
    """As `find`, for the state that reaction j leads to from `origin`. That is left in x."""
    for s in range(x.size):
        x[s] = origin[s] + step.nu[j, s]
    return find(pool, step, x, add)


@helper
def log_fit(step: Step, x: np.ndarray, lane: int) -> float:
    """The log-probability of the row if the state is x."""
    total = 0.0
    for s in range(x.size):
        total += measure(step.kinds[s], step.arguments[lane, s], step.y[s], x[s])
    return total


@helper
def _good_fit(step: Step) -> float:
    """The log-probability of the row from which a state counts as having reached it.

    Under noise any state gives the row some chance. But if a state's way towards the measurement is missing from the
    set, bridges shun that state, and so never show that anything is lost there.
    """
    total = -_SHORT_OF_BEST
    for s in range(step.y.size):
        kind, y = step.kinds[s], step.y[s]
        below = measure(kind, step.arguments[0, s], y, np.floor(step.goal[s]))
        above = measure(kind, step.arguments[0, s], y, np.ceil(step.goal[s]))
        total += 0.0 if kind == EXACT else max(below, above)
    return max(total, -1e300)


@helper
def _mean_factor(step: Step, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """The mean of g_j over the slices of time, or NaN if it is not valid in one."""
    total, slices = 0.0, len(step.inner) if step.laws.first[j, READS_INNER] else 1
    for k in range(slices):
        g = factor(given(step.laws, step.inner[k]), j, x, stack)
        total += g / slices if 0.0 <= g < math.inf else math.nan
    return total


@helper
def _factor(step: Step, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """That mean, or 0 where it is not valid."""
    g = _mean_factor(step, j, x, stack)
    return g if g > 0.0 else 0.0


@routine
def widen(pool: Pool, step: Step, boldness: float) -> None:
    """Add the states that members can reach on their credit.

    A move is cheap if its reaction fires often, and costly if it runs against the drift, as in detailed balance.
    """
    (J, d), room = step.nu.shape, len(pool.states)
    stack, x, firings, overlap = np.empty(STACK_ROWS), np.empty(d), np.empty(J), np.zeros((J, J))
    for j in range(J):
        for k in range(J):
            for s in range(d):
                overlap[j, k] += step.nu[j, s] * step.nu[k, s]
    queue, queued, head, tail = np.empty(room + 1, np.int32), np.zeros(room, np.int8), 0, 0
    for i in range(pool.size[0]):
        if pool.credit[i] > 0.0:
            queue[tail], queued[i], tail = i, 1, tail + 1
    while head != tail:
        i = queue[head]
        head, queued[i] = (head + 1) % (room + 1), 0
        for j in range(J):
            firings[j] = step.firings[j] * _factor(step, j, pool.states[i], stack)
        for j in range(J):
            if not firings[j] > 0.0:
                continue
            along = against = 0.0
            for k in range(J):
                along += firings[k] if overlap[j, k] > 0.0 else 0.0
                against += firings[k] if overlap[j, k] < 0.0 else 0.0
            cost = (1.0 + _SPREAD / math.sqrt(firings[j]) + 1.0 / firings[j]) * max(
                1.0, against / max(along, firings[j])
            )
            cost = math.log(cost) / boldness
            credit = pool.credit[i] - cost
            if credit < 0.0:
                continue
            row = neighbour(pool, step, pool.states[i], j, x, True)
            if row == FULL:
                return
            if row >= 0 and credit > pool.credit[row] + min(cost / 2, 0.5):
                pool.credit[row], pool.status[row] = credit, max(pool.status[row], MEMBER)
                if not queued[row]:
                    queue[tail], queued[row], tail = row, 1, (tail + 1) % (room + 1)


@helper
def _distance(step: Step, x: np.ndarray) -> float:
    total = 0.0
    for s in range(x.size):
        total += (x[s] - step.goal[s]) ** 2 if step.goal[s] == step.goal[s] else 0.0
    return math.sqrt(total)


@routine
def connect(pool: Pool, step: Step, origins: np.ndarray, patience: int) -> None:
    """Give each of the rows `origins` a path to a connected state, or to one that fits the row of data well.

    The search goes greedily towards the goal, and settles for the best fit that it meets. If it runs out of states or
    of `patience` and none of them can give the row, they are all hopeless.
    """
    (J, d), room = step.nu.shape, len(pool.states)
    stack, x = np.empty(STACK_ROWS), np.empty(d)
    heap, rank, met = np.empty(room, np.int64), np.empty(room), np.empty(room, np.int64)
    parent, search, depth = np.empty(room, np.int64), np.zeros(room, np.int64), np.empty(room)
    good = _good_fit(step)
    for number in range(1, origins.size + 1):
        i = origins[number - 1]
        if pool.status[i] >= CONNECTED:
            continue
        heap[0], met[0], parent[i], search[i], depth[i], waiting, count = i, i, -1, number, 0.0, 1, 1
        limit = patience + 20.0 * _distance(step, pool.states[i])
        best, best_fit, stalled = -1, -math.inf, 0
        while waiting and count < limit and stalled < _STALLED:
            i, waiting = heap[0], waiting - 1
            fit = math.inf if pool.status[i] == CONNECTED else log_fit(step, pool.states[i], 0)
            stalled += best >= 0
            if fit > best_fit:
                best, best_fit, stalled = i, fit, 0
            if fit >= good:
                break
            at, moved = 0, heap[waiting]
            while 2 * at + 1 < waiting:
                child = 2 * at + 1
                child += child + 1 < waiting and rank[heap[child + 1]] < rank[heap[child]]
                if rank[heap[child]] >= rank[moved]:
                    break
                heap[at], at = heap[child], child
            heap[at] = moved
            for j in range(J):
                if not (step.active[j] and _factor(step, j, pool.states[i], stack) > 0.0):
                    continue
                row = neighbour(pool, step, pool.states[i], j, x, True)
                if row == FULL:
                    return
                if row < 0 or search[row] == number:
                    continue
                parent[row], search[row], depth[row], met[count] = i, number, depth[i] + 1.0, row
                # A little weight on the path's length keeps the search from running away along a hidden count.
                rank[row] = -1.0 if pool.status[row] == CONNECTED else _distance(step, x) + 0.05 * depth[row]
                at, waiting, count = waiting, waiting + 1, count + 1
                while at and rank[heap[(at - 1) // 2]] > rank[row]:
                    heap[at], at = heap[(at - 1) // 2], (at - 1) // 2
                heap[at] = row
        for k in range(count if best < 0 else 0):
            pool.status[met[k]] = HOPELESS
        while best >= 0:
            pool.status[best], best = CONNECTED, parent[best]


@routine
def link(pool: Pool, step: Step, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every row's targets and g, and the mask of members on a path from the rows `entries` to the data.

    Afterwards a member is CONNECTED if it has a path onward to a state that fits well. An invalid g is NaN.
    """
    (J, d), n = step.nu.shape, pool.size[0]
    stack, x = np.empty(STACK_ROWS), np.empty(d)
    target, source, g = np.empty((n, J), np.int32), np.empty((n, J), np.int32), np.zeros((n, J))
    target.fill(DEAD)
    source.fill(DEAD)
    marks, queue = np.zeros((3, n), np.bool_), np.empty(n, np.int64)
    good = _good_fit(step)
    for i in range(n):
        if pool.status[i] == MET or pool.status[i] == HOPELESS:
            continue
        fit = log_fit(step, pool.states[i], 0)
        marks[1, i], marks[2, i] = fit > -math.inf, fit >= good
        for j in range(J):
            g[i, j] = _mean_factor(step, j, pool.states[i], stack) if step.active[j] else 0.0
            if g[i, j] > 0.0:
                row = neighbour(pool, step, pool.states[i], j, x, False)
                target[i, j] = OPEN if row >= 0 and pool.status[row] == MET else row
                if target[i, j] >= 0:
                    source[row, j] = i
    for row in entries:
        if row >= 0 and MET < pool.status[row] < HOPELESS:
            marks[0, row] = True
    for side in range(3):
        links, waiting = source if side else target, 0
        for i in range(n):
            if marks[side, i]:
                queue[waiting], waiting = i, waiting + 1
        while waiting:
            waiting -= 1
            i = queue[waiting]
            for j in range(J):
                if links[i, j] >= 0 and not marks[side, links[i, j]]:
                    marks[side, links[i, j]] = True
                    queue[waiting], waiting = links[i, j], waiting + 1
    for i in range(n):
        if MET < pool.status[i] < HOPELESS:
            pool.status[i] = CONNECTED if marks[2, i] else MEMBER
        marks[0, i] &= marks[1, i]
    return target, g, marks[0]
