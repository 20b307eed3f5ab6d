"""The distribution of a species' first count, as `initial` gives it: a certain count, or one of SciPy's."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError

NEGLIGIBLE = 1e-14  # the probability in each tail of a distribution that is left out of its bulk
_LEAST_LOG_CHANCE = -690.0  # of a count in a tail, so that its chance is still a double
_LEAST_TAIL = 1000  # counts that a tail may hold however narrow the bulk is; otherwise four times the bulk
_TILT_STEPS = 30  # Newton's steps; a mean beyond the last count is never reached, so they need an end
_TILT_NEAR = 0.1  # standard deviations from the mean that is aimed at, which is near enough for a proposal
_NO_VARIANCE = 1e-9  # below this all the weight is on one count, and tilting moves nothing


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution on counts. Draws need only its bulk, but a measurement can put all the weight on its tails."""

    counts: np.ndarray
    chances: np.ndarray
    tails: np.ndarray | None = None  # (2, n) the counts beyond the bulk, and their chances
    cut_at: tuple[float, ...] = ()  # the last counts listed, on the sides where the distribution goes on

    @classmethod
    def certain(cls, count: float) -> "Distribution":
        return cls(np.array([float(count)]), np.ones(1))

    @property
    def mean(self) -> float:
        return float(self.chances @ self.counts)

    @property
    def variance(self) -> float:
        return float(self.chances @ (self.counts - self.mean) ** 2)

    @property
    def whole(self) -> "Distribution":
        """Return the same distribution, with its tails among its `counts`."""
        if self.tails is None:
            return self
        both = np.hstack([[self.counts, self.chances], self.tails])
        counts, chances = both[:, np.argsort(both[0])]
        return Distribution(counts, chances, cut_at=self.cut_at)

    def weighted(self, log_weight: np.ndarray) -> tuple[float, "Distribution"]:
        """Return the log of the mean of a weight given for each count, and the distribution reweighted by it."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.chances) + log_weight
        if (top := logs.max()) == -np.inf:
            return top, self
        chances = np.exp(logs - top)
        return top + np.log(chances.sum()), Distribution(self.counts, chances / chances.sum(), cut_at=self.cut_at)

    def tilted(self, mean: float) -> "Distribution":
        """Multiply the chances by an exponential in the count, to move the mean as near to `mean` as it can go."""
        distribution, slope = self, 0.0
        for _ in range(_TILT_STEPS):
            gap, variance = mean - distribution.mean, distribution.variance
            if abs(gap) <= _TILT_NEAR * variance**0.5 or variance < _NO_VARIANCE:
                break
            slope += np.clip(gap / variance, -1.0, 1.0)
            distribution = self.weighted(slope * (self.counts - self.mean))[1]
        return distribution

    @property
    def bulk(self) -> np.ndarray:
        """Return the mask of the counts that are not in a negligible tail."""
        return np.minimum(np.cumsum(self.chances), np.cumsum(self.chances[::-1])[::-1]) > NEGLIGIBLE


def read_distribution(species: str, given: Any) -> Distribution:
    """Check one entry of `initial`, and list its counts and their chances."""
    if isinstance(given, Distribution):
        return given
    where = f"`initial` for {species!r}"
    given = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not 0 <= float(given) <= _limits.COUNT or float(given) % 1:
            raise DataError(f"{where} must be a whole number from 0 to {_limits.COUNT:.0e}, not {given!r}.")
        return Distribution.certain(float(given))
    try:
        low, high = float(given.ppf(NEGLIGIBLE)), float(given.ppf(1 - NEGLIGIBLE))
        counts = np.arange(low, high + 1) if high - low < _limits.INITIAL_COUNTS else np.empty(0)
        chances = np.asarray(given.pmf(counts), float)
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            f"{where} must be a count or a frozen discrete SciPy distribution, like scipy.stats.poisson(20)."
        ) from None
    if low < 0 or low % 1 or not abs(chances.sum() - 1) < 1e-6:
        raise DataError(
            f"{where} must put all its probability on counts from 0 up, and on at most {_limits.INITIAL_COUNTS:,}."
        )
    return Distribution(counts[chances > 0], chances[chances > 0] / chances.sum(), *_tails(given, low, high))


def _tails(given: Any, low: float, high: float) -> tuple[np.ndarray | None, tuple[float, ...]]:
    """Return the counts below `low` and above `high` that have a chance, and where those lists had to be cut."""
    steps = np.arange(1, np.clip(4 * (high - low), _LEAST_TAIL, _limits.INITIAL_COUNTS) + 1)
    parts, cut_at = [], []
    for edge, counts in ((low, low - steps[steps <= low]), (high, high + steps)):
        with np.errstate(all="ignore"):
            logs = given.logpmf(counts) if hasattr(given, "logpmf") else np.log(given.pmf(counts))
        kept = (logs > _LEAST_LOG_CHANCE) & (np.arange(len(counts)) < len(steps) - 1)
        parts.append([counts[kept], np.exp(logs[kept])])
        if (logs[~kept] > -np.inf).any():
            cut_at.append(float(np.append(edge, counts[kept])[-1]))
    tails = np.hstack(parts)
    return tails if tails.size else None, tuple(cut_at)
