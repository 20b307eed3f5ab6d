"""A Kalman filter on the linear noise approximation. It gives starting rates and steers proposals, nothing more.

The mean follows the rate equations, and the covariance their linearisation with the reactions' noise added (van
Kampen's expansion). Each measurement then updates both, as if it were normal.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, given, smooth_factor
from pymc_frem.kernels.noise import arguments_at, is_whole, mean_line, variance_at

_MOST_STEPS = 100  # in one interval; only a wild trial of the rates needs more
_CHANGE = 0.2  # the relative change in a mean over which the drift is taken as linear
_SHORT = 0.15  # a step times the speed, up to which two terms of the exponential's series will do
_ROUNDING = 0.1  # a variance that stands for the counts being whole


@helper
def _times(a: np.ndarray, b: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    """Put the product of the square matrices a and b, or b's transpose, in `out`."""
    for i in range(len(a)):
        for k in range(len(a)):
            total = 0.0
            for m in range(len(a)):
                total += a[i, m] * (b[k, m] if transposed else b[m, k])
            out[i, k] = total


@helper
def _field(
    laws: Laws, nu: np.ndarray, c: np.ndarray, z: np.ndarray, stack: np.ndarray, rows: np.ndarray, squares: np.ndarray
) -> float:
    """Put the drift in `rows[0]`, its Jacobian in `squares[0]` and the diffusion in `squares[1]`. Returns the speed."""
    J, d = nu.shape
    drift, slope = rows[0], rows[1]
    for s in range(d):
        drift[s] = 0.0
        for r in range(d):
            squares[0, s, r] = squares[1, s, r] = 0.0
    for j in range(J):
        a = c[j] * smooth_factor(given(laws, c[J:]), j, z, stack, slope)
        for s in range(d):
            if nu[j, s] != 0.0:
                drift[s] += a * nu[j, s]
                for r in range(d):
                    squares[0, s, r] += c[j] * slope[r] * nu[j, s]
                    squares[1, s, r] += a * nu[j, s] * nu[j, r]
    speed = 0.0
    for s in range(d):
        for r in range(s + 1):
            speed = max(speed, abs(squares[0, s, r] * squares[0, r, s]))
    return math.sqrt(speed)


@helper
def _add_sandwich(flow: np.ndarray, middle: np.ndarray, spare: np.ndarray, out: np.ndarray) -> None:
    """Add flow middle flow^T to `out`, which may be `middle` itself."""
    _times(flow, middle, spare, False)
    for s in range(len(flow)):
        for r in range(len(flow)):
            for m in range(len(flow)):
                out[s, r] += spare[s, m] * flow[r, m]


@helper
def _linear_step(
    mean: np.ndarray, speed: float, least: float, most: float, rows: np.ndarray, squares: np.ndarray, whole: bool
) -> float:
    """Solve the linearised equations over a step from `least` to `most` long, and return its length.

    A short step is doubled until the `mean` changes too much, so fast reactions cost only the log of their speed.
    The change goes to `rows[1]`, the flow to `squares[2]`, and if it is `whole` the added variance to `squares[3]`.
    """
    d, h = mean.size, most
    drift, change, further = rows[0], rows[1], rows[2]
    slope, diffusion, flow, added, spare = squares[0], squares[1], squares[2], squares[3], squares[4]
    pace = speed / _SHORT
    for s in range(d if least < most else 0):
        pace = max(pace, abs(drift[s]) / (_CHANGE * (abs(mean[s]) + 1.0)))
    for _ in range(60):
        if h * speed <= _SHORT and (h * pace <= 1.0 or h < 2.0 * least):
            break
        h /= 2.0
    _times(slope, slope, flow, False)
    for s in range(d):
        change[s] = h * drift[s]
        for r in range(d):
            change[s] += h * h / 2 * slope[s, r] * drift[r]
            flow[s, r] = (1.0 if r == s else 0.0) + h * slope[s, r] + h * h / 2 * flow[s, r]
            added[s, r] = h / 2 * diffusion[s, r]
    if whole:
        _add_sandwich(flow, added, spare, added)
    while h < 0.75 * most:
        small = True
        for s in range(d):
            further[s] = change[s]
            for r in range(d):
                further[s] += flow[s, r] * change[r]
            small &= abs(further[s]) <= _CHANGE * (abs(mean[s]) + 1.0)
        if not small and h >= least:
            break
        if whole:
            _add_sandwich(flow, added, spare, added)
        _times(flow, flow, spare, False)
        for s in range(d):
            change[s] = further[s]
            for r in range(d):
                flow[s, r] = spare[s, r]
        h *= 2.0
    return h


