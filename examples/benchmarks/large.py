"""Seconds for the default fit of counts in the millions, with the engines that it chose and its gap from the maximum.

The maximum of the cells is exact. That of the epidemic is from a fit with a tolerance of 0.02, which leaves
fewer intervals to the Gaussian limit. `--no-slow` leaves that out.
"""

import argparse
from collections import Counter
from typing import Any

import numpy as np
from timing import case, clocked, gaps, heading, line

import pymc_frem as pf


def epidemic(people: int) -> tuple[pf.ReactionNetwork, Any]:
    """An outbreak from 5 cases, counted daily until it is over."""
    network = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": people})
    start = {"S": people - 5, "I": 5, "R": 0}
    data = network.simulate({"beta": 0.6, "gamma": 0.25}, initial=start, times=range(101), random_seed=1)
    return network, data.isel(time=slice(int((data["I"].values > 0).sum()) + 1))


def gap_from_long_run(network: pf.ReactionNetwork, data: Any, result: Any) -> float:
    long = pf.fit_frem(network, data, tolerance=0.02, random_seed=99, progressbar=False)["fit"]
    return float((np.abs(result["fit"]["estimate"] - long["estimate"]) / long["se"]).max())


def run(options: argparse.Namespace) -> None:
    facts, *cells = case("million_cells")
    people = 2000 if options.quick else 1_000_000
    heading("Data", "Seconds", "CPU seconds", "Intervals by each engine", "Gap", "Converged")
    for name, problem in {"`million_cells`": cells, f"SIR among {people:,}": epidemic(people)}.items():
        runs = [clocked(pf.fit_frem, *problem, random_seed=k, progressbar=False) for k in range(options.repeats + 1)]
        seconds, cpu = np.median([own[:2] for own in runs[1:]], axis=0)
        result = runs[-1][2]
        if problem is cells:
            gap: Any = float(gaps(result, facts).max())
        else:
            gap = "left out" if options.no_slow else gap_from_long_run(*problem, result)
        engines = ", ".join(f"{count} {own}" for own, count in Counter(result["intervals"]["engine"].values).items())
        line(name, seconds, cpu, engines, gap, all(own[2]["fit"]["converged"] for own in runs))
