"""Every engine keeps the promises of `Engine`, on data whose likelihood is known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.bayes.context import subject_of
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.estimation.exchange import Exchange, Exchanged, Quantity
from pymc_frem.estimation.profiles import Top
from pymc_frem.estimation.settings import Settings
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.chained import ChainedLikelihood
from pymc_frem.likelihood.engine import Engine, Look, Order
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.limit.engine import GaussianLimit
from pymc_frem.likelihood.monte_carlo import MonteCarlo
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.recipe import Recipe

DECAY, POINT, SEED = pf.ReactionNetwork("X -> D @ k"), np.array([0.4]), Seed(1)
SMALL, LARGE = [20, 14, 9, 5], [2_000_000, 1_340_900, 898_300]
NEGLIGIBLE = 3e-4  # in a log-likelihood; the limit's differential equations are solved to about this


def counted(counts):
    return pd.DataFrame({"time": range(len(counts)), "X": counts, "D": counts[0] - np.array(counts)})


def survival(counts):
    return lambda k: stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-k)).sum()


def problem(data):
    return pose(bind(DECAY, data))


def thinned():
    table = pd.DataFrame({"time": [1], "X": [6]})
    return problem(pf.Observations(table, noise={"X": pf.BinomialNoise(0.5)}, initial={"X": 20, "D": 0}, t0=0))


def individuals():
    return problem(
        pd.DataFrame({"path": [0, 0, 0, 1, 1], "time": [0, 1, 2, 0, 2], "X": [1, 1, 0, 1, 1]}).eval("D = 1 - X")
    )


def snapshots():
    table = pd.DataFrame({"path": range(6), "time": [1, 2] * 3, "X": range(9, 15)})
    return problem(pf.Observations(table, initial={"X": 20, "D": 0}, t0=0, noise={"X": pf.BinomialNoise(0.9)}))


def of_a_model(method):
    with pm.Model() as model:
        k = pm.HalfNormal("k")
        for name in "ab":
            pf.SRN(name, DECAY, rates={"k": k}, observed=counted(SMALL))
    return subject_of(model, None, Settings(method)).target.engine(Recipe(method), SEED)


def exchanged(method):
    """The likelihood in the square of the rate."""
    own = problem(counted(SMALL))
    top = Top(POINT, 0.0, 0.0, np.eye(1), own.series.parameters)
    square = Quantity("square", lambda values: values[:, 0] ** 2, positive=True, varies=True)
    return Exchanged(Exchange.of(square, top), Recipe(method).make(own, SEED))


class Case(NamedTuple):
    make: Callable[[], Engine]
    loglik: Callable[[float], float]
    intervals: int
    has_pieces: bool = True


CASES = {
    "states": Case(lambda: Recipe("exact").make(problem(counted(SMALL)), SEED), survival(SMALL), 3),
    "stages": Case(lambda: Recipe("exact").make(individuals(), SEED), lambda k: -3 * k + np.log1p(-np.exp(-k)), 3),
    "snapshots": Case(
        lambda: Recipe("exact").make(snapshots(), SEED),
        lambda k: stats.binom.logpmf(range(9, 15), 20, 0.9 * np.exp(-k * np.tile([1, 2], 3))).sum(),
        6,
    ),
    "limit": Case(lambda: GaussianLimit(problem(counted(LARGE))), survival(LARGE), 2),
    "bridges": Case(lambda: ForwardReverse(problem(counted(SMALL)).transitions, SEED, Budget(1e9)), survival(SMALL), 3),
    "particles": Case(
        lambda: ParticleFilter(thinned().sequences, SEED, Budget(1e9)),
        lambda k: stats.binom.logpmf(6, 20, np.exp(-k) / 2),
        1,
    ),
    "leaps": Case(
        lambda: LeapingFilter(thinned().series, SEED), lambda k: stats.binom.logpmf(6, 20, np.exp(-k) / 2), 1, False
    ),
    "choice": Case(lambda: Recipe("auto").make(problem(counted(SMALL)), SEED), survival(SMALL), 3),
    "choice of paths": Case(lambda: Recipe("accelerated").make(problem(counted(SMALL)), SEED), survival(SMALL), 3),
    "model": Case(lambda: of_a_model("exact"), lambda k: 2 * survival(SMALL)(k), 6, False),
    "model by paths": Case(lambda: of_a_model("accelerated"), lambda k: 2 * survival(SMALL)(k), 6, False),
    "exchanged": Case(lambda: exchanged("exact"), lambda square: survival(SMALL)(square**0.5), 3, False),
    "exchanged by paths": Case(lambda: exchanged("accelerated"), lambda square: survival(SMALL)(square**0.5), 3, False),
}
every_engine = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def derivatives(case, k):
    """The value, the score and the information in the log of `k`."""
    down, here, up = (case.loglik(k * np.exp(step)) for step in (-1e-3, 0, 1e-3))
    return here, (up - down) / 2e-3, (2 * here - up - down) / 1e-6


def assert_value(evaluation, case):
    allowed = 4.5 * evaluation.mcse + 2 * evaluation.truncation + NEGLIGIBLE
    assert evaluation.value == pytest.approx(case.loglik(evaluation.values[0]), abs=allowed)


def test_every_kind_of_engine_is_a_case():
    def kinds(parent):
        return {parent}.union(*map(kinds, parent.__subclasses__()))

    assert {type(case.make()) for case in CASES.values()} == kinds(Engine) - {Engine, MonteCarlo, ChainedLikelihood}


@every_engine
@pytest.mark.parametrize("order", Order, ids=lambda order: order.name)
def test_an_evaluation_is_right_within_its_own_errors_up_to_its_order(case, order):
    engine = case.make()
    here = engine.sharpen(POINT, 0.01, order)
    _, score, information = derivatives(case, POINT[0])
    assert_value(here, case)
    assert here.mcse <= 0.01
    assert (here.mcse == 0) == engine.exact == (engine.events == 0)
    assert engine.trouble(here) is None
    assert not here.ruled_out
    if order >= Order.SCORE:
        [found], [error] = engine.score_of(here)
        assert found == pytest.approx(score, abs=4.5 * error + 0.003 * information**0.5)
    if order == engine.highest == Order.INFORMATION:
        error = here.curvature_loads(np.eye(1)).sum() ** 0.5
        assert here.information[0, 0] == pytest.approx(information, abs=4.5 * error + 0.002 * information)


@every_engine
def test_the_intervals_add_up_to_the_value(case):
    engine = case.make()
    here = engine.evaluate(POINT)
    intervals = engine.intervals(here)
    assert (intervals.row >= 0).sum() == case.intervals
    assert intervals.logp.sum() == pytest.approx(here.value, abs=1e-8)


@every_engine
def test_planned_paths_lower_the_error_and_are_paid_for(case):
    engine = case.make()
    rough = engine.evaluate(POINT)
    remaining = engine.remaining
    loads = 4 * rough.count**2 * rough.contributions.variance / max(rough.mcse**2, 1e-300)
    growth = engine.grow(rough, loads[:, None])
    fine = engine.top_up(rough)
    assert_value(fine, case)
    if engine.exact:
        assert (growth, fine.value, engine.remaining) == (1, rough.value, remaining)
    else:
        assert growth > 2
        assert fine.mcse < rough.mcse
        assert engine.remaining < remaining


@every_engine
@pytest.mark.parametrize("look", Look, ids=lambda look: look.name)
def test_a_fork_is_right_elsewhere_and_leaves_its_parent_alone(case, look):
    engine = case.make()
    before = engine.sharpen(POINT, 0.01)
    events = engine.events
    fork = engine.fork(1e8, look)
    assert_value(fork.sharpen(1.002 * POINT, 0.05), case)
    assert fork.exact or fork.remaining < 1e8
    assert fork.events == engine.events >= events + (not engine.exact)
    after = engine.evaluate(POINT)
    assert_value(after, case)
    assert after.mcse <= 2 * before.mcse


@every_engine
def test_a_seed_fixes_what_an_engine_and_its_forks_give(case):
    first, second = (
        [engine.evaluate(POINT), engine.fork(1e8).evaluate(POINT)] for engine in (case.make(), case.make())
    )
    assert [here.value for here in first] == [here.value for here in second]
    assert first[0].mcse == 0 or first[0].value != first[1].value


@every_engine
def test_tighter_edges_and_moved_information_stay_right(case):
    engine = case.make()
    loose = engine.evaluate(POINT)
    engine.tighten(0.1)
    here = engine.sharpen(POINT, 0.01, Order.INFORMATION)
    assert here.truncation <= loose.truncation * 1.001
    moved = engine.move_information(here, 1.0001 * POINT)
    assert moved.information[0, 0] == pytest.approx(here.information[0, 0], rel=0.01, nan_ok=not engine.highest)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_pieces])
def test_the_pieces_at_many_points_add_up_to_the_values(name):
    points = POINT * np.linspace(0.999, 1.001, 5)[:, None]
    for point, answer in zip(points, CASES[name].make().by_piece(points, 0.02, 1e8), strict=True):
        variance = 0.0 if answer.variance is None else answer.variance.sum()
        allowed = 4.5 * variance**0.5 + 2 * answer.truncation + NEGLIGIBLE
        assert answer.logp.sum() == pytest.approx(CASES[name].loglik(point[0]), abs=allowed)
        assert answer.score.shape == (len(answer.logp), 1)
