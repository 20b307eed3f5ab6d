"""The writer of SBML Level 3 Version 2. Species are written as amounts, and each kinetic law is the propensity."""

from collections.abc import Mapping, Sequence

from pymc_frem.network.expression import call, names, product, substitute
from pymc_frem.network.reactions import Reaction, Side
from pymc_frem.network.sbml.mathml import as_mathml, identifier


def _list(name: str, entries: Sequence[str]) -> list[str]:
    return [f"<listOf{name}>", *("  " + entry for entry in entries), f"</listOf{name}>"] if entries else []


def _references(name: str, side: Side) -> list[str]:
    return _list(
        name, [f'<speciesReference species="{identifier(s)}" stoichiometry="{n}" constant="true"/>' for s, n in side]
    )


def write_sbml(
    reactions: Sequence[Reaction],
    species: Sequence[str],
    parameters: Sequence[str],
    constants: Mapping[str, float],
    values: Mapping[str, float],
) -> str:
    """Return the document. Constants become numbers, so that it reads back with the same parameters."""
    prefix = "_"
    while any(name.startswith(prefix) for name in map(identifier, (*species, *parameters))):
        prefix += "_"

    def given(name: str, attribute: str) -> str:
        return f'id="{identifier(name)}"' + (f' {attribute}="{values[name]!r}"' if name in values else "")

    blocks = []
    for number, reaction in enumerate(reactions, 1):
        law = substitute(reaction.propensity, constants)
        for name, count in () if reaction.mass_action else reaction.reactants:  # elsewhere no law stops by itself
            law = product(law, call(">=", name, float(count)))
        own = dict(reaction.reactants + reaction.products)
        modifiers = [name for name in dict.fromkeys(names(law)) if name in species and name not in own]
        parts = [
            *_references("Reactants", reaction.reactants),
            *_references("Products", reaction.products),
            *_list("Modifiers", [f'<modifierSpeciesReference species="{identifier(name)}"/>' for name in modifiers]),
            f'<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">{as_mathml(law)}</math></kineticLaw>',
        ]
        blocks += [
            f'<reaction id="{prefix}reaction{number}" reversible="false">',
            *("  " + part for part in parts),
            "</reaction>",
        ]
    kind = f'compartment="{prefix}space" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"'
    body = [
        *_list("Compartments", [f'<compartment id="{prefix}space" size="1" constant="true"/>']),
        *_list("Species", [f"<species {given(name, 'initialAmount')} {kind}/>" for name in species]),
        *_list("Parameters", [f'<parameter {given(name, "value")} constant="true"/>' for name in parameters]),
        *_list("Reactions", blocks),
    ]
    return "\n".join([
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">',
        '  <model substanceUnits="item" extentUnits="item">',
        *("    " + line for line in body),
        "  </model>",
        "</sbml>\n",
    ])  # fmt: skip
