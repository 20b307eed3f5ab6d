"""The default method, which takes states or paths for each interval, and the verbs that follow it."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._checkpoint import Checkpoint
from pymc_frem._errors import TooLarge
from pymc_frem._workers import Seed
from pymc_frem.cli import main
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.engine import Look
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.results.containers import group
from tests.cases import errors, fitted_case, load

QUIET = {"random_seed": 1, "progressbar": False}
DEATH = pf.ReactionNetwork("X -> 0 @ k")
FEW = pd.DataFrame({"time": [0, 1, 2], "X": [50, 31, 20]})

# Four counts that fall independently. One path has a few of each, and the other too many for a set of states.
SPECIES = list("ABCD")
DEATHS = pf.ReactionNetwork([f"{name} -> 0 @ k" for name in SPECIES])
COUNTS = np.array([[[6, 4, 5, 3], [4, 4, 3, 2], [3, 2, 3, 1]], [[300] * 4, [215, 228, 220, 226], [161, 166, 170, 163]]])
MIXED = pd.DataFrame(COUNTS.reshape(6, 4), columns=SPECIES).assign(path=[0, 0, 0, 1, 1, 1], time=[0, 1, 2] * 2)
ENGINES = ["states", "states", "bridges", "bridges"]
SURVIVAL = COUNTS[:, 1:].sum() / COUNTS[:, :-1].sum()
MLE, SE = -np.log(SURVIVAL), np.sqrt((1 - SURVIVAL) / COUNTS[:, 1:].sum())


def pointwise(k):
    return stats.binom.logpmf(COUNTS[:, 1:], COUNTS[:, :-1], np.exp(-k)).sum(axis=2).ravel()


def engines(result):
    return result["intervals"]["engine"].values.tolist()


@pytest.fixture(scope="module")
def mixed():
    return pf.fit_frem(DEATHS, MIXED, **QUIET)


@pytest.fixture(scope="module")
def by_states():
    return fitted_case("birth_death", pf.fit_frem)


def test_a_fit_by_both_engines_finds_the_exact_answer(mixed):
    fit, intervals = group(mixed, "fit"), group(mixed, "intervals")
    assert engines(mixed) == ENGINES
    assert (intervals["paths"] > 0).values.tolist() == (intervals["logp_mcse"] > 0).values.tolist() == [0, 0, 1, 1]
    assert fit["converged"]
    assert 0 < fit["mcse"] <= 0.05 * fit["se"]
    assert abs(fit["estimate"] - MLE) < 4.5 * fit["mcse"] + 0.02 * SE
    assert fit["se"].item() == pytest.approx(SE, rel=0.1)
    assert abs(fit["loglik"] - pointwise(MLE).sum()) < 4.5 * fit["loglik_mcse"] + 0.01
    np.testing.assert_allclose(intervals["firings"], -np.diff(COUNTS, axis=1).reshape(4, 4))


def test_a_fit_by_states_finds_the_exact_answer(by_states):
    case, fit = load("birth_death")[0], group(by_states, "fit")
    assert set(engines(by_states)) == {"states"}
    assert fit["converged"]
    assert errors(case, fit["estimate"]).max() < 0.01
    np.testing.assert_allclose(fit["se"] / fit["estimate"], list(case["se_log"].values()), rtol=0.02)
    assert fit["loglik"].item() == pytest.approx(case["loglik"], abs=1e-3)


@pytest.mark.parametrize("name", ["mixed", "by_states"])
def test_the_result_has_every_group_and_real_chains(name, request, sir_fit, tmp_path):
    result = request.getfixturevalue(name)
    result.to_netcdf(str(tmp_path / "fit.nc"))
    saved = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert set(saved) == set(sir_fit)
    assert json.loads(saved.attrs["settings"])["method"] == "auto"
    assert engines(saved) == engines(result)
    for own in ("fit", "starts", "intervals"):
        assert set(group(saved, own).variables) == set(group(sir_fit, own).variables)
    trace = group(result, "em_trace")
    assert trace.sizes["chain"] == 4
    assert all(len(set(chains.values[:, 0])) == 4 for chains in trace.values())
    assert result["fit"]["r_hat"].values == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "engine"),
    [
        ({}, "states"),
        ({"meeting": 0.5}, "bridges"),
        ({"method": "accelerated"}, "bridges"),
        ({"method": "em"}, "bridges"),
    ],
    ids=str,
)
def test_options_that_only_paths_understand_select_them_in_a_fit(options, engine):
    assert engines(pf.fit_frem(DEATH, FEW, **options, **QUIET)) == [engine] * 2


@pytest.mark.parametrize("options", [{}, {"meeting": 0.5}, {"paths": 500}, {"method": "frem"}], ids=str)
def test_options_that_only_paths_understand_select_them_in_loglik(options):
    found = pf.loglik(DEATH, FEW, {"k": 0.5}, random_seed=1, **options)
    assert (found.events > 0) == (found.mcse > 0) == bool(options)
    assert abs(found.value - stats.binom.logpmf([31, 20], [50, 31], np.exp(-0.5)).sum()) < 4.5 * found.mcse + 1e-6


@pytest.mark.parametrize(("method", "engine"), [("auto", "states"), ("accelerated", "particles")])
def test_the_engine_of_filtered_data_is_named(method, engine):
    data = pf.Observations(FEW, noise={"X": pf.NormalNoise(2)}, initial={"X": 50})
    assert engines(pf.fit_frem(DEATH, data, method=method, **QUIET)) == [engine] * 2


def test_loglik_by_both_engines():
    found = pf.loglik(DEATHS, MIXED, {"k": 0.32}, random_seed=1)
    assert (found.pointwise_mcse > 0).tolist() == [0, 0, 1, 1]
    assert found.mcse <= 0.05
    assert (np.abs(found.pointwise - pointwise(0.32)) < 4.5 * found.pointwise_mcse + 1e-6).all()
    slope = (pointwise(0.32 + 1e-6) - pointwise(0.32 - 1e-6)).sum() / 2e-6
    assert abs(found.gradient["k"] - slope) < 4.5 * found.gradient_mcse["k"]


def test_a_profile_by_both_engines(mixed):
    row = pf.profile(mixed, **QUIET).loc["k"]
    for end, far in (("lower", MLE / 2), ("upper", 2 * MLE)):
        truth = optimize.brentq(lambda k: (pointwise(MLE) - pointwise(k)).sum() - stats.chi2.ppf(0.95, 1) / 2, MLE, far)
        assert abs(row[end] - truth) < min(4.5 * row[f"{end}_mcse"] + 0.02 * SE, 0.3 * SE)


def test_the_profile_and_bootstrap_of_a_fit_by_states_are_the_exact_ones(by_states):
    both = by_states, fitted_case("birth_death", pf.fit_exact)
    auto, exact = (pf.profile(result, **QUIET)[["lower", "upper"]] for result in both)
    np.testing.assert_allclose(auto, exact, rtol=0.01)
    auto, exact = (pf.bootstrap(result, draws=10, **QUIET) for result in both)
    for name in ("c1", "c2"):
        np.testing.assert_allclose(auto.attrs["draws"][name], exact.attrs["draws"][name], rtol=0.02)


def test_a_fit_goes_on_to_a_tighter_tolerance(mixed):
    tolerance = (mixed["fit"]["mcse"] / mixed["fit"]["se"]).item() * 0.8
    finer = pf.fit_frem(resume=mixed, tolerance=tolerance, **QUIET)
    fit = group(finer, "fit")
    assert engines(finer) == ENGINES
    assert fit["mcse"] <= tolerance * fit["se"]
    assert abs(fit["estimate"] - MLE) < 4.5 * fit["mcse"] + 0.02 * SE


def test_a_checkpoint_keeps_the_paths_and_changes_nothing(mixed, tmp_path, monkeypatch):
    first = pf.fit_frem(DEATHS, MIXED, checkpoint=tmp_path / "work", **QUIET)
    monkeypatch.setattr(Checkpoint, "put", lambda *_: pytest.fail("a task was run again"))
    again = pf.fit_frem(DEATHS, MIXED, checkpoint=tmp_path / "work", cores=1, progressbar=False)
    assert group(first, "fit").equals(group(mixed, "fit"))
    assert group(again, "fit").equals(group(mixed, "fit"))


@pytest.mark.parametrize(
    ("options", "engine"), [("", "states"), ("--method auto", "states"), ("--method accelerated", "bridges")]
)
def test_the_command_line(options, engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.txt").write_text(DEATH.text)
    FEW.to_csv("d.csv", index=False)
    assert main(f"fit m.txt d.csv --output fit.nc --seed 1 --quiet {options}".split()) == 0
    assert engines(az.from_netcdf("fit.nc")) == [engine] * 2


def test_many_rates_at_zero_are_ordinary():
    # Any stage may lead to any other, but each subject stays put or goes from A to B.
    pairs = [(a, b) for a in SPECIES for b in SPECIES if a != b]
    network = pf.ReactionNetwork([f"{a} -> {b} @ {a}_{b}" for a, b in pairs])
    seen = ["AA"] * 14 + ["AB"] * 6 + ["BB", "CC", "DD"] * 10
    rows = [(k, t, *(int(stage == s) for s in SPECIES)) for k, own in enumerate(seen) for t, stage in enumerate(own)]
    with pytest.warns(UserWarning, match="best explained") as caught:
        result = pf.fit_frem(network, pd.DataFrame(rows, columns=["path", "time", *SPECIES]), **QUIET)
    fit = group(result, "fit")
    assert [warning.category for warning in caught] == [UserWarning]
    assert fit["converged"]
    assert fit["estimate"].values.tolist() == [pytest.approx(-np.log(0.7), rel=2e-3), *[0] * 11]
    assert fit["loglik"].item() == pytest.approx(14 * np.log(0.7) + 6 * np.log(0.3), abs=1e-3)
    assert fit["upper"].sel(parameter="C_D").item() == pytest.approx(-np.log(0.05) / 10, rel=0.01)


def _moved_to_fast_rates(law):
    """A fork of an engine that was on states, and rates at which those are far too many."""
    network = pf.ReactionNetwork(["0 -> X @ birth", f"X => 0 @ {law}", "0 -> Y @ birth", "Y -> 0 @ death"])
    table = pd.DataFrame({"time": [0, 1, 2], "X": [20, 25, 22], "Y": [18, 21, 25]})
    engine = Recipe("auto").make(pose(bind(network, table)), Seed(1))
    usual = np.array([20.0, 1.0, 0.001][: len(network.parameters)])
    engine.evaluate(usual)
    assert engine.exact
    return engine.fork(1e7), usual


def test_a_general_law_may_lose_its_last_interval_to_paths():
    fork, values = _moved_to_fast_rates("death * X / (1 + q * X)")
    fork.states.allowance = np.ones(2)
    assert fork.evaluate(values * [2, 2, 1]).possible
    assert not fork.exact


def test_a_look_elsewhere_gives_up_where_the_fewest_paths_would_pass_its_budget():
    fork, values = _moved_to_fast_rates("death * X")
    with pytest.raises(TooLarge, match="one path"):
        fork.evaluate(1e9 * values)


def test_a_look_elsewhere_pays_for_its_solutions_and_ends_when_its_budget_does():
    fork, values = _moved_to_fast_rates("death * X")
    states = fork.states
    before = states.remaining
    fork.evaluate(1.1 * values)
    assert states.remaining < before
    states.budget.charge(before, 0)
    with pytest.raises(TooLarge, match="the work that is left"):
        fork.evaluate(1.2 * values)


def test_a_fine_look_stays_exact_where_another_would_turn_to_paths():
    engine, values = _moved_to_fast_rates("death * X")
    engine.states.allowance = np.ones(2)
    fine, usual = engine.fork(1e7, Look.FINE), engine.fork(1e7)
    assert fine.evaluate(2 * values).mcse == 0
    assert usual.evaluate(2 * values).mcse > 0
