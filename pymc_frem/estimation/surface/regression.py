"""One smooth surface through noisy values of the log-likelihood, by Bayesian regression on a chart's monomials.

A value's variance is the filter's own, plus a misfit that grows with its distance and its fall from the top. The terms
beyond a quadratic are shrunk towards 0. How far, and how large the misfit is, is left to the marginal likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_frem._interrupts import stop_if_abandoned
from pymc_frem._rows import Rows
from pymc_frem.estimation.surface.chart import Chart
from pymc_frem.likelihood.surrogate.polynomial import UNIT, Monomials, monomial_count, monomials

_MOST_MONOMIALS = 600
_MOST_POINTS = 2000
_MISFITS = (0.03, 0.15, 0.75)  # at the rim of a cloud, in temperatures
_SHRINKINGS = (0.003, 0.015, 0.06, 0.25)  # the size of a term in z, for each degree beyond the second
_SLOPE_SIZE, _BEND_SIZE = 10.0, 0.5  # the same for the first and the second degree
_OUTLIER = 3.0  # standard deviations, beyond which a value counts for less
_KEPT = 1.5  # radii of the ellipsoid, within which older points are still used
_KNEE_REACH, _KNEE_PULL = 3.5, 1.0  # how far from the cloud a knee may lie, and the standard deviation of a pull to it
_KNEE_STEPS = 6
_CAUTION = 2.0  # standard errors by which a doubtful value is lowered


@dataclass(frozen=True)
class Values(Rows):
    """Noisy values of the log-likelihood, each from one pass of a filter."""

    logs: np.ndarray  # (n, parameters)
    value: np.ndarray  # -inf where the model is not valid
    unevenness: np.ndarray  # of the weights, summed over the rows; the value's variance is in proportion to it
    particles: np.ndarray
    round: np.ndarray


class Bend(NamedTuple):
    slope: np.ndarray
    curvature: np.ndarray  # minus the second derivatives
    noise: np.ndarray  # the covariance of the slope


@dataclass(frozen=True, eq=False)
class Surface:
    chart: Chart
    terms: Monomials
    coefficients: np.ndarray
    covariance: np.ndarray
    temperature: float  # the fall that the points had to be spread over, in units of that of a normal posterior

    def at(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.terms.at(z) @ self.coefficients)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.terms.slopes(z) @ self.coefficients

    def error(self, z: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """Return the standard error of the values at z, or of their differences from that at an `other` point."""
        terms = self.terms.at(z) - (0.0 if other is None else self.terms.at(other))
        return np.sqrt(np.abs((terms @ self.covariance * terms).sum(axis=-1)))

    def cautious(self, z: np.ndarray) -> np.ndarray:
        """Return the values at z (n, parameters), lowered where too few points bear them out."""
        terms = self.terms.at(z)
        error = np.sqrt(np.abs((terms @ self.covariance * terms).sum(axis=-1)))
        return np.asarray(terms @ self.coefficients - _CAUTION * np.maximum(error - self.temperature / 2, 0.0))

    def bend(self, z: np.ndarray) -> Bend:
        steps = 1e-3 * np.eye(len(z))
        curvature = (self.slope(z - steps) - self.slope(z + steps)) / 2e-3
        slopes = self.terms.slopes(z)
        return Bend(slopes @ self.coefficients, (curvature + curvature.T) / 2, slopes @ self.covariance @ slopes.T)


def usual_fall(size: int) -> float:
    """Return the fall from the top at the rim of a normal posterior in so many parameters."""
    return size / 2 + 2


def expected_variance(values: Values, z: np.ndarray, factor: float) -> np.ndarray:
    """Smooth the variances over the chart, since a value's own unevenness goes together with its error."""
    logs = np.log(np.maximum(values.unevenness * values.particles, 1e-6))
    design = np.column_stack([np.ones(len(z)), z, (z * z).sum(axis=1) / z.shape[1], np.log(values.particles)])
    design[:, 1:] -= design[:, 1:].mean(axis=0)
    ridge = np.diag(np.append(0.0, np.ones(design.shape[1] - 1)))
    smooth = design @ np.linalg.solve(design.T @ design + ridge, design.T @ logs)
    return np.asarray(factor * np.exp(smooth.clip(logs.min(), logs.max())) / values.particles)


