"""Lines of the form `name = expression`, which may come in any order."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.expression import NAME, Expression, fold, names, substitute
from pymc_frem.network.printing import as_text


class Line(str):
    """A line as the parser takes it. Messages give the `number` and the text of the user's line from which it came."""

    number: int
    shown: str

    @classmethod
    def typed(cls, number: int, text: str) -> "Line":
        line = cls(text)
        line.number, line.shown = number, text
        return line

    def written(self, text: str) -> "Line":
        """Return one of the lines that this one stands for."""
        line = Line(text)
        line.number, line.shown = self.number, self.shown
        return line


class Definition(NamedTuple):
    """A line that gives a name to an expression, with the line's number and text for messages."""

    number: int
    line: str
    name: str
    expression: Expression


@contextmanager
def within(place: str) -> Iterator[None]:
    """Add the `place` to a ModelError that is raised inside."""
    try:
        yield
    except ModelError as problem:
        raise ModelError(f"{place}: {str(problem).rstrip('.')}.") from None


def at_line(number: int, line: str) -> AbstractContextManager[None]:
    line = line.shown if isinstance(line, Line) else line
    shown = line if len(line) <= 120 else line[:117] + "..."
    return within(f"Line {number}, {shown!r}")


def _in_order(first: Mapping[str, Definition]) -> list[Definition]:
    """Sort the definitions so that each comes after those that it uses."""
    uses = {name: [used for used in names(entry.expression) if used in first] for name, entry in first.items()}
    try:
        return [first[name] for name in TopologicalSorter(uses).static_order()]
    except CycleError as problem:
        entry = min(first[name] for name in problem.args[1])
        with at_line(entry.number, entry.line):
            raise ModelError(f"{entry.name!r} is defined through itself") from None


def resolve(
    definitions: Sequence[Definition], given: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, Expression], dict[str, Expression]]:
    """Return all constants, then the other names' expressions as written, then those fully written out."""
    first: dict[str, Definition] = {}
    for entry in definitions:
        if entry.name not in given:
            first.setdefault(entry.name, entry)
    numbers = dict(given)
    expanded: dict[str, Expression] = {}
    for number, line, name, expression in _in_order(first):
        with at_line(number, line):
            whole = substitute(expression, expanded)
            if isinstance(value := fold(whole, numbers), float):
                numbers[name] = value
            else:
                expanded[name] = whole
            if len(expanded) > _limits.REACTIONS:
                raise ModelError(f"the limit is {_limits.REACTIONS} named expressions")
    for entry in definitions:
        number, line, name, expression = entry
        if entry is first.get(name):
            continue
        with at_line(number, line):
            if name in numbers and fold(expression, numbers) != numbers[name]:
                raise ModelError(f"{name!r} is already {as_text(numbers[name])}")
            if name in expanded and expression != first[name].expression:
                raise ModelError(f"{name!r} is already defined on line {first[name].number}")
    constants = {name: numbers[name] for name in (*given, *first) if name in numbers}
    return constants, {name: entry.expression for name, entry in first.items() if name in expanded}, expanded


def ties_in(lines: Sequence[str], constants: Collection[str], named: Collection[str]) -> dict[str, list[str]]:
    """Give each constant what it has gone into for good: other constants, the size of a noise, or the fixed step."""
    ties: dict[str, list[str]] = {}
    for line in lines:
        if (match := re.fullmatch(rf"\s*({NAME})\s*(?:=|(?<=step):)([^@]*)", line)) and match[1] not in named:
            for name in dict.fromkeys(name for name in re.findall(NAME, match[2]) if name in constants):
                ties.setdefault(name, []).append(match[1])
    return ties
