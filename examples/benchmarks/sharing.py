"""Models whose parts repeat: age groups, cells that differ only in their noise, and sites with their own covariates."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from timing import clocked, heading, line, observed_case, published

import pymc_frem as pf
from pymc_frem.data.binding import bind

GENE = ["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ 1"]
AGES = """
    for a, b in 1..16
    S[a] => E[a] @ beta * S[a] * sum(contact[a, b] * I[b] / 1000 for b)
    E[a] -> I[a] @ sigma
    I[a] -> R[a] @ gamma
"""


def report(options: argparse.Namespace, name: str, work: Callable[[], Any]) -> None:
    runs = [clocked(work)[:2] for _ in range(options.repeats + (not options.quick))]  # the first loads the kernels
    line(name, *np.median(runs[-options.repeats :], axis=0).tolist())


def fit(network: pf.ReactionNetwork, data: Any) -> Callable[[], Any]:
    return partial(pf.fit_frem, network, data, random_seed=1, progressbar=False)


def age_groups() -> None:
    network = pf.ReactionNetwork(AGES, constants={"contact": 1 + np.eye(16)})
    table = pd.DataFrame({"time": np.arange(1, 11).repeat(16), "age": list(range(1, 17)) * 10, "cases": [1, 3] * 80})
    start = {"S": 990, "E": 0, "I": 10}
    noise = {"cases": pf.PoissonNoise("rho")}
    bind(network, pf.Observations(table, group="age", measure={"cases": "change(R)"}, noise=noise, initial=start, t0=0))


def cells(options: argparse.Namespace) -> None:
    size = 100 if options.quick else 2000
    capture = np.random.default_rng(1).uniform(0.3, 0.9, size)
    glow = {"measure": {"glow": "M"}, "noise": {"glow": pf.LogNormalNoise(0.2, 50, 20)}}
    designs: dict[str, tuple[list[str], dict[str, Any], dict[str, Any]]] = {
        "Plain counts": ([], {"M": 0}, {}),
        "Capture rates": (["covariates: c"], {"M": 0, "c": capture}, {"noise": {"M": pf.BinomialNoise("c")}}),
        "Fluorescence": ([], {"glow": 1.0}, glow),
    }
    for name, (lines, columns, design) in designs.items():
        gene = pf.ReactionNetwork([*GENE, *lines])
        table = pd.DataFrame(columns, index=range(size))
        plan = pf.Observations(table, stationary=True, initial={"Off": 1, "On": 0}, **design)
        data = gene.simulate({"on": 0.6, "off": 1.2, "make": 20}, like=plan, random_seed=1)
        report(options, f"{name} of {size:,} stationary cells, a fit", fit(gene, data))


def sites(options: argparse.Namespace) -> None:
    table = pd.read_csv(published(options, "site_visits"))
    facts, network, data = observed_case("site_visits", options.data)
    report(options, "Visits to sites, a fit", fit(network, data))
    copies = [
        table.assign(path=table["path"].astype(str) + f"/{k}", forest=table["forest"] + k / 100) for k in range(10)
    ]
    plan = pf.Observations(pd.concat(copies), noise={"N": pf.BinomialNoise("p")}, **facts["observations"])
    report(
        options, "Ten times the sites, a fit", fit(network, network.simulate(facts["mle"], like=plan, random_seed=1))
    )


def run(options: argparse.Namespace) -> None:
    heading("Work", "Seconds", "CPU seconds")
    report(options, "16 age groups of SEIR, parsed and bound", age_groups)
    cells(options)
    sites(options)
    published(options, "dusp1_cells")
    facts, network, data = observed_case("dusp1_cells", options.data)
    report(options, "DUSP1, `loglik` with its gradient", partial(pf.loglik, network, data, facts["rates"]))
    if not options.no_slow:
        line("DUSP1, a fit", *clocked(fit(network, data))[:2])
