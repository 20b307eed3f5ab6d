"""A model's Deterministics in a fit: their draws, and their errors by the delta method."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_frem._errors import ModelError
from pymc_frem.bayes.graphs import is_random, parents
from pymc_frem.bayes.maximum.expressions import Expressions, by_variable, labels_of
from pymc_frem.results.build import Finished, Groups, with_extra
from pymc_frem.results.containers import ERROR_SUFFIX
from pymc_frem.results.stored import DERIVED, MODEL_FORMAT

_Z = 1.959963984540054  # the normal quantile for a 95% interval
_STEP = 1e-6  # in a log value
_MOST_POINTS = 4000  # evaluations for all intervals
_MOST_PARTS = 4  # and for each side of one


def _error_covariance(finished: Finished, covariance: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the covariance of the Monte Carlo errors in the logs, of which a report keeps only the sizes."""
    optimum = finished.run.optimum
    noise = 0 * covariance if optimum is None else covariance @ optimum.geometry.evaluation.noise @ covariance
    pattern = noise if (np.diag(noise)[known] > 0).all() else covariance
    scale = np.where(known, finished.report.log_mcse, 0.0) / np.sqrt(np.maximum(np.diag(pattern), 1e-300))
    return pattern * scale * scale[:, None]


def _rows(function: Callable[[np.ndarray], np.ndarray], varies: np.ndarray, finished: Finished) -> dict[str, Any]:
    """Make the rows of `fit` for a `function` of the values. `varies` marks its entries that differ between draws."""
    report = finished.report
    estimate = function(report.estimate)
    known = np.isfinite(np.diag(report.log_covariance))
    covariance = np.where(np.outer(known, known), report.log_covariance, 0.0)
    slopes = np.zeros((len(estimate), len(known)))
    blank = ~np.isfinite(estimate) | ~known.any()
    # An estimate at an edge, or one that is arbitrary, has no error to pass on to what depends on it.
    inside = np.where(np.isfinite(np.log(report.estimate)), report.estimate, 1.0)
    for p, step in enumerate(np.eye(len(known))):
        if known[p]:
            up, down = (function(report.estimate * np.exp(sign * _STEP * step)) for sign in (1, -1))
            slopes[:, p] = (up - down) / (2 * _STEP)
        else:
            blank |= function(inside * np.exp(step)) != function(inside)
    stepped = varies & ~(slopes @ covariance * slopes).any(axis=1)  # it varies, but has no slope to show that
    slopes[blank | stepped] = np.nan
    across = slopes @ covariance
    se = np.sqrt(np.abs((across * slopes).sum(axis=1)))
    # The ends are the function's own along the line on which it changes most, so they keep to its range.
    lower = estimate - _Z * se
    upper = estimate + _Z * se
    varying = np.flatnonzero(se > 0)
    parts = min(_MOST_PARTS, _MOST_POINTS // max(2 * len(varying), 1))
    for k in varying.tolist() if parts else ():
        reach = _Z * np.linspace(-1.0, 1.0, 2 * parts + 1)[:, None] * across[k] / se[k]
        beside = [function(point)[k] for point in report.estimate * np.exp(np.clip(reach, -600.0, 600.0))]
        lower[k], upper[k] = np.min(beside), np.max(beside)
    return {
        "estimate": estimate,
        "se": se,
        "mcse": np.sqrt(np.abs((slopes @ _error_covariance(finished, covariance, known) * slopes).sum(axis=1))),
        "lower": lower,
        "upper": upper,
        "r_hat": np.full(len(se), np.nan),
        "reached": estimate,
        "status": np.where(np.isfinite(se), "determined", "unknown"),
        "covariance": np.where(known, across, np.nan) * finished.unknowns.slope(report.estimate),
    }


def _extended(fit: xr.Dataset, labels: list[str], rows: dict[str, Any]) -> xr.Dataset:
    """Add the `rows` of Deterministics with these `labels` to the group `fit`."""
    names = fit["parameter"].values.tolist()
    longer = {key: (fit[key].dims, np.concatenate([fit[key].values, column])) for key, column in rows.items()}
    longer[DERIVED] = ("parameter",), np.arange(len(names) + len(labels)) >= len(names)
    rest = {key: variable for key, variable in fit.data_vars.items() if key not in longer}
    coords = {"parameter": names + labels, "other_parameter": names}
    return xr.Dataset({**longer, **rest}, coords, fit.attrs | {"format_version": MODEL_FORMAT})


def with_deterministics(
    model: Any, free: Sequence[Any], entries: Callable[[np.ndarray], np.ndarray], finished: Finished, groups: Groups
) -> Groups:
    """Add to `posterior` and `fit` the Deterministics that follow from the `free` variables alone.

    `entries` turns the numbers of the unknowns into the entries of those variables.
    """
    posterior = groups["posterior"]
    wanted = [
        quantity
        for quantity in model.deterministics
        if not quantity.name.endswith(ERROR_SUFFIX)
        and set() < set(parents([quantity], model)) <= set(free)
        and not is_random(quantity, model.basic_RVs)
    ]
    if not wanted or any(variable.name not in posterior for variable in free):
        return groups

    @finished.shield.lowered()
    def add() -> Groups:
        draws = [posterior[variable.name].values[0] for variable in free]
        expressions = Expressions(model, free, [array.shape[1:] for array in draws], wanted)
        if (drawn := expressions.at_each(_flat(draws), np.nan)) is None:
            raise ModelError("an operation in them rejects every draw.")
        pairs = zip(wanted, drawn, strict=True)
        labels = [label for quantity, array in pairs for label in labels_of(model, quantity.name, array.shape[1:])]

        def function(values: np.ndarray) -> np.ndarray:
            arrays = expressions(entries(finished.unknowns.outward(values))) or [np.full(len(labels), np.nan)]
            return np.concatenate([array.ravel() for array in arrays]).astype(float)

        flat = _flat(drawn)
        with np.errstate(all="ignore"):
            fit = _extended(groups["fit"], labels, _rows(function, (flat != flat[0]).any(axis=0), finished))
        return {"posterior": posterior.assign(by_variable(model, wanted, drawn)), "fit": fit}

    return with_extra(groups, "the model's Deterministics", add)


def _flat(draws: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([array.reshape(len(array), -1) for array in draws])
