"""The unknowns with one exchanged for a derived quantity, whose profile is then that of an unknown."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.estimation.profiles import Top
from pymc_frem.likelihood.chained import ChainedLikelihood, Local
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation
from pymc_frem.network.laws.parameters import Parameters

_STEP = 1e-4  # in a log; rounding and truncation then both leave about 1e-8 in a second derivative
_TRIALS = np.geomspace(1e-3, 100.0, 51)  # distances in the log of the unknown, at which a solution is looked for


@dataclass(frozen=True)
class Quantity:
    """A `function` of the unknowns' values (n, unknowns). Like them it is held as a positive value.

    That is the quantity itself if it is `positive`. Otherwise the value's log follows the quantity within a `scale` of
    a `centre`, and its log further out.
    """

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    positive: bool
    varies: bool  # it reads some unknown
    centre: float = 0.0
    scale: float = 1.0

    def height(self, logs: np.ndarray) -> np.ndarray:
        """Return the log of its value at the unknowns' `logs` (n, unknowns)."""
        with np.errstate(all="ignore"):
            numbers = self.function(np.exp(logs))
            return np.log(numbers) if self.positive else np.arcsinh((numbers - self.centre) / self.scale)

    def outward(self, heights: np.ndarray) -> np.ndarray:
        return np.exp(heights) if self.positive else self.centre + self.scale * np.sinh(heights)

    def slopes(self, logs: np.ndarray) -> np.ndarray:
        """Return the derivatives of its height (..., unknowns) at `logs` of that shape."""
        steps = _STEP * np.eye(logs.shape[-1])
        up, down = (self.height((logs[..., None, :] + step).reshape(-1, len(steps))) for step in (steps, -steps))
        return (up - down).reshape(logs.shape) / (2 * _STEP)

    def is_sloped(self, logs: np.ndarray) -> bool:
        here, *beside = self.height(np.vstack([logs, logs + _STEP * np.eye(len(logs))]))
        return bool(np.isfinite(here) and np.isfinite(beside).all() and (np.array(beside) != here).any())

    def around(self, values: np.ndarray, bounds: np.ndarray) -> "Quantity":
        """Choose the scale of one that is not positive: half of the most that taking one value to its bound does."""
        if not self.is_sloped(np.log(values)):
            raise ModelError(f"{self.name!r} has no slope at the estimate, so it has no profile.")
        centre, *moved = self.function(np.vstack([values, np.where(np.eye(len(values)), bounds, values)]))
        scale = np.nan_to_num(np.abs(np.array(moved) - centre), posinf=0.0).max() / 2
        return replace(self, centre=centre, scale=scale or abs(centre) or 1.0)


@dataclass(frozen=True)
class Exchange:
    """The map to the old unknowns from new ones, in which the `quantity` has the place of the old unknown `p`."""

    quantity: Quantity
    old: Top
    p: int

    @classmethod
    def of(cls, quantity: Quantity, top: Top) -> "Exchange":
        """Give up the unknown that moves the quantity most, which is the last to meet an end of its range."""
        return cls(quantity, top, int(np.abs(quantity.slopes(np.log(top.values))).round(6).argmax()))

    @property
    def size(self) -> int:
        return len(self.old.values)

    @property
    def places(self) -> list[slice]:
        return [slice(0, self.size)]

    @cached_property
    def _values(self) -> np.ndarray:
        values = self.old.values.copy()
        [values[self.p]] = np.exp(self.quantity.height(np.log(self.old.values)[None]))
        return values

    @cached_property
    def unknowns(self) -> Parameters:
        new = copy.copy(self.old.parameters)
        is_own = np.arange(self.size) == self.p
        is_real = is_own & (not self.quantity.positive)
        new.is_real = new.is_real & ~is_own | is_real
        new.is_rate = new.is_rate & ~is_real
        new.is_noise = new.is_noise & ~is_real
        new.usual = np.where(is_own, self._values, new.usual)
        return new

    @cached_property
    def top(self) -> Top:
        """The old top in the new unknowns."""
        jacobian = np.eye(self.size)
        jacobian[self.p] = self.quantity.slopes(np.log(self.old.values))
        covariance = jacobian @ self.old.covariance @ jacobian.T
        if jacobian[self.p, np.diag(self.old.covariance) == 0].any():  # it reads an unknown that has no error
            covariance[self.p] = covariance[:, self.p] = 0.0
        return replace(self.old, values=self._values, covariance=covariance, parameters=self.unknowns)

    def old_logs(self, values: np.ndarray) -> np.ndarray:
        """Solve for the unknown that was given up. Of several solutions, take the nearest to the top."""
        from scipy.optimize import brentq

        logs = np.log(values)

        def excess(own: np.ndarray) -> np.ndarray:
            points = np.tile(logs, (len(own), 1))
            points[:, self.p] = own
            return self.quantity.height(points) - logs[self.p]

        offsets = np.concatenate([-_TRIALS[::-1], _TRIALS])
        trials = np.log(self.old.values[self.p]) + offsets
        signs = np.sign(excess(trials))
        if not (crossings := np.flatnonzero(signs[:-1] * signs[1:] <= 0)).size:
            name = self.old.parameters.names[self.p]
            raise InvalidLaw(f"No value of {name!r} takes {self.quantity.name!r} further.")
        k = crossings[np.abs(offsets[crossings] + offsets[crossings + 1]).argmin()]
        solution = brentq(lambda x: excess(np.array([x]))[0], trials[k], trials[k + 1], xtol=1e-13)
        return np.where(np.arange(self.size) == self.p, solution, logs)

    def at(self, values: np.ndarray) -> Local:
        """Return the old logs, with their derivatives in the new ones by implicit differentiation."""
        logs = self.old_logs(values)
        steps = _STEP * np.eye(self.size)
        slopes = self.quantity.slopes(logs)
        bends = (self.quantity.slopes(logs + steps) - self.quantity.slopes(logs - steps)) / (2 * _STEP)
        if not (slopes[self.p] and np.isfinite(bends).all()):
            raise InvalidLaw(f"{self.quantity.name!r} has no slope further on.")
        jacobian = np.eye(self.size)
        jacobian[self.p] = np.where(np.arange(self.size) == self.p, 1.0, -slopes) / slopes[self.p]
        a, b = np.triu_indices(self.size)
        second = np.zeros((len(a), self.size))
        second[:, self.p] = -(jacobian.T @ bends @ jacobian)[a, b] / slopes[self.p]
        return Local(logs, jacobian, np.column_stack([a, b]), second)


class Exchanged(ChainedLikelihood):
    """An engine's likelihood in the new unknowns."""

    def __init__(self, exchange: Exchange, engine: Engine) -> None:
        super().__init__(exchange, [engine], np.ones(1))

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        [(engine, part, _)] = self._each(evaluation)
        return engine.intervals(part)

    def trouble(self, evaluation: Evaluation) -> str | None:
        [(engine, part, _)] = self._each(evaluation)
        return engine.trouble(part)
