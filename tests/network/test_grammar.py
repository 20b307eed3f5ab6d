import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_frem import ModelError, ReactionNetwork
from pymc_frem.network.laws.schedule import Schedule


def propensities(network, state, time=0.0, covariates=(), /, **rates):
    """As the engines compute them: a coefficient times a factor of the state."""
    schedule = Schedule(np.ones((1, 1)), np.full((1, 1, 1), time), np.array([covariates], float))
    found = network._parameters.at_numbers(np.array([rates[name] for name in network.parameters]), schedule)[0, 0]
    c, inner = np.split(found, [len(network._reactions)])
    return c * network._kinetics.factors(np.array([[state[name] for name in network.species]]), inner)[0]


@pytest.mark.parametrize(
    ("text", "state", "expected"),
    [
        ("S + I -> 2 I @ k / N\nN = 305", {"S": 300, "I": 5}, [2 / 305 * 1500]),
        ("2 P -> P2 @ k", {"P": 5, "P2": 0}, [40]),
        ("2P -> P2 @ k", {"P": 5, "P2": 0}, [40]),
        ("2*P->P2@k", {"P": 5, "P2": 0}, [40]),
        ("P + P -> P2 @ k", {"P": 5, "P2": 0}, [40]),
        ("2 P -> P2 @ k", {"P": 1, "P2": 0}, [0]),
        ("A + B <-> C @ k, 0.5", {"A": 2, "B": 3, "C": 4}, [12, 2]),
        ("A <=> B @ k * A^2, 3", {"A": 3, "B": 4}, [18, 3]),
        ("0 -> X @ k\n∅ -> X @ 3\nX -> 0 @ 0.5\nX -> ∅ @ 1e-1", {"X": 7}, [2, 3, 3.5, 0.7]),
        ("A → B @ k\nA ⇌ B @ 1, 3\nA --> B @ 5 − 1", {"A": 1, "B": 2}, [2, 1, 6, 4]),
        ("4 X => 0 @ k * X / 20", {"X": 4}, [0.4]),
        ("4 X => 0 @ k * X / 20", {"X": 3}, [0]),
        ("X => 0 @ k", {"X": 0}, [0]),
        ("X => 0 @ k / X", {"X": 0}, [0]),
        ("X => X + Y @ k", {"X": 0, "Y": 1}, [0]),
        ("K = 2\n0 => U @ k / (1 + (V / K)^2)\nV -> 0 @ 1", {"U": 0, "V": 4}, [0.4, 4]),
        ("0 => X @ k * X + 3 * k", {"X": 4}, [14]),
        ("0 => X @ X * (k / 4) * X", {"X": 4}, [8]),
        ("0 => X @ k * X / (X + Y)\nY -> 0 @ 1", {"X": 0, "Y": 0}, [0, 0]),
        ("0 => X @ X / (k + X)", {"X": 6}, [0.75]),
        ("0 => X @ k / (1 + (X / k)^k)", {"X": 4}, [0.4]),
        ("X -> 0 @ k^2\nX -> 0 @ k * k\nX -> 0 @ k + 1", {"X": 5}, [20, 20, 15]),
        ("# head\n\n a = 2 # two\r\nb = a^3\rX -> 0 @ k * b # -> @", {"X": 1}, [16]),
    ],
)
def test_propensities(text, state, expected):
    assert propensities(ReactionNetwork(text), state, k=2.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "expected"),
    [("2 A -> B @ 1", 10), ("A + A -> B @ 1", 10), ("3 A + 2 B -> 0 @ 1", 60), ("2 A => B @ A", 5)],
)
def test_combinatorial_counts_unordered_reactants(line, expected):
    assert propensities(ReactionNetwork(line, combinatorial=True), {"A": 5, "B": 4}) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("1 + 2 * X", 7),
        ("10 - X - 2", 5),
        ("36 / X / 2", 6),
        ("2^X^2", 512),
        ("2 ** X", 8),
        ("10 + -X^2", 1),
        ("2^-X * 16", 2),
        ("+X * .5e1", 15),
        ("exp(X) + log(X) + sqrt(X)", math.exp(3) + math.log(3) + math.sqrt(3)),
        ("abs(1 - X)", 2),
        ("min(X, 5, 2) + 10 * max(X, 1)", 32),
        ("(X < 3) + 2 * (X <= 3) + 4 * (X > 2) + 8 * (X >= 4) + 16 * (X == 3) + 32 * (X != 3)", 22),
        ("X + 1 > 3", 1),
        ("sin(X) - cos(X)", math.sin(3) - math.cos(3)),
        ("floor(X / 2) - 10 * floor(-X / 2)", 21),
        ("mod(X, 2) + 10 * mod(-X, 7) + 100 * mod(X, -2) + 1000 * mod(-X, -5) + mod(X, 1.25)", 2141.5),
        ("(mod(X + 9, 7) == 5) + (mod(X * 0 + 1.7, 0.1) >= 0)", 2),
        ("hill(X, 1, 2) + hill(X, 10, 1, 2)", 9.9),
        ("mm(X, 1) + mm(X, 4, 1)", 3.75),
    ],
)
def test_expressions_agree_in_kernels_constants_and_print(law, expected):
    network = ReactionNetwork(f"0 => X @ {law}")
    assert propensities(network, {"X": 3}) == pytest.approx([expected])
    assert ReactionNetwork(["X = 3", f"v = {law}", "0 -> Y @ 1"]).constants["v"] == pytest.approx(expected)
    assert ReactionNetwork(network.text)._reactions == network._reactions


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "I", "E", "β", "k_1", "exp", "negate", "e5", "None", "t", "mod", "floor"]
)
def test_any_name_is_a_parameter_or_a_species(name):
    assert propensities(ReactionNetwork(f"X -> 0 @ {name}"), {"X": 3}, **{name: 2}) == [6]
    assert propensities(ReactionNetwork(f"2 {name} => 0 @ 2 * {name}"), {name: 3}) == [6]


