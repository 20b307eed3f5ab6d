"""Million events a second on one core, for ensembles of 1,024 long paths, beside rebop.

rebop does not count its events, so it is credited with our mean number a path. It gets the better of its dense and
sparse forms. The accuracy is the largest difference between the two simulators' final means, in standard errors.

Single paths are timed at that length, where making our Dataset takes about as long as the path, and at 40 times it.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import case, peer, row, timed

import pymc_frem as pf
from pymc_frem.network.laws.schedule import Schedule


def models(options: argparse.Namespace, size: int = 1) -> Iterator[tuple[str, pf.ReactionNetwork, dict, dict, float]]:
    """Each path has about 50,000 events times `size`, so that rebop's time is not that of starting it."""
    sir = pf.ReactionNetwork(["S + I -> 2 I @ beta", "I -> R @ gamma"])
    yield (
        "SIR",
        sir,
        {"beta": 1.66 / (25_000 * size), "gamma": 0.44},
        {"S": 25_000 * size, "I": 50 * size, "R": 0},
        20.0,
    )
    facts, network, _ = case("birth_death")
    yield "birth-death", network, facts["generated_with"], {"X": 17}, 25_000.0 * size
    hunt = pf.ReactionNetwork(["X -> 2 X @ a", "X + Y -> 2 Y @ b", "Y -> 0 @ c"])
    yield "Lotka-Volterra", hunt, {"a": 1.0, "b": 0.0004 / size, "c": 0.6}, {"X": 625 * size, "Y": 1250 * size}, 12.0
    facts, network, _ = case("gene_network")
    start = {"DNA": 7, "DNA_P2": 3, "mRNA": 10, "P": 10, "P2": 10}
    yield "gene network", network, facts["generated_with"], start, 1600.0 * size
    if options.vilar is not None:
        network = pf.ReactionNetwork.from_file(options.vilar)
        rates, start = ({key: network._defaults[key] for key in keys} for keys in (network.parameters, network.species))
        yield "Vilar oscillator", network, rates, {name: int(count) for name, count in start.items()}, 12.0 * size


def translated(rebop: Any, network: pf.ReactionNetwork, rates: dict) -> Any:
    """All these networks are of mass action, in the convention that the two share."""
    kinetics, model = network._kinetics, rebop.Gillespie()
    numbers = np.array([rates[name] for name in network.parameters])
    for j, rate in enumerate(network._parameters.at_numbers(numbers, Schedule.constant(np.ones(1)))[0, 0]):
        sides = (np.repeat(network.species, side[j]).tolist() for side in (kinetics.reactants, kinetics.products))
        model.add_reaction(float(rate), *sides)
    return model


def ensemble(model: Any, start: dict, end: float, seeds: range, sparse: bool) -> list[Any]:
    """Through rebop's compiled core, since its wrapper would spend as long on making each path's Dataset."""
    model.gillespie.set_init(start)
    return [model.gillespie.run(end, 1, params={}, seed=seed, sparse=sparse, var_names=None)[1] for seed in seeds]


def single_paths(rebop: Any, options: argparse.Namespace, size: int) -> None:
    for name, network, rates, start, end in models(options, size):
        model, runs = translated(rebop, network, rates), []
        network.simulate(rates, initial=start, times=[0.0])
        for k in range(1 if options.quick else 9):
            own, seen = timed(network.simulate, rates, initial=start, times=[end], cores=1, random_seed=k)
            others = (timed(ensemble, model, start, end, range(k, k + 1), form)[0] for form in (False, True))
            runs.append([seen.attrs["events"], own, *others])
        events, own, *forms = np.median(runs, axis=0)
        speeds = {"ours": events / own / 1e6, "rebop": events / min(forms) / 1e6, "ratio": min(forms) / own}
        row(f"{name}, one path", **speeds, events_a_path=round(events))


def run(options: argparse.Namespace) -> None:
    rebop, paths = peer("rebop"), 32 if options.quick else 1024
    if options.vilar is None:
        print("  Vilar oscillator: skipped, as --vilar names no file")
    for name, network, rates, start, end in models(options):
        model, end = translated(rebop, network, rates), end / (20 if options.quick else 1)
        network.simulate(rates, initial=start, times=[0.0], paths=paths, cores=1)
        sparse = min((False, True), key=lambda form: timed(ensemble, model, start, end, range(20), form)[0])
        speeds, ours, theirs, share = [], [], [], -(-paths // options.repeats)
        for k in range(options.repeats):  # rebop takes a path at a time, so its ensemble is spread over the repeats
            own, seen = timed(network.simulate, rates, initial=start, times=[end], paths=paths, cores=1, random_seed=k)
            other, runs = timed(ensemble, model, start, end, range(k * share, (k + 1) * share), sparse)
            events = seen.attrs["events"] / 1e6
            speeds.append([events / own, events * share / paths / other, other * paths / share / own])
            ours += np.column_stack([seen[s].values[:, -1] for s in network.species]).tolist()
            theirs += [[int(path[s][-1]) for s in network.species] for path in runs]
        error = np.sqrt(sum(np.var(ends, axis=0) / len(ends) for ends in (ours, theirs)))
        difference = (np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0)) / np.maximum(error, 1e-9)).max()
        medians = dict(zip(("ours", "rebop", "ratio"), np.median(speeds, axis=0), strict=True))
        row(name, **medians, events_a_path=round(1e6 * events / paths), difference=difference)
    for size in (1,) if options.quick else (1, 40):
        single_paths(rebop, options, size)
