"""Only some of the infected are ever counted. Fit the rates, and reconstruct the susceptibles whom nobody saw."""

import matplotlib.pyplot as plt
import pandas as pd

import pymc_frem as pf

sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / 100", "I -> R @ gamma"])
cases = pd.DataFrame({"time": [1, 2, 3, 4, 5, 6, 8], "I": [7, 18, None, 29, 22, 15, 8]})
data = pf.Observations(cases, noise={"I": pf.BinomialNoise(0.8)}, initial={"S": 97, "I": 3}, t0=0)

fit = pf.fit_frem(sir, data, random_seed=1)
print(pf.summary(fit))
pf.plot_paths(fit)
plt.show()
