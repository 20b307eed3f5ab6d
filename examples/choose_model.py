"""Is a molecule made one at a time, or in bursts too? Check the simple model, and test it against the larger."""

import matplotlib.pyplot as plt

import pymc_frem as pf

steady = pf.ReactionNetwork(["0 -> X @ single", "X -> 0 @ decay"])
bursty = pf.ReactionNetwork(["0 -> X @ single", "0 -> 6 X @ burst", "X -> 0 @ decay"])
data = bursty.simulate({"single": 2, "burst": 0.3, "decay": 0.3}, initial={"X": 10}, times=range(101), random_seed=1)

fits = {"steady": pf.fit_exact(steady, data), "bursty": pf.fit_exact(bursty, data)}
misfit = pf.residuals(fits["steady"], random_seed=1)
print(misfit, end="\n\n")
print(pf.compare(fits)[["estimate", "se", "aic", "against", "p_value"]])
pf.plot_residuals(misfit)
plt.show()
