"""The result's groups, and what ArviZ makes of them."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_frem as pf
from pymc_frem.results.containers import group
from tests.cases import load

GROUPS = ("fit", "posterior", "em_trace", "starts", "intervals", "observed_data")


def assert_survives_netcdf(result, file):
    result.to_netcdf(str(file))
    again = az.from_netcdf(str(file))
    assert type(again) is type(result)
    assert dict(again.attrs) == dict(result.attrs)
    for name in GROUPS:
        xr.testing.assert_identical(group(again, name), group(result, name))
    pd.testing.assert_frame_equal(pf.summary(again), pf.summary(result))


def test_the_result_is_arvizs_own_type(sir_fit):
    assert type(sir_fit) is (az.InferenceData if az.__version__.startswith("0.") else xr.DataTree)
    assert group(sir_fit, "prior") is None


def test_the_fit_group(sir_fit):
    case, fit = load("sir")[0], group(sir_fit, "fit")
    mle, se_log = (np.array(list(case[key].values())) for key in ("mle", "se_log"))
    assert fit["parameter"].values.tolist() == ["beta", "gamma"]
    assert (fit["mcse"] < 0.2 * mle * se_log).all()
    assert fit["loglik_mcse"] < 0.3
    np.testing.assert_array_less(np.abs(fit["estimate"] - mle), 4.5 * fit["mcse"] + 0.02 * fit["se"])
    np.testing.assert_allclose(fit["se"], mle * se_log, rtol=0.15)
    np.testing.assert_allclose(np.diag(fit["covariance"]), fit["se"] ** 2)
    for bound, z in (("lower", -1.96), ("upper", 1.96)):
        np.testing.assert_allclose(fit[bound], fit["estimate"] * np.exp(z * fit["se"] / fit["estimate"]), rtol=1e-4)
    assert abs(fit["loglik"] - case["loglik"]) < 4.5 * fit["loglik_mcse"] + 0.01
    assert fit["aic"] == 4 - 2 * fit["loglik"]
    assert fit["converged"].item() is True
    assert fit["events"] > 0


def test_the_other_groups(sir_fit):
    fit, intervals, seen = (group(sir_fit, name) for name in ("fit", "intervals", "observed_data"))
    assert intervals["start"].values.tolist() == list(range(10))
    assert intervals["end"].values.tolist() == list(range(1, 11))
    assert intervals["logp"].sum().item() == pytest.approx(fit["loglik"].item())
    assert (intervals["logp_mcse"] ** 2).sum().item() == pytest.approx(fit["loglik_mcse"].item() ** 2)
    assert ((intervals["effective_size"] > 1) & (intervals["paths"] > 1)).all()
    np.testing.assert_allclose(intervals["firings"], np.column_stack([-np.diff(seen["S"]), np.diff(seen["R"])]))
    for name in ("seed", "phase_one"):
        assert dict(sir_fit["starts"][name].sizes) == {"chain": 4, "parameter": 2}


def test_the_posterior_is_the_labelled_normal_approximation(sir_fit):
    fit, posterior = group(sir_fit, "fit"), group(sir_fit, "posterior")
    assert dict(posterior.sizes) == {"chain": 1, "draw": 1000}
    assert "normal" in posterior.attrs["approximation"]
    estimate = fit["estimate"].values
    root = np.linalg.cholesky(fit["covariance"].values / np.outer(estimate, estimate))
    white = np.linalg.solve(root, np.log(posterior.to_dataarray().values[:, 0] / estimate[:, None]))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4.5 / np.sqrt(1000))
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=4.5 * np.sqrt(2 / 1000))


def test_arviz_reads_the_result(sir_fit):
    fit = group(sir_fit, "fit")
    table = az.summary(sir_fit, kind="stats", round_to=6)
    np.testing.assert_allclose(table.loc[["beta", "gamma"], "mean"].astype(float), fit["estimate"], rtol=0.02)
    assert set(az.summary(group(sir_fit, "em_trace"), kind="stats").index) == {"beta", "gamma"}


def test_a_saved_result_is_enough_to_repeat_the_fit(sir_fit, tmp_path):
    assert_survives_netcdf(sir_fit, tmp_path / "fit.nc")
    saved = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert saved.attrs["format_version"] == 1
    network = pf.ReactionNetwork(saved.attrs["network"], combinatorial=bool(saved.attrs["combinatorial"]))
    options = {"random_seed": int(saved.attrs["random_seed"]), **json.loads(saved.attrs["settings"])}
    again = pf.fit_frem(network, group(saved, "observed_data"), progressbar=False, **options)
    xr.testing.assert_equal(group(again, "fit"), group(sir_fit, "fit"))


@pytest.mark.parametrize(
    ("names", "variables", "species"),
    [
        (["lambda", "β"], ["lambda", "β"], ["α", "I"]),
        (["chain", "draw"], ["chain_", "draw_"], ["parameter", "interval"]),
        (["draw", "draw_"], ["draw__", "draw_"], ["chain", "row"]),
    ],
)
def test_any_names_and_text_labels_survive(names, variables, species, tmp_path):
    network = pf.ReactionNetwork([f"{s} -> 0 @ {name}" for s, name in zip(species, names, strict=True)])
    columns = {"path": ["été", "été", "b/2", "b/2"], "time": [0, 1, 0, 2]}
    data = pd.DataFrame({**columns, species[0]: [50, 30, 40, 15], species[1]: [20, 18, 30, 22]})
    result = pf.fit_frem(network, data, random_seed=2**70, progressbar=False)
    assert list(pf.summary(result).index) == names
    assert list(result["posterior"].data_vars) == list(result["em_trace"].data_vars) == variables
    assert sorted(result["intervals"]["path"].values) == ["b/2", "été"]
    assert [sorted(result["observed_data"][s].values) for s in species] == [sorted(data[s]) for s in species]
    assert_survives_netcdf(result, tmp_path / "fit.nc")


def test_a_rate_of_zero_and_one_that_is_unknown_survive(tmp_path):
    network = pf.ReactionNetwork(["X -> 0 @ a", "Y -> 0 @ zero", "Z -> 0 @ unknown"])
    data = pd.DataFrame({"time": [0, 1], "X": [50, 30], "Y": 10, "Z": 0})
    with pytest.warns(pf.ConvergenceWarning, match="say nothing about unknown"):
        result = pf.fit_frem(network, data, random_seed=1, progressbar=False)
    assert (result["posterior"]["a"].values > 0).all()
    assert (result["posterior"]["zero"].values == 0).all()
    assert np.isnan(result["posterior"]["unknown"].values).all()
    with pytest.warns(pf.ConvergenceWarning, match="say nothing about unknown"):
        assert_survives_netcdf(result, tmp_path / "fit.nc")
