"""The lines of a model that say what a name is, like `time: t`, `b in (-inf, inf)` and `W = white(sd)`, and `step:`."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pymc_frem._errors import ModelError
from pymc_frem.network.environment import RateNoise, read_noise
from pymc_frem.network.expression import NAME, Expression, fold, is_name, parse, substitute
from pymc_frem.network.printing import as_text
from pymc_frem.tables.entries import split_entry

POSITIVE = 0.0, math.inf  # the range of a parameter that declares none
_KIND = re.compile(r"(time|covariates?)\s*:(.*)", re.DOTALL | re.IGNORECASE)
_RANGE = re.compile(r"([^@=()]*?)\s+in\s*[(\[](.*)[)\]]", re.DOTALL)
_STEP = re.compile(r"step\s*:([^@>]*)", re.DOTALL)
_COVARIATE = re.compile(rf"\s*({NAME})\s*")


@dataclass
class Declarations:
    """What the lines read so far have declared."""

    time: str | None = None
    covariates: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the levels of a column of text, or none
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    positive: list[str] = field(default_factory=list)  # declared in (0, inf), which answers a query about the name
    places: dict[str, tuple[int, str]] = field(default_factory=dict)  # the number and text of each name's line
    _ends: dict[str, list[Expression]] = field(default_factory=dict)
    noises: tuple[RateNoise, ...] = ()
    step: float | None = None  # the longest, if the model moves in fixed steps

    @property
    def conditions(self) -> tuple[str, ...]:
        """The names whose values come from the data: the time, if it has a name, and the covariates."""
        return (*([] if self.time is None else [self.time]), *self.covariates)

    def read(self, number: int, line: str) -> bool:
        """Take in a line, and tell whether it is a declaration."""
        if match := _KIND.fullmatch(line):
            listed = _listed(match[2])
            if match[1].lower() != "time":
                self.covariates |= listed
            elif len(listed) > 1 or any(listed.values()) or self.time is not None:
                raise ModelError("time has one name, as in `time: t`")
            else:
                [self.time] = listed
        elif len(line) < 10_000 and (match := _RANGE.fullmatch(line)):
            listed, ends = _listed(match[1]), parse(match[2].replace("∞", "inf"))
            if len(ends) != 2 or any(listed.values()):
                raise ModelError("a range has two ends, as in `a in (0, 1)` or `b in (-inf, inf)`")
            self._ends |= dict.fromkeys(listed, ends)
        elif noise := read_noise(line):
            listed = {noise.name: ()}
            self.noises = (*self.noises, noise)
        else:
            return False
        for name in listed:
            if name in self.places:
                raise ModelError(f"{name!r} is already declared on line {self.places[name][0]}")
            self.places[name] = number, line
        return True

    def settle(self, name: str, constants: Mapping[str, float]) -> None:
        """Work out the ends of a name's range, if it has one, now that the constants are known."""
        if name not in self._ends:
            return
        low, high = (_end(end, constants) for end in self._ends.pop(name))
        if not low < high:
            raise ModelError("the lower end of a range comes first")
        if name in constants:
            if not low <= constants[name] <= high:
                raise ModelError(f"the constant {name} = {constants[name]:g} is outside this range")
        elif (low, high) == POSITIVE:
            self.positive.append(name)
        else:
            self.ranges[name] = low + 0.0, high + 0.0

    @property
    def walks(self) -> list[str]:
        """The names of the Brownian motions."""
        return [noise.name for noise in self.noises if not noise.is_white]

    @property
    def declined(self) -> str | None:
        """Say why only leaps can serve the model, if a line of these makes it so."""
        if self.step is not None:
            return f"The model moves in fixed steps, by its line `step: {as_text(self.step)}`."
        return f"The model has noise in its rates, by its line `{self.noises[0].line}`." if self.noises else None

    def range_of(self, name: str) -> tuple[float, float] | None:
        """Return a name's declared range. An entry that no line of the model reads has that of its bare name."""
        return self.ranges.get(name) or self.ranges.get(split_entry(name)[0])

    def renamed(self, meanings: Mapping[str, str | float]) -> "Declarations":
        """Return the declarations once some parameters are others, which then have both ranges, or are numbers."""
        ranges: dict[str, tuple[float, float]] = {}
        for name, (low, high) in (dict.fromkeys([*self.positive, *meanings], POSITIVE) | self.ranges).items():
            if isinstance(new := meanings.get(name, name), str):
                before = ranges.get(new, (low, high))
                ranges[new] = max(low, before[0]), min(high, before[1])
        asked = {meanings.get(name, name) for name in self.positive}
        positive = [name for name, ends in ranges.items() if ends == POSITIVE and name in asked]
        ranges = {name: ends for name, ends in ranges.items() if ends != POSITIVE}
        noises = tuple(noise._replace(sd=substitute(noise.sd, meanings)) for noise in self.noises)
        return replace(self, ranges=ranges, positive=positive, noises=noises)

    def lines(self) -> list[str]:
        """Write the declarations as text that reads back."""
        lines = [] if self.time is None else [f"time: {self.time}"]
        if self.covariates:
            entries = [f"{name} {json.dumps(levels)}" if levels else name for name, levels in self.covariates.items()]
            lines.append("covariates: " + ", ".join(entries).replace("#", r"\u0023"))
        lines += [] if self.step is None else [f"step: {as_text(self.step)}"]
        lines += [noise.line for noise in self.noises]
        ranges = self.ranges | dict.fromkeys(self.positive, POSITIVE)
        return lines + [f"{name} in {range_text(ends)}" for name, ends in ranges.items()]


