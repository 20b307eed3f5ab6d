"""Laws that change in time: their exact simulation, and their slices."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_frem as pf

PATHS = 4000


def timed(*lines):
    return pf.ReactionNetwork(["time: t", *lines])


def assert_follows(counts, distribution):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, this fails by chance once in 10,000 times."""
    grid = np.arange(counts.max() + 1)
    assert np.abs((counts[:, None] <= grid).mean(axis=0) - distribution.cdf(grid)).max() < 2.23 / np.sqrt(len(counts))


@pytest.mark.parametrize(
    ("law", "t0", "mean"),
    [
        ("2 * 5^(t >= 1.5)", 0, 3 + 15),
        ("1000 * (t > 1) * (t < 1.01)", 0, 10),
        ("4 * (sin(10 * t) > 0)", 0, 2 * np.pi),
        ("4 * (t == 1) + (t != 2)", 0, 3),
        ("5 * (1 + sin(2 * t))", 0, 15 + 2.5 * (1 - np.cos(6))),
        ("5 * (1 + cos(40 * t))", -2, 25 + (np.sin(120) + np.sin(80)) / 8),
        ("t^2", -3, 18),
        ("t * t - 2 * t + 1.0001", 0, 3.0003),
        ("abs(t - 1) + max(0, t - 2)", 0, 3),
        ("sqrt(t) + log(1 + t)", 0, 2 * np.sqrt(3) + 4 * np.log(4) - 3),
        ("500 * exp(-((t - 2) / 0.01)^2)", 0, 5 * np.sqrt(np.pi)),
        ("10 / (1 + exp((1 - t) / 0.001))", 0, 20),
        ("10 * hill(t, 1, 2)", 0, 10 * (3 - np.arctan(3))),
        ("10 * exp(-t)", 0, 10 * (1 - np.exp(-3))),
    ],
)
def test_arrivals_are_poisson(law, t0, mean):
    found = timed(f"0 -> X @ {law}").simulate(initial={"X": 0}, times=[3], t0=t0, paths=PATHS, random_seed=1, cores=1)
    assert_follows(found["X"].values[:, 0], stats.poisson(mean))


def test_time_inside_a_factor_of_the_state():
    network = timed("X => 0 @ k * X / (X + t) * (t > on)")
    found = network.simulate({"k": 2, "on": 0.5}, initial={"X": 1}, times=[2], paths=PATHS, random_seed=1, cores=1)
    assert_follows(found["X"].values[:, 0], stats.bernoulli((1.5 / 3) ** 2))


def test_covariates_that_change():
    network = pf.ReactionNetwork(['covariates: dose, arm ["a", "b"]', "X -> 0 @ k * dose * (1 + (arm == 1))"])
    course = pd.DataFrame({"time": [2, -1, 1], "dose": [0, 1, 3], "arm": ["a", "a", "b"]})
    options = {"initial": {"X": 20}, "times": [0.5, 1.5, 9], "random_seed": 1, "cores": 1}
    found = network.simulate({"k": 0.2}, paths=PATHS, covariates=course, **options)
    assert found["arm"].values[0].tolist() == ["a", "b", "a"]
    for k, exposure in enumerate([0.5, 4, 7]):
        assert_follows(found["X"].values[:, k], stats.binom(20, np.exp(-0.2 * exposure)))
    each = network.simulate({"k": 50}, covariates={"path": ["y", "x"], "dose": [0, 1], "arm": "a"}, **options)
    assert each["X"].sel(path=["x", "y"], time=9).values.tolist() == [0, 20]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "Give their values"),
        ({"dos": 1}, "'dos', which is not one of"),
        ({"dose": np.nan}, "missing"),
        ({"dose": "high"}, "not a number"),
        ({"dose": -1}, "negative at dose = -1"),
        ({"dose": []}, "no rows"),
        ({"dose": [1, 2], "time": [0, 0]}, "two sets of values"),
    ],
)
def test_bad_covariates_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pf.ReactionNetwork(["covariates: dose", "X -> 0 @ dose"]).simulate(
            initial={"X": 1}, times=[1], covariates=given
        )


def test_a_seed_fixes_a_path_whatever_the_times_paths_and_cores():
    network = timed("0 -> X @ 9 * (1 + sin(t))", "X -> 0 @ 1 + (t > 2)")
    one = network.simulate(initial={"X": 0}, times=np.arange(0, 8, 0.25), paths=70, random_seed=1, cores=1)
    other = network.simulate(initial={"X": 0}, times=[5, 1], paths=40, random_seed=1, cores=2)
    assert other.equals(one.sel(time=[5, 1], path=range(40)))


@pytest.mark.parametrize("law", ["5 * (2 - t)", "0.01 * (0.5 + sin(2 * t))", "sqrt(2 - t)"])
def test_a_law_that_turns_invalid_is_an_error_only_once_it_has(law):
    network = timed(f"0 -> X @ {law}")
    for seed in range(10):
        network.simulate(initial={"X": 0}, times=[1.8], random_seed=seed)
        with pytest.raises(pf.ModelError, match=r"(negative|not finite) at X = "):
            network.simulate(initial={"X": 0}, times=[4], random_seed=seed)


def slices(law, start, duration, width=np.inf, covariates=None):
    parameters = timed("covariates: on", f"0 -> X @ {law}")._parameters
    covariates = np.zeros((len(start), 1)) if covariates is None else np.array(covariates)
    knots = 1j * np.arange(0, 10, min(width, 10))
    schedule = parameters.timing.schedule(np.array(start, float), np.array(duration, float), covariates, knots)
    return schedule.length, parameters.at_numbers(np.empty(0), schedule)[..., 0]


def test_steps_cut_intervals_at_their_very_times():
    length, rate = slices("1 + (t >= 1) + (t > on)", [0, 1, 0, 5], [1, 1, 3, 0], covariates=[[9], [1], [2.5], [0]])
    np.testing.assert_allclose(length, [[1, 0, 0], [1, 0, 0], [1, 1.5, 0.5], [0, 0, 0]], atol=1e-12)
    np.testing.assert_allclose((length * rate).sum(axis=1), [1, 3, 5.5, 0])
    length, rate = slices("sin(t) > 0", [0.5], [9])
    np.testing.assert_allclose(length, [[np.pi - 0.5, np.pi, np.pi, 9.5 - 3 * np.pi]])


def test_the_error_of_smooth_slices_falls_as_the_fourth_power():
    exact = integrate.quad(lambda t: 2 + np.sin(t), 0, 2)[0]
    wide, narrow = (np.prod(slices("2 + sin(t)", [0], [2], width), axis=0).sum() - exact for width in (0.5, 0.25))
    assert wide / narrow == pytest.approx(16, rel=0.05)


def test_too_many_slices_are_refused():
    with pytest.raises(pf.ModelError, match="change too often"):
        slices("2 + sin(t)", [0], [2], 1e-4)
