"""What is known of a count at the start of a path."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError

_TAIL = 1e-14


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution on counts, listed out to where its tails are below rounding."""

    counts: np.ndarray
    chances: np.ndarray

    @classmethod
    def certain(cls, count: float) -> "Law":
        return cls(np.array([float(count)]), np.ones(1))

    @property
    def mean(self) -> float:
        return float(self.chances @ self.counts)

    @property
    def variance(self) -> float:
        return float(self.chances @ (self.counts - self.mean) ** 2)


def read_law(species: str, given: Any) -> Law:
    if isinstance(given, Law):
        return given
    where = f"`initial` for {species!r}"
    given = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not 0 <= float(given) <= _limits.COUNT or float(given) % 1:
            raise DataError(f"{where} must be a whole number from 0 to {_limits.COUNT:.0e}, not {given!r}.")
        return Law.certain(float(given))
    try:
        low, high = float(given.ppf(_TAIL)), float(given.ppf(1 - _TAIL))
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
    return Law(counts[chances > 0], chances[chances > 0] / chances.sum())
