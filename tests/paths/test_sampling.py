"""Conditioned paths, and the likelihood behind them, against the master equation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.paths import bridging as module
from tests.cases import load
from tests.oracles import Dense, box, immigration_death, random_network

IMMIGRATION, RATES = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"]), {"a": 3.0, "b": 0.5}
ORACLE = Dense([[1], [-1]], lambda x: [3.0, 0.5 * x[0]], box(60))


def counts(*values, times=None):
    return pd.DataFrame({"time": np.arange(len(values)) if times is None else times, "X": values})


def totals(reactions):
    """A path's firings of each reaction, then its integral of each species."""
    return lambda path: np.append(np.bincount(path.reactions, minlength=reactions), path.durations @ path.states)


def exact_totals(oracle, *interval):
    return np.append(oracle.firings(*interval), oracle.integral(lambda x: x, *interval))


def assert_bridges_are_exact(bridges, oracle, start, end, duration, path=None):
    value, mcse = bridges.expectation(totals(len(oracle.jumps)), path)
    np.testing.assert_array_less(mcse, 0.05 * (1 + exact_totals(oracle, start, end, duration)))
    # The last term allows for something so rare that no draw has it.
    allowed = 4.5 * mcse + 5 / len(bridges)
    np.testing.assert_array_less(np.abs(value - exact_totals(oracle, start, end, duration)), allowed)


def assert_marginals_are_exact(bridges, oracle, start, end, duration):
    times = duration * np.array([0.15, 0.5, 0.8])
    grid = bridges.on_grid(times)
    for k, time in enumerate(times):
        states = np.column_stack([grid[name].values[:, 0, k] for name in bridges.species]).astype(int)
        seen = np.bincount([oracle.index(state) for state in states], minlength=len(oracle.states))
        exact = stats.binom(len(bridges), oracle.bridge_distribution(start, end, duration, time).clip(0, 1))
        assert np.minimum(exact.cdf(seen), exact.sf(seen - 1)).min() > 1e-6


@pytest.mark.parametrize("meeting", [None, 0.5, 1.0])
def test_transition_probabilities_of_immigration_and_death(meeting):
    values, times = [0, 3, 3, 12, 4, 0, 0, 7], np.cumsum([0, 1, 0.01, 2, 1.5, 3, 0.4, 6])
    found = pf.loglik(IMMIGRATION, counts(*values, times=times), RATES, method="frem", meeting=meeting, random_seed=1)
    exact = np.log([immigration_death(*row, 3.0, 0.5) for row in zip(values, values[1:], np.diff(times), strict=False)])
    np.testing.assert_array_less(np.abs(found.pointwise - exact), 4.5 * found.pointwise_mcse + 1e-3)
    assert abs(found.value - exact.sum()) < 4.5 * found.mcse < 4.5 * 0.0501


@pytest.mark.parametrize(("combinatorial", "probability"), [(False, 0.368), (True, 0.607)])
def test_the_probability_that_a_pair_has_not_reacted(combinatorial, probability):
    network = pf.ReactionNetwork("2 A -> B @ k", combinatorial=combinatorial)
    data = pd.DataFrame({"time": [0, 0.5], "A": 2, "B": 0})
    found = pf.loglik(network, data, {"k": 1}, method="frem", tolerance=0.005, random_seed=1)
    assert found.mcse <= 0.005
    assert abs(found.value - np.log(probability)) < 4.5 * found.mcse + 2e-3


@pytest.mark.parametrize("name", ["sir", "decay_fast", "dimer_loss", "gene_network"])
def test_paths_are_valid_and_pass_through_every_observation(name):
    case, network, data = load(name)
    series = bind(network, data)
    bridges = pf.sample_bridges(network, data, case["mle"], draws=5, random_seed=1)
    for k, label in enumerate(series.labels):
        times, states = series.time[series.path == k], series.values[series.path == k]
        for draw in range(5):
            path = bridges.path(draw, label)
            np.testing.assert_array_equal(path.at(times), states)
            np.testing.assert_array_equal(np.diff(path.states, axis=0), series.kinetics.jumps[path.reactions])
            assert (path.times[0], path.end) == (times[0], times[-1])
            assert (path.durations > 0).all()
            assert (series.kinetics.factors(path.states)[np.arange(len(path.reactions)), path.reactions] > 0).all()


@pytest.mark.parametrize(
    ("start", "end", "duration"),
    [(4, 8, 1.0), (0, 0, 2.0), (6, 6, 12.0), (2, 30, 1.0), (35, 1, 0.5), (5, 9, 1e-3)],
    ids=["typical", "empty", "long", "unlikely rise", "unlikely fall", "short"],
)
def test_bridges_of_immigration_and_death(start, end, duration):
    bridges = pf.sample_bridges(IMMIGRATION, counts(start, end, times=[0, duration]), RATES, draws=2000, random_seed=1)
    assert_bridges_are_exact(bridges, ORACLE, start, end, duration)
    assert_marginals_are_exact(bridges, ORACLE, start, end, duration)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("likely", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_bridges_of_random_networks(seed, likely):
    drawn = random_network(seed)
    chances = drawn.oracle.distribution(drawn.start, 0.8)
    end = drawn.oracle.states[chances.argmax() if likely else np.where(chances > 1e-7, chances, 1).argmin()]
    data = pd.DataFrame([drawn.start, end], columns=drawn.species).assign(time=[0, 0.8])
    bridges = pf.sample_bridges(pf.ReactionNetwork(drawn.lines), data, drawn.rates, random_seed=seed)
    assert_bridges_are_exact(bridges, drawn.oracle, drawn.start, end, 0.8)
    assert_marginals_are_exact(bridges, drawn.oracle, drawn.start, end, 0.8)


def test_bridges_from_several_banks(monkeypatch):
    monkeypatch.setattr(module, "largest_block", lambda *_: np.array([500]))
    bridges = pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=2000, random_seed=1)
    assert_bridges_are_exact(bridges, ORACLE, 4, 8, 1.0)
    assert_marginals_are_exact(bridges, ORACLE, 4, 8, 1.0)


