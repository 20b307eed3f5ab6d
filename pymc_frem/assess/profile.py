"""Profile-likelihood intervals.

One parameter is moved away from its estimate while the others are fitted anew. Its interval ends where the
log-likelihood has fallen by half a chi-squared quantile. `estimation.profiles` does the walk along each side.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import optional_limit, positive_number, probability, warn
from pymc_frem._interrupts import off_main_thread
from pymc_frem._progress import counted
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.assess.refits import reopen
from pymc_frem.data.slicing import SLICING_SHARE, too_fast
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.profiles import Side, Top, walk
from pymc_frem.estimation.surface.refits import climbed_again, side_of
from pymc_frem.estimation.target import MOST_RESLICINGS, Target
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.results.stored import Estimates, chosen

if TYPE_CHECKING:
    import pandas as pd

_NOISE_ERRORS, _NOISE_FLOOR = 4, 0.05  # a rise of so many Monte Carlo errors, plus the floor, is not noise


def _side(recipe: Recipe, target: Target, seed: Seed, top: Top, *course: Any) -> Side:
    """Walk one side of one parameter's profile, as a task for a worker, and again if it outran the slices of time."""
    for _ in range(MOST_RESLICINGS):
        side = walk(target.engine(recipe, seed), top, *course)
        finer = target.sliced(side.last, SLICING_SHARE * recipe.tolerance)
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


def profile(
    result: Any,
    *,
    var_names: Sequence[str] | None = None,
    prob: float = 0.95,
    tolerance: float = 0.05,
    max_events: float | None = None,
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
        The result of `fit_frem` or `fit_exact`, or its file.
    var_names, prob
        The parameters, by default all, and the intervals' level.
    tolerance, max_events
        As in `fit_frem`. Each side of each parameter has the whole budget.
    model
        For the fit of a general PyMC model, that model; by default the one in context.
    executor, cores, random_seed, progressbar
        As in `fit_frem`. A task is one side.

    Returns
    -------
    A row for each parameter: `estimate`, `lower`, `upper`, and the Monte Carlo errors `lower_mcse` and `upper_mcse`.
    Where the data give no bound, an end is that of the parameter's range, such as 0 or inf. An end that was not found
    is NaN, with a warning. `attrs["curves"]` holds the points, for `plot_profile`.
    """
    from pymc_frem.assess.frame import Frame

    stored = reopen(result, model)
    prob = probability("prob", prob)
    tolerance = positive_number("tolerance", tolerance)
    recipe = Recipe(stored.method, tolerance, optional_limit("max_events", max_events))
    seed = Seed.from_user(random_seed)
    wanted = chosen(stored.names, var_names, "parameters")
    target = stored.target
    usual = NormalDist().inv_cdf((1 + prob) / 2) ** 2 / 2
    # For a reaction that is seen never to fire, the second is the exact bound.
    falls = np.where(stored.edge, max(usual, -np.log1p(-prob)), usual)
    sides = [(p, sign) for p in wanted for sign in (-1, 1) if sign != stored.edge[p]]
    with Workers(cores, executor) as workers:
        top = _top(stored, recipe, seed.child("top"), workers)
        if stored.by_values:
            engine = LeapingFilter(target.blocks[0], seed.child("leaps"), recipe.max_events, workers)
            levels = usual, max(usual, -np.log1p(-prob))
            climb = off_main_thread(climbed_again, engine, top.values, tolerance, seed.child("surface"), levels)
            followed = [side_of(climb, top.values, p, sign, falls[p]) for p, sign in sides]
        else:
            tasks = [(recipe, target, seed.child(p, sign + 1), top, p, sign, falls[p], tolerance) for p, sign in sides]
            results = workers.each(_side, tasks, local=not stored.portable)
            followed = counted("profile", progressbar, results, len(tasks), "sides")
    walks = dict(zip(sides, followed, strict=True))

    parameters = stored.unknowns
    estimate = np.where(stored.edge, stored.fit["estimate"].values, parameters.outward(top.values))
    rows = {}
    curves = {}
    faults = []
    for p in wanted:
        name = stored.names[p]
        ends = [parameters.low[p], parameters.high[p]]
        errors = [np.nan, np.nan]
        points: dict[float, float] = {}
        for k, sign in enumerate((-1, 1)):
            if (side := walks.get((p, sign))) is None:
                continue
            places, fall, error, _ = side.curve()
            values = top.values * np.exp(sign * np.append(places, side.end))[:, None]
            shown = parameters.outward(values)[:, p]
            ends[k] = shown[-1]
            points |= dict(zip(shown[:-1].tolist(), fall.tolist(), strict=True))
            errors[k] = side.end_mcse * parameters.slope(values[-1])[p] if np.isfinite(side.end) else np.nan
            if (higher := fall + _NOISE_ERRORS * error + _NOISE_FLOOR).min() < 0:
                faults.append(
                    f"The likelihood is higher by {-fall[higher.argmin()]:.2g} at {name} = "
                    f"{shown[higher.argmin()]:.4g} than at the estimate. Fit again, with that in `initvals`."
                )
            elif np.isnan(side.end):
                faults.append(
                    f"The profile of {name} could be followed only to {shown[-2]:.4g}, where it has fallen by "
                    f"{fall[-1]:.2g} of {falls[p]:.3g}. {side.barrier or 'Raise `max_events` or `tolerance`.'}"
                )
        rows[name] = [estimate[p], *ends, *errors]
        curves[name] = {
            "value": sorted(points),
            "fall": [points[x] for x in sorted(points)],
            "limit": float(falls[p]),
            "log": bool(parameters.low[p] == 0 and parameters.high[p] == np.inf),
        }
    if faults:
        warn("\n".join(faults))
    table = Frame(list(rows.values()), list(rows), ["estimate", "lower", "upper", "lower_mcse", "upper_mcse"])
    table.index.name = "parameter"
    table.attrs = {"prob": prob, "curves": curves}
    return table
