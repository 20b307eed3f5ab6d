"""The uniformized jump chain on a finite set of states, and sweeps along it (Jensen 1953).

With U at least every state's total rate, exp(Q t) = sum_k Poisson(k; U t) P^k for P = I + Q / U. No term is negative,
so a probability keeps its relative accuracy however small it is. Where doubles would underflow, the same sums run on
logarithms. With v_k = start P^k and u_k = Poisson(k) end + P u_(k+1), the bridge takes the step from x to y at move k
with the weight v_k(x) P(x, y) u_(k+1)(y), which gives its firings and its time in each state.

Every number is a quad: four points of the parameters share each look-up, and cost little more than one would.
P is stored as rows of equal width. An entry names a state and a *key*, a row of the table of chances. Entries with
the same reaction and factor share their key, which keeps that table in the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, inline, routine
from pymc_frem.kernels.lanes import QUAD, fused, load_quad, store_quad, where
from pymc_frem.kernels.streams import stir

OPEN, DEAD = -1, -2  # in place of a row: a state outside the set, from which the data can or cannot still be reached
UNSAFE = math.log(1e-240)  # above this, whatever underflowed was too small to count
_REMEMBERED = 4096  # keys that are looked up for sharing
_TINY = 1e-290  # smaller numbers become 0, as subnormal ones are slow


@inline
def log_sum(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


@inline
def terms_needed(mean: float) -> float:
    """About how many terms the sum has if U t is `mean`."""
    return mean + 6.0 * math.sqrt(mean) + 12.0


class Chain(NamedTuple):
    """Keys 0 to n - 1 are the chances of staying in each state. The next, one for each column, fill unused entries."""

    top: float  # U
    onward: np.ndarray  # (n width, 2) the state that each entry leads to, and its key
    source: np.ndarray  # the same for the ways into each state
    chance: np.ndarray  # (keys, QUAD)
    example: np.ndarray  # (keys, 2) a state and the reaction that have the key; -1 for the first keys


@routine
def build(
    target: np.ndarray, g: np.ndarray, c: np.ndarray, apart: np.ndarray, reflect: np.ndarray, logs: bool
) -> Chain:
    """The chain for `target` (n, J) and g (n, J, 1 or QUAD) at the rates c. Reactions marked `apart` share no keys.

    A reaction that leaves the set loses its probability. In the lanes marked `reflect`, one to an OPEN state does not
    happen instead.
    """
    (n, J), spread = target.shape, g.shape[2] // QUAD
    filled, width, top, entries = np.zeros(n, np.int64), 0, 1e-300, 0
    for i in range(n):
        out = 0
        for j in range(J):
            if target[i, j] >= 0:
                out, entries = out + 1, entries + 1
                filled[target[i, j]] += 1
                width = max(width, out, filled[target[i, j]])
    width += 1
    keys, room = n + width, n + width + entries
    chance, example = np.zeros((room, QUAD)), np.empty((room, 2), np.int64)
    onward, source = np.empty((n * width, 2), np.uint32), np.empty((n * width, 2), np.uint32)
    for i in range(n):
        filled[i] = 0
        for e in range(width):
            onward[i * width + e, 0] = source[i * width + e, 0] = i
            onward[i * width + e, 1] = source[i * width + e, 1] = n + e if e else i
        for lane in range(QUAD):
            for j in range(J):
                chance[i, lane] += (
                    0.0 if reflect[lane] and target[i, j] == OPEN else c[j, lane] * g[i, j, lane * spread]
                )
            top = max(top, chance[i, lane])
    example[:keys].fill(-1)
    recent = np.zeros(min(_REMEMBERED, 4 * room), np.int64)  # keys by their hash; a clash only makes a needless key
    for i in range(n):
        at = i * width
        for lane in range(QUAD):
            chance[i, lane] = 1.0 - chance[i, lane] / top
        for j in range(J):
            y = target[i, j]
            if y < 0:
                continue
            slot = np.int64(stir(np.uint64(j), g[i, j, 0] * 1024.0) >> np.uint64(35)) % recent.size
            key = recent[slot]
            if apart[j] or example[key, 1] != j or g[example[key, 0], j, 0] != g[i, j, 0]:
                key = recent[slot] = keys
                example[key, 0], example[key, 1], keys = i, j, keys + 1
                for lane in range(QUAD):
                    chance[key, lane] = c[j, lane] * g[i, j, lane * spread] / top
            at, filled[y] = at + 1, filled[y] + 1
            onward[at, 0], onward[at, 1] = y, key
            source[y * width + filled[y], 0], source[y * width + filled[y], 1] = i, key
    for key in range(keys if logs else 0):
        for lane in range(QUAD):
            chance[key, lane] = math.log(chance[key, lane])
    return Chain(top, onward, source, chance[:keys], example[:keys])


@helper
def _move(links: np.ndarray, chance: np.ndarray, old: np.ndarray, new: np.ndarray, logs: bool) -> None:
    """One move of the chain."""
    width = len(links) // len(old)
    for i in range(len(old)):
        at = np.uint64(i * width)
        if logs:
            for lane in range(QUAD):
                part = -math.inf
                for e in range(i * width, (i + 1) * width):
                    part = log_sum(part, chance[links[e, 1], lane] + old[links[e, 0], lane])
                new[i, lane] = part
        else:
            total = load_quad(chance, i) * load_quad(old, i)
            for e in range(at + np.uint64(1), at + np.uint64(width)):
                total = fused(load_quad(chance, links[e, 1]), load_quad(old, links[e, 0]), total)
            store_quad(new, i, where(total > _TINY, total, 0.0))


@helper
def _move_back(
    links: np.ndarray,
    chance: np.ndarray,
    v: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    flow: np.ndarray,
    whole: np.ndarray,
    logs: bool,
) -> None:
    """One move of u from `old` to `new`. Each key's `flow` gains v(x) u(y), in logs after dividing by `whole`."""
    width = len(links) // len(old)
    if logs:
        _move(links, chance, old, new, logs)
        for e in range(len(links)):
            for lane in range(QUAD):
                size = v[e // width, lane] + old[links[e, 0], lane] - whole[lane]
                flow[links[e, 1], lane] += math.exp(min(size, 700.0))
        return
    for i in range(len(old)):
        at, here, there = np.uint64(i * width), load_quad(v, i), load_quad(old, i)
        total = load_quad(chance, i) * there
        store_quad(flow, i, fused(here, there, load_quad(flow, i)))
        for e in range(at + np.uint64(1), at + np.uint64(width)):
            key, there = links[e, 1], load_quad(old, links[e, 0])
            total = fused(load_quad(chance, key), there, total)
            store_quad(flow, key, fused(here, there, load_quad(flow, key)))
        store_quad(new, i, where(total > _TINY, total, 0.0))


@helper
def copy(source: np.ndarray, into: np.ndarray) -> None:
    for i in range(len(source)):
        store_quad(into, i, load_quad(source, i))


@helper
def _add_term(into: np.ndarray, i: int, weight: float, size: float, source: np.ndarray, row: int, logs: bool) -> None:
    """Add a `row` of `source`, times the Poisson probability whose log is `weight` and whose value is `size`."""
    if logs:
        for lane in range(QUAD):
            into[i, lane] = log_sum(into[i, lane], weight + source[row, lane])
    else:
        store_quad(into, i, fused(load_quad(source, row), size, load_quad(into, i)))


@inline
def log_poisson(k: int, mean: float) -> float:
    if mean == 0.0:
        return -math.inf if k else 0.0
    return k * math.log(mean) - mean - math.lgamma(k + 1.0)


@routine
def sweep_forward(
    chain: Chain,
    mean: float,
    exits: np.ndarray,
    fit: np.ndarray,
    log_tail: float,
    most: float,
    logs: bool,
    halt: np.ndarray,
    keep: bool,
    ring: np.ndarray,
    reached: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Sum the series from v_0 in `ring[0]`, and put the chances of the rows `exits` in `reached`.

    The sum ends once the rest is below exp(`log_tail`) times the chance of a measurement that each exit gives with the
    chance `fit`, at most 1. `ring` (block, n, QUAD) keeps the last vectors, and every block-th is returned as a
    checkpoint, so that memory grows only as the root of the terms. So is the last term, or -1 past `most`. Unless the
    vectors are to be kept for a way back, two of them take turns, and so stay in the cache.
    """
    block, n = len(ring) if keep else 2, ring.shape[1]
    checkpoints = np.empty((1 + int(terms_needed(mean)) // block if keep else 0, n, QUAD))
    reached.fill(-math.inf if logs else 0.0)
    entered = np.zeros(QUAD, np.bool_)  # at rates far from those of the sets, the stage before may let nothing in
    for i in range(n if logs else 0):
        for lane in range(QUAD):
            entered[lane] |= ring[0, i, lane] > -math.inf
    k, weight = 0, log_poisson(0, mean)
    while not halt[0] and k <= most:
        v, size = ring[k % block], math.exp(weight)
        if keep and k % block == 0:
            if k // block == len(checkpoints):
                kept, checkpoints = checkpoints, np.empty((2 * len(checkpoints), n, QUAD))
                for b in range(len(kept)):
                    copy(kept[b], checkpoints[b])
            copy(v, checkpoints[k // block])
        for row in range(len(exits) if logs or size > 0.0 else 0):
            _add_term(reached, row, weight, size, v, exits[row], logs)
        rest = weight + math.log(mean / (k + 1.0 - mean)) if k > mean and k % 4 == 0 else math.inf
        if rest < log_tail:  # no sum is above 1, so before this none is worth working out
            least = math.inf
            for lane in range(QUAD):
                total = -math.inf if logs else 0.0
                for row in range(len(exits)):
                    here, own = reached[row, lane], fit[row, lane]
                    total = log_sum(total, here + own) if logs else total + here * own
                if not logs:
                    least = min(least, max(math.log(total), UNSAFE))
                elif total > -math.inf or (entered[lane] and k <= n):  # n moves reach whatever can be reached
                    least = min(least, total)
            if weight == -math.inf or rest < log_tail + least:
                return k, checkpoints
        _move(chain.source, chain.chance, v, ring[(k + 1) % block], logs)
        k += 1
        weight = weight + math.log(mean / k) if k % 32 else log_poisson(k, mean)
    return -1, checkpoints


@routine
def sweep_back(
    chain: Chain,
    mean: float,
    last: int,
    exits: np.ndarray,
    end: np.ndarray,
    whole: np.ndarray,
    logs: bool,
    halt: np.ndarray,
    ring: np.ndarray,
    checkpoints: np.ndarray,
    flow: np.ndarray,
) -> np.ndarray:
    """Return u_0 for the weights `end` of the rows `exits`, after `sweep_forward`. See `_move_back` for `flow`."""
    block, n = len(ring), ring.shape[1]
    u, spare = np.empty((n, QUAD)), np.empty((n, QUAD))
    u.fill(-math.inf if logs else 0.0)
    weight = 0.0
    for k in range(last, -1, -1):
        if halt[0]:
            break
        if k % block == block - 1 and k < last:
            copy(checkpoints[k // block], ring[0])
            for b in range(1, block):
                _move(chain.source, chain.chance, ring[b - 1], ring[b], logs)
        _move_back(chain.onward, chain.chance, ring[k % block], u, spare, flow, whole, logs)
        u, spare = spare, u
        fresh = k == last or k % 32 == 0 or weight == -math.inf
        weight = log_poisson(k, mean) if fresh else weight - math.log(mean / (k + 1))
        size = math.exp(weight)
        for row in range(len(exits) if logs or size > 0.0 else 0):
            _add_term(u, exits[row], weight, size, end, row, logs)
    return u