def without_bias(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log of an unbiased estimate is too low by half its variance, for as long as that is small."""
    return value + variance / (2 + variance / 4)


class _Fit:
    """The values as they are fitted. A fall far beyond the cloud's is taken in its log: it need only be low."""

    def __init__(self, values: Values, chart: Chart, temperature: float, factor: float) -> None:
        z = chart.of(values.logs)
        size = z.shape[1]
        is_latest = values.round == values.round.max()
        near = np.flatnonzero(is_latest | (np.linalg.norm(z, axis=1) <= _KEPT * chart.radius))[-_MOST_POINTS:]
        values, z, is_latest = values.take(near), z[near], is_latest[near]
        self.logs = values.logs
        variance = expected_variance(values, z, factor)
        value = without_bias(values.value, variance)
        latest = value[is_latest & np.isfinite(value)]
        self.level = np.quantile(latest, 0.9)
        rim = max(temperature * usual_fall(size), 1.5 * (self.level - np.median(latest)))
        self.temperature = rim / usual_fall(size)
        fall = np.minimum(self.level - value, 40 * rim)
        fall = np.where(fall < 2 * rim, fall, 2 * rim * (1 + np.log(np.maximum(fall / (2 * rim), 1.0))))
        self.value = -fall
        self.variance = variance + (0.15 * variance) ** 2 + 1e-6  # a large bias is also an uncertain one
        self.remoteness = self.temperature * np.maximum(fall / rim, (z * z).sum(axis=1) / (size + 4)) ** 2
        # The particles of an earlier round may have been so few that all its values are too low.
        sizes = np.unique(values.particles)[:-1]
        self.offsets = 1.0 * (values.particles[:, None] == sizes)
        self.offset_sizes = 0.25 * variance @ self.offsets / self.offsets.sum(axis=0) + 1e-3

    def _prior(self, terms: Monomials, shrinking: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the precisions of the coefficients. At first the cloud is taken to be right."""
        powers = terms.picks.sum(axis=0)
        degree = powers.sum(axis=0)
        mean = -0.5 * ((degree == 2) & (powers.max(axis=0) == 2))
        size = np.select(
            [degree == 0, degree == 1, degree == 2], [1e3, _SLOPE_SIZE, _BEND_SIZE], shrinking ** (degree - 2)
        )
        unit = self.temperature * UNIT**degree
        return np.append(mean * unit, 0 * self.offset_sizes), np.append(size * unit, self.offset_sizes) ** -2.0

    def quadratic_misses(self, chart: Chart, variance: np.ndarray) -> np.ndarray:
        terms = monomials(len(chart.knees), 2, 0)
        design = np.hstack([terms.at(chart.of(self.logs)), self.offsets]) / np.sqrt(variance)[:, None]
        mean, precision = self._prior(terms, 1.0)
        misses = self.value / np.sqrt(variance) - design @ mean
        return misses - design @ np.linalg.solve(design.T @ design + np.diag(precision), design.T @ misses)

    def surface(self, chart: Chart) -> Surface:
        from scipy.linalg import cho_factor, cho_solve

        size = len(chart.knees)
        degree = max(
            [2, *(d for d in (3, 4, 5, 6) if monomial_count(size, d, 0) <= _MOST_MONOMIALS / max(d - 3, 1) ** 2)]
        )
        terms = monomials(size, degree, 0)
        design = np.hstack([terms.at(chart.of(self.logs)), self.offsets])
        mean = self._prior(terms, 1.0)[0]
        off = self.value - design @ mean

        def solve(variance: np.ndarray, shrinkings: tuple[float, ...]) -> list[tuple]:
            stop_if_abandoned()
            scaled = design / np.sqrt(variance)[:, None]
            gram, pull = scaled.T @ scaled, design.T @ (off / variance)
            solutions = []
            for shrinking in shrinkings:
                precision = self._prior(terms, shrinking)[1]
                factor = cho_factor(gram + np.diag(precision + 1e-13 * np.diag(gram)), check_finite=False)
                change = cho_solve(factor, pull, check_finite=False)
                volume = np.log(variance).sum() - np.log(precision).sum() + 2 * np.log(np.diag(factor[0])).sum()
                solutions.append((off @ (off / variance) - pull @ change + volume, variance, shrinking, factor, change))
            return solutions

        tried = [
            each for misfit in _MISFITS for each in solve(self.variance + (misfit * self.remoteness) ** 2, _SHRINKINGS)
        ]
        _, variance, shrinking, _, change = min(tried, key=lambda solution: solution[0])
        variance = np.maximum(variance, ((off - design @ change) / _OUTLIER) ** 2)
        [(_, _, _, factor, change)] = solve(variance, (shrinking,))
        own = slice(len(terms))
        excess = max(float(np.mean((off - design @ change) ** 2 / variance)), 1.0)
        covariance = excess * cho_solve(factor, np.eye(len(change)), check_finite=False)[own, own]
        coefficients = (mean + change)[own] + self.level * (np.arange(len(terms)) == 0)
        return Surface(chart, terms, coefficients, covariance, self.temperature)


def fit_surface(values: Values, cloud: np.ndarray, knees: np.ndarray, temperature: float, factor: float) -> Surface:
    """Fit the `values` over a `cloud` of logs that was drawn at this `temperature`.

    The `knees` are moved to where a quadratic fits best. A value's variance is its unevenness times the `factor`.
    """
    from scipy.optimize import least_squares

    middle = np.median(cloud, axis=0)
    bounds = middle - _KNEE_REACH, middle + _KNEE_REACH
    knees = np.clip(knees, middle - 0.99 * _KNEE_REACH, middle + 0.99 * _KNEE_REACH)
    fit = _Fit(values, Chart.around(cloud, knees), temperature, factor)
    variance = fit.variance + (_MISFITS[1] * fit.remoteness) ** 2 + (0.1 * fit.temperature) ** 2

    def misses(shifts: np.ndarray) -> np.ndarray:
        return np.append(fit.quadratic_misses(Chart.around(cloud, middle + shifts), variance), shifts / _KNEE_PULL)

    if len(fit.value) > 2 * monomial_count(len(knees), 2, 0):
        reach = np.subtract(bounds, middle)
        knees = (
            middle
            + least_squares(
                misses, knees - middle, bounds=reach, loss="soft_l1", f_scale=_OUTLIER, max_nfev=_KNEE_STEPS
            ).x
        )
    else:
        knees = middle
    return fit.surface(Chart.around(cloud, knees))
