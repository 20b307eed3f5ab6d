"""What depends on the linker or on processes, with PyTensor's own settings."""

import os
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_frem as pf
from tests.bayes.models import DATA, NETWORK, ORDERED, assert_exact_posterior, build, hessian, sample, shared


@pytest.fixture(scope="module", autouse=True)
def linker():
    """Overrides the one that turns compiling off."""


@pytest.mark.parametrize(
    ("likelihood", "birth"), [("exact", [1.7]), ("exact", [1.3, 1.7, 2.2]), ("frem", [1.3, 1.7, 2.2])], ids=str
)
@pytest.mark.slow
def test_logp_and_its_gradient_on_both_linkers(likelihood, birth):
    """A surrogate with shared rates is compiled by the other tests here."""
    x, point = pt.vector(shape=(len(birth) + 1,)), np.array([*birth, 0.45])
    with pm.Model() as model:
        rates = {"birth": x[0] if len(birth) == 1 else x[:3], "death": x[-1]}
        y = pf.SRN("y", NETWORK, rates=rates, observed=DATA, likelihood=likelihood, bank_size=4000)
    terms = pm.logp(y, ORDERED[:, 1:].reshape(-1, 1))
    weights = np.linspace(1, 2, 12)  # unequal, so that each term's own derivative counts
    outputs = [terms, slope := pytensor.grad((weights * terms).sum(), x), model["y_loglik_mcse"]]
    outputs += [pytensor.grad(slope[-1], x)] * (likelihood == "exact")
    exact = [
        pf.loglik(NETWORK, DATA[DATA["path"] == path], {"birth": rate, "death": 0.45}, method="exact").value
        for path, rate in zip("abc", np.broadcast_to(birth, 3), strict=True)
    ]
    # A surrogate has no Op of ours, so only its rewritten graph is in doubt.
    for mode in (
        (pytensor.Mode("cvm", "fast_run"), "NUMBA") if likelihood == "exact" else [pytensor.Mode("py", "fast_run")]
    ):
        with pytensor.config.change_flags(cxx=pytensor.config.cxx if likelihood == "exact" else ""):
            function = pytensor.function([x], outputs, mode=mode)
        logp, gradient, error, *second = function(point)
        assert error < 0.2
        np.testing.assert_allclose(logp.reshape(3, 4).sum(axis=1), exact, rtol=0, atol=4 * error + 1e-4)
        steps = 1e-6 * np.eye(len(point))
        differences = [weights @ (function(point + step)[0] - function(point - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
        for own in second:
            differences = [(function(point + step)[1] - function(point - step)[1])[-1] / 2e-6 for step in steps]
            np.testing.assert_allclose(own, differences, rtol=1e-3)


def test_both_linkers_draw_the_same_counts():
    with pm.Model():
        y = pf.SRN("y", NETWORK, rates={"birth": 1.5, "death": 0.4}, observed=DATA)
    plain, compiled = (pm.draw(y, 3, random_seed=1, mode=mode) for mode in ("FAST_COMPILE", "NUMBA"))
    np.testing.assert_array_equal(plain, compiled)
    assert not np.array_equal(compiled[0], compiled[1])


@pytest.fixture
def strict_rounding(monkeypatch):
    """With fast-math, numba's code from PyTensor's cache may round otherwise than the same code freshly compiled."""
    monkeypatch.setenv("PYTENSOR_FLAGS", f"{os.environ['PYTENSOR_FLAGS']},numba__fastmath=False")
    with pytensor.config.change_flags(numba__fastmath=False):
        yield


@pytest.mark.usefixtures("strict_rounding")
@pytest.mark.slow
def test_processes_give_the_same_draws_after_a_fit_in_the_parent():
    model = shared("frem")
    pf.fit_frem(method="accelerated", model=model, cores=2, random_seed=1, progressbar=False)
    step = pm.NUTS(model=model)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("pymc_frem_")]  # those of a pool
    # Each chain compiles its own function for the trace. It runs in the parent, so one run of all variables will do.
    apart = {"cores": 2, "var_names": ["birth"]}
    # One core comes last, as it tunes the parent's own step.
    fork, spawn, alone = (
        sample(model, 20, tune=20, step=step, **options)["posterior"]["birth"].values
        for options in (apart | {"mp_ctx": "fork"}, apart | {"mp_ctx": "spawn"}, {})
    )
    assert np.ptp(alone, axis=1).all()
    np.testing.assert_array_equal(fork, spawn)
    np.testing.assert_array_equal(fork, alone)


@pytest.mark.slow
def test_nutpie_gives_the_exact_posterior():
    run = sample(shared("frem"), cores=2, nuts_sampler="nutpie")
    assert_exact_posterior(run)
    assert run["posterior"]["y_loglik_mcse"].values.min() > 0
    assert list(pf.summary(run).index) == ["birth", "death"]


def test_laplace_of_pymc_extras():
    extras = pytest.importorskip("pymc_extras")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"optimize_method": "trust-ncg", "progressbar": False, "random_seed": 1}
        fit = extras.fit_laplace(model=build("exact"), draws=20, **options)["fit"]
    expected = np.linalg.inv(-hessian(fit["mean_vector"].values))
    np.testing.assert_allclose(fit["covariance_matrix"], expected, rtol=0.01)


def test_importing_the_package_loads_neither_pymc_nor_matplotlib():
    code = "import sys, pymc_frem; print(sorted({'pymc', 'pytensor', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stdout == "[]\n"
