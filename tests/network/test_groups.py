"""Models with groups and phases equal their written-out forms, keep their short form, and refuse slips by name."""

import itertools
import pickle
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_frem as pf
from pymc_frem import ModelError, ReactionNetwork
from pymc_frem.network.expression import evaluate

AGES = ["0-4", "adult", "65+"]
SIR = """for a, b in 0-4, adult, 65+
S[a] => I[a] @ beta * S[a] * sum(contact[a, b] * I[b] / N[b] for b)
I[a] -> R[a] @ gamma[a]"""
CONTACT = np.arange(1.0, 10.0).reshape(3, 3)
KNOWN = {"contact": CONTACT, "N": [10, 20, 30]}


def flat(name):
    """Spell an entry as `random_model` does in its written-out form."""
    return re.sub(r"[\[,] ?", "_", name).replace("]", "").replace("-", "to").replace("+", "up")


def random_model(random):
    """Return a model in short form with its constants, and the same written out by hand with its start."""
    labels = [["1", "2"], ["0-4", "65+"], ["x", "y"], ["3", "4", "5"]][random.integers(4)]
    own = list(map(flat, labels))
    shape = int(random.integers(1, 4))
    contact = random.integers(1, 5, (len(labels), len(labels)))
    phases = {a: [f"E_{a}_{k + 1}" for k in range(shape)] for a in own}
    total = {a: f"({' + '.join(phases[a])})" for a in own}
    short = [f"for a, b in {', '.join(labels)}", f"E[a] -> S[a] @ erlang({shape}, sigma[a])"]
    short += ["S[a] => E[a] @ beta * S[a] * (1 + sum(c[a, b] * E[b] for b))"]
    long = []
    for a, row in zip(own, contact, strict=True):
        long += [f"{x} -> {y} @ {shape} * sigma_{a}" for x, y in itertools.pairwise([*phases[a], f"S_{a}"])]
        force = " + ".join(f"{c} * {total[b]}" for c, b in zip(row, own, strict=True))
        long += [f"S_{a} => {phases[a][0]} @ beta * S_{a} * (1 + {force})"]
    everyone = [(a, x) for a in own for x in phases[a]]
    optional = {
        "S[a] <-> S[a + 1] @ up, down": [f"S_{a} <-> S_{b} @ up, down" for a, b in itertools.pairwise(own)],
        "E[a] -> 0 @ mu": [f"{x} -> 0 @ mu" for _, x in everyone],
        "E[a] -> E[a - 1] @ back": [
            f"{x} -> {phases[a][0]} @ back" for a, b in itertools.pairwise(own) for x in phases[b]
        ],
        "S[a] + E[a] -> 2 E[a] @ touch": [f"S_{a} + {x} -> {x} + {phases[a][0]} @ touch" for a, x in everyone],
        "E[a] => S[a] @ treat * E[a]^2": [f"{x} => S_{a} @ treat * {x} * {total[a]}" for a, x in everyone],
        "2 E[a] -> E[a] @ crowd": [f"{x} + {y} -> {x} @ crowd" for a, x in everyone for y in phases[a]],
    }
    for line, lines in optional.items():
        if random.random() < 0.5:
            short.append(line)
            long += lines
    return list(random.permutation(short)), {"c": contact}, long


