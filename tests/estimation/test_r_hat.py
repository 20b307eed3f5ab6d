import arviz as az
import numpy as np
import pytest

from pymc_frem.estimation.r_hat import drift, r_hat


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(("chains", "n"), [(2, 4), (4, 7), (5, 60)])
def test_r_hat_is_the_papers_formula(chains, n, unit):
    rng = np.random.default_rng(1)
    trace = unit * rng.lognormal(rng.normal(size=(chains, 1, 3)) * [0, 0.3, 3], 0.3, (chains, n, 3))
    between, within = trace.mean(axis=1).var(axis=0, ddof=1), trace.var(axis=1, ddof=1).mean(axis=0)
    np.testing.assert_allclose(r_hat(trace), np.sqrt(((n - 1) / n * within + between) / within))
    assert r_hat(trace)[0] == pytest.approx(float(az.rhat(trace[..., 0] / unit, method="identity")))


@pytest.mark.parametrize("shape", [(1, 10, 2), (4, 3, 2), (4, 0, 2)])
def test_one_chain_or_few_iterates_have_no_r_hat(shape):
    np.testing.assert_array_equal(r_hat(np.random.default_rng(1).random(shape)), [np.nan, np.nan])


def test_chains_that_stand_still_agree_only_if_they_stand_together():
    trace = np.ones((3, 6, 4)) * [2.0, 0.0, 2.0, 2.0]
    trace[0, :, 2] += 1e-13
    trace[0, :, 3] += 1.0
    assert r_hat(trace).tolist() == [1, 1, 1, np.inf]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_broken_iterate_spoils_only_its_own_parameter(bad):
    trace = np.random.default_rng(1).random((3, 6, 2))
    trace[1, 2, 0] = bad
    np.testing.assert_array_equal(r_hat(trace), [np.nan, r_hat(trace[:, :, 1:])[0]])


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_drift_is_the_worst_chains_relative_change_in_the_moving_average(unit):
    trace = unit * np.array([[[99, 1, 2, 3, 4], [0] * 5], [[7, 5, 5, 5, 5], [0] * 5]]).transpose(0, 2, 1)
    np.testing.assert_allclose(drift(trace), [1 / 3, 0])
