"""When leaps serve better than the engines that have a score."""

import numpy as np

from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.series import Series
from pymc_frem.kernels.noise import EXACT
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.costs import Costs, typical_firings

_LEAP_WORK = 40.0  # events that a reaction's leaps across one interval are typically worth
_QUICK = 0.2  # of a fit's budget; one log-likelihood that paths can give within this is left to them
_FEW = 20
_LARGE_START, _LARGE_REPORT = 1000, 200  # with neither, states or paths can afford a fit


def may_leap(series: Series) -> bool:
    """Tell whether every measurement has noise. Particles that move blindly would seldom hit an exact count."""
    is_exact = series.measured[series.ends] & (series.measurement.kinds == EXACT)
    return not (is_exact.any() or series.direct.any())


def leaps_are_cheaper(problem: Problem, values: np.ndarray, costs: Costs, sampled: np.ndarray) -> bool:
    """Tell whether the paths of the `sampled` pieces would take too long, for their events or for a noisy score."""
    if not (sampled.any() and may_leap(problem.series)):
        return False
    budget = budget_for(problem.series)
    if costs.fitting:
        return bool(costs.of_paths(values, costs.weakest(values))[sampled].sum() > budget)
    events = typical_firings(problem, values)[1][sampled[problem.piece]]
    return bool(events.mean() > _LEAP_WORK and costs.of_paths(values)[sampled].sum() > _QUICK * budget)


def has_large_counts(series: Series) -> bool:
    start = np.nanmax([0.0, *(prior.mean for prior in series.initial.values()), *series.values[series.heads].ravel()])
    report = np.abs(series.values[series.measured & ~series.exact]).max(initial=0.0)
    return bool(start >= _LARGE_START or report >= _LARGE_REPORT)


def is_large(series: Series) -> bool:
    """Tell whether leaps are worth considering for a fit: counts are large and noisy, and are followed in time."""
    is_followed = np.bincount(series.path[series.recorded]).max(initial=0) > 1 and not series.source._stationary
    return bool(is_followed and may_leap(series) and has_large_counts(series))


def has_few(series: Series) -> bool:
    """Tell whether some report is so small that a normal distribution would not describe it."""
    return bool(np.abs(series.values[series.measured & ~series.exact]).min(initial=np.inf) < _FEW)
