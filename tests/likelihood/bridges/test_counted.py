"""Counted bridges against exact answers: alone, and as the style that many species get."""

import numpy as np
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.bayes.likelihoods.unbiased import Unbiased
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.bridges.banks import run_pass
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Endpoints, Style, find_routes, make_plan
from pymc_frem.likelihood.budget import Budget
from tests import large_counts as exact
from tests import oracles

# The reactions with their rates, and the first state.
SMALL = {
    "dimers": ({"0 -> P": 1, "2 P -> D": 0.2, "D -> 2 P": 0.5, "D -> 0": 0.6}, {"P": 0, "D": 0}),
    "in another order": ({"D -> 0": 0.6, "D -> 2 P": 0.5, "2 P -> D": 0.2, "0 -> P": 1}, {"D": 0, "P": 0}),
    "jumps of 2": ({"0 -> X": 2, "2 X -> 0": 0.1}, {"X": 0}),
    "a catalyst": ({"E + S -> C": 0.2, "C -> E + S": 0.5, "C -> E + P": 0.4}, {"E": 2, "S": 6, "C": 0, "P": 0}),
    "a switch": ({"G -> H": 0.5, "H -> G": 0.8, "H -> H + M": 2, "M -> 0": 0.7}, {"G": 1, "H": 0, "M": 0}),
    "no free reaction": ({"S + I -> 2 I": 0.06, "I -> R": 0.2}, {"S": 10, "I": 3, "R": 0}),
    "a rate of 0": ({"0 -> X": 2, "X -> 0": 0.5, "X -> 2 X": 0}, {"X": 0}),
}
SPECIES, RATES = [f"X{k}" for k in range(9)], {"birth": 1.0, "death": 0.4}
MANY = pf.ReactionNetwork([line for x in SPECIES for line in (f"0 -> {x} @ birth", f"{x} -> 0 @ death")])


def mass_action(lines, rates, species):
    """The jumps and the propensities of reactions like "2 P -> D", for the oracle."""
    sides = np.zeros((len(lines), 2, len(species)), int)
    for j, line in enumerate(lines):
        for k, side in enumerate(line.split(" -> ")):
            for *number, name in (term.split() for term in side.split(" + ") if term != "0"):
                sides[j, k, species.index(name)] += int(*number or [1])

    def propensities(state):
        return rates * np.prod(np.where(sides[:, 0] > 0, state, 1) * np.where(sides[:, 0] > 1, state - 1, 1), axis=1)

    return sides[:, 1] - sides[:, 0], propensities


@pytest.fixture(scope="module")
def many():
    """Data of species that are independent, their counts (times, species), and their log-likelihood."""
    data = MANY.simulate(RATES, initial=dict.fromkeys(SPECIES, 1), times=range(7), random_seed=1)
    counts = np.column_stack([data[name].values[0] for name in SPECIES])
    return data, counts, lambda *rates: sum(exact.along(exact.arrivals, own)(*rates) for own in counts.T)


@pytest.mark.parametrize("name", SMALL)
def test_value_and_score_have_no_bias(name):
    lines, start = SMALL[name]
    network, rates = pf.ReactionNetwork([f"{line} @ k{j}" for j, line in enumerate(lines)]), np.array([*lines.values()])
    data = network.simulate({f"k{j}": c for j, c in enumerate(rates)}, initial=start, times=range(6), random_seed=1)
    own = pose(bind(network, data)).transitions
    species, endpoints, size = (
        list(own.kinetics.species),
        Endpoints(own.ends, own.coefficients(rates, 0)),
        len(own.ends),
    )
    routes, style = find_routes(own.kinetics, endpoints), Style.uniform(size, False, False, 1.0, True)
    plan = make_plan(own.kinetics, endpoints, routes, style)
    found = run_pass(own.kinetics, plan, own.coefficients(rates, 2), np.full(size, 1e4), Seed.from_user(1))

    jumps, laws = mass_action(lines, rates, species)
    states = oracles.reachable(jumps, lambda x: laws(x) * (x.sum() < 14), own.ends[0, 0].astype(int))
    dense = oracles.Dense(jumps, laws, states)
    for u, ends in enumerate(own.ends.astype(int)):
        assert found.logp[u] == pytest.approx(
            np.log(dense.probability(*ends, 1)), abs=5 * found.variance[u] ** 0.5 + 1e-4
        )
    score = dense.firings(*ends, 1) - dense.integral(laws, *ends, 1)
    assert (np.abs(found.score[-1] - score) < 5 * np.sqrt(np.diag(found.noise[-1])) + 1e-3).all()


def test_errors_are_honest_over_seeds(many):
    data, _, loglik = many
    rates = np.array([*RATES.values()])
    truth = np.r_[loglik(*rates), exact.slope(loglik, rates) / rates]
    runs = [pf.loglik(MANY, data, RATES, paths=500, random_seed=seed) for seed in range(40)]
    z = np.array([(np.r_[run.value, run.gradient] - truth) / np.r_[run.mcse, run.gradient_mcse] for run in runs])
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.45)


def test_a_fit_finds_the_maximum(many):
    data, _, loglik = many
    fit = pf.fit_frem(MANY, data, method="accelerated", random_seed=1, progressbar=False)["fit"]
    best, se, top = exact.maximum(loglik, fit["estimate"].values, fit["covariance"].values)
    assert (np.abs(fit["estimate"] - best) < 4 * fit["mcse"] + 0.03 * se).all()
    np.testing.assert_allclose(fit["se"], se, rtol=0.2)
    assert fit["loglik"].item() == pytest.approx(top, abs=4 * fit["loglik_mcse"].item() + 0.01)


def test_drawn_paths_reach_their_ends_with_the_right_means(many):
    data, counts, _ = many
    bridges = pf.sample_bridges(MANY, data, RATES, draws=400, random_seed=1)
    drawn = bridges.on_grid(np.arange(13) / 2)
    between, z = np.arange(25), []
    for name, own in zip(SPECIES, counts.T, strict=True):
        paths = drawn[name].values[:, 0]
        assert (paths[:, ::2] == own).all()
        for k in range(6):
            chance = oracles.immigration_death(int(own[k]), between, 0.5, **RATES)
            chance *= [oracles.immigration_death(x, int(own[k + 1]), 0.5, **RATES) for x in between]
            mean = np.average(between, weights=chance)
            variance = np.average((between - mean) ** 2, weights=chance)
            z.append((paths[:, 2 * k + 1].mean() - mean) / np.sqrt(variance / 400))
    assert np.abs(z).max() < 5
    assert np.std(z) < 1.5


def test_the_pseudo_marginal_estimate_has_no_bias(many):
    data, _, loglik = many
    engine = ForwardReverse(pose(bind(MANY, data)).transitions, Seed.from_user(1), Budget(1e8))
    estimate = Unbiased(engine, engine.evaluate(np.array([1.0, 0.4])), 0.5, None, np.zeros(6, int))
    assert engine.style.counted.all()
    ratios = np.exp([estimate(np.array([[1.3, 0.3]]), Seed.from_user(k)) for k in range(200)] - loglik(1.3, 0.3))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))
