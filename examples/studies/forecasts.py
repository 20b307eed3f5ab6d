"""Do forecasts of a hidden epidemic cover as they claim, from a fit and from a posterior?

An epidemic among 2,000 is known only from overdispersed reports of a third of its cases. It is fitted up to day 16,
before its peak. The forecasts are of a later report, and of the number infectious then and on day 16. A truth is
covered if its place among the draws, with ties broken at random, lies within the central interval.
"""

import argparse
import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_frem as pf

NETWORK = pf.ReactionNetwork(["S + I -> 2 I @ beta / 2000", "I -> R @ 0.25"])
TRUTH = {"beta": 0.45, "k": 15.0}
PRIORS = {"beta": (0.5, 0.5), "k": (10.0, 1.0)}  # the medians, and the SDs of the logs
LAST = 16
TARGETS = {"I on day 16": ("I", 16), "I on day 24": ("I", 24), "cases on day 18": ("cases", 18)}
TARGETS |= {"cases on day 24": ("cases", 24), "cases on day 40": ("cases", 40)}
DESIGN = {
    "measure": {"cases": "-change(S)"},
    "noise": {"cases": pf.NegativeBinomialNoise("k", 1 / 3)},
    "initial": {"S": 1988, "I": 12},
    "t0": 0,
}


def from_a_fit(data: pf.Observations, seed: int) -> tuple[Any, None]:
    return pf.fit_frem(NETWORK, data, draws=1, cores=1, random_seed=seed), None


def from_a_posterior(data: pf.Observations, seed: int) -> tuple[Any, pm.Model]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(median), sd) for name, (median, sd) in PRIORS.items()}
        pf.SRN("y", NETWORK, rates=rates, observed=data, random_seed=seed)
        quiet = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
        return pm.sample(1000, tune=200, chains=1, step=pf.PseudoMarginal(), random_seed=seed, **quiet), model


def forecasting(infer: Any, _: pf.ReactionNetwork, whole: Any, seed: int) -> pd.DataFrame:
    """Infer from the early reports alone, and add the place of each truth among the forecast's draws."""
    table = whole.to_dataframe().set_index("time")
    result, model = infer(pf.Observations(table.loc[1:LAST, ["cases"]], **DESIGN), seed)
    drawn = pf.forecast(result, range(LAST, 41, 2), draws=200, model=model, cores=1, random_seed=seed)
    places = {}
    for (label, (name, day)), tie in zip(
        TARGETS.items(), np.random.default_rng(seed).random(len(TARGETS)), strict=True
    ):
        draws, truth = drawn[name].sel(time=day).values, table.loc[day, name]
        places[label] = ((draws < truth).sum() + tie * ((draws == truth).sum() + 1)) / (draws.size + 1)
    return pf.summary(result).assign(**places)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    plan = pf.Observations(pd.DataFrame({"time": range(2, 41, 2), "cases": 0, "I": 0}), **DESIGN)
    methods = {"fit": partial(forecasting, from_a_fit), "posterior": partial(forecasting, from_a_posterior)}
    table = pf.study(NETWORK, TRUTH, like=plan, methods=methods, random_seed=1, **vars(options))
    print(table[["coverage", "failed", "unconverged", "seconds"]])
    places = pd.DataFrame(table.attrs["fits"]).query("parameter == 'beta'").set_index("method")[list(TARGETS)]
    for prob in (0.5, 0.8, 0.95):
        print(f"\nCovered by the {prob:.0%} interval:\n{((places - 0.5).abs() < prob / 2).groupby('method').mean().T}")


if __name__ == "__main__":
    main()
