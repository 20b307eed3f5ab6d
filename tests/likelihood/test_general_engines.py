"""Each engine on laws with unknowns inside, time and covariates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.slicing import sliced
from pymc_frem.likelihood.recipe import Recipe
from tests.general_laws import DATA, NETWORK, NOISY, RATES, differences, exact_loglik

POINT = np.array(list(RATES.values()))


@cache
def posed(noisy):
    """The problem, the values, and the oracle's value, score and information in their logs."""
    series = bind(NETWORK, NOISY if noisy else DATA)
    values = series.parameters.inward(POINT, "rates")
    value, score, hessian = differences(
        lambda logs: exact_loglik(series.parameters.outward(np.exp(logs)), noisy), np.log(values)
    )
    return pose(sliced(series, values, 1e-4)), values, value, score, -hessian


@pytest.mark.parametrize("noisy", [False, True])
def test_states_give_the_value_the_score_and_the_information(noisy):
    problem, values, value, score, information = posed(noisy)
    here = Recipe("exact").make(problem, Seed(1)).evaluate(values)
    assert here.value == pytest.approx(value, abs=3e-4)
    np.testing.assert_allclose(here.score, score, atol=1e-3)
    np.testing.assert_allclose(here.information, information, atol=5e-3)


@pytest.mark.parametrize("noisy", [False, True])
def test_paths_give_the_value_the_score_and_the_information(noisy):
    problem, values, *truths = posed(noisy)
    likelihood, repeats = Recipe("accelerated").make(problem, Seed(1)), 24
    likelihood.fix_paths(values, 4000)
    runs = [likelihood.evaluate(values) for _ in range(repeats)]
    for name, truth in zip(("value", "score", "information"), truths, strict=True):
        found = np.array([getattr(run, name) for run in runs])
        error = found.std(axis=0) / repeats**0.5
        assert error.max() < 0.05 * np.abs(truth).max()
        np.testing.assert_array_less(np.abs(found.mean(axis=0) - truth), 5.5 * error)


def test_the_gradient_is_on_the_users_scale():
    gradient = [(exact_loglik(POINT + s) - exact_loglik(POINT - s)) / 2e-3 for s in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(pf.loglik(NETWORK, DATA, RATES, method="exact").gradient, gradient, atol=3e-3)


@pytest.mark.parametrize("tolerance", [0.05, 2.0])
def test_the_error_of_the_slices_is_counted(tolerance):
    network = pf.ReactionNetwork(["time: t", "0 -> X @ b * (1 + 0.9 * sin(7 * t))"])
    table = pd.DataFrame({"time": np.arange(9.0), "X": np.cumsum([0, 22, 24, 19, 21, 17, 20, 16, 23])})
    means = 20 * np.diff(table["time"] - 0.9 * np.cos(7 * table["time"]) / 7)
    got = pf.loglik(network, table, {"b": 20}, tolerance=tolerance, random_seed=1)
    assert got.events == 0
    assert abs(got.value - stats.poisson.logpmf(np.diff(table["X"]), means).sum()) < 3 * got.mcse < tolerance


@pytest.mark.parametrize("method", ["exact", "frem"])
def test_a_law_that_the_users_rates_make_negative_is_refused_with_its_state(method):
    network = pf.ReactionNetwork(["X => 2 X @ r * X * (1 - X / K)", "X -> 0 @ 0.2"])
    with pytest.raises(pf.ModelError, match=r"negative.* X = 1[12]"):
        pf.loglik(network, pd.DataFrame({"time": [0, 1], "X": [9, 10]}), {"r": 1, "K": 10.5}, method=method)
