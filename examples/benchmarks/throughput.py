"""Million events a second in a whole fit by paths on one core, beside the bare simulator on the same intervals.

The bare simulator runs each interval forward from its first state at the estimate, and records only the last state.
"""

import argparse
from typing import Any

import numpy as np
from timing import case, gaps, row, timed

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.network.simulation import observe_paths


def bare(network: pf.ReactionNetwork, data: Any, result: Any) -> float:
    series = bind(network, data)
    steps = transitions_of(series)
    rates = series.parameters.at_numbers(result["fit"]["estimate"].values, series.schedule(series.ends[:1]))[0, 0]
    starts = [np.tile(start, (4096, 1)) for start in steps.start]
    runs = [
        timed(observe_paths, steps.kinetics, rates, start, [duration], np.uint64(1))
        for start, duration in zip(starts, steps.duration, strict=True)
    ]
    return sum(events for _, (_, events) in runs) / sum(seconds for seconds, _ in runs)


def problems(quick: bool) -> dict[str, tuple]:
    found = {name: case(name) for name in (["sir"] if quick else ["sir", "birth_death", "dimer_loss", "gene_network"])}
    if not quick:
        hunt = pf.ReactionNetwork(["X -> 2 X @ a", "X + Y -> 2 Y @ b", "Y -> 0 @ c"])
        rates, start = {"a": 1.0, "b": 0.005, "c": 0.6}, {"X": 50, "Y": 100}
        found["Lotka-Volterra"] = None, hunt, hunt.simulate(rates, initial=start, times=range(0, 31, 2), random_seed=1)
    return found


def run(options: argparse.Namespace) -> None:
    for name, (facts, network, data) in problems(options.quick).items():
        # The gene network would use any budget. A tenth of the default shows its speed.
        settings = {"cores": 1, "progressbar": False, "max_events": 1.5e8 if name == "gene_network" else None}
        pf.fit_frem(network, data, method="accelerated", **settings | {"max_events": 1e5})
        figures = []
        for seed in range(options.repeats):
            seconds, result = timed(pf.fit_frem, network, data, method="accelerated", random_seed=seed, **settings)
            whole, alone = int(result["fit"]["events"]) / seconds / 1e6, bare(network, data, result) / 1e6
            error = result["fit"]["mcse"] / result["fit"]["se"] if facts is None else gaps(result, facts)
            figures.append([seconds, whole, alone, whole / alone, float(error.max())])
        names = "seconds", "fit", "bare", "ratio", "mcse_over_se" if facts is None else "gap"
        row(name, **dict(zip(names, np.median(figures, axis=0), strict=True)))
