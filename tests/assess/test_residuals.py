import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.paths.prediction import predictions
from pymc_frem.results.containers import group, wrap

QUIET = {"random_seed": 1, "progressbar": False}
DECAY = pf.ReactionNetwork("X -> 0 @ k")
DESIGN = {"initial": {"X": 60}, "times": np.arange(6) / 4, "paths": 4}


def test_places_are_those_of_the_binomial_distribution():
    fit, draws = pf.fit_exact(DECAY, DECAY.simulate({"k": 1}, **DESIGN, random_seed=1), **QUIET), 5000
    table, counts = pf.residuals(fit, draws=draws, random_seed=1).table, fit["observed_data"]["X"].values.reshape(4, 6)
    law = stats.binom(counts[:, :-1].ravel(), np.exp(-fit["fit"]["estimate"].item() / 4))
    below, up_to, slack = law.cdf(table["observed"] - 1), law.cdf(table["observed"]), 4.5 * 0.5 / draws**0.5
    assert list(table["observed"]) == list(counts[:, 1:].ravel())
    assert table["pit"].between(below - slack, up_to + slack).all()
    assert ((table["pit"] - below) / (up_to - below)).std() > 0.15  # randomised
    np.testing.assert_allclose(table["tail"], np.minimum(2 * np.minimum(up_to, 1 - below), 1), atol=2 * slack)
    np.testing.assert_array_less(np.abs(table["predicted"] - law.mean()), 4.5 * law.std() / draws**0.5)


def test_predictions_of_noisy_counts_are_the_exact_filters():
    """Each draw's score must give the derivative of the predicted mean, too."""
    seen, states, draws = [9, np.nan, 2, 3], np.arange(21), 20_000
    table = pd.DataFrame({"time": [1, 2, 3, 4], "X": seen})
    series = bind(DECAY, pf.Observations(table, noise={"X": pf.BinomialNoise("p")}, initial={"X": 20}, t0=0))

    def means(logs):
        belief, found, p = states == 20, [], 1 / (1 + np.exp(-logs[1]))
        for y in seen:
            belief = belief @ stats.binom.pmf(states, states[:, None], np.exp(-np.exp(logs[0])))
            found.append(p * belief @ states / belief.sum())
            belief = belief * (1 if np.isnan(y) else stats.binom.pmf(y, states, p))
        return np.array(found)

    logs = np.log([0.3, 1.5])
    slopes = np.array([means(logs + step) - means(logs - step) for step in 1e-5 * np.eye(2)]).T / 2e-5
    for k, (_, drawn, score) in enumerate(predictions(series, np.exp(logs), draws, Seed(1))):
        if np.isnan(seen[k]):
            assert np.isnan(drawn).all()
            continue
        assert drawn.mean() == pytest.approx(means(logs)[k], abs=6 * drawn.std() / draws**0.5)
        products = (drawn - drawn.mean()) * (score - score.mean(axis=0))
        np.testing.assert_array_less(np.abs(products.mean(axis=0) - slopes[k]), 6 * products.std(axis=0) / draws**0.5)


def test_correct_models_have_uniform_p_values():
    """The maximum is known in closed form, so one result serves as the frame of many fits."""
    frame, values = group(pf.fit_exact(DECAY, DECAY.simulate({"k": 1}, **DESIGN, random_seed=0), **QUIET), "fit"), []
    for seed in range(120):
        data = DECAY.simulate({"k": 1}, **DESIGN, random_seed=seed)
        rate = 4 * np.log(data["X"][:, :-1].sum().item() / data["X"][:, 1:].sum().item())
        fit = wrap({"fit": frame.assign(estimate=("parameter", [rate])), "observed_data": data}, {})
        values.append(pf.residuals(fit, draws=300, random_seed=seed).p_value)
    assert stats.kstest(values, "uniform").pvalue > 1e-4
    assert np.sum(np.array(values) <= 0.05) <= stats.binom.isf(1e-4, 120, 0.05)


@pytest.mark.parametrize(
    ("truth", "check"), [("3 X => 0 @ X / 3", "spread"), ("X => 0 @ X^3 / 1500", "state")], ids=["jumps", "law"]
)
def test_a_wrong_model_is_rejected_for_its_reason(truth, check):
    data = pf.ReactionNetwork(truth).simulate(**DESIGN | {"paths": 12}, random_seed=1)
    found = pf.residuals(pf.fit_exact(DECAY, data, **QUIET), random_seed=1)
    assert found.p_value < 0.01
    assert found.checks.loc["X", check] < 0.01
    assert np.isnan(found.checks.loc["X", "level"])
    assert "test rejects" in repr(found)


def test_a_mistyped_count_is_the_most_surprising():
    table = DECAY.simulate({"k": 1}, **DESIGN | {"paths": 20}, random_seed=1).to_dataframe().reset_index()
    table.loc[table["path"] == 7, "X"] = [60, 12, 9, 7, 6, 4]
    found = pf.residuals(pf.fit_exact(DECAY, table, **QUIET), random_seed=1)
    assert list(found.surprising.iloc[0][["path", "end", "observed"]]) == [7, 0.25, 12]
    assert found.surprising.iloc[0]["residual"] < -6
    assert found.p_value < 0.01


def test_each_interval_is_listed_once_and_a_seed_fixes_all(sir_fit):
    one, other = (pf.residuals(sir_fit, random_seed=3) for _ in range(2))
    assert one.table.equals(other.table)
    assert (len(one.table), sorted(one.surprising["interval"])) == (30, list(range(10)))


@pytest.mark.filterwarnings("ignore::pymc_frem.ConvergenceWarning")
@pytest.mark.parametrize("verb", [pf.residuals, pf.profile, pf.bootstrap, pf.plot_predictive])
def test_a_fit_without_an_estimate_is_refused(verb, plt):
    network, data = pf.ReactionNetwork(["X -> 0 @ k", "Y -> 0 @ m"]), {"time": [0, 1], "X": [9, 5], "Y": [0, 0]}
    with pytest.raises(ValueError, match="no estimate of 'm'"):
        verb(pf.fit_exact(network, pd.DataFrame(data), **QUIET))


def test_no_verdict_is_given_without_a_test(plt):
    with warnings.catch_warnings(action="ignore"):  # nothing happens, so the rate is 0
        fit = pf.fit_exact(DECAY, pd.DataFrame({"time": [0, 1, 2], "X": 5}), **QUIET)
    found = pf.residuals(fit, draws=100, random_seed=1)
    assert np.isnan(found.p_value)
    assert repr(found).startswith("There is no overall test")
    assert "reject" not in repr(found)
    assert pf.plot_residuals(found)[0].get_title("left").startswith("No test")
