import math
import pickle

import pytest

import pymc_frem as pf
from tests.network.test_grammar import propensities

MODEL = """
time: t  # days
covariates: age, site ["A", "18–30 #1", "@ -> \\"x\\""]  # "quoted"
b, c in (-inf, ∞)
a in [0, top]
K in (0, inf)
top = 2
0 => X @ v * (1 + a * sin(t)) / (1 + X / K)
X -> 0 @ d * exp(b * age + c * (site == 1))
"""
RATES = {"v": 3, "a": 0.5, "K": 2, "d": 0.1, "b": -0.1, "c": 1}


def test_declarations_survive_every_copy(tmp_path):
    network = pf.ReactionNetwork(MODEL)
    (tmp_path / "m.txt").write_text(MODEL, "utf-8")
    copies = pf.ReactionNetwork(network.text), pickle.loads(pickle.dumps(network))
    for copy in (network, *copies, pf.ReactionNetwork.from_file(tmp_path / "m.txt")):
        assert (copy, hash(copy), copy.text) == (network, hash(network), network.text)
        assert copy.parameters == tuple(RATES)
        assert copy._declared.covariates == {"age": (), "site": ("A", "18–30 #1", '@ -> "x"')}
        found = propensities(copy, {"X": 4}, 1.0, (20, 1), **RATES)
        assert found == pytest.approx([1 + 0.5 * math.sin(1), 0.4 / math.e])
    assert all(line in repr(network) for line in ("time: t", "a in (0, 2)", "b in (-inf, inf)", "K in (0, inf)"))
    assert r"\mathrm{b} &\in \left(-\infty, \infty\right)" in network._repr_latex_()
    assert r"\mathrm{t} &\text{ is the time}" in network._repr_latex_()
    assert network == pf.ReactionNetwork(MODEL.replace("K in (0, inf)", ""))
    assert network != pf.ReactionNetwork(MODEL.replace("[0, top]", "[0, 1]"))
    assert network != pf.ReactionNetwork(MODEL.replace('"A"', '"B"'))


def test_parameters_that_become_one_have_both_ranges():
    network = pf.ReactionNetwork(MODEL)._with({"b": "a", "c": -2.0, "K": "v"})
    assert (network.parameters, network._declared.ranges) == (("v", "a", "d"), {"a": (0, 2)})
    assert pf.ReactionNetwork(MODEL)._with({"d": "b"})._declared.ranges.keys() == {"a", "c"}


def test_matrices_take_any_expression():
    network = pf.ReactionNetwork.from_matrices([[1]], [[0]], rates=["a^2 + b"])
    assert propensities(network, {"X1": 2}, a=3, b=1) == [20]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("time: t, u", "one name"),
        ("time:", "lists names"),
        ("time: X", "already a species"),
        ("covariates: N", "already a species, a constant"),
        ("covariates: a b", "lists names"),
        ("covariates: a,", "lists names"),
        ("covariates: a, a", "listed twice"),
        ("covariates: path", "cannot be called 'path'"),
        ("covariates: site [A, B]", "double quotes"),
        ('covariates: site ["A", "A"]', "different texts"),
        ('covariates: site ["A', "double quotes"),
        ("k in (1, 0)", "lower end"),
        ("k in (0)", "two ends"),
        ("k in (0, X)", "numbers, constants"),
        ("N in (0, 1)", "outside this range"),
        ("j in (0, 2)", "already declared on line 2"),
    ],
)
def test_bad_declarations_are_refused(line, message):
    with pytest.raises(pf.ModelError, match=f"Line 3, .*{message}"):
        pf.ReactionNetwork(["X -> 0 @ k * j / N", "j in (0, 1)", line], constants={"N": 5})


def test_nothing_is_reserved():
    assert pf.ReactionNetwork(["covariates -> in @ pi", "sin -> 0 @ t"]).parameters == ("pi", "t")
    network = pf.ReactionNetwork(["X -> 0 @ k^t", "t in (0, inf)"])
    assert pickle.loads(pickle.dumps(network)).parameters == ("k", "t")


def test_a_parameter_named_like_a_species_is_queried():
    with pytest.warns(UserWarning, match="Is the species 'I' meant"):
        pf.ReactionNetwork("S + I => 2 I @ beta * S * I / (1 + i)")
    pf.ReactionNetwork(pf.ReactionNetwork(["S + I => 2 I @ beta * S * I / (1 + i)", "i in (0, inf)"]).text)
    pf.ReactionNetwork("D -> 0 @ d")


@pytest.mark.parametrize(("name", "message"), [("a", r"range \(0, 2\)"), ("K", r"declare `K in \(-inf, inf\)`")])
def test_a_value_outside_its_range_is_refused(name, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.ReactionNetwork(MODEL).simulate(RATES | {name: -1}, initial={"X": 0}, times=[1])
