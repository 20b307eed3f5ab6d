"""Seconds to fit individuals moving between stages, with standard errors, beside the R package msm.

msm starts from 0.1 for each rate and chance, and is given the `fnscale` without which it overflows on `illness_death`;
we have no start. It is timed with its default `reltol`, and if that stops short, also with the loosest that reaches the
maximum. Its time is taken inside R, so it leaves out starting R and reading the table. Both begin from a table in
memory, after a warm-up. The cohort is timed from its CSV file, in a process of its own.
"""

import argparse
import io
import multiprocessing
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from growth import peak_memory
from timing import CASES, Skipped, case, clocked, gaps, heading, line, published

import pymc_frem as pf

ARTHRITIS = ["S1 -> S2 @ q12", "S2 -> S3 @ q23", "S3 -> S4 @ q34"]
ABSENT = 3  # the exit status of PROGRAM without msm
SAME = 1e-4  # in log-likelihood; the estimates are then within about 0.01 standard errors
PROGRAM = """
if (!requireNamespace("msm", quietly = TRUE)) quit(status = {absent})
d <- read.csv(commandArgs(TRUE)[1])
{prepare}
cat(format(packageVersion("msm")), fill = TRUE)
for (k in 0:{repeats}) {{
  took <- system.time(fit <- msm::msm(s ~ time, subject = path, data = d, {model}, control = {control}))
  writeLines(paste(c(took[3], took[1] + took[2], -fit$minus2loglik / 2), collapse = " "))
}}
"""
# For each case, the R that prepares its table, and msm's arguments.
CALLS = {
    "arthritis": (
        'd$s <- max.col(d[paste0("S", 1:4)])',
        "qmatrix = rbind(c(0, .1, 0, 0), c(0, 0, .1, 0), c(0, 0, 0, .1), 0)",
    ),
    "illness_death": (
        "d$s <- c(Well = 1, Ill = 2, Dead = 3, alive = 99)[d$state]; d$a <- d$age - 60",
        "qmatrix = rbind(c(0, .1, .1), c(.1, 0, .1), 0), deathexact = 3, censor = 99, censor.states = 1:2, "
        "center = FALSE, covariates = ~ a + drug, constraint = list(a = c(1, 1, 2, 3)), fixedpars = 6:10",
    ),
    "misread_stages": (
        'd$first <- as.integer(d$state == ""); d$s <- ifelse(d$first, 1, as.integer(substring(d$state, 2)))',
        "qmatrix = rbind(c(0, .1, 0, 0), c(0, 0, .1, .1), c(0, 0, 0, .1), 0), deathexact = 4, obstrue = first, "
        "ematrix = rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)",
    ),
}
COHORT = ["covariates: x", "Well -> Ill @ a", "Ill -> Well @ b", "Well -> Dead @ c", "Ill -> Dead @ d"]
TRUTH = {"a": 0.15, "a_x": 0.4, "b": 0.3, "b_x": 0.0, "c": 0.003, "c_x": 0.2, "d": 0.01, "d_x": 0.2}


def theirs(name: str, file: Path, repeats: int, control: str) -> tuple[str, np.ndarray]:
    """msm's version, and its median seconds, CPU seconds and log-likelihood."""
    if (rscript := shutil.which("Rscript")) is None:
        raise Skipped("Rscript is not installed")
    prepare, model = CALLS[name]
    program = PROGRAM.format(absent=ABSENT, prepare=prepare, repeats=repeats, model=model, control=control)
    done = subprocess.run([rscript, "-", str(file)], input=program, stdout=subprocess.PIPE, text=True)
    if done.returncode == ABSENT:
        raise Skipped("the R package msm is not installed")
    done.check_returncode()
    version, _, figures = done.stdout.partition("\n")
    return version, np.median(np.loadtxt(io.StringIO(figures))[1:], axis=0)


