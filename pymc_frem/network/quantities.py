"""Quantities that a user derives from a model's names, such as `{"R0": "beta / gamma"}`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.definitions import within
from pymc_frem.network.expression import Call, Expression, fold, is_name, names, parse, substitute
from pymc_frem.network.indices import Indices, read_template
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.tables.table import listed

_KEEP_POSITIVE = ("+", "*", "/", "sqrt", "min")


def _entries(name: str, text: str, indices: Indices) -> list[tuple[str, str]]:
    """Write a quantity out for each label of the indices in its name."""
    if not indices:
        return [(name, text)]
    indexed = name if is_name(name) else ""  # any other name is only a label
    key, template, both = (read_template(part, indices) for part in (indexed, text, f"{indexed} {text}"))
    if loose := [index for index in template.free if index not in key.free]:
        raise ModelError(f"it has the index {loose[0]!r}, so its name needs that too, as in `R0[{loose[0]}]`")
    if both.count(list(both.free)) * both.size > _limits.ENTRIES:
        raise ModelError(f"it would have more than {_limits.ENTRIES:,} entries")
    return [(key.fill(binding) or name, template.fill(binding)) for binding in both.bindings(list(both.free))]


def _agreed(name: str, networks: Sequence[ReactionNetwork]) -> Expression:
    """Return what a name means in the networks that know it, which must be the same in all."""
    meanings = {fold(network._written_out(name), network._constants) for network in networks if _knows(network, name)}
    if len(meanings) > 1:
        raise ModelError(f"{name!r} has different meanings in the parts of this model")
    return meanings.pop() if meanings else name


def _knows(network: ReactionNetwork, name: str) -> bool:
    return name in network._named or name in network._constants or name in network.parameters


def read_quantities(
    given: Any,
    networks: Sequence[ReactionNetwork],
    known: Collection[str],
    *,
    own: Mapping[str, str] | None = None,
    option: str = "derived",
) -> dict[str, Expression]:
    """Write each quantity in the `known` names alone. It may read the networks' definitions, and earlier quantities.

    `own` says what stands for each of the networks' own parameters, if that is not the known name that it shares.
    """
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise ValueError(f"`{option}` must be a dict of names and expressions, like {{'R0': 'beta / gamma'}}.")
    own = {name: name for name in known} if own is None else own
    indices = {index: labels for network in networks for index, labels in network._groups.indices.items()}
    quantities: dict[str, Expression] = {}

    def meaning(name: str) -> Expression:
        if name in known or name in quantities:
            return name if name in known else quantities[name]
        expression = _agreed(name, networks)
        if unknown := list(dict.fromkeys(name for name in names(expression) if name not in own)):
            raise ModelError(
                f"{listed(unknown)} is no parameter, constant or definition with one value for all paths and times. "
                f"The parameters are {listed(known)}. For what changes along a path, see `forecast`"
            )
        return substitute(expression, own)

    for key, text in given.items():
        with within(f"In `{option}`, for {key!r}"):
            if not isinstance(text, str):
                raise ModelError(f"it must be text like 'beta / gamma', not {text!r}")
            for name, written in _entries(key, text, indices):
                expression, *more = parse(written)
                if more:
                    raise ModelError("it must be one expression; write decimals with a point")
                quantities[name] = fold(substitute(expression, {used: meaning(used) for used in names(expression)}), {})
    return quantities


def is_positive(expression: Expression, positive: Collection[str]) -> bool:
    """Tell whether its form alone shows an expression to be above 0 wherever the `positive` names are."""
    if not isinstance(expression, Call):
        return expression in positive if isinstance(expression, str) else expression > 0
    signs = [is_positive(argument, positive) for argument in expression.arguments]
    by_function = {"exp": True, "^": signs[0], "max": any(signs)} | dict.fromkeys(_KEEP_POSITIVE, all(signs))
    return by_function.get(expression.function, False)