@kernel
def kalman(
    laws: Laws,
    nu: np.ndarray,
    entries: np.ndarray,
    floor: np.ndarray,
    c: np.ndarray,
    alike: np.ndarray,
    order: np.ndarray,
    kinds: np.ndarray,
    arguments: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    opening: np.ndarray,
    duration: np.ndarray,
    seen: np.ndarray,
    ends: np.ndarray,
    spread: np.ndarray,
    innovations: np.ndarray,
) -> int:
    """Filter pieces that begin with the mean and covariance `start` (pieces, 1 + species, species).

    Returns the ODE steps taken. `entries` are those of `Intervals`, and `floor` is that of `Kinetics`. The noise's
    `arguments` have one row, or one for each step and then for each opening.

    Each step has slices of time, with a `duration` (steps, slices) and the coefficients c (kinds, slices, J + K)
    of the kind that `alike` (steps,) gives. The pieces are taken in the `order` (pieces, 2), whose second column is 1
    if a piece's first step has the forecast of that of the piece before.
    Given the measurements up to each step's end, `ends` (steps, 2, species) receives the means at both its ends, and
    `spread` (steps, species, species) the covariance at the later one. `innovations` (2, measurements) receives how far
    each measurement is from its forecast, and the variance of that.
    """
    d = nu.shape[1]
    stack, rows, squares = np.empty(STACK_ROWS), np.empty((7, d)), np.empty((7, d, d))
    drift, change, mean, earlier, half, gain = rows[0], rows[1], rows[3], rows[4], rows[5], rows[6]
    slope, flow, added, spare, variance, cross = squares[0], squares[2], squares[3], squares[4], squares[5], squares[6]
    taken = measured = 0
    kept_mean, kept = np.empty(d), np.empty((2, d, d))
    for turn in range(len(order)):
        p = order[turn, 0]
        for s in range(d):
            mean[s] = start[p, 0, s]
            for r in range(d):
                variance[s, r] = start[p, 1 + s, r]
        for k in range(first[p] - 1, first[p + 1]):
            if len(entries) and k >= first[p]:
                for s in range(d):
                    half[s] = entries[k, s, d]
                    for r in range(d):
                        flow[s, r] = entries[k, s, r]
                        half[s] += flow[s, r] * mean[r]
                _times(flow, variance, spare, False)
                _times(spare, flow, variance, True)
                for s in range(d):
                    mean[s] = max(half[s], floor[s])
            own = arguments[(k if k >= first[p] else len(seen) + p) * (len(arguments) > 1)]
            for s in range(d):
                earlier[s] = mean[s]
                for r in range(d):
                    cross[s, r] = variance[s, r]  # of the present state with the step's first
            is_known = k == first[p] and order[turn, 1] > 0
            part, left = 0, duration[k, 0] if k >= first[p] and not is_known else 0.0
            span = 0.0
            for i in range(duration.shape[1] if left > 0.0 else 0):
                span += duration[k, i]
            while left > 0.0:
                speed = _field(laws, nu, c[alike[k], part], mean, stack, rows, squares)
                least = min(left, span / _MOST_STEPS)
                h = _linear_step(mean, speed, least, left, rows, squares, False)
                for s in range(d):
                    half[s] = max(mean[s] + change[s] / 2, floor[s])
                speed = _field(laws, nu, c[alike[k], part], half, stack, rows, squares)
                for s in range(d):
                    for r in range(d):
                        drift[s] += slope[s, r] * (mean[r] - half[r])
                _linear_step(mean, speed, h, h, rows, squares, True)
                _add_sandwich(flow, variance, spare, added)
                _times(flow, cross, spare, False)
                for s in range(d):
                    mean[s] = min(max(mean[s] + change[s], floor[s]), 1e18)
                    for r in range(d):
                        variance[s, r], cross[s, r] = added[s, r], spare[s, r]
                left, taken = left - h, taken + 1
                if left <= 0.0 and part + 1 < duration.shape[1]:
                    part += 1
                    left = duration[k, part]
            for s in range(d if k == first[p] else 0):
                mean[s] = kept_mean[s] = kept_mean[s] if is_known else mean[s]
                for r in range(d):
                    variance[s, r] = kept[0, s, r] = kept[0, s, r] if is_known else variance[s, r]
                    cross[s, r] = kept[1, s, r] = kept[1, s, r] if is_known else cross[s, r]
            for s in range(d):
                y = seen[k, s] if k >= first[p] else opening[p, s]
                if math.isnan(y):
                    continue
                noise = arguments_at(own[s], max(mean[s], floor[s] + 0.5))
                scale, offset = mean_line(kinds[s], noise)
                forecast = scale * mean[s] + offset
                error = variance_at(kinds[s], noise, (forecast + y) / 2) + _ROUNDING * is_whole(kinds[s])
                error += scale * scale * max(variance[s, s], 0.0)
                miss = y - forecast
                innovations[0, measured], innovations[1, measured], measured = miss, error, measured + 1
                for r in range(d):
                    gain[r], half[r] = scale * variance[r, s], scale * cross[s, r]
                for r in range(d):
                    mean[r] = max(mean[r] + gain[r] * miss / error, floor[r])
                    earlier[r] = max(earlier[r] + half[r] * miss / error, floor[r])
                    for m in range(d):
                        variance[r, m] -= gain[r] * gain[m] / error
                        cross[r, m] -= gain[r] * half[m] / error
            for s in range(d if k >= first[p] else 0):
                ends[k, 0, s], ends[k, 1, s] = earlier[s], mean[s]
                for r in range(d):
                    spread[k, s, r] = variance[s, r]
    return taken
