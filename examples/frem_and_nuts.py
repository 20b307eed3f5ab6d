"""One epidemic, fitted by maximum likelihood and by NUTS from the same PyMC model."""

import matplotlib.pyplot as plt
import pymc as pm

import pymc_frem as pf


def main() -> None:
    sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305})
    truth = {"beta": 1.66, "gamma": 0.44}
    data = sir.simulate(truth, initial={"S": 300, "I": 5, "R": 0}, times=range(11), random_seed=1)

    with pm.Model():
        beta, gamma = pm.LogNormal("beta", 0, 1), pm.LogNormal("gamma", 0, 1)
        pf.SRN("counts", sir, rates={"beta": beta, "gamma": gamma}, observed=data)
        results = {"frem": pf.fit_frem(random_seed=1), "nuts": pm.sample(500, tune=300, random_seed=1)}

    print(f"simulated with {truth}")
    print(pf.compare(results))
    pf.plot_compare(results)
    plt.show()


if __name__ == "__main__":  # PyMC may start processes that import this file
    main()
