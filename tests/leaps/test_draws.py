"""The draws in lanes are quantiles, so they are held to SciPy's on a grid that reaches far into the tails."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_frem.kernels.lanes import WIDTH, load, spread, store
from pymc_frem.kernels.leaps import draws

HALF = np.append(np.geomspace(1e-7, 0.01, 960), np.linspace(0.01, 0.5, 19_040))
GRID = np.append(HALF, 1 - HALF[::-1])


@numba.njit
def quantiles(kind, u, a, b, counter):
    found = np.empty_like(u)
    for block in range(u.size // WIDTH):
        if kind == 0:
            store(found, block, draws.normal(load(u, block)))
        elif kind == 1:
            store(found, block, draws.poisson(load(u, block), spread(a)))
        elif kind == 2:
            store(found, block, draws.binomial(load(u, block), spread(a), spread(b)))
        else:
            store(found, block, draws.unit_gamma(counter, spread(a), spread(0.0) < 1.0))
    return found


def drawn(kind, a=0.0, b=0.0):
    counter = np.random.default_rng(1).integers(2**63, size=(1, WIDTH)).astype(np.uint64)
    return quantiles(kind, GRID, float(a), float(b), counter)


def assert_quantiles(found, law):
    """Each count begins within 0.01 normal scores of where it should, down to a tail of 1e-4, and 0.15 down to 1e-7."""
    score = stats.norm.ppf(GRID)
    low, high = (
        np.where(GRID < 0.5, stats.norm.ppf(law.cdf(k)), stats.norm.isf(law.sf(k))) for k in (found - 1, found)
    )
    off = np.maximum(np.maximum(low - score, score - high), 0.0)
    assert off[np.abs(score) < 3.7].max() < 0.01
    assert off.max() < 0.15


def test_the_normal_quantile():
    np.testing.assert_allclose(drawn(0), stats.norm.ppf(GRID), atol=3e-4)


@pytest.mark.parametrize("mean", [1e-3, 0.7, 13.9, 14.0, 25, 1e3, 1e5])
def test_poisson_quantiles(mean):
    assert_quantiles(drawn(1, mean), stats.poisson(mean))


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (7, 0.9), (27, 0.5), (28, 0.5), (70, 0.2), (500, 0.97), (1e7, 3e-7), (1e9, 0.01)]
)
def test_binomial_quantiles(trials, chance):
    assert_quantiles(drawn(2, trials, chance), stats.binom(int(trials), chance))


def test_sure_counts():
    assert [set(found) for found in (drawn(1), drawn(2, 9, 0), drawn(2, 9, 1), drawn(2, 0, 0.4))] == [
        {0},
        {0},
        {9},
        {0},
    ]


@pytest.mark.parametrize("shape", [0.05, 0.4, 3, 1e6])
def test_gamma_draws(shape):
    assert stats.kstest(drawn(3, shape), stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("mean", [1e-9, 1e-4, 2e-3, 13.9])
def test_rare_counts_keep_their_chances_beyond_the_digits_of_a_single(mean):
    counts = np.arange(40)
    tails = stats.poisson.sf(counts, mean)
    counts, tails = counts[tails > 1e-12], tails[tails > 1e-12]
    margin = 0.01 * np.minimum(tails, 1 - tails)
    for sign, expected in ((1, counts), (-1, counts + 1)):
        u = np.resize(1 - tails - sign * (margin + 3e-6 * (tails > 1e-3)), 2 * WIDTH)
        found = quantiles(1, u, mean, 0.0, np.zeros((1, WIDTH), np.uint64))[: len(counts)]
        np.testing.assert_array_equal(found[u[: len(counts)] > 0], expected[u[: len(counts)] > 0])


@pytest.mark.parametrize("shape", [0.4, 100, 1e11])
def test_the_tails_of_gamma_draws(shape):
    counter = np.random.default_rng(2).integers(2**63, size=(1, WIDTH)).astype(np.uint64)
    found = quantiles(3, np.empty(2**21), shape * 1.0, 0.0, counter)
    low, high = stats.gamma(shape, scale=1 / shape).ppf([1e-3, 1 - 1e-3])
    for beyond in (found < low, found > high):
        assert beyond.sum() == pytest.approx(2**21 / 1000, abs=4.5 * (2**21 / 1000) ** 0.5)
