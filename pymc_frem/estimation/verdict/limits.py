"""What the data leave open, decided once the climb has ended, by following profiles of the likelihood.

The curvature at the top serves most parameters. It cannot tell a weak top from a ridge, or from a rise that goes on to
the end of a range, since all three look level in the logs. So wherever it is in doubt, the profile decides.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_frem.estimation.ascent import EXACT_FLOOR, Optimum
from pymc_frem.estimation.coordinates import edge_side
from pymc_frem.estimation.geometry import Geometry
from pymc_frem.estimation.optima import rank, try_ascent
from pymc_frem.estimation.profiles import Side, Top, walk, walk_from_edge
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.steps import newton_step
from pymc_frem.likelihood.engine import Engine, Look

INTERVAL_FALL = 1.920729410347062  # of the log-likelihood, at the ends of a 95% interval
BOUND_FALL = -np.log(0.05)  # and at the one 95% bound of an estimate that lies at an edge
PART = 0.1  # of a direction's largest part, from which a parameter counts as moving along it
_BOUNDLESS = 2.0  # a standard error of a log, whose interval would span a factor of 2,500
_WIDEST = 100.0  # the variance that stands for a ridge's, to give a profile its first heading
_TIE = 2e-3  # a fall in log-likelihood that the precision of a climb explains
_HIGHER = 0.02  # and a rise that it does not
_AT_END = 1e-4  # a rise that is left on the way to an edge, over which the other errors no longer change
_LEEWAY = 2.0  # the factor by which a move must pass what a standard error allows, to belie it
_UNSEEN = 4.0  # in a log value, as far as a profile is feared to stay level where it could not be followed
_BOUND_WORK = 1e8  # events for each point on the way to such a bound, within which the tolerance gives way
_ROUGHEST_BOUND = 0.25  # as far as this
_FEWEST_SHARES = 4  # of the work that is left, so that a walk to ever faster rates does not take it all
_MOST_MOVES = 2  # to a higher point that a profile has met


class Ridge(NamedTuple):
    """A direction in the logs along which the likelihood is level, with a part of 1 for its `leader`."""

    leader: int
    heading: np.ndarray

    @property
    def members(self) -> np.ndarray:
        return np.abs(self.heading) > PART * np.abs(self.heading).max()


@dataclass
class Limits:
    """What the profiles show. All numbers are the package's values."""

    edge: np.ndarray  # -1 or 1 for an estimate at the lower or the upper end of its range, and otherwise 0
    undetermined: np.ndarray
    idle: np.ndarray  # undetermined, as it has no effect at all
    misjudged: np.ndarray  # its curvature gives an error that a profile of another belies, or cannot bear out
    intervals: dict[int, tuple[float, float]] = field(default_factory=dict)  # an end that was not found is NaN
    ridges: list[Ridge] = field(default_factory=list)  # along which the estimates are arbitrary
    runaways: list[Ridge] = field(default_factory=list)  # along which they go to the ends of their ranges

    @classmethod
    def none(cls, size: int) -> "Limits":
        return cls(np.zeros(size, int), *np.zeros((3, size), bool))


def _members(ridges: list[Ridge], size: int) -> np.ndarray:
    return np.any([np.zeros(size, bool), *(ridge.members for ridge in ridges)], axis=0)


def _first_of_the_highest(points: list[Optimum]) -> Optimum:
    """Choose among points on the way to an edge. Going on where it has stopped rising would only cost digits."""
    highest = max(point.loglik for point in points)
    return next(point for point in points if point.loglik >= highest - _AT_END)


def _leader(parts: np.ndarray) -> int:
    """Choose the parameter with the largest part, or the first of those whose parts are about equal."""
    return int(np.argmax(parts >= (1 - PART) * parts.max()))


def _fix(geometry: Geometry, leader: int) -> tuple[Geometry, Ridge]:
    """Hold one more parameter still. Return the geometry of the rest, and how they would follow that one."""
    here = geometry.evaluation
    is_leader = np.arange(len(here.values)) == leader
    rest = Geometry.of(here, geometry.coordinates.floor, is_leader | ~(geometry.free | geometry.pinned))
    return rest, Ridge(leader, is_leader - rest.covariance @ here.information[leader])


