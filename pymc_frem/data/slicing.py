"""How finely time must be sliced for rates that change smoothly, and the error that is left.

Slices distort each reaction's expected firings, plain or weighed by how long the network remembers them. A distortion
d of n firings is d / sqrt(n) of their standard deviation. The root of the summed squares of those bounds the shift of
any estimate, in its standard errors, and is about the error of the log-likelihood.
"""

from dataclasses import replace

import numpy as np

from pymc_frem._rows import even_sample
from pymc_frem.data.series import Series
from pymc_frem.network.laws.schedule import MOST_SLICES

SLICING_SHARE = 0.2  # of a tolerance, that the slices may use up
EXACT_SLICING = 1e-3  # the error that they may leave in an exact likelihood
_SAMPLE = 300  # intervals on which the error is measured
_FINER = 4  # the factor by which the slices that stand for the truth are narrower
_MOST_IN_ALL = 2e6  # slices of all intervals together, for the sake of memory


def _firings(series: Series, values: np.ndarray, rows: np.ndarray, width: float) -> np.ndarray:
    """The expected firings (3, intervals, reactions): plain, and weighed towards the end and towards the start."""
    kinetics, counts = series.kinetics, series.guessed_counts()
    own = series.parameters.coefficients(values, replace(series, width=width).schedule(rows), 0)
    middle = np.broadcast_to((counts[rows - 1] + counts[rows])[:, None] / 2 + 0.5, (*own.length.shape, counts.shape[1]))
    g, slope = kinetics.smooth_factors(middle, own.inner)
    rates, duration = own.value[..., : own.reactions], own.duration[:, None] + 1e-300
    speed = np.abs(np.einsum("usjd,jd,usj,us->ud", slope, kinetics.jumps, rates, own.share)).max(axis=1)[:, None]
    speed, after = np.maximum(speed, 1.0 / duration), np.cumsum(own.length, axis=1)
    within = -np.expm1(-speed * own.length) / speed
    weights = own.length, within * np.exp(-speed * (duration - after)), within * np.exp(-speed * (after - own.length))
    return np.einsum("wus,usj->wuj", weights, rates * g)


def sliced(series: Series, values: np.ndarray, tolerance: float) -> Series:
    """Return the series with slices so narrow that the error at `values` is within `tolerance`, if they may be.

    They are never made wider. The error is in `slicing_error`.
    """
    if not series.parameters.timing.smooth:
        return series
    ends = series.ends
    rows = ends[even_sample(len(ends), _SAMPLE)]
    duration = series.time[ends] - series.time[ends - 1]
    narrowest = 2 * duration.max() * max(2 * _FINER / MOST_SLICES, len(ends) / _MOST_IN_ALL)
    width, intervals = series.width, series.weight[ends].sum()
    while True:
        rough, fine = (_firings(series, values, rows, own) for own in (width, width / _FINER))
        error = float(np.sqrt(((rough - fine) ** 2 / (fine + 1e-300)).max(axis=0).sum() * intervals / len(rows)))
        if error <= tolerance or width < 1.5 * narrowest:
            return replace(series, width=width, slicing_error=error)
        width /= 1.5
