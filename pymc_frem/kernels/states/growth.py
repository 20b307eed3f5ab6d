"""Let the bridges choose the states of one interval.

The set begins as one path from the start to the data, widened by a guess. Then the master equation is solved on it
with a reflecting edge, which shows where bridges try to leave. The set grows there, in proportion to the log of those
tries, and sheds the states that bridges hardly use. That is repeated until the tries are few enough. So a set is a tube
around the bridges, however they bend, and is far smaller than a box around them.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, kernel, routine
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.jump_chain import DEAD, OPEN
from pymc_frem.kernels.states.state_sets import (
    CONNECTED,
    HOPELESS,
    MEMBER,
    Pool,
    Step,
    connect,
    find,
    link,
    log_fit,
    neighbour,
    new_pool,
    widen,
)
from pymc_frem.kernels.states.uniformization import Pack, Solution, hindsight, solve_at

GROWN, NO_ROOM, TOO_COSTLY, NO_PATH, INVALID = range(5)
_ROUNDS = 30
_PATIENCE = 5000  # states that a search for a way back to the set may meet
_LEAST_FIRINGS = 0.02  # to which the last lane raises a rare reaction, so that the set holds its routes too
_MARGIN = 0.5  # nats of credit beyond the need, so that one more round is seldom wanted
_BOLDEST = 4.0  # the most by which moves get cheaper while rounds fall short
_WASTE = 0.2  # the share of idle states that is worth a round to be rid of
_LISTING = 50.0  # the work of looking up one neighbour of a state, in each round
_OVERSHOOT = 2.0  # how much costlier a set may be before it is pruned
CHEAP, CHEAP_LOSS = 1e5, 2e-8  # the most work that counts as cheap, and the loss of a cheap set


class Grown(NamedTuple):
    states: np.ndarray  # (n, species)
    target: np.ndarray
    g: np.ndarray
    after: np.ndarray  # the row of each entry, or OPEN or DEAD
    exits: np.ndarray  # the rows that could give the measurement
    seen: np.ndarray  # (exits, QUAD) its log-probability


@helper
def _largest(quad: np.ndarray) -> float:
    """The maximum, or NaN if there is one. The method `max` is slow to compile."""
    most = quad[0]
    for lane in range(1, QUAD):
        if quad[lane] > most or math.isnan(quad[lane]):
            most = quad[lane]
    return most


@routine
def _gather(pool: Pool, step: Step, rows: np.ndarray, target: np.ndarray, g: np.ndarray, alive: np.ndarray) -> Grown:
    """The `alive` states of the pool as a set of their own, which is entered at the pool's `rows`."""
    (J, d), n, position = step.nu.shape, 0, np.empty(alive.size, np.int32)
    for i in range(alive.size):
        position[i] = n if alive[i] else DEAD if pool.status[i] == HOPELESS else OPEN
        n += alive[i]
    states, onward, factors = np.empty((n, d)), np.empty((n, J), np.int32), np.empty((n, J))
    after, exits, seen, count = np.empty(rows.size, np.int32), np.empty(n, np.int32), np.empty((n, QUAD)), 0
    for i in range(alive.size):
        at = position[i]
        if at < 0:
            continue
        for s in range(d):
            states[at, s] = pool.states[i, s]
        for j in range(J):
            onward[at, j], factors[at, j] = position[target[i, j]] if target[i, j] >= 0 else target[i, j], g[i, j]
        if log_fit(step, states[at], 0) > -math.inf:
            for lane in range(QUAD):
                seen[count, lane] = log_fit(step, states[at], lane)
            exits[count], count = at, count + 1
    for e in range(rows.size):
        after[e] = position[rows[e]] if rows[e] >= 0 else rows[e]
    return Grown(states, onward, factors, after, exits[:count], seen[:count])


@routine
def _solve(
    solver: int,
    step: Step,
    grown: Grown,
    chance: np.ndarray,
    c: np.ndarray,
    spans: np.ndarray,
    tail: float,
    most: float,
    halt: np.ndarray,
) -> Solution:
    """Solve the interval's slices, with every lane reflecting and the last lane's rare reactions raised."""
    (n, J), m, S, duration = grown.g.shape, len(chance), spans.size, 0.0
    for span in spans:
        duration += span
    for j in range(J):
        exposure = largest = 0.0
        for i in range(n):
            exposure, largest = exposure + grown.g[i, j] * duration / n, max(largest, grown.g[i, j])
        for s in range(S if step.active[j] and exposure > 0.0 else 0):
            c[s, j, QUAD - 1] = max(c[s, j, 0], _LEAST_FIRINGS / max(exposure, 1e-3 * duration * largest))
    way_out = m + (S - 1) * n  # between slices, every state passes the gate
    rows = way_out + len(grown.exits)
    before, after, seen = np.zeros(rows, np.int32), np.zeros(rows, np.int32), np.zeros((rows, QUAD))
    for row in range(rows):
        if m <= row < way_out:
            before[row] = after[row] = (row - m) % n
            continue
        before[row], after[row] = (0, grown.after[row]) if row < m else (grown.exits[row - way_out], 0)
        for lane in range(QUAD):
            seen[row, lane] = chance[row, lane] if row < m else grown.seen[row - way_out, lane]
    pieces, stages, gates = np.zeros(2, np.int64), np.zeros((S, 2), np.int64), np.zeros(S + 2, np.int64)
    pieces[1], gates[S + 1], limits, reflect = S, rows, np.empty(S), np.empty(QUAD, np.bool_)
    for s in range(S):
        stages[s, 1], gates[s + 1], limits[s] = n, m + s * n, most
    pack = Pack(pieces, stages, spans, grown.target, grown.g, grown.states, gates, before, after)
    reflect.fill(True)
    return solve_at(solver, (step.laws, pack, c, seen, reflect, tail, limits, np.zeros((n, J)), S > 0, halt))


