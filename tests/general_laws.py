"""A birth and death process with every kind of general law, and its likelihood from SciPy's ODE solver."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import pymc_frem as pf

NETWORK = pf.ReactionNetwork(
    [
        "time: t",
        "covariates: dose",
        "a in (0, 1)",
        "e in (-inf, inf)",
        "0 -> X @ b * (1 + a * sin(2 * t)) * exp(e * dose)",
        "X => 0 @ 6 * X / (K + X + 2 * (t > 2.5))",
    ]
)
RATES = {"b": 3.0, "a": 0.6, "e": -0.4, "K": 4.0}
DATA = pd.DataFrame({"time": np.arange(7.0), "X": [3, 5, 3, 2, 4, 1, 1], "dose": [0, 1, 1, 0, 2, 1, 0]})
SEEN = 0.8
NOISY = pf.Observations(DATA.assign(X=[None, 4, 3, 1, 4, 1, 0]), noise={"X": pf.BinomialNoise(SEEN)}, initial={"X": 3})
_COUNTS = np.arange(26.0)


@cache
def _transitions(b, a, e, k):
    """The transition matrices of all intervals, in two halves, so that the step falls between them."""
    start, dose = (DATA[name].to_numpy()[:-1, None, None] for name in ("time", "dose"))
    p = np.tile(np.eye(len(_COUNTS)), (len(start), 1, 1))

    def change(s, flat, half):
        p = flat.reshape(len(start), len(_COUNTS), -1)
        born = p * b * (1 + a * np.sin(2 * (start + s))) * np.exp(e * dose)
        lost = p * 6 * _COUNTS / (k + _COUNTS + 2 * (start + half >= 2.5))
        found = -born - lost
        found[..., 1:] += born[..., :-1]
        found[..., :-1] += lost[..., 1:]
        return found.ravel()

    for half in (0.0, 0.5):
        p = solve_ivp(change, (half, half + 0.5), p.ravel(), "DOP853", args=(half,), rtol=1e-10, atol=1e-13).y[:, -1]
    return p.reshape(len(start), len(_COUNTS), -1)


def exact_loglik(numbers, noisy=False):
    """The log-likelihood at `numbers`, in the order of `RATES`."""
    steps, counts = _transitions(*numbers), DATA["X"].to_numpy()
    if not noisy:
        return np.log(steps[np.arange(len(steps)), counts[:-1], counts[1:]]).sum()
    p = 1.0 * (counts[0] == _COUNTS)
    for step, seen in zip(steps, [4, 3, 1, 4, 1, 0], strict=True):
        p = p @ step * stats.binom.pmf(seen, _COUNTS, SEEN)
    return np.log(p.sum())


def differences(function, point, h=2e-3):
    """The value, gradient and Hessian of a function."""
    steps = h * np.eye(len(point))
    gradient = np.array([function(point + s) - function(point - s) for s in steps]) / (2 * h)
    hessian = [
        [sum(i * j * function(point + (i * s + j * r)) for i in (1, -1) for j in (1, -1)) for s in steps] for r in steps
    ]
    return function(point), gradient, np.array(hessian) / (4 * h**2)
