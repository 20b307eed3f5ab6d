"""The unit and the origin of time come from what was meant, whichever type or spelling holds it."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_frem as pf
from pymc_frem.data.binding import bind

DEATH = pf.ReactionNetwork("X -> 0 @ k")
RESOLUTIONS = ["s", "ms", "us", "ns"]
DAYS = pd.to_timedelta([0, 1, 2.5], "D")
DATES = pd.Timestamp("2024-05-02") + DAYS
TOKYO = pd.date_range("2024-05-02", periods=3, tz="Asia/Tokyo")
BERLIN = pd.date_range("2024-04-01", periods=3, tz="Europe/Berlin")


def seen(times, column="time", **options):
    return pf.Observations(pd.DataFrame({column: times, "X": 5}), **options)


def rate(times, counts, **options):
    data = pf.Observations(pd.DataFrame({"time": times, "X": counts}), **options)
    fit = pf.fit_exact(DEATH, data, progressbar=False)["fit"]
    return round(float(fit["estimate"][0]), 3), fit.attrs["time_unit"]


def arrow(values):
    pytest.importorskip("pyarrow")
    return pd.Series(values).convert_dtypes(dtype_backend="pyarrow")


HOLDERS = {
    "column": lambda times: pd.DataFrame({"time": times, "X": 5}),
    "objects": lambda times: pd.DataFrame({"time": pd.Series(list(times), dtype=object), "X": 5}),
    "categories": lambda times: pd.DataFrame({"time": pd.Categorical(times), "X": 5}),
    "pyarrow": lambda times: pd.DataFrame({"time": arrow(times), "X": 5}),
    "text": lambda times: pd.DataFrame({"time": pd.array(list(map(str, times)), "string"), "X": 5}),
    "index": lambda times: pd.DataFrame({"X": 5}, times.rename("time")),
    "unnamed index": lambda times: pd.DataFrame({"X": 5, "T": 7}, times),
    "levels": lambda times: pd.DataFrame({"X": 5, "path": "a", "time": times}).set_index(["path", "time"]),
    "xarray": lambda times: xr.Dataset({"X": (("path", "time"), [[5, 5, 5]])}, {"time": times}),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("times", [DAYS, DATES, DATES.tz_localize("Asia/Tokyo")], ids=["durations", "dates", "zoned"])
def test_no_type_or_resolution_sets_the_unit_or_the_origin(holder, times):
    for resolution in RESOLUTIONS:
        t0 = "-1 day" if times is DAYS else "2024-05-01"
        data = pf.Observations(HOLDERS[holder](times.as_unit(resolution)), t0=t0)
        assert (data._time.tolist(), data._clock.unit, data._t0) == ([0, 1, 2.5], "days", -1)


def test_the_rates_of_timedeltas_a_zoned_start_and_weeks():
    assert rate(np.arange(4).astype("m8[D]").astype("m8[s]"), [30, 22, 17, 11]) == (0.322, "days")
    assert rate(TOKYO, [30, 22, 17], initial={"X": 40}, t0="2024-05-01") == (0.288, "days")
    weeks = ["2023-W50", "2023-W51", "2023-W52", "2024-W01", "2024-W02"]
    assert rate(weeks, [100, 74, 55, 41, 30]) == (0.3, "weeks")


def objects(*values):
    return pd.Series(values, dtype=object)


@pytest.mark.parametrize(
    ("times", "asked", "expected", "unit"),
    [
        (objects(dt.timedelta(hours=-6), dt.timedelta(hours=12)), None, [-0.25, 0.5], "days"),
        (objects(dt.timedelta(0), dt.timedelta(hours=12)), None, [0, 0.5], "days"),
        (objects(np.timedelta64(6, "h"), np.timedelta64(720, "m")), None, [0.25, 0.5], "days"),
        (objects(np.timedelta64(1, "M"), np.timedelta64(3, "M")), None, [1, 3], "months"),
        (pd.to_timedelta([0, 1500], "ns"), "us", [0, 1.5], "microseconds"),
        (objects(dt.date(1600, 1, 1), dt.date(2000, 1, 1)), None, [0, 146097], "days"),
        (pd.date_range("2024-03-31", periods=2, tz="Europe/Berlin"), "h", [0, 23], "hours"),
        (pd.period_range("2023-12-31", periods=2, freq="D"), None, [0, 1], "days"),
        (pd.period_range("2023-12-31", periods=2, freq="12h"), None, [0, 0.5], "days"),
        (pd.period_range("2023-12-31", periods=2, freq="W"), None, [0, 1], "weeks"),
        (pd.period_range("2023-12", periods=4, freq="M"), None, [0, 1, 2, 3], "months"),
        (pd.period_range("2023-12", periods=2, freq="Q"), None, [0, 1], "quarters"),
        (pd.period_range("2023", periods=2, freq="Y"), None, [2023, 2024], "years"),
        (pd.period_range("2024", periods=2, freq="Y"), "days", [0, 366], "days"),
        (pd.array([0, 2], "Int64"), None, [0, 2], None),
        (["2020-W52", "2020W53", "2021-W01"], None, [0, 1, 2], "weeks"),
        (["2020-W53-7", "2021-W01-2"], None, [0, 2], "days"),
        (["2023-12", "2024-01", "2024-03"], None, [0, 1, 3], "months"),
        (["2023-12", "2024-01", "2024-03"], "days", [0, 31, 91], "days"),
        (["12/2023", "03/2024"], "years", [0, 0.25], "years"),
        (["Jan 2024", "Feb 2024"], None, [0, 31], "days"),
        (["28-Feb-24", "2024-Mar-01", "2024年3月2日"], None, [0, 2, 3], "days"),
        (["2024-05-01 09:00 GMT+9", "2024-05-01 01:00Z", "2024-05-01 04:00+02"], "h", [0, 1, 2], "hours"),
        (["0", "30 min", "45 mins"], None, [0, 30, 45], "minutes"),
        (["0 h", "1,5 h"], None, [0, 1.5], "hours"),
        (["Day 0", "day 3"], None, [0, 3], "days"),
        (["-0:30:00", "PT1.5H", "2h 15min"], "h", [-0.5, 1.5, 2.25], "hours"),
    ],
)
def test_times_are_counted_as_they_were_meant(times, asked, expected, unit):
    data = seen(times, time_unit=asked)
    assert (data._time.tolist(), data._clock.unit) == (pytest.approx(expected), unit)


@pytest.mark.parametrize(
    ("times", "t0", "options", "expected"),
    [
        *[
            (TOKYO, t0, {}, -1)
            for t0 in ("1 May 2024", "May 1, 2024", "01.05.2024", "20240501", "2024-04-30T15:00Z", dt.date(2024, 5, 1))
        ],
        *[(TOKYO, t0, {}, -1) for t0 in (np.datetime64("2024-05-01"), pd.Period("2024-05-01"), np.int64(-1))],
        (BERLIN, "2024-03-31", {"time_unit": "h"}, -23),
        (arrow, "2024-03-31", {"time_unit": "h"}, -23),
        (DATES, "01/05/2024", {"dayfirst": True}, -1),
        (DATES, "30/04/2024", {}, -2),
        (["02/05/2024", "13/05/2024"], "01/05/2024", {}, -1),
        (["05/02/2024", "05/13/2024"], "05/01/2024", {}, -1),
        *[(DAYS, t0, {}, -0.5) for t0 in (np.timedelta64(-12, "h"), dt.timedelta(hours=-12), "-12 h", "-PT12H")],
        (DAYS, np.timedelta64(-86400 * 10**9, "ns"), {}, -1),
        (["1:00:00", "2:00:00"], "0:30:00", {}, 0.5),
        (["1:00:00", "2:00:00"], dt.time(0, 30), {}, 0.5),
        ([1, 2], "30 min", {"time_unit": "h"}, 0.5),
        (["1,5", "2"], "0,5", {}, 0.5),
        (["2024-W01", "2024-W02"], "2023-W51", {}, -2),
        (["2024-01", "2024-02"], "2023-11", {}, -2),
        (["2024-01", "2024-02"], "2023-11-16", {}, -1.5),
    ],
)
def test_t0_is_read_as_the_times_are(times, t0, options, expected):
    assert seen(arrow(BERLIN) if times is arrow else times, t0=t0, **options)._t0 == expected


def test_a_dataset_keeps_its_zone_and_its_unit():
    assert pf.Observations(HOLDERS["xarray"](BERLIN), t0="2024-03-31", time_unit="h")._t0 == -23
    data = xr.Dataset({"X": ("time", [5, 4])}, {"time": ("time", [1, 2], {"units": "hours since 2024-01-01"})})
    assert pf.Observations(data)._clock.unit == "hours"


@pytest.mark.parametrize(
    ("times", "t0", "message"),
    [
        (DATES, "01/05/2024", "`t0`.*day or the month"),
        (["02/05/2024", "13/05/2024"], "04/30/2024", "`t0` must be"),
        (DATES, "2024-05-01T00:00+09:00", "zone to both"),
        (DATES, "today", "`t0` must be"),
        (DATES, "08:00:00", "time of day"),
        (BERLIN, "2024-03-31 02:30", "skip or show twice"),
        (BERLIN, "2023-10-29 02:30", "skip or show twice"),
        (DAYS, "2024-05-01", "`t0` must be"),
        ([1, 2], np.timedelta64(1, "ns"), "`t0` must be"),
        (["2023-12", "2023-13"], None, "row 1.*2024-W13"),
        (["2023-W52", "2023-W53"], None, "row 1.*no ISO week 53"),
        (["2009-10", "2010-11"], None, "season"),
        (["2024-05-01 10:00 JST", "2024-05-02 10:00 JST"], None, "row 0.*not a number, a date"),
        (pd.to_timedelta([0, None], "D"), None, "row 1.*missing"),
        (pd.PeriodIndex(["2024-01", None], freq="M"), None, "row 1.*missing"),
    ],
)
def test_a_time_that_could_mean_two_things_or_nothing_is_refused(times, t0, message):
    with pytest.raises(pf.DataError, match=message):
        seen(times, t0=t0)


def test_an_assumed_zone_and_a_contradicted_unit_are_reported():
    with pytest.warns(UserWarning, match="in UTC too"):
        assert seen(DATES, t0="2024-05-01T00:00Z")._t0 == -1
    with pytest.warns(UserWarning, match="is in minutes.*not converted"):
        assert seen([0, 30], "time (min)", time_unit="h")._time.tolist() == [0, 30]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([202350, 202351, 202352, 202401, 202402], {}, "weeks or months"),
        ([202352, 202401], {"time_unit": "weeks"}, "weeks or months"),
        ([202401, 202402], {"t0": 202352}, "weeks or months"),
        (["202311", "202312", "202401"], {}, "weeks or months"),
        ([2351, 2352, 2401, 2402], {}, "weeks or months"),
        ([2023364, 2023365, 2024001], {}, "days of the year"),
        (2024 + np.arange(1, 13) / 100, {}, "months"),
        (np.float32([2023.11, 2023.12, 2024.01]), {}, "months"),
        ([2023.51, 2023.52, 2024.01], {}, "weeks"),
        ([2024.8, 2024.9, 2024.11, 2024.12], {}, "months"),
        ([2023.3, 2023.4, 2024.1, 2024.2], {}, "quarters"),
        ([20240131, 20240201], {"time_unit": "days"}, "dates"),
        ([240130, 240131, 240201, 240202], {}, "dates"),
        ([30012024, 31012024, 1022024], {}, "dates"),
        ([202401312300, 202402010100], {}, "dates"),
        ([900, 930, 1000, 1030], {}, "clock times"),
        ([0, 30, 100, 130, 200], {}, "clock times"),
        (["0800", "0900", "1015"], {}, "clock times"),
        ([815, 847, 932, 1005, 1121, 1240, 1318, 1355, 1402, 1533], {}, "clock times"),
        ([9.3, 9.45, 10, 10.15], {}, "clock times"),
        ([93000, 94500, 100000, 101500], {}, "clock times"),
        ([2300, 2330, 0, 30], {}, "start again at row 2"),
        (["22:00:00", "23:00:00", "00:00:00"], {}, "start again at row 2"),
        ([51, 52, 1, 2], {"column": "week"}, "start again at row 2"),
    ],
)
def test_numbers_that_are_a_calendar_or_a_clock_are_reported(times, options, message):
    with pytest.warns(UserWarning, match=message):
        seen(times, **options)


@pytest.mark.parametrize(
    "times",
    [
        range(1950, 2025),
        range(1900, 2030, 10),
        [1950, 1955, 2000, 2005, 2010],
        range(0, 2400, 24),
        range(100, 1000, 50),
        range(0, 2400, 100),
        [0, 15, 30, 45, 100],
        [0, 10, 20, 30, 40, 50, 100, 150, 200],
        [*range(49), 120, 144, 240, 336],
        [0, 0.15, 0.3, 0.45, 1, 2],
        [0, 0.25, 0.5, 1, 1.5, 2],
        [2024, 2024.25, 2024.5, 2024.75],
        [2024.1, 2024.2, 2024.3, 2024.4],
        np.round(2024 + np.arange(1, 7) / 12, 2),
        2024 + np.arange(1, 9) / 365,
        [202401, 202402, 202405],
        range(190000, 210000, 500),
        range(1714521600, 1715521600, 86400),
        [45356, 45360, 45365],
        [24, 12, 6, 0],
        [3, 4, 1, 2],
    ],
)
def test_ordinary_numbers_raise_no_alarm(times):
    for column in ("time", "hours"):
        assert seen(list(times), column)._time.tolist() == sorted(times)  # any warning fails a test


def test_a_clock_that_was_pickled_with_fewer_fields_still_serves():
    data = seen(DATES)
    for name in ("dayfirst", "monthly", "plain"):
        del data._clock.__dict__[name]
    del data._table.__dict__["stamps"]
    loaded = pickle.loads(pickle.dumps(data))
    assert (bind(DEATH, loaded).time.tolist(), loaded._clock.monthly, loaded._table.stamps) == (
        [0, 1, 2.5],
        False,
        None,
    )
