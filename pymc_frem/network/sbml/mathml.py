"""Conversion between this package's expressions and MathML, in which SBML writes its mathematics.

Expressions have no branches, so a condition becomes a factor of 0 or 1, and a piecewise law a sum of such products.
"""

import html
import math
import re
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import COMPARISONS, Call, Expression, call, modulo, product

_TAGS = {
    "+": "plus", "-": "minus", "negate": "minus", "*": "times", "/": "divide", "^": "power", "exp": "exp", "log": "ln",
    "sqrt": "root", "abs": "abs", "min": "min", "max": "max", "sin": "sin", "cos": "cos", "floor": "floor",
    "<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq",
}  # fmt: skip
_FUNCTIONS = {tag: function for function, tag in _TAGS.items() if function != "negate"}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}
TIME = "#time"  # stands for SBML's symbol of time; no identifier can be written so
_UNDEFINED = call("/", 0.0, 0.0)  # no propensity may be NaN or infinite, so one value serves for both


def identifier(name: str) -> str:
    """Escape a name as an SBML identifier, which must be ASCII."""
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"_u{ord(match[0]):06x}_", name)


def name_of(identifier: str) -> str:
    """Undo the escapes of `identifier`."""
    return re.sub(r"_u(0[0-9a-f]{5})_", lambda match: chr(int(match[1], 16)), identifier)


def as_mathml(expression: Expression) -> str:
    if not isinstance(expression, Call):
        if expression == TIME:
            return '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
        if isinstance(expression, str):
            return f"<ci>{identifier(expression)}</ci>"
        mantissa, _, exponent = repr(expression).partition("e")
        return f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>' if exponent else f"<cn>{mantissa}</cn>"
    if expression.function in COMPARISONS:  # here a comparison is a number, and there it is not
        return only_if(1.0, [expression])
    return applied(expression)


def applied(part: Call) -> str:
    return f"<apply><{_TAGS[part.function]}/>{''.join(map(as_mathml, part.arguments))}</apply>"


def element(tag: str, mathml: str, attributes: str = "") -> str:
    """Write an SBML element that holds mathematics."""
    return f'<{tag}{attributes}><math xmlns="http://www.w3.org/1998/Math/MathML">{mathml}</math></{tag}>'


def name_attribute(label: str | None) -> str:
    return "" if label is None else f' name="{html.escape(label)}"'


def only_if(expression: Expression, comparisons: Sequence[Call]) -> str:
    """Write MathML that is the expression where all the comparisons hold, and elsewhere 0."""
    if not comparisons:
        return as_mathml(expression)
    condition = "".join(map(applied, comparisons))
    condition = f"<apply><and/>{condition}</apply>" if comparisons[1:] else condition
    return f"<piecewise><piece>{as_mathml(expression)}{condition}</piece><otherwise><cn>0</cn></otherwise></piecewise>"


def _is_truth(expression: Expression) -> bool:
    """Tell whether the expression is sure to be 0 or 1."""
    match expression:
        case Call("*" | "max", parts) | Call("-", (1.0, _) as parts):
            return all(map(_is_truth, parts))
        case Call(function):
            return function in COMPARISONS
    return expression in (0.0, 1.0)


def _truth(expression: Expression) -> Expression:
    """Make a condition 1 or 0, since Level 3 Version 2 lets any number stand as one."""
    return expression if _is_truth(expression) else call("!=", expression, 0.0)


def _guarded(expression: Expression, wanted: Expression, positive: Collection[str]) -> Expression:
    """Rewrite the expression so that it is the same where `wanted` is 1, and finite where that is 0.

    The kernels work out every branch and multiply it by its condition, and 0 times NaN is NaN. So an operation that
    can fail gets the argument 1 wherever its branch is not the chosen one.
    """
    if not isinstance(expression, Call) or wanted == 1.0:
        return expression
    parts = [_guarded(argument, wanted, positive) for argument in expression.arguments]
    risky = {"/": 1, "log": 0, "sqrt": 0, "exp": 0, "^": 0}.get(expression.function)
    if expression.function == "^" and isinstance(parts[1], float) and parts[1] >= 0 and parts[1].is_integer():
        risky = None
    if risky is not None:
        part = parts[risky]
        sure = part > 0 if isinstance(part, float) else part in positive
        if not sure or (expression.function == "^" and isinstance(parts[1], str | Call)):
            parts[risky] = call("+", product(part, wanted), call("-", 1.0, wanted))
    return call(expression.function, *parts)


