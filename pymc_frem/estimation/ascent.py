"""Newton's method to the optimum of any likelihood, spending on precision only as fast as the steps shrink.

Far from the optimum a rough score shows the way, so each round either moves or adds paths, whichever the Monte Carlo
errors call for. A step that lowers the likelihood by more than its noise is retried in a smaller trust region.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.estimation.coordinates import edge_side
from pymc_frem.estimation.geometry import GONE, Geometry
from pymc_frem.estimation.steps import distance_left, newton_step
from pymc_frem.likelihood.allocation import LEAST_EFFECTIVE_SIZE
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Evaluation, loglik_error

_NOISY_FLOOR = 0.01  # predicted firings, in all the data, at which a falling rate counts as 0
EXACT_FLOOR = 1e-4  # the same where there is no noise to hide a small rate
_ROUNDS = 200  # a backstop; precision or the budget ends a climb first
_NEARBY_STEPS = 4  # of a climb that starts near its end
_LOGLIK_WORK = 5e8  # events that the log-likelihood's own precision may always cost, at the default tolerance
_EXACT_CLOSE = 0.4  # of the tolerance; without noise Newton's method converges fast, so a tiny last step is cheap
_EXACT_SHORT = 0.01  # in a log parameter; the standard errors are those from before the last step
_STRAIGHT = 0.2  # in a log parameter, times the fourth root of its firings; so short a ridge is straight in the logs
_LONGEST_LAST_STEP = 0.4  # in standard errors; it is not checked, and errs by about its square
_LEAST_RADIUS = 0.02  # of the trust region; below it the EM part of the step is shortened too
_LEAST_GROWTH = 1.02  # of the work; less would not change the errors
_TRUNCATION_SHARE = 0.5  # of the tolerance, for the error from finite sets of states and from the Gaussian limit
_LEAST_TRUNCATION = 0.004  # in standard errors, which that may always be
_TIGHTEN_WITHIN = 0.25  # a step, in standard errors or in the logs, after which the sets will hardly have to move
_BACKTRACKS = 12  # each cuts a failed step to a third, so these leave next to nothing of it
_MOST_BLOCKED = 30  # trials at which a law was invalid; after so many the optimum is taken to lie beyond them


@dataclass(frozen=True)
class Optimum:
    """The end of a climb: the geometry at its last evaluation, and the step from there to the estimate."""

    geometry: Geometry
    step: np.ndarray
    arrived: bool  # the step is small enough to take on trust
    barrier: str = ""  # what was wrong with the laws at the point that the climb could not go on to

    @property
    def evaluation(self) -> Evaluation:
        return self.geometry.evaluation

    @property
    def possible(self) -> bool:
        """Whether the point can give the data, as far as the engine has found."""
        return self.evaluation.possible

    @property
    def is_peak(self) -> bool:
        return self.arrived and self.geometry.peaked

    @property
    def nearby_work(self) -> float:
        """About the work of a climb from near here, which must be allowed even once the budget has ended."""
        return 2 * self.evaluation.work + _NEARBY_STEPS * self.evaluation.rough_cost

    @property
    def values(self) -> np.ndarray:
        """The estimate of the parameters. A rate at 0 keeps its tiny working value here."""
        return self.evaluation.values * np.exp(self.step)

    @property
    def estimate(self) -> np.ndarray:
        """The same, with the parameters at an end of their ranges taken all the way there."""
        ends = np.where(edge_side(self.evaluation) > 0, np.inf, 0.0)
        return np.where(self.geometry.at_edge, ends, self.values)

    @property
    def loglik(self) -> float:
        """The log-likelihood predicted after the step, with the rates at 0 taken all the way there."""
        here = self.evaluation
        rest_of_the_way = float((here.score * edge_side(here))[self.geometry.pinned].sum())
        return here.value + self.geometry.gain(self.step) + rest_of_the_way


@dataclass(frozen=True)
class _Precision:
    """What a climb asks of its end."""

    tolerance: float  # of the Monte Carlo errors, in standard errors
    floor: float  # see `Geometry`
    close: float  # the longest last step, in standard errors
    short: float  # and in the logs

    @classmethod
    def exact(cls, tolerance: float) -> "_Precision":
        return cls(tolerance, EXACT_FLOOR, _EXACT_CLOSE * tolerance, max(_EXACT_SHORT, tolerance / 2))

    @classmethod
    def noisy(cls, tolerance: float) -> "_Precision":
        return cls(tolerance, _NOISY_FLOOR, min(tolerance**0.5, _LONGEST_LAST_STEP), 2 * tolerance)

    def allows(self, geometry: Geometry, step: np.ndarray) -> bool:
        """Tell whether a `step` is small enough to be the last."""
        here = geometry.evaluation
        if (step * edge_side(here) > np.maximum(geometry.coordinates.to_edge / 2, self.short)).any():
            return False  # whether a parameter stays at its edge can only be seen there
        # A rate may undo most of its own step through an effect, as with a covariate far from 0.
        net = np.minimum(np.abs(step), here.size_of(step[:, None]))
        short = np.minimum(self.short, _STRAIGHT / (1.0 + here.complete) ** 0.25) if here.sharp else self.short
        keeps_error = net <= np.maximum(np.where(geometry.unsure, GONE, short), 2 * geometry.mcse)
        return bool(distance_left(geometry, self.close) <= 1 and keeps_error.all())


class _Climb:
    """The state of one climb. Its arguments are those of `ascend`."""

    def __init__(
        self,
        engine: Engine,
        values: np.ndarray,
        tolerance: float,
        noisy_tolerance: float,
        fixed: np.ndarray,
        goal: Callable[[Geometry], np.ndarray] | None,
    ) -> None:
        self._engine = engine
        self._fixed = fixed
        self._goal = goal
        self._exact = _Precision.exact(tolerance)
        self._noisy = _Precision.noisy(noisy_tolerance)
        self._here = engine.evaluate(values)
        self._loglik_work = max(_LOGLIK_WORK * (0.05 / noisy_tolerance) ** 2, engine.remaining / 10)
        self._loglik_error = loglik_error(noisy_tolerance, self._here.count.sum())
        self._radius = 1.0  # of the trust region, in the logs
        self._barriers: list[str] = []  # what was wrong at each trial that had no likelihood

    def run(self, watch: Callable[[Optimum], bool | None] | None) -> Optimum:
        engine = self._engine
        for _ in range(_ROUNDS):
            precision = self._exact if engine.exact else self._noisy
            here = self._here
            geometry = Geometry.of(here, precision.floor, self._fixed)
            step = newton_step(geometry)
            if not here.possible:
                return Optimum(geometry, 0 * step, False)
            optimum = Optimum(geometry, step, precision.allows(geometry, step))
            if watch is not None and watch(optimum):
                break
            if self._tighten(optimum, precision):
                continue
            loads = self._loads(geometry, precision)
            if optimum.arrived and _is_precise(here, loads):
                break
            is_moving, growth = self._plan(optimum, loads, precision)
            if is_moving and engine.affords(0.7 * growth * here.work):
                if (there := self._move(geometry, step)) is None:
                    return Optimum(geometry, 0 * step, False, self._barriers[-1])
                if not there.possible:
                    break
                self._here = there
            elif growth > _LEAST_GROWTH:
                self._here = engine.top_up(here)
            else:
                break
        return optimum

    def _tighten(self, optimum: Optimum, precision: _Precision) -> bool:
        """Sets of states and the Gaussian limit may be rough on the way. Near the optimum, refine them if need be."""
        geometry = optimum.geometry
        if not geometry.in_errors(optimum.step) < _TIGHTEN_WITHIN:
            return False
        allowed = max(_TRUNCATION_SHARE * precision.tolerance, _LEAST_TRUNCATION)
        excess = geometry.in_errors(geometry.truncation_error) / allowed
        if not (excess > 1 and self._engine.tighten(0.5 / excess)):
            return False
        is_short = np.abs(optimum.step).max() < _TIGHTEN_WITHIN
        self._here = self._engine.evaluate(optimum.values if is_short else self._here.values)
        return True

    def _loads(self, geometry: Geometry, precision: _Precision) -> np.ndarray:
        """Return each piece's share (pieces, goals) of the variance that each goal allows."""
        here = self._here
        # The rates come first: the value gets only the work set aside for it, unless its error could bias them.
        afforded = here.mcse * np.sqrt(here.work / self._loglik_work)
        harmless = np.sqrt(here.mcse * precision.tolerance / max(geometry.in_errors(geometry.mcse), 1e-300))
        loads = geometry.loads(precision.tolerance, max(self._loglik_error, min(afforded, max(harmless, 1.0))))
        return loads if self._goal is None else np.column_stack([loads, self._goal(geometry)])

    def _plan(self, optimum: Optimum, loads: np.ndarray, precision: _Precision) -> tuple[bool, float]:
        """Plan the next evaluation's paths. Return whether it is to be elsewhere, and the factor on its work."""
        geometry = optimum.geometry
        is_far = not optimum.arrived and (np.abs(optimum.step) > 4 * geometry.mcse + 0.5 * geometry.se).any()
        # When the work is about to multiply, little is lost by starting afresh at a better point.
        will_multiply = loads.sum(axis=0).max() > 3
        is_moving = not optimum.arrived or (will_multiply and geometry.in_errors(optimum.step) > precision.close / 3)
        if is_far or _is_precise(self._here, loads):
            return is_moving, 1.0
        # That point may prove wrong too, so it gets only half of the work at first.
        return is_moving, self._engine.grow(self._here, loads / 2 if is_moving else loads)

    def _move(self, geometry: Geometry, step: np.ndarray) -> Evaluation | None:
        """Take the `step`, or ever shorter ones until the likelihood does not fall. Return None if laws bar the way."""
        here = self._here
        for _ in range(_BACKTRACKS):
            there = self._try(here.values * np.exp(step))
            if there is not None and not self._will_do(there):
                there = self._round_the_bend(there, geometry)
            if there is not None and self._will_do(there):
                break
            if not self._engine.affords(0.0):
                return here
            self._radius = min(self._radius, here.size_of(step[:, None])[0]) / 3
            step = newton_step(geometry, self._radius) if self._radius > _LEAST_RADIUS else step / 3
        self._radius = min(1.0, 3 * self._radius)
        return there if len(self._barriers) <= _MOST_BLOCKED else None

    def _will_do(self, there: Evaluation) -> bool:
        """Tell whether a trial is to be kept, as it is no lower or another could not be afforded."""
        return _is_no_lower(there, self._here) or there.work > max(self._engine.remaining, 0)

    def _round_the_bend(self, there: Evaluation, start: Geometry) -> Evaluation | None:
        """Step on from a trial that fell, if it has only slid off a ridge that bends. Otherwise return the trial."""
        if not there.possible:
            return there
        geometry = Geometry.of(there, start.coordinates.floor, self._fixed)
        back = newton_step(geometry, self._radius / 3)
        if there.value + geometry.gain(back) < self._here.value:
            return there
        return self._try(there.values * np.exp(back))

    def _try(self, values: np.ndarray) -> Evaluation | None:
        try:
            return self._engine.evaluate(values)
        except (InvalidLaw, RuledOut) as problem:
            self._barriers.append(str(problem))
            return None


