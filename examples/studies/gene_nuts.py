"""NUTS on the gene network: eight rates, five species and 100 intervals, too many states for the exact likelihood.

python examples/studies/gene_nuts.py
"""

import json
import time
from pathlib import Path

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

import pymc_frem as pf

CASE = Path(__file__).resolve().parents[2] / "tests" / "cases" / "gene_network"
MEDIAN, SIGMA = 0.3, 1.0  # every rate is thought to lie between 0.04 and 2


def main() -> None:
    network = pf.ReactionNetwork(json.loads((CASE / "case.json").read_text(encoding="utf-8"))["reactions"])
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(MEDIAN), SIGMA) for name in network.parameters}
        pf.SRN("counts", network, rates=rates, observed=CASE / "data.csv")
        began = time.process_time()
        fit = pf.fit_frem(method="accelerated", tolerance=0.2, random_seed=1, progressbar=False)
        print(f"FREM: {time.process_time() - began:.0f} CPU seconds", flush=True)

        # The fit's normal approximation times the prior gives the start and the mass matrix, so tuning can be short.
        best = fit["fit"]["estimate"].values
        information = np.linalg.inv(fit["fit"]["covariance"].values / np.outer(best, best))
        covariance = np.linalg.inv(information + np.eye(len(best)) / SIGMA**2)
        start = np.exp(covariance @ (information @ np.log(best) + np.log(MEDIAN) / SIGMA**2))

        began = time.process_time()
        model.compile_logp()(model.initial_point())
        print(f"banks: {time.process_time() - began:.0f} CPU seconds", flush=True)
        began = time.process_time()
        run = pm.sample(
            100,
            tune=25,
            chains=2,
            cores=1,
            step=pm.NUTS(potential=QuadPotentialFull(covariance), max_treedepth=4, early_max_treedepth=3),
            initvals=dict(zip(rates, start, strict=True)),
            nuts_sampler="pymc",
            random_seed=1,
            quiet=True,
        )
        print(f"NUTS: {time.process_time() - began:.0f} CPU seconds")
    table = pf.summary(run)
    print(table.assign(ess=(table["se"] / table["mcse"]) ** 2, frem=best))
    stats, errors = run["sample_stats"], run["posterior"]["counts_loglik_mcse"].values
    print(f"{stats['n_steps'].values.mean():.1f} gradients a draw, {stats['diverging'].values.sum()} divergences")
    print(
        f"error of the log-likelihood: median {np.median(errors):.2f}, largest {errors.max():.2f}, "
        f"above 0.5 in {np.mean(errors > 0.5):.0%} of the draws"
    )


if __name__ == "__main__":
    main()
