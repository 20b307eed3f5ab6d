"""One side of a profile likelihood: walk out from the maximum, climbing in the other parameters, to a given fall.

Places are distances in the log of the parameter, and a fall is measured from the maximum. The root of twice the fall
is nearly straight in the place, so steps and crossings are found on that scale.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut, TooLarge
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.geometry import GONE, Geometry
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.network.laws.parameters import Parameters

INSIDE = 0.01  # an edge has no log, so a walk from one sets out at this share of the way to its bound
_POINTS = 30  # on one side; a backstop, as a regular profile needs only a few
_WAYPOINTS = 2  # on the way to the end, which show the profile's form and teach the walk its heading
_PATIENCE = 8  # points, after which every other one halves the span that holds the end
_REACH = np.log(1e4)  # a profile that has not fallen by here, and is near the end of its range, is taken never to
_UTMOST = np.log(1e12)  # and one that has not by here, wherever it is
_FAR = np.log(10.0)  # the least distance at which it may be called level
_LONGEST_STEP = np.log(4.0)  # so that each climb starts near its optimum
_STEEPEST_HEADING = 3.0  # of another log parameter against this one, beyond a short step
_FAR_BEYOND = 9.0  # times the fall at the end; such a point shows only that the end lies before it
_CHEAP = 1e6  # in events, some hundredths of a second; an evaluation that costs less is never spared


@dataclass(frozen=True)
class Top:
    """The maximum from which a profile sets out."""

    values: np.ndarray
    loglik: float
    mcse: float
    covariance: np.ndarray  # of the logs
    parameters: Parameters
    rough_cost: float = np.inf  # of an evaluation there, if it is known
    shore: np.ndarray | None = None  # (2, parameters) the logs between which climbs set out, to keep off a plateau

    @property
    def units(self) -> np.ndarray:
        """The distance in each log value that stands for a factor of e.

        It is longer where effects make up for most of the change, as they do for a rate at the year 0.
        """
        real = self.parameters.is_real
        variance = np.diag(self.covariance)
        shared = self.covariance[:, real]
        explained = shared @ np.linalg.pinv(shared[real], hermitian=True) * shared
        return np.sqrt(np.maximum(1.0, variance / np.maximum(variance - explained.sum(axis=1), 1.0)))


class Point(NamedTuple):
    """One point of a profile, with the Monte Carlo errors of its fall and of its slope."""

    place: float
    fall: float
    fall_error: float
    slope: float
    slope_error: float


class Curve(NamedTuple):
    """The points of one side, in order."""

    places: np.ndarray
    fall: np.ndarray
    error: np.ndarray  # of the fall
    slope: np.ndarray  # NaN where noise hides it

    @classmethod
    def through(cls, points: list[Point]) -> "Curve":
        """Combine the values and the integrals of the slopes by least squares.

        With many intervals the slopes are far more precise than the values, and along a weak direction far less.
        """
        places, fall, fall_error, slope, slope_error = np.array(sorted(points)).T
        width = np.diff(places)
        trapezoid = width * (slope[1:] + slope[:-1]) / 2
        missed = np.abs(np.diff(slope)) * np.maximum(width / 8, 0.04)
        trapezoid_error = width * np.hypot(np.hypot(slope_error[1:], slope_error[:-1]), missed)
        errors = np.append(fall_error, trapezoid_error) + 1e-7
        identity = np.eye(len(places))
        influence = np.linalg.pinv(np.vstack([identity, np.diff(identity, axis=0)]) / errors[:, None])
        influence -= influence[0]
        combined = influence @ (np.append(fall, trapezoid) / errors)
        return cls(
            places, combined, np.linalg.norm(influence, axis=1), np.where(slope > 10 * slope_error, slope, np.nan)
        )

    @property
    def roots(self) -> np.ndarray:
        return np.sqrt(2 * np.maximum(self.fall, 0.0))

    def crossing(self, root: float) -> float:
        """Find the place with this `root`, from the two points around it or else the last two.

        The tangent at the nearer of those serves if its slope is known, and otherwise the line through both. A point
        that has hardly fallen may lie on a level stretch, and says nothing of where that ends.
        """
        places = self.places
        roots = self.roots
        is_passed = roots.max() >= root
        outer = int(np.argmax(roots >= root)) if is_passed else len(roots) - 1
        inner = outer - 1
        near = min(outer, inner, key=lambda k: abs(roots[k] - root)) if roots[inner] > root / 2 else outer
        on_tangent = places[near] + (root - roots[near]) * roots[near] / self.slope[near]
        low, high = (places[inner], places[outer]) if is_passed else (places[outer], np.inf)
        if roots[near] > root / 2 and low <= on_tangent <= high:
            return on_tangent
        gradient = (roots[outer] - roots[inner]) / (places[outer] - places[inner])
        return places[outer] + (root - roots[outer]) / gradient if gradient > 0 else np.inf

    def stays_within(self, target: float, unit: float) -> bool:
        """Tell whether the profile has gone far, falls no faster than before, and at that pace would stay above."""
        places, fall, error, _ = self
        if len(places) < 3 or places[-1] < _FAR * unit:
            return False
        noise = 2 * np.hypot(error[-2], error[-1]) + 1e-3
        is_quickening = max(fall[-2], 0.0) + noise < fall[-1] * places[-2] / places[-1]
        pace = max(fall[-1] - fall[-2] - noise, 0.0) / (places[-1] - places[-2])
        at_reach = fall[-1] + error[-1] + pace * max(_REACH * unit - places[-1], 0.0)
        return bool(at_reach < target and not is_quickening)


@dataclass
class Side:
    """One side of a profile, from the maximum on."""

    points: list[Point]  # in the order in which they were visited
    last: np.ndarray  # the values at the latest place
    end: float = np.nan  # inf if the profile levels off first, NaN if it could not be followed
    end_mcse: float = np.nan
    barrier: str = ""  # what was wrong with the laws further out
    climbs: list[Optimum] = field(default_factory=list)  # those at the points after the first

    def curve(self) -> Curve:
        return Curve.through(self.points)


def _slope_variances(geometry: Geometry, parameter: int) -> np.ndarray:
    """Return each piece's part of the variance of the profile's slope, which is large beside a ridge."""
    here = geometry.evaluation
    along = np.eye(len(here.values))[parameter] - geometry.covariance @ here.information[parameter]
    return here.count**2 * np.abs(here.contributions.noise @ along @ along) + (not geometry.peaked)


def _goal(parameter: int, se: float, error: float, geometry: Geometry) -> np.ndarray:
    """Return each piece's load for a fall within `error`, from the value or the slope, whichever is more precise."""
    by_value = geometry.evaluation.count**2 * geometry.evaluation.contributions.variance
    by_slope = _slope_variances(geometry, parameter) * (2 * (se or 1e3)) ** 2
    return min(by_value, by_slope, key=np.sum) / error**2


