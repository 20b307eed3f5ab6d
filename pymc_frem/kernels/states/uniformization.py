"""The likelihood of pieces of the data from the master equation, with its gradient by one adjoint sweep.

A piece is a run of stages, each an interval with its own set of states. A *gate* before and after each stage lists the
states that could give what was measured there. Going forward through the stages is the filter of a hidden Markov
model, and coming back gives the bridges' expected firings and exposures, and so the score.

What a set's edge loses is measured in a reflecting lane, where a reaction that would leave the set does not happen.
The loss is how often bridges try to leave. It errs on the high side, since most that left would not have come back.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.dense import dense_work, exponential
from pymc_frem.kernels.states.jump_chain import (
    OPEN,
    UNSAFE,
    Chain,
    build,
    log_sum,
    sweep_back,
    sweep_forward,
    terms_needed,
)

_RING = 2**19  # quads of the forward sweep that are kept for the way back, before it is cut into checkpoints
_STIFFEST = 1e10  # moves in an interval, past which squaring would magnify the rounding beyond 1e-6
_IN_LOGS = 20.0  # how many times dearer a sweep is on logarithms


class Pack(NamedTuple):
    """Pieces end to end. Piece p has the stages `pieces[p]:pieces[p + 1]`, and the gate before its stage s is s + p."""

    pieces: np.ndarray
    stages: np.ndarray  # (stages, 2) each stage's first and last row, plus 1, in `target` and `g`
    duration: np.ndarray  # (stages,)
    target: np.ndarray  # (states, J) the row within the stage that each reaction leads to, or OPEN or DEAD
    g: np.ndarray  # (states, J)
    gates: np.ndarray  # (gates + 1,) each gate's first row in `before` and `after`
    before: np.ndarray  # a state's row in the stage before the gate
    after: np.ndarray  # its row in the stage after, or OPEN or DEAD


class Solution(NamedTuple):
    logp: np.ndarray  # (stages, QUAD) given the stages before; NaN if the piece was too large
    means: np.ndarray  # (stages, 2J, QUAD) E[R], then E[F]
    loss: np.ndarray  # (stages, QUAD) tries to leave the stage's set, or to enter it at a state that it lacks
    time: np.ndarray  # (states, QUAD) that bridges spend in each state
    ahead: np.ndarray  # (gate rows, QUAD) the log of the filter, given the measurements so far
    posterior: np.ndarray  # (gate rows, QUAD) given all measurements
    work: np.ndarray  # (stages,)


@inline
def urge(means: np.ndarray, c: np.ndarray, j: int, lane: int) -> float:
    """How much more often than its rate says, if at all, bridges fire reaction j."""
    return max(1.0, (means[j, lane] + 1.0) / (c[j, lane] * means[len(c) + j, lane] + 1.0))


@helper
def hindsight(ahead: np.ndarray, posterior: np.ndarray, lane: int) -> float:
    """The most by which later measurements are taken to favour a state at a gate that is not carried through it.

    It is the square of their mean favour, which would hold out to five standard deviations if both laws were normal.
    """
    favour = 0.0
    for row in range(len(ahead)):
        if posterior[row, lane] > 0.0:
            favour += math.exp(min(2.0 * math.log(posterior[row, lane]) - ahead[row, lane], 300.0))
    return 1.0 + favour * favour


@helper
def _scale(logs_in: np.ndarray, logs: bool, top: np.ndarray, out: np.ndarray) -> None:
    """Put each lane's largest of `logs_in` in `top`, and all of them relative to it in `out`."""
    for lane in range(QUAD):
        top[lane] = -1e300
        for row in range(len(out)):
            top[lane] = max(top[lane], logs_in[row, lane])
        for row in range(len(out)):
            size = logs_in[row, lane] - top[lane]
            out[row, lane] = size if logs else math.exp(size)


