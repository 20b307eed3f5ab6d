"""Likelihoods with changes at known times, tables of covariates and accumulating columns, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf

METHODS = pytest.mark.parametrize("method", ["exact", "frem"])


def assert_loglik(lines, data, rates, expected, method="exact"):
    found = pf.loglik(pf.ReactionNetwork(lines), data, rates, method=method, tolerance=0.1, random_seed=1)
    assert found.value == pytest.approx(expected, abs=4.5 * found.mcse + 1e-4)
    return found


@METHODS
@pytest.mark.parametrize(
    ("when", "passed"), [("at 1", [1, 0]), ("after 1", [0, 1]), ("at 0.5 every 0.5", [2, 2]), ("at 0, 7", [0, 0])]
)
def test_a_dilution_thins_the_survivors(when, passed, method):
    counts, stay = np.array([30, 9, 2]), np.exp(-0.3) * 0.6 ** np.array(passed)
    lines, table = ["X -> 0 @ k", f"{when}: X -> 0 @ 1 - keep"], pd.DataFrame({"time": [0, 1, 2], "X": counts})
    expected = stats.binom.logpmf(counts[1:], counts[:-1], stay).sum()
    found = assert_loglik(lines, table, {"k": 0.3, "keep": 0.6}, expected, method)
    slope = ((counts[1:] - counts[:-1] * stay) / (1 - stay)) @ passed / 0.6
    assert found.gradient["keep"] == pytest.approx(slope, abs=4.5 * found.gradient_mcse["keep"] + 1e-3)


@METHODS
@pytest.mark.parametrize(("change", "earlier"), [("0 => X @ 6", 10), ("X = 6", 0)])
def test_a_dose_decays_from_its_own_time(change, earlier, method):
    old, new = stats.binom.pmf(range(9), earlier, np.exp(-1.0)), stats.binom.pmf(range(9), 6, np.exp(-0.25))
    table = pd.DataFrame({"time": [0, 2], "X": [10, 5]})
    assert_loglik(["X -> 0 @ k", f"at 1.5: {change}"], table, {"k": 0.5}, np.log(np.convolve(old, new)[5]), method)


@pytest.mark.parametrize(
    ("first", "options", "expected"),
    [
        (8, {}, stats.binom.logpmf(3, 8, np.exp(-1))),
        (None, {"initial": {"X": 2}}, stats.binom.logpmf(3, 8, np.exp(-1))),
        (
            7,
            {"initial": {"X": 2}, "noise": {"X": pf.BinomialNoise(0.5)}},
            stats.binom.logpmf(7, 8, 0.5) + stats.binom.logpmf(3, 8, np.exp(-1) / 2),
        ),
    ],
)
def test_initial_holds_before_a_change_at_the_start_and_a_row_after_it(first, options, expected):
    network = pf.ReactionNetwork(lines := ["X -> 0 @ k", "at 0: 0 => X @ 6"])
    data = pf.Observations(pd.DataFrame({"time": [0, 1], "X": [first, 3]}), **options)
    assert_loglik(lines, data, {"k": 1.0}, expected)
    anew = [network.simulate({"k": 0.0}, like=data, random_seed=seed)["X"].values[-1] for seed in range(30)]
    assert max(anew) <= 8
    assert np.mean(anew) == pytest.approx(4 if "noise" in options else 8, abs=1.2)


def test_each_path_has_its_own_time_and_dose_and_a_missing_one_is_refused():
    lines = ["covariates: when, dose", "X -> 0 @ k", "at when: 0 => X @ dose"]
    table = pd.DataFrame({"path": [0, 0, 1, 1], "time": [0, 2] * 2, "X": [0, 2, 0, 9]})
    table = table.assign(when=[1, None, 2, 2], dose=[4, 4, 1, 9])
    assert_loglik(lines, table, {"k": 0.5}, stats.binom.logpmf(2, 4, np.exp(-0.5)))
    for name in ("when", "dose"):
        with pytest.raises(pf.DataError, match=f"column '{name}': the covariate is missing"):
            assert_loglik(lines, table.assign(**{name: [None, None, 2, 2]}), {"k": 0.5}, 0.0)


def test_a_dilution_of_millions_is_fitted_by_the_limit():
    network = pf.ReactionNetwork(["X -> 0 @ k", "at 1.5 every 2: X -> 0 @ p", "at 2.5: 0 => X @ 500000"])
    table = pd.DataFrame({"time": range(4), "X": [4_000_000, 2_963_800, 1_317_100, 1_406_300]})
    fit = pf.fit_frem(network, table, random_seed=1, progressbar=False)
    stay = 2_963_800 / 4_000_000
    assert set(fit["intervals"]["engine"].values) == {"gaussian"}
    assert pf.summary(fit)["estimate"].tolist() == pytest.approx([-np.log(stay), 0.4], abs=1e-3)


def test_bridges_show_each_change_at_its_time():
    network = pf.ReactionNetwork(["X -> 0 @ k", "after 1: X -> 0 @ 0.5", "at 1.5: 0 => X @ 20"])
    table = pd.DataFrame({"time": [0, 1, 2], "X": [10, 10, 23]})
    bridges = pf.sample_bridges(network, table, {"k": 1e-9}, draws=20, random_seed=1)
    assert (bridges.on_grid([1, 1.01, 1.49, 1.5, 2])["X"].values == [10, 3, 3, 23, 23]).all()
    assert bridges.at_rows()["X"].tolist() == [10, 10, 23]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["at 1: 0 => X @ dose"], {}, "'dose' is unknown"),
        (["X -> Y @ 1", "at 1: X -> Y @ p"], {"state": "state"}, "column of stages does not go with a change"),
    ],
)
def test_what_no_likelihood_serves_is_refused(lines, options, message):
    table = pd.DataFrame({"time": [0, 2], "state" if options else "X": ["X", "Y"] if options else [1, 2]})
    with pytest.raises(pf.ModelError, match=message):
        pf.fit_frem(pf.ReactionNetwork(lines), pf.Observations(table, **options))


ARRIVALS = ["covariates: heat", "born: 0 -> X @ k * heat", "0 -> X @ 2", "X -> 0 @ 1"]
HEAT = pd.DataFrame({"time": [-1, 0.5, 1.5, 2, 9], "heat": [1, 3, None, 2, 50]})
BIRTHS = {"measure": {"new": "fired(born)"}, "initial": {"X": 0}, "t0": 0}


@METHODS
@pytest.mark.parametrize(("accumulate", "exposure"), [(None, [2, 2]), ("new", [2, 5])])
def test_firings_count_through_the_rows_of_a_table_of_covariates(accumulate, exposure, method):
    table = pd.DataFrame({"time": [1, 2, 3], "new": [3, None, 4], "X": None})
    data = pf.Observations(table.drop(columns="X"), covariates=HEAT, accumulate=accumulate, **BIRTHS)
    assert_loglik(ARRIVALS, data, {"k": 0.7}, stats.poisson.logpmf([3, 4], 0.7 * np.array(exposure)).sum(), method)


def test_a_table_of_covariates_is_kept_by_a_result_and_by_new_data(tmp_path):
    network = pf.ReactionNetwork(ARRIVALS)
    table = pd.DataFrame({"path": list("aabb"), "time": [1, 3] * 2, "new": [3, 4, 9, 8], "n": [1, 1, 2, 2]})
    heat = pd.concat([HEAT.assign(path="a"), HEAT.assign(path="b", heat=2 * HEAT["heat"])])
    fit = pf.fit_exact(network, pf.Observations(table, covariates=heat, weight="n", **BIRTHS), progressbar=False)
    assert pf.summary(fit).loc["k", "estimate"] == pytest.approx(41 / 35, rel=1e-3)
    fit.to_netcdf(path := str(tmp_path / "fit.nc"))
    assert pf.summary(pf.fit_frem(resume=path, progressbar=False)).loc["k", "estimate"] == pytest.approx(41 / 35, 1e-2)
    anew = network.simulate({"k": 300}, like=path, random_seed=1)
    assert anew.sizes == {"row": 6}
    assert pf.loglik(network, anew, {"k": 300}).gradient["k"] == pytest.approx(0, abs=4.5 * (35 / 300) ** 0.5)


def test_the_dates_of_a_table_of_covariates_are_put_on_the_clock_of_the_counts(tmp_path):
    table = pd.DataFrame({"date": ["2024-03-02", "2024-03-05"], "X": [9, 2]})
    (tmp_path / "heat.csv").write_text("date;heat\n2024-02-20;0,5\n2024-03-04;2,0\n")
    data = pf.Observations(table, covariates=tmp_path / "heat.csv")
    assert_loglik(["covariates: heat", "X -> 0 @ k * heat"], data, {"k": 0.4}, stats.binom.logpmf(2, 9, np.exp(-1.2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": HEAT.assign(time=HEAT["time"] + 1.5)}, "'heat' has no value at the time 0 or before"),
        ({"covariates": HEAT.assign(path="z")}, "no value for the path '0'"),
        ({"covariates": HEAT.assign(time=0)}, "row 1, column 'heat': an earlier row gives the covariate another"),
        ({"covariates": HEAT.rename(columns={"heat": "cold"})}, "the network's covariates are: 'heat'"),
        ({"covariates": HEAT.assign(heat="warm")}, "is not a number"),
        ({"covariates": HEAT, "accumulate": ["X"]}, "`accumulate` has 'X', but the changes in `measure` are: 'new'"),
        ({"covariates": HEAT, "measure": {"new": "fired(died)"}}, "with the label 'died'.*labels are: 'born'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pf.DataError, match=message):
        assert_loglik(
            ARRIVALS, pf.Observations(pd.DataFrame({"time": [1], "new": [3]}), **BIRTHS | options), {"k": 1}, 0
        )


def test_a_table_of_covariates_may_have_a_row_of_units_and_one_of_totals(tmp_path):
    (file := tmp_path / "weather.csv").write_text("time,heat\nday,°C\n0,2\n1,4\nTotal,6\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="row of units|sums up others"):
        data = pf.Observations(pd.DataFrame({"time": [0, 2], "X": [30, 14]}), covariates=file)
    assert_loglik(["covariates: heat", "X -> 0 @ k * heat"], data, {"k": 0.1}, stats.binom.logpmf(14, 30, np.exp(-0.6)))
