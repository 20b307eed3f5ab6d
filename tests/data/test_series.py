import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_frem import DataError, ReactionNetwork
from pymc_frem.data.binding import bind
from pymc_frem.data.series.writing import as_dataset

DEATH = ReactionNetwork("X -> 0 @ k")
SIR = ReactionNetwork(["S + I -> 2 I @ beta / N", "I -> R @ gamma"], constants={"N": 305})


def contents(series):
    return [array.tolist() for array in (series.labels, series.path, series.time, series.values)]


def test_a_dataset_its_frame_and_its_shuffled_file_give_one_series(tmp_path):
    data = SIR.simulate(
        {"beta": 1.7, "gamma": 0.4}, initial={"S": 300, "I": 5, "R": 0}, times=[0, 0.1, 2], paths=12, random_seed=1
    )
    series = bind(SIR, data)
    assert series.labels.tolist() == list(range(12))
    assert np.array_equal(series.values[:, 1], data["I"].values.ravel())
    data.to_dataframe().sample(frac=1, random_state=1).to_csv(tmp_path / "counts.csv")
    for source in (data.to_dataframe(), tmp_path / "counts.csv", data.transpose()):
        assert contents(bind(SIR, source)) == contents(series)
    assert bind(SIR, data.isel(path=3)).labels.tolist() == [3]


@pytest.mark.parametrize("labels", [[7, 7, 3], [0.5, 0.5, 2.5], ["β", "β", "dish a"]])
@pytest.mark.filterwarnings("ignore:.*these paths have one row")  # such a path is part of the test
def test_a_series_comes_back_from_netcdf(tmp_path, labels):
    series = bind(DEATH, pd.DataFrame({"path": labels, "time": [0, 0.1, 0], "X": [10**15, 4, 2]}))
    as_dataset(series).to_netcdf(tmp_path / "saved.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "saved.nc", engine="h5netcdf")
    assert set(saved.coords) == {"time", "path"}
    assert saved["X"].dims == ("row",)
    for source in (saved, saved.assign_coords(row=range(3)), xr.DataTree(saved)):
        assert contents(bind(DEATH, source)) == contents(series)


@pytest.mark.parametrize(
    "counts",
    [[5.0, 3.0], ["5", "3.0"], ["5e0", 3], pd.array([5, 3], "Int64"), pd.Categorical([5, 3]), np.uint8([5, 3])],
)
def test_whole_numbers_of_any_type_are_counts(counts):
    values = bind(DEATH, pd.DataFrame({"time": [0, 1], "X": counts})).values
    assert values.dtype == float
    assert values.tolist() == [[5], [3]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (-1, "-1 is negative"),
        (2.5, r"2\.5 is not a whole number"),
        (np.inf, "inf is not finite"),
        (10**15 + 1, "larger than the limit"),
        (10**30, "larger than the limit"),
        ("many {}", "'many {}' is not a number"),
        ("1_0", "'1_0' is not a number"),
        (True, "'True' is not a number"),
    ],
)
def test_a_bad_count_is_named_where_it_stood_before_sorting(tmp_path, cell, message):
    source = pd.DataFrame({"time": [1, 0], "X": [5, cell]}, index=[10, 20])
    with pytest.raises(DataError, match=f"the DataFrame, row 20, column 'X': .*{message}"):
        bind(DEATH, source)
    source.to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(DataError, match=rf"counts\.csv, line 3, column 'X': .*{message}"):
        bind(DEATH, tmp_path / "counts.csv")


@pytest.mark.parametrize("counts", [[5, None, 3], pd.array([5, None, 3]), ["5", "", "3"]])
def test_an_empty_cell_is_a_missing_measurement(tmp_path, counts):
    source = pd.DataFrame({"time": [0, 1, 2], "X": counts})
    source.to_csv(tmp_path / "counts.csv", index=False)
    for series in (bind(DEATH, source), bind(DEATH, tmp_path / "counts.csv")):
        np.testing.assert_array_equal(series.values[:, 0], [5, np.nan, 3])
        assert series.known.tolist() == [True, False, True]


def test_only_a_species_that_nothing_depends_on_may_be_absent_without_a_start():
    source = pd.DataFrame({"time": [0, 1], "I": [5, 9], "S": [300, 290], "R": [0, 6]})
    series = bind(SIR, source.drop(columns="R"))
    assert series.kinetics.species == ("S", "I")
    assert series.kinetics.factors(series.values)[0] == pytest.approx([1500 / 305, 5])
    with pytest.raises(DataError, match=r"no column for the species 'S'.*'sus'"):
        bind(SIR, source.rename(columns={"S": "sus"}))
    with pytest.raises(DataError, match="no column for the species 'X'"):
        bind(ReactionNetwork("0 -> X @ k"), source)


def test_unused_columns_share_one_warning_at_the_users_call():
    with pytest.warns(UserWarning, match="not used: 'note', 'Y'") as caught:
        bind(DEATH, pd.DataFrame({"time": [0, 1], "X": [5, 4], "note": ["ok", None], "Y": [-1, 0.5]}))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_repeated_row_is_merged_but_two_states_are_refused():
    source = pd.DataFrame({"path": "a", "time": [1, 0, 1], "X": [4, 5, 4]})
    with pytest.warns(UserWarning, match="row 2 repeats the counts of row 0 at time 1 of path a"):
        assert bind(DEATH, source).values.tolist() == [[5], [4]]
    with pytest.raises(DataError, match=r"two states at time 1 of path a: row 0 \(X = 4\) and row 2 \(X = 3\)"):
        bind(DEATH, source.assign(X=[4, 5, 3]))


@pytest.mark.filterwarnings("ignore:.*these paths have one row")  # such a path is part of the test
def test_some_path_must_have_an_interval():
    source = pd.DataFrame({"path": [1, 2, 2], "time": [0, 0, 1], "X": [5, 5, 4]})
    assert bind(DEATH, source).path.tolist() == [0, 1, 1]
    with pytest.raises(DataError, match="no interval"):
        bind(DEATH, source.iloc[:2])
