import math
import platform
import re
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pymc_frem import ReactionNetwork
from pymc_frem.kernels import ssa
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.network.simulation import observe_paths
from tests.oracles import Dense, box, random_network

BIRTH_DEATH = ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])._kinetics
C = np.array([3.0, 0.5])


class Paths(NamedTuple):
    states: np.ndarray
    record: np.ndarray
    events: int

    @property
    def R(self):
        return self.record[:, : self.record.shape[1] // 2]

    @property
    def F(self):
        return self.record[:, self.record.shape[1] // 2 : -1]

    def weights(self, c):
        return np.exp(self.record[:, -1] + self.R @ np.log(c) - self.F @ c)


def advance(kinetics, q, start, duration, n, *, reverse=False, key=1, numbers=(), most=1e4, journal=ssa.NO_JOURNAL):
    """n paths from a state, or earlier paths carried on."""
    if isinstance(start, Paths):
        states, record = start.states.copy(), start.record.copy()
    else:
        states, record = np.tile(np.array(start, float), (n, 1)), np.zeros((n, 2 * len(q) + 1))
    states, record = states.T.copy(), record.T.copy()
    events = ssa.advance(
        kinetics.forward, kinetics.reverse if reverse else kinetics.forward, reverse, np.array(q, float),
        float(duration), np.uint64(key), np.array(numbers or range(n), np.int64), float(most), states, record, 0,
        journal, np.zeros(1, np.uint8),
    )  # fmt: skip
    return Paths(states.T, record.T, events)


def assert_bridge(paths, target, c, oracle, factors, start, end, t):
    """The paths that hit `target` give p, p E[R] and p E[F] of the bridge, within five standard errors."""
    weights = paths.weights(c) * (paths.states == target).all(axis=1)
    terms = weights[:, None] * np.column_stack([np.ones(len(weights)), paths.R, paths.F])
    p = oracle.probability(start, end, t)
    exact = p * np.array([1, *oracle.firings(start, end, t), *oracle.integral(factors, start, end, t)])
    error = terms.std(axis=0) / math.sqrt(len(terms))
    assert error[0] < 0.08 * p  # or the check below would be idle
    # A reaction too rare to be seen has no sample variance, so allow for a few paths.
    assert (np.abs(terms.mean(axis=0) - exact) <= 5 * error + 10 * weights.max() / len(terms)).all()


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_weighted_paths_give_the_bridge_of_a_random_network(seed, reverse, tilted):
    case = random_network(seed)
    kinetics = ReactionNetwork(case.lines)._kinetics
    # Reverse weights grow as exp(t * the reverse propensity). Keep them small, or the sample variance means nothing.
    t = min(0.6, 3 / (kinetics.factors(case.oracle.states, reverse=True) @ case.c).max()) if reverse else 0.6
    chances = case.oracle.distribution(case.start, t)
    chances[case.oracle.index(case.start)] = 0
    end = case.oracle.states[chances.argmax()]
    q = case.c * np.random.default_rng(seed).uniform(0.6, 1.6, case.c.size) ** tilted
    origin, target = (end, case.start) if reverse else (case.start, end)
    paths = advance(kinetics, q, origin, t, 30_000, reverse=reverse, key=seed, most=40)
    assert_bridge(paths, target, case.c, case.oracle, case.factors, case.start, end, t)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_path_may_be_made_in_legs_at_different_rates(reverse):
    oracle = Dense([[1], [-1]], lambda x: C * [1, x[0]], box(40))
    origin, target = (6, 4) if reverse else (4, 6)
    first = advance(BIRTH_DEATH, [4, 0.4], [origin], 0.3, 50_000, reverse=reverse)
    both = advance(BIRTH_DEATH, [2.5, 0.6], first, 0.7, 50_000, reverse=reverse, key=2)
    assert first.events + both.events == both.R.sum()
    assert_bridge(both, [target], C, oracle, lambda x: [1, x[0]], 4, 6, 1.0)


def test_forward_paths_at_their_own_rates_weigh_one():
    paths = advance(BIRTH_DEATH, C, [4], 2, 100)
    np.testing.assert_allclose(paths.weights(C), 1, rtol=1e-12)
    np.testing.assert_allclose(paths.F[:, 0], 2)
    assert (paths.states == 4 + paths.R @ BIRTH_DEATH.jumps).all()


def test_reverse_paths_carry_the_papers_weight():
    # Undoing a death at X has the propensity death * (X + 1), so the weight grows at the rate `death`.
    paths = advance(BIRTH_DEATH, C, [200], 2, 100, reverse=True)
    np.testing.assert_allclose(paths.weights(C), math.exp(0.5 * 2), rtol=1e-9)
    assert (paths.states == 200 - paths.R @ BIRTH_DEATH.jumps).all()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_capped_path_has_weight_zero_and_stays_put(reverse):
    whole = advance(BIRTH_DEATH, C, [4], 1, 500, reverse=reverse)
    capped = advance(BIRTH_DEATH, C, [4], 1, 500, reverse=reverse, most=5)
    cut = whole.R.sum(axis=1) > 5
    assert 0 < cut.sum() < 500
    assert ((capped.weights(C) == 0) == cut).all()
    assert (capped.record[~cut] == whole.record[~cut]).all()
    later = advance(BIRTH_DEATH, C, capped, 1, 500, reverse=reverse, key=2, most=5)
    assert (later.record[cut] == capped.record[cut]).all()
    assert (later.states[cut] == capped.states[cut]).all()
    assert ((later.weights(C) == 0) == (later.R.sum(axis=1) > 5)).all()


def test_an_exploding_reverse_path_is_cut():
    paths = advance(ReactionNetwork("2 X -> 0 @ k")._kinetics, [1], [10], 10, 40, reverse=True, most=1000)
    assert paths.events == 40 * 1001
    assert not paths.weights(np.ones(1)).any()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_path_is_replayed_by_its_number(reverse):
    everything = advance(BIRTH_DEATH, C, [4], 2, 100, reverse=reverse)
    numbers = [99, 3, 3, 0, 47]
    replayed = advance(BIRTH_DEATH, C, [4], 2, 5, reverse=reverse, numbers=numbers)
    assert (replayed.record == everything.record[numbers]).all()
    assert (replayed.states == everything.states[numbers]).all()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("duration", [0.1, 2, 300])
def test_paths_that_go_together_equal_those_that_go_alone(duration, reverse):
    """A journal makes every path go alone. The second leg begins with some paths cut."""
    first, n = advance(BIRTH_DEATH, C, [4], 1, 5 * WIDTH + 7, reverse=reverse, most=6), 5 * WIDTH + 7
    options = {"reverse": reverse, "key": 2, "most": 6 * duration + 6}
    together = advance(BIRTH_DEATH, C, first, duration, n, **options)
    alone = advance(BIRTH_DEATH, C, first, duration, n, **options, journal=np.empty((1, 3)))
    assert together.events == alone.events > 0
    assert (together.record == alone.record).all()
    assert (together.states == alone.states).all()


def test_both_simulators_draw_the_same_paths():
    seen, events = observe_paths(BIRTH_DEATH, C, np.full((50, 1), 4), np.array([1.0, 2.0]), np.uint64(1))
    paths = advance(BIRTH_DEATH, C, [4], 2, 50)
    assert (seen[:, -1] == paths.states).all()
    assert events == paths.events


@pytest.mark.parametrize("reverse", [False, True])
def test_the_journal_rebuilds_each_path(reverse):
    plain = advance(BIRTH_DEATH, C, [4], 2, 40, reverse=reverse)
    journal = np.full((plain.events + 1, 3), np.nan)
    assert (advance(BIRTH_DEATH, C, [4], 2, 40, reverse=reverse, journal=journal).record == plain.record).all()
    assert np.isnan(journal[-1]).all()
    for i in range(40):
        _, times, reactions = journal[journal[:, 0] == i].T
        holds = np.diff([0, *times, 2])
        counts = np.cumsum([4, *(1 - 2 * reactions) * (-1 if reverse else 1)])
        assert (holds > 0).all()
        assert counts[-1] == plain.states[i, 0]
        assert (np.bincount(reactions.astype(int), minlength=2) == plain.R[i]).all()
        assert counts @ holds == pytest.approx(plain.F[i, 1])


def test_a_short_journal_is_not_overrun():
    journal = np.full((30, 3), np.nan)
    assert advance(BIRTH_DEATH, C, [4], 2, 40, journal=journal[:21]).events > 30
    assert np.isfinite(journal[:21]).all()
    assert np.isnan(journal[21:]).all()


@pytest.mark.parametrize(("q", "duration", "n"), [([0, 0], 1, 20), (C, 0, 20), (C, 1, 0)])
def test_nothing_to_do(q, duration, n):
    paths = advance(BIRTH_DEATH, q, [4], duration, n)
    assert paths.events == 0
    assert (paths.states == 4).all()
    assert (paths.record == [0, 0, duration, 4 * duration, 0]).all()


@pytest.mark.parametrize(("line", "start", "fault"), [("0 => X @ 2.5 - X", 0, 3), ("30 X -> 0 @ 1", 1e15, 1e15)])
def test_an_invalid_propensity_stops_forward_paths(line, start, fault):
    paths = advance(ReactionNetwork(line)._kinetics, [1], [start], 100, 40, most=math.inf)
    assert paths.events < 0
    assert paths.states[-1 - paths.events] == [fault]


def test_reverse_paths_keep_out_of_invalid_states():
    paths = advance(ReactionNetwork("X => 0 @ 3.5 - X")._kinetics, [1], [0], 100, 40, reverse=True)
    assert paths.events == 3 * 40
    assert (paths.states == 3).all()


def test_the_simulator_is_vector_code():
    # Cached code cannot be inspected, so compile the smaller of the two loops afresh.
    fresh = numba.njit(error_model="numpy")(ssa.observe.py_func)
    seen = np.empty((1, 1, 1), np.int64)
    fresh(BIRTH_DEATH.forward, C, np.ones((1, 1)), np.ones(1), np.uint64(1), 0, 1e3, np.zeros(1, np.uint8), seen)
    (llvm,), (assembly,) = fresh.inspect_llvm().values(), fresh.inspect_asm().values()
    loop = re.search(r"^define [^\n]*@_ZN9pymc_frem7kernels3ssa7observe.*?^}", llvm, re.DOTALL | re.MULTILINE)[0]
    assert f"fdiv <{WIDTH} x double>" in loop
    assert f"mul <{WIDTH} x i64>" in loop
    assert not re.search(r"call [^\n]*@_ZN9pymc_frem7kernels(7streams|4laws12factor_lanes)", loop)
    packed = r"divpd" if platform.machine().lower() in ("x86_64", "amd64") else r"fdiv.*\.2d"
    assert re.search(packed, assembly)
