"""One individual moving between K stages: a hidden Markov model in continuous time, at four points at once.

Going forward through a piece's steps is the filter, and coming back gives the expected firings and exposures, and so
the score. Each slice of time is crossed by uniformization, or by squaring if its rates are so fast that this is
cheaper. No set of states is needed, so a step takes well under a microsecond.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.lanes import QUAD, fused, load_quad, store_quad
from pymc_frem.kernels.states.dense import dense_work, squared

_LONGEST = 400.0  # moves in a slice up to which a sweep's weights stay far from underflow
_MOST_TERMS = 620  # that such a sweep needs, beyond one for each stage
_STIFFEST = 1e11  # moves in a slice, past which squaring would magnify the rounding beyond use
_TAIL = 1e-15


class Steps(NamedTuple):
    """Pieces end to end. Piece p has the steps `first[p]:first[p + 1]`."""

    moves: np.ndarray  # (2, J) the stage that each reaction leads from and to
    barred: np.ndarray  # (J,) a move that only an arrival makes
    first: np.ndarray
    start: np.ndarray  # (pieces, K)
    opening: np.ndarray  # (pieces,) the row of the chances of labels that takes the place of its start, or -1
    weight: np.ndarray  # (pieces,) of each in the sums
    group: np.ndarray  # (pieces,) its row of the chances of labels
    condition: np.ndarray  # (steps,) its row of the rates
    length: np.ndarray  # (steps, S)
    code: np.ndarray  # (steps,) the label at its end
    arrival: np.ndarray  # (steps,) it ends in a move, at the rates of the last slice


@kernel
def follow(
    between: np.ndarray,
    direct: np.ndarray,
    timed: np.ndarray,
    allowed: np.ndarray,
    start: np.ndarray,
    path: np.ndarray,
    time: np.ndarray,
    code: np.ndarray,
    arrival: np.ndarray,
) -> int:
    """Mark each `arrival`, and return the first row that is impossible, or else the number of rows.

    One stage can lead to another `between` two rows, or by one `direct` move. A row is an arrival if all the stages
    that its label allows are `timed`, and no earlier row has put the individual in one of them.
    """
    K = len(timed)
    possible, before, arrived = np.empty(K, np.bool_), np.empty(K, np.bool_), np.empty(K, np.bool_)
    for row in range(len(path)):
        own, found = allowed[code[row]], False
        if row == 0 or path[row] != path[row - 1]:
            for i in range(K):
                possible[i] = arrived[i] = start[path[row], i] > 0.0
            continue
        arrival[row] = code[row] >= 0
        for i in range(K):
            arrival[row] &= not own[i] or (timed[i] and not arrived[i])
            before[i] = possible[i]
            for k in range(K if time[row] > time[row - 1] else 0):
                before[i] |= possible[k] and between[k, i]
        for i in range(K):
            possible[i] = before[i] and not arrival[row]
            for k in range(K if arrival[row] else 0):
                possible[i] |= before[k] and direct[k, i]
            possible[i] &= own[i]
            arrived[i] = possible[i] and (arrival[row] or arrived[i])
            found |= possible[i]
        if not found:
            return row
    return len(path)


@helper
def _uniformize(steps: Steps, q: np.ndarray, chain: np.ndarray, K: int) -> float:
    """Put the chances to stay in each stage, and then of each move, in `chain`. Returns the rate of its ticks."""
    top = 1e-200
    for i in range(K * QUAD):
        chain[i // QUAD, i % QUAD] = 0.0
    for j in range(len(q)):
        store_quad(chain, steps.moves[0, j], load_quad(chain, steps.moves[0, j]) + load_quad(q, j))
    for i in range(K * QUAD):
        top = max(top, 1.001 * chain[i // QUAD, i % QUAD])
    for i in range(K):
        store_quad(chain, i, 1.0 - load_quad(chain, i) * (1.0 / top))
    for j in range(len(q)):
        store_quad(chain, K + j, load_quad(q, j) * (0.0 if steps.barred[j] else 1.0 / top))
    return top


@helper
def _forward(steps: Steps, chain: np.ndarray, mean: float, w: np.ndarray, v: np.ndarray, out: np.ndarray) -> int:
    """Carry `v[0]` through a slice to `out`, keeping each term's weight and vector. Returns the last term."""
    K, k = len(out), 0
    w[0] = least = math.exp(-mean)
    for i in range(K):
        store_quad(out, i, load_quad(v, i) * least)
    # The furthest stage is first reached by term K - 1, and its small chance must keep its relative accuracy.
    while k < K or k < mean or w[k] > _TAIL * least:
        here, k = k * K, k + 1
        w[k] = w[k - 1] * mean / k
        least = w[k] if k < K or k < mean else least
        for i in range(K):
            store_quad(v, here + K + i, load_quad(v, here + i) * load_quad(chain, i))
        for j in range(len(steps.barred)):
            there = here + K + steps.moves[1, j]
            moved = fused(load_quad(v, here + steps.moves[0, j]), load_quad(chain, K + j), load_quad(v, there))
            store_quad(v, there, moved)
        for i in range(K):
            store_quad(out, i, fused(load_quad(v, here + K + i), w[k], load_quad(out, i)))
    return k


