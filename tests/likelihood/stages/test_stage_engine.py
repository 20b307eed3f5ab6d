"""The likelihood of single individuals, its gradient and its maximum, against `expm`."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from tests.stage_oracle import Chain, curvature, gradient

STAGES = ["Well", "Ill", "Dead"]
RATES = {"a": 0.4, "b": 0.3, "c": 0.1, "d": 0.3}
WRONG = {"Well": {"Ill": "e"}, "Ill": {"Well": "f"}}


def illness(onset="a", death="d", *declared):
    laws = [f"Well -> Ill @ {onset}", "Ill -> Well @ b", "Well -> Dead @ c", f"Ill -> Dead @ {death}"]
    return pf.ReactionNetwork([*declared, *laws])


def moves(onset=lambda p, t, row: 1.0, death=lambda p, t, row: 1.0):
    return lambda p, t, row: {
        ("Well", "Ill"): p["a"] * onset(p, t, row),
        ("Ill", "Well"): p["b"],
        ("Well", "Dead"): p["c"],
        ("Ill", "Dead"): p["d"] * death(p, t, row),
    }


def blurred(table, label, stages):
    """Put the label in the place of some of these stages, but on no first row."""
    hit = table["state"].isin(stages) & (table["time"] > 0) & (np.arange(len(table)) % 3 == 0)
    return table.assign(state=table["state"].mask(hit, label))


def misread(given, **more):
    def chances(p):
        return {(a, b): p.get(x, x) for a, own in given.items() for b, x in own.items()}

    options = {"noise": {"state": pf.Misclassification(given)}, "initial": {"Well": 0.7, "Ill": 0.3}}
    return {"chain": {"misread": chances, "first": lambda _: [0.7, 0.3, 0]}, "options": options} | more


def by_path(path):
    return [[1, 0, 0], [0.2, 0.8, 0], [0.5, 0.5, 0]][path % 3]


def effects(p, _, row):
    return np.exp(p["a_x"] * row.x + p.get(f"a_site_{row.site}", 0.0))


CASES = {
    "visits": {"chain": {"exact": ()}},
    "exact deaths": {},
    "every change": {"chain": {"exact": True}},
    "an exact stage that is left": {"chain": {"exact": ["Ill", "Dead"]}},
    "that with empty cells": {"chain": {"exact": ["Ill"]}, "edit": lambda t: blurred(t, "", ["Well"])},
    "censored": {"chain": {"labels": {"up": ["Well", "Ill"]}}, "edit": lambda t: blurred(t, "up", ["Well", "Ill"])},
    "censored with death": {
        "chain": {"labels": {"down": ["Ill", "Dead"]}},
        "edit": lambda t: blurred(t, "down", ["Ill"]),
    },
    "a censored arrival": {
        "chain": {"labels": {"down": ["Ill", "Dead"]}, "exact": True},
        "edit": lambda t: blurred(t, "down", ["Dead"]),
    },
    "empty cells": {"edit": lambda t: blurred(t, "", ["Well", "Ill"])},
    "fixed misreading": misread({"Well": {"Ill": 0.1}, "Ill": {"Well": 0.05}}),
    "named misreading": misread(WRONG, rates={"e": 0.1, "f": 0.15}, paths=120, visits=8),
    "shared misreading": misread({"Well": {"Ill": "e"}, "Ill": {"Well": "e"}}, rates={"e": 0.05}, paths=100, visits=6),
    "misreading one way": misread({"Ill": {"Well": "e"}}, rates={"e": 0.2}),
    "two readings at one time": misread(
        WRONG,
        rates={"e": 0.1, "f": 0.15},
        edit=lambda t: pd.concat([t, t[t.state == "Ill"][::2].assign(state="Well"), t[t.state == "Well"][::4]]),
    ),
    "shares and a censored first row": {
        "chain": {"first": lambda _: [0.7, 0.3, 0], "labels": {"up": ["Well", "Ill"]}},
        "options": {"initial": {"Well": 0.7, "Ill": 0.3}},
        "edit": lambda t: t.assign(state=t.state.mask((t.time == 0) & (t.path % 2 == 0), "up")),
    },
    "a stage at t0": {
        "chain": {"first": lambda _: [1, 0, 0], "t0": 0.0},
        "options": {"initial": "Well", "t0": 0},
        "edit": lambda t: t[t.time > 0],
    },
    "a start for each path": {
        "chain": {"first": by_path, "t0": 0.0},
        "options": {"initial": pd.DataFrame(map(by_path, range(40)), columns=STAGES), "t0": 0},
        "edit": lambda t: t[(t.time > 0) | (t.path % 4 == 0)],
    },
    "weights": misread({"Ill": {"Well": "e"}}, rates={"e": 0.2}, paths=100, edit=lambda t: t.assign(n=1 + t.path % 4)),
    "covariates": {
        "network": illness("a", "d * exp(g * x)", "covariates: x", "g in (-inf, inf)"),
        "chain": {"moves": moves(death=lambda p, t, row: np.exp(p["g"] * row.x))},
        "rates": {"g": -0.5},
    },
    "with_effects": {
        "effects": ["x", "site"],
        "chain": {"moves": moves(effects)},
        "rates": {"a_x": 0.3, "a_site_b": 0.5, "a_site_c": -0.2},
    },
    "a step": {
        "network": illness("a", "d * g^(t >= 2)", "time: t"),
        "chain": {"moves": moves(death=lambda p, t, row: p["g"] ** (t >= 2)), "steps": (2,)},
        "rates": {"g": 2.0},
        "edit": lambda t: pd.concat(
            [t, pd.DataFrame({"path": 99, "time": [0, 2], "state": ["Ill", "Dead"], "x": 0, "site": "a"})]
        ),
    },
    "a trend": {
        "network": illness("a", "d * exp(g * t)", "time: t", "g in (-inf, inf)"),
        "chain": {"moves": moves(death=lambda p, t, row: np.exp(p["g"] * t)), "smooth": True},
        "rates": {"g": 0.2},
        "paths": 12,
    },
}


@cache
def case(name):
    """Return the network, its data, the true parameters and the oracle's log-likelihood."""
    own = CASES[name]
    chain = replace(Chain(STAGES, moves(), ["Dead"]), **own.get("chain", {}))
    rates = RATES | own.get("rates", {})
    table = own.get("edit", lambda t: t)(chain.table(rates, own.get("paths", 40), own.get("visits", 4)))
    table, network = table.sort_values(["path", "time"], kind="stable"), own.get("network", illness())
    if "effects" in own:
        network = network.with_effects(own["effects"], on="a", data=table)
    options = {"exact": chain.exact, "columns": chain.labels, "weight": "n" if "n" in table else None}
    used = table.drop(columns=[column for column in ("x", "site") if column not in network._declared.covariates])
    return (
        network,
        pf.Observations(used, state="state", **options, **own.get("options", {})),
        rates,
        chain.loglik(table),
    )


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_the_gradient(name):
    network, data, rates, truth = case(name)
    found, slack = pf.loglik(network, data, rates, method="exact"), 1e-3 if name == "a trend" else 1e-6
    assert found.value == pytest.approx(truth(rates), abs=slack)
    assert found.pointwise.sum() == pytest.approx(found.value)
    np.testing.assert_allclose(found.gradient[list(rates)], gradient(truth, rates), atol=10 * slack, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["an exact stage that is left", "censored", "shared misreading", "weights", "with_effects", "a step"]
)
def test_the_maximum_and_its_covariance(name):
    network, data, _, truth = case(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data barely determine")
        fit = pf.fit_frem(network, data, random_seed=1, progressbar=False)["fit"]
    top, root = fit["estimate"].to_series().to_dict(), np.linalg.cholesky(fit["covariance"].values)
    assert fit["converged"]
    assert fit["loglik"] == pytest.approx(truth(top), abs=1e-3)
    assert np.linalg.norm(gradient(truth, top) @ root) < 0.02
    for direction in np.random.default_rng(0).normal(size=(3, len(top))):
        assert curvature(truth, top, root @ direction / np.linalg.norm(direction)) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("speed", [1e-6, 30, 300, 1e4, 1e7])
def test_slow_and_fast_rates(speed):
    network, data, rates, truth = case("censored")
    rates = rates | {"a": 0.4 * speed, "b": 0.3 * speed}
    found = pf.loglik(network, data, rates)
    assert found.value == pytest.approx(truth(rates), rel=1e-7)
    in_logs = gradient(lambda p: truth({key: rates[key] * x for key, x in p.items()}), dict.fromkeys(rates, 1.0), 1e-3)
    np.testing.assert_allclose(found.gradient[list(rates)] * list(rates.values()), in_logs, atol=1e-3)


def test_the_far_end_of_many_stages_keeps_its_relative_accuracy():
    from scipy import stats

    network = pf.ReactionNetwork([f"S{k} -> S{k + 1} @ k" for k in range(60)])
    table = pd.DataFrame({"path": [0, 0, 1, 1], "time": [0, 1, 0, 1], "state": ["S0", "S45", "S3", "S60"]})
    for k in (0.1, 40, 300):
        found = pf.loglik(network, pf.Observations(table, state="state", exact="S60"), {"k": k})
        np.testing.assert_allclose(
            found.pointwise, [stats.poisson.logpmf(45, k), stats.gamma.logpdf(1, 57, scale=1 / k)]
        )
        assert found.gradient["k"] == pytest.approx((45 + 57) / k - 2)


def test_a_chance_of_misreading_may_run_to_0():
    network = pf.ReactionNetwork(["Well -> Ill @ a", "Ill -> Dead @ d"])
    chain = Chain(
        STAGES, lambda p, t, row: {("Well", "Ill"): p["a"], ("Ill", "Dead"): p["d"]}, first=lambda _: [1, 0, 0]
    )
    table = chain.table(RATES, 60).drop(columns=["x", "site"])
    data = pf.Observations(
        table, state="state", initial="Well", noise={"state": pf.Misclassification({"Well": {"Ill": "e"}})}
    )
    with pytest.warns(UserWarning, match="best explained if e is 0"):
        found = pf.summary(pf.fit_frem(network, data, random_seed=1, progressbar=False))
    plain = pf.summary(pf.fit_exact(network, pf.Observations(table, state="state"), progressbar=False))
    assert found.attrs["converged"]
    assert found["r_hat"].max() < 1.4
    assert found.loc["e", "estimate"] == 0 < found.loc["e", "upper"] < 0.05
    np.testing.assert_allclose(found.loc[["a", "d"], ["estimate", "se"]], plain[["estimate", "se"]], rtol=5e-3)


def test_a_column_for_each_stage_gives_the_same():
    network, data, rates, truth = case("visits")
    table = Chain(STAGES, moves()).table(rates, 40)
    counts = table[["path", "time"]].join(pd.get_dummies(table["state"], dtype=int))
    assert pf.loglik(network, counts, rates).value == pytest.approx(truth(rates))
    for given in (counts, data):
        found = pf.loglik(network, given, rates, method="frem", tolerance=0.1, random_seed=1)
        assert 0 < abs(found.value - truth(rates)) < 4 * found.mcse


@pytest.mark.parametrize("name", ["exact deaths", "empty cells", "fixed misreading"])
@pytest.mark.parametrize("options", [{"method": "em"}, {"method": "accelerated"}, {"meeting": 0.5}])
def test_methods_that_simulate_refuse(name, options):
    with pytest.raises(pf.DataError, match="Simulated paths cannot be joined"):
        pf.fit_frem(*case(name)[:2], **options, progressbar=False)
