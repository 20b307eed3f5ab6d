"""Effective draws a CPU second on the birth-death data: NUTS on `SRN`, beside PyMC's SMC-ABC on our simulator.

The priors are log-normal with the SD 1. ABC compares the mean, the variance and the mean squared change of the series,
which are nearly sufficient here, each in units of its spread at the exact maximum. That favours it. Times include
building the model and tuning. The errors are against a grid over the exact posterior, in its standard deviations.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from timing import case, row

import pymc_frem as pf
from pymc_frem.network.simulation import observe_paths

FACTS, NETWORK, FILE = case("birth_death")
DATA, MEDIANS = pd.read_csv(FILE), {"c1": 1.0, "c2": 0.05}
TIMES, COUNTS = DATA["time"].to_numpy(float), DATA["X"].to_numpy()


def exact_posterior() -> tuple[np.ndarray, np.ndarray]:
    """Means and SDs. The count is the binomial survivors plus Poisson arrivals, whose mean the data fix tightly."""
    death, level = (np.exp(axis.ravel()) for axis in np.mgrid[-4.5:1.5:120j, 2.0:3.8:60j])
    rates, survivors = np.column_stack([level * death, death]), np.arange(COUNTS.max() + 1)
    logp = -0.5 * (np.log(rates / list(MEDIANS.values())) ** 2).sum(axis=1)
    for before, after, gap in zip(COUNTS[:-1], COUNTS[1:], np.diff(TIMES), strict=True):
        stay = np.exp(-death * gap)[:, None]
        arrive = stats.poisson.pmf(after - survivors, level[:, None] * (1 - stay))
        logp += np.log((stats.binom.pmf(survivors, before, stay) * arrive).sum(axis=1) + 1e-300)
    weight = np.exp(logp - np.logaddexp.reduce(logp))
    return weight @ rates, np.sqrt(weight @ (rates - weight @ rates) ** 2)


def simulate(rng: np.random.Generator, birth: Any, death: Any, size: Any = None) -> np.ndarray:
    """Straight to the kernel, so that ABC does not pay for a Dataset."""
    rates, key = np.array([birth, death], float).ravel(), rng.integers(2**63, dtype=np.uint64)
    return observe_paths(NETWORK._kinetics, rates, COUNTS[:1, None], TIMES, key)[0].ravel().astype(float)


def statistics(counts: np.ndarray) -> np.ndarray:
    return np.log(np.array([counts.mean(), counts.var(), (np.diff(counts) ** 2).mean()]) + 0.01)


def abc(draws: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    spread = np.std([statistics(simulate(rng, *FACTS["mle"].values())) for _ in range(200)], axis=0)
    with pm.Model():
        rates = [pm.LogNormal(name, np.log(median), 1) for name, median in MEDIANS.items()]
        pm.Simulator("X", simulate, *rates, sum_stat=statistics, epsilon=0.5 * spread, observed=COUNTS)
        return pm.sample_smc(draws, chains=2, cores=1, random_seed=seed, progressbar=False)


def nuts(draws: int, seed: int) -> Any:
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(median), 1) for name, median in MEDIANS.items()}
        pf.SRN("X", NETWORK, rates=rates, observed=DATA)
        options = {"init": "jitter+adapt_full", "nuts_sampler": "pymc", "quiet": True}
        return pm.sample(draws, tune=min(draws, 300), chains=2, cores=1, random_seed=seed, **options)


def measure(sampler: Callable[[int, int], Any], draws: int, seed: int, exact: tuple[np.ndarray, ...]) -> list[float]:
    began = time.process_time()
    result = sampler(draws, seed)
    seconds, table = time.process_time() - began, pf.summary(result).loc[list(MEDIANS)]
    size = ((table["se"] / table["mcse"]) ** 2).min()
    off, wide = ((table["estimate"] - exact[0]) / exact[1]).abs().max(), (table["se"] / exact[1] - 1).abs().max()
    return [seconds, size, size / seconds, off, wide]


def run(options: argparse.Namespace) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    exact, draws, speed = exact_posterior(), 20 if options.quick else 1000, {}
    for name, sampler in {"NUTS": nuts, "SMC-ABC": abc}.items():
        sampler(20, 0)  # compiles
        figures = np.median([measure(sampler, draws, seed, exact) for seed in range(min(options.repeats, 3))], axis=0)
        row(name, **dict(zip(("seconds", "effective", "a_second", "mean_off", "SD_off"), figures, strict=True)))
        speed[name] = figures[2]
    row("NUTS over SMC-ABC", ratio=speed["NUTS"] / speed["SMC-ABC"])
