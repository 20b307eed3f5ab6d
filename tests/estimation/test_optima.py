"""A likelihood with several tops: all that matter are found, from no starting values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import pymc_frem as pf
from tests.cases import fit_paths

CHAIN = pf.ReactionNetwork(["A -> B @ k1", "B -> C @ k2"])
QUIET = {"random_seed": 1, "progressbar": False}


def last_stage(network, rates, start, paths):
    table = network.simulate(rates, initial=start, times=range(1, 9), paths=paths, random_seed=1)
    return table, pf.Observations(table[[network.species[-1]]], initial=start, t0=0)


def arrival_loglik(rates, counts, first):
    """Molecules that all start in the first stage arrive independently, so their arrivals are multinomial."""
    generator = np.diag(np.append(-np.asarray(rates), 0.0)) + np.diag(rates, 1)
    arrived = [linalg.expm(generator * t)[0, -1] for t in range(9)]
    cells = np.diff(counts, prepend=0, append=first, axis=1)
    return stats.multinomial.logpmf(cells, first, np.diff(arrived, append=1.0)).sum()


@pytest.mark.parametrize("how", [pf.fit_exact, fit_paths], ids=["exact", "paths"])
@pytest.mark.slow
def test_the_higher_of_two_tops_is_the_estimate(how):
    data = last_stage(CHAIN, {"k1": 2, "k2": 0.3}, {"A": 30, "B": 2, "C": 0}, 5)[1]
    with pytest.warns(pf.ConvergenceWarning, match="cannot choose between different optima") as caught:
        result = how(CHAIN, data, **QUIET)
    fit, optima = result["fit"], result["optima"]
    exact = not fit["events"]
    assert "equally well" not in str(caught[0].message) or not exact
    assert not fit["converged"]
    assert fit["estimate"].values[1] == pytest.approx(0.286, rel=0.005 if exact else 0.05)
    assert fit["estimate"].values[0] == pytest.approx(8.756, rel=0.005 if exact else 0.6)
    assert optima["estimate"].values[1] == pytest.approx([0.289, 2.879], rel=0.005 if exact else 0.15)
    assert optima["loglik"].values == pytest.approx([-68.822, -69.279], abs=0.002 if exact else 0.4)


@pytest.mark.parametrize("rates", [(1.5, 0.3), (2.0, 0.9, 0.35)])
@pytest.mark.slow
def test_steps_that_can_change_places_are_said_to_fit_equally_well(rates):
    names = [f"k{j}" for j in range(len(rates))]
    network = pf.ReactionNetwork([f"S{j} -> S{j + 1} @ {name}" for j, name in enumerate(names)])
    start = dict.fromkeys(network.species, 0) | {"S0": 6}
    table, data = last_stage(network, dict(zip(names, rates, strict=True)), start, 60)
    counts = table[network.species[-1]].values
    truth = optimize.minimize(lambda logs: -arrival_loglik(np.exp(logs), counts, 6), np.log(rates))
    with pytest.warns(pf.ConvergenceWarning, match="fit equally well"):
        optima = pf.fit_exact(network, data, **QUIET)["optima"]
    assert optima["loglik"].values == pytest.approx(-truth.fun, abs=0.01)
    slowest = {int(row.argmin()) for row in optima["estimate"].values}
    assert slowest == set(range(len(rates)))
    assert optima["estimate"].values.min(axis=1) == pytest.approx(np.exp(truth.x.min()), rel=0.02)


def test_one_top_gives_no_warning_and_no_group():
    table = last_stage(CHAIN, {"k1": 2, "k2": 0.3}, {"A": 30, "B": 2, "C": 0}, 5)[0]
    result = pf.fit_exact(CHAIN, pf.Observations(table[["B"]], initial={"A": 30, "B": 2}, t0=0), **QUIET)
    assert result["fit"]["converged"]
    assert "optima" not in result
    starts = np.log(result["starts"]["phase_one"].values)
    assert min(np.abs(a - b).max() for a, b in itertools.combinations(starts, 2)) > 0.02


def test_a_second_top_of_complete_data_is_found():
    # Long intervals see no mixing, and brief ones much.
    ends = [(1.0, 10)] * 12 + [(0.02, 9)] * 10 + [(0.02, 8)] * 8
    rows = [(path, *row) for path, (time, a) in enumerate(ends) for row in ((0, 10, 0), (time, a, 10 - a))]

    def loss(k):
        return -sum(stats.binom.logpmf(a, 10, (1 + np.exp(-2 * k * time)) / 2) for time, a in ends)

    low, high = (optimize.minimize_scalar(loss, bounds=bounds) for bounds in ((0.01, 0.5), (4, 20)))
    assert 3 < low.fun - high.fun < 10
    data = pd.DataFrame(rows, columns=["path", "time", "A", "B"])
    result = pf.fit_exact(pf.ReactionNetwork("A <-> B @ k, k"), data, chains=1, **QUIET)
    assert result["em_trace"]["k"].values[0, 0] < 1  # the chain sets out for the lower top, so the search found this
    assert result["optima"]["estimate"].values[:, 0] == pytest.approx([high.x, low.x], rel=1e-3)
