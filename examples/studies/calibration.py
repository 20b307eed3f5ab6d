"""Do the 95% intervals cover the truth, and is the reported Monte Carlo error the real one?

Every data set stays in every denominator. A fit that does not converge is judged by the interval that it reports, and
one that raises counts as a miss.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_frem as pf

# The reactions, the rates, the first counts, the times and the budget. A few of the first model's data sets have so
# weak a ridge that they would use up the whole default budget.
MODELS: dict[str, tuple[list[str], dict[str, float], dict[str, int], range, float | None]] = {
    "birth_death": (["0 -> X @ c1", "X -> 0 @ c2"], {"c1": 1.0, "c2": 0.06}, {"X": 17}, range(0, 201, 5), 2e8),
    "sir": (
        ["S + I -> 2 I @ beta / 305", "I -> R @ gamma"],
        {"beta": 1.66, "gamma": 0.44},
        {"S": 300, "I": 5, "R": 0},
        range(11),
        None,
    ),
}


def calibrate(name: str, datasets: int, seeds: int, cores: int | None) -> pd.DataFrame:
    """Make both fits of many data sets, and many fits of one.

    A gap is the distance between the two log estimates, in the exact fit's errors.
    """
    lines, rates, initial, times, budget = MODELS[name]
    network = pf.ReactionNetwork(lines)
    one = network.simulate(rates, initial=initial, times=times, random_seed=1)
    by_paths = partial(pf.fit_frem, method="accelerated", max_events=budget, draws=1, cores=1)
    study = partial(pf.study, network, rates, like=one, cores=cores, random_seed=1)
    both = study(
        methods={"fit_frem": by_paths, "fit_exact": partial(pf.fit_exact, draws=1, cores=1)}, replicates=datasets
    )
    rows = {
        f"{fit} {key}": both.loc[fit, key]
        for fit in both.index.unique(0)
        for key in ("coverage", "unconverged", "failed")
    }
    fits = pd.DataFrame(both.attrs["fits"]).set_index(["method", "parameter", "replicate"]).sort_index()
    frem, exact = fits.loc["fit_frem"], fits.loc["fit_exact"]
    with np.errstate(divide="ignore"):
        gap = np.abs(np.log(frem["estimate"] / exact["estimate"])) / (exact["se"] / exact["estimate"])
    rows["largest gap"] = gap.groupby("parameter").max()

    def same_data(network: pf.ReactionNetwork, _: Any, random_seed: int) -> Any:
        return by_paths(network, one, random_seed=random_seed)

    each = pd.DataFrame(study(methods={"again": same_data}, replicates=seeds).attrs["fits"]).groupby("parameter")
    rows["spread / mcse"] = each["estimate"].std() / each["mcse"].agg(lambda mcse: (mcse**2).mean() ** 0.5)
    rows["seeds converged"] = each["converged"].mean()
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--datasets", type=int, default=200, help="simulated data sets for the coverage")
    parser.add_argument("--seeds", type=int, default=50, help="fits of one data set for the spread")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--quick", action="store_true", help="2 data sets and 2 seeds, to see that it runs")
    args = parser.parse_args()
    datasets, seeds = (2, 2) if args.quick else (args.datasets, args.seeds)
    for name in args.models:
        print(f"{name}: {datasets} data sets, {seeds} seeds", flush=True)
        print(calibrate(name, datasets, seeds, args.cores).to_string(float_format="{:.3f}".format), end="\n\n")


if __name__ == "__main__":
    main()
