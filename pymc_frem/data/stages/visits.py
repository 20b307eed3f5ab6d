"""The visits at which each individual would have been seen, whatever became of it.

A row of exact arrival was not planned, and the visits of an individual who was absorbed were cut short. Such a plan
goes on with the later visits of a random individual who was followed for longer. This hands on its share as the
Kaplan-Meier estimate of the length of follow-up does (Efron 1967).
"""

from dataclasses import replace

import numpy as np

from pymc_frem.data.series import Series
from pymc_frem.data.stages.hazards import panel_of
from pymc_frem.data.stages.panel import EMPTY, Panel

_MOST_DONORS = 200  # for one plan; each leaves about half as many to choose from


def with_rows(
    series: Series, path: np.ndarray, time: np.ndarray, code: np.ndarray, covariates: np.ndarray, arrival: np.ndarray
) -> Series:
    """Return the series with other rows, which are sorted by path and time, and with the same starts."""
    panel = replace(panel_of(series), code=code, arrival=arrival)
    values = panel.counts(np.flatnonzero(np.diff(path, prepend=-1)))
    exact = ~np.isnan(values)
    measured = exact & (code != EMPTY)[:, None]
    return replace(
        series, path=path, time=time, values=values, exact=exact, measured=measured, covariates=covariates, panel=panel
    )


def last_rows(series: Series) -> np.ndarray:
    return np.append(series.heads[1:], len(series.path)) - 1


def is_final(panel: Panel) -> np.ndarray:
    """The mask (labels + 1,) of the labels that only absorbing stages give, so that no row can follow."""
    return ~(panel.allowed & ~panel.absorbing).any(axis=1)


def followed(series: Series) -> np.ndarray:
    """Mask the rows up to which arrivals are known. An empty last row does not say that its subject was still alive."""
    panel, rows = panel_of(series), np.arange(len(series.path))
    unseen = np.isin(np.arange(len(panel.timed)), panel.moves[1, ~panel.barred]) & panel.timed
    telling = panel.arrival | ~(panel.allowed & unseen).any(axis=1)[panel.code]
    return rows <= np.maximum.reduceat(np.where(telling, rows, -1), series.heads)[series.path]


def planned(series: Series, generator: np.random.Generator) -> Series:
    """Return the series of the visits. A label that is no censored one only says that the stage is recorded there."""
    panel, heads, last = panel_of(series), series.heads, last_rows(series)
    origin = series.time[heads]
    elapsed = series.time - origin[series.path]
    cut, span = is_final(panel)[panel.code[last]] | panel.arrival[last], elapsed[last]
    # An arrival stays as an empty row if the covariates change there.
    changes = np.append(False, np.diff(series.covariates, axis=0).any(axis=1))
    changes[last] = False
    own = np.flatnonzero(~panel.arrival | changes)
    parts = [(series.path[own], series.time[own], np.where(panel.arrival[own], EMPTY, panel.code[own]), own)]
    # One who was cut short at a time says nothing of whether follow-up would have ended at that time.
    order = np.lexsort((~cut, span))
    keys = (span + 1j * ~cut)[order]
    visits = np.flatnonzero(~panel.arrival)
    places = series.path[visits] + 1j * elapsed[visits]  # complex numbers sort by their real part first
    needy = donor = np.flatnonzero(cut & (span > 0))
    for _ in range(_MOST_DONORS):
        if not needy.size:
            break
        least = np.searchsorted(keys, span[donor], "right")
        # Nobody was followed for longer, so follow-up ends here, with a visit.
        ended = needy[closing := (least == len(keys)) & panel.arrival[last[donor]]]
        parts.append((ended, origin[ended] + span[donor[closing]], np.zeros(len(ended), int), last[ended]))
        needy, reached, least = (part[least < len(keys)] for part in (needy, span[donor], least))
        donor = order[generator.integers(least, len(keys))]
        low, high = np.searchsorted(places, donor + 1j * reached, "right"), np.searchsorted(places, donor + 1)
        sizes = high - low
        rows, path = visits[np.arange(sizes.sum()) + np.repeat(high - np.cumsum(sizes), sizes)], needy.repeat(sizes)
        parts.append((path, origin[path] + elapsed[rows], panel.code[rows], last[path]))
        needy, donor = needy[cut[donor]], donor[cut[donor]]
    path, time, code, source = map(np.concatenate, zip(*parts, strict=True))
    rows = np.lexsort((time, path))
    return with_rows(
        series, path[rows], time[rows], code[rows], series.covariates[source[rows]], np.zeros(len(rows), bool)
    )
