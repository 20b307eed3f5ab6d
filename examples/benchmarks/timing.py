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


def published(options: argparse.Namespace, name: str) -> Path:
    """The file of a data set that is not ours to distribute."""
    if options.data is None or not (file := options.data / name / "data.csv").is_file():
        raise Skipped(f"--data names no folder with {name}/data.csv")
    return file


def case(name: str) -> tuple[dict[str, Any], pf.ReactionNetwork, Path]:
    """A synthetic data set: its exact maximum and other facts, its network, and its file."""
    facts = json.loads((CASES / name / "case.json").read_text(encoding="utf-8"))
    return facts, pf.ReactionNetwork(facts["reactions"], constants=facts["constants"]), CASES / name / "data.csv"


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = work(*arguments, **options)
    return time.perf_counter() - began, answer


def gaps(result: Any, facts: dict[str, Any]) -> np.ndarray:
    """From each estimate to the exact maximum, in standard errors of its log."""
    estimate = result["fit"]["estimate"]
    return np.array([abs(np.log(float(estimate.loc[p]) / x)) / facts["se_log"][p] for p, x in facts["mle"].items()])


def row(label: str, **figures: Any) -> None:
    cells = (
        f"{name.replace('_', ' ')} {value:.3g}" if isinstance(value, float) else f"{name.replace('_', ' ')} {value}"
        for name, value in figures.items()
    )
    print(f"  {label:<34} {', '.join(cells)}", flush=True)
