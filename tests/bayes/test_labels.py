import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_frem as pf
from pymc_frem.bayes.graphs import rates_of
from tests.bayes.models import DATA, NETWORK, pointwise

COORDS = {"farm": list("cab"), "site": list("bca"), "all": list("dcab"), "kind": ["low", "high"], "odd": list("cax")}
RATE = {"a": 1.0, "b": 2.0, "c": 3.0, "d": 4.0, "x": 2.0}
TO_SORTED = [1, 2, 0]


def data(dim="farm", name=None):
    return pm.Data(name or f"on_{dim}", [RATE[label] for label in COORDS[dim]], dims=dim)


def sharp(name, mean, **options):
    return pm.Normal(name, mean, 1e-9, **options)


def births(rate, coords=COORDS, observed=DATA):
    with pm.Model(coords=coords):
        y = pf.SRN("y", NETWORK, rates={"birth": rate(), "death": 0.4}, observed=observed, likelihood="frem")
    return pm.draw(rates_of(y), random_seed=1)[:, 0]


def named(name):
    import pymc.dims as pmd

    return pmd.Data(name, np.array([3.0, 1.0, 2.0]), dims=("farm",))


CLEAR = {
    "variable": lambda: sharp("k", [3, 1, 2], dims="farm"),
    "data": data,
    "non-centred": lambda: pt.exp(
        sharp("mu", 1) + sharp("sd", 2) * sharp("z", (np.log([3, 1, 2]) - 1) / 2, dims="farm")
    ),
    "deterministic": lambda: pm.Deterministic("k", pt.as_tensor([3.0, 1.0, 2.0]), dims="farm"),
    "deterministic without dims": lambda: pm.Deterministic("k", 1 * data()),
    "variable without dims": lambda: sharp("k", data()),
    "plain vector beside it": lambda: data() ** 2 / np.array([3, 1, 2]),
    "two orders": lambda: pt.sqrt(2 * data() * data("site") / 2),
    "column": lambda: sharp("k", [[9, 3], [9, 1], [9, 2]], dims=("farm", "kind"))[:, 1],
    "sum": lambda: sharp("k", [[2, 1, 1], [1, 0, 1]], dims=("kind", "farm")).sum(axis=0),
    "regression": lambda: pm.Data("x", [[1.0, 1], [1, 0], [0, 1]], dims=("farm", "kind")) @ sharp("b", [1, 2]),
    "groups": lambda: sharp("k", [1, 2, 3])[pm.Data("group", [2, 0, 1], dims="farm")],
    "own index": lambda: data()[TO_SORTED],
    "own index as data": lambda: pt.exp(pt.log(data())[pm.Data("index", TO_SORTED)]),
    "own index beside a dim": lambda: (data()[TO_SORTED] + data("site")) / 2,
    "own entries": lambda: [(k := data())[1], k[2], k[0]],
    "more labels than paths": lambda: data("all"),
    "DataArray": lambda: xr.DataArray([3, 1, 2], {"farm": list("cab")}),
    "DataArray without labels": lambda: xr.DataArray([1, 2, 3]),
    "pymc.dims": lambda: 1.0 * named("k"),
}


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("form", CLEAR)
def test_each_path_gets_the_rate_with_its_label(form):
    np.testing.assert_allclose(births(CLEAR[form]), [1, 2, 3], atol=1e-6)


@pytest.mark.parametrize("labels", [[10, 1, 2], ["10", "1", "2"], np.array([10.0, 1.0, 2.0])])
def test_numbers_match_as_labels_and_not_as_positions(labels):
    observed = DATA.assign(path=DATA["path"].map({"a": 1, "b": 2, "c": 10}))
    np.testing.assert_array_equal(births(data, {"farm": labels}, observed), [1, 2, 3])


def test_labels_that_only_count_leave_the_order():
    np.testing.assert_array_equal(births(data, {"farm": range(3)}), [3, 1, 2])


def test_the_log_probability_follows_the_labels_of_each_rate():
    with pm.Model(coords=COORDS) as model:
        rates = {"birth": pm.Flat("birth", dims="farm"), "death": pm.Flat("death", dims="site")}
        pf.SRN("y", NETWORK, rates=rates, observed=DATA, likelihood="exact")
    terms = model.compile_logp(model["y"], sum=False)({"birth": [3.0, 1.0, 2.0], "death": [0.4, 0.5, 0.3]})[0]
    np.testing.assert_allclose(terms, pointwise(*np.array([[1, 2, 3], [0.3, 0.4, 0.5]])[..., None, None]), atol=1e-4)


@pytest.mark.parametrize(
    ("rate", "cause", "expected"),
    [
        (lambda: data("odd"), "not those of the paths", [3, 1, 2]),
        (lambda: pt.sort(data()), "cannot be followed", [1, 2, 3]),
        (lambda: data()[::-1], "labels as other paths", [2, 1, 3]),
        (lambda: pm.Deterministic("k", data() + data("site"), dims="farm"), "their orders differ", [4, 3, 5]),
        (lambda: pm.Deterministic("k", data()[TO_SORTED], dims="farm"), "in another order", [1, 2, 3]),
    ],
)
def test_an_order_that_cannot_be_told_warns(rate, cause, expected):
    with pytest.warns(UserWarning, match=f"cannot be told which path .* 'birth' .*{cause}"):
        np.testing.assert_array_equal(births(rate), expected)
