import math
import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.results.stored import read_result
from tests.network.test_grammar import propensities

STATE = {"S": 6, "I": 3, "R": 1}
SIR = ["S + I -> 2 I @ beta / N", "N = alive + R", "I -> R @ gamma", "alive = S + I"]


@pytest.mark.parametrize(
    ("law", "expected"),
    [("ln(X)", math.log(8)), ("log10(X)", math.log10(8)), ("log2(X)", 3), ("pow(X + 1, 1 / 2)^3", 27)],
)
def test_other_spellings_of_functions(law, expected):
    network = pf.ReactionNetwork(f"0 => X @ {law}")
    assert propensities(network, {"X": 8}) == pytest.approx([expected])
    assert pf.ReactionNetwork(network.text) == network


@pytest.mark.parametrize("name", ["ln", "log10", "log2", "pow"])
def test_a_function_s_name_is_not_reserved(name):
    network = pf.ReactionNetwork(f"0 => X @ {name} * pow(X, 2) * ln(exp(1))")
    assert propensities(network, {"X": 3}, **{name: 2}) == pytest.approx([18])


@pytest.mark.parametrize("lines", [SIR, SIR[::-1], ["S + I => 2 I @ force * S", "force = beta * I / N", *SIR[1:]]])
def test_named_expressions_in_any_order_survive_every_copy(lines, tmp_path):
    network = pf.ReactionNetwork(lines)
    network.to_sbml(tmp_path / "m.xml")
    copies = [network, pf.ReactionNetwork(network.text), pickle.loads(pickle.dumps(network))]
    assert set(copies) == {network}
    for copy in (*copies, pf.ReactionNetwork.from_file(tmp_path / "m.xml")):
        assert sorted(propensities(copy, STATE, beta=2, gamma=0.5)) == pytest.approx([1.5, 3.6])
        assert not propensities(copy, dict.fromkeys(STATE, 0), beta=2, gamma=0.5).any()
    assert "alive = S + I" in repr(network)
    assert network != pf.ReactionNetwork(network.text.replace("alive = S + I", "alive = S + 2 * I"))


def test_a_saved_fit_keeps_its_named_expressions(tmp_path):
    network = pf.ReactionNetwork(["X -> Y @ k / N", "N = X + Y"])
    data = pd.DataFrame({"time": [0, 1], "X": [10, 5], "Y": [0, 5]})
    pf.fit_exact(network, data).to_netcdf(tmp_path / "fit.nc")
    stored = read_result(tmp_path / "fit.nc")
    assert stored.network == network
    assert stored.fit["estimate"].item() == pytest.approx(10 * np.log(2), rel=1e-3)


def test_a_name_may_hold_a_parameter_or_a_later_constant():
    network = pf.ReactionNetwork(["a = 2 * b", "X -> 0 @ k2", "k2 = a * k1", "0 -> X @ k1", "b = 1.5"])
    assert (network.parameters, list(network.constants.items())) == (("k1",), [("a", 3), ("b", 1.5)])
    assert propensities(network, {"X": 5}, k1=2).tolist() == [30, 2]
    assert propensities(network._with({"k1": "k2"}), {"X": 5}, k2=2).tolist() == [30, 2]
    assert propensities(network._with({"k1": 2.0}), {"X": 5}).tolist() == [30, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = b\nb = a + X", "Line 2, .*'a' is defined through itself"),
        ("N = X + Y\nN = X", "Line 3, .*already defined on line 2"),
        ("Y = 2 * X", "Line 2, .*'Y' is a species"),
        ("X -> 0 @ v\nv = c * X / (2 + X)", "Line 2, .*already has the reactant 'X'"),
        ("X -> 0 @ c * f\nf = exp(-t)", "Line 2, .*looks like time.*`time: t`"),
        ("0 => X @ pow(X)", "two arguments"),
        ("0 => X @ ln(X, 2)", "one argument"),
        ("a0 = X\n" + "\n".join(f"a{n + 1} = a{n} + a{n}" for n in range(60)), "more than 5000 parts"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_definitions_are_refused(text, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.ReactionNetwork("X -> Y @ k\n" + text)
