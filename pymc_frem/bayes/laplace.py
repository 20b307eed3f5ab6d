"""A first normal approximation to a posterior, from its priors and the quadratic likelihoods of FREM fits.

This is Laplace's approximation, with each costly likelihood replaced by its expansion around a rough fit. It only
starts the pseudo-marginal sampler, which corrects it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_frem.bayes.design import Design
from pymc_frem.estimation.geometry import edge_side

_STEP = 1e-3  # of the finite differences for the Hessian, in PyMC's transformed variables
_LEAST_CURVATURE = 0.25  # so that a flat direction gets a standard deviation of 2 and no more


def _quadratic(design: Design) -> Callable[[np.ndarray], float]:
    """Expand a design's log-likelihood. Each row of the rates has its own slope, and a share of the curvature."""
    shape = design.fit[1].geometry
    here, rows = shape.evaluation, design.row_of_term
    contributions = here.contributions.take(design.piece_of_term)
    slope = np.zeros((len(design.series.labels) if design.options.per_path else 1, len(here.values)))
    np.add.at(slope, rows, contributions.score * shape.free)
    share = np.bincount(rows, contributions.expected.sum(axis=1) + 1e-9, len(slope))
    along = np.linalg.pinv(shape.directions)
    information = along.T * shape.curvature @ along
    scale = np.maximum(here.values, 1e-300)

    def loglik(given: np.ndarray) -> float:
        if (rates := design.inward(given)) is None:
            return -np.inf
        change = np.log(np.maximum(rates, 1e-300) / scale)
        bend = (change @ information * change).sum(axis=1) @ share / share.sum()
        at_zero = (
            (np.exp(-edge_side(here) * change * shape.at_zero) * shape.at_zero) @ here.complete @ share / share.sum()
        )
        return float((slope * change).sum() - bend / 2 - at_zero)

    return loglik


def approximate(
    model: Callable[[np.ndarray], Sequence[np.ndarray]],
    designs: Sequence[Design],
    start: np.ndarray,
    direct: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and covariance. `model` gives the log-probability of all else, then each design's rates.

    Only the entries marked `direct`, which enter the rates, are moved: a hierarchy's scale has no mode to find.
    """
    from scipy.optimize import minimize

    quadratics = [_quadratic(design) for design in designs]

    def loss(x: np.ndarray) -> float:
        rest, *rates = model(x)
        total = float(rest) + sum(quadratic(matrix) for quadratic, matrix in zip(quadratics, rates, strict=True))
        return -total if np.isfinite(total) else 1e100

    mode, lift = start.copy(), np.eye(len(start))[direct]
    if direct.any():
        options = {"maxiter": 200, "maxfun": 10**5}
        mode += (
            minimize(lambda x: loss(start + x @ lift), np.zeros(len(lift)), method="L-BFGS-B", options=options).x @ lift
        )
    steps, hessian = _STEP * np.eye(len(mode)), np.zeros((len(mode), len(mode)))
    for a, b in zip(*np.tril_indices(len(mode)), strict=True):
        corners = [
            sign * other * loss(mode + sign * steps[a] + other * steps[b]) for sign in (1, -1) for other in (1, -1)
        ]
        hessian[a, b] = sum(corners) / (4 * _STEP**2)
    curvature, axes = np.linalg.eigh(hessian)
    return mode, (axes / np.clip(np.abs(curvature), _LEAST_CURVATURE, 1e10)) @ axes.T
