"""A run of pieces of one individual each, packed to be solved in one call. Steps that share their rates share a row."""

from typing import NamedTuple

import numpy as np

from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.transitions import distinct_rows, ranks
from pymc_frem.data.stages.first_chances import first_chances, first_slopes
from pymc_frem.data.stages.panel import Panel
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.stages.filtering import Steps, solve
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule

_TOGETHER = 2000  # rows of coefficients up to which all points are worked out in one go
_JUST_BEFORE = 1e-9  # of an interval; an arrival at the very time of a step in a law has the rate from before it


class Totals(NamedTuple):
    """A block's sums at each of some points, and then at the first alone. Those are empty unless they are asked for."""

    logp: np.ndarray  # (points,)
    score: np.ndarray  # (points, parameters)
    visits: np.ndarray  # (stages,) the labelled rows in each true stage
    firings: np.ndarray = np.empty(0)  # (reactions,)
    expected: np.ndarray = np.empty(0)
    fisher: np.ndarray = np.empty(0)  # (parameters, parameters) of whole paths


class Block:
    """The pieces `low:high` of a problem. If they are kept `apart`, each may have values of its own."""

    def __init__(self, problem: Problem, panel: Panel, laws: Parameters, low: int, high: int, apart: bool) -> None:
        series = problem.series
        numbers = np.arange(problem.first[low], problem.first[high])
        self.panel = panel
        self.laws = laws
        self.pieces = slice(low, high)
        rows = problem.rows[numbers]
        first = problem.first[low : high + 1] - numbers[0]
        schedule = problem.intervals.schedule.take(numbers)
        if laws.timing.varies and panel.arrival.any():  # one more slice, of length 0, holds the rates at the very end
            end = series.time[rows] - _JUST_BEFORE * problem.intervals.duration[numbers]
            time = np.hstack([schedule.time, np.broadcast_to(end[:, None, None], schedule.time[:, :1].shape)])
            schedule = Schedule(np.pad(schedule.length, ((0, 0), (0, 1))), time, schedule.covariates)
        keys = [np.zeros(len(rows)), *schedule.covariates.T, *schedule.time.reshape(len(rows), -1).T]
        example, condition = [np.arange(len(rows))] * 2 if apart else distinct_rows(map(ranks, keys))
        self.schedule = schedule.take(example)
        heads = rows[first[:-1]] - 1
        start = np.where(series.known[heads, None], series.values[heads], panel.first[series.path[heads]])
        count = np.ones(high - low) if apart else problem.count[low:high].copy()
        ends = panel.code[rows] % len(panel.members), panel.arrival[rows]
        group = np.arange(high - low) * apart
        length = np.array(schedule.length, order="C")
        # First chances that are expressions follow those of the labels, with a row for each time and covariates.
        self._series = series
        self._open = np.flatnonzero(~series.known[heads] & bool(series.initial))
        self._heads = heads[self._open]
        opening = np.full(high - low, -1)
        opening[self._open] = len(panel.members)
        if self._open.size and not apart:
            read = series.conditions[self._heads] * np.append(series.reads_time, series.read_by_starts)
            example, kind = distinct_rows(map(ranks, read.T))
            self._heads = self._heads[example]
            opening[self._open] += kind
        self.steps = Steps(panel.moves, panel.barred, first, start, opening, count, group, condition, length, *ends)
        self._weight = count.repeat(np.diff(first))

    def _solve(self, rates: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the kernel's logp, means and slope. Here the point is the first axis of every array."""
        solutions: list[list[np.ndarray]] = []
        for low in range(0, len(rates), QUAD):
            lanes = np.minimum(low + np.arange(QUAD), len(rates) - 1)
            q, seen = (np.ascontiguousarray(np.moveaxis(array[lanes], 0, -1)) for array in (rates, chances))
            means = np.zeros((*q.shape[:2], 2 * q.shape[2], QUAD))
            solutions.append([np.empty((len(self._weight), QUAD)), means, np.zeros(seen.shape)])
            solve(self.steps, q, seen, *solutions[-1])
        logp, means, slope = (
            np.concatenate([np.moveaxis(array, -1, 0) for array in parts])[: len(rates)]
            for parts in zip(*solutions, strict=True)
        )
        return logp, means.reshape(*means.shape[:2], -1), slope

    def totals(self, points: np.ndarray, with_sums: bool) -> Totals:
        """Sum over the pieces, each as often as it occurs, at each of the `points` (n, parameters)."""
        size = len(self.schedule)
        laws = self.laws
        if together := 1 < len(points) <= _TOGETHER / size:
            tiled = self.schedule.take(np.tile(np.arange(size), len(points)))
            parts: list[Coefficients] = [laws.coefficients(points.repeat(size, axis=0), tiled)]
        else:
            parts = [laws.coefficients(values, self.schedule) for values in points]
        rates = np.array([part.value for part in parts]).reshape(len(points), size, *parts[0].value.shape[1:])
        chances = self.panel.chances(laws, points)
        firsts = np.array([first_chances(self._series, values, self._heads) for values in points])
        logp, means, slope = self._solve(rates, np.hstack([chances, firsts])[:, None])
        slope, first_slope = np.split(slope[:, 0], [chances.shape[1]], axis=1)
        records = means.reshape(1, -1, means.shape[2]) if together else means
        score = np.array([part.score(record) for part, record in zip(parts, records, strict=True)])
        score = score.reshape(len(points), size, -1).sum(axis=1)
        if self.panel.misread:
            score += self.panel.score(laws, points, slope)
        changes = np.array([first_slopes(self._series, values, self._heads) for values in points])
        score += np.einsum("nhs,nhsp->np", first_slope, changes)
        totals = Totals(logp @ self._weight, score, (slope[0] * chances[0])[:-1].sum(axis=0))
        if not with_sums:
            return totals
        sums = (parts[0].take(np.arange(size)) if together else parts[0]).sums(means[0])
        fisher = np.diag(sums.complete.sum(axis=0)) + sums.coupling.sum(axis=0)
        paths = (first_slope[0] * firsts[0]).sum(axis=1, keepdims=True)
        fisher += np.einsum("hs,hsp,hsq->pq", paths / np.maximum(firsts[0], 1e-300), changes[0], changes[0])
        return totals._replace(firings=sums.firings.sum(axis=0), expected=sums.expected.sum(axis=0), fisher=fisher)

    def each(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each step's logp and firings, and each piece's score, at `values` (1 or pieces, parameters)."""
        first = self.steps.first
        laws = self.laws
        coefficients = laws.coefficients(
            values[0] if len(values) == 1 else values.repeat(np.diff(first), axis=0), self.schedule
        )
        chances = self.panel.chances(laws, values)
        chances = np.broadcast_to(chances, (len(first) - 1, *chances.shape[1:]))
        at_heads = values if len(values) == 1 else values[self._open]
        firsts = np.zeros((len(chances), 1, chances.shape[2]))
        firsts[self._open, 0] = first_chances(self._series, at_heads, self._heads)
        [logp], [means], [slope] = self._solve(coefficients.value[None], np.hstack([chances, firsts])[None])
        score = np.add.reduceat(coefficients.score(means), first[:-1])
        if self.panel.misread:
            score += self.panel.score(laws, values, slope[:, :-1])
        changes = first_slopes(self._series, at_heads, self._heads)
        score[self._open] += np.einsum("hs,hsp->hp", slope[self._open, -1], changes)
        return logp, coefficients.bare().sums(means).firings, score
