"""Derivatives of random expressions, against finite differences."""

import numpy as np
import pytest

import pymc_frem as pf
from pymc_frem.network.expression import evaluate, parse
from pymc_frem.network.laws.derivatives import derivative, log_derivative
from pymc_frem.network.laws.schedule import NO_KNOTS

RANGES = {"a": "(0, inf)", "b": "(-inf, inf)", "c": "(0.5, 3)", "d": "(-1, inf)", "e": "(-inf, 2)"}
# Each is positive if its arguments are.
FORMS = (
    "{} + {}", "{} * {}", "{} / {}", "{}^mm({}, 1)", "{}^2", "{}^-0.5", "sqrt({})", "log(1 + {})", "exp(-mm({}, 2))",
    "2 + sin({})", "2 - cos({})", "min({}, 1.1 * {})", "max({}, 1.1 * {})", "1 + abs({} - 1.1 * {})",
    "hill({}, {}, 2)", "{} * (1 + (z > 1))", "{} * (1 + floor(z))", "1 + mod({}, 0.7183)", "1 + mod(9.31, 1 + {})",
)  # fmt: skip
LEAVES = ("a", "exp(b)", "c", "(d + 1)", "(2 - e)", "z", "(1 + t)", "1.5")
STEP = 1e-5


def law(generator, leaves=LEAVES, depth=3):
    if not depth:
        return generator.choice(leaves)
    return "(" + generator.choice(FORMS).format(*(law(generator, leaves, depth - 1) for _ in range(2))) + ")"


@pytest.mark.parametrize("seed", range(40))
def test_coefficients_in_the_logs_of_the_values(seed):
    generator = np.random.default_rng(seed)
    lines = [f"X -> 0 @ {law(generator)}", f"0 => X @ {law(generator, (*LEAVES, *['(X + 1)'] * 3))}"]
    lines += ["X -> 2 X @ a * exp(b) * c * (d + 1) * (2 - e)", "time: t", "covariates: z"]
    parameters = pf.ReactionNetwork(lines + [f"{name} in {ends}" for name, ends in RANGES.items()])._parameters
    parameters = parameters.scaled(parameters.outward(np.full(5, 1.3)), np.full(5, 0.7))
    schedule = parameters.timing.schedule(
        np.array([0.0, 1.0]), np.array([0.2, 0.3]), np.array([[0.7], [1.9]]), NO_KNOTS
    )
    values = np.exp(0.3 * generator.standard_normal(5))
    assert parameters.inward(parameters.outward(values), "values") == pytest.approx(values)
    here = parameters.coefficients(values, schedule, 2)
    for p, step in enumerate(STEP * np.eye(5)):
        up, down = (parameters.coefficients(values * np.exp(own), schedule) for own in (step, -step))
        change = up.value - down.value
        change[..., :3] /= here.value[..., :3]  # a rate's derivatives are those of its log
        np.testing.assert_allclose(here.jacobian[..., p], change / (2 * STEP), rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(here.hessian[..., p], (up.jacobian - down.jacobian) / (2 * STEP), 1e-5, 1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_the_log_of_a_law(seed):
    generator = np.random.default_rng(seed)
    [expression] = parse(str(law(generator, ("a", "c", "z"))))
    at = {name: generator.uniform(0.5, 2, 5) for name in "acz"}
    first = log_derivative(expression, "a")
    up, down = (at | {"a": at["a"] + step} for step in (STEP, -STEP))
    change = np.log(evaluate(expression, up) / evaluate(expression, down))
    np.testing.assert_allclose(evaluate(first, at), change / (2 * STEP), 1e-5, 1e-7)
    change = evaluate(first, up) - evaluate(first, down)
    np.testing.assert_allclose(evaluate(derivative(first, "a"), at), change / (2 * STEP), 1e-5, 1e-7)


@pytest.mark.parametrize("name", ["K", "n"])
def test_a_hill_law_is_flat_at_a_count_of_0(name):
    [expression] = parse("1 / (1 + (X / K)^n)")
    first, at = log_derivative(expression, name), {"X": np.zeros(1), "K": np.ones(1), "n": np.full(1, 0.5)}
    with np.errstate(all="ignore"):
        assert [evaluate(own, at) for own in (first, derivative(first, "K"), derivative(first, "n"))] == [0, 0, 0]
