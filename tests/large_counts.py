"""Exact log-probabilities that stay cheap at large counts, in plain NumPy and SciPy. Nothing here uses the package."""

from itertools import pairwise

import numpy as np
from scipy import optimize, special, stats


def _summed(term, low, high):
    """The log of the sum of exp(term(k)) over the whole numbers from `low` to `high`, for a concave `term`."""
    while high - low > 200:
        grid = np.unique(np.linspace(low, high, 200).round())
        values = term(grid)
        kept = np.flatnonzero(values > values.max() - 40)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, len(grid) - 1)]
        if len(kept) > 50:  # so smooth a term is summed to rounding on a coarser grid
            stride = max((high - low) // 200, 1)
            return special.logsumexp(term(np.arange(low, high + 1, stride))) + np.log(stride)
    return special.logsumexp(term(np.arange(low, high + 1)))


def birth_death(start, end, t, birth, death):
    """Of the first cells k leave descendants, and each of those a geometric number."""
    growth = np.expm1((birth - death) * t)
    lost, more = np.array([death, birth]) * growth / (birth * growth + birth - death)

    def term(k):
        return stats.binom.logpmf(k, start, 1 - lost) + stats.nbinom.logpmf(end - k, k, 1 - more)

    return _summed(term, 1, min(start, end))


def arrivals(start, end, t, birth, death):
    """Immigration and death: k of the first ones stay, and the rest are Poisson."""
    stay = np.exp(-death * t)

    def term(k):
        return stats.binom.logpmf(k, start, stay) + stats.poisson.logpmf(end - k, birth * (1 - stay) / death)

    return _summed(term, 0, min(start, end))


def two_steps(start, end, t, first, second):
    """A -> B -> 0, where k of the first B stay."""
    a, b = np.exp(-first * t), np.exp(-second * t)
    arrived = first / (second - first) * (a - b) / (1 - a)

    def term(k):
        return stats.binom.logpmf(k, start[1], b) + stats.binom.logpmf(end[1] - k, start[0] - end[0], arrived)

    least = max(0, end[1] - start[0] + end[0])
    return stats.binom.logpmf(end[0], start[0], a) + _summed(term, least, min(start[1], end[1]))


def along(logp, counts, t=1.0):
    """The log-likelihood of evenly spaced `counts`, as a function of the rates."""
    counts = np.asarray(counts, float)
    return lambda *rates: sum(logp(a, b, t, *rates) for a, b in pairwise(counts))


def filtered_decay(counts, chances, stay, rows):
    """The forward algorithm for decay. Each of the `rows` maps the counts before and now to a log-probability."""
    total = 0.0
    for row in rows:
        kept = chances > 1e-13 * chances.max()
        counts, chances, width = counts[kept, None], chances[kept], 4 * np.sqrt(counts[kept].max())
        now = np.arange(max(0, int(counts.min() * stay - width)), int(counts.max() * stay + width))
        counts, chances = now, chances @ np.exp(stats.binom.logpmf(now, counts, stay) + row(counts, now))
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


def slope(function, values, step=1e-6):
    """The gradient in the logs."""
    steps = step * np.eye(len(values))
    return np.array([function(*values * np.exp(h)) - function(*values * np.exp(-h)) for h in steps]) / (2 * step)


def maximum(function, guess, covariance):
    """The maximum near `guess`, its standard errors and its value. A rough `covariance` only sets the axes."""
    axes, size = np.linalg.cholesky(covariance), len(guess)

    def depth(z):
        return -function(*(guess + axes @ z))

    def gradient(z):
        return np.array([depth(z + h) - depth(z - h) for h in 0.01 * np.eye(size)]) / 0.02

    top = optimize.minimize(depth, np.zeros(size), jac=gradient, options={"gtol": 2e-3, "maxiter": 8}).x
    bend = np.array([gradient(top + h) - gradient(top - h) for h in 0.05 * np.eye(size)]) / 0.1
    return guess + axes @ top, np.sqrt(np.diag(axes @ np.linalg.inv(bend) @ axes.T)), -depth(top)
