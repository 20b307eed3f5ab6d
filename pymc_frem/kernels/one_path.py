"""Gillespie's direct method for one path, on which the lanes of `ssa.observe` would be wasted.

It draws the same numbers and rounds in the same way, so both give the same path. Here the lanes hold the random numbers
of the next WIDTH events.

An event waits for the one before it, so the chain between them is kept short and free of branches. A *plain* law is
mass action with at most two terms. Those terms are kept beside the state, and an event moves them by adding one row
of a table. That is exact, since they are whole numbers.
"""

import math
from typing import Any

import numpy as np

from pymc_frem.kernels import laws as ops
from pymc_frem.kernels.jit import helper, inline, kernel
from pymc_frem.kernels.lanes import WIDTH, first_lane, fused, load, spread, store
from pymc_frem.kernels.laws import STACK_ROWS, Laws, apply, mass_action
from pymc_frem.kernels.ssa import DONE, INVALID, OVER_BUDGET
from pymc_frem.kernels.streams import STRIDE, log, subkey, uniforms
from pymc_frem.kernels.vectors import exp

UNFINISHED = 3
_LARGEST_SCALE = 1e200  # of a plain law, whose first product must not overflow in case the second term is 0


@inline
def _as_in_lanes(laws: Laws, row: int, a: float, b: float) -> float:
    """Apply a row's operation as `run_lanes` does, which takes its own logs and exponentials where it can."""
    operation, found = laws.code[row, 0], a
    own = operation == ops.EXP
    if operation == ops.LOG or operation == ops.POWER:
        whole = b == 2.0 or (laws.code[row - 1, 0] == ops.NUMBER and laws.value[row - 1] % 1.0 == 0.0)
        own = 1e-300 < a < math.inf and not (operation == ops.POWER and whole)
        if own:
            found = first_lane(log(spread(a)))
            if operation == ops.LOG:
                return found
            found *= b
    return first_lane(exp(spread(found))) if own and -700.0 < found < 700.0 else apply(operation, a, b)


@helper
def _factor(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """Return what `factor_lanes` would in a lane with the state x."""
    g, top = mass_action(laws, j, x), -1
    if laws.first[j, 1] == laws.first[j, 2]:
        return g
    if not g > 0.0:
        return 0.0
    for row in range(laws.first[j, 1], laws.first[j, 2]):
        operation, index = laws.code[row, 0], laws.code[row, 1]
        if operation == ops.COUNT:
            top += 1
            stack[top] = x[index] - laws.value[row]
        elif operation < ops.COUNT:  # only tallies recall
            top += 1
            stack[top] = laws.value[row] if operation == ops.NUMBER else laws.inner[index]
        else:
            b = stack[top]
            top -= operation >= ops.ADD
            stack[top] = _as_in_lanes(laws, row, stack[top], b)
    g *= stack[0]
    return g if 0.0 <= g < math.inf else math.nan


@helper
def _tabulate(
    laws: Laws, x: np.ndarray, terms: np.ndarray, moves: np.ndarray, jumps: np.ndarray, others: np.ndarray
) -> int:
    """Fill the `terms` (J, 2) at x, and what each reaction adds to them and to x: its row of `moves` and of `jumps`.

    A term that is absent is 1. Returns the number of laws that are not plain, which are listed in `others`.
    """
    J, count = len(laws.scale), 0
    for j in range(J):
        for row in range(laws.first[j, 2], laws.first[j, 3]):
            jumps[j, laws.code[row, 1]] = laws.value[row]
    for j in range(J):
        low, stop = laws.first[j, 0], laws.first[j, 1]
        plain = stop - low <= 2 and stop == laws.first[j, 2] and laws.scale[j] < _LARGEST_SCALE
        for row in range(low, stop):
            plain &= laws.code[row, 0] == ops.TERM
        terms[j, 0] = terms[j, 1] = 1.0
        if not plain:
            others[count], count = j, count + 1
        for row in range(low, stop if plain else low):
            terms[j, row - low] = x[laws.code[row, 1]] - laws.value[row]
            for k in range(J):
                moves[k, j, row - low] = jumps[k, laws.code[row, 1]]
    return count


@kernel
def follow(
    laws: Laws,
    c: np.ndarray,
    x: np.ndarray,
    times: np.ndarray,
    key: Any,
    number: int,
    most: float,
    pause: int,
    progress: tuple[int, float, int],
    seen: np.ndarray,
) -> tuple[int, tuple[int, float, int]]:
    """Move the state x on, and fill `seen` (times, species) with the path that `ssa.observe` gives this `number`.

    `progress` holds the events so far, the time of the last, and the `times` passed. Returns a status and the progress.
    After about `pause` events the status is UNFINISHED, and another call goes on from there.
    """
    (events, now, k), J, d = progress, c.size, x.size
    terms, moves, others = np.empty((J, 2)), np.zeros((J + 1, J, 2)), np.empty(J, np.int64)
    jumps, none = np.zeros((J + 1, d)), np.uint64(J)
    count, fired = _tabulate(laws, x, terms, moves, jumps, others), none
    scale, sums, stack = np.empty(J), np.empty(J), np.empty(STACK_ROWS)
    for j in range(J):
        scale[j] = laws.scale[j]
    counter, logs, picks = np.empty(WIDTH, np.uint64), np.empty(WIDTH), np.empty(WIDTH)
    for lane in range(WIDTH):
        counter[lane] = subkey(key, number) + np.uint64(2 * (events + lane) + 1) * STRIDE
    status, stop, last, lane = UNFINISHED, times[k], events + pause, WIDTH
    while status == UNFINISHED:
        if lane == WIDTH:
            if events >= last:
                break
            first, lane = load(counter, 0), 0
            store(logs, 0, log(uniforms(first)))
            store(picks, 0, uniforms(first + STRIDE))
            store(counter, 0, first + STRIDE * np.uint64(2 * WIDTH))
        for i in range(count):
            scale[others[i]] = _factor(laws, others[i], x, stack)
        total = 0.0
        for j in range(J):
            a, b = terms[j, 0] + moves[fired, j, 0], terms[j, 1] + moves[fired, j, 1]
            terms[j, 0], terms[j, 1] = a, b
            total = fused(scale[j] * (a if a > 0.0 else 0.0) * (b if b > 0.0 else 0.0), c[j], total)
            sums[j] = total
        then = now - logs[np.uint64(lane)] / total
        if then < stop and total < math.inf:
            pick, fired = picks[np.uint64(lane)] * total, np.uint64(0)
            for j in range(J):
                fired += np.uint64(sums[j] <= pick)
            for s in range(d):
                x[s] += jumps[fired, s]
            now, events, lane = then, events + 1, lane + 1
            status = OVER_BUDGET if events > most else status
        elif total < math.inf:
            for s in range(d):
                seen[k, s] = x[s]
            k, fired = k + 1, none
            status, stop = DONE if k == times.size else status, times[k % times.size]
        else:
            status = INVALID
    return status, (events, now, k)
