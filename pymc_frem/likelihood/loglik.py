"""The public `loglik`: the log-likelihood and its gradient at given rates, to a requested Monte Carlo error."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import TooLarge, fraction, one_of, positive_number, warn, whole_number
from pymc_frem._interrupts import in_time, off_main_thread
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.slicing import SLICING_SHARE, sliced, too_fast
from pymc_frem.likelihood.choice import Combined
from pymc_frem.likelihood.engine import Engine, Order
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.likelihood.snapshots.engine import state_engine
from pymc_frem.likelihood.states.engine import EXACT_LOSS, MasterEquation
from pymc_frem.network.network import ReactionNetwork, named_values
from pymc_frem.network.spreading import spread

if TYPE_CHECKING:
    import pandas as pd

_FINE_LOSS = 1e-6  # in each interval's log-probability, for the method "exact"


@dataclass(frozen=True)
class LogLikelihood:
    """What `loglik` returns. Each `mcse` is the Monte Carlo standard error of the field before it."""

    value: float
    mcse: float
    pointwise: np.ndarray = field(repr=False)  # a term for each interval, by path and then time
    pointwise_mcse: np.ndarray = field(repr=False)
    gradient: "pd.Series" = field(repr=False)  # by parameter, in the rates' own units; NaN for a rate of 0
    gradient_mcse: "pd.Series" = field(repr=False)
    events: int  # simulated


def _finest_states(problem: Problem, values: np.ndarray, workers: Workers) -> MasterEquation:
    """One value can afford larger sets than a whole fit can, unless they pass the limits."""
    if (loss := _FINE_LOSS * len(problem.series.ends)) < EXACT_LOSS:
        with suppress(TooLarge):
            fine = state_engine(problem, workers, loss=loss)
            fine.prepare(values)
            return fine
    return state_engine(problem, workers)


def loglik(
    network: ReactionNetwork,
    data: Any,
    rates: Mapping[str, float] | None = None,
    *,
    method: str = "auto",
    tolerance: float = 0.05,
    paths: int | None = None,
    meeting: float | None = None,
    max_events: float | None = None,
    max_seconds: float | None = None,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> LogLikelihood:
    """Compute the log-likelihood of `data` at `rates`, given each path's first state.

    `rates` holds the named parameters of the noise too.

    Parameters
    ----------
    method
        "frem" estimates it from forward and reverse paths, and "exact" solves the master equation. "auto" takes the
        cheapest of those, the Gaussian limit and leaps, or paths if `paths` or `meeting` is given.
    tolerance
        The Monte Carlo error allowed in the value.
    paths
        A fixed number of paths for each interval, in place of the tolerance.
    max_seconds
        If the time does not allow for the tolerance or the paths, a rougher value is returned, with a warning.
    meeting, max_events, executor, cores, random_seed
        As in `fit_frem`.

    Returns
    -------
    An object with `value`, `mcse`, `pointwise` (a term for each interval) and `gradient` (by parameter). The value is
    -inf if a rate of 0 rules the data out, and NaN, with a ConvergenceWarning, if some interval found no bridge.
    """
    import pandas as pd

    one_of("method", method, ("auto", "frem", "exact"))
    tolerance = positive_number("tolerance", tolerance)
    seed = Seed.from_user(random_seed)
    meeting = None if meeting is None else fraction("meeting", meeting)
    series = bind(network, data)
    parameters = series.parameters
    rates = spread(network._groups, rates, parameters.names, "rates")
    values = parameters.inward(named_values({} if rates is None else rates, parameters.names, "rates"), "rates")
    if method != "auto" or paths is not None:
        parameters.refuse_engines()
    problem = pose(sliced(series, values, EXACT_SLICING if method == "exact" else tolerance * SLICING_SHARE))
    budget = None if max_events is None else positive_number("max_events", max_events)

    def evaluate(workers: Workers, effort: float) -> tuple[Evaluation, ByInterval, Engine]:
        likelihood: Engine
        error = tolerance / effort**0.5
        if paths is not None and method != "exact":
            series.refuse_paths()
            likelihood = fixed = Combined(problem, seed, budget, workers, meeting, None)
            fixed.fix_paths(values, int(np.ceil(effort * whole_number("paths", paths))))
        elif method == "exact" and series.individuals is None:
            likelihood = _finest_states(problem, values, workers)
        else:
            likelihood = Recipe(method, error, budget, meeting, fitting=False).near(problem, values, seed, workers)
        here = likelihood.sharpen(values, error) if paths is None else likelihood.evaluate(values, Order.SCORE)
        intervals = likelihood.intervals(here)
        return here, intervals.weighted(series.weight[intervals.row]), likelihood

    def attempt(effort: float) -> tuple[Evaluation, ByInterval, Engine, tuple[np.ndarray, np.ndarray], float]:
        with Workers(cores, executor) as workers:
            here, intervals, likelihood = off_main_thread(evaluate, workers, effort)
            return here, intervals, likelihood, off_main_thread(likelihood.score_of, here), effort

    reached = in_time(attempt, max_seconds, lambda _: "The value is rougher than was asked for, as its `mcse` says.")
    here, intervals, likelihood, (score, score_error), effort = reached
    ruled_out = here.ruled_out
    whole = here.possible
    if not ruled_out and (fault := likelihood.trouble(here)) is not None:
        warn(fault)
    elif whole and paths is None and effort == 1 and here.mcse > tolerance:
        warn(f"The budget ended at a Monte Carlo error of {here.mcse:.2g}. Raise `max_events` or `tolerance`.")
    slicing = problem.series.slicing.reported(method == "exact")
    if slicing.shift > tolerance:
        warn(too_fast(slicing))
    unknown = np.where((intervals.logp > -np.inf) | ruled_out, 0.0, np.nan)
    # With a probability of 1, as with a rate of 0, the states that would give the slope are never met.
    sloped = whole & (values > 0) & ~((score == 0) & (parameters.outward(values) >= parameters.high))
    per_unit = np.where(sloped, parameters.slope(values), np.nan)
    names = list(parameters.names)
    return LogLikelihood(
        value=here.value if whole or ruled_out else np.nan,
        mcse=np.hypot(here.error(method != "exact"), slicing.error).item() if whole else 0.0 if ruled_out else np.nan,
        pointwise=intervals.logp + unknown,
        pointwise_mcse=np.sqrt(intervals.variance) + unknown,
        gradient=pd.Series(score / per_unit, names),
        gradient_mcse=pd.Series(score_error / per_unit, names),
        events=likelihood.events,
    )
