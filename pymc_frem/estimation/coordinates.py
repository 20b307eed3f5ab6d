"""The coordinates in which a climb steps. They are logs, but near an edge a parameter counts as itself.

In its log, a parameter never reaches an end of its range, and near one the likelihood looks level whichever way it
slopes. In the parameter itself, or in its inverse at the upper end, the edge is a bound that one step can reach or
leave. A *change* here is a vector in these coordinates, which agree with the logs to first order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation

_SHAPE_FLOOR = 0.01  # of a rate's floor; a shape's distance from its edge, in errors, is the root of its information
_UNCENTRED = 2.0  # a change in a log rate that does the same as a typical effect


def edge_side(evaluation: Evaluation) -> np.ndarray:
    """Return the end of its range that each parameter is nearer to: -1 for the lower, and 1 for the upper."""
    parameters = evaluation.parameters
    return np.where(~parameters.is_rate & (evaluation.values > parameters.usual), 1.0, -1.0)


def _power(logs: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Take changes in logs to the Box-Cox scales with these `powers`."""
    return np.divide(np.expm1(powers * logs), powers, out=logs.copy(), where=powers != 0)


def _log(changes: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Undo `_power`."""
    return np.divide(np.log1p(np.maximum(powers * changes, 1e-15 - 1)), powers, out=changes.copy(), where=powers != 0)


@dataclass(frozen=True)
class Coordinates:
    """Those around one evaluation, at which a rate counts as 0 once it predicts only `floor` firings."""

    here: Evaluation
    floor: float

    @cached_property
    def floors(self) -> np.ndarray:
        """The information at which each parameter counts as being at its edge."""
        return self.floor * np.where(self.here.parameters.is_shape, _SHAPE_FLOOR, 1.0)

    @cached_property
    def centring(self) -> np.ndarray:
        """The matrix that takes out of a rate's log what only makes up for the effect of a covariate far from 0."""
        here = self.here
        return np.eye(len(here.values)) + here.offsets * here.parameters.is_real * (np.abs(here.offsets) > _UNCENTRED)

    @cached_property
    def net(self) -> np.ndarray:
        """The matrix that takes a change to its net effects. That of a rate is the change in its whole law."""
        is_rate = self.here.parameters.is_rate
        return np.where(np.outer(is_rate, ~is_rate), self.here.offsets, self.centring)

    @cached_property
    def _leverage(self) -> np.ndarray:
        """The most by which a unit in each log moves the log of a law whose rate is another parameter."""
        return np.abs(self.net - np.eye(len(self.net))).max(axis=0)

    @cached_property
    def nearness(self) -> np.ndarray:
        """How near its edge each parameter is: 1 if it has next to no effect, and 0 if the data need it."""
        here = self.here
        # A shape that moves its whole law is at no edge of its own, however seldom the reaction fires.
        return np.maximum(1.0 - self._leverage, 0.0) ** 2 / (1.0 + (here.noticeable + np.abs(here.score)) ** 2)

    @cached_property
    def powers(self) -> np.ndarray:
        """Each coordinate is this power of its parameter, where 0 stands for the log."""
        here = self.here
        # With large counts a ridge is too narrow to follow round a bend, and it is straight in the rates.
        if here.sharp and not here.coupled.any():
            return np.where(here.parameters.is_rate, 1.0, -edge_side(here) * self.nearness)
        return -edge_side(here) * self.nearness

    @cached_property
    def _distance(self) -> np.ndarray:
        """How far each parameter is from its edge, in firings for a rate and otherwise in errors of whole paths."""
        information = np.maximum(self.here.noticeable, 1e-300)
        return np.where(self.here.parameters.is_rate, information, np.sqrt(information))

    @cached_property
    def to_edge(self) -> np.ndarray:
        """The length of the step in each log that takes the parameter to its edge, or as good as there."""
        least = np.where(self.here.parameters.is_rate, self.floor, _SHAPE_FLOOR * self.floor**0.5)
        return np.maximum(np.log(self._distance / least), 0.0)

    def bounds(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest net effects of a step that stays within a trust region.

        Each parameter may change by `radius` in its log, and near an edge also by about one firing's worth.
        """
        allowance = radius**2 * self.nearness / np.maximum(self._distance, self._leverage)
        inward = np.log(np.exp(radius) + allowance)
        outward = np.log(np.maximum(np.exp(-radius) - allowance, np.exp(-self.to_edge)))
        ends = _power(-edge_side(self.here) * np.array([inward, outward]), self.powers)
        return ends.min(axis=0), ends.max(axis=0)

    def to_logs(self, change: np.ndarray) -> np.ndarray:
        """Return the step in the logs that makes a `change`."""
        effects = self.net @ change
        return change + _log(effects, self.powers) - effects

    def from_logs(self, step: np.ndarray) -> np.ndarray:
        """Undo `to_logs`."""
        change = step
        for _ in range(2):  # the first round settles the shapes, and the second the rates of their laws
            logs = self.net @ change + step - change
            change = step - logs + _power(logs, self.powers)
        return change
