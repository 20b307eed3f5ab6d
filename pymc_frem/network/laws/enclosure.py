"""Bounds on an expression over spans of time, and on the error of integrating it, which no narrow pulse can escape.

This is Taylor's arithmetic on intervals (Moore 1966). A *bound* is an array whose first axis holds a lower and an upper
end. A *series* lists bounds on the expression, on its derivative, on half its second derivative and so on, each over
the whole span. Terms that are 0 are None, or are left off the end.
"""

import math
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from pymc_frem.network.expression import COMPARISONS, Expression, evaluate, names

_Series = list[Any]
_ORDER = 4  # of the derivative that bounds the error of Gauss's rule with two points
_GAUSS_ERROR = 1 / 180  # that error, for a span of 1 and a fourth term of 1
_SHELLS = 48  # into which each half of a span is cut, ever narrower towards a pole at its end
_DEEPEST = 1e-30  # the width of the last shell, as a share of the span
_RESOLUTION = 32  # that width is also at least so many of the spaces between doubles


def _sum(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    total = a + b
    return np.stack([np.fmax(total[0], -np.inf), np.fmin(total[1], np.inf)])


def _product(a: Any, b: Any) -> Any:
    """Here 0 times infinity is 0, as each is only the end of a range of finite numbers."""
    if a is None or b is None:
        return None
    corners = a[:, None] * b
    corners[np.isnan(corners)] = 0.0
    return np.stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _power(base: np.ndarray, exponent: Any) -> np.ndarray:
    """Bound a power. One with a fractional exponent counts only where its base is not negative."""
    base = np.where(exponent % 1 == 0, base, np.maximum(base, 0.0))
    ends = base**exponent
    crosses = (base[0] < 0) & (base[1] >= 0)
    low = np.where(crosses & (exponent > 0), np.minimum(ends.min(axis=0), 0.0), ends.min(axis=0))
    pole = crosses & (exponent < 0)
    return np.stack([np.where(pole, -np.inf, low), np.where(pole, np.inf, ends.max(axis=0))])


def _cosine(angle: np.ndarray) -> np.ndarray:
    turns = angle / (2 * math.pi)
    crest = ~(np.floor(turns[1]) < turns[0])
    trough = ~(np.floor(turns[1] - 0.5) < turns[0] - 0.5)
    ends = np.cos(angle)
    return np.stack([np.where(trough, -1.0, ends.min(axis=0)), np.where(crest, 1.0, ends.max(axis=0))])


def _point(number: Any, like: np.ndarray) -> np.ndarray:
    return np.broadcast_to(number, like.shape)


def _added(u: _Series, v: _Series) -> _Series:
    return [_sum(a, b) for a, b in zip_longest(u, v)]


def _negated(u: _Series) -> _Series:
    return [None if term is None else -term[::-1] for term in u]


class _Taylor:
    """The series of expressions, up to an `order`, while the `time` runs over a `span` and all else is `given`."""

    def __init__(self, time: str, span: np.ndarray, given: Mapping[str, Any], order: int) -> None:
        self._time = time
        self._given = given
        self._order = order
        shape = np.broadcast_shapes(span.shape[1:], *map(np.shape, given.values()))
        self._span = np.stack([np.broadcast_to(end, shape) for end in span])

    def of(self, expression: Expression) -> _Series:
        if self._time not in names(expression):
            return [_point(evaluate(expression, self._given), self._span)]
        if isinstance(expression, str | float):
            return [self._span, _point(1.0, self._span)][: self._order + 1]
        u, v = (*map(self.of, expression.arguments), [])[:2]
        match expression.function:
            case "+":
                return _added(u, v)
            case "-":
                return _added(u, _negated(v))
            case "negate":
                return _negated(u)
            case "*" | "times":
                return self._multiplied(u, v)
            case "/":
                size, *rest = self._multiplied(u, self._raised(v, -1.0))
                exact = np.sort(u[0] / v[0], axis=0)  # 49 * (1 / 49) is below 1, which a floor would show
                return [np.where((v[0][0] == v[0][1]) & np.isfinite(exact).all(axis=0), exact, size), *rest]
            case "sqrt":
                return self._raised(u, 0.5)
            case "^" if self._time not in names(expression.arguments[1]):
                return self._raised(u, v[0][0])
            case "^":
                return self._exponential(self._multiplied(v, self._logarithm(u)))
            case "exp":
                return self._exponential(u)
            case "log":
                return self._logarithm(u)
            case "sin" | "cos":
                return self._wave(u, quarter_turns=-1 if expression.function == "sin" else 0)
            case "max":
                return self._larger(u, v)
            case "min":
                return _negated(self._larger(_negated(u), _negated(v)))
            case "abs":
                size, *rest = self._larger(u, _negated(u))
                return [np.maximum(size, 0.0), *rest]
            case "floor":
                return self._stepped(np.floor(u[0]))
        assert expression.function in COMPARISONS
        return self._compared(expression.function, u[0], v[0])

    def _multiplied(self, u: _Series, v: _Series) -> _Series:
        terms: _Series = [None] * min(len(u) + len(v) - 1, self._order + 1)
        for j, a in enumerate(u):
            for k, b in enumerate(v[: len(terms) - j]):
                terms[j + k] = _sum(terms[j + k], _product(a, b))
        return terms

    def _composed(self, outer: list[np.ndarray], u: _Series) -> _Series:
        """Return the series of f(u), given the terms of f's own series over the range of u."""
        total = outer[:1]
        change = power = [None, *u[1:]]
        for term in outer[1:]:
            total = _added(total, self._multiplied(power, [term]))
            power = self._multiplied(power, change)
        return total

    def _degrees(self, u: _Series) -> range:
        return range(self._order + 1 if len(u) > 1 else 1)

    def _raised(self, u: _Series, exponent: Any) -> _Series:
        outer = []
        binomial = 1.0
        for k in self._degrees(u):
            outer.append(_product(_point(binomial, u[0]), _power(u[0], exponent - k)))
            binomial = binomial * (exponent - k) / (k + 1)
        return self._composed(outer, u)

    def _exponential(self, u: _Series) -> _Series:
        size = np.exp(u[0])
        return self._composed([size / math.factorial(k) for k in self._degrees(u)], u)

    def _logarithm(self, u: _Series) -> _Series:
        base = np.maximum(u[0], 0.0)
        slopes = [np.sort(-((-1) ** k) * _power(base, -k) / k, axis=0) for k in self._degrees(u)[1:]]
        return self._composed([np.log(base), *slopes], u)

    def _wave(self, u: _Series, quarter_turns: int) -> _Series:
        outer = [_cosine(u[0] + (quarter_turns + k) * math.pi / 2) / math.factorial(k) for k in self._degrees(u)]
        return self._composed(outer, u)

    def _unless(self, smooth: np.ndarray, term: Any) -> np.ndarray:
        """A corner or a jump within the span leaves the derivatives unbounded."""
        term = _point(0.0 if term is None else term, self._span)
        return np.stack([np.where(smooth, term[0], -np.inf), np.where(smooth, term[1], np.inf)])

    def _larger(self, u: _Series, v: _Series) -> _Series:
        first = u[0][0] >= v[0][1]
        second = v[0][0] >= u[0][1]
        u, v = (series + [None] * (self._order + 1 - len(series)) for series in (u, v))
        pairs = zip(u[1:], v[1:], strict=True)
        slopes = [np.where(first, self._unless(first, a), self._unless(second, b)) for a, b in pairs]
        return [np.maximum(u[0], v[0]), *slopes]

    def _compared(self, sign: str, a: np.ndarray, b: np.ndarray) -> _Series:
        if sign in (">", ">="):
            a, b = b, a
        if sign in ("<", ">"):
            truth = np.stack([a[1] < b[0], a[0] < b[1]])
        elif sign in ("<=", ">="):
            truth = np.stack([a[1] <= b[0], a[0] <= b[1]])
        else:
            equal = np.stack([(a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1])])
            truth = equal if sign == "==" else ~equal[::-1]
        return self._stepped(truth.astype(float))

    def _stepped(self, level: np.ndarray) -> _Series:
        return [level, *[self._unless(level[0] == level[1], None)] * self._order]


