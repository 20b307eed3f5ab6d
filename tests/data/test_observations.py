import pickle

import numpy as np
import pandas as pd
import pytest

from pymc_frem import DataError, Observations, ReactionNetwork
from pymc_frem.data.binding import bind

DEATH = ReactionNetwork("X -> 0 @ k")


def frame(**columns):
    return pd.DataFrame({"time": [0, 1], "X": [5, 4]} | columns, index=["first", "second"])


def test_the_source_is_copied_and_survives_pickling():
    source = frame()
    seen = Observations(source)
    source.iloc[0, :] = 99
    for data in (seen, pickle.loads(pickle.dumps(seen)), Observations(seen)):
        series = bind(DEATH, data)
        assert (series.time.tolist(), series.values.tolist()) == ([0, 1], [[5], [4]])


def test_repr_says_what_was_read():
    assert repr(Observations(frame())) == "Observations from the DataFrame: 2 rows on 1 path, times 0 to 1; columns 'X'"


def test_columns_can_be_named_and_renamed():
    source = pd.DataFrame({"day": [1, 0], "dish": ["a", "a"], "cells": [4, 5]})
    series = bind(DEATH, Observations(source, time="day", path="dish", columns={"cells": "X"}))
    assert (series.labels.tolist(), series.values.tolist()) == (["a"], [[5], [4]])


def test_t_is_the_time_only_when_no_column_is_called_time():
    assert bind(DEATH, frame().rename(columns={"time": "t"})).time.tolist() == [0, 1]
    assert bind(ReactionNetwork("X -> t @ k"), frame(t=[7, 8])).values.tolist() == [[5, 7], [4, 8]]


@pytest.mark.parametrize("drop", [True, False])
def test_time_and_path_may_be_in_the_index(drop):
    series = bind(DEATH, frame(path=["a", "a"]).set_index(["path", "time"], drop=drop))
    assert (series.labels.tolist(), series.time.tolist()) == (["a"], [0, 1])


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["10", "2"], [2, 10]),
        (["10.5", "2.5"], [2.5, 10.5]),
        (["b", "007"], ["007", "b"]),
        (["02", "01"], ["01", "02"]),
    ],
)
def test_labels_in_a_file_are_numbers_where_nothing_is_lost(tmp_path, written, labels):
    file = tmp_path / "counts.csv"
    file.write_text("path,time,X\n" + "".join(f"{label},{t},3\n" for label in written for t in (0, 1)))
    assert bind(DEATH, file).labels.tolist() == labels


def test_two_spellings_of_a_number_are_two_paths_with_a_warning():
    with pytest.warns(UserWarning, match=r"'1\.1' and '1\.10' are taken as different paths"):
        assert "2 paths" in repr(Observations(frame(path=["1.1", "1.10"])))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [0, np.nan]}, "row second, column 'time': the time is missing"),
        ({"time": [0, np.inf]}, "row second, column 'time': the time inf is not finite"),
        ({"time": [0, 2**53 + 1]}, "row second, column 'time': .* too large"),
        ({"time": [0, "noon"]}, "row second, column 'time': 'noon' is not a number"),
        ({"time": [False, True]}, "row first, column 'time': 'False' is not a number"),
        ({"path": ["a", None]}, "row second, column 'path': the path is missing"),
        ({"path": [1, np.nan]}, "row second, column 'path': the path is missing"),
        ({"path": ["a", " "]}, "row second, column 'path': the path is missing"),
    ],
)
def test_a_bad_time_or_path_is_named_by_row_and_column(columns, message):
    with pytest.raises(DataError, match=message):
        Observations(frame(**columns))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (frame().drop(columns="time"), {}, "no column is called 'time' or 't'.*'X'"),
        (frame(), {"time": "day"}, "`time` names the column 'day'"),
        (frame(), {"path": "dish"}, "`path` names the column 'dish'"),
        (frame(), {"path": "time"}, "both the time and the path"),
        (frame(), {"columns": ["X"]}, "must map"),
        (frame(), {"columns": {"cells": "X"}}, "has no column 'cells'"),
        (frame(Y=[1, 1]), {"columns": {"Y": "X"}}, "'X' and 'Y' both stand for 'X'"),
        (frame().iloc[:0], {}, "no rows"),
        (Observations(frame()), {"time": "day"}, "Observations already"),
    ],
)
def test_columns_that_cannot_be_found_are_refused(source, options, message):
    with pytest.raises(DataError, match=message):
        Observations(source, **options)


@pytest.mark.parametrize(("text", "message"), [("time,X\n", "no rows")])
def test_a_file_without_a_table_says_so(tmp_path, text, message):
    (tmp_path / "counts.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        Observations(tmp_path / "counts.csv")
