"""Pieces of the data on finite sets of states, packed for the solver. See `kernels.states.uniformization`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_frem import _limits
from pymc_frem._workers import halt_flag, stop_if_abandoned
from pymc_frem.kernels.states import uniformization
from pymc_frem.likelihood.states.state_sets import Space, TooLarge


@dataclass(frozen=True)
class Piece:
    """A run of intervals that is independent of the rest of the data."""

    spaces: tuple[Space, ...]
    durations: np.ndarray
    gates: tuple[np.ndarray, ...]  # one more than the spaces: (rows, 2), a state's row in the spaces before and after

    def terms(self, rates: np.ndarray) -> np.ndarray:
        """About how many terms each interval's sum has."""
        mean = np.array([(space.factors @ rates).max() for space in self.spaces]) * self.durations
        return mean + 7 * np.sqrt(mean) + 10

    def work(self, rates: np.ndarray) -> float:
        return float(self.terms(rates) @ [space.factors.size for space in self.spaces])


@dataclass(frozen=True)
class Solution:
    logp: np.ndarray  # (stages,)
    means: np.ndarray  # (stages, 2 reactions): E[R], then E[F]
    visits: np.ndarray  # (states,) expected departures
    posterior: np.ndarray  # (gate rows,)
    leak: np.ndarray  # (stages,) visits to the shell


def _offsets(sizes: Sequence[int]) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class Pack:
    def __init__(self, pieces: Sequence[Piece]) -> None:
        spaces = [space for piece in pieces for space in piece.spaces]
        gates = [gate for piece in pieces for gate in piece.gates]
        self.pieces = _offsets([len(piece.spaces) for piece in pieces])
        self.stages = _offsets([len(space.states) for space in spaces])
        self.gates = _offsets([len(gate) for gate in gates])
        self.durations = np.concatenate([piece.durations for piece in pieces])
        self.target, self.factors, self.shell = (
            np.concatenate([getattr(space, name) for space in spaces]) for name in ("target", "factors", "shell")
        )
        self.links = np.concatenate(gates).astype(np.int64)

    def solve(self, rates: np.ndarray, seen: np.ndarray | None = None, room: int = _limits.EXACT_ROOM) -> Solution:
        """At `rates` (pieces, reactions), with the log-probabilities `seen` (gate rows,) of the observations."""
        stages = len(self.durations)
        logp, means = np.full(stages, -np.inf), np.zeros((stages, 2 * rates.shape[1]))
        visits, posterior = np.zeros(len(self.target)), np.zeros(len(self.links))
        status = uniformization.solve(
            self.pieces, self.stages, self.durations, self.target, self.factors, self.gates, self.links,
            np.zeros(len(self.links)) if seen is None else seen, np.ascontiguousarray(rates), room,
            halt_flag(), logp, means, visits, posterior, np.zeros(stages, np.int64),
        )  # fmt: skip
        stop_if_abandoned()
        if status == uniformization.TOO_LARGE:
            raise TooLarge(f"an interval's states times its steps pass {room:,}")
        return Solution(logp, means, visits, posterior, np.add.reduceat(visits * self.shell, self.stages[:-1]))
