"""A first normal approximation to a posterior, from its priors and the quadratic likelihoods of rough fits.

This is Laplace's approximation, with each costly likelihood replaced by its expansion. It only starts a search or a
sampler, which corrects it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from pymc_frem.data.pieces.terms import Terms
from pymc_frem.estimation.ascent import Optimum
from pymc_frem.estimation.coordinates import edge_side

Density = Callable[[np.ndarray], np.ndarray]  # from points (n, dimensions) to their log densities
_STEP = 1e-3  # of the finite differences, in PyMC's transformed variables
_LEAST_CURVATURE = 0.25  # so that a flat direction gets a standard deviation of 2 and no more


@dataclass(frozen=True)
class Expansion:
    """A log-likelihood around its top. Each row of the rates has its own slope, and a share of the curvature."""

    top: np.ndarray  # (parameters,) or (rows, parameters) logs
    level: float  # the log-likelihood there
    slope: np.ndarray  # (rows, parameters)
    share: np.ndarray  # (rows,)
    information: np.ndarray
    complete: np.ndarray  # (parameters,) the diagonal of what whole paths would hold
    edge: np.ndarray  # (parameters,) 1 or -1 for the way back from an end of its range, where the top is there

    @classmethod
    def of(cls, optimum: Optimum, terms: Terms, score: np.ndarray) -> "Expansion":
        """`score` is that of each row, at the optimum's last evaluation."""
        shape = optimum.geometry
        here = optimum.geometry.evaluation
        along = np.linalg.pinv(shape.directions)
        share = terms.by_row(np.diff(terms.problem.first))
        top = np.log(np.maximum(here.values, 1e-300))
        edge = -edge_side(here) * shape.pinned
        information = along.T * shape.curvature @ along
        return cls(top, here.value, score * shape.free, share / share.sum(), information, here.complete, edge)

    def total(self, logs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (..., rows) at `logs` (..., rows, parameters)."""
        change = logs - self.top
        bend = (change @ self.information * change).sum(axis=-1) / 2
        at_edge = (np.exp(np.minimum(self.edge * change, 200.0)) * np.abs(self.edge)) @ self.complete
        return (self.slope * change).sum(axis=-1) + (self.level - bend - at_edge) * self.share


def _loss(density: Density, points: np.ndarray) -> np.ndarray:
    return -np.nan_to_num(density(points), nan=-1e100, neginf=-1e100)


def mode_of(density: Density, start: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """Climb in the entries marked `direct`, which enter the rates. A hierarchy's scale has no mode to find."""

    def with_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        here, *beside = _loss(density, start + x @ lift + 1e-3 * _STEP * np.vstack([0 * start, lift]))
        return here, (np.array(beside) - here) / (1e-3 * _STEP)

    if not len(lift := np.eye(len(start))[direct]):
        return start
    optimum = minimize(with_slope, np.zeros(len(lift)), jac=True, method="L-BFGS-B", options={"maxiter": 200})
    return start + optimum.x @ lift


def approximate(density: Density, start: np.ndarray, direct: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, as `mode_of` finds it, and the covariance."""
    mode = mode_of(density, start, direct)
    steps = _STEP * np.eye(len(start))
    loss = partial(_loss, density)
    a, b = np.tril_indices(len(mode))
    hessian = np.zeros((len(mode), len(mode)))
    for sign, other in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        hessian[a, b] += sign * other * loss(mode + sign * steps[a] + other * steps[b]) / (4 * _STEP**2)
    curvature, axes = np.linalg.eigh(hessian)
    return mode, (axes / np.clip(np.abs(curvature), _LEAST_CURVATURE, 1e10)) @ axes.T
