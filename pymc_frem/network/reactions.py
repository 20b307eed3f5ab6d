"""The parser of reaction text, which turns lines like `S + I -> 2 I @ beta` into checked reactions and constants."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError, warn
from pymc_frem.network.changes import Change, read_change
from pymc_frem.network.declarations import Declarations, declares_covariates, is_step, read_step
from pymc_frem.network.definitions import Definition, Line, at_line, resolve
from pymc_frem.network.environment import at_rest, noises_in
from pymc_frem.network.expression import (
    NAME,
    Expression,
    as_number,
    call,
    evaluate,
    fold,
    is_name,
    names,
    parse,
    product,
    substitute,
)
from pymc_frem.network.laws.separation import separate
from pymc_frem.network.printing import as_text

Side = tuple[tuple[str, int], ...]
_NOTHING = ("0", "∅", "Ø", "")
# Neither pattern backtracks, which would take quadratic time on a long run of dashes or spaces.
_ARROW = re.compile(r"<-++>|<=>|(?<!-)-++>|=>")
_TERM = re.compile(rf"(?:([0-9]{{1,15}})\s*+\*?\s*+)?({NAME})")
_PLUS = re.compile(r"\+(?![^\[\]]{0,200}\])")  # but not that of a label such as 65+
_DEFINITION = re.compile(rf"({NAME})\s*=(.*)", re.DOTALL)
_LABEL = re.compile(rf"({NAME})\s*+:(.*)", re.DOTALL)
_QUOTED = re.compile(r'("(?:[^"\\]|\\.)*+"?)')
# What word processors make of the signs.
_TYPESET = str.maketrans({"→": "->", "⟶": "->", "⇌": "<->", "↔": "<->", "⇒": "=>", "−": "-", "–": "-", "\ufeff": ""})


@dataclass(frozen=True)
class Reaction:
    """One reaction as it was parsed. Its propensity is `coefficient` times `factor`; see `separation`."""

    reactants: Side
    products: Side
    rate: Expression  # as written
    mass_action: bool
    propensity: Expression  # with named expressions written out
    parameters: tuple[str, ...]
    coefficient: Expression
    factor: Expression
    inner: tuple[Expression, ...]
    label: str | None = None  # by which `fired` names it
    change: Change | None = None  # if it acts only at known times
    noisy: Expression | None = (
        None  # the propensity with its white noise and Brownian motions, which `propensity` lacks
    )

    @property
    def unknown_inner(self) -> list[int]:
        """The positions of the inner coefficients that parameters enter."""
        return [k for k, part in enumerate(self.inner) if any(name in self.parameters for name in names(part))]

    @property
    def equation(self) -> str:
        left, right = (
            " + ".join(s if n == 1 else f"{n} {s}" for s, n in side) or "0" for side in (self.reactants, self.products)
        )
        prefixes = "".join(f"{prefix}: " for prefix in (self.label, self.change and self.change.prefix) if prefix)
        return f"{prefixes}{left} {'->' if self.mass_action else '=>'} {right}"

    @property
    def line(self) -> str:
        return f"{self.equation} @ {as_text(self.rate)}"


class _Written(NamedTuple):
    """One reaction as it stands in its line."""

    reactants: Side
    products: Side
    rate: Expression
    mass_action: bool
    label: str | None
    change: Change | None


def _plain(raw: str) -> str:
    """Return a line with plain signs and without its comment. A covariate's levels stay as they were typed."""
    raw, kept = unicodedata.normalize("NFC", raw), []
    for k, part in enumerate(_QUOTED.split(raw) if declares_covariates(raw) else [raw]):
        text, comment, _ = (part, "", "") if k % 2 else part.translate(_TYPESET).partition("#")
        kept.append(text)
        if comment:
            break
    return "".join(kept).strip()


def _side(text: str) -> Side:
    """Read one side of an equation as pairs of a species and its number."""
    if text.strip() in _NOTHING:
        return ()
    counts: dict[str, int] = {}
    for term in map(str.strip, _PLUS.split(text)):
        match = _TERM.fullmatch(term)
        if match is None or not is_name(match[2]) or match[2] in _NOTHING or int(match[1] or 1) == 0:
            raise ModelError(f"{term[:40]!r} is not a species with a positive whole number before it, like `2 P`")
        if match[2] in ("time", "path"):
            raise ModelError(f"a species cannot be called {match[2]!r}, which names a column of the data")
        counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
    return tuple(counts.items())


def _directions(line: str) -> list[tuple[Side, Side, Expression, bool]]:
    """Read a line's one or two reactions, each as reactants, products, rate, and whether it is mass action."""
    equation, at, rate_text = line.partition("@")
    arrows = _ARROW.findall(equation)
    if len(arrows) != 1:
        raise ModelError("a reaction has one arrow (->, <-> or =>), as in `A + B -> C @ k`")
    if not at or not rate_text.strip():
        raise ModelError("the rate is missing; put it after @, as in `A -> B @ k`")
    left, right = map(_side, _ARROW.split(equation))
    if not left and not right:
        raise ModelError("there is no species on either side")
    pairs = [(left, right), (right, left)] if arrows[0][0] == "<" else [(left, right)]
    rates = parse(rate_text)
    if len(rates) != len(pairs):
        two = f"{arrows[0]} takes two rates, as in `@ kon, koff`"
        raise ModelError(two if len(pairs) == 2 else f"{arrows[0]} takes one rate; write decimals with a point")
    return [(*pair, rate, "-" in arrows[0]) for pair, rate in zip(pairs, rates, strict=True)]


