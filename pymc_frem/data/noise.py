"""The kinds of noise by which a measurement may differ from the true count.

All that is known of a kind stands in its subclass of `Noise` here, and in its branches of `kernels.noise`.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.kernels import noise as kernel
from pymc_frem.network.expression import is_name
from pymc_frem.tables.numerals import label_key

_USUAL_SIZE = 5.0  # a first guess at an overdispersion
_USUAL_COUNT = 20.0  # and at a count whose scale is unknown


class Noise:
    """A kind of noise knows its number in `kernels.noise`, which gives its probabilities, and how to draw from it."""

    _kind: ClassVar[int]
    _flag: ClassVar[str | None] = None  # its name on the command line
    _scale: ClassVar[int | None] = None  # which of its arguments multiplies the count
    _offset: ClassVar[int | None] = None  # and which is added to that
    _most: ClassVar[float] = math.inf  # the upper limit of the arguments
    _whole: ClassVar[bool] = True  # whether its measurements are counts
    _positive: ClassVar[bool] = False  # whether they are never 0
    _thins: ClassVar[bool] = False  # whether it picks among individuals, and so needs a whole count
    _takes_negative: ClassVar[bool] = False  # whether the count may be below 0, as a change may

    @property
    def _arguments(self) -> tuple[float | str, ...]:
        """Each of the noise's fields holds a number, or the name of a parameter."""
        return tuple(vars(self).values())

    def _with(self, meanings: Mapping[Any, str | float]) -> "Noise":
        """Return the same noise with its parameters replaced by their meanings: other names, or numbers."""
        return type(self)(*(meanings.get(argument, argument) for argument in self._arguments))

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the mask of the values `seen` that are empty, or possible from one of the `counts`."""
        has_offset = self._offset is not None and self._arguments[self._offset] != 0
        keeps_zero = self._scale is not None and not has_offset
        return ~(seen > 0) | (counts.max() > 0) | (not keeps_zero)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        """Guess at the arguments from the measurements, which are about `ratio` times a count if that is known."""
        return ()

    def __post_init__(self) -> None:
        for field, given in vars(self).items():
            number = float(given) if isinstance(given, numbers.Real) and not isinstance(given, bool) else math.nan
            fits = 0 < number <= min(self._most, 1e100) or (number == 0 and field == "offset")
            if not (is_name(given) if isinstance(given, str) else fits):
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
    _flag = "normal"
    _whole = False
    _takes_negative = True

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return (0.1 + 0.3 * np.diff(seen, prepend=seen[0]).std(),)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.normal(counts, arguments[0])


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The measurement is Poisson with mean `scale` times the count. `scale` is a number, or a parameter's name."""

    scale: float | str = 1.0
    _kind = kernel.POISSON
    _flag = "poisson"
    _scale = 0

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return (ratio,)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(arguments[0] * counts)


@dataclass(frozen=True)
class BinomialNoise(Noise):
    """Each individual is detected with the probability `p`, which is a number or the name of a parameter."""

    p: float | str
    _kind = kernel.BINOMIAL
    _flag = "binomial"
    _scale = 0
    _thins = True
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
    _flag = "negative-binomial"
    _scale = 1

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return _USUAL_SIZE, ratio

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
    _flag = "lognormal"
    _scale = 1
    _offset = 2
    _whole = False
    _positive = True

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        sd = 0.05 + 0.3 * np.diff(np.log(seen), prepend=np.log(seen[0])).std()
        return sd, ratio if has_count else seen.mean() / _USUAL_COUNT, seen.min()

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return (arguments[1] * counts + arguments[2]) * generator.lognormal(0.0, arguments[0], np.shape(counts))


@dataclass(frozen=True)
class Misclassification(Noise):
    """Noise for the column `state`: a stage may be recorded as another.

    `chances` maps a true stage to the stages that it may be recorded as, and each of those to its probability or to the
    name of a parameter: `{"Well": {"Ill": "e12"}, "Ill": {"Well": 0.1}}`. The rest is recorded rightly.
    """

    chances: Mapping[Any, Mapping[Any, float | str]]
    _most = 1.0

    @property
    def _arguments(self) -> tuple[float | str, ...]:
        return tuple(chance for row in self.chances.values() for chance in row.values())

    def _with(self, meanings: Mapping[Any, str | float]) -> Noise:
        rows = self.chances.items()
        return Misclassification({true: {key: meanings.get(x, x) for key, x in row.items()} for true, row in rows})

    def __post_init__(self) -> None:
        given = self.chances
        if not (isinstance(given, Mapping) and all(isinstance(row, Mapping) for row in given.values())):
            raise ModelError("Misclassification takes a dict by true and recorded stage, like {'Well': {'Ill': 0.1}}.")
        for true, chances in given.items():
            for x in chances.values():
                if not (is_name(x) if isinstance(x, str) else isinstance(x, numbers.Real) and 0 <= float(x) <= 1):
                    raise ModelError(
                        f"Misclassification of {true!r} has {x!r}, which is no probability and no parameter's name."
                    )
            if sum(x for x in chances.values() if not isinstance(x, str)) >= 1:
                raise ModelError(f"The chances that {true!r} is misread must add up to less than 1.")
        rows = {label_key(true): {label_key(key): x for key, x in by_label.items()} for true, by_label in given.items()}
        if sum(map(len, rows.values())) < len(self._arguments):
            raise ModelError("Misclassification names a stage twice.")
        object.__setattr__(self, "chances", rows)


KINDS: dict[str, type[Noise]] = {kind.__name__: kind for kind in Noise.__subclasses__()}
