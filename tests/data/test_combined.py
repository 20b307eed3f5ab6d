"""Groups and phases, together with changes at known times, labels and expressions, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf

ARRIVALS = ["for a in young, old", "birth[a]: 0 -> X[a] @ k[a]"]
RATES = {"k[young]": 2.0, "k[old]": 0.5}
LONG = pd.DataFrame({"time": [1, 1, 3, 3], "age": ["young", "old"] * 2, "new": [3, 1, 4, 0]})
MEANS = np.array([2.0, 0.5, 4.0, 1.0])
BIRTHS = {"group": "age", "measure": {"new": "fired(birth)"}, "initial": {"X": 0}, "t0": 0}


def assert_loglik(lines, data, rates, expected):
    assert pf.loglik(pf.ReactionNetwork(lines), data, rates).value == pytest.approx(np.sum(expected), abs=1e-4)


def test_a_bare_label_is_that_of_the_columns_group_or_the_total():
    assert_loglik(ARRIVALS, pf.Observations(LONG, **BIRTHS), RATES, stats.poisson.logpmf(LONG["new"], MEANS))
    totals = pf.Observations(pd.DataFrame({"time": [1, 3], "new": [4, 4]}), **BIRTHS | {"group": None})
    assert_loglik(ARRIVALS, totals, RATES, stats.poisson.logpmf(4, [2.5, 5.0]))


def test_a_bare_name_accumulates_all_its_entries():
    data = pf.Observations(LONG.assign(new=[np.nan, 1, 4, 0]), accumulate="new", **BIRTHS)
    assert_loglik(ARRIVALS, data, RATES, stats.poisson.logpmf([1, 4, 0], [0.5, 6.0, 1.0]))


def test_a_noise_reads_entries_and_sums_and_keeps_its_options():
    lines = [*ARRIVALS, "rho in (0, 1)"]
    noise = pf.BinomialNoise("rho[a] * k[a] / sum(k[b] for b)")
    data = pf.Observations(LONG, noise={"new[a]": noise}, **BIRTHS)
    lines[0] = "for a, b in young, old"
    chances = np.tile([0.9 * 0.8, 0.6 * 0.2], 2)
    rates = RATES | {"rho[young]": 0.9, "rho[old]": 0.6}
    assert_loglik(lines, data, rates, stats.poisson.logpmf(LONG["new"], MEANS * chances))
    with pytest.raises(pf.ModelError, match=r"rho\[old\]"):
        pf.loglik(pf.ReactionNetwork(lines), data, rates | {"rho[old]": 1.5})
    rounded = pf.Observations(LONG, noise={"new": pf.NormalNoise(0.01, rounded=True)}, **BIRTHS)
    assert_loglik(ARRIVALS, rounded, RATES, stats.poisson.logpmf(LONG["new"], MEANS))


def test_a_change_acts_on_each_group_and_each_phase():
    lines = ["for a in young, old", "gone: X[a] -> 0 @ erlang(2, k)", "at 1: X[a] -> 0 @ cull[a]"]
    data = pd.DataFrame({"time": [0, 2], "X[young]": [6, 2], "X[old]": [5, 3]})
    staying = stats.gamma.sf(2, 2, scale=1 / 0.6) * np.array([0.5, 0.9])
    rates = {"k": 0.3, "cull[young]": 0.5, "cull[old]": 0.1}
    assert_loglik(lines, data, rates, stats.binom.logpmf([2, 3], [6, 5], staying))


def test_a_label_counts_the_firings_from_all_phases():
    lines = ["X -> 0 @ erlang(2, k)", "cull: X -> 0 @ c"]
    data = pf.Observations(pd.DataFrame({"time": [60], "n": [2]}), measure={"n": "fired(cull)"}, initial={"X": 5}, t0=0)
    assert_loglik(lines, data, {"k": 1.0, "c": 0.5}, stats.binom.logpmf(2, 5, 1 - 0.8**2))


def test_a_table_of_covariates_and_the_past_go_by_group():
    lines = ["for a in young, old", "covariates: food[a]", "0 -> X[a] @ k * food[a]", "X[a] -> 0 @ 1"]
    food = {"time": [0], "food[young]": [2.0], "food[old]": [3.0]}
    data = pf.Observations(
        pd.DataFrame({"time": [1], "X[young]": [2], "X[old]": [4]}), covariates=food, stationary={"food": 1.0}, t0=0
    )
    means = np.exp(-1) + np.array([2.0, 3.0]) * -np.expm1(-1)
    assert_loglik(lines, data, {"k": 1.0}, stats.poisson.logpmf([2, 4], means))
