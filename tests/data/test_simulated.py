"""`simulate(like=...)` draws measurements whose laws are known in closed form, on the design that it was given."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data import simulated
from pymc_frem.data.binding import bind
from pymc_frem.network.simulation import Propagator

DECAY = pf.ReactionNetwork("X -> Y @ k")
TURNOVER = pf.ReactionNetwork(["0 -> X @ make", "X -> 0 @ 1"])


def panel(paths, times, **columns):
    return pd.DataFrame({"path": np.repeat(np.arange(paths), len(times)), "time": np.tile(times, paths), **columns})


def assert_follows(sample, law):
    """The distribution function is within the Dvoretzky-Kiefer-Wolfowitz band of level 1e-4."""
    values, counts = np.unique(sample, return_counts=True)
    assert np.abs(counts.cumsum() / counts.sum() - law.cdf(values)).max() < (5 / counts.sum()) ** 0.5


def test_stationary_snapshots_are_poisson_and_are_drawn_in_one_go(monkeypatch):
    calls, observe = [], Propagator.observe
    monkeypatch.setattr(Propagator, "observe", lambda *given: calls.append(1) or observe(*given))
    cells = pf.Observations(pd.DataFrame({"X": np.arange(100_000) % 7}), stationary=True)
    drawn = TURNOVER.simulate({"make": 6}, like=cells, random_seed=1)
    assert (drawn.sizes["row"], len(calls)) == (100_000, 1)
    assert_follows(drawn["X"], stats.poisson(6))


def test_snapshots_at_mixed_times_keep_their_times_and_are_independent():
    table = pd.DataFrame({"path": range(9000), "time": [0.5, 2.0, 1.0] * 3000, "X": 0})
    drawn = TURNOVER.simulate({"make": 6}, like=pf.Observations(table, initial={"X": 0}, t0=0), random_seed=1)
    assert drawn["time"].values.tolist() == table["time"].tolist()
    counts = drawn["X"].values.reshape(-1, 3).T
    for time, own in zip([0.5, 2.0, 1.0], counts, strict=True):
        assert_follows(own, stats.poisson(6 * -np.expm1(-time)))
    assert np.abs(np.corrcoef(counts) - np.eye(3)).max() < 0.08


def test_reported_changes_from_an_estimated_start_are_binomial():
    design = {"measure": {"new": "change(Y)"}, "noise": {"new": pf.BinomialNoise("p")}, "t0": 0}
    like = pf.Observations(panel(4000, [1, 2], new=0), initial={"X": "binomial(80, eta)"}, **design)
    drawn = DECAY.simulate({"k": 0.5, "p": 0.6, "eta": 0.7}, like=like, random_seed=1)
    for own, share in zip(drawn["new"].values.reshape(-1, 2).T, -np.diff(np.exp([0, -0.5, -1])), strict=True):
        assert_follows(own, stats.binom(80, 0.7 * 0.6 * share))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (pf.NegativeBinomialNoise("a", 0.5), stats.nbinom(0.8, 0.8 / 20.8)),
        (pf.LogNormalNoise("a", 2, 5), stats.lognorm(0.8, scale=85)),
    ],
)
def test_the_noise_of_a_conserved_total(noise, law):
    design = {"measure": {"total": "X + Y"}, "noise": {"total": noise}, "initial": {"X": 30, "Y": 10}, "t0": 0}
    like = pf.Observations(panel(5000, [1], total=1), **design)
    assert_follows(DECAY.simulate({"k": 1, "a": 0.8}, like=like, random_seed=1)["total"], law)


def test_paths_keep_their_own_starts_and_covariates():
    network, dose = pf.ReactionNetwork(["covariates: dose", "X -> 0 @ k * dose"]), np.tile([1, 1, 3, 3], 1000)
    starts = pd.DataFrame({"X": [20, "poisson(m)"] * 2000})
    like = pf.Observations(panel(4000, [1], X=0, dose=dose), initial=starts, t0=0)
    drawn = network.simulate({"k": 0.3, "m": 50}, like=like, random_seed=1)
    assert drawn["dose"].values.tolist() == dose.tolist()
    laws = [law for left in np.exp([-0.3, -0.9]) for law in (stats.binom(20, left), stats.poisson(50 * left))]
    for own, law in zip(drawn["X"].values.reshape(-1, 4).T, laws, strict=True):
        assert_follows(own, law)


def test_drawing_together_gives_what_drawing_in_turn_gives(monkeypatch):
    table = panel(6, [0, 1, 2], X=np.repeat([30, 30, 30, 50, 50, 50], 3), Y=0)
    series = bind(DECAY, pf.Observations(table, noise={"Y": pf.PoissonNoise()}, initial={"Y": 0}))
    values = np.array([[0.3], [0.3], [0.9], [0.9], [0.9], [0.9]])
    in_turn = simulated.measure_anew(series, values, Seed(1))
    monkeypatch.setattr(simulated, "_FEW_PATHS", 0)
    np.testing.assert_array_equal(simulated.measure_anew(series, values, Seed(1)), in_turn)


def test_labels_first_rows_and_empty_cells_stay():
    table = pd.DataFrame({"path": list("aaabb"), "time": [0, 1, 3, 2, 4], "X": [900, None, 0, 500, 0]})
    drawn = DECAY.simulate({"k": 0.2}, like=table, random_seed=1).to_dataframe()
    assert drawn[["path", "time"]].values.tolist() == table[["path", "time"]].values.tolist()
    np.testing.assert_array_equal(drawn["X"][[0, 1, 3]], [900, np.nan, 500])
    assert drawn["X"][[2, 4]].tolist() == pytest.approx([900 * np.exp(-0.6), 500 * np.exp(-0.4)], rel=0.15)


def test_a_result_or_its_file_gives_the_design_and_the_rates(tmp_path):
    cells = pf.Observations(pd.DataFrame({"X": [0] * 300}), stationary=True)
    data = TURNOVER.simulate({"make": 6}, like=cells, random_seed=1)
    fit = pf.fit_frem(TURNOVER, data, random_seed=1, progressbar=False)
    estimate = fit["fit"]["estimate"].item()
    assert estimate == pytest.approx(data["X"].mean().item(), rel=1e-3)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    expected = TURNOVER.simulate({"make": estimate}, like=fit["observed_data"], random_seed=2)
    for like in (fit, tmp_path / "fit.nc"):
        assert TURNOVER.simulate(like=like, random_seed=2).identical(expected)
    assert TURNOVER.simulate({"make": 60}, like=fit, random_seed=1)["X"].mean() == pytest.approx(60, rel=0.05)
    faster = pf.ReactionNetwork(["0 -> X @ make", "X -> 0 @ loss"])
    assert faster.simulate({"loss": 3}, like=fit, random_seed=2)["X"].mean() == pytest.approx(estimate / 3, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1]}, "`times` cannot be given beside `like`"),
        ({"initial": {"X": 1}}, "`initial` cannot"),
        ({"t0": 0}, "`t0` cannot"),
        ({"covariates": {}}, "`covariates` cannot"),
        ({"paths": 2}, "`paths` cannot"),
        ({"rates": {"k": 1}}, "no value for 'p'"),
        ({"rates": {"k": 1, "p": 2}}, "'p'"),
        ({"rates": {"k": 1, "p": 0.5, "q": 1}}, "not one of: k, p"),
        ({"max_events": 3}, "More than 3 reactions"),
    ],
)
def test_mistakes_are_named(options, message):
    like = pf.Observations(panel(1, [9], X=0), noise={"X": pf.BinomialNoise("p")}, initial={"X": 50}, t0=0)
    with pytest.raises(ValueError, match=message):
        DECAY.simulate(**{"rates": {"k": 1, "p": 0.5}} | options, like=like)


def test_times_are_needed_without_like():
    with pytest.raises(TypeError, match="needs `times`"):
        DECAY.simulate({"k": 1}, initial={"X": 1, "Y": 0})
