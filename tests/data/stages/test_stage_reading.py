"""A column of stages as people keep it, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from tests.stage_oracle import Chain

NETWORK = pf.ReactionNetwork(["Well -> Ill @ a", "Ill -> Dead @ d"])
RATES = {"a": 0.4, "d": 0.3}
TABLE = pd.DataFrame(
    {"path": list("aaabbb"), "time": [0, 1, 2.5, 0, 2, 3], "state": ["Well", "Ill", "Dead", "Well", "", "alive"]}
)
NUMBERS = {1: "Well", 2: "Ill", 3: "Dead", 99: ["Well", "Ill"]}
CHAIN = Chain(
    ["Well", "Ill", "Dead"], lambda *_: {("Well", "Ill"): 0.4, ("Ill", "Dead"): 0.3}, ["Dead"], {"alive": NUMBERS[99]}
)
TRUTH = CHAIN.loglik(TABLE)({})


def value(source, network=NETWORK, rates=RATES, **options):
    return pf.loglik(network, pf.Observations(source, state="state", **options), rates).value


def saved(table, form, folder):
    file = folder / f"visits.{form}"
    if form == "xlsx":
        table.to_excel(file, index=False)
    elif form in ("csv", "tsv", "ssv"):
        table.to_csv(file, index=False, **{"csv": {}, "tsv": {"sep": "\t"}, "ssv": {"sep": ";", "decimal": ","}}[form])
    else:
        return {
            "frame": table,
            "dataset": table.to_xarray().rename(index="row").drop_vars("row"),
            "category": table.astype({"state": "category"}),
        }[form]
    return file


@pytest.mark.parametrize("form", ["frame", "category", "dataset", "csv", "tsv", "ssv", "xlsx"])
@pytest.mark.parametrize("labels", ["text", "floats", "integers"])
def test_labels_may_be_text_or_numbers_in_any_source(labels, form, tmp_path):
    table, options = TABLE, {"columns": {"alive": ["Well", "Ill"]}, "exact": "Dead"}
    if labels != "text":
        table = TABLE.assign(state=pd.array([1, 2, 3, 1, None, 99], "Int64" if labels == "integers" else float))
        options = {"columns": NUMBERS, "exact": [3]}
    assert value(saved(table[::-1], form, tmp_path), **options) == pytest.approx(TRUTH)


def test_a_label_may_look_like_a_gap_or_a_truth_value():
    table = pd.DataFrame({"time": [0, 1, 2], "state": ["None", "None", "Mild"]})
    truth = -0.4 + np.log(1 - np.exp(-0.4))
    assert value(table, pf.ReactionNetwork("None -> Mild @ 0.4"), {}) == pytest.approx(truth)
    flags = table.assign(state=[False, False, True])
    found = value(flags, pf.ReactionNetwork("A -> B @ 0.4"), {}, columns={False: "A", True: "B"})
    assert found == pytest.approx(truth)


def test_observations_can_be_pickled():
    noise = {"state": pf.Misclassification({"Ill": {"Well": 0.1}})}
    options = {"columns": {"alive": ["Well", "Ill"]}, "exact": "Dead", "noise": noise, "initial": "Well", "weight": "n"}
    data = pf.Observations(TABLE.assign(n=[2, 2, 2, 5, 5, 5]), state="state", **options)
    assert pf.loglik(NETWORK, pickle.loads(pickle.dumps(data)), RATES).value == pf.loglik(NETWORK, data, RATES).value


def test_a_repeated_row_is_merged_with_a_warning():
    with pytest.warns(UserWarning, match="repeats .* merged"):
        found = value(pd.concat([TABLE, TABLE[1:3]]), columns={"alive": ["Well", "Ill"]}, exact="Dead")
    assert found == pytest.approx(TRUTH)


def test_a_death_may_come_at_the_time_of_a_visit():
    table = pd.DataFrame({"time": [0, 1, 1], "state": ["Ill", "Ill", "Dead"]})
    assert value(table, exact="Dead") == pytest.approx(-0.3 + np.log(0.3))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("0,Well 1,Sick", {}, "line 5, column 'state': the stage of path b, 'Sick', is no species"),
        ("0,Ill 1,Well", {}, "line 5: path b has 'Well' at time 1 after 'Ill' at time 0, and the network has no way"),
        ("0,Ill 1, 2,Well", {}, "line 6: path b has 'Well' at time 2"),
        ("0,Ill 1,Dead 2,Ill", {}, "line 6: path b .* absorbing"),
        ("0,Well 1,Dead", {"exact": True}, "line 5: path b .* each arrival"),
        ("0,Well 1,Well 1,Ill", {}, "line 6: path b .* two stages at once"),
        ("0, 1,Ill", {}, "line 4: the first stage of path b is not known"),
        ("0,Ill 1,Ill", {"initial": "Well"}, "line 4: the first stage of path b is 'Ill', which `initial` rules out"),
        ("0,Well 1,Ill", {"exact": "Gone"}, "`exact` has 'Gone'"),
        ("0,Well 1,Ill", {"columns": {"x": "Gone"}}, "maps the label 'x' to 'Gone'"),
        ("0,Well 1,Ill", {"initial": {"Well": 0.5}}, "must add up to 1"),
        ("0,Well 1,Ill", {"initial": {"Well": 0.4, "Ill": 0.5}}, "must add up to 1"),
        ("0,Well 1,Ill", {"noise": {"state": pf.NormalNoise(1)}}, "have no other"),
        ("0,Well 1,Ill", {"stationary": True}, "cannot be combined"),
        (
            "0,Well 1,Ill",
            {"exact": "Dead", "noise": {"state": pf.Misclassification({"Ill": {"Dead": 0.1}})}},
            "rightly",
        ),
    ],
)
def test_faults_are_refused_with_their_place(rows, options, message, tmp_path):
    file = tmp_path / "visits.csv"
    file.write_text("path,time,state\na,0,Well\na,1,Ill\n" + "".join(f"b,{row}\n" for row in rows.split()))
    with pytest.raises(pf.DataError, match=message):
        value(file, **options)


def test_a_network_must_only_move_the_individual():
    with pytest.raises(pf.ModelError, match="Give death a stage"):
        value(TABLE[:2], pf.ReactionNetwork(["Well -> Ill @ a", "Ill -> 0 @ d"]))
