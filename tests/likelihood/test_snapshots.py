"""Snapshots that share one solution, against closed forms and against the engine that solves each by itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.snapshots.engine import Snapshots, state_engine
from pymc_frem.likelihood.states.engine import MasterEquation

INDUCED = pf.ReactionNetwork(["0 -> M @ make", "M -> 0 @ decay"])
GENE = ["Off -> On @ rise * boost", "On -> Off @ 1.2", "On -> On + M @ make", "M -> 0 @ decay"]
OFF = {"initial": {"Off": 1, "On": 0, "M": 0}, "t0": 0}
DESIGNS = {
    "known start": (["boost = 1"], OFF),
    "stimulus": (["time: t", "boost = 1 + 3 * (t >= 0.3)"], OFF | {"stationary": True}),
    "doses": (["covariates: x", "boost = 1 + x", "at 0.7: M -> 0 @ 0.4"], OFF),
    "cell sizes": (["covariates: size", "boost = 1"], OFF | {"noise": {"M": pf.PoissonNoise("a * size", "0.5")}}),
    "feedback": (["boost = 1 / (1 + M / a)"], {"initial": OFF["initial"] | {"M": "poisson(3 * a)"}, "t0": 0}),
    "made": (["boost = 1", "born: 0 -> M @ a"], OFF | {"measure": {"y": "fired(born) + M"}}),
}
RATES = {"rise": 0.8, "make": 9.0, "decay": 0.7, "a": 1.4}


@pytest.mark.parametrize("name", DESIGNS)
def test_sharing_changes_no_value_and_no_derivative(name):
    (lines, options), random = DESIGNS[name], np.random.default_rng(1)
    network = pf.ReactionNetwork([*GENE, *lines])
    table = pd.DataFrame({"path": range(90), "time": [0.5, 1.0, 2.0] * 30, "y" if name == "made" else "M": 0})
    covariates = {"x": np.arange(90) % 2, "size": random.uniform(0.5, 1.5, 90)}
    plan = pf.Observations(table.assign(**{name: covariates[name] for name in network._declared.covariates}), **options)
    rates = {name: RATES[name] for name in bind(network, plan).parameters.names}
    problem = pose(bind(network, network.simulate(rates, like=plan, random_seed=1)))
    values, engine = np.array(list(rates.values())) * 1.1, state_engine(problem, loss=1e-5)
    alone = MasterEquation(problem, loss=1e-5)
    shared, apart = engine.evaluate(values), alone.evaluate(values)
    assert isinstance(engine, Snapshots)
    assert engine._counted
    np.testing.assert_allclose(shared.contributions.logp, apart.contributions.logp, atol=1e-5)
    for part in ("score", "complete", "information"):
        np.testing.assert_allclose(getattr(shared, part), getattr(apart, part), atol=0.02, rtol=1e-3)
    [each] = engine.by_piece(values[None], 0.1, 1e9)
    np.testing.assert_allclose(each.score, apart.contributions.score, atol=1e-3)
    ours, theirs = engine.intervals(shared), alone.intervals(apart)
    np.testing.assert_allclose(ours.firings, theirs.firings, atol=1e-3)


@pytest.mark.parametrize("outlier", [0, 70, pytest.param(900, marks=pytest.mark.slow)])
def test_a_cell_far_in_the_tail_has_its_true_chance(outlier):
    times, counts = np.tile([0.5, 2.0], 20), np.append(np.arange(39) % 13, outlier)
    data = pf.Observations(pd.DataFrame({"path": range(40), "time": times, "M": counts}), initial={"M": 0}, t0=0)
    found = pf.loglik(INDUCED, data, {"make": 6.0, "decay": 1.0}, method="exact")
    np.testing.assert_allclose(found.pointwise, stats.poisson.logpmf(counts, 6 * -np.expm1(-times)), atol=1e-4)


def test_a_set_follows_rates_that_move_far():
    counts = np.arange(30) % 11
    data = pf.Observations(pd.DataFrame({"path": range(30), "time": 1.0, "M": counts}), initial={"M": 0}, t0=0)
    engine = state_engine(pose(bind(INDUCED, data)))
    for make, decay in ((5, 1), (900, 150), (0.1, 0.01), (40, 2)):
        expected = stats.poisson.logpmf(counts, make / decay * -np.expm1(-decay)).sum()
        assert engine.evaluate(np.array([make, decay], float)).value == pytest.approx(expected, abs=1e-3)


def test_an_impossible_cell_is_named():
    table = pd.DataFrame({"path": range(12), "time": 1.0, "M": [*range(11), 40]})
    data = pf.Observations(table, initial={"M": "binomial(20, p)"}, t0=0)
    with pytest.raises(pf.DataError, match=r"path 11, time 1 \(M = 40\)"):
        pf.loglik(pf.ReactionNetwork("M -> 0 @ k"), data, {"k": 1.0, "p": 0.5})
