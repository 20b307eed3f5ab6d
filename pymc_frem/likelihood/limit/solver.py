"""Some pieces of the data, packed for the limit's kernel: their starts, their lattices and their ODEs' strides."""

from typing import NamedTuple

import numpy as np

from pymc_frem.data.feasibility.conservation import lattice_steps
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.approximations.limit import Course, filter_limit
from pymc_frem.kernels.noise import EXACT

_ODE_ERROR = 3e-3  # in standard deviations, between strides and their halves; the finer errs by a fifteenth of it
_DOUBLINGS = 11  # of the strides, after which a piece is too stiff


class Answer(NamedTuple):
    """The log-probability of a measurement is `rest` less half of log(`variance`) + `miss`^2 / `variance`."""

    miss: np.ndarray  # (steps, species)
    variance: np.ndarray
    rest: np.ndarray
    firings: np.ndarray  # (steps, reactions)
    checks: np.ndarray  # (steps or 0, 3) see `filter_limit`

    @property
    def logp(self) -> np.ndarray:
        """That of each step, which is -inf where the ODEs broke down."""
        with np.errstate(all="ignore"):
            logp = (self.rest - (np.log(self.variance) + self.miss**2 / self.variance) / 2).sum(axis=1)
        return np.where(np.abs(logp) < np.inf, logp, -np.inf)


def _entries(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices and the shifts by which the steps are entered. A start has yet to be given its measures."""
    kinetics = problem.series.kinetics
    entries = problem.intervals.entries.copy()
    if kinetics.measures:
        size = len(kinetics.species)
        entries = entries if len(entries) else np.tile(np.eye(size, size + 1), (len(problem.rows), 1, 1))
        entries[problem.first[:-1], :, :-1] @= kinetics.restart
    return entries[..., :-1].copy(), entries[..., -1].copy()


class Solver:
    """`fits` marks the pieces whose exact measurements lie on a lattice that a density can stand for."""

    def __init__(self, problem: Problem) -> None:
        series = problem.series
        kinetics = problem.series.kinetics
        self.problem = problem
        self._heads = problem.rows[problem.first[:-1]] - 1
        seen = series.values[problem.rows]
        self._open = np.flatnonzero(~series.known[self._heads])
        self._known = np.zeros((len(self._heads), 3, seen.shape[1]))
        self._known[:, 0] = np.nan_to_num(series.values[self._heads])
        self._starts: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        unsure = np.zeros(seen.shape, bool)
        exact = ~np.isnan(seen) & (series.measurement.kinds == EXACT)
        for p in self._open.tolist():
            variance = series.start(self._heads[p]).moments(series.parameters.usual)[1]
            unsure[problem.first[p] : problem.first[p + 1], : len(variance)] = variance > 0
        patterns, which = np.unique(np.hstack([exact, unsure]), axis=0, return_inverse=True)
        steps = np.ones(seen.shape)
        for k, (measured, hidden) in enumerate(zip(*np.hsplit(patterns, 2), strict=True)):
            moves = np.vstack([kinetics.jumps[kinetics.forward.scale != 0], kinetics.restart.T[hidden]])
            steps[np.ix_(which.ravel() == k, measured)] = lattice_steps(moves[:, measured])
        # Only between known states is it certain on which of a coarse lattice's translates a count lies.
        coarse = np.isnan(steps) | (steps > 1) & problem.filtered[:, None]
        # Nor does a normal law survive a change by number that may run out of reactants.
        uses_up = kinetics.reactants[series.change[problem.rows]].any(axis=1) & (problem.intervals.amounts > 0)
        self.fits = np.bincount(problem.piece, coarse.any(axis=1) | uses_up) == 0
        self._cells = np.log(np.fmax(steps, 1.0))
        length = np.array(problem.intervals.schedule.length, order="C")
        noise = series.measurement.kinds, problem.first.astype(np.int64)
        self._course = Course(kinetics.jumps.astype(float), *_entries(problem), *noise, length, seen, steps == 0)
        self._least = 1.0 / np.maximum(np.maximum.reduceat(length.sum(axis=1), problem.first[:-1]), 1e-300)

    def _start(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return three cumulants (pieces, 3, species) of the starts, and the log-probability of their rows."""
        series = self.problem.series
        if (known := self._starts.get(key := values[~series.parameters.in_laws].tobytes())) is None:
            cumulants = self._known.copy()
            logp = np.zeros(len(self._known))
            for p in self._open.tolist():
                logp[p], distributions = series.start(self._heads[p]).given_opening(values)
                for s, count in enumerate(distributions):
                    cumulants[p, :, s] = count.mean, count.variance, count.chances @ (count.counts - count.mean) ** 3
            self._starts = dict(list(self._starts.items())[-200:]) | {key: (cumulants, logp)}
            return cumulants, logp
        return known

    def start_kurtosis(self, values: np.ndarray) -> np.ndarray:
        """Return the largest excess kurtosis (pieces,) of a first count, given its measurement."""
        kurtosis = np.zeros(len(self._heads))
        for p in self._open.tolist():
            for count in self.problem.series.start(self._heads[p]).given_opening(values)[1]:
                if count.variance > 1e-9:
                    kurtosis[p] = max(
                        kurtosis[p], abs(count.chances @ (count.counts - count.mean) ** 4 / count.variance**2 - 3)
                    )
        return kurtosis

    def solve(self, values: np.ndarray, density: np.ndarray, *, checked: bool = False, typical: bool = False) -> Answer:
        """Filter all pieces, with so many strides in a unit of time."""
        problem = self.problem
        series = self.problem.series
        rates = np.array(series.parameters.coefficients(values, problem.intervals.schedule, 0).value, order="C")
        start, opening = self._start(values)
        steps, species = self._course.seen.shape
        answers = np.empty((steps, species, 3))
        firings = np.empty((steps, len(series.kinetics.lines)))
        checks = np.zeros((steps * checked, 3))
        noise = problem.intervals.measurement.arguments(values)
        filter_limit(
            series.kinetics.forward, self._course, rates, noise, start, density, typical, answers, firings, checks
        )
        miss, variance, rest = np.moveaxis(answers, 2, 0)
        rest[problem.first[:-1], 0] += opening
        return Answer(miss, variance, rest + self._cells, firings, checks)

    def settled(self, values: np.ndarray, density: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return strides that are short enough at `values`, trying half of a `density` first, and where none were."""
        density = self._least if density is None else np.maximum(density / 2, self._least)
        for _ in range(_DOUBLINGS):
            rough, fine = (self.solve(values, factor * density) for factor in (1, 2))
            with np.errstate(all="ignore"):
                gap = np.abs(rough.miss - fine.miss) / np.sqrt(fine.variance)
                gap += np.abs(rough.variance / fine.variance - 1)
                loose = ~(gap <= _ODE_ERROR * np.maximum(1.0, np.abs(fine.miss) / np.sqrt(fine.variance) / 3))
            loose = np.bincount(self.problem.piece, loose.any(axis=1)) > 0
            if not (again := loose & (density < self._least * 2**_DOUBLINGS)).any():
                break
            density = np.where(again, 2 * density, density)
        return 2 * density, loose
