"""The reading of SBML events at fixed times, as changes of counts and as steps in the laws.

An event that cannot be said exactly so is refused, with its id and the reason.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.network.definitions import within
from pymc_frem.network.expression import Call, Expression, call, names, nearest_count, product
from pymc_frem.network.printing import as_text
from pymc_frem.network.sbml.firings import ALL, Firing, as_firing
from pymc_frem.network.sbml.mathml import identifier, name_of
from pymc_frem.network.sbml.symbols import Symbols, varies

_MIRRORED = {"<=": ">=", "<": ">", "==": "=="}


@dataclass
class Event:
    """When an event acts, and what it does. Its `time` is infinite if it never acts."""

    id: str
    is_stale: bool  # its assignments read the values at its trigger, which may be out of date when it acts
    time: float = math.inf
    after: bool = False
    period: float | None = None
    priority: float | None = None
    firings: list[Firing] = field(default_factory=list)
    steps: dict[str, Expression] = field(default_factory=dict)  # new values of parameters and boundary species
    reads: set[str] = field(default_factory=set)
    writes: set[str] = field(default_factory=set)

    @property
    def prefix(self) -> str:
        every = "" if self.period is None else f" every {as_text(self.period)}"
        return f"{'after' if self.after else 'at'} {as_text(self.time)}{every}"

    @property
    def only_adds(self) -> bool:
        return not (self.steps or any(reactants for reactants, _, _ in self.firings))

    def may_meet(self, other: "Event") -> bool:
        """Tell whether the two may act at one time. Those with different periods are taken to."""
        early, late = sorted((self, other), key=lambda event: event.time)
        if early.period and late.period and early.period != late.period:
            return self.after == other.after
        gap = late.time - early.time
        turns = nearest_count(gap / early.period) if early.period else 0.0
        return self.after == other.after and (gap == 0 or (turns > 0 and turns.is_integer()))


def _increase(value: Expression, own: Expression) -> Expression | None:
    """Return what a sum adds to its term `own`, or None if it has no such term."""
    match value:
        case _ if value == own:
            return 0.0
        case Call("+" | "-" as sign, (left, right)) if (rest := _increase(left, own)) is not None:
            return right if (sign, rest) == ("+", 0.0) else call(sign, rest, right)
        case Call("+", (left, right)) if (rest := _increase(right, own)) is not None:
            return left if rest == 0.0 else call("+", left, rest)
    return None


class _Reader:
    """The reader of one model's events. It adds the names that say when they act to `fixed`."""

    def __init__(self, symbols: Symbols, laws: Sequence[Expression], fixed: dict[str, str]) -> None:
        self.symbols, self.laws, self.fixed, model = symbols, laws, fixed, symbols.model
        self.counts = {name_of(species.getId()) for species in model.getListOfSpecies() if varies(species)}
        self.targets = [
            name_of(part.getVariable())
            for event in model.getListOfEvents()
            for part in event.getListOfEventAssignments()
        ]
        self.varying = {*self.counts, *self.targets, symbols.time}
        self.in_stoichiometry = set(fixed)

    def _refuse_varying(self, expression: Expression, what: str, allowed: str | None = None) -> None:
        if read := [name for name in names(expression) if name in self.varying and name != allowed]:
            kind = "the count" if read[0] in self.counts else "the changing value"
            raise ModelError(f"{what} reads {kind} {read[0]!r}, and must be a constant")

    def _number(self, expression: Expression, what: str, event: Event) -> float:
        """Work out a part of an event's timing, whose parameters then cannot be estimated."""
        if not isinstance(number := self.symbols.with_numbers(expression), float):
            raise ModelError(f"{next(names(number))!r} has no value in the file. Give it in `constants`")
        for name in names(expression):
            for source in (name, *self.symbols.sources(name)):
                self.fixed[source] = f"In the event {event.id!r}, {source!r} sets {what}"
        return number

    def _constant(self, expression: Expression, what: str, event: Event) -> float:
        self._refuse_varying(expression, what)
        return self._number(expression, what, event)

    def _comparison(self, trigger: Any) -> tuple[str, Expression]:
        """Return the sign and the right side of a trigger, with time on the left."""
        condition = self.symbols.expand(None if trigger is None else trigger.getMath(), {})
        if read := [name for name in names(condition) if name in self.counts]:
            raise ModelError(f"its trigger reads the count {read[0]!r}, so its time is random")
        match condition:
            case Call(">=" | ">" | "==" as sign, (self.symbols.time, start)):
                return sign, start
            case Call("<=" | "<" | "==" as sign, (start, self.symbols.time)):
                return _MIRRORED[sign], start
        raise ModelError(f"its trigger {as_text(condition)} is not time reaching a constant, as in time >= 25")

    def _period(self, clock: str, value: Expression, event: Event) -> float:
        """Return what an event's new `value` for its own time adds to it, or 0 if it is no sum."""
        amounts = [self.symbols.symbol(species.getId()) for species in self.symbols.model.getListOfSpecies()]
        if clock in self.in_stoichiometry or any(clock in names(part) for part in (*self.laws, *amounts)):
            raise ModelError(f"it repeats by moving {clock!r} on, so no reaction or species may depend on that")
        return self._constant(_increase(value, clock) or 0.0, "its period", event)

    def read(self, source: Any, label: str) -> Event:
        symbols, event = self.symbols, Event(label, source.getUseValuesFromTriggerTime())
        assigned = {
            name_of(part.getVariable()): symbols.expand(part.getMath(), {})
            for part in source.getListOfEventAssignments()
        }
        sign, start = self._comparison(trigger := source.getTrigger())
        # An event repeats if it alone moves its own time on, as in `next = next + 7`.
        if isinstance(start, str) and start in assigned and self.targets.count(start) == 1:
            event.period = self._period(start, assigned.pop(start), event)
            time = self._number(start, "its time", event)
        else:
            time = self._constant(start, "its time", event)
        delay = 0.0
        if source.isSetDelay():
            delay = self._constant(symbols.expand(source.getDelay().getMath(), {}), "its delay", event)
        if source.isSetPriority():
            event.priority = self._constant(symbols.expand(source.getPriority().getMath(), {}), "its priority", event)
        if delay < 0 or (delay and sign == "==" and not trigger.getPersistent()):
            raise ModelError("its delay is negative, or outlasts a trigger that is not persistent")
        if event.period is not None and (event.period <= 0 or time < 0 or delay):
            raise ModelError("an event that moves its own time must start from 0 on, add a constant, and have no delay")
        holds_at_start = {">=": time <= 0, ">": time < 0, "==": time == 0}[sign]
        if holds_at_start and not trigger.getInitialValue():
            event.time = delay
        elif not holds_at_start and time >= 0:
            event.time, event.after = time + delay, sign == ">"
        else:  # the trigger never turns from false to true
            return event
        event.writes = set(assigned)
        event.reads = {name for value in assigned.values() for name in names(value)} & self.varying
        self._assign(event, assigned)
        if delay and event.is_stale and event.reads:
            raise ModelError(f"it has a delay, and uses {min(event.reads)!r} as it was at its trigger")
        return event

    def _assign(self, event: Event, assigned: dict[str, Expression]) -> None:
        """Fill in what an event does."""
        symbols = self.symbols
        if ruled := [name for name in assigned if identifier(name) in symbols.rules]:
            raise ModelError(f"{ruled[0]!r} is changed both by it and by a rule")
        if self.counts.issuperset(assigned) and (firing := as_firing(assigned, self.counts)):
            self._check_amount(firing[2], "its number of firings")
            event.firings.append(firing)
            return
        for name, value in assigned.items():
            species = symbols.model.getSpecies(key := identifier(name))
            volume = 1.0 if species is None else symbols.volume(species)
            if name in self.counts:
                increase = _increase(value, symbols.symbol(key))
                amount = product(value if increase is None else increase, volume)
                self._check_amount(amount, f"the {'new count' if increase is None else 'increase'} of {name!r}")
                if increase is None:
                    event.firings.append(({name: 1}, {}, ALL))
                event.firings.append(({}, {name: 1}, amount))
            elif name in self.in_stoichiometry or not (species or symbols.model.getParameter(key)):
                raise ModelError(f"it changes {name!r}, but sizes of compartments and stoichiometries must be fixed")
            elif event.period:
                raise ModelError(f"it repeats, so it can change only counts, and {name!r} is not one")
            else:
                event.steps[name] = product(value, volume)
                self._refuse_varying(event.steps[name], f"the new value of {name!r}")

    def _check_amount(self, amount: Expression, what: str) -> None:
        self._refuse_varying(amount, what, allowed=self.symbols.time)
        number = self.symbols.with_numbers(amount)
        if isinstance(number, float) and not (0 <= number <= ALL and nearest_count(number).is_integer()):
            raise ModelError(f"{what} is {number:g}, and must be a whole number from 0 up")


