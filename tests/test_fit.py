"""`fit_frem` as a user meets it: awkward data, bad input and the progress bar."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from tests.cases import load

by_paths = pytest.mark.parametrize("method", ["accelerated", "em"])
all_methods = pytest.mark.parametrize("method", ["auto", "accelerated", "em"])


def fit(reactions, columns, **options):
    data = pd.DataFrame({"time": range(len(next(iter(columns.values())))), **columns})
    return pf.fit_frem(pf.ReactionNetwork(reactions), data, **{"random_seed": 1, "progressbar": False, **options})


def assert_finds(result, loglik, guess):
    """Against the maximum, the curvature and the value of the exact `loglik` of one rate."""
    top = optimize.minimize_scalar(lambda u: -loglik(guess * np.exp(u)), bounds=(-2, 2), options={"xatol": 1e-8})
    mle = guess * np.exp(top.x)
    se = mle * 1e-3 / np.sqrt(-2 * top.fun - loglik(mle * np.exp(1e-3)) - loglik(mle * np.exp(-1e-3)))
    row = pf.summary(result).iloc[0]
    assert abs(row["estimate"] - mle) < min(4.5 * row["mcse"] + 0.02 * se, 0.5 * se)
    assert row["se"] / row["estimate"] == pytest.approx(se / mle, rel=0.15)
    assert result["fit"]["loglik_mcse"] < 0.2
    assert abs(result["fit"]["loglik"] - loglik(row["estimate"])) < 4.5 * result["fit"]["loglik_mcse"] + 0.01


def pure_death(values, step):
    return lambda k: stats.binom.logpmf(values[1:], values[:-1], np.exp(-k * step)).sum()


@all_methods
def test_death_to_extinction(method):
    values = [5, 2, 0, 0]
    assert_finds(fit("X -> 0 @ k", {"X": values}, method=method), pure_death(values, 1.0), 1.0)


@all_methods
def test_a_constant_loss_stops_at_zero(method):
    result = fit("X => 0 @ k", {"X": [2, 1, 0, 0]}, method=method)
    assert_finds(result, lambda k: stats.poisson.logpmf(1, k) + stats.poisson.logsf(0, k), 1.0)


@all_methods
def test_a_third_order_reaction_among_millions(method):
    fired = np.array([0, 25, 31, 22])
    a = 3_000_000 - 3 * fired.cumsum()
    result = fit("3 A -> B @ k", {"A": a, "B": fired.cumsum()}, method=method)
    middle = (a[1:] + a[:-1]) / 2 - 1  # the propensity hardly moves within an interval, so the firings are Poisson
    assert_finds(result, lambda k: stats.poisson.logpmf(fired[1:], k * middle**3).sum(), 1e-18)


@all_methods
def test_small_steps_at_a_late_time(method):
    values = [60, 49, 41, 31, 27, 20]
    result = fit("X -> 0 @ k", {"X": values, "time": 1e6 + 0.1 * np.arange(6)}, method=method)
    assert_finds(result, pure_death(values, 0.1), 2.0)


@all_methods
@pytest.mark.parametrize(
    ("reactions", "columns", "reason"),
    [
        ("X -> 0 @ k", {"X": [5, 3, 4]}, "X rises, but no reaction raises it"),
        ("2 A -> 0 @ k", {"A": [8, 6, 3]}, "multiples of 2"),
        ("A <-> B @ k, m", {"A": [5, 3, 3], "B": [0, 2, 3]}, r"A \+ B changes from 5 to 6"),
        (["X -> 2 X @ k", "X -> 0 @ m"], {"X": [2, 0, 1]}, "absorbing"),
    ],
)
def test_an_impossible_transition_is_named(reactions, columns, reason, method):
    with pytest.raises(pf.DataError, match=f"path left, from time 1 .* to 2 .*{reason}"):
        fit(reactions, {**columns, "path": "left"}, method=method)


@pytest.mark.parametrize(
    ("reactions", "values", "error", "message"),
    [
        ("X -> 0 @ k", [5, -1], pf.DataError, "negative"),
        ("X -> 0 @ k", [5, 2.5], pf.DataError, "whole"),
        ("X -> 0 @ k", [5], pf.DataError, "no interval"),
        ("X -> 0 @ 1", [5, 2], pf.ModelError, "no parameter"),
        ("0 => X @ k * (3 - X)", [5, 6], pf.ModelError, "negative at X = 5"),
        ("0 => X @ k / X", [0, 6], pf.ModelError, "not finite at X = 0"),
    ],
)
@all_methods
def test_bad_data_and_models(reactions, values, error, message, method):
    with pytest.raises(error, match=message):
        fit(reactions, {"X": values}, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "EM"},
        {"tolerance": 0},
        {"tolerance": np.nan},
        {"chains": 0},
        {"chains": 2.5},
        {"phase_one": "ode"},
        {"meeting": 0},
        {"meeting": 1.5},
        {"max_iterations": 0},
        {"max_events": -1},
        {"draws": "many"},
        {"cores": 0},
        {"random_seed": -1},
        {"paths": 100},
        {"paths": 3, "method": "em"},
        {"cv": 0, "method": "em"},
        {"max_gap": -1, "method": "em"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        fit("X -> 0 @ k", {"X": [5, 2]}, **options)


@pytest.mark.parametrize(
    "initvals",
    [{"q": 1}, {"k": 0}, {"k": -1}, {"k": np.nan}, {"k": np.inf}, {"k": "fast"}, [{"k": 1}] * 3, [1] * 4, 1.0, []],
    ids=str,
)
def test_bad_initvals_are_named(initvals):
    with pytest.raises(pf.ModelError, match="initvals"):
        fit("X -> 0 @ k", {"X": [5, 2]}, initvals=initvals)


@all_methods
@pytest.mark.parametrize("k", [1e-4, 30.0])
def test_initvals_far_from_the_answer(method, k):
    values = [60, 41, 27, 20]
    result = fit("X -> 0 @ k", {"X": values}, method=method, initvals={"k": k})
    assert result["starts"]["seed"].values[0, 0] == k
    assert_finds(result, pure_death(values, 1.0), 0.4)


@all_methods
def test_the_progress_bar_shows_iteration_and_r_hat(method, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    _, network, data = load("sir")
    result = pf.fit_frem(network, data, method=method, random_seed=1)
    out, err = capsys.readouterr()
    iteration, r_hat = re.findall(r"iteration (\d+), R-hat ([\d.]+)", err)[-1]
    assert not out
    assert int(iteration) == result["em_trace"].sizes["draw"]
    assert r_hat == f"{result['fit']['r_hat'].values.max():.2f}"


def test_without_the_bar_a_fit_is_silent(capsys):
    fit("X -> 0 @ k", {"X": [5, 2]})
    assert capsys.readouterr() == ("", "")
