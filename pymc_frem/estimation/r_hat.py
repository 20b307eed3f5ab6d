"""Whether the chains agree, by ArviZ's R-hat, and whether EM's have stopped moving.

R-hat compares the spread between chains with that within them. EM's iterates wander, so their own spread serves, as in
the paper's section 5.4. Any other climb ends at a point, and its spread is then the estimate's standard error.
"""

import numpy as np

from pymc_frem._arviz import classic_r_hat

R_HAT_LIMIT = 1.4  # the paper's threshold for EM
USUAL_LIMIT = 1.01  # a PyMC user reads any more as a failure, so a fit that shows more must say why
LEAST_ITERATES = 4  # ArviZ gives no R-hat for fewer
_ROUNDING = 1e-6  # a relative spread of iterates that shows only the order of their arithmetic
_UNIT_SPREAD = np.tile([-1.0, 1.0], 10_000)  # so many that their number leaves no trace in R-hat


def r_hat(trace: np.ndarray) -> np.ndarray:
    """Return R-hat for each parameter of EM's `trace` (chains, iterates, parameters), or NaN if it is too short."""
    chains, iterates, size = trace.shape
    result = np.full(size, np.nan)
    if chains == 1 or iterates < LEAST_ITERATES:
        return result
    for p in np.flatnonzero(np.isfinite(trace).all(axis=(0, 1))):
        values = trace[:, :, p] / max(np.abs(trace[:, :, p]).max(), 1e-300)  # so that their squares do not overflow
        # Where the data leave nothing to simulate, the chains stand still and the statistic divides by 0.
        if np.ptp(values) < _ROUNDING:
            result[p] = 1.0
        elif np.ptp(values, axis=1).max() < _ROUNDING**2:
            result[p] = np.inf
        else:
            result[p] = classic_r_hat(values)
    return result


def r_hat_of_ends(ends: np.ndarray) -> np.ndarray:
    """Return R-hat for chains that ended at `ends` (chains, parameters), in standard errors from any one place."""
    if len(ends) == 1:
        return np.full(ends.shape[1], np.nan)
    if (ends == ends[0]).all():  # there is no spread between them, and ArviZ takes longer to import than most fits
        return np.ones(ends.shape[1])
    return np.array([classic_r_hat(np.add.outer(column, _UNIT_SPREAD)) for column in ends.T])


def drift(trace: np.ndarray, order: int = 3) -> np.ndarray:
    """Return each parameter's largest relative change, over the chains, between the last two moving averages."""
    now = trace[:, -order:].mean(axis=1)
    before = trace[:, -order - 1 : -1].mean(axis=1)
    return (np.abs(now - before) / np.maximum(now, 1e-300)).max(axis=0)
