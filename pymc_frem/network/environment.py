"""Noise in the rates: the lines `W = white(sd)` and `B = brownian(sd)`, and how a law may read those names."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import NAME, Expression, fold, names, parse, substitute, without_factor
from pymc_frem.network.printing import as_text

_LINE = re.compile(rf"({NAME})\s*=\s*(white|brownian)\s*\(([^@]*)\)", re.DOTALL)


class RateNoise(NamedTuple):
    """White noise is a factor of mean 1, and Brownian motion starts from 0 with each path."""

    name: str
    kind: str  # "white" or "brownian"
    sd: Expression

    @property
    def is_white(self) -> bool:
        return self.kind == "white"

    @property
    def line(self) -> str:
        return f"{self.name} = {self.kind}({as_text(self.sd)})"

    def settled(self, meanings: Mapping[str, Expression], barred: Collection[str]) -> "RateNoise":
        """Put in the `meanings` of constants and definitions, after which only parameters may be left."""
        sd = fold(substitute(self.sd, meanings), {})
        if inside := [name for name in names(sd) if name in barred]:
            raise ModelError(f"the size of a noise can read constants and parameters, but not {inside[0]!r}")
        if isinstance(sd, float) and sd < 0:
            raise ModelError("the size of a noise cannot be negative")
        return self._replace(sd=sd)


def read_noise(line: str) -> RateNoise | None:
    if (match := _LINE.fullmatch(line)) is None:
        return None
    try:
        [sd] = parse(match[3])
    except ValueError:
        raise ModelError(f"a noise has one size, and a line to itself, as in `W = {match[2]}(sd)`") from None
    return RateNoise(match[1], match[2], sd)


def noises_in(propensity: Expression, noises: Iterable[RateNoise]) -> list[RateNoise]:
    """List the noises that a propensity reads, and refuse a way of reading them that has no meaning."""
    read = [noise for noise in noises if noise.name in set(names(propensity))]
    for noise in read:
        is_factor = without_factor(propensity, noise.name) is not None
        if noise.is_white and (not is_factor or sum(other.is_white for other in read) > 1):
            raise ModelError(
                f"white noise such as {noise.name!r} must multiply the whole rate, once and alone. Write a part of the "
                "rate that has no noise as a reaction of its own"
            )
        if is_factor and not noise.is_white:
            raise ModelError(f"{noise.name!r} can be negative, so it cannot multiply a rate. Write exp({noise.name})")
    return read


def at_rest(propensity: Expression, noises: Iterable[RateNoise]) -> Expression:
    """Return the propensity with white noise at 1 and Brownian motion at 0."""
    for noise in noises:
        whole = without_factor(propensity, noise.name) if noise.is_white else None
        propensity = substitute(propensity, {noise.name: 0.0}) if whole is None else whole
    return propensity
