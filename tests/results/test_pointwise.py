"""A fit's `log_likelihood`, against the binomial law of a decay."""

import copy
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.results import pointwise
from pymc_frem.results.containers import group, wrap

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
DECAY = pf.ReactionNetwork(["X -> 0 @ k"])
COUNTS = DECAY.simulate({"k": 0.3}, initial={"X": 60}, times=range(6), paths=6, random_seed=1)
X, QUIET = COUNTS["X"].values, {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def linker():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def binomial(k):
    """The terms (draws, intervals) at rates (draws,) or (draws, paths)."""
    return stats.binom.logpmf(X[:, 1:], X[:, :-1], np.exp(-k.reshape(len(k), -1, 1))).reshape(len(k), -1)


def assert_terms(fit, name, exact):
    """Each draw's sum is within 4.5 of its stated errors, apart from what all draws share."""
    found = fit["log_likelihood"][name]
    missed, error = (found.values[0] - exact).sum(axis=1), found[f"{name}_loglik_mcse"].values[0]
    assert np.abs(found.values[0] - exact).max() < 0.3
    assert abs(missed.mean()) < 0.3
    assert (np.abs(missed - np.median(missed)) < 4.5 * error + 0.02).all()


@pytest.mark.parametrize("draws", [5, 200])
def test_the_terms_are_those_of_the_intervals(draws):
    fit = pf.fit_frem(DECAY, COUNTS, draws=draws, **QUIET)
    assert fit["log_likelihood"]["counts"].dims == ("chain", "draw", "counts_interval")
    assert fit["log_likelihood"]["counts"].values[0] == pytest.approx(
        binomial(fit["posterior"]["k"].values[0]), abs=0.02
    )


def test_hidden_counts_have_a_term_for_each_path():
    table = COUNTS.to_dataframe().reset_index().astype({"X": float})
    table.loc[(table["time"] > 0) & (table["time"] < 5), "X"] = np.nan
    chain = pf.ReactionNetwork(["X -> Y @ k", "Y + X -> X @ 1e-9"])
    fit = pf.fit_frem(chain, pf.Observations(table, initial={"Y": 0}), draws=100, **QUIET)
    assert fit["log_likelihood"]["counts_path"].values.tolist() == list(range(6))
    assert_terms(fit, "counts", stats.binom.logpmf(X[:, -1], 60, np.exp(-5 * fit["posterior"]["k"].values.T)))


def test_the_work_is_done_once_when_first_read_and_survives_copies(tmp_path, monkeypatch):
    calls, pieces = [], pointwise.Pointwise._pieces
    monkeypatch.setattr(pointwise.Pointwise, "_pieces", lambda *own: calls.append(1) or pieces(*own))
    fit = pf.fit_frem(DECAY, COUNTS, draws=50, **QUIET)
    pf.summary(fit), repr(fit), pf.compare({"a": fit, "b": fit})
    twin, sent = copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))
    assert not calls
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    expected = twin["log_likelihood"]["counts"].values
    assert len(calls) == 1
    for other in (sent, az.from_netcdf(str(tmp_path / "fit.nc"))):
        assert np.array_equal(other["log_likelihood"]["counts"].values, expected)
    assert np.array_equal(fit["log_likelihood"]["counts"].sel(draw=[7, 3]).values, expected[:, [7, 3]])


def test_a_huge_group_is_left_out_and_a_poor_one_warns(monkeypatch):
    monkeypatch.setattr(pointwise, "MOST_VALUES", 30 * 100)
    assert "log_likelihood" not in pf.fit_frem(DECAY, COUNTS, draws=101, **QUIET)
    monkeypatch.setattr(pointwise, "ERROR_LIMIT", 1e-12)
    with pytest.warns(UserWarning, match="do not trust `az.loo`"):
        pf.fit_frem(DECAY, COUNTS, draws=100, **QUIET)["log_likelihood"]["counts"].load()


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_general_model_has_a_variable_for_each_observed_one(method):
    dose, assays = np.linspace(-1, 1, 6), np.array([0.25, 0.33])
    with pm.Model(coords={"batch": ["a", "b"]}):
        k, effect = pm.LogNormal("k"), pm.Normal("effect")
        pf.SRN("dosed", DECAY, rates={"k": k * pm.math.exp(effect * dose)}, observed=COUNTS)
        pf.SRN("plain", DECAY, rates={"k": k}, observed=COUNTS)
        pm.Normal("assay", k, 0.05, observed=assays, dims="batch")
        fit = pf.fit_frem(draws=100, method=method, tolerance=0.2, chains=1, **QUIET)
    k, effect = (fit["posterior"][name].values.T for name in ("k", "effect"))
    assert_terms(fit, "dosed", binomial(k * np.exp(effect * dose)))
    assert_terms(fit, "plain", binomial(k))
    assert pytest.approx(stats.norm.logpdf(0.33, k, 0.05)) == fit["log_likelihood"]["assay"].sel(batch="b").values.T


def test_arviz_compares_fits_with_posteriors():
    """The posterior's draws come from a grid. With 30 terms and one rate, its `elpd` is that of the fit."""
    grid = np.geomspace(0.15, 0.6, 400)
    weight = np.exp(binomial(grid).sum(axis=1) - np.log(grid) ** 2 / 2)
    with pm.Model(coords={"row": pd.date_range("2020", periods=30)}):
        pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k")}, observed=COUNTS, dims=("row", None))
        fit = pf.fit_frem(**QUIET)
        drawn = np.random.default_rng(1).choice(grid, (1, 1000), p=weight / weight.sum())
        run = wrap({"posterior": group(fit, "posterior").copy(data={"k": drawn})}, {})
        pm.compute_log_likelihood(run, progressbar=False)
    assert fit["log_likelihood"]["y"].dims == run["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    pairs = pf.fit_frem(pf.ReactionNetwork(["X => 0 @ k * X^2"]), COUNTS, **QUIET)
    table = az.compare({"fit": fit, "run": run, "pairs": pairs})
    assert table.index[-1] == "pairs"
    assert abs(table["elpd_diff"].iloc[1]) < 0.3