def _check_order(first: Event, second: Event) -> None:
    """Refuse two events that, at one time, might not do what acting in turn does."""
    shared = first.writes & (second.reads | second.writes) | second.writes & first.reads
    if not shared or not first.may_meet(second):
        return
    pair = f"The events {first.id!r} and {second.id!r} may act on {min(shared)!r} at one time"
    is_ordered = None not in (first.priority, second.priority) and first.priority != second.priority
    if not is_ordered and not (first.only_adds and second.only_adds):
        raise ModelError(f"{pair}, in an order that the file leaves open. Give them different priorities.")
    for one, other in [(first, second)] if is_ordered else [(first, second), (second, first)]:
        if other.is_stale and one.writes & other.reads:
            raise ModelError(
                f"{pair}, and {other.id!r} would use the count from before both. Set its useValuesFromTriggerTime to "
                "false."
            )


def read_events(symbols: Symbols, laws: Sequence[Expression], fixed: dict[str, str]) -> list[Event]:
    """Return the events that ever act, by falling priority. The names that say when are added to `fixed`."""
    reader, events = _Reader(symbols, laws, fixed), []
    for number, source in enumerate(symbols.model.getListOfEvents(), 1):
        label = source.getId() or str(number)
        with within(f"In the event {label!r}"):
            events.append(reader.read(source, label))
    events = sorted((event for event in events if event.time < math.inf), key=lambda event: -(event.priority or 0.0))
    for first, second in combinations(events, 2):
        _check_order(first, second)
    return events


def stepped(events: Sequence[Event], time: str) -> dict[str, Expression]:
    """Return the values that the events set as functions of `time`, in which a name stands for its first value."""
    values: dict[str, Expression] = {}
    for event in sorted(events, key=lambda event: (event.time, event.after)):
        before, since = (call(sign, time, event.time) for sign in (("<=", ">") if event.after else ("<", ">=")))
        for name, value in event.steps.items():
            with within(f"In the event {event.id!r}"):
                values[name] = call("+", product(values.get(name, name), before), product(value, since))
    return values
