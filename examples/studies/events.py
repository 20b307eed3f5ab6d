"""How many simulated events does the accelerated method need, against plain EM, for the same error?

The error is the root mean square, over seeds and rates, of the distance from the exact maximum in standard errors of
the log rate. The accelerated method's tolerance starts loose, and is tightened until its error is at most EM's.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pymc_frem as pf

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
FACTORS = (1.5, 1.25, 1.0, 0.8, 0.6, 0.4)  # tolerances, as multiples of EM's error


def measure(name: str, label: str, seeds: int, **options: Any) -> tuple[float, float]:
    """Print and return the error and the mean events of `fit_frem` with `options`."""
    case = json.loads((CASES / name / "case.json").read_text(encoding="utf-8"))
    network = pf.ReactionNetwork(case["reactions"], constants=case["constants"])
    mle, se = (np.array([case[key][rate] for rate in network.parameters]) for key in ("mle", "se_log"))
    gaps, events, converged = [], [], 0
    options.setdefault("method", "accelerated")
    for seed in range(1, seeds + 1):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = pf.fit_frem(network, CASES / name / "data.csv", random_seed=seed, progressbar=False, **options)["fit"]
        gaps.append(np.log(fit["estimate"].values / mle) / se)
        # EM is charged for its chains alone, and not for the pass that locates the maximum on its behalf.
        events.append(fit.attrs["chain_events"] if options["method"] == "em" else fit["events"].item())
        converged += bool(fit["converged"])
    error, mean = float(np.sqrt(np.mean(np.square(gaps)))), float(np.mean(events))
    print(f"  {label:<26} error {error:.3f}  events {mean:.3g}  converged {converged}/{seeds}", flush=True)
    return error, mean


def compare(name: str, seeds: int, **options: Any) -> None:
    print(f"{name}: {seeds} seeds for EM, and four times as many for the accelerated method", flush=True)
    em_error, em_events = measure(name, "em", seeds, method="em", **options)
    for factor in FACTORS:
        tolerance = min(round(factor * em_error, 3), 0.5)
        error, events = measure(name, f"default, tolerance {tolerance}", 4 * seeds, tolerance=tolerance, **options)
        if error <= em_error:
            print(f"  share of EM's events at no larger error: {events / em_events:.3f}", flush=True)
            return
    print("  no tolerance matched EM's error")


def main() -> None:
    names = ["birth_death", "dimer_loss"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--quick", action="store_true", help="one case, one seed and 5 iterations, to see that it runs")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("it takes at least 1 seed")
    if args.quick:
        compare(args.cases[0], 1, cores=args.cores, max_iterations=5)
        return
    for name in args.cases:
        compare(name, args.seeds, cores=args.cores)


if __name__ == "__main__":
    main()
