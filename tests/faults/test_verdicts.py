"""Estimates at the ends of their ranges, errors that are not known, and what R-hat says."""

import json
import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem.estimation import optima
from pymc_frem.estimation.ascent import Optimum
from pymc_frem.estimation.profiles import Curve
from pymc_frem.estimation.r_hat import r_hat_of_ends
from pymc_frem.results.containers import group
from tests.cases import fit_paths

QUIET = {"random_seed": 1, "progressbar": False}
GENE = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ 1"])
MOLECULES = np.random.default_rng(0).negative_binomial(2, 0.25, 300)


def silently(how, *inputs, **options):
    """The result, and the text of its warnings. NumPy's must not leak."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = how(*inputs, **QUIET | options)
    return result, "\n".join(json.loads(result["fit"].attrs["warnings"]))


@cache
def bursty_gene():
    cells = pf.Observations(pd.DataFrame({"M": MOLECULES}), stationary=True, initial={"Off": 1, "On": 0})
    return silently(pf.fit_frem, GENE, cells)


def burst_loglik(on, size):
    """As `off` and `make` grow together, the counts become negative binomial."""
    return stats.nbinom.logpmf(MOLECULES, on, 1 / (1 + size)).sum()


def gene_loglik(on, off, make):
    """The counts are Poisson, with a mean that is `make` times a beta variable."""
    shares = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, on, off)
    counts, repeats = np.unique(MOLECULES, return_counts=True)
    return repeats @ np.log(stats.poisson.pmf(counts[:, None], make * shares).mean(axis=1))


def maximum(loglik, start):
    top = optimize.minimize(lambda logs: -loglik(*np.exp(logs)), np.log(start), method="BFGS", options={"gtol": 1e-3})
    return np.exp(top.x), -top.fun


def test_rates_that_run_away_lie_at_infinity_and_what_stays_finite_keeps_its_error():
    result, text = bursty_gene()
    fit, table = result["fit"], group(result, "fit")[["estimate", "se", "lower", "upper"]].to_dataframe()
    (on, size), height = maximum(burst_loglik, [2, 3])
    steps, signs = 1e-3 * np.eye(2), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [[sum(s * t * burst_loglik(*([on, size] + s * a + t * b)) for s, t in signs) for a in steps] for b in steps]
    se = np.sqrt(np.diag(np.linalg.inv(np.array(bend) / -4e-6)))
    assert not fit["converged"]
    assert fit["status"].values.tolist() == ["determined", "edge", "edge"]
    assert fit["loglik"].item() == pytest.approx(height, abs=0.005)
    assert table.loc["on", ["estimate", "se"]].tolist() == pytest.approx([on, se[0]], rel=0.005)
    assert (table.loc[["off", "make"], ["estimate", "upper"]] == np.inf).all(axis=None)
    ratio, error = map(float, text.split("make / off = ")[1].split(")")[0].split(" (standard error "))
    assert [ratio, error] == pytest.approx([size, se[1]], rel=0.005)
    bound = table.loc["off", "lower"]
    fall = height - maximum(lambda on, make: gene_loglik(on, bound, make), [on, size * bound])[1]
    assert fall == pytest.approx(-np.log(0.05), abs=0.05)


def test_the_verbs_go_on_from_a_saved_runaway(tmp_path):
    result, _ = bursty_gene()
    result.to_netcdf(file := tmp_path / "fit.nc")
    ends = pf.profile(file, var_names=["off"], **QUIET).loc["off", ["estimate", "lower", "upper"]]
    assert ends.tolist() == pytest.approx([np.inf, result["fit"]["lower"].values[1], np.inf], rel=0.005)
    again = GENE.simulate(like=file, random_seed=1)["M"].values
    assert again.mean() == pytest.approx(MOLECULES.mean(), abs=4.5 * MOLECULES.std() / 300**0.5)
    assert pf.residuals(file, draws=200, random_seed=1).p_value > 0.001


def test_a_profile_comes_back_from_an_estimate_that_an_earlier_release_left_far_out():
    result = bursty_gene()[0].copy()
    fit = result["fit"]
    bound = fit["lower"].values[1]
    fit["estimate"].values[:] = fit["reached"].values
    assert pf.profile(result, var_names=["off"], **QUIET).loc["off", "lower"] == pytest.approx(bound * 1.5, rel=0.3)


def test_a_ridge_leaves_the_other_errors_alone():
    network = pf.ReactionNetwork(["A => B @ v * A / (K + A)", "B -> C @ k2"])
    counts = {"A": [6, 5, 3, 1, 6, 3, 2, 2, 6, 3, 1, 0], "B": [0, 1, 2, 3, 0, 1, 0, 0, 0, 2, 3, 1]}
    table = pd.DataFrame({"path": np.repeat(range(3), 4), "time": [0, 1, 2, 3] * 3, **counts}).eval("C = 6 - A - B")
    result, text = silently(pf.fit_exact, network, table)
    limit = pf.summary(pf.fit_exact(pf.ReactionNetwork(["A -> B @ k1", "B -> C @ k2"]), table, **QUIET))
    assert result["fit"]["se"].values[2] == pytest.approx(limit.loc["k2", "se"], rel=0.01)
    assert result["fit"]["se"].values[2] == pytest.approx(0.297, abs=0.002)
    assert text.count("keeps rising") == 1


def test_a_probability_at_1_has_the_exact_bound():
    table = pd.DataFrame({"time": range(1, 6), "X": 12})
    data = pf.Observations(table, noise={"X": pf.BinomialNoise("p")}, initial={"X": 12}, t0=0)
    fit = silently(pf.fit_exact, pf.ReactionNetwork("X -> 0 @ 0"), data)[0]["fit"]
    assert fit["converged"]
    assert [fit[key].item() for key in ("estimate", "lower", "upper")] == pytest.approx([1, 0.05 ** (1 / 60), 1], 1e-3)


def test_counts_that_are_not_overdispersed_put_the_size_at_infinity():
    seen = np.array([11, 12, 13, 12, 10, 14])
    noise = {"X": pf.NegativeBinomialNoise("size")}
    data = pf.Observations(pd.DataFrame({"time": range(1, 7), "X": seen}), noise=noise, initial={"X": 12}, t0=0)
    fit = silently(pf.fit_exact, pf.ReactionNetwork("X -> 0 @ 0"), data)[0]["fit"]
    bound = fit["lower"].item()
    fall = stats.poisson.logpmf(seen, 12).sum() - stats.nbinom.logpmf(seen, bound, bound / (bound + 12)).sum()
    assert (fit["estimate"].item(), fall) == (np.inf, pytest.approx(-np.log(0.05), abs=0.02))


def test_a_sum_of_two_rates_bounds_each_and_puts_neither_at_0():
    table = pd.DataFrame({"time": [0, 1, 2], "X": [50, 40, 32]})
    fit = silently(pf.fit_exact, pf.ReactionNetwork(["X -> 0 @ a", "X -> 0 @ b"]), table)[0]["fit"]
    total = pf.profile(pf.fit_exact(pf.ReactionNetwork("X -> 0 @ k"), table, **QUIET), **QUIET).loc["k"]
    assert fit["status"].values.tolist() == ["undetermined"] * 2
    assert fit["estimate"].values.sum() == pytest.approx(total["estimate"], rel=0.01)
    assert (fit["lower"] == 0).all()
    assert (total["upper"] * 0.99 < fit["upper"]).all()
    assert (fit["upper"] < total["upper"] * 1.2).all()


def test_a_rate_is_0_although_the_shape_of_its_law_could_hide_any_other_value():
    network = pf.ReactionNetwork(["X -> 0 @ death", "0 => X @ birth / (q + 1 + X)"])
    result, text = silently(pf.fit_exact, network, pd.DataFrame({"time": range(5), "X": [30, 21, 16, 11, 8]}))
    fit = result["fit"]
    assert fit["status"].values.tolist() == ["determined", "edge", "undetermined"]
    assert fit["estimate"].values[:2].tolist() == pytest.approx([np.log(78 / 56), 0], abs=1e-3)
    assert "set no upper bound" in text


@pytest.mark.parametrize("height", [0.0, -0.3], ids=["below the top", "above it"])
def test_a_side_is_level_only_if_its_present_pace_would_keep_it_within_the_interval(height):
    places = np.log([1, 4, 16, 64])

    def is_level(fall):
        return Curve(places, np.array(fall), np.zeros(4), np.full(4, np.nan)).stays_within(1.92, 1.0)

    assert is_level([0, height + 0.1, height + 0.12, height + 0.1205])
    assert not is_level([0, 0.5, 0.9, 1.25])  # it would pass 1.92 before a factor of 10,000
    assert not is_level([0, 0.001, 0.01, 0.1])


def test_an_error_that_the_paths_cannot_show_is_nan():
    counts = np.array([10, 12, 13, 11, 8, 9, 7, 9, 12, 13, 10, 8])
    table = pd.DataFrame({"time": range(12), "A": counts, "B": 20 - counts})
    result, text = silently(fit_paths, pf.ReactionNetwork("A <-> B @ on, off"), table, max_events=2e5)
    assert "those errors are not known" in text
    assert np.isnan(result["fit"]["se"]).all()
    assert result["fit"]["status"].values.tolist() == ["unknown"] * 2


def test_the_status_tells_a_weak_rate_from_the_others():
    table = pd.DataFrame({"time": [0, 10], "X": [0, 40], "Y": [0, 1], "Z": [0, 0]})
    result, _ = silently(pf.fit_frem, pf.ReactionNetwork([f"0 -> {s} @ {s.lower()}" for s in "XYZ"]), table)
    assert result["fit"]["status"].values.tolist() == ["determined", "weak", "edge"]
    assert pf.summary(result).attrs["status"] == {"x": "determined", "y": "weak", "z": "edge"}


def test_an_optimum_that_proves_lower_in_its_last_pass_gives_way(monkeypatch):
    """The rough climbs are made to overrate the lower of two tops, as their noise may."""
    network = pf.ReactionNetwork(["A -> B @ k1", "B -> C @ k2"])
    start = {"A": 30, "B": 2, "C": 0}
    table = network.simulate({"k1": 2, "k2": 0.3}, initial=start, times=range(1, 9), paths=5, random_seed=1)
    data = pf.Observations(table[["C"]], initial=start, t0=0)
    honest = silently(pf.fit_exact, network, data)[0]["fit"]
    usual = optima._climb_rival

    class Overrated(Optimum):
        loglik = honest["loglik"].item() + 1

    monkeypatch.setattr(optima, "_climb_rival", lambda *call: Overrated(**vars(usual(*call))))
    result, _ = silently(pf.fit_exact, network, data, initvals=honest["estimate"].to_series().to_dict(), chains=1)
    np.testing.assert_allclose(result["fit"]["estimate"], honest["estimate"], rtol=0.01)
    assert (np.diff(result["optima"]["loglik"]) < 0).all()


@pytest.mark.parametrize("how", [pf.fit_frem, pf.fit_exact, fit_paths])
def test_chains_that_end_in_one_place_have_an_r_hat_of_1(how):
    table = pd.DataFrame({"time": range(12), "X": [25, 16, 12, 8, 8, 7, 9, 6, 7, 10, 8, 7]})
    result = how(pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"]), table, **QUIET)
    assert result["fit"]["r_hat"].values.tolist() == [1, 1]
    np.testing.assert_allclose(result["starts"]["end"], np.tile(result["fit"]["estimate"], (4, 1)))


@pytest.mark.parametrize("ends", [[0, 0, 0, 0], [0, 0, 0, 1e-9], [0, 0.3, 0, 0], [0, 5, 5, -2]], ids=str)
def test_r_hat_is_that_of_arviz_for_chains_spread_by_the_standard_error(ends):
    draws = np.add.outer(ends, stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    assert r_hat_of_ends(np.array(ends)[:, None])[0] == pytest.approx(float(az.rhat(draws, method="identity")), 1e-4)
