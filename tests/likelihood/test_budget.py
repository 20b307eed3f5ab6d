"""What a fit's budget counts, and what happens when it ends."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood import budget, choice
from pymc_frem.likelihood.engine import Look
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.recipe import Recipe

DEATH = pf.ReactionNetwork("X -> 0 @ k")
FEW = pd.DataFrame({"time": [0, 1, 2], "X": [50, 31, 20]})
MLE = -np.log(51 / 81)
FAR = {"initvals": {"k": 5.0}, "phase_one": "none", "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture
def tiny_default(monkeypatch):
    monkeypatch.setattr(choice, "budget_for", lambda *_: 1.0)


@pytest.mark.parametrize("look", list(Look))
@pytest.mark.parametrize(("max_events", "counted"), [(None, True), (1e9, False)])
def test_states_spend_from_the_default_budget_alone(look, max_events, counted):
    engine = Recipe("auto", max_events=max_events).make(pose(bind(DEATH, FEW)), Seed(1))
    engine.evaluate(np.array([0.5]))
    before = engine.spent
    fork = engine.fork(1e8, look)
    fork.evaluate(np.array([0.7]))
    assert (before > 0, fork.spent > 0, engine.events) == (counted, counted, 0)
    assert engine.spent == pytest.approx(before + fork.spent)


def test_a_climb_on_states_that_uses_up_the_default_budget_says_so(tiny_default, monkeypatch):
    monkeypatch.setattr(choice, "_EVALUATIONS", 0)
    with pytest.warns(pf.ConvergenceWarning, match="still moving"):
        assert not pf.fit_frem(DEATH, FEW, **FAR)["fit"]["converged"]
    given = pf.fit_frem(DEATH, FEW, max_events=1, **FAR)["fit"]
    assert given["converged"]
    assert given["estimate"].item() == pytest.approx(MLE, rel=1e-3)


def test_the_default_budget_grows_with_what_the_data_cost_on_states(tiny_default):
    fit = pf.fit_frem(DEATH, FEW, random_seed=1, progressbar=False)["fit"]
    assert fit["converged"]
    assert fit["estimate"].item() == pytest.approx(MLE, rel=1e-3)


def test_a_few_paths_that_run_away_count_as_the_lanes_that_wait_for_them():
    network = pf.ReactionNetwork(["0 -> B @ 0.02", "B -> 2 B @ k", "A + B -> B @ 1e-9"])
    data = pf.Observations(pd.DataFrame({"time": [0, 1], "A": [1, 1]}), initial={"B": 0})
    engine = ParticleFilter(pose(bind(network, data)).sequences, Seed(1), budget.Budget(1e8), meeting=1.0)
    engine.aim(np.array([10.0]))
    engine.paths[:] = 1000
    pieces = engine.evaluate(np.array([10.0])).contributions
    assert pieces.work.sum() > 5 * pieces.events.sum() > 0


def test_the_default_budget_follows_the_cost_only_while_the_likelihood_rises(tiny_default):
    data = pd.DataFrame({"time": [0, 1, 2, 3], "X": [20, 26, 17, 21]})
    engine = Recipe("auto").make(pose(bind(pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"]), data)), Seed(1))
    costs, sizes = [], []
    for rates in ([0.2, 0.01], [60.0, 3.0], [200.0, 10.0]):  # far too slow, about right, and needlessly fast
        costs.append(engine.evaluate(np.array(rates)).rough_cost)
        sizes.append(engine.budget.allowed)
    assert costs == sorted(set(costs))
    assert sizes == pytest.approx([40 * costs[0], 40 * costs[1], 40 * costs[1]])
