"""One individual whom nobody watches: where it will be after a time, and how long it stays where it is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.dense import chances_after
from pymc_frem.network.laws.parameters import Parameters

_PAIRS = 3  # of slices in a part of the time, where rates change smoothly; twice as many check them
_MOST_PARTS = 2000
_INSTANT = 1e-9
_SETTLED = 1e-7  # the change with finer slices at which they are fine enough
_UNSEEN = 1e-6  # of a hazard, or of 1, that they may miss by a bound from the law's expression
_MOST_MOVES = 1e12  # in one slice, past which squaring would magnify the rounding beyond use
_DOUBLINGS = 64  # of the time for which a stay is followed; one that outlasts them is taken to be endless
_GONE = 1e-12  # the chance of still being in a stage at which a stay is over


@dataclass(frozen=True)
class Lone:
    """An individual with fixed covariates, from the time `t0`. Each row of `numbers` is a set of the parameters."""

    laws: Parameters  # from `for_one`
    moves: np.ndarray  # (2, reactions)
    stages: int
    covariates: np.ndarray  # (1, covariates)
    t0: float

    def _interval(self, start: float, span: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.array([start]), np.array([span]), self.covariates

    def _knots(self, start: float, span: float, pairs: int) -> np.ndarray:
        within = np.arange(1, pairs) if self.laws.timing.smooth else np.empty(0)
        return self.laws.timing.groups(self.covariates) + 1j * (start + span * within / pairs)

    def _unseen(self, numbers: np.ndarray, start: float, span: float) -> np.ndarray:
        """Bound how much of each hazard (n, reactions) the finer slices of a span miss."""
        timing = self.laws.timing
        interval = self._interval(start, span)
        pairs = timing.between_switches(*interval)
        pairs = pairs.parted(interval[0], timing.groups(self.covariates), self._knots(start, span, 2 * _PAIRS))[0]
        ends = np.tile(start + np.array([pairs.low, pairs.high]), len(numbers))
        given = dict(zip(self.laws.names, numbers.repeat(len(pairs), axis=0).T, strict=True))
        given |= dict(zip(timing.covariates, self.covariates[0], strict=True))
        missed = [timing.unseen(law, ends, given, 1) for law in self.laws.expressions]
        return np.reshape(missed, (-1, len(numbers), len(pairs))).sum(axis=2).T

    def _rates(self, numbers: np.ndarray, start: float, span: float, pairs: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates (n, slices, reactions) in a span of time, and the lengths of its slices."""
        cut = self.laws.timing.schedule(*self._interval(start, span), self._knots(start, span, pairs))
        return self.laws.at_numbers(numbers, cut.take(np.zeros(len(numbers), int))), cut.length[0]

    def _parts(
        self, numbers: np.ndarray, start: float, span: float, solve: Callable[..., np.ndarray], wanted: Any = True
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Halve a span until its slices are fine enough. Yields each part's length, and `solve` of its `_rates`.

        `wanted` masks the hazards (n, reactions) that matter.
        """
        waiting = [(start, span)]
        for _ in range(_MOST_PARTS):
            low, length = waiting.pop()
            answer = solve(*self._rates(numbers, low, length, _PAIRS))
            if self.laws.timing.smooth:
                rates, lengths = self._rates(numbers, low, length, 2 * _PAIRS)
                rough = answer
                answer = solve(rates, lengths)
                unseen = self._unseen(numbers, low, length) > _UNSEEN * np.maximum(lengths @ rates, 1.0)
                if np.abs(answer - rough).max() > _SETTLED or (unseen & wanted).any():
                    waiting += [(low + length / 2, length / 2), (low, length / 2)]
                    continue
            yield length, answer
            if not waiting:
                return
        raise ModelError(f"The rates change too fast to be followed from the time {start:.6g} to {start + span:.6g}.")

    def _leaving(self, rates: np.ndarray) -> np.ndarray:
        return rates @ np.eye(self.stages)[self.moves[0]]

    def _product(self, rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        eye = np.eye(self.stages)
        leaving = self._leaving(rates)
        product = np.tile(eye, (len(rates), 1, 1))
        for low in range(0, len(rates), QUAD):
            lanes = np.minimum(low + np.arange(QUAD), len(rates) - 1)
            for s, length in enumerate(lengths):
                top = max(leaving[lanes, s].max(), 1e-200)
                if top * length > _MOST_MOVES:
                    raise ModelError(f"In so long a time, an individual would make over {_MOST_MOVES:.0e} moves.")
                chain = np.ascontiguousarray(eye[..., None] * (1 - leaving[lanes, s].T / top))
                np.add.at(chain, tuple(self.moves), rates[lanes, s].T / top)
                step = np.moveaxis(chances_after(chain, top * length), -1, 0)
                product[lanes] = product[lanes] @ (step / step.sum(axis=2, keepdims=True))
        return product

    def chances(self, numbers: np.ndarray, t: float) -> np.ndarray:
        """Return the transition matrices (n, stages, stages) over the time `t`. Small entries are accurate too."""
        return reduce(np.matmul, (matrix for _, matrix in self._parts(numbers, self.t0, t, self._product)))

    def _with_time(self, unit: float, rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return matrices [[P, T], [0, I]], where T is the integral of P over the slices, in this `unit` of time."""
        from scipy.linalg import expm

        size = self.stages
        generators = np.zeros((*rates.shape[:2], 2 * size, 2 * size))
        eye = np.eye(size)
        generators[..., :size, :size] = (eye[self.moves[0]].T * rates[..., None, :]) @ np.subtract(
            *eye[self.moves[::-1]]
        )
        generators[..., :size, size:] = eye / unit
        if (self._leaving(rates) * lengths[:, None]).max() > _MOST_MOVES:
            raise ModelError(f"In so long a time, an individual would make over {_MOST_MOVES:.0e} moves.")
        return reduce(np.matmul, expm(generators * lengths[:, None, None]).swapaxes(0, 1))

    def shares(self, numbers: np.ndarray, t: float) -> np.ndarray:
        """Return the mean share (n, from, in) of the time `t` that is spent in each stage."""
        parts = self._parts(numbers, self.t0, t, partial(self._with_time, t))
        shares = reduce(np.matmul, (matrix for _, matrix in parts))[:, : self.stages, self.stages :]
        return np.where(self._ways, np.maximum(shares, 0.0), 0.0)  # rounding leaves traces where no move leads

    @property
    def _ways(self) -> np.ndarray:
        """The mask (from, to) of the stages that can be reached."""
        ways = np.eye(self.stages, dtype=bool)
        ways[tuple(self.moves)] = True
        return np.linalg.matrix_power(ways, self.stages)

    def _stay(self, wanted: np.ndarray, rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The chance (n, stages) to stay through all slices, and the mean share of them spent; 0 if not `wanted`."""
        hazard = np.maximum(self._leaving(rates) * lengths[:, None], 1e-300)
        after = np.exp(-hazard.cumsum(axis=1))
        before = np.concatenate([np.ones_like(after[:, :1]), after[:, :-1]], axis=1)
        return wanted * np.array([after[:, -1], lengths / lengths.sum() @ (before * -np.expm1(-hazard) / hazard)])

    def pace(self, numbers: np.ndarray) -> np.ndarray:
        """Return one over the mean stay (n, stages) in each stage. It is 0 for a stay that may never end."""
        # A law such as 1 / sqrt(t) has no value at the very start.
        first = self._leaving(self._rates(numbers, self.t0, _INSTANT, 1)[0][:, 0])
        if not self.laws.timing.varies:
            return first
        left = np.isin(np.arange(self.stages), self.moves[0])
        staying = np.tile(left.astype(float), (len(numbers), 1))
        mean = np.zeros(first.shape)
        start, span = self.t0, 1 / max(first.max(), 1.0)  # a short first span costs only a few more doublings
        for _ in range(_DOUBLINGS):
            if not (rows := np.flatnonzero(staying.max(axis=1) > _GONE)).size:
                break
            wanted = staying[rows] > _GONE
            parts = self._parts(numbers[rows], start, span, partial(self._stay, wanted), wanted[:, self.moves[0]])
            for length, (stays, spent) in parts:
                mean[rows] += staying[rows] * length * spent
                staying[rows] *= stays
            start, span = start + span, 2 * span
        return np.divide(1.0, mean, out=np.zeros_like(mean), where=left & (staying <= _GONE))
