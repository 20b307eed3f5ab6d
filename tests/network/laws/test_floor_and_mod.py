"""Laws that jump with `floor` and `mod`, against integrals that are worked out by hand and the master equation."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.costs import Costs
from pymc_frem.likelihood.limit import admission
from pymc_frem.network.laws import schedule
from tests.faults.inputs import fit
from tests.network.test_time import PATHS, assert_follows, slices, timed

TIMES = [-1.5, 2, 9.5]
INTEGRALS = {  # between those times
    "mod(t, 7) < 5": [2, 5.5],
    "2 + floor(t)": [6, 54.5],
    "mod(t, 2)": [3.875, 7.125],
    "mod(-t, -2)": [3.125, 7.875],
    "mod(t, 0.1)": [0.175, 0.375],
    "mod(floor(t), 2)": [2, 3.5],
    "floor(mod(t, 4) / 3)": [1, 2],
    "floor(1.5 + abs(t - 5) / 4)": [7.5, 11],
    "min(mod(t, 2), 1)": [2.875, 5.5],
    "exp(-mod(t, 1))": np.array([3, 7]) * (1 - np.exp(-1)) + [np.exp(-0.5) - np.exp(-1), 1 - np.exp(-0.5)],
    "1000 * (mod(t, 3) > 2.999)": [1, 3],
}


@pytest.mark.parametrize("law", INTEGRALS)
def test_arrivals_have_their_distribution_and_likelihood(law):
    network = timed(f"0 -> X @ k * ({law})")
    means = 2 * np.array(INTEGRALS[law])
    drawn = network.simulate({"k": 2}, initial={"X": 0}, t0=TIMES[0], times=TIMES, paths=PATHS, random_seed=1, cores=1)
    for arrivals, mean in zip(np.diff(drawn["X"].values).T, means, strict=True):
        assert_follows(arrivals, stats.poisson(mean))
    counts = np.ceil(means)
    found = pf.loglik(network, pd.DataFrame({"time": TIMES, "X": np.cumsum([0, *counts])}), {"k": 2}, random_seed=1)
    assert found.value == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-6 + 2 * found.mcse)
    assert found.mcse < 0.01


def test_each_jump_cuts_once():
    length, rate = slices("1 + floor(t / on)", [0, 49], [3, 14], covariates=[[1.25], [7]])
    np.testing.assert_allclose(length, [[1.25, 1.25, 0.5], [7, 7, 0]], atol=1e-12)
    np.testing.assert_allclose((length * rate).sum(axis=1), [5.25, 119])
    np.testing.assert_allclose(slices("mod(t, 7) < 5", [0], [14])[0], [[5, 2, 5, 2]])
    np.testing.assert_allclose(slices("t - 49 * floor(floor(t) / 49) < 0.5", [49], [1])[0], [[0.5, 0.5]])


def test_a_jump_without_bounds_is_passed_at_the_time_0():
    network = timed("0 -> X @ 500 * (1 + (-1)^floor(t))")
    drawn = network.simulate(initial={"X": 0}, t0=-0.5, times=[1.5], random_seed=1, max_events=10_000)
    assert drawn["X"].item() == pytest.approx(1000, abs=4.5 * 1000**0.5)


def test_jumps_that_share_a_cell_are_all_found(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_CELLS", 1)
    np.testing.assert_allclose(slices("floor(t)", [0.5], [30])[0], [[0.5, *[1] * 29, 0.5]])


def test_too_many_jumps_are_refused():
    with pytest.raises(pf.ModelError, match="change too often"):
        slices("floor(1e4 * t)", [0], [1])


def test_a_brief_last_stair_shows_its_parameter():
    data = pd.DataFrame({"time": [0, 1, 2, 2.0001], "X": [0, 10, 20, 25]})
    table = pf.summary(fit(timed("0 -> X @ k * r^floor(t / 2)"), data))
    assert (np.abs(table["estimate"] - [10, 5000]) < 0.05 * table["se"]).all()


def test_a_covariate_may_be_rounded():
    network = pf.ReactionNetwork(["covariates: age", "0 -> X @ k * (floor(age / 10) + mod(age, 10))"])
    data = pd.DataFrame({"time": [0, 1, 2], "X": [0, 6, 9], "age": [34, 20, 0]})
    assert pf.loglik(network, data, {"k": 1}).value == pytest.approx(stats.poisson.logpmf([6, 3], [7, 2]).sum(), 1e-5)


STAIRS = pf.ReactionNetwork(["X => 0 @ k * (mod(X, 3) - floor(-X / 2))"])


def moves():
    """The chances of each move of `STAIRS` in a unit of time, at k = 0.6."""
    rates = 0.6 * (np.arange(21) % 3 + (np.arange(21) + 1) // 2)
    return linalg.expm(np.diag(rates[1:], -1) - np.diag(rates))


def test_stairs_in_a_count_are_simulated():
    drawn = STAIRS.simulate({"k": 0.6}, initial={"X": 20}, times=[1], paths=PATHS, random_seed=1, cores=1)
    assert_follows(drawn["X"].values[:, 0], stats.rv_discrete(values=(range(21), moves()[20])))


@pytest.mark.parametrize("method", ["exact", "frem"])
def test_stairs_in_a_count_have_their_likelihood(method):
    counts = [20, 14, 8, 6, 2]
    data = pd.DataFrame({"time": range(5), "X": counts})
    found = pf.loglik(STAIRS, data, {"k": 0.6}, method=method, random_seed=1)
    assert found.value == pytest.approx(np.log(moves()[counts[:-1], counts[1:]]).sum(), abs=1e-5 + 4.5 * found.mcse)
    assert found.mcse < 0.1


@pytest.mark.parametrize(("law", "normal"), [("X / 2", True), ("floor(X / 2)", False)])
def test_stairs_in_a_count_are_not_taken_as_flat_by_the_gaussian_limit(law, normal):
    series = bind(pf.ReactionNetwork(f"X => 0 @ k * {law}"), pd.DataFrame({"time": [0, 1], "X": [1_000_000, 606_531]}))
    costs = Costs(pose(series), 0.05)
    assert admission._choose(costs, np.ones(1), np.ones(1, bool), 0.0)[0].tolist() == [normal]


@pytest.mark.parametrize(
    ("law", "mean"), [("floor(k * t)", 2), ("floor(k)", 2), ("mod(t, k)", 1.25), ("floor((0 * X + 3) / k)", 4)]
)
def test_a_jump_that_a_parameter_places_is_simulated_but_has_no_likelihood(law, mean):
    network = timed(f"0 => X @ {law}")
    drawn = network.simulate({"k": 1.5}, initial={"X": 0}, times=[2], paths=PATHS, random_seed=1, cores=1)
    assert_follows(drawn["X"].values[:, 0], stats.poisson(mean))
    with pytest.raises(pf.ModelError, match=r"jump of floor.*depends on the parameter 'k'"):
        pf.loglik(network, pd.DataFrame({"time": [0, 2], "X": [0, 3]}), {"k": 1.5})


def test_a_jump_in_time_that_a_count_places_has_no_likelihood():
    with pytest.raises(pf.ModelError, match=r"step floor\(t \+ X\) depends on a parameter or a count"):
        pf.loglik(timed("0 => X @ k * floor(t + X)"), pd.DataFrame({"time": [0, 2], "X": [0, 3]}), {"k": 1})
