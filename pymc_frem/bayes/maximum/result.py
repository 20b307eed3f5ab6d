"""The fit of a model as ArviZ groups. docs/results.md describes the format."""

from functools import partial

import numpy as np
import xarray as xr

from pymc_frem.bayes.graphs import current_array, unravel
from pymc_frem.bayes.maximum.derived import with_deterministics
from pymc_frem.bayes.maximum.expressions import by_variable, interval_dims, labelled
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
from pymc_frem.results.record import SPAN_SUFFIX
from pymc_frem.results.stored import MODEL_FORMAT
from pymc_frem.tables.table import UNIT_ATTRIBUTE


def _observed(link: Link) -> xr.Dataset:
    """Make the group `observed_data`, with the value of each observed variable that is part of the likelihood."""
    arrays = {}
    for variable in (*link.srns, *link.variables.terms):
        value = np.asarray(current_array(link.model.rvs_to_values[variable]), variable.dtype)
        arrays[variable.name] = labelled(link.model, variable.name, value)
    return xr.Dataset(arrays)


def _records(link: Link, method: str) -> xr.Dataset:
    """Make the group `constant_data`, which tells `compare` what each SRN's data were, as in a run of PyMC."""
    arrays = {}
    for srn, design in zip(link.srns, link.designs, strict=True):
        span, coords = design.record(srn.name, method)
        arrays[srn.name + SPAN_SUFFIX] = xr.DataArray(span, coords, list(coords))
    return xr.Dataset(arrays)


def _intervals(link: Link, every: ByInterval) -> xr.Dataset:
    """Make the group `intervals`: how each was computed, by SRN, path and time."""
    names = [srn.name for srn in link.srns]
    every = every.take(np.flatnonzero(every.row >= 0))
    owners = [names.index(block.srn) for block in link.blocks]
    srn = np.repeat(owners, [len(block.series.ends) for block in link.blocks])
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


def _pointwise(link: Link, drawn: np.ndarray, fit: Finished) -> Groups:
    """Make the group `log_likelihood` at the `drawn` entries, if there can be one, for all observed variables."""
    with fit.shield.lowered():
        if np.isnan(drawn[:, link.used]).any():
            return {}
        rates, logps = link.at_draws(drawn)
        if rates is None or logps is None:
            return {}
        data = {srn.name: (design.series, at) for srn, design, at in zip(link.srns, link.designs, rates, strict=True)}
        others = by_variable(link.model, link.variables.terms, logps)
        groups = pointwise_group(data, interval_dims(link.model), fit)
        return {name: group.assign(others) for name, group in groups.items()}


def general_groups(link: Link, fit: Finished) -> Groups:
    """Make the groups of the fit of a general model."""
    variables = link.variables
    report = fit.report
    attrs = run_attributes(fit) | {"format_version": MODEL_FORMAT}
    units = {design.series.source._clock.unit for design in link.designs}
    if len(units) == 1 and None not in units:
        attrs[UNIT_ATTRIBUTE] = units.pop()
    drawn = link.entries(fit.draws()[0])
    posterior = by_variable(link.model, variables.free, unravel(drawn, variables.shapes))
    groups = {
        "posterior": xr.Dataset(posterior, attrs={"approximation": APPROXIMATION}),
        "fit": fit_group(fit).assign_attrs(attrs),
        **search_groups(fit),
        "observed_data": _observed(link),
        "constant_data": _records(link, fit.options["method"]),
    }
    if report.intervals is not None:
        groups["intervals"] = _intervals(link, report.intervals)
        groups = with_extra(groups, POINTWISE, partial(_pointwise, link, drawn, fit))
    return with_deterministics(link.model, variables.free, link.entries, fit, groups)
