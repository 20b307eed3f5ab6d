"""A cheap and smooth stand-in for the leaping filter's likelihood, for a search far and wide.

A Gaussian filter forecasts each cell's mean and variance. A report is then scored as a negative binomial with those, so
that it can be 0 or far above its mean, and any other measurement by Student's t.
"""

from typing import NamedTuple

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.kernels import noise
from pymc_frem.likelihood.leaps.passes import Leaps
from pymc_frem.likelihood.linear_noise import BROKEN

_REPORTS = noise.POISSON, noise.BINOMIAL, noise.NEGATIVE_BINOMIAL, noise.ROUNDED_NORMAL
_FREEDOM = 5.0  # of the t distribution
_LEAST_MEAN = 1e-3  # of a report, so that one from nowhere has a cost with a bound
_LEAST_EXCESS = 0.02  # of a report's variance over its mean
_DIFFERENCE_STEP = 1e-5
_WIDEST_STEP = 0.3  # in a log, for a difference of noisy values


class Slopes(NamedTuple):
    """Each cell's forecast, with the slopes (directions, cells) of its standardised mean and of its log variance."""

    loss: np.ndarray  # (1 + directions, cells) at the point, and then beside it
    mean: np.ndarray
    variance: np.ndarray
    shift: np.ndarray
    spread: np.ndarray


class GaussianFilter:
    """Its points are the logs of the parameters' values."""

    def __init__(self, leaps: Leaps) -> None:
        self._leaps = leaps
        leg, column = np.nonzero(~np.isnan(leaps.cells))
        self._seen = leaps.cells[leg, column]
        self._is_report = np.isin(leaps.series.measurement.kinds[column], _REPORTS)
        self._rounding = 1.0 * self._is_report + 0.1 * (leaps.series.measurement.kinds[column] == noise.EXACT)
        self._weight = leaps.sequences.count[np.searchsorted(leaps.first, leg, "right") - 1]

    @property
    def cells(self) -> int:
        """How many measurements the filter stands for."""
        return int(self._weight.sum())

    def _forecast(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return minus each cell's log-likelihood, its mean, and its variance with a margin for rounding."""
        from scipy.special import gammaln

        y = self._seen
        try:
            mean, variance = self._leaps.forecasts(np.exp(logs)).T
        except (InvalidLaw, RuledOut):
            return np.full(len(y), np.inf), y, np.ones(len(y))
        with np.errstate(all="ignore"):
            spread = variance + self._rounding
            loss = 0.5 * np.log(spread) + (_FREEDOM + 1) / 2 * np.log1p((y - mean) ** 2 / spread / _FREEDOM)
            m = np.maximum(mean, 0.0) + _LEAST_MEAN
            excess = np.maximum(variance / m - 1, 0.0) + _LEAST_EXCESS
            size = m / excess
            of_report = gammaln(size) + gammaln(y + 1) - gammaln(y + size) + size * np.log1p(excess)
            of_report += y * np.log1p(1 / excess)
        return np.where(self._is_report, of_report, loss), mean, spread

    def _total(self, loss: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            total = loss @ self._weight
        return np.where(np.abs(total) < BROKEN, total, BROKEN)

    def misfits(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._total(self._forecast(logs)[0]) for logs in points])

    def slopes(self, logs: np.ndarray, basis: np.ndarray) -> Slopes:
        """Differentiate the forecasts along the columns of `basis`."""
        points = logs + _DIFFERENCE_STEP * np.vstack([0 * logs, basis.T])
        loss, mean, variance = map(np.array, zip(*map(self._forecast, points), strict=True))
        with np.errstate(all="ignore"):
            shift = (mean[1:] - mean[0]) / np.sqrt(variance[0]) / _DIFFERENCE_STEP
            spread = np.log(variance[1:] / variance[0]) / _DIFFERENCE_STEP
        return Slopes(loss, mean[0], variance[0], shift, spread)

    def information(self, logs: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the misfit at `logs`, with its gradient and its curvature along the columns of `basis`.

        The curvature is the mean of two. That which the forecasts expect is far too small where they fit badly, and
        steps by it overshoot. That from the products of the cells' own slopes is too small where the cells are few.
        """
        loss, mean, variance, shift, spread = self.slopes(logs, basis)
        if (total := self._total(loss)).max() == BROKEN:
            return BROKEN, 0 * logs, np.eye(len(logs))
        # A forecast whose spread is beyond its mean is far from normal, and its variance then tells little.
        nearly_normal = np.where(self._is_report, 1 / (1 + variance / (mean**2 + 1)), 1.0)
        expected = shift * self._weight @ shift.T + 0.5 * spread * (self._weight * nearly_normal) @ spread.T
        by_cell = (loss[1:] - loss[0]) / _DIFFERENCE_STEP
        curvature = (expected + by_cell * self._weight @ by_cell.T) / 2
        return total[0], by_cell @ self._weight, curvature * (1.0 + 1e-10 * np.eye(len(logs)))

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return steps in the logs that would each lower the likelihood by about a half."""
        curvature = self.information(np.log(np.maximum(values, 1e-300)), np.eye(len(values)))[2]
        return 1 / np.sqrt(np.diag(curvature) + _WIDEST_STEP**-2)
