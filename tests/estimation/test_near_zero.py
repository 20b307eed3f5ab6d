"""Fits by paths of a rate that the data cannot tell from 0, against the master equation's."""

import warnings

import numpy as np
import pytest

import pymc_frem as pf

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
