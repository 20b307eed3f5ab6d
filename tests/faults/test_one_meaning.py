"""A name means one thing in laws, noise and start, and a table that may mean something else is asked about."""

import libsbml
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from tests.faults.inputs import ARRIVALS, DECAY, estimates, fit, reports

THINNED = pd.DataFrame({"time": [1, 2, 3], "X": [12, 8, 7]})


def thinned(noise, start=25, **columns):
    return pf.Observations(THINNED.assign(**columns), noise={"X": noise}, initial={"X": start}, t0=0)


@pytest.mark.parametrize(
    "network",
    [
        pf.ReactionNetwork(["rho = 0.9", "X -> 0 @ k"]),
        pf.ReactionNetwork(["half = 0.45", "rho = 2 * half", "X -> 0 @ k"]),
        pf.ReactionNetwork("X -> 0 @ k", constants={"rho": 0.9}),
    ],
)
def test_a_noise_reads_a_constant(network, tmp_path):
    result = fit(network, thinned(pf.BinomialNoise("rho")), draws=10)
    assert pf.summary(result)["estimate"].to_dict() == pytest.approx({"k": 0.457}, abs=0.002)
    result.to_netcdf(tmp_path / "fit.nc")
    assert pf.summary(pf.fit_frem(resume=tmp_path / "fit.nc", progressbar=False)).index.tolist() == ["k"]


@pytest.mark.parametrize(
    ("text", "law"), [("poisson(m)", stats.poisson(30)), ("binomial(50, p)", stats.binom(50, 0.6))]
)
def test_a_start_reads_a_constant(text, law):
    network, noise = pf.ReactionNetwork(["m = 30", "p = 0.6", "X -> 0 @ k"]), pf.BinomialNoise(0.9)
    found = pf.loglik(network, thinned(noise, text), {"k": 0.4}).value
    assert found == pytest.approx(pf.loglik(DECAY, thinned(noise, law), {"k": 0.4}).value, abs=1e-4)


@pytest.mark.parametrize(
    ("lines", "name", "words"),
    [
        (["X -> Y @ k"], "Y", "a species"),
        (["q = Y / 100", "X -> Y @ k"], "q", "a species"),
        (["W = white(1)", "X -> 0 @ k * W"], "W", "a noise in the rates"),
        (["q = 2", "X -> 0 @ k"], "q", "does not suit"),
    ],
)
@pytest.mark.parametrize("place", ["noise", "start"])
def test_what_a_noise_or_start_cannot_read_is_refused(lines, name, words, place):
    given = (pf.BinomialNoise(name), 25) if place == "noise" else (pf.BinomialNoise(0.9), f"binomial(40, {name})")
    with pytest.raises(pf.ModelError, match=words):
        fit(pf.ReactionNetwork(lines), thinned(*given))


def lockdown(lines, table):
    options = {"measure": {"cases": "change(D)"}, "noise": {"cases": pf.PoissonNoise()}, "t0": 0}
    network = pf.ReactionNetwork(["b in (-inf, inf)", *lines])
    return estimates(network, pf.Observations(table, initial={"X": 1000, "D": 0}, **options))["b"]


def test_an_empty_row_that_restarts_a_change_is_asked_about_with_the_way_out():
    table = pd.DataFrame({"time": [1, 2, 2.5, 3, 4, 5, 6], "cases": [181, 148, None, 93, 48, 44, 40]})
    with pytest.warns(UserWarning, match=r"Does it count from time 2\?.*`accumulate`.*`covariates`"):
        lockdown(["covariates: lock", "X -> D @ k * exp(b * lock)"], table.assign(lock=table["time"] >= 2.5))
    meant = lockdown(["time: t", "X -> D @ k * exp(b * (t >= 2.5))"], table.dropna())
    assert meant == pytest.approx(-0.836, abs=0.035)  # 4.5 times the Monte Carlo error that the tolerance allows


