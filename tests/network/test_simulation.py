import math
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_frem import ModelError, ReactionNetwork
from pymc_frem._interrupts import halt_flag
from pymc_frem._workers import Abandoned, Workers
from pymc_frem.network.simulation import observe_paths
from tests.oracles import Dense, box, immigration_death, random_network

BIRTH_DEATH = ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
RATES = {"birth": 3.0, "death": 0.5}


def birth_death(**options):
    return BIRTH_DEATH.simulate(**{"rates": RATES, "initial": {"X": 4}, "times": [1], "random_seed": 1, **options})


def assert_frequencies(counts, n, probabilities):
    """Each count is within five standard errors, by the exact binomial tails so that rare states are fair too."""
    law = stats.binom(n, np.clip(probabilities, 0, 1))
    assert np.minimum(law.cdf(counts), law.sf(np.asarray(counts) - 1)).min() > stats.norm.sf(5)


def test_the_oracles_agree_with_each_other():
    dense = Dense([[1], [-1]], lambda x: [3, 0.5 * x[0]], box(40))
    assert dense.distribution(4, 1.5) == pytest.approx(immigration_death(4, np.arange(41), 1.5, 3, 0.5), abs=1e-12)
    births, deaths = dense.firings(4, 6, 1.5)
    assert births - deaths == pytest.approx(2)
    # Fisher's identity ties the bridge expectations to the slope of the closed form.
    up, down = (math.log(immigration_death(4, 6, 1.5, 3, 0.5 + step)) for step in (1e-5, -1e-5))
    assert deaths / 0.5 - dense.integral(lambda x: x[0], 4, 6, 1.5) == pytest.approx((up - down) / 2e-5, abs=1e-6)


def test_immigration_death_follows_its_closed_form():
    data = birth_death(times=[0, 0.3, 2], paths=40_000)
    assert data.X.dims == ("path", "time")
    assert data.X.dtype == np.int64
    assert (data.X.sel(time=0) == 4).all()
    for t in (0.3, 2):
        counts = np.bincount(data.X.sel(time=t), minlength=40)
        assert_frequencies(counts, 40_000, immigration_death(4, np.arange(40), t, **RATES))
    later = data.X.values[data.X.values[:, 1] == 5, 2]
    assert_frequencies(np.bincount(later, minlength=40), later.size, immigration_death(5, np.arange(40), 1.7, **RATES))


@pytest.mark.parametrize(("combinatorial", "expected"), [(False, math.exp(-1)), (True, math.exp(-0.5))])
def test_dimerisation_conventions(combinatorial, expected):
    network = ReactionNetwork("2 A -> B @ 1", combinatorial=combinatorial)
    data = network.simulate(initial={"A": 2, "B": 0}, times=[0.5], paths=40_000, random_seed=1)
    assert_frequencies(np.sum(data.A.values == 2), 40_000, expected)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(20))
def test_random_networks_follow_the_master_equation(seed):
    case = random_network(seed)
    network = ReactionNetwork(case.lines)
    assert (network.species, network.parameters) == (case.species, tuple(case.rates))
    data = network.simulate(case.rates, initial=case.initial, times=[0.8], paths=20_000, random_seed=seed)
    ends = np.column_stack([data[name].values for name in case.species])
    counts = (ends[:, None] == case.oracle.states).all(axis=2).sum(axis=0)
    assert counts.sum() == 20_000
    assert_frequencies(counts, 20_000, case.oracle.distribution(case.start, 0.8))


def test_a_seed_gives_one_path_whatever_else_is_asked():
    fine = birth_death(times=np.arange(81) / 8, paths=100, cores=1).X
    assert birth_death(times=[10, 2.5, 2.5], paths=100, cores=3).X.equals(fine.sel(time=[10, 2.5, 2.5]))
    assert birth_death(times=[4], paths=1).X.equals(fine.sel(time=[4], path=[0]))
    assert birth_death(times=[4, 30], paths=333, cores=2).X[:100, 0].equals(fine.sel(time=4))
    assert not birth_death(times=fine.time, paths=100, random_seed=2).X.equals(fine)
    assert len(np.unique(fine, axis=0)) == 100


def test_events_are_counted():
    data = ReactionNetwork("X -> 0 @ 1").simulate(initial={"X": 9}, times=[1], paths=50, random_seed=1)
    assert data.attrs["events"] == (9 - data.X).sum()


