"""Seconds and peak memory of a fit by paths as each size grows tenfold, each fit in a process of its own.

The accuracy is the root mean square distance of the estimates from the true rates, in standard errors, which
should be near 1, and the largest Monte Carlo error in standard errors.
"""

import argparse
import multiprocessing
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import row, timed

import pymc_frem as pf

Problem = tuple[pf.ReactionNetwork, dict[str, float], dict[str, Any]]


def intervals(count: int) -> Problem:
    """Irregular times, so that no two intervals are alike."""
    times = np.cumsum(np.random.default_rng(1).uniform(2.5, 7.5, count + 1))
    network = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
    return network, {"birth": 1.0, "death": 0.06}, {"initial": {"X": 17}, "times": times}


def epidemics(people: int, paths: int) -> Problem:
    network = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": people})
    start = {"S": people - people // 60, "I": people // 60, "R": 0}
    return network, {"beta": 1.66, "gamma": 0.44}, {"initial": start, "times": range(11), "paths": paths}


def chain(species: int, step: float) -> Problem:
    """Each species flows in and turns into the next. An interval lasts for `step`."""
    lines = []
    for k in range(species):
        lines += [f"0 -> X{k} @ a{k}", f"X{k} -> {f'X{k + 1}' if k + 1 < species else 0} @ b{k}"]
    rates = {f"a{k}": 1.0 for k in range(species)} | {f"b{k}": (k + 1) / 5 for k in range(species)}
    start = {f"X{k}": 5 for k in range(species)}
    return pf.ReactionNetwork(lines), rates, {"initial": start, "times": step * np.arange(501)}


SIZES = {
    "100 intervals": lambda: intervals(100),
    "1,000 intervals": lambda: intervals(1000),
    "10,000 intervals": lambda: intervals(10_000),
    "10 paths": lambda: epidemics(305, 10),
    "100 paths": lambda: epidemics(305, 100),
    "1,000 paths": lambda: epidemics(305, 1000),
    "counts of 1,000": lambda: epidemics(1000, 1),
    "counts of 10,000": lambda: epidemics(10_000, 1),
    "counts of 100,000": lambda: epidemics(100_000, 1),
    "2 species, 4 reactions": lambda: chain(2, 0.02),
    "20 species, 40 reactions": lambda: chain(20, 0.02),
    "20 species, by default": lambda: chain(20, 0.02),
    "20 species, 50 events, by default": lambda: chain(20, 0.2),
}
SLOW = ("1,000 paths", "counts of 100,000", "20 species, 50 events, by default")


def peak_memory() -> float:
    """On Linux. `getrusage` would give the parent's peak if that was higher."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024.0 * int(found[1]) if found else np.nan


def measure(size: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    network, rates, design = intervals(10)
    pf.fit_frem(
        network,
        network.simulate(rates, **design, random_seed=1),
        method="accelerated",
        max_events=1e5,
        progressbar=False,
    )
    network, rates, design = SIZES[size]()
    data = network.simulate(rates, **design, random_seed=1)
    method = "auto" if size.endswith("by default") else "accelerated"
    seconds, result = timed(pf.fit_frem, network, data, method=method, random_seed=1, progressbar=False)
    table = pf.summary(result)
    distance = (table["estimate"] - [rates[name] for name in table.index]) / table["se"]  # NaN for a rate at 0
    return {
        "seconds": seconds,
        "GB": peak_memory() / 1e9,
        "million_events": round(int(result["fit"]["events"]) / 1e6),
        "distance": float(np.sqrt((distance**2).mean())),
        "mcse": float((table["mcse"] / table["se"]).max()),
        "at_zero": int((table["estimate"] == 0).sum()),
        "converged": table.attrs["converged"],
    }


def run(options: argparse.Namespace) -> None:
    named = [size for size in SIZES if size in (options.cases or ())]
    usual = [size for size in SIZES if not (options.no_slow and size in SLOW)]
    for size in named or (["10 paths"] if options.quick else usual):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row(size, **pool.apply(measure, (size,)))
