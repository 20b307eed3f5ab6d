from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.simulated import replicate
from tests.cases import fit_paths

QUIET = {"random_seed": 1, "progressbar": False}
ARRIVALS = pf.ReactionNetwork("0 -> X @ k")


@pytest.mark.parametrize("fit", [pf.fit_exact, fit_paths], ids=["exact", "paths"])
def test_the_estimates_of_a_poisson_rate_are_poisson(fit):
    data, draws = pd.DataFrame({"path": list("aaabb"), "time": [0, 1, 3.5, 2, 3.5], "X": [0, 4, 13, 50, 57]}), 200
    table = pf.bootstrap(fit(ARRIVALS, data, **QUIET), draws=draws, **QUIET)
    events, row = 5 * np.array(table.attrs["draws"]["k"]), table.loc["k"]
    np.testing.assert_allclose(events, events.round(), atol=0.02)
    assert row["mcse"] < 1.3 * (20**0.5 / 5) / draws**0.5
    assert abs(row["bias"]) < 4.5 * row["mcse"]
    assert row["se"] == pytest.approx(20**0.5 / 5, rel=4.5 / (2 * draws) ** 0.5)
    assert 0.002 < stats.poisson.cdf(round(5 * row["lower"]), 20) < 0.11
    assert 0.002 < stats.poisson.sf(round(5 * row["upper"]) - 1, 20) < 0.11


def test_new_data_keep_the_design():
    table = pd.DataFrame({"time": [0, 1, 2, 4], "A": [3, 4, None, 1], "B": [2, None, 5, 6]})
    data = pf.Observations(table, noise={"A": pf.BinomialNoise(0.5)}, initial={"A": stats.poisson(8)})
    series, n = bind(pf.ReactionNetwork("A -> B @ k"), data), 1000
    values = np.array([replicate(series, np.array([0.3]), Seed(k)).values for k in range(n)])
    assert (np.isnan(values) == table[["A", "B"]].isna().to_numpy()).all()
    left = np.exp(-0.3 * table["time"].to_numpy())
    expected = np.column_stack([4 * left, 8 * (1 - left)])  # each Poisson
    assert np.nanmax(np.abs(values.mean(axis=0) - [0, 2] - expected) / np.sqrt(expected / n + 1e-12)) < 4.5


def test_the_seed_fixes_it_on_any_executor(sir_fit, capsys):
    with ThreadPoolExecutor(2) as pool:
        remote = pf.bootstrap(sir_fit, draws=4, executor=pool, random_seed=1)
    assert "4 of 4 fits" in capsys.readouterr().err
    assert remote.attrs["draws"] == pf.bootstrap(sir_fit, draws=4, cores=1, **QUIET).attrs["draws"]


@pytest.mark.filterwarnings("ignore:The data barely determine")
def test_data_sets_that_say_nothing_widen_the_interval():
    """Often nothing arrives, and then nothing can leave."""
    network = pf.ReactionNetwork(["0 -> A @ arrive", "A -> B @ leave"])
    fit = pf.fit_exact(network, pd.DataFrame({"time": [0, 1, 2, 3], "A": [0, 1, 1, 0], "B": [0, 0, 0, 1]}), **QUIET)
    with pytest.warns(pf.ConvergenceWarning, match=r"of the 30 fits found no clear top"):
        table = pf.bootstrap(fit, draws=30, **QUIET)
    assert len(table.attrs["draws"]["leave"]) == 30
    assert list(table.loc["leave", ["lower", "upper"]]) == [0, np.inf]


@pytest.mark.filterwarnings("ignore:The data are best explained")
def test_an_estimate_of_zero_warns():
    fit = pf.fit_exact(ARRIVALS, pd.DataFrame({"time": [0, 1], "X": [3, 3]}), **QUIET)
    with pytest.warns(pf.ConvergenceWarning, match="'k' is 0.*Use `profile`"):
        assert pf.bootstrap(fit, draws=2, **QUIET).loc["k", "upper"] == 0
