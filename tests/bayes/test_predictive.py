"""SRNs with no data, their dims, and predictions one step ahead, against laws that are known in closed form."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.results.containers import group, wrap

DECAY = pf.ReactionNetwork(["X -> Y @ k"])
ARRIVALS = pf.ReactionNetwork(["0 -> X @ make", "X -> 0 @ 0.1"])
COUNTS = pd.DataFrame({"time": [0, 1, 2, 4], "X": [60, 37, 22, 8], "Y": [0, 23, 38, 52]})
START = {"initial": {"X": 50, "Y": 0}, "times": [1, 2]}


def assert_binomial(draws, size, chance):
    sd = np.sqrt(size * chance * (1 - chance))
    assert (np.abs(draws.mean(axis=0) - size * chance) <= 4.5 * sd / np.sqrt(len(draws))).all()
    assert (np.abs(draws.std(axis=0) - sd) <= 4.5 * sd / np.sqrt(2 * len(draws))).all()


def test_a_forecast_starts_at_t0_from_a_random_count():
    with pm.Model():
        first = pm.Binomial("first", 100, 0.5)
        pf.SRN("x", DECAY, rates={"k": 0.5}, initial={"X": first, "Y": 0}, times=[5, 3, 4], t0=3)
        prior = pm.sample_prior_predictive(300, random_seed=1)["prior"]
    assert prior["x"].dims[2:] == ("x_time", "x_species")
    assert (prior["x"].sum("x_species") == prior["first"]).all()
    assert_binomial(prior["x"].sel(x_species="X").values[0], 100, 0.5 * np.exp(-0.5 * np.array([2, 0, 1])))


def test_paths_get_their_own_rates_counts_and_covariates_by_label():
    network = pf.ReactionNetwork(["covariates: dose", "X -> Y @ k * dose"])
    doses = pd.DataFrame({"path": ["a", "b", "b"], "time": [0, 0, 1], "dose": [1, 2, 0]})
    with pm.Model(coords={"site": ["b", "a"], "other": ["a", "b"], "kind": ["X"]}):
        rates, initial = {"k": pm.Data("k", [0.2, 0.6], dims="other")}, {"X": {"a": 40, "b": 90}, "Y": 0}
        x = pf.SRN("x", network, rates=rates, initial=initial, times=[2], covariates=doses, dims=("site", None, "kind"))
    drawn = pm.draw(x, 300, random_seed=1)
    assert drawn.shape == (300, 2, 1, 1)
    assert_binomial(drawn[:, :, 0, 0], np.array([90, 40]), np.exp([-1.2, -0.4]))
    assert np.array_equal(drawn[:5], pm.draw(x, 5, random_seed=1))


def test_a_forecast_leaves_fits_alone_and_says_how_to_sample():
    with pm.Model() as model:
        k = pm.LogNormal("k")
        counts = pf.SRN("counts", DECAY, rates={"k": k}, observed=COUNTS)
        model.logp()
        surrogate = counts.owner.op.design.surrogate
        pf.SRN("next", DECAY, rates={"k": k}, initial={"X": 8, "Y": 52}, t0=4, times=[5], paths=3)
        model.logp(counts)
        assert counts.owner.op.design.surrogate is surrogate
        fit = pf.fit_frem(draws=100, random_seed=1, progressbar=False)
        drawn = pm.sample_posterior_predictive(fit, var_names=["next"], random_seed=1, progressbar=False)
        for refused in (pm.sample, pf.PseudoMarginal):
            with pytest.raises(pf.ModelError, match="Sample first"):
                refused()
    left = drawn["posterior_predictive"]["next"].sel(next_species="X").values.ravel()
    assert_binomial(left, 8, np.exp(-fit["fit"]["estimate"].item()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs data as `observed`"),
        (START | {"observed": COUNTS}, "beside `observed`"),
        (START | {"predict": "step"}, "need `observed`"),
        (START | {"initial": {"X": [1, 2.5], "Y": 0}, "paths": 2}, "counts are whole"),
        (START | {"initial": {"X": 1}}, "no value for 'Y'"),
        (START | {"t0": 2}, "before the start"),
        (START | {"paths": ["a", "a"]}, "none occurs twice"),
        (START | {"dims": "three"}, "2 different names"),
        (START | {"dims": ("three", None)}, "has the length 3"),
        (START | {"dims": ("back", None)}, "in the order"),
        ({"observed": COUNTS, "dims": (None, "mixed")}, "but the SRN holds"),
        ({"observed": COUNTS.assign(X=[60, np.nan, 22, 8]), "predict": "step"}, "a term for each whole path"),
    ],
)
def test_what_is_refused(options, message):
    coords = {"three": range(3), "back": [2, 1], "mixed": ["X", "Z"]}
    with pm.Model(coords=coords), pytest.raises((TypeError, ValueError), match=message):
        pf.SRN("x", DECAY, rates={"k": 0.5}, **options)


def test_a_first_count_that_is_not_whole_is_refused_when_drawn():
    with pm.Model():
        x = pf.SRN("x", DECAY, rates={"k": 0.5}, initial={"X": pm.Uniform("u", 1, 2), "Y": 0}, times=[1])
    with pytest.raises(pf.ModelError, match="round the expression"):
        pm.draw(x)


def test_data_take_the_models_dims_and_its_order_of_species():
    with pm.Model(coords={"day": ["Mon", "Tue", "Thu"], "kind": ["Y", "X"]}) as model:
        x = pf.SRN("x", DECAY, rates={"k": 0.5}, observed=COUNTS, dims=("day", "kind"), predict="step")
    assert model.named_vars_to_dims["x"] == ("day", "kind")
    assert np.array_equal(model.rvs_to_values[x].eval(), COUNTS[["Y", "X"]][1:])
    stay = np.exp(-0.5 * np.diff(COUNTS["time"]))
    assert_binomial(pm.draw(x, 300, random_seed=1)[..., 1], COUNTS["X"].values[:-1], stay)
    other = np.array([[20, 40], [40, 20], [50, 10]])
    assert pm.logp(x, other).eval() == pytest.approx(stats.binom.logpmf([40, 20, 10], [60, 40, 20], stay), abs=1e-3)


def test_steps_follow_time_covariates_and_each_paths_rate():
    network = pf.ReactionNetwork(["time: t", "covariates: dose", "X -> 0 @ k * dose * 2^(t >= 1)"])
    table = pd.DataFrame({"path": list("aaabb"), "time": [0, 1, 2, 0, 1], "X": [60, 45, 9, 60, 50]})
    with pm.Model():
        options = {"observed": table.assign(dose=[1, 3, 3, 1, 1]), "predict": "step"}
        x = pf.SRN("x", network, rates={"k": {"a": 0.3, "b": 0.1}}, **options)
    assert_binomial(pm.draw(x, 200, random_seed=1)[..., 0], np.array([60, 45, 60]), np.exp([-0.3, -1.8, -0.1]))


def loo_pit(run, name, generator):
    """The manual's recipe for ArviZ 0.x, which smooths counts and cannot spread a term over the species."""
    if not az.__version__.startswith("0."):
        return az.loo_pit(run)[name].values
    seen, drawn = run["observed_data"][name].values, az.extract(run, "posterior_predictive")[name].values
    weights = az.psislw(-az.extract(run, "log_likelihood")[name].values)[0][:, None]
    seen, drawn = (counts + generator.random(counts.shape) for counts in (seen, drawn))
    return az.loo_pit(y=seen, y_hat=drawn, log_weights=np.broadcast_to(weights, drawn.shape))


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_loo_pit_of_steps_is_uniform_under_the_model_and_not_under_another():
    """The counts are correlated for 20 steps, so the ranks of whole paths would be too."""
    data = ARRIVALS.simulate({"make": 2}, initial={"X": 20}, times=np.arange(301) / 2, random_seed=1)
    found = []
    for network in (ARRIVALS, pf.ReactionNetwork(["0 -> X @ make", "X -> 0 @ 0.1 * 4"])):
        with pm.Model():
            pf.SRN("x", network, rates={"make": pm.LogNormal("make")}, observed=data, predict="step")
            fit = pf.fit_frem(draws=400, random_seed=1, progressbar=False)
            drawn = pm.sample_posterior_predictive(fit, random_seed=1, progressbar=False)
        groups = {name: group(fit, name) for name in ("posterior", "log_likelihood")}
        run = wrap(groups | {name: group(drawn, name) for name in ("observed_data", "posterior_predictive")}, {})
        found.append(loo_pit(run, "x", np.random.default_rng(1)).ravel())
    assert stats.kstest(found[0], "uniform").pvalue > 1e-4 > stats.kstest(found[1], "uniform").pvalue
    assert abs(np.corrcoef(found[0][1:], found[0][:-1])[0, 1]) < 4 / np.sqrt(300)
