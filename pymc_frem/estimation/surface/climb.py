"""A climb on values alone, round by round.

Each round evaluates fresh points from a cloud around the top. They first check the last surface, and only then join
the next, over which the cloud moves on. It is spread over a fall that stands out from the filter's noise, and the
particles are doubled whenever a round gains little. At the end the points include the ends of the profiles, so that
what is reported is what was checked.

Where the values of a round differ too widely for any surface, only their order is used, as in an evolution strategy.
"""

from typing import NamedTuple

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.surface.regression import Values, fit_surface, terms_for, usual_fall, without_bias
from pymc_frem.estimation.surface.summit import End, Summit
from pymc_frem.estimation.verdict.limits import BOUND_FALL, INTERVAL_FALL
from pymc_frem.likelihood.leaps.engine import LEAP_SHARE, LeapingFilter
from pymc_frem.likelihood.leaps.passes import Passes

FIRST_PARTICLES = 128
_MOST_PARTICLES = 2**16
_CLOUD = 500  # points
_REPEATS = 8  # at the top in each round, which show the noise
_QUIET = 0.3  # a noise in the values below which more points serve better than more particles
_ROUGH_NOISE = 2.0  # and one within which a top is known well enough to be compared with others
_FIRST_SHARE = 0.1  # of the budget, that a first round may take for that
_LARGEST_ROUND = 4  # times the first
_LEAST_LOGP = -50.0  # of a row, below which its fall counts only in its log
_IMPOSSIBLE = 1e3  # the fall beyond that, for a row that no particle can give
_TOO_HOT = 6.0  # times the fall that a cloud was meant to have, beyond which no surface is fitted to it
_ELITE = 0.25  # the share of the points that the cloud then follows
_FULL_ROUNDS = 3  # of the largest size, after which more would hardly improve a surface
_SIGNIFICANT = 2.0  # standard errors of a change with longer leaps, which noise alone may explain
_COOLING = 4.0  # the most by which the temperature falls in a round
_SURE_END = 0.25  # the standard error of the fall at the end of a profile that a climb aims at
_KNOWN_END = 1.0  # and that beyond which the end is not reported
SURE_SURFACE = 0.3  # the misfit at fresh points that it aims at


class Check(NamedTuple):
    """What the latest round showed of the surface before it."""

    gain: float  # by which the top rose
    misfit: float  # beyond the noise, at the fresh points


def softened(logp: np.ndarray) -> np.ndarray:
    """Keep a row that no particle explains from outweighing all others."""
    below = np.minimum(np.maximum(_LEAST_LOGP - logp, 0.0) / -_LEAST_LOGP, _IMPOSSIBLE)
    return np.where(logp < _LEAST_LOGP, _LEAST_LOGP * (1 + np.log1p(below)), logp)


