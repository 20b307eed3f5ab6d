"""Many intervals in one call: draw the half paths that meet, and weigh them at any rates.

A bank keeps, for each half path with a partner, its record (see `ssa.advance`) as a column, its cell and its stream's
number. Row u of `bounds` gives interval u's first path, first reverse path, end, and number of cells.
"""

import math

import numpy as np

from pymc_frem.kernels.bridges.join import concentration, label, shares, spread_of_sums
from pymc_frem.kernels.jit import kernel
from pymc_frem.kernels.laws import Laws, channels, given
from pymc_frem.kernels.ssa import advance
from pymc_frem.kernels.streams import subkey
from pymc_frem.kernels.vectors import add_multiple, inner

_BATCH = 1024  # paths that stay in the cache through all segments
NEVER = -1e200  # the log of a rate of 0; -inf would spoil the paths on which its reaction does not fire


@kernel
def segment_key(key: np.uint64, segment: int) -> np.uint64:
    """Derive a segment's key as `draw` does, for callers in Python."""
    return subkey(key, segment)


@kernel
def draw(
    forward: Laws,
    reverse: Laws,
    balanced: Laws,
    factorial: np.ndarray,
    one_way: np.ndarray,
    ends: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    layout: np.ndarray,
    slices: np.ndarray,
    inner: np.ndarray,
    most: np.ndarray,
    keys: np.ndarray,
    paths: np.ndarray,
    record: np.ndarray,
    cell: np.ndarray,
    number: np.ndarray,
    bounds: np.ndarray,
    events: np.ndarray,
    capped: np.ndarray,
    fault: np.ndarray,
    halt: np.ndarray,
) -> int:
    """Fill a bank for the intervals with states `ends` (u, 2, species), `paths` (u,) in each direction.

    `layout` (u, 3) holds the number of forward segments, of all segments, and whether the reverse half moves by the
    `balanced` laws, whose weight needs a ratio of factorials of the species marked in `factorial`. Segments have rates
    q (u, segments, J), a `length`, and one of the `slices` of time, which has `inner` coefficients (u, slices, K) and
    rows of its own in the record. `capped` (u,) gains the forward paths that passed `most` events and might still
    have reached the end; `one_way` (species,) is 1 for a count that only rises, and -1 for one that only falls.
    Returns -1, or the interval on which a forward path met an invalid propensity, with that state in `fault`.
    """
    d, width, longest = ends.shape[2], len(record), 0
    for u in range(len(ends)):
        longest = max(longest, 2 * paths[u])
    longest += 8  # rows a power of two apart would share their places in the cache
    states, drawn, cells = np.empty((d, longest)), np.empty((width, longest)), np.empty(longest, np.int32)
    log_weight, numbers, journal = drawn[width - 1], np.empty(_BATCH, np.int64), np.empty((0, 3))
    at = 0
    for u in range(len(ends)):
        split = paths[u]
        n = split + (split if layout[u, 1] > layout[u, 0] else 1)
        for side in range(2):
            moves = forward if side == 0 else balanced if layout[u, 2] else reverse
            offset, stop = side * split, n if side else split
            for low in range(offset, stop, _BATCH):
                size = min(_BATCH, stop - low)
                for a in range(width):
                    drawn[a][low : low + size].fill(0.0)
                for s in range(d):
                    states[s][low : low + size].fill(ends[u, side, s])
                for i in range(size):
                    numbers[i] = low + i - offset
                for k in range(layout[u, 0] * side, layout[u, side]):
                    own, rows = inner[u, slices[u, k]], drawn[2 * channels(forward) * slices[u, k] :]
                    fired = advance(
                        given(forward, own), given(moves, own), side == 1, q[u, k], length[u, k], subkey(keys[u], k),
                        numbers[:size], most[u], states, rows, low, journal, halt,
                    )  # fmt: skip
                    if fired < 0:
                        for s in range(d):
                            fault[s] = states[s, low - 1 - fired]
                        return u
                    events[u] += fired
        for i in range(split):
            if log_weight[i] == -math.inf:
                in_reach = True
                for s in range(d):
                    in_reach &= one_way[s] * (ends[u, 1, s] - states[s, i]) >= 0.0
                capped[u] += in_reach
        count = label(states, log_weight, split, cells[:n])
        correction = np.empty(count)
        correction.fill(math.nan)
        kept = ahead = 0
        for i in range(n):
            z = cells[i]
            if z < 0:
                continue
            if i < split:
                ahead += 1
            elif layout[u, 2]:
                if math.isnan(correction[z]):
                    correction[z] = 0.0
                    for s in range(d):
                        if factorial[s]:
                            correction[z] += math.lgamma(states[s, i] + 1.0) - math.lgamma(ends[u, 1, s] + 1.0)
                log_weight[i] += correction[z]
            cell[at + kept], number[at + kept] = z, i if i < split else i - split
            cells[kept] = i  # from here on, where each kept row came from
            kept += 1
        for a in range(width):
            column, source = record[a][at:], drawn[a]
            for i in range(kept):
                column[i] = source[np.uint32(cells[i])]
        bounds[u, 0], bounds[u, 1], bounds[u, 2], bounds[u, 3] = at, at + ahead, at + kept, count
        at += kept
    return -1


