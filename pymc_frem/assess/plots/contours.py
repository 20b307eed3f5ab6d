"""The log-likelihood over a rectangle of two log parameters, from few evaluations.

It is evaluated along rays from the maximum, in coordinates in which the normal approximation is round. There the root
of twice the fall, over the radius, is near 1 and smooth, so that ratio is what is interpolated.
"""

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.engine import OUT_OF_REACH, Order
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.results.stored import Estimates

_RAYS = 32  # rays
_RADII = 4  # and evaluations on each; few will do, because the ratio is smooth
_GRID = 300  # points along each side, which cost only interpolation
_ERROR_PER_SQUARE = 0.04  # the Monte Carlo error allowed, over the squared radius: 8% of a normal fall
_INNER_RADIUS = 2.0  # standard errors; nearer in, the fall is small beside its Monte Carlo error
_UNKNOWN_VARIANCE = 0.1  # stands in for the log variance of a parameter that has none, to give the rays a scale
_BUDGET_DIVISOR = 100  # so that all the evaluations together have about one fit's budget


def _ray(recipe: Recipe, target: Target, points: np.ndarray, radii: np.ndarray, seed: Seed) -> np.ndarray:
    """Evaluate the log-likelihood along a ray, with NaN from the first point at which it is out of reach."""
    heights = np.full(len(points), np.nan)
    for k, (values, radius) in enumerate(zip(points, radii, strict=True)):
        error = _ERROR_PER_SQUARE * max(radius, _INNER_RADIUS) ** 2
        try:
            here = target.engine(recipe, seed.child(k)).sharpen(values, error, Order.VALUE)
        except OUT_OF_REACH:
            break
        if not here.possible:
            break
        heights[k] = here.value + here.bias
    return heights


def falls(stored: Estimates, pair: list[int], box: np.ndarray, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid (2, n, n) of logs over `box` (2, 2), and the fall from the maximum on it.

    Other parameters follow the two as the normal approximation says, so this is close to the profile.
    """
    covariance = stored.log_covariance
    centre = np.log(stored.start)
    unknown = np.diag(covariance) == 0
    covariance = covariance + np.diag(_UNKNOWN_VARIANCE * unknown + 1e-9 * np.diag(covariance))
    root = np.linalg.cholesky(covariance[np.ix_(pair, pair)])
    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
    headings = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.solve(root, covariance[pair])
    with np.errstate(divide="ignore"):
        edges = ((box - centre[pair]) / headings[:, None, pair]).max(axis=1).min(axis=1)
    radii = np.geomspace(np.minimum(_INNER_RADIUS, edges / 2), edges, _RADII, axis=1)
    recipe = Recipe(stored.method, 0.15, stored.target.budget / _BUDGET_DIVISOR, fitting=False)
    tasks = [
        (recipe, stored.target, np.exp(centre + distances[:, None] * heading), distances, seed.child(k))
        for k, (heading, distances) in enumerate(zip(headings, radii, strict=True))
    ]
    with Workers() as workers:
        fall = stored.fit["loglik"].item() - np.array(workers.map(_ray, tasks))
    ratios = np.sqrt(2 * np.maximum(fall, 0.0)) / radii

    grid = np.array(np.meshgrid(*np.linspace(box[0], box[1], _GRID).T))
    x, y = np.linalg.solve(root, grid.reshape(2, -1) - centre[pair, None])
    radius = np.hypot(x, y) + 1e-12
    turn = np.arctan2(y, x) / (2 * np.pi) * _RAYS
    along = np.array(
        [np.interp(np.log(radius), np.log(distances), ratio) for distances, ratio in zip(radii, ratios, strict=True)]
    )
    low = np.floor(turn).astype(int)
    cells = np.arange(len(turn))
    ratio = along[low % _RAYS, cells] * (low + 1 - turn) + along[(low + 1) % _RAYS, cells] * (turn - low)
    return grid, ((ratio * radius) ** 2 / 2).reshape(grid.shape[1:])
