"""One side of a profile likelihood: walk out from the maximum, climbing in the other parameters, to a given fall.

Places are distances in the log of the parameter, and a fall is measured from the maximum. The root of twice the fall
is nearly straight in the place, so steps and crossings are found on that scale.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut, TooLarge
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.geometry import GONE, Geometry
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.network.laws.parameters import Parameters

_POINTS = 32  # on one side; a backstop, as a regular profile needs only a few
_PATIENCE = 8  # points, after which every other one halves the span that holds the end
_REACH = np.log(1e4)  # a profile that has not fallen by here, and is near the end of its range, is taken never to
_UTMOST = np.log(1e12)  # and one that has not by here, wherever it is
_FAR = np.log(10.0)  # the least distance at which it may be called level
_LONGEST_STEP = np.log(4.0)  # so that each climb starts near its optimum
_STEEPEST_HEADING = 3.0  # of another log parameter against this one, so that noise cannot throw a start far off


@dataclass(frozen=True)
class Top:
    """The maximum from which a profile sets out."""

    values: np.ndarray
    loglik: float
    mcse: float
    covariance: np.ndarray  # of the logs
    parameters: Parameters

    def unit(self, p: int) -> float:
        """The distance in a log value that stands for a factor of e.

        It is longer where effects make up for most of the change, as they do for a rate at the year 0.
        """
        real = self.parameters.is_real
        if not real.any():
            return 1.0
        variance, shared = self.covariance[p, p], self.covariance[p, real]
        alone = variance - shared @ np.linalg.pinv(self.covariance[np.ix_(real, real)], hermitian=True) @ shared
        return float(np.sqrt(max(1.0, variance / max(alone, 1.0))))


@dataclass
class Side:
    """One side of a profile, from the maximum on. Each fall and slope is a value with its Monte Carlo error."""

    places: list[float]
    falls: list[tuple[float, float]]
    slopes: list[tuple[float, float]]
    last: np.ndarray  # the values at the latest place
    end: float = np.nan  # inf if the profile levels off first, NaN if it could not be followed
    end_mcse: float = np.nan
    unit: float = 1.0  # see `Top.unit`
    barrier: str = ""  # what was wrong with the laws further out
    points: list[Optimum] = field(default_factory=list)  # the climbs at the places after the first

    def curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the places in order, their falls, and the errors of those.

        With many intervals the slopes are far more precise than the values, and along a weak direction far less. So
        the values and the integrals of the slopes are combined by least squares.
        """
        order = np.argsort(self.places)
        places, (fall, error), (slope, doubt) = (np.array(a)[order].T for a in (self.places, self.falls, self.slopes))
        width, unit = np.diff(places), np.eye(len(places))
        rough = np.abs(np.diff(slope)) * np.maximum(width / 8, 0.04)  # what the trapezoid may miss
        spread = np.append(error, width * np.hypot(np.hypot(doubt[1:], doubt[:-1]), rough)) + 1e-7
        wanted = np.append(fall, width * (slope[1:] + slope[:-1]) / 2)
        influence = np.linalg.pinv(np.vstack([unit, np.diff(unit, axis=0)]) / spread[:, None])
        influence -= influence[0]
        return places, influence @ (wanted / spread), np.linalg.norm(influence, axis=1)

    def crossing(self, root: float) -> float:
        """Find the place with this `root`: between the two points around it, or on the line through the last two."""
        places, fall, _ = self.curve()
        roots = np.sqrt(2 * np.maximum(fall, 0.0))
        k = int(np.argmax(roots >= root)) if roots.max() >= root else len(roots) - 1
        gradient = (roots[k] - roots[k - 1]) / (places[k] - places[k - 1])
        return places[k] + (root - roots[k]) / gradient if gradient > 0 else np.inf

    def nearest(self, place: float) -> int:
        """Choose the point to start from. One further out must be a peak, as a climb would not leave a plateau."""
        is_peak = np.array([True, *(point.geometry.peaked for point in self.points)])
        offsets = np.array(self.places) - place
        return int(np.where(is_peak | (offsets <= 0), np.abs(offsets), np.inf).argmin())

    def levelled(self, target: float) -> bool:
        """Tell whether a factor of 10 or more has cost under half of the `target`, and the fall is not quickening."""
        places, fall, error = self.curve()
        if places[-1] < _FAR * self.unit:
            return False
        quickening = fall[-2] + 2 * np.hypot(error[-2], error[-1]) + 1e-3 < fall[-1] * places[-2] / places[-1]
        return bool(fall[-1] + error[-1] < target / 2 and not quickening)

    def add(self, place: float, optimum: Optimum, top: Top, parameter: int, sign: int) -> None:
        """Record the fall and the slope at `place`, where the other parameters have climbed to `optimum`."""
        shape, here = optimum.geometry, optimum.geometry.evaluation
        slope = here.score[parameter] - here.information[parameter] @ optimum.step
        # The log of an estimate is low on average, and the maximum from a noisy slope is high.
        bias = np.sum(shape.covariance * here.noise) / 2 - here.bias
        self.last = optimum.values
        self.points.append(optimum)
        self.places.append(place)
        self.falls.append((top.loglik - optimum.loglik + bias, here.mcse))
        self.slopes.append((-sign * slope, np.sqrt(_slope_variances(shape, parameter).sum())))


