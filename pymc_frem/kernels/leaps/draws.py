"""Normal, gamma, Poisson and binomial draws, one in each lane.

A lane's stream moves on only when that lane draws, so a path does not depend on its neighbours. Uniforms, means
and counts are doubles. What lies between them is worked out in singles, wherever those have digits enough.
"""

import numpy as np

from pymc_frem.kernels.jit import helper, inline
from pymc_frem.kernels.lanes import (
    ALL,
    Lanes,
    bits,
    floor,
    fused,
    load,
    magnitude,
    narrow,
    root,
    spread,
    store,
    where,
    widen,
)  # fmt: skip
from pymc_frem.kernels.leaps.singles import exp as exp_single
from pymc_frem.kernels.leaps.singles import hazard_per_chance
from pymc_frem.kernels.leaps.singles import log as log_single
from pymc_frem.kernels.streams import STRIDE, log, uniforms
from pymc_frem.kernels.vectors import exp

_SUMMED = 14.0  # a mean below which chances are added up one by one; above it a series gives the quantile
_MOST_TERMS = 69  # which leave a tail of less than 1e-25
_FAR_TAIL = 1e-3  # within which sums of singles, which err by up to 3e-6, give way to doubles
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
def _normal(u: Lanes) -> Lanes:
    below, above = narrow(u), narrow(1.0 - u)
    s = root(6.0 - log_single(4.0 * below * above)) - 3.0
    w, k = s * s, _QUANTILE
    even = fused(w, fused(w, fused(w, fused(w, fused(w, k[10], k[8]), k[6]), k[4]), k[2]), k[0])
    odd = fused(w, fused(w, fused(w, fused(w, k[9], k[7]), k[5]), k[3]), k[1])
    return fused(s, odd, even) * (below - above)


@inline
def normal(u: Lanes) -> Lanes:
    """Return the standard normal quantile. Its error is below 0.0001 within 4 standard deviations, and 0.001 beyond."""
    return widen(_normal(u))


@inline
def _by_series(u: Lanes, mean: Lanes, p: Lanes) -> Lanes:
    """Return a binomial quantile by the expansion of Cornish and Fisher, with a correction for whole numbers."""
    w = _normal(u)
    square, both, skew = w * w, p * (1.0 - p), 1.0 - p - p
    sd = root(narrow(mean) * (1.0 - p))
    per_sd = 1.0 / sd
    first = fused(skew, square, 2.0 + p + p) * (1 / 6)
    second = (fused(both, 14.0, -2.0) - fused(both, 2.0, 1.0) * square) * w * (1 / 72)
    third = skew * (2.0 + both) * fused(square, fused(square, 3.0, 7.0), -16.0) * (1 / 1620)
    count = floor(mean + widen(fused(sd, w, fused(fused(third, per_sd, second), per_sd, first))))
    return where(count > 0.0, count, 0.0)


@inline
def _by_sums(u: Lanes, chance: Lanes, mean: Lanes, p: Lanes) -> Lanes:
    """Return a binomial quantile from the `chance` of 0, in the precision of the arguments."""
    per_miss = 1.0 / (1.0 - p)
    ratio, odds, left, count = mean * per_miss, p * per_miss, u - chance, u * 0.0
    for first in range(1, _MOST_TERMS, 2):  # asking whether to go on costs as much as a term
        if not bits(left > 0.0):
            break
        for k in range(first, first + 2):
            count = where(left > 0.0, count + 1.0, count)
            chance = where(left > 0.0, chance * (ratio * (1.0 / k)), 0.0)  # or it would slowly underflow
            left, ratio = left - chance, ratio - odds
    return count


@helper
def _in_far_tail(u: Lanes, mean: Lanes, p: Lanes) -> Lanes:
    hazard = where(p < 1e-6, fused(p, 0.5, 1.0), log(1.0 - p) / (0.0 - p))
    return _by_sums(u, exp(0.0 - mean * hazard), mean, p)


@inline
def _count(u: Lanes, mean: Lanes, p: Lanes) -> Lanes:
    """Return the quantile of a binomial with a chance p of up to a half. With a p of 0 it is Poisson."""
    count, short_mean, short_p = spread(0.0), narrow(mean), narrow(p)
    large = bits(short_mean >= _SUMMED)
    small = where(short_mean < _SUMMED, short_mean, 0.0)
    if large != ALL and bits(narrow(1.0 - u) <= small):
        none = exp_single(0.0 - small * hazard_per_chance(short_p))
        near = where(narrow(u) < 1.0 - _FAR_TAIL, narrow(u), 0.0)
        count = widen(_by_sums(near, none, small, short_p))
        if bits(near <= 0.0) & ~large:
            far = _in_far_tail(where(near <= 0.0, u, 0.0), where(short_mean < _SUMMED, mean, 0.0), p)
            count = count + far
    if large:
        by_series = _by_series(u, mean, short_p)
        count = by_series if large == ALL else where(short_mean < _SUMMED, count, by_series)
    return count


@inline
def poisson(u: Lanes, mean: Lanes) -> Lanes:
    return _count(u, mean, spread(0.0))


@inline
def binomial(u: Lanes, trials: Lanes, chance: Lanes) -> Lanes:
    p, is_mirrored = chance, bits(chance > 0.5)
    if is_mirrored:
        p = where(chance > 0.5, where(chance < 1.0, 1.0 - chance, 0.0), chance)
        u = where(chance > 0.5, 1.0 - u, u)
    count = _count(u, trials * p, p)
    count = where(count < trials, count, trials)
    return where(chance > 0.5, trials - count, count) if is_mirrored else count


@inline
def _beyond_cubic(y: Lanes) -> Lanes:
    """Return log(1 + y) less its first three terms, which would cancel where y is small."""
    series = fused(y, fused(y, fused(y, fused(y, -1 / 8, 1 / 7), -1 / 6), 1 / 5), -1 / 4) * (y * y) * (y * y)
    direct = log_single(1.0 + y) - y * fused(y, fused(y, 1 / 3, -1 / 2), 1.0)
    return where(magnitude(y) < 0.1, series, where(y > -1.0, direct, -1e30))


@helper
def unit_gamma(counter: np.ndarray, shape: Lanes, active: Lanes) -> Lanes:
    """Draw from the gamma distribution with this `shape` and a mean of 1, as Marsaglia and Tsang (2000) do."""
    centre = narrow(shape) + 2 / 3
    width, drawn = 1.0 / root(9.0 * centre), where(active, centre * 0.0 - 1.0, 0.0)
    for _ in range(_MOST_TRIES):
        if not bits(drawn <= -1.0):
            break
        y = width * _normal(next_uniform(counter, drawn <= -1.0))
        is_taken = log_single(narrow(next_uniform(counter, drawn <= -1.0))) < 3.0 * centre * _beyond_cubic(y)
        drawn = where(drawn <= -1.0, where(is_taken, y, drawn), drawn)
    base, per_shape = widen(drawn) + 1.0, 1.0 / shape
    shrinking = widen(log_single(narrow(next_uniform(counter, active)))) * per_shape
    return where(shrinking > -700.0, base * base * base * fused(per_shape, 2 / 3, 1.0) * exp(shrinking), 0.0)
