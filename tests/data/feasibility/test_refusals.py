import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_frem import DataError, ModelError, ReactionNetwork
from pymc_frem.data.binding import bind
from pymc_frem.data.feasibility.firings import no_whole_firings
from pymc_frem.data.feasibility.reachability import can_switch_on, reaches
from pymc_frem.data.feasibility.refusals import refuse_if_impossible, refuse_impossible, why_impossible
from pymc_frem.data.pieces.transitions import transitions_of

SIR = "S + I -> 2 I @ beta; I -> R @ gamma"


def observed(reactions, **columns):
    rows = pd.DataFrame(columns)
    return transitions_of(bind(ReactionNetwork(reactions.split(";")), rows.assign(time=range(len(rows)))))


def test_a_refusal_names_the_path_the_times_and_the_reason():
    with pytest.raises(DataError) as caught:
        refuse_impossible(observed("X -> 0 @ k", path=["a", "a", "b", "b", "b"], X=[5, 5, 5, 4, 7]))
    assert str(caught.value) == (
        "The network cannot make the change in path b, from time 3 (X = 4) to 4 (X = 7): "
        "X rises, but no reaction raises it."
    )


@pytest.mark.parametrize(
    ("reactions", "counts", "reason"),
    [
        ("0 -> X @ k", {"X": [3, 2]}, "X falls, but no reaction lowers it"),
        ("X -> 0 @ k; 0 -> X @ 0", {"X": [3, 4]}, "X rises"),
        ("X -> 0 @ k; 0 -> X @ c * N; N = 0", {"X": [3, 4]}, "X rises"),
        (SIR, {"S": [300, 290], "I": [5, 9], "R": [0, 5]}, "S + I + R changes from 305 to 304"),
        ("2 P <-> D @ a, b", {"P": [4, 3], "D": [0, 1]}, "P + 2 D changes from 4 to 5"),
        ("E + S <-> C @ a, b; C -> E + P @ c", {"E": 3, "S": [9, 8], "C": 0, "P": 0}, "S + C + P changes from 9 to 8"),
        ("0 -> A + B @ k", {"A": [0, 2], "B": [0, 1]}, "changes from 0 to"),
        ("2 A -> 0 @ k", {"A": [9, 7, 4]}, "A changes by -3, but reactions change it only in multiples of 2"),
        ("2 A -> 0 @ k", {"A": [10**15, 1]}, "multiples of 2"),
        ("A <-> B @ a, b; 0 <-> A + B @ c, d", {"A": [1, 2], "B": 1}, "no whole numbers of firings"),
        (SIR, {"S": [300, 295, 290], "I": [5, 6, 12]}, "S + I rises from 301 to 302, but no reaction raises it"),
        (SIR, {"S": [10**12, 10], "I": [5, 10**12]}, "S + I rises"),
        ("0 -> A @ a; A -> B @ b", {"A": [5, 2], "B": [0, 1]}, "A + B falls from 5 to 3, but no reaction lowers it"),
        ("X -> 2 X @ a; X -> 0 @ b", {"X": [2, 0, 0, 1]}, "absorbing"),
        ("X -> 2 X @ a; 2 X -> X @ b", {"X": [2, 0]}, "no reaction leads to the second state"),
    ],
)
def test_the_cheap_checks_give_the_reason(reactions, counts, reason):
    with pytest.raises(DataError, match=re.escape(reason)):
        refuse_impossible(observed(reactions, **counts))


@pytest.mark.parametrize(
    ("law", "message"), [("k * (3 - X)", "negative at X = 4.*end"), ("k / X", "not finite at X = 0.*start")]
)
def test_an_invalid_propensity_at_an_observed_state_is_a_model_error(law, message):
    with pytest.raises(ModelError, match=message):
        refuse_impossible(observed(f"0 => X @ {law}", X=[0, 2, 4]))


@pytest.mark.parametrize(
    ("reactions", "counts", "reason"),
    [
        ("0 <-> A @ a, b; E -> E + B @ c", {"A": [1, 2], "E": 0, "B": [0, 1]}, "no reaction leads|can never fire"),
        ("0 <-> A @ a, b; X -> 2 X @ c", {"A": [1, 2], "X": [0, 5]}, "'X -> 2 X @ c' can never fire.*X rises"),
        ("0 <-> A @ a, b; 2 X -> X @ c", {"A": [1, 2], "X": [5, 0]}, "'2 X -> X @ c' can never fire.*X falls"),
        ("0 => X @ a * (X != 5); X -> 0 @ b", {"X": [2, 8]}, "complete search"),
        ("0 -> X @ a; X => 0 @ b * (X != 5)", {"X": [8, 2]}, "complete search"),
        ("0 <-> A @ a, b; 0 -> 3 X @ c; 0 -> 5 X @ d", {"A": 1, "X": [10, 17]}, "no whole numbers of firings"),
    ],
)
def test_the_thorough_check_proves_what_the_cheap_ones_miss(reactions, counts, reason):
    transitions = observed(reactions, **counts)
    refuse_impossible(transitions)
    with pytest.raises(DataError, match=f"from time 0 .*({reason})"):
        refuse_if_impossible(transitions, 0)


