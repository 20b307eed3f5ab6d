"""A culture is counted every two hours, and diluted after every second count. How much does a dilution keep?"""

import pymc_frem as pf

culture = pf.ReactionNetwork(["X -> 2 X @ grow", "after 4 every 4: X -> 0 @ 1 - keep"])
truth = {"grow": 0.4, "keep": 0.2}
flasks = culture.simulate(truth, initial={"X": 20}, times=range(0, 25, 2), paths=5, random_seed=1)

print(f"simulated with {truth}")
print(pf.summary(pf.fit_frem(culture, flasks, random_seed=1)))
