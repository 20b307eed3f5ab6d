"""Whole paths by leaps, against closed forms and against weighted draws from the prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf

DRIFTING = pf.ReactionNetwork(["step: 1", "B = brownian(sd)", "0 -> X @ a * exp(B)"])
REPORTED = {"measure": {"y": "change(X)"}, "noise": {"y": pf.BinomialNoise(0.1)}, "initial": {"X": 0}, "t0": 0}


def test_the_course_of_a_brownian_motion():
    reports = np.array([22, 41, 18])
    data = pf.Observations(pd.DataFrame({"time": [2, 4, 6], "y": reports}), **REPORTED)
    bridges = pf.sample_bridges(DRIFTING, data, {"a": 100, "sd": 0.3}, draws=500, random_seed=1)
    walks = np.random.default_rng(1).normal(0, 0.3, (400_000, 6)).cumsum(axis=1)
    rates = 10 * np.exp(np.column_stack([0 * walks[:, 0], walks[:, :-1]]))
    weight = stats.poisson.pmf(reports, rates.reshape(-1, 3, 2).sum(axis=2)).prod(axis=1)
    for power in (1, 2):
        found, mcse = bridges.expectation(lambda path, power=power: path.at(range(1, 7))[:, 1] ** power)
        assert (np.abs(found - np.average(walks**power, 0, weight)) < 4.5 * mcse).all()
    assert bridges.species == ("X", "B")
    np.testing.assert_array_equal(bridges.on_grid([3.5, 6])["B"][7, 0], bridges.path(7).at([3, 6])[:, 1])


def test_events_too_many_to_hold_are_leapt_with_their_doses_and_products():
    """Given the count at the end, the deaths before the middle are a binomial share of all of them."""
    network = pf.ReactionNetwork(["X -> D @ k", "at 0.5: 0 => D @ 7"])
    table = pd.DataFrame({"time": [2], "X": [1_353_000]})
    data = pf.Observations(table, noise={"X": pf.NormalNoise(500)}, initial={"X": 10**7, "D": 0}, t0=0)
    bridges = pf.sample_bridges(network, data, {"k": 1}, draws=100, random_seed=1)
    prior = stats.binom(10**7, np.exp(-2))
    last = prior.mean() + prior.var() / (prior.var() + 500**2) * (1_353_000 - prior.mean())
    found, mcse = bridges.expectation(lambda path: path.at([1, 2])[:, 0])
    middle = last + (10**7 - last) * (np.exp(-1) - np.exp(-2)) / (1 - np.exp(-2))
    np.testing.assert_allclose(found, [middle, last], atol=4.5 * mcse.max())
    path = bridges.path(0)
    assert path.reactions is None
    assert path.firings.sum(axis=0).tolist() == [10**7 - path["X"][-1], 7]
    assert path.at([0.49, 0.5]).sum(axis=1).tolist() == [10**7, 10**7 + 7]


def test_a_seed_fixes_the_paths_whatever_the_cores():
    data = pf.Observations(pd.DataFrame({"path": [0, 0, 1], "time": [2, 4, 3], "y": [22, 41, 30]}), **REPORTED)
    one, two = (
        pf.sample_bridges(DRIFTING, data, {"a": 100, "sd": 0.3}, draws=20, cores=cores, random_seed=1).at_rows()
        for cores in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_forecast_goes_on_from_where_the_rate_has_drifted_to(plt):
    reports = [10, 14, 12, 21, 19, 35, 47, 45, 75, 110, 98, 96]
    data = pf.Observations(pd.DataFrame({"time": range(1, 13), "y": reports}), **REPORTED)
    fit = pf.fit_frem(pf.ReactionNetwork(DRIFTING.text, constants={"sd": 0.25}), data, random_seed=1, progressbar=False)
    [forecast] = pf.plot_predictive(fit, until=14, var_names="y", draws=200)
    times, medians = forecast.lines[-1].get_data()
    assert times.tolist() == [13, 14]
    assert medians == pytest.approx(100, rel=0.3)
    [course] = pf.plot_paths(fit, var_names="B", draws=50)
    assert course.lines[-1].get_ydata()[-1] == pytest.approx(
        np.log(100 / (0.1 * fit["fit"]["estimate"].item())), abs=0.3
    )


def test_a_path_is_read_at_the_end_of_a_step_whatever_the_rounding():
    network = pf.ReactionNetwork(["step: 0.1", "0 -> X @ 1e7"])
    table = pd.DataFrame({"time": [1, 2], "X": [1e7, 2e7]})
    data = pf.Observations(table, noise={"X": pf.NormalNoise(1e5)}, initial={"X": 0}, t0=0)
    times = np.arange(1, 21) / 10
    found = pf.sample_bridges(network, data, draws=5, random_seed=1).on_grid(times)["X"]
    np.testing.assert_allclose(found[:, 0], np.tile(1e7 * times, (5, 1)), rtol=0.01)


def test_a_brownian_motion_goes_on_through_exact_counts():
    arrivals = [2, 3, 5, 7, 8, 9]
    table = pd.DataFrame({"time": range(7), "X": np.cumsum([0, *arrivals])})
    walks = np.random.default_rng(1).normal(0, 0.5, (400_000, 6)) * [0, 1, 1, 1, 1, 1]
    chances = stats.poisson.pmf(arrivals, 2 * np.exp(walks.cumsum(axis=1))).prod(axis=1)
    found = pf.loglik(DRIFTING, table, {"a": 2, "sd": 0.5}, random_seed=1)
    error = np.hypot(found.mcse, chances.std() / chances.mean() / 400_000**0.5)
    assert found.value == pytest.approx(np.log(chances.mean()), abs=4.5 * error)
    with pm.Model(), pytest.raises(ValueError, match="predict"):
        pf.SRN("y", DRIFTING, rates={"a": pm.HalfNormal("a"), "sd": 0.5}, observed=table, predict="step")
