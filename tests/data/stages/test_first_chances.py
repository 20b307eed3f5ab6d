"""Chances of the first stage that are expressions in unknowns and covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pymc_frem as pf
from tests.stage_oracle import Chain, gradient

LINES = [
    "covariates: x",
    "a, b in (-inf, inf)",
    "ill = 1 / (1 + exp(-a - b * x))",
    "Well -> Ill @ k",
    "Ill -> Dead @ m",
]
START = {"Well": "1 - ill", "Ill": "ill"}
TRUTH = {"k": 0.5, "m": 0.3, "a": -0.4, "b": 1.1}


@pytest.mark.parametrize("t0", [None, -0.5])
def test_the_value_and_the_gradient_where_a_covariate_sets_the_chance(t0):
    chain = Chain(
        ["Well", "Ill", "Dead"],
        lambda p, t, row: {("Well", "Ill"): p["k"], ("Ill", "Dead"): p["m"]},
        written=lambda p, row: [*expit(np.array([-1, 1]) * (p["a"] + p["b"] * row.x)), 0],
        t0=t0,
    )
    table = chain.table(TRUTH, 25, visits=2).drop(columns="site")
    found = pf.loglik(pf.ReactionNetwork(LINES), pf.Observations(table, state="state", initial=START, t0=t0), TRUTH)
    assert found.value == pytest.approx(chain.loglik(table)(TRUTH))
    np.testing.assert_allclose([found.gradient[name] for name in TRUTH], gradient(chain.loglik(table), TRUTH), 1e-5)


def test_shares_of_first_labels_are_estimated_as_a_multinomials():
    network = pf.ReactionNetwork([f"{stage} -> Z @ k" for stage in "ABCD"])
    first = list("A" * 10 + "B" * 20 + "C" * 30 + "D" * 40)
    rows = [(n, t, "Z" if t and n % 2 else stage) for n, stage in enumerate(first) for t in (0, 1)]
    start = {"A": "p", "B": "q", "C": "r", "D": "1 - p - q - r"}
    data = pf.Observations(pd.DataFrame(rows, columns=["path", "time", "state"]), state="state", initial=start)
    table = pf.summary(pf.fit_frem(network, data, random_seed=1, progressbar=False)).loc[["p", "q", "r"]]
    shares = np.array([0.1, 0.2, 0.3])
    np.testing.assert_allclose(table["estimate"], shares, rtol=1e-3)
    np.testing.assert_allclose(table["se"], np.sqrt(shares * (1 - shares) / 100), rtol=0.01)


def test_simulated_individuals_start_with_those_chances():
    network = pf.ReactionNetwork(LINES)
    options = {"times": [0, 1], "paths": 4000, "covariates": {"x": 1.0}, "state": "state", "random_seed": 1}
    drawn = network.simulate(TRUTH, initial=START, **options).to_dataframe()
    share = (drawn[drawn["time"] == 0]["state"] == "Ill").mean()
    assert share == pytest.approx(expit(0.7), abs=4.5 * 0.5 / 4000**0.5)


def test_chances_that_do_not_add_up_are_refused():
    table = pd.DataFrame({"time": [0, 1], "state": ["Well", "Ill"]})
    data = pf.Observations(table, state="state", initial={"Well": "p", "Ill": "q"})
    with pytest.raises(pf.DataError, match="must add up to 1 at any parameters"):
        pf.fit_frem(pf.ReactionNetwork(["Well -> Ill @ k"]), data, progressbar=False)
