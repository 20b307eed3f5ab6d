"""An SRN on the leaping filter. A rough climb makes a surface, which then grows to cover the posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_frem._errors import ModelError, RuledOut
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.laplace import Expansion
from pymc_frem.bayes.likelihoods.unbiased import if_possible
from pymc_frem.bayes.reduction import with_numbers
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.data.series import Series
from pymc_frem.data.slicing import sliced
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.choice import starts_for
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.starts.wide import WideStarts
from pymc_frem.estimation.surface.as_surrogate import as_surrogate
from pymc_frem.estimation.surface.chart import Chart
from pymc_frem.estimation.surface.climb import SIGNIFICANT
from pymc_frem.estimation.surface.ranking import ranked
from pymc_frem.estimation.surface.regression import Surface
from pymc_frem.estimation.surface.search import climb_from, go_on, lies_on
from pymc_frem.estimation.target import Target
from pymc_frem.kernels.lanes import filling_lanes
from pymc_frem.likelihood.engine import OUT_OF_REACH
from pymc_frem.likelihood.leaps.engine import LEAP_SHARE, LeapingFilter
from pymc_frem.likelihood.leaps.passes import Leaps
from pymc_frem.likelihood.surrogate.fitting import Points
from pymc_frem.likelihood.surrogate.polynomial import TEMPERING, Surrogate
from pymc_frem.likelihood.surrogate.refinement import JUDGED, holds
from pymc_frem.network.network import ReactionNetwork

_SETTINGS = Settings("auto")
_ROUGH_SHARE = 0.5  # of the budget, for the climb
_ASKED_ERROR, _ASKED_SHARE = 0.5, 0.02  # of a value by which modes are compared, and of the budget for it
_PILOT_ERROR = 0.1  # of that from which an estimator's particles and leaps are chosen
_UNCHECKED = 1.0  # the misfit that a surface is taken to have where fresh points cannot tell
_OUTERMOST = 25  # points of a cloud that every round evaluates, since a surface errs most there
_HIGH = 0.9  # the quantile over a cloud that stands for its top


@dataclass(frozen=True, eq=False)
class Leaping:
    """The `series` with the SRN's numbers put in. Its parameters are those that `pick` (all, its own) picks."""

    series: Series
    pick: np.ndarray
    given: np.ndarray  # (all,) the logs of the numbers, and 0 for the others
    is_needed: bool  # no other engine can serve the SRN
    seed: Seed

    @classmethod
    def of(cls, network: ReactionNetwork, series: Series, known: np.ndarray, seed: Seed) -> "Leaping":
        """`known` has a number for each parameter, or NaN."""
        whole = series.parameters
        smaller = with_numbers(network, series, known)[1]
        places = [whole.names.index(name) for name in smaller.parameters.names]
        # A parameter with no ends must have the same log in both.
        parameters = smaller.parameters
        usual = np.where(parameters.is_real, whole.centre[places], parameters.outward(parameters.usual))
        smaller = smaller.with_parameters(parameters.scaled(usual, whole.scale[places]))
        given = np.where(np.isnan(known), 0.0, whole.logs(np.nan_to_num(known))[0])
        return cls(smaller, np.eye(len(whole))[:, places], given, whole.declined is not None, seed)

    @cached_property
    def hills(self) -> list[Hill]:
        """The Gaussian filter's hills. There are none if another engine serves better."""
        if not (size := self.pick.shape[1]):
            raise ModelError(
                "Only leaps serve this SRN, and they need a rate that is a variable. For numbers, use `loglik`."
            )
        with Workers() as workers:
            given = np.full((1, size), np.nan)
            make = WideStarts if self.is_needed else starts_for
            return off_main_thread(make, Target.of(self.series), given, _SETTINGS, self.seed, workers).hills()

    def expansion(self, logs: np.ndarray, level: float, information: np.ndarray) -> Expansion:
        whole = self.pick @ information @ self.pick.T
        flat = np.zeros(len(whole))
        return Expansion(self.given + self.pick @ logs, level, flat[None], np.ones(1), whole, np.diag(whole), flat)

    def sliced(self, logs: np.ndarray) -> Series:
        return sliced(self.series, np.exp(logs), _SETTINGS.recipe.slicing)