def _without_ridges(geometry: Geometry) -> tuple[Geometry, list[Ridge]]:
    """Hold the leader of each flat direction still, one at a time, as one ridge can make all directions look flat."""
    ridges = []
    while geometry.flat.any():
        directions = np.abs(geometry.centring @ geometry.directions[:, geometry.flat]) * geometry.free[:, None]
        geometry, ridge = _fix(geometry, _leader(directions.max(axis=1)))
        ridges.append(ridge)
    return geometry, ridges


class _Prober:
    """Follows the profiles from one optimum, and keeps the highest point that they meet."""

    def __init__(self, run: Run, engine: Engine, settings: Settings) -> None:
        assert run.optimum is not None
        self._run = run
        self._engine = engine
        self._settings = settings
        self._top = run.optimum
        self.limits = Limits.none(len(self._top.values))
        self.geometry, self._ridges = _without_ridges(self._top.geometry)
        self.highest = self._top
        self.furthest = self._top  # a point as high as any that the profiles rise to, on the way to edges or to a top

    def _share(self, count: int) -> float:
        """Return the work for each of so many walks. They may always have that of one pass together."""
        one_pass = self._top.evaluation.work
        return max(self._engine.remaining / max(count, _FEWEST_SHARES), one_pass / max(count, 1))

    def _note(self, points: list[Optimum]) -> None:
        self.highest = max([self.highest, *points], key=lambda point: point.loglik)

    def _bound(self, p: int, sign: int, work: float) -> tuple[float, list[Optimum]]:
        """Walk in from the edge at which p is pinned. Return its bound, or the other end, and the climbs on the way.

        For a reaction that is seen never to fire, this is the exact 95% bound of three over its exposure.
        """
        geometry = self._top.geometry
        here = self._top.evaluation
        is_shape = not here.parameters.is_rate[p]
        information = here.noticeable[p]
        # A rate far below the floor has had no chance to fire, unless it is the shape of its law that holds it there.
        least = 0.0 if is_shape or here.coupled[p] else 1e-3 * EXACT_FLOOR
        if not (geometry.at_edge[p] and information > least):
            return np.inf, []
        # The information in the log of a shape falls as its square, and that of a rate as the rate.
        slope = max(-sign * here.score[p], information**0.5 if is_shape else 0.1 * information)
        guess = self._top.values[p] * (BOUND_FALL / slope) ** sign
        afforded = geometry.in_errors(geometry.mcse) * np.sqrt(here.work / _BOUND_WORK)
        tolerance = max(self._settings.tolerance, min(afforded, _ROUGHEST_BOUND))
        top = self._start(geometry.covariance)
        engine = self._engine.fork(work, Look.FINE)
        bound, side = walk_from_edge(engine, top, p, sign, BOUND_FALL, tolerance, guess)
        return bound, side.climbs

    def _start(self, covariance: np.ndarray) -> Top:
        here = self._top.evaluation
        loglik = self._top.loglik + here.bias
        return Top(self._top.values, loglik, here.mcse, covariance, here.parameters, here.rough_cost)

    def bound_edges(self) -> None:
        """Bound each parameter that the climb has taken to an end of its range, or that has no effect."""
        geometry = self._top.geometry
        here = self._top.evaluation
        # As a noise shrinks to nothing, its density may grow without bound, and so there is no top to fall from.
        is_silent = geometry.pinned & here.parameters.is_noise & (edge_side(here) < 0)
        self.limits.edge[is_silent] = -1
        stuck = np.flatnonzero(geometry.pinned & ~is_silent).tolist()
        work = self._share(len(stuck))
        for p in stuck:
            side = int(edge_side(here)[p])
            self._run.show(f"bound for {here.parameters.names[p]}")
            bound, tried = self._bound(p, -side, work)
            self._note(tried)
            has_effect = any(point.loglik < self._top.loglik - _HIGHER for point in tried)
            # A rate has one too if each firing lowers the likelihood, though its law's shape could then switch it off.
            loss = -here.score[p] - 3 * np.sqrt(here.noise[p, p])
            has_effect |= bool(tried and here.parameters.is_rate[p] and loss > _TIE * here.noticeable[p])
            if has_effect or bound not in (0.0, np.inf):
                self.limits.edge[p] = side
                self.limits.intervals[p] = (0.0, bound) if side < 0 else (bound, np.inf)
                continue
            self.limits.undetermined[p] = True
            heading = np.log(tried[-1].values / self._top.values) if tried else 0 * geometry.se
            if (np.abs(heading) > geometry.se)[geometry.free].any():  # others make up for it
                self.limits.ridges.append(Ridge(p, heading / heading[p]))
            else:
                self.limits.idle[p] = True

    def _walk(self, p: int, sign: int, fall: float, work: float) -> Side:
        along_ridges = sum(_WIDEST * np.outer(heading, heading) for _, heading in self._ridges)
        top = self._start(self.geometry.covariance + along_ridges)
        side = walk(self._engine.fork(work, Look.FINE), top, p, sign, fall, self._settings.tolerance)
        self._note(side.climbs)
        return side

    def _profile(self, p: int, work: float) -> tuple[Side, Side]:
        """Walk down and up, and record the interval."""
        self._run.show(f"profile of {self._run.target.unknowns.names[p]}")
        down = self._walk(p, -1, INTERVAL_FALL, work)
        up = self._walk(p, 1, INTERVAL_FALL, work)
        lower, upper = self._top.values[p] * np.exp([-down.end, up.end])
        self.limits.intervals[p] = lower, upper
        return down, up

    def _dragged(self, p: int, side: Side) -> np.ndarray:
        """Mark the parameters that go along with p further than their standard errors allow.

        On a normal top none moves by more than the root of twice the fall. A side whose end is unknown may go on.
        """
        geometry = self.geometry
        dragged = np.zeros(len(geometry.se), bool)
        for point in side.climbs:
            if (fall := max(self._top.loglik - point.loglik, 0.0)) <= INTERVAL_FALL:
                ratio = point.values / self._top.values
                moved = np.minimum(np.abs(np.log(ratio)), np.abs(ratio - 1))  # a top may be normal on either scale
                dragged |= moved > _LEEWAY * geometry.se * (1 + np.sqrt(2 * fall)) + 4 * point.geometry.mcse
        if np.isnan(side.end) and geometry.unsure[p]:
            parameters = geometry.evaluation.parameters
            # Near the end of a range, a unit in the log odds moves a parameter far less than it will further in.
            squeeze = np.expm1(abs(np.log(self._top.values[p] / parameters.usual[p]))) * parameters.is_bounded[p]
            dragged |= np.abs(geometry.covariance[p]) / geometry.covariance[p, p] * (_UNSEEN + squeeze) > geometry.se
        return dragged

    def _is_level(self, side: Side) -> bool:
        """Tell whether a side was followed to the end of the range, and is nowhere lower than the top."""
        _, fall, error, _ = side.curve()
        return bool(side.end == np.inf and (fall <= _TIE + 3 * error + self.geometry.evaluation.truncation).all())

    def _has_fallen(self, side: Side) -> bool:
        _, fall, error, _ = side.curve()
        return bool((fall > _HIGHER + 3 * error).any())

    def follow_doubts(self) -> None:
        """Find the intervals of the parameters that lie on a ridge, or whose curvature is slight or lost in noise."""
        geometry = self.geometry
        here = self.geometry.evaluation
        limits = self.limits
        on_ridge = _members(self._ridges, len(here.values))
        doubtful = on_ridge | geometry.unsure | (geometry.centred_se > _BOUNDLESS)
        # Along a ridge simulated paths grow ever costlier, and are too noisy to show where it ends.
        shared = _members([ridge for ridge in self._ridges if ridge.members.sum() > 1], len(here.values))
        followed = np.flatnonzero(doubtful & (self._engine.exact | ~shared)).tolist()
        heading = np.zeros(len(doubtful), int)  # the end of its range, if the profile is highest towards just one
        sides = {}
        for done, p in enumerate(followed):
            sides[p] = down, up = self._profile(p, self._share(2 * (len(followed) - done)))
            heading[p] = self._is_level(up) * self._has_fallen(down) - self._is_level(down) * self._has_fallen(up)
            limits.misjudged |= (self._dragged(p, down) | self._dragged(p, up)) & geometry.free & ~doubtful
        work = self._share(2 * len(followed))
        for p in np.flatnonzero(limits.misjudged).tolist():
            if self._engine.exact:
                self._profile(p, work)
            else:  # its noisy climbs would not follow the other parameter either, and would find too steep a fall
                limits.intervals[p] = np.nan, np.nan
        if not self._engine.exact:
            heading *= on_ridge  # noise makes any weak profile look level
        # The climb takes a rate to 0 by itself. One that it left above 0 has a top there, or shares a sum with another.
        if not ((heading > 0) | (heading < 0) & ~here.parameters.is_rate).any():
            heading *= on_ridge & ~shared
        limits.edge += heading
        for p in np.flatnonzero(heading).tolist():  # the interval is one-sided, and so reaches further
            bound = self._top.values[p] * np.exp(-heading[p] * self._walk(p, -heading[p], BOUND_FALL, work).end)
            limits.intervals[p] = (bound, np.inf) if heading[p] > 0 else (0.0, bound)
            on_the_way = [point for point in sides[p][int(heading[p] > 0)].climbs if not point.evaluation.mcse]
            self.furthest = _first_of_the_highest([self.furthest, *on_the_way])
        if not heading.any():  # a climb may have stopped on the nearly level side of a top
            self._move_up([point for both in sides.values() for side in both for point in side.climbs])
        self._name_ridges(heading, [p for p in followed if self._engine.exact and all(map(self._is_level, sides[p]))])

    def _move_up(self, points: list[Optimum]) -> None:
        """Go to the highest of the exact `points` that have the top's edges, if it is truly higher."""
        top = self._top
        least = top.loglik + _TIE + top.evaluation.truncation
        alike = [point for point in points if np.array_equal(point.geometry.pinned, top.geometry.pinned)]
        if self._engine.exact:
            self.furthest = _first_of_the_highest([top, *(point for point in alike if point.loglik > least)])

    def _name_ridges(self, heading: np.ndarray, level: list[int]) -> None:
        """Sort the directions into ridges and runaways, given the parameters whose profiles are `level` throughout."""
        limits = self.limits
        for p in level:  # a curvature of next to nothing may have hidden such a ridge
            if not _members(self._ridges, len(heading))[p]:
                self.geometry, ridge = _fix(self.geometry, p)
                self._ridges.append(ridge)
        limits.undetermined |= _members(self._ridges, len(heading)) & (limits.edge == 0)
        for ridge in self._ridges:
            (limits.runaways if heading[ridge.members].all() else limits.ridges).append(ridge)
        # The others' errors are those with each runaway where it is, which is as good as at its end.
        while (
            loose := (heading != 0) & self.geometry.free & (self.geometry.unsure | (self.geometry.se > _BOUNDLESS))
        ).any():
            self.geometry, ridge = _fix(self.geometry, _leader(self.geometry.se * loose))
            limits.runaways.append(ridge)

    def found_higher(self) -> bool:
        here = self._top.evaluation
        there = self.highest.evaluation
        return self.highest.loglik > self._top.loglik + _HIGHER + 4 * np.hypot(here.mcse, there.mcse) + here.truncation


