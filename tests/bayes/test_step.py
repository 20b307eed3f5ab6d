import numpy as np
import pymc as pm
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from tests.bayes.models import DATA, NETWORK, assert_exact_posterior, build, pointwise, sample, shared, shared_run


@pytest.fixture(scope="module")
def step():
    return pf.PseudoMarginal(model=shared("exact"))


def test_it_gives_the_exact_posterior_and_keeps_its_estimate(step):
    run = sample(shared("exact"), 600, step=step)
    assert_exact_posterior(run)
    stats = run["sample_stats"]
    changed = np.diff(stats["loglik_estimate"].values) != 0
    np.testing.assert_array_equal(changed, stats["accepted"].values[:, 1:])
    assert list(pf.summary(run).index) == ["birth", "death"]


@pytest.mark.parametrize("rates", [(1.5, 0.4), (3.0, 0.5)])
def test_the_estimate_is_unbiased_even_when_noisy(rates):
    design = shared("exact")["y"].owner.op.design
    estimate, values = design.unbiased(1.0, 40), np.array([rates])
    ratio = np.exp([estimate(values, Seed(k)) - pointwise(*rates).sum() for k in range(600)])
    assert 0.3 < ratio.std() < 3
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / len(ratio) ** 0.5


def test_no_state_leaks_between_chains_or_runs(step):
    # In two processes each chain has its own copy of the step.
    one, two, again = (sample(shared("exact"), 30, tune=60, step=step, cores=cores) for cores in (1, 2, 1))
    for other in (two, again):
        np.testing.assert_array_equal(one["posterior"]["birth"], other["posterior"]["birth"])
    assert not np.array_equal(*one["posterior"]["birth"].values)


@pytest.mark.slow
def test_it_works_beside_another_step_with_rates_for_each_path():
    with pm.Model() as model:
        birth, other = pm.LogNormal("birth", 0.4, 0.5, shape=3), pm.Bernoulli("other", 0.5)
        pf.SRN("y", NETWORK, rates={"birth": birth, "death": 0.4}, observed=DATA)
        run = sample(model, 600, step=[pf.PseudoMarginal(), pm.BinaryGibbsMetropolis([other])])
    logs = np.linspace(-2.6, 3.4, 61)
    loglik = pointwise(np.exp(logs)[:, None, None, None], 0.4).reshape(-1, 3, 4).sum(axis=-1)
    weight = np.exp(loglik - (logs[:, None] - 0.4) ** 2 / 0.5)
    table = pf.summary(run).loc[["birth[0]", "birth[1]", "birth[2]"]]
    assert (table["mcse"] < 0.2 * table["se"]).all()
    assert (np.abs(table["estimate"] - np.exp(logs) @ weight / weight.sum(axis=0)) < 4 * table["mcse"]).all()


@pytest.mark.slow
def test_it_works_on_a_model_built_around_a_run():
    model = build("exact", around=shared_run("exact"))
    assert_exact_posterior(sample(model, 600, step=pf.PseudoMarginal(model=model)))


def test_its_stand_in_for_the_surrogate_serves_no_other_use():
    with build("frem") as model:
        step = pf.PseudoMarginal()
        run = sample(model, 20, tune=10, chains=1, step=step)
        assert model["y"].owner.op.design.covered is None
        assert 0 < run["posterior"]["y_loglik_mcse"].values.max() < 1e-12
        pm.compute_log_likelihood(run, progressbar=False)
    rates = (run["posterior"][name].values[..., None, None, None] for name in NETWORK.parameters)
    np.testing.assert_allclose(run["log_likelihood"]["y"], pointwise(*rates), atol=0.3)


def test_it_must_move_all_that_the_rates_depend_on():
    with shared("exact") as model, pytest.raises(pf.ModelError, match="depend: death"):
        pf.PseudoMarginal([model["birth"]])


def test_it_needs_an_srn():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(pf.ModelError, match="no SRN"):
            pf.PseudoMarginal()
