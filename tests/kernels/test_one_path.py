"""A path that goes alone is the one that the lanes give, to the last bit."""

import numpy as np
import pytest

from pymc_frem import ModelError, ReactionNetwork
from pymc_frem.kernels import one_path, ssa
from pymc_frem.network import simulation
from tests.oracles import random_network

KEY, NO_HALT = np.uint64(7), np.zeros(1, np.uint8)
CHAIN = [f"X{s} -> X{(s + 1) % 30} @ {1 + s / 7}" for s in range(30)]
NETWORKS = [
    ["0 -> X @ 30", "X -> 0 @ 0.7"],
    ["X -> 2 X @ 1", "X + Y -> 2 Y @ 0.05", "Y -> 0 @ 0.6", "0 -> X + Y @ 1", "2 X -> X @ 0.01"],
    ["2 X -> Y @ 0.1", "Y -> 2 X @ 1", "3 X -> 2 X @ 0.001", "2 X + Y -> 3 X @ 0.001", "0 -> X @ 3"],
    ["0 -> 15 X @ 2", "15 X => 0 @ 3"],  # the largest jumps that are packed
    ["0 -> 16 X @ 2", "X -> 0 @ 1"],
    ["0 => X @ 50 / (1 + (X / 9) ^ 2.5)", "X => 0 @ X * log(1.5 + X)", "X => 0 @ 2"],
    ["0 => X @ 9 * exp(-X / 7) + sqrt(X)", "X => 0 @ X ^ 3 / (40 + X ^ 2)", "0 => X @ 1 + exp(-100 * X)"],
    ["0 => X @ 5 * (X < 9) + max(0, 3 - X) + abs(sin(X))", "X => 0 @ X * 1.01 ^ X", "0 => X @ (X / 20) ^ 0.5"],
    ["0 => X @ 5 + mod(X, 3)", "X => 0 @ floor(X / 2)"],
    [*CHAIN[:12], "X12 -> X0 @ 2"],  # jumps in two words
    CHAIN,  # and in too many
]


def assert_same_paths(network, rates, start):
    numbers = np.array([rates[name] for name in network.parameters], float)
    own = network._parameters.at_numbers(numbers, simulation.Schedule.constant(np.ones(1)))[0, 0]
    c, inner = np.split(own.copy(), [len(network._kinetics.lines)])
    laws, starts = network._kinetics.forward._replace(inner=inner), np.tile(np.array(start, float), (3, 1))
    # A budget stops a path at an event, whose time shows any difference in the rounding of those before it.
    for times, most in (
        (np.array([0.0, 0.3, 0.31, 2.0, 9.0]), 1e4),
        (np.array([1e9]), 37.0),
        (np.array([1e9]), 2500.0),
    ):
        found, n = [], 3 if len(times) > 1 else 1
        for observe in (ssa.observe, simulation._observe_singly):
            seen = np.zeros((n, len(times), len(start)), np.int64)
            found.append((*observe(laws, c, starts[:n].copy(), times, KEY, 5, most, NO_HALT, seen), seen.tolist()))
        assert found[0] == found[1]


@pytest.mark.filterwarnings("ignore:The law of")
@pytest.mark.parametrize("lines", NETWORKS)
def test_each_kind_of_law_gives_the_same_path(lines):
    network = ReactionNetwork(lines)
    assert_same_paths(network, {}, [12] * len(network.species))


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(20))
def test_random_networks_give_the_same_path(seed):
    case = random_network(seed)
    assert_same_paths(ReactionNetwork(case.lines), case.rates, case.start)


def test_unknowns_inside_a_law_give_the_same_path():
    network = ReactionNetwork(["0 => X @ v * hill(X, K, n) + 1", "X -> 0 @ g"])
    for n in (2.0, 2.7, 3.0):
        assert_same_paths(network, {"v": 20.0, "K": 8.0, "n": n, "g": 1.0}, [5])


@pytest.mark.parametrize("paths", [1, 3, 7])
def test_pauses_and_cores_change_no_path(monkeypatch, paths):
    network, options = ReactionNetwork(NETWORKS[1]), {"initial": {"X": 9, "Y": 9}, "times": range(40), "random_seed": 1}
    many, follow, calls = network.simulate(paths=40, cores=1, **options), one_path.follow, []
    monkeypatch.setattr(simulation, "_PAUSE", 1)
    monkeypatch.setattr(one_path, "follow", lambda *arguments: calls.append(1) or follow(*arguments))
    assert network.simulate(paths=paths, cores=2, **options).equals(many.isel(path=slice(paths)))
    assert len(calls) > 10 * paths


@pytest.mark.parametrize(
    ("line", "start", "message"),
    [
        ("0 => X @ 2.5 - X", 0, "negative at X = 3"),
        ("0 => X @ 1 / (3 - X)", 0, "not finite at X = 3"),
        ("0 => X @ max(1, sqrt(2 - X))", 0, "not finite at X = 3"),
        ("0 => X @ exp(X)", 700, "not finite at X = 710"),
        ("30 X -> 0 @ 1", 1e15, "not finite"),
        ("0 -> 999999999999999 X @ 100", 0, "passed the limit"),
        ("X -> 2 X @ 50", 1, "More than 1,000,000 reactions.*of path 0"),
    ],
)
def test_one_path_is_refused_as_many_are(line, start, message):
    with pytest.raises(ModelError, match=message):
        ReactionNetwork(line).simulate(initial={"X": start}, times=[1000], random_seed=1, max_events=10**6)