@kernel
def weigh(
    record: np.ndarray,
    cell: np.ndarray,
    bounds: np.ndarray,
    shooting: np.ndarray,
    most: np.ndarray,
    weighting: np.ndarray,
    firings: np.ndarray,
    loading: np.ndarray,
    scalars: np.ndarray,
    means: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Summarise each interval's bridges. Every output must hold zeros.

    `weighting` (u, rows) says how much each row of the record but the last adds to a path's log weight, and `firings`
    (rows,) marks those that count events. `scalars` (u, 3) receives the log of the pairs' summed weights, one over the
    effective size, and the share of half paths that used over half of `most` events. `means` (u, rows) receives the
    rows' means. `loading` (u, rows, P) says how much each adds to P sums, such as the score. `covariance` and `noise`
    (u, P, P) are theirs, and P may be 0 to skip them and that share.
    """
    rows, P = firings.size, covariance.shape[1]
    longest = 0
    for u in range(len(bounds)):
        longest = max(longest, bounds[u, 2] - bounds[u, 0])
    log_weights, all_shares, masses = np.empty(longest), np.empty(longest), np.empty(longest)
    score = np.empty((P, longest))
    for u in range(len(bounds)):
        at, stop, split = bounds[u, 0], bounds[u, 2], bounds[u, 1] - bounds[u, 0]
        log_weight, share, mass, cells = (
            log_weights[: stop - at],
            all_shares[: stop - at],
            masses[: bounds[u, 3]],
            cell[at:stop],
        )
        log_weight.fill(0.0)
        add_multiple(log_weight, 1.0, record[rows][at:stop])
        for a in range(rows):
            if weighting[u, a] != 0.0:
                add_multiple(log_weight, weighting[u, a], record[a][at:stop])
        scalars[u, 0] = shares(cells, split, mass.size, log_weight, share, mass)
        if scalars[u, 0] < NEVER / 2:
            scalars[u, 0] = -math.inf
            continue
        scalars[u, 1] = concentration(cells, split, share, mass, shooting[u])
        for a in range(rows):
            means[u, a] = inner(share, record[a][at:stop])
        if P:
            for p in range(P):
                score[p][: stop - at].fill(0.0)
            fired = log_weight
            fired.fill(0.0)
            for a in range(rows):
                if firings[a]:
                    add_multiple(fired, 1.0, record[a][at:stop])
                for p in range(P):
                    if loading[u, a, p] != 0.0:
                        add_multiple(score[p], loading[u, a, p], record[a][at:stop])
            for i in range(stop - at):
                if 2.0 * fired[i] > most[u]:
                    scalars[u, 2] += share[i]
            spread_of_sums(cells, split, share, mass, score, covariance[u], noise[u])
