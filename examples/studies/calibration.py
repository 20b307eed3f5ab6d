"""Do the 95% intervals cover the truth, and is the reported Monte Carlo error the real one?

Every data set stays in every denominator. A fit that does not converge is judged by the interval that it reports, and
one that raises counts as a miss.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import pymc_frem as pf


@dataclass(frozen=True)
class Model:
    network: pf.ReactionNetwork
    rates: dict[str, float]
    initial: dict[str, int]
    times: range
    max_events: float | None = None

    def simulate(self, seed: int) -> Any:
        return self.network.simulate(self.rates, initial=self.initial, times=self.times, random_seed=seed)


MODELS = {
    # A few of these data sets have so weak a ridge that they would use up the whole default budget.
    "birth_death": Model(
        pf.ReactionNetwork(["0 -> X @ c1", "X -> 0 @ c2"]), {"c1": 1.0, "c2": 0.06}, {"X": 17}, range(0, 201, 5), 2e8
    ),
    "sir": Model(
        pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305}),
        {"beta": 1.66, "gamma": 0.44},
        {"S": 300, "I": 5, "R": 0},
        range(11),
    ),
}
FIELDS = ["estimate", "se", "mcse", "lower", "upper"]
FIT_SEEDS = 10_000  # where the fits' seeds begin, clear of those that make the data


def attempt(fit: Callable[..., Any], model: Model, data: Any, label: str, **options: Any) -> pd.DataFrame:
    """A row for each parameter, which is NaN if the fit raises. Any failure is printed under `label`."""
    table = pd.DataFrame(np.nan, pd.Index(model.network.parameters, name="parameter"), FIELDS)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            warnings.simplefilter("ignore", pf.ConvergenceWarning)
            result = fit(model.network, data, progressbar=False, **options)["fit"]
    except Exception as error:
        print(f"  {label}: {fit.__name__} raised {error!r}", flush=True)
        return table.assign(converged=False, raised=True)
    if not result["converged"]:
        print(f"  {label}: {fit.__name__} did not converge: {result.attrs['warnings']}", flush=True)
    columns = {field: result[field].values for field in FIELDS}
    return table.assign(**columns, converged=bool(result["converged"]), raised=False)


def coverage(model: Model, datasets: int, cores: int | None) -> pd.DataFrame:
    """Both fits of many data sets. A gap is the distance between their log estimates, in the exact fit's errors."""
    frem_fits, exact_fits = [], []
    for seed in range(1, datasets + 1):
        data, label = model.simulate(seed), f"data set {seed}"
        options = {"random_seed": FIT_SEEDS + seed, "cores": cores}
        frem_fits.append(
            attempt(pf.fit_frem, model, data, label, method="accelerated", max_events=model.max_events, **options)
        )
        exact_fits.append(attempt(pf.fit_exact, model, data, label, **options))
    frem, exact = (pd.concat(fits).reset_index() for fits in (frem_fits, exact_fits))
    parameter = frem["parameter"]
    truth, rows = parameter.map(model.rates), {}
    for name, fits in (("fit_frem", frem), ("fit_exact", exact)):
        rows[f"{name} coverage"] = truth.between(fits["lower"], fits["upper"]).groupby(parameter).mean()
        rows[f"{name} converged"] = fits["converged"].groupby(parameter).mean()
        rows[f"{name} raised"] = fits["raised"].groupby(parameter).mean()
    with np.errstate(divide="ignore"):
        gap = np.abs(np.log(frem["estimate"] / exact["estimate"])) / (exact["se"] / exact["estimate"])
    rows["largest gap, converged"] = gap.where(frem["converged"] & exact["converged"]).groupby(parameter).max()
    rows["largest gap, all"] = gap.groupby(parameter).max()
    rows["gap undefined"] = gap.isna().groupby(parameter).mean()
    return pd.DataFrame(rows).T


def spread(model: Model, seeds: int, cores: int | None) -> pd.DataFrame:
    """Many fits of the first data set: their standard deviation over the root mean square of their `mcse`."""
    data, options = model.simulate(1), {"max_events": model.max_events, "cores": cores}
    fits = pd.concat(
        attempt(pf.fit_frem, model, data, f"seed {seed}", method="accelerated", random_seed=FIT_SEEDS + seed, **options)
        for seed in range(1, seeds + 1)
    )
    each = fits.assign(variance=fits["mcse"] ** 2).groupby("parameter")
    ratio = each["estimate"].std() / np.sqrt(each["variance"].mean())
    return pd.DataFrame({"spread / mcse": ratio, "seeds converged": each["converged"].mean()}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--datasets", type=int, default=200, help="simulated data sets for the coverage")
    parser.add_argument("--seeds", type=int, default=50, help="fits of one data set for the spread")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--quick", action="store_true", help="2 data sets and 2 seeds, to see that it runs")
    args = parser.parse_args()
    datasets, seeds = (2, 2) if args.quick else (args.datasets, args.seeds)
    if datasets < 1 or seeds < 2:
        parser.error("it takes at least 1 data set and 2 seeds")
    for name in args.models:
        model = MODELS[name]
        print(f"{name}: {datasets} data sets, {seeds} seeds, max_events={model.max_events}", flush=True)
        table = pd.concat([coverage(model, datasets, args.cores), spread(model, seeds, args.cores)])
        print(table.to_string(float_format="{:.3f}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
