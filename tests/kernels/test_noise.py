"""Each noise's probabilities against SciPy's, and its derivatives against differences."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_frem.kernels import noise
from tests.general_laws import differences


def rounded(y, mean, sd):
    low, high = (y - 0.5 - mean) / sd if y else -np.inf, (y + 0.5 - mean) / sd
    low, high = (-high, -low) if low > 0 else (low, high)
    return special.logsumexp(special.log_ndtr([high, low]), b=[1, -1])


LAWS = {
    noise.NORMAL: lambda y, x, a, b, c: stats.norm.logpdf(y, b * x, a),
    noise.ROUNDED_NORMAL: lambda y, x, a, b, c: rounded(y, b * x, a),
    noise.POISSON: lambda y, x, a, b, c: stats.poisson.logpmf(y, a * x + b),
    noise.BINOMIAL: lambda y, x, a, b, c: stats.binom.logpmf(y, x, a),
    noise.NEGATIVE_BINOMIAL: lambda y, x, a, b, c: stats.nbinom.logpmf(y, a, a / (a + b * x + c)),
    noise.LOG_NORMAL: lambda y, x, a, b, c: stats.lognorm.logpdf(y, a, scale=b * x + c),
}


def inputs(kind, arguments, y, x):
    seen, states = np.full((1, 1), float(y)), np.full((1, 1), float(x))
    return np.array([kind]), np.array([[arguments]], float), seen, states, np.zeros(1, int)


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize(("y", "x"), [(1, 1), (3, 7), (12, 12), (30, 31), (31, 60), (900, 2000)])
def test_probabilities_and_their_derivatives(kind, y, x):
    def arguments(logs):
        return special.expit(logs) if kind == noise.BINOMIAL else np.exp(logs)

    logs, out = np.array([0.7, -0.4, 0.3]), np.zeros((1, 1, noise.SLOPES))
    value, score, hessian = differences(lambda own: LAWS[kind](y, x, *arguments(own)), logs, 1e-3)
    assert noise.measure_all(*inputs(kind, arguments(logs), y, x))[0] == pytest.approx(value, abs=1e-8)
    noise.add_slopes(*inputs(kind, arguments(logs), y, x), np.zeros(1, int), np.ones(1), out)
    found, fisher, residual = np.split(out[0, 0], [noise.FISHER, noise.RESIDUAL])
    np.testing.assert_allclose(found, score, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(residual - fisher, hessian[np.tril_indices(3)], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("y", [0, 5, 200])
def test_a_huge_size_is_poisson(y):
    found = noise.measure_all(*inputs(noise.NEGATIVE_BINOMIAL, [1e18, 0.5, 0], y, 40))
    assert found[0] == pytest.approx(stats.poisson.logpmf(y, 20), abs=1e-9)


@pytest.mark.parametrize("kind", [noise.POISSON, noise.BINOMIAL, noise.NEGATIVE_BINOMIAL])
def test_nothing_gives_nothing(kind):
    arguments = [0.5, 0.5 * (kind != noise.POISSON), 0]
    assert [noise.measure_all(*inputs(kind, arguments, y, 0))[0] for y in (0, 1, np.nan)] == [0, -np.inf, 0]


@pytest.mark.parametrize("mean", [0, 0.3, 4, 90])
def test_a_rounded_normal_puts_all_below_a_half_on_zero(mean):
    found = [noise.measure_all(*inputs(noise.ROUNDED_NORMAL, [2.5, mean, 1], y, 1))[0] for y in range(130)]
    assert found[0] == pytest.approx(stats.norm.logcdf(0.5, mean, 2.5))
    assert np.exp(found).sum() == pytest.approx(1)
