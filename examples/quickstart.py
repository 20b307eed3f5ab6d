"""Simulate an epidemic that is counted once a day, and recover its two rates."""

import pymc_frem as pf

sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305})
data = sir.simulate({"beta": 1.66, "gamma": 0.44}, initial={"S": 300, "I": 5, "R": 0}, times=range(11), random_seed=1)
fit = pf.fit_frem(sir, data, random_seed=1)
print(pf.summary(fit))
