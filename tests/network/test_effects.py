import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from tests.network.test_grammar import propensities

DECAY = pf.ReactionNetwork("X -> 0 @ k")


def table(**columns):
    """Three paths, which keep a half, a quarter and an eighth."""
    frame = pd.DataFrame({"path": [0, 0, 1, 1, 2, 2], "time": [0, 1] * 3, "X": [80, 40, 80, 20, 80, 10]})
    return frame.assign(**{name: pd.Series(values).repeat(2).array for name, values in columns.items()})


@pytest.mark.parametrize("kind", ["frame", "file", "dataset", "observations"])
def test_each_level_gets_its_closed_form(kind, tmp_path):
    data = table(site=["C", "A", "B"])
    data.to_csv(tmp_path / "d.csv", index=False)
    data = {
        "frame": data,
        "file": tmp_path / "d.csv",
        "dataset": data.set_index(["path", "time"]).to_xarray(),
        "observations": pf.Observations(data.rename(columns={"site": "place"}), columns={"place": "site"}),
    }[kind]
    found = pf.summary(pf.fit_exact(DECAY.with_effects(["site"], data=data), data, progressbar=False))["estimate"]
    assert found.to_dict() == pytest.approx({"k": np.log(4), "k_site_B": np.log(1.5), "k_site_C": np.log(0.5)}, 1e-3)


@pytest.mark.parametrize(
    ("values", "endings"),
    [
        ([1.5, 2, 3], [""]),
        (["1", "2,5", "NA"], [""]),
        ([True, False, True], [""]),
        (pd.array([True, False, None], "boolean"), [""]),
        (["none", "drug", None], ["_none"]),
        (pd.Categorical(["lo", "hi", "mid"], ["lo", "unused", "mid", "hi"]), ["_mid", "_hi"]),
        (pd.Categorical([10, 2, None], [10, 2]), ["_2"]),
        (["!", "a b", "a+b"], ["_a_b", "_a_b_"]),
        (["!", '"] # @ \\', "é²\n0 -> Y @ 1"], ["_1", "_é_0_Y_1"]),
    ],
)
def test_kinds_of_column(values, endings):
    for data in (table(z=values), pf.Observations(table(z=values))):
        network = DECAY.with_effects("z", data=data)
        assert (network.species, network.parameters) == (("X",), ("k", *(f"k_z{end}" for end in endings)))
        assert pf.ReactionNetwork(network.text) == pickle.loads(pickle.dumps(network)) == network
    if not pd.isna(values).any() and "NA" not in list(values):
        assert np.isfinite(pf.loglik(network, data, dict.fromkeys(network.parameters, 0.1), method="exact").value)


def test_shared_and_named_rates():
    lines = ["X -> 0 @ k", "Y -> 0 @ twice", "twice = 2 * k", "0 => X @ k_age / (K + Y)"]
    network = pf.ReactionNetwork(lines).with_effects(["Age (years)", "age"])
    assert network.parameters == ("k", "k_Age", "k_age_", "k_age", "k_age_Age", "k_age_age", "K")
    network = pf.ReactionNetwork(lines).with_effects("age", on="k").with_effects("age", on=["K"])
    rates = {"k": 1, "k_age_": np.log(3), "k_age": 5, "K": 4, "K_age": -np.log(2)}
    assert propensities(network, {"X": 1, "Y": 4}, 0.0, [2], **rates) == pytest.approx([9, 72, 1])


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        ([], {}, "list of different names"),
        (["z", "z"], {}, "list of different names"),
        ("X", {}, "name of a species"),
        ("time", {}, "declare `time: t`"),
        ("a + b", {}, "cannot be the name"),
        ("z", {"on": "q"}, "'q', which is not one of: k"),
        ("z", {"data": table()}, "no column for the covariate 'z'"),
        ("z", {"data": table(z=["A"] * 3)}, "only the level 'A'"),
        ("z", {"data": table(z=[None] * 3)}, "is empty"),
        ("z", {"data": table(z=["1", "2", "3o"])}, "row 4.*'3o' is not a number"),
        ("z", {"data": pd.DataFrame({"z": [f"p{k}" for k in range(200)]})}, "199 effects"),
    ],
)
def test_refusals(covariates, options, message):
    with pytest.raises((pf.ModelError, pf.DataError), match=message):
        DECAY.with_effects(covariates, **options)


def test_a_parameter_with_a_range_gets_no_effect():
    with pytest.raises(pf.ModelError, match=r"'k' has the range \(0, 1\)"):
        pf.ReactionNetwork(["X -> 0 @ k", "k in (0, 1)"]).with_effects("z", on="k")


def test_a_row_of_units_is_no_level_and_a_guessed_encoding_is_named(tmp_path):
    (tmp_path / "d.csv").write_text("time,X,site,dose\nh,cells,-,mg\n0,9,Zürich,1\n1,5,Bern,2\n", "cp1252")
    with pytest.warns(UserWarning, match="units"), pytest.warns(UserWarning, match="a level like 'Zürich'"):
        network = DECAY.with_effects(["site", "dose"], data=tmp_path / "d.csv")
    assert network.parameters == ("k", "k_site_Zürich", "k_dose")
