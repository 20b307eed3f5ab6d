"""The distribution of a species' first count, as `initial` gives it.

It is a certain count, one of SciPy's, or text like `binomial(38000, eta)`, whose arguments are expressions. It may
differ by path.
"""

import numbers
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, InvalidLaw, ModelError, TooWide
from pymc_frem.data.noise import BinomialNoise, NegativeBinomialNoise, PoissonNoise, with_meanings
from pymc_frem.network.expression import Expression, evaluate, fold, names, nearest_count, parse, substitute
from pymc_frem.network.printing import as_text

_TEXT = re.compile(r"(poisson|binomial|negative_binomial|round)\s*\((.*)\)", re.IGNORECASE | re.DOTALL)
NEGLIGIBLE = 1e-14  # the probability in each tail of a distribution that is left out of its bulk
_LEAST_LOG_CHANCE = -690.0  # of a count in a tail, so that its chance is still a double
_LEAST_TAIL = 1000  # counts that a tail may hold however narrow the bulk is; otherwise four times the bulk
_TILT_STEPS = 30  # Newton's steps; a mean beyond the last count is never reached, so they need an end
_TILT_NEAR = 0.1  # standard deviations from the mean that is aimed at, which is near enough for a proposal
_POISSON_SIZE = 1e9  # of a negative binomial over its mean, from which SciPy's loses more digits than it differs by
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

    def of(self, label: Any) -> "Distribution":
        return self

    def at(self, numbers: Mapping[str, float]) -> "Distribution":
        return self

    def given(self, meanings: Mapping[str, Expression]) -> "Distribution":
        return self

    def moments(self, numbers: Mapping[str, float]) -> tuple[float, float]:
        return self.mean, self.variance

    def draw(self, numbers: Mapping[str, float], size: int, generator: np.random.Generator) -> np.ndarray:
        return (
            self.counts.repeat(size) if len(self.counts) == 1 else generator.choice(self.counts, size, p=self.chances)
        )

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
            gap = mean - distribution.mean
            variance = distribution.variance
            if abs(gap) <= _TILT_NEAR * variance**0.5 or variance < _NO_VARIANCE:
                break
            slope += np.clip(gap / variance, -1.0, 1.0)
            distribution = self.weighted(slope * (self.counts - self.mean))[1]
        return distribution

    def bulk(self, tail: float = NEGLIGIBLE) -> np.ndarray:
        """Return the mask of the counts that are not within the probability `tail` of either end."""
        return np.minimum(np.cumsum(self.chances), np.cumsum(self.chances[::-1])[::-1]) > tail


@dataclass(frozen=True, eq=False)
class Remainder(Distribution):
    """A count that is an `expression` in uncertain ones. It lists only a usual value, which `Start` replaces."""

    expression: Expression = 0.0


