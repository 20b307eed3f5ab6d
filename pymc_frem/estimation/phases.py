"""Parameters that only shift a sine or a cosine, so that whole turns of them give the same model."""

import math

import numpy as np

from pymc_frem.network.expression import Call, Expression
from pymc_frem.network.laws.derivatives import derivative
from pymc_frem.network.laws.parameters import Parameters


def _speeds(expression: Expression, name: str) -> set[float]:
    """The radians for a unit of `name` at each place where it occurs, or 0 where it is not a phase."""
    if not isinstance(expression, Call):
        return {0.0} if expression == name else set()
    inside = set().union(*(_speeds(argument, name) for argument in expression.arguments))
    if inside and expression.function in ("sin", "cos"):
        speed = derivative(expression.arguments[0], name)
        return {abs(speed)} if isinstance(speed, float) else inside
    return inside


def apart(parameters: Parameters, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the logs of `values` over `others`, with each phase first taken to the nearest turn."""
    logs = np.log(values / others)
    for p in np.flatnonzero(parameters.is_shape).tolist():
        speeds = set().union(*(_speeds(law, parameters.names[p]) for law in parameters.laws))
        if len(speeds) == 1 and (speed := speeds.pop()):
            numbers = parameters.outward(values).copy()
            near = parameters.outward(others)
            turns = np.round((numbers[p] - near[p]) * speed / math.tau)
            if turns:
                logs[p] = (numbers[p] - near[p] - turns * math.tau / speed) / parameters.slope(others)[p]
    return logs
