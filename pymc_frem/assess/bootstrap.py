"""The parametric bootstrap.

New data are simulated at the estimate, on the design of the old, and each set is fitted. The spread of those estimates
stands for the sampling error, and their quantiles give the interval (Efron and Tibshirani 1993, "An Introduction to the
Bootstrap").
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import (
    InvalidLaw,
    RuledOut,
    TooLarge,
    optional_limit,
    positive_number,
    probability,
    warn,
    whole_number,
)
from pymc_frem._interrupts import Deadline
from pymc_frem._progress import counted
from pymc_frem._workers import IN_PLACE, RandomSeed, Seed, Workers
from pymc_frem.assess.refits import maximum
from pymc_frem.data.slicing import SLICING_SHARE
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.wide import WideStarts
from pymc_frem.estimation.surface.refits import climbed_again
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import pandas as pd

_NO_INFORMATION = 1e-9  # in whole paths; with less, a reaction had no chance to fire
_BUDGET_DIVISOR = 10  # a refit starts near its optimum, so it needs only a part of a fit's budget


def _refit(
    recipe: Recipe, replicate: Callable[[int], Target], start: np.ndarray, number: int, seed: Seed
) -> tuple[np.ndarray, bool]:
    """Fit new data. Return the estimate, with NaN where they leave it open, and whether it is a clear optimum."""
    engines: list[Engine] = []
    tolerance = recipe.tolerance

    def climb(data: Target, values: np.ndarray) -> Optimum:
        engines.append(data.engine(recipe, seed.child("paths", *range(len(engines)))))
        return ascend(engines[-1], values, tolerance)

    drawn = replicate(number)
    try:
        optimum = drawn.settled(climb(drawn, start), SLICING_SHARE * tolerance, climb, around=False)[1]
    except (TooLarge, InvalidLaw, RuledOut):
        return start * np.nan, False
    geometry = optimum.geometry
    here = optimum.evaluation
    if not here.possible:
        return start * np.nan, False
    no_effect = np.where(drawn.unknowns.is_shape, geometry.pinned & ~geometry.at_edge, here.complete < _NO_INFORMATION)
    estimate = drawn.unknowns.outward(optimum.estimate)
    idle = geometry.undetermined | no_effect | np.isinf(estimate)
    estimate = np.where(idle, np.nan, estimate)
    return estimate, optimum.arrived and geometry.peaked and not idle.any() and engines[-1].trouble(here) is None


def _refit_by_values(
    recipe: Recipe, replicate: Callable[[int], Target], start: np.ndarray, number: int, seed: Seed
) -> tuple[np.ndarray, bool]:
    """Do as `_refit`, with the leaping filter."""
    try:
        drawn = replicate(number)
        settings = Settings("auto", recipe.tolerance)
        starts = WideStarts(drawn, start[None], settings, seed.child("starts"), IN_PLACE, scattering=False)
        engine = LeapingFilter(drawn.blocks[0], seed.child("leaps"), recipe.max_events)
        climb = climbed_again(engine, starts.best, recipe.tolerance, seed.child("surface"))
    except (InvalidLaw, RuledOut):
        return start * np.nan, False
    if climb.summit is None:
        return start * np.nan, False
    estimate = drawn.unknowns.outward(climb.summit.estimate)
    is_clear = climb.is_level and not climb.summit.at_rim and bool(np.isfinite(estimate).all())
    return np.where(np.isinf(estimate), np.nan, estimate), is_clear


def bootstrap(
    result: Any,
    *,
    draws: int = 200,
    prob: float = 0.95,
    tolerance: float = 0.15,
    max_events: float | None = None,
    max_seconds: float | None = None,
    model: Any = None,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> "pd.DataFrame":
    """Simulate new data at the estimate, with the same paths, times, starts, noise and empty cells, and fit each.

    Paths with a weight are drawn one by one. An individual who was absorbed goes on with the later visits of a random
    one who was followed for longer, since its own would have continued had it lived.

    Parameters
    ----------
    result
        The result of `fit_frem` or `fit_exact`, or its file. The new fits use the same kind of likelihood. For a
        result of `pm.sample`, the maximum of its model's likelihood is found first.
    draws, prob
        The number of data sets, and the intervals' level.
    tolerance, max_events
        As in `fit_frem`, for each fit. The default tolerance widens `se` by at most 1%, and the default budget is a
        tenth of a fit's, or for a climb on values what the fit spent.
    max_seconds
        After this time the table is of the data sets that were done, with a warning.
    model
        For a posterior or the fit of a general PyMC model, that model; by default the one in context.
    executor, cores, random_seed, progressbar
        As in `fit_frem`. A task is one data set.

    Returns
    -------
    A row for each parameter: the `estimate`; of the new estimates their standard deviation `se`, their central interval
    from `lower` to `upper`, and their mean less the estimate, `bias`; and `mcse`, the error of `bias` for so few draws.
    `attrs["draws"]` holds the new estimates by parameter, and `attrs["converged"]` whether each found a clear optimum.
    """
    from pymc_frem.assess.frame import Frame

    deadline = Deadline(optional_limit("max_seconds", max_seconds))
    draws = whole_number("draws", draws, 2)
    prob = probability("prob", prob)
    seed = Seed.from_user(random_seed)
    running = {"max_seconds": max_seconds, "executor": executor, "cores": cores, "progressbar": progressbar}
    stored = maximum(result, model, random_seed=seed.child("maximum").number(), **running)
    refit, usual = _refit, stored.target.budget / _BUDGET_DIVISOR
    if stored.by_values:
        refit, usual = _refit_by_values, float(stored.fit["events"])
    budget = usual if max_events is None else max_events
    recipe = Recipe(stored.method, positive_number("tolerance", tolerance), positive_number("max_events", budget))
    estimate = stored.fit["estimate"].values
    shared = recipe, stored.replicates(draws, seed), stored.start
    with Workers(cores, executor) as workers:
        fits = workers.each(refit, [(*shared, k, seed.child(k)) for k in range(draws)], local=not stored.portable)
        done = counted("bootstrap", progressbar, fits, draws, "fits", deadline)
    if len(done) < 2:
        raise TimeoutError(f"Fewer than two of the fits were done within `max_seconds`, which is {max_seconds:g}.")
    if len(done) < draws:
        warn(f"The work reached `max_seconds`. The table rests on only {len(done)} of the {draws} data sets.")
    draws = len(done)
    values, converged = map(np.array, zip(*done, strict=True))

    if edges := [name for name, edge in zip(stored.names, stored.edge, strict=True) if edge]:
        where = "at the edge of its range" if estimate[stored.edge != 0].any() else "0"
        warn(f"The estimate of {listed(edges)} is {where}, where a bootstrap's interval is too short. Use `profile`.")
    if (unsure := draws - converged.sum()) > 0:
        warn(
            f"{unsure} of the {draws} fits found no clear top. Where they stopped counts as their estimate. Any that "
            f"are undetermined ({np.isnan(values).any(axis=1).sum()}) widen both ends of the interval, and are left "
            "out of `se` and `bias`. If this is more than a few, raise `max_events` or use `profile`.",
            *([] if unsure > draws * (1 - prob) / 2 else [UserWarning]),
        )
    table = Frame(values, columns=list(stored.names))
    ends = stored.unknowns.low, stored.unknowns.high
    low, high = (np.where(np.isnan(values), end, values) for end in ends)
    unit = np.maximum(table.abs().max().fillna(1.0), 1.0)  # a rate for the year 0 may be too large to square
    columns = {
        "estimate": estimate,
        "se": (table / unit).std() * unit,
        "lower": np.quantile(low, (1 - prob) / 2, axis=0, method="closest_observation"),
        "upper": -np.quantile(-high, (1 - prob) / 2, axis=0, method="closest_observation"),
        "bias": table.mean() - estimate,
        "mcse": (table / unit).sem() * unit,
    }
    intervals = Frame(columns, index=list(stored.names)).rename_axis("parameter")
    intervals.attrs = {"prob": prob, "draws": table.to_dict("list"), "converged": converged.tolist()}
    return intervals