@dataclass(frozen=True)
class Parametric:
    """A count that arises from so many `trials` as a measurement with this `noise` would. One of them reads a name."""

    noise: BinomialNoise | PoissonNoise | NegativeBinomialNoise
    trials: Expression

    @property
    def text(self) -> str:
        arguments = [as_text(argument) for argument in self.noise._expressions]
        if isinstance(self.noise, BinomialNoise):
            trials = as_text(self.trials)
            return trials if self.noise.p == 1 else f"binomial({trials}, {arguments[0]})"
        is_poisson = isinstance(self.noise, PoissonNoise)
        return f"poisson({arguments[0]})" if is_poisson else f"negative_binomial({arguments[1]}, {arguments[0]})"

    @property
    def names(self) -> list[str]:
        return [name for part in (self.trials, *self.noise._expressions) for name in names(part)]

    def of(self, label: Any) -> "Parametric":
        return self

    def given(self, meanings: Mapping[str, Expression]) -> "Distribution | Parametric":
        """Replace names by their meanings, and list the counts if none is left."""
        trials = fold(substitute(self.trials, meanings), {})
        if isinstance(trials, float):
            read_distribution("a start", trials)  # which refuses a number that is no count
        if trials == 0 or with_meanings(self.noise._arguments[self.noise._scale or 0], meanings) == 0:
            return Distribution.certain(0.0)
        noise: Any = self.noise._with(meanings)
        count = Parametric(noise, trials)
        return count if count.names else count.at({})

    def _terms(self, numbers: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """Return the trials, the mean for each and the size. One that reads a name with no number is taken as usual."""

        def value(expression: Expression, usual: float) -> Any:
            with np.errstate(all="ignore"):
                return evaluate(expression, numbers) if all(name in numbers for name in names(expression)) else usual

        arguments = self.noise._expressions
        size = value(arguments[0], 1.0) if isinstance(self.noise, NegativeBinomialNoise) else np.inf
        each = value(arguments[self.noise._scale or 0], 0.5 if isinstance(self.noise, BinomialNoise) else 1.0)
        return value(self.trials, 1.0), each, size

    def moments(self, numbers: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the mean and the variance. The `numbers` may be arrays."""
        trials, each, size = self._terms(numbers)
        return trials * each, trials * each * (1.0 + each / size - each * isinstance(self.noise, BinomialNoise))

    @property
    def mean(self) -> float:
        return float(self.moments({})[0])

    def at(self, numbers: Mapping[str, Any]) -> Distribution:
        return _listed(*self._checked(numbers))

    def draw(self, numbers: Mapping[str, float], size: int, generator: np.random.Generator) -> np.ndarray:
        """Draw counts without listing them, which for a wide distribution takes far longer."""
        is_binomial, trials, each, shape = self._checked(numbers)
        if is_binomial:
            return generator.binomial(int(trials), each, size).astype(float)
        means = each * (generator.gamma(shape, 1 / shape, size) if shape < np.inf else np.ones(size))
        if means.max() > _limits.COUNT:
            raise TooWide(f"A first count with the mean {each:.3g} passes the limit of {_limits.COUNT:.0e}.")
        return generator.poisson(means).astype(float)

    def _invalid(self, numbers: Mapping[str, Any]) -> InvalidLaw:
        where = ", ".join(f"{name} = {np.asarray(numbers[name]).item():.6g}" for name in dict.fromkeys(self.names))
        return InvalidLaw(f"The start {self.text!r} is no distribution at {where}. Declare ranges that keep it one.")

    def _checked(self, numbers: Mapping[str, Any]) -> tuple[bool, float, float, float]:
        trials, each, size = (float(np.asarray(term).item()) for term in self._terms(numbers))
        is_binomial = isinstance(self.noise, BinomialNoise)
        if not (0 <= each <= (1.0 if is_binomial else np.inf) and size > 0 and trials >= 0 and trials % 1 == 0):
            raise self._invalid(numbers)
        return is_binomial, trials, each, size


@dataclass(frozen=True)
class Rounded(Parametric):
    """One of the two whole numbers around a mean, with the chances that keep that mean.

    The mean is held as that of a Poisson `noise`, so its names are read as any others are.
    """

    @classmethod
    def of_mean(cls, mean: Expression) -> "Distribution | Parametric":
        if not isinstance(mean, float):
            return cls(PoissonNoise(as_text(mean)), 1.0)
        low = np.floor(mean := nearest_count(mean))
        whole = read_distribution("a start", low)  # which refuses a number that is no count
        return whole if low == mean else Distribution(low + np.arange(2), np.array([1 - mean + low, mean - low]))

    @property
    def text(self) -> str:
        return f"round({as_text(self.noise._expressions[0])})"

    def given(self, meanings: Mapping[str, Expression]) -> "Distribution | Parametric":
        return self.of_mean(fold(substitute(self.noise._expressions[0], meanings), {}))

    def moments(self, numbers: Mapping[str, Any]) -> tuple[Any, Any]:
        """The variance is that of the rounding on average, so that an approximation stays smooth."""
        mean = self._terms(numbers)[1]
        return mean, np.minimum(mean, 1 / 6)

    def at(self, numbers: Mapping[str, Any]) -> Distribution:
        if not (mean := self._checked(numbers)[2]) <= _limits.COUNT:
            raise self._invalid(numbers)
        count = self.of_mean(mean)
        assert isinstance(count, Distribution)
        return count

    def draw(self, numbers: Mapping[str, float], size: int, generator: np.random.Generator) -> np.ndarray:
        return self.at(numbers).draw(numbers, size, generator)


@lru_cache(maxsize=256)
def _listed(is_binomial: bool, trials: float, each: float, size: float) -> Distribution:
    from scipy import stats

    if trials * each == 0 or (is_binomial and each == 1):
        return Distribution.certain(trials * each)
    if is_binomial:
        law = _Unfrozen(stats.binom, int(trials), each)
    elif size > _POISSON_SIZE * (1.0 + each):
        law = _Unfrozen(stats.poisson, each)
    else:
        law = _Unfrozen(stats.nbinom, size, size / (size + each))
    try:
        listed_counts = read_distribution("", law)
    except DataError:
        raise TooWide(f"A first count with the mean {trials * each:.3g} spreads over too many counts.") from None
    assert isinstance(listed_counts, Distribution)
    return listed_counts


class _Unfrozen:
    """One of SciPy's distributions with its arguments. Freezing one takes longer than all that is then asked of it."""

    def __init__(self, family: Any, *arguments: float) -> None:
        self._family = family
        self._arguments = arguments

    def __getattr__(self, method: str) -> Any:
        return lambda at: getattr(self._family, method)(at, *self._arguments)


@dataclass(frozen=True, eq=False)
class ByPath:
    """A distribution for each path, by the text of its label."""

    priors: Mapping[str, Distribution | Parametric]

    def of(self, label: Any) -> Distribution | Parametric | None:
        return self.priors.get(label_text(label))

    @property
    def mean(self) -> float:
        return float(np.mean([prior.mean for prior in self.priors.values()]))


Prior = Distribution | Parametric | ByPath


def species_read(prior: Prior | None, species: Container[str]) -> list[str]:
    """List the `species` that an entry of `initial` reads, if it is a plain count such as `N - I`."""
    if not (isinstance(prior, Parametric) and prior.noise == BinomialNoise(1.0)):
        return []
    return [name for name in dict.fromkeys(names(prior.trials)) if name in species]


def has_remainder(prior: Prior) -> bool:
    counts = prior.priors.values() if isinstance(prior, ByPath) else [prior]
    return any(isinstance(count, Remainder) for count in counts)


def label_text(label: Any) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def without_paths(prior: Prior, labels: Container[str]) -> Prior:
    if not isinstance(prior, ByPath):
        return prior
    return ByPath({label: count for label, count in prior.priors.items() if label not in labels})


def _from_text(species: str, text: str) -> Distribution | Parametric:
    """Read a count, `poisson(mean)`, `binomial(trials, probability)` or `negative_binomial(mean, size)`."""
    where = f"`initial` for {species!r} is {text[:60]!r}"
    match = _TEXT.fullmatch(text.strip())
    kind = match[1].lower() if match else ""
    try:
        parts = [fold(part, {}) for part in parse(match[2] if match else text)]
    except ModelError:
        parts = []
    if len(parts) != 1 + kind.endswith("binomial"):
        raise DataError(
            f"{where}. As text it is a count, or is like 'poisson(I0)', 'binomial(38000, eta)', "
            "'negative_binomial(mean, size)' or 'round(N * eta)'. Each of those numbers may be an expression."
        )
    if kind == "round":
        return Rounded.of_mean(parts[0])
    trials = 1.0 if kind in ("poisson", "negative_binomial") else parts[0]
    if isinstance(trials, float):
        count = read_distribution(species, trials)
        if not kind or trials == 0:
            return count
    first, *others = (part if isinstance(part, float) else as_text(part) for part in parts)
    try:
        if kind == "negative_binomial":
            return Parametric(NegativeBinomialNoise(others[0], first), trials).given({})
        noise = PoissonNoise(first) if kind == "poisson" else BinomialNoise(others[0] if kind else 1.0)
    except ModelError:
        raise DataError(f"{where}, one of whose arguments is out of range.") from None
    return Parametric(noise, trials).given({})


def read_distribution(species: str, given: Any) -> Distribution | Parametric:
    """Check one entry of `initial`, and list its counts and their chances."""
    if isinstance(given, Distribution | Parametric):
        return given
    if isinstance(given, str):
        return _from_text(species, given)
    where = f"`initial` for {species!r}"
    given = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not 0 <= float(given) <= _limits.COUNT or float(given) % 1:
            raise DataError(f"{where} must be a whole number from 0 to {_limits.COUNT:.0e}, not {given!r}.")
        return Distribution.certain(float(given))
    try:
        low = float(given.ppf(NEGLIGIBLE))
        high = float(given.ppf(1 - NEGLIGIBLE))
        counts = np.arange(low, high + 1) if high - low < _limits.INITIAL_COUNTS else np.empty(0)
        chances = np.asarray(given.pmf(counts), float)
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            f"{where} must be a count or a frozen discrete SciPy distribution, like scipy.stats.poisson(20), or text."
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


def read_initial(given: Any) -> dict[str, Prior]:
    """Check `initial`: a dict by species, or a DataFrame with a row for each path, labelled by `path` or the index."""
    if not hasattr(given, "items"):
        raise DataError(f"`initial` must be a dict with species as its keys, not {type(given).__name__}.")
    if not hasattr(given, "columns"):
        return {
            name: entry if isinstance(entry, ByPath) else read_distribution(name, entry)
            for name, entry in given.items()
        }
    priors: dict[str, Prior] = {}
    for name, column in by_path_label(given, "species").items():
        filled = column.dropna()
        if cells := dict(zip(filled.index, filled.tolist(), strict=True)):
            distinct = {cell: read_distribution(name, cell) for cell in dict.fromkeys(cells.values())}
            priors[name] = ByPath({label: distinct[cell] for label, cell in cells.items()})
    return priors


def by_path_label(initial: Any, column: str) -> Any:
    """Index a DataFrame of starts by the text of its paths' labels. `column` says what each of its columns is."""
    frame = initial.set_index("path") if "path" in initial.columns else initial
    frame = frame.set_axis([label_text(label) for label in frame.index.tolist()])
    if not (frame.index.is_unique and frame.columns.is_unique):
        raise DataError(f"As a DataFrame, `initial` must have one row for each path, and one column for each {column}.")
    return frame
