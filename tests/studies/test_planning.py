"""The errors of planned designs, and the best designs, against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.studies.allocation import best_allocation

DECAY = pf.ReactionNetwork("X -> 0 @ k")
INDUCED = pf.ReactionNetwork(["0 -> M @ make", "M -> 0 @ decay"])
RATES = {"make": 10.0, "decay": 0.8}


def cells(times, **columns):
    table = pd.DataFrame({"path": range(len(times)), "time": times, "M": 0, **columns})
    return pf.Observations(table, initial={"M": 0}, t0=0, weight="n" if columns else None)


def of_a_cell(t, make=10.0, decay=0.8):
    """The information in a Poisson count."""
    mean = make / decay * -np.expm1(-decay * t)
    slope = np.array([mean / make, (make * t * np.exp(-decay * t) - mean) / decay])
    return np.outer(slope, slope) / mean


def assert_errors(found, information, most):
    exact = np.sqrt(np.diag(np.linalg.inv(np.atleast_2d(information))))
    assert (found["mcse"] <= most * found["se"]).all()
    assert (np.abs(found["se"] - exact) <= 4.5 * found["mcse"] + 1e-3 * exact).all()


def test_snapshots_with_weights_get_their_exact_errors():
    found = pf.precision(INDUCED, RATES, like=cells([0.5, 4.0, 4.0], n=[100, 30, 20]))
    assert_errors(found, 100 * of_a_cell(0.5) + 50 * of_a_cell(4.0), 0.002)


def test_a_long_path_is_simulated():
    like = pd.DataFrame({"time": range(9), "X": [60] * 9})
    stays = np.exp(-0.2)
    found = pf.precision(DECAY, {"k": 0.2}, like=like, tolerance=0.03)
    assert_errors(found, (60 * stays ** np.arange(8)).sum() * stays / (1 - stays), 0.03)


def test_a_noise_with_a_density_is_simulated():
    """The count is all but certain, so that the information is that of a normal standard deviation."""
    table = pd.DataFrame({"path": range(50), "time": 1, "X": 0.0})
    like = pf.Observations(table, noise={"X": pf.NormalNoise("sd")}, initial={"X": 3}, t0=0)
    found = pf.precision(pf.ReactionNetwork("X -> 0 @ 1e-9"), {"sd": 0.1}, like=like, tolerance=0.05)
    assert_errors(found, 2 * 50 / 0.1**2, 0.06)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_event_is_drawn_or_its_lack_is_reported(seed):
    like = pf.Observations(pd.DataFrame({"path": 0, "time": [0, 1], "X": 1, "n": 10**5}), weight="n")
    assert_errors(pf.precision(DECAY, {"k": 0.001}, like=like, random_seed=seed), 1e5 / np.expm1(0.001), 0.002)
    if not seed:
        with pytest.warns(UserWarning, match="too rare to be drawn|barely") as caught:
            pf.precision(DECAY, {"k": 3e-7}, like=like)
        assert "too rare" in str(caught[0].message)


def test_visits_of_individuals():
    table = pd.DataFrame({"path": np.arange(40).repeat(3), "time": [0, 1, 2] * 40, "stage": "A"})
    found = pf.precision(pf.ReactionNetwork("A -> B @ k"), {"k": 0.5}, like=pf.Observations(table, state="stage"))
    stays = np.exp(-0.5)
    assert_errors(found, 40 * (1 + stays) * stays / (1 - stays), 0.002)


def test_a_design_says_what_it_cannot_determine():
    with pytest.warns(UserWarning, match="cannot determine 'make', 'decay'"):
        assert np.isinf(pf.precision(INDUCED, RATES, like=cells([2.0] * 5))["se"]).all()
    with pytest.raises(pf.ModelError, match="No mixture of these paths can determine 'decay'"):
        pf.allocate(INDUCED, RATES, like=cells([2.0]), total=10, var_names=["decay"])
    with pytest.warns(UserWarning, match="barely determine 'make', 'decay'"):
        pf.precision(INDUCED, RATES, like=cells([2.0, 2.5]))
    with pytest.raises(pf.ModelError, match="edge of its range, 'decay'"):
        pf.precision(INDUCED, RATES | {"decay": 0}, like=cells([2.0]))


def test_a_decay_is_best_seen_after_1_6_lifetimes():
    times = np.arange(1, 11) * 0.4
    like = pf.Observations(pd.DataFrame({"path": range(10), "time": times, "X": 0}), initial={"X": 8}, t0=0)
    found = pf.allocate(DECAY, {"k": 1.0}, like=like, total=30)
    assert found["paths"].tolist() == (30 * np.isclose(times, 1.6)).tolist()
    assert found.attrs["se"]["k"] == pytest.approx((30 * 8 * 1.6**2 / np.expm1(1.6)) ** -0.5, rel=0.005)


@pytest.mark.parametrize("wanted", [[0, 1], [0], [1]])
@pytest.mark.parametrize("total", [2, 7, 20])
def test_no_other_allocation_is_better(wanted, total):
    information = np.array([of_a_cell(t) for t in (0.2, 0.7, 2.0, 6.0)])

    def cost(paths):
        return np.log(np.diag(np.linalg.inv(np.tensordot(paths, information, 1)))[wanted]).sum()

    designs = (np.bincount(kinds, minlength=4) for kinds in itertools.combinations_with_replacement(range(4), total))
    found = best_allocation(information, wanted, total)
    assert found.sum() == total
    assert cost(found) == pytest.approx(min(cost(paths) for paths in designs if np.count_nonzero(paths) > 1))
