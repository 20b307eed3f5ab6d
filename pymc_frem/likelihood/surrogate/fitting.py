"""Fit the surrogate to values and gradients by weighted least squares, and measure by how much it misses others.

Each value or slope is weighed by its Monte Carlo variance plus the misfit expected at its distance. The frame's powers
and the monomials are those that best predict each point from the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_frem._rows import Rows
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.likelihood.surrogate.polynomial import Frame, Monomials, Surrogate, monomial_count, monomials

_POWERS = (1e-3, 1 / 3, 2 / 3, 1.0)  # the first stands for the log
_SHAPES = [(2, 0), (2, 2), (3, 0), (3, 1), (3, 2), (4, 0), (4, 1), (4, 2), (5, 0), (6, 0), (8, 0)]
_MOST_MONOMIALS = 700  # beyond those of a quadratic
_SURPLUS = 1.5  # values and slopes for each coefficient, at least
_STEEPNESS = 5.0  # the degree of what a polynomial misses, which is how much more its squared gradient is missed
_MISFITS = np.geomspace(1e-4, 100.0, 61)
_RIDGE = 1e-11
_CENTRAL = 7  # points nearest to the centre, which show the likelihood's level and slope there


@dataclass(frozen=True)
class Points(Rows):
    """An engine's answers at n points."""

    logs: np.ndarray  # (n, rows, parameters)
    pieces: np.ndarray  # (n, pieces, 1 + parameters) the logp and the score
    totals: np.ndarray  # (n, rows, 1 + parameters)
    variance: np.ndarray  # (n, rows) of the logp
    noise: np.ndarray  # (n, rows, parameters, parameters) of the score
    cut_off: np.ndarray  # (n,)


