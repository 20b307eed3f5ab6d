"""Wherever something is cut off, the answer is right all the same, or a message says that it may not be."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pymc_frem as pf
from tests.oracles import Dense, DenseFilter, box

DEATH = pf.ReactionNetwork("X -> 0 @ k")
ARRIVALS = pf.ReactionNetwork(["0 -> X @ 3", "X -> 0 @ k"])
METHODS = pytest.mark.parametrize("method", ["exact", "frem"])


def assert_loglik(network, data, rates, method, truth, tolerance=0.05):
    got = pf.loglik(network, data, rates, method=method, tolerance=tolerance, random_seed=1)
    assert got.mcse <= tolerance
    assert abs(got.value - truth) < 4.5 * got.mcse + 1e-4


def bursts(make):
    """A gene that is off at both ends, but may have been on, and very busy, in between."""
    network = pf.ReactionNetwork(["Off <-> On @ 1, 2", f"On -> On + M @ {make}", f"M -> 0 @ {make / 40}"])
    dense = Dense(
        [[1, 0], [-1, 0], [0, 1], [0, -1]], lambda x: [1 - x[0], 2 * x[0], make * x[0], make / 40 * x[1]], box(1, 100)
    )
    return network, np.log(linalg.expm(dense.generator)[0, 0])


@METHODS
@pytest.mark.parametrize("hidden", [False, True])
def test_paths_with_far_more_events_than_the_likeliest_are_not_cut_off(method, hidden):
    network, truth = bursts(4000)
    table = pd.DataFrame({"time": [0, 1], "Off": [1, 1], "On": [0, np.nan if hidden else 0], "M": [0, 0]})
    assert_loglik(network, table, {}, method, truth)


def test_a_cap_that_cannot_be_raised_is_admitted():
    table = pd.DataFrame({"time": [0, 1], "Off": [1, 1], "On": [0, 0], "M": [0, 0]})
    with pytest.warns(pf.ConvergenceWarning, match="cut off by the cap on events"):
        pf.loglik(bursts(40000)[0], table, method="frem", max_events=1e5, random_seed=1)


def filter_on(network, table, noise, initial, t0=None):
    arrive = 3.0 * (network is ARRIVALS)
    dense = Dense([[1], [-1]], lambda x: [arrive, x[0]], box(160))
    kinds = {"X": (type(noise).__name__, next(iter(vars(noise).values())))}
    truth = DenseFilter(dense, [None, "k"], ["X"], table, kinds, {"X": initial}, t0).loglik({"k": 0.3})
    return pf.Observations(table, noise={"X": noise}, initial={"X": initial}, t0=t0), truth


@METHODS
@pytest.mark.parametrize(
    ("network", "seen", "noise", "t0"),
    [
        (DEATH, [40, 32], pf.BinomialNoise(0.6), None),
        (DEATH, [60, 52], pf.BinomialNoise(0.6), None),
        (ARRIVALS, [70.5, 55.0], pf.NormalNoise(2.0), None),
        (DEATH, [50, 40], pf.BinomialNoise(0.9), -0.1),
    ],
)
def test_measurements_far_in_the_tail_of_the_start(network, seen, noise, t0, method):
    data, truth = filter_on(network, pd.DataFrame({"time": [0, 1], "X": seen}), noise, stats.poisson(10), t0)
    assert_loglik(network, pickle.loads(pickle.dumps(data)), {"k": 0.3}, method, truth)


def test_a_saved_result_keeps_the_tails_of_the_start():
    table = pd.DataFrame({"time": [0, 1], "X": [60, 30]})
    data, truth = filter_on(DEATH, table, pf.BinomialNoise(0.6), stats.poisson(10))
    saved = pf.fit_exact(DEATH, data, progressbar=False)["observed_data"]
    assert_loglik(DEATH, saved, {"k": 0.3}, "exact", truth)


def test_a_start_beyond_every_listed_count_is_refused():
    table = pd.DataFrame({"time": [0, 1], "X": [900.0, 700.0]})
    data = pf.Observations(table, noise={"X": pf.NormalNoise(2.0)}, initial={"X": stats.poisson(10)})
    with pytest.raises(pf.DataError, match="so far in the tail of `initial`"):
        pf.loglik(DEATH, data, {"k": 0.3})
