"""Three kinds of 95% interval. With few events the likelihood is lopsided, and the profile's follows it."""

import matplotlib.pyplot as plt
import pandas as pd

import pymc_frem as pf

loss = pf.ReactionNetwork(["A -> B @ change", "A -> 0 @ death"])
counts = pd.DataFrame({"time": [0, 1, 2, 3], "A": [30, 22, 17, 11], "B": [0, 1, 1, 3]})

fit = pf.fit_frem(loss, counts, random_seed=1)
kinetics = {
    "normal": pf.summary(fit),
    "profile": pf.profile(fit, random_seed=1),
    "bootstrap": pf.bootstrap(fit, random_seed=1),
}
for name, table in kinetics.items():
    print(name, table[["estimate", "lower", "upper"]], sep="\n", end="\n\n")
pf.plot_profile(kinetics["profile"])
plt.show()
