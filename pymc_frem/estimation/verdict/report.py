"""A finished run as numbers to report, with plain words for whatever the data could not answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._errors import TooLarge
from pymc_frem.data.slicing import too_fast
from pymc_frem.estimation.ascent import Optimum, ascend, covariance_at_top, upper_bound
from pymc_frem.estimation.geometry import Geometry, edge_side
from pymc_frem.estimation.optima import CLOSE, rank
from pymc_frem.estimation.r_hat import R_HAT_LIMIT
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.verdict.chains import compare_chains
from pymc_frem.estimation.verdict.edges import shapes_at_edges
from pymc_frem.likelihood.engine import Engine, Look
from pymc_frem.likelihood.evaluation import Intervals
from pymc_frem.network.laws.parameters import Parameters

_Z = 1.959963984540054  # the normal quantile for a 95% interval
_BARELY = 0.9  # a standard error of a combination of log rates; its 95% interval spans a factor of over 30
_FEW_FIRINGS = 3.0  # in all the data; about as few leave a rate barely determined
_CERTAIN_ODDS = 100.0  # from which a vague probability is taken to be running to 1
_NEGLIGIBLE = 1e-3  # an error, in standard errors, that is not worth reporting
_HARMLESS = 0.2  # an error, in standard errors, that costs 0.02 in log-likelihood
_HIGHER = 0.02  # a difference in log-likelihood that the tolerance of a climb does not explain
_PROBE_FIRINGS = 100.0  # in all the data; enough to leave a trace if the reaction can
_PROBE_FALL, _PROBE_TOLERANCE = 0.1, 0.2  # a fall that no flat direction has, and a precision that can show it
_NAMED = 0.1  # the least part in a direction for which a message names a parameter
_EXTREME = np.log(1e100)  # in a log value; `initvals` and saved results stop there
_UNCENTRED = 2.0  # a change in a log rate that does the same as a typical effect
_JUST_WITHIN = 1e-9  # of a usual value
_TOGETHER = 0.85  # parts this near to the largest are described as equal


@dataclass(frozen=True)
class Report:
    """The estimates with their errors and 95% intervals, in the parameters' working scale."""

    estimate: np.ndarray
    log_covariance: np.ndarray  # NaN for a rate at 0; inf on the diagonal for one that is undetermined
    log_mcse: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    intervals: Intervals | None = None  # at the estimate
    loglik_mcse: float = np.nan

    @classmethod
    def bare(cls, values: np.ndarray) -> "Report":
        """Make the report of a fit that has a point and nothing more."""
        unknown = np.full(len(values), np.nan)
        return cls(values, np.outer(unknown, unknown), unknown, unknown, unknown)

    def inside(self, parameters: Parameters) -> np.ndarray:
        """Return the estimate on the user's scale, with one at an end of its range moved just within it."""
        at_edge = np.isin(self.estimate, (0.0, np.inf))
        near = parameters.usual * np.where(self.estimate > 0, 1 / _JUST_WITHIN, _JUST_WITHIN)
        return parameters.outward(np.where(at_edge, near, self.estimate))


