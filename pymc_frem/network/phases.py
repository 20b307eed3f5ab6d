"""Waiting times of several phases. `E -> I @ erlang(3, sigma)` makes `E` the total of `E[1]`, `E[2]` and `E[3]`."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.definitions import Line, at_line
from pymc_frem.network.expression import NAME, Expression, call, names, parse, product, without_factor
from pymc_frem.network.indices import between_commas, total
from pymc_frem.network.printing import as_text
from pymc_frem.network.reactions import _ARROW, _directions
from pymc_frem.tables.entries import entry, split_entry

ERLANG = re.compile(r"\berlang\s*+\(")
Phases = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class _Step:
    """One direction of a reaction. A species stands on a side as often as it takes part."""

    head: str  # up to a colon: the reaction's name, or the times of a change
    reactants: list[str]
    products: list[str]
    rate: Expression
    mass_action: bool
    shape: Expression | None  # the number of phases, if the step ends a wait

    @property
    def text(self) -> str:
        sides = Counter(self.reactants), Counter(self.products)
        left, right = (" + ".join(f"{n} {name}" for name, n in side.items()) or "0" for side in sides)
        return f"{self.head} {left} {'->' if self.mass_action else '=>'} {right} @ {as_text(self.rate)}".lstrip()


def _wait(text: str) -> tuple[str, Expression | None]:
    """Return one rate of a line as text, and its number of phases if it has any."""
    if not (call_of := ERLANG.search(text)):
        return text, None
    arguments = between_commas(text[call_of.end() : -1])
    depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in text[call_of.end() : -1])
    if call_of.start() or text[-1] != ")" or min(depths, default=0) < 0 or len(arguments) != 2:
        raise ModelError("erlang(phases, rate) must be the whole rate. Put any factor inside, as in erlang(3, p * k)")
    return arguments[1], parse(arguments[0])[0]


def _steps(line: str) -> list[_Step]:
    equation, at, rates = line.partition("@")
    head, colon, equation = equation.rpartition(":")
    texts, shapes = zip(*map(_wait, between_commas(rates)), strict=True)
    steps = []
    for (*sides, rate, mass_action), shape in zip(_directions(equation + at + ", ".join(texts)), shapes, strict=True):
        if any(n > _limits.REACTIONS for side in sides for _, n in side):
            raise ModelError(f"a reaction with phases takes or makes at most {_limits.REACTIONS} of a species")
        reactants, products = ([name for name, n in side for _ in range(n)] for side in sides)
        if shape is not None and (len(reactants) != 1 or not mass_action or _is_timed(head)):
            raise ModelError("erlang is the wait of one individual, so it needs one reactant and ->, as in `E -> I`")
        steps.append(_Step(head + colon, reactants, products, rate, mass_action, shape))
    return steps


def _is_timed(head: str) -> bool:
    """Tell the times of a change, such as `at 30`, from the name of a reaction."""
    return bool(head) and not re.fullmatch(NAME, head.removesuffix(":").strip())


def waits_in(lines: Sequence[Line]) -> list[tuple[Line, str, Expression]]:
    """List each line that has a wait, with its species and its number of phases."""
    waits = []
    for line in lines:
        if ERLANG.search(line) and _ARROW.search(line):
            with at_line(line.number, line):
                waits += [(line, step.reactants[0], step.shape) for step in _steps(line) if step.shape is not None]
    return waits


def phases_named(name: str, count: float) -> tuple[str, ...]:
    if count % 1 or not 1 <= count <= _limits.SPECIES:
        raise ModelError(f"the number of phases must be whole, from 1 to {_limits.SPECIES}, and not {count:g}")
    base, labels = split_entry(name)
    return tuple(entry(base, (*labels, str(k + 1))) for k in range(int(count)))


def total_of(name: str) -> str:
    """Return what a name would be a phase of."""
    base, labels = split_entry(name)
    return entry(base, labels[:-1])


def phases_of(
    waits: Sequence[tuple[Line, str, Expression]], value_of: Callable[[Expression], Expression]
) -> dict[str, tuple[str, ...]]:
    """Name the phases of each species that waits. `value_of` puts the model's constants into an expression."""
    phases: dict[str, tuple[str, ...]] = {}
    for line, name, shape in waits:
        count = value_of(shape)
        with at_line(line.number, line):
            if not isinstance(count, float):
                raise ModelError("the number of phases must be a number or a constant, and cannot be estimated")
            if len(phases.setdefault(name, phases_named(name, count))) != count:
                raise ModelError(f"{name!r} already has {len(phases[name])} phases, which all its waits must share")
            if sum(map(len, phases.values())) > _limits.SPECIES:
                raise ModelError(f"the limit is {_limits.SPECIES} species")
    return phases


