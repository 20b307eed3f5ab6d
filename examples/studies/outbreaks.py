"""Do the intervals of a fit by leaps cover the truth, in outbreaks among a million with a lockdown at an unknown date?

Each outbreak is simulated event by event, and fitted from no starting values. Every one stays in every denominator, and
an end of an interval that is not known counts as a miss. A fit is at a lesser optimum if the truth is more likely.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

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
FIT_SEEDS = 10_000  # where the fits' seeds begin, clear of those that make the data


def replicate(seed: int) -> pd.DataFrame:
    plan = pf.Observations(
        pd.DataFrame({"time": range(2, 91, 2), "cases": 0}),
        measure={"cases": "change(I) + change(R)"},
        noise={"cases": pf.NegativeBinomialNoise("k", "rho")},
        initial={"S": 999_980, "E": 0, "I": 20, "R": 0},
        t0=0,
    )
    data = NETWORK.simulate(TRUTH, like=plan, random_seed=seed)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # `converged` says whether there was a problem
        fit = pf.fit_frem(NETWORK, data, random_seed=FIT_SEEDS + seed, cores=1, progressbar=False)
        seconds = time.process_time() - began
        table = pf.summary(fit)
        at_truth = pf.loglik(NETWORK, data, TRUTH, tolerance=0.3, random_seed=seed, cores=1)
    truth = pd.Series(TRUTH)[table.index]
    print(f"outbreak {seed}: {seconds:.0f} CPU seconds", file=sys.stderr, flush=True)
    return table.assign(
        seed=seed,
        covered=(table["lower"] <= truth) & (truth <= table["upper"]),
        converged=table.attrs["converged"],
        lesser=at_truth.value - table.attrs["loglik"] > 3 * (at_truth.mcse + table.attrs["loglik_mcse"]),
        seconds=seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.outbreaks)
    if options.workers == 1:
        rows = pd.concat(map(replicate, seeds))
    else:
        with ProcessPoolExecutor(options.workers) as pool:
            rows = pd.concat(pool.map(replicate, seeds))
    by_parameter = rows.groupby(level=0, sort=False)
    print(by_parameter.agg(covered=("covered", "mean"), median=("estimate", "median")).assign(truth=pd.Series(TRUTH)))
    fits = rows.groupby("seed").first()
    print("not converged:", fits.index[~fits["converged"]].tolist())
    print("at a lesser optimum:", fits.index[fits["lesser"]].tolist())
    print("with an end that is not known:", sorted(set(rows["seed"][rows[["lower", "upper"]].isna().any(axis=1)])))
    print(f"CPU seconds: median {fits['seconds'].median():.1f}, most {fits['seconds'].max():.1f}")


if __name__ == "__main__":
    main()
