import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_frem as pf
from pymc_frem.results.containers import group, wrap


def test_the_table_is_the_fit_unrounded(sir_fit):
    table = pf.summary(sir_fit)
    assert isinstance(table, pd.DataFrame)
    assert list(table.index) == ["beta", "gamma"]
    assert list(table) == ["estimate", "se", "lower", "upper", "mcse", "r_hat"]
    for column in table:
        np.testing.assert_array_equal(table[column], sir_fit["fit"][column])
    assert table.attrs["loglik"] == sir_fit["fit"]["loglik"].item()


@pytest.mark.parametrize(
    "show",
    [
        repr,
        str,
        lambda table: table.to_string(),
        lambda table: table.to_html(),
        lambda table: table._repr_html_(),
        lambda table: repr(table[["estimate", "se"]].T),
        lambda table: repr(table["estimate"]),
    ],
)
@pytest.mark.parametrize(("small", "text"), [(1.234e-7, "1.234e-07"), (1.234e-4, "0.0001234")])
def test_a_small_rate_keeps_its_digits_beside_a_large_one(sir_fit, show, small, text):
    fit = group(sir_fit, "fit").assign(estimate=("parameter", [small, 1234.0]))
    shown = show(pf.summary(wrap({"fit": fit}, {}))).replace("<", " ").replace(">", " ").split()
    assert {text, "1234"} <= set(shown)
    assert pd.get_option("display.float_format") is None


def test_the_users_own_format_wins(sir_fit):
    with pd.option_context("display.float_format", "{:.1f}!".format):
        assert "1.6!" in repr(pf.summary(sir_fit))


def test_a_fit_that_did_not_converge_warns_again(sir_fit):
    fit = group(sir_fit, "fit").assign(converged=False).assign_attrs(warnings='["Too few paths."]')
    with pytest.warns(pf.ConvergenceWarning, match="did not converge.\nToo few paths"):
        pf.summary(wrap({"fit": fit}, {}))


def test_other_things_are_refused():
    with pytest.raises(TypeError, match="not dict"):
        pf.summary({})
    with pytest.raises(ValueError, match="no estimates and no posterior"):
        pf.summary(wrap({"prior": xr.Dataset({"k": (("chain", "draw"), [[1.0]])})}, {}))
