"""The pass that writes a model's groups and phases out, line by line, before the parser sees them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.declarations import split_declaration
from pymc_frem.network.definitions import Line, at_line, resolve
from pymc_frem.network.expression import NAME, WORD, fold
from pymc_frem.network.groups import Groups, by_base, dims_of
from pymc_frem.network.indices import Indices, Slot, between_commas, read_indices, read_template
from pymc_frem.network.phases import (
    ERLANG,
    Phases,
    definitions_of,
    in_phases,
    phases_named,
    phases_of,
    total_of,
    waits_in,
)
from pymc_frem.network.printing import as_text
from pymc_frem.network.reactions import _ARROW, _DEFINITION, _definition, _plain, given_constants
from pymc_frem.network.spreading import spread_constants
from pymc_frem.tables.entries import Labels, entry, split_entry

# What `Groups.lines` writes, since a model in written-out form no longer shows it.
_REMINDER = re.compile(rf"(dims|phases):\s*({WORD}\[[^\[\]]+\])")


class Expansion(NamedTuple):
    """A model as the parser takes it, and in its short form."""

    lines: list[Line]
    constants: dict[str, float]
    groups: Groups
    short: tuple[str, ...]


class _Writer:
    """Writes lines out for their indices, within the limits, and notes which index stood where."""

    def __init__(self, indices: Indices, phased: set[str]) -> None:
        self.written: dict[str, list[list[str]]] = {}  # the indices at each position of each base name
        self._indices = indices
        self._phased = phased
        self._reactions = self._size = self._characters = 0

    def plan(self, line: Line) -> Iterator[Line]:
        """Check a line at once. The lines that it stands for are made only when they are asked for."""
        if "[" not in line and not self._indices:
            return iter([line])
        with at_line(line.number, line):
            template = read_template(line, self._indices, self._phased)
            free = list(template.free)
            if not (count := template.count(free)):
                raise ModelError("an index runs off the end for every label, so the line would be left out")
            self._reactions += count * bool(_ARROW.search(line))
            self._size += count * (template.size - 1)
            self._characters += count * len(line) * max(1, template.size // (len(template.entries) + 1))
            if self._reactions > _limits.REACTIONS:
                raise ModelError(f"this makes {self._reactions:,} reactions, and the limit is {_limits.REACTIONS}")
            if self._size > _limits.ENTRIES or self._characters > _limits.MODEL_BYTES:
                raise ModelError(
                    f"written out, the model would pass the limit of {_limits.ENTRIES:,} entries or that of "
                    f"{_limits.MODEL_BYTES:,} characters"
                )
        for base, slots in template.entries:
            for place, slot in zip(self.written.setdefault(base, [[] for _ in slots]), slots, strict=False):
                if isinstance(slot, Slot):
                    place.append(slot.name)
        return (line.written(template.fill(binding)) for binding in template.bindings(free))

    def declare(self, line: Line, groups: Groups, bare: set[str]) -> Iterator[Line]:
        """Write a declaration out, each name on a line of its own. A bare name means all its entries."""
        before, listed, after = split_declaration(line) or ("", line, "")
        for item in between_commas(listed):
            name = found[0] if (found := re.match(NAME, item)) else ""
            for labels in [()] if name in bare else groups.entries.get(name, [()]):
                yield from self.plan(line.written(f"{before}{entry(name, labels)}{item.removeprefix(name)}{after}"))


def expand(texts: Sequence[str], given: dict[Any, Any], combinatorial: bool) -> Expansion:
    """Write the user's lines out, and flatten the `given` constants. A model with no groups or phases is unchanged."""
    typed = [Line.typed(number, text) for number, raw in enumerate(texts, 1) if (text := _plain(raw))]
    indices: dict[str, Labels] = {}
    dims: dict[str, Labels] = {}
    phases: dict[str, tuple[str, ...]] = {}
    others = []
    for line in typed:
        with at_line(line.number, line):
            if not (read_indices(line, indices) or _read_reminder(line, dims, phases)):
                others.append(line)
    waiting = [*(line for line in others if ERLANG.search(line) and "@" in line), *phases]
    writer = _Writer(indices, {word for text in waiting for word in re.findall(WORD, text)})
    plans = [writer.plan(line) for line in others if not split_declaration(line)]
    if not indices and not waiting:
        for line in filter(split_declaration, others):
            list(writer.declare(line, Groups(), set()))  # which refuses brackets, as there is no index
        return Expansion(others, given, Groups(), ())

    lines = [line for plan in plans for line in plan]
    waits = waits_in(lines)
    places = _places(lines)
    totals = {*phases, *(name for _, name, _ in waits)}
    entries = by_base(name for name in places if total_of(name) not in totals)
    for base, labels in entries.items():
        line = places[entry(base, labels[0])]
        with at_line(line.number, line):
            written = [[dim] for dim in dims.get(base, ())] or writer.written.get(base, [])
            dims[base] = dims_of(base, labels, written, indices)
    groups = Groups(indices, entries, dims)
    bare = {name for name in places if "[" not in name}
    constants = given_constants(spread_constants(groups, given, bare))
    declared = [new for line in others if split_declaration(line) for new in writer.declare(line, groups, bare)]

    if waits:
        known = cache(lambda: _all_constants(lines, constants))
        phases |= phases_of(waits, lambda shape: shape if isinstance(shape, float) else fold(shape, known()))
        lines = [*_in_phases(lines, phases, combinatorial), *definitions_of(waits, phases)]
    for name, line in places.items():
        if "[" in name and name not in phases.get(whole := total_of(name), (name,)):
            with at_line(line.number, line):
                raise ModelError(f"{name} is not one of the {len(phases[whole])} phases of {whole}")
    stated = [f"{name} = {as_text(value)}" for name, value in constants.items()]
    return Expansion(declared + lines, constants, replace(groups, phases=phases), (*map(str, typed), *stated))


