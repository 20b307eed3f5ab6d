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
from pymc_frem.results.delta import delta_method, scaled_to
from pymc_frem.results.stored import DERIVED, MODEL_FORMAT


def _rows(function: Callable[[np.ndarray], np.ndarray], varies: np.ndarray, finished: Finished) -> dict[str, Any]:
    """Make the rows of `fit` for a `function` of the values. `varies` marks its entries that differ between draws."""
    report = finished.report
    optimum = finished.run.optimum
    known = np.isfinite(np.diag(report.log_covariance))
    covariance = np.where(np.outer(known, known), report.log_covariance, 0.0)
    # Of the Monte Carlo errors a report keeps only the sizes.
    noise = 0 * covariance if optimum is None else covariance @ optimum.geometry.evaluation.noise @ covariance
    noise = scaled_to(noise if (np.diag(noise)[known] > 0).all() else covariance, np.where(known, report.log_mcse, 0.0))
    found = delta_method(function, report.estimate, known, covariance, noise, varies)
    return found._asdict() | {
        "r_hat": np.full(len(found.se), np.nan),
        "reached": found.estimate,
        "status": np.where(np.isfinite(found.se), "determined", "unknown"),
        "covariance": found.covariance * finished.unknowns.slope(report.estimate),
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
