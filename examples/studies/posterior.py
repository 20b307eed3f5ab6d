"""The means and SDs of the posteriors that `SRN` gives, against exact ones, under wide priors and strong, distant ones.

    python examples/studies/posterior.py --data FOLDER

The folder holds the cases that are not distributed here, each as case.json and data.csv. A distant prior has the first
posterior's SDs, and lies 3 of them below the maximum in every parameter.

Nothing is compiled: the SRN's posterior is drawn from its surrogate by importance sampling. benchmarks/samplers.py
checks that NUTS agrees with that. With two rates, the exact posterior is a grid over a likelihood in plain SciPy.
Otherwise some draws of a widened posterior are weighed by the exact likelihood, or by unbiased estimates of it. That
would not show a mode far from all of those draws.
"""

import argparse
import logging
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
from posteriors import MEDIANS, Posterior, Uncompiled, each_case, moments, normalised
from timing import CASES, heading, line

from pymc_frem._workers import IN_PLACE, Seed
from pymc_frem.likelihood.states.engine import MasterEquation

Loglik = Callable[[float, float], float]
LOSS = 0.05  # in log-likelihood, to the edges of the sets of states, where the master equation is costly
LIMIT, WIDENING, RESAMPLES = 0.1, 0.75, 200  # the gap allowed, in SDs; the power of the posterior that is drawn from


def birth_death(table: pd.DataFrame) -> Loglik:
    """Binomial survivors plus Poisson arrivals."""
    counts, gaps = table["X"].to_numpy()[:, None], np.diff(table["time"])[:, None]
    survivors = np.arange(counts.max() + 1)

    def loglik(birth: float, death: float) -> float:
        stay = np.exp(-death * gaps)
        arrive = stats.poisson.pmf(counts[1:] - survivors, birth / death * (1 - stay))
        return np.log((stats.binom.pmf(survivors, counts[:-1], stay) * arrive).sum(axis=1) + 1e-300).sum()

    return loglik


def epidemic(table: pd.DataFrame) -> Loglik:
    """The master equation on each interval's counts of infections and removals."""
    infections, removals = [], []
    counts = table[["S", "I", "R"]].to_numpy()
    for (s, i, r), (s_end, _, r_end), gap in zip(counts[:-1], counts[1:], np.diff(table["time"]), strict=True):
        width = r_end - r + 1
        infected, removed = np.divmod(np.arange((s - s_end + 1) * width), width)
        ill = np.maximum(i + infected - removed, 0) * gap
        force = (s - infected) * ill
        infections.append(sparse.diags([-force, force[:-width]], [0, -width]))
        removals.append(sparse.diags([-ill, (ill * (removed < width - 1))[:-1]], [0, -1]))
    edges = np.cumsum([0] + [block.shape[0] for block in removals])
    infect, remove = sparse.block_diag(infections, "csr"), sparse.block_diag(removals, "csr")
    start = np.isin(np.arange(edges[-1]), edges).astype(float)
    return lambda beta, gamma: np.log(
        np.maximum(expm_multiply(beta * infect + gamma * remove, start)[edges[1:] - 1], 1e-300)
    ).sum()


GRIDS = {"birth_death": (birth_death, 0.5, 16), "eyam": (epidemic, 1.25, 4)}  # the step in SDs, and steps to the rim


