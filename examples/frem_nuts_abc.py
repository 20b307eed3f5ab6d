"""One epidemic, fitted three ways: by maximum likelihood, by NUTS, and by approximate Bayesian computation (ABC)."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_frem as pf

SIR = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305})
TRUTH, DESIGN = {"beta": 1.66, "gamma": 0.44}, {"initial": {"S": 300, "I": 5, "R": 0}, "times": range(11)}


def outbreak(rng: np.random.Generator, beta: Any, gamma: Any, size: Any = None) -> np.ndarray:
    """ABC has no likelihood, and only simulates. It keeps the rates whose counts come near the data."""
    rates = {"beta": np.asarray(beta).item(), "gamma": np.asarray(gamma).item()}
    return flat(SIR.simulate(rates, **DESIGN, random_seed=int(rng.integers(2**62)), cores=1))


def flat(counts: Any) -> np.ndarray:
    return np.append(counts["I"].values, counts["R"].values).astype(float)


def main() -> None:
    data = SIR.simulate(TRUTH, **DESIGN, random_seed=1)
    with pm.Model():
        beta, gamma = pm.LogNormal("beta", 0, 1), pm.LogNormal("gamma", 0, 1)
        pf.SRN("counts", SIR, rates={"beta": beta, "gamma": gamma}, observed=data)
        results = {"frem": pf.fit_frem(random_seed=1), "nuts": pm.sample(1000, tune=500, random_seed=1)}
    with pm.Model():
        beta, gamma = pm.LogNormal("beta", 0, 1), pm.LogNormal("gamma", 0, 1)
        pm.Simulator("counts", outbreak, beta, gamma, epsilon=20, observed=flat(data))
        results["abc"] = pm.sample_smc(250, chains=2, random_seed=1)

    print(f"simulated with {TRUTH}")
    print(pf.compare(results))  # ABC's intervals are wider, as it takes counts within about `epsilon` for a match
    pf.plot_compare(results)
    plt.show()


if __name__ == "__main__":  # PyMC may start processes that import this file
    main()
