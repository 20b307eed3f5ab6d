"""NUTS on both likelihoods, and PseudoMarginal, against a grid over the exact posterior.

    python examples/studies/posterior.py            # birth_death
    python examples/studies/posterior.py EYAM_CSV

The Eyam plague counts are other people's and are not distributed here. Their table has the columns time, S, I and R,
with time in months. The grid's likelihoods are plain SciPy.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import pymc_frem as pf

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
Loglik = Callable[[float, float], float]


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


def grid(loglik: Loglik, medians: np.ndarray, fit: pd.DataFrame, root: np.ndarray, reach: int) -> np.ndarray:
    """The rates' posterior means and SDs, from points one standard error apart along the axes `root`."""
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    steps = steps[np.hypot(*steps.T) <= reach]
    rates = fit["estimate"].to_numpy() * np.exp(steps @ root.T)
    logp = np.array([loglik(*point) for point in rates]) - (np.log(rates / medians) ** 2).sum(axis=1) / 2
    weight = np.exp(logp - logp.max())
    weight /= weight.sum()
    print(f"weight on the grid's rim: {weight[np.hypot(*steps.T) > reach - 1].sum():.0e}")
    mean = weight @ rates
    return np.array([mean, np.sqrt(weight @ (rates - mean) ** 2)])


def study(lines: list[str], table: pd.DataFrame, loglik: Loglik, medians: list[float], reach: int, nuts: int) -> bool:
    """The grid spans `reach` standard errors. NUTS takes `nuts` draws in each of two chains."""
    network = pf.ReactionNetwork(lines)
    fit = pf.fit_exact(network, table, progressbar=False)
    best = pf.summary(fit)
    root = np.linalg.cholesky(fit["fit"]["covariance"].values / np.outer(best["estimate"], best["estimate"]))
    mean, sd = grid(loglik, np.array(medians), best, root, reach)
    print(f"{lines}: exact means {mean}, SDs {sd}")
    passed = True
    init = "jitter+adapt_full" if abs(root[1, 0]) > root[1, 1] else "jitter+adapt_diag"  # dense for correlated rates
    for method, draws in {"exact": nuts, "frem": nuts, "pseudo-marginal": 3000}.items():
        began = time.process_time()
        with pm.Model():
            rates = {name: pm.LogNormal(name, np.log(m), 1) for name, m in zip(best.index, medians, strict=True)}
            pf.SRN("counts", network, rates=rates, observed=table, likelihood="exact" if method == "exact" else "frem")
            if method == "pseudo-marginal":
                options = {"step": pf.PseudoMarginal(), "var_names": list(rates)}
            else:
                options = {"init": init, "initvals": best["estimate"].to_dict()}
            run = pm.sample(
                draws,
                tune=300 if "step" in options else 3 * draws // 8,
                chains=2,
                cores=1,
                nuts_sampler="pymc",
                random_seed=1,
                quiet=True,
                **options,
            )
        found = pf.summary(run)
        shift, ratio = (found["estimate"] - mean) / sd, found["se"] / sd
        passed &= bool((shift.abs() < 0.1).all() and ((ratio - 1).abs() < 0.1).all())
        print(f"{method}: {time.process_time() - began:.0f} CPU seconds")
        if "counts_loglik_mcse" in run["posterior"]:
            errors = run["posterior"]["counts_loglik_mcse"].values
            print(f"error of the log-likelihood: median {np.median(errors):.2f}, largest {errors.max():.2f}")
        report = {"mean off, in SD": shift, "its MC error": found["mcse"] / sd, "SD ratio": ratio}
        print(pd.DataFrame(report).round(3), flush=True)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("eyam", nargs="?", type=Path, help="the Eyam table, to study in place of birth_death")
    if (eyam := parser.parse_args().eyam) is None:
        data = pd.read_csv(CASES / "birth_death" / "data.csv")
        met = study(["0 -> X @ c1", "X -> 0 @ c2"], data, birth_death(data), [1.0, 0.05], 16, 800)
    else:
        data = pd.read_csv(eyam)
        met = study(["S + I -> 2 I @ beta", "I -> R @ gamma"], data, epidemic(data), [0.02, 3.0], 6, 400)
    raise SystemExit(0 if met else "A mean is off by 0.1 SD or more, or an SD by 10% or more.")
