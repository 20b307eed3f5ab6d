"""SRN on individuals who move between stages, against `stage_oracle`."""

import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import gradient

import pymc_frem as pf
from tests.bayes.models import assert_faithful, recorded, sample
from tests.stage_oracle import Chain

ILLNESS = pf.ReactionNetwork(["Well -> Ill @ onset", "Well -> Dead @ 0.1", "Ill -> Dead @ death"])
STAGES, TRUTH = ["Well", "Ill", "Dead"], {"onset": 0.4, "death": 0.5, "missed": 0.2}


def moves(p, t, row):
    onset = p["onset"] if np.ndim(p["onset"]) == 0 else p["onset"][row.path]
    return {("Well", "Ill"): onset, ("Well", "Dead"): 0.1, ("Ill", "Dead"): p["death"]}


PLAIN = Chain(STAGES, moves, exact=["Dead"])
MISREAD = Chain(STAGES, moves, ["Dead"], misread=lambda p: {("Ill", "Well"): p["missed"]}, first=lambda _: [1, 0, 0])
TABLE = PLAIN.table(TRUTH, 24)
DATA = pf.Observations(TABLE[["path", "time", "state"]], state="state", exact=["Dead"])


@pytest.mark.parametrize("likelihood", ["auto", "exact"])
def test_exact_deaths_misreading_and_weights(likelihood):
    table = MISREAD.table(TRUTH, 24).assign(n=lambda rows: 1 + rows["path"] % 3)
    options = {"noise": {"state": pf.Misclassification({"Ill": {"Well": "missed"}})}, "initial": "Well", "weight": "n"}
    data = pf.Observations(table[["path", "time", "state", "n"]], state="state", exact=["Dead"], **options)
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(x), 0.2) for name, x in TRUTH.items()}
        pf.SRN("y", ILLNESS, rates=rates, observed=data, likelihood=likelihood)
    logs = np.log(list(TRUTH.values())) + 0.15 * np.random.default_rng(1).normal(size=(6, 3))
    oracle = MISREAD.loglik(table)
    assert_faithful(model, logs, [oracle(dict(zip(TRUTH, np.exp(own), strict=True))) for own in logs], 0.02)
    assert (model["y"].owner.op.design.surrogate is None) == (likelihood == "exact")
    assert set(np.unique(pm.draw(model["y"], 2, random_seed=1))) <= {0, 1, 2}


@pytest.mark.parametrize("group", [np.arange(24), np.arange(24) % 3], ids=["subject", "site"])
def test_a_random_effect(group):
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 0.5, shape=len(set(group)))
        pf.SRN("y", ILLNESS, rates={"onset": 0.4 * pm.math.exp(effect[group]), "death": 0.5}, observed=DATA)
    point, direction = np.random.default_rng(1).normal(0, 0.5, (2, group.max() + 1))

    def oracle(step):
        return PLAIN.loglik(TABLE)(TRUTH | {"onset": 0.4 * np.exp(point + step * direction)[group]})

    assert recorded(model, [point])[0] == pytest.approx(oracle(0), abs=1e-6)
    slope = gradient(model.datalogp, model.value_vars)
    slope, bend = model.compile_fn([slope, gradient(slope @ direction, model.value_vars)])({"effect": point})
    assert slope @ direction == pytest.approx((oracle(1e-4) - oracle(-1e-4)) / 2e-4, abs=1e-5)
    assert bend @ direction == pytest.approx((oracle(0.01) + oracle(-0.01) - 2 * oracle(0)) / 1e-4, rel=1e-3)


def test_pseudo_marginal_gives_the_posterior():
    with pm.Model() as model:
        pf.SRN("y", ILLNESS, rates={"onset": pm.LogNormal("onset", -1, 0.5), "death": 0.5}, observed=DATA)
        row = pf.summary(sample(model, 200, tune=50, step=pf.PseudoMarginal())).loc["onset"]
    logs, oracle = np.linspace(-2.5, 0.5, 16), PLAIN.loglik(TABLE)
    weight = np.exp([oracle(TRUTH | {"onset": np.exp(x)}) - (x + 1) ** 2 / 0.5 for x in logs])
    assert abs(row["estimate"] - np.average(np.exp(logs), weights=weight)) < 4.5 * row["mcse"] < row["se"]
