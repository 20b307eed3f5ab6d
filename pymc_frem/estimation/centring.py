"""Coordinates in which the effect of a covariate far from 0 does not also change the size of its law.

In b * exp(e * year), a modest change in e multiplies the law by e^400, unless b makes up for it. So starts are spread
and sought in *centred* logs, in which b stands for the law's size where the data are.
"""

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._rows import even_sample
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.data.series import Series

_SAMPLE = 300  # intervals, which are enough to show where the data are
_BESIDE = 0.01  # in the logs; a second point, which shows whether an offset is constant
_HARMLESS = 2.0  # a change in a log law for a unit of a log value; less is left alone
_MOST_OFFSET = 30.0  # that spreading a start may add to a log value, so that it stays far from overflow


def _slopes(data: Series | Transitions, values: np.ndarray) -> np.ndarray:
    """Return the slopes (points, parameters) of the log laws at `values`, over a sample of the intervals."""
    size = len(data.ends)
    parameters = data.parameters
    rows = even_sample(size, _SAMPLE)
    if isinstance(data, Series):
        schedule = data.schedule(data.ends[rows])
        counts = data.guessed_counts()[data.ends[rows] - 1]
    else:
        schedule = data.schedule.take(rows)
        counts = data.start[rows]
    try:
        coefficients = parameters.coefficients(values, schedule)
    except InvalidLaw:
        return np.zeros((1, len(parameters)))
    firings, slopes = data.kinetics.rough_firings(coefficients, counts[:, None] + 0.5)
    return np.nan_to_num(slopes * (firings > 0)[..., None], posinf=0.0, neginf=0.0).reshape(-1, len(parameters))


class Centring:
    """`forth` turns logs (parameters,) into centred logs, and `back` is its inverse."""

    def __init__(self, data: Series | Transitions) -> None:
        self.parameters = parameters = data.parameters
        unit = np.eye(len(parameters))
        self._offsets = 0 * unit
        sizes = parameters.is_rate | (np.abs(parameters.levers) > 1e-3).any(axis=0)
        if (shapes := parameters.is_shape & ~sizes).any() and sizes.any():
            offsets, beside = (
                np.linalg.lstsq(slopes[:, sizes], slopes[:, shapes], rcond=1e-9)[0]
                for slopes in (_slopes(data, parameters.usual * np.exp(shift * shapes)) for shift in (0.0, _BESIDE))
            )
            # An offset holds far from here only if it is straight in the logs, which that of exp(-alpha * X) is not.
            straight = np.abs(beside - offsets) < _BESIDE / 2 * np.abs(offsets)
            self._offsets[np.ix_(sizes, shapes)] = offsets * (straight & (np.abs(offsets) > _HARMLESS))
        self.forth = unit + self._offsets
        self.back = unit - self._offsets

    def offset(self, changes: np.ndarray) -> np.ndarray:
        """Return what must be added to `changes` (..., parameters) in the logs for the laws to keep their sizes."""
        return -changes @ self._offsets.T

    def scattered(self, changes: np.ndarray) -> np.ndarray:
        """Turn arbitrary `changes` (..., parameters) in the centred logs into changes in the logs."""
        changes = changes / np.maximum(1.0, np.abs(changes) * np.abs(self._offsets).max(axis=0) / _MOST_OFFSET)
        return changes + self.offset(changes)