def _through(step: _Step, phases: Phases) -> Iterator[_Step]:
    """Yield the moves through a wait. Only the last is the user's reaction, and so only that keeps its name."""
    own = phases[step.reactants[0]]
    rate = product(float(len(own)), step.rate)
    for here, there in itertools.pairwise(own):
        yield replace(step, head="", reactants=[here], products=[there], rate=rate)
    yield replace(step, reactants=[own[-1]], products=[phases.get(s, (s,))[0] for s in step.products], rate=rate)


def _alike(step: _Step, phases: Phases, combinatorial: bool) -> Iterator[_Step]:
    """Yield a reaction for each phase of each reactant. One that is also a product stays in its phase."""
    choices = [phases.get(name, (name,)) for name in step.reactants]
    if math.prod(map(len, choices)) > _limits.REACTIONS:
        raise ModelError(f"with all phases this would pass the limit of {_limits.REACTIONS} reactions")
    for chosen in itertools.product(*choices):
        pairs = list(zip(step.reactants, chosen, strict=True))
        staying = {name: iter([phase for other, phase in pairs if other == name]) for name in step.products}
        products = [next(staying[name], phases.get(name, (name,))[0]) for name in step.products]
        if not step.mass_action:
            rate = _share(step, [pair for pair in pairs if pair[0] in phases])
        elif combinatorial and (more := _orders(step.reactants) // _orders(chosen)) > 1:
            rate = call("/", step.rate, float(more))
        else:
            rate = step.rate
        yield replace(step, reactants=list(chosen), products=products, rate=rate)


def _orders(reactants: Sequence[str]) -> int:
    return math.prod(map(math.factorial, Counter(reactants).values()))


def _share(step: _Step, pairs: Sequence[tuple[str, str]]) -> Expression:
    """Return the part of a whole propensity that falls to these phases, if its reactants are picked at random."""
    if pairs and _is_timed(step.head):
        raise ModelError(f"a fixed number cannot be shared among the phases of {pairs[0][0]!r}; give a chance after ->")
    law = step.rate
    taken: Counter[str] = Counter()
    for pair in pairs:
        whole, part = (call("-", name, float(taken[name])) if taken[name] else name for name in pair)
        rest = without_factor(law, whole) if isinstance(whole, str) else None
        law = product(call("/", law, whole) if rest is None else rest, part)
        taken.update(pair)
    return law


def in_phases(line: Line, phases: Phases, combinatorial: bool) -> list[Line]:
    """Write a line out for the phases of its species."""
    head, colon, settings = line.rpartition(":")
    if _is_timed(head + colon) and not _ARROW.search(line):
        with at_line(line.number, line):
            if whole := [name for name in re.findall(rf"({NAME})\s*=", settings) if name in phases]:
                raise ModelError(f"{whole[0]!r} has phases, so set each of them, such as {phases[whole[0]][0]}")
    if not _ARROW.search(line) or phases.keys().isdisjoint(re.findall(NAME, line.partition("@")[0].rpartition(":")[2])):
        return [line]
    steps: list[_Step] = []
    with at_line(line.number, line):
        for step in _steps(line):
            if step.mass_action and (twice := set(names(step.rate)) & set(step.reactants) & set(phases)):
                raise ModelError(
                    f"the species {min(twice)!r} is in the rate, but after -> the reactants are multiplied in for you. "
                    "Write => to give the whole propensity yourself"
                )
            steps += _alike(step, phases, combinatorial) if step.shape is None else _through(step, phases)
    return [line.written(step.text) for step in steps]


def definitions_of(waits: Sequence[tuple[Line, str, Expression]], phases: Phases) -> list[Line]:
    """Define each species that waits as the total of its phases."""
    return [line.written(f"{name} = {total(phases[name])}") for name, line in {n: at for at, n, _ in waits}.items()]
