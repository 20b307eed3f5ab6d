"""The kinds of noise by which a measurement may differ from the true count.

A new kind needs a subclass of `Noise` here, its probabilities in `kernels.noise`, and an entry in the lists by which
`data.observations` and `cli` find a kind from its name.
"""

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.kernels import noise as kernel


class Noise:
    """A kind of noise knows its number in `kernels.noise`, which gives its probabilities, and how to draw from it."""

    _kind: ClassVar[int]
    _most: ClassVar[float] = math.inf  # the upper limit of the argument

    @property
    def _argument(self) -> float | str:
        """The noise's one field holds a number, or the name of a parameter."""
        return next(iter(vars(self).values()))

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the mask of the values `seen` that are empty, or possible from one of the `counts`."""
        return np.ones(len(seen), bool)

    def _draw(self, counts: np.ndarray, argument: float, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def __post_init__(self) -> None:
        given, where = self._argument, f"{type(self).__name__}'s `{next(iter(vars(self)))}`"
        number = float(given) if isinstance(given, numbers.Real) and not isinstance(given, bool) else math.nan
        if not (given.isidentifier() if isinstance(given, str) else 0 < number <= min(self._most, 1e100)):
            bound = "positive" if self._most == math.inf else f"above 0 and at most {self._most:g}"
            raise ModelError(f"{where} must be a number that is {bound}, or the name of a parameter, not {given!r}.")


@dataclass(frozen=True)
class NormalNoise(Noise):
    """The measurement is the count plus a normal error. `sd` is a number, or the name of a parameter to estimate."""

    sd: float | str
    _kind = kernel.NORMAL

    def _draw(self, counts: np.ndarray, argument: float, generator: np.random.Generator) -> np.ndarray:
        return generator.normal(counts, argument)


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The measurement is Poisson with mean `scale` times the count. `scale` is a number, or a parameter's name."""

    scale: float | str = 1.0
    _kind = kernel.POISSON

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return ~(seen > 0) | (counts.max() > 0)

    def _draw(self, counts: np.ndarray, argument: float, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(argument * counts)


@dataclass(frozen=True)
class BinomialNoise(Noise):
    """Each individual is detected with the probability `p`, which is a number or the name of a parameter."""

    p: float | str
    _kind = kernel.BINOMIAL
    _most = 1.0

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.isnan(seen) | (np.isin(seen, counts) if self.p == 1 else seen <= counts.max())

    def _draw(self, counts: np.ndarray, argument: float, generator: np.random.Generator) -> np.ndarray:
        return generator.binomial(counts.astype(np.int64), argument)
