"""Does `precision` foresee the spread of the estimates? Three designs are each simulated and fitted many times."""

import argparse
from functools import partial

import pandas as pd

import pymc_frem as pf

MODELS = {
    "induction": (
        ["0 -> M @ make", "M -> 0 @ decay"],
        {"make": 10, "decay": 0.8},
        pf.Observations(pd.DataFrame({"path": range(90), "time": [0.5, 1, 4] * 30, "M": 0}), initial={"M": 0}, t0=0),
    ),
    "epidemics": (
        ["S + I -> 2 I @ beta / 16", "I -> 0 @ gamma"],
        {"beta": 1.5, "gamma": 0.5},
        pd.DataFrame({"path": sorted([*range(20)] * 4), "time": [0, 1, 2, 4] * 20, "S": 12, "I": 4}),
    ),
    "stages": (
        ["Well -> Ill @ onset", "Ill -> Well @ recovery", "Ill -> Dead @ death"],
        {"onset": 0.3, "recovery": 0.2, "death": 0.25},
        pf.Observations(
            pd.DataFrame({"path": sorted([*range(400)] * 4), "time": [0, 1, 3, 5] * 400, "state": "Well"}),
            state="state",
        ),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--cores", type=int)
    options = vars(parser.parse_args())
    tables = {}
    for name, (lines, rates, plan) in MODELS.items():
        network = pf.ReactionNetwork(lines)
        methods = {"exact": partial(pf.fit_exact, chains=1, draws=1, cores=1)}
        found = pf.study(network, rates, like=plan, methods=methods, random_seed=1, **options).loc["exact"]
        spread = (found["rmse"] ** 2 - found["bias"] ** 2) ** 0.5
        foreseen = pf.precision(network, rates, like=plan)["se"]
        ratios = {"ratio": foreseen / spread, "its mcse": found["rmse_mcse"] / spread, "failed": found["failed"]}
        tables[name] = pd.DataFrame({"precision": foreseen, "spread": spread, **ratios})
    print(pd.concat(tables).round(4))


if __name__ == "__main__":
    main()
