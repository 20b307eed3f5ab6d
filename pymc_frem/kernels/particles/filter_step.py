"""The forward-reverse particle filter.

A step moves particles forward to t*. Then it either weighs them by the measurement (t* at the end: the bootstrap
filter), or draws end states that respect the measurement, runs them in reverse and joins the halves. Either way the
estimate of the likelihood is unbiased and costs O(M).

Particles in one state merge into a cell. A cell carries, over all histories that lead to it, the mean and covariance
of the complete-data score and the mean of the complete information. Because cells merge their histories and do not
pick one, the score's variance grows only in proportion to the length of the series.
"""

import math

import numpy as np

from pymc_frem.kernels.hashing import slot_of
from pymc_frem.kernels.jit import helper, inline, kernel
from pymc_frem.kernels.laws import Laws, channels, given
from pymc_frem.kernels.noise import measure
from pymc_frem.kernels.ssa import advance
from pymc_frem.kernels.streams import subkey, uniform
from pymc_frem.kernels.vectors import add_multiple, exponentiate

REPORTED = 5  # numbers that a step reports
_BATCH = 1056  # paths that stay in the cache; not a power of two, or rows would share their places in it
_RESAMPLING_KEY, _ENDS_KEY = 1000, 1001  # numbers of subkeys, beyond those of any segment


@inline
def _centre(shape: np.ndarray, k: int, x: np.ndarray) -> float:
    """Return the centre of the proposal for the k-th species drawn, given those before it in x.

    Row k of `shape` (species, species + 3) holds a species, its centre, its logistic scale, and how its centre follows
    the deviations of the rows before. A scale of 0 makes it follow exactly.
    """
    centre = shape[k, 1]
    for m in range(k):
        centre += shape[k, 3 + m] * (x[int(shape[m, 0])] - shape[m, 1])
    return max(centre, 0.0) if shape[k, 2] > 0.0 else centre


@helper
def _draw_ends(shape: np.ndarray, key: np.uint64, ends: np.ndarray, log_weight: np.ndarray) -> None:
    """Fill `ends` (M, species) from a randomly shifted lattice rule. What is no state gets the weight 0."""
    M, drawn = len(ends), 0
    for k in range(ends.shape[1]):
        s, scale, u = int(shape[k, 0]), shape[k, 2], uniform(key, k)
        stride = math.sqrt(4.0 * drawn * drawn + drawn) % 1.0 if drawn else 1.0 / M
        drawn += scale > 0.0
        for i in range(M):
            centre = _centre(shape, k, ends[i])
            if scale > 0.0:
                u += stride if u + stride < 1.0 else stride - 1.0
                ends[i, s] = max(math.floor(centre + scale * math.log((u + 1e-17) / (1.0 - u + 1e-17)) + 0.5), 0.0)
            else:
                ends[i, s] = math.floor(centre + 0.5)
                if ends[i, s] < 0.0 or abs(ends[i, s] - centre) > 1e-4:
                    log_weight[i] = -math.inf


@helper
def _end_chance(shape: np.ndarray, x: np.ndarray) -> float:
    """Return the log-probability with which `_draw_ends` gives x."""
    logp = 0.0
    for k in range(x.size):
        count, scale = x[int(shape[k, 0])], shape[k, 2]
        if scale > 0.0:
            off = count - _centre(shape, k, x)
            logp -= math.log1p(math.exp(-(off + 0.5) / scale))
            if count > 0.0:
                logp += math.log(-math.expm1(-1.0 / scale)) - math.log1p(math.exp((off - 0.5) / scale))
    return logp


@inline
def _merge(into: np.ndarray, weight: float, history: np.ndarray, more: np.ndarray, P: int, both: np.ndarray) -> None:
    """Add a particle to a cell's sums: the score (P), the information, then the score's second moments."""
    at = more.size
    for a in range(at):
        both[a] = history[a] + more[a]
        into[a] += weight * both[a]
    for a in range(P):
        for b in range(a + 1):
            into[at] += weight * (history[at] + both[a] * both[b])
            at += 1


@helper
def _average(sums: np.ndarray, weight: np.ndarray, P: int, linear: int) -> None:
    """Turn each cell's weighted sums into means, and its second moments into covariances."""
    for z in range(weight.size):
        at = linear
        for a in range(sums.shape[1] if weight[z] > 0.0 else 0):
            sums[z, a] /= weight[z]
        for a in range(P):
            for b in range(a + 1):
                sums[z, at] -= sums[z, a] * sums[z, b]
                at += 1


