"""Covariates in tables, and the mistakes in a model that only its data can show."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.estimation.verdict.identifiability import unidentified

DOSED = pf.ReactionNetwork(["covariates: dose", "X -> 0 @ k * dose"])


def frame(**columns):
    return pd.DataFrame({"path": [0, 0, 0, 1, 1], "time": [1, 2, 4, 1, 3], "X": [9, 7, 4, 8, 5]} | columns)


def read(data, network=DOSED):
    series = bind(network, data)
    assert np.array_equal(bind(network, as_dataset(series)).covariates, series.covariates)
    return series.covariates[:, 0].tolist()


def test_a_value_holds_until_the_next_row():
    data = frame(dose=[1, 3, 99, 2, 99]).iloc[::-1]
    expected = binom.logpmf([7, 4, 5], [9, 7, 8], np.exp(-0.1 * np.array([1, 6, 4])))
    assert pf.loglik(DOSED, data, {"k": 0.1}, method="exact").pointwise == pytest.approx(expected, abs=1e-5)


def test_empty_cells():
    assert read(frame(dose=[None, 2, None, 3, None])) == [2, 2, 2, 3, 3]
    for doses, row in (([1, None, 2, 3, 3], 1), ([1, 1, 1, None, None], 3)):
        with pytest.raises(pf.DataError, match=f"row {row}, column 'dose': the covariate is missing"):
            read(frame(dose=doses))


def test_the_first_row_holds_from_t0():
    assert read(pf.Observations(frame(dose=[1, 2, 3, 4, 5]), t0=0, initial={"X": 10})) == [1, 1, 2, 3, 4, 4, 5]


def test_an_unmeasured_start_keeps_its_own_value():
    data = pf.Observations(frame(X=[None, 7, 4, None, 5], dose=[1, 2, 3, 4, 5]), t0=1, initial={"X": 10})
    assert read(data) == [1, 2, 3, 4, 5]


def test_a_row_may_give_only_a_covariate():
    data = frame(X=[9, None, 4, 8, 5], dose=[1, 3, 3, 2, 2])
    expected = binom.logpmf([4, 5], [9, 8], np.exp(-0.1 * np.array([7, 4]))).sum()
    assert pf.loglik(DOSED, data, {"k": 0.1}, method="exact").value == pytest.approx(expected, abs=1e-5)


def test_the_last_row_of_a_time_holds():
    with pytest.warns(UserWarning, match="merged"):
        assert read(frame(time=[1, 1, 4, 1, 3], X=[9, 9, 4, 8, 5], dose=[1, 2, 3, 4, 5])) == [2, 3, 4, 5]


def test_long_tables():
    network = pf.ReactionNetwork(["covariates: dose", "X -> Y @ k * dose"])
    wide = frame(Y=[0, 2, 5, 0, 3], dose=[1, 2, 3, 4, 5])
    long = wide.melt(["path", "time", "dose"], var_name="species", value_name="count")
    assert read(long, network) == [1, 2, 3, 4, 5]
    assert read(wide.melt(["path", "time"]), network) == [1, 2, 3, 4, 5]
    assert read(long.assign(dose=[None] * 5 + [1, 2, 3, 4, 5]), network) == [1, 2, 3, 4, 5]
    with pytest.raises(pf.DataError, match=r"row 6, column 'dose'.*differs"):
        read(long.assign(dose=[1, 2, 3, 4, 5, 1, 9, 3, 4, 5]), network)


def test_text_truth_and_headers():
    network = pf.ReactionNetwork(['covariates: site ["B", "A"]', "X -> 0 @ k^(site == 1)"])
    assert read(frame(Site=["A", " A", "B", None, "B"]), network) == [1, 1, 0, 0, 0]
    assert read(frame(**{"Dose (mg)": [True, True, False, False, True]})) == [1, 1, 0, 0, 1]
    with pytest.raises(pf.DataError, match=r"row 4.*'C' is not one of the covariate's levels, 'B', 'A'"):
        read(frame(site=[*"AAABC"]), network)
    with pytest.raises(pf.DataError, match=r"'A' is not a number.*with_effects"):
        read(frame(dose="A"))
    with pytest.raises(pf.DataError, match="no column for the covariate 'dose'"):
        read(frame())


def test_a_parameter_named_like_a_column_is_queried():
    with pytest.warns(UserWarning, match="not used"), pytest.warns(UserWarning, match="`covariates: age`"):
        bind(pf.ReactionNetwork("X -> 0 @ k^age"), frame(Age=3))
    with pytest.warns(UserWarning, match="not used") as caught:
        bind(pf.ReactionNetwork(["X -> 0 @ k^age", "age in (0, inf)"]), frame(Age=3))
    assert len(caught) == 1


def model(law):
    real = [f"{name} in (-inf, inf)" for name in ("b1", "b2") if name in law]
    return pf.ReactionNetwork(["time: t", "covariates: u, w, one, year", *real, f"X => 0 @ {law}"])


TABLE = frame(u=[1, 2, 0, 4, 0], w=[3, 5, 0, 9, 0], one=7, year=[2001, 2002, 0, 2004, 0])


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("beta * X / N", "'beta' and 'N' enter"),
        ("(a + b) * X", "'a' and 'b' enter"),
        ("a * X / (b + c * X)", "'a', 'b' and 'c' enter"),
        ("k * X * exp(b1 * one)", "'k' and 'b1' enter.*only one value"),
        ("k * X * exp(b1 * u + b2 * w)", "'k', 'b1' and 'b2' enter"),
        ("k * X * late^(t > 50)", "'late' has no effect.*outside the data's times"),
        ("k * X * (1 + (X > K))", "'K' is inside the comparison"),
        ("k * X * (1 + (t * t > on))", r"time of the step t \* t > on"),
    ],
)
def test_what_cannot_be_estimated_is_named_before_the_fit(law, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.fit_frem(model(law), TABLE, progressbar=False)


@pytest.mark.parametrize(
    "law",
    [
        "hill(X, v, K, n)",
        "mm(X, v, K) + k * X",
        "k * X * exp(-a * X)",
        "k * X^a",
        "k * X * max(0, 1 - X / K)",
        "k * min(X, K)",
        "k * X * late^(t >= 3.99)",
        "k * X * brief^((t > 2.5) * (t < 2.5001))",
        "k * X * (1 + a * sin(t + b1))",
        "k * X * exp(b1 * year + b2 * u^2)",
        "k * X * exp(b1 * u * 1e-9)",
        "k * X / (1 + exp((on - t) / width))",
        "k * X * exp(-((t - b1) / width)^2)",
    ],
)
def test_what_can_be_estimated_is_not_refused(law):
    assert unidentified(bind(model(law), TABLE)) is None
