"""Newton's method to the optimum of any likelihood, spending on precision only as fast as the steps shrink.

Far from the optimum a rough score shows the way, so each round either moves or adds paths, whichever the Monte Carlo
errors call for. A step that lowers the likelihood by more than its noise is retried in a smaller trust region.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.estimation.geometry import Geometry, edge_side
from pymc_frem.likelihood.allocation import LEAST_EFFECTIVE_SIZE
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import loglik_error

FLOOR = 0.01  # predicted firings, in all the data, at which a falling rate counts as 0
BOUND_FALL = -np.log(0.05)  # of the log-likelihood, at the 95% bound of an estimate that lies at an edge
_EXACT_FLOOR = 1e-4  # the same where there is no noise to hide a small rate
_ROUNDS = 200  # a backstop; precision or the budget ends a climb first
_LOGLIK_WORK = 5e8  # events that the log-likelihood's own precision may always cost, at the default tolerance
_EXACT_CLOSE = 0.4  # of the tolerance; without noise Newton's method converges fast, so a tiny last step is cheap
_EXACT_SHORT = 0.01  # in a log parameter; the standard errors are those from before the last step
_STRAIGHT = (
    0.2  # in a log parameter, times the fourth root of its firings; so short a ridge is straight in the logs too
)
_LONGEST_LAST_STEP = 0.4  # in standard errors; it is not checked, and errs by about its square
_LEAST_RADIUS = 0.02  # of the trust region; below it the EM part of the step is shortened too
_LEAST_GROWTH = 1.02  # of the work; less would not change the errors
_EDGE_SHARE, _LEAST_EDGE_ERROR = 0.5, 0.004  # of the tolerance, and in standard errors, for the edges of state sets
_TIGHTEN_WITHIN = 0.25  # a step, in standard errors or in the logs, after which the sets will hardly have to move
_BOUND_TOLERANCE = 0.07  # in standard errors; a miss in the other parameters costs the profile only its square
_BOUND_WORK, _ROUGHEST_BOUND = 1e8, 0.25  # events for each trial, within which that tolerance gives way as far as this
_ROUGH_FALL = 0.6  # the error in log-likelihood that then does, which moves a bound by about 15%
_DEAR_PASS = 1e8  # events; cheaper passes may as well reach 0 in the logs, and their curvature is rougher
_BACKTRACKS = 12  # each cuts a failed step to a third, so these leave next to nothing of it
_MOST_BLOCKED = 30  # trials at which a law was invalid; after so many the optimum is taken to lie beyond them
_LEVEL = 0.3  # in log-likelihood; a tenth of the fall that an upper bound has
_BOUND_TRIALS = 12  # a backstop for the Newton steps towards an upper bound


@dataclass(frozen=True)
class Optimum:
    """The end of a climb: the geometry at its last evaluation, and the step from there to the estimate."""

    geometry: Geometry
    step: np.ndarray
    arrived: bool  # the step is small enough to take on trust
    barrier: str = ""  # what was wrong with the laws at the point that the climb could not go on to

    @property
    def possible(self) -> bool:
        """Whether the point can give the data, as far as the engine has found."""
        return bool(self.geometry.evaluation.contributions.found.all())

    @property
    def is_peak(self) -> bool:
        return self.arrived and self.geometry.peaked

    @property
    def values(self) -> np.ndarray:
        """The estimate of the parameters. A rate at 0 keeps its tiny working value here."""
        return self.geometry.evaluation.values * np.exp(self.step)

    @property
    def estimate(self) -> np.ndarray:
        """The same, with the parameters at an end of their ranges taken all the way there."""
        return np.where(
            self.geometry.at_edge, np.where(edge_side(self.geometry.evaluation) > 0, np.inf, 0.0), self.values
        )

    @property
    def loglik(self) -> float:
        """The log-likelihood predicted after the step, with the rates at 0 taken all the way there."""
        here = self.geometry.evaluation
        return (
            here.value
            + self.geometry.gain(self.step)
            + float((here.score * edge_side(here))[self.geometry.at_zero].sum())
        )


def ascend(
    likelihood: Engine,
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
    here, radius, barrier, blocked = likelihood.evaluate(values), 1.0, "", 0
    exact_tolerance, noisy_tolerance = tolerance, noisy_tolerance or tolerance
    allowed = loglik_error(noisy_tolerance, here.count.sum())
    spare = max(_LOGLIK_WORK * (0.05 / noisy_tolerance) ** 2, likelihood.remaining / 10)
    for _ in range(_ROUNDS):
        tolerance = exact_tolerance if likelihood.exact else noisy_tolerance
        # The climb has arrived when its step is within `close` standard errors, and within `short` in the logs.
        if likelihood.exact:
            floor, close, short = _EXACT_FLOOR, _EXACT_CLOSE * tolerance, max(_EXACT_SHORT, tolerance / 2)
        else:
            floor, close, short = FLOOR, min(tolerance**0.5, _LONGEST_LAST_STEP), 2 * tolerance
        shape = Geometry.of(here, floor, fixed)
        step = shape.step()
        # A rate may undo most of its own step through an effect, as with a covariate far from 0.
        net = np.minimum(np.abs(step), here.size_of(step[:, None]))
        reach = np.minimum(short, _STRAIGHT / (1.0 + here.complete) ** 0.25) if here.sharp else short
        distance = max(shape.distance(close), (net / np.maximum(reach, 2 * shape.mcse)).max())
        optimum = Optimum(shape, step, bool(distance <= 1))
        if not here.contributions.found.all():
            return Optimum(shape, 0 * step, False)
        if watch is not None and watch(optimum):
            break
        # The rates come first: the value gets only the `spare` work, unless its error could bias them.
        afforded = here.mcse * np.sqrt(here.contributions.work.sum() / spare)
        harmless = np.sqrt(here.mcse * tolerance / max(shape.in_errors(shape.mcse), 1e-300))
        loads = shape.loads(tolerance, max(allowed, min(afforded, max(harmless, 1.0))))
        loads = loads if goal is None else np.column_stack([loads, goal(shape)])
        shortfall = loads.sum(axis=0).max()
        precise = shortfall <= 1.0 and here.contributions.effective_size.min() >= LEAST_EFFECTIVE_SIZE
        # Sets of states and the Gaussian limit may be rough on the way, but not near the optimum.
        near = shape.in_errors(step) < _TIGHTEN_WITHIN
        excess = shape.in_errors(shape.edge_error) / max(_EDGE_SHARE * tolerance, _LEAST_EDGE_ERROR) if near else 0.0
        if excess > 1 and likelihood.tighten(0.5 / excess):
            here = likelihood.evaluate(here.values * np.exp(step * (np.abs(step).max() < _TIGHTEN_WITHIN)))
            continue
        if precise and optimum.arrived:
            break
        far = not optimum.arrived and (np.abs(step) > 4 * shape.mcse + 0.5 * shape.se).any()
        # When the work is about to multiply, little is lost by starting afresh at a better point. That point may prove
        # wrong too, so it gets only half of the work at first.
        moving = not optimum.arrived or (shortfall > 3 and shape.in_errors(step) > close / 3)
        growth = 1.0 if precise or far else likelihood.grow(here, loads / 2 if moving else loads)
        if moving and (likelihood.exact or likelihood.remaining > 0.7 * growth * here.contributions.work.sum()):
            if here.contributions.work.sum() > _DEAR_PASS and (straight := shape.step_by_zero()) is not None:
                step = straight
            for _ in range(_BACKTRACKS):
                try:
                    there = likelihood.evaluate(here.values * np.exp(step))
                except (InvalidLaw, RuledOut) as problem:
                    there, barrier, blocked = here, str(problem), blocked + 1
                else:
                    slack = 3 * np.hypot(here.mcse, there.mcse) + 1e-6 * here.count.sum()
                    slack += here.cut_off + there.cut_off
                    if there.value >= here.value - slack or 0 < there.contributions.work.sum() > likelihood.remaining:
                        break
                radius = min(radius, here.size_of(step[:, None])[0]) / 3
                step = shape.step(radius) if radius > _LEAST_RADIUS else step / 3
            if there is here or blocked > _MOST_BLOCKED:
                return Optimum(shape, 0 * step, False, barrier)
            if not there.contributions.found.all():
                break
            here, radius = there, min(1.0, 3 * radius)
        elif growth > _LEAST_GROWTH:
            here = likelihood.top_up(here)
        else:
            break
    return optimum


def covariance_at_top(likelihood: Engine, optimum: Optimum, tolerance: float) -> np.ndarray:
    """Return the covariance of the log estimates, from the information after the last step where that matters.

    Along a weak direction the curvature can change by a fifth within that small step. A change that was itself
    simulated counts only as far as it stands out from its noise.
    """
    shape = optimum.geometry
    # A sharp ridge is so narrow that the least step along it turns it, in the logs, by more than its width.
    has_moved = np.abs(optimum.step).max() > 0.3 * tolerance or shape.evaluation.sharp
    if not (optimum.arrived and shape.peaked and has_moved and shape.held.min(initial=1.0) < 0.5):
        return shape.covariance
    here, directions = shape.evaluation, shape.directions
    there = likelihood.move_information(here, optimum.values)
    change = directions.T @ (there.information - here.information) @ directions
    noise = there.curvature_loads(directions).sum(axis=0) - here.curvature_loads(directions).sum(axis=0)
    belief = np.sqrt(np.clip(1.0 - 4 * noise / np.maximum(np.diag(change) ** 2, 1e-300), 0.0, 1.0))
    curvature = directions.T @ here.information @ directions + change * np.outer(belief, belief)
    if np.linalg.eigvalsh(curvature).min() <= 0:
        return shape.covariance
    return directions @ np.linalg.solve(curvature, directions.T)


def upper_bound(likelihood: Engine, optimum: Optimum, parameter: int, tried: list[Optimum]) -> float:
    """For a rate estimated as 0, find the value at which the profile likelihood has fallen to 5%, or inf.

    For a reaction that is seen never to fire, this is the exact 95% bound of three over its exposure. The points of the
    profile are added to `tried`. For a parameter at the upper end of its range it is a lower bound, which is found in
    the same way for the reciprocal.
    """
    drop, here = BOUND_FALL, optimum.geometry.evaluation
    power = -edge_side(here)[parameter]
    predicted, slope = here.felt[parameter], -power * here.score[parameter]
    is_shape = not here.parameters.is_rate[parameter]
    if not predicted > 1e-3 * _EXACT_FLOOR * (not is_shape):
        return np.inf
    fixed = np.arange(len(here.values)) == parameter
    values, low, high, fall = optimum.values, 0.0, np.inf, 0.0
    # The information in the log of a shape falls as its square, and that of a rate as the rate.
    trial = values[parameter] ** power * drop / max(slope, predicted**0.5 if is_shape else 0.1 * predicted)
    afforded = optimum.geometry.in_errors(optimum.geometry.mcse) * np.sqrt(here.contributions.work.sum() / _BOUND_WORK)
    tolerance = _BOUND_TOLERANCE if likelihood.exact else float(np.clip(afforded, _BOUND_TOLERANCE, _ROUGHEST_BOUND))

    def on_plateau(top: Optimum) -> bool:
        """Once it is about level with the optimum, a climb that shows no top has nothing more to tell."""
        return not top.geometry.peaked and abs(optimum.loglik - top.geometry.evaluation.value) < _LEVEL

    def near_enough(top: Optimum) -> bool:
        """Only the height of a climb is needed, so a dear one stops once that is roughly known."""
        rough = top.geometry.evaluation.mcse < _ROUGH_FALL and top.geometry.in_errors(top.step) < 1.0
        return on_plateau(top) or (tolerance == _ROUGHEST_BOUND and rough)

    for _ in range(_BOUND_TRIALS):
        values[parameter] = trial**power
        try:
            top = ascend(likelihood, values, tolerance, fixed=fixed, watch=near_enough)
        except (InvalidLaw, RuledOut):
            high, trial = trial, (low + trial) / 2
            continue
        there = top.geometry.evaluation
        if not there.contributions.found.all():
            return np.nan
        tried.append(top)
        miss = drop - (optimum.loglik - top.loglik)
        before, fall = fall, -power * float(there.score[parameter] - there.information[parameter] @ top.step)
        low, high = (trial, high) if miss > 0 else (low, trial)
        better = trial * (1 + miss / fall) if fall > 1e-3 else np.inf
        if abs(miss) < max(1e-3, 2 * there.mcse) and np.isfinite(better):
            return float(better**power)
        # Other rates may rise with this one and make up for it without end, and each such trial is dearer.
        falls, noise = [optimum.loglik - each.loglik for each in tried[-3:]], 3 * np.hypot(here.mcse, there.mcse)
        level = len(falls) == 3 and falls[2] - falls[1] <= max(falls[1] - falls[0], 0.0) / 2 + 1e-3
        level |= len(falls) == 3 and all(map(on_plateau, tried[-3:]))
        level &= miss > noise + max(falls[-1] - falls[0], 0.0)
        # A shape's first trials may be too near for the values to tell.
        level &= not (is_shape and fall > 2 * before > 0)
        dear = not there.sharp and there.complete[parameter] > 1e3 * here.count.sum()
        if high == np.inf and (level or dear):
            break
        if likelihood.remaining <= 0 and not likelihood.exact:
            return np.nan
        values, trial = top.values, better if low < better < min(high, 4 * trial) else min((low + high) / 2, 4 * trial)
    return high**power