def _slope_variances(shape: Geometry, parameter: int) -> np.ndarray:
    """Return each piece's part of the variance of the profile's slope, which is large beside a ridge."""
    here = shape.evaluation
    along = np.eye(len(here.values))[parameter] - shape.covariance @ here.information[parameter]
    return here.count**2 * np.abs(here.contributions.noise @ along @ along) + (not shape.peaked)


def _goal(parameter: int, se: float, error: float, shape: Geometry) -> np.ndarray:
    """Return each piece's load for a fall within `error`, from the value or the slope, whichever is more precise."""
    by_value = shape.evaluation.count**2 * shape.evaluation.contributions.variance
    return min(by_value, _slope_variances(shape, parameter) * (2 * (se or 1e3)) ** 2, key=np.sum) / error**2


def _is_near_end(here: Evaluation, first: Evaluation, p: int, sign: int) -> bool:
    """Tell whether a walk from the `first` point has gone so far that little is left of the parameter's range.

    A profile is level too on the way back from an estimate that ran off towards the other end.
    """
    if not here.parameters.is_rate[p]:
        return bool(sign * np.log(here.values[p] / here.parameters.usual[p]) > GONE)
    is_growing = here.felt[p] > 2 * first.felt[p]
    return bool(here.felt[p] < 1 and not is_growing) if sign < 0 else bool(here.felt[p] > 1 or not is_growing)


def walk(likelihood: Engine, top: Top, parameter: int, sign: int, target: float, tolerance: float) -> Side:
    """Follow the profile upwards (`sign` 1) or downwards (-1) until it has fallen by `target`."""
    se, root = np.sqrt(top.covariance[parameter, parameter]), np.sqrt(2 * target)
    fixed = np.arange(len(top.values)) == parameter
    close = 1e-3 if likelihood.exact else 3 * tolerance
    side = Side(
        [0.0], [(0.0, top.mcse)], [(0.0, 0.0 if likelihood.exact else tolerance / se if se else 1.0)], top.values
    )
    logs, side.unit = [np.log(top.values)], top.unit(parameter)
    longest, far, reach, blocked = _LONGEST_STEP * side.unit, _FAR * side.unit, _REACH * side.unit, np.inf
    heading = top.covariance[parameter] / se**2 if se else 1.0 * fixed
    steepest = _STEEPEST_HEADING * np.maximum(1.0, np.abs(heading) * top.parameters.is_shape.any())
    heading = np.clip(heading, -steepest, steepest)
    place, final, usual = min(se * root / 3, longest) or longest, False, None
    near_end = False
    for point in range(2, _POINTS):
        near = side.nearest(place)
        is_sunk = side.points[near - 1].geometry.at_zero if near else np.zeros_like(fixed)  # it has no further to go
        start = np.exp(logs[near] + sign * heading * ~is_sunk * (place - side.places[near]))
        try:
            # A miss in the other parameters costs only its square.
            goal = partial(_goal, parameter, se, tolerance * (1.5 if final else 3.0))
            optimum = ascend(likelihood, start, min(tolerance**0.5 * 1.3, 0.5), fixed=fixed, goal=goal)
        except TooLarge:
            break
        except (InvalidLaw, RuledOut) as problem:
            side.barrier, blocked, place = str(problem), place, (place + side.places[near]) / 2
            continue
        here = optimum.geometry.evaluation
        if likelihood.trouble(here) is not None or not (optimum.arrived or optimum.geometry.vague.any()):
            side.barrier = optimum.barrier
            break
        side.add(place, optimum, top, parameter, sign)
        logs.append(np.log(optimum.values))
        near_end |= _is_near_end(here, side.points[0].geometry.evaluation, parameter, sign)
        if abs(place - side.places[near]) > 0.1 * min(se or 1.0, 1.0):
            heading = np.clip(sign * (logs[-1] - logs[near]) / (place - side.places[near]), -steepest, steepest)
        places, fall, error = side.curve()
        at, end = int(np.searchsorted(places, place)), side.crossing(root)
        spent = likelihood.remaining < here.contributions.work.sum()
        arrived = final and abs(np.sqrt(2 * max(fall[at], 0.0)) - root) < max(close, error[at] / root)
        if np.isfinite(end) and error[at] < root / 2 and (arrived or (spent and fall.max() > target)):
            shifts = (side.crossing(root + way * error[at] / root) for way in (1, -1))
            side.end, side.end_mcse = end, (next(shifts) - next(shifts)) / 2
            return side
        # Further up a ridge every path is dearer, and a reaction that is so fast can tell nothing new.
        usual, firings = usual or here.complete[parameter], here.complete[parameter]
        dear = firings > max(3 * usual, 10 * here.count.sum())
        if spent or (dear and near_end and side.levelled(target)):
            break
        if places[-1] >= (reach if near_end else _UTMOST * side.unit) and fall.max() < target:
            side.end = np.inf
            return side
        final = point >= 3 and end <= places[-1] + longest
        place = min(end if point >= 3 else max(side.crossing(root * 2 / 3), 1.5 * place), places[-1] + longest)
        place = min(place, far) if places[-1] < far else place
        if point >= _PATIENCE and point % 2 and (beyond := int(np.argmax(fall >= target))):
            place = places[beyond - 1 : beyond + 1].mean()  # beside a plateau, the lines through two points only creep
        place = (blocked + places[-1]) / 2 if places[-1] < blocked <= place else place
        place += 1e-9 * (place in side.places)
    if near_end and not side.barrier and side.levelled(target):
        side.end = np.inf
    return side
