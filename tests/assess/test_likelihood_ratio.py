"""The likelihood-ratio test in `compare`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.assess.likelihood_ratio import tail
from pymc_frem.assess.nesting import nesting
from pymc_frem.data.binding import bind
from tests.cases import load

QUIET = {"random_seed": 1, "progressbar": False}
TABLE = pd.DataFrame({"time": [0, 1, 2], "X": [20, 15, 13]})
LARGE = "X -> 0 @ a; 2 X -> 0 @ b; 0 -> X @ c"


def series(text, data=TABLE):
    return bind(pf.ReactionNetwork(text.split(";")), data)


def zeros_needed(small, large):
    found = nesting(small, large)
    assert found is None or not found.lost
    return found and found.edges


@pytest.mark.parametrize(
    ("small", "large", "zeros"),
    [
        ("X -> 0 @ k", LARGE, 2),
        ("0 -> X @ k; X => 0 @ X * m / 20", LARGE, 1),
        ("X -> 0 @ k; 2 X -> 0 @ 0.1; 0 -> X @ 3", LARGE, 0),
        ("X -> 0 @ k; 2 X -> 0 @ k / 2", LARGE, 1),
        ("X => 0 @ k", LARGE, None),
        ("X => 0 @ k * X * (X > 3)", LARGE, None),
        ("X -> 0 @ k; 3 X -> 0 @ m", LARGE, None),
        ("X -> 0 @ k", "X -> 0 @ a; 2 X -> 0 @ b; 0 -> X @ 1", None),
        ("X -> 0 @ k; 0 -> X @ 2", "X -> 0 @ a; 2 X -> 0 @ b; 0 -> X @ 1", None),
        ("X -> 0 @ k; 0 -> X @ 1", "X -> 0 @ a; 2 X -> 0 @ b; 0 -> X @ 1", 1),
        ("X -> 0 @ k", "X -> 0 @ a; 2 X -> 0 @ a; 0 -> X @ c", None),
        (LARGE, LARGE, None),
    ],
)
def test_special_cases_are_told_by_their_propensities(small, large, zeros):
    assert zeros_needed(series(small), series(large)) == zeros


REAL, TIMED = "e in (-inf, inf); ", "time: t; a in (0, 1); X -> 0 @ m; 0 -> X @ "
SEASON = TIMED + "b * (1 + a * sin(t))"


@pytest.mark.filterwarnings("ignore:In .* not used")
@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        ("X -> 0 @ k", REAL + "covariates: year; X -> 0 @ m * exp(e * year)", (0, ())),
        ("X -> 0 @ k", REAL + "X -> 0 @ exp(e); 0 -> X @ b", (1, ())),
        ("X -> 0 @ k", "X => 0 @ k * X^n", (0, ())),
        ("X -> 0 @ k", "X => 0 @ k * X * exp(-c * X)", (1, ())),
        ("X => 0 @ v * X / (K + X)", "X => 0 @ w * X^n / (L^n + X^n)", (0, ())),
        ("X => 0 @ v * X / (7 + X)", "X => 0 @ v * X / (K + X)", (0, ())),
        ("X -> 0 @ m; 0 -> X @ b", SEASON, (1, ())),
        ("time: t; X -> 0 @ m; 0 -> X @ b * (1 + sin(t))", SEASON, (1, ())),
        ("X -> 0 @ m; 0 -> X @ b", REAL + TIMED + "b * (1 + a * sin(t + e))", (1, ("e",))),
        ("X -> 0 @ m", "X -> 0 @ m; 0 => X @ v / (K + X)", (1, ("K",))),
        ("time: t; X -> 0 @ k * 2^(t > 0.5)", "time: t; X -> 0 @ k * c^(t > 0.5)", (0, ())),
        ("time: t; X -> 0 @ k * 2^(t > 0.5)", "time: t; X -> 0 @ k * c^(t > 0.50001)", None),
        ("time: t; X -> 0 @ m; 0 -> X @ b * (1 + 0.5 * cos(t))", SEASON, None),
        ("X => 0 @ v * X / (7 + X)", "X => 0 @ v * X * exp(-c * X)", None),
        ("covariates: year; X -> 0 @ k * (year - 1990)", REAL + "covariates: year; X -> 0 @ m * exp(e * year)", None),
    ],
)
def test_special_cases_of_general_laws(small, large, expected):
    table = pd.DataFrame({"time": [0, 1, 2, 3], "X": [20, 15, 13, 9], "year": [1995, 2000, 2007, 2007]})
    assert nesting(series(small, table), series(large, table)) == expected


def test_the_order_of_the_species_does_not_matter():
    table = TABLE.assign(Y=[0, 4, 5], Z=[1, 1, 2])
    small, large = (
        "X + Z -> Y + Z @ k; X -> 0 @ m; 0 -> Z @ 1",
        "0 -> Z @ a; Y -> 0 @ b; X -> 0 @ c; Z + X -> Z + Y @ d",
    )
    assert zeros_needed(series(small, table), series(large, table)) == 1


def test_the_data_and_the_kind_of_noise_must_be_the_same():
    def noisy(noise):
        return pf.Observations(TABLE[1:], noise=noise, initial={"X": 20}, t0=0)

    free = series("X -> 0 @ k", noisy({"X": pf.NormalNoise("sd")}))
    assert zeros_needed(series("X -> 0 @ k", noisy({"X": pf.NormalNoise(2)})), free) == 0
    assert zeros_needed(series("X -> 0 @ k", noisy({"X": pf.PoissonNoise(1)})), free) is None
    assert zeros_needed(series("X -> 0 @ k", noisy({})), free) is None
    assert zeros_needed(series("X -> 0 @ k", TABLE.assign(X=[20, 15, 12])), series(LARGE)) is None


@pytest.mark.parametrize(("free", "zeros"), [(1, 0), (0, 1), (2, 1), (0, 2)])
def test_the_null_distribution_is_that_of_normal_estimates_cut_off_at_zero(free, zeros):
    z = np.random.default_rng(1).normal(size=(20_000, free + zeros))
    statistics = (z[:, :free] ** 2).sum(axis=1) + (np.maximum(z[:, free:], 0) ** 2).sum(axis=1)
    share, stated = np.mean(statistics >= 3), tail(3.0, free + zeros, zeros)
    assert share < stated if zeros > 1 else share == pytest.approx(stated, abs=4.5 * (stated / 20_000) ** 0.5)


def test_two_poisson_rates_against_one():
    data = pd.DataFrame({"time": [0, 2], "X": [0, 9], "Y": [0, 21]})
    models = {"same": ["0 -> X @ k", "0 -> Y @ k"], "own": ["0 -> X @ a", "0 -> Y @ b"]}
    table = pf.compare({name: pf.fit_exact(pf.ReactionNetwork(text), data, **QUIET) for name, text in models.items()})
    statistic, p_value = stats.power_divergence([9, 21], lambda_="log-likelihood")
    assert list(table.loc[("a", "own"), ["against", "lr", "p_value"]]) == [
        "same",
        *map(pytest.approx, (statistic, p_value)),
    ]
    assert np.isnan(table.loc[("k", "same"), "p_value"])


@pytest.mark.filterwarnings("ignore:The data are best explained")
def test_a_rate_estimated_as_zero_is_no_evidence():
    models = {"one": "X -> 0 @ a", "two": ["X -> 0 @ a", "9 X => 0 @ b"]}
    fits = {
        name: pf.fit_frem(pf.ReactionNetwork(text), TABLE, method="accelerated", **QUIET)
        for name, text in models.items()
    }
    assert pf.compare(fits).loc[("b", "two"), "p_value"] == 1


def test_the_wear_data_need_two_jump_sizes():
    case, two, data = load("wear")
    networks = {"one": pf.ReactionNetwork(case["reactions"][:1]), "two": two}
    table = pf.compare({name: pf.fit_exact(network, data, **QUIET) for name, network in networks.items()}).loc["c1"]
    assert list(table["loglik"].round(2)) == [-258.61, -214.21]
    assert table.loc["two", "p_value"] == pytest.approx(stats.chi2.sf(2 * (258.61 - 214.21), 1) / 2, rel=0.02, abs=0)


def test_a_rate_that_only_the_smaller_fit_puts_at_0_is_a_further_degree_of_freedom():
    lines = ["covariates: u, v", "0 -> X @ a", "0 -> X @ b * u", "0 -> X @ c * v"]
    table = pd.DataFrame({"time": range(4), "X": np.cumsum([0, 400, 450, 520]), "u": [0, 1, 0, 0], "v": [0, 0, 1, 1]})
    with pytest.warns(UserWarning, match="best explained if b is 0"):
        small = pf.fit_exact(pf.ReactionNetwork(lines, constants={"c": 0}), table, **QUIET)
    row = pf.compare({"small": small, "large": pf.fit_exact(pf.ReactionNetwork(lines), table, **QUIET)})
    lr, p_value = row.loc[("c", "large"), ["lr", "p_value"]]
    assert p_value == pytest.approx((stats.chi2.sf(lr, 2) + stats.chi2.sf(lr, 1)) / 2)