def conclude(run: Run, names: Sequence[str], settings: Settings) -> Report:
    """Report on the run's optimum, and add to the run's problems and notes whatever its user should know."""
    tolerance, parameters, exact = settings.tolerance, run.target.unknowns, settings.recipe.exact
    bounds, open_ended = _upper_bounds(run, names, tolerance)
    optimum, likelihood = run.optimum, run.likelihood
    assert likelihood is not None
    assert optimum is not None
    shape, here = optimum.geometry, optimum.geometry.evaluation
    if (fault := likelihood.trouble(here)) is not None:
        run.problems.append(fault)
    if not here.contributions.found.all():
        return Report.bare(here.values if run.em_estimate is None else run.em_estimate)

    shape = _test_flats(likelihood, shape)
    run.move_top(optimum := replace(optimum, geometry=shape))
    covariance, lost = covariance_at_top(likelihood, optimum, tolerance).copy(), shape.undetermined.copy()
    se = np.sqrt(np.diag(covariance))
    estimate, step = optimum.values, np.where(shape.at_zero, edge_side(here), optimum.step)
    edge_error = shape.edge_error * (not exact and shape.in_errors(shape.edge_error) > _NEGLIGIBLE)
    mcse = np.hypot(shape.error * (not likelihood.exact), edge_error) * se / np.maximum(shape.se, 1e-300)
    slicing = run.target.slicing.reported(exact)
    mcse = np.hypot(mcse, slicing.shift * se)
    if (off := shape.in_errors(edge_error)) > tolerance and here.normal_limit:
        (run.problems if off > _HARMLESS else run.notes).append(
            f"Large counts were taken as normal, which may move the estimates by {off:.2g} standard errors; `mcse` "
            "says by how much. The usual cause is a row far from what the model expects: look at `residuals`."
        )
    if slicing.shift > tolerance:
        run.problems.append(too_fast(slicing))
    if run.em_estimate is not None:
        estimate = np.where(shape.at_zero, estimate, run.em_estimate)
        mcse, step = np.hypot(mcse, np.log(estimate / optimum.values)), step * shape.at_zero
        here = likelihood.evaluate(estimate)
    contributions, move = here.contributions, step * ~shape.at_zero
    curved = contributions.complete @ move**2 - (contributions.covariance - contributions.coupling) @ move @ move
    rise = contributions.score @ step - 0.5 * curved  # near 0 a likelihood is linear in the rate: a step of -1
    rise += contributions.bias
    intervals = likelihood.intervals(here)
    weight = run.target.link.weights(intervals.row)
    intervals = intervals.weighted(weight)
    rise = (rise * here.count / np.bincount(intervals.piece, weight))[intervals.piece] * weight
    intervals = replace(intervals, logp=intervals.logp + rise)

    with np.errstate(over="ignore"):
        lower, upper = (estimate * np.exp(sign * _Z * np.minimum(se, 300.0)) for sign in (-1, 1))
    certain = (
        parameters.is_noise & parameters.is_bounded & (estimate > _CERTAIN_ODDS) & (shape.at_zero | lost | (se > 1.0))
    )
    edge = certain | (shape.at_zero & parameters.is_noise)
    for p in np.flatnonzero(edge).tolist():
        run.problems.append(
            f"The estimate of {names[p]} runs to {int(certain[p])}, the edge of its range, so it has no standard "
            "error. Give that noise a fixed size, or remove it if the counts are exact."
        )
        estimate[p], lost[p] = np.nan, True
    if run.em_estimate is None:
        compare_chains(run, se)
    _judge(run, likelihood.exact, names, tolerance, parameters)
    run.notes += [
        f"An approximation suggests another optimum near {_point(parameters.outward(point), names)}, where the "
        "likelihood was too costly to compute. Pass that as `initvals` to look there."
        for point in run.unchecked
    ]
    run.notes += _weak_combinations(shape, names)
    offset = (_centred(shape) != np.eye(len(names))).any(axis=1)
    run.notes += [
        f"{names[p]} has an extreme size, as it describes a law where a covariate or the time is 0, far from the data. "
        "Other verbs may not take it. Subtract a typical value in the law, as in exp(effect * (year - 2000))."
        for p in np.flatnonzero(offset & (np.abs(np.log(np.maximum(estimate, 1e-300))) > _EXTREME)).tolist()
    ]
    for p, bound in bounds.items():
        estimate[p], lower[p], upper[p] = 0.0, 0.0, bound
        if p in open_ended:
            run.notes.append(
                f"The data are best explained if {names[p]} is 0, but they set no upper bound on it: with other rates "
                "changed to suit, far larger values fit nearly as well."
            )
        elif bound == np.inf:
            estimate[p], lost[p] = np.nan, True
            run.problems.append(
                f"The data say nothing about {names[p]}: any value fits, as its reaction need never have had the "
                "chance to fire, or leaves no trace. Make it a constant, or remove the reaction."
            )
    if (zeros := np.flatnonzero(shape.at_zero & parameters.is_rate & ~lost & (upper != np.inf))).size:
        run.notes.append(_zero_rates([names[p] for p in zeros.tolist()], upper[zeros]))
    blank = np.where(shape.at_zero | lost, np.nan, 1.0)
    covariance *= np.outer(blank, blank)
    covariance[lost, lost], lower[lost], upper[lost] = np.inf, 0.0, np.inf
    for p, found in shapes_at_edges(run, likelihood, names).items():
        estimate[p], lower[p], upper[p] = found
        covariance[p, p] = np.inf if np.isnan(estimate[p]) else np.nan
    error = float(np.hypot(here.error(not exact), slicing.error))
    return Report(estimate, covariance, mcse * blank, lower, upper, intervals, error)


