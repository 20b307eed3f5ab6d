"""The estimates that `PseudoMarginal` takes, far from the rates for which they were tuned."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.bayes.likelihoods.unbiased import Unbiased
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget
from tests.cases import SYNTHETIC, load


@pytest.mark.slow
def test_a_pair_that_is_five_times_faster_is_still_estimated_closely():
    """With the styles that suit the maximum, these estimates are too low by tens."""
    case, network, _ = load("gene_network")
    data, top = pd.read_csv(SYNTHETIC / "gene_network" / "data.csv")[:13], np.array([*case["mle"].values()])
    engine = ForwardReverse(pose(bind(network, data)).transitions, Seed.from_user(1), Budget(1e8))
    estimate = Unbiased(engine, engine.sharpen(top, 0.3), 0.3, None, np.zeros(12, int))
    fast = top * np.where(np.isin(network.parameters, ["c5", "c6"]), 5.0, 1.0)
    exact = pf.loglik(network, data, dict(zip(network.parameters, fast, strict=True)), tolerance=0.1, random_seed=1)
    ratios = np.exp([estimate(fast[None], Seed.from_user(seed)) - exact.value for seed in range(40)])
    error = np.hypot(ratios.std() / ratios.mean() / np.sqrt(40), exact.mcse)
    assert abs(np.log(ratios.mean())) < 4 * error < np.log(2)  # so an estimate that is half the truth would show
    assert np.median(ratios) > 0.3
