"""What a posterior records of its SRN: the exact solver's edge, the unit of time and the data."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_frem as pf
from pymc_frem.results.containers import group, wrap
from pymc_frem.results.record import RECORD_SUFFIX
from tests.bayes.models import DATA, NETWORK

NOISY = pf.Observations(DATA[DATA["path"] == "c"], noise={"X": pf.BinomialNoise(0.9)}, initial={"X": 13})
DECAY = pf.ReactionNetwork("X -> 0 @ k")
DAYS = pd.DataFrame({"time": pd.date_range("2024-05-01", periods=4), "X": [30, 22, 17, 11]})


def summary_of(errors):
    draws = np.reshape(errors, (2, -1))
    variables = {"k": np.random.default_rng(1).random(draws.shape), "y_loglik_mcse": draws}
    return pf.summary(wrap({"posterior": xr.Dataset({k: (("chain", "draw"), x) for k, x in variables.items()})}, {}))


@pytest.mark.parametrize("observed", [DATA, NOISY], ids=["exact counts", "noisy counts"])
@pytest.mark.parametrize("powers", [(1, 1), (0, 1)], ids=["both", "death"])
def test_draws_at_the_exact_solvers_edge_warn_and_others_do_not(observed, powers):
    with pm.Model() as model:
        pace = pm.Flat("pace")
        rates = {"birth": 1.5 * np.exp(powers[0] * pace), "death": 0.4 * np.exp(powers[1] * pace)}
        pf.SRN("y", NETWORK, rates=rates, observed=observed, likelihood="exact")
    function = model.compile_fn(model.replace_rvs_by_values([model["y_loglik_mcse"]])[0], point_fn=False)
    error = np.vectorize(lambda pace: float(function(pace)))
    inside, outside = 0.0, 16.0
    assert error(inside) < 1e-9
    assert error(outside) == np.inf
    for _ in range(9):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if error(middle) < np.inf else (inside, middle)
    assert list(summary_of(error(np.linspace(-1, 1, 20))).index) == ["k"]
    cut_off = error(np.linspace(inside - 3, inside - 0.05, 12))
    assert np.isfinite(cut_off).all()
    with pytest.warns(pf.ConvergenceWarning, match="presses on the edge of the exact likelihood of 'y'"):
        summary_of(cut_off)


def test_a_narrow_posterior_short_of_the_edge_does_not_warn_but_one_stand_in_does():
    errors = 0.7e-12 * np.exp(0.05 * np.random.default_rng(1).normal(size=1000))
    assert len(summary_of(errors)) == 1
    errors[0] = np.inf
    with pytest.warns(pf.ConvergenceWarning, match="0.1% are beyond"):
        summary_of(errors)


def test_a_surrogate_warns_if_over_a_hundredth_of_the_draws_have_a_large_error():
    errors = np.linspace(0.01, 0.4, 1000)
    errors[:10] = 3.0
    assert len(summary_of(errors)) == 1
    errors[:30] = 3.0
    with pytest.warns(pf.ConvergenceWarning, match="3% of the draws left the range of the surrogate of 'y'"):
        summary_of(errors)


def drawn(observed, **options):
    with pm.Model() as model:
        pf.SRN("y", DECAY, rates={"k": pm.LogNormal("k", -1, 0.3)}, observed=observed, **options)
    quick = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    return pm.sample(6, tune=0, chains=1, step=pm.Metropolis(model=model), model=model, **quick)


@pytest.mark.filterwarnings("ignore:.*number of samples")
def test_a_saved_posterior_states_its_time_unit_and_knows_its_data(tmp_path):
    drawn(DAYS).to_netcdf(str(tmp_path / "run.nc"))
    run = az.from_netcdf(str(tmp_path / "run.nc"))
    assert run["constant_data"]["y_time_unit"].item() == pf.summary(run).attrs["time_unit"] == "days"
    whole, part = (pf.fit_exact(DECAY, rows, progressbar=False) for rows in (DAYS, DAYS[:3]))
    assert len(pf.compare({"fit": whole, "run": run})) == 2
    with pytest.warns(UserWarning, match="data differ between 'fit' and 'run': they have 3 and 4"):
        pf.compare({"fit": part, "run": run})


@pytest.mark.filterwarnings("ignore:.*number of samples")
def test_a_stored_run_that_took_a_particle_filter_as_exact_warns():
    """Earlier releases had no surrogate of the filter, and named it in the record."""
    run = drawn(DAYS, likelihood="exact")
    constants = group(run, "constant_data")
    label = constants["y" + RECORD_SUFFIX].item().replace('"exact"', '"filter"')
    groups = {
        "posterior": group(run, "posterior"),
        "constant_data": constants.assign_coords({"y" + RECORD_SUFFIX: [label]}),
    }
    with pytest.warns(pf.ConvergenceWarning, match="from one fixed seed"):
        pf.summary(wrap(groups, {}))