def test_more_banks_are_drawn_when_the_first_falls_short(monkeypatch):
    monkeypatch.setattr(module, "_SURPLUS", 0.4)
    bridges = pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=3000, random_seed=1)
    assert_bridges_are_exact(bridges, ORACLE, 4, 8, 1.0)


def test_a_budget_that_allows_few_bridges_is_reported():
    with pytest.warns(pf.ConvergenceWarning, match="different bridges .* raise `max_events`"):
        pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=20_000, max_events=1e5, random_seed=1)


@pytest.mark.filterwarnings("ignore:.*these paths have one row")  # such a path is part of the test
def test_many_paths_keep_their_own_labels_and_times():
    rows = {f"well {k}": (k % 4, 2 + k % 3, 10.0 * k) for k in range(14)}  # the last two repeat the first two
    parts = [counts(a, b, times=[t, t + 1]).assign(path=label) for label, (a, b, t) in rows.items()]
    data = pd.concat([*parts, counts(5).assign(path="seen once")])
    bridges = pf.sample_bridges(IMMIGRATION, data, RATES, draws=400, random_seed=1)
    for label, (start, end, _) in rows.items():
        assert_bridges_are_exact(bridges, ORACLE, start, end, 1.0, label)
    grid = bridges.on_grid([0, 10, 11, 12])["X"]
    assert grid.dims == ("draw", "path", "time")
    np.testing.assert_array_equal(grid.sel(path="well 1"), np.tile([np.nan, 1, 3, np.nan], (400, 1)))
    np.testing.assert_array_equal(grid.sel(path="seen once"), np.tile([5, np.nan, np.nan, np.nan], (400, 1)))
    twins = [[len(bridges.path(draw, label).reactions) for draw in range(400)] for label in ("well 0", "well 12")]
    assert abs(np.corrcoef(twins)[0, 1]) < 4.5 / np.sqrt(400)
    for label in (None, "well 99"):
        with pytest.raises(ValueError, match="`path` must be one of"):
            bridges.path(0, label)


def test_the_reported_error_is_honest():
    repeats, exact = 60, exact_totals(ORACLE, 4, 11, 1.0) + exact_totals(ORACLE, 11, 5, 1.0)
    runs = [pf.sample_bridges(IMMIGRATION, counts(4, 11, 5), RATES, draws=100, random_seed=k) for k in range(repeats)]
    value, mcse = np.array([bridges.expectation(totals(2)) for bridges in runs]).transpose(1, 0, 2)
    np.testing.assert_allclose(
        np.sqrt((((value - exact) / mcse) ** 2).mean(axis=0)), 1, atol=4.5 / (2 * repeats) ** 0.5
    )


def test_a_seed_fixes_the_paths_whatever_the_cores():
    one, two, other = (
        pf.sample_bridges(IMMIGRATION, counts(4, 8, 2), RATES, draws=20, cores=cores, random_seed=seed).path(-1).times
        for cores, seed in ((1, 1), (2, 1), (2, 2))
    )
    assert one.tolist() == two.tolist() != other.tolist()


def test_rounding_carries_no_event_across_an_observation():
    data = counts(0, 9, 2, times=1e15 + np.arange(3))  # only eight doubles to an interval
    grid = pf.sample_bridges(IMMIGRATION, data, RATES, draws=50, random_seed=1).on_grid(data["time"])
    assert (grid["X"].values == [0, 9, 2]).all()


def test_a_species_may_be_called_draw():
    data = pd.DataFrame({"time": [0, 1], "draw": [3, 1]})
    bridges = pf.sample_bridges(pf.ReactionNetwork("draw -> 0 @ 1"), data, draws=4, random_seed=1)
    assert bridges.on_grid([0, 1])["draw_"].values.tolist() == [[[3, 1]]] * 4


def test_a_rate_of_zero_never_fires():
    bridges = pf.sample_bridges(IMMIGRATION, counts(6, 2), {"a": 0, "b": 0.5}, draws=50, random_seed=1)
    assert all(bridges.path(draw).reactions.tolist() == [1] * 4 for draw in range(50))
    with pytest.raises(pf.DataError, match="rate of 0"):
        pf.sample_bridges(IMMIGRATION, counts(2, 6), {"a": 0, "b": 0.5}, random_seed=1)


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="`draws`"):
        pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=0)
    with pytest.raises(ValueError, match="limit"):
        pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=10**9, random_seed=1)
    bridges = pf.sample_bridges(IMMIGRATION, counts(4, 8), RATES, draws=1, random_seed=1)
    assert np.isnan(bridges.expectation(lambda path: path["X"].max()).mcse)
    with pytest.raises(KeyError, match="'Y' is not one of X"):
        bridges.path(0)["Y"]
    with pytest.raises(IndexError, match="`draw`"):
        bridges.path(1)
    for times in ([np.nan], [[0, 1]], 0.5, ["soon"]):
        with pytest.raises(ValueError, match="`times`"):
            bridges.on_grid(times)
