import io
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.txt").write_text("X -> 0 @ k")
    Path("d.csv").write_text("time (h),X\n0,100\n1,50\n2,25\n")

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_fit_prints_the_table_and_saves_the_result(run):
    status, out, err = run("fit m.txt d.csv --output fit.nc --seed 1")
    assert status == 0
    assert "estimate" in out
    assert "converged; time is in h" in out
    assert "R-hat" in err
    assert "R-hat" not in out
    assert pf.summary(az.from_netcdf("fit.nc")).loc["k", "estimate"] == pytest.approx(np.log(2), rel=0.03)


def test_json(run):
    status, out, err = run("fit m.txt d.csv --method exact --json --quiet")
    found = json.loads(out)
    assert (status, err, found["converged"], found["parameters"]["k"]["r_hat"]) == (0, "", True, None)
    assert found["parameters"]["k"]["estimate"] == pytest.approx(np.log(2), rel=1e-3)


def test_simulate_gives_the_library_s_paths(run):
    status, out, _ = run("simulate m.txt --rate k=0.5 --initial X=40 --times 0:0.3:0.1 --paths 2 --seed 3")
    table = pd.read_csv(io.StringIO(out))
    paths = pf.ReactionNetwork("X -> 0 @ k").simulate(
        {"k": 0.5}, initial={"X": 40}, times=[0, 0.1, 0.2, 0.3], paths=2, random_seed=3
    )
    assert (status, table["time"].tolist()) == (0, [0, 0.1, 0.2, 0.3] * 2)
    assert table["X"].tolist() == paths["X"].values.ravel().tolist()


def test_check_shows_the_propensities_and_what_it_read(run):
    Path("d.csv").write_text("day,seen,note\n1,30.5,a\n2,,b\n")
    status, out, err = run("check m.txt d.csv --column seen=X --noise X=normal:sd --initial X=50 --t0 0")
    assert status == 0
    assert "k * X" in out
    assert "2 intervals, of which 2 need a filter; 1 missing" in out
    assert "not used: 'note'" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit none.txt d.csv", "Cannot read none.txt"),
        ("fit d.csv m.txt", "Line 1"),
        ("check m.txt rise.csv", "from time 0 (X = 1) to 1 (X = 2)"),
        ("fit m.txt d.csv --tolerance -1", "positive"),
        ("fit m.txt d.csv --noise X=cauchy", "SPECIES=KIND:ARG"),
        ("fit m.txt d.csv --output no/fit.nc", "Cannot write"),
        ("fit m.txt d.csv --output d.csv", "also the data"),
        ("fit m.txt d.csv --checkpoint m.txt", "some other file"),
        ("simulate m.txt --times 0:1:0", "range like"),
        ("simulate m.txt --times 1", "no value for 'k'"),
        ("", "COMMAND"),
    ],
)
def test_a_mistake_is_a_message_and_code_2(run, line, message):
    Path("rise.csv").write_text("time,X\n0,1\n1,2\n")
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err


def test_a_failed_run_leaves_the_output_alone(run):
    Path("fit.nc").write_text("precious")
    assert run("fit m.txt none.csv -o fit.nc")[0] == 2
    Path("two.txt").write_text("X -> 0 @ a\nX -> 0 @ b")
    status, out, err = run("fit two.txt d.csv -o fit.nc --method exact")
    assert status == 3
    assert "NOT converged" in out
    assert "warning: The data do not determine" in err
    assert Path("fit.nc").read_text() == "precious"
    assert sorted(path.name for path in Path().glob("*fit*")) == ["fit.nc", "fit.unconverged.nc"]


def test_help_imports_no_pymc():
    command = [sys.executable, "-X", "importtime", "-m", "pymc_frem", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[1])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "simulate" in done.stdout
    assert "pymc_frem.cli" in imported
    assert not imported & {"pymc", "pytensor", "arviz", "matplotlib"}


def test_covariates_and_negative_values(run):
    Path("m.txt").write_text("covariates: dose\nb in (-inf, inf)\nX -> 0 @ k * exp(b * dose)")
    Path("c.csv").write_text("path,dose\nlow,0\nhigh,2\n")
    simulate = "simulate m.txt --rate k=1 --rate b=-0.5 --initial X=200 --times 0,1 --seed 1"
    assert pd.read_csv(io.StringIO(run(f"{simulate} --covariate dose=-1.5")[1]))["dose"].tolist() == [-1.5] * 2
    assert run(simulate)[0] == run(f"{simulate} --covariates c.csv -o c.csv")[0] == 2
    assert run(f"{simulate} --covariates c.csv -o d.csv")[0] == 0
    assert json.loads(run("check m.txt d.csv --json")[1])["data"]["dose"] == [2, 2, 0, 0]
    found = json.loads(run("fit m.txt d.csv --method exact --json --start b=-1")[1])["parameters"]["b"]
    assert found["lower"] < -0.5 < found["upper"] < 0


def test_effects_and_what_check_refuses(run):
    Path("d.csv").write_text("path,time,X,site\n1,0,100,A\n1,1,50,A\n2,0,100,B\n2,1,25,B\n")
    found = json.loads(run("fit m.txt d.csv --effect site --on k --method exact --json")[1])["parameters"]
    assert found["k_site_B"]["estimate"] == pytest.approx(np.log(2), rel=1e-3)
    assert run("check m.txt d.csv --on k")[0] == 2
    Path("m.txt").write_text("X -> 0 @ k / N")
    status, _, err = run("check m.txt d.csv")
    assert status == 2
    assert "'k' and 'N' enter the propensities only as a combination" in err
