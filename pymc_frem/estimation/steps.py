"""The next step of a climb, in the logs of the values, and how far the optimum still is."""

import numpy as np

from pymc_frem.estimation.geometry import PLATEAU_RISE, Geometry, variances_along

_CURVATURE_CHANGE = 0.06  # relative, over the last step; it moves a standard error by 3%
_COUPLED_REACH = 1.5  # of the trust region, for the whole step of parameters that share laws
_LONGEST_STEP = 10.0  # in a log parameter, against overflow
_SINKS = -0.6  # a relative change of a rate, below which its log is a poor scale to step in
_RISES = 2.0  # and one above which it is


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
    in_errors = np.abs(_credible_slope(geometry)) / np.sqrt(geometry.curvature)
    # In the log of a rate, the curvature changes by about the score that is left.
    weights = geometry.directions**2 / 2 * ~here.coupled[:, None]
    allowed = _CURVATURE_CHANGE * geometry.curvature + 2 * np.sqrt(variances_along(weights, here.noise))
    curvature_change = np.abs(here.score @ weights) / allowed * geometry.resolved
    return float(np.maximum(in_errors / close, curvature_change)[~geometry.flat].max(initial=0.0))


def newton_step(geometry: Geometry, radius: float = 1.0) -> np.ndarray:
    """Return the EM step, plus what Newton's method adds to it within `radius` in each direction."""
    coupled = geometry.evaluation.coupled
    parameters = geometry.evaluation.parameters
    step = _bent_step(geometry, radius, in_logs=coupled)
    # A ridge between a rate and a noise's scale is straight in their logs, and a step bent for rates leaves it.
    if (parameters.is_shape & ~parameters.in_laws).any() and geometry.gain(step) < 0:
        return _bent_step(geometry, radius, in_logs=np.ones_like(coupled))
    return step


def _bent_step(geometry: Geometry, radius: float, in_logs: np.ndarray) -> np.ndarray:
    """Step straight in the logs of the parameters marked `in_logs`, and follow the ridges of the other rates."""
    here = geometry.evaluation
    directions = geometry.directions
    em_gain = 1.0 / np.maximum(geometry.curvature, 1.0)
    em = directions @ (em_gain * geometry.slope * ~geometry.flat)
    limit = radius / geometry.size
    newton = directions @ np.clip(_credible_slope(geometry) * (1.0 / geometry.curvature - em_gain), -limit, limit)
    # The data pin down sums of firings, so ridges are straight in the rates, and curved in their logs.
    of_rates = newton * ~in_logs
    drift = (here.complete + here.score) * (np.expm1(of_rates) - of_rates) @ directions
    step = newton + em - directions @ (drift * np.clip(geometry.observed, 0.0, 1.0) ** 2)
    if here.sharp and not in_logs.any():  # that correction would not do, so go straight in the rates
        fall = max(-newton.min(), 1e-300)
        ratio = np.exp(np.minimum(em, _LONGEST_STEP)) - newton * np.expm1(-fall) / fall
        step = np.log(ratio) if (ratio > 0).all() else step
    to_floor = np.log(geometry.floor / np.maximum(here.noticeable, geometry.floor))
    for_rates = np.clip(step, np.maximum(to_floor, -_LONGEST_STEP), _LONGEST_STEP)
    # With coupled parameters EM's part is only a step of Fisher scoring, which needs a trust region too.
    for_others = step / max(1.0, here.size_of((step * in_logs)[:, None])[0] / (_COUPLED_REACH * radius))
    return np.where(in_logs, for_others, for_rates)


def step_in_rates(geometry: Geometry) -> np.ndarray | None:
    """Return Newton's step in the rates themselves, if it takes one most of the way to 0 or far up from there.

    In the logs that way takes many steps, and each costs a whole evaluation.
    """
    here = geometry.evaluation
    free = geometry.free
    if here.coupled.any() or not here.parameters.is_rate[free].all() or geometry.flat.any():
        return None
    se = geometry.se[free]
    is_like_zero = se >= 0.5
    if not is_like_zero.any():
        return None
    scale = np.sqrt(here.complete[free])
    curvature = (here.information + np.diag(here.score))[np.ix_(free, free)] / np.outer(scale, scale)
    if np.linalg.eigvalsh(curvature).min() <= 3 * here.rounding.curvature:
        return None  # on a ridge the step would go to either end, and pass an arbitrary point off as a rate of 0
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(curvature)
    to_floor = np.minimum(geometry.floor / here.complete[free], 0.999) - 1.0
    slope = np.linalg.solve(root, here.score[free] / scale)
    change = lsq_linear(root.T, slope, (to_floor * scale, np.inf), method="bvls").x / scale
    goes_far = (change < _SINKS) | (change > _RISES)
    # Only rates that the data cannot tell from 0 may go that far, or else the estimates are still too rough.
    if not goes_far.any() or not np.where(goes_far, is_like_zero, np.abs(change) <= 3 * se).all():
        return None
    step = np.zeros(len(free))
    step[free] = np.log1p(change)
    return step
