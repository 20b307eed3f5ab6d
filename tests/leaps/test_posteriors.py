"""An SRN that only leaps can serve, against the posterior from a closed form."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from tests.bayes.models import assert_faithful, sample

NETWORK = pf.ReactionNetwork(["step: 1", "W = white(sd)", "0 -> X @ a * share * W"])
TABLE = pd.DataFrame({"path": np.repeat([0, 1], 6), "time": np.tile(range(1, 7), 2)})
TABLE["y"] = [31, 18, 40, 25, 36, 22, 55, 29, 47, 33, 62, 41]
DATA = pf.Observations(TABLE, measure={"y": "change(X)"}, noise={"y": pf.BinomialNoise(0.1)}, initial={"X": 0}, t0=0)


def terms(a, sd):
    """Thinned counts at a gamma rate are negative binomial. The result is (..., paths)."""
    a, sd = np.asarray(a)[..., None], np.asarray(sd)[..., None]
    logp = stats.nbinom.logpmf(TABLE["y"].values, sd**-2.0, 1 / (1 + 0.05 * a * sd**2))
    return logp.reshape(*logp.shape[:-1], 2, 6).sum(axis=-1)


def model_with(median, sigma):
    with pm.Model() as model:
        rates = {"a": pm.LogNormal("a", np.log(median), sigma), "sd": pm.LogNormal("sd", np.log(0.3), 0.5)}
        pf.SRN("y", NETWORK, rates=rates | {"share": 0.5}, observed=DATA)
    return model


def posterior(median, sigma):
    """A grid of logs (n, 2), with weights."""
    logs = np.stack(np.meshgrid(np.linspace(5.5, 7.8, 150), np.linspace(-3.5, 0.8, 150)), axis=-1).reshape(-1, 2)
    prior = stats.norm.logpdf(logs, np.log([median, 0.3]), [sigma, 0.5]).sum(axis=1)
    weight = np.exp(prior + terms(*np.exp(logs).T).sum(axis=1))
    return logs, weight / weight.sum()


@pytest.mark.parametrize("prior", [(700, 1.0), (1400, 0.08)], ids=["wide", "far from the top"])
def test_the_surface_covers_the_posterior_within_its_recorded_error(prior):
    logs, weight = posterior(*prior)
    points = logs[np.random.default_rng(1).choice(len(logs), 30, p=weight)]
    model = model_with(*prior)
    assert_faithful(model, points, terms(*np.exp(points).T).sum(axis=1))
    by_path = model.compile_logp([model["y"]], sum=False, mode="FAST_COMPILE")
    [found] = by_path({"a_log__": points[0, 0], "sd_log__": points[0, 1]})
    np.testing.assert_allclose(found, terms(*np.exp(points[0])), atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("pseudo_marginal", [False, True])
def test_samplers_draw_from_the_posterior(pseudo_marginal):
    model = model_with(700, 1.0)
    step = {"step": pf.PseudoMarginal(model=model)} if pseudo_marginal else {}
    run = sample(model, 1200 if pseudo_marginal else 400, **step)
    logs, weight = posterior(700, 1.0)
    for name, column in zip(("a", "sd"), logs.T, strict=True):
        off = np.log(run["posterior"][name].values) - weight @ column
        variance = weight @ (column - weight @ column) ** 2
        for values, truth in ((off, 0.0), (off**2, variance)):
            size = float(az.ess(values, method="mean"))
            assert size > 100
            assert abs(values.mean() - truth) < 4.5 * values.std() / size**0.5
    pf.summary(run)  # which would warn of draws beyond the surface


def test_a_prior_chooses_between_two_tops_of_the_likelihood():
    """The two rates can swap their values, and give the same likelihood."""
    network = pf.ReactionNetwork(["step: 1", "A -> B @ first", "B -> C @ second"])
    design = {"measure": {"y": "change(C)"}, "noise": {"y": pf.PoissonNoise(0.01)}, "t0": 0}
    plan = pf.Observations(
        pd.DataFrame({"time": range(2, 21, 2), "y": 1}), initial={"A": 10**6, "B": 0, "C": 0}, **design
    )
    data = network.simulate({"first": 0.1, "second": 0.7}, like=plan, random_seed=1)
    for medians in ([0.1, 0.7], [0.7, 0.1]):
        with pm.Model() as model:
            rates = {
                name: pm.LogNormal(name, np.log(x), 0.3) for name, x in zip(network.parameters, medians, strict=True)
            }
            pf.SRN("y", network, rates=rates, observed=data)
        found = pf.loglik(network, data, dict(zip(network.parameters, medians, strict=True)), random_seed=1)
        assert_faithful(model, [np.log(medians)], [found.value], 0.3)
