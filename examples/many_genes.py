"""Fit a two-state gene to each column of a matrix of cells by genes."""

import pandas as pd

import pymc_frem as pf

gene = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ 1"])
steady = {"stationary": True, "initial": {"Off": 1, "On": 0}}
plan = pf.Observations(pd.DataFrame({"M": [0] * 500}), **steady)
counts = pd.DataFrame(
    {
        f"gene {k}": gene.simulate({"on": 0.6, "off": 1.2, "make": make}, like=plan, random_seed=k)["M"].values.ravel()
        for k, make in enumerate([10, 20, 40])
    }
)

fits = pf.fit_each(
    gene, pf.Observations(counts, **steady), by="columns", derived={"burst": "make / off"}, random_seed=1
)
print(fits["estimate"])
