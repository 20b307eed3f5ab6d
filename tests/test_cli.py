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
    assert (status, err, found["converged"], found["parameters"]["k"]["r_hat"]) == (0, "", True, 1.0)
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
        ("simulate m.txt --rate k=1", "--times --like is required"),
        ("simulate m.txt --times 1 --like d.csv", "not allowed with"),
        ("simulate m.txt --times 1 --noise X=poisson", "--noise says how to read the table of --like"),
        ("simulate m.txt --times 1 --rate k=1 --initial d.csv", "with data the file of one table"),
        ("simulate m.txt --like d.csv --rate k=1 --paths 2", "cannot be given beside `like`"),
        ("simulate m.txt --like d.csv --rate k=1 -o d.csv", "also the data"),
        ("check m.txt d.csv --noise X=negative-binomial:1,2,3,4", "SPECIES=KIND:ARG"),
        ("check m.txt d.csv --noise X=lognormal", "SPECIES=KIND:ARG"),
        ("check m.txt d.csv --initial X", "give SPECIES=COUNT"),
        ("check m.txt d.csv --initial X=gamma(2)", "like 'poisson(I0)'"),
        ("check m.txt d.csv --initial rise.csv", "needs a column 'path'"),
        ("check m.txt d.csv --column X=seen --measure seen=X*X", "must be a sum"),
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


def test_the_table_says_what_is_not_well_determined(run):
    Path("m.txt").write_text("0 -> X @ often\n0 -> Y @ never")
    Path("d.csv").write_text("time,X,Y\n0,0,0\n10,40,0\n")
    assert "not well determined: never (edge)\n" in run("fit m.txt d.csv --max-seconds 1000")[1]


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


@pytest.mark.parametrize(
    ("text", "noise", "rates"),
    [
        ("negative-binomial:size,0.5", pf.NegativeBinomialNoise("size", 0.5), {"size": 3}),
        ("negative-binomial:4", pf.NegativeBinomialNoise(4), {}),
        ("lognormal:0.1,gain,2", pf.LogNormalNoise(0.1, "gain", 2), {"gain": 7}),
    ],
)
def test_measured_columns_are_checked_and_simulated_as_in_the_library(run, text, noise, rates):
    Path("d.csv").write_text("week,lost\n1,30\n2,\n3,9\n")
    design = f"--time week --measure lost=-change(X) --noise lost={text} --initial X=binomial(200,eta) --t0 0"
    status, out, _ = run(f"check m.txt d.csv {design}")
    assert status == 0
    assert "The column lost measures -change(X)." in out
    assert json.loads(run(f"check m.txt d.csv {design} --json")[1])["unknowns"] == ["k", *rates, "eta"]
    rates = rates | {"k": 0.4, "eta": 0.5}
    given = " ".join(f"--rate {name}={value}" for name, value in rates.items())
    status, out, _ = run(f"simulate m.txt --like d.csv {design} {given} --seed 1")
    options = {"measure": {"lost": "-change(X)"}, "noise": {"lost": noise}, "initial": {"X": "binomial(200, eta)"}}
    like = pf.Observations("d.csv", time="week", t0=0, **options)
    expected = pf.ReactionNetwork("X -> 0 @ k").simulate(rates, like=like, random_seed=1)
    assert (status, out.splitlines()[0]) == (0, "path,time,lost")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["lost"], expected["lost"])


def test_snapshots_are_fitted_and_drawn_again_from_the_saved_fit(run):
    Path("m.txt").write_text("0 -> X @ make\nX -> 0 @ 1")
    Path("d.csv").write_text("path,X\n1,3\n2,5\n3,5\n4,7\n")
    assert "4 rows on 4 path(s): all are snapshots" in run("check m.txt d.csv --stationary")[1]
    status, out, _ = run("fit m.txt d.csv --stationary --json -o fit.nc --seed 1")
    assert (status, json.loads(out)["parameters"]["make"]["estimate"]) == (0, pytest.approx(5, rel=1e-3))
    assert run("simulate m.txt --like fit.nc --seed 1 -o new.csv")[0] == 0
    assert pd.read_csv("new.csv").shape == (4, 3)
    assert run("check m.txt new.csv --stationary")[0] == 0
    assert "remembers its design" in run("simulate m.txt --like fit.nc --t0 0")[2]
    Path("m.txt").write_text("0 -> X @ make\nX -> 0 @ loss")
    assert "up to a common factor" in run("check m.txt d.csv --stationary")[2]