@helper
def _back(
    steps: Steps, chain: np.ndarray, last: int, w: np.ndarray, v: np.ndarray, u: np.ndarray, flow: np.ndarray
) -> None:
    """Carry `u[0]` back through that slice, and add the ticks in each stage and across each move to `flow`."""
    K, now, then = u.shape[1], u.shape[1], 2 * u.shape[1]
    for i in range(K):
        store_quad(u, now + i, load_quad(u, i) * w[last])
    for k in range(last - 1, -1, -1):
        for i in range(K):
            later = load_quad(u, now + i)
            store_quad(flow, i, fused(load_quad(v, k * K + i), later, load_quad(flow, i)))
            store_quad(u, then + i, fused(load_quad(chain, i), later, load_quad(u, i) * w[k]))
        for j in range(len(steps.barred)):
            i, later = steps.moves[0, j], load_quad(u, now + steps.moves[1, j])
            store_quad(flow, K + j, fused(load_quad(v, k * K + i), later, load_quad(flow, K + j)))
            store_quad(u, then + i, fused(load_quad(chain, K + j), later, load_quad(u, then + i)))
        now, then = then, now
    for i in range(K):
        store_quad(u, i, load_quad(u, now + i))


@kernel
def _by_squaring(
    steps: Steps, chain: np.ndarray, mean: float, start: np.ndarray, end: np.ndarray, flow: np.ndarray, back: bool
) -> None:
    """Do what `_forward` does, with `end` as its output, or else what `_back` does to `end`."""
    K, moves = len(start), steps.moves
    ticks, corner, later = np.zeros((K, K, QUAD)), np.zeros((K, K, QUAD)), end.copy()
    for i in range(K):
        store_quad(ticks, i * K + i, load_quad(chain, i))
        for k in range(K if back else 0):
            store_quad(corner, k * K + i, load_quad(end, k) * load_quad(start, i))
    for j in range(len(steps.barred)):
        place = moves[0, j] * K + moves[1, j]
        store_quad(ticks, place, load_quad(ticks, place) + load_quad(chain, K + j))
    matrix, integral = squared(ticks, min(mean, _STIFFEST), corner)
    end.fill(0.0)
    for i in range(K if mean < _STIFFEST else 0):
        for k in range(K):
            a, b = (load_quad(later, k), i * K + k) if back else (load_quad(start, k), k * K + i)
            store_quad(end, i, fused(a, load_quad(matrix, b), load_quad(end, i)))
        store_quad(flow, i, load_quad(integral, i * K + i))
    for j in range(len(steps.barred)):
        store_quad(flow, K + j, load_quad(integral, moves[1, j] * K + moves[0, j]))


@helper
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        store_quad(out, i, load_quad(source, i))


