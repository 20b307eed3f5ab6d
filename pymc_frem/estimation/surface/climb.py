"""A climb on values alone, round by round.

The cloud of each round is drawn around the top of the last surface. It is spread over a fall that stands out from the
filter's noise, and the rounds are doubled whenever one gains little. At the end the points include the ends of the
profiles, so that what is reported is what was checked. Each new top is tried by fresh passes before it is believed.

Where the values of a round differ too widely for any surface, only their order is used, as in an evolution strategy.
"""

from enum import Enum, auto
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.surface.regression import Values, usual_fall
from pymc_frem.estimation.surface.rounds import CLOUD, FULL_ROUNDS, REPEATS, ROUGH_NOISE, Rounds
from pymc_frem.estimation.surface.summit import End, Summit
from pymc_frem.estimation.verdict.limits import BOUND_FALL, INTERVAL_FALL
from pymc_frem.likelihood.leaps.engine import LEAP_SHARE, LeapingFilter

SIGNIFICANT = 2.0  # standard errors of a change with longer leaps, which noise alone may explain
_TOO_HOT = 6.0  # times the fall that a cloud was meant to have, beyond which no surface is fitted to it
_ELITE = 0.25  # the share of the points that the cloud then follows
_COOLING = 4.0  # the most by which the temperature falls in a round
_SURE_END = 0.25  # the standard error of the fall at the end of a profile that a climb aims at
_KNOWN_END = 1.0  # and that beyond which the end is not reported
_SURE_SURFACE = 0.3  # the misfit at fresh points that it aims at
_NEAR_THE_TOP = 0.5  # in log-likelihood, within which a fit that is shown to be has converged


class Fault(Enum):
    MOVING = auto()
    ROUGH = auto()  # no surface follows the values
    UNSURE = auto()  # their noise leaves the top in doubt


class Check(NamedTuple):
    """What the latest round showed of the surface before it."""

    gain: float  # by which the top rose
    misfit: float  # beyond the noise, at the fresh points


