"""The kinds of noise by which a measurement may differ from the true count.

A new kind needs a subclass of `Noise` here, its probabilities in `kernels.noise`, and a variance
in `kernels.approximations.linear_noise`.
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
    _most: ClassVar[float] = math.inf  # the upper limit of the arguments
    _whole: ClassVar[bool] = True  # whether its measurements are counts

    @property
    def _arguments(self) -> tuple[float | str, ...]:
        """Each of the noise's fields holds a number, or the name of a parameter."""
        return tuple(vars(self).values())

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the mask of the values `seen` that are empty, or possible from one of the `counts`."""
        return np.ones(len(seen), bool)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def __post_init__(self) -> None:
        for field, given in vars(self).items():
            number = float(given) if isinstance(given, numbers.Real) and not isinstance(given, bool) else math.nan
            fits = 0 < number <= min(self._most, 1e100) or (number == 0 and field == "offset")
            if not (given.isidentifier() if isinstance(given, str) else fits):
                bound = "positive" if self._most == math.inf else f"above 0 and at most {self._most:g}"
                raise ModelError(
                    f"{type(self).__name__}'s `{field}` must be a number that is {bound}, or the name of a parameter, "
                    f"not {given!r}."
                )


@dataclass(frozen=True)
class NormalNoise(Noise):
    """The measurement is the count plus a normal error. `sd` is a number, or the name of a parameter to estimate."""

    sd: float | str
    _kind = kernel.NORMAL
    _whole = False

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.normal(counts, arguments[0])


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The measurement is Poisson with mean `scale` times the count. `scale` is a number, or a parameter's name."""

    scale: float | str = 1.0
    _kind = kernel.POISSON

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return ~(seen > 0) | (counts.max() > 0)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(arguments[0] * counts)


@dataclass(frozen=True)
class BinomialNoise(Noise):
    """Each individual is detected with the probability `p`, which is a number or the name of a parameter."""

    p: float | str
    _kind = kernel.BINOMIAL
    _most = 1.0

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.isnan(seen) | (np.isin(seen, counts) if self.p == 1 else seen <= counts.max())

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.binomial(counts.astype(np.int64), arguments[0])


@dataclass(frozen=True)
class NegativeBinomialNoise(Noise):
    """Overdispersed reports: the mean m is `scale` times the count, and the variance is m + m^2 / `size`.

    Each is a number, or the name of a parameter to estimate.
    """

    size: float | str
    scale: float | str = 1.0
    _kind = kernel.NEGATIVE_BINOMIAL

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return ~(seen > 0) | (counts.max() > 0)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        size = min(arguments[0], 1e30)
        return generator.poisson(generator.gamma(size, arguments[1] * counts / size))


@dataclass(frozen=True)
class LogNormalNoise(Noise):
    """The log of the measurement is normal about log(`scale` * count + `offset`), as for fluorescence.

    Each is a number, or the name of a parameter to estimate.
    """

    sd: float | str
    scale: float | str = 1.0
    offset: float | str = 0.0
    _kind = kernel.LOG_NORMAL
    _whole = False

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.isnan(seen) | (counts.max() > 0) | (self.offset != 0)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return (arguments[1] * counts + arguments[2]) * generator.lognormal(0.0, arguments[0], np.shape(counts))


KINDS: dict[str, type[Noise]] = {kind.__name__: kind for kind in Noise.__subclasses__()}
