import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import gradient
from scipy import stats

import pymc_frem as pf

NETWORK = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ 0.5"])
TIMES = np.arange(1.0, 13.0)


@pytest.fixture(scope="module")
def data():
    counts = NETWORK.simulate({"birth": 3}, initial={"X": 4}, times=TIMES, paths=2, random_seed=1)
    seen = counts.copy(data={"X": np.random.default_rng(1).binomial(counts["X"].values, 0.7).astype(float)})
    seen["X"][0, 3] = np.nan
    return pf.Observations(seen, noise={"X": pf.BinomialNoise("p")}, initial={"X": stats.poisson(4)}, t0=0)


def model_of(data, likelihood):
    with pm.Model() as model:
        rates = {"birth": pm.LogNormal("b", 1, 0.5), "p": pm.Beta("detection", 14, 6)}
        pf.SRN("seen", NETWORK, rates=rates, observed=data, likelihood=likelihood)
    return model


@pytest.fixture(scope="module")
def exact(data):
    return model_of(data, "auto")


@pytest.fixture(scope="module")
def filtered(data):
    return model_of(data, "frem")


@pytest.mark.parametrize(("birth", "p"), [(3.0, 0.7), (9.0, 0.2)])
def test_the_exact_filter_and_its_gradient(exact, data, birth, p):
    truth = pf.loglik(NETWORK, data, {"birth": birth, "p": p}, method="exact")
    terms = exact.logp(exact["seen"], sum=False)[0]
    both = exact.compile_fn(
        [terms, gradient(terms.sum(), exact.value_vars)], inputs=exact.value_vars, mode="FAST_COMPILE"
    )
    logp, slope = both({"b_log__": np.log(birth), "detection_logodds__": np.log(p / (1 - p))})
    np.testing.assert_allclose(logp, truth.pointwise.reshape(2, -1).sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(slope, truth.gradient * [birth, p * (1 - p)], atol=1e-3)


def test_asking_for_nuts_on_a_particle_filter_is_explained(filtered):
    with filtered, pytest.raises(pf.ModelError, match="PseudoMarginal"):
        pm.sample(5, tune=5, chains=1, progressbar=False)


def test_pseudo_marginal_reaches_the_exact_posterior(exact, filtered):
    logp = exact.compile_logp(mode="FAST_COMPILE")
    births, odds = np.meshgrid(np.linspace(0.3, 1.9, 17), np.linspace(-0.8, 2.6, 17))
    height = np.vectorize(lambda b, o: logp({"b_log__": b, "detection_logodds__": o}))(births, odds)
    weight = np.exp(height - height.max()) / np.exp(height - height.max()).sum()
    with filtered:
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        table = pf.summary(pm.sample(400, tune=100, chains=2, cores=1, step=pf.PseudoMarginal(), **options))
    for name, values in (("b", np.exp(births)), ("detection", 1 / (1 + np.exp(-odds)))):
        assert table.loc[name, "mcse"] < 0.15 * np.sqrt(np.cov(values.ravel(), aweights=weight.ravel(), ddof=0))
        assert abs(table.loc[name, "estimate"] - (weight * values).sum()) < 4.5 * table.loc[name, "mcse"]


def test_predictive_draws_are_measurements(exact):
    drawn = pm.draw(pm.do(exact, {"b": 3.0, "detection": 0.6})["seen"], 300, random_seed=1)[:, :12, 0]
    mean = 0.6 * (6 - 2 * np.exp(-0.5 * TIMES))  # a thinned Poisson count is Poisson
    assert (np.abs(drawn.mean(axis=0) - mean) < 4.5 * np.sqrt(mean / 300)).all()


def test_a_fit_in_the_model_names_the_noise_as_the_model_does():
    counts = NETWORK.simulate({"birth": 5}, initial={"X": 10}, times=range(1, 40), random_seed=2)
    noisy = counts + np.random.default_rng(2).normal(0, 3, counts["X"].shape)
    data = pf.Observations(noisy, noise={"X": pf.NormalNoise("sd")}, initial={"X": 10}, t0=0)
    with pm.Model():
        pf.SRN("seen", NETWORK, rates={"birth": 5.0, "sd": pm.HalfNormal("error", 3)}, observed=data, likelihood="frem")
        inside = pf.summary(pf.fit_exact(progressbar=False))
    fixed = pf.ReactionNetwork(["0 -> X @ 5", "X -> 0 @ 0.5"])
    outside = pf.summary(pf.fit_exact(fixed, data, progressbar=False))
    assert inside.loc["error", "estimate"] == pytest.approx(outside.loc["sd", "estimate"], rel=1e-3)
