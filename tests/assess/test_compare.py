import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_frem as pf
from pymc_frem.results.containers import group, wrap

DIMS = ("chain", "draw")
DRAWS = np.random.default_rng(1).normal(size=(2, 500, 3))


def run(sample_stats=None, **variables):
    variables = {"beta": 1.6 + 0.1 * DRAWS[..., 0]} | variables
    posterior = xr.Dataset({name: ((*DIMS, "site")[: x.ndim], x) for name, x in variables.items()})
    groups = {"posterior": posterior.assign_coords(site=["north", "south"])}
    if sample_stats:
        groups["sample_stats"] = xr.Dataset({name: (DIMS, x) for name, x in sample_stats.items()})
    return wrap(groups, {})


def test_a_posterior_is_summarised_at_any_scale():
    x = 1e-20 * (5 + DRAWS[..., 1])
    table = pf.summary(run(k=x, frozen=np.full((2, 500), 0.1)))
    np.testing.assert_allclose(table.loc["k"].iloc[:4], [x.mean(), x.std(), *np.quantile(x, [0.025, 0.975])])
    assert table.loc["k", "mcse"] / (x.std() / 1000**0.5) == pytest.approx(1, abs=0.2)
    assert table.loc["k", "r_hat"] == pytest.approx(1, abs=0.01)
    assert np.isnan(table.loc["frozen", "r_hat"])


def test_fits_and_posteriors_share_one_table(sir_fit):
    table = pf.compare({"frem": sir_fit, "nuts": run(k=DRAWS[..., 1:])})
    assert list(table.index) == [
        ("beta", "frem"),
        ("beta", "nuts"),
        ("gamma", "frem"),
        ("k[north]", "nuts"),
        ("k[south]", "nuts"),
    ]
    np.testing.assert_array_equal(table.xs("frem", level="result").iloc[:, :6], pf.summary(sir_fit))
    np.testing.assert_array_equal(table.loc["beta"]["aic"], [sir_fit["fit"]["aic"].item(), np.nan])


def test_var_names_choose_variables_or_entries_once_each():
    results = {"nuts": run(k=DRAWS[..., 1:])}
    table = pf.compare(results, var_names=["k[south]", "k"])
    assert list(table.index.get_level_values("parameter")) == ["k[south]", "k[north]"]
    with pytest.raises(ValueError, match="No result has 'delta'"):
        pf.compare(results, var_names=["delta"])


@pytest.mark.parametrize("results", [{}, [1], None])
def test_results_must_be_named(results):
    with pytest.raises(ValueError, match="must map names"):
        pf.compare(results)


def test_one_result_in_place_of_named_ones_is_refused(sir_fit):
    with pytest.raises(ValueError, match="must map names"):
        pf.compare(sir_fit)


@pytest.mark.parametrize("error", [0.6, np.inf, np.nan])
def test_draws_beyond_the_surrogate_warn(error):
    errors = np.full((2, 500), 0.1)
    assert list(pf.summary(run(y_loglik_mcse=errors)).index) == ["beta"]
    errors[0, :20] = error
    with pytest.warns(pf.ConvergenceWarning, match="2% of the draws left the range of the surrogate of 'y'"):
        pf.summary(run(y_loglik_mcse=errors))


def test_a_pseudo_marginal_run_is_judged_by_its_refused_proposals_alone():
    ones = np.ones((2, 500))
    assert len(pf.summary(run({"loglik_estimate": ones, "too_fast": ones < 0}, y_loglik_mcse=ones))) == 1
    with pytest.warns(pf.ConvergenceWarning, match="too fast to simulate"):
        pf.summary(run({"loglik_estimate": ones, "too_fast": DRAWS[..., 0] > 0}))


def test_the_plot_draws_the_tables_intervals(sir_fit, plt):
    results = {"frem": sir_fit, "nuts": run()}
    table, axes = pf.compare(results), pf.plot_compare(results)
    assert [panel.get_title("left") for panel in axes] == ["beta", "gamma"]
    ends = [lines.get_segments()[0][:, 0] for panel in axes for lines in panel.collections]
    np.testing.assert_array_equal(ends, table[["lower", "upper"]])
    assert [line.get_xdata()[0] for panel in axes for line in panel.lines] == list(table["estimate"])


def test_names_stay_text(plt):
    name = r"$\nonsense{$ <b>"
    results = {name: run(**{name: DRAWS[..., 1]})}
    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        pf.plot_compare(results)[0].figure.savefig(picture, format="svg")
    assert picture.getvalue().count(r">$\nonsense{$ &lt;b&gt;</text>") == 3
    assert "<b>" not in pf.compare(results)._repr_html_()


