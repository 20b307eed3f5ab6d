"""The state engine's values, derivatives and losses, against dense matrix exponentials."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.states.engine import MasterEquation
from tests.oracles import dense_paths, immigration_death, random_experiment, random_network

pytestmark = pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
IMMIGRATION = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])


def complete_experiment(seed):
    """The random experiment with every count seen exactly."""
    drawn, hidden = random_network(seed), random_experiment(seed).oracle
    rng = np.random.default_rng(seed)
    table = dense_paths(drawn.oracle, drawn.species, [drawn.start] * 2, np.cumsum(rng.uniform(0.05, 0.8, 6)), rng)
    hidden.table, hidden.noise, hidden.initial, hidden.t0 = table, {}, {}, None
    return pf.ReactionNetwork(drawn.lines), table, drawn.rates, hidden


def filtered_experiment(seed):
    experiment = random_experiment(seed)
    return *experiment.inputs(pf), experiment.values, experiment.oracle


def differences(function, x, h=2e-3):
    """The gradient and the Hessian, by central differences."""
    steps = h * np.eye(len(x))
    slope = [(function(x + a / 100) - function(x - a / 100)) / (h / 50) for a in steps]
    bend = np.zeros((len(x), len(x)))
    for i, k in zip(*np.triu_indices(len(x)), strict=True):
        a, b = steps[i], steps[k]
        corners = function(x + a + b) + function(x - a - b) - function(x + a - b) - function(x - a + b)
        bend[i, k] = bend[k, i] = corners / (4 * h**2)
    return np.array(slope), bend


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("make", [complete_experiment, filtered_experiment], ids=["complete", "filtered"])
def test_value_score_and_information(make, seed):
    network, data, rates, oracle = make(seed)
    problem = pose(bind(network, data))
    parameters = problem.series.parameters
    values = parameters.inward(np.array([rates[name] for name in parameters.names]), "rates")

    def truth(logs):
        return oracle.loglik(dict(zip(parameters.names, parameters.outward(np.exp(logs)), strict=True)))

    engine = MasterEquation(problem)
    here = engine.evaluate(values)
    slope, bend = differences(truth, np.log(values))
    assert here.value == pytest.approx(oracle.loglik(rates), abs=1e-5)
    np.testing.assert_allclose(here.score, slope, atol=1e-4)
    np.testing.assert_allclose(here.information, -bend, atol=1e-3, rtol=1e-3)
    np.testing.assert_allclose(engine.intervals(here).logp, oracle.pointwise(rates), atol=1e-5)


def two_species(seed, size):
    """Two independent counts, whose sets are too dear to be made precise for nothing, and their log-likelihood."""
    network = pf.ReactionNetwork([f"0 <-> {name} @ birth, death" for name in "XY"])
    rates, times = {"birth": size, "death": 1.0}, np.arange(4.0)
    data = network.simulate(rates, initial={"X": size, "Y": size // 3}, times=times, random_seed=seed)

    def truth(birth, death):
        paths = [data[name].values[0].astype(int) for name in "XY"]
        return sum(np.log(immigration_death(*x[k : k + 2], 1.0, birth, death)) for x in paths for k in range(3))

    return pose(bind(network, data)), truth


@pytest.mark.parametrize("seed", range(2))
def test_the_reported_loss_bounds_the_true_loss_of_loose_sets(seed):
    problem, truth = two_species(seed, 60)
    engine = MasterEquation(problem, loss=1.0)
    for values in ([60.0, 1.0], [62.0, 1.0], [85.0, 0.8]):  # the sets are made, kept, and grown again
        here = engine.evaluate(np.array(values))
        assert 1e-7 < truth(*values) - here.value <= here.truncation < 0.03


def test_tighter_sets_lose_less():
    problem, truth = two_species(0, 60)
    engine, values = MasterEquation(problem, loss=1.0), np.array([60.0, 1.0])
    loose = engine.evaluate(values)
    assert engine.tighten(0.01)
    tight = engine.evaluate(values)
    assert 0 <= truth(*values) - tight.value <= tight.truncation < loose.truncation / 10


def test_the_sets_follow_the_rates_far_away_and_back():
    counts = [3, 9, 14, 8]
    engine = MasterEquation(pose(bind(IMMIGRATION, pd.DataFrame({"time": range(4), "X": counts}))))
    for birth, death in [(5, 0.5), (300, 2), (0.01, 0.001), (2000, 200), (5, 0.5)]:
        truth = sum(np.log(immigration_death(*counts[k : k + 2], 1, birth, death)) for k in range(3))
        assert engine.evaluate(np.array([birth, death], float)).value == pytest.approx(truth, abs=1e-4)
