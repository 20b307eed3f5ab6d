"""Choose when to count 300 cells after an induction, and compare that with counting evenly."""

import numpy as np
import pandas as pd

import pymc_frem as pf

gene = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ decay"])
guess = {"on": 0.6, "off": 1.2, "make": 20, "decay": 1}
table = pd.DataFrame({"path": range(20), "time": np.linspace(0.25, 5, 20), "M": 0, "cells": 15})
plan = pf.Observations(table, initial={"Off": 1, "On": 0, "M": 0}, t0=0, weight="cells")

best = pf.allocate(gene, guess, like=plan, total=300)
print(best.assign(time=table["time"]).query("paths > 0"))
print(pd.DataFrame({"evenly": pf.precision(gene, guess, like=plan)["se"], "best": best.attrs["se"]}))
