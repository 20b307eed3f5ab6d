import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from tests.cases import fit_paths, fitted_case, load

DEATH = pf.ReactionNetwork("X -> 0 @ k")
BOTH = pytest.mark.parametrize("how", [fit_paths, pf.fit_exact], ids=["paths", "exact"])


def fit(how, network, data, **options):
    return how(network, data, **{"random_seed": 1, "progressbar": False, **options})["fit"]


def assert_at(found, mle, se_log):
    """Within the fit's own Monte Carlo error."""
    assert found["converged"]
    for name, truth in mle.items():
        row = found.sel(parameter=name)
        miss = abs(np.log(float(row["estimate"]) / truth))
        assert float(row["mcse"] / row["estimate"]) <= 0.15 * se_log[name]
        assert miss <= 4.5 * float(row["mcse"] / row["estimate"]) + 0.01 * se_log[name]
        assert float(row["se"] / row["estimate"]) == pytest.approx(se_log[name], rel=0.2)


@BOTH
@pytest.mark.parametrize("name", ["decay", "decay_fast", "birth_death", "sir", "dimer_loss", "eyam", "arthritis"])
def test_known_answers(name, how):
    case, found = load(name)[0], fitted_case(name, how)["fit"]
    assert_at(found, case["mle"], case["se_log"])
    assert (found["mcse"] <= 0.05 * found["se"]).all()
    assert found["loglik_mcse"] < 0.2
    assert abs(found["loglik"] - case["loglik"]) <= 4.5 * found["loglik_mcse"] + 1e-3
    assert float(found["aic"]) == pytest.approx(2 * len(case["mle"]) - 2 * float(found["loglik"]))
    spread = np.exp(1.959964 * found["se"] / found["estimate"])
    np.testing.assert_allclose([found["lower"] * spread, found["upper"] / spread], [found["estimate"]] * 2, rtol=1e-6)


@BOTH
@pytest.mark.parametrize(
    ("name", "factor", "phase_one"),
    [
        *((name, factor, "moments") for name in ("birth_death", "sir", "decay") for factor in (100, 0.01)),
        ("sir", 0.01, "none"),
        ("birth_death", 10, "none"),
    ],
)
def test_far_starts(name, factor, phase_one, how):
    case, network, data = load(name)
    initvals = {key: factor * value for key, value in case["mle"].items()}
    assert_at(fit(how, network, data, initvals=initvals, phase_one=phase_one), case["mle"], case["se_log"])


def test_the_unit_of_time_does_not_matter():
    case, network, _ = load("sir")
    table = fitted_case("sir", pf.fit_exact)["observed_data"]
    frame = pd.DataFrame({"time": table["time"].values * 86400.0, **{s: table[s].values for s in network.species}})
    per_second = {name: value / 86400 for name, value in case["mle"].items()}
    assert_at(fit(fit_paths, network, frame), per_second, case["se_log"])


@BOTH
def test_linear_birth_and_death_where_plain_em_crawls(how):
    network = pf.ReactionNetwork(["X -> 2 X @ birth", "X -> 0 @ death"])
    found = fit(how, network, pd.DataFrame({"time": range(11), "X": [10, 12, 11, 15, 14, 18, 17, 20, 26, 24, 27]}))
    mle = {"birth": 0.248536, "death": 0.151594}
    assert_at(found, mle, {"birth": 0.09152 / mle["birth"], "death": 0.08848 / mle["death"]})
    assert found["loglik_mcse"] < 0.2
    assert abs(found["loglik"] + 24.012727) <= 4.5 * found["loglik_mcse"] + 1e-5


def test_an_outlier_is_fitted_and_not_dropped():
    network = pf.ReactionNetwork(["0 -> X @ c1", "X -> 0 @ c2"])
    data = network.simulate({"c1": 1, "c2": 0.06}, initial={"X": 17}, times=range(0, 300, 5), random_seed=2)
    data["X"][0, -1] = 45
    exact = fit(pf.fit_exact, network, data)
    mle, se_log = exact["estimate"].to_series(), (exact["se"] / exact["estimate"]).to_series()
    assert_at(fit(fit_paths, network, data, tolerance=0.1), mle, se_log)


def test_a_seed_fixes_the_fit_whatever_the_cores():
    _, network, data = load("birth_death")
    one, two = (fit(fit_paths, network, data, cores=cores, tolerance=0.2) for cores in (1, 2))
    for name in ("estimate", "se", "loglik", "events"):
        np.testing.assert_array_equal(one[name], two[name])


@BOTH
def test_a_reaction_that_never_fires(how):
    network = pf.ReactionNetwork(["X -> 0 @ k", "0 -> Y @ never"])
    counts = np.array([50, 41, 30, 26, 20])
    with pytest.warns(UserWarning, match="never is 0"):
        found = fit(how, network, pd.DataFrame({"time": range(5), "X": counts, "Y": 0}))
    never = found.sel(parameter="never")
    assert (float(never["estimate"]), float(never["lower"])) == (0, 0)
    assert float(never["upper"]) == pytest.approx(-np.log(0.05) / 4, rel=0.2)
    survival = counts[1:].sum() / counts[:-1].sum()
    se_log = np.sqrt((1 - survival) / counts[1:].sum()) / -np.log(survival)
    assert_at(found, {"k": -np.log(survival)}, {"k": se_log})
    assert abs(found["loglik"] - stats.binom.logpmf(counts[1:], counts[:-1], survival).sum()) < 0.45


