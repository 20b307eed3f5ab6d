"""The surrogate against independent answers, at draws from the true posterior. Little here needs a sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from tests.bayes.models import DATA, MEDIANS, NETWORK, SIGMA, assert_faithful, build, grid, pointwise, recorded, shared

ARRIVALS = pf.ReactionNetwork("0 -> X @ k")
COUNTS = pd.DataFrame({"time": [0, 1, 2, 3], "X": [0, 9, 20, 28]})


def assert_follows_the_posterior(model, medians=MEDIANS, sigma=SIGMA, most=0.15):
    logs, weight = grid(medians, sigma)
    logs = logs[np.random.default_rng(1).choice(len(logs), 60, p=weight / weight.sum())]
    assert_faithful(model, logs, pointwise(*np.exp(logs).T[..., None, None, None]).sum(axis=1), most)


@pytest.mark.parametrize(("likelihood", "most"), [("auto", 0.02), ("frem", 0.15)])
def test_it_is_within_its_recorded_error(likelihood, most):
    assert_follows_the_posterior(shared(likelihood), most=most)
    assert shared(likelihood)["y"].owner.op.design.surrogate is not None


@pytest.mark.parametrize("likelihood", ["auto", "frem"])
@pytest.mark.parametrize("medians", [(5.0, 1.3), (25.0, 4.0)], ids=["3 errors", "7 errors"])
def test_a_prior_far_from_the_maximum_needs_no_second_run(likelihood, medians):
    assert_follows_the_posterior(build(likelihood, medians, 0.05), medians, 0.05)


def test_beyond_it_the_exact_engine_takes_over_or_the_error_is_large():
    logs = np.log([[60.0, 12.0], [0.01, 3.0], [40.0, 0.01]])
    exact = pointwise(*np.exp(logs).T[..., None, None, None]).sum(axis=1)
    value, error = recorded(shared("auto"), logs)
    np.testing.assert_allclose(value, exact, atol=1e-3)
    assert (error <= 1e-12).all()
    assert (recorded(shared("frem"), logs)[1] > 1).all()


def test_two_srns_that_pull_a_shared_rate_apart():
    with pm.Model() as model:
        k = pm.LogNormal("k", 2, 1)
        pf.SRN("y", ARRIVALS, rates={"k": k}, observed=COUNTS, likelihood="frem")
        pf.SRN("z", ARRIVALS, rates={"k": k}, observed=COUNTS.assign(X=[0, 60, 130, 190]))
    k = stats.gamma(218, scale=1 / 6).ppf(np.linspace(0.01, 0.99, 20))[:, None]
    assert_faithful(model, np.log(k), stats.poisson.logpmf([9, 11, 8], k).sum(axis=1))
    assert_faithful(model, np.log(k), stats.poisson.logpmf([60, 70, 60], k).sum(axis=1), name="z")


def test_a_rate_for_each_path():
    with pm.Model() as model:
        rates = {"birth": pm.LogNormal("birth", 0.4, 0.5, shape=3), "death": 0.4}
        pf.SRN("y", NETWORK, rates=rates, observed=DATA, likelihood="frem", bank_size=8000)
    line = np.linspace(-2.6, 3.4, 121)
    each = pointwise(np.exp(line)[:, None, None, None], 0.4).reshape(-1, 3, 4).sum(axis=-1)
    weight, random = np.exp(each - (line[:, None] - 0.4) ** 2 / 0.5), np.random.default_rng(1)
    picks = np.transpose([random.choice(len(line), 40, p=own / own.sum()) for own in weight.T])
    assert_faithful(model, line[picks], each[picks, np.arange(3)].sum(axis=1), 0.25)


@pytest.mark.parametrize("likelihood", ["auto", "frem"])
def test_a_flat_prior_whose_start_is_a_rate_of_zero(likelihood):
    with pm.Model() as model:
        pf.SRN("y", ARRIVALS, rates={"k": pm.Flat("k")}, observed=COUNTS, likelihood=likelihood)
    k = stats.gamma(29, scale=1 / 3).ppf(np.linspace(0.01, 0.99, 20))[:, None]
    assert_faithful(model, k, stats.poisson.logpmf([9, 11, 8], k).sum(axis=1))
    assert recorded(model, [[-1.0]])[0] == -np.inf


def test_it_follows_new_data_and_an_intervention():
    with pm.Model() as model:
        k = pm.LogNormal("k", pm.Data("centre", 2.0), 0.02)
        pf.SRN("y", ARRIVALS, rates={"k": k * pm.LogNormal("dose", 0, 0.02)}, observed=COUNTS, likelihood="frem")
    steps = np.linspace(-0.05, 0.05, 5)[:, None]

    def assert_covers(own, points, log_rate):
        assert_faithful(own, points, stats.poisson.logpmf([9, 11, 8], np.exp(log_rate + steps)).sum(axis=1))

    assert_covers(model, np.c_[2 + steps, 0 * steps], 2.0)
    pm.set_data({"centre": 3.0}, model=model)
    assert_covers(model, np.c_[2.99 + steps, 0 * steps], 2.99)
    assert_covers(pm.do(model, {"dose": 0.25}), 3 + steps, 3 + np.log(0.25))


def capped(likelihood):
    """The law is negative at the last count once `c` passes 13 / 12, which is well inside the posterior."""
    table = pd.DataFrame({"time": [0, 1, 2], "X": [0, 9, 12]})
    with pm.Model() as model:
        rates = {"b": 13.0, "c": pm.Normal("c", 1.0, 0.1)}
        pf.SRN("y", pf.ReactionNetwork("0 => X @ b - c * X"), rates=rates, observed=table, likelihood=likelihood)
    return model


def test_a_law_that_is_invalid_nearby_is_left_to_the_exact_engine():
    points = np.linspace(0.7, 1.3, 13)[:, None]
    value = recorded(capped("auto"), points)[0]
    np.testing.assert_allclose(value, recorded(capped("exact"), points)[0], atol=1e-3)
    np.testing.assert_array_equal(np.isfinite(value), points[:, 0] < 13 / 12)


def test_with_no_exact_engine_such_a_law_warns_and_the_error_is_recorded():
    """With no arrival of Y, the posterior is highest where its law turns negative."""
    with pm.Model() as model:
        network, table = pf.ReactionNetwork(["0 -> X @ 9 * k", "0 -> Y @ k - 1"]), COUNTS.assign(Y=0)
        pf.SRN("y", network, rates={"k": pm.LogNormal("k", 0, 0.3)}, observed=table, likelihood="frem")
    with pytest.warns(pf.ConvergenceWarning, match="surrogate of an SRN has an error"):
        model.logp()
    assert (recorded(model, [[-0.05], [0.2]])[1] > 0.5).all()


def two_steps(first, second):
    """Only the end of two hidden steps is seen, so their rates can change places."""
    network = pf.ReactionNetwork(["A -> B @ a", "B -> C @ b"])
    start = {"A": 60, "B": 0, "C": 0}
    counts = network.simulate({"a": 2.0, "b": 0.3}, initial=start, times=[0.5, 1.5, 4], paths=4, random_seed=1)
    data = pf.Observations(counts[["C"]], initial=start, t0=0)
    with pm.Model() as model:
        rates = {"a": pm.LogNormal("a", *first), "b": pm.LogNormal("b", *second)}
        pf.SRN("y", network, rates=rates, observed=data, likelihood="frem", bank_size=8000)
    return model


@pytest.mark.slow
def test_a_second_mode_warns():
    with pytest.warns(pf.ConvergenceWarning, match="another mode, near a = "):
        two_steps((0, 0.7), (0, 0.7)).logp()


@pytest.mark.slow
def test_a_mode_that_the_priors_rule_out_does_not():
    """The rough fit, which knows no priors, finds the other one."""
    assert recorded(two_steps((0.7, 0.3), (-1.2, 0.3)), np.log([[2.0, 0.3]]))[1] < 0.5
