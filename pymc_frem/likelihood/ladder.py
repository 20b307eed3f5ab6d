"""The exact likelihood as a pure function of the rates, for samplers.

A sampler must get one answer at a point, whatever it asked before. So the sets of states do not follow the rates:
each interval has a fixed ladder of ever larger sets, and uses the lowest that does not leak.
"""

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import warn
from pymc_frem.data.transitions import Transitions
from pymc_frem.likelihood.exact import Exact, regrown, thickness
from pymc_frem.likelihood.master import Pack, Piece
from pymc_frem.likelihood.spaces import TooLarge, carrying

LEAK = 1e-5
RUNGS = 8
_PACES = (0.7, 1.0, 1.5)  # bridges take other routes at other speeds, and the first set should hold them all
REACH = 100  # how many times its usual cost an interval may take
_LEAST_ROOM = 10**6
_PATIENCE = 1000


class Misses:
    """Counts the calls in a row that were beyond the solver's reach. It changes no value, and only warns."""

    _in_a_row = 0

    def reset(self) -> None:
        self._in_a_row = 0

    def count(self) -> None:
        self._in_a_row += 1
        if self._in_a_row == _PATIENCE:
            warn(
                "The sampler stays at rates too fast for the exact likelihood, far above what the data suggest, where "
                "only a rough stand-in is used. Do not trust these draws; check the priors and the unit of time."
            )


class Ladder:
    def __init__(self, transitions: Transitions, values: np.ndarray, limit: float = _limits.EXACT_WORK) -> None:
        """Sized for rates around `values`. Raises TooLarge if a first solution would pass `limit` operations."""
        tables = self.tables = transitions.tables
        rates = np.tile(tables.reaction_rates(_PACES[-1] * values), (len(transitions.count), 1))
        exact = Exact(transitions, curvature=False)
        exact.prepare(rates, limit)
        boxes = [piece for batch in exact.batches for piece in batch.pieces]
        anchor = exact.evaluate(_PACES[-1] * values).terms
        self._anchor = rates, anchor.logp, anchor.firings, anchor.expected / np.maximum(rates, 1e-300)
        self._rungs: dict[tuple[int, int], tuple[Piece, Pack]] = {}
        self._pieces = []
        paces = [tables.reaction_rates(pace * values)[None] for pace in _PACES]
        for box, fitted in zip(boxes, (piece for batch in exact.batches for piece in batch.pieces), strict=True):
            for piece in (box, fitted):  # the first box serves, unless it had to grow
                pack = Pack([piece])
                solutions = [pack.solve(row) for row in paces]
                if solutions[-1].leak[0] <= LEAK:
                    break
            kept = np.any([carrying(solution.visits, 1e-8) for solution in solutions], axis=0)
            self._pieces.append(regrown(tables, piece, kept, thickness(tables)))
        self._pack = Pack(self._pieces)
        work = np.array([piece.work(row) for piece, row in zip(self._pieces, rates, strict=True)])
        self.work = float(work.sum())
        self._room = int(np.clip(REACH * work.max() / len(tables.lines), _LEAST_ROOM, _limits.EXACT_ROOM))
        self._misses = Misses()

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For `values` (u, parameters): logp (u,), its derivatives in their logs, and its error."""
        rates = self.tables.reaction_rates(values)
        there, known, firings, exposure = self._anchor
        change = np.log(np.maximum(rates, 1e-300) / np.maximum(there, 1e-300))
        fall = (firings * change - exposure * (rates - there)).sum(axis=1)
        # Solutions that improbable run on logarithms, which is many times slower.
        absurd = (fall < -1e3 - 20 * firings.sum(axis=1)).any()
        error = 0.0
        try:
            logp, means = self._solve(rates, _LEAST_ROOM if absurd else self._room)
            self._misses.reset()
        except TooLarge:
            # Early in tuning a sampler tries absurd rates. EM's lower bound is cheap there, and points the way back.
            logp, means, error = known + fall, np.hstack([firings, exposure]), np.inf
            self._misses.count()
        firings, exposure = np.hsplit(means, 2)
        return logp, (firings - exposure * rates) @ self.tables.membership, error

    def _solve(self, rates: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
        solution = self._pack.solve(rates, room=room)
        for u in np.flatnonzero(solution.leak > LEAK).tolist():
            piece = self._pieces[u]
            for rung in range(RUNGS):
                if (u, rung) not in self._rungs:
                    space = piece.spaces[0]
                    larger = regrown(
                        self.tables, piece, np.ones(len(space.states), bool), thickness(self.tables) << rung
                    )
                    self._rungs[u, rung] = larger, Pack([larger])
                piece, pack = self._rungs[u, rung]
                better = pack.solve(rates[u : u + 1], room=room)
                if better.leak[0] <= LEAK:
                    solution.logp[u], solution.means[u] = better.logp[0], better.means[0]
                    break
            else:
                raise TooLarge("the states that matter keep growing")
        return solution.logp, solution.means
