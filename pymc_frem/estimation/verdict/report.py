"""A finished run as numbers to report. What its user should know beyond those is added to the run's messages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem.data.slicing import too_fast
from pymc_frem.estimation.ascent import Optimum, covariance_at_top
from pymc_frem.estimation.coordinates import edge_side
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.verdict.convergence import HARMLESS, judge_chains, judge_climb
from pymc_frem.estimation.verdict.limits import Limits, find_limits
from pymc_frem.estimation.verdict.wording import WEAK, Wording
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation
from pymc_frem.network.laws.parameters import Parameters

_Z = 1.959963984540054  # the normal quantile for a 95% interval
_WIDEST = 300.0  # a standard error of a log, beyond which the ends of an interval would overflow
_NEGLIGIBLE = 1e-3  # an error, in standard errors, that is not worth reporting
_JUST_WITHIN = 1e-9  # of a usual value


@dataclass(frozen=True)
class Report:
    """The estimates with their errors and 95% intervals, as the package's values."""

    estimate: np.ndarray  # 0 or inf at an end of its range
    reached: np.ndarray  # the same, but where the climb stopped for estimates that run away to infinity together
    status: np.ndarray  # "determined", "weak", "edge", "undetermined" or "unknown"
    log_covariance: np.ndarray  # NaN where there is no error; inf on the diagonal for an undetermined estimate
    log_mcse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    intervals: ByInterval | None = None  # at the estimate
    loglik_mcse: float = np.nan

    @classmethod
    def bare(cls, values: np.ndarray) -> "Report":
        """Make the report of a fit that has a point and nothing more."""
        unknown = np.full(len(values), np.nan)
        status = np.full(len(values), "unknown")
        return cls(values, values, status, np.outer(unknown, unknown), unknown, unknown, unknown)

    def inside(self, parameters: Parameters) -> np.ndarray:
        """Return the estimate on the user's scale, with one at an end of its range moved just within it."""
        at_edge = np.isin(self.reached, (0.0, np.inf))
        near = parameters.usual * np.where(self.reached > 0, 1 / _JUST_WITHIN, _JUST_WITHIN)
        return parameters.outward(np.where(at_edge, near, self.reached))


def conclude(run: Run, names: Sequence[str], settings: Settings) -> Report:
    """Report on the run's optimum."""
    limits = find_limits(run, settings) if run.has_top else Limits.none(len(names))
    top = run.optimum
    engine = run.engine
    assert top is not None
    assert engine is not None
    geometry = top.geometry
    here = top.evaluation
    if (fault := engine.trouble(here)) is not None:
        run.problems.append(fault)
    if not top.possible:
        return Report.bare(here.values if run.em_estimate is None else run.em_estimate)

    covariance = covariance_at_top(engine, top, settings.tolerance)
    se = np.sqrt(np.diag(covariance))
    mcse = _computing_error(run, top, settings) * se
    point = top.values
    step = top.step
    if run.em_estimate is not None:
        point = np.where(geometry.pinned, point, run.em_estimate)
        mcse = np.hypot(mcse, np.log(point / top.values))
        here = engine.evaluate(point)
        step = 0 * step
    intervals = _intervals_after(run, engine, here, step, geometry.pinned)

    has_error = geometry.free & ~(geometry.unsure | limits.misjudged | limits.undetermined) & (limits.edge == 0)
    lower, upper = _interval_ends(point, np.where(has_error, se, np.nan), limits)
    status = _status(top, limits, has_error, np.isnan(lower) | np.isnan(upper))
    _tell(run, top, limits, status, Wording(run, names), settings)
    mcse[limits.undetermined | (limits.edge != 0)] = np.nan
    blank = np.where(has_error, 1.0, np.nan)
    covariance = covariance * np.outer(blank, blank)
    covariance[limits.undetermined, limits.undetermined] = np.inf
    slicing = run.target.slicing.reported(settings.recipe.exact)
    error = float(np.hypot(here.error(not settings.recipe.exact), slicing.error))
    return Report(*_estimates(point, top, limits), status, covariance, mcse, lower, upper, intervals, error)


