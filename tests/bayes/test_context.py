import logging

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import optimize

import pymc_frem as pf
from tests.bayes.models import DATA, NETWORK, ORDERED, pointwise, shared
from tests.cases import fit_paths


def maximum(rates, size):
    """The maximum over `size` free values, which `rates` turns into birth and death."""
    return np.exp(optimize.minimize(lambda x: -pointwise(*rates(*np.exp(x))).sum(), np.zeros(size)).x)


def srn(birth, death, name="y"):
    return pf.SRN(name, NETWORK, rates={"birth": birth, "death": death}, observed=DATA)


@pytest.mark.parametrize("fit", [pf.fit_frem, fit_paths, pf.fit_exact])
def test_a_fit_takes_the_models_names_and_predicts(fit, caplog):
    with caplog.at_level(logging.INFO, "pymc.frem"), pm.Model("cell") as model:
        srn(pm.LogNormal("in", 5, 0.01), pm.HalfNormal("out"))
        result = fit(draws=400, random_seed=1, progressbar=False)
    assert "priors are ignored" in caplog.text
    table = pf.summary(result)
    assert list(table.index) == ["cell::in", "cell::out"]
    assert (table["mcse"] <= 0.051 * table["se"]).all()
    assert (np.abs(table["estimate"] - maximum(lambda *x: x, 2)) < 4 * table["mcse"] + 0.01 * table["se"]).all()
    drawn = pm.sample_posterior_predictive(result, model, random_seed=1, progressbar=False)
    birth, death = (result["posterior"][name].values[0] for name in table.index)
    mean = ORDERED[-1, 0] * np.exp(-4 * death) - birth / death * np.expm1(-4 * death)
    off = drawn["posterior_predictive"]["cell::y"].values[0, :, -1, 0] - mean
    assert abs(off.mean()) < 4 * off.std() / 20


def estimates(model):
    return pf.summary(pf.fit_exact(model=model, progressbar=False))["estimate"].to_dict()


@pytest.mark.parametrize("make", [float, pytensor.shared, lambda x: pm.Data("d", x), lambda x: 2 * pm.Data("d", x / 2)])
def test_numbers_and_shared_variables_are_held_fixed(make):
    with pm.Model() as model:
        srn(pm.HalfNormal("k"), make(0.7))
    assert estimates(model) == {"k": pytest.approx(maximum(lambda k: (k, 0.7), 1)[0], rel=1e-3)}


def test_a_shared_variable_has_its_latest_value():
    with pm.Model() as model:
        srn(pm.HalfNormal("k"), pm.Data("d", 0.1))
        pm.set_data({"d": 0.7})
    assert estimates(model) == {"k": pytest.approx(maximum(lambda k: (k, 0.7), 1)[0], rel=1e-3)}


def test_a_model_changed_by_do_is_read_as_changed():
    model = pm.do(shared("exact"), {"death": 0.7})
    assert estimates(model) == {"birth": pytest.approx(maximum(lambda k: (k, 0.7), 1)[0], rel=1e-3)}


def test_a_model_can_be_fitted_after_posterior_prediction():
    with pm.Model() as model:
        srn(pm.HalfNormal("k"), 0.7)
    model.observed_RVs.append(model["y"])  # what PyMC 5's prediction does
    assert list(estimates(model)) == ["k"]


def test_one_variable_may_be_two_rates():
    with pm.Model() as model:
        k = pm.HalfNormal("k")
        srn(k, k)
    assert estimates(model) == {"k": pytest.approx(maximum(lambda k: (k, k), 1)[0], rel=1e-3)}


def test_names_may_be_swapped():
    with pm.Model() as model:
        srn(pm.HalfNormal("death"), pm.HalfNormal("birth"))
    birth, death = maximum(lambda *x: x, 2)
    assert estimates(model) == pytest.approx({"death": birth, "birth": death}, rel=1e-3)


@pytest.mark.parametrize("fit", [pf.fit_frem, fit_paths, pf.fit_exact])
@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (lambda k: None, "no SRN"),
        (lambda k: srn(1, 1), "nothing to fit"),
        (lambda k: (srn(k, 1), pm.Potential("z", -k)), "potential 'z' bears on 'k'"),
    ],
)
def test_a_model_that_the_fit_cannot_express_is_refused(fit, fill, message):
    with pm.Model():
        fill(pm.HalfNormal("k"))
        with pytest.raises(pf.ModelError, match=message):
            fit()


def test_a_fit_needs_a_model_or_a_network_but_not_both():
    with pytest.raises(pf.ModelError, match="inside a PyMC model"):
        pf.fit_frem()
    with pytest.raises(pf.ModelError, match="or neither"):
        pf.fit_frem(NETWORK, DATA, model=shared("exact"))
