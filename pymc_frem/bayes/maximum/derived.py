"""A model's Deterministics in a fit: their draws, and their errors by the delta method."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.bayes.graphs import parents
from pymc_frem.bayes.maximum.expressions import Expressions, axes_of, is_random, labels_of
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.results.build import Finished, Groups, with_extra
from pymc_frem.results.containers import ERROR_SUFFIX
from pymc_frem.results.stored import DERIVED

if TYPE_CHECKING:
    import xarray as xr

_Z = 1.959963984540054  # the normal quantile for a 95% interval
_STEP = 1e-6  # in a log value
_MOST_POINTS = 4000  # evaluations for all intervals
_MOST_PARTS = 4  # and for each side of one


def by_variable(model: Any, names: Sequence[str], draws: Sequence[np.ndarray]) -> "xr.Dataset":
    """Make a posterior of one chain from each variable's draws (draws, ...), with the model's dims."""
    import xarray as xr

    arrays = {}
    coords = {"chain": np.arange(1), "draw": np.arange(len(draws[0]))}
    for name, values in zip(names, draws, strict=True):
        axes = axes_of(model, name, values.shape[1:])
        arrays[name] = ("chain", "draw", *axes), values[None]
        coords = coords | axes
    return xr.Dataset(arrays, coords)


def _error_covariance(run: Run, report: Report, known: np.ndarray) -> np.ndarray:
    """Return the covariance of the Monte Carlo errors in the logs, of which a report keeps only the sizes."""
    covariance = np.where(np.outer(known, known), report.log_covariance, 0.0)
    sizes = np.where(known, report.log_mcse, 0.0)
    noise = 0 * covariance if run.optimum is None else covariance @ run.optimum.geometry.evaluation.noise @ covariance
    pattern = noise if (np.diag(noise)[known] > 0).all() else covariance
    scale = sizes / np.sqrt(np.maximum(np.diag(pattern), 1e-300))
    return pattern * scale * scale[:, None]


def _errors(
    function: Callable[[np.ndarray], np.ndarray], run: Run, report: Report
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the columns of `fit` for a `function` of the values, and its covariances with their logs."""
    estimate = function(report.estimate)
    known = np.isfinite(np.diag(report.log_covariance))
    covariance = np.where(np.outer(known, known), report.log_covariance, 0.0)
    unit = np.eye(len(known))
    slopes = np.zeros((len(estimate), len(known)))
    blank = ~np.isfinite(estimate) | ~known.any()
    # An estimate at an edge, or one that is arbitrary, has no error to pass on to what depends on it.
    inside = np.where(np.isfinite(np.log(report.estimate)), report.estimate, 1.0)
    for p, step in enumerate(unit):
        if known[p]:
            up, down = (function(report.estimate * np.exp(sign * _STEP * step)) for sign in (1, -1))
            slopes[:, p] = (up - down) / (2 * _STEP)
        else:
            blank |= function(inside * np.exp(step)) != function(inside)
    slopes[blank] = np.nan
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
    mcse = np.sqrt(np.abs((slopes @ _error_covariance(run, report, known) * slopes).sum(axis=1)))
    columns = {"estimate": estimate, "se": se, "mcse": mcse, "lower": lower, "upper": upper}
    return columns, np.where(known, across, np.nan)


def with_deterministics(
    model: Any,
    free: Sequence[Any],
    entries: Callable[[np.ndarray], np.ndarray],
    finished: Finished,
    groups: Groups,
) -> Groups:
    """Add to `posterior` and `fit` the Deterministics that follow from the `free` variables alone.

    `entries` turns the numbers of the unknowns into the entries of those variables.
    """
    wanted = [
        quantity
        for quantity in model.deterministics
        if not quantity.name.endswith(ERROR_SUFFIX)
        and set() < set(parents([quantity], model)) <= set(free)
        and not is_random(quantity, model.basic_RVs)
    ]
    if not wanted or any(variable.name not in groups["posterior"] for variable in free):
        return groups

    def add() -> Groups:
        with finished.shield.lowered():
            return _with(wanted, model, free, entries, finished, groups)

    return with_extra(groups, "the model's Deterministics", add)


def _with(
    wanted: Sequence[Any],
    model: Any,
    free: Sequence[Any],
    entries: Callable[[np.ndarray], np.ndarray],
    finished: Finished,
    groups: Groups,
) -> Groups:
    import xarray as xr

    run = finished.run
    report = finished.report
    parameters = finished.unknowns
    posterior, fit = groups["posterior"], groups["fit"]
    draws = [posterior[variable.name].values[0] for variable in free]
    expressions = Expressions(model, free, [array.shape[1:] for array in draws], wanted)
    rows = [expressions(row) for row in np.hstack([array.reshape(len(array), -1) for array in draws])]
    if (example := next((row for row in rows if row is not None), None)) is None:
        raise ModelError("an operation in them rejects every draw.")
    blank = [np.full(array.shape, np.nan) for array in example]
    drawn = [np.array([(row or blank)[k] for row in rows]) for k in range(len(wanted))]
    added = by_variable(model, [quantity.name for quantity in wanted], drawn)

    def function(values: np.ndarray) -> np.ndarray:
        arrays = expressions(entries(parameters.outward(values))) or blank
        return np.concatenate([array.ravel() for array in arrays]).astype(float)

    with np.errstate(all="ignore"):
        columns, across = _errors(function, run, report)
        across = across * parameters.slope(report.estimate)
    flat = np.hstack([array.reshape(len(array), -1) for array in drawn])
    stepped = (columns["se"] == 0) & (flat != flat[0]).any(axis=0)  # it varies, but has no slope to show that
    for key in ("se", "mcse", "lower", "upper"):
        columns[key][stepped] = np.nan
    across[stepped] = np.nan
    columns["r_hat"] = np.full(len(stepped), np.nan)
    columns["reached"] = columns["estimate"]
    columns["status"] = np.where(np.isfinite(columns["se"]), "determined", "unknown")
    names = fit["parameter"].values.tolist()
    labels = [
        label
        for quantity, one in zip(wanted, example, strict=True)
        for label in labels_of(model, quantity.name, one.shape)
    ]
    longer = {key: (fit[key].dims, np.concatenate([fit[key].values, column])) for key, column in columns.items()}
    longer["covariance"] = fit["covariance"].dims, np.vstack([fit["covariance"].values, across])
    longer[DERIVED] = ("parameter",), np.arange(len(names) + len(labels)) >= len(names)
    rest = {key: variable for key, variable in fit.data_vars.items() if key not in longer}
    fit = xr.Dataset({**longer, **rest}, {"parameter": names + labels, "other_parameter": names}, fit.attrs)
    return groups | {"posterior": posterior.assign(added.data_vars), "fit": fit}
