"""What the engines get in place of parameters: each interval's coefficients, and the way back from their sums.

On a whole path, channel m has the sum R over its reaction's firings and the exposure F (see `kernels.laws`), and at the
reaction's rate c its *surplus* is R - c F. The surplus of a reaction is the score in its log rate, and that of a first
derivative is the score in its inner coefficient. The other tallies give the curvature. The chain rule does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_frem._rows import Rows
from pymc_frem.kernels.bridges.banks import NEVER


class Channels(NamedTuple):
    """The reactions, then the tallies. A channel concerns the coefficients `one` and `other`."""

    owner: np.ndarray  # (M,) its reaction
    one: np.ndarray
    other: np.ndarray
    order: np.ndarray  # 1 for a first derivative or a reaction, 2 for a second, and 0 for a product of two first ones

    @classmethod
    def of(cls, unknown: Sequence[Sequence[int]]) -> "Channels":
        """`unknown` lists, for each reaction, the positions of the inner coefficients that parameters enter."""
        rows = [(j, j, j, 1) for j in range(len(unknown))]
        for j, inner in enumerate(unknown):
            rows += [(j, k, j, 1) for k in inner]
            rows += [(j, k, m, order) for order in (0, 2) for k in inner for m in inner if m <= k]
        return cls(*np.array(rows).T)


class Sums(NamedTuple):
    """What whole paths hold, for each of u intervals. The curvature is diag(complete) + coupling - residual."""

    firings: np.ndarray  # (u, reactions)
    expected: np.ndarray  # (u, reactions) the firings that the rates predict
    score: np.ndarray  # (u, parameters)
    complete: np.ndarray  # (u, parameters) the diagonal of the Fisher information
    coupling: np.ndarray  # (u, parameters, parameters) the rest of it
    residual: np.ndarray  # (u, parameters, parameters) which is 0 on average


@dataclass(frozen=True)
class Coefficients(Rows):
    """The J rates and then the K inner coefficients, in each of the S slices of time of u intervals.

    Derivatives are those of the log rates and of the inner coefficients, in the logs of the parameters' values.
    """

    length: np.ndarray  # (u, S)
    value: np.ndarray  # (u, S, J + K)
    jacobian: np.ndarray  # (u, S, J + K, parameters); with no parameters if it was not asked for
    hessian: np.ndarray  # (u, S, J + K, parameters, parameters); the same, and also if it is 0
    channels: Channels
    simple: bool  # each rate is a parameter or fixed, so that nothing couples or curves

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:4]}

    def bare(self) -> "Coefficients":
        """Drop the derivatives, for uses that want none."""
        return replace(self, jacobian=self.jacobian[..., :0], hessian=self.hessian[..., :0, :0])

    @cached_property
    def reactions(self) -> int:
        return int(self.channels.owner.max()) + 1

    @property
    def duration(self) -> np.ndarray:
        return self.length.sum(axis=1)

    @cached_property
    def share(self) -> np.ndarray:
        """Each slice's share (u, S) of its interval."""
        length = self.length + 1e-300 * (np.arange(self.length.shape[1]) == 0)
        return length / length.sum(axis=1, keepdims=True)

    @cached_property
    def mean(self) -> np.ndarray:
        """The coefficients (u, J + K) averaged over each interval."""
        return self.value[:, 0] if self.length.shape[1] == 1 else np.einsum("us,usk->uk", self.share, self.value)

    @property
    def rates(self) -> np.ndarray:
        """The mean rates (u, J)."""
        return np.ascontiguousarray(self.mean[:, : self.reactions])

    @property
    def inner(self) -> np.ndarray:
        """The inner coefficients (u, S, K)."""
        return np.ascontiguousarray(self.value[..., self.reactions :])

    @property
    def mean_inner(self) -> np.ndarray:
        return np.ascontiguousarray(self.mean[:, self.reactions :])

    @property
    def counted(self) -> np.ndarray:
        """The mask of the rows of a path's record that count firings. Each slice has its R and then its F."""
        return np.tile(np.arange(2 * len(self.channels.owner)) < self.reactions, self.length.shape[1])

    @property
    def weighting(self) -> np.ndarray:
        """How much each row of a path's record adds to its log weight, as (u, rows)."""
        rates = self.value[..., : self.reactions]
        weights = np.zeros((*self.length.shape, 2, len(self.channels.owner)))
        np.log(rates, out=weights[:, :, 0, : self.reactions], where=rates > 0)
        weights[:, :, 0, : self.reactions][rates == 0], weights[:, :, 1, : self.reactions] = NEVER, -rates
        return weights.reshape(len(self), -1)

    @property
    def loading(self) -> np.ndarray:
        """How much each row of a path's record adds to its score, as (u, rows, parameters)."""
        owner, one, _, order = self.channels
        slope = self.jacobian[:, :, one] * (order == 1)[:, None]
        loads = np.stack([slope, -slope * self.value[:, :, owner, None]], axis=2)
        return loads.reshape(len(self), 2 * len(owner) * self.length.shape[1], self.jacobian.shape[-1])

    def score(self, record: np.ndarray) -> np.ndarray:
        """The score (u, parameters) of the paths, or means of paths, whose records are the rows of `record`."""
        (owner, one, _, order), (fired, exposed) = self.channels, self._halves(record)
        surplus = (fired - exposed * self.value[:, :, owner]) * (order == 1)
        only_rates = len(one) == self.value.shape[2] == self.reactions
        return (surplus[:, :, None] @ (self.jacobian if only_rates else self.jacobian[:, :, one])).sum(axis=(1, 2))

    def sums(self, record: np.ndarray) -> Sums:
        """As `score`, with the firings and the curvature too."""
        (owner, one, other, order), (fired, exposed) = self.channels, self._halves(record)
        expected, size = exposed * self.value[:, :, owner], self.jacobian.shape[-1]
        counts = fired[..., : self.reactions].sum(axis=1), expected[..., : self.reactions].sum(axis=1)
        if self.simple or not size:
            none = np.broadcast_to(0.0, (len(record), size, size))
            complete = (expected[:, :, None, : self.reactions] @ self.jacobian[:, :, : self.reactions]).sum(axis=(1, 2))
            return Sums(*counts, self.score(record), complete, none, none)

        def square(weight: np.ndarray) -> np.ndarray:
            left = self.jacobian[:, :, one] * (weight / (1 + (one == other)))[..., None]
            flat = len(left), left.shape[1] * left.shape[2], size  # spelled out, as there may be no intervals
            half = left.reshape(flat).swapaxes(1, 2) @ self.jacobian[:, :, other].reshape(flat)
            return half + half.swapaxes(1, 2)

        fisher, surplus = square(expected * (order < 2)), fired - expected
        residual = square(surplus * (order == 2)) if order.max() == 2 else np.zeros_like(fisher)
        if self.hessian.size:
            first = np.flatnonzero(order == 1)
            residual += np.einsum("usm,usmab->uab", surplus[:, :, first], self.hessian[:, :, one[first]])
        complete = np.diagonal(fisher, axis1=1, axis2=2)
        return Sums(*counts, self.score(record), np.maximum(complete, 0.0), fisher * (1 - np.eye(size)), residual)

    def _halves(self, record: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = record.reshape(len(record), self.length.shape[1], 2, len(self.channels.owner))
        return blocks[:, :, 0], blocks[:, :, 1]