class Climb:
    """One climb from a normal cloud with this `centre` and `covariance` in the logs."""

    def __init__(self, engine: LeapingFilter, centre: np.ndarray, covariance: np.ndarray, seed: Seed) -> None:
        self.engine = engine
        self._generator = seed.generator()
        self._size = size = len(centre)
        self.least_temperature = 1 + 2 / size
        self.temperature = self.least_temperature
        self._cloud = self._generator.multivariate_normal(
            centre, self.temperature * covariance, _CLOUD, check_valid="ignore"
        )
        self.centre = self._knees = centre
        self.particles = FIRST_PARTICLES
        self._points = self._first_points = 24 + 8 * size
        self._values: list[Values] = []
        self._guiding: list[Values] = []  # those of the Gaussian filter
        self._spreads: list[tuple[float, float]] = []  # at the top in each round: the variance and the unevenness
        self.falls = INTERVAL_FALL, BOUND_FALL  # at the ends of an interval, and at the bound of an estimate at an edge
        self.summit: Summit | None = None
        self.check = Check(np.inf, np.inf)
        self.ends: dict[tuple[int, int], End] = {}  # by parameter and side
        self.iterates: list[np.ndarray] = []
        self.height = -np.inf  # of the centre of the latest round
        self._full_rounds = 0
        self.noise = np.inf  # of a value near the top
        self.leap_shift = np.zeros(size)  # in standard errors

    def _summed(self, logs: np.ndarray, found: Passes) -> Values:
        weight = self.engine.leaps.weight
        value = np.nan_to_num(softened(found.logp) @ weight, nan=-np.inf)
        unevenness = (np.nan_to_num(found.concentration, nan=1.0) - 1 / self.particles) @ weight**2
        each = np.ones(len(logs))
        return Values(logs, value, unevenness, self.particles * each, len(self.iterates) * each)

    def _evaluate(self, logs: np.ndarray, coarseness: float = 1.0) -> Values:
        return self._summed(logs, self.engine.passes(np.exp(logs), self.particles, coarseness))

    def _chosen(self) -> np.ndarray:
        return self._cloud[self._generator.permutation(_CLOUD)[: self._points]]

    @property
    def _factor(self) -> float:
        """A value's variance over its unevenness. A median is safe from a round in which a pass lost a row."""
        ratios = [variance / max(unevenness, 1e-12) for variance, unevenness in self._spreads[-5:]]
        return float(np.clip(1.1 * np.median(ratios), 0.5, 30.0))

    def _misses(self, fresh: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points within the usual fall, what the surface misses there, and the variance that explains."""
        assert self.summit is not None
        surface = self.summit.surface
        z = surface.chart.of(fresh.logs)
        expected = surface.at(z)
        near = surface.chart.holds(z) & (expected > self.summit.loglik - self.temperature * usual_fall(self._size))
        variance = self._factor * fresh.unevenness[near]
        misses = without_bias(fresh.value[near], variance) - expected[near]
        largest = 4 * np.sqrt(np.median(np.append(variance, 0.0)) + self.temperature**2 / 4)
        return z[near], misses.clip(-largest, largest), variance

    def _misfit(self, fresh: Values) -> float:
        """Return how far the surface misses fresh values, beyond their noise. Those near the top count most."""
        assert self.summit is not None
        z, misses, variance = self._misses(fresh)
        if len(misses) < _REPEATS:
            return np.inf
        weights = 1 / (1 + ((self.summit.loglik - self.summit.surface.at(z)) / BOUND_FALL) ** 2)
        weights /= weights.sum()
        # The variances are themselves known only roughly.
        explained = weights @ variance * (1.3 + 2 * np.sqrt(2 * weights @ weights))
        return float(max(weights @ (misses - weights @ misses) ** 2 - explained, 0.0) ** 0.5)

    @property
    def next_work(self) -> float:
        return (self._points + _REPEATS + len(self.ends)) * self.particles * self.engine.cost

    def _choose_particles(self) -> None:
        """Begin with so many that the values can be told from their noise, as far as a first round can afford."""
        while 2 * self.next_work < _FIRST_SHARE * self.engine.budget.allowed:
            at_centre = self._evaluate(np.tile(self.centre, (_REPEATS, 1))).value
            if not np.isfinite(at_centre).all() or at_centre.std(ddof=1) < _ROUGH_NOISE:
                return
            self.particles *= 2

    def advance(self) -> bool:
        """Do one round, and tell whether the model was valid anywhere in it."""
        ends = [] if self.summit is None else [self.summit.surface.chart.logs(end.z) for end in self.ends.values()]
        if not self.iterates:
            self._choose_particles()
        fresh = self._evaluate(np.vstack([np.tile(self.centre, (_REPEATS, 1)), self._chosen(), *ends]))
        if np.isfinite(fresh.value).sum() < _REPEATS:
            return False
        at_top = fresh.take(np.flatnonzero(np.isfinite(fresh.value[:_REPEATS])))
        self._spreads.append((at_top.value.var(ddof=1), at_top.unevenness.mean()) if len(at_top) > 2 else (1.0, 1.0))
        self.noise = float(self._factor * np.quantile(fresh.unevenness, 0.3)) ** 0.5
        misfit = np.inf if self.summit is None else self._misfit(fresh)
        self._values.append(fresh)
        self.height = float(np.median(fresh.value[:_REPEATS]))
        lower, upper = np.quantile(np.maximum(fresh.value[_REPEATS:], -1e300), [0.5, 0.9])
        meant = max(self.least_temperature, min(self.noise, self.temperature)) * usual_fall(self._size)
        if upper - lower > _TOO_HOT * meant:
            self._follow_the_best()
        else:
            self._follow_a_surface(ends, misfit)
        self.iterates.append(np.exp(self.centre))
        return True

    def _follow_the_best(self) -> None:
        """Move the cloud to the best points of the last two rounds, and stretch it along the way that it has moved."""
        recent = Values.stack(self._values[-2:])
        logs, first = np.unique(recent.logs, axis=0, return_index=True)
        best = logs[np.argsort(-recent.value[first], kind="stable")[: int(_ELITE * self._points)]]
        middle = np.median(self._cloud, axis=0)
        self.centre = self._knees = best.mean(axis=0)
        spreads = [
            np.cov(points.T) for points in (best, self._cloud.clip(*np.quantile(self._cloud, [0.05, 0.95], axis=0)))
        ]
        covariance = 0.7 * spreads[0] + 0.2 * spreads[1] + 0.5 * np.outer(self.centre - middle, self.centre - middle)
        self._cloud = self._generator.multivariate_normal(self.centre, covariance, _CLOUD, check_valid="ignore")
        self.summit = None
        self.ends = {}
        self.check = Check(np.inf, np.inf)

    def _follow_a_surface(self, ends: list[np.ndarray], misfit: float) -> None:
        covered = np.vstack([self._cloud, *ends * (_CLOUD // 100)])
        logs = np.vstack([self._cloud[: len(terms_for(self._size)) + self._first_points], *ends])
        each = np.ones(len(logs))
        self._guiding.append(Values(logs, self.engine.guide(logs), 0 * each, each, len(self.iterates) * each))
        values, guiding = Values.stack(self._values), Values.stack(self._guiding)
        surface = fit_surface(values, guiding, covered, self._knees, self.temperature, self._factor)
        self.summit = summit = Summit.of(surface, np.vstack([self.centre, self._cloud]))
        before = surface.chart.of(self.centre)
        gain = summit.loglik - float(surface.at(before)) if surface.chart.holds(before) else np.inf
        self.check = Check(gain, misfit)
        self.centre, self._knees = summit.logs, surface.chart.knees
        self.temperature = max(self.least_temperature, self.noise / 2, surface.temperature / _COOLING)
        self._cloud = summit.cloud(self._cloud, self.temperature, self._generator)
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
        is_cool = self.summit is not None and self.summit.surface.temperature < 2 * _ROUGH_NOISE
        return self.is_level and is_cool and self.noise < _ROUGH_NOISE and len(self.iterates) > 1

    def doubt(self, end: End) -> float:
        """Return the standard error of the fall at an `end`, or inf if the profile may go on."""
        assert self.summit is not None
        return np.inf if end.at_rim else float(self.summit.surface.error(end.z, self.summit.z))

    def is_found(self, end: End) -> bool:
        return self.doubt(end) <= _KNOWN_END

    def has_arrived(self, tolerance: float) -> bool:
        """Tell whether fresh points bore the surface out, and it gives the estimates and the intervals precisely."""
        summit = self.summit
        if summit is None or not self.ends or summit.at_rim or self.temperature > self.least_temperature:
            return False
        is_checked = self.check.misfit <= SURE_SURFACE and self.check.gain < SURE_SURFACE
        has_ends = max(map(self.doubt, self.ends.values())) <= max(_SURE_END, tolerance)
        is_best = (is_checked and has_ends) or self._full_rounds > _FULL_ROUNDS
        return bool(is_best and summit.shift(summit.slope_noise).max() <= tolerance)

    def refine(self, work: float) -> bool:
        """Plan the next round, a larger one if this was level. Tell whether it can be done with so much `work`."""
        if self.is_level and 2 * self.next_work <= work:
            if self.noise > _QUIET and self.particles < _MOST_PARTICLES:
                self.particles *= 2
            elif self._points < min(_LARGEST_ROUND * self._first_points, _CLOUD / 2):
                self._points *= 2
            elif self._full_rounds > _FULL_ROUNDS and self.particles < _MOST_PARTICLES:
                self.particles *= 2  # only a tight tolerance comes this far
            else:
                self._full_rounds += 1
        return self.next_work <= work

    def measure_leaps(self) -> None:
        """Find how far the leaps move the estimates, from fresh points at which they are twice as long."""
        summit = self.summit
        assert summit is not None
        z, misses, _ = self._misses(self._evaluate(self._chosen(), 2.0))
        if len(z) <= 2 * self._size:  # the cloud has not settled, which has a warning of its own
            return
        design = np.column_stack([np.ones(len(z)), z])
        inverse = np.linalg.pinv(design.T @ design)
        line = inverse @ design.T @ misses
        noise = inverse[1:, 1:] * np.mean((misses - design @ line) ** 2) + summit.slope_noise
        excess = summit.shift(np.outer(line[1:], line[1:])) ** 2 - (_SIGNIFICANT * summit.shift(noise)) ** 2
        self.leap_shift = LEAP_SHARE * np.sqrt(np.maximum(excess, 0.0))

    def forget(self) -> None:
        """Drop the values so far, as the leaps have become shorter."""
        self._values = []
        self._full_rounds = 0
        self.leap_shift = 0 * self.leap_shift
