"""Nothing that comes after the climb may lose a fit."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.pipeline import Pipeline
from pymc_frem.results import build
from tests.faults.inputs import ARRIVALS, DECAY, QUIET, fit, reports

COUNTS = pd.DataFrame({"time": [0, 1, 2], "X": [100, 50, 25]})
ODD = ["cases/week", "/", "a/b/", " x", "é²", "a.b", "draw", "chain", "row", "interval", "_index", "x\\y", "%s", "-"]


def reopened(result, folder):
    result.to_netcdf(folder / "fit.nc")
    return az.from_netcdf(folder / "fit.nc")


@pytest.mark.parametrize("name", ODD)
def test_any_name_of_a_column_can_be_saved_and_resumed(name, tmp_path):
    saved = reopened(fit(ARRIVALS, reports([9, 14, 7], column=name.strip()), draws=10), tmp_path)
    assert pf.summary(pf.fit_frem(resume=saved, **QUIET)).loc["k", "estimate"] == pytest.approx(10, rel=0.01)


def test_a_slash_in_a_column_of_stages_a_label_or_a_path(tmp_path):
    rows = [(f"a/{k}", t, "y/n" if t and k < 6 else "n/a/y") for k in range(12) for t in (0, 1)]
    table = pd.DataFrame(rows, columns=["path", "time", "alive/dead"])
    data = pf.Observations(table, state="alive/dead", columns={"n/a/y": "Alive", "y/n": "Dead"})
    network = pf.ReactionNetwork("Alive -> Dead @ k")
    saved = reopened(fit(network, data, draws=10), tmp_path)
    assert pf.summary(pf.fit_frem(resume=saved, **QUIET)).loc["k", "estimate"] == pytest.approx(np.log(2), rel=0.01)
    assert np.isfinite(pf.loglik(network, network.simulate(like=saved, random_seed=1), {"k": 1}).value)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
def test_a_disk_that_fails_leaves_the_table_one_message_and_no_partial_file(tmp_path):
    (tmp_path / "m.txt").write_text("X -> 0 @ k")
    COUNTS.to_csv(tmp_path / "d.csv", index=False)
    fit(DECAY, COUNTS)  # so that its kernels are cached
    program = "import resource, sys; from pymc_frem.cli import main; resource.setrlimit(1, (8192, 8192));"
    command = [sys.executable, "-c", program + "sys.exit(main('fit m.txt d.csv -o fit.nc'.split()))"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "0.69" in done.stdout
    assert done.stderr.count("Cannot write fit.nc: File too large.") == 1
    assert "Traceback" not in done.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["d.csv", "m.txt"]


@pytest.mark.parametrize(
    "counts",
    [
        [20, 21, 20, 24, 22, 19, 20, 18, 16, 15, 16, 13, 13, 14, 12],
        [20, 12, 10, 11, 8, 7, 7, 8, 10, 14, 15, 16, 16, 10, 17],
    ],
)
def test_a_rate_that_the_data_barely_bound_has_sane_draws(counts, tmp_path, plt):
    network = pf.ReactionNetwork(["0 -> X @ a", "X -> 2 X @ b", "X -> 0 @ d"])
    with pytest.warns(UserWarning, match="barely determine"):
        result = fit(network, pd.DataFrame({"time": range(15), "X": counts}), draws=300)
    table, draws = pf.summary(result), result["posterior"]
    assert (table["se"] / table["estimate"]).max() > 10
    for name, row in table.iterrows():
        assert 0 < draws[name].min() < draws[name].max() < row["estimate"] + 30 * row["se"]
    assert np.isfinite(reopened(result, tmp_path)["log_likelihood"]["counts"]).all()
    assert (az.summary(result, kind="stats")["mean"].astype(float) < 3 * (table["estimate"] + table["se"])).all()
    assert np.ravel(pf.plot_predictive(result, draws=200))[0].dataLim.y1 < 500


def test_large_counts_of_changes():
    table = pf.summary(fit(ARRIVALS, reports([480, 530, 490], noise={"cases": pf.BinomialNoise(0.5)})))
    assert table.loc["k", ["estimate", "se"]].tolist() == pytest.approx([1000, 1500**0.5 / 1.5], rel=0.01)


def test_what_can_be_refused_is_refused_before_the_work(monkeypatch, tmp_path):
    monkeypatch.setattr(Pipeline, "_estimate", None)
    with pytest.raises(ValueError, match="So many `draws`"):
        fit(DECAY, COUNTS, draws=10**12)
    with pytest.raises((ValueError, OSError), match="nowhere"):
        fit(DECAY, COUNTS, checkpoint=tmp_path / "nowhere" / "work")


def fail(*_):
    raise ArithmeticError("broken")


def test_a_failure_in_an_extra_costs_only_that(monkeypatch):
    monkeypatch.setattr(build, "pointwise_group", fail)
    with pytest.warns(UserWarning, match="lacks the group `log_likelihood`.*broken"):
        assert fit(DECAY, COUNTS)["fit"]["converged"]


def test_a_failure_in_judging_the_top_keeps_the_estimate(monkeypatch):
    monkeypatch.setattr("pymc_frem.estimation.search.conclude", fail)
    with pytest.warns(pf.ConvergenceWarning, match="could not check it.*broken"):
        assert fit(DECAY, COUNTS)["fit"]["estimate"].item() == pytest.approx(np.log(2), rel=0.01)
