"""The chances of each path's first stage, where `initial` gives them as expressions.

An individual counts 1 in its first stage and 0 elsewhere, so a chance is held as the start `binomial(1, chance)`. Its
names are then read, replaced and stored as those of any start are.
"""

from typing import Any

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw
from pymc_frem.data.distributions import Parametric
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.options import ROUNDING
from pymc_frem.network.expression import Expression, evaluate, names
from pymc_frem.network.laws.derivatives import derivative


def chance_expressions(series: Series) -> dict[int, Expression]:
    """Return the chance of each stage that `initial` names. There are none if it has only numbers."""
    return {
        s: prior.noise._expressions[0] if isinstance(prior, Parametric) else prior.mean
        for s, prior in series.initial.items()
        if isinstance(series, StageSeries)
    }


def _context(series: Series, values: np.ndarray, heads: np.ndarray) -> dict[Any, np.ndarray]:
    parameters = series.parameters
    named = parameters.declared.time, *parameters.declared.covariates, *parameters.names
    return dict(zip(named, (*series.conditions[heads].T, *parameters.outward(np.atleast_2d(values)).T), strict=True))


def first_chances(series: Series, values: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Return the chances (heads, stages) of some paths' first stages, at `values` with one row or one for each."""
    assert series.individuals is not None
    chances = series.individuals.first[series.path[heads]].astype(float)
    if not (expressions := chance_expressions(series)) or not heads.size:
        return chances
    context = _context(series, values, heads)
    with np.errstate(all="ignore"):
        for s, expression in expressions.items():
            chances[:, s] = evaluate(expression, context)
    if (bad := ~(chances >= -1e-12)).any():
        stage = series.kinetics.species[np.argwhere(bad)[0][1]]
        raise InvalidLaw(f"`initial` gives {stage!r} the chance {chances[bad][0]:.6g}. Declare ranges that avoid this.")
    totals = chances.sum(axis=1)
    if (off := np.abs(totals - 1) > ROUNDING).any():
        raise DataError(
            f"The chances in `initial` add up to {totals[off][0]:.6g}. They must add up to 1 at any parameters, as in "
            "{'Well': '1 - p', 'Ill': 'p'}."
        )
    return np.maximum(chances, 0.0)


def first_slopes(series: Series, values: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Return the derivatives (heads, stages, parameters) of those chances in the logs of the values."""
    parameters = series.parameters
    slopes = np.zeros((len(heads), series.kinetics.counted, len(parameters)))
    if not heads.size:
        return slopes
    context = _context(series, values, heads)
    with np.errstate(all="ignore"):
        for s, expression in chance_expressions(series).items():
            for name in set(names(expression)) & set(parameters.names):
                slopes[:, s, parameters.names.index(name)] = evaluate(derivative(expression, name), context)
        slopes *= parameters.slope(np.atleast_2d(values))[:, None]
    return np.where(np.isfinite(slopes), slopes, 0.0)
