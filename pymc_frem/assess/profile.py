"""Profile-likelihood intervals.

One parameter is moved away from its estimate while the others are fitted anew. Its interval ends where the
log-likelihood has fallen by half a chi-squared quantile. `estimation.profiles` does the walk along each side.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_frem._errors import optional_limit, positive_number, probability, warn
from pymc_frem._interrupts import Deadline, off_main_thread
from pymc_frem._progress import counted
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.assess.derived import quantities_of
from pymc_frem.assess.refits import maximum
from pymc_frem.data.slicing import SLICING_SHARE, too_fast
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.exchange import Exchange, Exchanged, Quantity
from pymc_frem.estimation.profiles import INSIDE, Point, Side, Top, walk
from pymc_frem.estimation.surface.refits import climbed_again, side_of
from pymc_frem.estimation.target import MOST_RESLICINGS, Target
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.results.stored import Estimates, chosen

if TYPE_CHECKING:
    import pandas as pd

_NOISE_ERRORS, _NOISE_FLOOR = 4, 0.05  # a rise of so many Monte Carlo errors, plus the floor, is not noise
_LEAST_STEP = 0.1  # in a log, by which an unknown is moved to find the scale of a quantity
_LATE = "The work reached `max_seconds`."


class _Row(NamedTuple):
    """What is profiled: the unknown `p` of a `top`, which an `exchange` may have put there."""

    name: str
    estimate: float
    edge: int  # -1 or 1 for an estimate at the lower or the upper end of its range
    top: Top
    p: int
    exchange: Exchange | None = None

    def shown(self, distances: np.ndarray) -> np.ndarray:
        """Turn distances in the log from the top into numbers on the user's scale."""
        if self.exchange is not None:
            return self.exchange.quantity.outward(np.log(self.top.values[self.p]) + distances)
        return self.top.parameters.outward(self.top.values * np.exp(distances)[:, None])[:, self.p]

    @property
    def range(self) -> np.ndarray:
        return self.shown(np.array([-np.inf, np.inf]))


def _side(recipe: Recipe, target: Target, seed: Seed, row: _Row, sign: int, fall: float) -> Side:
    """Walk one side of one profile, as a task for a worker, and again if it outran the slices of time."""
    exchange = row.exchange
    for _ in range(MOST_RESLICINGS):
        engine = target.engine(recipe, seed)
        engine = engine if exchange is None else Exchanged(exchange, engine)
        side = walk(engine, row.top, row.p, sign, fall, recipe.tolerance)
        last = side.last if exchange is None else np.exp(exchange.old_logs(side.last))
        finer = target.sliced(last, SLICING_SHARE * recipe.tolerance)
        if not finer.is_finer_than(target):
            break
        target = finer
    if finer.slicing.shift > recipe.tolerance:
        side.end = np.nan
        side.barrier = too_fast(finer.slicing)
    return replace(side, climbs=[])  # which hold engines, and would be costly to send back


def _top(stored: Estimates, recipe: Recipe, seed: Seed, workers: Workers) -> Top:
    """Return the optimum from which the profiles fall."""
    height = stored.fit["loglik"].item(), stored.fit["loglik_mcse"].item()
    top = Top(stored.start, *height, stored.log_covariance, stored.unknowns)
    if stored.method != "em":
        return top
    optimum = ascend(stored.target.engine(recipe, seed, workers), top.values, recipe.tolerance)  # EM stops short
    here = optimum.evaluation
    return replace(top, values=optimum.values, loglik=optimum.loglik + here.bias, mcse=here.mcse)


def _shore(stored: Estimates) -> np.ndarray:
    """Return the logs (2, unknowns) within which those that ran away still have a slope.

    Away from the maximum their best values may be finite, and a climb would never leave the plateau to find those.
    """
    has_run = np.isinf(stored.fit["estimate"].values) & np.isfinite(stored.bounds)
    logs = np.log(stored.bounds) + stored.edge
    return np.array([np.where(has_run & (stored.edge == sign), logs, sign * np.inf) for sign in (-1, 1)])


