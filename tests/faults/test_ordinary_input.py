"""Ordinary input that is easily refused, mangled or computed wrongly."""

import libsbml
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem.cli import main
from tests.faults.inputs import DECAY, estimates, fit, visits
from tests.recorded import Chain, Study


def test_sets_of_states_follow_a_start_that_only_later_rows_favour():
    chain = Chain(
        ["A => B @ k1 * A / (3 + A)", "B -> C @ 0.5"],
        [(a, b) for a in range(26) for b in range(26 - a)],
        [(-1, 1), (0, -1)],
        lambda p, a, b: (p["k1"] * a / (3 + a), 0.5 * b),
    )
    options = {"measure": {"m": "-change(A)"}, "initial": {"A": stats.poisson(1.5), "B": 0}, "t0": 0}
    study = Study(
        chain,
        {"k1": 3.0},
        {"time": [1, 2, 2.5], "B": [3.5, 3.1, 4], "m": [2.5, 1.2, 1.4]},
        options | {"noise": {"B": pf.NormalNoise(0.7), "m": pf.NormalNoise(0.7)}},
        lambda p, column, y, before, now: stats.norm.pdf(y, now[1] if column == "B" else before[0] - now[0], 0.7),
        lambda p, _, a, b: stats.poisson.pmf(a, 1.5) * (b == 0),
    )
    found = pf.loglik(study.network, study.data, study.rates)
    assert found.value == pytest.approx(study.loglik([3.0]), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(
    ("noise", "start", "seen"),
    [
        (pf.BinomialNoise(0.9), stats.binom(3, 0.6), lambda y, x: stats.binom.pmf(y, x, 0.9)),
        (pf.NormalNoise(0.05), stats.poisson(5), lambda y, x: stats.norm.pdf(y, x, 0.05)),
    ],
)
def test_a_start_that_its_noisy_row_narrows_to_one_state_keeps_its_chance(noise, start, seen, method):
    data = pf.Observations(pd.DataFrame({"time": [0, 1], "X": [3, 1]}), noise={"X": noise}, initial={"X": start})
    x = np.arange(30)
    truth = (start.pmf(x) * seen(3, x)) @ stats.binom.pmf(x, x[:, None], np.exp(-0.5)) @ seen(1, x)
    assert pf.loglik(DECAY, data, {"k": 0.5}, method=method).value == pytest.approx(np.log(truth), abs=1e-5)


def test_new_stages_are_as_coarse_as_the_old():
    phases = pf.ReactionNetwork(["A1 -> A2 @ a", "A2 -> B @ 1.5"])
    drawn = phases.simulate({"a": 0.5}, initial="A1", times=range(5), paths=100, state="state", random_seed=1)
    table = drawn.to_dataframe().replace({"state": {"A1": "1", "A2": "1", "B": "2"}})
    result = fit(phases, pf.Observations(table, state="state", columns={1: ["A1", "A2"], 2: "B"}, initial="A1"))
    assert set(phases.simulate(like=result, random_seed=1)["state"].values) == {"1", "2"}
    single = fit(pf.ReactionNetwork("A -> B @ k"), pf.Observations(table, state="state", columns={1: "A", 2: "B"}))
    assert pf.compare({"two": result, "one": single})["aic"].notna().all()  # with no warning that the data differ


def test_a_covariate_that_nothing_reads_may_be_missing():
    lines = ["covariates: x", "Well -> Ill @ 0.3", "Well -> Dead @ 0.1", "Ill -> Dead @ d * exp(0.5 * x)"]
    rows = [(0, 0, "Well", 0), (0, 1, "Ill", 2), (0, 2.5, "Dead", None)]
    found = pf.loglik(pf.ReactionNetwork(lines), visits(rows, "x", exact="Dead"), {"d": 0.5})
    assert found.value == pytest.approx(-3.38541, abs=1e-5)
    with pytest.raises(pf.DataError, match="'x'"):
        pf.loglik(
            pf.ReactionNetwork(lines), visits([rows[0], (0, 1, "Ill", None), (0, 2, "Ill", 1), rows[2]], "x"), {"d": 1}
        )


def test_rows_may_follow_an_absorbing_stage():
    network = pf.ReactionNetwork(["Well -> Ill @ 0.3", "Ill -> Well @ 0.2", "Ill -> Done @ d"])
    found = pf.loglik(network, visits([(0, 0, "Ill"), (0, 1, "Done"), (0, 2, "Done")]), {"d": 0.5})
    assert found.value == pytest.approx(-1.01366, abs=1e-5)
    noise = {"state": pf.Misclassification({"Ill": {"Well": 0.2}})}
    data = visits([(0, 0, "Well"), (0, 1, "Ill"), (0, 2, "Well")], noise=noise, initial="Well")
    found = pf.loglik(pf.ReactionNetwork("Well -> Ill @ k"), data, {"k": 0.3})
    assert found.value == pytest.approx(np.log(-np.expm1(-0.3) * 0.8 * 0.2))


@pytest.mark.parametrize("text", ["X\nNA\n3\n4\n5\n2\n", "cell,X\na,NA\nb,3\nc,4\nd,5\ne,2\n", ",X\n0,NA\n1,3\n2,4\n"])
def test_a_snapshot_file_may_begin_with_a_missing_value(text, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    data = pf.Observations(tmp_path / "s.csv", stationary=True, path="cell" if "cell" in text else None)
    assert estimates(pf.ReactionNetwork(["0 -> X @ k", "X -> 0 @ 1"]), data)["k"] == pytest.approx(3.5, rel=0.01)


def test_the_row_names_of_r_are_no_column_to_warn_of():
    table = pd.DataFrame({"time": [0, 1, 2], "X": [100, 50, 25]}, pd.Index([1, 2, 3], name="rownames"))
    assert estimates(DECAY, table)["k"] == pytest.approx(np.log(2), rel=0.01)


@pytest.mark.parametrize("rows", [3, 4], ids=["alone", "beside a plain interval"])
@pytest.mark.parametrize("law", ["k * (1 + z)", "exp(k * (1 + z) - 1)"])
def test_em_takes_a_covariate_that_changes_between_two_counts(law, rows):
    network = pf.ReactionNetwork(["covariates: z", f"X -> 0 @ {law}"])
    table = pd.DataFrame({"time": [0, 0.5, 1, 2], "X": [100, None, 45, 20], "z": [0, 1, 1, 1]})[:rows]
    row = pf.summary(fit(network, table, method="em")).loc["k"]
    assert row["estimate"] == pytest.approx(estimates(network, table)["k"], abs=0.15 * row["se"] + 4.5 * row["mcse"])


def test_an_exported_law_is_0_where_its_reactants_are():
    network = pf.ReactionNetwork("S + I => 2 I @ b * S * I / (S + I)")
    model = (
        document := libsbml.readSBMLFromString(network.to_sbml(rates={"b": 2}, initial={"S": 0, "I": 0}))
    ).getModel()
    assert libsbml.SBMLTransforms.evaluateASTNode(model.getReaction(0).getKineticLaw().getMath(), model) == 0
    assert document.getNumErrors() == 0


@pytest.mark.parametrize("label", ["=1+1", "@sum", "+x", "-x", "'=1", "'quoted"])
def test_a_label_in_a_written_table_is_no_formula_and_is_read_back(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.txt").write_text("X -> 0 @ k")
    fit(DECAY, pd.DataFrame({"path": label, "time": [0, 1], "X": [50, 20]}), draws=5).to_netcdf("fit.nc")
    assert main(["simulate", "m.txt", "--like", "fit.nc", "--seed", "1", "-o", "new.csv"]) == 0
    assert (tmp_path / "new.csv").read_text().splitlines()[1][0] == "'"
    assert fit(DECAY, "new.csv")["intervals"]["path"].item() == label


def test_snapshots_on_an_unknown_scale_find_where_the_counts_lie():
    random = np.random.default_rng(0)
    values = (50 * random.poisson(1.5, 60) + 300) * random.lognormal(0, 0.02, 60)
    noise = {"X": pf.LogNormalNoise("sd", "gain", "dark")}
    data = pf.Observations(pd.DataFrame({"X": values}), stationary=True, noise=noise)
    found = estimates(pf.ReactionNetwork(["0 -> X @ k", "X -> 0 @ 1"]), data, chains=1)
    assert found == pytest.approx(
        {"k": np.round((values - 300) / 50).mean(), "sd": 0.02, "gain": 50, "dark": 300}, 0.03
    )


def test_a_first_count_of_a_million_is_found_from_no_start():
    changes = np.array([181437, 147421, 121858, 99579, 81484, 66947])
    table = pd.DataFrame({"time": range(1, 7), "cases": changes})
    data = pf.Observations(table, measure={"cases": "change(D)"}, initial={"X": "poisson(X0)", "D": 0}, t0=0)
    found = pf.summary(fit(pf.ReactionNetwork("X -> D @ k"), data))
    # The changes are independent Poisson counts, whose means fall geometrically.
    k = optimize.brentq(
        lambda k: np.exp(-k * np.arange(6)) @ (np.arange(6) - changes @ range(6) / changes.sum()), 0.1, 1
    )
    assert (abs(found["estimate"] - [k, changes.sum() / -np.expm1(-6 * k)]) < 0.05 * found["se"]).all()
    assert found["r_hat"].tolist() == [1, 1]
