"""The next step of a climb, in the logs of the values, and how far the optimum still is."""

import numpy as np

from pymc_frem.estimation.coordinates import edge_side
from pymc_frem.estimation.geometry import PLATEAU_RISE, Geometry, variances_along

_CURVATURE_CHANGE = 0.06  # relative, over the last step; it moves a standard error by 3%
_LONGEST_STEP = 10.0  # in a log parameter, against overflow


def _credible_slope(geometry: Geometry) -> np.ndarray:
    """Return the part of each slope to act on. Where the curvature is lost in noise, only a clear slope counts.

    Otherwise a fit would wander along a ridge, or creep on over a plateau.
    """
    size = geometry.size
    doubt = 2 * geometry.slope_error**2 + (PLATEAU_RISE * size * (size < 1.0)) ** 2
    belief = np.where(geometry.resolved, 1.0, 1.0 - doubt / np.maximum(geometry.slope**2, doubt))
    return geometry.slope * belief * ~geometry.flat


def distance_left(geometry: Geometry, close: float) -> float:
    """Measure how far the optimum is: 1 is `close` standard errors, or as far as the curvature may be carried."""
    here = geometry.evaluation
    slope = _credible_slope(geometry)
    in_errors = np.abs(slope) / np.sqrt(geometry.curvature)
    # In the log of a positive parameter, the curvature changes by about the score that the step removes.
    removed = np.zeros_like(here.score)
    removed[geometry.free] = np.linalg.solve(geometry.directions[geometry.free].T, slope)
    weights = (geometry.coordinates.net @ geometry.directions) ** 2 / 2 * ~here.parameters.is_real[:, None]
    allowed = _CURVATURE_CHANGE * geometry.curvature + 2 * np.sqrt(variances_along(weights, here.noise))
    curvature_change = np.abs(removed @ weights) / allowed * geometry.resolved
    return float(np.maximum(in_errors / close, curvature_change)[~geometry.flat].max(initial=0.0))


def newton_step(geometry: Geometry, radius: float = 1.0) -> np.ndarray:
    """Return the EM step, plus what Newton's method adds to it within a trust region of this `radius`."""
    here = geometry.evaluation
    coordinates = geometry.coordinates
    directions = geometry.directions
    em_gain = 1.0 / np.maximum(geometry.curvature, 1.0)
    em = em_gain * geometry.slope * ~geometry.flat
    wanted = directions @ (em + _credible_slope(geometry) * (1.0 / geometry.curvature - em_gain))
    # For a rate that has a law to itself EM's step is safe at any length. Otherwise it is one of Fisher scoring.
    is_plain = ~here.coupled
    to_floor = np.where(edge_side(here) < 0, -coordinates.to_edge, -_LONGEST_STEP)
    safe = np.clip(directions @ em, to_floor, _LONGEST_STEP) * is_plain * (1.0 - coordinates.nearness)
    change = _nearest_within(geometry, wanted - safe, radius)
    step = coordinates.to_logs(change) * geometry.free
    # The data pin down sums of firings, so ridges are straight in the rates. A step in their logs drifts off.
    drift = (here.complete + here.score) * is_plain * (np.expm1(step) - change) @ directions
    back = directions @ (drift * np.clip(geometry.observed, 0.0, 1.0) ** 2) * (1.0 - coordinates.nearness)
    # That is a correction of second order, which means nothing once it is longer than the step.
    back /= max(1.0, np.abs(back).max() / max(np.abs(step).max(), 1e-300))
    step += safe - back
    return np.where(is_plain, np.clip(step, to_floor, _LONGEST_STEP), step)


def _nearest_within(geometry: Geometry, wanted: np.ndarray, radius: float) -> np.ndarray:
    """Return the change within the trust region that loses least of what the `wanted` one would gain."""
    free = geometry.free
    coordinates = geometry.coordinates
    # Where a rate is held still, nothing makes up for what a shape does to its law.
    leverage = np.abs(coordinates.net[~free]).max(axis=0, initial=1.0)
    low, high = (end[free] / leverage[free] for end in coordinates.bounds(radius))
    net = coordinates.net[np.ix_(free, free)]
    effects = net @ wanted[free]
    if ((low <= effects) & (effects <= high)).all():
        return wanted
    from scipy.optimize import lsq_linear  # which is slow to import

    width = high - low
    weights = np.sqrt(np.where(geometry.flat, 1.0, geometry.curvature))
    losses = weights[:, None] * np.linalg.inv(net @ geometry.directions[free])
    nearest = lsq_linear(losses * width, losses @ effects, (low / width, high / width), method="bvls", tol=1e-14).x
    change = np.zeros_like(wanted)
    change[free] = np.linalg.solve(net, nearest * width)
    return change
