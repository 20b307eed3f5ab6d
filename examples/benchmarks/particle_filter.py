"""Variance times CPU seconds of the log-likelihood of smfsb's noisy Lotka-Volterra data, beside its particle filters.

Smaller is better. The state starts at (50, 100), the noise has the SD 10, and compiling is not timed. Our figure is for
a whole call of `loglik`, which includes its pilot and the gradient. smfsb is too slow to be run often, so it is
credited with the variance of jsmfsb, which has the same algorithm.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from timing import Skipped, peer, row

import pymc_frem as pf

RATES, START, SD = [1.0, 0.005, 0.6], [50, 100], 10.0


def ours(table: np.ndarray, particles: int) -> Callable[[int], float]:
    network = pf.ReactionNetwork(["X -> 2 X @ a", "X + Y -> 2 Y @ b", "Y -> 0 @ c"])
    noise, start = dict.fromkeys("XY", pf.NormalNoise(SD)), dict(zip("XY", START, strict=True))
    data = pf.Observations(pd.DataFrame(table, columns=["time", "X", "Y"]), noise=noise, initial=start, t0=0)
    rates = dict(zip("abc", RATES, strict=True))
    return lambda seed: pf.loglik(network, data, rates, method="frem", paths=particles, cores=1, random_seed=seed).value


def theirs(package: Any, arrays: Any, stream: Callable[[int], Any], table: Any, particles: int) -> Callable[..., float]:
    advance = package.models.lv(RATES).step_gillespie()
    estimate = package.pf_marginal_ll(
        particles,
        lambda *_: arrays.array(START, float),
        0,
        lambda random, x, t, duration, _: advance(random, x, t, duration),
        lambda x, _, y, __: -0.5 * (((y - x) / SD) ** 2).sum() - np.log(2 * np.pi * SD**2),
        arrays.array(table),
    )
    return lambda seed: float(estimate(stream(seed), arrays.array(RATES)))


def measure(name: str, estimate: Callable[[int], float], particles: int, runs: int) -> tuple[float, float]:
    """The variance and the seconds, each as for one particle."""
    values, seconds = [], []
    for seed in range(runs):
        began = time.process_time()
        values.append(estimate(seed))
        seconds.append(time.process_time() - began)
    variance, pooled = np.var(values, ddof=1), np.logaddexp.reduce(values) - np.log(runs)
    row(name, particles=particles, runs=runs, loglik=f"{pooled:.2f}", variance=variance, seconds=np.median(seconds))
    return variance * particles, np.median(seconds) / particles


def run(options: argparse.Namespace) -> None:
    smfsb, runs = peer("smfsb"), 12 * options.repeats
    table = smfsb.data.lv_noise_10[1 : 3 if options.quick else None]
    (estimate := ours(table, 8000))(0)
    own = np.prod(measure("pymc_frem", estimate, 8000, runs))
    row("pymc_frem", product=own)
    variance, seconds = measure("smfsb", theirs(smfsb, np, np.random.default_rng, table, 20), 20, 3)
    try:
        jsmfsb, jax = peer("jsmfsb"), peer("jax")
    except Skipped as reason:
        print(f"  jsmfsb: skipped, as {reason}")
    else:
        (estimate := theirs(jsmfsb, jax.numpy, jax.random.key, table, 500))(0)
        variance, faster = measure("jsmfsb", estimate, 500, runs)
        row("jsmfsb", product=variance * faster, over_ours=variance * faster / own)
    row("smfsb", product=variance * seconds, over_ours=variance * seconds / own)