@pytest.mark.slow
def test_an_explosion_ends_in_bounded_time_and_memory():
    birth_death()  # compiling is not what is measured
    tracemalloc.start()
    began = time.process_time()
    try:
        with pytest.raises(ModelError, match=r"50,000,000 reactions.*explode.*max_events"):
            ReactionNetwork("X -> 2 X @ 50").simulate(initial={"X": 1}, times=[10], paths=1000, cores=1, random_seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert time.process_time() - began < 60
    assert peak < 20e6


@pytest.mark.parametrize("paths", [1, 64])
def test_max_events_is_the_most_that_a_path_may_take(paths):
    network, options = ReactionNetwork("X -> 0 @ 1"), {"initial": {"X": 5}, "times": [1, 100], "random_seed": 1}
    options["paths"] = paths
    assert network.simulate(max_events=5, **options).X[0, -1] == 0
    with pytest.raises(ModelError, match="More than 4 reactions"):
        network.simulate(max_events=4, **options)


@pytest.mark.parametrize("paths", [1, 20])
def test_an_abandoned_simulation_stops_and_gives_no_counts(paths):
    def task():
        halt_flag()[0] = 1
        return observe_paths(BIRTH_DEATH._kinetics, np.ones(2), np.ones((paths, 1)), np.ones(1), np.uint64(1))

    with pytest.raises(Abandoned), Workers(1) as workers:
        workers.map(task, [()])


def test_a_constant_loss_stops_at_zero():
    data = ReactionNetwork("X => 0 @ 5").simulate(initial={"X": 2}, times=[0.2, 50], paths=20_000, random_seed=1)
    assert (data.X[:, 1] == 0).all()
    assert_frequencies(np.bincount(data.X[:, 0]), 20_000, [1 - 2 / math.e, 1 / math.e, 1 / math.e])


def test_a_propensity_past_the_integers():
    network = ReactionNetwork("3 A -> B @ 1e-18")  # A^3 is 2.7e19, more than 2^64
    data = network.simulate(initial={"A": 3e6, "B": 0}, times=[1], paths=4000, random_seed=1)
    assert (data.A + 3 * data.B == 3_000_000).all()
    assert abs(data.B.values.mean() - 27) < 5 * math.sqrt(27 / 4000)


def test_small_steps_at_a_late_time():
    steps = 0.1 * np.arange(11)
    late = birth_death(times=1e6 + steps, t0=1e6, paths=200)
    assert (late.time == 1e6 + steps).all()
    assert (late.X.values == birth_death(times=steps, paths=200).X.values).all()
    from_zero = birth_death(rates={"birth": 1, "death": 0}, times=1e6 + 0.1 * np.arange(10_001)).X.values[0]
    assert_frequencies(np.sum(np.diff(from_zero) == 0), 10_000, math.exp(-0.1))


def test_nothing_happens_at_zero_rates():
    assert (birth_death(rates={"birth": 0, "death": 0}, times=[1e300]).X == 4).all()


@pytest.mark.parametrize(
    ("line", "start", "message"),
    [
        ("0 => X @ 2.5 - X", 0, r"negative at X = 3.*max\(0"),
        ("X => 0 @ X - 2.5", 5, "negative at X = 2"),
        ("0 => X @ X - 1", 0, "negative at X = 0"),
        ("0 => X @ 1 / (3 - X)", 0, "not finite at X = 3"),
        ("0 => X @ 1 + sqrt(2 - X)", 0, "not finite at X = 3"),
        ("0 => X @ max(1, sqrt(2 - X))", 0, "not finite at X = 3"),
        ("0 => X @ exp(X)", 700, "not finite at X = 710"),
        ("30 X -> 0 @ 1", 1e15, "not finite"),
        ("0 -> 999999999999999 X @ 100", 0, "passed the limit"),
    ],
)
def test_invalid_propensities_name_the_state(line, start, message):
    with pytest.raises(ModelError, match=message):
        ReactionNetwork(line).simulate(initial={"X": start}, times=[1000], paths=20, random_seed=1)


def test_a_state_that_is_never_reached_may_be_invalid():
    data = ReactionNetwork("0 => X @ 3 - X").simulate(initial={"X": 0}, times=[100], paths=20, random_seed=1)
    assert (data.X == 3).all()


@pytest.mark.parametrize(
    "options",
    [
        {"rates": pd.Series(RATES), "initial": pd.Series({"X": 4.0})},
        {"rates": {"death": np.float32(0.5), "birth": np.array(3)}},
        {"times": 1},
        {"times": np.array(1.0)},
        {"times": range(1, 2)},
        {"times": pd.Series([1], index=[7])},
    ],
)
def test_arguments_may_come_in_other_containers(options):
    assert birth_death(paths=20, **options).identical(birth_death(paths=20, times=iter([1.0])))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rates": None}, ModelError, "no value for 'birth', 'death'"),
        ({"rates": {**RATES, "brith": 1}}, ModelError, "'brith'"),
        ({"rates": np.ones(2)}, ModelError, "must be a dict"),
        ({"rates": {**RATES, "birth": -1}}, ModelError, "'birth'.*0 or more"),
        ({"rates": {**RATES, "birth": math.nan}}, ModelError, "'birth'.*finite"),
        ({"rates": {**RATES, "birth": 10**400}}, ModelError, "'birth'.*finite"),
        ({"rates": {**RATES, "birth": "1"}}, ModelError, "'birth'.*finite"),
        ({"initial": None}, ModelError, "no value for 'X'"),
        ({"initial": {"X": -1}}, ModelError, "0 or more"),
        ({"initial": {"X": 1.5}}, ModelError, "whole"),
        ({"initial": {"X": 1e16}}, ModelError, "whole"),
        ({"times": []}, ValueError, "`times`"),
        ({"times": [1, math.inf]}, ValueError, "`times`"),
        ({"times": [[1, 2]]}, ValueError, "`times`"),
        ({"times": "12"}, ValueError, "`times`"),
        ({"times": np.array(["2020-01-01"], "datetime64[D]")}, ValueError, "`times`"),
        ({"times": [-1]}, ValueError, "before the start"),
        ({"times": range(10**12)}, ValueError, "fewer paths or times"),
        ({"paths": 10**10}, ValueError, "fewer paths or times"),
        ({"paths": 0}, ValueError, "`paths`"),
        ({"t0": "soon"}, ValueError, "`t0`"),
        ({"t0": -math.inf}, ValueError, "`t0`"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        birth_death(**options)