def test_names_come_in_order_of_first_appearance():
    network = ReactionNetwork(["Z + B -> 2 B @ k10", "B -> A @ k1", "A -> Z @ 2 * k10"])
    assert network.species == ("Z", "B", "A")
    assert network.parameters == ("k10", "k1")
    assert network.stoichiometry.tolist() == [[-1, 0, 1], [1, -1, 0], [0, 1, -1]]
    assert propensities(network, {"Z": 1, "B": 1, "A": 1}, k10=5, k1=3).tolist() == [5, 3, 10]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A B @ k", "one arrow"),
        ("A -> B -> C @ k", "one arrow"),
        ("A <- B @ k", "one arrow"),
        ("A -> B", "rate is missing"),
        ("A -> B @ # k", "rate is missing"),
        ("0 -> ∅ @ k", "no species"),
        ("1.5 A -> B @ k", "positive whole number"),
        ("0 A -> B @ k", "positive whole number"),
        ("A + -> B @ k", "positive whole number"),
        ("Ø + A -> B @ k", "positive whole number"),
        ("time -> B @ k", "cannot be called 'time'"),
        ("A <-> B @ k", "two rates"),
        ("A -> B @ 0,5", "one rate"),
        ("A -> B @ k * A", "species 'A'.*=>"),
        ("A -> B @ k * Q", "species 'Q'.*=>"),
        ("A -> B @ k * exp(-t)", "looks like time.*`time: t`"),
        ("A -> B @ -1", "negative"),
        ("A -> B @ -k", "negative"),
        ("A -> B @ k / 0", "division by zero"),
        ("A => B @ k * A / (N - 305)", "division by zero"),
        ("A -> B @ k * log(0)", "not a finite number"),
        ("A -> B @ 10^400", "not a finite number"),
        ("A -> B @ 1e999", "too large"),
        ("A -> B @ 2 k", "operator is missing"),
        ("A -> B @ (k", "brackets"),
        ("A -> B @ k)", "brackets"),
        ("A -> B @ k *", "missing at the end"),
        ("A -> B @ * k", "missing before"),
        ("A => B @ A²", "powers with"),
        ("A => B @ mod(A)", "mod takes two arguments"),
        ("A => B @ mod(A, 0)", "division by zero"),
        ("A => B @ tan(A)", "'tan' is not a function"),
        ("A => B @ hill(A, 2)", r"hill takes the arguments \(X, K, n\)"),
        ("A => B @ mm(A)", r"mm takes the arguments \(X, K\)"),
        ("A => B @ exp(A, 2)", "one argument"),
        ("A => B @ min(A)", "two arguments"),
        ("A => B @ 1 < A < 3", "chained"),
        ("A -> B @ __import__('os').getcwd()", "no meaning"),
        ("N -> B @ k", "both a species and a constant"),
        ("N = 306", "already 305"),
        ("M = 1,5", "one value"),
        ("101 A -> B @ k", "at most 100 reactants"),
    ],
)
def test_errors_name_the_line_and_the_cause(line, message):
    with pytest.raises(ModelError, match=f"Line 3, .*{message}"):
        ReactionNetwork(["Q -> 0 @ 1", "", line], constants={"N": 305})


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_line_ends_in_a_list_are_not_counted_as_lines(end):
    with pytest.raises(ModelError, match="Line 3,"):
        ReactionNetwork([f"A -> B @ k{end}", end, f"oops{end}"])


