"""What unknowns inside a law cost: an event of a fit's paths beside mass action, and a whole fit beside BirDePy.

The paths are forward-reverse evaluations with the score, on one core. BirDePy has its default settings, a start and
bounds; we have no start.
"""

import argparse

import numpy as np
import pandas as pd
from timing import clocked, heading, line, peer, published, timed

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget

RICKER = ["X => 2 X @ gamma * X * exp(-alpha * X)", "X -> 0 @ nu"]
# Each has about 40 births and 40 deaths in a unit of time, at counts near 40.
LAWS = {
    "Mass action": (["0 -> X @ make", "X -> 0 @ nu"], {"make": 40, "nu": 1}),
    "Hill": (["0 => X @ make / (1 + (X / K)^n)", "X -> 0 @ nu"], {"make": 80, "K": 40, "n": 2.5, "nu": 1}),
    "Ricker": (RICKER, {"gamma": np.e, "alpha": 0.025, "nu": 1}),
}


def nanoseconds(lines: list[str], rates: dict[str, float], options: argparse.Namespace) -> float:
    network = pf.ReactionNetwork(lines)
    series = bind(network, network.simulate(rates, initial={"X": 40}, times=np.arange(21) / 2, random_seed=1))
    values = series.parameters.inward(np.array([rates[name] for name in network.parameters], float), "rates")
    engine, costs = ForwardReverse(transitions_of(series), Seed.from_user(1), Budget(np.inf)), []
    engine.evaluate(values)  # this chooses the proposals, and loads the kernels
    for _ in range(options.repeats):
        engine.paths[:] = 256 if options.quick else 16_384
        before, (seconds, _) = engine.events, timed(engine.evaluate, values)
        costs.append(1e9 * seconds / (engine.events - before))
    return float(np.median(costs))


def robins(options: argparse.Namespace) -> None:
    data, birdepy = pd.read_csv(published(options, "black_robin")), peer("birdepy")
    data, network = data[:6] if options.quick else data, pf.ReactionNetwork(RICKER)
    exact = pf.summary(pf.fit_exact(network, data, progressbar=False))
    pf.fit_frem(network, data, progressbar=False)

    def ours(seed: int) -> np.ndarray:
        return pf.fit_frem(network, data, random_seed=seed, progressbar=False)["fit"]["estimate"].values

    def theirs(_: int) -> np.ndarray:
        """Its Ricker model has the parameters gamma, nu, alpha, and an exponent that is 1 here."""
        columns, bounds = (data["time"].tolist(), data["X"].tolist()), [[1e-6, 1], [1e-6, 1], [1e-6, 0.1]]
        found = birdepy.estimate(*columns, [0.5, 0.5, 0.01], bounds, model="Ricker", known_p=[1], idx_known_p=[3])
        return np.array(found.p)[[0, 2, 1]]

    entrants = {"`fit_frem`": (ours, 3 * options.repeats), "BirDePy `dnm`": (theirs, min(options.repeats, 3))}
    found = {name: [clocked(work, seed) for seed in range(runs)] for name, (work, runs) in entrants.items()}
    default = np.median([seconds for seconds, _, _ in found["`fit_frem`"]])
    heading("Black robins", "Seconds", "CPU seconds", "Runs", "Largest gap", "Time over the default's")
    for name, runs in found.items():
        seconds, cpu, estimates = zip(*runs, strict=True)
        gap = np.nanmax(np.abs((estimates - exact["estimate"].values) / exact["se"].values))
        line(name, np.median(seconds), np.median(cpu), len(runs), f"{gap:.2g}", np.median(seconds) / default)


def run(options: argparse.Namespace) -> None:
    costs = {name: nanoseconds(*model, options) for name, model in LAWS.items()}
    heading("Law of the births", "Nanoseconds an event", "Over mass action")
    for name, cost in costs.items():
        line(name, cost, cost / costs["Mass action"])
    print()
    robins(options)
