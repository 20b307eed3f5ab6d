"""Exact derivatives of expressions, as expressions.

They use a function that users cannot write. `times` is a product in which 0 wins over an infinite or undefined
factor, so that the slope of `(X / K)^n` is 0 at X = 0.
"""

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import STEPS, Call, Expression

_MOST_PARTS = 200_000  # of a derivative when written out; its repeated parts are computed only once


def _node(function: str, *arguments: Expression) -> Call:
    inner = [a for a in arguments if isinstance(a, Call)]
    size = 1 + len(arguments) + sum(a.size - 1 for a in inner)
    if size > _MOST_PARTS:
        raise ModelError("A rate law is too intricate to differentiate. Make some of its unknowns constants.")
    return Call(function, arguments, 1 + max((a.depth for a in inner), default=0), size)


def _plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0.0 else a if b == 0.0 else _node("+", a, b)


def _minus(a: Expression, b: Expression) -> Expression:
    return a if b == 0.0 else _node("negate", b) if a == 0.0 else _node("-", a, b)


def times(a: Expression, b: Expression) -> Expression:
    if isinstance(a, float) and isinstance(b, float):
        return a * b
    return 0.0 if 0.0 in (a, b) else b if a == 1.0 else a if b == 1.0 else _node("times", a, b)


def _over(a: Expression, b: Expression) -> Expression:
    return times(a, _node("/", 1.0, b))


def derivative(expression: Expression, name: str) -> Expression:
    """Differentiate with respect to a name. A comparison or a floor counts as constant."""
    if not isinstance(expression, Call):
        return float(expression == name)
    function, (u, v) = expression.function, (*expression.arguments, 0.0)[:2]
    du, dv = derivative(u, name), derivative(v, name)
    if function in STEPS or du == dv == 0.0:
        return 0.0
    match function:
        case "+":
            return _plus(du, dv)
        case "-":
            return _minus(du, dv)
        case "negate":
            return _minus(0.0, du)
        case "*" | "times":
            return _plus(times(du, v), times(u, dv))
        case "/":
            return _over(_minus(du, times(expression, dv)), v)
        case "^" if isinstance(v, float):
            return times(times(v, u if v == 2.0 else _node("^", u, v - 1.0)), du)
        case "^" | "exp":
            return times(expression, log_derivative(expression, name))
        case "log":
            return _over(du, u)
        case "sqrt":
            return _over(times(0.5, du), expression)
        case "abs":
            return times(_node("-", _node(">", u, 0.0), _node("<", u, 0.0)), du)
        case "sin":
            return times(_node("cos", u), du)
        case "cos":
            return _minus(0.0, times(_node("sin", u), du))
    first, second = ("<=", ">") if function == "min" else (">=", "<")
    return _plus(times(_node(first, u, v), du), times(_node(second, u, v), dv))


def log_derivative(expression: Expression, name: str) -> Expression:
    """Differentiate the log of an expression. Taking products and powers apart keeps that short."""
    match expression:
        case Call("*", (u, v)):
            return _plus(log_derivative(u, name), log_derivative(v, name))
        case Call("/", (u, v)):
            return _minus(log_derivative(u, name), log_derivative(v, name))
        case Call("exp", (u,)):
            return derivative(u, name)
        case Call("^", (u, v)):
            return _plus(times(v, log_derivative(u, name)), times(derivative(v, name), _node("log", u)))
    return _over(derivative(expression, name), expression)