def generator_at(network, rates, state):
    """Add up the propensities of each change of the state."""
    values = {name: np.float64((rates | state)[flat(name)]) for name in (*network.parameters, *network.species)}
    flows = Counter()
    for law, jump in zip(network._parameters.laws, network.stoichiometry.T, strict=True):
        change = frozenset((flat(name), n) for name, n in zip(network.species, jump, strict=True) if n)
        flows[change] += evaluate(law, values)
    return dict(flows)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_model_equals_its_written_out_form(seed):
    random = np.random.default_rng(seed)
    lines, constants, written = random_model(random)
    short, long = ReactionNetwork(lines, constants=constants), ReactionNetwork(written)
    assert sorted(map(flat, short.species)) == sorted(long.species)
    assert sorted(map(flat, short.parameters)) == sorted(long.parameters)
    rates = {name: random.uniform(0.2, 1) for name in long.parameters}
    state = {name: random.integers(1, 9) for name in long.species}
    assert generator_at(short, rates, state) == pytest.approx(generator_at(long, rates, state))
    assert ReactionNetwork(short.text) == short == pickle.loads(pickle.dumps(short))

    # One individual starts in S and one in E, in the first group. The data hold S and the totals of E.
    totals = [name for name in short._named if name.startswith("E")]
    given = {name: rates[flat(name)] for name in short.parameters}
    start = {"S": 0, "E": 0, totals[0]: 1, totals[0].replace("E", "S"): 1}
    drawn = short.simulate(given, initial=start, times=[0, 0.5, 1.5], paths=2, random_seed=seed)
    table = drawn[[*totals, *(name for name in short.species if name[0] == "S")]].to_dataframe().reset_index()
    measure = {flat(name): " + ".join(x for x in long.species if x.startswith(flat(name) + "_")) for name in totals}
    initial = {name: int(name == flat(totals[0]) + "_1") for name in long.species if name[0] == "E"}
    by_hand = pf.Observations(table.rename(columns=flat), measure=measure, initial=initial)
    expected = pf.loglik(long, by_hand, rates, method="exact").value
    assert pf.loglik(short, table, given, method="exact").value == pytest.approx(expected, abs=1e-6)


def test_a_wait_has_the_erlang_distribution():
    network = ReactionNetwork(["E -> I @ erlang(n, sigma)", "n = 3"])
    done = stats.gamma(3, scale=1 / (3 * 0.5)).cdf
    found = pf.loglik(network, pd.DataFrame({"time": [0, 1.5], "E": [9, 5]}), {"sigma": 0.5}, method="exact")
    assert found.value == pytest.approx(stats.binom.logpmf(4, 9, done(1.5)))
    drawn = network.simulate({"sigma": 0.5}, initial={"E": 10_000, "I": 0}, times=[1, 2, 4], random_seed=1)
    assert drawn["E"].values[0] / 10_000 == pytest.approx(1 - done([1, 2, 4]), abs=0.02)


def test_two_waits_of_one_species_share_its_phases():
    network = ReactionNetwork(["E -> A @ erlang(2, 0.3 * k)", "E -> B @ erlang(2, 0.7 * k)"])
    table = pd.DataFrame({"time": [0, 1], "E": [1, 0], "A": [0, 1], "B": [0, 0]})
    expected = np.log(0.3 * stats.gamma.cdf(1, 2, scale=1 / 4))
    assert pf.loglik(network, table, {"k": 2}, method="exact").value == pytest.approx(expected)


@pytest.mark.parametrize("combinatorial", [False, True])
@pytest.mark.parametrize("line", ["2 E -> 0 @ c", "2 E => 0 @ c * E^2", "E => 0 @ c", "E + X -> X @ c"])
@pytest.mark.filterwarnings("ignore:.*(missing|reactant)")
def test_other_reactions_keep_their_whole_propensity(line, combinatorial):
    plain = ReactionNetwork([line, "E -> X @ 0"], combinatorial=combinatorial)
    phased = ReactionNetwork([line, "E -> X @ erlang(3, 0)"], combinatorial=combinatorial)
    whole = sum(generator_at(plain, {"c": 2}, {"E": 9, "X": 5}).values())
    assert sum(generator_at(phased, {"c": 2}, {"E_1": 2, "E_2": 3, "E_3": 4, "X": 5}).values()) == pytest.approx(whole)


