"""Steps in time whose place a parameter sets, as in `t >= tau`. A likelihood has values in those, but no score."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.network.expression import STEPS, Call, Expression, call, evaluate, fold, names, parts
from pymc_frem.network.laws.derivatives import derivative
from pymc_frem.network.printing import as_text


class Onset(NamedTuple):
    """A `comparison` that flips where its `gap` passes 0. The gap changes with the time at a steady `slope`."""

    comparison: Call
    gap: Expression
    slope: Expression

    @classmethod
    def of(cls, step: Call, time: str, species: Collection[str], parameters: Collection[str]) -> "Onset":
        """Refuse a `step` whose time cannot be solved for."""
        gap = call("-", *step.arguments) if step.function in ("<", "<=", ">", ">=") else None
        inner = [part for part in parts(gap or 0.0) if part.function in STEPS and set(names(part)) & set(parameters)]
        slope = fold(derivative(gap or 0.0, time), {})
        if gap is None or inner or set(names(step)) & set(species) or fold(derivative(slope, time), {}) != 0.0:
            raise ModelError(
                f"The time of the step {as_text(step)} depends on a parameter or a count. It may hold parameters if it "
                "compares them with the time or a multiple of it, as `t >= tau` does. Otherwise write a smooth step, "
                "such as 1 / (1 + exp((onset - t) / width))."
            )
        return cls(step, gap, slope)

    def ramp(self, width: float) -> Expression:
        """Write a smooth step in its place, which takes about four times this `width`."""
        sign = -1.0 if self.comparison.function in (">", ">=") else 1.0
        scale = fold(call("*", sign * width, call("abs", self.slope)), {})
        return call("/", 1.0, call("+", 1.0, call("exp", call("min", call("/", self.gap, scale), 30.0))))

    def offsets(self, context: Mapping[str, Any]) -> Any:
        """Return how long after the times in a `context` it flips, were it to go on as it does there."""
        with np.errstate(all="ignore"):
            return np.divide(-evaluate(self.gap, context), evaluate(self.slope, context))


def replaced(expression: Expression, meanings: Mapping[Call, Expression]) -> Expression:
    """Replace whole parts of an expression."""
    if not isinstance(expression, Call):
        return expression
    if expression in meanings:
        return meanings[expression]
    return call(expression.function, *(replaced(argument, meanings) for argument in expression.arguments))
