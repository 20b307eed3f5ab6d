"""Three age groups infect each other through a contact matrix. Each has its own rate of recovery."""

import pandas as pd

import pymc_frem as pf

ages = ["child", "adult", "senior"]
contact = pd.DataFrame([[3, 1, 0.5], [1, 2, 0.5], [0.5, 0.5, 1]], index=ages, columns=ages)
sir = pf.ReactionNetwork(
    """
    for a, b in child, adult, senior
    S[a] => I[a] @ beta * S[a] * sum(contact[a, b] * I[b] / N[b] for b)
    I[a] -> 0 @ gamma[a]
    """,
    constants={"contact": contact, "N": [300_000, 500_000, 200_000]},
)
truth = {"beta": 0.4, "gamma": {"child": 0.7, "adult": 0.5, "senior": 0.3}}
data = sir.simulate(truth, initial={"S": [280_000, 480_000, 180_000], "I": 20_000}, times=range(5), random_seed=1)

print(f"simulated with {truth}")
fit = pf.fit_frem(sir, data, random_seed=1)
print(pf.summary(fit))
print(fit["posterior"]["gamma"].dims)
