"""Climbs on values that begin at a known estimate: for profiles at any level, and for a bootstrap's new data."""

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.profiles import Point, Side
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.fisher_scoring import Misfit
from pymc_frem.estimation.surface.climb import Climb
from pymc_frem.estimation.surface.search import climb_from, finish
from pymc_frem.likelihood.leaps.engine import LeapingFilter

_UNKNOWN = 1e6  # the error of a slope that was not worked out
_SHARES = np.linspace(0.2, 1.0, 5) ** 2  # of the fall at its end, at which a profile is shown


def climbed_again(
    engine: LeapingFilter, values: np.ndarray, tolerance: float, seed: Seed, falls: tuple[float, float] | None = None
) -> Climb:
    """Climb from `values`. The ends of the profiles are checked at the `falls`; see `Climb`."""
    logs = np.log(values)
    climb = climb_from(engine, Misfit(logs, *engine.gaussian.information(logs, np.eye(len(logs)))), seed)
    climb.falls = falls or climb.falls
    finish(climb, tolerance, Settings.max_iterations, lambda _: None)
    return climb


def side_of(climb: Climb, origin: np.ndarray, p: int, sign: int, fall: float) -> Side:
    """Read one side of a profile off a climb's surface. Its places are distances in the log from `origin`."""
    side = Side([Point(0.0, 0.0, 0.0, 0.0, _UNKNOWN)], origin)
    if (summit := climb.summit) is None:
        return side
    surface = summit.surface
    for end in (summit.end(p, sign, share * fall) for share in _SHARES):
        place = sign * (surface.chart.logs(end.z)[p] - np.log(origin[p]))
        if end.at_edge and (p, sign) in climb.ends and climb.ends[p, sign].at_edge:  # only that one was checked
            side.end = np.inf
        if end.at_edge or not climb.is_found(end):
            return side
        if place > side.points[-1].place:
            side.points.append(Point(place, summit.loglik - float(surface.at(end.z)), climb.doubt(end), 0.0, _UNKNOWN))
    if len(side.points) > 1:
        before, last = side.points[-2:]
        side.end = last.place
        side.end_mcse = last.fall_error * (last.place - before.place) / (last.fall - before.fall)
    return side
