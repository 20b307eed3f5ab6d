"""Fits of snapshots, and the log-likelihood of reported measles cases beside our bootstrap filter.

The snapshots are the published cells, and 100,000 more that are simulated from their estimate. The filters are compared
by the variance of the log-likelihood times the CPU seconds of one call of `loglik`, so smaller is better. A call
includes its pilot and the gradient. The bootstrap filter is `meeting=1`. A variance from 12 seeds is good to about 40%.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from timing import clocked, heading, line, observed_case, published

import pymc_frem as pf

CELLS, PARTICLES, SEEDS = 100_000, 2000, 12


def read(options: argparse.Namespace, name: str) -> tuple[dict[str, Any], pf.ReactionNetwork, pf.Observations]:
    """A published case, with the design that its facts describe."""
    published(options, name, "case.json")
    published(options, name)
    return observed_case(name, options.data)


def snapshots(options: argparse.Namespace) -> None:
    facts, network, cells = read(options, "nono_cells")
    first = pf.fit_frem(network, cells, random_seed=0, progressbar=False)  # this loads the kernels
    estimate, size = first["fit"]["estimate"].to_series().to_dict(), 1000 if options.quick else CELLS
    plan = pf.Observations(pd.DataFrame({"M": np.zeros(size, int)}), **facts["observations"])
    entrants = {
        "Published": (cells, facts["mle"]),
        "Simulated": (network.simulate(estimate, like=plan, random_seed=1), estimate),
    }
    heading("Snapshots", "Cells", "Seconds", "CPU seconds", "Converged", "Largest gap", "Time over the published")
    base = None
    for name, (data, truth) in entrants.items():
        runs = [clocked(pf.fit_frem, network, data, random_seed=k, progressbar=False) for k in range(options.repeats)]
        seconds, cpu, fits = zip(*runs, strict=True)
        tables, base = [pf.summary(fit) for fit in fits], base or np.median(seconds)
        gap = max(((table["estimate"] - pd.Series(truth)) / table["se"]).abs().max() for table in tables)
        converged = f"{sum(table.attrs['converged'] for table in tables)} of {len(tables)}"
        count = f"{fits[0]['observed_data'].sizes['row']:,}"
        line(name, count, np.median(seconds), np.median(cpu), converged, f"{gap:.2g}", np.median(seconds) / base)
    print("\nA gap is in standard errors: from the exact maximum, or for simulated cells from the true rates.")


def reports(options: argparse.Namespace) -> None:
    facts, network, data = read(options, "consett_measles")
    paths, seeds = (500, 3) if options.quick else (PARTICLES, SEEDS)

    def runs(meeting: float | None, seeds: int) -> list[tuple[float, float, Any]]:
        settings = {"method": "frem", "paths": paths, "meeting": meeting, "cores": 1}
        return [clocked(pf.loglik, network, data, facts["rates"], random_seed=k, **settings) for k in range(seeds)]

    runs(None, 1)  # this loads the kernels
    heading("Measles filter", "Paths", "Mean log-likelihood", "Variance", "CPU seconds", "Product", "Gain")
    base = None
    for name, meeting in {"Bootstrap": 1.0, "Default": None}.items():
        _, cpu, found = zip(*runs(meeting, seeds), strict=True)
        values = [own.value for own in found]
        product = np.var(values, ddof=1) * np.median(cpu)
        base = base or product
        line(name, paths, f"{np.mean(values):.2f}", np.var(values, ddof=1), np.median(cpu), product, base / product)
    print(f"\nThe reference value is {facts['loglik']}.")


def run(options: argparse.Namespace) -> None:
    snapshots(options)
    reports(options)
