"""200 short paths in four groups. Each group has its own rate of production, and all share the rate of decay."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_frem as pf

PRODUCTION, DECAY = {"control": 1.0, "low": 1.4, "middle": 2.0, "high": 3.0}, 0.5


def simulate(network: pf.ReactionNetwork) -> pd.DataFrame:
    kinetics = []
    for k, (group, rate) in enumerate(PRODUCTION.items()):
        paths = network.simulate(
            {"production": rate, "decay": DECAY}, initial={"X": 3}, times=[0, 1], paths=50, random_seed=k
        )
        table = paths.to_dataframe().reset_index()
        kinetics.append(table.assign(path=table["path"] + 50 * k, group=group))
    return pd.concat(kinetics, ignore_index=True)


def main() -> None:
    network = pf.ReactionNetwork(["0 -> X @ production", "X -> 0 @ decay"])
    table = simulate(network)
    # A vector of rates is in the order of the sorted path labels, which is also the order of `groupby`.
    group_of_path = pd.Index(list(PRODUCTION)).get_indexer(table.groupby("path")["group"].first())

    with pm.Model(coords={"group": list(PRODUCTION)}):
        typical, spread = pm.LogNormal("typical", 0, 1), pm.HalfNormal("spread", 1)
        production = pm.LogNormal("production", pm.math.log(typical), spread, dims="group")
        rates = {"production": production[group_of_path], "decay": pm.LogNormal("decay", np.log(0.5), 1)}
        pf.SRN("counts", network, rates=rates, observed=table.drop(columns="group"))
        run = pm.sample(300, tune=150, chains=2, random_seed=1)

    print(f"simulated with production {PRODUCTION} and decay {DECAY}")
    print(pf.summary(run))


if __name__ == "__main__":  # PyMC may start processes that import this file
    main()
