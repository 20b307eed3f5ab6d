"""The Gaussian limit of large counts, solved accurately, with the first terms of its own error.

Between rows the mean m and the covariance V follow the linear noise approximation, by the classical Runge-Kutta method.
Each measurement then updates both. The next order of van Kampen's expansion adds a shift of the mean, a shift of the
covariance and third cumulants. Those are carried along if wanted, and give Edgeworth's correction of each
measurement's log density, which is what the limit gets wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, kernel, macro, routine
from pymc_frem.kernels.laws import STACK_ROWS, Laws, given, smooth_factor
from pymc_frem.kernels.noise import NORMAL, arguments_at, mean_line, measure, reads_count, variance_at

_LOG_ROOT_TWO_PI = 0.9189385332046727
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_MODE_STEPS = 8  # of Newton's method; a fixed number keeps the answer smooth in the parameters
_TYPICAL = 1.5  # standard deviations, to which a miss is cut where only the usual size of the error is wanted


class Course(NamedTuple):
    """Pieces end to end. Piece p has the steps `first[p]:first[p + 1]`."""

    nu: np.ndarray  # (J, d)
    entries: np.ndarray  # (steps or 0, d, d) by which the state enters each step; the first one sets the measures
    shifts: np.ndarray  # (steps or 0, d) that are then added
    kinds: np.ndarray  # (d,) of the noise
    first: np.ndarray
    length: np.ndarray  # (steps, slices)
    seen: np.ndarray  # (steps, d)
    implied: np.ndarray  # (steps, d) an exact count that follows from those before it


@macro
def _split(y: np.ndarray, d: int, J: int) -> tuple:
    """The mean, the covariance and the firings in a flat vector."""
    return y[:d], y[d : d + d * d].reshape(d, d), y[d + d * d : d + d * d + J]


@macro
def _beyond(y: np.ndarray, d: int, J: int) -> tuple:
    """The shifts of the mean and of the covariance, and the third cumulants, which follow them."""
    at = d + d * d + J
    return y[at : at + d], y[at + d : at + d + d * d].reshape(d, d), y[at + d + d * d :].reshape(d, d, d)


@helper
def _add_flow(A: np.ndarray, V: np.ndarray, out: np.ndarray) -> None:
    """Add A V and its transpose to `out`."""
    for s in range(len(A)):
        for r in range(len(A)):
            for t in range(len(A) if A[s, r] != 0.0 else 0):
                out[s, t] += A[s, r] * V[r, t]
                out[t, s] += A[s, r] * V[r, t]


@routine
def _field(laws: Laws, nu: np.ndarray, c: np.ndarray, y: np.ndarray, out: np.ndarray, work: tuple) -> None:
    """Put the rate of change of `y` in `out`."""
    (J, d), (stack, slopes, A), own = nu.shape, work, given(laws, c[len(nu) :])
    out.fill(0.0)
    A.fill(0.0)
    (m, V, _), (drift, spread, fired) = _split(y, d, J), _split(out, d, J)
    for j in range(J):
        fired[j] = c[j] * smooth_factor(own, j, m, stack, slopes[j])
        for s in range(d):
            drift[s] += fired[j] * nu[j, s]
            for r in range(d if nu[j, s] != 0.0 else 0):
                A[s, r] += c[j] * slopes[j, r] * nu[j, s]
                spread[s, r] += fired[j] * nu[j, s] * nu[j, r]
    _add_flow(A, V, spread)
    if len(y) == d + d * d + J:
        return
    (shift, widening, skew), (more_shift, more_widening, more_skew) = _beyond(y, d, J), _beyond(out, d, J)
    _add_flow(A, widening, more_widening)
    third, bend, rows = np.zeros((d, d, d)), np.empty((d, d)), np.empty((3, d))  # symmetric in its last two axes
    for s in range(d):
        for r in range(d):
            more_shift[s] += A[s, r] * shift[r]
            for i in range(d * d if A[s, r] != 0.0 else 0):
                third[s, i // d, i % d] += A[s, r] * skew[r, i // d, i % d]
    for j in range(J):
        trace = 0.0
        bend.fill(0.0)  # V times the law's second derivatives times V
        rows.fill(0.0)
        for r in range(d):
            if slopes[j, r] != 0.0:
                kept, step = m[r], 1e-3 * (1.0 + abs(m[r]))
                m[r] = kept + step
                smooth_factor(own, j, m, stack, rows[0])
                m[r] = kept
                for t in range(d):
                    rows[1, t], rows[2, t] = rows[1, t] + c[j] * slopes[j, r] * V[r, t], 0.0
                    for u in range(d):
                        rows[2, t] += c[j] * (rows[0, u] - slopes[j, u]) / step * V[u, t]
                trace += rows[2, r]
                for i in range(d * d):
                    bend[i // d, i % d] += V[i // d, r] * rows[2, i % d]
        for s in range(d):
            more_shift[s] += nu[j, s] * trace / 2
            for i in range(d * d if nu[j, s] != 0.0 else 0):
                t, u = i // d, i % d
                third[s, t, u] += nu[j, s] * bend[t, u]
                third[t, s, u] += nu[j, s] * nu[j, u] * (rows[1, t] + fired[j] * nu[j, t] / 3)
    for s in range(d):
        for t in range(d):
            for u in range(d):
                more_skew[s, t, u] = third[s, t, u] + third[t, s, u] + third[u, s, t]


@routine
def _transform(L: np.ndarray, tensor: np.ndarray, order: int) -> None:
    """Apply the matrix L along each axis of a flat tensor."""
    d, rest, old = len(L), len(tensor) // len(L), np.empty(len(tensor))
    for _ in range(order):
        for i in range(len(tensor)):
            old[i], tensor[i] = tensor[i], 0.0
        for s in range(d):
            for r in range(d):
                for i in range(rest if L[s, r] != 0.0 else 0):
                    tensor[i * d + s] += L[s, r] * old[r * rest + i]  # the axis that is done goes last


@routine
def _transform_beyond(L: np.ndarray, y: np.ndarray, at: int) -> None:
    """Apply it to the corrections, which begin `at` this place."""
    d = len(L)
    if len(y) > at:
        _transform(L, y[at : at + d], 1)
        _transform(L, y[at + d : at + d + d * d], 2)
        _transform(L, y[at + d + d * d :], 3)


@helper
def _update(kind: int, arguments: np.ndarray, seen: float, m: float, v: float, answer: np.ndarray) -> tuple:
    """Measure a normal count. Returns the slope and the curvature of the log density in m, and the count's new skew.

    `answer` receives a miss, its variance, and what the log density has beyond a normal one's exponent and log root.
    """
    usual = arguments_at(arguments, m)
    scale, offset = mean_line(kind, usual)
    mean = scale * m + offset
    error = variance_at(kind, usual, mean)
    miss, variance = seen - mean, scale * scale * v + error
    answer[0], answer[1], answer[2] = miss, variance, -_LOG_ROOT_TWO_PI
    u, w = scale * miss / variance, scale * scale / variance
    if kind <= NORMAL and not reads_count(arguments):
        return u, w, 0.0
    normal = -0.5 * (math.log(variance) + miss * miss / variance)
    if not v > 1e-6:
        answer[2] = measure(kind, arguments, seen, m) - normal
        return u, w, 0.0
    # Any other noise is integrated over, by Gauss and Hermite's rule around the count's mode.
    mode, width = m + v * u, math.sqrt(v * error / variance)
    for _ in range(_MODE_STEPS):
        here = measure(kind, arguments, seen, mode)
        low, high = measure(kind, arguments, seen, mode - width), measure(kind, arguments, seen, mode + width)
        precision = 1.0 / v + max((2.0 * here - low - high) / width**2, 0.0)
        step = ((high - low) / (2.0 * width) - (mode - m) / v) / precision
        if not abs(step) < math.inf:  # the measurement is at the edge of what this count can give
            answer[2] = math.nan
            return u, w, 0.0
        mode, width = max(mode + step, mode / 3), precision**-0.5
    top, total, first, second, third = (
        measure(kind, arguments, seen, mode) - 0.5 * (mode - m) ** 2 / v,
        0.0,
        0.0,
        0.0,
        0.0,
    )
    for k in range(len(_NODES)):
        z, x = _NODES[k], mode + width * _NODES[k]
        weight = _WEIGHTS[k] * math.exp(measure(kind, arguments, seen, x) - 0.5 * (x - m) ** 2 / v - top + 0.5 * z * z)
        total, first, second, third = total + weight, first + weight * z, second + weight * z * z, third + weight * z**3
    first, second, third = first / total, second / total, third / total
    answer[2] = top + math.log(total * width / math.sqrt(v)) - _LOG_ROOT_TWO_PI - normal
    skew = (third - 3.0 * first * second + 2.0 * first**3) * width**3
    return (mode + width * first - m) / v, (v - (second - first * first) * width**2) / (v * v), skew


@routine
def _correct(y: np.ndarray, d: int, J: int, s: int, update: tuple, check: np.ndarray) -> None:
    """Add to `check` Edgeworth's term for a measurement of species s and its variance, and update the corrections."""
    (u, w, own), V, (shift, widening, skew) = update, _split(y, d, J)[1], _beyond(y, d, J)
    check[0] += shift[s] * u + widening[s, s] * (u * u - w) / 2 + skew[s, s, s] * (u**3 - 3 * u * w) / 6
    check[1] += abs(shift[s] ** 2 * w + (widening[s, s] * w) ** 2 / 2 + skew[s, s, s] ** 2 * w**3 / 6)
    check[2] = max(check[2], w)
    L = np.zeros((d, d))
    for r in range(d):
        shift[r] += widening[r, s] * u + skew[r, s, s] * (u * u - w) / 2
        L[r, r] += 1.0
        L[r, s] -= V[r, s] * w
    for i in range(d * d):
        widening[i // d, i % d] += skew[i // d, i % d, s] * u
    _transform_beyond(L, y, d + d * d + J)
    for i in range(d**3 if own != 0.0 else 0):
        a, b, c = i // (d * d), i // d % d, i % d
        skew[a, b, c] += own * V[a, s] * V[b, s] * V[c, s] / V[s, s] ** 3


@kernel
def filter_limit(
    laws: Laws,
    course: Course,
    c: np.ndarray,
    arguments: np.ndarray,
    start: np.ndarray,
    density: np.ndarray,
    typical: bool,
    answers: np.ndarray,
    firings: np.ndarray,
    checks: np.ndarray,
) -> None:
    """Filter each piece from its `start` (pieces, 3, d): the first three cumulants of independent counts.

    The coefficients are c (steps, slices, J + K), and a piece takes `density` (pieces,) strides in a unit of time.
    `answers` (steps, d, 3) receives those of `_update`, and `firings` (steps, J) each reaction's. `checks` (steps or 0,
    3) holds zeros, and receives Edgeworth's term, its variance, and the size of the terms that come next. With
    `typical`, they are those of measurements that are near their forecasts.
    """
    (J, d), nu = course.nu.shape, course.nu
    at = d + d * d + J
    size = at + (d + d * d + d**3 if len(checks) else 0)
    y, trial, change, total, column = np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty(d)
    work, (m, V, fired) = (np.empty(STACK_ROWS), np.empty((J, d)), np.empty((d, d))), _split(y, d, J)
    for p in range(len(start)):
        y.fill(0.0)
        for s in range(d):
            m[s], V[s, s] = start[p, 0, s], start[p, 1, s]
            if len(checks):
                _beyond(y, d, J)[2][s, s, s] = start[p, 2, s]
        for k in range(course.first[p], course.first[p + 1]):
            if len(course.entries):
                _transform(course.entries[k], y[:d], 1)
                _transform(course.entries[k], y[d : d + d * d], 2)
                _transform_beyond(course.entries[k], y, at)
                for s in range(d):
                    m[s] += course.shifts[k, s]
            noise = arguments[k * (len(arguments) > 1)]
            fired.fill(0.0)
            for part in range(course.length.shape[1]):
                strides = math.ceil(course.length[k, part] * density[p])
                for stage in range(4 * strides):
                    h, turn = course.length[k, part] / strides, stage % 4
                    _field(laws, nu, c[k, part], trial if turn else y, change, work)
                    for i in range(size):
                        total[i] = total[i] + change[i] * (1.0 if turn == 3 else 2.0) if turn else change[i]
                        trial[i] = y[i] + change[i] * (h if turn == 2 else h / 2)
                        y[i] += total[i] * h / 6 if turn == 3 else 0.0
            for j in range(J):
                firings[k, j] = fired[j]
            for s in range(d if len(checks) else 0):
                if V[s, s] > 1e-6:  # a hidden count must be nearly normal too
                    checks[k, 2] = max(checks[k, 2], (1.0 + (_beyond(y, d, J)[2][s, s, s] / V[s, s]) ** 2) / V[s, s])
            for s in range(d):
                answers[k, s, 0], answers[k, s, 1], answers[k, s, 2] = 0.0, 1.0, 0.0
                if math.isnan(course.seen[k, s]):
                    continue
                if course.implied[k, s]:
                    answers[k, s, 2] = 0.0 if abs(course.seen[k, s] - m[s]) < 0.5 + 1e-9 * abs(m[s]) else -math.inf
                    continue
                u, w, own = _update(course.kinds[s], noise[s], course.seen[k, s], m[s], V[s, s], answers[k, s])
                if len(checks):
                    most = _TYPICAL * math.sqrt(abs(w)) if typical else math.inf
                    _correct(y, d, J, s, (min(max(u, -most), most), w, own), checks[k])
                for r in range(d):
                    column[r] = V[r, s]
                for r in range(d):
                    m[r] += column[r] * u
                    for t in range(d):
                        V[r, t] -= column[r] * column[t] * w
