"""Every verb takes a posterior. With a gamma prior on a rate of arrivals, that is known and needs no sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_frem as pf
from pymc_frem.results.containers import wrap
from tests.assess.test_forecast import QUIET, assert_mean, assert_variance

NETWORK = pf.ReactionNetwork(["0 -> X @ a", "0 -> Y @ b", "ratio = a / b"])
TABLE = pd.DataFrame(
    {"path": np.repeat(["p", "q"], 3), "time": [0, 2, 5] * 2, "X": [0, 3, 10, 0, 9, 30], "Y": [0, 4, 9] * 2}
)


def as_posterior(**draws):
    """Make a result of two chains from draws (n, ...)."""
    variables = {
        name: (("chain", "draw", *["site"][: x.ndim - 1]), x.reshape(2, -1, *x.shape[1:])) for name, x in draws.items()
    }
    return wrap({"posterior": xr.Dataset(variables)}, {})


@pytest.fixture(scope="module")
def pooled():
    """The model's `a` is half of the network's, so that no verb can rely on names."""
    with pm.Model() as model:
        rates = {"a": 2 * pm.Gamma("a", 1, 2), "b": pm.Gamma("other", 1, 1)}
        pf.SRN("y", NETWORK, rates=rates, observed=TABLE, likelihood="exact")
    random = np.random.default_rng(1)
    return as_posterior(a=random.gamma(41, 1 / 22, 4000), other=random.gamma(19, 1 / 11, 4000)), model


def test_a_forecast_is_negative_binomial(pooled, tmp_path):
    result, model = pooled
    result.to_netcdf(file := tmp_path / "run.nc")
    found = pf.forecast(file, [16], model=model, random_seed=1)["X"] - xr.DataArray([10, 30], dims="path")
    law = stats.nbinom(41, 1 / 2)
    assert_mean(found.sel(path="p"), law.mean())
    assert_variance(found.sel(path="q"), law.var())
    assert_variance(found.sum("path"), stats.nbinom(41, 1 / 3).var())
    with pytest.raises(ValueError, match="`model`"):
        pf.forecast(result, [16])


def test_each_path_goes_on_at_its_own_rate():
    with pm.Model() as model:
        rates = pm.Gamma("a", 1, pm.Exponential("pace", 1), shape=2)
        pf.SRN("y", NETWORK, rates={"a": rates, "b": 2.0}, observed=TABLE, likelihood="exact")
        result = as_posterior(a=np.random.default_rng(1).gamma([11, 31], 1 / 6, (2000, 2)))
        found = pf.forecast(result, [11], draws=400, random_seed=1)
        assert pf.sample_bridges(result, path="q", draws=5).at_rows()["X"].tolist() == [0, 9, 30]
        assert len(pf.residuals(result, draws=100).table) == 8
        with pytest.raises(ValueError, match="choose one as `path`"):
            pf.sample_bridges(result)
        with pytest.raises(pf.ModelError, match="one value for all paths"):
            pf.summary(result, derived={"r": "ratio"})
    assert_mean(found["X"].sel(path="p"), 10 + 11)
    assert_mean(found["X"].sel(path="q"), 30 + 31)
    with pytest.raises(pf.ModelError, match="hierarchical model"):
        pf.profile(result, model=model, **QUIET)


def test_a_path_with_one_row_has_its_own_rate_too():
    with pm.Model() as model:
        rates = {"a": pm.LogNormal("a", shape=2), "b": 1.0}
        with pytest.warns(UserWarning, match="go unused"):
            pf.SRN("y", NETWORK, rates=rates, observed=TABLE[:4], likelihood="exact")
    result = as_posterior(a=np.tile([2.0, 50.0], (4, 1)))
    assert_mean(pf.forecast(result, [20], path="q", draws=20, model=model, random_seed=1)["X"], 1000)
    assert len(pf.residuals(result, draws=100, model=model).table) == 4


def test_whole_paths_are_drawn_over_the_draws():
    """The arrivals that were missed are Poisson at each draw of the rate."""
    data = pf.Observations(
        pd.DataFrame({"time": [4], "X": [6]}), noise={"X": pf.BinomialNoise(0.5)}, initial={"X": 0}, t0=0
    )
    with pm.Model():
        pf.SRN(
            "y", pf.ReactionNetwork("0 -> X @ a"), rates={"a": pm.Gamma("a", 1, 1)}, observed=data, likelihood="exact"
        )
        bridges = pf.sample_bridges(
            as_posterior(a=np.random.default_rng(1).gamma(7, 1 / 3, 2000)), draws=600, random_seed=1
        )
    missed = bridges.on_grid([4])["X"] - 6
    assert_mean(missed, stats.nbinom(7, 3 / 5).mean())
    assert_variance(missed, stats.nbinom(7, 3 / 5).var())
    assert bridges.path(599)["X"][-1] == missed[599].item() + 6


def test_a_name_is_the_variable_and_a_definition_reads_the_rates(pooled):
    result, model = pooled
    table = pf.summary(result, derived={"r": "ratio", "own": "a", "rate": "b"}, model=model)
    draws = result["posterior"]
    assert table.loc["r", "estimate"] == pytest.approx((2 * draws["a"] / draws["other"]).mean().item())
    assert table.equals(
        pf.summary(result, derived={"r": "ratio", "own": "a", "rate": "b"}, model=model, network=NETWORK)
    )
    assert table.loc["own"].tolist() == table.loc["a"].tolist()
    assert table.loc["rate"].tolist() == pytest.approx(table.loc["other"].tolist())


def test_the_verbs_of_the_likelihood_go_on_from_its_maximum(pooled):
    result, model = pooled
    table = pf.profile(result, derived={"r": "ratio"}, model=model, **QUIET)
    plain = pf.profile(pf.fit_frem(NETWORK, TABLE, **QUIET), derived={"r": "ratio"}, **QUIET)
    np.testing.assert_allclose(table.values[:, :3] * [[2], [1], [1]], plain.iloc[:, :3], rtol=3e-3)
    assert pf.bootstrap(result, draws=3, model=model, **QUIET)["estimate"].tolist() == pytest.approx([2, 1.8], rel=1e-3)


@pytest.mark.parametrize("plot", [pf.plot_predictive, pf.plot_paths, pf.plot_meeting, pf.plot_chains, pf.plot_iterates])
def test_every_plot(pooled, plot, plt):
    result, model = pooled
    with model:
        axes = np.ravel(plot(result, **{"draws": 20} if plot in (pf.plot_predictive, pf.plot_paths) else {}))
    assert all(ax.has_data() and np.isfinite(ax.dataLim.bounds).all() for ax in axes)


def test_stages_read_the_rates_through_the_model():
    table = pd.DataFrame({"path": [0, 0, 1, 1], "time": [0, 1] * 2, "state": ["Well", "Dead", "Well", "Well"]})
    network = pf.ReactionNetwork("Well -> Dead @ k")
    with pm.Model():
        pf.SRN(
            "y",
            network,
            rates={"k": 1 / pm.Gamma("life", 2, 1)},
            observed=pf.Observations(table, state="state"),
            likelihood="exact",
        )
        life = np.random.default_rng(1).gamma(3, 1, 200)
        found = pf.sojourn(as_posterior(life=life), until=2).loc["estimate"]
    assert found.loc["Well", "Well"] == pytest.approx(np.mean(life * -np.expm1(-2 / life)))


def test_a_posterior_is_no_design(pooled):
    with pytest.raises(ValueError, match="does not hold the design"):
        NETWORK.simulate(like=pooled[0])


def test_a_name_that_the_model_uses_otherwise_is_refused():
    with pm.Model():
        level = pm.HalfNormal("level")
        rates = {"a": pm.Deterministic("a", 2 * level), "b": pm.Deterministic("b", pm.HalfNormal("other") + 0.0) / 10}
        pf.SRN("y", NETWORK, rates=rates, observed=TABLE, likelihood="exact")
        fit = pf.fit_exact(chains=1, **QUIET)
        assert pf.summary(fit, derived={"r": "ratio", "x": "a"})["estimate"][-2:].tolist() == pytest.approx(
            [4 / 1.8, 4], rel=2e-3
        )
        for derived, words in ({"x": "b"}, "is a Deterministic"), ({"a": "level"}, "a row already"):
            with pytest.raises(pf.ModelError, match=words):
                pf.summary(fit, derived=derived)
    dosed = pf.ReactionNetwork(["covariates: z", "b in (-inf, inf)", "0 -> X @ exp(b * z)"])
    with pm.Model():
        pf.SRN(
            "y", dosed, rates={"b": pm.Normal("b") / 10}, observed=TABLE.rename(columns={"Y": "z"}), likelihood="exact"
        )
        with pytest.raises(ValueError, match="not the SRN's effect"):
            pf.summary(as_posterior(b=np.linspace(1, 3, 8)), hazard_ratios=True)
