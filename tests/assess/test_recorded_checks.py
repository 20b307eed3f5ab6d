"""The checks and pictures on changes, totals, estimated starts and snapshots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.assess.nesting import Nesting, nesting
from pymc_frem.data.binding import bind

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}
CELL = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ 1"])
ARRIVALS = pf.ReactionNetwork(["0 -> R @ a"])
DECAY = pf.ReactionNetwork(["X -> R @ d"])
COUNTS = np.random.default_rng(1).poisson(4, 200)


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def fitted(network, table, **options):
    return pf.fit_exact(network, pf.Observations(pd.DataFrame(table), **options), chains=1, **QUIET)


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    file = tmp_path_factory.mktemp("cells") / "fit.nc"
    fitted(CELL, {"X": COUNTS}, stationary=True).to_netcdf(file, engine="h5netcdf")
    return file


@pytest.fixture(scope="module")
def weekly():
    table = {"time": 7.0 * np.arange(1, 21), "new": np.random.default_rng(1).poisson(14, 20)}
    return fitted(ARRIVALS, table, measure={"new": "change(R)"}, t0=0)


def test_saved_snapshots_are_resumed_profiled_and_bootstrapped(cells):
    mean, se = COUNTS.mean(), np.sqrt(COUNTS.mean() / 200)
    assert pf.summary(pf.fit_frem(resume=cells, **QUIET)).loc["a", "estimate"] == pytest.approx(mean, abs=0.05 * se)
    ends = pf.profile(cells, **QUIET).loc["a", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(200 * (ends - mean - mean * np.log(ends / mean)), 1.92, atol=0.05)
    row = pf.bootstrap(cells, draws=20, **QUIET).loc["a"]
    assert abs(row["bias"]) < 4.5 * se / np.sqrt(20)
    assert abs(np.log(row["se"] / se)) < 4.5 / np.sqrt(2 * 19)


def test_residuals_of_snapshots_owe_nothing_to_the_count_itself(cells):
    table = pf.residuals(cells, draws=400, random_seed=1).table
    assert (np.abs(table["predicted"] - COUNTS.mean()) < 5 * np.sqrt(COUNTS.mean() / 400)).all()
    bursty = fitted(CELL, {"X": np.random.default_rng(1).negative_binomial(2, 1 / 3, 100)}, stationary=True)
    assert pf.residuals(bursty, draws=200, random_seed=1).p_value < 0.02


def test_a_stationary_path_goes_on_from_its_own_counts():
    fit = fitted(CELL, {"time": np.arange(6) / 2, "X": [1, 3, np.nan, 4, 5, 9]}, stationary=True)
    a, kept = pf.summary(fit).loc["a", "estimate"], np.exp(-np.array([np.inf, 0.5, 1.0, 0.5, 0.5]))
    mean = a + ([0, 1, 3, 4, 5] - a) * kept
    predicted = pf.residuals(fit, draws=1000, random_seed=1).table["predicted"]
    assert (np.abs(predicted - mean) < 5 * np.sqrt(mean / 1000)).all()
    forecast = pf.plot_predictive(fit, until=4, draws=40)[0].lines[-1]
    assert forecast.get_ydata()[0] == 9


def test_snapshots_are_drawn_against_their_law(cells):
    [panel] = pf.plot_predictive(cells)
    counts, share = panel.lines[0].get_data()
    exact = stats.poisson.pmf(counts, COUNTS.mean())
    assert (np.abs(share - exact) < 4.5 * np.sqrt(exact / 20_000) + 1e-4).all()
    np.testing.assert_allclose(panel.patches[0].get_data().values, np.bincount(COUNTS, minlength=len(counts)) / 200)
    with pytest.raises(pf.DataError, match="snapshot"):
        pf.plot_paths(cells)


def test_snapshots_get_a_panel_for_each_time_or_else_a_colour():
    times = np.repeat([0.3, 2.0], 30)
    table = {"path": range(60), "time": times, "X": np.random.default_rng(1).poisson(6 * -np.expm1(-times))}
    fit = fitted(CELL, table, initial={"X": 0}, t0=0)
    early, late = pf.plot_predictive(fit)
    assert [early.get_title("left"), late.get_title("left")] == ["time = 0.3", "time = 2"]
    [panel] = pf.plot_predictive(fit, ax=early.figure.add_subplot())
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["time = 0.3", "time = 2"]
    means = pf.summary(fit).loc["a", "estimate"] * -np.expm1([-0.3, -2] * 2)
    for line, mean in zip([*panel.lines, *early.lines, *late.lines], means, strict=True):
        assert abs(np.dot(*line.get_data()) - mean) < 4.5 * np.sqrt(mean / 20_000) + 0.03  # the bins omit a tail


def test_changes_are_predicted_over_the_rows_spacing(weekly):
    mean = 7 * pf.summary(weekly).loc["a", "estimate"]
    data, past, forecast = pf.plot_predictive(weekly, until=165, draws=400)[0].lines
    np.testing.assert_array_equal(past.get_xdata(), data.get_xdata())
    np.testing.assert_array_equal(forecast.get_xdata(), [147, 154, 161])
    np.testing.assert_array_equal(past.get_ydata(), data.get_ydata())  # which were counted exactly
    assert np.abs(forecast.get_ydata() - mean).max() < 2
    np.testing.assert_array_equal(pf.plot_paths(weekly, draws=20)[0].lines[0].get_ydata(), data.get_ydata())
    predicted = pf.residuals(weekly, draws=400, random_seed=1).table["predicted"]
    assert np.abs(predicted - mean).max() < 4.5 * np.sqrt(mean / 400)


def test_bridges_hold_the_unreported_cases():
    """A Poisson start splits into independent Poisson counts: those reported, those missed, and those still there."""
    table = pd.DataFrame({"time": [1, 2], "cases": [5, 1]})
    options = {"measure": {"cases": "change(R)"}, "noise": {"cases": pf.BinomialNoise(0.5)}, "t0": 0}
    data = pf.Observations(table, initial={"X": "poisson(m)", "R": 0}, **options)
    bridges = pf.sample_bridges(DECAY, data, {"d": 0.5, "m": 12}, draws=300, cores=1, random_seed=1)
    assert bridges.species == ("X", "R")
    value, mcse = bridges.expectation(lambda path: path.states[-1])
    assert (np.abs(value - [12 / np.e, 6 + 6 * (1 - 1 / np.e)]) < 4.5 * mcse).all()
    with pytest.raises(pf.DataError, match="only changes"):
        pf.sample_bridges(ARRIVALS, pf.Observations(table, **options), {"a": 5}, draws=20, cores=1)


def test_a_saved_fit_keeps_a_total_and_each_path_its_start(tmp_path):
    table = {"path": [*"aaabbb"], "time": [0, 1, 2] * 2, "y": [9.1, 11.5, 14.6, 5.2, 7.7, 8.1]}
    initial = pd.DataFrame({"X": [8, "poisson(m)"], "R": 0}, index=["a", "b"])
    noise = {"y": pf.LogNormalNoise(0.1, offset=0.5)}
    fit = fitted(DECAY, table, measure={"y": "X + 2 * R"}, noise=noise, initial=initial)
    fit.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    again = pf.fit_frem(resume=tmp_path / "fit.nc", chains=1, **QUIET)
    assert np.ptp(pf.compare({"first": fit, "again": again})["loglik"]) < 0.01
    first, second, total = (
        panel.lines[0].get_ydata() for panel in pf.plot_paths(tmp_path / "fit.nc", path="b", draws=20)
    )
    np.testing.assert_array_equal(total, first + 2 * second)
    assert pf.plot_predictive(fit, draws=20)[0].get_title("left") == "path a of 2"


NEGATIVE, LOG = pf.NegativeBinomialNoise, pf.LogNormalNoise


@pytest.mark.parametrize(
    ("small", "large", "edges"),
    [
        ((NEGATIVE(3, "rho"), 20), (NEGATIVE("k", "rho"), 20), 0),
        ((NEGATIVE("k", 0.5), 20), (NEGATIVE("k", "rho"), 20), 0),
        ((pf.PoissonNoise("rho"), 20), (NEGATIVE("k", "rho"), 20), 1),
        ((LOG("sd"), 20), (LOG("sd", offset="dark"), 20), 1),
        ((NEGATIVE(3), "binomial(30, 0.6)"), (NEGATIVE(3), "binomial(30, eta)"), 0),
        ((NEGATIVE(3), stats.poisson(20)), (NEGATIVE("k"), "poisson(m)"), 0),
        ((NEGATIVE(3), "poisson(m)"), (NEGATIVE("k"), "poisson(n)"), 0),
        ((NEGATIVE(3), 20), (pf.PoissonNoise("rho"), 20), None),
        ((NEGATIVE(3, 0.5), 20), (NEGATIVE("k", 0.6), 20), None),
        ((NEGATIVE(3), "binomial(30, 0.6)"), (NEGATIVE(3), "poisson(m)"), None),
        ((NEGATIVE(3), "binomial(30, eta)"), (NEGATIVE("k"), "binomial(40, eta)"), None),
        ((NEGATIVE(3), 20), (NEGATIVE("k"), 21), None),
    ],
)
def test_noises_and_starts_are_nested(small, large, edges):
    def series(noise, start):
        options = {"measure": {"cases": "change(R)"}, "noise": {"cases": noise}, "initial": {"X": start}, "t0": 0}
        return bind(DECAY, pf.Observations(pd.DataFrame({"time": [1, 2, 3], "cases": [6, 2, 3]}), **options))

    assert nesting(series(*small), series(*large)) == (None if edges is None else Nesting(edges, ()))


def test_a_stationary_fit_cannot_be_compared_with_one_that_takes_the_first_row_as_given():
    table = {"time": range(6), "X": [1, 3, 2, 4, 5, 4]}
    with pytest.warns(UserWarning, match="first counts as given"):
        pf.compare({"given": fitted(CELL, table), "stationary": fitted(CELL, table, stationary=True)})
