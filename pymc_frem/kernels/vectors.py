"""Loops over long contiguous arrays that the compiler would leave scalar."""

import math

import numpy as np

from pymc_frem.kernels.jit import helper, inline
from pymc_frem.kernels.lanes import WIDTH, Lanes, fused, load, reinterpret, spread, store, summed, where

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits


@helper
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product of `a` with as much of `b`."""
    lanes = spread(0.0)
    for block in range(a.size // WIDTH):
        lanes = fused(load(a, block), load(b, block), lanes)
    total = summed(lanes)
    for i in range(a.size - a.size % WIDTH, a.size):
        total += a[i] * b[i]
    return total


@inline
def exp(x: Lanes) -> Lanes:
    """Exponentiate numbers between -700 and 700, to a few ulps."""
    rounded = fused(x, 1.4426950408889634, _ROUNDER)
    k = rounded - _ROUNDER
    r = fused(k, -1.9082149292705877e-10, fused(k, -0.6931471803691238, x))  # log 2 in two parts
    s = r * r
    even = fused(s, fused(s, fused(s, 1 / 479001600, 1 / 3628800), 1 / 40320), 1 / 720)
    odd = fused(s, fused(s, 1 / 39916800, 1 / 362880), 1 / 5040)
    even = fused(s, fused(s, fused(s, even, 1 / 24), 1 / 2), 1.0)
    odd = fused(s, fused(s, fused(s, odd, 1 / 120), 1 / 6), 1.0)
    return fused(r, odd, even) * reinterpret((reinterpret(rounded) + np.uint64(1023)) * np.uint64(2**52))


@helper
def exponentiate(a: np.ndarray) -> None:
    """Exponentiate numbers up to 0 in place. What is below -700, or NaN, becomes 0."""
    for block in range(a.size // WIDTH):
        store(a, block, where(load(a, block) > -700.0, exp(load(a, block)), 0.0))
    for i in range(a.size - a.size % WIDTH, a.size):
        a[i] = math.exp(a[i]) if a[i] > -700.0 else 0.0


@helper
def add_multiple(target: np.ndarray, factor: float, a: np.ndarray) -> None:
    for block in range(a.size // WIDTH):
        store(target, block, load(target, block) + load(a, block) * factor)
    for i in range(a.size - a.size % WIDTH, a.size):
        target[i] += a[i] * factor
