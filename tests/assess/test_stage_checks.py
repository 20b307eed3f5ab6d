"""Residuals, bootstraps, comparisons and plots of stages, and of paths with weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.assess.nesting import nesting
from pymc_frem.data.binding import bind
from pymc_frem.paths.innovations import expected
from pymc_frem.results.record import record_of
from tests.individuals import MISREAD, OTHERS, PLAIN, RATES, fit, model, table

NAMED = pf.Misclassification({"Well": {"Ill": "e"}, "Ill": {"Well": "f"}})


def observed(rows, **options):
    return pf.Observations(rows, **{"state": "state", "exact": ["Dead"]} | options)


@pytest.fixture(scope="module")
def rows():
    found = table(paths=600).to_dataframe().reset_index(drop=True)
    found.loc[(found.time == 4) & (found.path % 2 == 0), "state"] = "alive"
    return found


@pytest.fixture(scope="module")
def fitted(rows):
    return fit(PLAIN, observed(rows, columns={"alive": ["Well", "Ill"]}))


@pytest.mark.parametrize("exact", [["Dead"], ["Ill", "Dead"], True])
def test_the_predictions_multiply_to_the_likelihood(exact):
    network, chain = model("step", misread=exact == ["Dead"], exact=exact, first=lambda _: [1, 0, 0])
    noise = pf.Misclassification(MISREAD) if exact == ["Dead"] else None
    data = table(network, exact=exact, noise=noise, paths=1, covariates={"x": np.linspace(-1, 1, 20)})
    series = bind(network, data)
    found = expected(series, np.array(list(RATES.values()))).logp[series.ends].sum()
    assert found == pytest.approx(chain.loglik(data.to_dataframe().reset_index(drop=True))(RATES), rel=1e-9)


def test_the_true_model_passes_with_normal_residuals(fitted, plt, tmp_path):
    fitted.to_netcdf(tmp_path / "fit.nc")
    found = pf.residuals(tmp_path / "fit.nc", random_seed=1)
    assert found.p_value > 0.001
    assert stats.kstest(found.table["pit"], "uniform").pvalue > 0.001
    assert set(found.table["observed"]) == {"Well", "Ill", "Dead", "alive"}
    assert "does not reject" in repr(found)
    assert pf.plot_residuals(found)[0].get_xlabel() == "start of the interval"


@pytest.mark.parametrize("exact", [None, ["Ill", "Dead"], True])
def test_no_other_kind_of_timing_raises_an_alarm(exact):
    found = pf.residuals(fit(PLAIN, table(exact=exact)), random_seed=1)
    assert min(found.p_value, stats.kstest(found.table["pit"], "uniform").pvalue) > 0.001


def test_wrong_models_are_seen():
    late = table(model("step")[0], covariates={"x": -0.7}, paths=800).drop_vars("x")
    assert pf.residuals(fit(PLAIN, late)).checks.loc["Ill", "trend"] < 1e-4
    slow = (
        table(rates=RATES | {"a": 0.15, "b": 0.05}, noise=pf.Misclassification(MISREAD), paths=800)
        .to_dataframe()
        .reset_index(drop=True)
    )
    assert pf.residuals(fit(PLAIN, observed(slow))).checks.loc["Ill", "memory"] < 1e-4
    ageing = table(pf.ReactionNetwork(["time: t", "Well -> Dead @ c * t"]), {"c": 0.2}, times=[0, 5])
    found = pf.residuals(fit(pf.ReactionNetwork("Well -> Dead @ c"), ageing))
    assert found.checks.loc["exact arrivals", "duration"] < found.p_value * 1.001 < 1e-4


def test_the_bootstrap_and_the_profile_agree_with_the_curvature(fitted):
    se, draws = pf.summary(fitted)["se"], 60
    again = pf.bootstrap(fitted, draws=draws, random_seed=1, progressbar=False)
    assert (np.abs(np.log(again["se"] / se)) < 4.5 / np.sqrt(2 * draws)).all()
    assert (again["bias"].abs() < 4.5 * again["mcse"]).all()
    ends = pf.profile(fitted, var_names="a", progressbar=False).loc["a"]
    assert ends["upper"] - ends["lower"] == pytest.approx(3.92 * se["a"], rel=0.03)


def test_the_shares_are_counted_as_last_recorded_and_lie_in_their_band(fitted, rows, plt):
    axes = pf.plot_predictive(fitted, draws=200, prob=0.99)
    (times, mean), (_, seen) = (line.get_data() for line in axes[2].lines)
    deaths = rows.time[rows.state == "Dead"]
    np.testing.assert_allclose(seen, [(deaths <= t).sum() / 600 for t in times])
    rates = pf.summary(fitted)["estimate"].to_dict()
    np.testing.assert_allclose(mean, [model("constant")[1].carry(rates, 0, t, None)[0, 2] for t in times], atol=0.007)
    assert axes[2].collections[0].get_paths()[0].contains_points(np.c_[times, seen][1:-1]).all()
    with pytest.raises(ValueError, match="`forecast`"):
        pf.plot_predictive(fitted, until=9)


def test_single_visits_are_counted_in_groups(plt):
    times = np.linspace(0.1, 3, 200)
    gone = np.random.default_rng(1).exponential(1, 200) < times
    rows = pd.DataFrame({"path": range(200), "time": times, "state": np.where(gone, "B", "A")})
    result = fit(pf.ReactionNetwork("A -> B @ k"), pf.Observations(rows, state="state", t0=0, initial="A"))
    (at, mean), (_, seen) = (line.get_data() for line in pf.plot_predictive(result, draws=200)[0].lines)
    np.testing.assert_allclose(mean, np.exp(-pf.summary(result)["estimate"].item() * at), atol=0.04)
    assert seen.mean() == pytest.approx(1 - gone.mean(), abs=0.01)


def test_the_other_plots_work_or_say_why_not(fitted, rows, plt):
    dead = rows[rows.state == "Dead"].index[0]
    assert pf.plot_paths(fitted, path=rows.path[dead], draws=50)[2].lines[0].get_ydata()[-2:].tolist() == [0, 1]
    with pytest.raises(pf.DataError, match="exact times"):
        pf.plot_meeting(fitted, interval=dead - rows.path[dead] - 1)


def test_special_cases_of_misreading_and_effects():
    rows = table(paths=30).to_dataframe().reset_index(drop=True).assign(x=lambda own: own.path / 30)
    half, fixed = pf.Misclassification({"Well": {"Ill": "e"}}), pf.Misclassification(MISREAD)

    def series(network=PLAIN, noise=None, **options):
        own = rows if "x" in network.text.split() else rows.drop(columns="x")
        return bind(network, observed(own, **{"noise": noise and {"state": noise}, "initial": "Well"} | options))

    effects, tied = PLAIN.with_effects("x", on=["a", "d"]), pf.ReactionNetwork([*OTHERS, "Well -> Ill @ b"])
    assert nesting(series(), series(noise=NAMED)) == (2, ())
    assert nesting(series(noise=half), series(noise=NAMED)) == (1, ())
    assert nesting(series(noise=fixed), series(noise=NAMED)) == (0, ())
    assert nesting(series(), series(effects, NAMED)) == (2, ())
    assert nesting(series(tied), series(effects)) == (0, ())
    assert nesting(series(noise=fixed), series(noise=half)) is None
    assert nesting(series(noise=half), series(effects)) is None
    assert nesting(series(exact=None), series(effects)) is None
    assert nesting(series(), series(noise=NAMED, initial={"Well": 0.5, "Ill": 0.5})) is None


def test_compare_sees_labels_exact_times_and_their_unit(fitted, rows):
    labels = {"alive": ["Well", "Ill"]}
    tied = fit(pf.ReactionNetwork([*OTHERS, "Well -> Ill @ b"]), observed(rows, columns=labels))
    with warnings.catch_warnings(action="error"):
        assert pf.compare({"tied": tied, "free": fitted}).loc[("a", "free"), "against"] == "tied"
    others = {
        "arrivals exactly": observed(rows, columns=labels, exact=None),
        "counts or times differ": observed(rows, columns={"alive": "Well"}),
        "nor can their `loglik`": observed(rows.assign(time=rows.time * 12), columns=labels),
    }
    for message, data in others.items():
        with pytest.warns(UserWarning, match=message):
            pf.compare({"one": fitted, "other": fit(PLAIN, data)})


def test_weights_count_as_the_paths_written_out(plt):
    decay, ends, counts = pf.ReactionNetwork("X -> 0 @ k"), [0, 1, 2, 3], [6, 18, 19, 7]
    rows = pd.DataFrame({"path": ends, "time": 1, "X": ends, "n": counts})
    seen = pf.Observations(rows, weight="n", initial={"X": 3}, t0=0)
    series, result = bind(decay, seen), fit(decay, seen)
    assert record_of(series) == record_of(series.unweighted())
    assert record_of(series) != record_of(
        bind(decay, pf.Observations(rows.assign(n=counts[::-1]), weight="n", initial={"X": 3}, t0=0))
    )
    found = pf.residuals(result, draws=200, random_seed=1)
    assert len(found.table) == 50
    assert found.p_value > 0.01
    assert "random order" in pf.plot_residuals(found)[0].get_xlabel()
    again = pf.bootstrap(result, draws=40, random_seed=1, progressbar=False)
    assert abs(np.log(again["se"] / pf.summary(result)["se"]).item()) < 4.5 / np.sqrt(80)
    np.testing.assert_allclose(pf.plot_predictive(result)[0].patches[0].get_data().values, np.array(counts) / 50)