@pytest.mark.parametrize("reactions", ["", [], "# only\nN = 3", None, 3, [["A -> B @ k"]], b"A -> B @ k"])
def test_input_without_reactions_is_refused(reactions):
    with pytest.raises(ModelError, match=r"no reaction|list of lines"):
        ReactionNetwork(reactions)


@pytest.mark.parametrize(
    "constants", [{"N": math.nan}, {"N": math.inf}, {"N": 10**400}, {"N": "3"}, {"a b": 1}, {1: 1}, np.ones(2), 0]
)
def test_bad_constants_are_refused(constants):
    with pytest.raises(ModelError, match="constant"):
        ReactionNetwork("A -> B @ k", constants=constants)


OVERSIZED = {
    "brackets": "A -> B @ " + "(" * 5000 + "k" + ")" * 5000,
    "calls": "A => B @ " + "exp(" * 1000 + "A" + ")" * 1000,
    "signs": "A -> B @ " + "-" * 5000 + "k",
    "powers": "A => B @ " + "A^" * 5000 + "A",
    "sum": "A => B @ " + "A + " * 100_000 + "A",
    "dashes": "A " + "-" * 200_000 + " B @ k",
    "spaces": "2" + " " * 200_000 + "! -> B @ k",
    "reactions": "A -> B @ k\n" * 2001,
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_oversized_text_is_refused_quickly_and_briefly(kind):
    began = time.process_time()
    with pytest.raises(ModelError) as caught:
        ReactionNetwork(OVERSIZED[kind])
    assert time.process_time() - began < 5
    assert len(str(caught.value)) < 400


def test_a_huge_batch_costs_nothing_to_read():
    network = ReactionNetwork("1000000000000 X => 0 @ X - 0.5")
    assert propensities(network, {"X": 10**12}) == [10**12 - 0.5]


def test_the_deepest_expression_fits_the_stack():
    network = ReactionNetwork("0 => X @ " + "X + (" * 100 + "X" + ")" * 100)
    assert propensities(network, {"X": 2}) == [202]
    assert ReactionNetwork(network.text) == network


ATOMS = ["A", "B", "N", "k", "0", "1", "2", "0.5", "1e308", "1e-320"]
SIGNS = ["+", "-", "*", "/", "^", "**", "<", ">=", "==", "!="]
PIECES = [*ATOMS, *SIGNS, *"()@,#=.\n ∅Øβ²\0", "->", "<->", "=>", "exp", "min", "negate", "t"]
soup = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
laws = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(SIGNS), inner).map(" ".join),
        st.tuples(st.sampled_from(["", "-", "exp", "log", "sqrt", "abs", "floor"]), inner).map("{0[0]}({0[1]})".format),
        st.tuples(st.sampled_from(["min", "max", "mod"]), inner, inner).map("{0[0]}({0[1]}, {0[2]})".format),
    ),
    max_leaves=8,
)
heads = st.sampled_from(["A + B => 0 @ ", "2 A => B @ k * ", "A -> B @ ", "A <-> B @ 1, ", "A -> B @ 1\nM = "])


@settings(derandomize=True, deadline=None, max_examples=600, database=None)
@given(st.one_of(st.text(), soup, soup.map("{} -> A @ k".format), st.tuples(heads, laws | soup).map("".join)))
def test_any_text_gives_a_network_that_reads_back_or_a_model_error(text):
    try:
        network = ReactionNetwork(text, constants={"N": 3})
    except ModelError:
        return
    again = ReactionNetwork(network.text)
    assert again == network
    assert again._reactions == network._reactions
    assert repr(again) == repr(network)
    latex = network._repr_latex_()
    assert latex.count("{") == latex.count("}")
