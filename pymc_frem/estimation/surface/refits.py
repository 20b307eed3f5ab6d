"""Climbs on values that begin at a known estimate: for profiles at any level, and for a bootstrap's new data."""

import numpy as np

from pymc_frem._interrupts import Deadline, OutOfTime
from pymc_frem._workers import Seed
from pymc_frem.estimation.exchange import Quantity
from pymc_frem.estimation.profiles import Point, Side
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.fisher_scoring import Misfit
from pymc_frem.estimation.surface.climb import Climb
from pymc_frem.estimation.surface.search import climb_from, finish
from pymc_frem.likelihood.leaps.engine import LeapingFilter

_UNKNOWN = 1e6  # the error of a slope that was not worked out
_SHARES = np.linspace(0.2, 1.0, 5) ** 2  # of the fall at its end, at which a profile is shown


def climbed_again(
    engine: LeapingFilter,
    values: np.ndarray,
    tolerance: float,
    seed: Seed,
    falls: tuple[float, float] | None = None,
    deadline: Deadline | None = None,
) -> Climb:
    """Climb from `values`. The ends of the profiles are checked at the `falls`; see `Climb`.

    No round begins after a `deadline`.
    """
    logs = np.log(values)
    climb = climb_from(engine, Misfit(logs, *engine.gaussian.information(logs, np.eye(len(logs)))), seed)
    climb.falls = falls or climb.falls
    try:
        finish(climb, tolerance, Settings.max_iterations, lambda _: (deadline or Deadline(None)).check())
    except OutOfTime:
        climb.check_open_ends()
    return climb


def side_of(climb: Climb, origin: np.ndarray, p: int | Quantity, sign: int, fall: float) -> Side:
    """Read one side of a parameter's or a quantity's profile off a climb's surface.

    Its places are distances in the log from the `origin`.
    """
    side = Side([Point(0.0, 0.0, 0.0, 0.0, _UNKNOWN)], origin)
    if (summit := climb.summit) is None or not climb.ends:
        return side
    surface = summit.surface

    def height(logs: np.ndarray) -> np.ndarray:
        return sign * (p.height(logs) if isinstance(p, Quantity) else logs[:, p])

    for share in _SHARES:
        end = summit.end_of(height, share * fall) if isinstance(p, Quantity) else summit.end(p, sign, share * fall)
        [place] = height(surface.chart.logs(end.z[None])) - height(np.log(origin)[None])
        if end.at_edge:  # only the parameters' own ends were checked
            reached = enumerate(summit.edges_at(end.z).tolist()) if isinstance(p, Quantity) else [(p, sign)]
            if any(edge in climb.ends and climb.ends[edge].at_edge for edge in reached):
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
