"""How efficient is the forward-reverse filter, against the bootstrap filter on the same kernel?

The measure is the variance of the log-likelihood times the CPU time of one run, on simulated Lotka-Volterra data with
normal noise. Each filter shares its particles among the steps as its pilot advises. The pilot is timed apart.
"""

import argparse
import time

import numpy as np
import pandas as pd

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.sequences import Sequences, sequences_of
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass

NETWORK = pf.ReactionNetwork(["prey -> 2 prey @ a", "prey + predator -> 2 predator @ b", "predator -> 0 @ c"])
RATES, START = {"a": 1.0, "b": 0.005, "c": 0.6}, {"prey": 50, "predator": 100}


def simulated(sd: float, end: int, seed: int) -> Sequences:
    """One path and one set of standard errors serve every `sd`."""
    times, generator = np.arange(0, end + 1, 2), np.random.default_rng(seed)
    truth = NETWORK.simulate(RATES, initial=START, times=times, random_seed=seed)
    seen = {name: generator.normal(truth[name].values[0, 1:], sd) for name in START}
    noise = dict.fromkeys(START, pf.NormalNoise(sd))
    data = pf.Observations(pd.DataFrame({"time": times[1:], **seen}), noise=noise, initial=START, t0=0)
    sequences = sequences_of(bind(NETWORK, data))
    assert sequences is not None
    return sequences


def measure(label: str, sequences: Sequences, meeting: float | None, runs: int, seed: Seed) -> float:
    """Print and return the variance times the seconds, for runs of the least size that the pilot allows."""
    likelihood, began = ParticleFilter(sequences, seed, Budget(1e10), meeting=meeting), time.process_time()
    likelihood.aim(np.array(list(RATES.values())))
    plan, filter_pass = likelihood.aimed.plan(likelihood.style), FilterPass(likelihood.aimed, derivatives=False)
    sizes = np.clip(np.ceil(likelihood.least[0] * likelihood.share), 16, MOST_PARTICLES).astype(int)
    tuned = time.process_time()
    values = np.array([filter_pass.run(plan, 0, sizes, seed.child("run", r))[0][:, 0].sum() for r in range(runs)])
    seconds, variance = (time.process_time() - tuned) / runs, float(values.var(ddof=1))
    if label:
        print(
            f"  {label:<16} particles {sizes.mean():7.0f}  loglik {np.logaddexp.reduce(values) - np.log(runs):.2f}  "
            f"variance {variance:.3f}  seconds {seconds:.4f}  product {variance * seconds:.2e}  "
            f"tuning {tuned - began:.2f} s",
            flush=True,
        )
    return variance * seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sd", nargs="+", type=float, default=[1.0, 3.0, 10.0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="two steps and 5 runs, to see that it runs")
    args = parser.parse_args()
    if args.runs < 2:
        parser.error("it takes at least 2 runs")
    (end, runs), seed = (4, 5) if args.quick else (30, args.runs), Seed.from_user(args.seed)
    measure("", simulated(10.0, 2, args.seed), None, 2, seed)  # loads the kernels, which must not be timed
    for sd in args.sd:
        print(f"SD {sd:g}: {runs} runs", flush=True)
        sequences = simulated(sd, end, args.seed)
        ours = measure("forward-reverse", sequences, None, runs, seed.child("ours"))
        theirs = measure("bootstrap", sequences, 1.0, runs, seed.child("bootstrap"))
        print(f"  gain: {theirs / ours:.3g}", flush=True)


if __name__ == "__main__":
    main()
