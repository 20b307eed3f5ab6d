"""One smooth surface through noisy values of the log-likelihood, by Bayesian regression on a chart's monomials.

A value's variance is the filter's own, plus a misfit that grows with its distance and its fall from the top. The
surface is shrunk towards a *guide*, which is fitted in the same way to the Gaussian filter's many cheap values. Whether
and how far, and how large the misfit is, is left to the marginal likelihood.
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
# The sizes of a term in z by which a surface may differ from its guide: of the second degree, and of the third.
_SHRINKINGS = ((0.03, 0.003), (0.1, 0.015), (0.25, 0.06), (0.5, 0.25))
_SLOPE_SIZE = 10.0  # and of the first
_GUIDE_SIZE = 0.25  # by which the weight of the whole guide may differ from 1
_OUTLIER = 3.0  # standard deviations, beyond which a value counts for less
_KEPT = 1.5  # radii of the ellipsoid, within which older points are still used
_KNEE_PULL = 1.0  # the standard deviation of a pull of each knee towards the cloud
_KNEE_STEPS = 6
_PIECE_RIDGE = 0.01  # on the terms beyond the second degree, in what sets one piece apart from the others
_CAUTION = 2.0  # standard errors by which a doubtful value is lowered


@dataclass(frozen=True)
class Values(Rows):
    """Noisy values of the log-likelihood, each from one pass of a filter."""

    logs: np.ndarray  # (n, parameters)
    value: np.ndarray  # -inf where the model is not valid
    unevenness: np.ndarray  # of the weights, summed over the rows; the value's variance is in proportion to it
    particles: np.ndarray
    round: np.ndarray
    by_sequence: np.ndarray  # (n, sequences) what the value is the weighted sum of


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
    return value + variance / (2 + variance / 8)


class _Solution(NamedTuple):
    deviance: float  # minus twice the log of the marginal likelihood
    variance: np.ndarray
    shrinking: tuple[float, float]
    factor: tuple[np.ndarray, bool]  # Cholesky's, of the coefficients' precision
    change: np.ndarray  # in the coefficients, from the guide's


class _Fitted(NamedTuple):
    surface: Surface
    deviance: float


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

    def _precision(self, terms: Monomials, shrinking: tuple[float, float]) -> np.ndarray:
        """Return the prior precisions of the coefficients, and then of the offsets."""
        degree = terms.picks.sum(axis=(0, 1))
        bend, further = shrinking
        size = np.select([degree == 0, degree == 1, degree == 2], [1e3, _SLOPE_SIZE, bend], further ** (degree - 2))
        return np.append(size * self.temperature * UNIT**degree, self.offset_sizes) ** -2.0

    def quadratic_misses(self, chart: Chart) -> np.ndarray:
        """Return by how many standard deviations the best quadratic in a chart misses each value."""
        terms = monomials(len(chart.knees), 2, 0)
        sd = np.sqrt(self.variance + (_MISFITS[1] * self.remoteness) ** 2 + (0.1 * self.temperature) ** 2)
        design = np.hstack([terms.at(chart.of(self.logs)), self.offsets]) / sd[:, None]
        gram = design.T @ design + np.diag(self._precision(terms, _SHRINKINGS[-1]))
        return np.asarray(self.value / sd - design @ np.linalg.solve(gram, design.T @ (self.value / sd)))

    def surface(self, chart: Chart, guide: Surface | None = None) -> _Fitted:
        """Without a `guide`, the surface is shrunk towards the one that would leave the cloud as it is."""
        from scipy.linalg import cho_factor, cho_solve

        terms = terms_for(len(chart.knees))
        powers = terms.picks.sum(axis=0)
        bowl = -0.5 * self.temperature * UNIT**2 * ((powers.sum(axis=0) == 2) & (powers.max(axis=0) == 2))
        shape = bowl if guide is None else guide.coefficients * powers.any(axis=0)
        basis = np.column_stack([np.eye(len(terms)), np.zeros((len(terms), len(self.offset_sizes))), shape])
        products = terms.at(chart.of(self.logs))
        design = np.column_stack([products, self.offsets, products @ shape])
        off = self.value - design[:, -1]

        # To shrink hard towards the cloud's own shape would only confirm that shape.
        shrinkings = _SHRINKINGS[2 * (guide is None) :]
        priors = {}
        for shrinking in shrinkings:
            spread = np.diag(np.append(1 / self._precision(terms, shrinking), _GUIDE_SIZE**2))
            if guide is not None:  # which is no surer than its own points make it
                spread[1 : len(terms), 1 : len(terms)] += guide.covariance[1:, 1:]
            root = cho_factor(spread, check_finite=False)
            priors[shrinking] = (
                cho_solve(root, np.eye(len(spread)), check_finite=False),
                2 * np.log(np.diag(root[0])).sum(),
            )

        def solve(variance: np.ndarray, shrinkings: tuple[tuple[float, float], ...]) -> list[_Solution]:
            stop_if_abandoned()
            scaled = design / np.sqrt(variance)[:, None]
            gram, pull = scaled.T @ scaled, design.T @ (off / variance)
            solutions = []
            for shrinking in shrinkings:
                precision, prior_volume = priors[shrinking]
                factor = cho_factor(gram + precision + np.diag(1e-11 * np.diag(gram)), check_finite=False)
                change = cho_solve(factor, pull, check_finite=False)
                volume = np.log(variance).sum() + prior_volume + 2 * np.log(np.diag(factor[0])).sum()
                deviance = off @ (off / variance) - pull @ change + volume
                solutions.append(_Solution(deviance, variance, shrinking, factor, change))
            return solutions

        variances = [self.variance + (misfit * self.remoteness) ** 2 for misfit in _MISFITS]
        best = min((each for variance in variances for each in solve(variance, shrinkings)), key=lambda s: s.deviance)
        deviance = best.deviance
        [best] = solve(np.maximum(best.variance, ((off - design @ best.change) / _OUTLIER) ** 2), (best.shrinking,))
        excess = max(float(np.mean((off - design @ best.change) ** 2 / best.variance)), 1.0)
        covariance = excess * basis @ cho_solve(best.factor, basis.T, check_finite=False)
        coefficients = shape + basis @ best.change + self.level * ~powers.any(axis=0)
        return _Fitted(Surface(chart, terms, coefficients, covariance, self.temperature), deviance)


def piece_coefficients(surface: Surface, values: Values, by_piece: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Share a surface out among pieces that occur `count` times, by their values (n, pieces)."""
    z = surface.chart.of(values.logs)
    near = surface.chart.holds(z) & np.isfinite(values.value)
    own = by_piece[near] - (by_piece[near] @ count)[:, None] / count.sum()
    design = surface.terms.at(z[near])
    weighted = design.T * values.particles[near] / values.particles.max()
    degree = surface.terms.picks.sum(axis=(0, 1))
    ridge = np.diag(np.where(degree < 3, 1e-6, _PIECE_RIDGE))
    return np.asarray(np.linalg.solve(weighted @ design + ridge, weighted @ own).T + surface.coefficients / count.sum())


