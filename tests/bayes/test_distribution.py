import logging
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.bayes.graphs import UNCOMPILED
from tests.bayes.models import DATA, NETWORK, ORDERED, hessian, pointwise, shared
from tests.cases import load

NUMBERS = {"birth": 1.5, "death": 0.4}


@cache
def compiled_terms(model):
    return model.compile_logp(model["y"], sum=False)


@cache
def value_and_gradient(model):
    return model.compile_fn([model.datalogp, model.dlogp(jacobian=False)])


def terms_at(model, birth, death):
    point = {"birth_log__": np.log(birth), "death_log__": np.log(death)}
    return compiled_terms(model)(point)[0].copy()


@pytest.mark.parametrize("rates", [(1.5, 0.4), (0.01, 3.0), (40.0, 0.01), (60.0, 12.0)])
def test_the_exact_terms_hold_far_from_the_data(rates):
    np.testing.assert_allclose(terms_at(shared("exact"), *rates), pointwise(*rates), atol=1e-4)


def test_the_exact_value_does_not_depend_on_earlier_calls():
    before = terms_at(shared("exact"), 2.0, 0.5)
    terms_at(shared("exact"), 200.0, 30.0)
    np.testing.assert_array_equal(terms_at(shared("exact"), 2.0, 0.5), before)


@pytest.mark.parametrize("likelihood", ["exact", "auto", "frem"])
@pytest.mark.parametrize("log_rate", [-700.0, -40.0, 25.0, 200.0, 700.0])
def test_absurd_rates_are_improbable_and_never_nan(likelihood, log_rate):
    value, gradient = value_and_gradient(shared(likelihood))({"birth_log__": log_rate, "death_log__": log_rate})
    assert value < -100
    assert np.isfinite(gradient).all()


def test_staying_beyond_the_exact_solver_warns():
    with pm.Model() as model:
        pf.SRN("y", NETWORK, rates={"birth": pm.Flat("k"), "death": 0.4}, observed=DATA, likelihood="exact")
    logp = model.compile_logp()
    with pytest.warns(pf.ConvergenceWarning, match="too fast for the exact likelihood"):
        values = [logp({"k": 1e9}) for _ in range(1000)]
    assert max(values) < -1e9
    assert logp({"k": -1.0}) == -np.inf


def test_the_hessian_of_the_engine():
    logs = np.log([1.5, 0.4])
    found = pm.find_hessian(
        {"birth_log__": logs[0], "death_log__": logs[1]}, None, shared("exact"), negate_output=False
    )
    np.testing.assert_allclose(found, hessian(logs), rtol=1e-3)


def test_second_derivatives_of_the_surrogate_and_beyond_it():
    model = shared("auto")
    row = pytensor.grad(pytensor.grad(model.logp(), model.value_vars[0]), model.value_vars)
    function = pytensor.function(model.value_vars, row, UNCOMPILED)
    for logs in np.log([[1.5, 0.4], [20.0, 0.1]]):
        np.testing.assert_allclose(function(*logs), hessian(logs)[0], rtol=0.02)


def test_a_third_derivative_of_the_engine_is_refused_rather_than_zero():
    model = shared("exact")
    second = pytensor.grad(model.dlogp().sum(), model.value_vars[0])
    with pytest.raises(NotImplementedError):
        pytensor.grad(second, model.value_vars)


def test_several_srns_share_a_rate():
    decay, counts = pf.ReactionNetwork(["Y -> 0 @ k"]), pd.DataFrame({"time": [0, 1, 3], "Y": [20, 13, 6]})
    with pm.Model() as model:
        k = pm.Flat("k")
        pf.SRN("y", NETWORK, rates={"birth": 1.5, "death": k}, observed=DATA, likelihood="exact")
        pf.SRN("z", decay, rates={"k": 2 * k}, observed=counts, likelihood="exact")

    def exact(k):
        return pointwise(1.5, k).sum() + stats.binom.logpmf([13, 6], [20, 13], np.exp([-2 * k, -4 * k])).sum()

    assert model.compile_logp()({"k": 0.3}) == pytest.approx(exact(0.3), abs=1e-4)
    assert model.compile_dlogp()({"k": 0.3})[0] == pytest.approx((exact(0.30001) - exact(0.29999)) / 2e-5, abs=1e-3)


