"""The surrogate itself: a polynomial for each piece inside an ellipsoid, and a falling tail outside it.

Points are the logs of the parameters, as (..., rows, parameters). The formulas take their functions from `xp`, which
is NumPy or `pytensor.tensor`. So samplers get a plain graph, with derivatives of every order on every backend.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import add, mul
from typing import Any

import numpy as np

TEMPERING = 0.5  # a cloud follows this power of the density that it is to cover, and so reaches into its tails
UNIT = 2.5  # standard deviations for a unit of a polynomial's variables, which keeps its powers near 1
_FURTHER = ((), ((2, 1), (4, 2)), ((2, 1), (3, 1)))  # a power of the first coordinate, and how much lower the rest is
_WIDEST_POWER = 60.0  # in the logs; beyond it only the tail's own term in the logs goes on falling
_TRUSTED = 0.5  # the polynomial's standard error from which it is lowered
_CAUTION = 3.0  # and by how many of those


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates in which a cloud is round: a power of each free parameter (Box and Cox 1964), then a whitening.

    The log-likelihood of a count is nearly quadratic in the cube root of its rate, and a ridge between two rates is
    often straight in the rates themselves. The first axis is the cloud's longest.
    """

    free: np.ndarray  # (parameters, F) picks the free ones
    power: np.ndarray  # (F,)
    centre: np.ndarray  # (rows, F) in the logs
    spread: np.ndarray  # (rows, F) their standard deviations
    mean: np.ndarray  # (rows, F) of the powers
    whitening: np.ndarray  # (rows, F, F)
    radius: np.ndarray  # (rows,) of the ellipsoid

    @classmethod
    def of(cls, cloud: np.ndarray, free: np.ndarray, power: np.ndarray) -> "Frame":
        logs = cloud[..., free]
        centre = np.median(logs, axis=0)
        powers = _powers(logs - centre, power, np)
        off = (powers - powers.mean(axis=0)).swapaxes(0, 1)
        sizes, axes = np.linalg.eigh(TEMPERING * off.swapaxes(1, 2) @ off / len(cloud))
        whitening = (axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[:, -1:]))[:, None])[..., ::-1].copy()
        radius = 1.05 * np.linalg.norm(off @ whitening, axis=2).max(axis=1)
        return cls(np.eye(len(free))[:, free], power, centre, logs.std(axis=0), powers.mean(axis=0), whitening, radius)

    def _straightened(self, off: Any, xp: Any) -> Any:
        return _powers(off, self.power, xp)

    def place(self, logs: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """Return the points' coordinates (..., rows, F), their lengths, and their logs less the centre."""
        off = logs @ self.free - self.centre
        z = ((self._straightened(off, xp) - self.mean)[..., None] * self.whitening).sum(axis=-2)
        return z, xp.sqrt((z * z).sum(axis=-1) + 1e-12), off

    def jacobian(self, logs: np.ndarray) -> np.ndarray:
        """Return the derivatives (..., rows, F, parameters) of the logs in the coordinates."""
        slope = np.exp(np.clip(self.power * (logs @ self.free - self.centre), -_WIDEST_POWER, _WIDEST_POWER))
        return (np.linalg.inv(self.whitening) / slope[..., None, :]) @ self.free.T

    def growth(self, length: Any) -> Any:
        """How a polynomial's squared misfit is taken to grow with the distance from the centre."""
        return 1.0 + (length * length / (2.0 * len(self.power) + 4.0)) ** 4


def _powers(off: Any, power: np.ndarray, xp: Any) -> Any:
    return xp.expm1(xp.minimum(off * power, _WIDEST_POWER)) / power


@dataclass(frozen=True, eq=False)
class Monomials:
    """T products of D factors, each of which is a coordinate or 1. Matrices pick them, as any backend has those."""

    picks: np.ndarray  # (D, F, T)

    def __len__(self) -> int:
        return self.picks.shape[2]

    def _factors(self, z: Any) -> list[Any]:
        return [z @ (pick / UNIT) + (1.0 - pick.sum(axis=0)) for pick in self.picks]

    def at(self, z: Any) -> Any:
        return reduce(mul, self._factors(z))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return their derivatives (..., F, T)."""
        factors = self._factors(z)
        others = (reduce(mul, factors[:d] + factors[d + 1 :]) for d in range(len(factors)))
        return reduce(add, (rest[..., None, :] * pick for rest, pick in zip(others, self.picks / UNIT, strict=True)))


@cache
def monomials(size: int, degree: int, further: int) -> Monomials:
    """All up to a `degree` in `size` coordinates, and some that go further along the first.

    `further` picks the entry of `_FURTHER` that says which.
    """
    every = [term for d in range(degree + 1) for term in itertools.combinations_with_replacement(range(size), d)]
    every += [(0,) * more + term for more, less in _FURTHER[further] for term in every if len(term) == degree - less]
    picks = np.zeros((len(every[-1]), size, len(every)))
    for t, factors in enumerate(every):
        picks[np.arange(len(factors)), list(factors), t] = 1.0
    return Monomials(picks)


def monomial_count(size: int, degree: int, further: int) -> int:
    more = (math.comb(size + degree - less - 1, degree - less) for _, less in _FURTHER[further])
    return math.comb(size + degree, degree) + sum(more)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Each piece's log-likelihood as a function of its row of the parameters, with the error of their total."""

    frame: Frame
    monomials: Monomials
    pieces: np.ndarray  # (pieces, T) coefficients
    totals: np.ndarray  # (rows, T) the same for the sum within each row
    row: np.ndarray  # (pieces,)
    share: np.ndarray  # (pieces,) of its row's tail
    typical: np.ndarray  # (rows, T) the monomials' means; an error that all points share moves no posterior
    covariance: np.ndarray  # (2, rows, T, T) of `totals`: from the points' noise, and for a unit of squared misfit
    misfit: np.ndarray  # (rows,) the standard deviation by which fresh points near the centre were missed
    cut_off: float  # about the most that the engine's finite sets of states lost

    @cached_property
    def root(self) -> np.ndarray:
        """A square root (rows, T, T) of the whole covariance."""
        sizes, axes = np.linalg.eigh(self.covariance[0] + self.misfit[:, None, None] ** 2 * self.covariance[1])
        return axes * np.sqrt(np.abs(sizes))[:, None]

    def _parts(self, logs: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Return the monomials at the nearest point of the ellipsoid, the length, their variance and the fall.

        Outside the ellipsoid the fall grows along every ray. Inside, it holds down the corners in which no point was
        fitted. So there is no false top in which a sampler could be caught.
        """
        frame = self.frame
        z, length, off = self.frame.place(logs, xp)
        within = frame.radius / xp.maximum(length, frame.radius)
        fall = (1.0 - within) * (frame.radius * length + (1.0 - within) * ((off / frame.spread) ** 2).sum(axis=-1))
        products = self.monomials.at(z * within[..., None])
        away = products - self.typical
        unsure = away @ self.root[0] if len(self.totals) == 1 else (away[..., None] * self.root).sum(axis=-2)
        variance = (unsure * unsure).sum(axis=-1)
        doubt = _doubt(variance, xp)
        return products, length, variance, fall + _CAUTION * doubt * doubt / (1.0 + doubt)

    def total(self, logs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (..., rows) of each row."""
        products, _, _, fall = self._parts(logs, np)
        return (products * self.totals).sum(axis=-1) - fall

    def by_piece(self, logs: Any, xp: Any = np) -> Any:
        """Return the log-likelihood (..., pieces) of each piece."""
        products, _, _, fall = self._parts(logs, xp)
        if len(self.totals) == 1:
            return products[..., 0, :] @ self.pieces.T - fall[..., 0, None] * self.share
        return (products[..., self.row, :] * self.pieces).sum(axis=-1) - fall[..., self.row] * self.share

    def beyond(self, logs: Any, xp: Any = np) -> Any:
        """How far (..., rows) the points lie beyond where the polynomial serves, in standard deviations or errors."""
        _, length, variance, _ = self._parts(logs, xp)
        return xp.maximum(length - self.frame.radius, 0.0) + _doubt(variance, xp)

    def error(self, logs: Any, xp: Any = np) -> Any:
        """Return the standard error (...) of the whole log-likelihood, from its misfit and its coefficients' noise."""
        _, length, variance, fall = self._parts(logs, xp)
        inside = self.misfit**2 * self.frame.growth(xp.minimum(length, self.frame.radius)) + variance
        return xp.sqrt((inside + xp.minimum(fall, 1e6) ** 2).sum(axis=-1) + self.cut_off**2)


def _doubt(variance: Any, xp: Any) -> Any:
    return xp.sqrt(xp.maximum(variance, _TRUSTED**2)) - _TRUSTED
