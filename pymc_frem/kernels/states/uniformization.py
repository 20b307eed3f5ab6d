"""The likelihood of pieces of the data from the master equation, with its gradient by one adjoint sweep.

A piece is a run of stages, each a slice of time with a set of states. A *gate* before and after each stage lists the
states that could give what was measured there. Going forward through the stages is the filter of a hidden Markov
model, and coming back gives the bridges' expected firings and exposures, and so the score.

What a set's edge loses is measured in a reflecting lane, where a reaction that would leave the set does not happen.
The loss is how often bridges try to leave. It errs on the high side, since most that left would not have come back.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import by_address, helper, kernel, routine
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.laws import FIRST_TALLY, READS_INNER, STACK_ROWS, TALLIES, Laws, channels, factor, given, run
from pymc_frem.kernels.states.dense import dense_work, exponential
from pymc_frem.kernels.states.jump_chain import (
    OPEN,
    UNSAFE,
    Chain,
    build,
    log_poisson,
    log_sum,
    sweep_back,
    sweep_forward,
    terms_needed,
)

_RING = 2**19  # quads of the forward sweep that are kept for the way back, before it is cut into checkpoints
_STIFFEST = 1e10  # moves in an interval, past which squaring would magnify the rounding beyond 1e-6
_LEAST_TAIL = -1e4  # the log of the least share of a series that may be asked for
_SET_UP = 15.0  # the work of putting one factor of one state into a jump chain
_FORWARD = 0.4  # the share of a stage's work that going forward takes
_IN_LOGS = 20.0  # how many times costlier a sweep on logarithms counts, against the limit on one solution
_SPENT_IN_LOGS = 50.0  # and how many times longer it takes


class Pack(NamedTuple):
    """Pieces end to end. Piece p has the stages `pieces[p]:pieces[p + 1]`, and the gate before its stage s is s + p."""

    pieces: np.ndarray
    stages: np.ndarray  # (stages, 2) each stage's first and last row, plus 1, in `target` and `g`
    duration: np.ndarray  # (stages,)
    target: np.ndarray  # (states, J) the row within the stage that each reaction leads to, or OPEN or DEAD
    g: np.ndarray  # (states, J); for a law with inner coefficients it is worked out anew
    states: np.ndarray  # (states, species)
    gates: np.ndarray  # (gates + 1,) each gate's first row in `before` and `after`
    before: np.ndarray  # a state's row in the stage before the gate
    after: np.ndarray  # its row in the stage after, or OPEN or DEAD


class Solution(NamedTuple):
    logp: np.ndarray  # (stages, QUAD) given the stages before; NaN if the piece was too large
    means: np.ndarray  # (stages, 2M, QUAD) E[R], then E[F], of each channel
    loss: np.ndarray  # (stages, QUAD) tries to leave the stage's set, or to enter it at a state that it lacks
    tries: np.ndarray  # (states or 0, J) how often bridges try each reaction, at most over the lanes
    ahead: np.ndarray  # (gate rows, QUAD) the log of the filter, given the measurements so far
    posterior: np.ndarray  # (gate rows, QUAD) given all measurements
    work: np.ndarray  # (stages,) that solving each once takes
    spent: np.ndarray  # (stages,) the work that was done, with every repeat and every sweep that was given up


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


@routine
def _factors(laws: Laws, states: np.ndarray, known: np.ndarray, c: np.ndarray, invalid: np.ndarray) -> np.ndarray:
    """g (n, J, 1 or QUAD) at the coefficients c (J + K, QUAD). An invalid one is 0, and marks its lane `invalid`."""
    n, J = known.shape
    if len(c) == J:
        return known.reshape(n, J, 1)
    g, inner, stack = np.empty((n, J, QUAD)), np.empty(len(c) - J), np.empty(STACK_ROWS)
    own = given(laws, inner)
    for lane in range(QUAD):
        for k in range(inner.size):
            inner[k] = c[J + k, lane]
        for j in range(J):
            for i in range(n):
                size = factor(own, j, states[i], stack) if laws.first[j, READS_INNER] else known[i, j]
                g[i, j, lane] = size if 0.0 <= size < math.inf else 0.0
                invalid[lane] |= c[j, lane] > 0.0 and not 0.0 <= size < math.inf
    return g


@routine
def _sum_up(
    laws: Laws, pack: Pack, s: int, c: np.ndarray, g: np.ndarray, chain: Chain, flow: np.ndarray, found: Solution
) -> None:
    """Turn a stage's `flow`, the time in each state and then its firings, into means and the loss."""
    low, (n, J), M, spread = pack.stages[s, 0], g.shape[:2], channels(laws), g.shape[2] // QUAD
    means, inner, stack = found.means[s], np.empty(len(c) - J), np.empty(STACK_ROWS)
    means.fill(0.0)
    own = given(laws, inner)
    for lane in range(QUAD):
        for k in range(inner.size):
            inner[k] = c[J + k, lane]
        for i in range(n):
            for j in range(J):
                means[M + j, lane] += flow[i, lane] * g[i, j, lane * spread]
        for key in range(n, len(flow)):
            if chain.example[key, 1] >= 0:
                means[chain.example[key, 1], lane] += flow[key, lane]
        for j in range(J):
            count, width = laws.first[j, TALLIES], len(chain.onward) // n
            for i in range(n if count else 0):
                exposure, fired = flow[i, lane] * g[i, j, lane * spread], 0.0
                for e in range(i * width + 1, (i + 1) * width):
                    fired += flow[chain.onward[e, 1], lane] if chain.example[chain.onward[e, 1], 1] == j else 0.0
                if exposure > 0.0:
                    top = run(own, laws.first[j, 3], laws.first[j, 4], pack.states[low + i], stack)
                    for k in range(count):
                        size, m = stack[top + 1 - count + k], laws.first[j, FIRST_TALLY] + k
                        if size * size < math.inf:
                            means[m, lane] += fired * size
                            means[M + m, lane] += exposure * size
        found.loss[s, lane] = 0.0
    for j in range(J):
        for lane in range(QUAD):  # bridges may fire a reaction more often than its rate says
            stack[lane] = c[j, lane] * max(1.0, (means[j, lane] + 1.0) / (c[j, lane] * means[M + j, lane] + 1.0))
        for i in range(n):
            leaves, most = pack.target[low + i, j] == OPEN, 0.0
            for lane in range(QUAD if leaves or len(found.tries) else 0):
                tries = flow[i, lane] * g[i, j, lane * spread] * stack[lane]
                found.loss[s, lane] += tries if leaves else 0.0
                most = max(most, tries)
            if len(found.tries):
                found.tries[low + i, j] += most


