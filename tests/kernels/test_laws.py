import numba
import numpy as np
import pytest

from pymc_frem import ReactionNetwork
from pymc_frem.kernels.lanes import WIDTH, store
from pymc_frem.kernels.laws import STACK_ROWS, factor_lanes
from pymc_frem.network.laws.schedule import Schedule
from tests.oracles import box, random_network

INVALID = -7.0
EVERY_OPERATION = [
    "2 A + B -> 3 B @ 0.3",
    "3 A => B @ A * (A - 3) / 7",
    "0 => 2 A @ A * B",
    "B => A @ exp(-A) + log(B) * sqrt(A) / abs(A - 2.5)",
    "0 => A @ min(A, B) + max(A, 2)^1.5 + B^2 + A^B",
    "0 => B @ (A < B) + 2 * (A <= B) + 4 * (A > 2) + 8 * (A >= 2) + 16 * (A == B) + 32 * (A != 1)",
    "0 => B @ mod(A - 4, B) - floor(-A / 2)",
    "A => 0 @ 3 - B",
    "0 => A @ 1 / B",
    "0 => A @ max(1, log(B - 2))",
    "0 => A @ 0 * log(B)",
    "0 => A @ " + "B + (" * 100 + "A" + ")" * 100,
]


@numba.njit
def fill_factors(laws, x, stack, g):
    for j in range(len(g)):
        store(g, j, factor_lanes(laws, j, x, stack, INVALID))


@pytest.mark.parametrize("reverse", [False, True])
def test_lanes_and_scalars_agree(reverse):
    kinetics = ReactionNetwork(EVERY_OPERATION)._kinetics
    for states in np.array(box(7, 7), float).reshape(-1, WIDTH, 2):
        g, stack = np.empty((len(EVERY_OPERATION), WIDTH)), np.zeros((STACK_ROWS + 1, WIDTH))
        fill_factors(kinetics.reverse if reverse else kinetics.forward, states.T.copy(), stack[:-1], g)
        scalars = kinetics.factors(states, reverse=reverse)
        scalars = np.where(np.isfinite(scalars) & (scalars >= 0), scalars, INVALID)
        # The lanes have their own exp and log, which are good to a few ulps.
        rounded = np.array([any(word in line for word in ("exp", "log", "^")) for line in EVERY_OPERATION])
        np.testing.assert_array_equal(g.T[:, ~rounded], scalars[:, ~rounded])
        np.testing.assert_array_max_ulp(g.T[:, rounded], scalars[:, rounded], 16)
        assert not stack[-1].any()


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(20))
def test_factors_match_the_oracle_forward_and_in_reverse(seed):
    case = random_network(seed)
    network = ReactionNetwork(case.lines)
    kinetics = network._kinetics
    states = np.array(box(*[4] * len(case.species)))
    values = np.array(list(case.rates.values()))
    assert (kinetics.jumps == case.oracle.jumps).all()
    np.testing.assert_allclose(network._parameters.coefficients(values, Schedule.constant(np.ones(1))).rates[0], case.c)
    np.testing.assert_allclose(kinetics.factors(states), [case.factors(x) for x in states], rtol=1e-13)
    undone = [[case.factors(y - jump)[j] for j, jump in enumerate(kinetics.jumps)] for y in states]
    np.testing.assert_allclose(kinetics.factors(states, reverse=True), undone, rtol=1e-13)


SMOOTH = ["2 A + B -> 0 @ 0.3", "3 A => B @ A / 2", "B => A @ 2", "0 => A @ A / (1 + (B / 3)^2)", "0 -> B @ 1"]


def test_smooth_factors_equal_the_factors_where_the_reaction_can_fire():
    kinetics, states = ReactionNetwork(SMOOTH)._kinetics, np.array(box(6, 6))
    exact, smooth = kinetics.factors(states), kinetics.smooth_factors(states)[0]
    np.testing.assert_allclose(smooth[exact > 0], exact[exact > 0])
    assert (smooth >= 0).all()
    assert kinetics.smooth_factors(np.array([1.5, 1.0]))[0][0] > 0
    assert kinetics.smooth_factors(np.array([-1.0, -1.0]))[0].tolist() == [0, 0, 0, 0, 1]


def test_smooth_slopes_match_differences():
    kinetics = ReactionNetwork(SMOOTH)._kinetics
    z = np.random.default_rng(1).uniform(0.05, 5, (4, 25, 2))
    slope = kinetics.smooth_factors(z)[1]
    for s, step in enumerate(1e-6 * np.eye(2)):
        difference = (kinetics.smooth_factors(z + step)[0] - kinetics.smooth_factors(z - step)[0]) / 2e-6
        np.testing.assert_allclose(slope[..., s], difference, rtol=1e-4, atol=1e-5)
