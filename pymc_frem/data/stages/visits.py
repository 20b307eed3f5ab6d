"""The visits at which each individual would have been seen, whatever became of it.

A row of exact arrival was not planned, and the visits of an individual who was absorbed were cut short. Such a plan
goes on with the later visits of a random individual who was followed for longer. This hands on its share as the
Kaplan-Meier estimate of the length of follow-up does (Efron 1967). One who was found absorbed at a visit follows
someone who had a visit at about that time, which keeps the gaps between visits and the chance that it was the last.
"""

from dataclasses import replace

import numpy as np

from pymc_frem.data.runs import runs
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.hazards import panel_of
from pymc_frem.data.stages.panel import EMPTY

_NEIGHBOURS = 3  # on each side, that stand in for visits at the very same time
_DIGITS = 9  # to which times since the start must agree, as subtracting it leaves rounding errors
_MOST_DONORS = 200  # for one plan; each leaves about half as many to choose from


def with_rows(
    series: Series, path: np.ndarray, time: np.ndarray, code: np.ndarray, covariates: np.ndarray, arrival: np.ndarray
) -> Series:
    """Return the series with other rows, which are sorted by path and time, and with the same starts."""
    assert isinstance(series, StageSeries)
    panel = replace(series.panel, code=code, arrival=arrival)
    values, exact, measured = panel.counts(path)
    return replace(
        series, path=path, time=time, values=values, exact=exact, measured=measured, covariates=covariates, panel=panel
    )


def only_rows(series: Series, kept: np.ndarray) -> Series:
    panel = panel_of(series)
    columns = series.path, series.time, panel.code, series.covariates, panel.arrival
    return with_rows(series, *(column[kept] for column in columns))


def leading(series: Series) -> np.ndarray:
    """Mask the rows that only say from where an arrival at the same time came. They are no visits."""
    arrival = panel_of(series).arrival
    return np.append(arrival[1:] & (np.diff(series.time) == 0), False) & ~arrival & ~series.is_head


def last_rows(series: Series) -> np.ndarray:
    return np.append(series.heads[1:], len(series.path)) - 1


def followed(series: Series) -> np.ndarray:
    """Mask the rows up to which arrivals are known. An empty last row does not say that its subject was still alive."""
    panel = panel_of(series)
    rows = np.arange(len(series.path))
    unseen = np.isin(np.arange(len(panel.timed)), panel.moves[1, ~panel.barred]) & panel.timed
    sure = ~(panel.allowed & unseen).any(axis=1) | ~(panel.allowed & ~panel.timed).any(axis=1)
    telling = panel.arrival | sure[panel.code]
    return rows <= np.maximum.reduceat(np.where(telling, rows, -1), series.heads)[series.path]


def _nearby(at: np.ndarray, times: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For each of the times `at`, choose one of the sorted `times` that equal it, or else one of the nearest."""
    low = np.searchsorted(times, at, "left")
    high = np.searchsorted(times, at, "right")
    reach = _NEIGHBOURS * (low == high)
    return generator.integers(np.maximum(low - reach, 0), np.minimum(high + reach, len(times)))


def planned(series: Series, generator: np.random.Generator) -> Series:
    """Return the series of the visits. A label that is no censored one only says that the stage is recorded there."""
    series = only_rows(series, ~leading(series))
    panel = panel_of(series)
    heads = series.heads
    last = last_rows(series)
    origin = series.time[heads]
    elapsed = series.time - origin[series.path]
    elapsed = elapsed.round(_DIGITS - int(np.log10(elapsed.max() or 1.0)))
    cut = panel.final[panel.code[last]] | panel.arrival[last]
    span = elapsed[last]
    # An arrival stays as an empty row if the covariates change there.
    changes = np.append(False, np.diff(series.covariates, axis=0).any(axis=1))
    changes[last] = False
    kept = np.flatnonzero(~panel.arrival | changes)
    parts = [(series.path[kept], series.time[kept], np.where(panel.arrival[kept], EMPTY, panel.code[kept]), kept)]
    order = np.argsort(span, kind="stable")
    visits = np.flatnonzero(~panel.arrival)
    places = series.path[visits] + 1j * elapsed[visits]  # complex numbers sort by their real part first
    living = visits[~panel.final[panel.code[visits]] & (elapsed[visits] > 0)]
    living = living[np.argsort(elapsed[living], kind="stable")]
    needy = donor = np.flatnonzero(cut & (span > 0))
    reached = span[needy]
    keys = span[order]
    alive = elapsed[living]
    for _ in range(_MOST_DONORS):
        arrived = panel.arrival[last[donor]]
        going = np.where(arrived, reached < keys[-1], reached <= alive.max(initial=0.0))
        # Where nobody was followed for longer than an arrival, follow-up ends there with a visit.
        ended = needy[closing := arrived & ~going]
        parts.append((ended, origin[ended] + reached[closing], np.zeros(len(ended), int), last[ended]))
        needy = needy[going]
        reached = reached[going]
        arrived = arrived[going]
        if not needy.size:
            break
        donor = np.empty_like(needy)
        near = living[_nearby(reached[~arrived], alive, generator)]
        donor[arrived] = order[generator.integers(np.searchsorted(keys, reached[arrived], "right"), len(keys))]
        donor[~arrived] = series.path[near]
        reached[~arrived] = np.maximum(reached[~arrived], elapsed[near])
        low = np.searchsorted(places, donor + 1j * reached, "right")
        sizes = np.searchsorted(places, donor + 1) - low
        rows = visits[runs(low, sizes)]
        path = needy.repeat(sizes)
        parts.append((path, origin[path] + elapsed[rows], panel.code[rows], last[path]))
        needy, reached, donor = (part[cut[donor]] for part in (needy, np.maximum(reached, span[donor]), donor))
    path, time, code, source = map(np.concatenate, zip(*parts, strict=True))
    rows = np.lexsort((time, path))
    arrival = np.zeros(len(rows), bool)
    return with_rows(series, path[rows], time[rows], code[rows], series.covariates[source[rows]], arrival)