@routine
def _weigh(grown: Grown, found: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The most, over the lanes, that bridges try each reaction (n, J), each entry, and each state (n,)."""
    (n, J), m, way_out = grown.g.shape, len(grown.after), len(found.posterior) - len(grown.exits)
    tries, entering, use = found.tries, np.zeros(m), np.zeros(n)
    for lane in range(QUAD):
        favour = hindsight(found.ahead[:m], found.posterior[:m], lane)
        for e in range(m):
            entering[e] = max(entering[e], min(math.exp(found.ahead[e, lane]) * favour, 1.0), found.posterior[e, lane])
        for row in range(len(grown.exits)):
            use[grown.exits[row]] = max(use[grown.exits[row]], found.posterior[way_out + row, lane])
    for e in range(m):
        if grown.after[e] >= 0:
            use[grown.after[e]] += entering[e]
    leaving = np.zeros(n)
    for i in range(n):
        for j in range(J):
            if grown.target[i, j] >= 0:
                use[grown.target[i, j]] += tries[i, j]
                leaving[i] += tries[i, j]
    for i in range(n):
        use[i] = max(use[i], leaving[i] / 2)
    return tries, entering, use


@routine
def _cut(use: np.ndarray, loss: float) -> float:
    """The largest power of 2 for which the states that are used less than that add up to at most `loss`."""
    totals, cut = np.zeros(64), loss / 2.0**63
    for size in use:
        if size < loss:
            totals[min(63, max(0, math.ceil(math.log2(size / cut + 1e-300))))] += size
    total = 0.0
    for level in range(64):
        total += totals[level]
        if total > loss:
            return cut * 2.0 ** (level - 1)
    return loss


@helper
def _enrol(pool: Pool, step: Step, x: np.ndarray, status: int) -> None:
    row = find(pool, step, x, True)
    if row >= 0:
        pool.status[row] = status


@helper
def _invite(pool: Pool, row: int, credit: float, urgent: np.ndarray, count: int) -> int:
    """Make a row a member with this `credit`, and list it among the `count` that must be connected."""
    if row < 0:
        return count
    if pool.credit[row] < 0.0:
        urgent[count], count = row, count + 1
    pool.status[row], pool.credit[row] = max(pool.status[row], MEMBER), max(pool.credit[row], credit, 0.0)
    return count


@routine
def _complete(pool: Pool, step: Step, entries: np.ndarray, urgent: np.ndarray, boldness: float) -> Grown:
    """Spend the members' credit, connect the `urgent` rows, and keep what lies between the entries and the data."""
    rows = np.empty(len(entries), np.int64)
    widen(pool, step, boldness)
    for e in range(len(entries)):
        rows[e] = find(pool, step, entries[e], False)
    target, g, alive = link(pool, step, rows)
    stranded = False
    for row in urgent:
        stranded |= pool.status[row] == MEMBER
    if stranded:
        connect(pool, step, urgent, _PATIENCE)
        target, g, alive = link(pool, step, rows)
    return _gather(pool, step, rows, target, g, alive)


@routine
def begin(pool: Pool, step: Step, entries: np.ndarray, chance: np.ndarray, known: np.ndarray, aim: float) -> Grown:
    """A first set: the `known` states, and widened paths from the likely entries that those lack."""
    m, urgent, count = len(entries), np.empty(len(entries), np.int64), 0
    for i in range(len(known)):
        _enrol(pool, step, known[i], MEMBER)
    for least in (math.log(aim / m), -math.inf):  # unlikely entries are tried only if no other leads to the data
        for e in range(m):
            likeliest = _largest(chance[e])
            if likeliest > least:
                row = find(pool, step, entries[e], True)
                count = _invite(pool, row, (likeliest - math.log(aim)) * (len(known) == 0), urgent, count)
        if len(known) and least > -math.inf:
            grown = _complete(pool, step, entries, urgent[:count], 1.0)
            if len(grown.states):
                return grown
        connect(pool, step, urgent[:count], _PATIENCE if m > 1 else len(pool.states))
        connected = False
        for i in range(pool.size[0]):
            connected |= pool.status[i] == CONNECTED
            if pool.status[i] == CONNECTED and pool.credit[i] < 0.0:
                pool.credit[i] = -math.log(aim) / (1.0 if m == 1 else 2.0)
        if connected:
            break
    return _complete(pool, step, entries, urgent[:0], 1.0)


@kernel
def grow(
    solver: int,
    step: Step,
    c: np.ndarray,
    spans: np.ndarray,
    entries: np.ndarray,
    chance: np.ndarray,
    known: np.ndarray,
    loosest: float,
    cheap: float,
    strictness: float,
    most: float,
    room: int,
    spent: np.ndarray,
    halt: np.ndarray,
) -> tuple[int, Grown, np.ndarray, float]:
    """The set that is entered at the states `entries` with the log `chance` (entries, QUAD).

    The interval's slices of time have the lengths `spans` and the coefficients c (slices, J + K, QUAD). `solver`
    is from `uniformization.solver_address`.

    It begins with the states `known`, if any. Its loss ends below `strictness` times `loosest`, and lower still if the
    work of a solution is not far above what is `cheap`. That work may be `most`. Returns a status, the set, the log of
    the filter at its exits, and the work. If the status is INVALID, the set has a NaN in g. If it is NO_ROOM
    and the work is not 0, the set is one to go on from. The work of all rounds is added to `spent` (1,).
    """
    (J, d), m = step.nu.shape, len(entries)
    x, pool, urgent = np.empty(d), new_pool(room, d), np.empty(room, np.int64)
    aim = strictness * min(loosest, CHEAP_LOSS * 100.0 ** min(d - 1, 4))  # more species, more work
    grown, work, boldness, pruned = begin(pool, step, entries, chance, known, aim), 0.0, 1.0, False
    for turn in range(_ROUNDS):
        spent[0] += _LISTING * J * pool.size[0]
        if pool.size[0] == room or not len(grown.states):
            return NO_ROOM if pool.size[0] == room else NO_PATH, grown, chance, 0.0
        for i in range(len(grown.g)):
            for j in range(J):
                if math.isnan(grown.g[i, j]):
                    return INVALID, grown, chance, work
        found = _solve(solver, step, grown, chance, c, spans, 1e-3 * aim, _OVERSHOOT * most, halt)
        work = loss = 0.0
        for s in range(spans.size):
            work, loss = work + found.work[s], loss + _largest(found.loss[s])
            spent[0] += found.spent[s]
        if math.isnan(found.logp[0, 0]):
            break
        aim = strictness * min(loosest, CHEAP_LOSS * max(1.0, work / cheap) ** 2)
        tries, entering, use = _weigh(grown, found)
        cut, spare = _cut(use, aim / 3), 0
        for i in range(len(use)):
            spare += use[i] <= cut
        if loss <= aim and (pruned or spare < _WASTE * len(use) or work < cheap / 4):
            return (
                GROWN if work <= most else TOO_COSTLY,
                grown,
                found.ahead[len(found.ahead) - len(grown.exits) :],
                work,
            )
        # Shedding and growing at once could go round in a circle.
        pruned = pruned or loss <= aim or turn >= _ROUNDS // 3
        old, pool, count = pool, new_pool(room, d), 0
        for i in range(old.size[0]):
            if old.status[i] == HOPELESS:
                _enrol(pool, step, old.states[i], HOPELESS)
        for i in range(len(use)):
            if use[i] > cut or (pruned and loss > aim):
                _enrol(pool, step, grown.states[i], MEMBER)
        # The ways in and out that bridges try most become members, with credit for their neighbours.
        wanted = np.zeros(m + tries.size)
        for e in range(len(wanted) if loss > aim else 0):
            i, j = (e - m) // J, (e - m) % J
            if (grown.after[e] if e < m else grown.target[i, j]) == OPEN:
                wanted[e] = entering[e] if e < m else tries[i, j]
        least = _cut(wanted, aim / 3)
        for e in range(len(wanted)):
            if wanted[e] > least:
                i, j = (e - m) // J, (e - m) % J
                row = (
                    find(pool, step, entries[e], True) if e < m else neighbour(pool, step, grown.states[i], j, x, True)
                )
                count = _invite(pool, row, math.log(min(wanted[e], 1.0) / least) + _MARGIN, urgent, count)
        larger = _complete(pool, step, entries, urgent[:count], boldness)
        if pool.size[0] == room:
            return NO_ROOM, grown, chance, work
        grown = larger
        boldness = min(1.3 * boldness, _BOLDEST) if loss > 30.0 * aim else boldness
    return TOO_COSTLY, grown, chance, work
