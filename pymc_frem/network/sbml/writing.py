"""The writer of SBML Level 3 Version 2. Species are written as amounts, and each kinetic law is the propensity."""

from collections.abc import Mapping, Sequence

from pymc_frem._errors import ModelError
from pymc_frem.network.declarations import POSITIVE
from pymc_frem.network.expression import Expression, call, names, substitute
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.reactions import Reaction, Side
from pymc_frem.network.sbml.changes import as_events
from pymc_frem.network.sbml.mathml import TIME, as_mathml, element, identifier, name_attribute, only_if

# Of an annotation that marks a parameter as unknown and gives its range, for which SBML itself has no place.
NAMESPACE = "urn:pymc-frem:1"


def _list(name: str, entries: Sequence[str]) -> list[str]:
    return [f"<listOf{name}>", *("  " + entry for entry in entries), f"</listOf{name}>"] if entries else []


def _references(name: str, side: Side) -> list[str]:
    return _list(
        name, [f'<speciesReference species="{identifier(s)}" stoichiometry="{n}" constant="true"/>' for s, n in side]
    )


def _law(law: Expression, reaction: Reaction) -> str:
    """Write a law that is 0 while a reactant is missing. A factor of 0 would not do, as 0 times 0 / 0 is NaN."""
    plain = reaction.mass_action and not any(name in dict(reaction.reactants) for name in names(reaction.rate))
    return as_mathml(law) if plain else only_if(law, [call(">=", name, float(n)) for name, n in reaction.reactants])


def write_sbml(
    reactions: Sequence[Reaction],
    species: Sequence[str],
    parameters: Parameters,
    constants: Mapping[str, float],
    values: Mapping[str, float],
) -> str:
    """Return the document. Constants become numbers, so that it reads back with the same parameters."""
    declared = parameters.declared
    if declared.covariates:
        raise ModelError(
            f"SBML has no place for a covariate such as {next(iter(declared.covariates))!r}, whose values come from a "
            "table. Make it a constant, or save `network.text`."
        )
    if declared.declined is not None:
        raise ModelError(f"{declared.declined} SBML has no place for that. Save `network.text` instead.")
    known: dict[str, Expression] = {**constants, **({} if declared.time is None else {declared.time: TIME})}
    prefix = "_"
    while any(name.startswith(prefix) for name in map(identifier, (*species, *parameters.names))):
        prefix += "_"

    def given(name: str, attribute: str) -> str:
        return f'id="{identifier(name)}"' + (f' {attribute}="{values[name]!r}"' if name in values else "")

    def parameter(name: str) -> str:
        head = f'<parameter {given(name, "value")} constant="true"'
        if parameters.simple:  # the reader's default finds these
            return head + "/>"
        low, high = declared.ranges.get(name, POSITIVE)
        mark = f'<frem:estimate xmlns:frem="{NAMESPACE}" lower="{low!r}" upper="{high!r}"/>'
        return f"{head}><annotation>{mark}</annotation></parameter>"

    blocks = []
    for number, reaction in enumerate((reaction for reaction in reactions if not reaction.change), 1):
        law = substitute(reaction.propensity, known)
        taking_part = dict(reaction.reactants + reaction.products)
        modifiers = [name for name in dict.fromkeys(names(law)) if name in species and name not in taking_part]
        parts = [
            *_references("Reactants", reaction.reactants),
            *_references("Products", reaction.products),
            *_list("Modifiers", [f'<modifierSpeciesReference species="{identifier(name)}"/>' for name in modifiers]),
            element("kineticLaw", _law(law, reaction)),
        ]
        blocks += [
            f'<reaction id="{prefix}reaction{number}"{name_attribute(reaction.label)} reversible="false">',
            *("  " + part for part in parts),
            "</reaction>",
        ]
    events, clocks = as_events(reactions, known, prefix)
    kind = f'compartment="{prefix}space" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"'
    body = [
        *_list("Compartments", [f'<compartment id="{prefix}space" size="1" constant="true"/>']),
        *_list("Species", [f"<species {given(name, 'initialAmount')} {kind}/>" for name in species]),
        *_list("Parameters", [*map(parameter, parameters.names), *clocks]),
        *_list("Reactions", blocks),
        *_list("Events", events),
    ]
    return "\n".join([
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">',
        '  <model substanceUnits="item" extentUnits="item">',
        *("    " + line for line in body),
        "  </model>",
        "</sbml>\n",
    ])  # fmt: skip