def test_the_plot_uses_given_axes_and_marks_what_is_not_determined(sir_fit, plt):
    fit = wrap({"fit": group(sir_fit, "fit").assign(upper=("parameter", [np.inf, 1.0]))}, {})
    axes = plt.subplots(2)[1]
    assert list(pf.plot_compare({"frem": fit}, ax=axes)) == list(axes)
    assert [text.get_text() for text in axes[0].texts] == ["not determined"]
    with pytest.raises(ValueError, match="must hold 2 axes"):
        pf.plot_compare({"frem": fit}, ax=axes[0])


def test_a_pseudo_marginal_chain_without_an_estimate_warns():
    estimates = np.where(np.arange(500) < 5, -np.inf, np.ones((2, 500)))
    with pytest.warns(pf.ConvergenceWarning, match="In 1% of the draws a chain was at a point with no estimate"):
        pf.summary(run({"loglik_estimate": estimates, "too_fast": estimates > 1}))


ROWS = pd.DataFrame({"time": range(6), "X": [30, 22, 17, 11, 9, 6]})
DATES = ROWS.assign(time=pd.date_range("2024-05-01", periods=6))
NOISE = {"noise": {"X": pf.PoissonNoise()}}


def fitted(rows=ROWS, network="X -> 0 @ k", **design):
    return pf.fit_exact(pf.ReactionNetwork(network), pf.Observations(rows, **design), progressbar=False)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"rows": ROWS[:4]}, "6 and 4 measurements. Their `loglik` and `aic` cannot"),
        ({"rows": ROWS.replace({"X": {17: 18}})}, "counts or times differ"),
        ({"rows": ROWS.replace({"time": {5: 6}})}, "counts or times differ"),
        ({"rows": ROWS.replace({"X": {30: 31}})}, "first rows differ"),
        ({"rows": ROWS.assign(path=list("aaabbb"))}, "counts or times differ"),
        ({"rows": ROWS.assign(Y=30 - ROWS["X"]), "network": "X -> Y @ k"}, "6 and 12 measurements"),
        ({"initial": {"X": 40}, "t0": -1}, "takes the first counts as given"),
        ({"rows": DATES, "time_unit": "hours"}, r"unit of time \(days and hours\)"),
    ],
)
def test_results_of_other_data_warn(other, cause, plt):
    results = {"one": fitted(DATES), "other": fitted(**other)}
    for show in (pf.compare, pf.plot_compare):
        with pytest.warns(UserWarning, match=f"The data differ between 'one' and 'other'.*{cause}"):
            show(results)


def test_other_models_noises_and_starts_for_the_same_measurements_do_not_warn():
    results = {
        "plain": fitted(),
        "dates": fitted(DATES),
        "header": fitted(ROWS.rename(columns={"time": "time (d)"})),
        "relabelled": fitted(ROWS[::-1].assign(time=ROWS["time"] + 0.1, path="a")),
        "other law": fitted(network="X => 0 @ k * X * X"),
        "renamed": fitted(network="Y -> Z @ k", columns={"X": "Y"}),
        "no rate in common": fitted(DATES, "X -> 0 @ hourly", time_unit="hours"),
        "noisy": fitted(**NOISE, initial={"X": 30}),
        "uncertain start": fitted(**NOISE, initial={"X": stats.poisson(30)}),
    }
    assert len(pf.compare(results)) == len(results)
    table = pf.compare({"row": results["plain"], "initial": fitted(ROWS[1:], initial={"X": 30}, t0=0)})
    assert table["aic"].iloc[0] == pytest.approx(table["aic"].iloc[1])


@pytest.mark.parametrize("words", [("yr", "years", "Yrs", "y"), ("m", "min", "minutes"), ("wk", "wks", "weeks")])
def test_spellings_of_one_unit_do_not_warn(words):
    pf.compare({word: fitted(ROWS.rename(columns={"time": f"time ({word})"})) for word in words})


@pytest.mark.parametrize(("key", "value"), [("loglik", np.nan), ("loglik", -np.inf), ("loglik_mcse", np.nan)])
def test_no_ratio_test_is_made_without_a_log_likelihood(key, value):
    small = fitted()
    small = wrap({"fit": group(small, "fit").assign({key: value}), "observed_data": group(small, "observed_data")}, {})
    with warnings.catch_warnings(action="ignore"):
        large = fitted(network=["X -> 0 @ k", "0 -> X @ birth"])
    with pytest.warns(pf.ConvergenceWarning, match="no test of 'large' against 'small'"):
        assert pf.compare({"small": small, "large": large})["p_value"].isna().all()