def test_a_table_gives_each_path_its_start(run):
    Path("m.txt").write_text("X -> Y @ k")
    Path("d.csv").write_text("flask,time,X,Y\n01,1,40,60\n02,1,20,30\n")
    Path("s.csv").write_text("flask,X\n02,50\n01,100\n")
    design = "m.txt d.csv --path flask --initial s.csv --t0 0"
    status, out, _ = run(f"fit {design} --initial Y=0 --json --seed 1")
    assert (status, json.loads(out)["parameters"]["k"]["estimate"]) == (0, pytest.approx(-np.log(0.4), rel=1e-3))
    assert "both by itself and in s.csv" in run(f"check {design} --initial X=1")[2]
    assert "also the table of --initial" in run(f"fit {design} --initial Y=0 -o s.csv")[2]
    Path("s.csv").write_text('flask,X,Y\n02,poisson(m),0\n01,"binomial(300, eta)",0\n')
    assert sorted(json.loads(run(f"check {design} --json")[1])["unknowns"]) == ["eta", "k", "m"]


def test_simulate_takes_the_short_forms_of_times_and_paths(run):
    start = "simulate m.txt --rate k=1 --initial X=9 --seed 1"
    assert run(f"{start} --time 0,1 --path=2") == run(f"{start} --times 0,1 --paths 2")
    assert run(f"{start} --time 0,1")[0] == 0


@pytest.fixture
def stages(run):
    Path("s.txt").write_text("Well -> Ill @ a\nIll -> Dead @ d")
    rows = "1,0,1,9,0 1,1,2,9,0 1,2.5,3,9,0 2,0,1,7,1 2,2,1,7,1 2,3,99,7,1 3,0,1,8,1 3,2,3,8,1 4,0,1,5,0 4,1,1,5,0"
    Path("s.csv").write_text("\n".join(["path,time,stage,n,drug", *rows.split()]))
    labels = "--column 1=Well --column 2=Ill --column 3=Dead --column 99=Well,Ill"
    return f"s.csv --state stage --exact Dead --weight n {labels}"


def test_stages_are_fitted_as_in_python_and_the_fit_is_asked_about(run, stages):
    status, out, _ = run(
        f"fit s.txt {stages} --effect drug --on a --hazard-ratios --misread 2:1=0.1 --initial Well -o f.nc --json"
    )
    columns, noise = (
        {1: "Well", 2: "Ill", 3: "Dead", 99: ["Well", "Ill"]},
        {"stage": pf.Misclassification({2: {1: 0.1}})},
    )
    data = pf.Observations(
        "s.csv", state="stage", exact="Dead", weight="n", columns=columns, noise=noise, initial="Well"
    )
    fit = pf.fit_exact(pf.ReactionNetwork.from_file("s.txt").with_effects("drug", on="a"), data, progressbar=False)
    assert status == 0
    ratio = np.exp(pf.summary(fit).loc["a_drug", "estimate"])
    assert json.loads(out)["parameters"]["exp(a_drug)"]["estimate"] == pytest.approx(ratio, rel=0.01)
    found = json.loads(run("transition-matrix f.nc 2 --covariate drug=1 --json")[1])["upper"]["Well"]["Dead"]
    assert found == pytest.approx(
        pf.transition_matrix(fit, 2, covariates={"drug": 1}).loc["upper"]["Dead"]["Well"], rel=0.01
    )
    found = json.loads(run("sojourn f.nc --covariate drug=0 --json")[1])["stages"]["Ill"]["estimate"]
    assert found == pytest.approx(1 / pf.summary(fit).loc["d", "estimate"], rel=0.01)
    assert "estimate Well" in run("transition-matrix f.nc 2 --covariate drug=1")[1]
    assert run("sojourn f.nc")[0] == run("sojourn s.csv")[0] == 2


@pytest.mark.parametrize("start", ["Well", "Well=0.5 --initial Ill=0.5", "first.csv"])
def test_check_shows_how_stages_were_read(run, stages, start):
    Path("first.csv").write_text("path,Well,Ill\n1,1,\n2,0.5,0.5\n3,1,0\n4,1,0\n")
    status, out, _ = run(f"check s.txt {stages} --misread Ill:Well=e --t0 -1 --initial {start}")
    assert status == 0
    assert "The label 99 stands for Well or Ill." in out
    assert "time of an arrival: 2." in out
    assert "add the parameters e." in out
    assert "hidden" not in out


@pytest.mark.parametrize("exact", ["--exact Dead", "--exact-all"])
def test_simulated_stages_can_be_fitted(run, stages, exact):
    design = f"--state stage {exact}"
    draw = f"simulate s.txt {design} --rate a=0.5 --rate d=1 --seed 1"
    assert run(f"{draw} --initial Well --times 0:4:1 --paths 400 -o v.csv")[0] == 0
    assert run(f"{draw} --like v.csv -o w.csv")[0] == 0
    for file in ("v.csv", "w.csv"):
        found = json.loads(run(f"fit s.txt {file} {design} --json")[1])["parameters"]
        assert [found[name]["estimate"] for name in "ad"] == pytest.approx([0.5, 1], rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--misread Ill=0.1", "TRUE:RECORDED"), ("--hazard-ratios", "no hazard ratios"), ("--initial Wel", "'Wel'")],
)
def test_bad_options_for_stages_are_refused(run, stages, options, message):
    status, _, err = run(f"fit s.txt {stages} {options}")
    assert status == 2
    assert message in err
