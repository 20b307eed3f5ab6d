"""Ctrl-C in every verb. The work itself sends the signal and waits to be abandoned, so nothing depends on timing."""

import re
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_frem as pf
from pymc_frem import _interrupts, pipeline
from pymc_frem._interrupts import Abandoned, deferred, halt_flag, on_main_thread
from pymc_frem.kernels import jit, laws

NETWORK = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
TABLE = pd.DataFrame({"time": range(12), "X": [25, 16, 12, 8, 8, 7, 9, 6, 7, 10, 8, 7]})
HIDDEN = pf.Observations(TABLE, noise={"X": pf.BinomialNoise(0.8)}, initial={"X": 30})

RATES, QUIET = {"birth": 4.0, "death": 0.5}, {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _usual_handler():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits it as ignored
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


@pytest.fixture(scope="module")
def fit():
    return pf.fit_frem(NETWORK, HIDDEN, **QUIET)


class Key:
    """Ctrl-C, as pressed once from the thread that does the work. That work is stuck until it is abandoned."""

    def __init__(self):
        self._once, self.abandoned = threading.Lock(), threading.Event()

    def press(self):
        assert not on_main_thread()
        if self._once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
            for _ in range(6000):  # this is reached only if the test fails
                if halt_flag()[0]:
                    return self.abandoned.set()
                time.sleep(0.01)


def srn(data, **options):
    with pm.Model() as model:
        pf.SRN("y", NETWORK, rates={"birth": 2 * pm.LogNormal("half"), "death": 0.5}, observed=data, **options)
    return model


VERBS = {
    "fit_frem": lambda fit, cores: pf.fit_frem(NETWORK, HIDDEN, cores=cores, **QUIET),
    "fit_exact": lambda fit, cores: pf.fit_exact(NETWORK, TABLE, cores=cores, **QUIET),
    "loglik": lambda fit, cores: pf.loglik(NETWORK, HIDDEN, RATES, cores=cores),
    "bridges": lambda fit, cores: pf.loglik(NETWORK, TABLE, RATES, method="frem", cores=cores),
    "particles": lambda fit, cores: pf.loglik(NETWORK, HIDDEN, RATES, method="frem", cores=cores),
    "sample_bridges": lambda fit, cores: pf.sample_bridges(NETWORK, HIDDEN, RATES, cores=cores),
    "simulate": lambda fit, cores: NETWORK.simulate(like=fit, cores=cores),
    "profile": lambda fit, cores: pf.profile(fit, cores=cores, **QUIET),
    "bootstrap": lambda fit, cores: pf.bootstrap(fit, cores=cores, **QUIET),
    "residuals": lambda fit, cores: pf.residuals(fit),
    "log_likelihood": lambda fit, cores: fit["log_likelihood"]["counts"].values,
    "SRN": lambda fit, cores: srn(HIDDEN).logp(),
}


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_answers_while_its_kernel_is_still_busy(verb, cores, fit, monkeypatch):
    key, usual = Key(), jit.off_main_thread
    monkeypatch.setattr(jit, "off_main_thread", lambda *call: usual(lambda: key.press() or usual(*call)))
    answer = None
    with warnings.catch_warnings(record=True) as caught, suppress(KeyboardInterrupt):
        warnings.simplefilter("always")
        answer = VERBS[verb](fit, cores)
    assert key.abandoned.wait(60)
    assert answer is None or "The fit was interrupted" in str(caught[-1].message)
    assert np.isfinite(pf.loglik(NETWORK, TABLE, RATES).value)  # later work is not abandoned with it


def showing(monkeypatch, show):
    monkeypatch.setattr(pipeline, "progress", lambda *_: nullcontext(show))


@pytest.mark.parametrize("thread", [False, True], ids=["main thread", "another"])
@pytest.mark.parametrize("verb", [pf.fit_frem, pf.fit_exact])
def test_max_seconds_returns_what_was_reached(verb, thread, monkeypatch):
    abandoned, clock = threading.Event(), [0.0]

    def show(text):
        if text == "chain 1, step 2":
            clock[0] = 100.0
            for _ in range(6000):  # this is reached only if the test fails
                if halt_flag()[0]:
                    return abandoned.set()
                time.sleep(0.01)

    showing(monkeypatch, show)
    monkeypatch.setattr(_interrupts, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    call = partial(verb, NETWORK, TABLE, max_seconds=99, **QUIET)
    with pytest.warns(pf.ConvergenceWarning, match="reached `max_seconds` after 2"), ThreadPoolExecutor(1) as pool:
        result = pool.submit(call).result() if thread else call()
    assert abandoned.wait(60)
    assert not result["fit"]["converged"]
    assert result["fit"]["estimate"].values.tolist() == [result["em_trace"][name][0, -1] for name in RATES]


def test_max_seconds_that_is_not_reached_changes_nothing(fit):
    pd.testing.assert_frame_equal(pf.summary(pf.fit_frem(NETWORK, HIDDEN, max_seconds=1e4, **QUIET)), pf.summary(fit))


@pytest.mark.parametrize("method", ["accelerated", "em"])
def test_ctrl_c_returns_the_iterates_so_far(method, monkeypatch):
    key = Key()
    showing(monkeypatch, lambda text: re.match("iteration 2|chain 1, step 2", text) and key.press())
    with pytest.warns(pf.ConvergenceWarning, match="interrupted after 2 iterations"):
        result = pf.fit_frem(NETWORK, TABLE, method=method, **QUIET)
    assert key.abandoned.wait(60)
    assert not result["fit"]["converged"]
    assert result["em_trace"]["birth"].shape == (4, 2)
    assert (result["fit"]["estimate"] > 0).all()


def test_ctrl_c_while_the_result_is_built_loses_nothing(fit, monkeypatch):
    usual = pipeline.wrap
    monkeypatch.setattr(pipeline, "wrap", lambda *groups: signal.raise_signal(signal.SIGINT) or usual(*groups))
    pd.testing.assert_frame_equal(pf.summary(pf.fit_frem(NETWORK, HIDDEN, **QUIET)), pf.summary(fit))


def test_a_second_ctrl_c_always_stops_a_fit(monkeypatch):
    monkeypatch.setattr(pipeline, "wrap", lambda *_: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        pf.fit_frem(NETWORK, TABLE, **QUIET)


@pytest.mark.parametrize("moment", range(4))
def test_ctrl_c_is_not_lost_while_handlers_are_swapped(moment, monkeypatch):
    usual, moments = signal.signal, iter(range(4))

    def swap(*arguments):
        next(moments) == moment and signal.raise_signal(signal.SIGINT)
        earlier = usual(*arguments)
        next(moments) == moment and signal.raise_signal(signal.SIGINT)
        return earlier

    with monkeypatch.context() as patch:
        patch.setattr(signal, "signal", swap)
        with pytest.raises(KeyboardInterrupt), deferred():
            pass


@pytest.mark.parametrize("data", [TABLE, HIDDEN], ids=["bridges", "particles"])
def test_abandoned_paths_end_however_many_events_they_would_take(data, monkeypatch):
    """Each path would take hours. The flag is set as the kernel is entered, past every check in Python."""
    pf.loglik(NETWORK, data, RATES, method="frem", random_seed=1)  # which compiles
    ended, usual = threading.Event(), jit.off_main_thread

    def halted(call):
        if call.args and call.func.__self__.__name__ in ("draw", "step"):
            halt_flag()[0] = 1
        return usual(call)

    def task():
        with pytest.raises(Abandoned):
            pf.loglik(NETWORK, data, {"birth": 4e11, "death": 5e10}, method="frem", paths=100, cores=1)
        ended.set()

    monkeypatch.setattr(jit, "off_main_thread", lambda call, *more: usual(call, *more) if more else halted(call))
    threading.Thread(target=task, daemon=True).start()
    assert ended.wait(120)


def test_an_abandoned_compilation_ends():
    def task():
        halt_flag()[0] = 1
        with pytest.raises(Abandoned):
            numba.njit(lambda x: x + 1)(1)
        ended.set()

    ended = threading.Event()
    threading.Thread(target=task).start()
    assert ended.wait(60)


def test_the_kernels_that_run_on_the_main_thread_return_no_arrays(fit):
    """numba calls Python to build an array, and crashes if a signal is handled there."""
    brief = [own for own in vars(laws).values() if type(own) is jit._Brief]
    returned = [signature.return_type for own in brief for signature in own.nopython_signatures]
    assert returned
    assert set(returned) <= {numba.none, numba.boolean, numba.int64, numba.float64}