def find_limits(run: Run, settings: Settings) -> Limits:
    """Probe the run's optimum, and leave it with the geometry of the parameters that the data determine.

    A profile may rise above the optimum. The run then climbs on from there.
    """
    for moves in range(_MOST_MOVES + 1):
        top = run.optimum
        engine = run.engine
        assert top is not None
        assert engine is not None
        prober = _Prober(run, engine, settings)
        prober.bound_edges()
        prober.follow_doubts()
        if not prober.found_higher() or moves == _MOST_MOVES or run.em_estimate is not None:
            break
        engine = engine.fork(max(engine.remaining, top.nearby_work), Look.AFRESH)
        higher = try_ascent(engine, prober.highest.values, settings.precision, watch=run.watch)
        if higher is None or higher.loglik < top.loglik:
            break
        run.engine = engine
        if not top.is_peak:
            run.merge(top, higher)
        rank(run, [higher, top, *run.others])
    _settle_the_rest(run, prober, settings)
    return prober.limits


def _settle_the_rest(run: Run, prober: _Prober, settings: Settings) -> None:
    """Take the other parameters to their optimum, with those that the profiles hold still where the profiles put them.

    A climb on a ridge may have left them short of it, and they must make up for one that is put at its lower end.
    """
    assert run.optimum is not None
    assert run.engine is not None
    fixed = run.optimum.geometry.free & ~prober.geometry.free
    top = prober.furthest
    if top is run.optimum and not fixed.any():
        return
    here = top.evaluation
    sunk = fixed & (prober.limits.edge < 0) & (edge_side(here) < 0)
    if run.engine.exact or sunk.any():
        engine = run.engine.fork(max(run.engine.remaining, top.nearby_work))
        values = here.values * np.exp(-top.geometry.coordinates.to_edge * sunk)
        if settled := try_ascent(engine, values, settings.precision, fixed=fixed):
            run.engine = engine
            run.move_top(settled)
            return
    run.move_top(replace(run.optimum, geometry=prober.geometry, step=newton_step(prober.geometry)))
