"""Logarithms and exponentials in single precision, to a few of its ulps."""

import numpy as np

from pymc_frem.kernels.jit import inline
from pymc_frem.kernels.lanes import Lanes, fused, reinterpret

# The bit patterns of singles.
_ONE = np.uint32(0x3F800000)
_ROOT_HALF = np.uint32(0x3F3504F3)
_MANTISSA = np.uint32(2**23 - 1)
_TWO_TO_23 = np.uint32(0x4B000000)
_ROUNDER = 1.5 * 2.0**23  # adding it leaves the nearest whole number in the low bits


@inline
def log(u: Lanes) -> Lanes:
    """Take the logarithm of numbers from 1e-37 to 1e38, as `streams.log` does."""
    word = reinterpret(u) + (_ONE - _ROOT_HALF)
    exponent = reinterpret((word >> np.uint32(23)) | _TWO_TO_23) - (2.0**23 + 127.0)
    m = reinterpret((word & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    return fused(s, fused(z, fused(z, fused(z, 2 / 7, 2 / 5), 2 / 3), 2.0), exponent * 0.6931471805599453)


@inline
def hazard_per_chance(p: Lanes) -> Lanes:
    """Return -log(1 - p) / p for chances up to a half, with all its digits however small they are."""
    half = 1.0 / (2.0 - p)
    z = (p * half) * (p * half)
    high = fused(z, fused(z, fused(z, 2 / 13, 2 / 11), 2 / 9), 2 / 7)
    return fused(z, fused(z, fused(z, high, 2 / 5), 2 / 3), 2.0) * half


@inline
def exp(x: Lanes) -> Lanes:
    """Exponentiate numbers between -87 and 87."""
    rounded = fused(x, 1.4426950408889634, _ROUNDER)
    k = rounded - _ROUNDER
    r = fused(k, 2.12194440e-4, fused(k, -0.693359375, x))  # log 2 in two parts
    high = fused(r, fused(r, fused(r, 1 / 720, 1 / 120), 1 / 24), 1 / 6)
    series = fused(r, fused(r, fused(r, high, 0.5), 1.0), 1.0)
    return series * reinterpret((reinterpret(rounded) + np.uint32(127)) * np.uint32(2**23))
