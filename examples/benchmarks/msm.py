"""Seconds to fit the four stages of psoriatic arthritis, with standard errors, beside the R package msm.

msm has its default settings and the start 0.1 for each rate; we have no start. Its time is taken inside R, so it leaves
out starting R and reading the table. Both begin from a table in memory, after a warm-up.
"""

import argparse
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
from timing import Skipped, clocked, heading, line, published

import pymc_frem as pf

STAGES = ["S1 -> S2 @ q12", "S2 -> S3 @ q23", "S3 -> S4 @ q34"]
ABSENT = 3  # the exit status of PROGRAM without msm
PROGRAM = f"""
if (!requireNamespace("msm", quietly = TRUE)) quit(status = {ABSENT})
arguments <- commandArgs(TRUE)
visits <- read.csv(arguments[1])
visits$state <- max.col(visits[paste0("S", 1:4)])
moves <- cbind(1:3, 2:4)
start <- matrix(0, 4, 4)
start[moves] <- 0.1
cat(format(packageVersion("msm")), fill = TRUE)
for (k in 0:as.integer(arguments[2])) {{
  took <- system.time(fit <- msm::msm(state ~ time, subject = path, data = visits, qmatrix = start))
  rates <- msm::qmatrix.msm(fit, ci = "none")[moves]
  writeLines(paste(c(took[3], took[1] + took[2], -fit$minus2loglik / 2, rates), collapse = " "))
}}
"""


def theirs(file: object, repeats: int) -> np.ndarray:
    """A row (seconds, CPU seconds, log-likelihood, rates) for each run."""
    if (rscript := shutil.which("Rscript")) is None:
        raise Skipped("Rscript is not installed")
    done = subprocess.run([rscript, "-", str(file), str(repeats)], input=PROGRAM, stdout=subprocess.PIPE, text=True)
    if done.returncode == ABSENT:
        raise Skipped("the R package msm is not installed")
    done.check_returncode()
    version, _, figures = done.stdout.partition("\n")
    print(f"  msm {version}")
    return np.loadtxt(io.StringIO(figures))[1:]


def ours(network: pf.ReactionNetwork, data: pd.DataFrame, seed: int) -> list[float]:
    seconds, cpu, result = clocked(pf.fit_frem, network, data, random_seed=seed, progressbar=False)
    return [seconds, cpu, float(result["fit"]["loglik"]), *result["fit"]["estimate"].values]


def run(options: argparse.Namespace) -> None:
    file, repeats = published(options, "arthritis"), 3 * options.repeats
    network, data, other = pf.ReactionNetwork(STAGES), pd.read_csv(file), theirs(file, repeats)
    exact = pf.summary(pf.fit_exact(network, data, progressbar=False))
    own = np.array([ours(network, data, seed) for seed in range(repeats + 1)])[1:]
    best, error = exact["estimate"].values, (exact["se"] / exact["estimate"]).values
    heading("Fit", "Seconds", "CPU seconds", "Runs", "Log-likelihood", "Largest gap", "Time over ours")
    for name, runs in {"`fit_frem`": own, "msm": other}.items():
        (seconds, cpu, loglik), gap = np.median(runs[:, :3], axis=0), np.abs(np.log(runs[:, 3:] / best) / error).max()
        if gap > 0.05 or abs(loglik - exact.attrs["loglik"]) > 0.01:
            raise RuntimeError(f"{name} ended at another maximum than `fit_exact`, {gap:.2g} standard errors away.")
        line(name, seconds, cpu, repeats, f"{loglik:.4f}", f"{gap:.1g}", seconds / np.median(own[:, 0]))