def enclose(expression: Expression, time: str, span: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
    """Bound an expression while the `time` runs over a `span` (2, ...). The other names are `given`, as arrays."""
    with np.errstate(all="ignore"):
        return _Taylor(time, span, given, 0).of(expression)[0]


def _mass_near_poles(expression: Expression, time: str, span: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
    """Bound the integral of an expression's size over spans (2, n) at whose ends it may be infinite.

    Shells lead towards each end for as long as doubles can tell times apart. The rest is summed as a geometric series,
    as suits a power of the time, and is infinite unless the shells' masses fall.
    """
    width = span[1] - span[0]
    given = {name: np.asarray(column)[..., None] for name, column in given.items()}
    mass = np.zeros(len(width))
    for end, inward in ((span[0], 1.0), (span[1], -1.0)):
        narrowest = np.clip(_RESOLUTION * np.spacing(np.abs(end)), _DEEPEST * width, width / 4)
        edges = end[:, None] + inward * np.geomspace(width / 2, narrowest, _SHELLS + 1, axis=1)
        shells = np.sort([edges[:, :-1], edges[:, 1:]], axis=0)
        masses = np.abs(enclose(expression, time, shells, given)).max(axis=0) * (shells[1] - shells[0])
        middle = _SHELLS // 2  # the last shells are too coarsely rounded for two neighbours to show the ratio
        ratio = np.fmax((masses[:, -1] / masses[:, -1 - middle]) ** (1 / middle), 0.0)
        mass += masses.sum(axis=1) + np.where(ratio < 1, masses[:, -1] * ratio / (1 - ratio), np.inf)
    return mass


def gauss_error(expression: Expression, time: str, span: np.ndarray, given: Mapping[str, Any], parts: int) -> Any:
    """Bound the error of integrating over spans (2, n) by Gauss's two points in each of so many equal `parts`.

    The names other than the `time` are `given`, each as a number or with one for each span.
    """
    width = span[1] - span[0]
    with np.errstate(all="ignore"):
        series = _Taylor(time, span, given, _ORDER).of(expression)
        fourth = series[_ORDER] if len(series) > _ORDER else None
        if fourth is None:
            return np.zeros(len(width))
        smooth = _GAUSS_ERROR * width * (width / parts) ** 4 * np.abs(fourth).max(axis=0)
        rough = width * (series[0][1] - series[0][0])
        error = np.where(width > 0, np.fmin(smooth, rough), 0.0)
        if (unbounded := ~np.isfinite(error)).any():
            there = {name: np.broadcast_to(column, width.shape)[unbounded] for name, column in given.items()}
            error[unbounded] = _mass_near_poles(expression, time, span[:, unbounded], there)
    return np.fmin(error, np.inf)
