"""Expressions to and from SBML's mathematics."""

import math
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import COMPARISONS, Call, Expression, call, product

_TAGS = {
    "+": "plus", "-": "minus", "negate": "minus", "*": "times", "/": "divide", "^": "power", "exp": "exp", "log": "ln",
    "sqrt": "root", "abs": "abs", "min": "min", "max": "max",
    "<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq",
}  # fmt: skip
_FUNCTIONS = {tag: function for function, tag in _TAGS.items() if function != "negate"}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}


def identifier(name: str) -> str:
    """SBML's identifiers are ASCII."""
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"_u{ord(match[0]):06x}_", name)


def name_of(identifier: str) -> str:
    return re.sub(r"_u(0[0-9a-f]{5})_", lambda match: chr(int(match[1], 16)), identifier)


def as_mathml(expression: Expression) -> str:
    if not isinstance(expression, Call):
        if isinstance(expression, str):
            return f"<ci>{identifier(expression)}</ci>"
        mantissa, _, exponent = repr(expression).partition("e")
        return f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>' if exponent else f"<cn>{mantissa}</cn>"
    applied = f"<apply><{_TAGS[expression.function]}/>{''.join(map(as_mathml, expression.arguments))}</apply>"
    if expression.function in COMPARISONS:  # here a comparison is a number, and there it is not
        return f"<piecewise><piece><cn>1</cn>{applied}</piece><otherwise><cn>0</cn></otherwise></piecewise>"
    return applied


def _piecewise(arguments: list[Expression]) -> Expression:
    if len(arguments) % 2 == 0:
        raise ModelError("a piecewise function has no `otherwise`")
    *pieces, result = arguments
    for value, condition in zip(pieces[-2::-2], pieces[::-2], strict=True):
        chosen = product(value, condition)
        result = chosen if result == 0.0 else call("+", chosen, product(result, call("-", 1.0, condition)))
    return result


def from_ast(
    node: Any, symbol: Callable[[str], Expression], function: Callable[[str, list[Expression]], Expression]
) -> Expression:
    """A libsbml tree. `symbol` gives what a name stands for, and `function` applies one that the model defines."""
    import libsbml

    if node is None:
        raise ModelError("its mathematics is missing")
    kind = node.getType()
    unsupported = {libsbml.AST_NAME_TIME: "it depends on time", libsbml.AST_FUNCTION_DELAY: "it has a delay"}
    if kind in unsupported:
        raise ModelError(unsupported[kind])
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        if not math.isfinite(node.getValue()):
            raise ModelError("it has a number that is not finite")
        return float(node.getValue())
    if kind == libsbml.AST_NAME:
        return symbol(node.getName())
    arguments = [from_ast(node.getChild(k), symbol, function) for k in range(node.getNumChildren())]
    if kind == libsbml.AST_FUNCTION:
        return function(node.getName(), arguments)
    tag, count = node.getOperatorName() if node.isOperator() else node.getName(), len(arguments)
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in ("plus", "times", "and", "or", "min", "max") and count:
        joint = {"and": "*", "or": "max"}.get(tag) or _FUNCTIONS[tag]
        return reduce(lambda left, right: call(joint, left, right), arguments)
    match tag, arguments:
        case "piecewise", _:
            return _piecewise(arguments)
        case "minus", [only]:
            return call("negate", only)
        case "not", [only]:
            return call("-", 1.0, only)
        case ("root", [only]) | ("root", [2.0, only]):
            return call("sqrt", only)
        case "root", [degree, inner]:
            return call("^", inner, call("/", 1.0, degree))
        case "log", [base, inner]:
            return call("/", call("log", inner), call("log", base))
    if tag in _FUNCTIONS and count == (1 if tag in ("exp", "ln", "abs") else 2):
        return call(_FUNCTIONS[tag], *arguments)
    raise ModelError(f"it uses {tag!r} with {count} arguments, which a rate here cannot")
