"""Noises and starts whose arguments are expressions, against sums over the one hidden count."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.recipe import Recipe
from tests.general_laws import differences

LINES = ["time: t", "covariates: w", "b in (-inf, inf)", "X -> 0 @ k", "seen = 1 / (1 + exp(-b * w))", "N = 12"]
TABLE = pd.DataFrame({"path": [0, 0, 0, 1, 1], "time": [0, 1, 1, 0, 2], "X": [5, 2, 3, 4, 1], "w": [1, -1, 2, 0.5, 0]})
X = np.arange(70)
POINT = {"k": 0.4, "b": 0.6, "a": 1.3}


def rounded(y, mean, sd):
    return stats.norm.cdf(y + 0.5, mean, sd) - stats.norm.cdf(y - 0.5, mean, sd) * (y > 0)


NOISES = {
    "binomial": (pf.BinomialNoise("seen"), lambda y, p, t, w: stats.binom.pmf(y, X, special.expit(p["b"] * w))),
    "poisson": (
        pf.PoissonNoise("k", "exp(b * t)"),
        lambda y, p, t, w: stats.poisson.pmf(y, p["k"] * X + np.exp(p["b"] * t)),
    ),
    "negative binomial": (
        pf.NegativeBinomialNoise("3 + w", "seen", "k^2"),
        lambda y, p, t, w: stats.nbinom.pmf(y, 3 + w, (3 + w) / (3 + w + special.expit(p["b"] * w) * X + p["k"] ** 2)),
    ),
    "crowded": (
        pf.BinomialNoise("a / (a + X / 9)"),
        lambda y, p, t, w: stats.binom.pmf(y, X, 1 / (1 + X / 9 / p["a"])),
    ),
    "overdispersed": (
        pf.NormalNoise("sqrt(seen * X * (1 - seen + k^2 * seen * X))", "seen", rounded=True),
        lambda y, p, t, w: rounded(
            y, (q := special.expit(p["b"] * w)) * X, np.sqrt(q * X * (1 - q + p["k"] ** 2 * q * X)) + 1e-9
        ),
    ),
    "proportional": (
        pf.NormalNoise("1 + k * X * (X > 2)"),
        lambda y, p, t, w: stats.norm.pdf(y, X, 1 + p["k"] * X * (X > 2)),
    ),
    "rounded": (
        pf.NormalNoise("1 + b^2", "k + 0.1 * (mod(t, 2) < 1)", rounded=True),
        lambda y, p, t, w: rounded(y, (p["k"] + 0.1 * (t % 2 < 1)) * X, 1 + p["b"] ** 2),
    ),
}
STARTS = {
    "poisson(a * N * exp(b * w / 4))": lambda p, w: stats.poisson.pmf(X, p["a"] * 12 * np.exp(p["b"] * w / 4)),
    "binomial(N + 2 * w, a / (a + k))": lambda p, w: stats.binom.pmf(X, 12 + 2 * w, p["a"] / (p["a"] + p["k"])),
    "negative_binomial(N / a, 20 * k)": lambda p, w: stats.nbinom.pmf(X, 20 * p["k"], 1 / (1 + 0.6 / p["a"] / p["k"])),
}


def exact(noise, start, p):
    total = 0.0
    for _, rows in TABLE.groupby("path"):
        belief, last = start(p, rows["w"].iloc[0]), 0.0
        for row in rows.itertuples():
            belief = belief @ stats.binom.pmf(X, X[:, None], np.exp(-p["k"] * (row.time - last)))
            belief, last = belief * noise(row.X, p, row.time, row.w), row.time
        total += np.log(belief.sum())
    return total


@pytest.mark.filterwarnings("ignore:The definition of 'seen'", "ignore:The model declares a range for 'b'")
@pytest.mark.parametrize("method", ["exact", "accelerated"])
@pytest.mark.parametrize(("noise", "start"), list(zip(NOISES, [*STARTS] * 3, strict=False)))
def test_the_value_and_both_derivatives(noise, start, method):
    model, chance = NOISES[noise]
    series = bind(pf.ReactionNetwork(LINES), pf.Observations(TABLE, noise={"X": model}, initial={"X": start}))
    parameters = series.parameters
    values = parameters.inward(np.array([POINT[name] for name in parameters.names]), "rates")

    def oracle(logs):
        return exact(chance, STARTS[start], dict(zip(parameters.names, parameters.outward(np.exp(logs)), strict=True)))

    value, score, hessian = differences(oracle, np.log(values), 1e-3)
    engines = [Recipe(method, fitting=False).make(pose(series), Seed(k)) for k in range(1 if method == "exact" else 9)]
    runs = [engine.sharpen(values, 0.04, 2) for engine in engines]
    here = runs[0]
    assert here.value == pytest.approx(value, abs=4.5 * here.mcse + 1e-4)
    assert (np.abs(here.score - score) < 4.5 * np.diag(here.noise) ** 0.5 + 1e-3).all()
    information = np.array([run.information for run in runs])
    error = information.std(axis=0) / 8**0.5
    assert (np.abs(information.mean(axis=0) + hessian) < 7 * error + 0.01 + 0.01 * np.abs(hessian)).all()


@pytest.mark.parametrize("method", ["exact", "accelerated"])
def test_a_first_count_may_follow_from_an_uncertain_one(method):
    network = pf.ReactionNetwork(["N = 12", "X -> Y @ k", "Y -> 0 @ 1e-9"])
    table = pd.DataFrame({"time": [0, 1], "X": [6, 4]})
    data = pf.Observations(table, noise={"X": pf.BinomialNoise(0.8)}, initial={"X": "N - Y", "Y": "binomial(10, a)"})
    series = bind(network, data)

    def oracle(logs):
        k, a = series.parameters.outward(np.exp(logs))
        chances = stats.binom.pmf(12 - X, 10, a) * stats.binom.pmf(6, X, 0.8)
        return np.log(chances @ stats.binom.pmf(4, X, 0.8 * np.exp(-k)))

    values = series.parameters.inward(np.array([0.4, 0.3]), "rates")
    value, score, _ = differences(oracle, np.log(values), 1e-3)
    here = Recipe(method, fitting=False).make(pose(series), Seed(1)).sharpen(values, 0.02, 1)
    assert here.value == pytest.approx(value, abs=4.5 * here.mcse + 1e-4)
    assert (np.abs(here.score - score) < 4.5 * np.diag(here.noise) ** 0.5 + 1e-3).all()


def test_a_first_count_may_follow_from_each_paths_first_row_and_covariates():
    network = pf.ReactionNetwork(["covariates: N", "X -> Y @ k"])
    table = pd.DataFrame({"path": [0, 0, 1, 1], "time": [0, 1, 0, 1], "Y": [2, 5, 4, 6], "N": [9, 9, 20, 20]})
    expected = stats.binom.logpmf([3, 2], [7, 16], -np.expm1(-0.3)).sum()
    assert pf.loglik(network, pf.Observations(table, initial={"X": "N - Y"}), {"k": 0.3}).value == pytest.approx(
        expected
    )
    with pytest.raises(pf.DataError, match="'3 - Y', gives no whole count"):
        pf.loglik(network, pf.Observations(table, initial={"X": "3 - Y"}), {"k": 0.3})
    wide = pf.Observations(table[1:2], initial={"X": "N - Y", "Y": "poisson(3)"}, t0=0)
    with pytest.raises(pf.ModelError, match="can be -1, which is no count"):
        pf.loglik(network, wide, {"k": 0.3})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"noise": {"X": pf.BinomialNoise("0.6 + w / 4")}}, pf.ModelError, "is 1.1 at w = 2, and must be a chance"),
        ({"noise": {"X": pf.NormalNoise("w")}}, pf.ModelError, "w is -1 at w = -1, and must be a number from 0 up"),
        ({"noise": {"X": pf.BinomialNoise("X / 8")}}, pf.ModelError, "is 1.125 at X = 9, and must be a chance"),
        ({"initial": {"X": "binomial(n, 0.5)"}}, pf.ModelError, "the number 'n' is unknown"),
        ({"initial": {"X": "binomial(N + w, seen)"}}, pf.ModelError, "is no distribution at w = 0.5"),
        ({"initial": {"X": "binomial(N, N)"}}, pf.ModelError, "The constant 'N' does not suit"),
    ],
)
def test_an_argument_out_of_its_range_is_refused_by_name(options, error, message):
    data = pf.Observations(TABLE, **{"noise": {"X": pf.PoissonNoise("seen")}, "initial": {"X": 9}} | options)
    with (
        pytest.raises(error, match=message),
        pytest.warns(UserWarning, match="'b'") if "noise" in options else np.errstate(),
    ):
        pf.loglik(pf.ReactionNetwork(LINES), data, {"k": 1} | ({} if "noise" in options else {"b": 0.0}))


def test_a_covariate_must_be_there_where_the_noise_reads_it():
    options = {"noise": {"X": pf.PoissonNoise("seen")}, "initial": {"X": 9}}
    with pytest.raises(pf.DataError, match="row 4, column 'w': the covariate is missing"):
        bind(
            pf.ReactionNetwork(LINES),
            pf.Observations(TABLE.assign(path=0, time=range(5), w=[1, 2, 3, 4, None]), **options),
        )


def test_a_definition_that_nothing_uses_is_asked_about():
    with pytest.warns(UserWarning, match="The definition of 'M' reads 'L'"):
        bind(pf.ReactionNetwork(["X -> 0 @ k", "M = 2 * L"]), pd.DataFrame({"time": [0, 1], "X": [3, 2]}))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["time: t", "0 -> M @ make * (1 + 2 * (t >= 0))"], {"stationary": True}),
        (["covariates: drug", "0 -> M @ make * (1 + drug)"], {"stationary": {"drug": 0}, "covariates": {"drug": 2}}),
    ],
)
def test_a_stimulus_follows_the_stationary_law_of_the_rates_before_it(lines, options):
    table = pd.DataFrame({"path": range(3), "time": [0, 0.5, 2], "M": [3, 8, 9]})
    found = pf.loglik(pf.ReactionNetwork([*lines, "M -> 0 @ 1"]), pf.Observations(table, t0=0, **options), {"make": 4})
    assert found.value == pytest.approx(
        stats.poisson.logpmf(table["M"], 12 - 8 * np.exp(-table["time"])).sum(), abs=1e-4
    )


@pytest.mark.parametrize(
    ("stationary", "message"), [(True, "Pass as `t0` the time up to which"), ({"dose": 0}, "`stationary` has 'dose'")]
)
def test_an_unclear_past_is_refused(stationary, message):
    table = pd.DataFrame({"path": range(2), "time": [0, 2], "M": [3, 8]})
    with pytest.raises(pf.DataError, match=message):
        bind(
            pf.ReactionNetwork(["time: t", "0 -> M @ 1 + t", "M -> 0 @ 1"]),
            pf.Observations(table, stationary=stationary),
        )
