"""Points along the ridges that run through an approximation's top.

A descent stops wherever it first meets a level ridge. The true likelihood need not be level there, and a climb on noisy
values cannot follow a slight slope around a bend. So it is offered starts along the whole ridge.
"""

from collections.abc import Callable

import numpy as np

from pymc_frem.estimation.starts.fisher_scoring import Misfit

Hill = list[Misfit]  # a top, and then any points along its ridges

_FALL = 3.0  # from the top, at which a ridge of the true likelihood has ended
_DRIFT = 0.0125  # for each measurement: by which the approximation's error may change along a ridge
_VALLEY = 2.0  # the rise after which a walk is on another hill
_SHORTEST, _LONGEST = 0.5, 2.0  # strides in a log
_MOST_STRIDES = 12
_NO_EFFECT = 0.05  # a curvature below which a parameter hardly matters


def ridge(
    top: Misfit, p: int, sign: int, best_at: Callable[[Misfit, float], Misfit], spread: float, cells: int
) -> list[Misfit]:
    """Follow one side of the profile of parameter p, for as long as it stays near the height of the `top`.

    `best_at(here, log)` gives the best point near another at which the parameter has that log. The misfits are of so
    many `cells`, and include a pull that has this `spread` in the parameter.
    """
    points: list[Misfit] = []
    if _FALL * np.linalg.inv(top.curvature)[p, p] < _SHORTEST**2 / 2:
        return points  # the parameter is well determined
    here = top
    stride = _SHORTEST
    for _ in range(_MOST_STRIDES):
        there = best_at(here, here.logs[p] + sign * stride)
        if there.value > top.value + _FALL + _DRIFT * cells:
            if stride == _SHORTEST:
                break
            stride = _SHORTEST
            continue
        if points and there.value < max(point.value for point in points) - _VALLEY:
            break
        points.append(there)
        if there.curvature[p, p] < min(here.curvature[p, p], spread**-2 + _NO_EFFECT):
            break  # it is running out on to a plateau
        here = there
        stride = min(2 * stride, _LONGEST)
    return points
