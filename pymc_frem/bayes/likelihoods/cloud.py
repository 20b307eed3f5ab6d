"""A cloud of points that follows a tempered density: many Metropolis chains that take their proposals from each other.

It only shows a surrogate where it is needed, so a few dozen steps will do. No draw that a user sees comes from here.
"""

from collections.abc import Callable

import numpy as np

from pymc_frem.likelihood.surrogate.polynomial import TEMPERING

SIZE = 500
_STEPS = 16
_TAILS = 4  # degrees of freedom of the independent proposals


def normal_cloud(mean: np.ndarray, covariance: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
    """Draw a tempered cloud (size, groups, dimensions) for a normal distribution in each group."""
    noise = generator.standard_normal((size, *mean.shape, 1))
    return mean + (np.linalg.cholesky(covariance / TEMPERING) @ noise)[..., 0]


def settled(
    density: Callable[[np.ndarray], np.ndarray], cloud: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Move a `cloud` (n, groups, dimensions) towards a `density` that gives each separate group's log (n, groups)."""

    def tempered(points: np.ndarray) -> np.ndarray:
        return TEMPERING * np.nan_to_num(density(points), nan=-np.inf, neginf=-np.inf)

    (n, groups, size), cloud, level = cloud.shape, cloud.copy(), tempered(cloud)
    for step in range(_STEPS + 2 * size):
        if step % 4 == 0:  # a chain that is far below the rest, or where the density is 0, joins one of the others
            lost = ~(level > np.quantile(np.maximum(level, -1e300), 0.8, axis=0) - 12 - size)
            donors = np.argsort(-level, axis=0)[generator.integers(max(n // 5, 1), size=n)]
            cloud[lost], level[lost] = (array[donors, np.arange(groups)][lost] for array in (cloud, level))
        if step % 2:
            one = cloud[generator.permutation(n)]
            other = cloud[generator.permutation(n)]
            moved = cloud + (one - other) * generator.choice([0.5, 1.7], (n, 1, 1)) / np.sqrt(size)
            odds = 0.0
        else:
            mean = cloud.mean(axis=0)
            off = (cloud - cloud.mean(axis=0)).swapaxes(0, 1)
            root = np.linalg.cholesky(off.swapaxes(1, 2) @ off / n * (1 + 1e-9 * np.eye(size)) + 1e-24 * np.eye(size))
            noise = generator.standard_normal(off.shape) * np.sqrt(_TAILS / generator.chisquare(_TAILS, (groups, n, 1)))
            moved = mean + (noise @ root.swapaxes(1, 2)).swapaxes(0, 1)
            before = off @ np.linalg.inv(root).swapaxes(1, 2)
            odds = (
                (_TAILS + size) / 2 * np.log((_TAILS + (noise**2).sum(axis=2)) / (_TAILS + (before**2).sum(axis=2))).T
            )
        there = tempered(moved)
        with np.errstate(invalid="ignore"):
            taken = -generator.exponential(size=level.shape) < there - level + odds
        cloud[taken], level[taken] = moved[taken], there[taken]
    return cloud
