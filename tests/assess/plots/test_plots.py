"""The pictures show the right numbers, on the axes given, with users' names as text."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.assess.plots.contours import falls
from pymc_frem.results.stored import read_result

QUIET = {"random_seed": 1, "progressbar": False}
PLOTS = {
    "predictive": (lambda fit, **options: pf.plot_predictive(fit, until=5, draws=40, **options), 2),
    "paths": (lambda fit, **options: pf.plot_paths(fit, draws=20, **options), 2),
    "meeting": (pf.plot_meeting, 2),
    "chains": (pf.plot_chains, 1),
    "iterates": (pf.plot_iterates, 3),
    "profile": (lambda fit, **options: pf.plot_profile(pf.profile(fit, **QUIET), **options), 2),
    "residuals": (lambda fit, **options: pf.plot_residuals(pf.residuals(fit, draws=100), **options), 2),
}


@pytest.fixture(scope="module")
def fit():
    """Two independent Poisson processes, whose rates are 20 and 10 with 40 and 20 events."""
    table = {"path": r"$\nonsense{$", "time": [0, 1, 2], "_X": [0, 22, 40], "Y": [5, 13, 25]}
    other = {"path": "z", "time": [0, 1e-9], "_X": [1, 1], "Y": [0, 0]}
    data = pd.concat([pd.DataFrame(table), pd.DataFrame(other)])
    return pf.fit_frem(pf.ReactionNetwork(["0 -> _X @ _a", "0 -> Y @ b"]), data, method="accelerated", **QUIET)


def band_at(panel, k, time):
    corners = panel.collections[k].get_paths()[0].vertices
    ends = corners[np.abs(corners[:, 0] - time) <= np.abs(corners[:, 0] - time).min(), 1]
    return [ends.min(), ends.max()]


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_draws_on_the_axes_given(name, fit, plt):
    plot, count = PLOTS[name]
    figure, given = plt.subplots(count)
    assert list(np.ravel(plot(fit, ax=given))) == list(np.ravel(given)) == figure.axes
    assert plt.get_fignums() == [figure.number]
    assert all(panel.has_data() for panel in figure.axes)
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    assert any(f">{text}</text>" in picture.getvalue() for text in ("_X", "_a"))
    with pytest.raises(ValueError, match=f"must hold {count} axes"):
        plot(fit, ax=np.ravel(given)[1:])


def test_bands_hold_the_uncertainty_of_the_estimate_and_the_forecast_starts_at_the_last_row(fit, plt):
    panel, rng = pf.plot_predictive(fit, until=8, draws=1000)[0], np.random.default_rng(1)
    rates = 20 * np.exp(rng.normal(0, 40**-0.5, 100_000))
    for k, time, counts in ((0, 0.5, rng.binomial(22, 0.5, 100_000)), (1, 8, 40 + rng.poisson(6 * rates))):
        np.testing.assert_allclose(
            band_at(panel, k, time), np.quantile(counts, [0.025, 0.975]), atol=0.5 * counts.std()
        )
    assert band_at(panel, 1, 2) == [40, 40]


def test_reconstructed_counts_are_binomial_between_the_rows(fit, plt):
    panel = pf.plot_paths(fit, draws=2000, var_names="_X")[0]
    np.testing.assert_allclose(band_at(panel, 0, 0.5), stats.binom.interval(0.95, 22, 0.5), atol=1)
    assert band_at(panel, 0, 1) == [22, 22]
    assert panel.get_title("left") == r"path $\nonsense{$ of 2"


def test_the_halves_leave_the_data_and_the_bold_ones_meet(sir_fit, plt):
    for panel, name in zip(pf.plot_meeting(sir_fit, interval=2, paths=7), "SIR", strict=True):
        counts, (faint, forward, _, reverse) = sir_fit["observed_data"][name].values, panel.collections
        assert (len(faint.get_segments()), len(forward.get_segments())) == (7, 5)
        for ahead, behind in zip(forward.get_segments(), reverse.get_segments(), strict=True):
            assert [*ahead[0], *behind[0]] == [2, counts[2], 3, counts[3]]
            assert list(ahead[-1]) == list(behind[-1])


def test_the_contours_are_the_likelihoods(fit):
    centre = np.log([20, 10])
    grid, fall = falls(read_result(fit), [0, 1], centre + np.array([[-1.0], [1.0]]), Seed(1))
    off = grid - centre[:, None, None]
    exact = np.tensordot([40, 20], np.expm1(off) - off, 1)
    np.testing.assert_allclose(fall[exact > 2], exact[exact > 2], rtol=0.15)


def test_chains_and_iterates_are_the_results_own(fit, plt):
    seeds, after, last = (markers.get_offsets() for markers in pf.plot_chains(fit).collections[1::2])
    np.testing.assert_array_equal([seeds, after], [fit["starts"][name] for name in ("seed", "phase_one")])
    np.testing.assert_array_equal(last[:, 1], fit["em_trace"]["b"][:, -1])
    own, running = pf.plot_iterates(fit, var_names="b")
    np.testing.assert_array_equal(own.lines[2].get_ydata()[1:], fit["em_trace"]["b"][2])
    assert running.lines[0].get_ydata()[-1] == pytest.approx(fit["fit"]["r_hat"].values[1], abs=1e-3)


def test_hidden_counts_are_forecast_but_do_not_meet(plt):
    data = pf.Observations(pd.DataFrame({"time": [1, 2], "B": [8, 13]}), initial={"A": 20, "B": 0}, t0=0)
    fit = pf.fit_exact(pf.ReactionNetwork("A -> B @ k"), data, **QUIET)
    hidden, _ = pf.plot_predictive(fit, until=3, draws=40)
    assert (hidden.get_ylabel(), band_at(hidden, 1, 2)) == ("A (hidden)", [7, 7])
    assert len(pf.plot_iterates(fit)) == 2
    with pytest.raises(pf.DataError, match="needs every count at both ends"):
        pf.plot_meeting(fit)
    with pytest.raises(ValueError, match="takes two parameters"):
        pf.plot_chains(fit)


@pytest.mark.parametrize(
    ("plot", "options"),
    [
        (pf.plot_predictive, {"until": 1}),
        (pf.plot_predictive, {"path": "nowhere"}),
        (pf.plot_paths, {"var_names": ["b"]}),
        (pf.plot_meeting, {"interval": 3}),
    ],
)
def test_bad_options_are_named(plot, options, fit, plt):
    with pytest.raises(ValueError, match=next(iter(options))):
        plot(fit, **options)
    assert not plt.get_fignums()
