"""What a new process loads, and where it keeps the compiled kernels."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import pymc_frem as pf

SIMULATE = """
import pymc_frem as pf
seen = pf.ReactionNetwork("X -> 0 @ 1").simulate(initial={"X": 5}, times=[100.0])
print(pf.__file__, seen.attrs["events"], pf.kernels.one_path.follow.stats.cache_path, sep="\\n")
"""


def test_a_fit_loads_neither_pymc_nor_plots():
    network = pf.ReactionNetwork("X -> 0 @ k")
    pf.fit_frem(
        network,
        network.simulate({"k": 1}, initial={"X": 50}, times=[0, 1], random_seed=1),
        method="accelerated",
        progressbar=False,
    )
    program = """
import sys
import pandas as pd, pymc_frem as pf
from pymc_frem.kernels import shortcuts, states
import pymc_frem.kernels.states.uniformization
print(shortcuts.awaits_caching(states.uniformization.solve))
network, data = pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [50, 20]})
pf.summary(pf.fit_frem(network, data, random_seed=1))
pf.summary(pf.fit_frem(network, data, method="accelerated", random_seed=1))
print(*(name for name in ("pymc", "pytensor", "arviz") if name in sys.modules))
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False"] + ["arviz"] * version("arviz").startswith("0.")


def test_a_later_fit_compiles_nothing_and_passes_on_no_warning(tmp_path):
    """ArviZ 0.x warns at its first import of a day, of which it keeps a note in the user's cache folder."""
    program = """
import sys
import pandas as pd, pymc_frem as pf
network, data = pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [50, 20]})
pf.summary(pf.fit_frem(network, data, random_seed=1, progressbar=False))
loaded = [name for name in ("numba.np.arraymath", "scipy.linalg", "matplotlib") if name in sys.modules]
"""
    exec(program, {})  # so that the kernels are cached
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path))
    command = [sys.executable, "-W", "error::FutureWarning", "-c", f"{program}print(*loaded)"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert not done.stdout.split() or version("arviz").startswith("0.")  # which imports all three itself


@pytest.mark.parametrize("home", ["writable", "read-only"])
@pytest.mark.slow
def test_a_read_only_install_works(tmp_path, home):
    """A file in the place of each cache folder stops even root from writing there."""
    package = shutil.copytree(Path(pf.__file__).parent, tmp_path / "pymc_frem", ignore=lambda *_: ["__pycache__"])
    for folder in {file.parent for file in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").mkdir() if home == "writable" else (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True, "check": True}
    file, events, cache = subprocess.run([sys.executable, "-c", SIMULATE], **options).stdout.splitlines()
    assert Path(file).parent == package
    assert events == "5"
    assert cache.startswith(str(tmp_path / "home")) if home == "writable" else cache == "None"


@pytest.mark.slow
def test_the_cache_notices_a_change_in_a_kernel_that_another_calls(tmp_path):
    package = shutil.copytree(Path(pf.__file__).parent, tmp_path / "pymc_frem", ignore=lambda *_: ["__pycache__"])
    header = "from pymc_frem.kernels.jit import leaf\n"
    (package / "kernels" / "outer.py").write_text(
        f"{header}from pymc_frem.kernels.inner import inner\n@leaf\ndef outer(): return inner()\n"
    )
    program = "from pymc_frem.kernels.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True, "check": True}
    printed = []
    for answer in (1, 1, 2):
        (package / "kernels" / "inner.py").write_text(f"{header}@leaf\ndef inner(): return {answer}\n")
        printed.append(subprocess.run([sys.executable, "-c", program], **options).stdout.split())
    assert printed == [["1", "0"], ["1", "1"], ["2", "0"]]
