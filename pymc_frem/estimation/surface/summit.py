"""What a surface says: where its top is, how well that is known, where its profiles end, and a cloud around them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_frem.estimation.surface.regression import Surface

_AT_EDGE = 1e-5  # in the place; the optimiser's own precision is far finer
_AT_RIM = 0.98  # of the ellipsoid's radius
_LEAST_BEND = 0.05  # in the chart, where the cloud alone would give about 1
_HALVINGS = 3  # of a step to a top that is in doubt
_WAY = np.array([0.5, 0.7, 0.85])  # the shares of the way from the top to a point at which a valley is looked for
_NUDGE = 1e-6  # in the chart, for differences
_BEYOND = 10.0  # in a log, past the place that stands for an edge
_SWEEPS = 30  # of Metropolis steps, by which a cloud follows a new surface


class End(NamedTuple):
    """The last point of one side of a profile."""

    z: np.ndarray
    at_edge: bool  # of the parameter's range
    at_rim: bool  # of the ellipsoid, so that the profile may go on


def _best(surface: Surface, goal: Callable[[np.ndarray], Any], start: np.ndarray, *further: dict) -> np.ndarray:
    """Minimise a `goal`, which gives its gradient too, within the ranges and the ellipsoid."""
    from scipy.optimize import minimize

    chart = surface.chart
    scale = 1 / np.linalg.norm(chart.root, axis=0)
    walls = np.vstack([chart.root.T, -chart.root.T]) * np.tile(scale, 2)[:, None]
    room = np.append(1 + chart.mean, 1 - chart.mean) * np.tile(scale, 2)
    constraints = [
        {"type": "ineq", "fun": lambda z: room + walls @ z, "jac": lambda z: walls},
        {"type": "ineq", "fun": lambda z: chart.radius**2 - z @ z, "jac": lambda z: -2 * z},
        *further,
    ]
    found = minimize(goal, start, jac=True, method="SLSQP", constraints=constraints, options={"ftol": 1e-9}).x
    is_allowed = all(np.min(constraint["fun"](found)) > -1e-3 for constraint in constraints)
    return found if is_allowed and goal(found)[0] <= goal(start)[0] else start


def _highest(surface: Surface, start: np.ndarray, reach: float) -> np.ndarray:
    level, unit = surface.at(start), surface.temperature
    near = {"type": "ineq", "fun": lambda z: reach**2 - (z - start) @ (z - start), "jac": lambda z: 2 * (start - z)}
    return _best(surface, lambda z: ((level - surface.at(z)) / unit, -surface.slope(z) / unit), start, near)


@dataclass(frozen=True, eq=False)
class Summit:
    """The top of a surface, at the point z of its chart."""

    surface: Surface
    z: np.ndarray
    is_sure: bool  # otherwise it is only as far towards the top as the surface can be trusted

    @classmethod
    def of(cls, surface: Surface, candidates: np.ndarray, holds: Callable[[np.ndarray, np.ndarray], bool]) -> "Summit":
        """Climb from the best of some `candidates` (n, parameters), which are logs, within a region of trust.

        That is halved until the surface is sure enough of the top in it, and the step from the start to there `holds`.
        """
        points = surface.chart.of(candidates)
        points = np.vstack([points[surface.chart.holds(points)], 0 * points[0]])
        start = points[surface.cautious(points).argmax()]
        tops = [_highest(surface, start, 2 * surface.chart.radius)]
        whole = float(np.linalg.norm(tops[0] - start))
        tops += [_highest(surface, start, whole / 2**halvings) for halvings in range(1, _HALVINGS + 1)]
        heights = surface.cautious(np.array(tops))
        for k, top in enumerate(tops):
            if heights[k] >= heights[k:].max() - surface.temperature / 2 and holds(start, top):
                return cls(surface, top, k == 0)
        return cls(surface, start, False)

    @cached_property
    def logs(self) -> np.ndarray:
        return self.surface.chart.logs(self.z)

    @cached_property
    def loglik(self) -> float:
        return float(self.surface.at(self.z))

    @cached_property
    def edge(self) -> np.ndarray:
        """This is -1 or 1 for a parameter at the lower or the upper end of its range, and otherwise 0."""
        return self.edges_at(self.z)

    @property
    def estimate(self) -> np.ndarray:
        return np.select([self.edge < 0, self.edge > 0], [0.0, np.inf], np.exp(self.logs))

    def _is_at_rim(self, z: np.ndarray) -> bool:
        return bool(np.linalg.norm(z) > _AT_RIM * self.surface.chart.radius)

    @property
    def at_rim(self) -> bool:
        return self._is_at_rim(self.z) or not self.is_sure

    @cached_property
    def _inverse(self) -> np.ndarray:
        """The covariance in the chart, with the parameters at an edge held there."""
        held = self.surface.chart.root[:, self.edge != 0]
        free = np.linalg.svd(np.column_stack([held, 0 * self.z]))[0][:, held.shape[1] :]
        sizes, axes = np.linalg.eigh(free.T @ self.surface.bend(self.z).curvature @ free)
        return free @ (axes / np.maximum(sizes, _LEAST_BEND)) @ axes.T @ free.T

    def _in_logs(self, covariance: np.ndarray) -> np.ndarray:
        jacobian = self.surface.chart.root * self.surface.chart.stretch(self.z) * (self.edge == 0)
        return jacobian.T @ covariance @ jacobian

    @property
    def covariance(self) -> np.ndarray:
        """That of the logs, with zeros for a parameter at an edge."""
        return self._in_logs(self._inverse)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def shift(self, slope_errors: np.ndarray) -> np.ndarray:
        """Return how far errors in the slope, with this covariance, move each estimate in its standard errors."""
        moved = np.diag(self._in_logs(self._inverse @ slope_errors @ self._inverse))
        return np.sqrt(np.abs(moved)) / np.where(self.edge == 0, self.se, np.inf)

    @cached_property
    def slope_noise(self) -> np.ndarray:
        return self.surface.bend(self.z).noise

    @property
    def shortfall(self) -> float:
        """How far the true top is expected to be above the likelihood here."""
        return float(np.trace(self._inverse @ self.slope_noise) / 2)

    def _furthest(self, goal: Callable[[np.ndarray], Any], fall: float) -> np.ndarray:
        """Minimise a `goal`, which gives its gradient too, where the surface is within `fall` of the top."""
        surface = self.surface
        level = {"type": "ineq", "fun": lambda z: surface.at(z) - self.loglik + fall, "jac": surface.slope}
        nudged = self.z - 0.2 * goal(self.z)[1]  # at the very top the bound on the fall has no slope
        is_better = surface.chart.holds(nudged) and surface.at(nudged) > self.loglik - fall
        return _best(surface, goal, nudged if is_better else self.z, level)

    def _ending(self, z: np.ndarray, at_edge: bool, fall: float) -> End:
        has_fallen = self.surface.at(z) < self.loglik - 0.98 * fall
        return End(z, at_edge, not at_edge and (self._is_at_rim(z) or not has_fallen))

    def edges_at(self, z: np.ndarray) -> np.ndarray:
        """Return -1 or 1 for each parameter that is at the lower or the upper end of its range, and otherwise 0."""
        places = self.surface.chart.places(z)
        return (np.sign(places) * (np.abs(places) > 1 - _AT_EDGE)).astype(int)

    def end(self, p: int, sign: int, fall: float) -> End:
        """Find the furthest point on one side of a parameter at which the surface is within `fall` of the top."""
        root = self.surface.chart.root
        axis = root[:, p] * sign / np.linalg.norm(root[:, p])
        z = self._furthest(lambda z: (-axis @ z, -axis), fall)
        return self._ending(z, self.edges_at(z)[p] == sign, fall)

    def end_of(self, height: Callable[[np.ndarray], np.ndarray], fall: float) -> End:
        """Do the same for the `height` (n,) of any logs (n, parameters). It is at an edge if it has no bound there."""
        chart = self.surface.chart
        steps = _NUDGE * np.eye(len(self.z))

        def rise(z: np.ndarray) -> tuple[float, np.ndarray]:
            here, *beside = height(chart.logs(np.vstack([z, z + steps, z - steps])))
            return here, np.subtract(*np.split(np.array(beside), 2)) / (2 * _NUDGE)

        first, slope = rise(self.z)
        unit = np.linalg.norm(slope) + 1e-300

        def goal(z: np.ndarray) -> tuple[float, np.ndarray]:
            here, slope = rise(z)
            return (first - here) / unit, -slope / unit

        z = self._furthest(goal, fall)
        here, beyond = height(chart.logs(z) + np.outer([0.0, _BEYOND], self.edges_at(z)))
        return self._ending(z, not beyond - here < 1, fall)

    def _on_this_hill(self, z: np.ndarray) -> np.ndarray:
        """Return the heights at z (n, parameters), lowered to the deepest point on the way there.

        Past its outermost values a polynomial often rises again, and a cloud would drain into that false top.
        """
        on_the_way = self.surface.at(self.z + _WAY[:, None, None] * (z - self.z))
        return np.asarray(np.minimum(self.surface.cautious(z), on_the_way.min(axis=0)))

    def cloud(self, before: np.ndarray, temperature: float, generator: np.random.Generator) -> np.ndarray:
        """Move a cloud of logs on, until its density in the places is the likelihood at this `temperature`."""
        surface = self.surface
        z = surface.chart.of(before)
        z = np.where(surface.chart.holds(z)[:, None], z, self.z * _AT_RIM)
        height = self._on_this_hill(z) / temperature
        size, count = len(self.z), len(z)
        for _ in range(_SWEEPS):
            one, other = z[generator.integers(count, size=(2, count))]
            reach = generator.choice([0.5, 1.5], (count, 1)) / size**0.5
            tried = z + reach * (one - other + 0.02 * generator.standard_normal(z.shape))
            there = np.where(surface.chart.holds(tried), self._on_this_hill(tried) / temperature, -np.inf)
            moves = there > height + np.log(generator.random(count))
            z[moves], height[moves] = tried[moves], there[moves]
        return surface.chart.logs(z)
