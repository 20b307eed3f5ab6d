"""The delta method: the errors of any functions of the estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_Z = 1.959963984540054  # the normal quantile for a 95% interval
_STEP = 1e-6  # in a log value
_MOST_POINTS = 4000  # evaluations for all intervals
_MOST_PARTS = 4  # and for each side of one


class Delta(NamedTuple):
    """An entry for each function. All but the `estimate` are NaN for one that has no error."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mcse: np.ndarray
    covariance: np.ndarray  # (functions, unknowns) with the logs


def scaled_to(pattern: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the covariance with these standard deviations, and the correlations of a `pattern`."""
    scale = sizes / np.sqrt(np.maximum(np.diag(pattern), 1e-300))
    return pattern * scale * scale[:, None]


def delta_method(
    function: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    known: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    varies: np.ndarray,
) -> Delta:
    """Pass on the `covariance` of the logs of the `known` values, and that of their Monte Carlo `noise`.

    `varies` marks the entries of the function that are not constant.
    """
    estimate = function(values)
    slopes = np.zeros((len(estimate), len(known)))
    blank = ~np.isfinite(estimate) | ~known.any()
    # An estimate at an edge, or one that is arbitrary, has no error to pass on to what depends on it.
    inside = np.where(np.isfinite(np.log(values)), values, 1.0)
    for p, step in enumerate(np.eye(len(known))):
        if known[p]:
            up, down = (function(values * np.exp(sign * _STEP * step)) for sign in (1, -1))
            slopes[:, p] = (up - down) / (2 * _STEP)
        else:
            blank |= function(inside * np.exp(step)) != function(inside)
    stepped = varies & ~(slopes @ covariance * slopes).any(axis=1)  # it varies, but has no slope to show that
    slopes[blank | stepped] = np.nan
    across = slopes @ covariance
    se = np.sqrt(np.abs((across * slopes).sum(axis=1)))
    # The ends are the function's own along the line on which it changes most, so they keep to its range.
    lower = estimate - _Z * se
    upper = estimate + _Z * se
    varying = np.flatnonzero(se > 0)
    parts = min(_MOST_PARTS, _MOST_POINTS // max(2 * len(varying), 1))
    for k in varying.tolist() if parts else ():
        reach = _Z * np.linspace(-1.0, 1.0, 2 * parts + 1)[:, None] * across[k] / se[k]
        beside = [function(point)[k] for point in values * np.exp(np.clip(reach, -600.0, 600.0))]
        lower[k], upper[k] = np.min(beside), np.max(beside)
    mcse = np.sqrt(np.abs((slopes @ noise * slopes).sum(axis=1)))
    return Delta(estimate, se, lower, upper, mcse, np.where(known, across, np.nan))
