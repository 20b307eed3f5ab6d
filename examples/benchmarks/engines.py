"""Seconds for the default fit of each reference case, beside `fit_exact` and paths alone.

The three take turns, so that a change in the machine's speed affects them alike. A gap is the largest distance of an
estimate from the exact maximum, in standard errors. CPU time is summed over the threads.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from timing import CASES, Skipped, case, clocked, gaps, heading, line, published

import pymc_frem as pf

FITS = {"default": pf.fit_frem, "exact": pf.fit_exact, "accelerated": partial(pf.fit_frem, method="accelerated")}
OURS = ("decay", "decay_fast", "birth_death", "sir", "dimer_loss", "gene_network")
FILTERED = ("sir_infected_only", "birth_death_normal", "protein_only")
PUBLISHED = ("eyam", "wear", "whooping_crane", "black_robin", "arthritis", "credit_ratings", "lotka_volterra")
SLOW = {
    "gene_network:exact",
    "gene_network:accelerated",
    "birth_death_normal:accelerated",
    "protein_only:accelerated",
    "black_robin:accelerated",
    "credit_ratings:accelerated",
}
ONCE = 2.0  # seconds; a fit that takes longer is not repeated


def by_issuer(table: pd.DataFrame, species: tuple[str, ...]) -> pd.DataFrame:
    """Turn rating changes that `n` issuers share into a path for each issuer, with a column for each rating."""
    rows = table.loc[table.index.repeat(table["n"])]
    path = rows["path"] + "-" + rows.groupby(level=0).cumcount().astype(str)
    counts = {name: (rows["state"] == name).astype(int) for name in species}
    return pd.DataFrame({"path": path, "time": rows["time"], **counts}).reset_index(drop=True)


def load(options: argparse.Namespace, name: str) -> tuple[dict[str, Any], pf.ReactionNetwork, pf.Observations]:
    if name in PUBLISHED:
        published(options, name)
        published(options, name, "case.json")
    facts, network, file = case(name, options.data if name in PUBLISHED else CASES)
    design = {key: facts[key] for key in ("initial", "t0") if key in facts}
    noise = {s: getattr(pf, kind)(*arguments) for s, (kind, *arguments) in (facts.get("noise") or {}).items()}
    source = by_issuer(pd.read_csv(file), network.species) if name == "credit_ratings" else file
    return facts, network, pf.Observations(source, noise=noise or None, **design)


def warm_up(options: argparse.Namespace, filtered: bool) -> None:
    """Load or compile every kernel, so that a fit that runs only once does not pay for that."""
    for name in ("sir", "sir_infected_only")[: 1 + filtered]:
        _, network, data = load(options, name)
        pf.fit_frem(network, data, progressbar=False)
        pf.fit_frem(network, data, method="accelerated", max_events=1e6, progressbar=False)


def measure(facts: dict[str, Any], network: pf.ReactionNetwork, data: Any, fits: list[str], repeats: int) -> dict:
    """For each fit, a row (seconds, CPU seconds, gap, converged) for each seed. One that is refused has none."""
    runs: dict[str, list] = {fit: [] for fit in fits}
    for seed in range(repeats + 1):
        for fit in [fit for fit, own in runs.items() if seed == 0 or (own and own[0][0] < ONCE)]:
            try:
                seconds, cpu, result = clocked(FITS[fit], network, data, random_seed=seed, progressbar=False)
            except pf.ModelError:
                if fit != "exact":
                    raise
                continue
            runs[fit].append([seconds, cpu, gaps(result, facts).max(), bool(result["fit"]["converged"])])
    return {fit: np.array(own[1:] or own) for fit, own in runs.items()}  # the first of several is a warm-up


def cell(runs: np.ndarray | None) -> tuple[str, str]:
    if runs is None or not len(runs):
        return "left out" if runs is None else "refused", ""
    (seconds, cpu), failed = np.median(runs[:, :2], axis=0), int((runs[:, 3] == 0).sum())
    verdict = f", {failed} of {len(runs)} not converged" if failed else ""
    return f"{seconds:.3g} ({cpu:.3g})", f"{runs[:, 2].max():.3f}{verdict}"


def run(options: argparse.Namespace) -> None:
    known = (*OURS, *FILTERED, *PUBLISHED)
    names, without = options.cases or (["decay", "sir"] if options.quick else known), set(options.without)
    if unknown := set(names) - set(known) | without - {f"{name}:{fit}" for name in known for fit in FITS}:
        raise SystemExit(f"{min(unknown)!r} is unknown. The cases are {', '.join(known)}; the fits {', '.join(FITS)}.")
    without |= SLOW if options.no_slow else set()
    warm_up(options, bool(set(names) & set(FILTERED)))
    heading("Case", "Default", "Gap", "`fit_exact`", "Gap", '`"accelerated"`', "Gap", "Default over the faster")
    skipped = []
    for name in names:
        try:
            problem = load(options, name)
        except Skipped as reason:
            skipped.append(f"  {name}: skipped, as {reason}")
            continue
        runs = measure(*problem, [fit for fit in FITS if f"{name}:{fit}" not in without], options.repeats)
        seconds = {fit: np.median(own[:, 0]) for fit, own in runs.items() if len(own)}
        default = seconds.pop("default", None)
        ratio = default / min(seconds.values()) if default and seconds else ""
        line(f"`{name}`", *(text for fit in FITS for text in cell(runs.get(fit))), ratio)
    print("", *skipped, sep="\n")
