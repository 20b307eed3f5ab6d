"""Changes at known times: how they are written, and what `simulate` makes of them, against closed forms."""

import pickle

import numpy as np
import pytest

import pymc_frem as pf

STILL = "X -> 0 @ 0"


def counts(lines, initial, times, rates=None, name="X", **options):
    network = pf.ReactionNetwork([STILL, *lines])
    start = dict.fromkeys(network.species, 0) | initial
    return network.simulate(rates, initial=start, times=times, random_seed=1, **options)[name].values


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["at 2: 0 => X @ 3"], [10, 10, 13, 13, 13]),
        (["after 2: 0 => X @ 3"], [10, 10, 10, 13, 13]),
        (["at 0: 0 => X @ 3"], [13] * 5),
        (["at 0.5, 3: 2 X => 0 @ 3"], [10, 4, 4, 0, 0]),
        (["after 1 every 2: 3 X => X @ 2"], [10, 10, 6, 6, 2]),
        (["at 1 every 0.1: 0 => X @ 1"], [10, 11, 21, 31, 41]),
        (["at -5 every 2: 0 => X @ 1"], [10, 11, 11, 12, 12]),
        (["at 0, 2 every 2: X = 50", "at 1: X -> 0 @ 1"], [50, 0, 50, 50, 50]),
        (["at 2: X = 1", "at 2: X => 2 X @ 4"], [10, 10, 5, 5, 5]),
        (["at 2: X => 2 X @ 4", "at 2: X = 1"], [10, 10, 1, 1, 1]),
        (["time: t", "soon = 1 + 1", "at soon every soon: 0 => X @ t"], [10, 10, 12, 12, 16]),
    ],
)
def test_a_change_by_number_is_seen_when_it_says(lines, expected):
    assert counts(lines, {"X": 10}, range(5))[0].tolist() == expected


def test_times_and_amounts_may_be_covariates():
    lines = ["covariates: start, dose", "at start every 2: 0 => X @ dose"]
    given = {"path": [0, 1, 1], "time": [0, 0, 3], "start": [2, 1, 1], "dose": [5, 1, 100]}
    assert counts(lines, {}, range(5), covariates=given).tolist() == [[0, 0, 5, 5, 10], [0, 1, 1, 101, 101]]


@pytest.mark.parametrize("timing", ["", " * (t >= 0)"])
def test_changes_by_chance_are_binomial_and_poisson(timing):
    lines = ["time: t", f"X -> 0 @ k{timing}", "at 1: X -> V @ p", "after 1: 0 -> X @ m"]
    rates, paths = {"k": 0.5, "p": 0.3, "m": 4.0}, 4000
    kept = 40 * np.exp(-0.5)
    for name, time, mean, variance in (
        ("V", 1, 0.3 * kept, 0.3 * kept * (1 - 0.3 * kept / 40)),
        ("X", 1, 0.7 * kept, 0.7 * kept * (1 - 0.7 * kept / 40)),
        ("X", 2, (0.7 * kept + 4) * np.exp(-0.5), None),
    ):
        found = counts(lines, {"X": 40}, [time], rates, name, paths=paths)
        assert found.mean() == pytest.approx(mean, abs=4.5 * found.std() / paths**0.5)
        assert variance is None or found.var() == pytest.approx(variance, rel=4.5 * (2 / paths) ** 0.5)


def test_a_seed_fixes_each_path_whatever_the_times_and_the_cores():
    lines, rates = ["0 -> X @ 3", "at 1 every 1: X -> 0 @ p"], {"p": 0.5}
    whole = counts(lines, {}, [0.5, 1, 2.5, 4], rates, paths=40, cores=2)
    assert np.array_equal(counts(lines, {}, [2.5], rates, paths=3, cores=1)[:, 0], whole[:3, 2])


def test_the_text_reads_back_and_no_word_is_reserved():
    lines = ["at -> after @ every", "go: at 1, 2.5 every 7: at -> 0 @ 1 - keep", "after 3: at = 2", "at: 0 -> at @ 1"]
    network = pf.ReactionNetwork(lines)
    assert network.species == ("at", "after")
    assert "keep in (0, 1)" in network.text
    assert "go: at 1, 2.5 every 7: at -> 0 @ 1 - keep" in repr(network)
    assert r"\text{ after } 3" in network._repr_latex_()
    assert pickle.loads(pickle.dumps(network)) == network == pf.ReactionNetwork(network.text)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("at 3: X -> 0 @ 1.2", "the chance is 1.2"),
        ("at onset: X -> 0 @ p", "'onset' is in the time of a change"),
        ("at 3 every X: X -> 0 @ p", "'X' is in the time"),
        ("at 3 every 0: X -> 0 @ p", "must be positive"),
        ("at 3 every 1, 2: X -> 0 @ p", "one length of time"),
        ("at 3: 2 X -> 0 @ p", "single individuals"),
        ("at 3: X -> 2 X @ p", "single individuals"),
        ("at 3: 0 => X @ 2.5", "would fire 2.5 times"),
        ("at 3: X = -1", "would fire -1 times"),
        ("at 3: 0 => X @ X", "cannot read a count"),
        ("at 3: X <-> Y @ p, q", "one reaction"),
        ("at 3: X = 5\nX -> Y @ erlang(2, k)", "'X' has phases"),
    ],
)
def test_a_bad_line_is_refused_by_its_number(line, message):
    with pytest.raises(pf.ModelError, match=f"Line [23].*{message}"):
        pf.ReactionNetwork([STILL, line])


@pytest.mark.parametrize(
    ("line", "rates", "message"),
    [
        ("at 1: X -> 0 @ 2 * p", {"p": 0.7}, "The chance in 'at 1: X -> 0 @ 2 . p' is not between 0 and 1"),
        ("at 1: X -> 0 @ p", {"p": 1.7}, "outside its range"),
        ("at 1: 0 => X @ n", {"n": 0.5}, "would fire 0.5 times"),
        ("at 0 every 1e-9: 0 => X @ 1", None, "more than 1,000,000 times"),
    ],
)
def test_bad_amounts_are_refused_when_they_are_known(line, rates, message):
    with pytest.raises(pf.ModelError, match=message):
        counts([line], {"X": 3}, [2], rates)
