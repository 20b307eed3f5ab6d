"""Normal, gamma, Poisson and binomial draws, one in each lane.

A lane's stream moves on only when that lane draws, so a path does not depend on its neighbours.
"""

import numpy as np

from pymc_frem.kernels.jit import helper, inline
from pymc_frem.kernels.lanes import Lanes, bits, floor, fused, load, root, spread, store, where
from pymc_frem.kernels.streams import STRIDE, log, uniforms
from pymc_frem.kernels.vectors import exp

_SUMMED = 14.0  # a mean below which chances are added up one by one; above it a series gives the quantile
_MOST_TERMS = 70  # which leave a tail of less than 1e-25
_MOST_TRIES = 50  # at a gamma draw, of which each succeeds with a chance above 0.95
# A least-squares fit of the normal quantile over 2 u - 1, in powers of sqrt(6 - log(4 u (1 - u))) - 3.
_QUANTILE = (
    2.29605157, 2.049918134, 0.04877328026, -0.3451249796, 0.2225347706, 0.03567901248,
    -0.13372634, 0.08516309128, -0.02671663087, 0.004287099682, -0.0002808158702,
)  # fmt: skip


@inline
def next_uniform(counter: np.ndarray, active: Lanes) -> Lanes:
    word = load(counter, 0)
    store(counter, 0, where(active, word + STRIDE, word))
    return uniforms(word + STRIDE)


@inline
def normal(u: Lanes) -> Lanes:
    """Return the standard normal quantile. Its error is below 0.0001 within 4 standard deviations, and 0.001 beyond."""
    s = root(6.0 - log(4.0 * u * (1.0 - u))) - 3.0
    w, k = s * s, _QUANTILE
    even = fused(w, fused(w, fused(w, fused(w, fused(w, k[10], k[8]), k[6]), k[4]), k[2]), k[0])
    odd = fused(w, fused(w, fused(w, fused(w, k[9], k[7]), k[5]), k[3]), k[1])
    return fused(s, odd, even) * (u + u - 1.0)


@inline
def _by_series(u: Lanes, mean: Lanes, p: Lanes) -> Lanes:
    """Return a binomial quantile by the expansion of Cornish and Fisher, with a correction for whole numbers."""
    w = normal(u)
    square, both, skew = w * w, p * (1.0 - p), 1.0 - p - p
    sd = root(mean * (1.0 - p))
    per_sd = 1.0 / sd
    first = fused(skew, square, 2.0 + p + p) * (1 / 6)
    second = (fused(both, 14.0, -2.0) - fused(both, 2.0, 1.0) * square) * w * (1 / 72)
    third = skew * (2.0 + both) * fused(square, fused(square, 3.0, 7.0), -16.0) * (1 / 1620)
    count = floor(fused(sd, w, mean) + fused(fused(third, per_sd, second), per_sd, first))
    return where(count > 0.0, count, 0.0)


@inline
def _by_sums(u: Lanes, log_none: Lanes, ratio: Lanes, odds: Lanes) -> Lanes:
    """Return the quantile of a count whose chance of k + 1 is that of k times (ratio - k odds) / (k + 1)."""
    count, chance = spread(0.0), exp(log_none)
    left = u - chance
    for k in range(1, _MOST_TERMS):
        goes_on = (left > 0.0) & (ratio > 0.0)
        if not bits(goes_on):
            break
        count = count + where(goes_on, 1.0, 0.0)
        chance = chance * ratio * (1.0 / k)
        left, ratio = left - chance, ratio - odds
    return count


@inline
def poisson(u: Lanes, mean: Lanes) -> Lanes:
    count = spread(0.0)
    if bits((mean < _SUMMED) & (u > 1.0 - mean)):
        small = where(mean < _SUMMED, mean, 0.0)
        count = _by_sums(u, 0.0 - small, small, spread(0.0))
    if bits(mean >= _SUMMED):
        count = where(mean < _SUMMED, count, _by_series(u, mean, spread(0.0)))
    return count


@inline
def binomial(u: Lanes, trials: Lanes, chance: Lanes) -> Lanes:
    p = where(chance > 0.5, where(chance < 1.0, 1.0 - chance, 0.0), chance)
    u, mean, count = where(chance > 0.5, 1.0 - u, u), trials * p, spread(0.0)
    if bits((mean < _SUMMED) & (u > 1.0 - mean)):
        small = where(mean < _SUMMED, p, 0.0)
        odds = small / (1.0 - small)
        log_miss = where(small < 1e-6, small * fused(small, -0.5, -1.0), log(1.0 - small))
        count = _by_sums(u, trials * log_miss, trials * odds, odds)
    if bits(mean >= _SUMMED):
        count = where(mean < _SUMMED, count, _by_series(u, mean, p))
    count = where(count < trials, count, trials)
    return where(chance > 0.5, trials - count, count)


@helper
def unit_gamma(counter: np.ndarray, shape: Lanes, active: Lanes) -> Lanes:
    """Draw from the gamma distribution with this `shape` and a mean of 1, as Marsaglia and Tsang (2000) do."""
    centre = shape + 2 / 3
    width, drawn = 1.0 / root(9.0 * centre), where(active, -1.0, 1.0)
    for _ in range(_MOST_TRIES):
        waiting = drawn < 0.0
        if not bits(waiting):
            break
        z = normal(next_uniform(counter, waiting))
        base = fused(width, z, 1.0)
        cube = base * base * base
        bound = fused(centre, 1.0 - cube + log(where(cube > 1e-100, cube, 1e-100)), 0.5 * z * z)
        drawn = where(waiting & (log(next_uniform(counter, waiting)) < bound), cube, drawn)
    shrinking = log(next_uniform(counter, active)) / shape
    return where(shrinking > -700.0, drawn * centre / shape * exp(shrinking), 0.0)