@helper
def _sum_up(pack: Pack, s: int, c: np.ndarray, chain: Chain, flow: np.ndarray, found: Solution) -> None:
    """Turn a stage's `flow`, the time in each state and then its firings, into means and the loss."""
    low, n, J = pack.stages[s, 0], pack.stages[s, 1] - pack.stages[s, 0], len(c)
    means = found.means[s]
    for lane in range(QUAD):
        for a in range(2 * J):
            means[a, lane] = 0.0
        for i in range(n):
            found.time[low + i, lane] = flow[i, lane]
            for j in range(J):
                means[J + j, lane] += flow[i, lane] * pack.g[low + i, j]
        for key in range(n, len(flow)):
            if chain.example[key, 1] >= 0:
                means[chain.example[key, 1], lane] += flow[key, lane]
        found.loss[s, lane] = 0.0
        for j in range(J):
            tries = 0.0
            for i in range(low, low + n):
                tries += found.time[i, lane] * pack.g[i, j] if pack.target[i, j] == OPEN else 0.0
            found.loss[s, lane] += tries * c[j, lane] * urge(means, c, j, lane)


@kernel
def solve(
    pack: Pack, c: np.ndarray, seen: np.ndarray, reflect: np.ndarray, tail: float, most: np.ndarray, halt: np.ndarray
) -> Solution:
    """Solve at the rates c (stages, J, QUAD), with the log-probabilities `seen` (gate rows, QUAD) of the measurements.

    A stage's series is cut where the rest is below `tail` of its sum, and it may cost `most` (stages,) work.
    """
    stages, J, rows = len(c), c.shape[1], len(seen)
    found = Solution(
        np.zeros((stages, QUAD)), np.zeros((stages, 2 * J, QUAD)), np.zeros((stages, QUAD)),
        np.zeros((len(pack.g), QUAD)), np.zeros((rows, QUAD)), np.zeros((rows, QUAD)), np.zeros(stages),
    )  # fmt: skip
    ahead, behind, store = found.ahead, np.zeros((rows, QUAD)), np.empty(0)
    opening, brightest, whole = np.empty(QUAD), np.empty(QUAD), np.empty(QUAD)
    for p in range(len(pack.pieces) - 1):
        first, count = pack.pieces[p], pack.pieces[p + 1] - pack.pieces[p]
        turn, logs = 0, False
        # Forward through the stages, then back. The last stage is solved once, and the others again on the way back.
        while turn < 2 * count - 1:
            s = first + (turn if turn < count else 2 * count - 2 - turn)
            entry, way_out, stop = pack.gates[s + p], pack.gates[s + p + 1], pack.gates[s + p + 2]
            if turn == 0:
                _scale(seen[entry:way_out], True, opening, ahead[entry:way_out])
                _normalise(ahead[entry:way_out], opening)
            low, n, exits = pack.stages[s, 0], pack.stages[s, 1] - pack.stages[s, 0], pack.before[way_out:stop]
            chain = build(pack.target[low : low + n], pack.g[low : low + n], c[s], reflect, logs)
            mean, cost = chain.top * pack.duration[s], len(chain.onward) * (_IN_LOGS if logs else 1.0)
            dense = not logs and mean < _STIFFEST and dense_work(n, mean) < cost * terms_needed(mean)
            found.work[s] = dense_work(n, mean) if dense else cost * terms_needed(mean)
            affordable, terms = found.work[s] <= most[s], terms_needed(mean)
            block = 1 if dense or not affordable else int(min(1.5 * terms, max(_RING / n, math.sqrt(terms))))
            if store.size < block * n * QUAD:
                store = np.empty(block * n * QUAD)
            ring = store[: block * n * QUAD].reshape(block, n, QUAD)
            ring[0].fill(-math.inf if logs else 0.0)
            for row in range(entry, way_out):
                for lane in range(QUAD if pack.after[row] >= 0 else 0):
                    ring[0, pack.after[row], lane] = ahead[row, lane] if logs else math.exp(ahead[row, lane])
            end, reached, last, checkpoints = np.empty((len(exits), QUAD)), np.zeros((len(exits), QUAD)), 0, ring
            _scale(seen[way_out:stop], logs, brightest, end)
            if affordable and not dense:
                limit = terms + 4.0 * most[s] / cost
                last, checkpoints = sweep_forward(chain, mean, exits, end, tail, limit, logs, halt, ring, reached)
            elif affordable and turn < count:
                matrix = exponential(chain, mean, np.zeros((n, n, QUAD)))[0]
                for row in range(len(exits)):
                    for i in range(n):
                        for lane in range(QUAD):
                            reached[row, lane] += ring[0, i, lane] * matrix[i, exits[row], lane]
            if last < 0 or not affordable:
                found.logp[first : first + count].fill(math.nan)
                break

            safe = True
            if turn < count:
                for row in range(len(exits)):
                    for lane in range(QUAD):
                        size = reached[row, lane] if logs else math.log(reached[row, lane])
                        ahead[way_out + row, lane], behind[way_out + row, lane] = size + seen[way_out + row, lane], 0.0
                found.logp[s].fill(0.0)
                _normalise(ahead[way_out:stop], found.logp[s])
            if turn >= count - 1:
                for row in range(way_out, stop):
                    for lane in range(QUAD):
                        found.posterior[row, lane] = math.exp(ahead[row, lane] + behind[row, lane])
                        behind[row, lane] += seen[row, lane]
                _scale(behind[way_out:stop], logs, brightest, end)
            for lane in range(QUAD):
                whole[lane] = found.logp[s, lane] - brightest[lane]  # the stage's sum, with `end` at most 1
                safe &= logs or whole[lane] > UNSAFE
                whole[lane] = whole[lane] if whole[lane] > -math.inf else 0.0
            turn, logs = (turn + 1, logs) if safe else (0, True)
            if not safe or turn < count:
                continue

            flow = np.zeros((len(chain.chance), QUAD))
            if dense:
                u = _dense_back(chain, mean, ring[0], exits, end, flow)
            else:
                u = sweep_back(chain, mean, last, exits, end, whole, logs, halt, ring, checkpoints, flow)
            for lane in range(QUAD):
                scale = 1.0 if logs else math.exp(-whole[lane])
                for key in range(len(flow)):
                    size = math.exp(chain.chance[key, lane]) if logs else chain.chance[key, lane]
                    flow[key, lane] *= scale * (1.0 / chain.top if key < n else size)
            _sum_up(pack, s, c[s], chain, flow, found)
            for lane in range(QUAD):
                missed = 0.0
                for row in range(entry, way_out):
                    size = u[pack.after[row], lane] if pack.after[row] >= 0 else -math.inf if logs else 0.0
                    behind[row, lane] = (size if logs else math.log(size)) - whole[lane]
                    found.posterior[row, lane] = math.exp(ahead[row, lane] + behind[row, lane])
                    missed += math.exp(ahead[row, lane]) if pack.after[row] == OPEN else 0.0
                if missed > 0.0:
                    found.loss[s, lane] += missed * hindsight(
                        ahead[entry:way_out], found.posterior[entry:way_out], lane
                    )
        for lane in range(QUAD):
            found.logp[first, lane] += opening[lane]
    return found