def _is_precise(here: Evaluation, loads: np.ndarray) -> bool:
    return bool(loads.sum(axis=0).max() <= 1.0 and here.contributions.effective_size.min() >= LEAST_EFFECTIVE_SIZE)


def _is_no_lower(there: Evaluation, here: Evaluation) -> bool:
    """Tell whether the likelihood has fallen by no more than its errors explain."""
    slack = 3 * np.hypot(here.mcse, there.mcse) + 1e-6 * here.count.sum() + here.cut_off + there.cut_off
    return bool(there.value >= here.value - slack)


def ascend(
    engine: Engine,
    values: np.ndarray,
    tolerance: float,
    *,
    noisy_tolerance: float | None = None,
    fixed: np.ndarray | None = None,
    watch: Callable[[Optimum], bool | None] | None = None,
    goal: Callable[[Geometry], np.ndarray] | None = None,
) -> Optimum:
    """Climb from `values` until the Monte Carlo errors are within `tolerance` standard errors, or the budget ends.

    A `noisy_tolerance` takes its place while the likelihood has Monte Carlo error. `watch` sees every step, and ends
    the climb by returning True. `goal` gives each piece's share of the variance allowed in one more quantity.
    """
    fixed = np.zeros(len(values), bool) if fixed is None else fixed
    return _Climb(engine, values, tolerance, noisy_tolerance or tolerance, fixed, goal).run(watch)


