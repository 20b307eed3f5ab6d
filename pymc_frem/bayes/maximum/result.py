"""The fit of a model as ArviZ groups. docs/results.md describes the format."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem.bayes.graphs import current_array
from pymc_frem.bayes.maximum.derived import by_variable, with_deterministics
from pymc_frem.bayes.maximum.expressions import axes_of, interval_dims
from pymc_frem.bayes.maximum.link import Link
from pymc_frem.likelihood.evaluation import ByInterval
from pymc_frem.results.build import (
    APPROXIMATION,
    POINTWISE,
    Finished,
    Groups,
    fit_group,
    pointwise_group,
    run_attributes,
    search_groups,
    with_extra,
)
from pymc_frem.results.record import NO_UNIT, RECORD_SUFFIX, SPAN_SUFFIX, UNIT_SUFFIX, record_of
from pymc_frem.results.stored import DERIVED, MODEL_FORMAT
from pymc_frem.tables.table import UNIT_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr


def _observed(model: Any, link: Link) -> "xr.Dataset":
    """Make the group `observed_data`, with the value of each observed variable that is part of the likelihood."""
    import xarray as xr

    arrays = {}
    for variable in (*link.srns, *link.terms):
        value = np.asarray(current_array(model.rvs_to_values[variable]), variable.dtype)
        axes = axes_of(model, variable.name, value.shape)
        arrays[variable.name] = xr.DataArray(value, axes, list(axes))
    return xr.Dataset(arrays)


def _records(link: Link, method: str) -> "xr.Dataset":
    """Make the group `constant_data`, which tells `compare` what each SRN's data were, as in a run of PyMC."""
    import xarray as xr

    arrays = {}
    for srn, design in zip(link.srns, link.designs, strict=True):
        record = record_of(design.series)
        coords = {
            srn.name + UNIT_SUFFIX: [record.unit or NO_UNIT],
            srn.name + RECORD_SUFFIX: [record.label(method, design.observed)],
        }
        arrays[srn.name + SPAN_SUFFIX] = xr.DataArray([[record.span]], coords, list(coords))
    return xr.Dataset(arrays)


def _intervals(link: Link, every: ByInterval) -> "xr.Dataset":
    """Make the group `intervals`: how each was computed, by SRN, path and time."""
    import xarray as xr

    names = [srn.name for srn in link.srns]
    every = every.take(np.flatnonzero(every.row >= 0))
    srn = np.repeat(
        [names.index(block.srn) for block in link.blocks], [len(block.series.ends) for block in link.blocks]
    )
    order = np.lexsort((every.row, srn))
    steps = every.take(order)
    wholes = [design.series for design in link.designs]
    columns = {
        "logp_mcse": np.sqrt(steps.variance),
        "paths": steps.paths.astype(np.int64),
        "effective_size": steps.effective_size,
        "cut_off": steps.cut_off,
        "engine": steps.engine,
    }
    coords = {
        "interval": np.arange(len(order)),
        "srn": np.array(names)[srn[order]],
        "path": np.concatenate([whole.labels[whole.path[whole.ends]].astype(str) for whole in wholes]),
        "start": np.concatenate([whole.time[whole.ends - 1] for whole in wholes]),
        "end": np.concatenate([whole.time[whole.ends] for whole in wholes]),
    }
    return xr.Dataset(*({key: ("interval", column) for key, column in part.items()} for part in (columns, coords)))


def _pointwise(model: Any, link: Link, drawn: np.ndarray, fit: Finished) -> Groups:
    """Make the group `log_likelihood` at the `drawn` entries, if there can be one, for all observed variables."""
    if np.isnan(drawn[:, link.used]).any() or (at_draws := link.at_draws(drawn)) is None:
        return {}
    data = {
        srn.name: (design.series, rates) for srn, design, rates in zip(link.srns, link.designs, at_draws, strict=False)
    }
    if (groups := pointwise_group(data, interval_dims(model), fit)) and link.terms:
        others = by_variable(model, [term.name for term in link.terms], at_draws[len(data) :])
        groups["log_likelihood"] = groups["log_likelihood"].assign(others.data_vars)
    return groups


def general_groups(model: Any, link: Link, fit: Finished) -> Groups:
    """Make the groups of the fit of a general model."""
    variables = link.variables
    report = fit.report
    attrs = run_attributes(fit) | {"format_version": MODEL_FORMAT}
    units = {design.series.source._clock.unit for design in link.designs}
    if len(units) == 1 and None not in units:
        attrs[UNIT_ATTRIBUTE] = units.pop()
    drawn = link.entries(fit.draws()[0])
    draws = [drawn[:, variables.owner == k].reshape(-1, *shape) for k, shape in enumerate(variables.shapes)]
    posterior = by_variable(model, [variable.name for variable in variables.free], draws)
    groups = {
        "posterior": posterior.assign_attrs(approximation=APPROXIMATION),
        "fit": fit_group(fit).assign_attrs(attrs),
        **search_groups(fit),
        "observed_data": _observed(model, link),
        "constant_data": _records(link, fit.options["method"]),
    }
    if report.intervals is not None:
        groups["intervals"] = _intervals(link, report.intervals)

    def pointwise() -> Groups:
        with fit.shield.lowered():
            return _pointwise(model, link, drawn, fit)

    groups = groups if report.intervals is None else with_extra(groups, POINTWISE, pointwise)
    return with_deterministics(model, variables.free, link.entries, fit, groups)


def add_deterministics(groups: Groups, model: Any, fit: Finished) -> Groups:
    """Add to the groups of a model's one network the model's Deterministics, if it has any."""
    free = [model.named_vars[name] for name in groups["fit"]["parameter"].values.tolist()]
    groups = with_deterministics(model, free, np.asarray, fit, groups)
    if DERIVED in groups["fit"]:
        groups["fit"] = groups["fit"].assign_attrs(format_version=MODEL_FORMAT)
    return groups