def _piecewise(arguments: list[Expression], positive: Collection[str]) -> Expression:
    """Turn MathML's (value, condition, ..., otherwise) into arithmetic, starting from the last branch."""
    *branches, result = arguments if len(arguments) % 2 else [*arguments, _UNDEFINED]
    for value, stated in zip(branches[-2::-2], branches[::-2], strict=True):
        condition = _truth(stated)
        chosen, otherwise = product(_guarded(value, condition, positive), condition), call("-", 1.0, condition)
        if result == _UNDEFINED:  # as a divisor, it leaves a parameter a factor of the whole
            result = call("/", chosen, condition)
        elif value == _UNDEFINED:
            result = call("/", product(_guarded(result, otherwise, positive), otherwise), otherwise)
        elif result == 0.0:
            result = chosen
        else:
            rest = product(_guarded(result, otherwise, positive), otherwise)
            result = rest if value == 0.0 else call("+", chosen, rest)
    return result


def _logical(tag: str, arguments: list[Expression], positive: Collection[str]) -> Expression:
    """Join conditions from left to right, so that the first part of `B > 0 && A / B > 1` guards the second."""
    result, *others = map(_truth, arguments)
    for other in others:
        undecided = result if tag == "and" else call("-", 1.0, result)
        result = call("*" if tag == "and" else "max", result, _guarded(other, undecided, positive))
    return result


def _with_sign(size: Expression, signed: Expression) -> Expression:
    return call("*", size, call("-", call(">", signed, 0.0), call("<", signed, 0.0)))


def from_ast(
    node: Any,
    symbol: Callable[[str], Expression],
    function: Callable[[str, list[Expression]], Expression],
    positive: Collection[str],
) -> Expression:
    """Convert a libsbml tree. `symbol` gives what a name stands for, and `function` applies one that the model defines.

    The names in `positive` are sure to be above 0.
    """
    import libsbml

    if node is None:
        raise ModelError("its mathematics is missing")
    kind = node.getType()
    if kind == libsbml.AST_NAME_TIME:
        return symbol(TIME)
    if kind == libsbml.AST_FUNCTION_DELAY:
        raise ModelError("it has a delay")
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        if not math.isfinite(node.getValue()):
            raise ModelError("it has a number that is not finite")
        return float(node.getValue())
    if kind == libsbml.AST_NAME:
        return symbol(node.getName())
    arguments = [
        _UNDEFINED
        if kind == libsbml.AST_FUNCTION_PIECEWISE and child.isNumber() and not math.isfinite(child.getValue())
        else from_ast(child, symbol, function, positive)
        for child in map(node.getChild, range(node.getNumChildren()))
    ]
    if kind == libsbml.AST_FUNCTION:
        return function(node.getName(), arguments)
    tag = node.getOperatorName() if node.isOperator() else node.getName()
    count = len(arguments)
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in ("and", "or") and count:
        return _logical(tag, arguments, positive)
    if tag in ("plus", "times", "min", "max") and count:
        return reduce(lambda left, right: call(_FUNCTIONS[tag], left, right), arguments)
    match tag, arguments:
        case "piecewise", _:
            return _piecewise(arguments, positive)
        case "minus", [only]:
            return call("negate", only)
        case "not", [only]:
            return call("-", 1.0, _truth(only))
        case ("root", [only]) | ("root", [2.0, only]):
            return call("sqrt", only)
        case "root", [degree, inner]:
            return call("^", inner, call("/", 1.0, degree))
        case "log", [base, inner]:
            return call("/", call("log", inner), call("log", base))
        case "ceil" | "ceiling", [only]:
            return call("negate", call("floor", call("negate", only)))
        case "quotient", [top, bottom]:  # MathML rounds it towards 0, so a remainder has the sign of the top
            ratio = call("/", top, bottom)
            return _with_sign(call("floor", call("abs", ratio)), ratio)
        case "rem", [top, bottom]:
            return _with_sign(modulo(call("abs", top), bottom), top)
        case "xor", [one, other]:  # libsbml writes x % y with it
            return call("!=", _truth(one), _truth(other))
    if tag in _FUNCTIONS and count == (1 if tag in ("exp", "ln", "abs", "sin", "cos", "floor") else 2):
        return call(_FUNCTIONS[tag], *arguments)
    raise ModelError(f"it uses {tag!r} with {count} arguments, which a rate here cannot")