def _written(line: str) -> Iterator[_Written]:
    """Read the reactions of a line, which may begin with a label, and then with the times of a change."""
    label = None
    if match := _LABEL.fullmatch(line):
        label, line = match[1], match[2].strip()
    change, texts = read_change(line)
    directions = [direction for text in texts for direction in _directions(text)]
    if len(directions) > 1 and (label or (change and len(texts) == 1)):
        raise ModelError("a label or a time belongs to one reaction, so write a line for each")
    return (_Written(*direction, label, change) for direction in directions)


def _as_change(written: _Written, amount: Expression, species: Collection[str]) -> Change:
    """Work out what a line with times does, given its `amount` with all constants put in."""
    assert written.change is not None
    if inside := [name for name in names(amount) if name in species]:
        raise ModelError(f"the amount of a change cannot read a count such as {inside[0]!r}")
    if written.mass_action:
        return written.change.acting(amount, dict(written.reactants), dict(written.products))
    return written.change.counted(amount)


def _mass_action(rate: Expression, reactants: Side, combinatorial: bool) -> Expression:
    """Multiply the rate by x (x - 1) ... (x - n + 1) for each reactant of which n are taken."""
    if sum(n for _, n in reactants) > _limits.REACTANT_ORDER:
        raise ModelError(f"mass action takes at most {_limits.REACTANT_ORDER} reactants; give the law after =>")
    for species, count in reactants:
        for taken in range(count):
            rate = product(rate, call("-", species, float(taken)) if taken else species)
    orderings = math.prod(math.factorial(n) for _, n in reactants) if combinatorial else 1
    return rate if orderings == 1 else call("/", rate, float(orderings))


def _parameters(rate: Expression, known: set[str], declared: Declarations) -> tuple[str, ...]:
    """Return the rate's unknown names."""
    unknown = tuple(dict.fromkeys(name for name in names(rate) if name not in known))
    for name in unknown:
        if name in ("t", "time") and rate != name and name not in declared.places:
            raise ModelError(
                f"{name!r} looks like time, which a rate can depend on only if the model says so. Add the line "
                f"`time: {name}`, or rename it if it is a parameter"
            )
    return unknown


def given_constants(constants: Mapping[str, float]) -> dict[str, float]:
    """Check the user's `constants`, and return them as floats."""
    for name, value in constants.items():
        if not is_name(name):
            raise ModelError(f"The constant {name!r} does not have a name that a reaction could use.")
        if not math.isfinite(as_number(value)):
            raise ModelError(f"The constant {name!r} must be a finite number, not {value!r}.")
    return {name: as_number(value) for name, value in constants.items()}


def _definition(number: int, line: str, name: str, text: str) -> Definition:
    expression, *more = parse(text)
    if more:
        raise ModelError("a name has one value; write decimals with a point")
    return Definition(number, line, name, expression)


def _refuse_counting_twice(rate: Expression, reactants: Side) -> None:
    """Refuse a rate after -> that already vanishes with a reactant, by way of a named expression."""
    # No special values, at which a rate might vanish by chance.
    anywhere = {name: np.float64(math.pi + k) for k, name in enumerate(dict.fromkeys(names(rate)))}
    for name in (name for name, _ in reactants if name in anywhere):
        with np.errstate(all="ignore"):
            twice = evaluate(rate, anywhere | {name: np.float64(0)}) == 0 != evaluate(rate, anywhere)
        if twice:
            raise ModelError(
                f"the rate already has the reactant {name!r} as a factor, and after -> it is multiplied in again. "
                "Write => to give the whole propensity yourself"
            )


def _refuse_for_steps(reactants: Side, products: Side) -> None:
    made = dict(products)
    if sum(max(count - made.get(name, 0), 0) for name, count in reactants) > 1:
        raise ModelError(
            "with `step:`, a reaction may use up one individual at most, since each chooses its own way out. Remove "
            "the step, or write the reaction so that it uses up one"
        )


def _settle_noises(declared: Declarations, meanings: Mapping[str, Expression], known: Collection[str]) -> None:
    noises = []
    for noise in declared.noises:
        with at_line(*declared.places[noise.name]):
            if noise.name in meanings:
                raise ModelError(f"{noise.name!r} is already a constant or the name of an expression")
            noises.append(noise.settled(meanings, known))
    declared.noises = tuple(noises)


def query_case(reactions: Sequence[Reaction], species: Sequence[str], declared: Declarations) -> None:
    """Ask about a parameter that is a species but for letter case. A lone rate, like `d` for `D`, is not in doubt."""
    alike = {name.casefold(): name for name in species}
    for reaction in reactions:
        for name in () if reaction.parameters == (reaction.coefficient,) else reaction.parameters:
            if name not in declared.places and (other := alike.pop(name.casefold(), None)):
                warn(
                    f"In {reaction.line!r}, {name!r} is a parameter to estimate. Is the species {other!r} meant? If "
                    f"not, rename it, or say so with the line `{name} in (0, inf)`.",
                    UserWarning,
                )


