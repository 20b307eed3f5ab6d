"""How a row of the table arises from the true state: pomp's measurement model. Every engine asks here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_frem.data.noise import Noise
from pymc_frem.kernels import noise as kernel
from pymc_frem.kernels.noise import ARGUMENTS, FISHER, RESIDUAL, SLOPES
from pymc_frem.network.laws.parameters import Parameters

_LOWER = np.tril_indices(ARGUMENTS)


class Slopes(NamedTuple):
    """The derivatives of n log-probabilities, in the logs of the values. The second is `residual` less `fisher`."""

    score: np.ndarray  # (n, parameters)
    fisher: np.ndarray  # (n, parameters, parameters)
    residual: np.ndarray


def _chosen(arguments: np.ndarray, positions: list[int | None], default: float) -> np.ndarray:
    """Pick one of each species' `arguments`, or the `default` where it has no position."""
    return np.array([default if k is None else row[k] for row, k in zip(arguments, positions, strict=True)])


class Measurement:
    """The measurement model: each species is exact or has its own `noise`. An empty cell has probability 1.

    Where a method takes a `group`, each state has the row of `seen` and of `values` that this gives.
    """

    def __init__(self, noise: Sequence[Noise | None], parameters: Parameters) -> None:
        self.noise = tuple(noise)
        self.parameters = parameters
        self.kinds = np.array([kernel.EXACT if model is None else model._kind for model in noise])
        self._in_odds = np.array([model is not None and model._most == 1 for model in noise])
        given = [(*(() if model is None else model._arguments), 1.0, 1.0, 1.0)[:ARGUMENTS] for model in noise]
        flat = [argument for arguments in given for argument in arguments]
        self._jacobian = parameters.jacobian_of(flat).reshape(len(given), ARGUMENTS, len(parameters))
        self._fixed = np.array([0.0 if isinstance(x, str) else x for x in flat], float).reshape(-1, ARGUMENTS)
        self._place = np.where(self._jacobian.any(axis=2), self._jacobian @ np.arange(len(parameters)), -1).astype(int)
        self.columns = np.flatnonzero(self._jacobian.any(axis=(1, 2)))  # those whose noise has a parameter

    def arguments(self, values: np.ndarray) -> np.ndarray:
        """Return the arguments (..., species, 3) of each noise, at the parameters' `values` (..., parameters)."""
        if not self.columns.size:
            return np.array(np.broadcast_to(self._fixed, (*values.shape[:-1], *self._fixed.shape)), order="C")
        return np.ascontiguousarray(
            np.where(self._place < 0, self._fixed, self.parameters.outward(values)[..., self._place])
        )

    def scales(self, arguments: np.ndarray) -> np.ndarray:
        """Return the factor (species,) between a count and its mean measurement."""
        return _chosen(arguments, [None if model is None else model._scale for model in self.noise], 1.0)

    def suggested(self, arguments: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return the counts that a row suggests, with NaN for an empty cell."""
        offsets = _chosen(arguments, [None if model is None else model._offset for model in self.noise], 0.0)
        return (seen - offsets) / np.maximum(self.scales(arguments), 1e-30)

    def draw(self, values: np.ndarray, counts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw measurements of the true `counts` (..., species)."""
        seen = counts.astype(float)
        for s, (model, arguments) in enumerate(zip(self.noise, self.arguments(values), strict=True)):
            if model is not None:
                seen[..., s] = model._draw(counts[..., s], arguments, generator)
        return seen

    def _inputs(self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray | None) -> Any:
        seen, states = (np.array(np.atleast_2d(array), float, order="C") for array in (seen, states))
        group = np.arange(len(states)) if group is None else group
        return self.kinds, self.arguments(np.atleast_2d(values)), seen, states, group

    def log_probability(
        self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the log-probabilities (n,) of what was `seen`, given `states` (n, species)."""
        return kernel.measure_all(*self._inputs(values, seen, states, group))

    def raw_slopes(
        self,
        values: np.ndarray,
        seen: np.ndarray,
        states: np.ndarray,
        weight: np.ndarray,
        group: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the kernel's derivatives, times each state's `weight` and summed in each group, for `slopes`."""
        out = np.zeros((len(states) if group is None else group[-1] + 1, len(self.columns), SLOPES))
        kinds, arguments, seen, states, rows = self._inputs(values, seen, states, group)
        kernel.add_slopes(kinds, arguments, seen, states, rows, self.columns, np.array(weight), out)
        return out.reshape(len(out), -1)

    def slopes(self, values: np.ndarray, raw: np.ndarray) -> Slopes:
        """Carry `raw_slopes` over to the parameters. They were found at `values`, which has one row or one for each."""
        raw = raw.reshape(len(raw), len(self.columns), SLOPES)
        values = np.atleast_2d(values)
        place = self._place[self.columns]
        parameters = self.parameters
        size = self.arguments(values)[:, self.columns]
        odds = self._in_odds[self.columns, None]
        # The kernel's own coordinates, as functions of the logs of the values. Often they are the same.
        same = (parameters.low[place] == 0) & (parameters.high[place] == np.where(odds, 1.0, np.inf)) | (place < 0)
        with np.errstate(all="ignore"):
            first = np.where(same, 1.0, parameters.slope(values)[:, place] / (size * (1.0 - odds * size)))
            second = np.where(
                same, 0.0, first * (parameters.bend(values)[:, place] - first * (1.0 - 2.0 * odds * size))
            )
        placement = self._jacobian[self.columns]
        jacobian = placement * first[..., None]
        squares = np.zeros((2, *raw.shape[:2], ARGUMENTS, ARGUMENTS))
        for square, low in zip(squares, (FISHER, RESIDUAL), strict=True):
            square[..., *_LOWER] = square[..., *_LOWER[::-1]] = raw[..., low : low + len(_LOWER[0])]
        fisher, residual = (jacobian.swapaxes(2, 3) @ squares @ jacobian).sum(axis=2)
        bent = np.einsum("nca,cap->np", raw[..., :ARGUMENTS] * second, placement)
        score = np.einsum("nca,cap->np", raw[..., :ARGUMENTS] * first, placement)
        return Slopes(score, fisher, residual + bent[:, None] * np.eye(len(parameters)))
