import pickle

import pandas as pd
import pytest
from scipy.stats import poisson

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.results.stored import read_result

IMPORTS = "S + I => 2 I @ b * S * (I + 0.1)"


def run(network, **initial):
    return network.simulate(dict.fromkeys(network.parameters, 1.0), initial=initial, times=[0, 50], random_seed=1)


@pytest.mark.parametrize(
    "text", [f"{IMPORTS}; I -> R @ g", "E => E + P @ k; E -> 0 @ d", "X => 2 X @ k * (X + 1); X -> 0 @ d"]
)
def test_a_reactant_that_is_given_back_and_can_run_out_is_named_once(text):
    with pytest.warns(UserWarning, match=r"positive at \w = 0.*off the left side.*>= 1\)") as caught:
        network = pf.ReactionNetwork(text.split(";"))
    assert [warning.filename for warning in caught] == [__file__]
    for again in (pickle.loads(pickle.dumps(network)), network._with({network.parameters[0]: 1.0})):
        assert run(again, **dict.fromkeys(network.species, 0)).attrs["events"] == 0


@pytest.mark.parametrize(
    ("text", "start", "place"),
    [
        (IMPORTS, {"S": 9, "I": 0}, "I = 0"),
        ("Source => X @ k", {"Source": 0, "X": 0}, "Source = 0"),
        ("A + B => 0 @ k * A", {"A": 3, "B": 0}, "B = 0"),
        ("2 A => 3 A @ k * A^2", {"A": 1}, "A = 1"),
    ],
)
def test_a_start_without_the_reactant_is_named(text, start, place):
    network = pf.ReactionNetwork(text)
    with pytest.warns(UserWarning, match=f"positive at {place}"):
        data = run(network, **start)
    assert data.attrs["events"] == 0
    with pytest.warns(UserWarning, match=f"positive at {place}"):
        bind(network, data)


def test_a_source_that_runs_out_or_is_hidden():
    network = pf.ReactionNetwork("Source => X @ k")
    with pytest.warns(UserWarning, match="positive at Source = 0"):
        assert run(network, Source=1, X=0).attrs["events"] == 1
    seen = pd.DataFrame({"time": [0, 1], "X": [0, 0]})
    with pytest.warns(UserWarning, match="positive at Source = 0"):
        bind(network, pf.Observations(seen, initial={"Source": 0}))
    bind(network, pf.Observations(seen, initial={"Source": poisson(10)}))


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("X => 0 @ k", {"X": 0}),
        ("X => 0 @ k; 0 -> X @ 0.5", {"X": 2}),
        ("X => 0 @ c * X / 20; 4 X => 0 @ c * X / 20", {"X": 3}),
        ("2 A => B @ k * A^2", {"A": 5, "B": 0}),
        ("A => B @ k * A^2 / (4 + A^2)", {"A": 5, "B": 0}),
        ("A => B @ k * (A >= 1)", {"A": 5, "B": 0}),
        ("S + I => 2 I @ b * S * (10 - S); I -> S @ 20", {"S": 9, "I": 1}),
        ("On => On + M @ k * (1 - Off); On <-> Off @ 1, 1", {"On": 0, "Off": 1, "M": 0}),
        (IMPORTS, {"S": 9, "I": 1}),
    ],
)
def test_ordinary_laws_are_silent(text, start, tmp_path, recwarn):
    network = pf.ReactionNetwork(text.split(";"))
    bind(network, run(network, **start))
    for initial in (start, None):
        network.to_sbml(tmp_path / "m.xml", initial=initial)
        run(pf.ReactionNetwork.from_file(tmp_path / "m.xml"), **start)
    assert not [warning for warning in recwarn if warning.category is UserWarning]


def test_a_saved_fit_does_not_warn_again(tmp_path):
    with pytest.warns(UserWarning, match="positive at I = 0"):
        network = pf.ReactionNetwork([IMPORTS, "I -> 0 @ 1"])
    data = pd.DataFrame({"time": [0, 1, 2], "S": [5, 3, 2], "I": [2, 2, 1]})
    pf.fit_exact(network, data).to_netcdf(tmp_path / "fit.nc")
    assert read_result(tmp_path / "fit.nc").network == network
