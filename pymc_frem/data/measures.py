"""Columns that are no one species' count: totals such as `P + 2 * P2`, and changes like `change(R)` or `fired(onset)`.

Each becomes one more species, which no reaction needs and which every reaction changes by the column's weights. After
each row it is set back to its total, so that its changes count from there. The engines then treat it like any other.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, ModelError
from pymc_frem.network.expression import Call, Expression, call, fold, names, parse, parts
from pymc_frem.network.kinetics import Measure
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.printing import as_text
from pymc_frem.network.spreading import among
from pymc_frem.tables.table import listed

_COUNTING = "change", "fired"
_GRID = 2.0**-28  # to which weights are rounded, so that their sums are exact and equal states stay equal


def read_measure(column: str, text: Any) -> Expression:
    """Parse one entry of `measure`."""
    if not isinstance(text, str):
        raise DataError(f"`measure` for {column!r} must be text like 'P + 2 * P2' or 'change(R)', not {text!r}.")
    try:
        expression, *more = parse(text, _COUNTING)
    except ModelError as problem:
        raise DataError(f"`measure` for {column!r}, {text[:80]!r}: {problem}.") from None
    if more:
        raise DataError(f"`measure` for {column!r} is one expression; write decimals with a point.")
    return expression


def counts_changes(expression: Expression) -> bool:
    return any(part.function in _COUNTING for part in parts(expression))


def accumulating(columns: Sequence[str], measure: Mapping[str, Expression]) -> tuple[str, ...]:
    """Return the columns of changes that `accumulate` names. A bare name means all its entries."""
    changes = [name for name, expression in measure.items() if counts_changes(expression)]
    if unknown := [name for name in columns if not among(name, changes)]:
        raise DataError(f"`accumulate` has {listed(unknown)}, but the changes in `measure` are: {listed(changes)}.")
    return tuple(sorted({entry for name in columns for entry in among(name, changes)}))


def _with_tallies(part: Expression, labels: Sequence[str | None], where: str) -> Expression:
    """Write each `fired(label)` as the change in a count that only its reaction raises. No user can write its name."""
    if not isinstance(part, Call):
        return part
    if part.function != "fired":
        return call(part.function, *(_with_tallies(argument, labels, where) for argument in part.arguments))
    label = part.arguments[0]
    if not (isinstance(label, str) and (meant := among(label, dict.fromkeys(filter(None, labels))))):
        raise DataError(
            f"{where} needs a reaction with the label {as_text(label)!r}, as in `onset: E -> I @ sigma`. The labels "
            f"are: {listed(dict.fromkeys(filter(None, labels)))}."
        )
    return reduce(partial(call, "+"), (call("change", f"#{name}") for name in meant))


def _weights(part: Expression, species: Sequence[str], constants: Mapping[str, float]) -> np.ndarray:
    """The weights (2, species) of the counts and of their changes. ValueError(part) if it is not linear in them."""
    if isinstance(part, str) and part in species:
        return np.outer([1.0, 0.0], np.array(species) == part)
    if isinstance(part, Call):
        first, last = part.arguments[0], part.arguments[-1]
        numbers = [
            None if set(names(operand)) - set(constants) else fold(operand, constants) for operand in (first, last)
        ]
        if part.function in ("+", "-") and numbers == [None, None]:
            sign = 1.0 if part.function == "+" else -1.0
            return _weights(first, species, constants) + sign * _weights(last, species, constants)
        if part.function == "negate":
            return -_weights(first, species, constants)
        if part.function == "change" and not (inside := _weights(first, species, constants))[1].any():
            return inside[::-1]
        if part.function == "*" and isinstance(numbers[0], float):
            return numbers[0] * _weights(last, species, constants)
        if part.function in ("*", "/") and isinstance(numbers[1], float) and numbers[1] != 0:
            return numbers[1] ** (1 if part.function == "*" else -1) * _weights(first, species, constants)
    raise ValueError(part)


def measure_on(network: ReactionNetwork, column: str, expression: Expression) -> Measure:
    """Work out a column's weights on the network's species."""
    where = f"`measure` for {column!r}, {as_text(expression)!r},"
    if column in (*network.species, *network._declared.covariates):
        raise DataError(f"{where} has the name of a species or a covariate. Give the column another with `columns`.")
    labels = [reaction.label for reaction in network._reactions]
    tallies = {f"#{label}": np.array(labels) == label for label in labels if label}
    counts = (*network.species, *tallies)
    expression = network._written_out(_with_tallies(expression, labels, where))
    used = list(names(expression))
    if unknown := [name for name in used if name not in counts and name not in network.constants]:
        raise DataError(
            f"{where} has {listed(unknown)}, which is no species. The species are {listed(network.species)}. An "
            "unknown factor belongs in the noise, as its `scale`."
        )
    if not set(used) & set(counts):
        raise DataError(f"{where} names no species. The species are {listed(network.species)}.")
    try:
        weights = _weights(expression, counts, network.constants)
    except ValueError as problem:
        part = problem if isinstance(problem, ModelError) else repr(as_text(problem.args[0]))
        raise DataError(f"{where} must be a sum of numbers times counts or their changes, and {part} is not.") from None
    if not 0 < np.abs(weights).max() < 1e9 or (np.abs(weights[weights != 0]) < 1e-3).any():
        raise DataError(f"{where} needs weights between 0.001 and 1e9. Rescale the column, or use the noise's `scale`.")
    total, change = np.round(weights / _GRID) * _GRID
    jumps = (total + change) @ np.vstack([network.stoichiometry, *tallies.values()])
    signed = bool((total < 0).any() or (change.any() and (jumps < 0).any()))
    return Measure(
        column,
        {s: w for s, w in zip(counts, total.tolist(), strict=True) if w},
        jumps,
        bool(change.any()),
        signed,
    )
