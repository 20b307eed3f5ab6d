"""Cohorts: snapshots that have the same start and the same past, and differ only in when and how they were measured."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem.data.intervals import Intervals
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.runs import earliest_alike, runs
from pymc_frem.data.starts.first_state import Start, StationaryStart

_LEAST_SHARING = 4  # distinct snapshots for each cohort; with fewer, their own narrow sets of states are cheaper


@dataclass(frozen=True, eq=False)
class Cohort:
    """Some `pieces` of a problem, and the one path of `intervals` along which they are all taken off to be measured."""

    pieces: np.ndarray
    count: np.ndarray  # (pieces,) of cells
    start: Start
    intervals: Intervals
    taken: np.ndarray  # (pieces,) the interval at whose end each is measured
    seen: np.ndarray  # (pieces, species)
    measurement: Measurement


def _are_snapshots(problem: Problem) -> bool:
    """Tell whether each piece is a whole path, is measured in its last row alone, and only runs its reactions."""
    series = problem.series
    heads = problem.rows[problem.first[:-1]] - 1
    last = problem.rows[problem.first[1:] - 1]
    within = np.setdiff1d(problem.rows, last)
    if not (series.is_head[heads].all() and np.append(series.is_head, True)[last + 1].all()):
        return False
    is_seen_early = series.measured[within].any() or (series.measured & ~series.exact)[heads].any()
    return not (is_seen_early or series.afresh[within].any() or problem.intervals.amounts.any())


def cohorts_of(problem: Problem) -> list[Cohort]:
    """Sort a problem's pieces into cohorts, or return none unless they are all snapshots that gain by it."""
    if len(problem.count) < _LEAST_SHARING or not _are_snapshots(problem):
        return []
    series = problem.series
    last = problem.rows[problem.first[1:] - 1]
    sizes = np.diff(problem.first)
    before = runs(last - sizes, sizes)
    covariates = series.covariates[before][:, series.read_by_laws | series.read_by_starts]
    past = np.column_stack([series.time[before], series.values[before], covariates, series.change[before + 1]])
    same = earliest_alike(series.start_keys[series.path[last]], past, problem.first)
    if _LEAST_SHARING * len(firsts := np.unique(same)) > len(same):
        return []
    return [_cohort(problem, np.flatnonzero(same == first), last) for first in firsts.tolist()]


def _cohort(problem: Problem, pieces: np.ndarray, last: np.ndarray) -> Cohort:
    series = problem.series
    last = last[pieces]
    past = np.arange(problem.rows[problem.first[pieces[0]]] - 1, last[0])
    _, examples, taken = np.unique(series.time[last], return_index=True, return_inverse=True)
    path = series.with_only(np.append(past, last[examples]))
    path.covariates[len(past) :] = series.covariates[past[-1]]
    path = replace(path, path=np.zeros_like(path.path))
    start = series.start(past[0])
    if isinstance(start, StationaryStart):  # the states must suit all cells, and not just the first
        start = replace(start, upcoming=np.nan * start.upcoming)
    intervals = Intervals.ending_in(path, path.ends)
    measured = series.values[last], series.measurement_at(last)
    return Cohort(pieces, problem.count[pieces], start, intervals, len(past) - 1 + taken, *measured)
