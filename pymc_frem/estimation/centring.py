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
    size, parameters = len(data.ends), data.parameters
    rows = even_sample(size, _SAMPLE)
    if isinstance(data, Series):
        schedule, counts = data.schedule(data.ends[rows]), data.guessed_counts()[data.ends[rows] - 1]
    else:
        schedule, counts = data.schedule.take(rows), data.start[rows]
    try:
        own = parameters.coefficients(values, schedule)
    except InvalidLaw:
        return np.zeros((1, len(parameters)))
    firings, slopes = data.kinetics.rough_firings(own, counts[:, None] + 0.5)
    return np.nan_to_num(slopes * (firings > 0)[..., None], posinf=0.0, neginf=0.0).reshape(-1, len(parameters))


class Centring:
    """`forth` turns logs (parameters,) into centred logs, and `back` is its inverse."""

    def __init__(self, data: Series | Transitions) -> None:
        self.parameters = parameters = data.parameters
        unit = np.eye(len(parameters))
        self._offsets, sizes = 0 * unit, parameters.is_rate | (np.abs(parameters.levers) > 1e-3).any(axis=0)
        if (shapes := parameters.is_shape & ~sizes).any() and sizes.any():
            found, beside = (
                np.linalg.lstsq(own[:, sizes], own[:, shapes], rcond=1e-9)[0]
                for own in (_slopes(data, parameters.usual * np.exp(shift * shapes)) for shift in (0.0, _BESIDE))
            )
            # An offset holds far from here only if it is straight in the logs, which that of exp(-alpha * X) is not.
            straight = np.abs(beside - found) < _BESIDE / 2 * np.abs(found)
            self._offsets[np.ix_(sizes, shapes)] = found * (straight & (np.abs(found) > _HARMLESS))
        self.forth, self.back = unit + self._offsets, unit - self._offsets

    def offset(self, changes: np.ndarray) -> np.ndarray:
        """Return what must be added to `changes` (..., parameters) in the logs for the laws to keep their sizes."""
        return -changes @ self._offsets.T

    def scattered(self, changes: np.ndarray) -> np.ndarray:
        """Turn arbitrary `changes` (..., parameters) in the centred logs into changes in the logs."""
        changes = changes / np.maximum(1.0, np.abs(changes) * np.abs(self._offsets).max(axis=0) / _MOST_OFFSET)
        return changes + self.offset(changes)
