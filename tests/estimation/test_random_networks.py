"""Networks from the survey whose optima lie at edges or on bent ridges, against the survey's own solver."""

import runpy
import warnings
from pathlib import Path

import pytest

SURVEY = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "studies" / "survey.py"))


@pytest.mark.parametrize(
    ("seed", "expected"),
    [
        pytest.param(2202, "right", id="a shape holds a large rate down"),
        pytest.param(3179, "right", id="a weak rate leaves 0 again"),
        pytest.param(8456, "right", id="a rate makes up for a shape that is put at 0"),
        pytest.param(8443, "right", id="a climb stops on the level side of a top"),
        pytest.param(3131, "rightly warned", id="a rate at 0 stays there while its shape moves"),
        pytest.param(5367, "rightly warned", id="a profile is level from end to end"),
        pytest.param(6443, "rightly warned", id="a shape holds its rate far below the floor"),
        pytest.param(2076, "rightly warned", id="a runaway is followed to its end"),
        pytest.param(2184, "rightly warned", id="a shape switches its reaction off"),
        pytest.param(2051, "rightly warned", id="a rate and a shape both lose their effect"),
    ],
)
@pytest.mark.slow
def test_the_fit_is_right_or_says_why_not(seed, expected):
    case = SURVEY["draw"](seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the class says whether they were right
        table = SURVEY["judged"](case, {}, *case.inputs(), seed)
    assert SURVEY["CLASSES"][table["class"].iloc[0]] == expected


@pytest.mark.slow
def test_the_survey_classes_new_data():
    assert SURVEY["survey"](0, {})["class"].tolist() == [0, 0]
