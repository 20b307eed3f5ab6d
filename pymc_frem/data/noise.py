"""How a measurement may differ from the true count."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.kernels import noise


class Noise:
    _kind: ClassVar[int]
    _most: ClassVar[float] = math.inf

    @property
    def _argument(self) -> float | str:
        return next(iter(vars(self).values()))

    def _can_give(self, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The mask of the values `seen` that are empty, or possible from one of the `counts`."""
        if self._kind == noise.BINOMIAL:
            return np.isnan(seen) | (np.isin(seen, counts) if self._argument == 1 else seen <= counts.max())
        return ~(seen > 0) | (self._kind == noise.NORMAL or counts.max() > 0)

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
    _kind = noise.NORMAL


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """The measurement is Poisson with mean `scale` times the count. `scale` is a number, or a parameter's name."""

    scale: float | str = 1.0
    _kind = noise.POISSON


@dataclass(frozen=True)
class BinomialNoise(Noise):
    """Each individual is detected with the probability `p`, which is a number or the name of a parameter."""

    p: float | str
    _kind = noise.BINOMIAL
    _most = 1.0


class Instruments:
    """The noise of each species in use, and the parameters: the network's, then those of the noise.

    Inside the package a probability is held as its odds, so that every parameter is positive and unbounded.
    """

    def __init__(self, rates: Sequence[str], noise: Sequence[Noise | None]) -> None:
        self.kinds = np.array([noise.EXACT if model is None else model._kind for model in noise])
        arguments = [1.0 if model is None else model._argument for model in noise]
        kinds: dict[str, int] = {}
        for name, kind in zip(arguments, self.kinds, strict=True):
            if isinstance(name, str) and (name in rates or kinds.setdefault(name, kind) != kind):
                raise ModelError(f"{name!r} names the noise of a species, and also a rate or another kind of noise.")
        self.rates, self.names = len(rates), (*rates, *kinds)
        self.slots = np.array([self.names.index(a) if isinstance(a, str) else -1 for a in arguments])
        self.odds = np.array([kinds.get(name) == noise.BINOMIAL for name in self.names], bool)
        self._fixed = np.array([1.0 if isinstance(a, str) else a for a in arguments], float)

    def inward(self, given: np.ndarray, what: str) -> np.ndarray:
        """The users' values (..., parameters) as the package holds them."""
        bad = (given == 0) & (np.arange(len(self.names)) >= self.rates) | (given > 1) & self.odds
        if bad.any():
            name = self.names[np.argwhere(bad)[0][-1]]
            raise ModelError(f"`{what}` gives {name!r} the value {given[bad][0]:g}, which its noise cannot have.")
        return np.where(self.odds, given / np.maximum(1.0 - given, 1e-17), given)

    def outward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.odds, 1.0 / (1.0 + 1.0 / values), values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of the users' values in the logs of the package's."""
        return np.where(self.odds, values / (1.0 + values) ** 2, values)

    def arguments(self, values: np.ndarray) -> np.ndarray:
        """Each species' sd, scale or p."""
        return np.where(self.slots >= 0, np.append(self.outward(values), 1.0)[self.slots], self._fixed)

    def draw(self, values: np.ndarray, counts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Measurements of the true `counts` (..., species)."""
        seen = counts.astype(float)
        for s, (kind, argument) in enumerate(zip(self.kinds, self.arguments(values), strict=True)):
            if kind == noise.NORMAL:
                seen[..., s] = generator.normal(counts[..., s], argument)
            elif kind == noise.POISSON:
                seen[..., s] = generator.poisson(argument * counts[..., s])
            elif kind == noise.BINOMIAL:
                seen[..., s] = generator.binomial(counts[..., s].astype(np.int64), argument)
        return seen

    def measure(self, values: np.ndarray, seen: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """For rows (n, species): the log-probability (n,), its score and its information (n, parameters)."""
        out = np.empty((3, *states.shape))
        seen, states = (np.array(np.broadcast_to(a, states.shape), float, order="C") for a in (seen, states))
        noise.measure_all(self.kinds, self.arguments(values), seen, states, out)
        owner = self.slots[:, None] == np.arange(len(self.names))
        return out[0].sum(axis=1), out[1] @ owner, out[2] @ owner
