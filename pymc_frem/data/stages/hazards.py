"""The rate of each move of one individual, in each slice of time between its rows."""

from collections.abc import Iterator

import numpy as np

from pymc_frem._interrupts import stop_if_abandoned
from pymc_frem._workers import split_into_tasks
from pymc_frem.data.series import Series
from pymc_frem.data.slicing import sliced_for_timing
from pymc_frem.data.stages.panel import Panel
from pymc_frem.network.laws.schedule import Schedule

_BLOCK = 500_000  # numbers in the matrices of one block of paths
_SLICING_ERROR = 0.01  # in standard deviations of the moves


def panel_of(series: Series) -> Panel:
    assert series.individuals is not None
    return series.individuals


def rates_in(series: Series, values: np.ndarray, schedule: Schedule) -> np.ndarray:
    """Return the rates (intervals, slices, reactions) at `values` (parameters,), or with a row for each interval."""
    laws = series.parameters.for_one(series.kinetics.species, panel_of(series).moves[0])
    return laws.coefficients(values, schedule, 0).value


def hazards(series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates (rows, slices, reactions) and the lengths of the slices before each row.

    The `values` are (1 or paths, parameters). A path's first row has slices of length 0.
    """
    ends = series.ends
    size = len(series.time), len(series.kinetics.lines)
    if not ends.size:
        return np.zeros((size[0], 1, size[1])), np.zeros((size[0], 1))
    schedule = series.schedule(ends)
    length = np.zeros((size[0], schedule.length.shape[1]))
    rates = np.zeros((*length.shape, size[1]))
    by_interval = values[0] if len(values) == 1 else values[series.path[ends]]
    length[ends] = schedule.length
    rates[ends] = rates_in(series, by_interval, schedule)
    return rates, length


def finely_sliced(series: Series, values: np.ndarray) -> Series:
    """Narrow the slices of rates that change smoothly, until the times of moves within them are right as well."""
    return sliced_for_timing(series, values, _SLICING_ERROR)


def blocks(series: Series, copies: int = 1) -> Iterator[tuple[np.ndarray, Series]]:
    """Yield runs of paths that are small enough to work on at once in so many `copies`, each with its series."""
    sizes = np.bincount(series.path)
    slices = series.schedule(series.ends).length.shape[1] if series.ends.size else 1
    stages = series.kinetics.counted
    for run in split_into_tasks(sizes * slices * stages * max(stages, copies) / _BLOCK):
        stop_if_abandoned()
        paths = np.arange(run[0], run[-1] + 1)
        yield paths, series if len(paths) == len(sizes) else series.take(paths)
