"""Fits of general laws, and the verbs that follow them."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._errors import InvalidLaw
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.estimation.ascent import ascend
from pymc_frem.likelihood.recipe import Recipe
from tests.cases import fit_paths, load

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
# Arrivals alone are a Poisson regression, whose answers need no master equation.
YEARS, ARRIVALS = np.arange(1994.0, 2008.0, 2), np.array([19, 21, 14, 15, 9, 12, 6])
TABLE = pd.DataFrame({"time": np.arange(8.0), "X": np.cumsum([0, *ARRIVALS]), "year": [*YEARS, 2008]})
TREND = ["covariates: year", "e in (-inf, inf)", "0 -> X @ b * exp(e * year)"]
FLAT = pf.ReactionNetwork("0 -> X @ b")


def profiled(e):
    weights = np.exp(e * (YEARS - 2000))
    return stats.poisson.logpmf(ARRIVALS, ARRIVALS.sum() * weights / weights.sum()).sum()


EFFECT = optimize.minimize_scalar(lambda e: -profiled(e), (-0.2, 0)).x
EFFECT_SE = 1e-4 / (2 * profiled(EFFECT) - profiled(EFFECT + 1e-4) - profiled(EFFECT - 1e-4)) ** 0.5


@cache
def trend():
    return pf.fit_exact(pf.ReactionNetwork(TREND), TABLE, **QUIET)


@cache
def at_edge(sign):
    """A wave whose best amplitude would be below 0 (`sign` -1) or above 1."""
    network = pf.ReactionNetwork(["time: t", "a in (0, 1)", f"0 -> X @ b * (1 + {sign} * a * (1 - 2 * (t > 1)))"])
    with pytest.warns(UserWarning, match=f"a is {max(sign, 0)}, the edge of its range") as caught:
        fit = pf.fit_exact(network, pd.DataFrame({"time": [0, 1, 2], "X": [0, 12, 12]}), **QUIET)
    assert ("declare `a in (-inf, inf)`" in str(caught[0].message)) == (sign < 0)
    return fit


@pytest.mark.parametrize(("name", "fit"), [("hill_feedback", pf.fit_exact), ("seasonal_births", fit_paths)])
def test_known_answers(name, fit):
    case, network, data = load(name)
    table = pf.summary(fit(network, data, **QUIET | ({"tolerance": 0.15} if fit is fit_paths else {})))
    for parameter, row in table.iterrows():
        assert abs(row["estimate"] - case["mle"][parameter]) < 4.5 * row["mcse"] + 0.01 * case["se"][parameter]
        assert row["se"] == pytest.approx(case["se"][parameter], rel=0.4 if fit is fit_paths else 0.01)


@pytest.mark.parametrize("method", ["auto", "accelerated", "em"])
@pytest.mark.parametrize("law", ["b * exp(e * year)", "exp(b + e * year)"])
def test_a_covariate_need_not_be_centred(law, method):
    network = pf.ReactionNetwork([*TREND[:2], *["b in (-inf, inf)"] * law.startswith("exp"), f"0 -> X @ {law}"])
    row = pf.summary(pf.fit_frem(network, TABLE, method=method, **QUIET)).loc["e"]
    assert abs(row["estimate"] - EFFECT) < 4.5 * row["mcse"] + 0.01 * EFFECT_SE
    assert row["se"] == pytest.approx(EFFECT_SE, rel=0.05)


def test_a_rate_of_extreme_size_is_explained():
    with pytest.warns(UserWarning, match="b has an extreme size.* Subtract a typical value"):
        fit = pf.fit_exact(pf.ReactionNetwork(TREND), TABLE.assign(year=TABLE["year"] + 1000), **QUIET)
    assert pf.summary(fit).loc["e", "estimate"] == pytest.approx(EFFECT, abs=0.01 * EFFECT_SE)


def test_whole_turns_of_a_phase_are_one_optimum():
    network = pf.ReactionNetwork(["time: t", "p in (-inf, inf)", "0 -> X @ 20 * (1 + 0.8 * sin(t + p))"])
    data = network.simulate({"p": 2.8}, initial={"X": 0}, times=np.arange(13.0), random_seed=1)
    row = pf.summary(pf.fit_exact(network, data, initvals=[{"p": 2.5}, {"p": 9.0}], chains=2, **QUIET)).loc["p"]
    assert abs((row["estimate"] - 2.8 + np.pi) % (2 * np.pi) - np.pi) < 4 * row["se"]


def test_a_climb_steps_back_from_an_invalid_law_but_a_start_there_is_refused():
    network, table = pf.ReactionNetwork("0 => X @ 30 - c * X"), pd.DataFrame({"time": [0, 1], "X": [0, 9]})
    likelihood, invalid = Recipe("exact").make(pose(bind(network, table)), Seed(1)), []
    evaluate = likelihood.evaluate

    def watched(values):
        try:
            return evaluate(values)
        except InvalidLaw:
            invalid.append(values)
            raise

    def loglik(c):  # of a pure birth process whose rates fall in equal steps
        return np.log(30 / c - np.arange(9)).sum() + 9 * np.log(-np.expm1(-c)) - (30 - 9 * c)

    likelihood.evaluate = watched
    best = optimize.minimize_scalar(lambda c: -loglik(c), bounds=(1, 3.33), method="bounded").x
    top = ascend(likelihood, np.array([1.5]), 1e-3)
    assert invalid
    assert top.values[0] == pytest.approx(best, rel=2e-3)
    with pytest.raises(pf.ModelError, match=r"negative.* X = 9"):
        pf.fit_exact(network, table, initvals={"c": 4}, **QUIET)


@pytest.mark.parametrize("fit", [pf.fit_exact, fit_paths])
def test_a_factor_that_switches_a_rate_off_has_its_exact_bound(fit):
    network = pf.ReactionNetwork(["time: t", "0 -> X @ 5 * late^(t >= 1.5)"])
    with pytest.warns(UserWarning, match="late is 0, the edge"):
        result = fit(network, pd.DataFrame({"time": [0, 1.5, 4.5], "X": [0, 8, 8]}), **QUIET)
    assert pf.summary(result).loc["late", "upper"] == pytest.approx(-np.log(0.05) / 15, rel=0.25)


def test_em_moves_the_rate_while_a_shape_rests_at_its_edge():
    network = pf.ReactionNetwork("0 => X @ b * exp(-alpha * X)")
    table = pd.DataFrame({"time": np.arange(5.0), "X": [20, 22, 26, 32, 40]})
    with pytest.warns(UserWarning, match=r"alpha is 0.* declare `alpha in \(-inf, inf\)`"):
        fit = pf.fit_frem(network, table, method="em", **QUIET)["fit"]
    assert fit["converged"]
    assert fit["estimate"][0] == pytest.approx(5, abs=0.3 * 5 / 20**0.5)


def test_separation_gives_a_bound_and_no_estimate():
    network = pf.ReactionNetwork(["covariates: z", "e in (-inf, inf)", "0 -> X @ b * exp(e * z)"])
    with pytest.warns(pf.ConvergenceWarning, match="keeps rising as e runs to -inf"):
        fit = pf.fit_exact(network, pd.DataFrame({"time": [0, 1, 2], "X": [0, 12, 12], "z": [0, 1, 1]}), **QUIET)["fit"]
    assert fit["estimate"][1] == -np.inf
    assert fit["upper"][1] == pytest.approx(np.log(20 ** (1 / 12) - 1), abs=0.01)


def test_profile_follows_a_negative_effect_and_the_rate_at_the_year_0(plt):
    table, drop = pf.profile(trend(), **QUIET), stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda e: profiled(EFFECT) - profiled(e) - drop, EFFECT, far) for far in (-1, 1)]
    np.testing.assert_allclose(table.loc["e", ["lower", "upper"]], ends, atol=0.01 * EFFECT_SE)
    np.testing.assert_allclose(np.log(table.loc["b", ["upper", "lower"]]), 2.6 - 2000 * np.array(ends), atol=1.0)
    assert [panel.get_xscale() for panel in pf.plot_profile(table)] == ["log", "linear"]


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_verbs_take_an_estimate_at_either_edge(sign, plt):
    fit, edge, bound = at_edge(sign), max(sign, 0), 0.05 ** (1 / 12)
    expected = [1, 2 * bound - 1, 1] if sign > 0 else [0, 0, 1 - bound]
    for table in (pf.summary(fit), pf.profile(fit, **QUIET)):
        np.testing.assert_allclose(table.loc["a", ["estimate", "lower", "upper"]], expected, atol=5e-3)
    with pytest.warns(pf.ConvergenceWarning, match="bootstrap's interval is too short"):
        draws = pf.bootstrap(fit, draws=6, **QUIET).attrs["draws"]["a"]
    assert edge in draws
    assert pf.plot_chains(fit).get_yscale() == "linear"


def test_bootstrap_residuals_bridges_and_plots(plt):
    row = pf.bootstrap(trend(), draws=40, **QUIET).loc["e"]
    assert row["lower"] < EFFECT < row["upper"] < 0.02
    assert row["se"] == pytest.approx(EFFECT_SE, rel=0.5)
    predicted = pf.residuals(trend(), draws=400, random_seed=1).table["predicted"] - TABLE["X"][:-1]
    means = ARRIVALS.sum() * np.exp(EFFECT * (YEARS - 2000)) / np.exp(EFFECT * (YEARS - 2000)).sum()
    np.testing.assert_array_less(np.abs(predicted - means), 4.5 * np.sqrt(means / 400))
    for plot in (pf.plot_iterates, pf.plot_predictive, pf.plot_paths, pf.plot_meeting):
        plot(trend())


def test_bridges_follow_a_step_inside_an_interval():
    network, table = pf.ReactionNetwork(["time: t", "0 -> X @ b * 3^(t > 1)"]), TABLE[["time", "X"]][:3:2]
    counts = pf.sample_bridges(network, table, {"b": 9}, draws=400, random_seed=1).on_grid([1.0])["X"].values
    assert abs(counts.mean() - 40 / 4) < 4.5 * (40 * 3 / 16 / 400) ** 0.5 * 1.1


def test_compare_tests_a_covariate_and_gives_no_p_value_where_a_parameter_is_lost():
    flat = pf.fit_exact(FLAT, TABLE[["time", "X"]], **QUIET)
    row = pf.compare({"flat": flat, "trend": trend()}).loc[("e", "trend")]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(2 * (profiled(EFFECT) - profiled(0)), 1), rel=0.01)
    wave = pf.ReactionNetwork(["time: t", "a in (0, 1)", "p in (-3, 3)", "0 -> X @ b * (1 + a * cos(t / 2 + p))"])
    fits = {"flat": flat, "wave": pf.fit_exact(wave, TABLE[["time", "X"]], **QUIET)}
    with pytest.warns(UserWarning, match="no p-value .* does not determine 'p'"):
        row = pf.compare(fits).loc[("a", "wave")]
    assert row["lr"] > 0
    assert np.isnan(row["p_value"])


def test_a_saved_fit_resumes_and_a_checkpoint_knows_its_covariates(tmp_path):
    trend().to_netcdf(tmp_path / "fit.nc")
    again = pf.fit_frem(resume=tmp_path / "fit.nc", **QUIET)
    assert not json.loads(again["fit"].attrs["warnings"])
    assert pf.summary(again).loc["e", "estimate"] == pytest.approx(EFFECT, abs=0.05 * EFFECT_SE)
    options, network = QUIET | {"checkpoint": tmp_path / "work"}, pf.ReactionNetwork(TREND)
    first, second = (fit_paths(network, TABLE, **options)["fit"]["estimate"] for _ in range(2))
    np.testing.assert_array_equal(first, second)
    with pytest.raises(ValueError, match="data"):
        fit_paths(network, TABLE.assign(year=TABLE["year"] - 1), **options)
