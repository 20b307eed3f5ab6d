"""What the tests of inputs that once went wrong have in common."""

import pandas as pd

import pymc_frem as pf

QUIET = {"random_seed": 1, "progressbar": False}
DECAY, ARRIVALS = pf.ReactionNetwork("X -> 0 @ k"), pf.ReactionNetwork("0 -> C @ k")


def fit(network, data, **options):
    return pf.fit_frem(network, data, **QUIET | options)


def estimates(network, data, **options):
    return pf.summary(fit(network, data, **options))["estimate"].to_dict()


def reports(cases, times=None, column="cases", **options):
    """Cases that are the changes in C, which starts at 0."""
    table = pd.DataFrame({"time": range(1, len(cases) + 1) if times is None else times, column: cases})
    return pf.Observations(table, measure={column: "change(C)"}, initial={"C": 0}, t0=0, **options)


def visits(rows, *more, **options):
    return pf.Observations(pd.DataFrame(rows, columns=["path", "time", "state", *more]), state="state", **options)
