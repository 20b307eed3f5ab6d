"""The stopping rule: have the chains come together, and have they stopped moving?

As in the paper's section 5.4, R-hat (Gelman and Rubin 1992) compares the spread between chains with that within them,
and a moving average shows whether they still drift.
"""

import numpy as np

R_HAT_LIMIT = 1.4  # the paper's threshold
LEAST_ITERATES = 4  # so that ArviZ gives the same R-hat from the trace; it gives none for fewer


def r_hat(trace: np.ndarray) -> np.ndarray:
    """Compute R-hat for each parameter of `trace` (chains, iterates, parameters); it is NaN for too short a trace."""
    chains, iterates, parameters = trace.shape
    found = np.full(parameters, np.nan)
    if chains == 1 or iterates < LEAST_ITERATES:
        return found
    for p in np.flatnonzero(np.isfinite(trace).all(axis=(0, 1))):
        values = trace[:, :, p] / max(np.abs(trace[:, :, p]).max(), 1e-300)
        # Where the data leave nothing to simulate the chains agree to rounding, and the statistic is 0 / 0.
        if np.ptp(values) < 1e-6:
            found[p] = 1.0
        elif np.ptp(values, axis=1).max() < 1e-12:
            found[p] = np.inf
        else:
            within, between = values.var(axis=1, ddof=1).mean(), values.mean(axis=1).var(ddof=1)
            found[p] = np.sqrt(1.0 - 1.0 / iterates + between / within)
    return found


def judged(trace: np.ndarray) -> np.ndarray:
    """Keep the later iterates, by which the default method judges its chains: the first only show the way there."""
    return trace[:, -max(LEAST_ITERATES, trace.shape[1] // 2) :]


def drift(trace: np.ndarray, order: int = 3) -> np.ndarray:
    """Return each parameter's largest relative change, over the chains, between the last two moving averages."""
    now, before = trace[:, -order:].mean(axis=1), trace[:, -order - 1 : -1].mean(axis=1)
    return (np.abs(now - before) / np.maximum(now, 1e-300)).max(axis=0)
