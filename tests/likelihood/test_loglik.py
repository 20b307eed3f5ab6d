import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from tests.cases import load
from tests.oracles import immigration_death, random_network

BIRTH_DEATH = pf.ReactionNetwork(["0 -> X @ c1", "X -> 0 @ c2"])
SIR = pf.ReactionNetwork(["S + I -> 2 I @ beta", "I -> R @ gamma"])
DEATH = pf.ReactionNetwork("X -> 0 @ k")


def interval(duration, **counts):
    return pd.DataFrame({"time": [0, duration], **counts})


@pytest.mark.parametrize(
    ("network", "data", "rates", "truth"),
    [
        *(
            (BIRTH_DEATH, interval(5, X=ends), {"c1": 1, "c2": 0.06}, np.log(immigration_death(*ends, 5, 1, 0.06)))
            for ends in ([17, 45], [17, 70], [60, 2])
        ),
        (SIR, interval(0.5, S=[201, 153], I=[22, 29], R=[38, 79]), {"beta": 0.002, "gamma": 0.5}, -99.82),
    ],
)
def test_unlikely_intervals(network, data, rates, truth):
    exact = pf.loglik(network, data, rates, method="exact")
    assert exact.value == pytest.approx(truth, abs=0.005)
    for seed in range(3):
        got = pf.loglik(network, data, rates, method="frem", random_seed=seed)
        assert abs(got.value - exact.value) < min(0.3, 4.5 * got.mcse)


@pytest.mark.parametrize(("ends", "rate"), [([400, 390], 3.0), ([500, 0], 0.01), ([30, 30], 40.0)])
def test_probabilities_far_below_the_smallest_double(ends, rate):
    truth = stats.binom.logpmf(ends[1], ends[0], np.exp(-rate))
    slope = -ends[1] + (ends[0] - ends[1]) / np.expm1(rate)
    assert truth < -800
    exact = pf.loglik(DEATH, interval(1, X=ends), {"k": rate}, method="exact")
    assert exact.value == pytest.approx(truth, rel=1e-9)
    assert exact.gradient["k"] == pytest.approx(slope, rel=1e-7)
    got = pf.loglik(DEATH, interval(1, X=ends), {"k": rate}, method="frem", random_seed=1)
    assert abs(got.value - truth) <= 5 * got.mcse + 1e-9 < 0.26


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(25))
def test_both_likelihoods_agree_with_a_matrix_exponential(seed):
    case = random_network(seed)
    network = pf.ReactionNetwork(case.lines)
    times = np.cumsum(np.random.default_rng(seed).uniform(0.05, 0.8, 6))
    data = network.simulate(case.rates, initial=case.initial, times=times, paths=2, random_seed=seed)
    states = np.stack([data[name].values for name in network.species], axis=-1)
    steps = [(path[k], path[k + 1], times[k + 1] - times[k]) for path in states for k in range(5)]
    truth = np.log([case.oracle.probability(*step) for step in steps])
    score = sum(case.oracle.firings(*step) - case.c * case.oracle.integral(case.factors, *step) for step in steps)
    gradient = (
        score
        @ network._parameters.jacobian_of([r.coefficient for r in network._reactions])
        / [case.rates[name] for name in network.parameters]
    )

    exact = pf.loglik(network, data, case.rates, method="exact")
    np.testing.assert_allclose(exact.pointwise, truth, atol=2e-6)
    np.testing.assert_allclose(exact.gradient, gradient, atol=1e-4, rtol=1e-4)
    assert exact.mcse == exact.events == 0
    got = pf.loglik(network, data, case.rates, method="frem", random_seed=seed)
    assert got.mcse <= 0.05
    assert abs(got.value - truth.sum()) <= 5 * got.mcse + 1e-9
    assert (got.gradient_mcse <= 0.1 * (1 + np.abs(gradient)) + 0.1 / pd.Series(case.rates)[got.gradient.index]).all()
    assert (np.abs(got.gradient - gradient) <= 5 * got.gradient_mcse + 1e-3).all()


def test_the_reported_error_is_the_spread_over_seeds():
    case, network, data = load("sir")
    runs = [
        pf.loglik(network, data, case["mle"], method="frem", tolerance=0.15, random_seed=seed) for seed in range(40)
    ]
    z = np.array([(run.value - case["loglik"]) / run.mcse for run in runs])
    assert abs(z.mean()) < 4 / np.sqrt(40)
    assert 0.6 < z.std() < 1.5