@helper
def _gather(
    states: np.ndarray,
    log_weight: np.ndarray,
    table: np.ndarray,
    cells: np.ndarray,
    n: int,
    add: bool,
    cell: np.ndarray,
) -> int:
    """Find each row's `cell` among the first n `cells`, or -1; if `add`, new states join them. Returns their number."""
    for i in range(len(states)):
        cell[i] = -1
        if log_weight[i] > -math.inf:
            slot = slot_of(table, cells, states[i])
            if table[slot] < 0 and add:
                for s in range(states.shape[1]):
                    cells[n, s] = states[i, s]
                table[slot], n = n, n + 1
            cell[i] = table[slot]
    return n


@kernel
def step(
    forward: Laws,
    reverse: Laws,
    inner: np.ndarray,
    weighting: np.ndarray,
    loading: np.ndarray,
    kinds: np.ndarray,
    arguments: np.ndarray,
    P: int,
    y: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    layout: np.ndarray,
    slices: np.ndarray,
    most: float,
    shape: np.ndarray,
    key: np.uint64,
    M: int,
    before: np.ndarray,
    chance: np.ndarray,
    history: np.ndarray,
    favour: np.ndarray,
    report: np.ndarray,
    halt: np.ndarray,
) -> tuple:
    """Take one step of M particles from the cells `before` (n, species), with their `chance` and `history`, to y.

    The rates q, `length`, `layout`, `slices` and `inner` are as in `banks.draw`, `weighting` as in `banks.weigh`, and
    `shape` as in `_centre`. A history has P scores, J predicted firings, P informations, perhaps further sums, and
    P (P + 1) / 2 covariances, or nothing if P is 0. `loading` (rows, sums) says how a path's record adds to all but
    the last; the noise's part is left to the caller. `favour` (n,), unless it is empty, says how much more often
    than its chance each cell should be tried. `report` receives log p(y | the past), one over the effective size, the
    events, the share of p that the cap may have cut off, and the events of each batch's longest path, summed. The
    events are -1 if a propensity was invalid, at the one state returned. Returns the new cells, chances and histories,
    and for tracing back: the cell at which each half path (2, M) began and the one at which they met, and its weight.
    """
    J, d, rows, block = len(forward.scale), y.size, weighting.size, 2 * channels(forward)
    linear, sides = loading.shape[1] if P else 0, 2 if layout[1] > layout[0] else 1
    states, log_weight, more = np.empty((2, M, d)), np.zeros((2, M)), np.zeros((2, M, linear))
    origin, middle, long = np.zeros((2, M), np.int32), np.zeros((2, M), np.int32), np.zeros((2, M))
    cells, spare = np.empty((2, M, d)), np.empty(linear)
    size = 16
    while size < 2 * M:
        size *= 2
    tables = np.empty((2, size), np.int32)
    tables.fill(-1)

    # Systematic resampling, flattened: later measurements may favour a cell that is unlikely now.
    quota, total = np.empty(chance.size), 0.0
    for z in range(chance.size):
        wanted = chance[z] * favour[z] if favour.size else chance[z]
        quota[z] = math.sqrt(wanted) * math.sqrt(math.sqrt(wanted))
        total += quota[z]
    z, reached, offset, handicap = -1, 0.0, uniform(key, _RESAMPLING_KEY), 0.0
    for i in range(M):
        if reached < i + offset:
            while reached < i + offset and z < chance.size - 1:
                z += 1
                reached += quota[z] * M / total
            handicap = math.log(chance[z] * total / quota[z]) if quota[z] > 0.0 else -math.inf
        origin[0, i], log_weight[0, i] = z, handicap
        for s in range(d):
            states[0, i, s] = before[z, s]
    count = 0
    if sides == 2:
        _draw_ends(shape, subkey(key, _ENDS_KEY), states[1], log_weight[1])
        count = _gather(states[1], log_weight[1], tables[1], cells[1], 0, True, origin[1])

    moving, record = np.empty((d, _BATCH)), np.empty((rows + 1, _BATCH))
    journal, numbers = np.empty((0, 3)), np.empty(_BATCH, np.int64)
    events = capped = 0
    report[4] = 0.0
    for side in range(sides):
        for low in range(0, M, _BATCH):
            n = min(_BATCH, M - low)
            record.fill(0.0)
            for i in range(n):
                numbers[i], record[rows, i] = low + i, log_weight[side, low + i]
                for s in range(d):
                    moving[s, i] = states[side, low + i, s]
            for k in range(layout[0] * side, layout[side]):
                ahead_laws = given(forward, inner[slices[k]])
                fired = advance(
                    ahead_laws, given(reverse, inner[slices[k]]) if side else ahead_laws, side == 1, q[k], length[k],
                    subkey(key, k), numbers[:n], most, moving, record[block * slices[k] :], 0 * low, journal, halt,
                )  # fmt: skip
                if fired < 0:
                    report[2] = -1.0
                    for s in range(d):
                        states[0, 0, s] = moving[s, -1 - fired]
                    return states[0][:1], chance, history, origin, middle, log_weight
                events += fired
            for i in range(n):
                capped += side == 0 and record[rows, i] == -math.inf and log_weight[0, low + i] > -math.inf
                log_weight[side, low + i] = record[rows, i]
                for s in range(d):
                    states[side, low + i, s] = moving[s, i]
            for a in range(rows):
                add_multiple(log_weight[side][low:], weighting[a], record[a][:n])
                if a % block < J:
                    add_multiple(long[side][low:], 1.0, record[a][:n])
                for p in range(linear):
                    for i in range(n if loading[a, p] != 0.0 else 0):
                        more[side, low + i, p] += loading[a, p] * record[a, i]
            longest = 0.0
            for i in range(low, low + n):
                longest = max(longest, long[side, i])
                long[side, i] = 1.0 if 2.0 * long[side, i] > most else 0.0
            report[4] += longest
    met = _gather(states[0], log_weight[0], tables[0], cells[0], 0, True, middle[0])
    if sides == 2:
        _gather(states[1], log_weight[1], tables[0], cells[0], met, False, middle[1])
    else:
        count = met

    # What the measurement says of each end state, over the chance of drawing it, and relative to the best.
    last = cells[sides - 1]
    fit = np.zeros(count)
    logp = -math.inf
    for z in range(count):
        for s in range(d):
            fit[z] += measure(kinds[s], arguments[s], y[s], last[z, s])
        if sides == 2:
            fit[z] -= _end_chance(shape, last[z])
        logp = max(logp, fit[z])
    for z in range(count):
        fit[z] = math.exp(fit[z] - logp) if fit[z] > -math.inf else 0.0
    weight = log_weight
    for side in range(sides):
        top = -math.inf
        for i in range(M):
            if middle[side, i] >= 0:
                top = max(top, log_weight[side, i])
        logp += top - math.log(M)
        for i in range(M):
            weight[side, i] = log_weight[side, i] - top if middle[side, i] >= 0 else -math.inf
        exponentiate(weight[side])

    onward = fit if sides == 1 else np.zeros(met)  # from each meeting cell to the measurement
    for i in range(M if sides == 2 else 0):
        if weight[1, i] > 0.0:
            onward[middle[1, i]] += weight[1, i] * fit[origin[1, i]]
    mass, sums = np.zeros(met), np.zeros((met, history.shape[1]))
    total = squares = cut_off = 0.0
    for i in range(M):
        z = middle[0, i]
        if z >= 0 and onward[z] > 0.0:
            mass[z] += weight[0, i]
            part = weight[0, i] * onward[z]
            total, squares, cut_off = total + part, squares + part * part, cut_off + part * long[0, i]
            if P:
                _merge(sums[z], weight[0, i], history[origin[0, i]], more[0, i], P, spare)
    _average(sums, mass, P, linear)
    if sides == 2:
        ahead, carried, mass, sums = mass, sums, np.zeros(count), np.zeros((count, history.shape[1]))
        for i in range(M):
            if weight[1, i] > 0.0:
                z, joint = origin[1, i], weight[1, i] * ahead[middle[1, i]]
                mass[z] += joint
                squares, cut_off = squares + (joint * fit[z]) ** 2, cut_off + joint * fit[z] * long[1, i]
                if P and joint > 0.0:
                    _merge(sums[z], joint, carried[middle[1, i]], more[1, i], P, spare)
        _average(sums, mass, P, linear)
    alive = total > 1e-140
    report[0], report[2] = logp + math.log(total) if alive else -math.inf, events
    report[1], report[3] = (squares / total**2, cut_off / total) if alive else (math.inf, 0.0)
    if capped:  # as if each of them would have matched the measurement
        report[3] = max(report[3], min(capped / M * math.exp(min(max(-report[0], 0.0), 100.0)), 1.0))
    for z in range(count):
        mass[z] *= fit[z] / total
    return last[:count], mass, sums, origin, middle, weight