def is_step(line: str) -> bool:
    return bool(_STEP.fullmatch(line))


def read_step(line: str, constants: Mapping[str, float]) -> float:
    """Read the length in a line `step: 1`."""
    lengths = [fold(part, constants) for part in parse(line.partition(":")[2])]
    if len(lengths) != 1 or not isinstance(lengths[0], float) or lengths[0] <= 0:
        raise ModelError("a step is one positive number or constant, as in `step: 1`")
    return lengths[0]


def range_text(ends: tuple[float, float]) -> str:
    return f"({as_text(float(ends[0]))}, {as_text(float(ends[1]))})"


def split_declaration(line: str) -> tuple[str, str, str] | None:
    """Return what stands before a declaration's list of names, that list, and what follows. Other lines give None."""
    if match := _KIND.fullmatch(line):
        return f"{match[1]}: ", match[2], ""
    if len(line) < 10_000 and (match := _RANGE.fullmatch(line)):
        return "", match[1], f" in ({match[2]})"
    return None


def declares_covariates(line: str) -> bool:
    return bool((match := _KIND.fullmatch(line.lstrip("\ufeff").strip())) and match[1].lower() != "time")


def _end(expression: Expression, constants: Mapping[str, float]) -> float:
    if (text := as_text(expression).lower()) in ("inf", "-inf"):
        return float(text)
    if not isinstance(number := fold(expression, constants), float):
        raise ModelError("the ends of a range are numbers, constants, inf or -inf")
    return number


def _listed(text: str) -> dict[str, tuple[str, ...]]:
    """Read names between commas, each perhaps with a list of levels."""
    entries, at = {}, 0
    while True:
        if not (match := _COVARIATE.match(text, at)) or not is_name(match[1]):
            raise ModelError("a declaration lists names, with commas between them")
        if match[1] in entries:
            raise ModelError(f"{match[1]!r} is listed twice")
        levels, at = list[str](), match.end()
        if text[at : at + 1] == "[":
            try:
                levels, at = json.JSONDecoder().raw_decode(text, at)
            except (ValueError, RecursionError):
                levels = []
            if not levels or not all(isinstance(level, str) for level in levels) or len(set(levels)) < len(levels):
                raise ModelError('levels are different texts in double quotes, as in `covariates: site ["A", "B"]`')
        entries[match[1]], rest = tuple(levels), text[at:].lstrip()
        if not rest:
            return entries
        at = len(text) - len(rest) + 1 if rest[0] == "," else len(text)
