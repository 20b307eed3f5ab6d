"""NUTS on `SRN` beside a closed-form model, SMC-ABC, the exact likelihood and `PseudoMarginal`.

Times count the set-up and tuning, and no compiling. Chains run in turn. The priors are log-normal with the SD 1.

- The closed-form model is the normal approximation to birth-death, whose posterior has the same shape.
- ABC compares the mean, the variance and the mean squared change of the series, which are nearly sufficient, each in
  units of its spread at the exact maximum. That favours it.
- The exact NUTS is a short run from the middle of the posterior. Its time for a gradient is multiplied by the number of
  gradients in the surrogate's run.
- "Off" is the largest gap of a mean or an SD, in SDs, from the posterior that studies/posterior.py checks.
"""

import argparse
import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from posteriors import MEDIANS, Posterior, Uncompiled, each_case
from timing import case, clocked, heading, line, peer, row

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.network.simulation import observe_paths

FACTS, NETWORK, FILE = case("birth_death")
TIMES, COUNTS = pd.read_csv(FILE)[["time", "X"]].to_numpy().T
SIZES = {"birth_death": (4, 1000, 2000), "eyam": (2, 300, 1000), "gene_network": (2, 400, 600)}  # chains, tune, draws
NUTS_SIZE, PSEUDO_SIZE, EXACT_SIZE, ABC_DRAWS = (4, 500, 2000), (1, 100, 500), (1, 30, 30), 300
COMPILING = 0.2  # CPU seconds between two of ABC's simulations, which only compiling takes


@dataclass
class Run:
    """A sampler's result, with its seconds by the clock and of CPU, and its gradients if it has any."""

    result: Any
    seconds: float
    cpu: float
    gradients: int = 0

    @property
    def table(self) -> pd.DataFrame:
        return pf.summary(self.result)

    @property
    def effective(self) -> float:
        """The effective draws of the parameter that has the fewest."""
        return float(((self.table["se"] / self.table["mcse"]) ** 2).min())

    @property
    def speed(self) -> float:
        return self.effective / self.cpu

    def after(self, seconds: float, cpu: float, *_: Any) -> "Run":
        """Add the time of a set-up."""
        return Run(self.result, self.seconds + seconds, self.cpu + cpu, self.gradients)