@helper
def _last_share(v: np.ndarray, exits: np.ndarray, end: np.ndarray, whole: np.ndarray, logs: bool) -> float:
    """The log of the largest share, over the lanes, that the vector v would have of a stage's sum."""
    most = -math.inf
    for lane in range(QUAD):
        total = -math.inf if logs else 0.0
        for row in range(len(exits)):
            here, there = v[exits[row], lane], end[row, lane]
            total = log_sum(total, here + there) if logs else total + here * there
        most = max(most, (total if logs else math.log(total)) - whole[lane])
    return most


@kernel
def solve(
    laws: Laws,
    pack: Pack,
    c: np.ndarray,
    seen: np.ndarray,
    reflect: np.ndarray,
    tail: float,
    most: np.ndarray,
    tries: np.ndarray,
    back: bool,
    halt: np.ndarray,
) -> Solution:
    """Solve at the coefficients c (stages, J + K, QUAD), given the log-probabilities `seen` (gate rows, QUAD).

    A stage's series is cut where the rest is below `tail` of its sum, and it may cost `most` (stages,) work. `tries`
    holds zeros, for the solution to fill, or is empty. A lane in which some law is not valid has the logp NaN. Without
    the way `back`, only `logp`, `ahead` and the work are found.
    """
    stages, J, rows = len(c), len(laws.scale), len(seen)
    apart, invalid = np.empty(J, np.bool_), np.empty(QUAD, np.bool_)
    for j in range(J):
        apart[j] = laws.first[j, READS_INNER] > 0
    found = Solution(
        np.zeros((stages, QUAD)), np.zeros((stages, 2 * channels(laws), QUAD)), np.zeros((stages, QUAD)),
        tries, np.zeros((rows, QUAD)), np.zeros((rows, QUAD)), np.zeros(stages), np.zeros(stages),
    )  # fmt: skip
    ahead, behind, store = found.ahead, np.zeros((rows, QUAD)), np.empty(0)
    opening, brightest, whole = np.empty(QUAD), np.empty(QUAD), np.empty(QUAD)
    for p in range(len(pack.pieces) - 1):
        first, count = pack.pieces[p], pack.pieces[p + 1] - pack.pieces[p]
        turn, logs, log_tail = 0, False, math.log(tail) - 7.0 * (count > 1)
        invalid.fill(False)
        # Forward through the stages, then back. The last stage is solved once, and the others again on the way back.
        while turn < (2 * count - 1 if back else count) and not halt[0]:
            s = first + (turn if turn < count else 2 * count - 2 - turn)
            entry, way_out, stop = pack.gates[s + p], pack.gates[s + p + 1], pack.gates[s + p + 2]
            if turn == 0:
                _scale(seen[entry:way_out], True, opening, ahead[entry:way_out])
                _normalise(ahead[entry:way_out], opening)
            low, n, exits = pack.stages[s, 0], pack.stages[s, 1] - pack.stages[s, 0], pack.before[way_out:stop]
            g = _factors(laws, pack.states[low : low + n], pack.g[low : low + n], c[s], invalid)
            chain = build(pack.target[low : low + n], g, c[s], apart, reflect, logs)
            found.spent[s] += _SET_UP * g.size
            mean, cost = chain.top * pack.duration[s], len(chain.onward) * (_IN_LOGS if logs else 1.0)
            price = len(chain.onward) * (_SPENT_IN_LOGS if logs else 1.0)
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
                    there, more = ring[0, pack.after[row], lane], ahead[row, lane]  # a restart may merge states
                    ring[0, pack.after[row], lane] = log_sum(there, more) if logs else there + math.exp(more)
            end, reached, last, checkpoints = np.empty((len(exits), QUAD)), np.zeros((len(exits), QUAD)), 0, ring
            _scale(seen[way_out:stop], logs, brightest, end)
            if affordable and not dense:
                limit = terms + 4.0 * most[s] / cost
                last, checkpoints = sweep_forward(
                    chain, mean, exits, end, log_tail, limit, logs, halt, back and turn >= count - 1, ring, reached
                )
                found.spent[s] += _FORWARD * price * (last if last >= 0 else limit)
            elif affordable and turn < count:
                found.spent[s] += found.work[s]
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
            if safe and turn >= count and not dense and log_tail > _LEAST_TAIL:
                # What comes later may need so many moves here that the series was cut too soon.
                share = log_poisson(last, mean) + _last_share(ring[last % block], exits, end, whole, logs)
                if mean > 0.0 and share > math.log(tail) + 5.0:
                    turn, log_tail = 0, 2.0 * log_tail
                    continue
            turn, logs = (turn + 1, logs) if safe else (0, True)
            if not safe or turn < count or not back:
                continue

            flow = np.zeros((len(chain.chance), QUAD))
            found.spent[s] += found.work[s] if dense else price * last
            if dense:
                u = _dense_back(chain, mean, ring[0], exits, end, flow)
            else:
                u = sweep_back(chain, mean, last, exits, end, whole, logs, halt, ring, checkpoints, flow)
            for lane in range(QUAD):
                scale = 1.0 if logs else math.exp(-whole[lane])
                for key in range(len(flow)):
                    size = math.exp(chain.chance[key, lane]) if logs else chain.chance[key, lane]
                    flow[key, lane] = flow[key, lane] * scale * (1.0 / chain.top if key < n else size)
            _sum_up(laws, pack, s, c[s], g, chain, flow, found)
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
            found.logp[first, lane] += math.nan if invalid[lane] else opening[lane]
    return found


