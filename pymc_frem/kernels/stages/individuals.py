"""Paths of one individual between K stages, drawn freely or through its rows.

The rows of all paths stand end to end, and each has the S slices of time since the row before, with the rates q
(rows, S, J). A journal lists events as (row, time since the row before, reaction, draw). It is filled as far as it has
room, and the number of events is returned, so that a second call can fill one of the right size.
"""

import math
from typing import Any

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel, leaf
from pymc_frem.kernels.streams import subkey, uniform


@helper
def _pick(weights: np.ndarray, u: float) -> int:
    """Choose a position by its weight. Rounding never leads to one of weight 0."""
    total, found = 0.0, 0
    for k in range(len(weights)):
        total += weights[k]
    total *= u
    for k in range(len(weights)):
        if weights[k] > 0.0:
            found, total = k, total - weights[k]
            if total < 0.0:
                break
    return found


@inline
def _note(journal: np.ndarray, at: int, row: int, time: float, reaction: int, draw: int) -> int:
    if at < len(journal):
        journal[at, 0], journal[at, 1], journal[at, 2], journal[at, 3] = row, time, reaction, draw
    return at + 1


@leaf
def carry(steps: np.ndarray, given: np.ndarray, vectors: np.ndarray) -> None:
    """Make each of the `vectors` that is not `given` the one before times its row's matrix, scaled to a sum of 1."""
    for row in range(len(steps)):
        if given[row]:
            continue
        total = 0.0
        for k in range(vectors.shape[1]):
            vectors[row, k] = 0.0
            for i in range(vectors.shape[1]):
                vectors[row, k] += vectors[row - 1, i] * steps[row, i, k]
            total += vectors[row, k]
        for k in range(vectors.shape[1]):
            vectors[row, k] /= total


@kernel
def wander(
    moves: np.ndarray,
    noted: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    head: np.ndarray,
    key: Any,
    most: float,
    stage: np.ndarray,
    journal: np.ndarray,
) -> int:
    """Fill in the `stage` at each row but a path's `head`, and note the moves marked as `noted`.

    Returns -1 - row if a path has made more than `most` moves by that row.
    """
    rates, written, fired = np.empty(len(noted)), 0, 0
    for row in range(len(stage)):
        if head[row]:
            fired = 0
            continue
        now, stream, used, start = stage[row - 1], subkey(key, row), 0, 0.0
        for s in range(length.shape[1]):
            time = 0.0
            while fired <= most:
                total = 0.0
                for j in range(len(noted)):
                    rates[j] = q[row, s, j] if moves[0, j] == now else 0.0
                    total += rates[j]
                time, used = time - math.log(uniform(stream, used)) / total, used + 2
                if not time < length[row, s]:
                    break
                j = _pick(rates, uniform(stream, used - 1))
                now, fired = moves[1, j], fired + 1
                if noted[j]:
                    written = _note(journal, written, row, start + time, j, 0)
            start += length[row, s]
        if fired > most:
            return -1 - row
        stage[row] = now
    return written


@kernel
def _ticks(moves: np.ndarray, stay: np.ndarray, move: np.ndarray, mean: float, later: np.ndarray) -> tuple:
    """Return the chance (n, K) of what comes `later` if n ticks are left, and the weights (K, n) of so many in all."""
    K = len(stay)
    size = int(mean + 9.0 * math.sqrt(mean)) + K + 12
    ahead, weights = np.empty((size, K)), np.empty((K, size))
    for n in range(size):
        for i in range(K):
            ahead[n, i] = stay[i] * ahead[n - 1, i] if n else later[i]
        for j in range(len(move) if n else 0):
            ahead[n, moves[0, j]] += move[j] * ahead[n - 1, moves[1, j]]
        chance = math.exp(n * math.log(mean) - mean - math.lgamma(n + 1.0))
        for i in range(K):
            weights[i, n] = chance * ahead[n, i]
    return ahead, weights


@kernel
def bridge(
    moves: np.ndarray,
    barred: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    later: np.ndarray,
    arriving: np.ndarray,
    path: np.ndarray,
    starts: np.ndarray,
    key: Any,
    journal: np.ndarray,
) -> int:
    """Draw paths from the stages `starts` (paths, draws) given all their rows, by uniformization.

    `later` (rows, S, K) is proportional to the chance of all that follows a slice, from each stage at its end. A row
    with any weights in `arriving` (rows, J) ends in one of those moves. No `barred` move happens before that.
    """
    (rows, S, J), K, written, stage = q.shape, later.shape[2], 0, starts.copy()
    stay, move, options = np.empty(K), np.empty(J), np.empty(J + 1)
    for row in range(rows):
        start, now = 0.0, stage[path[row]]
        for s in range(S):
            stay.fill(0.0)
            for j in range(J):
                stay[moves[0, j]] += q[row, s, j]
            top = 1.001 * stay.max()
            if top * length[row, s] > 0.0:
                for i in range(K):
                    stay[i] = 1.0 - stay[i] / top
                for j in range(J):
                    move[j] = 0.0 if barred[j] else q[row, s, j] / top
                ahead, weights = _ticks(moves, stay, move, top * length[row, s], later[row, s])
                for draw in range(len(now)):
                    stream, left = subkey(subkey(key, row * (S + 1) + s), draw), 1.0
                    for n in range(_pick(weights[now[draw]], uniform(stream, 0)), 0, -1):
                        left *= uniform(stream, 2 * n) ** (1.0 / n)  # the first of n uniform times
                        options[J] = stay[now[draw]] * ahead[n - 1, now[draw]]
                        for j in range(J):
                            options[j] = move[j] * ahead[n - 1, moves[1, j]] if moves[0, j] == now[draw] else 0.0
                        j = _pick(options, uniform(stream, 2 * n + 1))
                        if j < J:
                            now[draw] = moves[1, j]
                            written = _note(journal, written, row, start + (1.0 - left) * length[row, s], j, draw)
            start += length[row, s]
        for draw in range(len(now) if arriving[row].max() > 0.0 else 0):
            for j in range(J):
                move[j] = arriving[row, j] if moves[0, j] == now[draw] else 0.0
            j = _pick(move, uniform(subkey(key, row * (S + 1) + S), draw))
            now[draw], written = moves[1, j], _note(journal, written, row, math.inf, j, draw)
    return written
