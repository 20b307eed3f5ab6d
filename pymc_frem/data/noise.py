"""The kinds of noise by which a measurement may differ from the true count.

All that is known of a kind stands in its subclass of `Noise` here, and in its branches of `kernels.noise`.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.kernels import noise as kernel
from pymc_frem.network.expression import Expression, fold, is_name, parse, substitute
from pymc_frem.network.indices import has_sum
from pymc_frem.network.printing import as_text
from pymc_frem.tables.numerals import label_key

_USUAL_SIZE = 5.0  # a first guess at an overdispersion
_USUAL_COUNT = 20.0  # and at a count whose scale is unknown


@lru_cache(maxsize=1024)
def read_argument(text: str) -> Expression:
    """Parse an argument of a noise or a start."""
    expression, *more = parse(text)
    if more:
        raise ModelError("it is one expression; write decimals with a point")
    return fold(expression, {})


def with_meanings(argument: Any, meanings: Mapping[str, Expression]) -> Any:
    """Replace the names in an argument, and return it as a number if none is left."""
    if not isinstance(argument, str):
        return argument
    expression = fold(substitute(read_argument(argument), meanings), {})
    return expression if isinstance(expression, float) else as_text(expression)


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
    _one_size: ClassVar[bool] = False  # whether its first argument alone says how large the errors are
    _released: ClassVar[int] = 3  # fields that every record of it holds

    @property
    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @property
    def _arguments(self) -> tuple[float | str, ...]:
        """Each of the noise's fields holds a number, or an expression as text."""
        return tuple(self._fields.values())

    @property
    def _expressions(self) -> tuple[Expression, ...]:
        return tuple(read_argument(x) if isinstance(x, str) else float(x) for x in self._arguments)

    @property
    def _record(self) -> list[Any]:
        """The fields as a result keeps them. Later ones are left out while they have their defaults."""
        given = list(self._fields.values())
        defaults = [field.default for field in fields(self)]  # type: ignore[arg-type]
        return given[: self._released] if given[self._released :] == defaults[self._released :] else given

    def _with(self, meanings: Mapping[Any, Expression]) -> "Noise":
        """Return the same noise with names replaced by their meanings."""
        return type(self)(*(with_meanings(argument, meanings) for argument in self._fields.values()))

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the mask of the values `seen` that are empty, or possible from one of the `counts`."""
        has_offset = self._offset is not None and self._arguments[self._offset] != 0
        keeps_zero = not (self._takes_negative or has_offset)
        return ~(seen > 0) | (counts.max() > 0) | (not keeps_zero)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        """Guess at the arguments from the measurements, which are about `ratio` times a count if that is known."""
        return ()

    def __post_init__(self) -> None:
        for field, given in zip(self._fields, self._arguments, strict=False):
            if reason := self._fault(field, given):
                bound = "positive" if self._most == math.inf else f"above 0 and at most {self._most:g}"
                raise ModelError(
                    f"{type(self).__name__}'s `{field}` must be a number that is {bound}, or the name of a parameter, "
                    f"or an expression, not {given!r}{reason}"
                )

    def _fault(self, field: str, given: Any) -> str | None:
        """End the sentence that refuses an argument, if it is not valid."""
        if has_sum(given):  # which only a network's groups can write out
            return None
        try:
            argument = read_argument(given) if isinstance(given, str) else given
        except ModelError as problem:
            return f": {problem}."
        if isinstance(given, str) and not isinstance(argument, float):
            return None
        number = float(argument) if isinstance(argument, numbers.Real) and not isinstance(argument, bool) else math.nan
        return None if 0 < number <= min(self._most, 1e100) or (number == 0 and field == "offset") else "."


@dataclass(frozen=True)
class NormalNoise(Noise):
    """The measurement is `scale` times the count, plus a normal error with the standard deviation `sd`.

    Each is a number, the name of a parameter to estimate, or an expression. If the measurement is `rounded`, it is a
    count, and all below 0.5 is 0.
    """

    sd: float | str
    scale: float | str = 1.0
    rounded: bool = False
    _flag = "normal"
    _scale = 1
    _takes_negative = True
    _one_size = True
    _released = 1

    @property
    def _kind(self) -> int:  # type: ignore[override]
        return kernel.ROUNDED_NORMAL if self.rounded else kernel.NORMAL

    @property
    def _whole(self) -> bool:  # type: ignore[override]
        return self.rounded

    @property
    def _arguments(self) -> tuple[float | str, ...]:
        return self.sd, self.scale

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rounded not in (True, False):
            raise ModelError(f"NormalNoise's `rounded` must be True or False, not {self.rounded!r}.")

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return 0.1 + 0.3 * np.diff(seen, prepend=seen[0]).std(), ratio

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        seen = generator.normal(arguments[1] * counts, arguments[0])
        return np.maximum(np.round(seen), 0.0) if self.rounded else seen


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The measurement is Poisson, with the mean `scale` times the count plus the background `offset`.

    Each is a number, the name of a parameter to estimate, or an expression.
    """

    scale: float | str = 1.0
    offset: float | str = 0.0
    _kind = kernel.POISSON
    _flag = "poisson"
    _scale = 0
    _offset = 1
    _one_size = True
    _released = 1

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return ratio, _background(seen)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(arguments[0] * counts + arguments[1])


def _background(seen: np.ndarray) -> float:
    return float(np.quantile(seen, 0.1)) / 2 + 0.2


@dataclass(frozen=True)
class BinomialNoise(Noise):
    """Each individual is detected with the probability `p`, which is a number, a parameter's name or an expression."""

    p: float | str
    _kind = kernel.BINOMIAL
    _flag = "binomial"
    _scale = 0
    _thins = True
    _one_size = True
    _most = 1.0

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.isnan(seen) | (np.isin(seen, counts) if self.p == 1 else seen <= counts.max())

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.binomial(counts.astype(np.int64), arguments[0])


@dataclass(frozen=True)
class NegativeBinomialNoise(Noise):
    """Overdispersed reports: the mean m is `scale` times the count plus `offset`, and the variance m + m^2 / `size`.

    Each is a number, the name of a parameter to estimate, or an expression.
    """

    size: float | str
    scale: float | str = 1.0
    offset: float | str = 0.0
    _kind = kernel.NEGATIVE_BINOMIAL
    _flag = "negative-binomial"
    _scale = 1
    _offset = 2
    _released = 2

    def _guesses(self, seen: np.ndarray, ratio: float, has_count: bool) -> tuple[float, ...]:
        return _USUAL_SIZE, ratio, _background(seen)

    def _draw(self, counts: np.ndarray, arguments: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        size = np.minimum(arguments[0], 1e30)
        return generator.poisson(generator.gamma(size, (arguments[1] * counts + arguments[2]) / size))


@dataclass(frozen=True)
class LogNormalNoise(Noise):
    """The log of the measurement is normal about log(`scale` * count + `offset`), as for fluorescence.

    Each is a number, the name of a parameter to estimate, or an expression.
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

    def _with(self, meanings: Mapping[Any, Expression]) -> Noise:
        rows = self.chances.items()
        return Misclassification({true: {k: with_meanings(x, meanings) for k, x in row.items()} for true, row in rows})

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