def terms_for(size: int) -> Monomials:
    """Choose the monomials for so many parameters. High degrees are costly, and are kept for a few."""
    affordable = (d for d in (3, 4, 5, 6) if monomial_count(size, d, 0) <= _MOST_MONOMIALS / max(d - 3, 1) ** 2)
    return monomials(size, max(affordable, default=2), 0)


def fit_surface(
    values: Values,
    guiding: Values,
    cloud: np.ndarray,
    knees: np.ndarray,
    bounds: np.ndarray,
    temperature: float,
    factor: float,
) -> Surface:
    """Fit the `values` over a `cloud` of logs that was drawn at this `temperature`, with a guide through the `guiding`.

    The `knees` are moved to where quadratics fit both best, within `bounds` (2, parameters) around the cloud's median.
    A value's variance is its unevenness times the `factor`.
    """
    from scipy.optimize import least_squares

    middle = np.median(cloud, axis=0)
    shifts = np.clip(knees - middle, bounds[0] + 0.03, bounds[1] - 0.03)
    chart = Chart.around(cloud, middle + shifts)
    is_guided = np.isfinite(guiding.value[guiding.round == guiding.round.max()]).mean() > 0.5
    fit, *guides = (_Fit(some, chart, temperature, factor) for some in (values, guiding)[: 1 + is_guided])

    def misses(shifts: np.ndarray) -> np.ndarray:
        chart = Chart.around(cloud, middle + shifts)
        return np.concatenate([*(each.quadratic_misses(chart) for each in (fit, *guides)), shifts / _KNEE_PULL])

    shifts = least_squares(misses, shifts, bounds=bounds, loss="soft_l1", f_scale=_OUTLIER, max_nfev=_KNEE_STEPS).x
    chart = Chart.around(cloud, middle + shifts)
    shapes = None, *(guide.surface(chart).surface for guide in guides)
    return min((fit.surface(chart, shape) for shape in shapes), key=lambda fitted: fitted.deviance).surface
