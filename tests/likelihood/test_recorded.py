"""Both filters on totals, changes, estimated starts and snapshots."""

from functools import cache

import numpy as np
import pytest

from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.recipe import Recipe
from tests.recorded import STUDIES


@cache
def posed(name):
    """The problem, the values, and the oracle's value, score and information in their logs."""
    study = STUDIES[name]
    series = bind(study.network, study.data)
    assert series.parameters.names == tuple(study.rates)
    values, h = series.parameters.inward(np.array(list(study.rates.values())), "rates"), 1e-3

    @cache
    def moved(*step):
        return study.loglik(series.parameters.outward(values * np.exp(h * np.array(step))))

    def bend(step):
        return (moved(*step) + moved(*-step) - 2 * moved(*0 * step)) / h**2

    units = np.eye(len(values), dtype=int)
    score = np.array([moved(*u) - moved(*-u) for u in units]) / (2 * h)
    information = np.array([[bend(u) + bend(v) - bend(u + v) for v in units] for u in units]) / 2
    return pose(series), values, moved(*0 * units[0]), score, information


@pytest.mark.parametrize("name", STUDIES)
def test_states_give_the_value_the_score_and_the_information(name):
    problem, values, value, score, information = posed(name)
    likelihood = Recipe("exact").make(problem, Seed(1))
    here = likelihood.evaluate(values)
    assert here.value == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(here.score, score, atol=1e-3)
    np.testing.assert_allclose(here.information, information, atol=5e-3)
    terms = likelihood.intervals(here)
    assert terms.row.tolist() == problem.series.ends.tolist()
    assert terms.logp.sum() == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("name", STUDIES)
def test_particles_give_the_value_the_score_and_the_information(name):
    problem, values, *truths = posed(name)
    likelihood, repeats = Recipe("accelerated").make(problem, Seed(1)), 12
    likelihood.fix_paths(values, 3000)
    runs = [likelihood.evaluate(values) for _ in range(repeats)]
    for field, truth in zip(("value", "score", "information"), truths, strict=True):
        found = np.array([getattr(run, field) for run in runs])
        error = found.std(axis=0, ddof=1) / repeats**0.5
        assert error.max() < 0.1 * max(np.abs(truth).max(), 1.0)
        np.testing.assert_array_less(np.abs(found.mean(axis=0) - truth), 7 * error + 2e-3, err_msg=field)
    assert likelihood.intervals(runs[0]).row.tolist() == problem.series.ends.tolist()
