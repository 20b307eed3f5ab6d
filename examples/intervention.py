"""A lockdown begins on day 4.5, between two counts. By what factor does it change the rate of infection?"""

import pymc_frem as pf

sir = pf.ReactionNetwork("""
    time: t
    N = 305
    S + I -> 2 I @ beta / N * lockdown^(t >= 4.5)
    I -> R @ gamma
""")
truth = {"beta": 1.0, "lockdown": 0.3, "gamma": 0.3}
data = sir.simulate(truth, initial={"S": 295, "I": 10, "R": 0}, times=range(13), random_seed=1)

print(f"simulated with {truth}")
print(pf.summary(pf.fit_frem(sir, data, random_seed=1)))