def test_weekly_totals_beside_daily_rows_are_asked_about_and_a_missing_report_is_not():
    with pytest.warns(UserWarning, match="although that row's cell is empty"):
        fit(ARRIVALS, reports([*[None] * 6, 70, *[None] * 6, 61, *[None] * 6, 77]))
    assert estimates(ARRIVALS, reports([9, 12, None, 8, 11, None, 10]))["k"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(
    "cases",
    [
        [9, 12, 11, 8, 10, None, None, 31, 9, 12, 8, 11, None, None, 29],
        [None, None, 30, *[None] * 6, 70, *[None] * 4, 50],
    ],
    ids=["weekends", "uneven totals"],
)
def test_other_reports_that_span_empty_cells_are_asked_about(cases):
    with pytest.warns(UserWarning, match="although that row's cell is empty"):
        fit(ARRIVALS, reports(cases))


def test_cumulative_counts_with_a_small_dip_are_asked_about():
    with pytest.warns(UserWarning, match="hardly ever falls. Are these cumulative"):
        fit(ARRIVALS, reports([4, 10, 13, 20, 25, 24, 33, 39, 44, 48, 55, 60]))


@pytest.mark.parametrize(
    "cases", [[1, 3, 2, 6, 9, 17, 20, 38, 49, 85, 110, 180], [2, 5, 14, 33, 71, 118, 160, 189, 201, 187]]
)
def test_a_growing_outbreak_with_a_dip_is_not(cases):
    assert estimates(ARRIVALS, reports(cases))["k"] == pytest.approx(np.mean(cases), rel=0.01)


@pytest.fixture
def in_minutes(tmp_path):
    text = pf.ReactionNetwork(["0 -> X @ k", "X -> 0 @ 0.02"]).to_sbml(rates={"k": 0.2}, initial={"X": 5})
    document = libsbml.readSBMLFromString(text)
    definition = document.getModel().createUnitDefinition()
    definition.setId("minute")
    unit = definition.createUnit()
    unit.initDefaults()
    unit.setKind(libsbml.UNIT_KIND_SECOND)
    unit.setMultiplier(60)
    document.getModel().setTimeUnits("minute")
    (tmp_path / "m.xml").write_text(libsbml.writeSBMLToString(document))
    return pf.ReactionNetwork.from_file(tmp_path / "m.xml", estimate=["k"])


@pytest.mark.parametrize(
    ("column", "times", "unit"),
    [
        ("time (h)", range(4), "hours"),
        ("time_h", range(4), "hours"),
        ("date", pd.date_range("2024-01-01", periods=4), "days"),
    ],
)
def test_an_sbml_file_in_another_unit_of_time_is_asked_about(in_minutes, column, times, unit):
    with pytest.warns(UserWarning, match=f"counts time in minutes, but .* in {unit}"):
        fit(in_minutes, pf.Observations(pd.DataFrame({column: times, "X": [5, 9, 11, 14]}), time=column))
    assert fit(in_minutes, pd.DataFrame({"time (min)": range(4), "X": [5, 9, 11, 14]}))["fit"]["converged"]


def test_a_path_of_weight_0_has_no_effect():
    network = pf.ReactionNetwork(["time: t", "0 -> X @ k * (1 + t)"])
    dates = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-02-01", "2024-02-03"])
    table = pd.DataFrame({"path": list("aabb"), "date": dates, "X": [0, 5, 0, 8], "n": [0, 0, 1, 1]})
    assert estimates(network, pf.Observations(table, weight="n"))["k"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("typed", ["site a", "Site_A", "SiteA"])
def test_a_level_that_is_typed_in_two_ways_is_asked_about(typed):
    with pytest.warns(UserWarning, match="one level, typed in two ways"):
        DECAY.with_effects("site", data=pd.DataFrame({"site": ["Site A", "Site B", typed]}))
    assert len(DECAY.with_effects("site", data=pd.DataFrame({"site": ["A+", "A-", "1.5", "15x"]})).parameters) == 4