def by_grid(
    posterior: Posterior, own: Uncompiled, loglik: Loglik, step: float, reach: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the gaps (2, parameters) of the means and SDs, in SDs, with their Monte Carlo errors and a description."""
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    steps, weights = steps[np.hypot(*steps.T) <= reach], own.weights()
    logs = weights @ own.logs + step * steps @ np.linalg.cholesky(np.cov(own.logs.T, aweights=weights)).T
    weight = normalised(np.array([loglik(*point) for point in np.exp(logs)]) + posterior.prior(logs))
    exact, rates, rim = moments(np.exp(logs), weight), own.rates(own.logs), weight[np.hypot(*steps.T) > reach - 1].sum()
    picks = own.generator.integers(len(rates), size=(RESAMPLES // 5, len(rates)))
    error = np.std([moments(rates[k], weights[k] / weights[k].sum()) for k in picks], axis=0)
    return (own.moments() - exact) / exact[1], error / exact[1], f"a grid, with {rim:.0e} on its rim"


def by_weights(own: Uncompiled, size: int, noise: float) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the same. Both posteriors are taken from the same draws, so that most of the draws' own error cancels."""
    design, picks = own.design, own.generator.choice(len(own.logs), size, p=own.weights(WIDENING))
    rates, ours = own.rates(own.logs[picks]), (1 - WIDENING) * own.density[picks]
    solved = design.exact is not None or design.terms.problem.sequences is None
    if design.exact is not None:
        true = np.array([design.evaluate(point[None], design.observed)[0].sum() for point in rates])
    elif solved:
        engine, true = MasterEquation(design.terms.problem, IN_PLACE, loss=LOSS), np.empty(size)
        for k in np.argsort(own.logs[picks].max(axis=1)):  # so that the sets of states are seldom grown again
            true[k] = engine.evaluate(np.exp(own.logs[picks[k]])).value
    else:
        estimate, seeds = design.unbiased(noise, None), own.generator.integers(2**62, size=size).tolist()
        true = np.array([estimate(np.exp(x)[None], Seed(k)) for x, k in zip(own.logs[picks], seeds, strict=True)])
    theirs = ours + np.nan_to_num(true, nan=-np.inf, neginf=-np.inf) - own.loglik[picks]

    def gaps(k: np.ndarray) -> np.ndarray:
        return (moments(rates[k], normalised(ours[k])) - moments(rates[k], normalised(theirs[k]))) / sd

    sd, kind = own.moments()[1], "exact values" if solved else "unbiased estimates"
    error = np.std([gaps(k) for k in own.generator.integers(size, size=(RESAMPLES, size))], axis=0)
    return gaps(np.arange(size)), error, f"{size} {kind}, {np.sum(~np.isfinite(true))} failed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder of cases, such as eyam/data.csv")
    parser.add_argument("--cases", nargs="+", choices=list(MEDIANS), help="by default all")
    parser.add_argument(
        "--priors", nargs="+", choices=["wide", "distant"], default=["wide", "distant"], help="to check"
    )
    parser.add_argument("--shift", type=float, default=-3.0, help="of the distant prior, in SDs")
    parser.add_argument("--weighed", type=int, default=200, help="the draws that are weighed, where there is no grid")
    parser.add_argument("--noise", type=float, default=0.5, help="the SD of the log of an unbiased estimate")
    parser.add_argument("--seed", type=int, default=1)
    options, failed = parser.parse_args(), []
    logging.getLogger("pymc").setLevel(logging.ERROR)

    def check(name: str, prior: str, posterior: Posterior, own: Uncompiled) -> None:
        if name in GRIDS:
            table = pd.read_csv((CASES if (CASES / name).is_dir() else options.data) / name / "data.csv")
            gaps, errors, how = by_grid(posterior, own, GRIDS[name][0](table), *GRIDS[name][1:])
        else:
            gaps, errors, how = by_weights(own, options.weighed, options.noise)
        worst = np.abs(gaps).argmax(axis=1)
        cells = [f"{gaps[k, p]:+.3f} ± {errors[k, p]:.3f}" for k, p in enumerate(worst)]
        verdict = (
            "yes" if (np.abs(gaps) < LIMIT).all() else "unsure" if (np.abs(gaps) - 2 * errors < LIMIT).all() else "no"
        )
        line(name, prior, how, *cells, verdict)
        failed.append(verdict == "no")

    def study(name: str, wide: Posterior) -> None:
        generator = np.random.default_rng(options.seed)
        own = Uncompiled(wide, wide.model(), 40_000, generator)
        if "wide" in options.priors:
            check(name, "wide", wide, own)
        if "distant" in options.priors:
            spread = moments(own.logs, own.weights())[1]
            distant = replace(wide, centre=own.design.expansion.top + options.shift * spread, spread=spread)
            check(name, "distant", distant, Uncompiled(distant, distant.model(), 40_000, generator))

    heading("Data", "Prior", "Against", "Largest gap of a mean, in SD", "Of an SD", f"Within {LIMIT}")
    each_case(options.cases, options.data, study)
    if any(failed):
        raise SystemExit(f"A mean or an SD is off by more than {LIMIT} SD.")


if __name__ == "__main__":
    main()
