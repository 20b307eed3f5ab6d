"""The join in O(M) against the sum over all pairs."""

import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_frem.kernels.bridges import join

STATES = {
    "one species": lambda rng, n: rng.poisson(6, (n, 1)),
    "three species": lambda rng, n: rng.poisson(1.5, (n, 3)),
    "conserved total": lambda rng, n: rng.multinomial(9, [0.2, 0.3, 0.5], n),
    "twelve species": lambda rng, n: rng.binomial(1, 0.15, (n, 12)),
    "huge counts": lambda rng, n: 10**15 - rng.poisson(2, (n, 2)) * [1, 2**32],
    "one state": lambda rng, n: np.zeros((n, 2)),
}


def fast(states, log_weight, split, values, shooting=False):
    cell = np.empty(len(states), np.int32)
    cells = join.label(states.T.copy(), log_weight, split, cell)
    kept = cell >= 0
    split, cell, values = int(kept[:split].sum()), cell[kept], values[kept]
    share, mass = np.empty(len(cell)), np.empty(cells)
    total = join.shares(cell, split, cells, log_weight[kept], share, mass)
    covariance, noise = np.zeros((2, values.shape[1], values.shape[1]))
    join.spread_of_sums(cell, split, share, mass, values.T.copy(), covariance, noise)
    return total, share @ values, covariance, noise, join.concentration(cell, split, share, mass, shooting)


@pytest.mark.parametrize("spread", [1.0, 400.0])
@pytest.mark.parametrize("kind", STATES)
def test_the_join_is_the_double_sum(kind, spread):
    rng, n, split = np.random.default_rng(1), 400, 170
    states, values = STATES[kind](rng, n).astype(float), rng.gamma(2.0, size=(n, 3))
    log_weight = np.where(rng.random(n) < 0.1, -np.inf, rng.normal(-2000, spread, n))
    meet = (states[:split, None] == states[split:]).all(axis=2)
    pairs = np.where(meet, log_weight[:split, None] + log_weight[split:], -np.inf)
    weight, sums = np.exp(pairs - logsumexp(pairs)), values[:split, None] + values[split:]
    expected = np.einsum("ik,ika->a", weight, sums)
    off = sums - expected
    by_path = np.vstack([np.einsum("ik,ika->ia", weight, off), np.einsum("ik,ika->ka", weight, off)])

    total, mean, covariance, noise, concentration = fast(states, log_weight, split, values)
    assert total == pytest.approx(logsumexp(pairs), abs=1e-9)
    np.testing.assert_allclose(mean, expected, rtol=1e-9)
    np.testing.assert_allclose(covariance, np.einsum("ik,ika,ikb->ab", weight, off, off), atol=1e-9)
    np.testing.assert_allclose(noise, by_path.T @ by_path, atol=1e-9)
    squares = [(part**2).sum() for part in (weight.sum(axis=1), weight.sum(axis=0), weight)]
    assert concentration == pytest.approx(squares[0] + squares[1] - squares[2])
    assert fast(states, log_weight, split, values, shooting=True)[4] == pytest.approx(squares[0])


def test_rows_without_a_partner_or_a_weight_get_no_cell():
    states = np.array([[1.0], [2], [3], [4], [1], [2], [3], [5], [1]])
    log_weight = np.array([0, -np.inf, 0, 0, 0, 0, np.nan, 0, 0])
    cell = np.empty(9, np.int32)
    assert join.label(states.T.copy(), log_weight, 4, cell) == 1
    assert cell.tolist() == [0, -1, -1, -1, 0, -1, -1, -1, 0]


def test_halves_that_never_meet_have_no_weight():
    assert fast(np.arange(6.0)[:, None], np.zeros(6), 3, np.ones((6, 1)))[0] == -np.inf


def test_the_errors_match_the_spread_over_repeats():
    rng, half, repeats = np.random.default_rng(2), 600, 500
    runs = []
    for _ in range(repeats):
        states = rng.poisson(np.repeat([5.0, 9.0], half))[:, None].astype(float)
        values = np.hstack([states, np.zeros_like(states)]) + rng.normal(size=(2 * half, 2))
        runs.append(fast(states, rng.normal(0, 0.5, 2 * half), half, values))
    totals, means, _, noise, concentration = map(np.array, zip(*runs, strict=True))
    allowed = 4.5 * np.sqrt(2 / repeats)  # standard errors of a variance
    np.testing.assert_allclose(np.diag(noise.mean(axis=0)), means.var(axis=0), rtol=allowed)
    assert concentration.mean() - 2 / half == pytest.approx(totals.var(), rel=allowed)