def _at_the_edges(stored: Estimates, quantity: Quantity, values: np.ndarray) -> tuple[float, int]:
    """Return a quantity's estimate, and -1 or 1 if the unknowns at their edges put it at an end of what it can be.

    Where several have run to an edge together, or one that the data leave open may have made up for them, the limit is
    the value at the point that was reached.
    """
    is_open = np.isinf(stored.fit["se"].values)
    limit = np.select([stored.edge < 0, stored.edge > 0, is_open], [0.0, np.inf, np.nan], values)
    moved = np.where(stored.edge, np.where(np.isnan(stored.bounds), values, stored.bounds), limit * np.e)
    estimate, *others = quantity.function(np.vstack([limit, np.where(np.eye(len(limit)), moved, limit)]))
    if np.isnan(estimate):
        return quantity.function(stored.values[None])[0], 0
    ways = np.greater(others, estimate) * 1 - np.less(others, estimate)
    if ways[stored.edge == 0].any() or ways.min() * ways.max() < 0:
        return estimate, 0
    # With two factors at 0, neither moves it alone.
    inside = quantity.function(np.where(stored.edge, moved, values)[None])[0]
    return estimate, int(estimate > inside) - int(estimate < inside)


def _origin(stored: Estimates, quantity: Quantity, values: np.ndarray, edge: int) -> np.ndarray:
    """Return the point from which a quantity's profile sets out. A walk from far out would take it to be level.

    So the unknowns at edges come in towards their bounds, unless the quantity rests on how they ran away together.
    """
    has_bound = np.isfinite(stored.bounds)
    if not edge and np.isinf(stored.fit["estimate"].values).any():
        return values
    bounds = np.log(np.where(has_bound, stored.bounds, values))
    outward = -np.log(INSIDE) * stored.edge * has_bound
    change = (
        np.nan_to_num(np.ptp(quantity.height(np.array([bounds, bounds + outward]))), posinf=0.0) * quantity.positive
    )
    return np.exp(bounds + outward / max(change / -np.log(INSIDE), 1.0))


def _row_of(stored: Estimates, top: Top, what: int | Quantity) -> _Row:
    if not isinstance(what, Quantity):
        estimates = np.where(stored.edge, stored.fit["estimate"].values, stored.unknowns.outward(top.values))
        return _Row(stored.names[what], estimates[what], stored.edge[what], top, what)
    with np.errstate(all="ignore"):
        estimate, edge = _at_the_edges(stored, what, top.values)
    top = replace(top, values=_origin(stored, what, top.values, edge))
    usual_step = top.values * np.exp(np.sqrt(np.diag(top.covariance)).clip(_LEAST_STEP, 1.0))
    exchange = Exchange.of(what.around(top.values, np.where(np.isnan(stored.bounds), usual_step, stored.bounds)), top)
    return _Row(what.name, estimate, edge, exchange.top, exchange.p, exchange)


