"""The search for the maximum by values: rough climbs from the approximation's tops, and the best of them to its end."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.fisher_scoring import Misfit
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.surface.climb import Climb
from pymc_frem.estimation.surface.ranking import ranked
from pymc_frem.estimation.surface.regression import usual_fall
from pymc_frem.estimation.surface.summit import Summit
from pymc_frem.likelihood.leaps.engine import LeapingFilter

_WIDEST = 0.5  # the standard deviation in a log of a first cloud, where the approximation knows no better
_OTHERS_SHARE = 0.3  # of the budget, after which no further rough climb begins or goes on
_END_ROUNDS = 3  # beyond the usual budget, for the ends of intervals
RESERVE = 0.15  # of it, for measuring the leaps and for the value at the top


def climb_from(engine: LeapingFilter, top: Misfit, seed: Seed) -> Climb:
    return Climb(engine, top.logs, np.linalg.inv(top.pulled(top.logs, _WIDEST).curvature), seed)


def lies_on(logs: np.ndarray, summit: Summit) -> bool:
    """Tell whether a point is on the slopes of a known top."""
    surface = summit.surface
    z = surface.chart.of(logs)
    return bool(surface.chart.holds(z) and surface.at(z) > summit.loglik - surface.temperature * usual_fall(len(z)))


def go_on(climb: Climb, is_done: Callable[[], bool], limit: float, rounds: int, watch: Callable[[Climb], None]) -> None:
    """Do rounds until a climb `is_done`, or one more would take the work spent past this share of the budget."""
    engine = climb.engine
    for _ in range(rounds):
        if climb.iterates and (is_done() or not climb.refine(limit * engine.budget.allowed - engine.spent)):
            return
        if not climb.advance():
            return
        watch(climb)


def _complete(climb: Climb, tolerance: float, rounds: int, watch: Callable[[Climb], None]) -> None:
    """Go on only until the climb has converged, and the ends of its intervals are known or have had a few rounds.

    A profile usually escapes where the surface has no points, so those rounds need no more particles.
    """
    engine = climb.engine
    for left in reversed(range(_END_ROUNDS + 1)):
        go_on(climb, lambda: climb.has_arrived(tolerance) or not climb.fault, 1 - RESERVE, rounds, watch)
        is_afforded = climb.work <= (1 - RESERVE) * engine.budget.allowed - engine.spent
        if not (left and climb.lacks_ends and is_afforded and climb.advance()):
            return
        watch(climb)


def finish(climb: Climb, tolerance: float, rounds: int, watch: Callable[[Climb], None]) -> None:
    """Climb to the `tolerance`, and again with shorter leaps for as long as those move the estimates by more."""
    engine = climb.engine
    for _ in range(rounds):
        go_on(climb, lambda: climb.has_arrived(tolerance), 1 - RESERVE, rounds, watch)
        if (climb.fault or climb.lacks_ends) and not climb.has_arrived(tolerance) and engine.extend():
            _complete(climb, tolerance, rounds, watch)
        if not (engine.leaps.approximates and climb.summit):
            break
        climb.measure_leaps()
        if climb.leap_shift.max() <= tolerance or not climb.rounds.shorten_leaps():
            break
        climb.leap_shift = 0 * climb.leap_shift
        if climb.advance():
            watch(climb)
    climb.check_open_ends()


def search(run: Run, engine: LeapingFilter, hills: Sequence[Hill], settings: Settings, seed: Seed) -> list[Climb]:
    """Return the climbs that ended in different places, with the best and finished one first."""
    climbs: list[Climb] = []

    def watch(climb: Climb) -> None:
        run.leader = np.exp(max([*climbs, climb], key=lambda each: each.height).centre)
        run.show(
            f"round {len(climb.iterates)}: log-likelihood {climb.height:.1f}, noise {climb.rounds.noise:.2g} with "
            f"{climb.rounds.particles:,} particles"
        )

    def is_known(logs: np.ndarray) -> bool:
        return any(other.summit and lies_on(logs, other.summit) for other in climbs)

    tops = ranked(engine, hills)
    for top in tops:
        if climbs and engine.spent > _OTHERS_SHARE * engine.budget.allowed:
            break
        if len(run.iterates) == settings.chains or is_known(top.logs):
            continue
        climb = climb_from(engine, top, seed.child(len(run.iterates)))
        run.starts[len(run.iterates)] = np.exp(top.logs)
        run.iterates.append(climb.iterates)

        def is_done(climb: Climb = climb) -> bool:
            return climb.is_roughly_there or is_known(climb.centre)

        go_on(climb, is_done, _OTHERS_SHARE if climbs else 1 - RESERVE, settings.max_iterations, watch)
        if climb.iterates and not is_known(climb.centre):
            climbs.append(climb)
    if not climbs:
        engine.evaluate(np.exp(tops[0].logs))  # which raises the error that left every point without a value
        return []
    best, *others = sorted(climbs, key=lambda climb: -climb.height)
    climbs = [best]
    finish(best, settings.tolerance, settings.max_iterations, watch)
    return [best, *(other for other in others if other.is_roughly_there and not is_known(other.centre))]
