"""A path with a weight counts as that many written out, with every engine."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf

NETWORK = pf.ReactionNetwork(["A -> B @ a", "B -> 0 @ b"])
RATES = {"a": 0.5, "b": 0.4}
DRAWN = NETWORK.simulate(RATES, initial={"A": 8, "B": 2}, times=range(4), paths=5, random_seed=1).to_dataframe()
COUNTS = DRAWN.reset_index().assign(n=lambda table: np.array([3, 1, 0, 12, 2])[table["path"]])
STAGES = pd.DataFrame(
    {"path": np.arange(4).repeat(2), "time": [0, 1] * 4, "state": list("AAABBBBA"), "n": np.repeat([30, 9, 20, 7], 2)}
)
KINDS = {
    "counts": (NETWORK, COUNTS, {}),
    "hidden": (NETWORK, COUNTS.drop(columns="A"), {"initial": {"A": 8}}),
    "stages": (pf.ReactionNetwork(["A -> B @ a", "B -> A @ b"]), STAGES, {"state": "state"}),
}


def both(kind):
    network, table, options = KINDS[kind]
    copies = [
        table[table["n"] > k].assign(path=lambda own, k=k: own["path"] + 100 * k) for k in range(table["n"].max())
    ]
    written = pf.Observations(pd.concat(copies).drop(columns="n"), **options)
    return network, pf.Observations(table, weight="n", **options), written


@pytest.mark.parametrize("method", ["exact", "frem"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_that_of_the_table_written_out(kind, method):
    network, weighted, written = both(kind)
    truth = pf.loglik(network, written, RATES, method="exact")
    found = pf.loglik(network, weighted, RATES, method=method, tolerance=0.2, random_seed=1)
    assert found.mcse <= 0.2
    assert found.value == pytest.approx(truth.value, abs=4 * found.mcse + 1e-4)
    assert found.pointwise.sum() == pytest.approx(found.value)
    assert (np.abs(found.gradient - truth.gradient) <= 4 * found.gradient_mcse + 1e-3).all()


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (kind, method)
        for kind in KINDS
        for method in ("auto", "accelerated", "em")
        if (kind, method) != ("hidden", "em")
    ],
)
def test_the_fit_is_that_of_the_table_written_out(kind, method):
    network, weighted, written = both(kind)
    truth = pf.summary(pf.fit_exact(network, written, progressbar=False))
    fit = pf.fit_frem(network, weighted, method=method, random_seed=1, progressbar=False)
    found = pf.summary(fit)
    assert (np.abs(found["estimate"] - truth["estimate"]) < (0.02 if method == "auto" else 0.4) * truth["se"]).all()
    np.testing.assert_allclose(found["se"], truth["se"], rtol=0.01 if method == "auto" else 0.15)
    assert found.attrs["loglik"] == pytest.approx(truth.attrs["loglik"], abs=4 * found.attrs["loglik_mcse"] + 0.1)
    assert fit["intervals"]["logp"].sum() == pytest.approx(found.attrs["loglik"])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.5, 1.5], "row 0, column 'n': the weight 1.5 is not a whole number"),
        ([-1, -1], "not a whole number from 0 up"),
        ([2, 3], "differs from that on another row"),
        ([np.nan, np.nan], "missing"),
        ([0, 0], "there are no data"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(pf.DataError, match=message):
        pf.Observations(STAGES[:2].assign(n=weights), state="state", weight="n")
