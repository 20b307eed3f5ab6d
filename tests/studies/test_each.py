"""Many separate fits, against the closed form of a stationary count that is Poisson."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.cli import main
from pymc_frem.studies import batch, each

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "chains": 1}
NETWORK = pf.ReactionNetwork(["0 -> M @ make", "M -> 0 @ 1"])
STEADY = {"stationary": True, "initial": {"M": 0}}
CELLS = pd.DataFrame(np.random.default_rng(1).poisson([2, 5, 11], (40, 3)), columns=["Actb", "Fos", "Myc"])
LONG = CELLS.melt(var_name="gene", value_name="M")
MIXED = pd.DataFrame({"gene": list("ABB"), "time": 1, "species": ["P", "P", "M"], "count": [1, 100, 300]})


def fit_long(table=LONG, **options):
    return pf.fit_each(NETWORK, pf.Observations(table, **STEADY), by="gene", **QUIET | options)


def assert_closed_form(table):
    assert table.index.tolist() == list(CELLS)
    assert table["converged"].all()
    assert (table["message"] == "").all()
    np.testing.assert_allclose(table["estimate"]["make"], CELLS.mean(), rtol=2e-3)
    np.testing.assert_allclose(table["se"]["make"], np.sqrt(CELLS.mean() / len(CELLS)), rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_each_label_gets_its_own_fit(method):
    assert_closed_form(fit_long(LONG.sample(frac=1, random_state=1), method=method))


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("name", [None, "label"])
@pytest.mark.parametrize("by", ["columns", "rows"])
def test_a_matrix_is_read_either_way_round(by, name, saved, tmp_path):
    matrix = CELLS.set_axis([f"cell {k}" for k in range(len(CELLS))])
    source = (matrix if by == "columns" else matrix.T).rename_axis(name)
    if saved:
        source.to_csv(source := tmp_path / "counts.csv")
    assert_closed_form(pf.fit_each(NETWORK, pf.Observations(source, **STEADY), by=by, **QUIET))


def test_labels_that_are_numbers_are_not_counted(tmp_path):
    matrix = CELLS.T.add_prefix("c").set_axis(pd.Index([60, 672, 7157], name="gene"))
    matrix.to_csv(file := tmp_path / "counts.csv")
    for source, options in ((matrix, {"by": "rows"}), (file, {"by": "gene", "species": "M"})):
        found = pf.fit_each(NETWORK, pf.Observations(source, **STEADY), **options, **QUIET)
        assert list(map(int, found.index)) == [60, 672, 7157]
        assert_closed_form(found.set_axis(list(CELLS)))


def test_paths_keep_their_own_starts_under_two_columns_of_labels():
    network = pf.ReactionNetwork("X -> 0 @ k")
    table = pd.DataFrame({"path": range(4), "time": 1, "X": [30, 50, 20, 90], "site": list("aabb"), "year": [1, 2] * 2})
    starts = pd.DataFrame({"X": [100, 200, 50, 100]})
    found = pf.fit_each(network, pf.Observations(table, initial=starts, t0=0), by=["site", "year"], **QUIET)
    assert found.index.tolist() == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]
    np.testing.assert_allclose(found["estimate"]["k"], np.log(starts["X"] / table["X"]), rtol=2e-3)


def test_a_failure_costs_one_row_and_there_is_one_warning():
    table = LONG.astype({"M": float})
    table.loc[45, "M"] = 1.5
    with pytest.warns(pf.ConvergenceWarning, match="Of 3 fits, 1 failed") as caught:
        found = fit_long(table)
    assert len(caught) == 1
    assert "row 45" in found["message"]["Fos"]
    assert found["converged"].tolist() == [True, False, True]
    assert np.isnan(found["estimate"]["make"]["Fos"])
    pd.testing.assert_frame_equal(found.drop("Fos"), fit_long(LONG[LONG["gene"] != "Fos"]), check_exact=True)


def test_a_checkpoint_keeps_what_was_done_before_an_interrupt(tmp_path, monkeypatch):
    fit, calls = each._fit, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit(*arguments)

    expected = fit_long()
    monkeypatch.setattr(each, "_fit", counted)
    with pytest.warns(pf.ConvergenceWarning, match="interrupted after 2 of 3"):
        assert "not run" in fit_long(checkpoint=tmp_path / "work")["message"]["Myc"]
    pd.testing.assert_frame_equal(fit_long(checkpoint=tmp_path / "work"), expected, check_exact=True)
    assert len(calls) == 4
    changed = LONG.assign(M=LONG["M"] + (LONG["gene"] == "Fos"))
    assert fit_long(changed, checkpoint=tmp_path / "work")["estimate"]["make"]["Fos"] > CELLS["Fos"].mean() + 0.9
    assert len(calls) == 5
    with pytest.raises(ValueError, match="other options"):
        fit_long(checkpoint=tmp_path / "work", tolerance=0.1)


def test_the_time_limit_leaves_the_fits_that_were_done():
    with pytest.warns(pf.ConvergenceWarning, match="reached `max_seconds` after 1 of 3"):
        assert fit_long(max_seconds=1e-9)["converged"].tolist() == [True, False, False]


@pytest.mark.slow
def test_workers_change_nothing(monkeypatch):
    expected = fit_long()
    monkeypatch.setattr(batch, "_ALONE_SECONDS", 0.0)
    with ThreadPoolExecutor(2) as pool:
        for way in ({"executor": pool}, {"cores": 2}):
            pd.testing.assert_frame_equal(fit_long(**way), expected, check_exact=True)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (LONG, {"by": "genes"}, "`by` must name different columns"),
        (LONG, {"by": "gene", "species": "M"}, "belong to a matrix"),
        (CELLS.T.add_prefix("c").assign(gene=[7, 60, 9]).reset_index(drop=True), {"by": "rows"}, "no column plainly"),
        (MIXED, {"by": "gene"}, "share a path and a time"),
        (LONG.replace("Fos", ""), {"by": "gene"}, "row 40.*the label is missing"),
        (CELLS, {"by": "columns", "species": "P"}, "Say with `species`"),
        (CELLS.assign(time=1, path=range(40)), {"by": "rows"}, "have no times"),
        (CELLS.T.set_axis(["a", "b", "a"]), {"by": "rows"}, "more than one row is called 'a'"),
    ],
)
def test_what_cannot_be_split_is_refused(table, options, words):
    with pytest.raises(pf.DataError, match=words):
        pf.fit_each(NETWORK, pf.Observations(table, **STEADY), **options, **QUIET)


def test_the_command_line_prints_the_table_with_its_labels_as_text(tmp_path, capsys):
    (tmp_path / "model.txt").write_text(NETWORK.text)
    LONG.replace("Myc", "=Myc()").to_csv(tmp_path / "data.csv", index=False)
    flags = "--by gene --stationary --initial M=0 --seed 1 --cores 1 --quiet"
    assert main(["fit", str(tmp_path / "model.txt"), str(tmp_path / "data.csv"), *flags.split()]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert not table["gene"].str.startswith("=").any()
    np.testing.assert_allclose(sorted(table["estimate_make"]), CELLS.mean(), rtol=2e-3)
