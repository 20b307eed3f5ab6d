import gc
import os
import warnings

import matplotlib
import pytest

import pymc_frem as pf
from tests.cases import fit_paths, fitted_case

# Groups that compile different kernels come first, so that workers share that work. The slow ones follow, so that none
# is left to run alone at the end.
FIRST = ["bayes", "test_published", "test_filter", "test_ssa", "test_stage_engine", "test_limit", "test_manual"]
FIRST += ["test_examples", "test_jax", "test_compiled", "test_optima", "test_checkpoint", "test_executor", "test_start"]

# PyTensor 2 compiles hundreds of small C modules for these tests, and runs each for a moment. This must be set before
# any other `conftest.py` imports PyTensor, or spawned processes would compile, and so round, otherwise than this one.
os.environ["PYTENSOR_FLAGS"] = f"gcc__cxxflags=-O0,{os.environ.get('PYTENSOR_FLAGS', '')}".rstrip(",")


def pytest_configure(config):
    """The workers of pytest-xdist start after this, and get one BLAS thread each, since they share the cores."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    config.option.loadscopereorder = False  # pytest-xdist would sort the groups by their numbers of tests
    gc.set_threshold(200_000, 20, 100)  # the compilers make millions of objects, which it would search over and over


@pytest.hookimpl(tryfirst=True)  # pytest-xdist reads the marks in the same hook
def pytest_collection_modifyitems(config, items):
    """A file's tests share fixtures, and most of `bayes/` shares models and runs, so each stays on one worker."""
    rank = {}
    for item in items:
        file = item.path.relative_to(config.rootpath)
        group = "bayes" if "bayes" in file.parts and file.stem not in ("test_compiled", "test_jax") else file.stem
        group = item.callspec.params["case"].kind if group == "test_crossing" else group
        item.add_marker(pytest.mark.xdist_group(group))
        rank[item] = FIRST.index(group) if group in FIRST else len(FIRST)
    items.sort(key=rank.get)


@pytest.fixture(scope="session")
def sir_fit():
    """One fit by simulated paths, for the tests that only read a result."""
    return fitted_case("sir", fit_paths)


@pytest.fixture
def plt(monkeypatch):
    matplotlib.use("agg")
    from matplotlib import pyplot

    monkeypatch.setattr(pyplot, "show", lambda: [pyplot.figure(k).canvas.draw() for k in pyplot.get_fignums()])
    yield pyplot
    pyplot.close("all")


@pytest.fixture
def quick(monkeypatch, plt):
    """The quick form of an example or a page of the manual: few draws, and pictures drawn but not shown."""
    import pymc as pm

    sample, bootstrap = pm.sample, pf.bootstrap
    few = {"draws": 40, "tune": 60, "chains": 1, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: sample(**options | few, progressbar=False))
    monkeypatch.setattr(pf, "bootstrap", lambda *fit, **options: bootstrap(*fit, **options | {"draws": 10}))
    # So few draws are rightly complained of.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(samples|draws)", UserWarning)
        yield