@helper
def _normalise(logs: np.ndarray, total: np.ndarray) -> None:
    """Make each lane of `logs` sum to 1, and add the log of its sum to `total`."""
    for lane in range(QUAD):
        top, size = -math.inf, 0.0
        for row in range(len(logs)):
            top = max(top, logs[row, lane])
        for row in range(len(logs) if top > -math.inf else 0):
            size += math.exp(logs[row, lane] - top)
        own = top + math.log(size)
        total[lane] += own
        for row in range(len(logs) if own > -math.inf else 0):
            logs[row, lane] -= own


@routine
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


def _examples() -> tuple:
    """A result of `solve` and its arguments, of which only the types matter."""
    one, two, three = (np.empty((0,) * axes) for axes in (1, 2, 3))
    row, table, short = one.astype(np.int64), two.astype(np.int64), one.astype(np.int32)
    laws, pack = (
        Laws(table, table, one, one, one),
        Pack(row, table, one, two.astype(np.int32), two, two, row, short, short),
    )
    found = Solution(two, three, two, two, two, two, one, one)
    return found, laws, pack, three, two, one.astype(bool), 0.0, one, two, True, one.astype(np.uint8)


# The growth of sets calls the solver by its address, so that the two are compiled once each, and side by side.
solver_address, solve_at = by_address(solve, *_examples())
