import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_frem import DataError
from pymc_frem.tables.table import read_table


def test_a_csv_row_keeps_its_line_past_blank_lines_and_quoted_breaks(tmp_path):
    file = tmp_path / "counts.csv"
    file.write_bytes('\ufefftime, β ,note\r\n0, 5,"a,\r\nb"\r\n\r\n,,\r\n1,4,\r\n'.encode())
    table = read_table(file)
    assert list(table.columns) == ["time", "β", "note"]
    assert list(table.columns["β"]) == ["5", "4"]
    assert [table.place(row) for row in range(2)] == ["line 2", "line 6"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time,X\n0,5\n1\n", "line 3 has 1 cells, but the header has 2"),
        (b"time,X\n0,5,6\n", "line 2 has 3 cells"),
        (b"time,X,X\n0,5,6\n", "more than one column is called 'X'"),
        (b'time,X\n0,"5\n1,4\n', "line 2 cannot be read as CSV"),
        (b"\xff\xfet\x00i", "not utf-16 text"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    file = tmp_path / "counts.csv"
    file.write_bytes(content)
    with pytest.raises(DataError, match=rf"counts\.csv.*{message}"):
        read_table(str(file))


def test_a_missing_file_is_a_data_error(tmp_path):
    with pytest.raises(DataError, match=r"Cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros((3, 2)), "not ndarray"),
        (None, "not NoneType"),
        (pd.DataFrame([[0, 1, 2]], columns=["time", "X", "X"]), "more than one column is called 'X'"),
        (pd.DataFrame({"time": [0]}, index=pd.Index([1], name="time")), "more than one column is called 'time'"),
        (xr.Dataset(), "no variable"),
        (xr.Dataset({"X": ("time", [1, 2]), "Y": ("other", [1, 2])}), "'Y' has the dims"),
    ],
)
def test_a_bad_source_is_refused(source, message):
    with pytest.raises(DataError, match=message):
        read_table(source)


def test_a_dataset_is_flattened_whatever_the_order_of_its_dims():
    counts = np.array([[1, 2, 3], [4, 5, 6]])
    table = read_table(xr.Dataset({"X": (("path", "time"), counts), "Y": (("time", "path"), counts.T)}))
    assert list(table.columns["X"]) == list(table.columns["Y"]) == [1, 2, 3, 4, 5, 6]
    assert list(table.columns["path"]) == [0, 0, 0, 1, 1, 1]
    assert "time" not in table.columns
    assert table.place(5) == "path index 1, time index 2"
