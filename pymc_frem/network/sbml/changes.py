"""The writing of changes at known times as SBML events, one for each time."""

from collections.abc import Mapping, Sequence

from pymc_frem._errors import ModelError
from pymc_frem.network.changes import Change
from pymc_frem.network.expression import Expression, as_number, call, substitute
from pymc_frem.network.reactions import Reaction
from pymc_frem.network.sbml.firings import ALL, as_assignments
from pymc_frem.network.sbml.mathml import TIME, applied, as_mathml, element, identifier, name_attribute

_Action = tuple[Change, str | None, dict[str, Expression]]  # when it acts, its label, and the new counts


def _actions(reactions: Sequence[Reaction], known: Mapping[str, Expression]) -> list[_Action]:
    """Return the changes in the order in which they act if they coincide."""
    actions: list[_Action] = []
    emptied = None
    for reaction in reactions:
        if (change := reaction.change) is None:
            continue
        if not change.by_number:
            raise ModelError(
                f"{reaction.line!r} is a change by chance, and an SBML event cannot draw a random number. Write => for "
                "a given number of firings, or save `network.text`."
            )
        if min(map(as_number, change.times)) < 0:
            raise ModelError(f"{reaction.line!r} acts before the time 0, at which an SBML model starts.")
        amount = substitute(change.amount, known)
        assigned = as_assignments(dict(reaction.reactants), dict(reaction.products), amount)
        empties = amount == ALL and not reaction.products and [n for _, n in reaction.reactants] == [1]
        if empties:
            assigned = dict.fromkeys(assigned, 0.0)
        elif not reaction.reactants and emptied == (change.prefix, reaction.products):  # the two halves of `X = 50`
            assigned = dict.fromkeys(actions.pop()[2], amount)
        emptied = (change.prefix, reaction.reactants) if empties else None
        actions.append((change, reaction.label, assigned))
    return sorted(actions, key=lambda action: action[0].after)


def as_events(
    reactions: Sequence[Reaction], known: Mapping[str, Expression], prefix: str
) -> tuple[list[str], list[str]]:
    """Return the lines of the events, and of the parameters that hold the next time of each that repeats."""
    timed = [(time, *action) for action in _actions(reactions, known) for time in action[0].times]
    events, clocks = [], []
    for number, (time, change, label, assigned) in enumerate(timed, 1):
        if change.period is not None:
            clock = f"{prefix}next{number}"
            clocks.append(f'<parameter id="{clock}" value="{time!r}" constant="false"/>')
            time, assigned = clock, assigned | {clock: call("+", clock, change.period)}
        trigger = applied(call(">" if change.after else ">=", TIME, time))
        parts = [
            "    " + element("eventAssignment", as_mathml(value), f' variable="{identifier(name)}"')
            for name, value in assigned.items()
        ]
        events += [
            f'<event id="{prefix}event{number}"{name_attribute(label)} useValuesFromTriggerTime="false">',
            "  " + element("trigger", trigger, ' initialValue="false" persistent="true"'),
            "  " + element("priority", as_mathml(float(-number))),
            "  <listOfEventAssignments>",
            *parts,
            "  </listOfEventAssignments>",
            "</event>",
        ]
    return events, clocks
