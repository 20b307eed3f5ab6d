"""Simulation studies of a Poisson count, whose estimators have known errors."""

import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.studies import batch

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
NETWORK = pf.ReactionNetwork("0 -> X @ a")
LIKE = pd.DataFrame({"time": [0, 4], "X": 0})
COUNTS = np.arange(100)
CHANCES = stats.poisson.pmf(COUNTS, 20)


def wald(network, data, random_seed, shift=0.0):
    count = float(data["X"].max())
    estimate, half = count / 4 + shift, 1.96 * count**0.5 / 4
    return pd.DataFrame({"estimate": estimate, "lower": estimate - half, "upper": estimate + half}, index=["a"])


def fragile(network, data, seed):
    if data["X"].max() % 2:
        raise RuntimeError("odd")
    return wald(network, data, seed)


def run(methods, replicates, **options):
    return pf.study(NETWORK, {"a": 5}, like=LIKE, methods=methods, replicates=replicates, **QUIET | options)


def test_the_figures_are_those_of_the_closed_form(plt):
    methods = {"wald": wald, "shifted": lambda *task: wald(*task, shift=1.0), "$fragile$": fragile}
    with pytest.warns(pf.ConvergenceWarning, match="The first failure was RuntimeError: odd"):
        table = run(methods, 150)
    covers = np.abs(COUNTS - 20) <= 1.96 * np.sqrt(COUNTS)
    expected = {
        "wald": {"bias": 0, "rmse": 1.25**0.5, "coverage": CHANCES @ covers, "failed": 0},
        "shifted": {"bias": 1, "rmse": 2.25**0.5},
        "$fragile$": {"failed": 0.5, "coverage": CHANCES @ (covers & (COUNTS % 2 == 0))},
    }
    for method, figures in expected.items():
        row = table.loc[(method, "a")]
        for name, x in figures.items():
            assert row[name] == pytest.approx(x, abs=4.5 * row[f"{name}_mcse"])
    row = table.loc[("wald", "a")]
    assert row["width"] == pytest.approx(0.98 * 20**0.5, abs=0.25)
    assert row["bias_mcse"] == pytest.approx((1.25 / 150) ** 0.5, rel=0.25)
    assert table["bias"]["shifted", "a"] - row["bias"] == pytest.approx(1)  # as the data are the same
    [panel] = pf.plot_study(table)
    assert sum(np.isfinite(line.get_xdata()).sum() for line in panel.lines[:-1]) == round(
        150 * (3 - table["failed"].sum())
    )


def test_a_fit_is_a_method():
    table = run({"exact": pf.fit_exact, "wald": wald}, 3)
    estimates = pd.DataFrame(table.attrs["fits"]).pivot(index="replicate", columns="method", values="estimate")
    np.testing.assert_allclose(estimates["exact"], estimates["wald"], rtol=1e-3)
    assert (table[["failed", "unconverged"]] == 0).all(axis=None)


def test_a_checkpoint_may_be_taken_to_more_replicates(tmp_path):
    seeds = []

    def noted(network, data, random_seed):
        seeds.append(random_seed)
        return wald(network, data, random_seed)

    run({"wald": noted}, 3, checkpoint=tmp_path / "work")
    longer = run({"wald": noted}, 5, checkpoint=tmp_path / "work", random_seed=None)
    assert len(seeds) == len(set(seeds)) == 5
    assert longer.attrs["fits"]["estimate"] == run({"wald": wald}, 5).attrs["fits"]["estimate"]
    with pytest.raises(ValueError, match="other rates"):
        pf.study(NETWORK, {"a": 6}, like=LIKE, methods={"wald": wald}, checkpoint=tmp_path / "work", **QUIET)


@pytest.mark.slow
def test_a_lambda_goes_to_other_processes(monkeypatch):
    methods = {"noisy": lambda _, data, seed: pd.DataFrame({"estimate": float(data["X"].max()) + seed % 7}, ["a"])}
    expected = run(methods, 4).attrs["fits"]["estimate"]
    monkeypatch.setattr(batch, "_ALONE_SECONDS", 0.0)
    assert run(methods, 4, cores=2).attrs["fits"]["estimate"] == expected


def test_a_method_that_cannot_travel_stays_here(monkeypatch):
    lock = threading.Lock()
    monkeypatch.setattr(batch, "_ALONE_SECONDS", 0.0)
    assert run({"locked": lambda *task: lock and wald(*task)}, 3, cores=2)["failed"].tolist() == [0]


def test_a_method_that_names_no_parameter_fails():
    with pytest.warns(pf.ConvergenceWarning, match="no `estimate` of any of 'a'"):
        table = run({"other": lambda *task: wald(*task).set_axis(["b"])}, 2)
    assert table["failed"].tolist() == [1]


@pytest.mark.parametrize("methods", [{}, [wald], {"a": 1}, {1: wald}])
def test_bad_methods_are_refused(methods):
    with pytest.raises(ValueError, match="`methods` must be"):
        run(methods, 2)


def test_what_else_a_method_reports_is_kept():
    network = pf.ReactionNetwork("0 -> X @ a")

    def counting(network, data, random_seed):
        return pd.DataFrame({"estimate": 1.0 * data["X"].values[-1], "is_odd": data["X"].values[-1] % 2 == 1}, ["a"])

    like = pd.DataFrame({"time": [0, 1], "X": 0})
    table = pf.study(
        network, {"a": 9}, like=like, methods={"count": counting}, replicates=6, cores=1, progressbar=False
    )
    fits = pd.DataFrame(table.attrs["fits"])
    assert fits["is_odd"].tolist() == (fits["estimate"] % 2).tolist()
