"""Seeds, and the starts that phase I makes of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.phase_one import data_scale, meeting_gaps, phase_one
from pymc_frem.estimation.starts.seeds import chain_seeds, read_initvals
from pymc_frem.network.groups import Groups
from tests.cases import load

FORMS, TRUTH = ["moments", "joint", "intervals"], np.array([1.6, 0.4])


@pytest.fixture(scope="module")
def epidemic():
    """So large that it follows its ODE."""
    network = pf.ReactionNetwork(["S + I -> 2 I @ beta / 1e6", "I -> R @ gamma"])

    def slope(_, x):
        return TRUTH * [x[0] * x[1] / 1e6, x[1]] @ [[-1, 1, 0], [0, -1, 1]]

    times = np.cumsum([0, *[0.2, 0.5] * 8])
    s, i, _ = solve_ivp(slope, times[[0, -1]], [95e4, 5e4, 0], t_eval=times, rtol=1e-10).y.round()
    return transitions_of(bind(network, pd.DataFrame({"time": times, "S": s, "I": i, "R": 1e6 - s - i})))


@pytest.mark.parametrize("off", [[1, 1], [3, 1 / 3], [0.1, 10]])
@pytest.mark.parametrize(("form", "meeting"), [("moments", 0.5), *[(f, m) for f in FORMS[1:] for m in (0.5, 1.0)]])
def test_rates_are_recovered_from_nearly_deterministic_data(epidemic, form, meeting, off):
    np.testing.assert_allclose(phase_one(epidemic, TRUTH * off, form, meeting), TRUTH, rtol=0.02)


def test_the_scale_needs_no_seed(epidemic):
    np.testing.assert_allclose(data_scale(epidemic), TRUTH, rtol=0.02)


def test_no_phase_one_keeps_the_seed(epidemic):
    assert phase_one(epidemic, np.array([7.0, 9.0]), "none", 0.5).tolist() == [7, 9]


def test_the_reverse_ode_is_the_papers():
    transitions = transitions_of(bind(pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 2], "X": [90, 20]})))
    # Deaths are undone at the rate k (y + 1).
    exact = 90 * np.exp(-0.7 * 0.5) - (21 * np.exp(0.7 * 1.5) - 1)
    assert meeting_gaps(transitions, np.array([0]), np.array([0.7]), 0.25).item() == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("unit", [1e-7, 3600.0])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["sir", "decay"])
def test_a_change_of_time_unit_only_rescales_the_rates(name, form, unit):
    transitions = transitions_of(bind(*load(name)[1:]))
    schedule = replace(transitions.schedule, length=transitions.schedule.length * unit)
    rescaled = replace(transitions, duration=transitions.duration * unit, schedule=schedule)
    before, after = (phase_one(each, data_scale(each) * [2, 0.7], form, 0.5) for each in (transitions, rescaled))
    np.testing.assert_allclose(after * unit, before, rtol=0.01)


@pytest.mark.parametrize("name", ["decay", "birth_death", "sir", "dimer_loss", "gene_network", "wear", "eyam"])
def test_the_scale_has_the_maximums_order_of_magnitude(name):
    case, network, data = load(name)
    scale = dict(zip(network.parameters, data_scale(transitions_of(bind(network, data))), strict=True))
    assert all(0.1 < scale[p] / mle < 10 for p, mle in case["mle"].items())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("values", [[0, 0, 0], [5, 5, 5], [5, 0, 0], [1, 10**9, 3]])
def test_starts_are_positive_where_the_data_say_little(values, form):
    network = pf.ReactionNetwork(["X -> 2 X @ a", "X -> 0 @ b", "3 X -> X @ c"])
    transitions = transitions_of(bind(network, pd.DataFrame({"time": [0, 1, 2], "X": values})))
    start = phase_one(transitions, data_scale(transitions), form, 0.5)
    assert ((start > 0) & (start < np.inf)).all()


def test_seeds_spread_around_the_scale():
    seeds = chain_seeds(read_initvals(None, "ab", 3, Groups()), np.array([1e-4, 30.0]), 3, Seed(1))
    np.testing.assert_allclose(np.sort(seeds, axis=0), np.outer([1 / 3, 1, 3], [1e-4, 30]))


def test_given_values_are_seeds_as_they_stand():
    scale = np.array([1.0, 1.0])
    one = chain_seeds(read_initvals({"b": 50}, "ab", 4, Groups()), scale, 4, Seed(1))
    assert one[0, 1] == 50
    assert len(set(one[:, 1])) == 4
    assert (np.abs(np.log(one / [1, 50])) < 1.1).all()
    each = chain_seeds(read_initvals([{"a": 2, "b": 3}, {"b": 5, "a": 4}], "ab", 2, Groups()), scale, 2, Seed(1))
    assert each.tolist() == [[2, 3], [4, 5]]


@pytest.mark.parametrize("chains", [2, 3, 4, 5])
def test_no_two_chains_share_a_seed(chains):
    for seed in range(10):
        seeds = chain_seeds(read_initvals({"a": 2}, "a", chains, Groups()), np.ones(1), chains, Seed(seed))
        assert len(set(seeds[:, 0])) == chains


def test_a_hidden_count_that_grows_by_itself_does_not_start_in_the_billions():
    network = pf.ReactionNetwork(["B -> 0 @ death", "A -> 2 A @ split", "A -> 0 @ loss"])
    table = pd.DataFrame({"time": range(6), "B": [400, 240, 148, 88, 54, 33]})
    approximation = ApproximateFit(bind(network, pf.Observations(table, initial={"A": 4})))
    seed = np.array([1.0, 9.0, 4.0])
    death, split, loss = approximation.phase_one(seed, seed)
    assert 4 * np.exp(5 * (split - loss)) < 1000
    assert death == pytest.approx(0.5, rel=0.05)
