"""Birds are counted three times at each of 60 sites. Wind makes them harder to find, and none is seen for certain."""

import numpy as np
import pandas as pd

import pymc_frem as pf

birds = pf.ReactionNetwork("""
    covariates: wind
    calm, windy in (-inf, inf)
    X -> 0 @ leave
    found = 1 / (1 + exp(-calm - windy * wind))
""")
wind = np.random.default_rng(1).normal(size=180)
visits = pd.DataFrame({"path": np.arange(60).repeat(3), "time": [0, 1, 2] * 60, "wind": wind, "X": 0})
plan = pf.Observations(visits, noise={"X": pf.BinomialNoise("found")}, initial={"X": "poisson(present)"})
truth = {"leave": 0.2, "present": 8, "calm": 0.8, "windy": -1.0}
counts = birds.simulate(truth, like=plan, random_seed=1)

print(f"simulated with {truth}")
print(pf.summary(pf.fit_frem(birds, counts, random_seed=1)))
