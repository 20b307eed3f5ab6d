"""Do the intervals of a fit by leaps cover the truth, in outbreaks among a million with a lockdown at an unknown date?

Each outbreak is simulated event by event, and fitted from no starting values. Every one stays in every denominator, and
an end of an interval that is not known counts as a miss. A fit is at a lesser optimum if the truth is more likely.
"""

import argparse
import warnings
from typing import Any

import pandas as pd

import pymc_frem as pf

NETWORK = pf.ReactionNetwork("""
    time: t
    rho in (0, 1)
    S + I -> E + I @ R0 / 4 / 1000000 * q^(t >= tau)
    E -> I @ 1 / 3
    I -> R @ 1 / 4
""")
TRUTH = {"R0": 2.6, "q": 0.3, "tau": 50.3, "k": 20.0, "rho": 0.3}
PLAN = pf.Observations(
    pd.DataFrame({"time": range(2, 91, 2), "cases": 0}),
    measure={"cases": "change(I) + change(R)"},
    noise={"cases": pf.NegativeBinomialNoise("k", "rho")},
    initial={"S": 999_980, "E": 0, "I": 20, "R": 0},
    t0=0,
)


def fit(network: pf.ReactionNetwork, data: Any, random_seed: int) -> pd.DataFrame:
    table = pf.summary(pf.fit_frem(network, data, random_seed=random_seed, cores=1))
    with warnings.catch_warnings(action="ignore"):  # only the fit is on trial
        at_truth = pf.loglik(network, data, TRUTH, tolerance=0.3, random_seed=random_seed, cores=1)
    return table.assign(
        lesser=at_truth.value - table.attrs["loglik"] > 3 * (at_truth.mcse + table.attrs["loglik_mcse"])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--checkpoint")
    table = pf.study(NETWORK, TRUTH, like=PLAN, methods={"default": fit}, random_seed=1, **vars(parser.parse_args()))
    print(table.loc["default", ["truth", "coverage", "bias", "width", "failed"]])
    fits = pd.DataFrame(table.attrs["fits"]).set_index("replicate")
    print("not converged:", fits.index[~fits["converged"]].unique().tolist())
    print("at a lesser optimum:", fits.index[fits["lesser"] == 1].unique().tolist())
    print("with an end that is not known:", fits.index[fits[["lower", "upper"]].isna().any(axis=1)].unique().tolist())
    print(f"seconds: median {fits['seconds'].median():.1f}, most {fits['seconds'].max():.1f}")


if __name__ == "__main__":
    main()