def read_reactions(
    lines: Sequence[Line], given: Mapping[str, float], combinatorial: bool
) -> tuple[tuple[Reaction, ...], tuple[str, ...], dict[str, float], dict[str, Expression], Declarations]:
    """Return the reactions, the species in order of appearance, all constants, named expressions and declarations."""
    given = given_constants(given)
    definitions, declared = [], Declarations()
    written = []
    steps = [line for line in lines if is_step(line)]
    species: dict[str, None] = {}
    for line in lines:
        number = line.number
        with at_line(number, line):
            if is_step(line) or declared.read(number, line):
                continue
            if "@" not in line and not _ARROW.search(line) and (match := _DEFINITION.fullmatch(line)):
                definitions.append(_definition(number, line, match[1], match[2]))
            elif line:
                for direction in _written(line):
                    written.append((number, line, direction))
                    species.update(dict.fromkeys(s for s, _ in direction[0] + direction[1]))
            if len(written) > _limits.REACTIONS or len(species) > _limits.SPECIES:
                raise ModelError(f"the limits are {_limits.REACTIONS} reactions and {_limits.SPECIES} species")
    if not written:
        raise ModelError("The network has no reaction. Write one a line, as in `S + I -> 2 I @ beta`.")

    constants, named, expanded = resolve(definitions, given)
    definitions = [entry for entry in definitions if entry.name in named]
    if clash := next((entry for entry in definitions if entry.name in species), None):
        with at_line(clash.number, clash.line):
            raise ModelError(f"{clash.name!r} is a species, so it cannot also name an expression")
    reactions: list[Reaction] = []
    for name, place in declared.places.items():
        with at_line(*place):
            if name in species or name in named or (name in constants and name in declared.conditions):
                raise ModelError(f"{name!r} is already a species, a constant or the name of an expression")
            if name in declared.covariates and name in ("time", "path"):
                raise ModelError(f"a covariate cannot be called {name!r}; for time itself, write `time: t`")
            declared.settle(name, constants)
    named_values = {name: fold(expression, constants) for name, expression in expanded.items()}
    known = {*species, *constants, *declared.conditions, *(noise.name for noise in declared.noises)}
    _settle_noises(declared, {**constants, **named_values}, known)
    for line in steps:
        with at_line(line.number, line):
            if declared.step is not None:
                raise ModelError("a model has one step")
            declared.step = read_step(line, constants)
    for number, line, direction in written:
        reactants, products, rate, mass_action, label, change = direction
        with at_line(number, line):
            if both := [s for s, _ in reactants + products if s in constants]:
                raise ModelError(f"{both[0]!r} is both a species and a constant; starting counts go in `initial`")
            if mass_action and not change and (inside := [name for name in names(rate) if name in species]):
                raise ModelError(
                    f"the species {inside[0]!r} is in the rate, but after -> the reactants are multiplied in for you. "
                    "Write => to give the whole propensity yourself"
                )
            whole = substitute(rate, expanded)
            noises = noises_in(whole, declared.noises)
            sizes = [name for noise in noises for name in names(noise.sd)]
            parameters = tuple(dict.fromkeys([*_parameters(whole, known, declared), *sizes]))
            if noises and change is not None:
                raise ModelError(f"the amount of a change cannot read a noise such as {noises[0].name!r}")
            if declared.step is not None and change is None:
                _refuse_for_steps(reactants, products)
            if change is not None:
                change = _as_change(direction, fold(whole, constants), species)
                change = change.settled({**constants, **named_values}, list(declared.covariates))
                whole = change.rate
                if (chance := change.lone_chance) in parameters and chance not in declared.places:
                    declared.ranges[str(chance)] = 0.0, 1.0
            elif mass_action and whole != rate:
                _refuse_counting_twice(fold(whole, constants), reactants)
            multiplies = change.is_chance if change else mass_action
            propensity = _mass_action(whole, reactants, combinatorial) if multiplies else whole
            noisy = propensity if noises else None
            propensity = at_rest(propensity, noises)
            fold(propensity, constants)  # so that a division by zero is reported with its line
            coefficient, factor, inner = separate(propensity, species, constants)
            plain = parameters == (coefficient,) and coefficient not in declared.ranges
            leading = fold(whole, {**constants, str(coefficient): 1.0} if plain else constants)
            if isinstance(leading, float) and leading < 0:
                raise ModelError("the propensity is negative")
            separated = parameters, coefficient, factor, inner
            reactions.append(
                Reaction(reactants, products, rate, mass_action, propensity, *separated, label, change, noisy)
            )
    for noise in declared.noises:
        with at_line(*declared.places[noise.name]):
            if not any(noise.name in set(names(reaction.noisy or 0.0)) for reaction in reactions):
                raise ModelError(f"no rate reads {noise.name!r}. Put it into one, or remove this line")
    return tuple(reactions), tuple(species), constants, named, declared
