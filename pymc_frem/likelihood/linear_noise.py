"""The linear noise approximation of the sequences, and the proposals of end states made from it.

The approximation takes the counts as normal around the solution of the rate equations (van Kampen's expansion), so a
Kalman filter can follow the measurements. It only steers the particle filter and finds starting values: no reported
likelihood rests on it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem.data.distributions import ByPath
from pymc_frem.data.pieces.sequences import Sequences
from pymc_frem.data.runs import earliest_alike
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.kernels.approximations.linear_noise import kalman
from pymc_frem.kernels.noise import EXACT

BROKEN = 1e30  # the misfit where the approximation overflows
_DIFFERENCE_STEP = 1e-6  # in a log parameter, for derivatives
_LOGISTIC = 0.68  # a scale for each standard deviation; 0.55 would match it, and a proposal should be wider
_GUESS_DISPERSION = 4.0  # a guessed count's variance over its mean: wider than Poisson, as a proposal should be
_SETTLED, _SETTLING_STEPS = 100.0, 12  # turnovers of the slowest reaction after which a law is taken as stationary
_AT_ONCE = 10_000  # slices for which coefficients are worked out together
_START_STEPS = 150  # of the ODE solver, which take as long as working out a start
_RIDGE = 0.05  # added to the variances, which conservation laws leave singular
_LEAST_VARIANCE = 0.15  # of a drawn count, so that its neighbours are always proposed too


def _with_covariance(start: np.ndarray) -> np.ndarray:
    """Turn means and variances (pieces, 2, species) into means and covariances (pieces, 1 + species, species)."""
    return np.concatenate([start[:, :1], start[:, 1:] * np.eye(start.shape[2])], axis=1)


class LinearNoise:
    """A Kalman filter through every sequence, which can be run at any values of the parameters."""

    def __init__(self, sequences: Sequences) -> None:
        series = sequences.series
        heads = sequences.heads
        self.sequences = sequences
        self.kinetics = series.kinetics
        self.measurement = series.measurement
        # The mean and variance (pieces, 2, species) of each piece's start, as far as parameters do not enter them.
        self.start = np.zeros((len(heads), 2, len(self.kinetics.species)))
        for s, prior in series.initial.items():
            priors = (
                [prior.of(label) for label in series.labels[series.path[heads]].tolist()]
                if isinstance(prior, ByPath)
                else [prior]
            )
            self.start[:, :, s] = [(0.0, 0.0) if one is None else one.moments({}) for one in priors]
        exact = series.exact[heads]
        self.start[:, 0], self.start[:, 1] = (
            np.where(exact, series.values[heads], self.start[:, 0]),
            self.start[:, 1] * ~exact,
        )
        self.start[:, 0] = self.kinetics.restarted(self.start[:, 0])
        self._varying: dict[Any, list[int]] = {}
        for piece, start in enumerate(sequences.starts if series.start_varies else ()):
            self._varying.setdefault(start.varying, []).append(piece)
        self._varying.pop(None, None)
        self._entries = sequences.intervals.entries
        self._noise = series.measurement_at(np.append(sequences.rows, heads))
        self._jumps = self.kinetics.jumps.astype(float)
        self._duration = sequences.intervals.schedule.length.copy()
        self._seen = sequences.intervals.seen
        self._share_work()
        self.steps_taken = 0.0  # of the ODE solver, as a measure of work
        self._measurements = int(np.isfinite(self._seen).sum() + np.isfinite(sequences.opening).sum())

    def _share_work(self) -> None:
        """Find the steps that have the same coefficients, and the pieces that begin alike, as snapshots do."""
        sequences = self.sequences
        series = sequences.series
        schedule = sequences.intervals.schedule
        time = schedule.time.reshape(len(schedule), -1) * series.reads_time
        table = np.column_stack([schedule.length, time, schedule.covariates[:, series.read_by_laws], schedule.change])
        _, examples, alike = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self._schedule, self._alike = schedule.take(examples), alike.ravel()
        heads = sequences.heads
        begins = [self._alike[sequences.first[:-1]], series.start_keys[series.path[heads]], series.exact[heads]]
        covariates = series.covariates[heads][:, series.read_by_starts]
        is_open = ~np.isnan(sequences.opening).all(axis=1)
        keys = np.column_stack([*begins, covariates, is_open * (1 + np.arange(len(heads)))])
        kind = earliest_alike(keys, series.values[heads], np.arange(len(heads) + 1))
        order = np.argsort(kind, kind="stable")
        self._order = np.column_stack([order, kind[order] < order])

    def _filter(self, points: np.ndarray, start: np.ndarray, opening: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the innovations and the ODE steps for each of the `points`, and the moments at the last of them."""
        steps, species = self._seen.shape
        ends = np.empty((steps, 2, species))
        spread = np.empty((steps, species, species))
        innovations = np.empty((len(points), 2, self._measurements))
        taken = np.zeros(len(points))
        data = opening, self._duration, self._seen, ends, spread
        first = self.sequences.first
        laws = self.kinetics.forward, self._jumps, self._entries, self.kinetics.floor
        full = _with_covariance(start)
        for k, (point, rates) in enumerate(zip(points, self._rates(points), strict=True)):
            innovations[k] = ends[:] = spread[:] = np.nan
            if rates is None:
                continue
            try:
                noise = self.measurement.kinds, self._noise.arguments(point)
            except InvalidLaw:
                continue
            taken[k] = kalman(
                *laws,
                rates,
                self._alike,
                self._order,
                *noise,
                first,
                self._start_at(point, full),
                *data,
                innovations[k],
            )
            taken[k] += _START_STEPS * len(self._varying)
        return innovations, taken, ends, spread

    def _rates(self, points: np.ndarray) -> Iterator[np.ndarray | None]:
        """Yield each point's coefficients, or None where a law is invalid. Points share one reading of the laws."""
        schedule = self._schedule
        parameters = self.sequences.series.parameters
        steps = len(schedule.length)
        size = 1 if parameters.simple else max(_AT_ONCE // schedule.length.size, 1)
        for some in np.split(points, range(size, len(points), size)):
            repeated = schedule.take(np.tile(np.arange(steps), len(some))) if len(some) > 1 else schedule
            try:
                rates = parameters.coefficients(
                    some.repeat(steps, axis=0) if len(some) > 1 else some, repeated, 0
                ).value
            except InvalidLaw:
                yield from [None] if len(some) == 1 else (next(self._rates(point[None])) for point in some)
            else:
                yield from np.split(rates, len(some))

    def _start_at(self, values: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Put into the means and covariances `start` those that depend on the parameters' `values`."""
        start = start.copy() if self._varying else start
        for law, pieces in self._varying.items():
            if isinstance(law, Stationary):
                start[pieces] = self._settled(law, values, start[pieces[:1]])
                continue
            conditions = self.sequences.series.conditions[self.sequences.heads[pieces]]
            for s, (mean, variance) in law.moments(values, conditions).items():
                start[pieces, 0, s] = mean
                start[pieces, 1 + s, s] = variance
        if not self.kinetics.measures:
            return start
        start = self.kinetics.restarted(start)
        start[:, 1:] = self.kinetics.restart @ start[:, 1:]
        return start

    def first_means(self, values: np.ndarray) -> np.ndarray:
        """Return each species' first count at the parameters' `values`, on average over the pieces."""
        return self._start_at(values, _with_covariance(self.start))[:, 0].mean(axis=0)

    def _settled(self, law: Stationary, values: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The mean and covariance long after `start`, reached by ever longer steps."""
        kinetics = self.kinetics
        species = start.shape[2]
        coefficients = law.parameters.coefficients(values, law.schedule, 0)
        speeds = kinetics.rough_firings(coefficients.bare(), start[:, :1] + 1.0)[0].ravel()
        speeds = np.append(speeds[speeds > 0], [] if speeds.any() else [1.0])
        longest = _SETTLED * (1.0 + start[0, 0].max()) / speeds.min()
        lengths = np.geomspace(1.0 / speeds.max(), longest, _SETTLING_STEPS)
        seen = np.full((_SETTLING_STEPS, species), np.nan)
        ends = np.empty((len(seen), 2, species))
        spread = np.empty((len(seen), species, species))
        laws = kinetics.forward, self._jumps, self._entries[:0], kinetics.floor
        noise = self.measurement.kinds, np.ones((1, species, 3))
        data = np.array([0, len(seen)]), start, seen[:1], lengths[:, None].copy(), seen, ends, spread, np.empty((2, 0))
        kalman(*laws, coefficients.value, np.zeros(len(seen), int), np.zeros((1, 2), int), *noise, *data)
        return np.vstack([ends[-1, 1], spread[-1]])

    def misfit(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return minus the log-likelihood, and each measurement's miss and variance, at the logs (n, parameters)."""
        innovations, taken, _, _ = self._filter(np.exp(points), self.start, self.sequences.opening)
        miss = innovations[:, 0]
        variance = innovations[:, 1]
        self.steps_taken = self.steps_taken + taken.sum()
        with np.errstate(all="ignore"):
            loss = 0.5 * (np.log(variance) + miss**2 / variance).sum(axis=1)
        return np.where(np.abs(loss) < BROKEN, loss, BROKEN), miss, variance

    def information(self, logs: np.ndarray, basis: np.ndarray | None = None) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the misfit at `logs`, with its gradient and expected curvature along the columns of `basis`."""
        basis = np.eye(len(logs)) if basis is None else basis
        loss, miss, variance = self.misfit(logs + _DIFFERENCE_STEP * np.vstack([0 * logs, basis.T]))
        if loss.max() == BROKEN:
            return BROKEN, 0 * logs, np.eye(len(logs))
        shift = (miss[1:] - miss[0]) / np.sqrt(variance[0]) / _DIFFERENCE_STEP
        spread = np.log(variance[1:] / variance[0]) / _DIFFERENCE_STEP
        # Where the misses are far larger than forecast, the expected curvature is far too small.
        excess = max(1.0, float((miss[0] ** 2 / variance[0]).sum() / max(miss.shape[1], 1)))
        curvature = shift @ shift.T + 0.5 * excess * spread @ spread.T
        return loss[0], (loss[1:] - loss[0]) / _DIFFERENCE_STEP, curvature * (1.0 + 1e-10 * np.eye(len(logs)))

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each interval's means at both ends and its end's covariance, or a guess where the filter overflows."""
        start = self.start.copy()
        opening = self.sequences.opening
        # A first measurement far in the tail of `initial` is not one that a normal distribution could follow.
        for piece in np.flatnonzero((np.isfinite(opening) & (start[:, 1] > 0)).any(axis=1)).tolist():
            distributions = self.sequences.starts[piece].given_opening(values)[1]
            start[piece, :, : len(distributions)] = (
                [distribution.mean for distribution in distributions],
                [distribution.variance for distribution in distributions],
            )
        _, _, ends, spread = self._filter(values[None], start, np.nan * opening)
        broken = ~(np.abs(spread).max(axis=(1, 2)) < 1e30) | ~(ends.max(axis=(1, 2)) < 1e16)
        seen = self._seen
        guess = np.where(np.isnan(seen), self.start[self.sequences.piece, 0], np.maximum(seen, 0.0))[broken]
        ends[broken] = guess[:, None]
        spread[broken] = (1.0 + _GUESS_DISPERSION * guess)[:, None] * np.eye(seen.shape[1])
        return ends, spread

    def end_shapes(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Build the proposals of end states that `kernels.particles.filter_step._draw_ends` reads.

        Exact measurements are kept, conservation laws fix what they can, and each other species is drawn given those
        before it.
        """
        seen = self._seen
        piece = self.sequences.piece
        steps, d = seen.shape
        role = np.where(np.isnan(seen), 2, self.measurement.kinds != EXACT)  # exact, noisy, hidden
        patterns, which = np.unique(np.hstack([role, self.start[piece, 1] > 0]), axis=0, return_inverse=True)
        anchor = self.kinetics.restarted(self.start[piece, 0].round())
        restart = self.kinetics.restart
        shapes = np.zeros((steps, d, d + 3))
        for k, pattern in enumerate(patterns):
            rows = np.flatnonzero(which.ravel() == k)
            order = np.argsort(pattern[:d], kind="stable")
            moves = np.vstack([self.kinetics.jumps, restart.T[pattern[d:] > 0], np.eye(d)[self.kinetics.counters]])
            moves = moves[:, order]
            shape = np.zeros((len(rows), d, d + 3))
            shape[:, :, 0] = order
            centre = np.where(role[rows] == 0, seen[rows], mean[rows])[:, order]
            variance = spread[rows][:, order][:, :, order] + _RIDGE * np.eye(d)
            origin = anchor[rows][:, order]
            free: list[int] = []
            drawn: list[int] = []
            for s in range(d):
                follow = np.linalg.lstsq(moves[:, free], moves[:, s], rcond=None)[0]
                if np.abs(moves[:, free] @ follow - moves[:, s]).max() < 1e-9:
                    centre[:, s] = origin[:, s] + (centre - origin)[:, free] @ follow
                    shape[:, s, np.array(free, int) + 3] = follow
                    continue
                free.append(s)
                if pattern[order[s]]:
                    link = variance[:, drawn, s]
                    slope = np.linalg.solve(variance[:, drawn][:, :, drawn], link[..., None])[..., 0]
                    shape[:, s, np.array(drawn, int) + 3] = slope
                    shape[:, s, 2] = _LOGISTIC * np.sqrt(
                        np.maximum(variance[:, s, s] - (slope * link).sum(axis=1), _LEAST_VARIANCE)
                    )
                    drawn.append(s)
            shape[:, :, 1] = centre
            shapes[rows] = shape
        return shapes
