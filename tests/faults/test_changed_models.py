"""A PyMC model is fitted and sampled as it now stands, whatever it was when its SRN was made."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_frem as pf
from tests.bayes.models import recorded, sample
from tests.faults.inputs import DECAY, QUIET, fit

COUNTS = pd.DataFrame({"time": range(5), "X": [100, 74, 55, 41, 30]})
pytestmark = pytest.mark.filterwarnings("ignore:No safe default transform")


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def decay_loglik(k, counts=(100, 74, 55, 41, 30)):
    return stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-k)).sum()


def in_model(model):
    return pf.summary(pf.fit_frem(model=model, **QUIET))


@pytest.mark.parametrize("fixed", [False, True])
def test_misread_stages_are_fitted_in_a_model_as_outside_it(fixed):
    network, noise = pf.ReactionNetwork("Well -> Ill @ k"), pf.Misclassification({"Ill": {"Well": "missed"}})
    design = {"initial": "Well", "times": range(5), "paths": 60, "state": "state", "noise": noise, "random_seed": 1}
    data = network.simulate({"k": 0.4, "missed": 0.2}, **design)
    outside = pf.summary(fit(network, data))
    with pm.Model() as model:
        missed = outside.loc["missed", "estimate"] if fixed else pm.Beta("missed", 1, 1)
        pf.SRN("y", network, rates={"k": pm.LogNormal("k"), "missed": missed}, observed=data)
    inside = in_model(model)
    assert inside.attrs["loglik"] == pytest.approx(outside.attrs["loglik"], abs=1e-3)
    assert inside.loc["k", "estimate"] == pytest.approx(outside.loc["k", "estimate"], rel=0.005)


def test_pm_observe_gives_an_srn_other_counts():
    with pm.Model() as model:
        pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k", -1.5, 1)}, observed=COUNTS)
    other = pm.observe(model, {"y": np.array([[90], [82], [74], [67]])})
    assert in_model(other).loc["k", "estimate"] == pytest.approx(0.1, abs=0.002)
    value, error = recorded(other, [[np.log(0.11)]])
    assert abs(value - decay_loglik(0.11, np.array([100, 90, 82, 74, 67]))) < 0.02 > error
    with other:
        assert pf.summary(sample(other, 60, tune=20, step=pf.PseudoMarginal())).loc["k", "estimate"] < 0.15
    assert in_model(model).loc["k", "estimate"] == pytest.approx(0.3, abs=0.002)


def test_steps_and_comparisons_follow_pm_observe():
    with pm.Model() as model:
        pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k")}, observed=COUNTS, predict="step", likelihood="exact")
    counts = np.array([100, 50, 25, 12, 6])
    other = pm.observe(model, {"y": counts[1:, None]})
    result = pf.fit_frem(model=other, draws=100, **QUIET)
    drawn = pm.sample_posterior_predictive(result, model=other, var_names=["y"], **QUIET)["posterior_predictive"]["y"]
    assert (np.abs(drawn.values[0, :, :, 0].mean(axis=0) - counts[:-1] / 2) < 0.45 * np.sqrt(counts[:-1])).all()
    old, new = (sample(own, 8, tune=2, chains=1, step=pm.Metropolis(model=own)) for own in (model, other))
    assert len(pf.compare({"fit": result, "new": new})) == 2  # with no warning
    with pytest.warns(UserWarning, match="`pm.observe` has given one of them other counts"):
        pf.compare({"old": old, "new": new})


def test_pm_observe_of_noisy_counts_is_refused():
    data = pf.Observations(COUNTS, noise={"X": pf.NormalNoise(2)}, initial={"X": 100})
    with pm.Model() as model:
        pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k")}, observed=data)
    with pytest.raises(pf.DataError, match="make a new one"):
        in_model(pm.observe(model, {"y": np.array([[90.0], [82], [74], [67]])}))


def swapped(model):
    pm.set_data({"centre": 0.3, "spare": 0.9}, model)
    yield model
    pm.set_data({"centre": 0.9, "spare": 0.3}, model)
    yield model


def frozen(model):
    for centre in (0.3, 0.9):
        pm.set_data({"centre": centre}, model)
        yield freeze_dims_and_data(model)


CHANGES = {
    "swap": swapped,
    "freeze": frozen,
    "do": lambda model: (pm.do(model, {"centre": np.float64(centre)}) for centre in (0.3, 0.9)),
    "observe": lambda model: (pm.observe(model, {"gauge": np.log(centre)}) for centre in (0.3, 0.9)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_surrogate_is_made_anew_for_a_changed_model(change):
    with pm.Model() as model:
        centre, spare = pm.Data("centre", 0.3), pm.Data("spare", 0.9)
        k = pm.LogNormal("k", np.log(centre) + 0 * spare, 1.0 if change == "observe" else 0.01)
        if change == "observe":
            pm.Normal("gauge", np.log(k), 0.01, observed=0.0)
        design = pf.SRN("y", DECAY, rates={"k": k}, observed=COUNTS).owner.op.design
    for changed, rate in zip(CHANGES[change](model), (0.3, 0.88), strict=True):
        changed.logp()
        made = design.surrogate
        assert not made.beyond(np.log([[rate]])).any()
        assert recorded(changed, [[np.log(rate)]])[0] == pytest.approx(decay_loglik(rate), abs=0.05)
        assert design.surrogate is made  # and it is not made again for the same model


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Truncated("b", pm.Exponential.dist(1), upper=2),
        lambda: pm.Censored("b", pm.Exponential.dist(1), lower=None, upper=2),
        lambda: pm.Censored("b", pm.Normal.dist(), lower=0, upper=2),
        lambda: pm.Mixture("b", [0.5, 0.5], [pm.Exponential.dist(1), pm.Uniform.dist(0, 2)], default_transform=None),
    ],
)
def test_a_variable_keeps_to_its_prior_s_support(prior):
    with pm.Model() as model:
        pf.SRN("y", DECAY, rates={"k": 0.5 + prior()}, observed=COUNTS, likelihood="exact")
    with pytest.warns(UserWarning, match="best explained if b is 0"):
        assert in_model(model).loc["b", "estimate"] == 0


def test_an_estimate_in_a_gap_of_its_prior_is_pointed_out():
    with pm.Model() as model:
        parts = [pm.Uniform.dist(0.1, 0.2), pm.Uniform.dist(0.4, 0.5)]
        k = pm.Mixture("k", [0.5, 0.5], parts, default_transform=None, initval=0.15)
        pf.SRN("y", DECAY, rates={"k": k}, observed=COUNTS, likelihood="exact")
    with pytest.warns(UserWarning, match="outside its prior's support"):
        in_model(model)


def test_a_stationary_law_that_is_too_wide_is_a_recorded_error():
    network = pf.ReactionNetwork(["0 -> X @ k", "X -> 0 @ 1"])
    data = pf.Observations(pd.DataFrame({"X": [3, 5, 2, 4]}), stationary=True)
    with pm.Model() as model:
        pf.SRN("y", network, rates={"k": pm.LogNormal("k")}, observed=data, likelihood="exact")
    value, error = recorded(model, [[np.log(1e9)]])
    assert np.isfinite(value)
    assert error == np.inf


def test_a_noisy_first_row_can_be_part_of_the_value():
    table = COUNTS.assign(X=COUNTS["X"] + 0.5)
    data = pf.Observations(table, noise={"X": pf.NormalNoise(2)}, initial={"X": 100})
    with pm.Model() as model:
        k = pm.LogNormal("k", np.log(0.3), 0.1)
        usual = pf.SRN("usual", DECAY, rates={"k": k}, observed=data, likelihood="exact")
        whole = pf.SRN("whole", DECAY, rates={"k": k}, observed=data, likelihood="exact", first_row=True)
    assert model.rvs_to_values[usual].eval().ravel().tolist() == table["X"][1:].tolist()
    assert model.rvs_to_values[whole].eval().ravel().tolist() == table["X"].tolist()
    assert recorded(model, [[-1.2]], "whole")[0] == pytest.approx(recorded(model, [[-1.2]], "usual")[0])
    assert stats.kstest(pm.draw(whole, 200, random_seed=1)[:, 0, 0], stats.norm(100, 2).cdf).pvalue > 1e-4


def elpd(result):
    found = az.loo(result, pointwise=True)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning:arviz")
@pytest.mark.parametrize("sampled", [False, True])
def test_loo_takes_an_ended_series_and_leaves_weighted_paths_out_one_by_one(sampled):
    def result(data):
        if not sampled:
            return fit(DECAY, data)
        with pm.Model() as model:
            pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k")}, observed=data, likelihood="exact")
        draws = fit(DECAY, data, draws=200)["posterior"]["k"].values
        run = az.from_dict({"posterior": {"k": draws}}) if az.__version__ >= "1" else az.from_dict({"k": draws})
        return pm.compute_log_likelihood(run, model=model, progressbar=False)

    paths = [[6, 3, 0, 0], [6, 4, 1, 0], [6, 1, 1, 1]]
    table = pd.DataFrame(
        [(k, t, x) for k, own in enumerate(paths) for t, x in enumerate(own)], columns=["path", "t", "X"]
    )
    written_out = pd.concat(table.assign(path=table["path"] + 3 * k) for k in range(10))
    weighted = elpd(result(pf.Observations(table.assign(n=10), weight="n")))
    assert weighted == pytest.approx(elpd(result(written_out)), abs=0.3)
    assert weighted == pytest.approx(fit(DECAY, written_out)["fit"]["loglik"].item() - 1.2, abs=1.0)
