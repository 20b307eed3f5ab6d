"""The reaction-rate ODEs, forward and in reverse (the paper's section 4.1)."""

import numpy as np

from pymc_frem.kernels.jit import kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, given, smooth_factor

_MOST_STEPS = 200  # in one interval; only a wild trial of the rates needs more
_SHORT = 0.5  # a step times the fastest relaxation rate, well inside the method's stable range


@kernel
def flow(laws: Laws, nu: np.ndarray, c: np.ndarray, duration: np.ndarray, ceiling: float, z: np.ndarray) -> None:
    """Move the states z (u, species) on by `duration` (u,) with jumps nu (J, species), by classical Runge-Kutta steps.

    Each has its rates and then its inner coefficients in c (u, J + K).
    States are held between 0 and `ceiling`, so that a wild trial of the rates gives a poor fit and not an overflow.
    """
    J, d = nu.shape
    stack, slope = np.empty(STACK_ROWS), np.empty(d)
    at, velocity, total, speed = np.empty(d), np.empty(d), np.empty(d), np.empty(d)
    for u in range(len(z)):
        left, own = duration[u], given(laws, c[u, J:])
        h = 0.0
        while left > 0.0:
            for stage in range(4):
                for s in range(d):
                    ahead = 0.0 if stage == 0 else velocity[s] * (h if stage == 3 else h / 2)
                    at[s] = min(max(z[u, s] + ahead, 0.0), ceiling)
                    velocity[s] = speed[s] = 0.0
                for j in range(J):
                    a = c[u, j] * smooth_factor(own, j, at, stack, slope)
                    for s in range(d):
                        velocity[s] += a * nu[j, s]
                        speed[s] += abs(c[u, j] * slope[s] * nu[j, s])
                if stage == 0:
                    fastest = 2.0 / duration[u]
                    for s in range(d):
                        fastest, total[s] = max(fastest, speed[s]), 0.0
                    h = min(left, max(duration[u] / _MOST_STEPS, _SHORT / fastest))
                for s in range(d):
                    total[s] += velocity[s] * (1.0 if stage == 0 or stage == 3 else 2.0)
            for s in range(d):
                z[u, s] = min(max(z[u, s] + h * total[s] / 6, 0.0), ceiling)
            left -= h
