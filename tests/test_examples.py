"""The examples run from any folder, and print what the README and the docs rely on."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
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
        assert rows(printed, f"{fit} unconverged") == [[0, 0]]
        assert rows(printed, f"{fit} failed") == [[0, 0]]
    assert rows(printed, "fit_frem coverage") == rows(printed, "fit_exact coverage")
    assert max(map(max, rows(printed, "largest gap"))) < 0.25
    [ratios] = rows(printed, "spread / mcse")
    assert 0 < min(ratios) <= max(ratios) < 5


def test_the_calibration_study_counts_a_fit_that_raises(run, monkeypatch):
    def fit_frem(*_, **__):
        raise RuntimeError("broken")

    monkeypatch.setattr("pymc_frem.fit_frem", fit_frem)
    with pytest.warns(UserWarning, match="2 failed .* RuntimeError: broken"):
        printed = run("studies/calibration.py", "--quick", "--models", "birth_death", "--cores", "1")
    assert rows(printed, "fit_frem failed") == [[1, 1]]
    assert rows(printed, "fit_frem coverage") == [[0, 0]]


@pytest.mark.slow
def test_the_studies_of_forecasts_and_of_precision_run(run, uncompiled):
    printed = run("studies/forecasts.py", "--replicates", "2", "--cores", "1")
    assert len(rows(printed, "cases on day 40")) == 3
    assert min(map(min, [row for day in (18, 24) for row in rows(printed, f"cases on day {day}")[2:]])) >= 0.5
    printed = run("studies/precision.py", "--replicates", "8", "--cores", "1")
    assert 0.4 < table_row(printed, " gamma")[2] < 3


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


def table_row(text, label, after=0):
    """The numbers that follow `label` on the lines that hold it."""
    return [float(cell) for cell in re.findall(rf"{label} +(.*)$", text, re.MULTILINE)[after].split()]


def test_every_example_has_a_test():
    source = Path(__file__).read_text(encoding="utf-8")
    assert [script.name for script in (ROOT / "examples").glob("*.py") if f'run("{script.name}")' not in source] == []


@pytest.fixture
def uncompiled():
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.mark.filterwarnings("ignore:.*RandomVariable:DeprecationWarning")  # from PyMC 6.5's own `Simulator`
@pytest.mark.slow
def test_nuts_and_abc_agree_with_frem(run, quick, uncompiled, monkeypatch):
    import pymc as pm

    sample, few = pm.sample_smc, {"chains": 1, "cores": 1, "compute_convergence_checks": False, "progressbar": False}
    monkeypatch.setattr(pm, "sample_smc", lambda _, **options: sample(30, **options | few))
    printed = run("frem_nuts_abc.py")
    (mle, se, *_), (mean, *_), (rough, sd, *_) = (table_row(printed, own) for own in ("beta +frem", "nuts", "abc"))
    assert mean == pytest.approx(mle, abs=1.5 * se)
    assert rough == pytest.approx(mle, abs=3 * max(sd, se))


@pytest.mark.slow
def test_the_study_of_outbreaks_runs(run):
    printed = run("studies/outbreaks.py", "--replicates", "2", "--cores", "1")
    assert abs(table_row(printed, "^tau")[2]) < 3
    assert "at a lesser optimum: []" in printed


@pytest.mark.slow
def test_the_studies_of_posteriors_run(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    printed = run("studies/posterior.py", "--cases", "birth_death", "eyam")
    assert re.findall(r"^\| birth_death \| (\w+) .* (\w+) \|$", printed, re.MULTILINE) == [
        ("wide", "yes"),
        ("distant", "yes"),
    ]
    assert "skipped: --data names no folder with eyam/case.json" in printed
    assert run("studies/sbc.py", "--replicates", "2").count(" of 2 |") == 6


@pytest.mark.slow
def test_the_groups_differ_as_simulated(run, quick, uncompiled):
    printed = run("groups.py")
    for name, truth in {"control": 1.0, "high": 3.0}.items():
        estimate, se, *_ = table_row(printed, rf"production\[{name}\]")
        assert estimate == pytest.approx(truth, abs=5 * se)


def test_hidden_species_are_reconstructed(run, plt):
    [[estimate, se, _, _, mcse, _]] = rows(run("hidden_species.py"), "gamma")
    assert mcse <= 0.051 * se < 0.051 * estimate / 2
    assert [panel.get_ylabel() for panel in plt.gcf().axes] == ["S (hidden)", "I"]


def test_the_bursts_are_found(run, plt):
    printed = run("choose_model.py")
    assert "The overall test rejects" in printed
    assert table_row(printed, r"burst +bursty .* steady")[0] < 1e-3


def test_the_profile_reaches_further_down_than_the_normal_interval(run, quick):
    normal, profile, bootstrap = rows(run("intervals.py"), "change")
    assert normal[0] == profile[0] == bootstrap[0]
    assert profile[1] < normal[1] < profile[2] < normal[2]


@pytest.mark.slow
def test_halving_the_contacts_spares_most_later_cases(run, plt):
    printed = run("forecast.py")
    usual, halved = (np.array(line.split(), float) for line in re.findall(r"reports .*: \[(.*)\]", printed))
    assert halved[2] < usual[0]
    assert rows(printed, "R0")[0][0] == pytest.approx(1.8, abs=0.2)


def test_the_filter_study_measures_a_gain(run):
    assert float(re.findall(r"gain: (\S+)", run("studies/filter.py", "--quick", "--sd", "3"))[0]) > 0


@pytest.mark.slow
def test_the_papers_tables(tmp_path):
    command = [sys.executable, ROOT / "examples" / "paper" / "run.py", "decay", "wear", "--runs", "1"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "| paper | 1, 5 | 1.35, 10.67 | 3.65, 7.52 |" in printed
    gaps = re.findall(r"^\|  \| (?:published|default) .* (\S+) \|$", printed, re.MULTILINE)
    assert len(gaps) == 4
    assert max(map(float, gaps)) < 0.5
    assert "Skipped: pass the data as --wear" in printed


@pytest.mark.slow
def test_the_hill_law_is_recovered(run):
    printed = run("hill_law.py")
    for name, truth in {"make": 40, "K": 20, "n": 3, "decay": 0.5}.items():
        [[estimate, se, *_]] = rows(printed, name)
        assert abs(estimate - truth) < 3 * se < truth


@pytest.mark.slow
def test_each_age_group_has_its_rate(run):
    printed = run("age_groups.py")
    for name, truth in {"child": 0.7, "adult": 0.5, "senior": 0.3}.items():
        [[estimate, se, *_]] = rows(printed, rf"gamma\[{name}\]")
        assert abs(estimate - truth) < 4 * se < truth


def test_the_mean_wait_is_found(run):
    [[estimate, se, *_]] = rows(run("waiting_times.py"), "Ill")
    assert abs(estimate - 4) < 3 * se < 1


def assert_recovered(printed, **truth):
    for name, value in truth.items():
        [[estimate, se, *_]] = rows(printed, name)
        assert abs(estimate - value) < 3.5 * se < 1.5 * value


def test_the_dilution_is_recovered(run):
    assert_recovered(run("dilutions.py"), grow=0.4, keep=0.2)


def test_the_detection_is_recovered(run):
    assert_recovered(run("detection.py"), present=8, calm=0.8)


def test_the_lockdown_is_found(run):
    [[_, _, lower, upper, *_]] = rows(run("intervention.py"), "lockdown")
    assert lower < 0.3 < upper < 1


def test_the_benchmark_of_laws_gives_a_row_for_each(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    printed = run("benchmarks/run.py", "--quick", "laws")
    assert re.findall(r"^\| (Mass action|Hill|Ricker) \|", printed, re.MULTILINE) == ["Mass action", "Hill", "Ricker"]


@pytest.mark.slow
def test_the_benchmark_of_shared_work_gives_its_rows(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    printed = run("benchmarks/run.py", "--quick", "sharing")
    found = re.findall(r"^\| (16 age groups|Plain counts|Capture rates|Fluorescence)\b", printed, re.MULTILINE)
    assert len(found) == 4


def test_the_benchmark_of_measurements_gives_both_tables(run, monkeypatch, tmp_path):
    """Small made-up cases stand in for the published ones."""
    cells = {"reactions": ["0 -> M @ make", "M -> 0 @ 1"], "observations": {"stationary": True}, "mle": {"make": 5}}
    reports = {"reactions": ["I -> R @ k"], "noise": {"cases": ["NegativeBinomialNoise", 5, "rho"]}, "loglik": None}
    reports["observations"] = {"measure": {"cases": "change(R)"}, "initial": {"I": 40}, "t0": 0}
    for name, facts, table in (
        ("nono_cells", cells, "path,M\n0,3\n1,7\n"),
        ("consett_measles", reports | {"rates": {"k": 0.5, "rho": 0.5}}, "time,cases\n1,9\n2,4\n"),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / "case.json").write_text(json.dumps(facts | {"constants": {}}))
        (tmp_path / name / "data.csv").write_text(table)
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    printed = run("benchmarks/run.py", "--quick", "measurements", "--data", str(tmp_path))
    found = re.findall(r"^\| (Published|Simulated|Bootstrap|Default) \| ([\d,]+) ", printed, re.MULTILINE)
    assert found == [("Published", "2"), ("Simulated", "1,000"), ("Bootstrap", "500"), ("Default", "500")]


@pytest.mark.slow
def test_the_overview_fits_and_draws_four_kinds_of_data(run, plt):
    printed = run("overview.py")
    for name, truth in {"gamma": 0.44, "rho": 0.4, "make": 25, "onset": 0.4}.items():
        [[estimate, se, *_]] = rows(printed, name)
        assert abs(estimate - truth) < 3 * se < truth
    assert [bool(panel.lines) for panel in plt.gcf().axes] == [True] * 4


@pytest.mark.slow
def test_the_benchmark_of_large_counts_finds_both_maxima(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    gaps = re.findall(r"\| (\S+) \| True \|$", run("benchmarks/run.py", "--quick", "large"), re.MULTILINE)
    assert [float(gap) < 0.2 for gap in gaps] == [True, True]


@pytest.mark.slow
def test_many_genes_are_fitted_in_one_call(run):
    printed = run("many_genes.py")
    assert [rows(printed, f"gene {k}")[0][2] for k in range(3)] == pytest.approx([10, 20, 40], rel=0.5)


@pytest.mark.slow
def test_the_planned_experiment_beats_even_counts(run):
    printed = run("plan_experiment.py")
    evenly, best = np.log([rows(printed, name)[0] for name in ("on", "off", "make", "decay")]).sum(axis=0)
    assert best < evenly


@pytest.mark.slow
def test_the_benchmark_of_answers_runs(run):
    assert "failed: 0" in run("benchmarks/answers.py", "--genes", "2")