def covariance_at_top(engine: Engine, optimum: Optimum, tolerance: float) -> np.ndarray:
    """Return the covariance of the log estimates, from the information after the last step where that matters.

    Along a weak direction the curvature can change by a fifth within that small step. A change that was itself
    simulated counts only as far as it stands out from its noise.
    """
    geometry = optimum.geometry
    here = optimum.evaluation
    directions = geometry.directions
    # A sharp ridge is so narrow that the least step along it turns it, in the logs, by more than its width.
    has_moved = np.abs(optimum.step).max() > 0.3 * tolerance or here.sharp
    if not (optimum.is_peak and has_moved and geometry.observed.min(initial=1.0) < 0.5):
        return geometry.covariance
    there = engine.move_information(here, optimum.values)
    change = directions.T @ (there.information - here.information) @ directions
    noise = there.curvature_loads(directions).sum(axis=0) - here.curvature_loads(directions).sum(axis=0)
    belief = np.sqrt(np.clip(1.0 - 4 * noise / np.maximum(np.diag(change) ** 2, 1e-300), 0.0, 1.0))
    curvature = directions.T @ here.information @ directions + change * np.outer(belief, belief)
    if np.linalg.eigvalsh(curvature).min() <= 0:
        return geometry.covariance
    return directions @ np.linalg.solve(curvature, directions.T)
