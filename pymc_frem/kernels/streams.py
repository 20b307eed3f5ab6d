"""Counter-based random numbers, and the logarithm that turns them into waiting times.

Number n of a stream is SplitMix64's output function (Steele, Lea and Flood 2014) at `start + n * STRIDE`. A path's
start is a hash of a key and the path's number, so any path can be drawn, or drawn again, on its own.
"""

from typing import Any

import numpy as np

from pymc_frem.kernels.jit import inline
from pymc_frem.kernels.lanes import Lanes, fused, reinterpret

STRIDE = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2^64 over the golden ratio
# The bit patterns of doubles.
_ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_MANTISSA = np.uint64(2**52 - 1)
_TWO_TO_52 = np.uint64(0x4330000000000000)


@inline
def mix(word: Any) -> Any:
    """Scramble a word, or a word in each lane."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def subkey(key: Any, number: int) -> Any:
    """Derive the key of a numbered part of a job, or the start of a path's stream."""
    return mix(mix(np.uint64(key)) + np.uint64(number) * STRIDE)


@inline
def stir(word: Any, count: float) -> Any:
    """Extend the hash of a state by one species. Its high bits are the good ones."""
    return (word ^ (word >> np.uint64(29)) ^ np.uint64(np.int64(count))) * STRIDE


@inline
def uniforms(counter: Lanes) -> Lanes:
    """Draw a number in each lane, strictly between 0 and 1, on a grid of 2^52 points."""
    return reinterpret((mix(counter) >> np.uint64(12)) | _ONE) - (1.0 - 2.0**-53)


@inline
def uniform(key: Any, number: int) -> float:
    """Draw one number strictly between 0 and 1."""
    return (np.int64(subkey(key, number) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def as_reals(word: Lanes) -> Lanes:
    """Return 2^52 plus each word, which must be less than that. Few processors could convert words in lanes."""
    return reinterpret(word | _TWO_TO_52)


@inline
def log(u: Lanes) -> Lanes:
    """Take the logarithm of positive normal doubles, to a few ulps. A call to libm would run one lane at a time."""
    word = reinterpret(u) + (_ONE - _ROOT_HALF)
    exponent = as_reals(word >> np.uint64(52)) - (2.0**52 + 1023.0)
    m = reinterpret((word & _MANTISSA) + _ROOT_HALF)  # in [sqrt(1/2), sqrt(2))
    s = (m - 1.0) / (m + 1.0)
    # log m = 2 atanh s. Two interleaved Horner chains halve the latency.
    z = s * s
    w = z * z
    even = fused(w, fused(w, fused(w, fused(w, 2 / 17, 2 / 13), 2 / 9), 2 / 5), 2.0)
    odd = fused(w, fused(w, fused(w, fused(w, 2 / 19, 2 / 15), 2 / 11), 2 / 7), 2 / 3)
    return fused(s, fused(z, odd, even), exponent * 0.6931471805599453)
