"""The leaping likelihood and the climb on its values, against models whose likelihood has a closed form."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._workers import IN_PLACE, Seed
from pymc_frem.cli import main
from pymc_frem.data.binding import bind
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.wide import WideStarts
from pymc_frem.estimation.surface.refits import climbed_again
from pymc_frem.estimation.surface.summit import End
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.leaps.engine import LeapingFilter

QUIET = {"random_seed": 1, "progressbar": False}
DAYS = np.arange(1, 25)
# Arrivals are Poisson, and so are the reports of a share of them.
ARRIVALS = pf.ReactionNetwork(["time: t", "0 -> X @ a * q^(t >= tau)"])
TRUTH = {"a": 300.0, "q": 0.5, "tau": 11.4}
REPORTED = {"measure": {"y": "change(X)"}, "noise": {"y": pf.BinomialNoise(0.1)}, "initial": {"X": 0}, "t0": 0}


def means(a, q, tau):
    before = np.clip(tau - DAYS + 1, 0, 1)
    return 0.1 * a * (before + q * (1 - before))


REPORTS = pd.DataFrame({"time": DAYS, "y": np.random.default_rng(3).poisson(means(**TRUTH))})


def oracle(a, q, tau):
    return stats.poisson.logpmf(REPORTS["y"], means(a, q, tau)).sum()


@cache
def fitted():
    return pf.fit_frem(ARRIVALS, pf.Observations(REPORTS, **REPORTED), **QUIET)


def highest(loglik, start):
    found = optimize.minimize(lambda logs: -loglik(*np.exp(logs)), np.log(start), method="Nelder-Mead")
    return np.exp(found.x), -found.fun


def test_the_likelihood_of_an_unknown_time_and_its_gradient():
    found = pf.loglik(ARRIVALS, pf.Observations(REPORTS, **REPORTED), TRUTH, random_seed=1)
    assert found.mcse <= 0.05
    assert found.value == pytest.approx(oracle(**TRUTH), abs=4.5 * found.mcse)
    assert found.pointwise.sum() == pytest.approx(found.value)
    slope = (oracle(**TRUTH | {"a": 300.01}) - oracle(**TRUTH)) / 0.01
    assert found.gradient["a"] == pytest.approx(slope, abs=4.5 * found.gradient_mcse["a"])


@pytest.mark.parametrize(("start", "seen"), [(1, 40), (1, 1800), (200_000, 40_000_000)])
def test_leaps_follow_a_count_that_grows_from_one_or_from_many(start, seen):
    """A pure birth process has a negative binomial count, whose tails the first two reports reach."""
    table = pd.DataFrame({"time": [6], "X": [seen]})
    data = pf.Observations(table, noise={"X": pf.NegativeBinomialNoise(30)}, initial={"X": start}, t0=0)
    rate = 1.0 if start == 1 else 0.9
    law = stats.nbinom(start, np.exp(-6 * rate), loc=start)
    counts = np.arange(law.ppf(1e-12), law.ppf(1 - 1e-12))
    exact = np.log(law.pmf(counts) @ stats.nbinom.pmf(seen, 30, 30 / (30 + counts)))
    here = LeapingFilter(bind(pf.ReactionNetwork("X -> 2 X @ k"), data), Seed(1)).sharpen(np.array([rate]), 0.03)
    assert here.error(True) <= 0.03
    assert here.value == pytest.approx(exact, abs=4.5 * here.error(True))


def test_a_few_molecules_beside_millions_keep_their_own_law():
    network = pf.ReactionNetwork(["0 -> Z @ 1e6", "Z -> 0 @ 1", "X -> 0 @ k", "0 -> X @ 2"])
    table = pd.DataFrame({"time": [1], "X": [1], "Z": [1e6]})
    noise = {"X": pf.BinomialNoise(0.8), "Z": pf.NormalNoise(1e5)}
    data = pf.Observations(table, noise=noise, initial={"X": 3, "Z": 10**6}, t0=0)
    stays, arrivals = stats.binom(3, 0.8 * np.exp(-1.5)), stats.poisson(0.8 * 2 / 1.5 * -np.expm1(-1.5))
    exact = np.log(stays.pmf([0, 1]) @ arrivals.pmf([1, 0])) + stats.norm.logpdf(0, 0, 1e5)
    here = LeapingFilter(bind(network, data), Seed(1)).sharpen(np.array([1.5]), 0.005)
    assert here.value == pytest.approx(exact, abs=4.5 * here.error(True))


def test_the_likelihood_of_fixed_steps_with_white_noise_and_a_dose():
    network = pf.ReactionNetwork(["step: 1", "W = white(sd)", "0 -> X @ a * W", "at 2.5: 0 => X @ 3"])
    table = pd.DataFrame({"time": [2, 4, 6], "y": [9, 25, 4]})
    data = pf.Observations(table, measure={"y": "change(X)"}, initial={"X": 0}, t0=0)
    found = pf.loglik(network, data, {"a": 6, "sd": 0.7}, random_seed=1)
    exact = stats.nbinom.logpmf([9, 22, 4], 2 / 0.49, 1 / (1 + 6 * 0.49)).sum()
    assert found.value == pytest.approx(exact, abs=4.5 * found.mcse)


def test_the_fit_finds_the_top_and_its_intervals_are_the_profiles():
    fit = fitted()["fit"]
    table = pf.summary(fitted())
    top, level = highest(oracle, table["estimate"])
    assert fit["converged"]
    assert level - oracle(*table["estimate"]) < 0.3  # the top may lie on a corner, which a surface rounds off
    assert fit["loglik"].item() == pytest.approx(oracle(*table["estimate"]), abs=4.5 * fit["loglik_mcse"].item())
    for end in table.loc["a", ["lower", "upper"]]:
        there = highest(lambda q, tau, a=end: oracle(a, q, tau), top[1:])[1]
        assert level - there == pytest.approx(1.92, abs=0.5)


def test_a_rounded_first_count_is_estimated():
    table = pd.DataFrame({"path": range(3), "time": 1, "X": [296, 320, 305]})
    data = pf.Observations(table, noise={"X": pf.BinomialNoise(0.5)}, initial={"X": "round(2000 * eta)"}, t0=0)
    found = pf.summary(pf.fit_frem(pf.ReactionNetwork("X -> 0 @ 0.2"), data, **QUIET)).loc["eta"]
    counts = np.arange(600, 900)
    logliks = stats.binom.logpmf(table[["X"]], counts, 0.5 * np.exp(-0.2)).sum(axis=0)
    inside = counts[logliks > logliks.max() - 1.92] / 2000
    expected = [counts[logliks.argmax()] / 2000, inside[0], inside[-1]]
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], expected, atol=0.25 * found["se"])


def test_an_estimate_at_an_edge_has_a_bound():
    network = pf.ReactionNetwork(["step: 1", "0 -> X @ 300", "0 -> X @ more"])
    table = pd.DataFrame({"time": range(1, 11), "y": 28})
    with pytest.warns(UserWarning, match="best explained if more is 0"):
        found = pf.summary(pf.fit_frem(network, pf.Observations(table, **REPORTED), **QUIET)).loc["more"]
    fall = -10 * np.diff(stats.poisson.logpmf(28, [30, 30 + found["upper"] / 10])).item()
    assert (found["estimate"], found["lower"]) == (0, 0)
    assert fall == pytest.approx(-np.log(0.05), abs=0.5)


def test_a_row_that_no_particle_explains_is_named_and_leaves_the_rest_alone():
    network = pf.ReactionNetwork(["step: 1", "time: t", "0 -> X @ a * (t != 4)"])
    table = pd.DataFrame({"time": range(1, 13), "y": 30})
    with pytest.warns(pf.ConvergenceWarning, match="No particle explains the measurement at .*time 5"):
        fit = pf.fit_frem(network, pf.Observations(table, **REPORTED), **QUIET)["fit"]
    assert not fit["converged"]
    assert fit["estimate"].item() == pytest.approx(300, abs=0.3 * fit["se"].item())


def test_a_seed_fixes_the_fit_whatever_the_workers_and_a_checkpoint(tmp_path):
    data = pf.Observations(REPORTS, **REPORTED)
    with ThreadPoolExecutor(3) as pool:
        ways = [{"cores": 1, "checkpoint": tmp_path / "work"}, {"executor": pool, "checkpoint": tmp_path / "work"}]
        for way in ways:
            found = pf.summary(pf.fit_frem(ARRIVALS, data, **way, **QUIET))
            pd.testing.assert_frame_equal(found, pf.summary(fitted()), check_exact=True)


def test_the_data_can_be_sent_to_another_process():
    leaps = LeapingFilter(bind(ARRIVALS, pf.Observations(REPORTS, **REPORTED)), Seed(1)).leaps
    point = np.array(list(TRUTH.values())), 64, 0.5, Seed(2)
    here = leaps.once(*point)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(leaps)).once(*point).logp, here.logp)


def test_a_saved_fit_goes_on_through_the_other_verbs(tmp_path):
    fitted().to_netcdf(saved := str(tmp_path / "fit.nc"))
    table = pf.summary(fitted())
    for other in (pf.profile(saved, **QUIET), pf.summary(pf.fit_frem(resume=saved, **QUIET))):
        off = (other - table)[["lower", "upper"]].loc[["a", "q"]]
        assert (off.abs().max(axis=1) < 0.4 * table["se"][["a", "q"]]).all()
    draws = np.column_stack([fitted()["posterior"][name].values[0] for name in TRUTH])
    terms = fitted()["log_likelihood"]
    off = (terms["counts"].values[0, :, 0] - [oracle(*draw) for draw in draws]) / terms["counts_loglik_mcse"].values[0]
    assert abs(off.mean()) < 0.5 < off.std() < 1.5
    rows = pf.residuals(saved, random_seed=1)
    np.testing.assert_allclose(rows.table["predicted"], means(*table["estimate"]), atol=0.7)
    assert rows.p_value > 0.001


@pytest.mark.slow
def test_a_bootstrap_has_the_spread_of_the_errors():
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a few tops are corners
        found = pf.bootstrap(fitted(), draws=16, **QUIET)
    assert 0.4 < found["se"]["a"] / pf.summary(fitted())["se"]["a"] < 1.8


def test_the_command_line_gives_the_same_fit(tmp_path, capsys):
    (tmp_path / "model.txt").write_text(ARRIVALS.text)
    REPORTS.to_csv(tmp_path / "data.csv", index=False)
    flags = "--measure y=change(X) --noise y=binomial:0.1 --initial X=0 --t0 0 --seed 1"
    assert main(["fit", str(tmp_path / "model.txt"), str(tmp_path / "data.csv"), *flags.split()]) == 0
    assert f"{pf.summary(fitted())['estimate']['tau']:.4g}" in capsys.readouterr().out


@pytest.mark.slow
def test_an_outbreak_among_a_million_is_fitted_by_leaps_without_being_asked():
    network = pf.ReactionNetwork(["S + I -> 2 I @ R0 / 1e6", "I -> R @ 1"])
    design = {"measure": {"y": "change(R)"}, "noise": {"y": pf.NegativeBinomialNoise("k", "rho")}, "t0": 0}
    like = pf.Observations(pd.DataFrame({"time": DAYS, "y": 1}), initial={"S": 10**6, "I": 20, "R": 0}, **design)
    truth = pd.Series({"R0": 1.8, "k": 10, "rho": 0.2})
    fit = pf.fit_frem(network, network.simulate(truth.to_dict(), like=like, random_seed=1), **QUIET)
    table = pf.summary(fit)
    assert set(fit["intervals"]["engine"].values) == {"leaps"}
    assert (np.abs(np.log(table["estimate"] / truth)) < 4 * table["se"] / table["estimate"]).all()


def test_the_search_for_starts_stops_at_the_time_limit():
    target = Target.of(bind(ARRIVALS, pf.Observations(REPORTS, **REPORTED)))
    starts = WideStarts(target, np.full((1, 3), np.nan), Settings("auto", max_seconds=1e-9), Seed(1), IN_PLACE)
    assert np.isclose(starts.best, np.exp(starts._seeds)).all(axis=1).any()
    with pytest.warns(pf.ConvergenceWarning, match="reached `max_seconds`"):
        pf.fit_frem(ARRIVALS, pf.Observations(REPORTS, **REPORTED), max_seconds=0.01, **QUIET)


def test_an_open_end_is_kept_only_if_values_bear_it_out():
    """More arrivals can be ruled out, and fewer cannot. The first side is here claimed to be open too."""
    network = pf.ReactionNetwork(["step: 1", "0 -> X @ 300", "0 -> X @ more"])
    series = bind(network, pf.Observations(pd.DataFrame({"time": range(1, 11), "y": 31}), **REPORTED))
    climb = climbed_again(LeapingFilter(series, Seed(1)), np.array([10.0]), 0.1, Seed(2))
    assert climb.ends[0, -1].at_edge
    surface = climb.summit.surface
    level = replace(
        surface, coefficients=np.eye(len(surface.terms))[0] * climb.summit.loglik, covariance=0 * surface.covariance
    )
    climb.summit = replace(climb.summit, surface=level)
    climb.ends[0, 1] = End(surface.chart.of(np.array([30.0])), at_edge=True, at_rim=False)
    climb.check_open_ends()
    assert [climb.is_found(climb.ends[0, sign]) for sign in (-1, 1)] == [True, False]
