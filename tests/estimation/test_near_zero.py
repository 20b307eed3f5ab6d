"""Fits of a rate that the data cannot tell from 0, or that starts there."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.geometry import Geometry
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.target import Target
from pymc_frem.estimation.verdict.limits import _settle_the_rest
from pymc_frem.likelihood.recipe import Recipe

NETWORK = pf.ReactionNetwork(["0 -> X @ arrive", "X -> 2 X @ birth", "X -> 0 @ 0.5"])


def fitted(data, how, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return pf.summary(how(NETWORK, data, random_seed=1, progressbar=False, **options))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_paths_take_a_rate_as_near_0_as_the_master_equation_does(seed):
    data = NETWORK.simulate({"arrive": 0.1, "birth": 0.5}, initial={"X": 6}, times=range(4), paths=5, random_seed=seed)
    exact = fitted(data, pf.fit_exact)
    found = fitted(data, pf.fit_frem, method="accelerated", max_iterations=1, initvals={"arrive": 1.0, "birth": 0.3})
    assert found.attrs["converged"]
    spread = exact["se"].fillna(exact["upper"] / 2)
    assert (np.abs(found["estimate"] - exact["estimate"]) < 0.25 * spread).all()
    if exact.loc["arrive", "estimate"] == 0:
        assert found.loc["arrive", "upper"] == pytest.approx(exact.loc["arrive", "upper"], rel=0.2)


@pytest.mark.parametrize(
    ("counts", "start"),
    [([20, 15, 12, 11, 10, 11], 1e-9), ([20, 15, 12, 11, 10, 11], 1e-3), ([20, 12, 7, 4, 2, 1], 5.0)],
)
def test_a_climb_leaves_0_and_reaches_it_in_a_few_steps(counts, start):
    """Each count is the survivors of the last, plus a Poisson number of arrivals."""
    before, after = np.array(counts[:-1])[:, None], np.array(counts[1:])[:, None]
    kept, stays = np.arange(21), np.exp(-0.5)

    def loss(arrive):
        arrivals = stats.poisson.pmf(after - kept, arrive * (1 - stays) / 0.5)
        return -np.log((stats.binom.pmf(kept, before, stays) * arrivals).sum(axis=1)).sum()

    exact = optimize.minimize_scalar(loss, bounds=(0, 20)).x
    network = pf.ReactionNetwork(["0 -> X @ arrive", "X -> 0 @ 0.5"])
    engine = Recipe("exact").make(pose(bind(network, pd.DataFrame({"time": range(6), "X": counts}))), Seed(1))
    steps = []
    top = ascend(engine, np.array([start]), 0.01, watch=steps.append)
    assert top.arrived
    assert top.estimate[0] == pytest.approx(exact, abs=0.01)
    assert len(steps) <= 12


def test_by_paths_the_other_rates_make_up_for_one_that_its_profile_puts_at_0():
    """Only noise decides whether a climb stops short of 0, so the test puts it there."""
    data = pd.DataFrame({"time": range(10), "X": [20, 15, 16, 11, 10, 13, 9, 8, 11, 10]})
    without = pf.ReactionNetwork(["0 -> X @ arrive", "X -> 0 @ 0.5"])
    exact = pf.summary(pf.fit_exact(without, data, progressbar=False)).loc["arrive"]
    settings, target = Settings("accelerated"), Target.of(bind(NETWORK, data))
    engine, start = target.engine(settings.recipe, Seed(1)), np.array([3.0, 0.2])
    held = ascend(engine, start, 0.2, fixed=np.array([False, True]))
    assert held.values[0] < exact["estimate"] - exact["se"]

    short = replace(held, geometry=Geometry.of(held.evaluation, held.geometry.coordinates.floor, np.zeros(2, bool)))
    run = Run(target, start[None], start[None], print, engine, optimum=short)
    profiles = SimpleNamespace(geometry=held.geometry, furthest=short, limits=SimpleNamespace(edge=np.array([0, -1])))
    _settle_the_rest(run, profiles, settings)
    assert run.optimum.values[0] == pytest.approx(exact["estimate"], abs=4.5 * settings.tolerance * exact["se"])