def _is_near_end(here: Evaluation, first: Evaluation, p: int, sign: int) -> bool:
    """Tell whether a walk from the `first` point has gone so far that little is left of the parameter's range.

    A profile is level too on the way back from an estimate that ran off towards the other end.
    """
    if not here.parameters.is_rate[p]:
        return bool(sign * np.log(here.values[p] / here.parameters.usual[p]) > GONE)
    firings = here.noticeable[p]
    is_growing = firings > 2 * first.noticeable[p]
    return bool(firings < 1 and not is_growing) if sign < 0 else bool(firings > 1 or not is_growing)


class _Walk:
    """The state of one walk. Its arguments are those of `walk`."""

    def __init__(self, engine: Engine, top: Top, parameter: int, sign: int, target: float, tolerance: float) -> None:
        self._engine = engine
        self._top = top
        self._parameter = parameter
        self._sign = sign
        self._target = target
        self._tolerance = tolerance
        self._root = np.sqrt(2 * target)
        self._units = top.units
        self._unit = self._units[parameter]
        self._se = se = np.sqrt(top.covariance[parameter, parameter])
        self._fixed = np.arange(len(top.values)) == parameter
        # The heading is that of all logs, against this parameter's.
        self._heading = top.covariance[parameter] / se**2 if se else self._fixed.astype(float)
        self._blocked = np.inf  # the nearest place at which a law was invalid
        self._near_end = False
        slope_error = 0.0 if engine.exact else tolerance / se if se else 1.0
        self._side = Side([Point(0.0, 0.0, top.mcse, 0.0, slope_error)], top.values)

    def run(self, guess: float | None) -> Side:
        side = self._side
        longest = _LONGEST_STEP * self._unit
        place = guess or min(self._se * self._root / 3, longest) or longest
        is_final = guess is not None  # the place is meant to be the end
        for tried in range(1, _POINTS + 1 if self._engine.affords(0.0) else 0):
            near = self._nearest(place)
            try:
                climb = self._climb(place, near, is_final)
            except TooLarge:
                break
            except (InvalidLaw, RuledOut) as problem:
                side.barrier = str(problem)
                self._blocked = place
                place = (place + side.points[near].place) / 2
                continue
            is_spent = not self._engine.affords(climb.evaluation.work)
            # A vague direction keeps a climb from arriving, but an exact one that was cut short may be anywhere.
            is_usable = climb.arrived or (climb.geometry.vague.any() and not (is_spent and self._engine.exact))
            if self._engine.trouble(climb.evaluation) or not is_usable:
                side.barrier = climb.barrier
                break
            self._record(place, near, climb)
            curve = side.curve()
            if self._find_end(curve, place, is_final, is_spent):
                return side
            if is_spent or (self._has_grown_costly() and self._is_level(curve)):
                break
            place, is_final = self._next(curve, place, tried, aims_at_end=guess is not None or tried >= _WAYPOINTS)
        if not side.barrier and self._is_level(side.curve()):
            side.end = np.inf
        return side

    def _nearest(self, place: float) -> int:
        """Choose the point to start from. One further out must be a peak, as a climb would not leave a plateau."""
        is_peak = np.array([True, *(climb.geometry.peaked for climb in self._side.climbs)])
        offsets = np.array([point.place for point in self._side.points]) - place
        return int(np.where(is_peak | (offsets <= 0), np.abs(offsets), np.inf).argmin())

    def _logs(self, point: int) -> np.ndarray:
        return np.log(self._side.climbs[point - 1].values if point else self._top.values)

    def _climb(self, place: float, near: int, is_final: bool) -> Optimum:
        """Climb in the other parameters at a `place`, from where the heading at the point `near` leads."""
        pinned = self._side.climbs[near - 1].geometry.pinned if near else np.zeros_like(self._fixed)
        distance = place - self._side.points[near].place
        # Neither noise nor the vague log of a rate near 0 may throw the start far off.
        furthest = _STEEPEST_HEADING * np.maximum(abs(distance), self._units)
        change = np.clip(self._sign * self._heading * ~pinned * distance, -furthest, furthest)
        goal = partial(_goal, self._parameter, self._se, self._tolerance * (1.5 if is_final else 3.0))
        tolerance = min(self._tolerance**0.5 * 1.3, 0.5)  # a miss in the other parameters costs only its square
        logs = self._logs(near) + change
        start = np.exp(logs if self._top.shore is None else np.where(self._fixed, logs, logs.clip(*self._top.shore)))
        return ascend(self._engine, start, tolerance, fixed=self._fixed, goal=goal, watch=self._is_far_beyond)

    def _is_far_beyond(self, climb: Optimum) -> bool:
        """Tell whether a climb has come to a point so far beyond the end that its precision does not matter."""
        fall = self._top.loglik - climb.loglik - 4 * climb.evaluation.mcse
        return climb.arrived and fall > _FAR_BEYOND * self._target

    def _record(self, place: float, near: int, climb: Optimum) -> None:
        """Add the point at which a `climb` has ended, and learn from it."""
        side = self._side
        p = self._parameter
        here = climb.evaluation
        # The log of an estimate is low on average, and the maximum from a noisy slope is high.
        bias = np.sum(climb.geometry.covariance * here.noise) / 2 - here.bias
        fall = self._top.loglik - climb.loglik + bias
        slope = -self._sign * (here.score[p] - here.information[p] @ climb.step)
        side.points.append(Point(place, fall, here.mcse, slope, np.sqrt(_slope_variances(climb.geometry, p).sum())))
        side.climbs.append(climb)
        side.last = climb.values
        self._near_end |= _is_near_end(here, side.climbs[0].evaluation, p, self._sign)
        distance = place - side.points[near].place
        if abs(distance) > 0.1 * min(self._se or 1.0, 1.0):
            self._heading = self._sign * (np.log(climb.values) - self._logs(near)) / distance

    def _find_end(self, curve: Curve, place: float, is_final: bool, is_spent: bool) -> bool:
        """Give the side its end and return True, if the point at this `place` has settled it."""
        side = self._side
        root = self._root
        latest = int(np.searchsorted(curve.places, place))
        root_error = curve.error[latest] / root
        close = 1e-3 if self._engine.exact else 3 * self._tolerance
        has_arrived = is_final and abs(curve.roots[latest] - root) < max(close, root_error)
        is_passed = curve.fall.max() > self._target
        is_near = ((curve.fall > self._target) & (curve.fall < _FAR_BEYOND * self._target)).any()
        if np.isfinite(end := curve.crossing(root)) and root_error < 0.5 and (has_arrived or (is_spent and is_near)):
            side.end = end
            side.end_mcse = (curve.crossing(root + root_error) - curve.crossing(root - root_error)) / 2
        elif not is_passed and curve.places[-1] >= (_REACH if self._near_end else _UTMOST) * self._unit:
            side.end = np.inf
        return not np.isnan(side.end)

    def _has_grown_costly(self) -> bool:
        """Tell whether reactions have become so fast that each further point would cost several times the last."""
        costs = [climb.evaluation.rough_cost for climb in self._side.climbs]
        return max(costs) > max(3 * min(costs[0], self._top.rough_cost), _CHEAP)

    def _is_level(self, curve: Curve) -> bool:
        return self._near_end and curve.stays_within(self._target, self._unit)

    def _next(self, curve: Curve, latest: float, tried: int, *, aims_at_end: bool) -> tuple[float, bool]:
        """Choose the next place, and tell whether it is meant to be the end."""
        furthest = curve.places[-1]
        limit = furthest + _LONGEST_STEP * self._unit
        place = curve.crossing(self._root) if aims_at_end else max(curve.crossing(self._root * 2 / 3), 1.5 * latest)
        is_final = aims_at_end and place <= limit
        place = min(place, limit, _FAR * self._unit if furthest < _FAR * self._unit else np.inf)
        # Beside a plateau, lines through the points only creep.
        if tried >= _PATIENCE and tried % 2 == 0 and (beyond := int(np.argmax(curve.fall >= self._target))):
            place = curve.places[beyond - 1 : beyond + 1].mean()
        if furthest < self._blocked <= place:
            place = (self._blocked + furthest) / 2
        return place + 1e-9 * (place in curve.places), is_final


def walk(engine: Engine, top: Top, parameter: int, sign: int, target: float, tolerance: float) -> Side:
    """Follow the profile upwards (`sign` 1) or downwards (-1) until it has fallen by `target`."""
    return _Walk(engine, top, parameter, sign, target, tolerance).run(None)


def walk_from_edge(
    engine: Engine, top: Top, parameter: int, sign: int, target: float, tolerance: float, guess: float
) -> tuple[float, Side]:
    """Do as `walk` for an estimate at an end of its range, whose bound is thought to be the value `guess`.

    Returns the bound that was found, with the side.
    """
    start = guess * INSIDE**sign
    inside = replace(top, values=np.where(np.arange(len(top.values)) == parameter, start, top.values))
    side = _Walk(engine, inside, parameter, sign, target, tolerance).run(-np.log(INSIDE))
    return start * np.exp(sign * side.end), side
