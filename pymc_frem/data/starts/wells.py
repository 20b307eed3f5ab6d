"""The stable points of a network's rate equations. A stationary law may have a mode at each."""

import numpy as np

from pymc_frem.network.kinetics import Kinetics

_HEIGHTS = 1e2, 1e4, 1e6  # from which each free species is let down
_STEPS = 45  # of the implicit Euler method
_GROWTH = 2.0  # and of their length


def wells(kinetics: Kinetics, rates: np.ndarray, inner: np.ndarray, origin: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The stable points (n, species) that are found from `origin` with the `free` species low or high."""
    jumps = kinetics.jumps * rates[:, None]
    unit = np.eye(len(origin))
    ways = np.vstack([unit[free], free])
    states = origin * ~free + np.vstack([1.0 * free, *(height * ways for height in _HEIGHTS)])
    with np.errstate(all="ignore"):
        slope = kinetics.smooth_factors(states + 2.0, inner)[1]
        if not free.any() or np.allclose(slope, slope[0], atol=0.0):  # linear equations have one
            return states[:0]
        for step in range(_STEPS):
            g, slope = (
                np.nan_to_num(array, posinf=0.0, neginf=0.0) for array in kinetics.smooth_factors(states, inner)
            )
            drift = g @ jumps
            jacobian = jumps.T @ slope
            pace = (np.abs(jacobian).max(axis=(1, 2)) + 1e-100) * _GROWTH ** (2 - 0.7 * step)
            try:
                move = np.linalg.solve(pace[:, None, None] * unit - jacobian, drift[..., None])[..., 0]
            except np.linalg.LinAlgError:
                return states[:0]
            # No count falls by more than nine tenths at once, and the totals are kept.
            share = 0.9 / np.maximum((-move / (states + 1e-9)).max(axis=1), 0.9)
            states = np.clip(np.nan_to_num(states + share[:, None] * move), 0.0, 1e12)
    still = (np.abs(move) < 1e-3 * (1.0 + states)).all(axis=1) & (states.max(axis=1) < 1e11)
    growth = np.linalg.eigvals(jacobian[still]).real.max(axis=1)
    return np.unique(states[still][growth <= 1e-9 * np.abs(jacobian[still]).max(axis=(1, 2))].round(), axis=0)
