"""Measles in London: one pass of the leaping filter beside pypomp's, and a short fit on a Dask cluster."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import Skipped, clocked, observed_case, peer, published, row, timed

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.likelihood.leaps.passes import FINENESS, Leaps

PARTICLES = 2048
SHORT_FIT = 1e10  # events, a fifth of the default budget


def _passes(label: str, one_pass: Callable[[int], float], repeats: int) -> float:
    one_pass(0)  # which compiles
    _, seconds, logliks = zip(*(clocked(one_pass, seed + 1) for seed in range(repeats)), strict=True)
    row(label, cpu_seconds=statistics.median(seconds), loglik=f"{statistics.mean(logliks):.1f}")
    return statistics.median(seconds)


def _beside_pypomp(folder: Path, repeats: int) -> None:
    facts, network, data = observed_case("london_measles", folder)
    series = bind(network, data)
    values = series.parameters.inward(np.array([facts["rates"][name] for name in series.parameters.names]), "rates")
    leaps = Leaps.of(series)
    ours = _passes("ours", lambda seed: leaps.once(values, PARTICLES, FINENESS, Seed(seed)).logp.sum(), repeats)
    pypomp, jax = peer("pypomp"), peer("jax")
    towns = pypomp.models.UKMeasles
    rates = towns.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": facts["rates"]["alpha"]}
    model = towns.pomp("London", pypomp.PompParameters(rates), model="001", clean=True)

    def their_pass(seed: int) -> float:
        model.pfilter(J=PARTICLES, key=jax.random.key(seed))
        return float(model.results()["logLik"].iloc[0])

    row("pypomp over ours", ratio=_passes("pypomp", their_pass, repeats) / ours)


def _on_dask(folder: Path) -> None:
    distributed = peer("distributed")
    facts, network, data = observed_case("london_measles", folder)
    options = {"initvals": facts["rates"], "phase_one": "none", "random_seed": 1, "progressbar": False}
    threads, local = timed(pf.fit_frem, network, data, max_events=SHORT_FIT, cores=2, **options)
    row("two threads", seconds=threads)
    with distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        pf.loglik(network, data, facts["rates"], max_events=1e6, executor=client)
        took, remote = timed(pf.fit_frem, network, data, max_events=SHORT_FIT, executor=client, **options)
    same = remote["fit"].equals(local["fit"])
    row("two worker processes", seconds=took, over_threads=took / threads, same_result=same)


def run(options: argparse.Namespace) -> None:
    published(options, "london_measles", "case.json")
    try:
        _beside_pypomp(options.data, options.repeats)
    except Skipped as reason:
        print(f"  skipped: {reason}")
    if not (options.quick or options.no_slow):
        _on_dask(options.data)