@pytest.mark.parametrize("birth", [[1, 2, 3], {"c": 3, "a": 1, "b": 2}, pd.Series([3, 2, 1], list("cba"))])
def test_rates_follow_the_sorted_paths_or_their_labels(birth):
    with pm.Model() as model:
        pf.SRN("y", NETWORK, rates={"birth": birth, "death": 0.4}, observed=DATA)
    assert model.coords["y_path"] == ("a", "b", "c")
    expected = pointwise(np.array([1, 2, 3])[:, None, None], 0.4)
    np.testing.assert_allclose(model.compile_logp(sum=False)({})[0], expected, atol=1e-4)


def test_other_counts_have_their_own_probability():
    with pm.Model():
        y = pf.SRN("y", NETWORK, rates=NUMBERS, observed=DATA)
    other = DATA.assign(X=DATA["X"] + (DATA["time"] > 0))
    expected = pf.loglik(NETWORK, other, NUMBERS, method="exact").pointwise
    np.testing.assert_allclose(pm.logp(y, ORDERED[:, 1:].reshape(-1, 1) + 1).eval(), expected, atol=1e-4)


@pytest.mark.parametrize(("case", "choice"), [("birth_death", "the exact"), ("gene_network", "a checked")])
def test_auto_chooses_by_cost_and_says_which(case, choice, caplog):
    answers, network, data = load(case)
    with caplog.at_level(logging.INFO, "pymc.frem"), pm.Model() as model:
        pf.SRN("y", network, rates=answers["mle"], observed=data)
    assert f"uses {choice}" in caplog.text
    assert ("y_loglik_mcse" in model.named_vars) == (
        "exact" not in choice
    )  # fixed rates cannot reach the solver's edge


@pytest.mark.parametrize("cell", [2.7, -1, np.inf, "many"])
def test_bad_counts_are_refused_before_pymc_can_truncate_them(cell):
    data = DATA.astype({"X": object})
    data.loc[2, "X"] = cell
    with pm.Model() as model, pytest.raises(pf.DataError, match="X"):
        pf.SRN("y", NETWORK, rates=NUMBERS, observed=data)
    assert not model.named_vars


def test_counts_past_32_bits_are_kept():
    data = pd.DataFrame({"time": [0, 1], "X": [2**40, 2**40 + 3]})
    with pm.Model() as model:
        pf.SRN("y", pf.ReactionNetwork(["0 -> X @ k"]), rates={"k": 2.0}, observed=data, likelihood="exact")
    assert model.compile_logp()({}) == pytest.approx(stats.poisson.logpmf(3, 2.0))


def test_impossible_data_are_refused():
    with pm.Model(), pytest.raises(pf.DataError, match="path a"):
        pf.SRN("y", pf.ReactionNetwork(["X -> 0 @ k"]), rates={"k": 1.0}, observed=DATA)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"birth": 1.0}, "death"),
        (NUMBERS | {"other": 1.0}, "other"),
        (NUMBERS | {"birth": -1.0}, "not negative"),
        (NUMBERS | {"birth": None}, "birth"),
        (NUMBERS | {"birth": "fast"}, "must be a number"),
        (NUMBERS | {"birth": [1.0, 2.0]}, "each of the 3 paths"),
        (NUMBERS | {"birth": pt.ones((3, 3))}, "each of the 3 paths"),
        (NUMBERS | {"birth": {"a": 1.0, "b": 1.0}}, "c"),
    ],
)
def test_bad_rates_are_refused(rates, message):
    with pm.Model(), pytest.raises(pf.ModelError, match=message):
        pf.SRN("y", NETWORK, rates=rates, observed=DATA)


def test_prior_predictive_draws_have_the_closed_form_moments():
    with pm.Model():
        birth = pm.Gamma("birth", [4.0, 8.0, 16.0], 4.0)
        pf.SRN("y", NETWORK, rates={"birth": birth, "death": 0.4}, observed=DATA)
        drawn = pm.sample_prior_predictive(600, random_seed=1)["prior_predictive"]["y"]
    assert drawn.dims == ("chain", "draw", "y_interval", "y_species")
    stay, shape = np.exp(-0.4 * np.arange(1, 5)), np.array([[4.0], [8.0], [16.0]])
    gain = (1 - stay) / 0.4
    mean = ORDERED[:, :1] * stay + gain * shape / 4
    variance = ORDERED[:, :1] * stay * (1 - stay) + gain * shape / 4 + gain**2 * shape / 16
    off = drawn.values.reshape(600, 3, 4) - mean
    assert (np.abs(off.mean(axis=0)) < 4 * np.sqrt(variance / 600)).all()
    assert (np.abs((off**2).mean(axis=0) - variance) < 4.5 * (off**2).std(axis=0) / 600**0.5).all()