@kernel
def solve(
    steps: Steps, q: np.ndarray, chances: np.ndarray, logp: np.ndarray, means: np.ndarray, slope: np.ndarray
) -> None:
    """Solve at the rates q (conditions, S, J, QUAD), with the `chances` (groups, labels, K, QUAD) of the labels.

    Each step's `logp` (steps, QUAD) is given those before. E[R] and E[F] are added to `means` (conditions, S, 2 J,
    QUAD), and the derivatives in the chances to `slope`, each times its piece's weight.
    """
    (_, S, J, _), K, moves, longest = q.shape, steps.start.shape[1], steps.moves, 0
    for p in range(len(steps.weight)):
        longest = max(longest, steps.first[p + 1] - steps.first[p])
    # The filter before each slice, after the last, and after any arrival; and one over each step's probability.
    ahead, inverse = np.empty((longest * (S + 2) + 1, K, QUAD)), np.empty((longest, QUAD))
    w, v, u = np.empty(_MOST_TERMS + 2 * K), np.empty((_MOST_TERMS + 2 * K, K, QUAD)), np.empty((3, K, QUAD))
    chain, flow = np.empty((K + J, QUAD)), np.empty((K + J, QUAD))
    for p in range(len(steps.weight)):
        low, n, swept, last, top = steps.first[p], steps.first[p + 1] - steps.first[p], -1, 0, 1.0
        for i in range(K * QUAD):
            ahead[0, i // QUAD, i % QUAD] = steps.start[p, i // QUAD]
        if steps.opening[p] >= 0:
            _copy(chances[steps.group[p], steps.opening[p]], ahead[0])
        for turn in range(2 * n):
            back, k = turn >= n, min(turn, 2 * n - 1 - turn)
            step, at, c = low + k, k * (S + 2), steps.condition[low + k]
            seen = chances[steps.group[p], steps.code[step]]
            if back:
                own = slope[steps.group[p], steps.code[step]]
                for i in range(K):
                    later = (
                        load_quad(inverse, k) * steps.weight[p]
                        if turn == n
                        else load_quad(u, i) * load_quad(inverse, k)
                    )
                    store_quad(own, i, fused(load_quad(ahead[at + S + 1], i), later, load_quad(own, i)))
                    store_quad(u, K + i, later * load_quad(seen, i))
                    store_quad(u, i, load_quad(u, K + i) * (0.0 if steps.arrival[step] else 1.0))
                for j in range(J if steps.arrival[step] else 0):
                    later, fired = load_quad(q[c, S - 1], j) * load_quad(u, K + moves[1, j]), means[c, S - 1]
                    store_quad(fired, j, fused(load_quad(ahead[at + S], moves[0, j]), later, load_quad(fired, j)))
                    store_quad(u, moves[0, j], load_quad(u, moves[0, j]) + later)
            for m in range(S):
                s = S - 1 - m if back else m
                if steps.length[step, s] == 0.0:
                    _copy(ahead[at + s], ahead[at + s + 1])
                    continue
                top = top if swept == at + s else _uniformize(steps, q[c, s], chain, K)
                mean = top * steps.length[step, s]
                dense = not mean < _LONGEST or (mean > 20.0 and dense_work(K, mean) < (K + J) * 2.0 * mean)
                if not dense and swept != at + s:
                    _copy(ahead[at + s], v[0])
                    last = _forward(steps, chain, mean, w, v, ahead[at + s + 1])
                swept = at + s
                if back:
                    flow.fill(0.0)
                if dense:
                    _by_squaring(steps, chain, mean, ahead[at + s], u[0] if back else ahead[at + s + 1], flow, back)
                elif back:
                    _back(steps, chain, last, w, v, u, flow)
                for j in range(J if back else 0):
                    sums = means[c, s]
                    store_quad(sums, j, fused(load_quad(flow, K + j), load_quad(chain, K + j), load_quad(sums, j)))
                    store_quad(sums, J + j, fused(load_quad(flow, moves[0, j]), 1.0 / top, load_quad(sums, J + j)))
            if not back:
                _measure(steps, step, q[c, S - 1], seen, ahead[at + S : at + S + 3], logp[step], inverse[k])
        for i in range(K if steps.opening[p] >= 0 else 0):
            own = slope[steps.group[p], steps.opening[p]]
            store_quad(own, i, load_quad(own, i) + load_quad(u, i))


@helper
def _measure(
    steps: Steps, step: int, q: np.ndarray, seen: np.ndarray, ahead: np.ndarray, logp: np.ndarray, inverse: np.ndarray
) -> None:
    """Take the filter `ahead[0]` through any arrival to `ahead[1]`, and through the label to `ahead[2]`."""
    K, moves = len(seen), steps.moves
    for i in range(K):
        store_quad(ahead, K + i, load_quad(ahead, i) * (0.0 if steps.arrival[step] else 1.0))
    for j in range(len(q) if steps.arrival[step] else 0):
        there = K + moves[1, j]
        store_quad(ahead, there, fused(load_quad(ahead, moves[0, j]), load_quad(q, j), load_quad(ahead, there)))
    total = load_quad(ahead, K) * load_quad(seen, 0)
    for i in range(1, K):
        total = fused(load_quad(ahead, K + i), load_quad(seen, i), total)
    store_quad(inverse, 0, total)
    for lane in range(QUAD):
        possible = inverse[lane] > 1e-290
        logp[lane], inverse[lane] = (math.log(inverse[lane]), 1.0 / inverse[lane]) if possible else (-math.inf, 0.0)
    for i in range(K):
        store_quad(ahead, 2 * K + i, load_quad(ahead, K + i) * load_quad(seen, i) * load_quad(inverse, 0))