def test_many_easy_intervals_leave_no_bias():
    # Nearly every path agrees with these, and a small run that meets no other would report no error.
    data = pd.DataFrame({"time": np.cumsum(np.linspace(1, 2, 400)), "X": 3})
    rates = {"c1": 0.002, "c2": 0.001}
    got = pf.loglik(BIRTH_DEATH, data, rates, method="frem", random_seed=1)
    truth = np.log([immigration_death(3, 3, t, 0.002, 0.001) for t in np.diff(data["time"])]).sum()
    assert abs(got.value - truth) < 4.5 * got.mcse < 0.23


def test_a_seed_fixes_the_value_whatever_the_cores():
    case, network, data = load("dimer_loss")
    one, two = (
        pf.loglik(network, data, case["mle"], method="frem", tolerance=0.2, cores=cores, random_seed=3)
        for cores in (1, 2)
    )
    np.testing.assert_array_equal(one.pointwise, two.pointwise)


def test_equal_transitions_share_their_work():
    data = pd.DataFrame({"path": np.repeat(np.arange(50), 2), "time": [0, 5] * 50, "X": [17, 20] * 50})
    rates = {"c1": 1, "c2": 0.06}
    many, one = (
        pf.loglik(BIRTH_DEATH, rows, rates, method="frem", paths=2000, random_seed=1) for rows in (data, data[:2])
    )
    assert many.events == one.events
    assert (many.value, many.mcse) == pytest.approx((50 * one.value, 50 * one.mcse))


@pytest.mark.parametrize("method", ["frem", "exact"])
def test_a_rate_of_zero(method):
    falls = pf.loglik(BIRTH_DEATH, interval(1, X=[5, 3]), {"c1": 0, "c2": 0.5}, method=method, random_seed=1)
    assert abs(falls.value - stats.binom.logpmf(3, 5, np.exp(-0.5))) <= 4.5 * falls.mcse + 1e-9 < 0.23
    rises = pf.loglik(BIRTH_DEATH, interval(1, X=[3, 5]), {"c1": 0, "c2": 0.5}, method=method, random_seed=1)
    assert rises.value == -np.inf


@pytest.mark.parametrize("method", ["frem", "exact"])
def test_impossible_is_an_error(method):
    barrier = pf.ReactionNetwork(["0 => X @ a * (X != 4)", "X -> 0 @ b"])
    with pytest.raises(pf.DataError, match=r"time 0 \(X = 2\) to 1 \(X = 7\)"):
        pf.loglik(barrier, interval(1, X=[2, 7]), {"a": 3, "b": 1}, method=method, random_seed=1)


def test_no_bridge_within_the_budget_is_a_warning_and_no_number():
    """A step in time rules out counted bridges, which cannot miss."""
    wide = pf.ReactionNetwork(["time: t", *(f"0 <-> X{s} @ a * 1.1^(t > 0.5), b" for s in range(12))])
    data = interval(1, **{f"X{s}": [500, 510] for s in range(12)})
    with pytest.warns(pf.ConvergenceWarning, match="No bridge was found within the budget"):
        got = pf.loglik(wide, data, {"a": 50, "b": 0.1}, method="frem", max_events=1e6, random_seed=1)
    assert np.isnan(got.value)
    with pytest.raises(pf.ModelError, match="fit_frem"):
        pf.loglik(wide, data, {"a": 50, "b": 0.1}, method="exact")


def test_the_states_grow_to_hold_a_far_excursion():
    # Between two small counts lies a whole outbreak, which no box around the ends contains.
    network = pf.ReactionNetwork(["A -> B @ 1", "B -> 0 @ 1"])
    stay, passing = np.exp(-4), 4 * np.exp(-4)
    truth = stats.multinomial.logpmf([2, 9, 189], 200, [stay, passing, 1 - stay - passing])
    data = interval(4, A=[200, 2], B=[0, 9])
    assert pf.loglik(network, data, method="exact").value == pytest.approx(truth, abs=2e-6)
    got = pf.loglik(network, data, method="frem", random_seed=1)
    assert abs(got.value - truth) < 4.5 * got.mcse < 0.23
