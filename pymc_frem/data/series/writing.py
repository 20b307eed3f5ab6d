"""A series as the Dataset that a result keeps, and that `simulate(like=...)` returns."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.design import DESIGN_ATTRIBUTE
from pymc_frem.data.series.record import Series
from pymc_frem.network.covariates import shown
from pymc_frem.tables.table import UNIT_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr


def as_dataset(series: Series) -> "xr.Dataset":
    """Write the rows that the table had, with their design. Those that binding added are left out."""
    import xarray as xr

    series = series.with_only(np.flatnonzero(~series.silent)) if series.silent.any() else series
    repeated = np.append((np.diff(series.path) == 0) & (np.diff(series.time) == 0), False)
    rows = series.recorded | ((series.time != series.source._t0) & ~repeated)
    in_table = [name in series.source._columns for name in series.parameters.declared.covariates]
    changing = np.diff(series.covariates[:, in_table], axis=0).any(axis=1)
    rows[:-1] |= (np.diff(series.path) == 0) & changing  # as at an unmeasured t0
    columns = {name: column[rows] for name, column in series.table_columns().items()}
    variables = {name: labels for name, labels in columns.items() if labels.dtype != float}
    if series.source._weight is not None:
        variables[series.source._weight] = series.weight[rows].astype(np.int64)
    for name, column in columns.items():
        if name not in variables:
            model = series.source._noise.get(name)
            is_whole = (model is None or model._whole) and (column % 1 == 0).all()
            variables[name] = column.astype(np.int64) if is_whole else column
    for (name, levels), column in zip(series.parameters.declared.covariates.items(), series.covariates.T, strict=True):
        if name in series.source._columns:  # the design holds a table of the others
            variables[name] = shown(column[rows], levels)
    if taken := [name for name in ("time", "path") if name in variables]:
        raise DataError(
            f"In {series.source._table.source}, the column {taken[0]!r} has a name that a result needs for itself. "
            "Give it another."
        )
    unit = {} if series.source._clock.unit is None else {UNIT_ATTRIBUTE: series.source._clock.unit}
    dim = next(name for k in range(len(variables) + 1) if (name := "row" + "_" * k) not in variables)
    coords = {"time": (dim, series.time[rows], unit), "path": (dim, series.labels[series.path[rows]])}
    attrs = {DESIGN_ATTRIBUTE: text} if (text := series.source._design.text()) else {}
    return xr.Dataset({name: (dim, column) for name, column in variables.items()}, coords, attrs)
