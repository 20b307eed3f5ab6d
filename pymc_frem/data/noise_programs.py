"""Arguments of a noise that read the true count, compiled for `kernels.noise`."""

from collections.abc import Mapping
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.kernels.laws import COUNT, NUMBER
from pymc_frem.kernels.noise import DEPTH, KEEP
from pymc_frem.network.expression import Call, Expression, evaluate, names
from pymc_frem.network.kinetics import OPERATIONS
from pymc_frem.network.printing import as_text

Program = list[tuple[int, Expression]]  # a part that does not read the count is one number


def program_of(expression: Expression, count: str, position: int) -> Program:
    """Compile the argument at a `position` of a noise, in which the true value is called `count`."""
    program, depth = _postfix(expression, count)
    if depth > DEPTH:
        raise ModelError(f"In a noise, {count!r} stands within over {DEPTH - 1} brackets: {as_text(expression)[:80]}.")
    return [*program, (KEEP, float(position))]


def _postfix(part: Expression, count: str) -> tuple[Program, int]:
    if part == count:
        return [(COUNT, 0.0)], 1
    if not isinstance(part, Call) or count not in names(part):
        return [(NUMBER, part)], 1
    operands = [_postfix(operand, count) for operand in part.arguments[:: -1 if part.function in (">", ">=") else 1]]
    steps = [step for program, _ in operands for step in program]
    return [*steps, (OPERATIONS[part.function], 0.0)], max(k + depth for k, (_, depth) in enumerate(operands))


def as_numbers(program: Program, context: Mapping[Any, Any]) -> list[Any]:
    """Return the program as the kernel reads it, with a number or an array for each place."""
    return [number for operation, part in program for number in (operation, evaluate(part, context))]