def test_a_reaction_at_rate_zero_does_not_count():
    transitions = observed("0 <-> X @ a, b", X=[1, 2])
    refuse_if_impossible(transitions, 0, np.array([True, False]))
    with pytest.raises(DataError, match=r"X rises.*not counting '0 -> X @ a'"):
        refuse_if_impossible(transitions, 0, np.array([False, True]))
    assert "X rises" in why_impossible(transitions.kinetics, [1], [2], np.array([False, False]))


@pytest.mark.parametrize(
    ("reactions", "counts"),
    [
        ("X -> 0 @ k", {"X": [5, 2, 0, 0]}),
        ("X => 0 @ k", {"X": [2, 0]}),
        ("X -> 0 @ 0", {"X": [2, 2]}),
        ("3 A -> B @ k", {"A": [3_000_000, 0], "B": [0, 1_000_000]}),
        ("7 A -> 99999 B @ k; B -> 0 @ c", {"A": [10**15, 10**15 - 7 * 10**9], "B": [0, 12345]}),
        ("0 -> 1000000000000 A @ k; A -> B @ c", {"A": [0, 10**12 - 1], "B": [0, 1]}),
        ("X -> 2 X @ a; X + Y -> 2 Y @ b; Y -> 0 @ c", {"X": [50, 90_000], "Y": [100, 3]}),
    ],
)
def test_possible_data_pass_even_when_the_search_gives_up(reactions, counts):
    transitions = observed(reactions, **counts)
    refuse_impossible(transitions)
    assert why_impossible(transitions.kinetics, transitions.start[0], transitions.end[0]) is None


@st.composite
def networks(draw, *, growing):
    """Up to four reactions on up to three species, some of them with a switch in the rate."""
    side = st.lists(st.sampled_from("ABC"), max_size=3).map(sorted)
    pairs = draw(st.lists(st.tuples(side, side).filter(lambda pair: pair[0] != pair[1]), min_size=1, max_size=4))
    names = sorted({name for pair in pairs for terms in pair for name in terms})
    lines = []
    for pair in pairs:
        left, right = (" + ".join(terms) or "0" for terms in (pair if growing else sorted(pair, key=len, reverse=True)))
        law = draw(st.sampled_from(["1", "1", "min({}, 2)", "({} != 2)", "({} < 3)"]))
        lines.append(f"{left} => {right} @ {law.format(draw(st.sampled_from(names)))}")
    return ReactionNetwork(lines)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@settings(max_examples=60, derandomize=True, deadline=None)
@given(networks(growing=True), st.integers(0, 2**32))
def test_simulated_data_are_never_refused(network, seed):
    initial = dict(zip(network.species, np.random.default_rng(seed).integers(0, 7, 3), strict=False))
    data = network.simulate(initial=initial, times=[0, 0.2, 1, 3], paths=2, random_seed=seed, cores=1)
    transitions = transitions_of(bind(network, data))
    refuse_impossible(transitions)
    kinetics = transitions.kinetics
    for start, end in zip(transitions.start, transitions.end, strict=True):
        assert why_impossible(kinetics, start, end) is None
    # A search that succeeds hides these two from the check above.
    assert not no_whole_firings(kinetics.jumps, end - start)
    assert (start == end).all() or reaches(
        kinetics, end, start, np.ones(len(kinetics.lines), bool), reverse=True
    ) is not False


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@settings(max_examples=60, derandomize=True, deadline=None)
@given(networks(growing=False), st.integers(0, 2**32))
def test_on_a_finite_space_the_verdict_is_that_of_enumeration(network, seed):
    kinetics, rng = network._kinetics, np.random.default_rng(seed)
    start = rng.integers(0, 5, len(kinetics.species))
    states, fired = [tuple(start)], np.zeros(len(kinetics.lines), bool)
    for state in states:
        on = kinetics.factors(np.array([state]))[0] > 0
        fired |= on
        states += sorted({tuple(state + jump) for jump in kinetics.jumps[on]} - set(states))
    assert can_switch_on(kinetics, start, np.ones_like(fired))[fired].all()
    for end in [states[-1], *map(tuple, rng.integers(0, 5, (5, start.size)))]:
        assert (why_impossible(kinetics, start, np.array(end)) is None) == (end in states)