def _read_reminder(line: str, dims: dict[str, Labels], phases: dict[str, tuple[str, ...]]) -> bool:
    """Take in a line that `Groups.lines` wrote, and tell whether it is one."""
    if not (match := _REMINDER.fullmatch(line)):
        return False
    base, labels = split_entry(match[2])
    if match[1] == "dims":
        dims[base] = labels
    else:
        whole = total_of(match[2])
        phases[whole] = phases_named(whole, float(labels[-1]) if labels[-1].isdecimal() else 0.0)
    return True


def _places(lines: Sequence[Line]) -> dict[str, Line]:
    """Return the first line on which each name stands, in order of appearance."""
    places: dict[str, Line] = {}
    for line in lines:
        for name in re.findall(NAME, line):
            places.setdefault(name, line)
    return places


def _all_constants(lines: Sequence[Line], given: Mapping[str, float]) -> dict[str, float]:
    definitions = []
    for line in lines:
        if "@" not in line and not _ARROW.search(line) and (match := _DEFINITION.fullmatch(line)):
            with at_line(line.number, line):
                definitions.append(_definition(line.number, line, match[1], match[2]))
    return resolve(definitions, given)[0]


def _in_phases(lines: Sequence[Line], phases: Phases, combinatorial: bool) -> Iterator[Line]:
    """Write the lines out for their phases, and stop as soon as the reactions are too many."""
    reactions = 0
    for line in lines:
        written = in_phases(line, phases, combinatorial)
        if (reactions := reactions + len(written) * ("@" in line)) > _limits.REACTIONS:
            with at_line(line.number, line):
                raise ModelError(f"with all phases this would pass the limit of {_limits.REACTIONS} reactions")
        yield from written


def refuse_bare_names(expansion: Expansion, unknown: Collection[str], constants: Collection[str]) -> None:
    """Refuse a name that stands both with and without brackets, unless it is defined, as a total may be.

    The `unknown` names are the species and the parameters.
    """
    groups = expansion.groups
    for base, entries in groups.entries.items():
        indexed = entry(base, groups.dims[base])
        if base in unknown:
            fault = f"Give it its index, or write `sum({indexed} for {', '.join(groups.dims[base])})` for the total"
        elif base in constants and any(entry(base, labels) in unknown for labels in entries):
            fault = f"To give all its entries this value, write `{indexed} = ...`"
        else:
            continue
        line = _places(expansion.lines)[base]
        with at_line(line.number, line):
            raise ModelError(f"{base!r} stands without brackets here, but elsewhere as {indexed}. {fault}")
