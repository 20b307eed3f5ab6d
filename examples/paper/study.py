"""One example's run table and ensemble table, as Markdown: the published algorithm, the default, and the paper."""

import _thread
import argparse
import multiprocessing
import signal
import threading
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from published import Example

import pymc_frem as pf

# The paper has no budget, and stops by R-hat and the moving average alone.
METHODS = {"published": {"method": "em", "max_gap": np.inf, "max_events": 2e10}, "default": {"method": "accelerated"}}


@dataclass(frozen=True)
class Run:
    phase_one: np.ndarray
    last: np.ndarray
    estimate: np.ndarray
    iterations: int
    converged: bool
    cut_short: bool
    seconds: float


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--runs", type=int, help="in each ensemble; by default the paper's 30, or 10")
    made.add_argument("--minutes", type=float, default=20, help="allowed to one method on one example (20)")
    made.add_argument("--method", choices=METHODS, help="by default both")
    made.add_argument("--in-full", action="store_true", help="both chains of the published gene network, for hours")
    return made


def one_run(network: pf.ReactionNetwork, data: Any, options: dict[str, Any], deadline: float, seed: int) -> Run | None:
    """A fit that is interrupted returns its iterates so far."""
    if (began := time.time()) >= deadline:
        return None
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (alarm := threading.Timer(deadline - began, _thread.interrupt_main)).start()
    with warnings.catch_warnings(action="ignore"):  # the table counts the fits that converged
        try:
            result = pf.fit_frem(network, data, random_seed=seed, progressbar=False, **options)
        except KeyboardInterrupt:
            return None
        finally:
            alarm.cancel()
    trace, fit = result["em_trace"], result["fit"]
    last = np.column_stack([trace[name].values[:, -1] for name in network.parameters])
    facts = trace.sizes["draw"], bool(fit["converged"]), "interrupted" in fit.attrs["warnings"], time.time() - began
    if np.array_equal(last, result["starts"]["phase_one"]):  # not one iteration was done
        return None
    return Run(result["starts"]["phase_one"].values, last, fit["estimate"].values, *facts)


def ensemble(network: pf.ReactionNetwork, data: Any, options: dict[str, Any], runs: int, minutes: float) -> list[Run]:
    """Each run has one core. One that the time limit cut short counts only if none finished."""
    with multiprocessing.get_context("spawn").Pool(min(runs, multiprocessing.cpu_count())) as pool:
        work = partial(one_run, network, data, options | {"cores": 1}, time.time() + 60 * minutes)
        begun = [run for run in pool.map(work, range(1, runs + 1), chunksize=1) if run is not None]
    return [run for run in begun if not run.cut_short] or begun


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    def cell(content: Any) -> str:
        return content if isinstance(content, str) else ", ".join(f"{x:.4g}" for x in np.atleast_1d(content))

    print(f"| {header} |\n{'|---' * (header.count('|') + 1)}|")
    print(*(f"| {' | '.join(map(cell, row))} |" for row in rows), "", sep="\n", flush=True)


def study(
    example: Example, network: pf.ReactionNetwork, data: Any, exact: np.ndarray, se: np.ndarray, options: Any
) -> None:
    """`se` is of the logs of the `exact` maximum."""
    names, wanted, found = network.parameters, options.runs or example.runs, {}
    seeds = [dict(zip(names, seed, strict=True)) for seed in example.seeds]
    for name in [options.method] if options.method else METHODS:
        settings = METHODS[name] | {"initvals": seeds, "chains": len(seeds)}
        if name == "published" and example.too_slow and not options.in_full:
            print("The published algorithm is too slow here. It runs only its first chain, and within 5e8 events.\n")
            settings |= {"initvals": seeds[:1], "chains": 1, "max_events": 5e8}
        found[name] = ensemble(network, data, settings, wanted, options.minutes)
    for name, runs in found.items():
        if len(runs) < wanted or runs[0].cut_short:
            done, cut = sum(not run.cut_short for run in runs), sum(run.cut_short for run in runs)
            shown = f" The tables show the {cut} that were cut short." * bool(cut)
            print(f"In {options.minutes:g} minutes the {name} method finished {done} of {wanted} runs.{shown}\n")
    found = {name: runs for name, runs in found.items() if runs}

    rows: list[list[Any]] = [
        ["paper", *row] for row in zip(example.seeds, example.phase_one, example.last, strict=False)
    ]
    for name, runs in found.items():
        rows += [[name, *row] for row in zip(example.seeds, runs[0].phase_one, runs[0].last, strict=False)]
    table(f"One run | Seed: {', '.join(names)} | After phase I | Last iterate", rows)

    rows = []
    for p, parameter in enumerate(names):
        average, *interval, least, most = example.ensemble[p]
        rows += [
            [parameter, "exact maximum", exact[p], "", "", "", ""],
            ["", "paper", average, interval, least, most, ""],
        ]
        for name, runs in found.items():
            own = np.array([run.estimate[p] for run in runs])
            half = 1.96 * own.std(ddof=1) / np.sqrt(len(own)) if len(own) > 1 else np.nan
            gap = f"{np.abs(np.log(own / exact[p])).max() / se[p]:.2f}"
            rows.append(["", name, own.mean(), [own.mean() - half, own.mean() + half], own.min(), own.max(), gap])
    table("Rate | Ensemble | Average | Its 95% interval | Least | Most | Largest gap", rows)

    rows = [["paper", example.runs, "", example.iterations, ""]]
    for name, runs in found.items():
        iterations, seconds = np.median([[run.iterations, run.seconds] for run in runs], axis=0)
        rows.append([name, len(runs), sum(run.converged for run in runs), iterations, f"{seconds:.1f}"])
    table("Method | Runs | Converged | Iterations | Seconds on one core", rows)
