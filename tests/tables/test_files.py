"""Tables as people save them: each gives the clean file's data, or a message that names the ambiguity."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.cli import main
from pymc_frem.data.binding import bind

NETWORK = pf.ReactionNetwork(["S -> I @ a", "I -> 0 @ b"])
ONE = [["time", "S", "I"], ["0", "1200", "5"], ["0.5", "1100", "80"], ["2", "950", "130"]]
MANY = [["path", *ONE[0]], *([label, *row] for label in ("Köln", "Zürich") for row in ONE[1:])]


def text(rows, separator=",", end="\n", cell=str):
    return "".join(separator.join(map(cell, row)) + end for row in rows)


def long_form(rows):
    keys = len(rows[0]) - 2
    body = [[*row[:keys], name, row[keys + s]] for s, name in enumerate("SI") for row in rows[1:]]
    return [[*rows[0][:keys], "Species", "Count"], *body]


def european(cell):
    return {"0.5": "0,5", "1200": "1.200", "1100": "1.100"}.get(cell, cell)


FORMS = {
    **{
        name: lambda rows, name=name: text(rows).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda rows: text(rows, end="\r\n"),
    "cr": lambda rows: text(rows, end="\r"),
    "tabs": lambda rows: text(rows, "\t"),
    "spaces": lambda rows: text(rows, "   "),
    "semicolons": lambda rows: text(rows, ";"),
    "decimal commas": lambda rows: text(rows, ";", cell=european),
    "quoted decimal commas": lambda rows: text(rows, cell=lambda cell: f'"{european(cell)}"'),
    "thousands": lambda rows: text(rows).replace("1200", '"1,200"').replace("1100", "1 100"),
    "sep line": lambda rows: "sep=|\n" + text(rows, "|"),
    "title": lambda rows: "A time course, second try\nExported 2024-03-01\n\n" + text(rows),
    "padded title": lambda rows: text([["Outbreak", *[""] * (len(rows[0]) - 1)], *rows], ";"),
    "settings above": lambda rows: "Operator,Kim\nRun,3\n\n" + text(rows),
    "empty rows": lambda rows: text([rows[0], [], *rows[1:3], [""] * len(rows[0]), *rows[3:], []]),
    "trailing separator": lambda rows: text(rows, end=",\n"),
    "write.csv": lambda rows: text([['""', *rows[0]], *([f'"{k}"', *row] for k, row in enumerate(rows[1:], 1))]),
    "write.table": lambda rows: text([rows[0], *([f'"{k}"', *row] for k, row in enumerate(rows[1:], 1))], " "),
    "savetxt": lambda rows: "# " + text(rows, " "),
    "padded and recased": lambda rows: text([[f" {name.swapcase()} " for name in rows[0]], *rows[1:]]),
    "code fence": lambda rows: f"```csv\n{text(rows)}```\n",
    "full width": lambda rows: text(rows).translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789."}),
    "full-width commas": lambda rows: text(rows, "，"),
    "invisible marks": lambda rows: text(rows).replace("950", "\u200e950").replace("time", "\u200btime"),
    "long": lambda rows: text(long_form(rows)),
}


def write(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(folder, content, network=NETWORK, **options):
    return bind(network, pf.Observations(write(folder, content), **options))


@pytest.fixture
def checked(tmp_path, capsys):
    def run(path):
        status = main(["check", str(write(tmp_path, NETWORK.text, "model.txt")), str(path), "--json"])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("rows", [ONE, MANY], ids=["one path", "many paths"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file_on_the_command_line(tmp_path, checked, form, rows):
    clean = checked(write(tmp_path, text(rows)))
    assert (clean[0], clean[2]) == (0, "")
    assert "1200" in clean[1]
    status, out, err = checked(write(tmp_path, FORMS[form](rows)))
    assert (status, out) == clean[:2]
    assert "Windows-1252" in err if (form, rows) == ("cp1252", MANY) else err == ""


@pytest.mark.parametrize("rows", [ONE, MANY])
def test_a_workbook_on_the_command_line(tmp_path, checked, rows):
    book = openpyxl.Workbook()
    book.active.append(["Only a note"])
    page = book.create_sheet("counts")
    for row in [["A title"], [], *rows]:
        page.append([float(cell) if cell[0].isdigit() else cell for cell in row])
    book.save(tmp_path / "data.xlsx")
    assert checked(tmp_path / "data.xlsx") == checked(write(tmp_path, text(rows)))


def test_workbooks_that_are_ambiguous_or_damaged(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    for page, last in ((book.active, 4), (book.create_sheet("other"), "=B2-1")):
        for row in (
            ["time", "S", "I"],
            [datetime.datetime(2024, 3, 1), 5, 0],
            [datetime.datetime(2024, 3, 2, 12), last, 1],
        ):
            page.append(row)
    book.save(path)
    with pytest.raises(pf.DataError, match="Choose one with `sheet`"):
        pf.Observations(path)
    with pytest.raises(pf.DataError, match="row 3 has a formula with no saved value"):
        pf.Observations(path, sheet="other")
    assert bind(NETWORK, pf.Observations(path, sheet="Sheet")).time.tolist() == [0, 1.5]
    with pytest.raises(pf.DataError, match="cannot be read as an xlsx"):
        pf.Observations(write(tmp_path, path.read_bytes()[:500], "cut.xlsx"))


@pytest.mark.parametrize(
    ("times", "options", "expected", "unit"),
    [
        (["2024-02-28", "2024-03-01", "2024-03-01T12:00"], {}, [0, 2, 2.5], "days"),
        (["28.02.2024", "01.03.2024", "02.03.2024"], {"time_unit": "hours"}, [0, 48, 72], "hours"),
        (["2/28/2024", "3/1/2024", "3/2/2024"], {}, [0, 2, 3], "days"),
        (["01/02/24", "01/03/24", "02/03/24"], {"dayfirst": True}, [0, 29, 30], "days"),
        (["28 Feb 2024", "1 March 2024", "2 Mar 2024"], {}, [0, 2, 3], "days"),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:00Z"],
            {"time_unit": "h"},
            [0, 1, 3],
            "hours",
        ),
        (["0:00:00", "1:30:00", "36:00:00"], {}, [0, 1.5, 36], "hours"),
        (["0 min", "30 min", "45 min"], {}, [0, 30, 45], "minutes"),
        (["0 h", "720 min", "2 days"], {}, [0, 0.5, 2], "days"),
        (["0 days 00:00:00", "0 days 12:00:00", "P2D"], {}, [0, 0.5, 2], "days"),
    ],
)
def test_dates_and_durations(tmp_path, times, options, expected, unit):
    series = read(
        tmp_path, text([ONE[0], *([time, *row[1:]] for time, row in zip(times, ONE[1:], strict=True))]), **options
    )
    np.testing.assert_allclose(series.time, expected)
    assert series.source._clock.unit == unit


@pytest.mark.parametrize("times", [pd.date_range("2024-01-01", periods=3, freq="2D"), pd.to_timedelta([0, 2, 4], "D")])
def test_the_result_states_the_unit(times):
    data = pd.DataFrame({"time": times, "X": [100, 50, 25]})
    result = pf.fit_exact(pf.ReactionNetwork("X -> 0 @ k"), data, progressbar=False)
    assert result["fit"].attrs["time_unit"] == "days"
    assert float(result["fit"]["estimate"][0]) == pytest.approx(np.log(2) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,S,I\n01/02/2024,5,0\n03/02/2024,4,1\n", "line 2.*day or the month"),
        ("time,S,I\n00:30,5,0\n01:30,4,1\n", "line 2.*h:mm:ss"),
        ("time,S,I\n20240131,5,0\n20240201,4,1\n", "line 2.*may be a date"),
        ("time,S,I\n2024-01-31,5,0\n2024-13-01,4,1\n", "line 3.*not a number, a date"),
        ("time;S;I\n0;2.000;0\n1;1.000;1\n", "line 2.*decimal sign or separate thousands"),
        ('time,S,I\n0,"2,000",0\n1,"1,000",1\n', "line 2.*decimal sign or separate thousands"),
        ("time,S,I\n0,5,0\n0,5,4,1\n", "line 3 has 4 cells.*decimal comma"),
        ("0,5,0\n1,4,1\n", "no header"),
        ("time,S,I\nstart,5,0\n1,5,0\n2,4,1\n", r"line 2.*'start' is not a number\.$"),
        ("time,S,I\n0,5,0\n1\0,4,1\n", "line 3 holds a NUL"),
        ("time,species,count\n0,S,5\n0,I,0\n0,S,4\n", "two states at time 0"),
        ("time,species,count\n0,S,5\n0,I,0\n1,S,4\n1,I,-1\n", "line 5, column 'I'.*negative"),
        ("path,time,S,I\n1,0,5,0\n1,1,4,0\nNA,2,4,0\n", "line 4.*path is missing"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it as xlsx"),
        (b"\x00\x01\x02\x00\x00\xff" * 9, "not a text file"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(pf.DataError, match=message):
        read(tmp_path, content)


def test_an_option_settles_the_decimal_sign(tmp_path):
    assert read(tmp_path, "time;S;I\n0;2.000;0\n1;1.000;1\n", decimal=",").values[:, 0].tolist() == [2000, 1000]


def test_na_is_a_missing_measurement(tmp_path):
    assert np.isnan(read(tmp_path, text(ONE).replace(",80", ",NA")).values[1, 1])


def test_an_absent_row_of_a_long_table_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="not measured, not as 0"):
        assert np.isnan(read(tmp_path, text(long_form(ONE)[:-1])).values[2, 1])


def test_a_row_that_joins_no_path_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="one row.*'Bonn'"):
        assert len(read(tmp_path, text([*MANY, ["Bonn", "5", "6500", "430"]])).ends) == 4


def test_an_exact_match_of_case_wins(tmp_path):
    network = pf.ReactionNetwork("s <-> S @ a, b")
    assert read(tmp_path, "time,S,s\n0,1,9\n1,2,8\n", network).values.tolist() == [[9, 1], [8, 2]]
    with pytest.raises(pf.DataError, match="differ only in letter case"):
        read(tmp_path, "time,AB,x\n0,1,9\n1,2,8\n", pf.ReactionNetwork("Ab <-> aB @ a, b"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_model_text_gets_the_same_care(tmp_path, encoding, end):
    content = f"# Modèle{end}{NETWORK.text}{end}".replace("\nI", end + "I").encode(encoding)
    assert pf.ReactionNetwork.from_file(write(tmp_path, content)) == NETWORK


def test_names_from_a_guessed_code_page_are_flagged(tmp_path):
    path = write(tmp_path, "X -> 0 @ β".encode("cp1253"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        pf.ReactionNetwork.from_file(path)
    assert pf.ReactionNetwork.from_file(path, encoding="cp1253").parameters == ("β",)


@pytest.mark.parametrize("text", ["M\n3\n0\n12\n", '\ufeff"M"\r\n3\r\n0\r\n12\r\n\r\n'])
def test_snapshots_may_be_a_file_of_one_column(tmp_path, text):
    (file := tmp_path / "cells.csv").write_text(text, encoding="utf-8", newline="")
    network = pf.ReactionNetwork(["0 -> M @ make", "M -> 0 @ 1"])
    fit = pf.fit_exact(network, pf.Observations(file, stationary=True), progressbar=False)
    assert fit["fit"]["estimate"].item() == pytest.approx(5.0, rel=1e-4)
