"""How often do `residuals` and the likelihood-ratio test reject, and do profiles match the exact likelihood's?

Each data set is simulated, fitted by FREM and checked, as a user would.
"""

import argparse
import multiprocessing
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_frem as pf

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
BIRTH_DEATH = ["0 -> X @ c1", "X -> 0 @ c2"]
WEAR = ["X => 0 @ c1 * X / 20", "4 X => 0 @ c2 * X / 20"]
SIR = ["S + I -> 2 I @ beta / 305", "I -> R @ gamma"]
LINERS = {"initial": {"X": 100}, "times": [0, 0.25, 0.5], "paths": 30}
EPIDEMIC = {"rates": {"beta": 1.66, "gamma": 0.44}, "initial": {"S": 300, "I": 5, "R": 0}, "times": range(11)}
STEADY = {"rates": {"c1": 1.0, "c2": 0.06}, "initial": {"X": 17}, "times": range(0, 201, 5)}
# The true reactions, how they are simulated, and the reactions fitted.
MODELS: dict[str, tuple[list[str], dict[str, Any], list[str]]] = {
    "birth-death": (BIRTH_DEATH, STEADY, BIRTH_DEATH),
    "SIR": (SIR, EPIDEMIC, SIR),
    "two jumps": (WEAR, {"rates": {"c1": 10.0, "c2": 5.0}, **LINERS}, WEAR),
    "noisy decay": (WEAR[:1], {"rates": {"c1": 30.0}, "initial": {"X": 100}, "times": np.arange(16) / 10}, WEAR[:1]),
    "wrong: one jump for two": (WEAR, {"rates": {"c1": 10.0, "c2": 5.0}, **LINERS}, WEAR[:1]),
    "wrong: steady loss": (WEAR[:1], {"rates": {"c1": 30.0}, **LINERS}, ["X => 0 @ c1"]),
}


def fit(lines: list[str], data: Any, seed: int, **options: Any) -> Any:
    warnings.simplefilter("ignore")  # every fit counts, whatever it says
    return pf.fit_frem(
        pf.ReactionNetwork(lines), data, method="accelerated", random_seed=seed, cores=1, progressbar=False, **options
    )


def residual_test(name: str, seed: int) -> float:
    truth, design, fitted = MODELS[name]
    data = pf.ReactionNetwork(truth).simulate(**design, random_seed=seed, cores=1)
    if name.startswith("noisy"):
        table = pd.DataFrame({"time": data["time"], "X": np.random.default_rng(seed).normal(data["X"][0], 3.0)})
        data = pf.Observations(table[1:], noise={"X": pf.NormalNoise(3.0)}, initial=design["initial"], t0=0)
    return pf.residuals(fit(fitted, data, seed, tolerance=0.15, chains=1, max_events=3e7), random_seed=seed).p_value


def ratio_test_beside_a_zero(seed: int) -> float:
    """As `ratio_test`, where both models have a further rate that is truly 0, and that can stand in for the other."""
    lines = ["covariates: u, v", "0 -> X @ a", "0 -> X @ b * u", "0 -> X @ c * v"]
    arrivals = np.random.default_rng(seed).poisson(50, 21)
    table = pd.DataFrame({"time": range(22), "X": np.append(0, arrivals.cumsum())})
    table = table.assign(u=table["time"] < 10, v=table["time"] > 10)
    with warnings.catch_warnings(action="ignore"):
        networks = {"two": pf.ReactionNetwork(lines, constants={"c": 0}), "three": pf.ReactionNetwork(lines)}
        fits = {name: pf.fit_exact(own, table, chains=1, cores=1, progressbar=False) for name, own in networks.items()}
        return pf.compare(fits).loc[("c", "three"), "p_value"]


def ratio_test(seed: int) -> float:
    """The smaller model is true, and sets a rate of the larger to 0."""
    data = pf.ReactionNetwork(WEAR[:1]).simulate({"c1": 30.0}, **LINERS, random_seed=seed, cores=1)
    networks = {"one": pf.ReactionNetwork(WEAR[:1]), "two": pf.ReactionNetwork(WEAR)}
    with warnings.catch_warnings(action="ignore"):
        fits = {name: pf.fit_exact(own, data, chains=1, cores=1, progressbar=False) for name, own in networks.items()}
        return pf.compare(fits).loc[("c2", "two"), "p_value"]


def profile_ends(lines: list[str], file: Path, seed: int) -> np.ndarray:
    return pf.profile(fit(lines, file, seed), random_seed=seed, cores=1, progressbar=False).to_numpy()[:, 1:]


def report(name: str, values: list[float]) -> None:
    shares = ", ".join(f"{np.mean(np.array(values) <= level):.1%} at {level:.0%}" for level in (0.01, 0.05, 0.2))
    print(f"{name}: of {len(values)}, rejected {shares}; untested {np.isnan(values).sum()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets for each true model")
    parser.add_argument("--wear", type=Path, help="the table of the real wear data, to profile those too")
    parser.add_argument("--profiles-only", action="store_true")
    options = parser.parse_args()
    seeds, tenth = range(options.sets), range(-(-options.sets // 10))
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in () if options.profiles_only else MODELS:
            own = tenth if name.startswith("wrong") else seeds
            report(f"residuals, {name}", pool.map(partial(residual_test, name), own))
        if not options.profiles_only:
            report("likelihood ratio", pool.map(ratio_test, seeds))
            report("likelihood ratio, beside another 0", pool.map(ratio_test_beside_a_zero, seeds))
        for lines, file in [(BIRTH_DEATH, CASES / "birth_death" / "data.csv"), (WEAR, options.wear)]:
            if file is not None:
                best = pf.fit_exact(pf.ReactionNetwork(lines), file, progressbar=False)
                exact = pf.profile(best, progressbar=False)[["lower", "upper"]].to_numpy()
                found = np.array(pool.map(partial(profile_ends, lines, file), tenth[:12]))
                se = (pf.summary(best)["se"] / pf.summary(best)["estimate"]).to_numpy()[:, None]
                gaps, scaled = np.log(found[..., :2] / exact) / se, (found[..., :2] - exact) / found[..., 2:]
                print(
                    f"profile, {file.parent.name}: exact ends {exact.ravel()}; over {len(found)} seeds the ends are "
                    f"off by {np.sqrt(np.mean(gaps**2)):.3f} SE (at most {np.abs(gaps).max():.3f}), or "
                    f"{np.sqrt(np.mean(scaled**2)):.2f} of their Monte Carlo errors"
                )


if __name__ == "__main__":
    main()