def _read_off(row: _Row, walks: dict[int, Side], limit: float) -> tuple[list[float], dict[str, Any], list[str]]:
    """Return a row of the table, its curve and its faults, from the `walks` along its sides."""
    ends = row.range
    is_positive = ends.tolist() == [0.0, np.inf]
    if row.edge:
        ends[(row.edge + 1) // 2] = row.estimate
    errors = [np.nan, np.nan]
    points: dict[float, float] = {}
    faults = []
    for sign, side in walks.items():
        k = (sign + 1) // 2
        places, fall, error, _ = side.curve()
        shown = row.shown(sign * places)
        points |= dict(zip(shown.tolist(), fall.tolist(), strict=True))
        [ends[k]] = row.shown(np.array([sign * side.end]))
        if np.isfinite(side.end):
            errors[k] = np.ptp(row.shown(sign * side.end + np.array([-0.5, 0.5]) * side.end_mcse))
        if (higher := fall + _NOISE_ERRORS * error + _NOISE_FLOOR).min() < 0:
            faults.append(
                f"The likelihood is higher by {-fall[higher.argmin()]:.2g} at {row.name} = "
                f"{shown[higher.argmin()]:.4g} than at the estimate. Fit again, with that in `initvals`."
            )
        elif np.isnan(side.end):
            faults.append(
                f"The profile of {row.name} could be followed only to {shown[-1]:.4g}, where it has fallen by "
                f"{fall[-1]:.2g} of {limit:.3g}. {side.barrier or 'Raise `max_events` or `tolerance`.'}"
            )
    curve = {"value": sorted(points), "fall": [points[x] for x in sorted(points)], "limit": limit, "log": is_positive}
    return [row.estimate, *ends, *errors], curve, faults


def profiles_of(
    stored: Estimates,
    wanted: Sequence[int | Quantity],
    prob: float,
    recipe: Recipe,
    seed: Seed,
    workers: Workers,
    deadline: Deadline,
    progressbar: bool,
) -> "pd.DataFrame":
    """Do the work of `profile` for some unknowns and quantities."""
    from pymc_frem.assess.frame import Frame

    target = stored.target
    usual = NormalDist().inv_cdf((1 + prob) / 2) ** 2 / 2
    # For a reaction that is seen never to fire, the second is the exact bound.
    levels = usual, max(usual, -float(np.log1p(-prob)))
    top = _top(stored, recipe, seed.child("top"), workers)
    rows = [_row_of(stored, top, what) for what in wanted]
    rows = [row if row.edge else row._replace(top=replace(row.top, shore=_shore(stored))) for row in rows]
    sides = [(row, sign, levels[bool(row.edge)]) for row in rows for sign in (-1, 1) if sign != row.edge]
    if stored.by_values:
        engine = LeapingFilter(target.blocks[0], seed.child("leaps"), recipe.max_events, workers)
        options = recipe.tolerance, seed.child("surface"), levels, deadline
        climb = off_main_thread(climbed_again, engine, top.values, *options)
        followed = [
            side_of(climb, top.values, row.p, sign, fall)
            if row.exchange is None
            else side_of(climb, row.exchange.old.values, row.exchange.quantity, sign, fall)
            for row, sign, fall in sides
        ]
        followed = [replace(side, barrier=_LATE * deadline.has_passed) for side in followed]
    else:
        labels = {row.name: row.p if row.exchange is None else row.name for row in rows}
        tasks = [(recipe, target, seed.child(labels[row.name], sign + 1), row, sign, fall) for row, sign, fall in sides]
        results = workers.each(_side, tasks, local=not stored.portable)
        followed = counted("profile", progressbar, results, len(tasks), "sides", deadline)
        followed += [Side([Point(0.0, 0.0, 0.0, 0.0, 0.0)], top.values, barrier=_LATE)] * (len(sides) - len(followed))
    walks: dict[str, dict[int, Side]] = {row.name: {} for row in rows}
    for (row, sign, _), side in zip(sides, followed, strict=True):
        walks[row.name][sign] = side
    numbers, curves, faults = zip(
        *(_read_off(row, walks[row.name], levels[bool(row.edge)]) for row in rows), strict=True
    )
    if any(faults):
        warn("\n".join(itertools.chain(*faults)))
    table = Frame(list(numbers), list(walks), ["estimate", "lower", "upper", "lower_mcse", "upper_mcse"])
    table.index.name = "parameter"
    table.attrs = {"prob": prob, "curves": dict(zip(walks, curves, strict=True))}
    return table


def profile(
    result: Any,
    *,
    var_names: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    prob: float = 0.95,
    tolerance: float = 0.05,
    max_events: float | None = None,
    max_seconds: float | None = None,
    model: Any = None,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> "pd.DataFrame":
    """Find the values of each parameter that a likelihood-ratio test does not reject, with the others fitted anew.

    Unlike those of `summary`, these intervals follow a lopsided likelihood. It is the exact one for a result of
    `fit_exact`.

    Parameters
    ----------
    result
        The result of `fit_frem` or `fit_exact`, or its file. For a result of `pm.sample`, the maximum of its model's
        likelihood is found first.
    var_names, prob
        The parameters, by default all, and the intervals' level.
    derived
        Further rows, as in `summary`. To have only those, name them in `var_names`.
    tolerance, max_events
        As in `fit_frem`. Each side of each parameter has the whole budget.
    max_seconds
        After this time the ends that have not been found are NaN.
    model
        For a posterior or the fit of a general PyMC model, that model; by default the one in context.
    executor, cores, random_seed, progressbar
        As in `fit_frem`. A task is one side.

    Returns
    -------
    A row for each parameter: `estimate`, `lower`, `upper`, and the Monte Carlo errors `lower_mcse` and `upper_mcse`.
    Where the data give no bound, an end is that of the parameter's range, such as 0 or inf. An end that was not found
    is NaN, with a warning. `attrs["curves"]` holds the points, for `plot_profile`.
    """
    deadline = Deadline(optional_limit("max_seconds", max_seconds))
    prob = probability("prob", prob)
    precision = positive_number("tolerance", tolerance), optional_limit("max_events", max_events)
    seed = Seed.from_user(random_seed)
    running = {"max_seconds": max_seconds, "executor": executor, "cores": cores, "progressbar": progressbar}
    stored = maximum(result, model, random_seed=seed.child("maximum").number(), **running)
    quantities = [] if derived is None else quantities_of(stored, derived)
    every: list[int | Quantity] = [*range(len(stored.names)), *quantities]
    names = [*stored.names, *(quantity.name for quantity in quantities)]
    wanted = [every[k] for k in chosen(names, var_names, "parameters")]
    wanted += [quantity for quantity in quantities if all(quantity is not other for other in wanted)]
    with Workers(cores, executor) as workers:
        return profiles_of(
            stored, wanted, prob, Recipe(stored.method, *precision), seed, workers, deadline, progressbar
        )
