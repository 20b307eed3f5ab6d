import json
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._checkpoint import Checkpoint
from tests.cases import SYNTHETIC, errors, load

FORMATS = Path(__file__).parent / "formats"
DEATH = pf.ReactionNetwork("X -> 0 @ k")
COUNTS = pd.DataFrame({"time": [0, 1, 2], "X": [50, 31, 20]})
FIRST_TASK, LAST_TASK = "d06ce348203022509a339d08bd172168", "0dd53a850b5532d4f292b896ba664f4b"  # in the stored file
QUIET = {"progressbar": False}

# The command line, in a process that saves after every task, and is killed as soon as its checkpoint has some size.
KILLED = """
import os, signal, sys
from pymc_frem._checkpoint import Checkpoint
from pymc_frem.cli import main

def put(self, *task, usual=Checkpoint.put):
    usual(self, *task)
    self.save()
    if self.path.stat().st_size > 25_000:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.put = put
main(sys.argv[1:])
"""


def assert_same(one, other):
    for name in ("estimate", "se", "mcse", "loglik", "events"):
        np.testing.assert_array_equal(one["fit"][name], other["fit"][name])


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    _, network, data = load("birth_death")
    whole = pf.fit_frem(network, data, method="accelerated", tolerance=0.015, random_seed=5, **QUIET)
    (tmp_path / "model.txt").write_text(network.text)
    path, table = tmp_path / "work", SYNTHETIC / "birth_death" / "data.csv"
    options = ["--method", "accelerated", "--checkpoint", path, "--tolerance", "0.015", "--seed", "5", "--quiet"]
    command = [sys.executable, "-c", KILLED, "fit", tmp_path / "model.txt", table, *options]
    assert subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode == -9
    size = path.stat().st_size
    resumed = pf.fit_frem(network, data, method="accelerated", tolerance=0.015, checkpoint=path, **QUIET)
    assert_same(resumed, whole)  # with the file's seed
    assert path.stat().st_size > size > 25_000


@pytest.mark.parametrize("kind", ["accelerated", "em", "filter"])
def test_work_in_the_checkpoint_is_not_done_again(tmp_path, monkeypatch, kind):
    data = pf.Observations(COUNTS, noise={"X": pf.NormalNoise(2)}, initial={"X": 50}) if kind == "filter" else COUNTS
    options = {"method": "em" if kind == "em" else "accelerated", "random_seed": 1, **QUIET}
    plain, first = (pf.fit_frem(DEATH, data, checkpoint=path, **options) for path in (None, tmp_path / "work"))
    monkeypatch.setattr(Checkpoint, "put", lambda *_: pytest.fail("a task was run again"))
    assert_same(first, plain)
    assert_same(pf.fit_frem(DEATH, data, checkpoint=tmp_path / "work", cores=1, **options), plain)


@pytest.fixture
def stored(tmp_path):
    return shutil.copy(FORMATS / "checkpoint-1.bin", tmp_path / "work")


@pytest.mark.parametrize("options", [{}, {"method": "accelerated"}], ids=str)  # which was the default that wrote it
def test_a_checkpoint_of_format_1_opens(stored, options):
    survival = 51 / 81
    fit = pf.fit_frem(DEATH, COUNTS, checkpoint=stored, **options, **QUIET)["fit"]
    assert json.loads(fit.attrs["settings"])["method"] == "accelerated"
    assert fit.attrs["random_seed"] == "1"
    assert fit["mcse"][0] <= 0.051 * fit["se"][0]
    assert abs(fit["estimate"][0] + np.log(survival)) < 4.5 * fit["mcse"][0] + 1e-4


def opened(path):
    """The file as its own fit would open it, and its tasks' keys."""
    header = json.loads(path.read_bytes().split(b"\n", 3)[2])
    return Checkpoint(path, header["identity"], 0, insist=False), list(header["tasks"])


def test_the_sums_of_format_1_are_read_and_kept_when_it_is_written_again(stored):
    for _ in range(2):
        checkpoint, keys = opened(stored)
        first, last = (checkpoint.get(f"{key}/0") for key in (FIRST_TASK, LAST_TASK))
        assert checkpoint.seed == 1
        assert first[0].tolist() == [-2.252282052058158, -1.9467651119703433]
        assert (first[3].dtype, first[3].tolist()) == (np.int64, [96, 96])
        assert last[-1].tolist() == [[[0.004734513585392001]], [[0.001201583167744742]]]
        checkpoint.put("new", [np.arange(3)])
        checkpoint.save()
    assert len(keys) == 11
    assert opened(stored)[0].get("new")[0].tolist() == [0, 1, 2]


def test_a_fit_answers_from_the_stored_sums(tmp_path):
    options = {"method": "accelerated", "checkpoint": tmp_path / "work", "random_seed": 1, **QUIET}
    honest = pf.fit_frem(DEATH, COUNTS, **options)["fit"]["loglik"].item()
    checkpoint, keys = opened(tmp_path / "work")
    for key in keys:
        logp, *rest = checkpoint.get(key)
        checkpoint.put(key, [logp - 1, *rest])
    checkpoint.save()
    # Each of the two intervals has lost 1.
    assert pf.fit_frem(DEATH, COUNTS, **options)["fit"]["loglik"].item() == pytest.approx(honest - 2, abs=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": COUNTS.assign(X=[50, 31, 21])}, "other data"),
        ({"network": pf.ReactionNetwork("X -> 0 @ 2 * k")}, "other network"),
        ({"tolerance": 0.02}, "other tolerance"),
        ({"initvals": {"k": 1}}, "other initvals"),
        ({"random_seed": 2}, "other random_seed"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(stored, change, cause):
    with pytest.raises(ValueError, match=cause):
        pf.fit_frem(method="accelerated", **{"network": DEATH, "data": COUNTS, "checkpoint": stored, **QUIET, **change})
    assert stored.read_bytes() == (FORMATS / "checkpoint-1.bin").read_bytes()


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-1] + b"\x55", lambda b: b"", lambda b: b"time,X\n"])
def test_a_damaged_checkpoint_is_refused_and_kept(stored, damage):
    stored.write_bytes(content := damage(stored.read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        pf.fit_frem(DEATH, COUNTS, method="accelerated", checkpoint=stored, **QUIET)
    assert stored.read_bytes() == content


def test_a_checkpoint_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        pf.fit_frem(DEATH, COUNTS, method="accelerated", checkpoint=tmp_path / "no" / "work", **QUIET)


@pytest.mark.parametrize("method", ["auto", "accelerated"])
@pytest.mark.parametrize("generation", [0, 1])
def test_results_of_format_1_open_and_go_on_under_either_arviz(generation, method):
    path, case = FORMATS / f"result-1-arviz{generation}.nc", load("birth_death")[0]
    result = az.from_netcdf(path)
    assert {"fit", "posterior", "em_trace", "starts", "intervals", "observed_data"} <= set(result)
    rough = pf.summary(result)
    assert rough["estimate"].tolist() == [0.6801006104004702, 0.04075093124297897]
    assert rough["se"].tolist() == [0.18763590004308764, 0.011168296235030562]
    assert rough.attrs["loglik"] == -89.09880954323621
    assert errors(case, rough["estimate"]).max() < 1
    finer = pf.summary(
        pf.fit_frem(method=method, resume=result if generation else path, tolerance=0.04, random_seed=1, **QUIET)
    )
    assert (finer["mcse"] <= 0.04 * finer["se"]).all()
    assert (finer["mcse"] < rough["mcse"]).all()
    assert errors(case, finer["estimate"]).max() < 0.2
