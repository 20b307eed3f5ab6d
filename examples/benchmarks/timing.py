"""What the benchmarks share: clocks, tables, peers and data."""

import argparse
import importlib
import json
import platform
import re
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import pymc_frem as pf

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
CRANES = ["X -> 2 X @ birth", "X -> 0 @ death"]


class Skipped(Exception):
    pass


def processor() -> str:
    about = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return found[1] if found else platform.processor()


def peer(name: str) -> Any:
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise Skipped(f"{name} is not installed") from None
    print(f"  {name} {version(name)}")
    return module


def published(options: argparse.Namespace, name: str, part: str = "data.csv") -> Path:
    """The file of a data set that is not ours to distribute."""
    if options.data is None or not (file := options.data / name / part).is_file():
        raise Skipped(f"--data names no folder with {name}/{part}")
    return file


def case(name: str, folder: Path = CASES) -> tuple[dict[str, Any], pf.ReactionNetwork, Path]:
    """A reference case, by default a synthetic one: its exact maximum and other facts, its network, and its file."""
    facts = json.loads((folder / name / "case.json").read_text(encoding="utf-8"))
    return facts, pf.ReactionNetwork(facts["reactions"], constants=facts["constants"]), folder / name / "data.csv"


def observed_case(name: str, folder: Path) -> tuple[dict[str, Any], pf.ReactionNetwork, pf.Observations]:
    """As `case`, with the file read in the design that the facts describe."""
    facts, network, file = case(name, folder)
    noise = {column: getattr(pf, kind)(*arguments) for column, (kind, *arguments) in facts.get("noise", {}).items()}
    design = {key: facts[key] for key in ("initial", "t0") if key in facts} | facts.get("observations", {})
    return facts, network, pf.Observations(file, noise=noise, **design)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = work(*arguments, **options)
    return time.perf_counter() - began, answer


def clocked(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, float, Any]:
    """As `timed`, with the CPU seconds of all threads after the seconds."""
    began = time.process_time()
    seconds, answer = timed(work, *arguments, **options)
    return seconds, time.process_time() - began, answer


def gaps(result: Any, facts: dict[str, Any]) -> np.ndarray:
    """From each estimate to the exact maximum, in standard errors of its log, or of itself if the case gives those."""
    estimate, best = result["fit"]["estimate"].to_series(), facts["mle"]
    if "se_log" in facts:
        return np.array([abs(np.log(estimate[p] / x)) / facts["se_log"][p] for p, x in best.items()])
    return np.array([abs(estimate[p] - best[p]) / se for p, se in facts["se"].items()])  # a rate at 0 has none


def heading(*names: str) -> None:
    """Begin a Markdown table."""
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def line(*cells: Any) -> None:
    """Print a row of a Markdown table, with numbers to three digits."""
    texts = (f"{float(f'{cell:.3g}'):,g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def row(label: str, **figures: Any) -> None:
    cells = (
        f"{name.replace('_', ' ')} {value:.3g}" if isinstance(value, float) else f"{name.replace('_', ' ')} {value}"
        for name, value in figures.items()
    )
    print(f"  {label:<34} {', '.join(cells)}", flush=True)
