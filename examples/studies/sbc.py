"""Simulation-based calibration (Talts and others, 2018) of `SRN`, on a complete model and on a hidden one.

    python examples/studies/sbc.py

Each replicate draws rates from the prior and data from those, and finds the posterior's share below the true value of
each rate and of the log-likelihood. Those shares are uniform if the posteriors are right.

To compile a model for each replicate would take far longer than the rest. So each builds its PyMC model and its
surrogate as usual, and the posterior is then drawn from that surrogate by importance sampling, and not by NUTS.
"""

import argparse
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
from posteriors import Posterior, Uncompiled
from timing import heading, line

import pymc_frem as pf

# The reactions, the priors' medians, the first counts, the times, and the species that are counted.
MODELS: dict[str, tuple[list[str], list[float], dict[str, int], range, list[str]]] = {
    "complete": (["0 -> X @ birth", "X -> 0 @ death"], [3.0, 0.3], {"X": 10}, range(16), ["X"]),
    "hidden": (["S + I -> 2 I @ beta / 30", "I -> R @ gamma"], [1.2, 0.4], {"S": 26, "I": 4, "R": 0}, range(9), ["I"]),
}
SPREAD, LEVEL = 0.4, 0.01  # the priors' SD in the logs, and the chance that right posteriors fail the study


def replicate(name: str, likelihood: str, generator: np.random.Generator) -> tuple[np.ndarray, bool, bool]:
    """Return the shares, whether a surrogate served, and whether anything warned."""
    lines, medians, initial, times, seen = MODELS[name]
    network, truth = pf.ReactionNetwork(lines), generator.normal(np.log(medians), SPREAD)
    rates = dict(zip(network.parameters, np.exp(truth), strict=True))
    data: Any = network.simulate(rates, initial=initial, times=times, random_seed=int(generator.integers(2**62)))[seen]
    data = pf.Observations(data, initial={key: x for key, x in initial.items() if key not in seen} or None)
    posterior = Posterior(network, data, np.log(medians), np.full(len(medians), SPREAD))
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        own = Uncompiled(posterior, posterior.model(likelihood), 4000, generator)
    below = np.column_stack([own.logs < truth, own.loglik < own.at(truth[None])])
    return own.weights() @ below, own.design.surrogate is not None, bool(said)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--likelihood", choices=["auto", "frem"], default="auto", help="frem fits to simulated paths")
    parser.add_argument("--seed", type=int, default=1)
    options, chances = parser.parse_args(), []
    logging.getLogger("pymc").setLevel(logging.ERROR)
    heading(
        "Model", "Surrogates", "Warned", "Quantity", "Shares in each fifth", "In the 90% interval", "p of uniformity"
    )
    for name in options.models:
        generators = np.random.default_rng([options.seed, list(MODELS).index(name)]).spawn(options.replicates)
        shares, served, warned = zip(*(replicate(name, options.likelihood, own) for own in generators), strict=True)
        quantities = (*pf.ReactionNetwork(MODELS[name][0]).parameters, "log-likelihood")
        for quantity, own in zip(quantities, np.clip(shares, 0, 1).T, strict=True):
            chances.append(float(stats.kstest(own, "uniform").pvalue))
            fifths, inside = " ".join(map(str, np.histogram(own, 5, (0, 1))[0])), np.mean(np.abs(own - 0.5) < 0.45)
            line(name, f"{sum(served)} of {len(own)}", sum(warned), quantity, fifths, f"{inside:.0%}", chances[-1])
    if min(chances) < LEVEL / len(chances):
        raise SystemExit("The shares are not uniform.")


if __name__ == "__main__":
    main()
