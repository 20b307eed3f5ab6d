"""Seconds to fit a linear birth-death process to the whooping cranes, with standard errors, beside BirDePy.

BirDePy has its default settings and the start (0.5, 0.5); we have no start. Its EM takes minutes, and runs once.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from timing import CRANES, clocked, heading, line, peer, published

import pymc_frem as pf


def run(options: argparse.Namespace) -> None:
    data, birdepy = pd.read_csv(published(options, "whooping_crane")), peer("birdepy")
    data, network = data[:8] if options.quick else data, pf.ReactionNetwork(CRANES)
    exact = pf.summary(pf.fit_exact(network, data, progressbar=False))
    pf.fit_frem(network, data, progressbar=False)
    pf.fit_frem(network, data, method="accelerated", progressbar=False)

    def ours(fit: object, seed: int) -> np.ndarray:
        return fit(network, data, random_seed=seed, progressbar=False)["fit"]["estimate"].values

    def theirs(framework: str, _: int) -> np.ndarray:
        columns = data["time"].tolist(), data["X"].tolist()
        return np.array(birdepy.estimate(*columns, [0.5, 0.5], [[1e-6, 1]] * 2, framework, "linear").p)

    entrants = {
        "`fit_frem`": (ours, pf.fit_frem, 3 * options.repeats),
        "`fit_exact`": (ours, pf.fit_exact, 3 * options.repeats),
        '`method="accelerated"`': (ours, partial(pf.fit_frem, method="accelerated"), 3 * options.repeats),
        "BirDePy `dnm`": (theirs, "dnm", min(options.repeats, 3)),
    } | ({} if options.no_em or options.no_slow else {"BirDePy `em`": (theirs, "em", 1)})
    found = {name: [clocked(work, how, seed) for seed in range(runs)] for name, (work, how, runs) in entrants.items()}
    default = np.median([seconds for seconds, _, _ in found["`fit_frem`"]])
    heading("Fit", "Seconds", "CPU seconds", "Runs", "Largest gap", "Time over the default's")
    for name, runs in found.items():
        seconds, cpu, estimates = zip(*runs, strict=True)
        gap = np.abs(np.log(estimates / exact["estimate"].values) * (exact["estimate"] / exact["se"]).values).max()
        line(name, np.median(seconds), np.median(cpu), len(runs), f"{gap:.2g}", np.median(seconds) / default)
