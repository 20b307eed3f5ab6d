import inspect

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem.results.containers import wrap
from tests.bayes.models import (
    DATA,
    MEDIANS,
    NETWORK,
    ORDERED,
    SIGMA,
    assert_exact_posterior,
    build,
    grid,
    nuts,
    pointwise,
    sample,
    shared,
    shared_run,
)

TIGHT = 0.05**2 * np.eye(2)


def posterior_of(logs):
    draws = {name: (("chain", "draw"), np.exp(logs[..., p])) for p, name in enumerate(NETWORK.parameters)}
    return wrap({"posterior": xr.Dataset(draws)}, {})


def rates_of(run):
    return [run["posterior"][name].values[..., None, None, None] for name in NETWORK.parameters]


@pytest.mark.parametrize("likelihood", ["exact", "frem"])
def test_nuts_gives_the_exact_posterior(likelihood):
    assert_exact_posterior(shared_run(likelihood))
    assert list(pf.summary(shared_run(likelihood)).index) == ["birth", "death"]


def test_the_error_in_the_trace_bounds_the_real_one():
    run = pm.compute_log_likelihood(shared_run("frem").copy(), model=shared("frem"), progressbar=False)
    real = run["log_likelihood"]["y"].values.sum(axis=-1) - pointwise(*rates_of(run)).sum(axis=-1)
    stated = run["posterior"]["y_loglik_mcse"].values
    assert np.median(stated) < 0.1
    assert stated.max() < 1
    assert abs(level := np.median(real)) < 0.3  # which all draws share
    assert (np.abs(real - level) < 4 * stated).all()


@pytest.mark.slow
def test_a_posterior_outside_the_surrogate_warns_and_around_mends_it():
    medians = (5.0, 1.3)
    elsewhere = posterior_of(np.log(MEDIANS) + 0.05 * np.random.default_rng(1).normal(size=(1, 100, 2)))
    first = nuts(build("frem", medians, 0.05, around=elsewhere), TIGHT / 4, 40, chains=1)
    with pytest.warns(pf.ConvergenceWarning, match="left the range of the surrogate of 'y'.*`around=`"):
        pf.summary(first)
    with pytest.warns(pf.ConvergenceWarning, match="The result 'first' may not be"):
        pf.compare({"first": first})
    logs, weight = grid(medians, 0.05)
    there = posterior_of(logs[np.random.default_rng(1).choice(len(logs), (1, 100), p=weight / weight.sum())])
    second = nuts(build("frem", medians, 0.05, around=there), TIGHT)
    pf.summary(second)
    assert_exact_posterior(second, medians, 0.05)


def test_around_must_be_a_run_of_the_same_model():
    with pm.Model(), pytest.raises(pf.ModelError, match="no draws of k"):
        pf.SRN("y", NETWORK, rates={"birth": pm.HalfNormal("k"), "death": 1}, observed=DATA, around=shared_run("exact"))


def test_posterior_predictive_draws_have_the_closed_form_moments():
    run = shared_run("exact")
    # A model of its own: PyMC 5 lists the observed variable twice afterwards, whatever its distribution.
    drawn = pm.sample_posterior_predictive(run, build("exact"), random_seed=1, progressbar=False)
    birth, death = (rate[..., 0] for rate in rates_of(run))
    stay = np.exp(-death * np.arange(1, 5))
    arrivals, survivors = birth / death * (1 - stay), ORDERED[:, :1] * stay
    counts = drawn["posterior_predictive"]["y"].values.reshape(2, -1, 3, 4)
    z = ((counts - survivors - arrivals) / np.sqrt(survivors * (1 - stay) + arrivals)).reshape(-1, 12)
    assert (np.abs(z.mean(axis=0)) < 4 / len(z) ** 0.5).all()
    assert (np.abs((z**2).mean(axis=0) - 1) < 4.5 * (z**2).std(axis=0) / len(z) ** 0.5).all()


@pytest.mark.slow
def test_loo_has_a_point_an_interval_and_prefers_the_right_network():
    with pm.Model() as hasty:  # the same level, reached at once
        network = pf.ReactionNetwork(["0 -> X @ k", "X -> 0 @ 5"])
        pf.SRN("y", network, rates={"k": pm.LogNormal("k", np.log(25), 0.1)}, observed=DATA)
    runs = {
        "right": pm.compute_log_likelihood(shared_run("exact").copy(), model=shared("exact"), progressbar=False),
        "hasty": pm.compute_log_likelihood(nuts(hasty, 0.1**2, 160), model=hasty, progressbar=False),
    }
    terms = runs["right"]["log_likelihood"]["y"]
    assert terms.dims == ("chain", "draw", "y_interval")
    np.testing.assert_allclose(terms, pointwise(*rates_of(runs["right"])), atol=1e-4)
    logs, weight = grid()
    inverse = np.exp(-pointwise(*np.exp(logs).T[..., None, None, None]))
    exact = -np.log(np.average(inverse, axis=0, weights=weight)).sum()
    drawn = np.exp(-terms.values)
    influence = (drawn / drawn.mean(axis=(0, 1))).sum(axis=-1)
    table = az.compare(runs)
    assert list(table.index) == ["right", "hasty"]
    loo = az.loo(runs["right"])
    error = influence.std() / float(az.ess(influence, method="mean")) ** 0.5
    assert error < 0.3
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 4 * error


def test_find_map_finds_the_mode():
    def loss(logs):
        return -pointwise(*np.exp(logs)).sum() - stats.lognorm.logpdf(np.exp(logs), SIGMA, scale=MEDIANS).sum()

    if "return_inferencedata" not in inspect.signature(pm.find_MAP).parameters:
        found = pm.find_MAP(model=shared("exact"), progressbar=False)
    else:
        options = {"return_inferencedata": True, "jitter": False}
        found = pm.find_MAP(model=shared("exact"), progressbar=False, **options)["posterior"]
    mode = np.exp(optimize.minimize(loss, np.log(MEDIANS)).x)
    np.testing.assert_allclose([found["birth"].item(), found["death"].item()], mode, rtol=1e-3)


# PyMC 5 says this of its own statistics when the chains have few stages.
@pytest.mark.filterwarnings("ignore:More chains:UserWarning")
@pytest.mark.slow
def test_smc_gives_the_exact_posterior():
    run = pm.sample_smc(
        200,
        model=shared("exact"),
        chains=2,
        cores=1,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert_exact_posterior(run)


@pytest.mark.slow
def test_the_script_of_the_manual():
    sir = pf.ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305})
    data = sir.simulate(
        {"beta": 1.66, "gamma": 0.44}, initial={"S": 300, "I": 5, "R": 0}, times=range(11), random_seed=1
    )
    with pm.Model() as model:
        beta, gamma = pm.LogNormal("beta", 0, 1), pm.LogNormal("gamma", 0, 1)
        pf.SRN("counts", sir, rates={"beta": beta, "gamma": gamma}, observed=data)
        mle = pf.fit_frem(random_seed=1, progressbar=False)
    table = pf.compare({"frem": mle, "nuts": sample(model, 80, tune=60)})
    exact = pf.summary(pf.fit_exact(sir, data, progressbar=False))
    for name, row in exact.iterrows():  # the priors are wide, and move a mean by under 0.1 standard errors
        found = table.loc[name]
        assert (found["mcse"] < 0.2 * row["se"]).all()
        assert (np.abs(found["estimate"] - row["estimate"]) < 4 * found["mcse"] + 0.1 * row["se"]).all()