def _upper_bounds(
    run: Run, names: Sequence[str], tolerance: float, moves: int = 2
) -> tuple[dict[int, float], set[int]]:
    """Find the bound of each rate at 0, and those of them that fit best at 0 although they have none.

    A profile may rise above the optimum. The run then climbs on from there, up to so many `moves`.
    """
    assert run.optimum is not None
    assert run.likelihood is not None
    likelihood, parameters = run.likelihood, run.target.unknowns
    optimum, here = run.optimum, run.optimum.geometry.evaluation
    zeros = np.flatnonzero(optimum.geometry.at_zero & parameters.is_rate & here.contributions.found.all()).tolist()
    spare = max(likelihood.remaining, here.contributions.work.sum()) / max(len(zeros), 1)
    bounds, open_ended = {}, set()
    for p in zeros:
        run.show(f"upper bound for {names[p]}")
        tried: list[Optimum] = []
        bounds[p] = upper_bound(likelihood.fork(spare), optimum, p, tried)
        if not tried:
            continue
        best = max(tried, key=lambda top: top.loglik)
        margin = _HIGHER + 4 * np.hypot(here.mcse, best.geometry.evaluation.mcse) + here.truncation
        if best.loglik > optimum.loglik + margin and moves and run.em_estimate is None:
            run.likelihood = likelihood = likelihood.fork(max(likelihood.remaining, spare), Look.AFRESH)
            higher = ascend(likelihood, best.values, tolerance, watch=run.watch)
            rank(run, [higher, optimum, *run.others])
            return _upper_bounds(run, names, tolerance, moves - 1)
        if bounds[p] == np.inf and min(top.loglik for top in tried) < optimum.loglik - _HIGHER:
            open_ended.add(p)
    return bounds, open_ended


def _test_flats(likelihood: Engine, shape: Geometry) -> Geometry:
    """Put to the test each flat direction that is one seldom used rate, by raising it.

    The log of a rate near 0 hardly changes the likelihood, even where the data rule out larger values.
    """
    here, flat = shape.evaluation, shape.flat.copy()
    for k in np.flatnonzero(flat).tolist():
        parts = np.abs(shape.directions[:, k])
        p = int(parts.argmax())
        if (parts > _NAMED * parts[p]).sum() == 1 and 0 < here.complete[p] < _PROBE_FIRINGS / 3:
            values = here.values.copy()
            values[p] *= _PROBE_FIRINGS / here.complete[p]
            probe = likelihood.fork(max(likelihood.remaining, here.contributions.work.sum()))
            with suppress(TooLarge):
                fixed = np.arange(len(values)) == p
                there = ascend(probe, values, _PROBE_TOLERANCE, fixed=fixed)
                noise = np.hypot(here.mcse, there.geometry.evaluation.mcse)
                flat[k] = not _PROBE_FALL + 3 * noise < here.value - there.loglik < np.inf
    # The climb did not follow a direction that it took for flat, so its curvature is not that of a top.
    doubt = np.maximum(shape.held_error, np.abs(shape.held) / 2 * (shape.flat & ~flat))
    return replace(shape, flat=flat, held_error=doubt)


def _point(values: np.ndarray, names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))


def _centred(shape: Geometry) -> np.ndarray:
    """Return the matrix that takes out of a rate's log what only makes up for the effect of a covariate far from 0."""
    here = shape.evaluation
    return np.eye(len(here.values)) + here.offsets * here.parameters.is_real * (np.abs(here.offsets) > _UNCENTRED)


def _combination(direction: np.ndarray, names: Sequence[str], parameters: Parameters) -> str:
    """Put a direction in the log parameters into words."""
    direction = direction / direction[np.abs(direction).argmax()]
    moved = np.flatnonzero(np.abs(direction) > _NAMED).tolist()
    if len(moved) == 1:
        return f"changing {names[moved[0]]}"
    in_logs = (parameters.is_noise | (parameters.low == 0) & (parameters.high == np.inf))[moved].all()
    if in_logs and (direction[moved] > _TOGETHER).all():
        return f"scaling {' and '.join(names[p] for p in moved)} together"
    moved.sort(key=lambda p: direction[p] < 0)
    verbs = {True: "raising", False: "lowering"}
    amounts = {p: f" by {abs(direction[p]) * 10:.0f}%" if in_logs else "" for p in moved}
    return " while ".join(f"{verbs[direction[p] > 0]} {names[p]}{amounts[p]}" for p in moved)


def _several_optima(optima: list[Optimum], close: bool, names: Sequence[str], parameters: Parameters) -> str:
    """Word the warning that lists several optima."""
    listed = "; ".join(
        f"{_point(parameters.outward(top.estimate), names)} (log-likelihood {top.loglik:.2f})" for top in optima
    )
    error = np.hypot(optima[0].geometry.evaluation.mcse, optima[1].geometry.evaluation.mcse)
    equal = " The first two fit equally well." * bool(optima[0].loglik - optima[1].loglik < 0.005 + 2 * error)
    lead = "The data cannot choose between" if close else "The chains ended in"
    return (
        f"{lead} different optima: {listed}.{equal} The estimate is the first, with errors that describe it alone, and "
        "the group `optima` holds them all. Decide between them by what else you know, or measure another species."
    )


