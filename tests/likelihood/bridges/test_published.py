"""The paper's E-step and its two joins."""

import numpy as np
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.likelihood.bridges import published
from pymc_frem.likelihood.bridges.proposals import Endpoints, plain_plan
from pymc_frem.network.laws.schedule import Schedule
from tests.oracles import Dense, box, random_network

CLOUDS = {
    "two species": (lambda rng, n: rng.poisson([400, 30], (n, 2)), 2),
    "conserved total": (lambda rng, n: rng.multinomial(900, [0.2, 0.3, 0.5], n), 2),
    "a constant species": (lambda rng, n: rng.poisson([0, 400, 90], (n, 3)), 2),
    "twelve species": (lambda rng, n: rng.poisson(50, (n, 12)), 12),
}


def pair_means(weight, values):
    split = len(weight)
    return (weight.sum(axis=1) @ values[:split] + weight.sum(axis=0) @ values[split:]) / weight.sum()


@pytest.mark.parametrize("kind", CLOUDS)
def test_the_transform_evens_out_the_coordinates_that_vary(kind):
    draw, free = CLOUDS[kind]
    states = draw(np.random.default_rng(1), 500).astype(float)
    matrix = published.transform(states, 250)
    assert matrix.shape == (states.shape[1], free)
    spreads = np.linalg.eigvalsh(np.cov((states @ matrix).T))
    assert 0 < spreads.max() < 3 * spreads.min()
    np.testing.assert_allclose(published.transform(states, 500), 2 ** (1 / free) * matrix)


@pytest.mark.parametrize("most", [60, 600])
@pytest.mark.parametrize("kind", CLOUDS)
def test_the_kernel_join_is_the_double_sum(kind, most):
    rng, split = np.random.default_rng(2), 300
    states = CLOUDS[kind][0](rng, 2 * split).astype(float)
    states[:30] = states[-30:]  # so that some pairs outlast every expansion
    states[:30, 1:3] += [1, -1][: states.shape[1] - 1]
    values, log_weight = rng.gamma(2.0, size=(2 * split, 3)), rng.normal(size=2 * split)
    matrix = published.transform(states, split)
    gaps = (states[:split, None] - states[split:]) @ matrix
    while (np.abs(gaps) < 1).all(axis=2).sum() > most:
        gaps *= 1.5
    kernel = (0.75 * np.maximum(1 - gaps**2, 0)).prod(axis=2)

    first, second, closeness = published.kernel_pairs(states[:split], states[split:], matrix, most)
    found = np.zeros_like(kernel)
    found[first, second] = closeness
    np.testing.assert_allclose(found, kernel, atol=1e-10)
    pair_weight = log_weight[first] + log_weight[split + second] + np.log(closeness)
    joined = published.pair_join(first, split + second, pair_weight, values, Seed(1))
    weight = kernel * np.exp(log_weight[:split, None] + log_weight[split:])
    np.testing.assert_allclose(joined.mean, pair_means(weight, values))


@pytest.mark.parametrize(
    ("states", "paths"),
    [(10, 200), (1200, 200), (10**6, 400)],
    ids=["many joins", "bootstrapped", "kernel"],
)
def test_errors_match_the_spread_over_repeats(states, paths):
    rng, repeats = np.random.default_rng(3), 300
    runs = [
        published.scarce_join(
            rng.integers(states, size=(2 * paths, 1)).astype(float),
            paths,
            rng.normal(0, 0.3, 2 * paths),
            rng.normal(5, 1, (2 * paths, 4)),
            Seed(repeat),
        )
        for repeat in range(repeats)
    ]
    means, errors = np.array([run.mean for run in runs]), np.array([run.error for run in runs])
    assert means.std() < 1
    assert abs(means.mean() - 10) < 4.5 * means.std() / np.sqrt(means.size)
    # With few joins a bootstrap of both halves counts each pair's own noise more than once, and errs on the safe side.
    assert 0.85 < np.sqrt((errors**2).mean()) / means.std() < 1.9


def repeated(network, ends, duration, values, meeting, most, repeats):
    """The kinetics, and a plan that holds one interval many times, with its coefficients."""
    own = network._parameters.coefficients(np.array(values, float), Schedule.constant(np.full(repeats, duration)))
    endpoints = Endpoints(np.array([ends] * repeats, float), own)
    return network._kinetics, plain_plan(endpoints, meeting, np.full(repeats, most)), own


def assert_e_step(network, rates, oracle, propensities, ends, duration, meeting):
    values, repeats = [rates[name] for name in network.parameters], 24
    kinetics, plan, own = repeated(network, ends, duration, values, meeting, 1e4, repeats)
    runs = published.expect(kinetics, plan, own, 3000, 0.1, Seed(1))[0]
    runs[:, own.reactions :] *= own.rates
    exact = np.concatenate([oracle.firings(*ends, duration), oracle.integral(propensities, *ends, duration)])
    np.testing.assert_array_less(runs.std(axis=0), 0.2 * (1 + exact))
    # The constant allows for a firing so rare that no run saw it.
    np.testing.assert_array_less(np.abs(runs.mean(axis=0) - exact), 5 * runs.std(axis=0) / np.sqrt(repeats) + 2e-3)


@pytest.mark.parametrize("meeting", [0.3, 0.5, 1.0])
def test_the_e_step_of_immigration_and_death(meeting):
    def propensities(x):
        return [3.0, 0.5 * x[0]]

    network, oracle = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"]), Dense([[1], [-1]], propensities, box(40))
    assert_e_step(network, {"a": 3.0, "b": 0.5}, oracle, propensities, [[4], [8]], 1.0, meeting)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(6))
def test_the_e_step_of_random_networks(seed):
    drawn = random_network(seed)
    end = drawn.oracle.states[drawn.oracle.distribution(drawn.start, 0.7).argmax()]
    network = pf.ReactionNetwork(drawn.lines)
    assert_e_step(network, drawn.rates, drawn.oracle, drawn.oracle.propensities, [drawn.start, end], 0.7, 0.5)


def immigration_steps(end, cv, repeats, most=1e4):
    network = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"])
    return published.expect(*repeated(network, [[4], [end]], 1.0, [3, 0.5], 0.5, most, repeats), 20, cv, Seed(1))[0]


def test_paths_are_doubled_until_the_variation_is_small():
    for cv in (0.1, 0.02):
        means = immigration_steps(8, cv, 40)
        assert 0.3 * cv < (means.std(axis=0) / means.mean(axis=0)).max() < 1.5 * cv


def test_paths_that_were_cut_short_make_no_bridge():
    assert np.isnan(immigration_steps(40, 0.1, 1, most=0.0)).all()
