"""What is refused, or asked about, in `measure`, the starts and their parameters."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.series.writing import as_dataset
from tests.recorded import STUDIES, but

ARRIVALS = pf.ReactionNetwork(["0 -> X @ k"])


def reports(values, **options):
    table = pd.DataFrame({"time": np.arange(len(values)) + 1, "y": values})
    return pf.Observations(table, **{"measure": {"y": "change(X)"}, "t0": 0} | options)


def bound(name, **options):
    study = but(STUDIES[name], options=options)
    return bind(study.network, study.data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[(text, "must be a sum") for text in ("P * D", "P + 1", "exp(P)", "P / D", "P^2", "change(change(P))")],
        ("3", "names no species"),
        ("k * P", "'k', which is no species"),
        ("change(Q)", "'Q', which is no species"),
        ("change(P, D)", "one argument"),
        ("P - P", "needs weights"),
        ("0.3 * P", "fractions"),
        (3, "must be text"),
    ],
)
def test_a_bad_measure_is_refused_by_name(text, message):
    with pytest.raises(pf.DataError, match=f"`measure` for 'y'.*{message}"):
        bound("exact total", measure={"y": text})


def test_a_count_of_what_can_be_negative_is_refused():
    with pytest.raises(pf.DataError, match="can be negative"):
        bound("exact total", measure={"y": "change(P)"}, noise={"y": pf.PoissonNoise()})


def test_a_change_needs_a_time_to_count_from():
    with pytest.raises(pf.DataError, match=r"row 0, column 'y'.*`t0`"):
        bind(ARRIVALS, reports([2, 1], t0=None))


def test_only_a_column_that_never_falls_is_asked_about():
    with pytest.warns(UserWarning, match="'y' never falls. Are these cumulative"):
        bind(ARRIVALS, reports([1, 3, 3, 7, 9, 12]))
    for values in ([1, 3, 4], [1, 3, 4, 7, 9, 8], [0, 0, 0, 0, 0, 1]):
        bind(ARRIVALS, reports(values))


def test_a_range_that_nothing_has_is_asked_about():
    network = pf.ReactionNetwork(["0 -> X @ k", "q in (0, 1)"])
    with pytest.warns(UserWarning, match="range for 'q'"):
        bind(network, reports([2, 1]))
    assert bind(network, reports([2, 1], noise={"y": pf.PoissonNoise("q")})).parameters.high[1] == 1


def test_a_start_by_path_must_match_the_paths():
    with pytest.raises(pf.DataError, match="not among"):
        bound("start by path", initial=pd.DataFrame({"S": 5, "I": 2}, list("abcd")))
    with pytest.raises(pf.DataError, match="'S' is not given exactly"):
        bound("start by path", initial=pd.DataFrame({"S": 5, "I": 2}, list("ab")))


@pytest.mark.parametrize("name", ["start by path", "log-normal", "snapshots of a total", "replicates"])
def test_a_saved_table_keeps_its_likelihood(name):
    study = STUDIES[name]
    saved = as_dataset(bind(study.network, study.data))
    got = pf.loglik(study.network, saved, study.rates, method="exact", cores=1)
    assert got.value == pytest.approx(study.loglik(study.rates.values()), abs=1e-4)


def test_reports_with_no_excess_spread_have_no_size():
    data = reports(np.random.default_rng(1).binomial(12, 0.5, 30), noise={"y": pf.NegativeBinomialNoise("size")})
    with pytest.warns(pf.ConvergenceWarning, match="size runs to inf"):
        pf.fit_exact(ARRIVALS, data, cores=1, progressbar=False)


def test_a_share_may_rest_at_the_top_of_its_range():
    network = pf.ReactionNetwork(["0 -> X @ 5", "rho in (0, 1)"])
    data = reports([9, 4, 8, 7, 12, 3, 8, 6], noise={"y": pf.NegativeBinomialNoise(10, "rho")})
    with pytest.warns(UserWarning, match="rho is 1, the edge of its range"):
        pf.fit_exact(network, data, cores=1, progressbar=False)


def test_a_certain_start_claims_no_slope():
    data = pf.Observations(pd.DataFrame({"time": [1], "X": [6]}), t0=0, initial={"X": "binomial(10, eta)"})
    got = pf.loglik(pf.ReactionNetwork(["X -> 0 @ k"]), data, {"k": 0.5, "eta": 1}, method="exact", cores=1)
    assert got.gradient.isna().tolist() == [False, True]
