"""Fit the first weeks of an epidemic's reports, and forecast the next ones with and without an intervention."""

import matplotlib.pyplot as plt
import pandas as pd

import pymc_frem as pf

sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / 20000", "I -> R @ 0.25", "R0 = beta / 0.25"])
reports = {"measure": {"cases": "-change(S)"}, "noise": {"cases": pf.NegativeBinomialNoise(20, 0.3)}}
start = {"initial": {"S": 19_980, "I": 20, "R": 0}, "t0": 0}
plan = pf.Observations(pd.DataFrame({"time": range(1, 25), "cases": 0}), **reports, **start)

fit = pf.fit_frem(sir, sir.simulate({"beta": 0.45}, like=plan, random_seed=1), random_seed=1)
print(pf.summary(fit, derived={"R0": "R0"}))
for name, constants in {"as it is": {}, "with half the contacts": {"beta": "beta / 2"}}.items():
    later = pf.forecast(fit, range(25, 61), constants=constants, draws=400, random_seed=1)
    print(f"Further reports {name}:", later["cases"].sum("time").quantile([0.025, 0.5, 0.975]).values.round())
pf.plot_predictive(fit, until=60, var_names="cases", draws=400)
plt.show()