@pytest.mark.parametrize(
    "contact",
    [
        CONTACT.tolist(),
        pd.DataFrame(CONTACT, AGES, AGES).iloc[::-1, [1, 0, 2]],
        pd.DataFrame(CONTACT, AGES, AGES).stack(),
        pd.DataFrame(CONTACT, AGES, AGES).to_dict("index"),
        xr.DataArray(CONTACT, {"a": AGES, "b": AGES}).T,
    ],
)
def test_a_constant_may_be_any_table(contact):
    network = ReactionNetwork(SIR, constants={"contact": contact, "N": pd.Series([30, 20, 10], AGES[::-1])})
    assert network == ReactionNetwork(SIR, constants=KNOWN)
    assert network.constants["contact[0-4, 65+]"] == 3


def test_the_short_form_is_kept():
    network = ReactionNetwork(SIR + "\nR[a] -> S[a] @ erlang(2, wane)\nq[a] -> 0 @ p[a]\np in (0, 4)", constants=KNOWN)
    assert network._declared.ranges == {f"p[{age}]": (0, 4) for age in AGES}
    for copy in (network, pickle.loads(pickle.dumps(network)), ReactionNetwork(network.text)):
        assert copy.text == network.text
        assert SIR in copy.text
        assert SIR.splitlines()[1] in repr(copy)
        assert "contact[a, b]: 9 constants" in repr(copy)
        assert r"\gamma_{\mathrm{a}}" in copy._repr_latex_()
    effects = ReactionNetwork(network.with_effects("x", on="gamma").text)
    assert "gamma_x[65+]" in effects.parameters
    assert effects._groups.phases == network._groups.phases
    assert network._groups.dims.items() <= effects._groups.dims.items()


def test_sbml_reads_back(tmp_path):
    pytest.importorskip("libsbml")
    network = ReactionNetwork(SIR + "\nR[a] -> S[a] @ erlang(2, wane)", constants=KNOWN)
    ids = re.findall(' id="(.*?)"', network.to_sbml(tmp_path / "model.xml"))
    assert all(re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) for name in ids)
    again = ReactionNetwork.from_file(tmp_path / "model.xml", estimate=network.parameters)
    assert again.species == network.species
    assert (again.stoichiometry == network.stoichiometry).all()


def test_no_word_is_reserved():
    assert ReactionNetwork(["for + sum -> erlang @ in * dims", "in in[0, 1]", "phases = 2"]).parameters == (
        "in",
        "dims",
    )
    grouped = ReactionNetwork("for k in 1..2\nfor[k] -> sum[k] @ erlang * 1e-3 * sum(in[k] for k)\nX -> 0 @ k")
    assert grouped.parameters == ("erlang", "in[1]", "in[2]", "k")


def test_a_long_sum_is_balanced_and_leaves_out_what_runs_off_the_end():
    network = ReactionNetwork("for k in 1..300\nw[k] = 1\nall = sum(w[k + 1] for k)\nX -> 0 @ all")
    assert network.constants["all"] == 299


def test_values_go_by_label_and_the_more_definite_key_wins():
    network = ReactionNetwork("for k in 1..3\nX[k] -> X[k + 1] @ hop[k]\nE -> 0 @ erlang(3, 1)")
    for hop in ([1, 2], [1, 2, np.nan], {2: 2, "1": 1}):
        found = network._with_defaults({"hop": hop}, {"X[2]": 7, "X": 1, "E": 5, "E[3]": 2})
        assert found == {"hop[1]": 1, "hop[2]": 2, "X[1]": 1, "X[2]": 7, "X[3]": 1, "E[1]": 3, "E[2]": 0, "E[3]": 2}
    for initial, words in (({"X": [1, 2]}, "2 values for the 3 labels"), ({"E": 1, "E[2]": 2}, "fit each other")):
        with pytest.raises(ModelError, match=words):
            network._with_defaults(None, initial)