def _computing_error(run: Run, top: Optimum, settings: Settings) -> np.ndarray:
    """Return the error, in standard errors, from simulation, the edges of sets, the limit and the slices of time."""
    assert run.engine is not None
    geometry = top.geometry
    exact = settings.recipe.exact
    truncation = 0.0 if exact else geometry.in_errors(geometry.truncation_error)
    if truncation > settings.tolerance and geometry.evaluation.normal_limit:
        (run.problems if truncation > HARMLESS else run.notes).append(
            f"Large counts were taken as normal, which may move the estimates by {truncation:.2g} standard errors; "
            "`mcse` says by how much. The usual cause is a row far from what the model expects: look at `residuals`."
        )
    slicing = run.target.slicing.reported(exact)
    if slicing.shift > settings.tolerance:
        run.problems.append(too_fast(slicing))
    error = np.hypot(
        0.0 if run.engine.exact else geometry.error, geometry.truncation_error * (truncation > _NEGLIGIBLE)
    )
    return np.hypot(error / np.maximum(geometry.se, 1e-300), slicing.shift)


def _intervals_after(run: Run, engine: Engine, here: Evaluation, step: np.ndarray, pinned: np.ndarray) -> ByInterval:
    """Return the intervals after the last `step`, with the parameters `pinned` taken all the way there."""
    pieces = here.contributions
    step = step * ~pinned
    bend = pieces.complete @ step**2 - (pieces.covariance - pieces.coupling) @ step @ step
    # Near 0 a likelihood is linear in the rate, so the rest of the way is a step of -1 with no bend.
    rise = pieces.score @ (step + edge_side(here) * pinned) - 0.5 * bend + pieces.bias
    intervals = engine.intervals(here)
    weight = run.target.link.weights(intervals.row)
    share = weight / np.bincount(intervals.piece, weight)[intervals.piece]
    intervals = intervals.weighted(weight)
    return replace(intervals, logp=intervals.logp + (rise * here.count)[intervals.piece] * share)


def _interval_ends(point: np.ndarray, se: np.ndarray, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the profile where it was followed, and otherwise those that the standard error gives."""
    with np.errstate(over="ignore"):
        reach = np.exp(_Z * np.minimum(se, _WIDEST))
        lower, upper = point / reach, point * reach
    for p, ends in limits.intervals.items():
        lower[p], upper[p] = ends
    lower[limits.undetermined & np.isnan(lower)] = 0.0
    upper[limits.undetermined & np.isnan(upper)] = np.inf
    return lower, upper


def _estimates(point: np.ndarray, top: Optimum, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields `estimate` and `reached` of a report."""
    parameters = top.evaluation.parameters
    estimate = np.select([limits.edge < 0, limits.edge > 0], [0.0, np.inf], point)
    has_no_interval = (limits.edge != 0) & ~np.isin(np.arange(len(point)), list(limits.intervals))
    estimate[limits.idle | has_no_interval] = np.nan
    is_infinite = np.isinf(parameters.outward(estimate))
    runs_away = is_infinite.copy()
    for ridge in limits.runaways:
        runs_away |= ridge.members & (limits.edge != 0) & is_infinite[ridge.members].any()
    return estimate, np.where(runs_away, point, estimate)


def _status(top: Optimum, limits: Limits, has_error: np.ndarray, lacks_end: np.ndarray) -> np.ndarray:
    is_weak = ~has_error | (top.geometry.centred_se > WEAK)
    cases = {"undetermined": limits.undetermined, "edge": limits.edge != 0, "unknown": lacks_end, "weak": is_weak}
    return np.select(list(cases.values()), list(cases), "determined")


def _tell(run: Run, top: Optimum, limits: Limits, status: np.ndarray, words: Wording, settings: Settings) -> None:
    geometry = top.geometry
    judge_chains(run, top, limits, words)
    words.tell_undetermined(limits, geometry)
    judge_climb(run, top, geometry.unsure & (status == "unknown"), settings, words)
    run.notes += [
        f"An approximation suggests another optimum near {words.point(point)}, where the likelihood was too costly to "
        "compute. Pass that as `initvals` to look there."
        for point in run.unchecked
    ]
    words.tell_weak(limits, geometry)
    words.tell_extremes(top.values, geometry)
    words.tell_edges(limits, top.values, geometry.se)
