"""Bridges that cannot miss their end: first draw how often each reaction fires, and then when.

With many species two half paths hardly ever meet. But the firings R of a bridge must add up to the change, and given
that they are nearly independent Poisson counts. So the *free* reactions' counts are drawn in turn, each with a look
ahead at those to come, and the others, the *basis*, follow from them. The firings then happen at uniform times, in an
order that favours a reaction which makes the remaining ones likelier. The weights correct for all of that, so the
estimate has no bias.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, factor, given
from pymc_frem.kernels.streams import subkey, uniform

_WINDOW = 4096  # counts that are weighed for one free reaction, at most
_GROUP = 8  # reactions whose odds are summed together, so that choosing one looks at few numbers
_NEGLIGIBLE = 1e-9  # of the weight so far, from which a falling series is cut


class Layout(NamedTuple):
    """What the network alone decides. The basis fires `base + follows @ R[free]` times."""

    nu: np.ndarray  # (J, d)
    free: np.ndarray  # (f,)
    basis: np.ndarray  # (b,)
    follows: np.ndarray  # (b, f)
    settled: np.ndarray  # (f, most) the basis reactions that each free one is the last to change, then -1
    affected: np.ndarray  # (J, most) the reactions whose law each reaction can change, then -1
    near: np.ndarray  # (J, most) the reactions whose favour each reaction can change, then -1


class Aim(NamedTuple):
    """What each of u intervals adds. Free reaction k looks ahead to the count `centre[k] + pull[k] @ R[free]`."""

    start: np.ndarray  # (u, d)
    duration: np.ndarray  # (u,)
    inner: np.ndarray  # (u, K)
    rates: np.ndarray  # (u, J)
    last: np.ndarray  # (u, J) each law at the end, half a firing of its own earlier
    least: np.ndarray  # (u, J) the lowest mean that a law is taken to have
    effect: np.ndarray  # (u, J, most) of a firing on each of the `affected` laws
    mean: np.ndarray  # (u, J) of the Poisson counts
    base: np.ndarray  # (u, b)
    centre: np.ndarray  # (u, f)
    pull: np.ndarray  # (u, f, f) below the diagonal
    variance: np.ndarray  # (u, f) of that look ahead
    low: np.ndarray  # (u, f) a count below which the chance is negligible


@helper
def _draw_counts(
    layout: Layout, aim: Aim, u: int, key: np.uint64, R: np.ndarray, fixed: np.ndarray, w: np.ndarray
) -> float:
    """Fill R (J,), and return the log of its chance, or NaN if it came to a dead end."""
    chance, log_chance = 1.0, 0.0
    for b in range(len(fixed)):
        fixed[b] = aim.base[u, b]
    for k in range(len(layout.free)):
        ahead, low, high, v = aim.centre[u, k], aim.low[u, k], math.inf, aim.variance[u, k]
        for i in range(k):
            ahead += aim.pull[u, k, i] * R[layout.free[i]]
        for b in layout.settled[k]:
            if b >= 0 and layout.follows[b, k] > 0.0:
                low = max(low, math.ceil(-fixed[b] / layout.follows[b, k] - 1e-6))
            elif b >= 0:
                high = min(high, math.floor(-fixed[b] / layout.follows[b, k] + 1e-6))
        if low > high:
            return math.nan
        n, total, w[0] = 1, 1.0, 1.0
        while low + n <= high and n < len(w):
            # Skellam's tail, not a normal one: a reaction that seldom fires may yet fire once.
            x = low + n - 0.5 - ahead
            root = math.sqrt(x * x + v * v)
            ratio = aim.mean[u, layout.free[k]] / (low + n) * (v / (root + x) if x > 0.0 else (root - x) / v)
            for b in layout.settled[k]:
                if b >= 0:
                    step, mean = layout.follows[b, k], aim.mean[u, layout.basis[b]]
                    before = fixed[b] + step * (low + n - 1)
                    for i in range(int(abs(step))):
                        ratio *= mean / (before + i + 1) if step > 0.0 else (before - i) / mean
            w[n] = w[n - 1] * ratio
            total, n = total + w[n], n + 1
            if total > 1e200:
                for i in range(n):
                    w[i] /= total
                total = 1.0
            if ratio < 1.0 and w[n - 1] < _NEGLIGIBLE * total:
                break
        left, pick = uniform(key, k) * total - w[0], 0
        while left > 0.0 and pick < n - 1:
            pick += 1
            left -= w[pick]
        R[layout.free[k]], chance = low + pick, chance * w[pick] / total
        if chance < 1e-200:
            chance, log_chance = 1.0, log_chance + math.log(chance)
        for b in range(len(fixed) if low + pick > 0 else 0):
            fixed[b] += layout.follows[b, k] * (low + pick)
    for b in range(len(fixed)):
        R[layout.basis[b]] = count = math.floor(fixed[b] + 0.5)
        if count < 0.0 or abs(count - fixed[b]) > 1e-6:
            return math.nan
    return log_chance + math.log(chance)


@inline
def _favour(
    layout: Layout, aim: Aim, u: int, j: int, g: np.ndarray, inverse: np.ndarray, left: np.ndarray, rest: float
) -> float:
    """The odds that reaction j fires next, if each law keeps one mean for the `rest` of the time.

    `inverse` is 1 over the sum of each law's value now and its last.
    """
    gain = 0.0
    for place in range(layout.affected.shape[1]):
        k = layout.affected[j, place]
        if k >= 0:
            gain += aim.effect[u, j, place] * ((left[k] - (k == j)) * inverse[k] - aim.rates[u, k] * rest / 2)
    gain = max(gain, -1e5)
    # The last factor is about the exponential of the gain, with gentler tails.
    return left[j] * g[j] * inverse[j] * (gain + math.sqrt(gain * gain + 1.0))


@inline
def _add_up(odds: np.ndarray, group: int, sums: np.ndarray) -> None:
    """Sum one group of the `odds` in pairs, which is quicker than in turn."""
    at = _GROUP * group
    sums[group] = ((odds[at] + odds[at + 1]) + (odds[at + 2] + odds[at + 3])) + (
        (odds[at + 4] + odds[at + 5]) + (odds[at + 6] + odds[at + 7])
    )


@inline
def _pick(weights: np.ndarray, first: int, size: int, drawn: float) -> tuple[int, float]:
    """Find where the running sum of `size` weights passes the number `drawn`, and what is left of that there."""
    place, running, before = first, 0.0, 0.0
    for i in range(first, first + size - 1):
        running += weights[i]
        place, before = place + (running <= drawn), running if running <= drawn else before
    return place, drawn - before


@kernel
def draw_counted(
    laws: Laws,
    layout: Layout,
    aim: Aim,
    u: int,
    key: np.uint64,
    numbers: np.ndarray,
    record: np.ndarray,
    at: int,
    kept: np.ndarray,
    journal: np.ndarray,
    fault: np.ndarray,
) -> tuple[int, int]:
    """Draw the paths with these `numbers` through interval u. Returns how many got through, and their events.

    Their records, as `ssa.advance` makes them, go to the columns from `at` on, and their numbers to `kept`. Each event
    goes to a row of `journal` while it has room: the path's place among the `numbers`, the time and the reaction. If a
    law is not valid, the first result is -1 and `fault` holds the state.
    """
    (J, d), T, own = layout.nu.shape, aim.duration[u], given(laws, aim.inner[u])
    R, fixed, w, stack = np.empty(J), np.empty(len(layout.basis)), np.empty(_WINDOW), np.empty(STACK_ROWS)
    x, g, first, F, left = np.empty(d), np.empty(J), np.empty(J), np.empty(J), np.empty(J)
    sums, inverse, times, found, events = np.empty(-(-J // _GROUP)), np.empty(J), np.empty(65), 0, 0
    odds = np.zeros(_GROUP * len(sums))
    for j in range(J):
        first[j] = factor(own, j, aim.start[u], stack)
    for path in range(len(numbers)):
        stream = subkey(key, numbers[path])
        log_weight = -_draw_counts(layout, aim, u, stream, R, fixed, w)
        if math.isnan(log_weight):
            continue
        n, total, weight = 0, 0.0, 1.0
        for j in range(J):
            g[j], F[j], left[j], n = first[j], first[j] * T, R[j], n + int(R[j])
            inverse[j] = 1.0 / max(g[j] + aim.last[u, j], aim.least[u, j])
        for j in range(J):
            odds[j] = _favour(layout, aim, u, j, g, inverse, left, T)
        for s in range(d):
            x[s] = aim.start[u, s]
        times, m = times if n < len(times) else np.empty(2 * n), n
        for k in range(n + 1):  # sorted uniform times are sums of exponential gaps
            total -= math.log(uniform(stream, J + k))
            times[k] = total
        while m > 0:
            whole = 0.0
            for i in range(len(sums)):
                _add_up(odds, i, sums)
                whole += sums[i]
            group, drawn = _pick(sums, 0, len(sums), uniform(stream, J + n + m) * whole)
            j = _pick(odds, _GROUP * group, _GROUP, drawn)[0]
            if not odds[j] > 0.0:  # no firing that is left can happen
                break
            weight *= g[j] * whole * T / (odds[j] * m)  # the law, over the chance of this reaction and of its time
            if not 1e-150 < weight < 1e150:
                weight, log_weight = 1.0, log_weight + math.log(weight)
            t, m = times[n - m] * (T / total), m - 1
            left[j] -= 1.0
            for s in range(d):
                x[s] += layout.nu[j, s]
            for i in layout.affected[j]:
                if i < 0:
                    break
                now = factor(own, i, x, stack)
                if not 0.0 <= now < math.inf:
                    for s in range(d):
                        fault[s] = x[s]
                    return -1, events
                F[i], g[i] = F[i] + (now - g[i]) * (T - t), now
                inverse[i] = 1.0 / max(now + aim.last[u, i], aim.least[u, i])
            for i in layout.near[j]:
                if i >= 0:
                    odds[i] = _favour(layout, aim, u, i, g, inverse, left, T - t)
            if events < len(journal):
                journal[events, 0], journal[events, 1], journal[events, 2] = path, t, j
            events += 1
        if m == 0:
            for j in range(J):
                record[j, at + found], record[J + j, at + found] = R[j], max(F[j], 0.0)
            record[2 * J, at + found], kept[found] = log_weight + math.log(weight), numbers[path]
            found += 1
    return found, events