class Bench:
    def __init__(self, options: argparse.Namespace) -> None:
        self.scale, self.targets = 0.02 if options.quick else options.scale, list[tuple[Any, ...]]()
        self.nutpie = peer("nutpie") if options.nutpie else None

    def sized(self, size: tuple[int, int, int]) -> dict[str, int]:
        tune, draws = (max(round(self.scale * own), 10) for own in size[1:])
        return {"chains": size[0], "tune": tune, "draws": draws, "cores": 1}

    def in_pymc(self, model: pm.Model, size: tuple[int, int, int], **options: Any) -> Run:
        """Time a run from the end of its first step, by which all has been compiled."""
        ticks = []

        def tick(draw: Any, **_: Any) -> None:
            ticks.append((time.perf_counter(), time.process_time(), draw.stats[0].get("tree_size", 0)))

        options |= {"callback": tick, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
        result = pm.sample(model=model, nuts_sampler="pymc", **self.sized(size), **options)
        return Run(result, *np.subtract(ticks[-1], ticks[0])[:2], sum(own[2] for own in ticks[1:]))

    def nuts(self, model: pm.Model, size: tuple[int, int, int]) -> Run:
        if self.nutpie is None:
            return self.in_pymc(model, size, init="jitter+adapt_full")
        compiled, options = self.nutpie.compile_pymc_model(model), {"seed": 1, "progress_bar": False}
        self.nutpie.sample(compiled, draws=2, tune=2, chains=1, **options)
        seconds, cpu, result = clocked(self.nutpie.sample, compiled, **self.sized(size), **options)
        steps = sum(int(result[name]["n_steps"].sum()) for name in ("sample_stats", "warmup_sample_stats"))
        return Run(result, seconds, cpu, steps)

    def closed_form(self, posterior: Posterior) -> Run:
        with pm.Model() as model:
            birth, death = (pm.LogNormal(name, mu, 1) for name, mu in zip(FACTS["mle"], posterior.centre, strict=True))
            stay = pm.math.exp(-death * np.diff(TIMES))
            survive, arrive = COUNTS[:-1] * stay, birth / death * (1 - stay)
            pm.Normal("y", survive + arrive, pm.math.sqrt(survive * (1 - stay) + arrive), observed=COUNTS[1:])
        return self.nuts(model, SIZES["birth_death"])

    def abc(self, posterior: Posterior) -> Run:
        generator = np.random.default_rng(1)
        spread = np.std([statistics(simulate(generator, *FACTS["mle"].values())) for _ in range(200)], axis=0)
        with pm.Model():
            rates = [pm.LogNormal(name, mu, 1) for name, mu in zip(FACTS["mle"], posterior.centre, strict=True)]
            pm.Simulator("y", simulate, *rates, sum_stat=statistics, epsilon=0.5 * spread, observed=COUNTS)
            SIMULATED_AT.clear()
            result = pm.sample_smc(
                max(round(self.scale * ABC_DRAWS), 20), chains=2, cores=1, random_seed=1, progressbar=False
            )
        cpu = (gaps := np.diff(SIMULATED_AT))[gaps < COMPILING].sum()
        return Run(result, cpu, cpu)

    def exact(self, posterior: Posterior, run: Run) -> Run:
        """Return the `run` with the time that it would have taken on the exact likelihood."""
        *set_up, model = clocked(posterior.model, "exact")
        short = self.in_pymc(model, EXACT_SIZE, init="adapt_diag", initvals=run.table["estimate"].to_dict())
        ratio = run.gradients / short.gradients
        return Run(run.result, short.seconds * ratio, short.cpu * ratio, run.gradients).after(*set_up)

    def pseudo_marginal(self, posterior: Posterior, run: Run) -> Run:
        """A short run, whose set-up and tuning are not counted, as they would hardly count in a long one."""
        # Nearly all of its time is in the estimates, so nothing is compiled.
        with posterior.model() as model, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            found = self.in_pymc(model, PSEUDO_SIZE, step=pf.PseudoMarginal(), var_names=list(run.table.index))
        size = self.sized(PSEUDO_SIZE)
        kept = size["draws"] / (size["draws"] + size["tune"])
        return Run(found.result, found.seconds * kept, found.cpu * kept)

    def __call__(self, name: str, posterior: Posterior) -> None:
        def set_up() -> pm.Model:
            (model := posterior.model()).logp()
            return model

        def show(label: str, run: Run) -> Run:
            off = np.abs(run.table[["estimate", "se"]].to_numpy().T - checked).max(axis=0) / checked[1]
            row(f"{name}, {label}", seconds=run.seconds, CPU=run.cpu, effective=run.effective, off=off.max())
            return run

        guess = dict(zip(bind(posterior.network, posterior.data).parameters.names, MEDIANS[name], strict=True))
        for method in ("auto", "frem"):  # which loads the kernels
            pf.loglik(posterior.network, posterior.data, guess, method=method, tolerance=30.0, random_seed=1)
        seconds, cpu, model = clocked(set_up)
        checked = Uncompiled(posterior, model, 20_000, np.random.default_rng(1)).moments()
        row(f"{name}, set-up", seconds=seconds, CPU=cpu)
        run = show("NUTS with set-up", self.nuts(model, SIZES.get(name, NUTS_SIZE)).after(seconds, cpu))
        if name == "birth_death":
            closed, abc = show("closed form", self.closed_form(posterior)), show("SMC-ABC", self.abc(posterior))
            self.targets.append((name, "CPU time over the closed form's", run.cpu / closed.cpu, "at most 3"))
            self.targets.append((name, "Effective draws a second over SMC-ABC's", run.speed / abc.speed, "30"))
        elif name == "eyam":
            exact = show("exact NUTS, scaled", self.exact(posterior, run))
            self.targets.append((name, "The exact NUTS's CPU time over this", exact.cpu / run.cpu, "20"))
        elif name == "gene_network":
            needed = seconds + (run.seconds - seconds) * max(400 / run.effective, 1.0)
            error = np.quantile(run.result["posterior"]["y_loglik_mcse"].values, 0.99)
            self.targets.append((name, "Seconds to 400 effective draws of every rate", needed, "at most 120"))
            self.targets.append((name, "The 99% quantile of the recorded error", error, "under 0.2"))
        else:
            other = show("PseudoMarginal", self.pseudo_marginal(posterior, run))
            self.targets.append((name, "Effective draws a second over PseudoMarginal's", run.speed / other.speed, "10"))


SIMULATED_AT: list[float] = []


def simulate(rng: np.random.Generator, birth: Any, death: Any, size: Any = None) -> np.ndarray:
    """Straight to the kernel, so that ABC does not pay for a Dataset."""
    SIMULATED_AT.append(time.process_time())
    rates, key = np.array([birth, death], float).ravel(), rng.integers(2**63, dtype=np.uint64)
    return observe_paths(NETWORK._kinetics, rates, COUNTS[:1, None], TIMES, key)[0].ravel().astype(float)


def statistics(counts: np.ndarray) -> np.ndarray:
    return np.log(np.array([counts.mean(), counts.var(), (np.diff(counts) ** 2).mean()]) + 0.01)


def run(options: argparse.Namespace) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    each_case(options.cases, options.data, bench := Bench(options))
    heading("Data", "Figure", "Measured", "Target")
    for target in bench.targets:
        line(*target)
