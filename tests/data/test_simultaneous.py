"""Rows that share a time, and paths with one row."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from tests.cases import fit_paths

ARRIVALS = pf.ReactionNetwork(["0 -> X @ 3", "X -> 0 @ k"])
NOISE = {"X": pf.BinomialNoise(0.6)}
METHODS = pytest.mark.parametrize("method", ["exact", "frem"])


def replicates(counts):
    return pf.Observations(pd.DataFrame({"time": [1, 1, 2, 2], "X": counts}), noise=NOISE, initial={"X": 10}, t0=0)


def lone_rows():
    table = pd.DataFrame({"path": list("aaabc"), "time": [0, 1, 2, 0, 0], "X": [6, 7, 5, 2, 12]})
    return pf.Observations(table, noise=NOISE, initial={"X": stats.poisson(10)})


@METHODS
@pytest.mark.parametrize(
    ("data", "truth"), [(replicates([6, 6, 5, 5]), -6.389), (replicates([6, 7, 5, 5]), -6.661), (lone_rows(), -13.127)]
)
def test_every_noisy_measurement_is_data(data, truth, method):
    got = pf.loglik(ARRIVALS, data, {"k": 0.3}, method=method, random_seed=1)
    assert abs(got.value - truth) < 4.5 * got.mcse + 1e-3
    assert got.pointwise.sum() == pytest.approx(got.value, abs=1e-6)


@METHODS
def test_rows_that_do_not_conflict_are_one_row(method):
    network = pf.ReactionNetwork(["A -> B @ k", "B -> 0 @ 0.3"])
    table = pd.DataFrame({"time": [0, 1, 1], "A": [10, 6, None], "B": [0, None, 3]})
    got = pf.loglik(network, table, {"k": 0.3}, method=method, random_seed=1)
    assert len(got.pointwise) == 1
    assert abs(got.value + 2.877) < 4.5 * got.mcse + 1e-3


def test_exact_counts_must_agree_beside_noisy_replicates():
    network, noise = pf.ReactionNetwork(["A -> B @ k", "B -> 0 @ 0.3"]), {"B": pf.PoissonNoise()}
    table = pd.DataFrame({"time": [1, 1], "A": [6, 6], "B": [3, 1]})
    options = {"noise": noise, "initial": {"A": 10, "B": 0}, "t0": 0}
    waiting = 0.3 * np.exp(-0.3) / -np.expm1(-0.3)  # the chance that a molecule which has left A is still in B
    inside = np.arange(5)
    both = stats.binom.pmf(inside, 4, waiting) @ (stats.poisson.pmf(3, inside) * stats.poisson.pmf(1, inside))
    got = pf.loglik(network, pf.Observations(table, **options), {"k": 0.3}, method="exact")
    assert got.value == pytest.approx(stats.binom.logpmf(6, 10, np.exp(-0.3)) + np.log(both))
    with pytest.raises(pf.DataError, match=r"two states at time 1: row 0 \(A = 6, B = 3\) and row 1 \(A = 5"):
        pf.loglik(network, pf.Observations(table.assign(A=[6, 5]), **options), {"k": 0.3})


@pytest.mark.parametrize("data", [replicates([6, 7, 5, 5]), lone_rows()])
def test_they_go_through_a_fit_and_its_checks(data, plt):
    exact, sampled = (how(ARRIVALS, data, random_seed=1, progressbar=False) for how in (pf.fit_exact, fit_paths))
    fit, rates = exact["fit"], {"k": exact["fit"]["estimate"].item()}
    assert abs(sampled["fit"]["estimate"] - fit["estimate"]) < 0.2 * fit["se"]
    assert exact["observed_data"].sizes["row"] == len(data._rows)
    assert pf.loglik(ARRIVALS, exact["observed_data"], rates, method="exact").value == pytest.approx(fit["loglik"])
    assert len(pf.residuals(exact, draws=100, random_seed=1).table) == 4
    assert len(pf.sample_bridges(ARRIVALS, data, rates, draws=20, random_seed=1)) == 20
    assert pf.plot_paths(exact, draws=20)[0].has_data()


def test_replicates_in_a_long_table():
    table = pd.DataFrame({"time": [1, 2, 1, 2], "species": "X", "count": [6, 5, 7, 5]})
    data = pf.Observations(table, noise=NOISE, initial={"X": 10}, t0=0)
    assert pf.loglik(ARRIVALS, data, {"k": 0.3}, method="exact").value == pytest.approx(-6.661, abs=1e-3)
