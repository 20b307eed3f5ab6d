"""Tables with more in them than counts give the clean table's data, and say which rows were left out."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.series.writing import as_dataset

DEATH = pf.ReactionNetwork("X -> 0 @ k")
DECAY = pf.ReactionNetwork("X -> Y @ k")


@pytest.fixture
def read(tmp_path):
    def run(content, network=DEATH, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return bind(network, pf.Observations(tmp_path / "data", **options))

    return run


def rows(series):
    return series.time.tolist(), series.values[:, 0].tolist()


@pytest.mark.parametrize("other", ["farm\u00a01", "farm  1", "farm\u30001", "farm\t1", "farm \u200b1", "farm １"])
def test_labels_that_look_alike_are_one_path(read, other):
    series = read(f"path,time,X\nfarm 1,0,9\n{other},1,7\n{other},2,6\nfarm 1,3,4\n")
    assert (series.labels.tolist(), len(series.ends)) == (["farm 1"], 3)


def test_a_label_with_one_spelling_keeps_it(read):
    assert read("path,time,X\na  b,0,9\na  b,1,7\n").labels.tolist() == ["a  b"]


def test_a_stray_byte_does_not_split_a_path(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read("path,time,X\nKöln,0,9\nKöln,1,7\n".encode() + b"K\xf6ln,2,6\n").labels.tolist() == ["Köln"]


def test_digits_of_any_script_are_read_but_not_powers(read):
    assert rows(read("time,X\n２０２４－０１－０１,１２\n2024-01-02,٧\n")) == ([0, 1], [12, 7])
    with pytest.raises(pf.DataError, match="'10²' is not a number"):
        read("time,X\n0,10²\n1,7\n")


@pytest.mark.parametrize(
    ("top", "unit"),
    [
        ("time,X\nh,cells", "hours"),
        ("time,X\n[min],[1]", "minutes"),
        ("time,X\ns,1", "seconds"),
        ("time,X\ndays,", "days"),
        ("day,X\nd,count", "days"),
        ("date,X\n,-", None),
        ("date,X\nyyyy-mm-dd,animals", None),
        ("A title\nTime,X\n-,-", None),
    ],
)
def test_a_row_of_units_is_left_out_and_names_the_unit(read, top, unit):
    with pytest.warns(UserWarning, match=r"line \d is taken as a row of units and left out"):
        series = read(f"{top}\n0,9\n1,7\n")
    assert (rows(series), series.source._clock.unit) == (([0, 1], [9, 7]), unit)


def test_a_header_under_a_title_is_not_a_row_of_units(read):
    assert rows(read("Operator,Kim\nday,X\n0,9\n1,7\n")) == ([0, 1], [9, 7])


@pytest.mark.parametrize(
    "content",
    [
        "time,X\n0,9\n1,7\nTotal,16\n",
        "time,X\n2024-01-01,9\n2024-01-02,7\nSUM:,16\nMean,8\n",
        "path,time,X\na,0,9\na,1,7\nGrand Total,,16\n",
        "path,time,X\na,0,9\na,1,7\na Total,,16\n",
        "path,time,X\na,0,9\na,1,7\nTotal,1,16\n",
        "time,path,X\n0,a,9\n1,a,7\nTotal,,16\n",
        "species,time,count\nX,0,9\nX,1,7\nTotal,,16\n",
    ],
)
def test_a_row_of_totals_is_left_out(read, content):
    with pytest.warns(UserWarning, match="line 4 .* sums up others.* left out"):
        assert rows(read(content)) == ([0, 1], [9, 7])


def test_a_dataframe_loses_its_units_and_totals_too():
    frame = pd.DataFrame({"time": [1, 2], "X": [9, 7]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(UserWarning, match="row Total .* left out"):
        assert rows(bind(DEATH, frame)) == ([1, 2], [9, 7])
    with pytest.warns(UserWarning, match="row 0 is taken as a row of units"):
        assert rows(bind(DEATH, pd.read_csv(io.StringIO("time,X\nh,cells\n1,9\n2,7\n")))) == ([1, 2], [9, 7])


def test_a_whole_path_is_never_left_out_for_its_name(read):
    content = "path,time,X\na,0,9\na,1,7\n{0},0,9\n{0},1,7\n"
    assert len(read(content.format("SD")).ends) == 2
    with pytest.warns(UserWarning, match="'Total' is taken as an independent path"):
        assert len(read(content.format("Total")).ends) == 2


def test_true_and_false_are_counts_unless_larger_ones_stand_beside_them(read):
    assert rows(read("time,X\n0,TRUE\n1,true\n2,False\n")) == ([0, 1, 2], [1, 1, 0])
    for counts, expected in (([True, False], [1, 0]), (pd.array([True, None, False], "boolean"), [1, np.nan, 0])):
        series = bind(DEATH, pd.DataFrame({"time": range(len(counts)), "X": counts}))
        np.testing.assert_array_equal(series.values[:, 0], expected)
    with pytest.raises(pf.DataError, match="'TRUE' is not a number"):
        read("time,X\n0,9\n1,TRUE\n")


@pytest.mark.parametrize("blank", ["", "NA"])
@pytest.mark.parametrize("noise", [None, {"Y": pf.BinomialNoise(0.5)}])
def test_an_empty_column_for_a_mere_product_is_an_absent_one(read, blank, noise):
    series = read(f"time,X,Y\n0,9,{blank}\n1,7,{blank}\n", DECAY, noise=noise)
    assert list(series.kinetics.species) == ["X"]
    assert bind(DECAY, as_dataset(series)).values.tolist() == [[9], [7]]


def test_an_empty_column_for_a_reactant_still_needs_a_start(read):
    with pytest.raises(pf.DataError, match="first count of 'X'"):
        read("time,X,Y\n0,,0\n1,,2\n", DECAY)


def test_a_formula_whose_value_is_empty_text_is_an_empty_cell(read):
    book, plain, saved = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["time", "X"], [0, 9], [1, '=""'], [2, 7], ['=""', '=""']):
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(saved, "w") as target:
        for name in source.namelist():  # Excel marks such a value as text
            target.writestr(name, source.read(name).replace(b'"><f>', b'" t="str"><f>'))
    np.testing.assert_array_equal(read(saved.getvalue()).values[:, 0], [9, np.nan, 7])
    with pytest.raises(pf.DataError, match="row 3 has a formula with no saved value"):
        read(plain.getvalue())
