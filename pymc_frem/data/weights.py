"""The column of weights, by which one path stands for several identical ones."""

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.tables.cells import read_numbers, refuse_cells
from pymc_frem.tables.table import Table

_MOST = 1e12


def read_weights(table: Table, column: str, paths: np.ndarray) -> np.ndarray:
    """Return each path's weight, given each row's path. It need stand on only one of the path's rows."""
    cells = read_numbers(table, column)
    fault = "the weight {} is not a whole number from 0 up. It counts identical paths, and is no sampling weight"
    refuse_cells(table, column, (cells < 0) | (cells > _MOST) | (cells > np.floor(cells)), fault)
    weights = np.full(paths.max() + 1, np.nan)
    np.fmax.at(weights, paths, cells)
    refuse_cells(table, column, np.isnan(weights[paths]), "the weight of this row's path is missing")
    refuse_cells(table, column, cells < weights[paths], "the weight {} differs from that on another row of its path")
    if not weights.any():
        raise DataError(f"In {table.source}, every weight in the column {column!r} is 0, so there are no data.")
    return weights