def load(options: argparse.Namespace, name: str) -> tuple[dict[str, Any], pf.ReactionNetwork, Path]:
    if name == "arthritis":
        return {}, pf.ReactionNetwork(ARTHRITIS), published(options, name)
    return case(name, CASES if name in CALLS else published(options, name, "case.json").parents[1])


def beside_msm(options: argparse.Namespace, name: str) -> None:
    facts, network, file = load(options, name)
    noise = {column: pf.Misclassification(chances) for column, (_, chances) in facts.get("noise", {}).items()}
    table, runs = pd.read_csv(file), []

    def fit(seed: int) -> Any:
        data = pf.Observations(table, noise=noise, **facts.get("observations", {}))
        return pf.fit_frem(network, data, random_seed=seed, progressbar=False)

    for seed in range(options.repeats + 1):
        *times, result = clocked(fit, seed)
        runs.append([*times, float(result["fit"]["loglik"])])
        if not result["fit"]["converged"] or (facts and gaps(result, facts).max() > 0.02):
            raise RuntimeError(f"The fit of {name} missed its maximum.")
    seconds, cpu, best = np.median(runs[1:], axis=0)
    line(f"`{name}`", "`fit_frem`", seconds, cpu, f"{best:.5f}", 1.0)
    for reltol in (None, 1e-10, 1e-12, 1e-14) if name in CALLS else ():
        control = f"list(fnscale = {-2 * best:.0f}" + f", reltol = {reltol}, maxit = 10000" * bool(reltol) + ")"
        version, (took, cpu, loglik) = theirs(name, file, options.repeats, control)
        if loglik > best + SAME:
            raise RuntimeError(f"msm found a higher maximum for {name}: {loglik:.5f}.")
        if reltol is None or loglik > best - SAME or reltol == 1e-14:
            settings = f"msm {version}" + f", `reltol = {reltol}`" * bool(reltol)
            line(f"`{name}`", settings, took, cpu, f"{loglik:.5f}", took / seconds)
        if loglik > best - SAME:
            break


def write_cohort(file: Path, subjects: int) -> None:
    """Each subject has its own covariate and ten visits at its own times, unless it dies first."""
    random = np.random.default_rng(1)
    times = random.uniform(0.5, 1.5, (subjects, 10)).cumsum(axis=1).round(4)
    design = {"path": np.arange(subjects).repeat(10), "time": times.ravel(), "state": "Well"}
    design["x"] = random.normal(size=subjects).round(6).repeat(10)
    like = pf.Observations(pd.DataFrame(design), state="state", exact="Dead")
    drawn = pf.ReactionNetwork(COHORT).with_effects("x").simulate(TRUTH, like=like, random_seed=1)
    drawn.to_dataframe()[list(design)].to_csv(file, index=False)


def fit_cohort(file: Path) -> list[Any]:
    def fit() -> Any:
        data = pf.Observations(file, state="state", exact="Dead")
        return pf.fit_frem(pf.ReactionNetwork(COHORT).with_effects("x"), data, random_seed=1, progressbar=False)

    seconds, cpu, result = clocked(fit)
    table, rows = pf.summary(result), result["observed_data"].sizes["row"]
    error = ((table["estimate"] - pd.Series(TRUTH)) / table["se"]).abs().max()
    return [f"{rows:,}", seconds, cpu, peak_memory() / 1e9, float(error), table.attrs["converged"]]


def run(options: argparse.Namespace) -> None:
    heading("Data", "Fit", "Seconds", "CPU seconds", "Log-likelihood", "Time over ours")
    for name in (*CALLS, "credit_ratings"):
        try:
            beside_msm(options, name)
        except Skipped as reason:
            print(f"  skipped for {name}: {reason}")
    subjects = 2000 if options.quick else 100_000
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
        write_cohort(file := Path(folder) / "cohort.csv", subjects)
        heading("Subjects", "Rows", "Seconds", "CPU seconds", "Peak GB", "Largest error, in SE", "Converged")
        line(f"{subjects:,}", *pool.apply(fit_cohort, (file,)))