def _judge(run: Run, exact: bool, names: Sequence[str], tolerance: float, parameters: Parameters) -> None:
    """Add to the run the reasons why its optimum cannot be trusted.

    What the data lack and what the simulation lacks are kept apart, since only the second is cured by more work.
    """
    optimum, found = run.optimum, run.problems
    assert optimum is not None
    shape, published = optimum.geometry, run.em_estimate is not None
    close = bool(run.others) and optimum.loglik - run.others[0].loglik < CLOSE
    if close or run.chains_split:
        found.append(_several_optima([optimum, *run.others], close, names, parameters))
    elif published and not run.chains_agree and not shape.flat.any():  # chains cannot agree on what is arbitrary
        # Other methods climb on from each group of chains, so theirs agree unless they end in different optima.
        r_hat = np.broadcast_to(run.r_hat, len(names))
        high = ", ".join(f"{r_hat[p]:.2f} for {names[p]}" for p in np.flatnonzero(r_hat > R_HAT_LIMIT).tolist())
        found.append(
            f"The chains had not settled together after {run.iterations} iterations"
            f"{f' (R-hat {high})' if high else ''}. Raise `max_iterations`, or use the default method."
        )
    changes = np.array([_combination(own, names, parameters) for own in (_centred(shape) @ shape.directions).T], object)
    for change in changes[shape.flat]:
        found.append(
            f"The data do not determine every rate: {change} leaves the likelihood as it is, "
            "so those estimates are arbitrary. Make one of them a constant, or observe more often."
        )
    for change in changes[shape.vague]:
        cause = (
            "It does not clearly bend down there" if exact else "The simulated paths are too few to show how it bends"
        )
        advice = "Make one of those rates a constant." if exact else "Raise `max_events`, or use `fit_exact`."
        found.append(
            f"The likelihood is not clearly at a top for {change}. {cause}, so those standard "
            f"errors may be far too small. {advice}"
        )
    rough = (shape.error > tolerance * shape.se) & ~shape.undetermined
    if rough.any() and not published:
        errors = ", ".join(f"{shape.error[p] / shape.se[p]:.2g} for {names[p]}" for p in np.flatnonzero(rough).tolist())
        text = (
            f"The budget ended with Monte Carlo errors above the tolerance of {tolerance:g} standard errors: {errors}."
        )
        if (shape.weak & (shape.error <= min(_HARMLESS, 4 * tolerance) * shape.se))[rough].all():
            run.notes.append(f"{text} They lie along a weak direction, where they hardly change the likelihood.")
        else:
            found.append(f"{text} Raise `max_events`, or accept them with a larger `tolerance`.")
    last = shape.in_errors(optimum.step)
    settled = not exact and last <= _HARMLESS and np.abs(optimum.step).max() <= 2 * _HARMLESS
    if optimum.barrier:
        found.append(f"The climb was stopped by rates at which the model is not valid. {optimum.barrier}")
    elif not (optimum.arrived or settled or shape.vague.any()):  # in the last case the cause is named above
        found.append(
            f"The fit was still moving when it stopped: its last step was {last:.2g} standard errors. "
            f"{'Start' if exact else 'Raise `max_events`, or start'} from this estimate with `initvals`."
        )


def _zero_rates(names: list[str], bounds: np.ndarray) -> str:
    """Word the note on the rates that are estimated as 0."""
    if len(names) == 1:
        return (
            f"The data are best explained if {names[0]} is 0, so that its reaction never fires. It has no standard "
            f"error; its 95% upper bound is {bounds[0]:.3g}."
        )
    listed = ", ".join(f"{name} is 0 (at most {bound:.3g})" for name, bound in zip(names, bounds, strict=True))
    return (
        f"The data are best explained if {listed}. These {len(names)} reactions then never fire, and each has that 95% "
        "upper bound in place of a standard error."
    )


def _weak_combinations(shape: Geometry, names: Sequence[str]) -> list[str]:
    """Word one note on all parameters and combinations of them that the data barely determine, if there are any."""
    covariance, parameters = _centred(shape) @ shape.covariance @ _centred(shape).T, shape.evaluation.parameters
    variances, axes = np.linalg.eigh(covariance)
    axes = axes.T[variances > _BARELY**2]
    # A rate that seldom fires is vague in its log whatever the others are, so a direction adds nothing to its name.
    alone = np.diag(covariance) > _BARELY**2
    alone &= (shape.evaluation.complete < _FEW_FIRINGS) | ((axes**2).max(axis=0, initial=0.0) > 1 - _NAMED**2)
    told = alone | shape.undetermined
    changes = [_combination(axis, names, parameters) for axis in axes if (axis[told] ** 2).sum() < 0.5]
    if listed := [names[p] for p in np.flatnonzero(alone & ~shape.undetermined).tolist()]:
        changes.insert(0, f"changing {' or '.join(filter(None, [', '.join(listed[:-1]), listed[-1]]))}")
    if not changes:
        return []
    return [
        f"The data barely determine the effect of {', or of '.join(changes)}. The likelihood may be lopsided there, "
        "so those standard errors and intervals are only a rough guide."
    ]
