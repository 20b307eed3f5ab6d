"""Rounds of noisy values over a cloud of points, and the surface through all of them.

The fresh points of a round first check the last surface, and only then join the next. A climb moves the cloud to the
top of the likelihood, and an SRN then moves it on to its posterior.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.surface.chart import knee_range
from pymc_frem.estimation.surface.regression import Surface, Values, fit_surface, terms_for, usual_fall, without_bias
from pymc_frem.estimation.verdict.limits import BOUND_FALL
from pymc_frem.likelihood.leaps.engine import LeapingFilter

CLOUD = 500  # points
FIRST_PARTICLES = 128
ROUGH_NOISE = 2.0  # in the values, within which a top is known well enough to be compared with others
REPEATS = 8  # at the centre in each round
FULL_ROUNDS = 3  # of the largest size, after which more would hardly improve a surface
PLAIN_MISS = 3.0  # standard errors
_TRIALS = 4  # passes at a new top
_MOST_PARTICLES = 2**16
_QUIET = 0.3  # a noise below which more points serve better than more particles
_FIRST_SHARE = 0.1  # of the budget, that a first round may take
_TWICE = 0.25  # the share of a round's passes that repeat another's point, and so show the noise
_WILDEST_PAIR = 20.0  # times the median, up to which a squared difference counts; a normal one seldom passes that
_LARGEST_ROUND = 4  # times the first
_LEAST_LOGP = -50.0  # of a row, below which its fall counts only in its log
_IMPOSSIBLE = 1e3  # the fall beyond that, for a row that no particle can give


class Tilt(NamedTuple):
    """The slope, in a surface's chart, of the change that leaps twice as long make, and its covariance."""

    slope: np.ndarray
    noise: np.ndarray


def softened(logp: np.ndarray) -> np.ndarray:
    """Keep a row that no particle explains from outweighing all others."""
    below = np.minimum(np.maximum(_LEAST_LOGP - logp, 0.0) / -_LEAST_LOGP, _IMPOSSIBLE)
    return np.where(logp < _LEAST_LOGP, _LEAST_LOGP * (1 + np.log1p(below)), logp)


