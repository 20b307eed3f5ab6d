"""Small symmetric linear systems, written out: at these sizes LAPACK's call costs more than its work."""

import math

import numpy as np

from pymc_frem.kernels.jit import helper


@helper
def cholesky(a: np.ndarray) -> None:
    """Overwrite the lower triangle of a (d, d) with its factor. A pivot lost to rounding is held above zero."""
    for i in range(len(a)):
        for k in range(i + 1):
            rest = a[i, k]
            for m in range(k):
                rest -= a[i, m] * a[k, m]
            a[i, k] = rest / a[k, k] if k < i else math.sqrt(max(rest, 1e-14 * a[i, i], 1e-300))


@helper
def solve_lower(factor: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with the solution x of `factor` x = b."""
    for i in range(b.size):
        for k in range(i):
            b[i] -= factor[i, k] * b[k]
        b[i] /= factor[i, i]


@helper
def solve_upper(factor: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with the solution for the transpose of `factor`."""
    for i in range(b.size - 1, -1, -1):
        for k in range(i + 1, b.size):
            b[i] -= factor[k, i] * b[k]
        b[i] /= factor[i, i]


@helper
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total
