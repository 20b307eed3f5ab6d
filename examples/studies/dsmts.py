"""Run the SBML stochastic test suite's own test on `simulate`.

The cases are `cases/stochastic` of github.com/sbmlteam/sbml-test-suite (Evans, Gillespie and Wilkinson 2008). At each
time, Z for the mean must lie within 3 and Y for the variance within 5. The suite accepts one miss in a case.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_frem as pf


def misses(folder: Path, paths: int, seed: int) -> str:
    try:
        network = pf.ReactionNetwork.from_file(folder / f"{folder.name}-sbml-l3v1.xml")
    except pf.ModelError as problem:
        return "refused: " + str(problem).partition(": ")[2]
    truth = pd.read_csv(folder / f"{folder.name}-results.csv", skipinitialspace=True)
    found, report = network.simulate(times=truth["time"], paths=paths, random_seed=seed), []
    for name in (column.removesuffix("-mean") for column in truth if column.endswith("-mean")):
        mean, sd, counts = truth[f"{name}-mean"].to_numpy(), truth[f"{name}-sd"].to_numpy(), found[name].values
        off, random = counts - mean, sd > 0
        z = np.sqrt(paths) * off.mean(axis=0)[random] / sd[random]
        y = np.sqrt(paths / 2) * ((off**2).mean(axis=0)[random] / sd[random] ** 2 - 1)
        wrong = (np.abs(z) >= 3).sum() + (np.abs(off[:, ~random]) > 1e-6).any(axis=0).sum()
        report.append(f"{name}: {wrong} of the mean, {(np.abs(y) >= 5).sum()} of the variance")
    return "; ".join(report)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+", help="the cases' folders")
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="added to each case's number")
    args = parser.parse_args()
    for case in args.cases:
        print(case.name, misses(case, args.paths, int(case.name) + args.seed), flush=True)
