"""The published algorithm, end to end."""

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.em import Pieces, em_step
from pymc_frem.estimation.settings import Settings
from tests.cases import errors, load
from tests.oracles import Dense, box


def fit(name, **options):
    case, network, data = load(name)
    return case, pf.fit_frem(network, data, method="em", random_seed=1, progressbar=False, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("decay", {}),
        ("sir", {}),
        ("decay", {"meeting": 1}),
        ("sir", {"phase_one": "joint", "chains": 1}),
        ("eyam", {}),
    ],
)
def test_em_reaches_the_maximum(name, options):
    case, result = fit(name, **options)
    estimate = result["fit"]["estimate"].sel(parameter=list(case["mle"])).values
    assert errors(case, estimate).max() < 0.5
    assert bool(result["fit"]["converged"])
    np.testing.assert_allclose(estimate, [result["em_trace"][p].values[:, -1].mean() for p in case["mle"]])


def test_the_cores_do_not_change_the_result():
    one, two = (fit("sir", cores=cores)[1] for cores in (1, 2))
    for name in ("fit", "em_trace", "posterior", "intervals"):
        assert one[name].equals(two[name])


def test_a_fit_that_is_stopped_early_says_so():
    with pytest.warns(pf.ConvergenceWarning, match="EM stopped .* standard errors from the maximum"):
        _, result = fit("decay", initvals={"c1": 20, "c2": 1}, phase_one="none", chains=1, max_iterations=1)
    assert not bool(result["fit"]["converged"])
    assert result["em_trace"].sizes["draw"] == 1


@pytest.mark.parametrize("values", [[4, 8, 4, 8, 5], [4, 45, 40]], ids=["repeated", "too unlikely for plain paths"])
def test_one_step_is_the_exact_em_map(values):
    network, rates, repeats = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"]), np.array([3.0, 0.5]), 12
    transitions = transitions_of(bind(network, pd.DataFrame({"time": range(len(values)), "X": values})))
    oracle, pairs = Dense([[1], [-1]], lambda x: rates * [1, x[0]], box(70)), np.column_stack([values[:-1], values[1:]])
    fired = sum(oracle.firings(*pair, 1.0) for pair in pairs)
    exposure = sum(oracle.integral(lambda x: [1, x[0]], *pair, 1.0) for pair in pairs)
    settings = Settings("em", paths=1000, meeting=0.5)
    pieces = Pieces(transitions, None, Centring(transitions))
    steps = np.array([em_step(pieces, rates, settings, Seed(k), 1e8)[0] for k in range(repeats)])
    np.testing.assert_array_less(steps.std(axis=0), 0.1 * fired / exposure)
    np.testing.assert_array_less(np.abs(steps.mean(axis=0) - fired / exposure), 6 * steps.std(axis=0) / repeats**0.5)
