"""One illness-death model for the tests of drawing and checking stages: as a network, and as the oracle's chain."""

import numpy as np

import pymc_frem as pf
from tests.stage_oracle import Chain

STAGES = ["Well", "Ill", "Dead"]
OTHERS = ["Ill -> Well @ b", "Well -> Dead @ c", "Ill -> Dead @ d"]
PLAIN = pf.ReactionNetwork(["Well -> Ill @ a", *OTHERS])
RATES = {"a": 0.4, "b": 0.3, "c": 0.08, "d": 0.35}
MISREAD = {"Well": {"Ill": 0.1}, "Ill": {"Well": 0.2}}
# Each factor on the onset as text, as a function of the time and a covariate, and the oracle's options for it.
ONSETS = {
    "constant": ("1", lambda t, x: 1.0, {}),
    "step": ("exp(x) * 3^(t >= 1.5)", lambda t, x: np.exp(x) * 3.0 ** (t >= 1.5), {"steps": (1.5,)}),
    "smooth": ("(1 + sin(2 * t))", lambda t, x: 1 + np.sin(2 * t), {"smooth": True}),
}


def model(onset, misread=False, **options):
    text, factor, timing = ONSETS[onset]
    declared = ["time: t"] * (onset != "constant") + ["covariates: x"] * (onset == "step")

    def moves(p, t, row):
        found = {("Well", "Ill"): p["a"] * factor(t, getattr(row, "x", 0.0)), ("Ill", "Well"): p["b"]}
        return found | {("Well", "Dead"): p["c"], ("Ill", "Dead"): p["d"]}

    wrong = {(true, read): x for true, own in MISREAD.items() for read, x in own.items() if misread}
    chain = Chain(STAGES, moves, misread=lambda p: wrong, **timing, **options)
    return pf.ReactionNetwork([*declared, f"Well -> Ill @ a * {text}", *OTHERS]), chain


def table(network=PLAIN, rates=RATES, **options):
    design = {"initial": "Well", "times": [0, 1, 2, 2.5, 4, 5], "paths": 400, "exact": ["Dead"], "random_seed": 1}
    return network.simulate(rates, state="state", **design | options)


def fit(network, data):
    return pf.fit_frem(network, data, random_seed=1, progressbar=False)


def assert_shares(found, chances, count):
    """Each share among `count` draws is within 4.5 standard errors of its chance."""
    chances = np.clip(chances, 0.0, 1.0)
    assert (np.abs(found - chances) <= 4.5 * np.sqrt(chances * (1 - chances) / count) + 1e-9).all(), (found, chances)