@helper
def _normalise(logs: np.ndarray, total: np.ndarray) -> None:
    """Make each lane of `logs` sum to 1, and add the log of its sum to `total`."""
    for lane in range(QUAD):
        own = -math.inf
        for row in range(len(logs)):
            own = log_sum(own, logs[row, lane])
        total[lane] += own
        for row in range(len(logs) if own > -math.inf else 0):
            logs[row, lane] -= own


@kernel
def _dense_back(
    chain: Chain,
    mean: float,
    start: np.ndarray,
    exits: np.ndarray,
    end: np.ndarray,
    flow: np.ndarray,
) -> np.ndarray:
    """What `sweep_back` gives, from the dense exponential."""
    n = len(start)
    corner, u, width = np.zeros((n, n, QUAD)), np.zeros((n, QUAD)), len(chain.onward) // n
    for row in range(len(exits)):
        for i in range(n):
            for lane in range(QUAD):
                corner[exits[row], i, lane] = end[row, lane] * start[i, lane]
    matrix, integral = exponential(chain, mean, corner)
    for i in range(n):
        for lane in range(QUAD):
            for row in range(len(exits)):
                u[i, lane] += matrix[i, exits[row], lane] * end[row, lane]
            for e in range(i * width, (i + 1) * width):
                flow[chain.onward[e, 1], lane] += integral[chain.onward[e, 0], i, lane]
    return u
