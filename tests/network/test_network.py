import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from pymc_frem import ModelError, ReactionNetwork

LINES = ["S + I -> 2 I @ beta / N", "I -> R @ gamma"]
SIR = ReactionNetwork(LINES, constants={"N": 305})


def test_printing_shows_the_propensities_really_used():
    assert repr(SIR).splitlines() == [
        "ReactionNetwork of S, I, R; parameters: beta, gamma",
        "  S + I -> 2 I   at  beta / N * S * I",
        "  I -> R         at  gamma * I",
        "  N = 305",
    ]
    assert repr(ReactionNetwork("P + P -> D @ c")).endswith("2 P -> D   at  c * P * (P - 1)")
    assert repr(ReactionNetwork("2 P -> D @ c", combinatorial=True)).endswith("at  c * P * (P - 1) / 2")


def test_latex():
    network = ReactionNetwork(["2 X_a => 0 @ beta * (X_a + 1)^2 / K", "K = 1e-7"])
    assert network._repr_latex_() == (
        r"$$\begin{aligned}2\,\mathrm{X\_a} &\to \emptyset && "
        r"\frac{\beta \cdot {\left(\mathrm{X\_a} + 1\right)}^{2}}{\mathrm{K}} \\ "
        r"\mathrm{K} &= (1 \times 10^{-7})\end{aligned}$$"
    )


def test_equal_networks_are_equal_however_written():
    same = [
        ReactionNetwork("N = 305\nS+I->I+I@beta/N\nI->R@gamma"),
        ReactionNetwork(iter(LINES), constants=pd.Series({"N": 305})),
        ReactionNetwork(SIR.text),
    ]
    assert {SIR, *same} == {SIR}
    assert ReactionNetwork(LINES, constants={"N": 306}) != SIR
    assert ReactionNetwork(LINES, constants={"N": 305}, combinatorial=True) != SIR


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda network: pickle.loads(pickle.dumps(network))])
def test_a_copy_simulates_the_same_paths(clone):
    options = {"initial": {"S": 300, "I": 5, "R": 0}, "times": [1, 5], "paths": 3, "random_seed": 1}
    rates = {"beta": 1.66, "gamma": 0.44}
    assert clone(SIR) == SIR
    assert clone(SIR).simulate(rates, **options).identical(SIR.simulate(rates, **options))


def test_a_network_cannot_be_changed():
    constants = {"N": 305}
    network = ReactionNetwork(LINES, constants=constants)
    constants["N"] = 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        network.species = ()
    with pytest.raises(AttributeError, match="cannot be changed"):
        del network.parameters
    with pytest.raises(TypeError):
        network.constants["N"] = 1
    with pytest.raises(ValueError, match="read-only"):
        network.stoichiometry[0, 0] = 5
    assert network == SIR


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_from_file(tmp_path, encoding, end):
    file = tmp_path / "sir.txt"
    file.write_bytes(end.join(["# β is per day", *LINES, ""]).encode(encoding))
    assert ReactionNetwork.from_file(file, constants={"N": 305}) == SIR
    assert ReactionNetwork.from_file(str(file), constants={"N": 305}, combinatorial=True).combinatorial


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "Cannot read"), (b"\xff\xfeA", "not utf-16 text"), (b"", "no reaction"), (b"A -> B @ k\n\nB ->", "Line 3")],
)
def test_errors_from_a_file_name_it(tmp_path, content, message):
    file = tmp_path / "model.txt"
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(ModelError, match=message) as caught:
        ReactionNetwork.from_file(file)
    assert "model.txt" in str(caught.value)


def test_from_matrices():
    reactants, products = np.array([[1, 1, 0], [0, 1, 0]]), np.array([[0, 2, 0], [0, 0, 1]])
    named = {"species": ["S", "I", "R"], "rates": ["beta / N", "gamma"], "constants": {"N": 305}}
    assert ReactionNetwork.from_matrices(reactants, products, **named) == SIR
    plain = ReactionNetwork.from_matrices(reactants, products)
    assert (plain.species, plain.parameters) == (("X1", "X2", "X3"), ("c1", "c2"))
    assert (plain.stoichiometry == (products - reactants).T).all()
    fixed = ReactionNetwork.from_matrices([[0], [2.0]], [[1], [0]], rates=np.array([1e-7, 2]))
    assert fixed.text == "0 -> X1 @ 1e-07\n2 X1 -> 0 @ 2"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reactants": [1, 0]}, "one shape"),
        ({"reactants": [[1, -1]]}, "whole numbers"),
        ({"reactants": [[0.5, 0]]}, "whole numbers"),
        ({"reactants": [[np.nan, 0]]}, "whole numbers"),
        ({"reactants": [[10**400, 0]]}, "whole numbers"),
        ({"reactants": [[0, 0]]}, "'X1' takes part in no reaction"),
        ({"species": ["A", "A"]}, "2 different species"),
        ({"species": ["A", "B + C"]}, "not a name"),
        ({"rates": ["a", "b"]}, "1 rates"),
        ({"rates": 0.5}, "must be lists"),
        ({"rates": [np.nan]}, "finite number"),
        ({"rates": [None]}, "finite number"),
        ({"rates": ["k\nX2 -> 0 @ k"]}, "Line 1"),
    ],
)
def test_bad_matrices_are_refused(change, message):
    with pytest.raises(ModelError, match=message):
        ReactionNetwork.from_matrices(**{"reactants": [[1, 0]], "products": [[0, 1]], **change})
