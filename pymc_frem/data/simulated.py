"""New data on the design of the old: the same paths, times, covariates, starts, measures and noise."""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.runs import earliest_alike
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.drawing import as_read, draw_rows, true_stages
from pymc_frem.data.stages.hazards import panel_of
from pymc_frem.data.stages.visits import planned
from pymc_frem.network.simulation import MAX_EVENTS

_FEW_PATHS = 2000  # up to so many are drawn in turn, which is the order that seeds of earlier releases stand for


def _alike(series: Series, values: np.ndarray) -> list[np.ndarray]:
    """Group the paths that share their start, times, covariates and `values`. Each group is rows (paths, times)."""
    heads = series.heads
    bounds = np.append(heads, len(series.path))
    keys = [np.where(series.exact[heads], series.values[heads], -1.0), values[np.arange(len(heads)) % len(values)]]
    keys.append(series.start_keys)
    same = earliest_alike(
        np.column_stack(keys), np.column_stack([series.conditions, series.change, series.afresh]), bounds
    )
    order = np.argsort(same, kind="stable")
    groups = np.split(heads[order], np.flatnonzero(np.diff(same[order])) + 1)
    sizes = np.diff(bounds)[np.unique(same)]
    return [group[:, None] + np.arange(size) for group, size in zip(groups, sizes, strict=True)]


def codes_anew(series: Series, values: np.ndarray, seed: Seed, max_events: int = MAX_EVENTS) -> np.ndarray:
    """Simulate the recorded stage (rows,) of individuals at every row, at the `values` (1 or paths, parameters).

    Each row counts as a visit, and none is censored, empty or cut off. The codes are those of `Panel.outcomes`.
    """
    stage = true_stages(series, values, seed, max_events, np.zeros(len(series.kinetics.lines), bool))[0]
    return panel_of(series).outcomes[as_read(series, values, series.path, stage, seed.child("noise").generator())]


def measure_anew(series: Series, values: np.ndarray, seed: Seed, max_events: int = MAX_EVENTS) -> np.ndarray:
    """Simulate measurements (rows, species) of every count, at the `values` (1 or paths, parameters)."""
    key = seed.keys(1)[0]
    generator = seed.child("noise").generator()
    seen = np.empty_like(series.values)
    together = len(series.labels) > _FEW_PATHS or series.start_varies
    drawn = 0
    for rows in _alike(series, values) if together else [rows[None] for rows in series.paths]:
        first = rows[0]
        path_values = values[series.path[first[0]] % len(values)]
        starts = series.start(first[0]).draw(path_values, len(rows), generator)
        propagator = series.propagator(path_values)
        course = series.course(first)
        counts = propagator.observe(course, starts, series.time[first], key, drawn, max_events, series.reports(first))[
            0
        ]
        counts[:, 0] = starts  # a change at that very time comes after the first row
        drawn += len(rows)
        noisy = series.measurement_at(first).draw(path_values, counts, generator)
        seen[rows] = np.where(series.exact[rows], counts, noisy)
    return seen


def replicate(series: Series, values: np.ndarray, seed: Seed, max_events: int = MAX_EVENTS) -> Series:
    """Simulate a new series like this one, in which the cells that were empty stay so. Weights are written out."""
    series = series.unweighted()
    if isinstance(series, StageSeries):
        visits = planned(series, seed.child("visits").generator())
        return draw_rows(visits, values, seed, max_events, series.panel.code[series.panel.arrival])
    seen = measure_anew(series, values[None], seed, max_events)
    return replace(series, values=np.where(np.isnan(series.values), np.nan, seen))
