"""A finished climb on values as numbers to report. Every interval is that of the surface's profile."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_frem.estimation.optima import CLOSE
from pymc_frem.estimation.run import Peak, Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.surface.climb import Climb, Fault
from pymc_frem.estimation.surface.rounds import PLAIN_MISS
from pymc_frem.estimation.surface.search import RESERVE
from pymc_frem.estimation.surface.summit import Summit
from pymc_frem.estimation.verdict.convergence import HARMLESS
from pymc_frem.estimation.verdict.limits import INTERVAL_FALL, Limits
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.estimation.verdict.wording import WEAK, Wording
from pymc_frem.likelihood.evaluation import loglik_error
from pymc_frem.network.laws.parameters import Parameters

_RIDGE = 0.75  # the move of another parameter along a profile, beside that of its own, in the cloud's spreads
_BELIED = 5.0  # standard errors to the end of a 95% interval, from which the standard error is not reported


def interval_ends(climb: Climb) -> np.ndarray:
    """Return the ends (2, parameters) of the intervals, with NaN for one that the surface does not show."""
    summit = climb.summit
    assert summit is not None
    ends = np.where(np.array([[-1], [1]]) == summit.edge, summit.estimate, np.nan)
    for (p, sign), end in climb.ends.items():
        if climb.is_found(end):
            at_edge = np.inf if sign > 0 else 0.0
            ends[int(sign > 0), p] = at_edge if end.at_edge else np.exp(summit.surface.chart.logs(end.z)[p])
    return ends


def _followers(climb: Climb, summit: Summit, p: int) -> np.ndarray:
    """Return 1 or -1 for each parameter that rises or falls with p along its profile, and otherwise 0."""
    root = summit.surface.chart.root
    ways = [end.z - summit.z for (q, _), end in climb.ends.items() if q == p]
    moves = max(ways, key=lambda way: float(way @ way), default=0 * summit.z) @ root / np.linalg.norm(root, axis=0)
    is_other = np.arange(len(moves)) != p
    return np.asarray(np.sign(moves * moves[p]) * (np.abs(moves) > _RIDGE * abs(moves[p])) * is_other)


def _tell_weak(run: Run, climb: Climb, summit: Summit, is_weak: np.ndarray, words: Wording) -> None:
    """Name the weak parameters, and each ridge along which others go with one of those or with one at an edge."""
    names = np.array(words.names)
    left = is_weak.copy()
    for p in [*np.flatnonzero(summit.edge).tolist(), *np.flatnonzero(is_weak).tolist()]:
        if (left[p] or summit.edge[p]) and (along := _followers(climb, summit, p)).any():
            moves = [f"{name} {'rises' if way > 0 else 'falls'}" for name, way in zip(names, along, strict=True) if way]
            run.notes.append(
                f"The likelihood has a ridge: as {names[p]} rises, {' and '.join(moves)}. A standard error says little "
                "there, and the intervals are those of the profile likelihood."
            )
            left &= (along == 0) & (names != names[p])
    if left.any():
        run.notes.append(
            f"The data barely determine {', '.join(names[left])}. A standard error says little there, and the "
            "intervals are those of the profile likelihood."
        )


def _is_belied(summit: Summit, ends: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Mark the parameters whose intervals reach far beyond what the curvature allows, in their logs and themselves."""
    point = np.exp(summit.logs)
    with np.errstate(all="ignore"):
        in_themselves = np.abs(parameters.outward(ends) - parameters.outward(point)) / parameters.slope(point)
        reach = np.fmin(np.abs(np.log(ends / point)), in_themselves)
    return np.asarray((np.isfinite(reach) & (reach > _BELIED * summit.se)).any(axis=0) & (summit.edge == 0))


def _tell_progress(run: Run, climb: Climb, summit: Summit, errors: np.ndarray, tolerance: float) -> None:
    more = "Raise `max_events`, or start from this estimate with `initvals`."
    if climb.fault is Fault.MOVING:
        run.problems.append(
            f"The fit was still moving when it stopped: its last round gained {climb.check.gain:.2g}. {more}"
        )
    elif climb.fault is Fault.ROUGH:
        run.problems.append(
            "No smooth surface follows the likelihood near its top: fresh points were missed by "
            f"{climb.check.misfit:.2g}. The estimate and its intervals are only a rough guide. Make a weak parameter a "
            "constant."
        )
    elif climb.fault is Fault.UNSURE:
        run.problems.append(
            f"The budget ended with the top known only to {summit.shortfall:.2g} in log-likelihood. {more}"
        )
    elif errors.max() > 2 * tolerance:
        run.notes.append(
            f"The budget ended with Monte Carlo errors of up to {errors.max():.2g} standard errors, which `mcse` "
            f"gives. The estimate is expected to be within {summit.shortfall:.2g} of the top in log-likelihood."
        )
    if climb.leap_shift.max() > max(HARMLESS, tolerance):
        run.problems.append(
            f"The leaps may move the estimates by {climb.leap_shift.max():.2g} standard errors, and shorter ones were "
            "too costly. Raise `max_events`."
        )


