"""Forecasts against closed forms. X counts Poisson arrivals, or survivors that are seen each with a chance."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.cli import main

ARRIVALS = pf.ReactionNetwork(["covariates: x", "size = 1", "flow = a * x * size", "0 => X @ flow"])
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
LOG_VARIANCE = 1 / 50  # of the estimate of a rate from 50 arrivals
MEAN = 5 * np.exp(LOG_VARIANCE / 2)


def assert_mean(draws, mean, points=None):
    draws = np.ravel(draws)
    assert draws.mean() == pytest.approx(mean, abs=4.5 * draws.std() / np.sqrt(points or len(draws)) + 1e-9)


def assert_variance(draws, variance):
    assert_mean((np.ravel(draws) - np.ravel(draws).mean()) ** 2, variance)


@pytest.fixture(scope="module")
def arrivals():
    return pf.fit_frem(ARRIVALS, pd.DataFrame({"time": [0, 10], "X": [0, 50], "x": 1}), **QUIET)


def test_a_forecast_has_the_spread_of_the_process_and_of_the_rate(arrivals):
    found = pf.forecast(arrivals, [30, 4, 10], random_seed=1)
    assert dict(found.sizes) == {"draw": 1000, "path": 1, "time": 3}
    later = found["X"].sel(time=30) - 50
    assert_mean(later, 20 * MEAN)
    assert_variance(later, 20 * MEAN + (20 * MEAN) ** 2 * np.expm1(LOG_VARIANCE))
    assert (found["X"].sel(time=10) == 50).all()
    assert_mean(found["X"].sel(time=4), 20)
    assert_variance(found["X"].sel(time=4), 50 * 0.4 * 0.6)
    assert_mean(found["flow"].sel(time=4), MEAN)


@pytest.mark.parametrize(
    ("scenario", "exposure"),
    [
        ({"covariates": {"x": 3}}, 6),
        ({"covariates": pd.DataFrame({"time": [0, 11], "x": [1, 0]})}, 1),
        ({"constants": {"size": 2}}, 4),
        ({"constants": {"a": "a / 2"}, "covariates": {"x": 3}}, 3),
    ],
)
def test_a_scenario_begins_where_the_data_end(arrivals, scenario, exposure):
    found = pf.forecast(arrivals, [10, 12], draws=400, random_seed=1, **scenario)
    assert_mean(found["X"].sel(time=12) - 50, exposure * MEAN)
    assert_mean(found["flow"].sel(time=10), MEAN)


def test_the_table_of_covariates_that_came_with_the_data_goes_on():
    covariates = pd.DataFrame({"time": [0, 11], "x": [1, 4]})
    data = pf.Observations(pd.DataFrame({"time": [0, 10], "X": [0, 50]}), covariates=covariates)
    assert_mean(pf.forecast(pf.fit_frem(ARRIVALS, data, **QUIET), 12, draws=400, random_seed=1)["X"] - 50, 5 * MEAN)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [-1, 12]}, "before the start"),
        ({"times": ["soon"]}, "finite numbers"),
        ({"path": "nowhere"}, "labels"),
        ({"covariates": {"x": 1, "y": 2}}, "'y'"),
        ({"covariates": pd.DataFrame({"time": [5], "x": [2]})}, "begins where they end"),
        ({"covariates": pd.DataFrame({"path": ["b"], "x": [2]})}, "the path 'b'"),
        ({"constants": {"b": 1}}, "'b'"),
        ({"constants": {"a": -1}}, "0 or more"),
        ({"constants": {"size": "a"}}, "cannot read a parameter"),
        ({"constants": {"a": None}}, "finite number"),
    ],
)
def test_bad_options_are_refused(arrivals, options, words):
    with pytest.raises(ValueError, match=words):
        pf.forecast(arrivals, **{"times": [12], "draws": 5} | options)


@pytest.mark.parametrize("line", ["", "step: 1"])
def test_a_hidden_count_is_smoothed_and_goes_on_from_what_the_data_say(line):
    """Given the rate, the unseen arrivals are Poisson. A fixed step makes the paths leap."""
    network = pf.ReactionNetwork([line, "0 -> X @ a"])
    options = {"measure": {"cases": "change(X)"}, "noise": {"cases": pf.BinomialNoise(0.5)}, "initial": {"X": 0}}
    data = pf.Observations(pd.DataFrame({"time": [2, 4, 6], "cases": [2, 16, 7]}), t0=0, **options)
    fit = pf.fit_frem(network, data, **QUIET)
    estimate, se = pf.summary(fit).loc["a", ["estimate", "se"]]
    rate = estimate * np.exp((se / estimate) ** 2 / 2)
    found = pf.forecast(fit, [3, 6, 7, 9], draws=500, random_seed=1).isel(path=0)
    for time, mean in {3: 2 + 8 + 1.5 * rate, 6: 25 + 3 * rate, 9: 25 + 6 * rate}.items():
        assert_mean(found["X"].sel(time=time), mean)
    for time, mean in {3: 8 + rate / 2, 6: 7 + rate, 7: rate, 9: 2 * rate}.items():
        assert_mean(found["cases_true"].sel(time=time), mean)
        assert_mean(found["cases"].sel(time=time), mean / 2)
    assert (found["X"].sel(time=9) - found["X"].sel(time=7) == found["cases_true"].sel(time=9)).all()


def test_leaps_stop_at_the_times_that_are_asked_for():
    network = pf.ReactionNetwork(["B = brownian(0.2)", "level = a * exp(B)", "0 => X @ level"])
    options = {"measure": {"y": "change(X)"}, "noise": {"y": pf.PoissonNoise(0.1)}, "initial": {"X": 0}, "t0": 0}
    fit = pf.fit_frem(network, pf.Observations(pd.DataFrame({"time": [1, 2], "y": [100, 110]}), **options), **QUIET)
    found = pf.forecast(fit, [1, 1.001, 2, 6], draws=300, random_seed=1).isel(path=0)
    assert_mean(found["y_true"].sel(time=1.001) - found["level"].sel(time=1) / 1000, 0)
    assert_variance(found["B"].sel(time=6) - found["B"].sel(time=2), 4 * 0.2**2)


def test_the_times_do_not_divide_fixed_steps():
    """Each step doubles the count on average, and shorter ones would compound."""
    network = pf.ReactionNetwork(["step: 1", "X -> 2 X @ a"])
    options = {"noise": {"X": pf.PoissonNoise()}, "initial": {"X": 1000}, "t0": 0}
    fit = pf.fit_frem(network, pf.Observations(pd.DataFrame({"time": [1, 2], "X": [2000, 4000]}), **options), **QUIET)
    found = pf.forecast(fit, np.linspace(2, 4, 11), draws=50, random_seed=1)["X"].mean(("draw", "path"))
    assert found.values == pytest.approx([4000] * 3 + [8000] * 5 + [16000] * 3, rel=0.03)


def test_a_constant_that_went_into_something_else_cannot_change_alone(tmp_path):
    network = pf.ReactionNetwork(["c = 0.5", "rest = 1 - c", "p = 0.9", "0 => X @ a * c * p", "0 => Y @ a * rest"])
    table = pd.DataFrame({"time": [10], "X": 45, "Y": 45})
    data = pf.Observations(table, noise={"Y": pf.BinomialNoise("p")}, initial={"X": 0, "Y": 0}, t0=0)
    pf.fit_frem(network, data, **QUIET).to_netcdf(file := tmp_path / "fit.nc")
    for name, words in {"c": "'rest'", "p": "the measurements"}.items():
        with pytest.raises(pf.ModelError, match=words):
            pf.forecast(file, [11], constants={name: 1})
    later = pf.forecast(file, [10, 20], constants={"c": 1, "rest": 0}, draws=10)["Y"]
    assert (later.diff("time") == 0).all()


def test_a_scenario_for_groups():
    network = pf.ReactionNetwork(["for g in u, v", "0 -> X[g] @ a[g]"])
    fit = pf.fit_frem(network, pd.DataFrame({"time": [0, 10], "X[u]": [0, 50], "X[v]": [0, 50]}), **QUIET)
    found = pf.forecast(fit, [12], constants={"a[g]": "a[g] / 2", "a[v]": 0}, draws=200, random_seed=1)
    assert_mean(found["X[u]"] - 50, MEAN)
    assert (found["X[v]"] == 50).all()


def test_a_rate_that_is_estimated_as_0_may_still_act():
    """With no arrival in a time of 10, the likelihood is that of an exponential rate with the mean 0.1."""
    with pytest.warns(UserWarning, match="a is 0"):
        fit = pf.fit_frem(ARRIVALS, pd.DataFrame({"time": [0, 10], "X": 0, "x": 1}), **QUIET)
    assert_mean(pf.forecast(fit, [20], random_seed=1)["X"] == 0, stats.geom.pmf(1, 0.5))


def test_products_phases_and_later_paths():
    network = pf.ReactionNetwork(["E -> I @ erlang(2, k)", "I -> R @ 1"])
    table = pd.DataFrame({"path": list("aabb"), "time": [0, 1, 2, 3], "I": [0, 5, 0, 3]})
    fit = pf.fit_frem(network, pf.Observations(table, initial={"E": 30, "R": 0}), **QUIET)
    found = pf.forecast(fit, [1, 2.5, 4], draws=40, random_seed=1)
    total = (found["E"] + found["I"] + found["R"]).values
    np.testing.assert_array_equal(total, np.broadcast_to([[30, 30, 30], [np.nan, 30, 30]], total.shape))
    assert pf.forecast(fit, [4], path="b", draws=5)["path"].values.tolist() == ["b"]


def test_the_seed_fixes_a_forecast_and_time_can_cut_it_short(arrivals):
    one, two = (
        pf.forecast(arrivals, [4, 12], draws=64, cores=n, max_seconds=s, random_seed=1)
        for n, s in [(1, None), (2, 1e6)]
    )
    assert one.identical(two)
    with pytest.raises(TimeoutError, match="max_seconds"):
        pf.forecast(arrivals, [4, 12], draws=100_000, max_seconds=1e-9)


def test_the_command_line_forecasts_and_profiles(arrivals, tmp_path, capsys):
    arrivals.to_netcdf(file := str(tmp_path / "fit.nc"))
    options = ["--times", "12", "--constant", "a=a*(2>=1)/2", "--path", "0", "--seed", "1", "--draws", "50"]
    assert main(["forecast", file, *options, "-o", str(tmp_path / "draws.csv")]) == 0
    same = pf.forecast(arrivals, [12], constants={"a": "a / 2"}, draws=50, random_seed=1)["X"].values.ravel()
    assert pd.read_csv(tmp_path / "draws.csv")["X"].tolist() == same.tolist()
    assert main(["forecast", file, *options, "--prob", "0.9", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["X"] == pytest.approx(np.quantile(same, [0.05, 0.5, 0.95]))
    assert main(["forecast", file, *options, "-o", file]) == 2
    assert main(["profile", file, "--derived", "wait=1/a", "--json", "--quiet"]) == 0
    rows = json.loads(capsys.readouterr().out)["parameters"]
    assert rows["wait"]["lower"] == pytest.approx(1 / rows["a"]["upper"], rel=1e-3)
