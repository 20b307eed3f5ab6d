"""The stretches as the linear noise approximation sees them, and the proposals of end states made from that."""

import numpy as np

from pymc_frem.data.stretches import Stretches
from pymc_frem.kernels.linear_noise import kalman
from pymc_frem.kernels.measurement import EXACT

_LOGISTIC = 0.68  # a scale for each standard deviation; 0.55 would match it, and a proposal should be wider


class Gaussian:
    def __init__(self, stretches: Stretches) -> None:
        self.stretches, self.tables, self.instruments = stretches, stretches.series.tables, stretches.series.instruments
        self.start = np.array(
            [[[law.mean for law in laws], [law.variance for law in laws]] for laws in stretches.starts]
        )
        self._data = stretches.first, self.start, stretches.opening, stretches.duration, stretches.seen

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """See `kernels.linear_noise.kalman`."""
        tables, instruments = self.tables, self.instruments
        steps, species = self._data[-1].shape
        ends, spread = np.empty((steps, 2, species)), np.empty((steps, species, species))
        rates, noise = tables.reaction_rates(values[: instruments.rates]), instruments.arguments(values)
        value = kalman(
            tables.forward, tables.jumps.astype(float), rates, instruments.kinds, noise, *self._data, ends, spread
        )
        return value, ends, spread

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances, with a plain guess wherever the approximation broke down."""
        _, ends, spread = self(values)
        broken = ~(np.abs(spread).max(axis=(1, 2)) < 1e30) | ~(ends.max(axis=(1, 2)) < 1e16)
        seen = self._data[-1]
        guess = np.where(np.isnan(seen), self.start[self.stretches.piece, 0], np.maximum(seen, 0.0))[broken]
        ends[broken], spread[broken] = guess[:, None], (1.0 + 4.0 * guess)[:, None] * np.eye(seen.shape[1])
        return ends, spread

    def end_shapes(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """For `kernels.particles._draw_ends`: exact measurements are kept, and conservation laws fix what they can."""
        seen, piece = self._data[-1], self.stretches.piece
        steps, d = seen.shape
        role = np.where(np.isnan(seen), 2, self.instruments.kinds != EXACT)  # exact, noisy, hidden
        patterns, which = np.unique(np.hstack([role, self.start[piece, 1] > 0]), axis=0, return_inverse=True)
        anchor = np.array([[law.counts[0] for law in laws] for laws in self.stretches.starts])[piece]
        shapes = np.zeros((steps, d, d + 3))
        for k, pattern in enumerate(patterns):
            rows, order = np.flatnonzero(which.ravel() == k), np.argsort(pattern[:d], kind="stable")
            moves = np.vstack([self.tables.jumps, np.eye(d)[pattern[d:] > 0]])[:, order]
            shape = np.zeros((len(rows), d, d + 3))
            shape[:, :, 0], centre = order, np.where(role[rows] == 0, seen[rows], mean[rows])[:, order]
            variance, origin = spread[rows][:, order][:, :, order] + 0.05 * np.eye(d), anchor[rows][:, order]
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
                        np.maximum(variance[:, s, s] - (slope * link).sum(axis=1), 0.15)
                    )
                    drawn.append(s)
            shape[:, :, 1] = centre
            shapes[rows] = shape
        return shapes
