"""Fisher scoring, with Levenberg and Marquardt's damping, for the normal approximations that give starting values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_frem._interrupts import Deadline, stop_if_abandoned
from pymc_frem.estimation.centring import Centring

_LONGEST_STEP = 2.0  # in a log parameter; the curvature says little about points further off
_FURTHEST = 600.0  # a log past which a value would soon overflow
_ENOUGH = 1e-3  # a gain in the log-likelihood too small to go on for


class Misfit(NamedTuple):
    """Minus a log-likelihood at the point `logs`, with its gradient and its expected curvature."""

    logs: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    def pulled(self, centre: np.ndarray, spread: float | np.ndarray) -> "Misfit":
        """Add a normal penalty around `centre`, which gives a ridge one lowest point."""
        off = (self.logs - centre) / spread
        curvature = self.curvature + np.eye(len(off)) / spread**2
        return Misfit(self.logs, self.value + 0.5 * off @ off, self.gradient + off / spread, curvature)

    def mapped(self, matrix: np.ndarray, inverse: np.ndarray) -> "Misfit":
        """The same in the coordinates `matrix @ logs`."""
        return Misfit(matrix @ self.logs, self.value, self.gradient @ inverse, inverse.T @ self.curvature @ inverse)

    def distance(self, logs: np.ndarray) -> float:
        """Measure how many standard errors away another point is."""
        return float(np.sqrt(abs((logs - self.logs) @ self.curvature @ (logs - self.logs))))


def descend(
    plain: Callable[[np.ndarray], Misfit],
    centring: Centring,
    pull: tuple[np.ndarray, float | np.ndarray],
    logs: np.ndarray,
    bounds: np.ndarray,
    iterations: int,
    deadline: Deadline | None = None,
    enough: float = _ENOUGH,
) -> Misfit:
    """Return the lowest point of the `plain` misfit that is reached from `logs` within `bounds` (2, parameters).

    Those are centred logs, as is the `pull`, a centre and its spread. It stops where it is at a `deadline`, or once a
    step would gain less than is `enough`.
    """

    def misfit(point: np.ndarray) -> Misfit:
        if np.abs(uncentred := centring.back @ point).max() > _FURTHEST:
            return Misfit(point, np.inf, 0 * point, np.eye(len(point)))
        return plain(uncentred).mapped(centring.forth, centring.back).pulled(*pull)

    here = misfit(logs)
    damping = 0.0
    for _ in range(iterations):
        stop_if_abandoned()
        if deadline is not None and deadline.has_passed:
            break
        step = -np.linalg.solve(here.curvature + damping * np.eye(len(logs)), here.gradient)
        trial = np.clip(here.logs + step / max(1.0, np.abs(step).max() / _LONGEST_STEP), *bounds)
        if not -here.gradient @ (trial - here.logs) >= enough:
            break
        if (there := misfit(trial)).value < here.value:
            here = there
            damping = damping / 4
        else:
            damping = max(4 * damping, -here.gradient @ step / (step @ step))
    return here.mapped(centring.back, centring.forth)