class Growth:
    """The making of a surrogate from values alone. See `Refinement`, whose part it plays.

    It is `done` once its error is within the `goal`, or its budget has ended.
    """

    ends = False  # where a likelihood ends its values are fitted as very low, and the misfit shows it

    def __init__(self, leaping: Leaping, terms: Terms, goal: float, effort: float, workers: Workers) -> None:
        self._leaping = leaping
        self._terms = terms
        self._goal = goal
        series = leaping.sliced(leaping.hills[0][0].logs)
        self._engine = engine = LeapingFilter(series, leaping.seed.child("leaps"), workers=workers)
        self._tops = ranked(engine, leaping.hills)
        self._climb = climb = climb_from(engine, self._tops[0], leaping.seed.child("surface"))
        go_on(climb, lambda: climb.is_roughly_there, _ROUGH_SHARE, _SETTINGS.max_iterations, lambda _: None)
        if not climb.iterates:
            engine.evaluate(np.exp(climb.centre))  # which raises the error that left every point without a value
        engine.extend(effort)
        information = climb.temperature * np.linalg.inv(np.atleast_2d(np.cov(climb.cloud.T)))
        self.expansion = leaping.expansion(np.median(climb.cloud, axis=0), climb.height, information)
        self._surface: Surface | None = None
        self.latest: Surrogate | None = None
        self.error = np.inf
        self.done = False

    @property
    def checked(self) -> Surrogate | None:
        """Each surface has the misfit of the one before it, which had fewer points."""
        return self.latest

    def rivals(self) -> list[Expansion]:
        summit = self._climb.summit
        others = [top for top in self._tops[1:] if not (summit and lies_on(top.logs, summit))]
        return [self._leaping.expansion(top.logs, self.expansion.level, top.curvature) for top in others]

    def ask(self, logs: np.ndarray) -> Points | None:
        """Return the value and the slope at a point (1, parameters) that is not to be fitted."""
        pick = self._leaping.pick
        engine = self._engine.fork(_ASKED_SHARE * self._engine.budget.allowed)
        try:
            here = engine.sharpen(np.exp(logs[0] @ pick), _ASKED_ERROR)
        except OUT_OF_REACH:
            return None
        answer = np.append(here.value, pick @ engine.score_of(here)[0])[None, None]
        variance = np.full((1, 1), here.mcse**2)
        noise = np.zeros((1, 1, len(pick), len(pick)))
        return Points(logs[None], answer, answer, variance, noise, np.zeros(1)) if np.isfinite(answer).all() else None

    def _leap_error(self, surface: Surface, top: float, logs: np.ndarray) -> float:
        """Return how far the leaps tilt the surface over a standard deviation of the cloud."""
        if not self._engine.leaps.approximates or (tilt := self._climb.rounds.tilt(surface, top, logs)) is None:
            return 0.0
        noise = tilt.noise + surface.bend(0 * tilt.slope).noise
        explained = np.trace(noise) + SIGNIFICANT * np.sqrt(2 * (noise * noise).sum())
        return LEAP_SHARE * float(max(tilt.slope @ tilt.slope - explained, 0.0)) ** 0.5

    def advance(self, cloud: np.ndarray) -> None:
        """Do one round over a tempered `cloud` (n, 1, parameters) of logs."""
        rounds = self._climb.rounds
        logs = cloud[:, 0] @ self._leaping.pick
        is_settled = holds(self.latest, cloud)
        if is_settled and 2 * rounds.work() <= self._engine.remaining:
            rounds.enlarge()
        knees = self._climb.knees if self._surface is None else self._surface.chart.knees
        outermost = logs[np.argsort(-np.linalg.norm(Chart.around(logs, knees).of(logs), axis=1))[:_OUTERMOST]]
        if (fresh := rounds.look(np.median(logs, axis=0), logs, 1 / TEMPERING, outermost)) is None:
            return
        misfit = np.inf if self._surface is None else rounds.misfit(self._surface, _top(self._surface, logs), fresh)
        self._surface = surface = rounds.surface(logs, logs[:0], knees)
        surrogate = as_surrogate(surface, rounds, logs, self._terms, self._leaping.pick)
        surrogate = replace(surrogate, misfit=np.array([misfit if misfit < np.inf else _UNCHECKED]))
        is_spent = rounds.work() > self._engine.remaining
        leap_error = self._leap_error(surface, _top(surface, logs), logs) if is_settled else 0.0
        self.latest = replace(surrogate, cut_off=leap_error)
        self.error = float(np.quantile(self.latest.error(cloud), JUDGED))
        self.done = is_settled and (self.error <= self._goal or is_spent)
        if leap_error > self._goal / 2 and not self.done:
            rounds.shorten_leaps()


def _top(surface: Surface, logs: np.ndarray) -> float:
    return float(np.quantile(surface.at(surface.chart.of(logs)), _HIGH))


class UnbiasedLeaps:
    """One pass, as an estimator for `PseudoMarginal`. It is unbiased for the model as it leaps."""

    def __init__(self, leaping: Leaping, logs: np.ndarray, error: float, paths: int | None) -> None:
        """At the `logs` of all parameters its log has the standard deviation `error`, unless `paths` is given."""
        series = leaping.sliced(logs @ leaping.pick)
        with Workers() as workers:
            engine = LeapingFilter(series, leaping.seed.child("unbiased"), workers=workers)
            here = off_main_thread(engine.sharpen, np.exp(logs @ leaping.pick), _PILOT_ERROR)
        if_possible(engine, here)
        self._leaps = Leaps.of(series, merge=False)  # a power of an unbiased estimate is biased
        self._places = leaping.pick.argmax(axis=0)
        self._fineness = engine.fineness
        self.paths = filling_lanes(paths) if paths else here.particles_for(error**2)

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        try:
            return float(self._leaps.once(values[0, self._places], self.paths, self._fineness, seed).logp.sum())
        except RuledOut:
            return -np.inf
