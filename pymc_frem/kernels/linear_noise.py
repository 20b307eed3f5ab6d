"""A Kalman filter on the linear noise approximation. It gives starting rates and steers proposals, nothing more."""

import math

import numpy as np

from pymc_frem.kernels.jit import kernel, leaf
from pymc_frem.kernels.laws import STACK_ROWS, Laws, smooth_factor
from pymc_frem.kernels.measurement import BINOMIAL, NORMAL, POISSON

_MOST_STEPS = 300
_ROUNDING = 0.1  # a variance that stands for the counts being whole


@leaf
def _times(a: np.ndarray, b: np.ndarray, out: np.ndarray, transposed: bool) -> None:
    for i in range(len(a)):
        for k in range(len(a)):
            total = 0.0
            for m in range(len(a)):
                total += a[i, m] * (b[k, m] if transposed else b[m, k])
            out[i, k] = total


@leaf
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
        a = c[j] * smooth_factor(laws, j, z, stack, slope)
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


@kernel
def kalman(
    laws: Laws,
    nu: np.ndarray,
    c: np.ndarray,
    kinds: np.ndarray,
    arguments: np.ndarray,
    first: np.ndarray,
    start: np.ndarray,
    opening: np.ndarray,
    duration: np.ndarray,
    seen: np.ndarray,
    ends: np.ndarray,
    spread: np.ndarray,
) -> float:
    """The approximate log-likelihood of pieces with the means and variances `start` (pieces, 2, species).

    Given the measurements up to each step's end, `ends` (steps, 2, species) receives the means at both its ends, and
    `spread` (steps, species, species) the covariance at the later one.
    """
    d = nu.shape[1]
    stack, rows, squares = np.empty(STACK_ROWS), np.empty((6, d)), np.empty((6, d, d))
    mean, earlier, half, gain = rows[2], rows[3], rows[4], rows[5]
    slope, diffusion, variance, cross, flow, spare = (
        squares[0],
        squares[1],
        squares[2],
        squares[3],
        squares[4],
        squares[5],
    )
    total = 0.0
    for p in range(len(start)):
        variance.fill(0.0)
        for s in range(d):
            mean[s], variance[s, s] = start[p, 0, s], start[p, 1, s]
        for k in range(first[p] - 1, first[p + 1]):
            for s in range(d):
                earlier[s] = mean[s]
                for r in range(d):
                    cross[s, r] = variance[s, r]  # of the present state with the step's first
            left = duration[k] if k >= first[p] else 0.0
            while left > 0.0:
                speed = _field(laws, nu, c, mean, stack, rows, squares)
                h = min(left, max(duration[k] / _MOST_STEPS, min(duration[k] / 2, 0.15 / speed)))
                for s in range(d):
                    half[s] = max(mean[s] + h / 2 * rows[0, s], 0.0)
                _field(laws, nu, c, half, stack, rows, squares)
                _times(slope, slope, flow, False)
                for s in range(d):
                    mean[s] = min(max(mean[s] + h * rows[0, s], 0.0), 1e18)
                    for r in range(d):
                        flow[s, r] = (1.0 if r == s else 0.0) + h * slope[s, r] + h * h / 2 * flow[s, r]
                        variance[s, r] += h / 2 * diffusion[s, r]
                _times(flow, variance, spare, False)
                _times(spare, flow, variance, True)
                _times(flow, cross, spare, False)
                for s in range(d):
                    for r in range(d):
                        variance[s, r], cross[s, r] = variance[s, r] + h / 2 * diffusion[s, r], spare[s, r]
                left -= h
            for s in range(d):
                y, scale, error = seen[k, s] if k >= first[p] else opening[p, s], 1.0, _ROUNDING
                if math.isnan(y):
                    continue
                if kinds[s] == NORMAL:
                    error = arguments[s] ** 2
                elif kinds[s] == POISSON or kinds[s] == BINOMIAL:
                    scale = arguments[s]
                    error += (scale * mean[s] + y) / 2 * (1.0 - scale if kinds[s] == BINOMIAL else 1.0)
                error += scale * scale * max(variance[s, s], 0.0)
                miss = y - scale * mean[s]
                total -= 0.5 * (math.log(error) + miss * miss / error)
                for r in range(d):
                    gain[r], half[r] = scale * variance[r, s], scale * cross[s, r]
                for r in range(d):
                    mean[r] = max(mean[r] + gain[r] * miss / error, 0.0)
                    earlier[r] = max(earlier[r] + half[r] * miss / error, 0.0)
                    for m in range(d):
                        variance[r, m] -= gain[r] * gain[m] / error
                        cross[r, m] -= gain[r] * half[m] / error
            for s in range(d if k >= first[p] else 0):
                ends[k, 0, s], ends[k, 1, s] = earlier[s], mean[s]
                for r in range(d):
                    spread[k, s, r] = variance[s, r]
    return total
