import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import gradient
from scipy import special, stats

import pymc_frem as pf
from tests.bayes.models import assert_faithful, nuts, recorded, sample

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
    return model_of(data, "exact")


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


@pytest.fixture(scope="module")
def posterior(exact):
    """The transformed variables (n, 2) on a grid, the exact log-likelihood there, and the posterior's weights."""
    points = np.mgrid[0.3:1.9:17j, -0.8:2.6:17j].reshape(2, -1).T
    loglik, p = recorded(exact, points, "seen")[0], special.expit(points[:, 1])
    weight = np.exp(loglik - loglik.max()) * stats.norm.pdf(points[:, 0], 1, 0.5) * p**14 * (1 - p) ** 6
    return points, loglik, weight / weight.sum()


@pytest.mark.slow
def test_a_surrogate_of_the_particle_filter_is_within_its_error(filtered, posterior):
    points, loglik, weight = posterior
    picks = np.random.default_rng(1).choice(len(points), 60, p=weight)
    assert_faithful(filtered, points[picks], loglik[picks], name="seen")


@pytest.mark.parametrize("sampler", ["NUTS", "PseudoMarginal"])
@pytest.mark.slow
def test_samplers_reach_the_exact_posterior_by_the_particle_filter(filtered, posterior, sampler):
    points, _, weight = posterior
    if sampler == "NUTS":
        table = pf.summary(nuts(filtered, np.cov(points.T, aweights=weight)))
    else:
        table = pf.summary(sample(filtered, 400, tune=100, step=pf.PseudoMarginal(model=filtered)))
    for name, values in (("b", np.exp(points[:, 0])), ("detection", special.expit(points[:, 1]))):
        assert table.loc[name, "mcse"] < 0.15 * np.sqrt(np.cov(values, aweights=weight, ddof=0))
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
