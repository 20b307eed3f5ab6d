"""An SRN whose laws have ranges, unknowns inside, time and covariates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from tests.bayes.models import assert_faithful, sample
from tests.general_laws import DATA, NETWORK, NOISY, RATES, exact_loglik

POINT = np.array(list(RATES.values()))
CAPPED = pf.ReactionNetwork("0 => X @ b - c * X")
TABLE = pd.DataFrame({"time": [0, 1, 2], "X": [0, 9, 12]})


def build(network, data, fixed=(), **options):
    with pm.Model() as model:
        rates = {name: pm.Normal(name, RATES.get(name, 1), 0.01) for name in network.parameters if name not in fixed}
        pf.SRN("y", network, rates=rates | dict(fixed), observed=data, **options)
    return model


def evaluated(model, numbers):
    design = model["y"].owner.op.design
    logp, slope, _ = design.evaluate(np.array([numbers], float), design.observed)
    return logp.sum(), slope.sum(axis=0)


@pytest.mark.parametrize("noisy", [False, True])
def test_the_value_and_the_gradient_are_on_the_users_scale(noisy):
    model = build(NETWORK, NOISY if noisy else DATA, likelihood="exact")
    value, gradient = evaluated(model, POINT)
    steps = 1e-3 * np.eye(4)
    assert value == pytest.approx(exact_loglik(POINT, noisy), abs=3e-3)
    np.testing.assert_allclose(
        gradient, [(exact_loglik(POINT + s, noisy) - exact_loglik(POINT - s, noisy)) / 2e-3 for s in steps], atol=0.01
    )
    assert evaluated(model, [3, 1.2, -0.4, 4])[0] == -np.inf
    assert (pm.draw(model["y"], 3, random_seed=1) >= 0).all()


def test_a_surrogate_of_paths_at_a_negative_effect():
    network = pf.ReactionNetwork(NETWORK.text, constants={"K": 4, "a": 0.6, "b": 3})
    with pm.Model() as model:
        pf.SRN("y", network, rates={"e": pm.Normal("e", -0.4, 0.2)}, observed=DATA, likelihood="frem", bank_size=8000)
    effects = np.array([-0.6, -0.5, -0.4, -0.3, -0.2])
    assert_faithful(model, effects[:, None], [exact_loglik([3, 0.6, e, 4], False) for e in effects])


def test_an_invalid_law_has_no_probability():
    model = build(CAPPED, TABLE)
    assert np.isfinite(evaluated(model, [13, 1])[0])
    assert evaluated(model, [13, 1.2])[0] == -np.inf


def test_a_number_must_be_in_its_range():
    with pytest.raises(pf.ModelError, match=r"'a' must be finite and in its range \(0, 1\)"):
        build(NETWORK, DATA, {"a": 1.5, "e": -3})


def test_a_combination_is_named_unless_a_number_settles_it():
    network, table = pf.ReactionNetwork("0 -> X @ b / N"), TABLE
    with pytest.warns(UserWarning, match="'b' and 'N' enter the propensities only as a combination"):
        build(network, table)
    model = build(network, table, {"N": 1e-6})
    assert evaluated(model, [6e-6, 1e-6])[0] == pytest.approx(stats.poisson.logpmf([9, 3], 6).sum(), abs=1e-3)
    with model:
        assert pf.summary(pf.fit_exact(progressbar=False)).loc["b", "estimate"] == pytest.approx(6e-6, rel=1e-3)


@pytest.mark.parametrize("noisy", [False, True])
def test_without_states_the_pseudo_marginal_sampler_is_exact_and_makes_no_surrogate(noisy):
    model = build(NETWORK, NOISY if noisy else DATA, {"a": 0.6, "b": 3}, likelihood="frem")
    design = model["y"].owner.op.design
    estimate, values = design.unbiased(0.5, None), design.inward(POINT[None])
    ratio = np.exp([estimate(values, Seed(k)) - exact_loglik(POINT, noisy) for k in range(60)])
    assert abs(ratio.mean() - 1) < 4.5 * ratio.std() / len(ratio) ** 0.5 < 0.6
    run = sample(model, 20, tune=10, chains=1, step=pf.PseudoMarginal(model=model))
    assert pf.summary(run).loc["e", "estimate"] == pytest.approx(-0.4, abs=0.05)
    assert design.covered is None
