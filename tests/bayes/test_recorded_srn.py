"""SRN on changes, totals, estimated starts and snapshots. Immigration and death keep every count Poisson."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.pytensorf import gradient
from scipy import stats

import pymc_frem as pf

CELL = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ 1"])
COUNTS = np.random.default_rng(1).poisson(4, 300)
SNAPSHOTS = pf.Observations(pd.DataFrame({"X": COUNTS}), stationary=True)
DECAY = pf.ReactionNetwork(["X -> R @ d"])
QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}


def reports(size="k", scale="rho", start="binomial(20, eta)"):
    table = pd.DataFrame({"time": range(1, 7), "cases": [9, 0, np.nan, 3, 0, 1]})
    noise = {"cases": pf.NegativeBinomialNoise(size, scale)}
    return pf.Observations(table, measure={"cases": "change(R)"}, noise=noise, initial={"X": start}, t0=0)


def terms_and_slope(model, point):
    terms = model.logp(model["seen"], sum=False)[0]
    outputs = [terms, gradient(terms.sum(), model.value_vars)]
    return model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)


@pytest.fixture(scope="module")
def cells():
    with pm.Model() as model:
        pf.SRN("seen", CELL, rates={"a": pm.Gamma("a", 2, 1)}, observed=SNAPSHOTS)
    return model


@pytest.mark.parametrize("a", [0.3, 4.0, 30.0])
def test_snapshots_have_a_term_each(cells, a):
    logp, slope = terms_and_slope(cells, {"a_log__": np.log(a)})
    np.testing.assert_allclose(logp, stats.poisson.logpmf(COUNTS, a), atol=1e-5)
    np.testing.assert_allclose(slope, (COUNTS - a).sum(), rtol=1e-5, atol=1e-3)


def test_pseudo_marginal_on_snapshots(cells):
    with cells:
        step = pf.PseudoMarginal()
        trace = pm.sample(200, tune=50, chains=2, step=step, var_names=["a"], compute_convergence_checks=False, **QUIET)
    row, exact = pf.summary(trace).loc["a"], stats.gamma(2 + COUNTS.sum(), scale=1 / 301)
    assert abs(row["estimate"] - exact.mean()) < 4.5 * row["mcse"] < exact.std()
    pickle.dumps(step._estimators)


def test_predicted_snapshots_follow_the_stationary_law(cells):
    drawn = pm.draw(pm.do(cells, {"a": 9.0})["seen"], 3, random_seed=1)
    assert drawn.shape == (3, 300, 1)
    assert abs(drawn.mean() - 9) < 4.5 * np.sqrt(9 / drawn.size)


def test_snapshots_with_a_rate_each():
    rates = np.array([1.0, 3.0, 8.0])
    with pm.Model() as model:
        data = pf.Observations(pd.DataFrame({"X": [2, 2, 5]}), stationary=True)
        pf.SRN("seen", CELL, rates={"a": pm.Exponential("a", 1, shape=3)}, observed=data)
    logp, slope = terms_and_slope(model, {"a_log__": np.log(rates)})
    np.testing.assert_allclose(logp, stats.poisson.logpmf([2, 2, 5], rates), atol=1e-5)
    np.testing.assert_allclose(slope, [2, 2, 5] - rates, atol=1e-4)


def test_reports_from_an_estimated_start():
    point = {"d": 0.4, "k": 3.0, "rho": 0.7, "eta": 0.6}
    with pm.Model() as model:
        pf.SRN("seen", DECAY, rates={name: pm.Exponential(name, 1) for name in point}, observed=reports())
    truth = pf.loglik(DECAY, reports(), point, method="exact")
    logp, slope = terms_and_slope(model, {f"{name}_log__": np.log(x) for name, x in point.items()})
    np.testing.assert_allclose(logp.sum(), truth.pointwise.sum(), atol=1e-3)
    np.testing.assert_allclose(slope, truth.gradient * list(point.values()), atol=1e-2)
    drawn = pm.draw(pm.do(model, point)["seen"], 300, random_seed=1)[..., 0]
    mean = 0.7 * 12 * -np.diff(np.exp(-0.4 * np.arange(7)))
    assert (np.abs(drawn.mean(axis=0) - mean) < 4.5 * drawn.std(axis=0) / np.sqrt(300)).all()


def test_the_filter_is_unbiased_for_reports():
    with pm.Model():
        rates = {"d": 0.4, "k": 3.0, "rho": 0.7, "eta": pm.Beta("eta", 2, 2)}
        design = pf.SRN("seen", DECAY, rates=rates, observed=reports(), likelihood="frem").owner.op.design
    exact = pf.loglik(DECAY, reports(), rates | {"eta": 0.5}, method="exact").pointwise.sum()
    estimate, values = design.unbiased(0.5, None), design.inward(np.array([[0.4, 3.0, 0.7, 0.5]]))
    ratios = np.exp([estimate(values, design.options.seed.child(k)) - exact for k in range(100)])
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.5


@pytest.mark.filterwarnings("ignore:The data barely determine")
@pytest.mark.parametrize("free", ["d", "eta"])
def test_a_fit_in_a_model_puts_numbers_into_the_noise_and_the_start(free):
    with pm.Model():
        rates = {"d": 0.4, "k": 3.0, "rho": 1.0, "eta": 0.6} | {free: pm.Beta("own", 1, 1)}
        pf.SRN("seen", DECAY, rates=rates, observed=reports())
        inside = pf.fit_frem(chains=1, **QUIET)
    network, start = (DECAY, 0.6) if free == "d" else (pf.ReactionNetwork(["X -> R @ 0.4"]), "eta")
    outside = pf.fit_exact(network, reports(3.0, 1.0, f"binomial(20, {start})"), chains=1, **QUIET)
    table = pf.compare({"inside": inside, "outside": outside})
    assert table["estimate"].iloc[0] == pytest.approx(table["estimate"].iloc[1], rel=0.02)


def test_an_empty_cell_differs_from_a_change_of_minus_one():
    table = pd.DataFrame({"time": [1, 2, 3], "net": [-1, np.nan, 2]})
    data = pf.Observations(table, measure={"net": "change(X)"}, initial={"X": 3}, t0=0)
    with pm.Model():
        seen = pf.SRN("seen", CELL, rates={"a": pm.Exponential("a", 1)}, observed=data)
    assert seen.owner.op.design.observed.ravel().tolist() == [-1, -1e30, 2]


def test_a_start_too_wide_to_solve_leads_the_sampler_back():
    with pm.Model() as model:
        rates = {"d": 0.4, "k": 3.0, "rho": 0.7, "m": pm.Exponential("m", 1)}
        pf.SRN("seen", DECAY, rates=rates, observed=reports(start="poisson(m)"))
    (near, _), (far, slope) = (terms_and_slope(model, {"m_log__": np.log(m)}) for m in (20.0, 1e6))
    assert far.sum() < near.sum() - 20
    assert slope < 0
