"""The exact likelihood as a pure function of the rates, for samplers.

A sampler must get one answer at a point, whatever it asked before. So the sets of states do not follow the rates:
each interval has a fixed ladder of ever larger sets, and uses the lowest that does not leak.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import warn
from pymc_frem.data.transitions import Transitions
from pymc_frem.likelihood.states.engine import Exact, regrown, thickness
from pymc_frem.likelihood.states.solver import Pack, Piece
from pymc_frem.likelihood.states.state_sets import TooLarge, carrying

LEAK = 1e-5
RUNGS = 8
_PACES = (0.7, 1.0, 1.5)  # bridges take other routes at other speeds, and the first set should hold them all
REACH = 100  # how many times its usual cost an interval may take
_LEAST_ROOM = 10**6
_PATIENCE = 1000
_LOOK_AHEAD = 0.03  # the share of the room below which the next rung is taken to fit, and is not built to find out
_LEAK_POWER = 0.1  # a leak grows about as the tenth power of the rates


def size_of(pack: Pack, rates: np.ndarray) -> np.ndarray:
    """About how many states times steps each stage needs at `rates` (stages, reactions)."""
    states = np.diff(pack.stages)
    total = np.einsum("sr,sr->s", pack.factors, np.repeat(rates, states, axis=0))
    mean = np.maximum.reduceat(total, pack.stages[:-1]) * pack.durations
    return states * (mean + 7 * np.sqrt(mean) + 10)


def demand(size: float, leak: float, room: int, next_size: Callable[[], float]) -> float:
    """The `size` of a solution, or more if it nearly leaks, as a slightly faster one will need the next rung."""
    if size < _LOOK_AHEAD * room or (nearly := room * (leak / LEAK) ** _LEAK_POWER) <= size:
        return size
    try:
        return max(size, min(nearly, next_size()))
    except TooLarge:
        return nearly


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
        kinetics = self.kinetics = transitions.kinetics
        rates = transitions.coefficients(_PACES[-1] * values).rates
        self._transitions = transitions
        exact = Exact(transitions, curvature=False)
        exact.prepare(rates, limit)
        boxes = [piece for batch in exact.batches for piece in batch.pieces]
        anchor = exact.evaluate(_PACES[-1] * values).contributions
        self._anchor = rates, anchor.logp, anchor.firings, anchor.expected / np.maximum(rates, 1e-300)
        self._rungs: dict[tuple[int, int], tuple[Piece, Pack]] = {}
        self._pieces = []
        paces = [transitions.parameters.rates(pace * values)[None] for pace in _PACES]
        for box, fitted in zip(boxes, (piece for batch in exact.batches for piece in batch.pieces), strict=True):
            for piece in (box, fitted):  # the first box serves, unless it had to grow
                pack = Pack([piece])
                solutions = [pack.solve(row) for row in paces]
                if solutions[-1].leak[0] <= LEAK:
                    break
            kept = np.any([carrying(solution.visits, 1e-8) for solution in solutions], axis=0)
            self._pieces.append(regrown(kinetics, piece, kept, thickness(kinetics)))
        self._pack = Pack(self._pieces)
        work = np.array([piece.work(row) for piece, row in zip(self._pieces, rates, strict=True)])
        self.work = float(work.sum())
        self._room = int(np.clip(REACH * work.max() / len(kinetics.lines), _LEAST_ROOM, _limits.EXACT_ROOM))
        self._misses = Misses()

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For `values` (u, parameters): logp (u,), its derivatives in their logs, and the load.

        The load is the share of the solver's reach that was used. It is inf where the value is only a stand-in.
        """
        coefficients = self._transitions.coefficients(values)
        rates = coefficients.rates
        there, known, firings, exposure = self._anchor
        change = np.log(np.maximum(rates, 1e-300) / np.maximum(there, 1e-300))
        fall = (firings * change - exposure * (rates - there)).sum(axis=1)
        # Solutions that improbable run on logarithms, which is many times slower.
        absurdity = float((-fall / (1e3 + 20 * firings.sum(axis=1))).max())
        try:
            logp, means, size = self._solve(rates, _LEAST_ROOM if absurdity > 1 else self._room)
            load = min(1.0, max(size / self._room, min(absurdity, size / _LEAST_ROOM)))
            self._misses.reset()
        except TooLarge:
            # Early in tuning a sampler tries absurd rates. EM's lower bound is cheap there, and points the way back.
            logp, means, load = known + fall, np.hstack([firings, exposure]), np.inf
            self._misses.count()
        firings, exposure = np.hsplit(means, 2)
        return logp, coefficients.score(firings - exposure * rates), load

    def _rung(self, u: int, rung: int) -> Pack:
        """The rungs of an interval are asked for in order."""
        if rung == RUNGS:
            raise TooLarge("the states that matter keep growing")
        if (u, rung) not in self._rungs:
            piece = self._rungs[u, rung - 1][0] if rung else self._pieces[u]
            whole = np.ones(len(piece.spaces[0].states), bool)
            larger = regrown(self.kinetics, piece, whole, thickness(self.kinetics) << rung)
            self._rungs[u, rung] = larger, Pack([larger])
        return self._rungs[u, rung][1]

    def _solve(self, rates: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray, float]:
        """logp, the means, and the most room that an interval demands."""
        solution, sizes = self._pack.solve(rates, room=room), size_of(self._pack, rates)
        leaks, above = solution.leak.copy(), np.zeros(len(rates), int)
        for u in np.flatnonzero(leaks > LEAK).tolist():
            for rung in range(RUNGS + 1):
                pack = self._rung(u, rung)
                better = pack.solve(rates[u : u + 1], room=room)
                if better.leak[0] <= LEAK:
                    solution.logp[u], solution.means[u] = better.logp[0], better.means[0]
                    sizes[u], leaks[u], above[u] = size_of(pack, rates[u : u + 1])[0], better.leak[0], rung + 1
                    break
        for u in np.flatnonzero(sizes >= _LOOK_AHEAD * room).tolist():
            sizes[u] = demand(sizes[u], leaks[u], room, partial(self._size, u, int(above[u]), rates))
        return solution.logp, solution.means, float(sizes.max())

    def _size(self, u: int, rung: int, rates: np.ndarray) -> float:
        return float(size_of(self._rung(u, rung), rates[u : u + 1])[0])
