"""Rate expressions as trees: parsing, and the little algebra that separates a parameter from its law.

Text is parsed here and nowhere executed.
"""

import math
import numbers
import operator
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError

WORD = r"[^\W\d]\w*"
NAME = rf'{WORD}(?:\[[^\[\]"]{{1,200}}\])?'  # a word, or one entry of a group such as I[child]
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|[-+*/^<>(),])")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
STEPS = (*COMPARISONS, "floor")  # these are constant between their jumps
FUNCTIONS = ("exp", "log", "sqrt", "abs", "min", "max", "sin", "cos", "floor")
# Other spellings, which the parser rewrites so that nothing after it needs to know them.
_SPELLINGS: dict[str, Callable[..., "Expression"]] = {
    "ln": lambda x: call("log", x),
    "log10": lambda x: call("/", call("log", x), call("log", 10.0)),
    "log2": lambda x: call("/", call("log", x), call("log", 2.0)),
    "pow": lambda x, y: call("^", x, y),
    "mod": lambda x, y: modulo(x, y),
    "mm": lambda x, *rest: call("/", product(rest[0], x) if rest[1:] else x, call("+", rest[-1], x)),
    "hill": lambda x, *rest: _hill(call("^", call("/", x, rest[-2]), rest[-1]), rest[0] if rest[2:] else 1.0),
}
_ARGUMENTS: dict[str, tuple[Container[int], str]] = {  # how many may follow the first
    **dict.fromkeys(("pow", "mod"), ((1,), "two arguments")),
    "mm": ((1, 2), "the arguments (X, K) or (X, v, K), for v * X / (K + X)"),
    "hill": ((2, 3), "the arguments (X, K, n) or (X, v, K, n), for v * X^n / (K^n + X^n)"),
    **dict.fromkeys(("min", "max"), (range(1, 2**31), "two arguments or more")),
}
BINDING = {**dict.fromkeys(COMPARISONS, 1), "+": 2, "-": 2, "*": 3, "/": 3, "negate": 4, "^": 5}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne,
    "negate": operator.neg, "exp": math.exp, "log": math.log, "sqrt": math.sqrt, "abs": abs, "min": min, "max": max,
    "sin": math.sin, "cos": math.cos, "floor": math.floor,
    "times": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
}  # fmt: skip
_ON_ARRAYS = _ARITHMETIC | {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")}
_ON_ARRAYS |= {"^": np.power, "/": np.divide, "min": np.minimum, "max": np.maximum}
_ROUNDING = 1e-9  # relative; far more than arithmetic on doubles loses, and far less than a fraction that is meant


@dataclass(frozen=True)
class Call:
    """An operator or a function, with its arguments."""

    function: str
    arguments: tuple["Expression", ...]
    depth: int
    size: int


Expression = float | str | Call  # a number, a name, or a call


def is_name(text: object) -> bool:
    """Tell whether this is text that could stand in an expression as one name."""
    return isinstance(text, str) and bool(re.fullmatch(NAME, text)) and text.partition("[")[0].isidentifier()


def as_number(value: object) -> float:
    """Convert a user's number to a float, and anything else to NaN, which fails every check of a range."""
    item = getattr(value, "item", None)
    value = item() if item and getattr(value, "shape", None) == () else value
    try:
        return float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        return math.nan


def nearest_count(value: float) -> float:
    """Return the whole number that only rounding keeps the value from, as in 0.1 * 30, or else the value."""
    return float(round(value)) if math.isfinite(value) and abs(value - round(value)) < _ROUNDING * value else value


def call(function: str, *arguments: Expression) -> Call:
    """Build a Call, and refuse one that passes the limits on depth and size."""
    inner = [a for a in arguments if isinstance(a, Call)]
    depth = 1 + max((a.depth for a in inner), default=0)
    size = 1 + len(arguments) + sum(a.size - 1 for a in inner)
    if depth > _limits.EXPRESSION_DEPTH:
        raise ModelError(f"the expression is more than {_limits.EXPRESSION_DEPTH} operations deep")
    if size > _limits.EXPRESSION_TOKENS:
        raise ModelError(f"the expression has more than {_limits.EXPRESSION_TOKENS} parts")
    return Call(function, arguments, depth, size)


def product(left: Expression, right: Expression) -> Expression:
    """Multiply two expressions, leaving out a factor of 1."""
    return right if left == 1.0 else left if right == 1.0 else call("*", left, right)


def without_ones(expression: Expression) -> Expression:
    """Leave out of a product the factors that are 1."""
    if isinstance(expression, Call) and expression.function == "*":
        return product(*map(without_ones, expression.arguments))
    return expression


def modulo(x: Expression, y: Expression) -> Expression:
    """Write how far x is above a multiple of y, whatever their signs. For whole numbers that is exact."""
    size = y if isinstance(y, float) and y > 0 else call("abs", y)
    rest = call("-", x, product(size, call("floor", call("/", x, size))))
    return call("abs", rest)  # rounding can leave it just below 0, as in mod(1.7, 0.1)


def _hill(power: Expression, top: Expression) -> Expression:
    return call("/", product(top, power), call("+", 1.0, power))


class _Parser:
    """A parser of expressions with commas between them, which works by precedence climbing."""

    def __init__(self, text: str, further: tuple[str, ...]) -> None:
        self.further = further
        self.tokens: list[str] = []
        text, at = text.rstrip(), 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if match is None:
                raise ModelError(f"{text[at:].lstrip()[0]!r} has no meaning in an expression")
            if len(self.tokens) >= 4 * _limits.EXPRESSION_TOKENS:
                raise ModelError(f"the expression has more than {_limits.EXPRESSION_TOKENS} parts")
            self.tokens.append("^" if match[1] == "**" else match[1])
            at = match.end()
        self.tokens.reverse()

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def close(self, expected: str) -> None:
        """Take the `expected` token, which is a closing bracket, or "" for the end of the text."""
        token = self.tokens.pop() if self.tokens else ""
        if token == expected:
            return
        if token in ("", ")"):
            raise ModelError("the brackets do not match")
        raise ModelError(f"an operator is missing before {token!r}; write products with *, and decimals with a point")

    def several(self, nesting: int) -> list[Expression]:
        expressions = [self.expression(0, nesting)]
        while self.peek() == ",":
            self.tokens.pop()
            expressions.append(self.expression(0, nesting))
        return expressions

    def expression(self, floor: int, nesting: int) -> Expression:
        """Read on for as long as the operators bind more tightly than `floor`."""
        if nesting > 2 * _limits.EXPRESSION_DEPTH:
            raise ModelError(f"the expression is more than {_limits.EXPRESSION_DEPTH} operations deep")
        left, compared = self.operand(nesting), False
        while self.peek() != "negate" and BINDING.get(self.peek(), 0) > floor:
            sign = self.tokens.pop()
            if sign in COMPARISONS and compared:
                raise ModelError("comparisons cannot be chained; write (a < b) * (b < c)")
            compared = sign in COMPARISONS
            left = call(sign, left, self.expression(BINDING[sign] - (sign == "^"), nesting + 1))
        return left

    def operand(self, nesting: int) -> Expression:
        if not self.tokens:
            raise ModelError("a number or a name is missing at the end")
        token = self.tokens.pop()
        if token in ("+", "-"):
            inner = self.expression(BINDING["negate"], nesting + 1)
            return inner if token == "+" else call("negate", inner)
        if token == "(":
            inner = self.expression(0, nesting + 1)
            self.close(")")
            return inner
        if token[0] in "0123456789.":
            if not math.isfinite(float(token)):
                raise ModelError(f"the number {token[:30]} is too large")
            return float(token)
        if not re.fullmatch(NAME, token):
            raise ModelError(f"a number or a name is missing before {token!r}")
        if not is_name(token):
            raise ModelError(f"{token!r} is not a name; write powers with ^")
        return self.function(token, nesting) if self.peek() == "(" else token

    def function(self, name: str, nesting: int) -> Expression:
        if name not in (known := (*self.further, *FUNCTIONS, *_SPELLINGS)):
            raise ModelError(f"{name!r} is not a function; there are {', '.join(known)}. Write products with *")
        self.tokens.pop()
        first, *others = self.several(nesting + 1)
        self.close(")")
        allowed, wording = _ARGUMENTS.get(name, ((0,), "one argument"))
        if len(others) not in allowed:
            raise ModelError(f"{name} takes {wording}")
        if name in _SPELLINGS:
            return _SPELLINGS[name](first, *others)
        for other in others:
            first = call(name, first, other)
        return first if others else call(name, first)


def parse(text: str, further: tuple[str, ...] = ()) -> list[Expression]:
    """Return the expressions in `text`, which commas separate. `further` names other functions of one argument."""
    parser = _Parser(text, further)
    expressions = parser.several(0)
    parser.close("")
    return expressions


def names(expression: Expression) -> Iterator[str]:
    """Return every name, from left to right, with repeats."""
    if isinstance(expression, str):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from names(argument)


def parts(expression: Expression) -> Iterator[Call]:
    """Return every call in the expression, the innermost first."""
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from parts(argument)
        yield expression


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """Replace the names that `values` has, and work nothing out."""
    if isinstance(expression, Call):
        return call(expression.function, *(substitute(a, values) for a in expression.arguments))
    return values.get(expression, expression) if isinstance(expression, str) else expression


def fold(expression: Expression, values: Mapping[str, float]) -> Expression:
    """Put in the values, and work out every part that then holds no name."""
    if not isinstance(expression, Call):
        return substitute(expression, values)
    arguments = [fold(a, values) for a in expression.arguments]
    if expression.function == "/" and arguments[1] == 0.0:
        raise ModelError("there is a division by zero")
    if not all(isinstance(a, float) for a in arguments):
        return call(expression.function, *arguments)
    try:
        number = float(_ARITHMETIC[expression.function](*arguments))
    except (ArithmeticError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{expression.function!r} of {' and '.join(map(str, arguments))} is not a finite number")
    return number


def evaluate(expression: Expression, values: Mapping[str, Any], known: dict[int, Any] | None = None) -> Any:
    """Compute the expression with NumPy, where the names may stand for arrays.

    Expressions that share parts, as a law and its derivatives do, may share a dict in which those become `known`.
    """
    if not isinstance(expression, Call):
        return values[expression] if isinstance(expression, str) else expression
    if known is not None and id(expression) in known:
        return known[id(expression)]
    match expression:
        case Call("-", (1.0, Call("exp", (power,)))):  # as written, this would lose its digits for a slow rate
            result = -np.expm1(evaluate(power, values, known))
        case _:
            result = _ON_ARRAYS[expression.function](*[evaluate(part, values, known) for part in expression.arguments])
    if getattr(result, "dtype", None) != np.float64:
        result = result * 1.0  # NumPy would add two truth values by "or", and could overflow whole numbers
    if known is not None:
        known[id(expression)] = result
    return result


def _is_zero(expression: Expression) -> bool:
    """Tell whether the expression is 0 wherever it is defined, as a branch of a piecewise law may be."""
    if isinstance(expression, Call) and expression.function in ("*", "/"):
        return any(map(_is_zero, expression.arguments[: 2 if expression.function == "*" else 1]))
    return expression == 0.0


def without_factor(expression: Expression, name: str) -> Expression | None:
    """Return the f for which the expression is `name * f` and f is free of `name`, if there is one."""
    if not isinstance(expression, Call):
        return 1.0 if expression == name else None
    parts = [without_factor(a, name) for a in expression.arguments]
    free = [name not in names(a) for a in expression.arguments]
    if expression.function in ("+", "-") and not all(free):
        parts = [a if f and _is_zero(a) else p for a, f, p in zip(expression.arguments, free, parts, strict=True)]
    factored = [part for part in parts if part is not None]
    if expression.function in ("+", "-", "negate") and len(factored) == len(parts):
        return call(expression.function, *factored)
    if expression.function == "*" and factored and any(free):
        left, right = expression.arguments
        return product(left, factored[0]) if free[0] else product(factored[0], right)
    if expression.function == "/" and parts[0] is not None and free[1]:
        return call("/", parts[0], expression.arguments[1])
    return None