@pytest.mark.parametrize(
    ("constants", "words"),
    [
        ({"N": {"0-4": 1, "adult": 2}}, r"'N' lacks 'N\[65\+\]'"),
        ({"N": {"0-4": 1, "adlt": 2, "65+": 3}}, "for 'N': 'adlt' is not one of the labels"),
        ({"N[adlt]": 2}, "'adlt' is neither a label nor an index"),
        ({"N": [1, 2, np.nan]}, r"'N\[65\+\]' must be a finite number"),
        ({"contact": np.ones((3, 2))}, "for 'contact': there are 2 values for the 3 labels"),
        ({"contact": np.ones(3)}, "for 'contact': there is a single value where"),
        ({"contact": np.ones((3, 3, 1))}, r"'contact\[0-4, 0-4\]' must be a finite number"),
        ({"N": pd.Series([1, 2, 3], ["0-4", "adult", "adult"])}, "'adult' is there twice"),
        ({"other": [1, 2]}, "no line indexes it"),
    ],
)
def test_a_faulty_constant_is_refused_by_name(constants, words):
    with pytest.raises(ModelError, match=words):
        ReactionNetwork(SIR, constants=KNOWN | constants)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("X[chld] -> 0 @ k", "'chld' is neither a label nor an index"),
        ("X[7] -> 0 @ k", "'7' is neither a label nor an index"),
        ("Y[a] -> 0 @ k * Y[a]", r"the species 'Y\[child\]' is in the rate"),
        ("0 => Y @ k * X", r"'X' stands without brackets here, but elsewhere as X\[a\]"),
        ("d = 3", "To give all its entries this value"),
        ("n = X[a]", "already defined"),
        ("Y[a] -> Y[a + 2] @ k", "runs off the end for every label"),
        ("Y[a] -> 0 @ a", "also stands outside brackets"),
        ("Y[a] -> Y[a, a] @ k", "equally many labels"),
        ("Y[child] -> Y[1] @ k", "no index has them all"),
        ("0 => Y @ sum(X[a])", "a sum ends with its index"),
        ("0 => Y @ sum(X[a] for z)", "a sum runs over different indices"),
        ("for a in x, y", "already declared"),
        ("for z in x y", "is not a label"),
        ("for z in 1, 1.0", "listed twice"),
        ("for z in 3..1", "lower end comes first"),
        ("for child in x, y", "both an index and a label"),
        ("for z in 1..999999999", "limit is 1,000 labels"),
        ("Y[i, j] -> 0 @ k", "the limit is 2000"),
        ("y[i, j] = 1", "limit of 200,000 entries"),
        ("0 -> Y @ sum(y[i, j] for i, j)", "more than 5000 parts"),
        ("Y -> 0 @ erlang(2.5, k)", "must be whole"),
        ("Y -> 0 @ erlang(1e9, k)", "must be whole, from 1 to 1000"),
        ("Y -> 0 @ erlang(n, k)", "cannot be estimated"),
        ("Y -> 0 @ 2 * erlang(2, k)", "must be the whole rate"),
        ("Y -> 0 @ erlang(2, k) * exp(2)", "must be the whole rate"),
        ("Y + Z -> 0 @ erlang(2, k)", "needs one reactant"),
        ("Y => 0 @ erlang(2, k)", "needs one reactant and ->"),
        ("E -> Y @ erlang(2, k)", "already has 3 phases"),
        ("E[4] -> Y @ k", "not one of the 3 phases of E"),
        ("E -> Y @ k * E", "'E' is in the rate"),
        ("9 E -> Y @ k", "limit of 2000 reactions"),
    ],
)
def test_a_faulty_line_is_refused_as_it_was_written(line, words):
    head = [
        "for a in child, adult",
        "for i, j in 11..999",
        "for m in 1..2",
        "X[a] -> 0 @ d[a]",
        "E -> 0 @ erlang(3, s)",
    ]
    with pytest.raises(ModelError, match=f"Line 7, {re.escape(repr(line))}: .*{words}"):
        ReactionNetwork([*head, "# a comment", line])


@pytest.mark.parametrize("line", ["X[a] -> 0 @ k", "covariates: x[a]"])
def test_brackets_need_an_index(line):
    with pytest.raises(ModelError, match="'a' is not declared"):
        ReactionNetwork([line, "Y -> 0 @ k"])
