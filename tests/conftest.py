import warnings

import matplotlib
import pytest

import pymc_frem as pf
from tests.cases import load


@pytest.fixture(scope="session")
def sir_fit():
    """One fit for the tests that only read a result."""
    _, network, data = load("sir")
    return pf.fit_frem(network, data, random_seed=1, progressbar=False)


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