def _tell_others(run: Run, climbs: Sequence[Climb], words: Wording) -> None:
    run.peaks = [Peak(climb.summit.estimate, climb.summit.loglik) for climb in climbs if climb.summit]
    if len(run.peaks) == 1:
        return
    listed = "; ".join(f"{words.point(peak.estimate)} (log-likelihood {peak.loglik:.1f})" for peak in run.peaks)
    if run.peaks[0].loglik - run.peaks[1].loglik < CLOSE:
        run.problems.append(
            f"The data cannot choose between different optima: {listed}. The estimate is the first, with errors that "
            "describe it alone, and the group `optima` holds them all."
        )


def conclude_by_values(run: Run, climbs: Sequence[Climb], names: Sequence[str], settings: Settings) -> Report:
    """Report on the first of the `climbs`."""
    if not climbs or climbs[0].summit is None:
        run.problems.append(
            "The fit found no region in which the likelihood is smooth enough to climb. Give `initvals`, declare "
            "narrower ranges, or raise `max_events`."
        )
        return Report.bare(run.starts[0] if run.leader is None else run.leader)
    climb = climbs[0]
    summit = climb.summit
    assert summit is not None
    engine = climb.engine
    run.particles = engine.spent / engine.cost
    words = Wording(run, names)
    point = np.exp(summit.logs)
    run.show("the log-likelihood at the top")
    allowed = 2 * loglik_error(settings.tolerance, engine.leaps.weight.sum())
    here = engine.fork(RESERVE * engine.budget.allowed).sharpen(point, allowed)
    if (fault := engine.trouble(here)) is not None:
        run.problems.append(fault)
    elif (miss := summit.loglik - here.value) > INTERVAL_FALL + PLAIN_MISS * here.error(True) and not climb.fault:
        run.problems.append(
            f"The log-likelihood at the estimate is {miss:.2g} below what the surface that led to it promised, so the "
            "estimate may be off. Raise `max_events`, or declare narrower ranges."
        )
    errors = np.hypot(summit.shift(summit.slope_noise), climb.leap_shift)
    _tell_progress(run, climb, summit, errors, settings.tolerance)
    _tell_others(run, climbs, words)

    lower, upper = interval_ends(climb)
    is_open = (lower == 0) | (upper == np.inf)
    is_belied = _is_belied(summit, np.array([lower, upper]), run.target.unknowns)
    is_weak = (summit.edge == 0) & (is_open | is_belied | (summit.se > WEAK))
    lacks_end = np.isnan(lower) | np.isnan(upper)
    cases = {"edge": summit.edge != 0, "unknown": lacks_end, "weak": is_weak}
    status = np.select(list(cases.values()), list(cases), "determined")
    _tell_weak(run, climb, summit, is_weak, words)
    if climb.ends and lacks_end.any():
        unknown = ", ".join(np.array(names)[lacks_end])
        run.notes.append(
            f"The profile of {unknown} could not be followed far enough. An end that is not known is NaN, and a higher "
            "`max_events` may find it."
        )
    at_edge = np.flatnonzero(summit.edge).tolist()
    limits = replace(Limits.none(len(names)), edge=summit.edge, intervals={p: (lower[p], upper[p]) for p in at_edge})
    words.tell_edges(limits, point, summit.se)

    blank = np.where((summit.edge == 0) & ~is_belied, 1.0, np.nan)
    steps = engine.intervals(here)
    intervals = steps.weighted(run.target.link.weights(steps.row)) if here.possible else None
    reached = np.where(np.isinf(run.target.unknowns.outward(summit.estimate)), point, summit.estimate)
    covariance = summit.covariance * np.outer(blank, blank)
    mcse = np.where(summit.edge == 0, errors * summit.se, np.nan)
    return Report(summit.estimate, reached, status, covariance, mcse, lower, upper, intervals, here.error(True))
