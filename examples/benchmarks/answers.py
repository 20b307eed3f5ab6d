"""Time the verbs that go on from a fit: many genes, a forecast of an outbreak, and the planning of an experiment."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_frem as pf

GENE = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ 1"])


def timed(label: str, call: Callable[[], Any]) -> Any:
    began = time.perf_counter()
    answer = call()
    print(f"{label}: {time.perf_counter() - began:.1f} s", flush=True)
    return answer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=int, default=1000)
    parser.add_argument("--fit", help="the file of a fit, which is forecast for 30 units of time")
    options = parser.parse_args()
    generator = np.random.default_rng(1)
    on, off, make = np.exp(generator.normal([0, 1, 3.3], [0.5, 0.6, 0.5], (options.genes, 3))).T
    counts = pd.DataFrame(generator.poisson(make * generator.beta(on, off, (200, options.genes)))).add_prefix("gene ")
    cells = pf.Observations(counts, stationary=True, initial={"Off": 1, "On": 0})
    with warnings.catch_warnings(action="ignore"):  # the table says it
        fits = timed("fit_each", lambda: pf.fit_each(GENE, cells, by="columns", random_seed=1, progressbar=False))
    print(f"converged: {fits['converged'].sum()}, failed: {fits['loglik'].isna().sum()}")

    candidates = pd.DataFrame({"path": range(20), "time": np.geomspace(0.1, 10, 20), "M": 0})
    plan = pf.Observations(candidates, initial={"Off": 1, "On": 0, "M": 0}, t0=0)
    timed("allocate", lambda: pf.allocate(GENE, {"on": 0.6, "off": 1.2, "make": 20}, like=plan, total=1000))
    if options.fit:
        last = xr.load_dataset(options.fit, group="observed_data")["time"].max().item()
        timed("forecast", lambda: pf.forecast(options.fit, last + np.arange(1, 31), random_seed=1))


if __name__ == "__main__":
    main()