class Climb:
    """One climb from a normal cloud with this `centre` and `covariance` in the logs."""

    def __init__(self, engine: LeapingFilter, centre: np.ndarray, covariance: np.ndarray, seed: Seed) -> None:
        self.engine = engine
        self._size = size = len(centre)
        self.rounds = Rounds(engine, size, seed)
        self.least_temperature = 1 + 2 / size
        self.temperature = self.least_temperature
        self.centre = self.knees = centre
        self.cloud = self._normal_cloud(self.temperature * covariance)
        self.falls = INTERVAL_FALL, BOUND_FALL  # at the ends of an interval, and at the bound of an estimate at an edge
        self.summit: Summit | None = None
        self.check = Check(np.inf, np.inf)
        self.ends: dict[tuple[int, int], End] = {}  # by parameter and side
        self.iterates: list[np.ndarray] = []
        self.height = -np.inf  # of the centre of the latest round
        self.leap_shift = np.zeros(size)  # in standard errors

    def _normal_cloud(self, covariance: np.ndarray) -> np.ndarray:
        return self.rounds.generator.multivariate_normal(self.centre, covariance, CLOUD, check_valid="ignore")

    def advance(self) -> bool:
        """Do one round, and tell whether the model was valid anywhere in it."""
        summit = self.summit
        ends = np.empty((0, self._size))
        if summit is not None and self.ends:
            ends = summit.surface.chart.logs(np.array([end.z for end in self.ends.values()]))
        if (fresh := self.rounds.look(self.centre, self.cloud, self.temperature, ends)) is None:
            return False
        misfit = np.inf if summit is None else self.rounds.misfit(summit.surface, summit.loglik, fresh)
        self.height = float(np.median(fresh.value[:REPEATS]))
        lower, upper = np.quantile(np.maximum(fresh.value[REPEATS:], -1e300), [0.5, 0.9])
        meant = max(self.least_temperature, min(self.rounds.noise, self.temperature)) * usual_fall(self._size)
        if upper - lower > _TOO_HOT * meant:
            self._follow_the_best()
        else:
            self._follow_a_surface(ends, misfit)
        self.iterates.append(np.exp(self.centre))
        return True

    def _follow_the_best(self) -> None:
        """Move the cloud to the best points of the last two rounds, and stretch it along the way that it has moved."""
        recent = Values.stack(self.rounds.values[-2:])
        logs, first = np.unique(recent.logs, axis=0, return_index=True)
        best = logs[np.argsort(-recent.value[first], kind="stable")[: int(_ELITE * self.rounds.points)]]
        self.centre = self.knees = best.mean(axis=0)
        way = self.centre - np.median(self.cloud, axis=0)
        trimmed = self.cloud.clip(*np.quantile(self.cloud, [0.05, 0.95], axis=0))
        self.cloud = self._normal_cloud(0.7 * np.cov(best.T) + 0.2 * np.cov(trimmed.T) + 0.5 * np.outer(way, way))
        self.summit = None
        self.ends = {}
        self.check = Check(np.inf, np.inf)

    def _follow_a_surface(self, ends: np.ndarray, misfit: float) -> None:
        surface = self.rounds.surface(self.cloud, ends, self.knees)
        candidates = np.vstack([self.centre, self.cloud])
        self.summit = summit = Summit.of(surface, candidates, partial(self.rounds.bears_out, surface))
        before = surface.chart.of(self.centre)
        gain = summit.loglik - float(surface.at(before)) if surface.chart.holds(before) else np.inf
        self.check = Check(gain, misfit)
        self.centre, self.knees = summit.logs, surface.chart.knees
        self.temperature = max(self.least_temperature, self.rounds.noise / 2, surface.temperature / _COOLING)
        self.cloud = summit.cloud(self.cloud, self.temperature, self.rounds.generator)
        self.ends = {}
        if self.is_level and self.temperature < 2 * self.least_temperature:
            sides = [(p, sign) for p in range(self._size) for sign in (-1, 1) if sign != summit.edge[p]]
            self.ends = {(p, sign): summit.end(p, sign, self.falls[bool(summit.edge[p])]) for p, sign in sides}

    @property
    def is_level(self) -> bool:
        """Whether the latest round gained no more than its noise and its spread account for."""
        return self.check.gain < self.temperature * (0.5 + self._size / 8)

    @property
    def is_roughly_there(self) -> bool:
        is_cool = self.summit is not None and self.summit.surface.temperature < 2 * ROUGH_NOISE
        return self.is_level and is_cool and self.rounds.noise < ROUGH_NOISE and len(self.iterates) > 1

    def doubt(self, end: End) -> float:
        """Return the standard error of the fall at an `end`, or inf if the profile may go on."""
        assert self.summit is not None
        return np.inf if end.at_rim else float(self.summit.surface.error(end.z, self.summit.z))

    def is_found(self, end: End) -> bool:
        return self.doubt(end) <= _KNOWN_END

    @property
    def lacks_ends(self) -> bool:
        return not all(map(self.is_found, self.ends.values()))

    def has_arrived(self, tolerance: float) -> bool:
        """Tell whether fresh points bore the surface out, and it gives the estimates and the intervals precisely."""
        summit = self.summit
        if summit is None or not self.ends or summit.at_rim or self.temperature > self.least_temperature:
            return False
        is_checked = self.check.misfit <= _SURE_SURFACE and self.check.gain < _SURE_SURFACE
        has_ends = max(map(self.doubt, self.ends.values())) <= max(_SURE_END, tolerance)
        is_best = (is_checked and has_ends) or self.rounds.full_rounds > FULL_ROUNDS
        return bool(is_best and summit.shift(summit.slope_noise).max() <= tolerance)

    @property
    def fault(self) -> Fault | None:
        """What keeps the climb from being called converged, if anything does."""
        summit = self.summit
        if summit is None or summit.at_rim or not self.ends:
            return Fault.MOVING
        if self.check.misfit > max(2 * _SURE_SURFACE, self.rounds.noise):
            return Fault.ROUGH
        return Fault.UNSURE if summit.shortfall > _NEAR_THE_TOP else None

    @property
    def work(self) -> float:
        """That of the next round."""
        return self.rounds.work(len(self.ends))

    def refine(self, work: float) -> bool:
        """Plan the next round, a larger one if this was level. Tell whether it can be done with so much `work`."""
        if self.is_level and 2 * self.work <= work:
            self.rounds.enlarge()
        return self.work <= work

    def check_open_ends(self) -> None:
        """Drop the claim that a profile reaches the end of a range, unless fresh values bear it out.

        A chart squeezes all that lies far beyond a knee into almost no room, where a surface cannot show a cliff.
        """
        if self.summit is None or not (sides := [side for side, end in self.ends.items() if end.at_edge]):
            return
        refuted = self.rounds.refutes(self.summit.surface, np.array([self.ends[side].z for side in sides]))
        for side in compress(sides, refuted):
            self.ends[side] = self.ends[side]._replace(at_edge=False, at_rim=True)

    def measure_leaps(self) -> None:
        """Find how far the leaps move the estimates, from fresh points at which they are twice as long."""
        summit = self.summit
        assert summit is not None
        tilt = self.rounds.tilt(summit.surface, summit.loglik, self.cloud)
        if tilt is None:  # the cloud has not settled, which has a warning of its own
            return
        moved = summit.shift(np.outer(tilt.slope, tilt.slope))
        explained = SIGNIFICANT * summit.shift(tilt.noise + summit.slope_noise)
        self.leap_shift = LEAP_SHARE * np.sqrt(np.maximum(moved**2 - explained**2, 0.0))