class Rounds:
    """All the values that one search has asked of an `engine`. Its points are logs of so many parameters."""

    def __init__(self, engine: LeapingFilter, size: int, seed: Seed) -> None:
        self.engine = engine
        self.generator = seed.generator()
        self.particles = FIRST_PARTICLES
        self.points = self._first_points = 24 + 8 * size  # that are taken from the cloud in a round
        self.values: list[Values] = []
        self.noise = np.inf  # of a value near the centre
        self.full_rounds = 0
        self._size = size
        self._temperature = 1.0  # of the latest cloud
        self._guiding: list[Values] = []  # those of the Gaussian filter
        self._number = 0  # of rounds so far
        self._factor = 1.0  # a value's variance over its unevenness

    def _evaluate(self, logs: np.ndarray, coarseness: float = 1.0, *, typical: bool = True) -> Values:
        leaps = self.engine.leaps
        found = self.engine.passes(np.exp(logs), self.particles, coarseness, typical=typical)
        by_sequence = np.add.reduceat(softened(found.logp), leaps.sequences.first[:-1], axis=1)
        value = np.nan_to_num(by_sequence @ leaps.sequences.count, nan=-np.inf)
        unevenness = (np.nan_to_num(found.concentration, nan=1.0) - 1 / self.particles) @ leaps.weight**2
        each = np.ones(len(logs))
        return Values(logs, value, unevenness, self.particles * each, self._number * each, by_sequence)

    def _chosen(self, cloud: np.ndarray) -> np.ndarray:
        return cloud[self.generator.permutation(len(cloud))[: self.points]]

    def _learn_noise(self, one: Values, other: Values) -> None:
        """Compare pairs of passes at the same points. The lowest points are left out, as they are the wildest."""
        level = np.maximum(one.value + other.value, -1e300)
        used = np.flatnonzero((level > -1e300) & (level >= np.quantile(level, 0.25)))
        if not used.size:
            return
        one, other = one.take(used), other.take(used)
        squares = (one.value - other.value) ** 2
        variance = np.minimum(squares, _WILDEST_PAIR * np.median(squares)).sum()
        factor = float(np.clip(variance / max((one.unevenness + other.unevenness).sum(), 1e-12), 0.5, 30.0))
        self._factor = (2 * factor + self._factor) / 3 if self._number else factor

    def work(self, further: int = 0) -> float:
        """Return the work of the next round, if it has so many `further` points."""
        return (self.points + REPEATS + _TRIALS + further) * self.particles * self.engine.cost

    def _choose_particles(self, centre: np.ndarray) -> None:
        """Begin with so many that the values can be told from their noise, as far as a first round can afford."""
        while 2 * self.work() < _FIRST_SHARE * self.engine.budget.allowed:
            at_centre = self._evaluate(np.tile(centre, (REPEATS, 1))).value
            if not np.isfinite(at_centre).all() or at_centre.std(ddof=1) < ROUGH_NOISE:
                return
            self.particles *= 2

    def look(self, centre: np.ndarray, cloud: np.ndarray, temperature: float, further: np.ndarray) -> Values | None:
        """Evaluate the `centre` a few times, then part of a `cloud` of this `temperature`, then the `further` points.

        None means that the model was hardly anywhere valid.
        """
        self._temperature = temperature
        if not self._number:
            self._choose_particles(centre)
        twice = int(_TWICE * self.points)
        chosen = self._chosen(cloud)
        chosen[-twice:] = chosen[:twice]
        fresh = self._evaluate(np.vstack([np.tile(centre, (REPEATS, 1)), chosen, further]))
        if np.isfinite(fresh.value).sum() < REPEATS:
            return None
        first = np.append(np.arange(0, REPEATS, 2), REPEATS + np.arange(twice))
        second = first + np.where(first < REPEATS, 1, len(chosen) - twice)
        self._learn_noise(fresh.take(first), fresh.take(second))
        self._number += 1
        self.noise = float(self._factor * np.quantile(fresh.unevenness, 0.3)) ** 0.5
        self.values.append(fresh)
        return fresh

    def _misses(self, surface: Surface, top: float, fresh: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points within the usual fall from the `top`, what the surface misses there, and their variance."""
        z = surface.chart.of(fresh.logs)
        expected = surface.at(z)
        near = surface.chart.holds(z) & (expected > top - self._temperature * usual_fall(self._size))
        variance = self._factor * fresh.unevenness[near]
        misses = without_bias(fresh.value[near], variance) - expected[near]
        largest = 4 * np.sqrt(np.median(np.append(variance, 0.0)) + self._temperature**2 / 4)
        return z[near], misses.clip(-largest, largest), variance

    def misfit(self, surface: Surface, top: float, fresh: Values) -> float:
        """Return how far a surface misses fresh values, beyond its own error and theirs. The highest count most."""
        z, misses, variance = self._misses(surface, top, fresh)
        if len(misses) < REPEATS:
            return np.inf
        weights = 1 / (1 + (np.maximum(top - surface.at(z), 0.0) / BOUND_FALL) ** 2)
        weights /= weights.sum()
        terms = surface.terms.at(z)
        terms -= weights @ terms
        variance += (terms @ surface.covariance * terms).sum(axis=1)
        # The variances are themselves known only roughly.
        explained = weights @ variance * (1.3 + 2 * np.sqrt(2 * weights @ weights))
        return float(max(weights @ (misses - weights @ misses) ** 2 - explained, 0.0) ** 0.5)

    def bears_out(self, surface: Surface, start: np.ndarray, top: np.ndarray) -> bool:
        """Tell whether fresh passes at a `top` show half of the gain from `start` that a surface promises.

        They join the latest round, so that the next surface does not make a false promise again.
        """
        fresh = self._evaluate(np.tile(surface.chart.logs(top), (_TRIALS, 1)), typical=False)
        fresh = replace(fresh, round=fresh.round - 1)
        self.values[-1] = Values.stack([self.values[-1], fresh])
        found = without_bias(fresh.value, np.array(self.noise**2)).mean()
        halfway = (surface.at(start) + surface.at(top)) / 2
        return bool(found > halfway - PLAIN_MISS * self.noise / _TRIALS**0.5 - surface.temperature / 2)

    def refutes(self, surface: Surface, z: np.ndarray) -> np.ndarray:
        """Tell for each of some points z whether fresh passes put it far below where a surface does."""
        twice = surface.chart.logs(z).repeat(2, axis=0)
        fresh = self._evaluate(twice, typical=False).value.reshape(-1, 2).max(axis=1)
        return np.asarray(fresh < surface.at(z) - PLAIN_MISS * np.hypot(self.noise, surface.error(z)) - BOUND_FALL)

    def surface(self, cloud: np.ndarray, further: np.ndarray, knees: np.ndarray) -> Surface:
        """Fit all the values, over the latest `cloud` and out to some `further` points."""
        covered = np.vstack([cloud, np.tile(further, (CLOUD // 100, 1))])
        logs = np.vstack([cloud[: len(terms_for(self._size)) + self._first_points], further])
        each = np.ones(len(logs))
        guided = self.engine.guide(logs)
        self._guiding.append(Values(logs, guided, 0 * each, each, self._number * each, guided[:, None]))
        values, guiding = Values.stack(self.values), Values.stack(self._guiding)
        bounds = knee_range(self.engine.guide, np.median(covered, axis=0))
        return fit_surface(values, guiding, covered, knees, bounds, self._temperature, self._factor)

    def enlarge(self) -> None:
        """Double the next round, in its particles or in its points."""
        if self.noise > _QUIET and self.particles < _MOST_PARTICLES:
            self.particles *= 2
        elif self.points < min(_LARGEST_ROUND * self._first_points, CLOUD / 2):
            self.points *= 2
        elif self.full_rounds > FULL_ROUNDS and self.particles < _MOST_PARTICLES:
            self.particles *= 2  # only a tight tolerance comes this far
        else:
            self.full_rounds += 1

    def tilt(self, surface: Surface, top: float, cloud: np.ndarray) -> Tilt | None:
        """Measure the leaps at fresh points of the `cloud`. None means that too few of those were near the `top`."""
        z, misses, _ = self._misses(surface, top, self._evaluate(self._chosen(cloud), 2.0))
        if len(z) <= 2 * self._size:
            return None
        design = np.column_stack([np.ones(len(z)), z])
        inverse = np.linalg.pinv(design.T @ design)
        line = inverse @ design.T @ misses
        return Tilt(line[1:], inverse[1:, 1:] * np.mean((misses - design @ line) ** 2))

    def shorten_leaps(self) -> bool:
        """Halve the leaps and drop the values so far, if the budget leaves room to make them again."""
        if is_possible := self.engine.remaining >= 8 * self.work() and self.engine.tighten(0.5):
            self.values = []
            self.full_rounds = 0
        return is_possible
