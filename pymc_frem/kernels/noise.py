"""The probability of a measurement, given the true count."""

import math

import numpy as np

from pymc_frem.kernels.jit import leaf

EXACT, NORMAL, POISSON, BINOMIAL = range(4)


@leaf
def measure(kind: int, argument: float, y: float, x: float) -> tuple[float, float, float]:
    """Return log p(y | x), and its first and minus its second derivative in the log of the noise's argument.

    For a binomial's probability they are in the log of its odds. A missing y says nothing.
    """
    if math.isnan(y):
        return 0.0, 0.0, 0.0
    if kind == NORMAL:
        square = ((y - x) / argument) ** 2
        return -0.5 * square - math.log(argument) - 0.9189385332046727, square - 1.0, 2.0 * square
    mean = argument * x
    if kind == POISSON:
        return (y * math.log(mean) if y > 0 else 0.0) - mean - math.lgamma(y + 1.0), y - mean, mean
    if kind == BINOMIAL and y <= x:
        ways = math.lgamma(x + 1.0) - math.lgamma(y + 1.0) - math.lgamma(x - y + 1.0)
        found, missed = y * math.log(argument) if y > 0 else 0.0, (x - y) * math.log1p(-argument) if x > y else 0.0
        return ways + found + missed, y - mean, mean * (1.0 - argument)
    return 0.0 if y == x else -math.inf, 0.0, 0.0


@leaf
def measure_all(
    kinds: np.ndarray, arguments: np.ndarray, seen: np.ndarray, states: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (3, n, species) with `measure` of the rows of `seen` and `states`."""
    for i in range(len(states)):
        for s in range(kinds.size):
            out[0, i, s], out[1, i, s], out[2, i, s] = measure(
                kinds[s], arguments[i % len(arguments), s], seen[i, s], states[i, s]
            )
