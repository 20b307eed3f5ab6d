"""Gillespie's direct method (1977), WIDTH paths at a time (the paper's sections 1.3 and 2.2).

A lane whose path ends takes the next one, so short and long paths mix without idle lanes. Very short paths cost more to
exchange one by one than to wait for, so they come and go WIDTH together. A path depends only on its key and number, not
on its lane or its neighbours. The reverse process is the same loop on other laws.
"""

import math
from typing import Any

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel, routine
from pymc_frem.kernels.lanes import (
    ALL,
    WIDTH,
    Lanes,
    bits,
    fused,
    load,
    load_at,
    lowest,
    spread,
    store,
    store_at,
    summed,
    where,
)
from pymc_frem.kernels.laws import (
    FIRST_TALLY,
    STACK_ROWS,
    TALLIES,
    TERM,
    Laws,
    channels,
    factor_lanes,
    fire_lanes,
    run_lanes,
)
from pymc_frem.kernels.streams import STRIDE, as_reals, log, mix, subkey, uniforms

DONE, OVER_BUDGET, INVALID = 0, 1, 2
NO_JOURNAL = np.empty((0, 3))
_REFILL = 14  # the steps of one lane that exchanging one path costs
_RUN = 1024  # steps between looks at the budget and the halt flag
_BITS, _FIELDS, _MOST_WORDS = 5, 12, 2  # of a packed jump; the jumps in a word; the words that still save time
_BIAS = 2 ** (_BITS - 1)


@helper
def _tally(laws: Laws, reverse: bool, x: np.ndarray, d: int, stack: np.ndarray) -> None:
    """Add one step of `advance` to the tallies, before its reaction fires.

    In reverse the state after a firing is the one that the network left, so that firing is counted at the next step.
    """
    J, M = len(laws.scale), channels(laws)
    R, F, G, SUM, HIT = d, d + M, d + 2 * M, d + 2 * M + J, d + 2 * M + 2 * J
    pick, step = load(x, HIT + J + 2), load(x, HIT + J + 3)
    for j in range(J):
        count = laws.first[j, TALLIES]
        if count == 0:
            continue
        hit = where(pick < load(x, SUM + j), 1.0, 0.0)
        if j:
            hit = hit - where(pick < load(x, SUM + j - 1), 1.0, 0.0)
        if reverse:
            earlier = load(x, HIT + j)
            store(x, HIT + j, hit)
            hit = earlier
        exposure = load(x, G + j) * step
        row = run_lanes(laws, laws.first[j, 3], laws.first[j, 4], x, stack) + 1 - count
        for k in range(count):
            size, m = load(stack, row + k), laws.first[j, FIRST_TALLY] + k
            size = where(size * size < math.inf, size, 0.0)  # where g is 0, its log has no slope
            store(x, R + m, fused(hit, size, load(x, R + m)))
            store(x, F + m, fused(exposure, size, load(x, F + m)))


