"""Whole fits of individuals moving between stages. The answers of the synthetic cases are from `stage_oracle`."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.likelihood.stages import engine
from tests.cases import fitted_case, load


def assert_at_the_maximum(case, fit):
    table, se = pf.summary(fit), pd.Series(case["se"])
    assert table.attrs["converged"]
    assert table.attrs["loglik"] == pytest.approx(case["loglik"], abs=2e-3)
    assert ((table["estimate"] - pd.Series(case["mle"]))[se.index].abs() < 0.01 * se).all()
    np.testing.assert_allclose(table["se"][se.index], se, rtol=0.01)


@pytest.mark.parametrize("how", [pf.fit_frem, pf.fit_exact])
@pytest.mark.parametrize("name", ["illness_death", "misread_stages"])
def test_the_reference_cases(name, how):
    assert_at_the_maximum(load(name)[0], fitted_case(name, how))


def test_credit_ratings_have_rates_at_0():
    case, network, data = load("credit_ratings")
    with pytest.warns(UserWarning, match="AAA_BBB is 0"):
        fit = pf.fit_frem(network, data, random_seed=1, progressbar=False)
    assert_at_the_maximum(case, fit)


def test_cores_change_nothing(monkeypatch):
    monkeypatch.setattr(engine, "_BLOCK", 3000)
    one, two = (pf.fit_frem(*load("illness_death")[1:], cores=n, random_seed=1, progressbar=False) for n in (1, 2))
    pd.testing.assert_frame_equal(pf.summary(one), pf.summary(two), check_exact=True)


@pytest.mark.parametrize("name", ["illness_death", "misread_stages"])
def test_a_saved_fit_can_be_resumed(name, tmp_path):
    fitted_case(name, pf.fit_frem).to_netcdf(str(tmp_path / "fit.nc"))
    assert_at_the_maximum(load(name)[0], pf.fit_frem(resume=tmp_path / "fit.nc", progressbar=False))


def test_a_checkpoint_belongs_to_its_labels_and_options(tmp_path):
    network = pf.ReactionNetwork(["A -> B @ a", "B -> C @ a"])
    table = pd.DataFrame({"path": np.arange(4).repeat(2), "time": [0, 1] * 4, "state": list("AAABACAx"), "n": 9})

    def fit(table=table, **changes):
        options = {"state": "state", "weight": "n", "columns": {"x": ["A", "B"], "y": ["B", "C"]}} | changes
        return pf.summary(
            pf.fit_frem(network, pf.Observations(table, **options), checkpoint=tmp_path / "work", progressbar=False)
        )

    pd.testing.assert_frame_equal(fit(), fit(), check_exact=True)
    for change in ({"exact": "C"}, {"table": table.replace("x", "y")}, {"table": table.assign(n=8)}):
        with pytest.raises(ValueError, match="data"):
            fit(**change)


@pytest.mark.parametrize(
    "name",
    [
        "a start for each path",
        "two readings at one time",
        "a stage at t0",
        "weights",
        "that with empty cells",
        "shares and a censored first row",
        "with_effects",
    ],
)
def test_a_result_keeps_all_that_its_likelihood_needs(name):
    from tests.likelihood.stages.test_stage_engine import case

    network, data, rates, truth = case(name)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # these few data determine little
        kept = pf.fit_exact(network, data, chains=1, progressbar=False)["observed_data"]
    assert pf.loglik(network, kept, rates).value == pytest.approx(truth(rates))
