"""Fit the first days of an epidemic, and forecast the rest."""

import matplotlib.pyplot as plt

import pymc_frem as pf

sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / 305", "I -> R @ gamma"])
whole = sir.simulate({"beta": 1.66, "gamma": 0.44}, initial={"S": 300, "I": 5, "R": 0}, times=range(15), random_seed=1)

fit = pf.fit_frem(sir, whole.sel(time=range(4)), random_seed=1)
print(pf.summary(fit))
for panel, species in zip(pf.plot_predictive(fit, until=14), sir.species, strict=True):
    panel.plot(whole["time"][4:], whole[species][0, 4:], "kx")  # what really came
plt.show()