@routine
def _workspace(rows: int) -> np.ndarray:
    """Allocate (rows, WIDTH) numbers that start on a cache line, all zeros but for the stack at their end."""
    flat = np.empty(rows * WIDTH + 8)
    flat[: (rows - STACK_ROWS) * WIDTH + 8].fill(0.0)
    skip = -(np.int64(flat.ctypes.data) >> 3) & 7
    return flat[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def advance(
    forward: Laws,
    moves: Laws,
    reverse: bool,
    q: np.ndarray,
    duration: float,
    key: Any,
    numbers: np.ndarray,
    most: float,
    states: np.ndarray,
    record: np.ndarray,
    at: int,
    journal: np.ndarray,
    halt: np.ndarray,
) -> int:
    """Move paths on by `duration` under `moves` at rates q (J,), and return the events simulated.

    Path i has the stream `numbers[i]`, and the column `at + i` of `states` (species, m) and of `record` (rows, m).
    Its first M rows gain R and the next M gain F, the integrals of the `forward` factors. For a tally, R sums it over
    its reaction's firings, and F weighs the integral by it. The last row gains minus the log density of the path under
    q, less the part that no rate enters. So at rates c the path weighs `exp(record[-1] + R . log c - c . F)`, over the
    reactions alone. A path whose R passes `most` events gets weight 0.

    A `journal` (events, 3) with room receives each event's path, time and reaction. A forward path that meets an
    invalid propensity stops the call, which returns -1 - i with that state in its column. In reverse such a state is
    merely one that the network never visits. Once `halt` is set, the paths are left where they are.
    """
    (d, m), n, J, M, W = states.shape, numbers.size, q.size, channels(forward), len(record) - 1
    # Rows of the workspace after the d species.
    R, F, G, SUM, HIT = d, d + M, d + 2 * M, d + 2 * M + J, d + 2 * M + 2 * J
    LEFT, SPENT, PICK, EVENTS = HIT + J, HIT + J + 1, HIT + J + 2, HIT + J + 4
    x = _workspace(EVENTS + 1 + STACK_ROWS)
    stack = x[EVENTS + 1 :]
    counter = np.zeros((1, WIDTH), np.uint64)
    owner = np.empty(WIDTH, np.int64)
    log_q = np.empty(J)
    for j in range(J):
        log_q[j] = math.log(q[j]) if q[j] > 0.0 else 0.0
    invalid = 0.0 if reverse else math.nan
    events = written = waiting = busy = steps = 0
    free, together = ALL, journal.shape[0] == 0
    while True:
        if together and free & busy == busy:
            if busy:
                low = at + waiting - WIDTH
                weight, so_far, counts = load(x, SPENT), load_at(record, W * m + low), spread(0.0)
                valid = (load(x, EVENTS) <= most) & (so_far > -math.inf)
                for s in range(d):
                    store_at(states, s * m + low, load(x, s))
                faulty = bits(valid) & ~bits(weight < math.inf)
                if faulty and not reverse:
                    return -1 - (waiting - WIDTH + lowest(faulty))
                for j in range(J):
                    counts = counts + load(x, R + j)
                    weight = weight - load(x, R + j) * log_q[j]
                for a in range(2 * M):
                    store_at(record, a * m + low, load_at(record, a * m + low) + load(x, R + a))
                events += int(summed(counts))
                store_at(record, W * m + low, where(valid & (weight < math.inf), so_far + weight, -math.inf))
            together = waiting + WIDTH <= n and steps * WIDTH - events <= _REFILL * waiting
            busy, free = ALL * together, ALL * (not together)
            if together:
                low, counts = at + waiting, spread(0.0)
                store(counter, 0, mix(load_at(numbers, waiting) * STRIDE + mix(np.uint64(key))))
                for s in range(d):
                    store(x, s, load_at(states, s * m + low))
                for j in range(J):
                    counts = counts + load_at(record, j * m + low)
                for a in range(2 * M):
                    store(x, R + a, spread(0.0))
                for j in range(J if M > J else 0):
                    store(x, HIT + j, spread(0.0))
                store(x, LEFT, where(load_at(record, W * m + low) > -math.inf, duration, 0.0))
                store(x, SPENT, spread(0.0))
                store(x, EVENTS, counts)
                waiting += WIDTH
        while free and not together:
            lane = lowest(free)
            free &= free - 1
            if busy >> lane & 1:
                i = at + owner[lane]
                for s in range(d):
                    states[s, i] = x[s, lane]
                spent = x[SPENT, lane]
                if not spent < math.inf and not reverse:
                    return -1 - owner[lane]
                fired = 0.0
                for j in range(J):
                    fired += x[R + j, lane]
                    spent -= x[R + j, lane] * log_q[j]
                for a in range(2 * M):
                    record[a, i] += x[R + a, lane]
                events += int(fired)
                record[W, i] += spent if x[EVENTS, lane] <= most and spent < math.inf else -math.inf
            while waiting < n and record[W, at + waiting] == -math.inf:
                waiting += 1
            if waiting == n:
                busy &= ~(1 << lane)
                x[LEFT, lane] = 0.0
                continue
            busy |= 1 << lane
            owner[lane] = waiting
            counter[0, lane] = subkey(key, numbers[waiting])
            for s in range(d):
                x[s, lane] = states[s, at + waiting]
            fired = 0.0
            for a in range(2 * M):
                x[R + a, lane] = 0.0
            for j in range(J):
                fired, x[HIT + j, lane] = fired + record[j, at + waiting], 0.0
            x[LEFT, lane], x[SPENT, lane], x[EVENTS, lane] = duration, 0.0, fired
            waiting += 1
        if not busy or halt[0]:
            return events

        steps += 1
        first = load(counter, 0) + STRIDE
        second = first + STRIDE
        store(counter, 0, second)
        total = spread(0.0)
        for j in range(J):
            g = factor_lanes(moves, j, x, stack, invalid)
            total = fused(g, q[j], total)
            store(x, SUM + j, total)
            store(x, G + j, factor_lanes(forward, j, x, stack, invalid) if reverse else g)
        wait = (0.0 - log(uniforms(first))) / total
        left = load(x, LEFT)
        fires = (wait < left) & (total < math.inf)
        step = where(fires, wait, left)
        store(x, SPENT, fused(total, step, load(x, SPENT)))
        count = load(x, EVENTS) + where(fires, 1.0, 0.0)
        store(x, EVENTS, count)
        store(x, LEFT, where(count <= most, left - step, 0.0))
        free = busy & ~bits(fires & (count <= most))
        pick = where(fires, uniforms(second) * total, math.inf)
        if M > J:
            store(x, PICK, pick)
            store(x, PICK + 1, step)
            _tally(forward, reverse, x, d, stack)
        before = spread(0.0)
        for j in range(J):
            reached = where(pick < load(x, SUM + j), 1.0, 0.0)
            hit = reached - before
            before = reached
            store(x, R + j, load(x, R + j) + hit)
            store(x, F + j, fused(load(x, G + j), step, load(x, F + j)))
            fire_lanes(moves, j, x, hit)
            lanes = busy & bits(hit > 0.0) if written < journal.shape[0] else 0
            while lanes and written < journal.shape[0]:
                lane = lowest(lanes)
                lanes &= lanes - 1
                journal[written, 0], journal[written, 1], journal[written, 2] = owner[lane], duration - x[LEFT, lane], j
                written += 1


@routine
def _products(laws: Laws) -> np.ndarray:
    """For each law that is a bare product of up to two counts, their number and their species. Others get -1."""
    found = np.empty((len(laws.scale), 3), np.int64)
    for j in range(len(found)):
        low, stop = laws.first[j, 0], laws.first[j, 1]
        bare = stop - low <= 2 and stop == laws.first[j, 2] and laws.scale[j] == 1.0
        for row in range(low, stop if bare else low):
            bare &= laws.code[row, 0] == TERM and laws.value[row] == 0.0
            found[j, 1 + row - low] = laws.code[row, 1]
        found[j, 0] = stop - low if bare else -1
    return found


@routine
def _packed_jumps(laws: Laws, d: int) -> np.ndarray:
    """Pack each reaction's jump, and lastly no jump, into a column of words. Jumps that do not fit get no words."""
    J, words = len(laws.scale), (d + _FIELDS - 1) // _FIELDS
    packed, still = np.empty((words, J + 1), np.uint64), 0
    for field in range(_FIELDS):
        still += _BIAS << _BITS * field
    packed.fill(still)
    for j in range(J):
        for row in range(laws.first[j, 2], laws.first[j, 3]):
            s, jump = laws.code[row, 1], laws.value[row]
            if words > _MOST_WORDS or not (abs(jump) < _BIAS and jump == int(jump)):
                return packed[:0]
            packed[s // _FIELDS, j] += np.uint64(int(jump) << _BITS * (s % _FIELDS))
    return packed


@inline
def _fire_picked(laws: Laws, packed: np.ndarray, x: np.ndarray, d: int, pick: Lanes) -> None:
    """Fire in each lane the first reaction whose sum, in the rows of x after the d species, is above `pick`."""
    J, before = len(laws.scale), spread(0.0)
    for j in range(0 if len(packed) else J):
        reached = where(pick < load(x, d + j), 1.0, 0.0)
        fire_lanes(laws, j, x, reached - before)
        before = reached
    for w in range(len(packed)):  # so each species is written once, and not once for each reaction that moves it
        word = spread(packed[w, J])
        for j in range(J - 1, -1, -1):
            word = where(pick < load(x, d + j), packed[w, np.uint64(j)], word)
        for s in range(_FIELDS * w, min(d, _FIELDS * (w + 1))):
            store(x, s, load(x, s) + (as_reals(word & np.uint64(2 * _BIAS - 1)) - (2.0**52 + _BIAS)))
            word = word >> np.uint64(_BITS)


@kernel
def observe(
    laws: Laws,
    c: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    key: Any,
    first_number: int,
    most: float,
    halt: np.ndarray,
    seen: np.ndarray,
) -> tuple[int, int, float, int]:
    """Fill `seen` (n, times, species) with paths from `start` (n, species) at time 0.

    The event that would pass the next time is drawn again afterwards from the same counter, so the path does not
    depend on the times. Returns a status, the row and time at fault, and the events simulated; on a fault the state
    is in `seen[row, 0]`. `one_path.follow` must give the same paths.
    """
    n, d = start.shape
    J = c.size
    SUM, NOW, STOP, EVENTS = d, d + J, d + J + 1, d + J + 2
    x = _workspace(EVENTS + 1 + STACK_ROWS)
    stack = x[EVENTS + 1 :]
    counter = np.zeros((1, WIDTH), np.uint64)
    owner = np.empty(WIDTH, np.int64)
    next_time = np.empty(WIDTH, np.int64)
    products, packed = _products(laws), _packed_jumps(laws, d)
    events = waiting = busy = 0
    paused = ALL
    while not halt[0]:
        while paused:
            lane = lowest(paused)
            paused &= paused - 1
            if busy >> lane & 1:
                i, k = owner[lane], next_time[lane]
                status = OVER_BUDGET if x[EVENTS, lane] > most else DONE
                if not x[SUM + J - 1, lane] < math.inf:
                    status = INVALID
                for s in range(d):
                    seen[i, k if status == DONE else 0, s] = x[s, lane]
                if status != DONE:
                    return status, i, x[NOW, lane], events
                if k + 1 < times.size:
                    next_time[lane], x[STOP, lane] = k + 1, times[k + 1]
                    continue
                events += int(x[EVENTS, lane])
            if waiting == n:
                busy &= ~(1 << lane)
                x[STOP, lane] = -1.0
                continue
            busy |= 1 << lane
            owner[lane], next_time[lane] = waiting, 0
            counter[0, lane] = subkey(key, first_number + waiting)
            for s in range(d):
                x[s, lane] = start[waiting, s]
            x[NOW, lane], x[STOP, lane], x[EVENTS, lane] = 0.0, times[0], 0.0
            waiting += 1
        if not busy:
            break

        # While every path fires, no step needs a mask, and its random numbers need not wait for the step before.
        kept, now, steps = load(counter, 0), load(x, NOW), 0
        run = 0 if busy & ~bits(load(x, EVENTS) + float(_RUN) <= most) else _RUN
        logs, picks = log(uniforms(kept + STRIDE)), uniforms(kept + STRIDE + STRIDE)
        while True:
            total = spread(0.0)
            for j in range(J):
                if products[j, 0] == 0:
                    total = total + c[j]
                elif products[j, 0] == 1:
                    total = fused(load(x, products[j, 1]), c[j], total)
                elif products[j, 0] == 2:
                    total = fused(load(x, products[j, 1]) * load(x, products[j, 2]), c[j], total)
                else:
                    total = fused(factor_lanes(laws, j, x, stack, math.nan), c[j], total)
                store(x, SUM + j, total)
            then = now - logs / total
            fires = (then < load(x, STOP)) & (total < math.inf)
            if steps == run or busy & ~bits(fires):
                break
            pick, now, kept, steps = picks * total, then, kept + STRIDE + STRIDE, steps + 1
            logs, picks = log(uniforms(kept + STRIDE)), uniforms(kept + STRIDE + STRIDE)
            _fire_picked(laws, packed, x, d, pick)
        store(counter, 0, where(fires, kept + STRIDE + STRIDE, kept))
        store(x, NOW, where(fires, then, now))
        count = load(x, EVENTS) + where(fires, steps + 1.0, steps)
        store(x, EVENTS, count)
        paused = busy & ~bits(fires & (count <= most))
        _fire_picked(laws, packed, x, d, where(fires, picks * total, math.inf))
    return DONE, 0, 0.0, events