class _Seen:
    """The points in a frame. Arrays are (rows, n, 1 + F), with the value first and then the slopes."""

    def __init__(self, points: Points, frame: Frame) -> None:
        z, length, _ = frame.place(points.logs)
        self.frame = frame
        self.jacobian = frame.jacobian(points.logs)
        self.z = z.swapaxes(0, 1)
        size = z.shape[-1]
        self.totals = self.turned(points.totals, self.jacobian).swapaxes(0, 1)
        noise = np.abs((self.jacobian @ points.noise * self.jacobian).sum(axis=-1))
        noise = np.concatenate([points.variance[..., None], noise], axis=-1).swapaxes(0, 1)
        self.noise = (noise + np.median(noise, axis=1, keepdims=True)) / 2  # each point's own estimate is rough
        # A point that the posterior avoids need only be known to be low, even if it is near the centre.
        middle = np.take_along_axis(self.totals, np.argsort(length.T, axis=1)[:, :_CENTRAL, None], axis=1)
        middle = np.median(middle, axis=1, keepdims=True)  # a strong prior offsets the likelihood's slope there
        values = self.totals[..., 0] - middle[..., 0] - (self.z * middle[..., 1:]).sum(axis=2)
        length = np.maximum(length.T, np.sqrt(np.maximum(-values, 0.0)))
        self.growth = frame.growth(length)[..., None] * np.append(1.0, np.full(size, _STEEPNESS / size))

    @staticmethod
    def turned(answers: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Take the scores among some `answers` from the logs to the frame's coordinates."""
        return np.concatenate([answers[..., :1], (jacobian @ answers[..., 1:, None])[..., 0]], axis=-1)

    def design(self, products: Monomials) -> np.ndarray:
        return np.concatenate([products.at(self.z)[..., None, :], products.slopes(self.z)], axis=-2)


class _Fit(NamedTuple):
    loss: float  # the mean square by which points are missed when they are left out, in their standard deviations
    seen: _Seen
    shape: tuple[int, int]
    missed: np.ndarray  # (rows, n, 1 + F) those misses
    influence: np.ndarray  # (rows, n (1 + F), T) of each value and slope on the coefficients


def _solve(seen: _Seen, shape: tuple[int, int], misfit: np.ndarray) -> _Fit:
    weight = (seen.noise + misfit[:, None, None] ** 2 * seen.growth) ** -0.5
    design = seen.design(monomials(seen.z.shape[-1], *shape)) * weight[..., None]
    flat = design.reshape(len(design), -1, design.shape[-1])
    normal = flat.swapaxes(1, 2) @ flat
    scale = np.diagonal(normal, axis1=1, axis2=2) ** -0.5
    scale = scale[:, None] * scale[..., None]
    covariance = np.linalg.inv(normal * scale + _RIDGE * np.eye(normal.shape[1])) * scale
    influence = flat @ covariance
    wanted = seen.totals.copy()
    wanted[..., 0] -= np.median(wanted[..., :1], axis=1)
    wanted = (wanted * weight).reshape(len(flat), -1, 1)
    missed = (wanted - flat @ (influence.swapaxes(1, 2) @ wanted)).reshape(*weight.shape, 1)
    leverage = influence.reshape(design.shape) @ design.swapaxes(2, 3)
    left_out = np.linalg.solve((1 + 1e-7) * np.eye(leverage.shape[-1]) - leverage, missed)
    loss = float(np.nan_to_num((left_out**2).mean(), nan=np.inf))
    return _Fit(loss, seen, shape, left_out[..., 0] / weight, influence * weight.reshape(len(flat), -1, 1))


def _best(points: Points, cloud: np.ndarray, free: np.ndarray, misfit: np.ndarray, thorough: bool) -> _Fit:
    """Choose one power for all parameters, and then the monomials. If `thorough`, each power is then tried alone."""
    size = int(free.sum())
    most = min(len(points) * (1 + size) / _SURPLUS, _MOST_MONOMIALS)
    shapes = _SHAPES[:1] + [shape for shape in _SHAPES[1:] if monomial_count(size, *shape) <= most]

    def tried(power: np.ndarray, shape: tuple[int, int]) -> _Fit:
        return _solve(_Seen(points, Frame.of(cloud, free, power)), shape, misfit)

    def lowest(fits: list[_Fit]) -> _Fit:
        return min(fits, key=lambda fit: fit.loss)

    best = lowest([tried(np.full(size, power), shapes[min(3, len(shapes) - 1)]) for power in _POWERS])
    for p in range(size if thorough and 1 < size <= 12 else 0):
        now = best.seen.frame.power
        others = (np.where(np.arange(size) == p, power, now) for power in _POWERS if power != now[p])
        best = lowest([best, *(tried(power, best.shape) for power in others)])
    return lowest([best, *(_solve(best.seen, shape, misfit) for shape in shapes if shape != best.shape)])


def fit_surrogate(
    terms: Terms, points: Points, cloud: np.ndarray, free: np.ndarray, misfit: np.ndarray, thorough: bool
) -> Surrogate:
    """Fit over a `cloud` (n, rows, parameters), in the `free` parameters, expecting about this `misfit` (rows,)."""
    _, seen, shape, missed, influence = _best(points, cloud, free, misfit, thorough)
    products = monomials(int(free.sum()), *shape)
    level = np.median(points.pieces[..., 0], axis=0)
    answers = seen.turned(points.pieces, seen.jacobian[:, terms.row if terms.rows > 1 else slice(None)])
    answers[..., 0] -= level
    answers = answers.swapaxes(0, 1).reshape(len(level), -1)
    pieces = np.empty((len(level), len(products)))
    for row, matrix in enumerate(influence):
        pieces[terms.row == row] = answers[terms.row == row] @ matrix
    pieces[:, 0] += level
    variances = np.array([seen.noise, seen.growth]).reshape(2, terms.rows, -1, 1)
    covariance = influence.swapaxes(1, 2) @ (variances * influence)
    typical = np.median(products.at(seen.frame.place(cloud[:100])[0]), axis=0)
    share = 1.0 / terms.by_row(np.ones(len(level)))[terms.row]
    cut_off = float(np.median(points.cut_off))
    sums = pieces, terms.by_row(pieces), terms.row, share
    return Surrogate(
        seen.frame, products, *sums, typical, covariance, _misfit(missed, seen.noise, seen.growth), cut_off
    )


def measured_misfit(surrogate: Surrogate, fresh: Points) -> np.ndarray:
    """Return the misfit (rows,) that best explains by how much more than their own noise `fresh` points are missed."""
    seen = _Seen(fresh, surrogate.frame)
    design = seen.design(surrogate.monomials)
    missed = seen.totals - (design @ surrogate.totals[:, None, :, None])[..., 0]
    missed[..., 0] -= np.median(missed[..., :1], axis=1)
    # The coefficients' own errors explain a part of the misses, and the surrogate's error counts those by themselves.
    design[:, :, 0] -= surrogate.typical[:, None]
    noise, growth = (design @ surrogate.covariance[:, :, None] * design).sum(axis=-1)
    return _misfit(missed, seen.noise + noise, seen.growth + growth)


def _misfit(missed: np.ndarray, noise: np.ndarray, growth: np.ndarray) -> np.ndarray:
    variance = noise + _MISFITS[:, None, None, None] ** 2 * growth
    likeliest = _MISFITS[(missed**2 / variance + np.log(variance)).sum(axis=(2, 3)).argmin(axis=0)]
    # The many slopes must not outvote values that are plainly missed.
    plain = ((missed**2 - 3 * noise) / growth)[..., 0].mean(axis=1)
    return np.maximum(likeliest, np.sqrt(np.maximum(plain, 0.0)))