@BOTH
def test_a_reaction_that_could_fire_unseen_but_is_best_left_out(how):
    network = pf.ReactionNetwork(["X -> 2 X @ birth", "X -> 0 @ death"])
    data = pd.DataFrame({"time": range(8), "X": [60, 49, 40, 33, 27, 22, 18, 15]})  # smoother than pure death
    with pytest.warns(UserWarning, match="birth is 0"):
        found = fit(how, network, data)
    survival = data["X"][1:].sum() / data["X"][:-1].sum()
    assert found["converged"]
    assert found["estimate"].values == pytest.approx([0, -np.log(survival)], rel=0.02)

    def profile(birth):
        def loss(death):
            return -pf.loglik(network, data, {"birth": birth, "death": death}, method="exact").value

        return -optimize.minimize_scalar(loss, bounds=(0.1, 1), options={"xatol": 1e-3}).fun

    assert profile(0.0) - profile(float(found["upper"][0])) == pytest.approx(
        2.996, abs=0.02 if how is pf.fit_exact else 0.9
    )


@BOTH
def test_a_reaction_that_never_had_the_chance(how):
    network = pf.ReactionNetwork(["X -> 0 @ k", "Y -> 0 @ idle"])
    with pytest.warns(pf.ConvergenceWarning, match="say nothing about idle"):
        found = fit(how, network, pd.DataFrame({"time": range(3), "X": [50, 40, 32], "Y": 0}))
    assert not found["converged"]
    assert np.isnan(found["estimate"][1])
    assert float(found["estimate"][0]) == pytest.approx(-np.log(0.8), rel=0.05)


@BOTH
def test_rates_that_cannot_be_told_apart(how):
    network = pf.ReactionNetwork(["X -> 0 @ a", "X -> 0 @ b", "Y -> 0 @ c"])
    data = pd.DataFrame({"time": range(3), "X": [50, 40, 32], "Y": [16, 8, 4]})
    with pytest.warns(pf.ConvergenceWarning, match=r"do not determine every rate: raising [ab] .* lowering [ab]"):
        found = fit(how, network, data)
    assert not found["converged"]
    assert np.isinf(found["se"][:2]).all()
    assert float(found["estimate"][:2].sum()) == pytest.approx(-np.log(0.8), rel=0.05)
    assert float(found["estimate"][2]) == pytest.approx(np.log(2), rel=0.07)


@BOTH
def test_a_rate_with_no_finite_maximum(how):
    with pytest.warns(pf.ConvergenceWarning, match="keeps rising as k runs to inf"):
        found = fit(
            how,
            DEATH,
            pd.DataFrame({"time": [0, 1], "X": [5, 0]}),
            **({"max_events": 5e7} if how is fit_paths else {}),
        )
    assert not found["converged"]
    assert (found["estimate"].item(), found["upper"].item(), found["status"].item()) == (np.inf, np.inf, "edge")
    assert (1 - np.exp(-found["lower"].item())) ** 5 == pytest.approx(0.05, rel=0.3 if how is fit_paths else 0.01)


@BOTH
def test_chains_in_different_optima_are_reported_and_not_averaged(how):
    # Long intervals see no mixing, and brief ones much. A fast exchange loses only so much on the long ones.
    network = pf.ReactionNetwork("A <-> B @ k, k")
    ends = [(1.0, 10)] * 20 + [(0.02, 9)] * 10 + [(0.02, 8)] * 8
    rows = [(path, *row) for path, (time, a) in enumerate(ends) for row in ((0, 10, 0), (time, a, 10 - a))]
    data = pd.DataFrame(rows, columns=["path", "time", "A", "B"])

    def loss(k):
        return -sum(stats.binom.logpmf(a, 10, (1 + np.exp(-2 * k * time)) / 2) for time, a in ends)

    truth = [optimize.minimize_scalar(loss, bounds=bounds) for bounds in ((0.01, 0.5), (4, 20))]
    initvals = [{"k": k} for k in (0.1, 9, 0.2, 7)]
    with pytest.warns(UserWarning, match="R-hat is high because the chains ended in different optima"):
        result = how(network, data, initvals=initvals, phase_one="none", random_seed=1, progressbar=False)
    assert result["fit"]["converged"]  # the other top is 34 units lower
    assert result["fit"]["r_hat"].item() > 5
    assert result["starts"]["end"].values[:, 0] == pytest.approx([top.x for top in truth] * 2, rel=0.3)
    assert float(result["fit"]["estimate"][0]) == pytest.approx(truth[0].x, rel=0.05)
    assert result["optima"]["estimate"].values[:, 0] == pytest.approx([top.x for top in truth], rel=0.3)
    assert result["optima"]["loglik"].values == pytest.approx([-top.fun for top in truth], abs=2.5)


def test_a_small_budget_is_admitted():
    _, network, data = load("dimer_loss")
    with pytest.warns(pf.ConvergenceWarning, match="max_events"):
        found = fit(fit_paths, network, data, max_events=5e6)
    assert not found["converged"]
    assert found["events"] < 1e7


def test_a_barely_determined_combination_is_named():
    network = pf.ReactionNetwork("A <-> B @ on, off")
    counts = np.array([10, 12, 13, 9, 8, 11, 7, 9, 10, 13, 11, 8])  # hardly any memory from one count to the next
    data = pd.DataFrame({"time": range(12), "A": counts, "B": 20 - counts})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit(pf.fit_exact, network, data)
    assert (found["se"] / found["estimate"] > 0.64).all()
    assert "scaling on and off together" in str(caught[0].message)


def test_too_many_states_are_refused_before_any_solving():
    network = pf.ReactionNetwork(["0 <-> X @ a, b", "0 <-> Y @ a, b", "0 <-> Z @ a, b"])
    data = pd.DataFrame({"time": [0, 1], "X": [10000, 10100], "Y": [10000, 9900], "Z": [10000, 10070]})
    with pytest.raises(pf.ModelError, match="fit_frem"):
        fit(pf.fit_exact, network, data)
