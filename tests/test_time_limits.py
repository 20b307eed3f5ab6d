"""`max_seconds` on the verbs that follow a fit. A stand-in for the clock ends the time after so many pieces of work."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem import _interrupts
from pymc_frem._workers import Workers

NETWORK = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ 0.2"])
TABLE = pd.DataFrame({"time": [0, 1, 2], "X": [0, 9, 14]})
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.fixture(scope="module")
def fit():
    return pf.fit_frem(NETWORK, TABLE, **QUIET)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda fit: pf.forecast(fit, [3], draws=80, max_seconds=1e6).sizes["draw"], 10),
        (lambda fit: len(pf.sample_bridges(fit, draws=80, max_seconds=1e6)), 10),
        (lambda fit: pf.residuals(fit, max_seconds=1e6).table["tail"].min() >= 2 / 251, True),
        (lambda _: pf.loglik(NETWORK, TABLE, {"a": 9}, method="frem", max_seconds=1e6).mcse < 0.15, True),
    ],
)
def test_the_last_rough_answer_is_returned(fit, call, expected, monkeypatch):
    def all_but_the_whole(self, attempt, effort):
        if effort == 1:
            raise _interrupts.OutOfTime
        return attempt(effort)

    monkeypatch.setattr(_interrupts.Deadline, "call", all_but_the_whole)
    with pytest.warns(pf.ConvergenceWarning, match="reached `max_seconds`"):
        assert call(fit) == expected


def stop_after(count, monkeypatch):
    each = Workers.each

    def some(self, function, tasks, **options):
        if function.__name__ not in ("_side", "_refit"):
            yield from each(self, function, tasks, **options)
            return
        yield from each(self, function, tasks[:count], **options)
        raise _interrupts.OutOfTime

    monkeypatch.setattr(Workers, "each", some)


def test_a_profile_keeps_the_ends_that_were_found(fit, monkeypatch):
    whole = pf.profile(fit, **QUIET)
    stop_after(1, monkeypatch)
    with pytest.warns(pf.ConvergenceWarning, match="reached `max_seconds`"):
        found = pf.profile(fit, max_seconds=1e6, **QUIET)
    np.testing.assert_array_equal(found.loc["a", ["lower", "upper"]], [whole.loc["a", "lower"], np.nan])


def test_a_bootstrap_keeps_the_fits_that_were_done(fit, monkeypatch):
    whole = pf.bootstrap(fit, draws=3, **QUIET)
    stop_after(3, monkeypatch)
    with pytest.warns(pf.ConvergenceWarning, match="only 3 of the 200"):
        pd.testing.assert_frame_equal(pf.bootstrap(fit, max_seconds=1e6, **QUIET), whole)
