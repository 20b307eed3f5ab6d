"""The master equation on a handful of states, by scaling and squaring.

A sweep along the jump chain costs in proportion to the rates, and squaring only to their logarithm. The integrals over
a bridge are the corner of the exponential of a block matrix (Van Loan 1978). Nothing is subtracted, so small
probabilities keep their relative accuracy here too.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel, routine
from pymc_frem.kernels.lanes import QUAD, fused, load_quad, store_quad
from pymc_frem.kernels.states.jump_chain import Chain

_TERMS = 18  # of the series for a step with at most one move on average; the rest is below 1e-15


@inline
def dense_work(n: int, mean: float) -> float:
    """The multiplications of one solution, in the unit in which a sweep costs its entries times its terms."""
    return float(n) ** 3 * (_TERMS + math.log2(mean + 1.0)) * 1.3


@helper
def _add_product(a: np.ndarray, b: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Add `scale` a b to `out`, for matrices (n, n, QUAD)."""
    n = len(a)
    for i in range(n):
        for m in range(n):
            left = load_quad(a, i * n + m) * scale
            for k in range(n):
                store_quad(out, i * n + k, fused(left, load_quad(b, m * n + k), load_quad(out, i * n + k)))


@routine
def exponential(jumps: Chain, mean: float, corner: np.ndarray) -> tuple:
    """exp(Q t) for a jump chain, and U times the integral of exp(Q (t - s)) `corner` exp(Q s), all (n, n, QUAD)."""
    n, chain = len(corner), np.zeros(corner.shape)
    width = len(jumps.onward) // n
    for e in range(len(jumps.onward)):
        for lane in range(QUAD):
            chain[e // width, jumps.onward[e, 0], lane] += jumps.chance[jumps.onward[e, 1], lane]
    return squared(chain, mean, corner)


@routine
def squared(chain: np.ndarray, mean: float, corner: np.ndarray) -> tuple:
    """The same for a jump chain that is given as a matrix (n, n, QUAD)."""
    n, doublings = len(corner), max(0, math.ceil(math.log2(mean + 1e-300)))
    step = mean / 2.0**doublings
    whole, integral = np.zeros((n, n, QUAD)), np.zeros((n, n, QUAD))
    for turn in range(_TERMS + 1 + doublings):
        after, more = np.zeros((n, n, QUAD)), np.zeros((n, n, QUAD))
        if turn <= _TERMS:  # Horner's rule
            scale = step / (_TERMS + 1 - turn)
            _add_product(chain, whole, scale, after)
            _add_product(chain, integral, scale, more)
            _add_product(corner, whole, scale, more)
            for i in range(n):
                for lane in range(QUAD):
                    after[i, i, lane] += math.exp(-step)
        else:
            _add_product(whole, whole, 1.0, after)
            _add_product(whole, integral, 1.0, more)
            _add_product(integral, whole, 1.0, more)
        whole, integral = after, more
    return whole, integral


@kernel
def chances_after(chain: np.ndarray, mean: float) -> np.ndarray:
    """The chances (n, n, QUAD) after a Poisson number of a jump chain's moves, with this `mean`."""
    return squared(chain, mean, np.zeros(chain.shape))[0]
