"""The parts by which a climb on values finds its region and keeps to what fresh passes bear out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import IN_PLACE, Seed
from pymc_frem.data.binding import bind
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.wide import WideStarts
from pymc_frem.estimation.surface.chart import knee_range
from pymc_frem.estimation.surface.ranking import ranked
from pymc_frem.estimation.surface.refits import climbed_again
from pymc_frem.estimation.surface.summit import Summit
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.leaps.engine import LeapingFilter

REPORTED = {"measure": {"y": "change(X)"}, "noise": {"y": pf.BinomialNoise(0.1)}, "initial": {"X": 0}, "t0": 0}
DAYS = np.arange(1, 9)


def arrivals(law, reports):
    """Reports of Poisson arrivals, which are Poisson too."""
    network = pf.ReactionNetwork(["time: t", "step: 1", f"0 -> X @ {law}"])
    return bind(network, pf.Observations(pd.DataFrame({"time": DAYS, "y": reports}), **REPORTED))


def hills_of(series, seed=1):
    unknown = np.full((1, len(series.parameters)), np.nan)
    return WideStarts(Target.of(series), unknown, Settings("auto"), Seed(seed), IN_PLACE).hills()


def test_the_gaussian_filter_stays_with_outbreaks_that_die_out_and_return():
    network = pf.ReactionNetwork("""
        step: 1
        W = white(sd)
        0 -> S @ 2
        S => E @ R0 * 0.1 * W * S * (I + 0.08)^0.93 / 30000
        E -> I @ 0.09
        I -> R @ 0.1
    """)
    noise = {"y": pf.NormalNoise("sqrt(0.3 * y * (0.7 + 0.27 * y))", 0.3, True)}
    design = {"measure": {"y": "change(R)"}, "noise": noise, "initial": {"S": 400, "E": 4, "I": 1, "R": 0}, "t0": 0}
    like = pf.Observations(pd.DataFrame({"time": range(7, 3500, 7), "y": 0}), **design)
    truth = {"R0": 80.0, "sd": 4.0}
    for seed in range(4):
        series = bind(network, network.simulate(truth, like=like, random_seed=seed))
        engine = LeapingFilter(series, Seed(seed))
        values = series.parameters.inward(np.array([truth[name] for name in series.parameters.names]), "rates")
        by_particles = engine.passes(values[None], 1024).logp.sum()
        assert engine.guide(np.log(values)[None])[0] == pytest.approx(by_particles, rel=0.1)


def test_starts_are_offered_along_a_level_ridge_and_one_of_them_is_chosen():
    series = arrivals("a * b", 30)
    hills = hills_of(series)
    logs = np.array([point.logs for point in hills[0]])
    assert np.ptp(logs[:, 0]) > 6
    np.testing.assert_allclose(logs.sum(axis=1), np.log(300), atol=0.2)
    assert len(ranked(LeapingFilter(series, Seed(1)), hills)) == len(hills)


def test_a_ridge_does_not_crowd_out_a_second_optimum():
    """The values c and 1 / c are equally likely, and only the product of a and b counts."""
    series = arrivals("a * b * exp(log(c)^2 * t / 4)", [12, 11, 17, 20, 28, 35, 44, 58])
    c = series.parameters.names.index("c")
    for seed in range(3):
        tops = ranked(LeapingFilter(series, Seed(seed)), hills_of(series, seed))[: Settings.chains]
        assert {np.sign(top.logs[c]) for top in tops} == {-1, 1}


def test_a_knee_lies_near_the_end_of_a_plateau():
    def loglik(logs):
        x, y, z, _ = np.exp(logs).T
        return -((x / 10) ** 2) - (0.1 / y) ** 2 - 50 * np.log(z) ** 2

    below, above = knee_range(loglik, np.zeros(4))
    assert 0 < below[0] < np.log(14) < above[0]  # the fall reaches 2 at 14
    assert below[1] < -np.log(14) < above[1] < 0
    assert (below[2:] == -above[2:]).all()


def test_a_top_that_fresh_passes_refute_is_not_believed():
    climb = climbed_again(LeapingFilter(arrivals("a", 30), Seed(1)), np.array([300.0]), 0.1, Seed(2))
    surface, rounds = climb.summit.surface, climb.rounds
    tilt = 30.0 * (surface.terms.picks.sum(axis=(0, 1)) == 1)
    false = replace(surface, coefficients=surface.coefficients + tilt, covariance=0 * surface.covariance)
    believed = Summit.of(false, climb.centre[None], lambda *_: True)
    cost = rounds.engine.cost
    tried = Summit.of(false, climb.centre[None], lambda start, top: rounds.bears_out(false, start, top))
    falls = [8 * np.diff(stats.poisson.logpmf(30, [top.estimate[0] / 10, 30])).item() for top in (believed, tried)]
    assert falls[1] < 0.5 < 3 < falls[0]
    assert tried.at_rim
    assert rounds.engine.cost == cost


def test_only_a_default_budget_is_extended_and_only_once():
    series = arrivals("a", 30)
    engine = LeapingFilter(series, Seed(1))
    usual = engine.budget.allowed
    assert [engine.extend(), engine.extend()] == [True, False]
    engine.passes(np.array([[300.0]]), 16)
    assert engine.budget.allowed == 3 * usual
    assert not LeapingFilter(series, Seed(1), max_events=1e6).extend()


def test_a_top_far_below_its_promise_is_reported(monkeypatch):
    sharpen = LeapingFilter.sharpen
    monkeypatch.setattr(LeapingFilter, "sharpen", lambda self, values, *more: sharpen(self, 1.3 * values, *more))
    network = pf.ReactionNetwork(["step: 1", "0 -> X @ a"])
    data = pf.Observations(pd.DataFrame({"time": DAYS, "y": 30}), **REPORTED)
    with pytest.warns(pf.ConvergenceWarning, match="below what the surface that led to it promised"):
        pf.fit_frem(network, data, random_seed=1, progressbar=False)
