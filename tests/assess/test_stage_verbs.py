"""`transition_matrix`, `sojourn` and hazard ratios. The figures for `illness_death` are from msm 1.7."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special

import pymc_frem as pf
from pymc_frem.results.containers import wrap
from tests.cases import fitted_case
from tests.stage_oracle import Chain

PATIENT = {"age": 70, "drug": 1}


@pytest.fixture(scope="module")
def fit():
    return fitted_case("illness_death", pf.fit_frem)


def posterior(**draws):
    variables = {name: (("chain", "draw"), np.reshape(own, (1, -1))) for name, own in draws.items()}
    return wrap({"posterior": xr.Dataset(variables)}, {})


def test_the_transition_matrix_is_that_of_msm(fit):
    found = pf.transition_matrix(fit, 5, covariates=PATIENT)
    assert list(found.loc["estimate"].index) == list(found.columns) == ["Well", "Ill", "Dead"]
    for key, slack, rows in (  # msm simulates its intervals
        ("estimate", 1e-4, [[0.4637455, 0.2420248, 0.2942296], [0.3817602, 0.2580167, 0.3602231]]),
        ("lower", 0.01, [[0.4268, 0.2111, 0.2582], [0.3295, 0.2109, 0.2975]]),
        ("upper", 0.01, [[0.4991, 0.2715, 0.3395], [0.4287, 0.3020, 0.4431]]),
    ):
        np.testing.assert_allclose(found.loc[key], [*rows, [0, 0, 1]], atol=slack)
    np.testing.assert_array_equal(pf.transition_matrix(fit, 0, covariates=PATIENT).loc["upper"], np.eye(3))
    np.testing.assert_allclose(pf.transition_matrix(fit, 1e6, covariates=PATIENT).loc["lower"]["Dead"], 1)


def test_the_sojourn_times_are_those_of_msm(fit, tmp_path):
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    truth = [[3.713039, 0.2103225, 3.322874, 4.149017], [2.216529, 0.1828508, 1.885620, 2.605510]]
    np.testing.assert_allclose(pf.sojourn(tmp_path / "fit.nc", covariates=PATIENT), truth, rtol=5e-4)


def test_the_time_in_each_stage_is_the_integral_of_the_matrices(fit):
    times = np.linspace(0, 5, 21)
    found = pf.transition_matrix(fit, times, covariates=PATIENT)
    pd.testing.assert_frame_equal(found.xs(5.0, level="t"), pf.transition_matrix(fit, 5, covariates=PATIENT))
    integral = integrate.simpson(found.loc["estimate"].values.reshape(21, 3, 3), x=times, axis=0)
    spent = pf.sojourn(fit, until=5, covariates=PATIENT)
    np.testing.assert_allclose(spent.loc["estimate"], integral, atol=1e-4)
    assert (spent.loc["lower"] < spent.loc["upper"]).values[:2].all()
    np.testing.assert_array_equal(spent.loc[("upper", "Dead")], [0, 0, 5])


def test_the_time_alive_under_a_hazard_that_rises():
    network = pf.ReactionNetwork(["time: t", "Well -> Dead @ k * t"])
    found = pf.sojourn(posterior(k=[0.5]), until=3, t0=0, network=network).loc["estimate"]
    assert found.loc["Well", "Well"] == pytest.approx(np.sqrt(np.pi) * special.erf(1.5), rel=1e-5)


def test_the_hazard_ratios_are_those_of_msm(fit):
    found = pf.summary(fit, hazard_ratios=True)
    truth = [[1.042534, 1.033827, 1.051315], [0.503669, 0.3303835, 0.7678424]]
    np.testing.assert_allclose(
        found.loc[["exp(b_age)", "exp(b_drug)"], ["estimate", "lower", "upper"]], truth, rtol=5e-4
    )
    pd.testing.assert_series_equal(found.loc["onset"], pf.summary(fit).loc["onset"])


def test_only_log_linear_effects_become_ratios():
    laws = ["exp(c + b * x)", "r^x", "1 + exp(u * x)", "exp(v * x) * (1 + v)", "exp(w * x * B0)", "exp(y * z * x)"]
    network = pf.ReactionNetwork(["covariates: x", *(f"A => B{k} @ A * ({law})" for k, law in enumerate(laws))])
    draws = posterior(**dict.fromkeys(network.parameters, np.linspace(0.1, 1, 9)))
    found = pf.summary(draws, hazard_ratios=True, network=network)
    assert [name for name in found.index if "exp" in name] == ["exp(b)"]
    assert found.loc["exp(b)", "estimate"] == pytest.approx(np.exp(np.linspace(0.1, 1, 9)).mean())
    with pytest.raises(pf.ModelError, match="no hazard ratios"):
        pf.summary(draws, hazard_ratios=True, network=pf.ReactionNetwork("A -> B @ b"))


def test_a_posterior_gives_its_mean_and_quantiles_at_a_level_of_text():
    network = pf.ReactionNetwork("A -> B @ k").with_effects("site", data=pd.DataFrame({"site": ["north", "south"]}))
    k = np.linspace(0.1, 0.5, 401)
    draws, options = posterior(k=k, k_site_south=np.log(2) + 0 * k), {"covariates": {"site": "south"}, "prob": 0.5}
    found = pf.transition_matrix(draws, 3, network=network, **options)["A"].xs("A", level="from")
    np.testing.assert_allclose(found, [np.exp(-6 * k).mean(), np.exp(-6 * k).std(), np.exp(-2.4), np.exp(-1.2)])
    found = pf.sojourn(draws, network=network, **options).loc["A"]
    np.testing.assert_allclose(found, [np.mean(0.5 / k), np.std(0.5 / k), 0.5 / 0.4, 0.5 / 0.2])
    with pytest.raises(pf.DataError, match="not one of the covariate's levels"):
        pf.sojourn(draws, network=network, covariates={"site": "east"})


@pytest.mark.parametrize(
    ("law", "factor"),
    [
        ("3^(t >= 2)", lambda t: 3.0 ** (t >= 2)),
        ("exp(0.3 * t)", lambda t: np.exp(0.3 * t)),
        ("(1 + sin(3 * t))", lambda t: 1 + np.sin(3 * t)),
    ],
)
def test_rates_that_change_in_time(law, factor):
    network = pf.ReactionNetwork(["time: t", f"A -> B @ k * {law}", "B -> A @ 0.2"])
    chain = Chain(["A", "B"], lambda p, t, _: {("A", "B"): 0.4 * factor(t), ("B", "A"): 0.2}, steps=(2,), smooth=True)
    options = {"network": network, "t0": 1}
    found = pf.transition_matrix(posterior(k=[0.4]), 4, **options).loc["estimate"]
    np.testing.assert_allclose(found, chain.carry({}, 1, 5, None), atol=1e-6)
    stay = integrate.solve_ivp(lambda t, y: [0.4 * factor(t), np.exp(-y[0])], (1, 60), [0, 0], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(pf.sojourn(posterior(k=[0.4]), **options)["estimate"], [stay.y[1, -1], 5], rtol=1e-5)
    with pytest.raises(ValueError, match="say with `t0`"):
        pf.sojourn(posterior(k=[0.4]), network=network)


@pytest.mark.parametrize(
    ("law", "mean"),
    [("k * t^(k - 1)", special.gamma(1 + 1 / 0.7)), ("k * exp(-t)", np.inf), ("k * (t > 50)", 50 + 1 / 0.7)],
)
def test_stays_with_awkward_hazards(law, mean):
    network = pf.ReactionNetwork(["time: t", f"A -> B @ {law}"])
    assert pf.sojourn(posterior(k=[0.7]), network=network, t0=0).loc["A", "estimate"] == pytest.approx(mean, rel=1e-4)


def test_a_rate_at_0_widens_the_intervals_by_its_bound():
    network = pf.ReactionNetwork(["A -> B @ a", "B -> C @ b"])
    table = pd.DataFrame({"path": [0, 0, 0, 1, 1], "time": [0, 1, 3, 0, 2], "state": list("ABBAA"), "n": 10})
    with pytest.warns(UserWarning, match="b is 0"):
        fit = pf.fit_exact(network, pf.Observations(table, state="state", exact=True, weight="n"), progressbar=False)
    bound = -np.log(0.05) / 20  # no move was seen in 20 units of time
    found = pf.transition_matrix(fit, 1)["C"].xs("B", level="from")
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], [0, 0, 1 - np.exp(-bound)], rtol=0.05)
    np.testing.assert_allclose(
        pf.sojourn(fit).loc["B", ["estimate", "lower", "upper"]], [np.inf, 1 / bound, np.inf], rtol=0.05
    )
    np.testing.assert_allclose(pf.sojourn(fit).loc["A", ["estimate", "se"]], [3, 3 / np.sqrt(10)], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": None}, "must give a value to each .* 'age', 'drug'"),
        ({"covariates": PATIENT | {"sex": 1}}, "It has: .*'sex'"),
        ({"covariates": PATIENT | {"age": [60, 70]}}, "one number or level"),
        ({"covariates": PATIENT | {"age": "old"}}, "'old' is not a number"),
        ({"t": -1}, "from 0 up"),
        ({"t": [1, -2]}, "from 0 up"),
        ({"prob": 95}, "between 0 and 1"),
        ({"network": pf.ReactionNetwork("A -> B @ k")}, "brings its own network"),
    ],
)
def test_bad_arguments_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        pf.transition_matrix(fit, **{"t": 1, "covariates": PATIENT} | options)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        (None, "pass that as `network`"),
        ("A -> 0 @ k", "model of stages"),
        ("A => B @ k * A * B", "model of stages"),
        ("A -> B @ c", "no scalar called 'c'"),
    ],
)
def test_a_posterior_needs_its_network_of_stages(laws, message):
    with pytest.raises(ValueError, match=message):
        pf.sojourn(posterior(k=[1.0]), network=laws and pf.ReactionNetwork(laws))


def test_a_fit_with_a_step_in_time_has_the_errors_of_the_closed_form():
    """Of 50 individuals, 10 leave at time 1, 20 at time 3, and 20 are still there at time 4."""
    network = pf.ReactionNetwork(["time: t", "A -> B @ k * late^(t >= 2)"])
    rows = {"path": [0, 0, 1, 1, 2, 2], "time": [0, 1, 0, 3, 0, 4], "state": list("ABABAA"), "n": [10] * 2 + [20] * 4}
    data = pf.Observations(pd.DataFrame(rows), state="state", exact="B", weight="n")
    fit, early, late = pf.fit_exact(network, data, progressbar=False), 10 / 90, 20 / 60
    found, stays = pf.transition_matrix(fit, 2, t0=1)["A"].xs("A", level="from"), np.exp(-early - late)
    np.testing.assert_allclose(found[:2], [stays, stays * np.sqrt(early**2 / 10 + late**2 / 20)], rtol=1e-3)
    np.testing.assert_allclose(pf.sojourn(fit, t0=2).iloc[0, :2], [1 / late, 1 / late / np.sqrt(20)], rtol=1e-3)
