"""The examples run from any folder, and print what the README and the docs rely on."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script as `__main__` in an empty folder. It shares this process, and so the loaded kernels."""

    def run(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def rows(text, label):
    """The numbers of each line that starts with `label`."""
    return [[float(cell) for cell in line.split()] for line in re.findall(rf"^{label} +(\d.*)$", text, re.MULTILINE)]


def test_the_quickstart_recovers_its_rates_as_the_readme_shows(run):
    printed, readme = run("quickstart.py"), (ROOT / "README.md").read_text(encoding="utf-8")
    for name, truth in {"beta": 1.66, "gamma": 0.44}.items():
        [[estimate, se, lower, upper, mcse, _]] = rows(printed, name)
        [[shown, shown_se, *_]] = rows(readme, name)
        assert lower < truth < upper
        assert mcse <= 0.051 * se
        assert estimate == pytest.approx(shown, abs=0.25 * se)
        assert se == pytest.approx(shown_se, rel=0.1)


def test_the_calibration_study_finds_both_fits_alike(run):
    printed = run("studies/calibration.py", "--quick", "--models", "sir")
    assert re.findall(r"^(\w+): 2 data sets, 2 seeds", printed, re.MULTILINE) == ["sir"]
    for fit in ("fit_frem", "fit_exact"):
        assert rows(printed, f"{fit} converged") == [[1, 1]]
        assert rows(printed, f"{fit} raised") == [[0, 0]]
    assert rows(printed, "fit_frem coverage") == rows(printed, "fit_exact coverage")
    assert max(map(max, rows(printed, "largest gap, all"))) < 0.25
    [ratios] = rows(printed, "spread / mcse")
    assert 0 < min(ratios) <= max(ratios) < 5


def test_the_calibration_study_counts_a_fit_that_raises(run, monkeypatch):
    def fit_frem(*_, **__):
        raise RuntimeError("broken")

    monkeypatch.setattr("pymc_frem.fit_frem", fit_frem)
    printed = run("studies/calibration.py", "--quick", "--models", "birth_death")
    assert "data set 2: fit_frem raised RuntimeError('broken')" in printed
    assert rows(printed, "fit_frem raised") == [[1, 1]]
    assert rows(printed, "fit_frem coverage") == rows(printed, "fit_frem converged") == [[0, 0]]


def test_the_events_study_compares_at_no_larger_error(run):
    printed = run("studies/events.py", "--quick")
    found = {
        label: float(error) for label, error in re.findall(r"^  (\S.*?) +error (\S+)  events", printed, re.MULTILINE)
    }
    assert next(iter(found)) == "em"
    assert list(found.values())[-1] <= found["em"]
    assert "share of EM's events at no larger error" in printed


def test_the_benchmarks_run_and_say_what_they_skip(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    printed = run("benchmarks/run.py", "--quick", "throughput", "two_cores", "cranes")
    [ratio] = re.findall(r"sir +seconds .* ratio (\S+), gap", printed)
    assert 0 < float(ratio) < 3
    assert "one core" in printed
    assert "skipped: --data names no folder with whooping_crane/data.csv" in printed
