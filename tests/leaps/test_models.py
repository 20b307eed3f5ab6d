"""Fixed steps and noise in the rates: how they are written, and simulated against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.cli import main

PATHS = 4000


def ends(lines, rates, start, times=(2,), paths=PATHS):
    return pf.ReactionNetwork(lines).simulate(rates, initial=start, times=times, paths=paths, random_seed=1)


def assert_mean(draws, mean):
    assert np.mean(draws) == pytest.approx(mean, abs=4.5 * np.std(draws) / len(draws) ** 0.5)


def assert_moments(draws, mean, variance):
    draws = np.ravel(draws).astype(float)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


@pytest.mark.parametrize("size", [6, 10**6])
def test_ways_out_share_a_multinomial_and_arrivals_wait_for_the_next_step(size):
    drawn = ends(["step: 1.5", "A -> B @ 0.6", "A -> C @ 0.2", "B -> 0 @ 0.5"], {}, {"A": size, "B": 0, "C": 0})
    left = 1 - np.exp(-0.8)  # two steps of 1
    for name, chance in {"A": (1 - left) ** 2, "B": 0.75 * left * (np.exp(-0.5) + 1 - left)}.items():
        assert_moments(drawn[name], size * chance, size * chance * (1 - chance))


def test_laws_are_read_at_a_steps_start_and_a_change_acts_at_its_end():
    lines = ["step: 1", "time: t", "0 -> X @ 5 * t", "at 1.2: X -> Y @ 1"]
    drawn = ends(lines, {}, {"X": 0, "Y": 0}, times=[3])
    assert_moments(drawn["Y"], 5, 5)
    assert_moments(drawn["X"], 10, 10)


@pytest.mark.parametrize("step", [[], ["step: 0.3"]])
def test_white_noise_integrates_to_a_gamma(step):
    drawn = ends([*step, "W = white(sd)", "0 -> X @ 20 * W", "0 -> Y @ 20 * W"], {"sd": 0.5}, {"X": 0, "Y": 0})
    assert_moments(drawn["X"], 40, 40 + 400 * 0.25 * 2)
    assert_moments(drawn["X"] - drawn["Y"], 0, 80)


def test_brownian_motion_goes_on_through_the_times():
    drawn = ends(["B = brownian(0.6)", "0 -> X @ 30 * exp(B)"], {}, {"X": 0}, times=[1, 2])
    for k, time in enumerate([1, 2]):
        assert_mean(drawn["X"].values[:, k], 30 * np.expm1(0.18 * time) / 0.18)


def test_a_path_does_not_depend_on_how_many_there_are():
    lines = ["W = white(0.4)", "X -> 2 X @ W", "X -> 0 @ 0.5"]
    few, many = (ends(lines, {}, {"X": 5}, paths=paths)["X"].values for paths in (3, 70))
    np.testing.assert_array_equal(few, many[:3])


def test_the_text_reads_back_and_no_word_is_reserved():
    lines = ["for a in 1..2", "h = 0.5", "step: h", "W[a] = white(sd)", "step: X[a] -> 0 @ white * W[a]"]
    network = pf.ReactionNetwork(lines)
    assert network.parameters == ("white", "sd")
    assert pf.ReactionNetwork(network.text) == network == pickle.loads(pickle.dumps(network))
    assert network != pf.ReactionNetwork([line for line in lines if line != "step: h"])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["step: 0", "X -> 0 @ k"], "one positive number"),
        (["step: h", "X -> 0 @ k"], "one positive number"),
        (["step: 1", "step: 2", "X -> 0 @ k"], "one step"),
        (["step: 1", "X + Y -> 0 @ k"], "one individual at most"),
        (["W = white(s)", "X -> 0 @ k + W"], "must multiply the whole rate"),
        (["W = white(s)", "X -> 0 @ k * W * W"], "must multiply the whole rate"),
        (["B = brownian(s)", "X -> 0 @ k * B"], "can be negative"),
        (["W = white(X)", "X -> 0 @ k * W"], "but not 'X'"),
        (["W = white(-1)", "X -> 0 @ k * W"], "cannot be negative"),
        (["W = white(s)", "X -> 0 @ k"], "no rate reads 'W'"),
        (["W = white(s)", "X -> 0 @ k", "at 1: 0 -> X @ W"], "cannot read a noise"),
    ],
)
def test_what_is_refused(lines, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.ReactionNetwork(lines)


@pytest.mark.parametrize("line", ["step: 1", "W = white(0.3)"])
def test_engines_that_cannot_serve_a_model_say_why(line):
    network = pf.ReactionNetwork([line, "X -> 0 @ k" + " * W" * ("W" in line)])
    table = pd.DataFrame({"time": [0, 1], "X": [9, 5]})
    for verb in (
        lambda: pf.fit_exact(network, table),
        lambda: pf.fit_frem(network, table, method="accelerated"),
        lambda: pf.loglik(network, table, {"k": 1}, method="exact"),
        network.to_sbml,
    ):
        with pytest.raises(pf.ModelError, match=line.replace("(", r"\(").replace(")", r"\)")):
            verb()


def test_rounding_with_no_unknown_is_a_start_that_any_engine_takes():
    network = pf.ReactionNetwork(["covariates: N", "X -> 0 @ k"])
    table = pd.DataFrame({"path": [0, 1], "time": 1, "X": [3, 4], "N": [21, 30]})
    data = pf.Observations(table, initial={"X": "round(N / 4)"}, t0=0)
    chance = stats.binom.pmf([[3], [4]], [[5, 6], [7, 8]], np.exp(-0.5)) * [[0.75, 0.25], [0.5, 0.5]]
    found = pf.loglik(network, data, {"k": 0.5}, method="exact")
    assert found.value == pytest.approx(np.log(chance.sum(axis=1)).sum())


def test_effects_keep_the_step_and_the_noise():
    network = pf.ReactionNetwork(["step: 1", "W = white(sd)", "X -> 0 @ k * W"]).with_effects("age")
    assert set(network.parameters) == {"k", "k_age", "sd"}
    assert "step: 1" in network.text


@pytest.mark.parametrize("line", ["step: 1", "step: 5"])
def test_the_start_is_seen_as_it_is(line):
    assert (ends([line, "X -> 0 @ 1"], {}, {"X": 5}, times=[0], paths=3)["X"] == 5).all()


@pytest.mark.parametrize("start", [1, 10**7])
def test_simulation_leaps_on_request_from_one_or_from_many(start):
    """A pure birth process has a negative binomial count. Event by event, the second would pass `max_events`."""
    network = pf.ReactionNetwork("X -> 2 X @ 1")
    drawn = network.simulate(initial={"X": start}, times=[7], paths=PATHS, method="leaps", random_seed=1)["X"]
    law = stats.nbinom(start, np.exp(-7), loc=start)
    assert drawn.mean() == pytest.approx(law.mean(), rel=0.005 + 4.5 * law.std() / law.mean() / PATHS**0.5)
    assert_mean((np.ravel(drawn) - drawn.mean().item()) ** 2, law.var())


def test_measurements_leap_on_request_and_at_the_command_line(tmp_path, capsys):
    network = pf.ReactionNetwork("0 -> X @ 1e9")
    plan = pd.DataFrame({"time": [0, 1], "X": 0})
    with pytest.raises(pf.ModelError, match="max_events"):
        network.simulate(like=plan, max_events=1000)
    assert network.simulate(like=plan, method="leaps", max_events=1000)["X"][-1] == pytest.approx(1e9, rel=2e-4)
    (tmp_path / "model.txt").write_text(network.text)
    assert main(["simulate", str(tmp_path / "model.txt"), "--initial", "X=0", "--times", "1", "--by-leaps"]) == 0
    assert int(capsys.readouterr().out.split(",")[-1]) == pytest.approx(1e9, rel=2e-4)


@pytest.mark.parametrize(
    ("law", "end", "mean"),
    [("1e5 * exp(-((t - 100.3) / 0.2)^2)", 730, 2e4 * np.pi**0.5), ("1e3 * (1 + cos(6.283185307 * t))", 256, 256e3)],
)
def test_leaps_miss_no_pulse_and_no_wave(law, end, mean):
    network = pf.ReactionNetwork(["time: t", f"0 -> X @ {law}"])
    drawn = network.simulate(initial={"X": 0}, times=[end], paths=64, method="leaps", random_seed=1)
    assert_mean(drawn["X"].values.ravel(), mean)


def test_new_data_take_the_steps_of_their_likelihood():
    """A dose between two rows does not divide the steps, so X doubles in each."""
    network = pf.ReactionNetwork(["step: 1", "0 => X @ X", "at 0.5: 0 => X @ 1"])
    drawn = network.simulate(like=pd.DataFrame({"time": [0, 1, 2], "X": 10**8}), random_seed=1)
    np.testing.assert_allclose(drawn["X"], [1e8, 2e8, 4e8], rtol=1e-3)
