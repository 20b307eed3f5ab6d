"""Seconds for the fit of the gene network by paths, on one core and on two.

The same ratio for the bare simulator, whose threads share nothing, shows what the machine allows.
"""

import argparse

import numpy as np
from timing import case, gaps, row, timed

import pymc_frem as pf


def run(options: argparse.Namespace) -> None:
    facts, network, data = case("sir" if options.quick else "gene_network")
    start = pf.fit_frem(network, data, method="accelerated", max_events=1e5, progressbar=False)["observed_data"]
    design = {"initial": {s: int(start[s][0]) for s in network.species}, "times": [2000.0], "paths": 2048}
    weak, figures = np.isin(network.parameters, facts.get("weak", [])), []
    for seed in range(min(options.repeats, 3)):
        fits = [
            timed(pf.fit_frem, network, data, method="accelerated", cores=n, random_seed=seed, progressbar=False)
            for n in (1, 2)
        ]
        bare = [timed(network.simulate, facts["generated_with"], **design, cores=n)[0] for n in (1, 2)]
        (one, first), (two, second) = fits
        if not first["fit"].equals(second["fit"]):
            raise RuntimeError("The cores changed the result.")
        gap = gaps(first, facts)
        figures.append([one, two, one / two, bare[0] / bare[1], gap[~weak].max(), gap[weak].max(initial=0.0)])
    names = "one_core", "two_cores", "ratio", "bare_ratio", "gap", "gap_of_the_weak_pair"
    row("gene network", **dict(zip(names, np.median(figures, axis=0), strict=True)))
