"""Seconds to fit a linear birth-death process to the whooping cranes, with standard errors, beside BirDePy.

BirDePy has its default settings and the start (0.5, 0.5); we have no start. Its EM takes minutes, and runs once.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from timing import CRANES, peer, published, row, timed

import pymc_frem as pf


def run(options: argparse.Namespace) -> None:
    data, birdepy = pd.read_csv(published(options, "whooping_crane")), peer("birdepy")
    data, network = data[:8] if options.quick else data, pf.ReactionNetwork(CRANES)
    exact = pf.summary(pf.fit_exact(network, data, progressbar=False))
    pf.fit_frem(network, data, method="accelerated", progressbar=False)

    def ours(fit: object, seed: int) -> np.ndarray:
        return fit(network, data, random_seed=seed, progressbar=False)["fit"]["estimate"].values

    def theirs(framework: str, _: int) -> np.ndarray:
        columns = data["time"].tolist(), data["X"].tolist()
        return np.array(birdepy.estimate(*columns, [0.5, 0.5], [[1e-6, 1]] * 2, framework, "linear").p)

    entrants = {
        "fit_exact": (ours, pf.fit_exact, 3 * options.repeats),
        "fit_frem": (ours, partial(pf.fit_frem, method="accelerated"), 3 * options.repeats),
        "BirDePy dnm": (theirs, "dnm", min(options.repeats, 3)),
    } | ({} if options.no_em else {"BirDePy em": (theirs, "em", 1)})
    medians = {}
    for name, (work, how, repeats) in entrants.items():
        seconds, estimates = zip(*(timed(work, how, seed) for seed in range(repeats)), strict=True)
        gap = np.abs(np.log(estimates / exact["estimate"].values) * (exact["estimate"] / exact["se"]).values).max()
        medians[name] = np.median(seconds)
        row(name, seconds=medians[name], runs=repeats, largest_gap=gap)
    for slow, fast in (("BirDePy dnm", "fit_exact"), ("BirDePy em", "fit_frem"), ("BirDePy dnm", "fit_frem")):
        if slow in medians:
            row(f"{slow} over {fast}", ratio=medians[slow] / medians[fast])
