"""Many intervals in one call: draw the half paths that meet, and weigh them at any rates.

A bank keeps, for each half path with a partner, its record (see `ssa.advance`), its cell and its stream's number.
Row u of `bounds` gives interval u's first row, first reverse row, end, and number of cells.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import kernel
from pymc_frem.kernels.join import concentration, label, shares, spread_of_sums
from pymc_frem.kernels.laws import Laws
from pymc_frem.kernels.ssa import advance
from pymc_frem.kernels.streams import subkey

_BATCH = 1024  # paths that stay in the cache through all segments


@kernel
def segment_key(key: np.uint64, segment: int) -> np.uint64:
    return subkey(key, segment)


@kernel
def draw(
    forward: Laws,
    reverse: Laws,
    balanced: Laws,
    factorial: np.ndarray,
    ends: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    layout: np.ndarray,
    most: np.ndarray,
    keys: np.ndarray,
    paths: np.ndarray,
    record: np.ndarray,
    cell: np.ndarray,
    number: np.ndarray,
    bounds: np.ndarray,
    events: np.ndarray,
    fault: np.ndarray,
) -> int:
    """Fill a bank for the intervals with states `ends` (u, 2, species), `paths` (u,) in each direction.

    `layout` (u, 3) holds the number of forward segments, of all segments, and whether the reverse half moves by the
    `balanced` laws, whose weight needs a ratio of factorials of the species marked in `factorial`. Segments have rates
    q (u, segments, J) and a `length`. Returns -1, or the interval on which a forward path met an invalid propensity,
    with that state in `fault`.
    """
    d, width = ends.shape[2], record.shape[1]
    journal = np.empty((0, 3))
    states = np.empty((2 * paths.max(), d))
    log_weight = np.empty(len(states))
    at = 0
    for u in range(len(ends)):
        split = paths[u]
        n = split + (split if layout[u, 1] > layout[u, 0] else 1)
        events[u] = 0
        for side in range(2):
            moves = forward if side == 0 else balanced if layout[u, 2] else reverse
            offset, stop = side * split, n if side else split
            for low in range(offset, stop, _BATCH):
                high = min(low + _BATCH, stop)
                for i in range(low, high):
                    number[at + i] = i - offset
                    for s in range(d):
                        states[i, s] = ends[u, side, s]
                    for a in range(width):
                        record[at + i, a] = 0.0
                for k in range(layout[u, 0] * side, layout[u, side]):
                    fired = advance(
                        forward, moves, side == 1, q[u, k], length[u, k], subkey(keys[u], k),
                        number[at + low : at + high], most[u], states[low:high], record[at + low : at + high], journal,
                    )  # fmt: skip
                    if fired < 0:
                        for s in range(d):
                            fault[s] = states[low - 1 - fired, s]
                        return u
                    events[u] += fired
                for i in range(low, high):
                    log_weight[i] = record[at + i, width - 1]
        cells = label(states[:n], log_weight[:n], split, cell[at : at + n])
        correction = np.full(cells, math.nan)
        bounds[u, 0] = bounds[u, 1] = kept = at
        for i in range(n):
            z = cell[at + i]
            if z < 0:
                continue
            for a in range(width):
                record[kept, a] = record[at + i, a]
            cell[kept], number[kept] = z, number[at + i]
            if i < split:
                bounds[u, 1] += 1
            elif layout[u, 2]:
                if math.isnan(correction[z]):
                    correction[z] = 0.0
                    for s in range(d):
                        if factorial[s]:
                            correction[z] += math.lgamma(states[i, s] + 1.0) - math.lgamma(ends[u, 1, s] + 1.0)
                record[kept, width - 1] += correction[z]
            kept += 1
        bounds[u, 2], bounds[u, 3], at = kept, cells, kept
    return -1


@kernel
def weigh(
    record: np.ndarray,
    cell: np.ndarray,
    bounds: np.ndarray,
    shooting: np.ndarray,
    most: np.ndarray,
    c: np.ndarray,
    slot: np.ndarray,
    scalars: np.ndarray,
    means: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Summarise each interval's bridges at its rates c (u, J). Every output must hold zeros.

    `scalars` (u, 3) receives the log of the pairs' summed weights, one over the effective size, and the share of half
    paths that used over half of `most` events. `means` (u, 2J) receives E[R] and E[F]. Reaction j's rate is parameter
    `slot[j]`, or none if that is -1; `covariance` and `noise` (u, P, P) are those of the score, and P may be 0.
    """
    J, P = c.shape[1], covariance.shape[1]
    longest = 0
    for u in range(len(bounds)):
        longest = max(longest, bounds[u, 2] - bounds[u, 0])
    log_weight, share, masses, log_c = np.empty(longest), np.empty(longest), np.empty(longest), np.empty(J)
    score = np.empty((longest, P))
    for u in range(len(bounds)):
        at, split, n = bounds[u, 0], bounds[u, 1] - bounds[u, 0], bounds[u, 2] - bounds[u, 0]
        for j in range(J):
            log_c[j] = math.log(c[u, j])
        for i in range(n):
            total = record[at + i, 2 * J]
            for j in range(J):
                fired = record[at + i, j]
                total += (fired * log_c[j] if fired > 0.0 else 0.0) - c[u, j] * record[at + i, J + j]
            log_weight[i] = total
        cells, mass = cell[at : at + n], masses[: bounds[u, 3]]
        scalars[u, 0] = shares(cells, split, mass.size, log_weight, share, mass)
        if scalars[u, 0] == -math.inf:
            continue
        scalars[u, 1] = concentration(cells, split, share, mass, shooting[u])
        for i in range(n):
            fired = 0.0
            for j in range(J):
                fired += record[at + i, j]
            if 2.0 * fired > most[u]:
                scalars[u, 2] += share[i]
            for a in range(2 * J):
                means[u, a] += share[i] * record[at + i, a]
        if P:
            for i in range(n):
                for p in range(P):
                    score[i, p] = 0.0
                for j in range(J):
                    if slot[j] >= 0:
                        score[i, slot[j]] += record[at + i, j] - c[u, j] * record[at + i, J + j]
            spread_of_sums(cells, split, share, mass, score[:n], covariance[u], noise[u])
