"""Transitions: the distinct intervals between fully known states.

Intervals with the same start, end, duration and conditions have the same probability, so each is worked out once.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem.data.series import Series
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule

_MOST_SLACK = 1e-3  # of a duration; times so coarse that rounding is more of it than this are taken as they stand


@dataclass(frozen=True, eq=False)
class Transitions:
    """The distinct transitions of a series, and the map to them from the intervals that they stand for."""

    kinetics: Kinetics
    parameters: Parameters
    # The u distinct transitions, in order of first appearance.
    start: np.ndarray  # (u, species)
    end: np.ndarray  # (u, species)
    duration: np.ndarray  # (u,)
    count: np.ndarray  # (u,) float
    schedule: Schedule
    # The n intervals of the data, in row order.
    of_interval: np.ndarray  # (n,) index into the distinct transitions
    path: np.ndarray  # (n,) index into labels
    rows: np.ndarray  # (n,) of the series, at each interval's end
    start_time: np.ndarray  # (n,)
    end_time: np.ndarray  # (n,)
    labels: np.ndarray  # (paths,)
    labelled: bool

    @property
    def ends(self) -> np.ndarray:
        """This holds each transition's start and end together, as (u, 2, species)."""
        return np.stack([self.start, self.end], axis=1)

    @property
    def example(self) -> np.ndarray:
        """The series' row at which each distinct transition first ends."""
        return self.rows[np.unique(self.of_interval, return_index=True)[1]]

    def coefficients(self, values: np.ndarray, order: int = 1) -> Coefficients:
        """Return the coefficients of each distinct transition, at `values` (parameters,) or (u, parameters)."""
        return self.parameters.coefficients(values, self.schedule, order)

    def only(self, rows: np.ndarray) -> "Transitions":
        """Return the distinct transitions `rows`, with the intervals that they stand for."""
        position = np.full(len(self.count), -1)
        position[rows] = np.arange(len(rows))
        kept = position[self.of_interval] >= 0
        distinct = {name: getattr(self, name)[rows] for name in ("start", "end", "duration", "count")}
        intervals = {name: getattr(self, name)[kept] for name in ("path", "rows", "start_time", "end_time")}
        of_interval = position[self.of_interval[kept]]
        schedule = self.schedule.take(rows)
        return replace(self, of_interval=of_interval, schedule=schedule, **distinct, **intervals)

    def describe(self, u: int) -> str:
        """Return where transition u first occurs in the data."""
        i = int(np.argmax(self.of_interval == u))
        path = f"path {self.labels[self.path[i]]}, " if self.labelled else ""
        return (
            f"{path}from time {self.start_time[i]:.15g} ({self.kinetics.describe(self.start[u])}) "
            f"to {self.end_time[i]:.15g} ({self.kinetics.describe(self.end[u])})"
        )


def transitions_of(series: Series, *, by_path: bool = False) -> Transitions:
    """Collect the intervals between known states, and merge the equal ones.

    With `by_path`, equal transitions of different paths stay apart, as those may have different rates.
    """
    rows = series.ends[series.direct] - 1
    start_time = series.time[rows]
    end_time = series.time[rows + 1]
    durations, of_duration = _durations(start_time, end_time)
    state = _codes((np.nan_to_num(series.values) * series.exact).T)
    conditions = [*series.covariates[rows].T, *[start_time] * series.parameters.timing.varies]
    keys = [state[rows], state[rows + 1], of_duration, series.path[rows] * by_path, *map(ranks, conditions)]
    first, of_interval = distinct_rows(keys)
    return Transitions(
        kinetics=series.kinetics,
        parameters=series.parameters,
        start=np.ascontiguousarray(series.values[rows[first]], float),
        end=np.ascontiguousarray(series.values[rows[first] + 1], float),
        duration=durations[of_duration[first]],
        count=np.bincount(of_interval, series.weight[rows]),
        schedule=series.schedule(rows[first] + 1, durations[of_duration[first]]),
        of_interval=of_interval,
        path=series.path[rows],
        rows=rows + 1,
        start_time=start_time,
        end_time=end_time,
        labels=series.labels,
        labelled=series.labelled,
    )


def distinct_rows(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Find where each distinct row of whole numbers first occurs, in order, and each row's index into that."""
    _, first, which = np.unique(_codes(columns), return_index=True, return_inverse=True)
    return np.sort(first), ranks(first)[which]


def ranks(values: np.ndarray) -> np.ndarray:
    """Number the distinct values in rising order."""
    return np.unique(values, return_inverse=True)[1]


def _codes(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Give each row an integer that only equal rows share. Sorting these is many times faster than sorting rows."""
    codes = np.zeros(1, np.int64)
    for column in columns:
        digits = column.astype(np.int64)
        digits -= digits.min()
        if (int(codes.max()) + 1) * (int(digits.max()) + 1) >= 2**63:
            codes = ranks(codes)
            digits = ranks(digits) if digits.max() >= digits.size else digits
        codes = codes * (digits.max() + 1) + digits
    return codes


def _durations(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge durations that differ only by their times' rounding. Return them, and each interval's index."""
    exact, index = np.unique(end - start, return_inverse=True)
    slack = exact * _MOST_SLACK
    np.minimum.at(slack, index, 2 * np.spacing(np.maximum(np.abs(start), np.abs(end))))
    low, high = exact - slack, exact + slack
    opens = np.r_[True, low[1:] > high[:-1]]
    group = np.cumsum(opens) - 1
    heads = np.flatnonzero(opens)
    low = np.maximum.reduceat(low, heads)
    high = np.minimum.reduceat(high, heads)
    # The mean, since the roundings of consecutive intervals cancel.
    excess = np.bincount(group[index], (exact - exact[heads][group])[index]) / np.bincount(group[index])
    shared = np.clip(exact[heads] + excess, low, high)
    # A chain of near neighbours with no value in common is not one duration.
    durations, merged = np.unique(np.where((low <= high)[group], shared[group], exact), return_inverse=True)
    return durations, merged[index]
