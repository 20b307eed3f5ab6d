"""The exact likelihood of fully observed intervals, on sets of states that follow the rates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem._workers import IN_PLACE, Workers, split_into_tasks, stop_if_abandoned
from pymc_frem.data.feasibility.refusals import refuse_if_impossible, why_impossible
from pymc_frem.data.transitions import Transitions
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.states.solver import Pack, Piece
from pymc_frem.likelihood.states.state_sets import Space, TooLarge, between, carrying, restrict, surround
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.parameters import Coefficients

LEAK = 1e-6  # visits to a shell that are allowed; the error in a log-probability is smaller still
LOSS = 1e-8
_CHEAP = 2e4  # work at which generosity costs nothing
_TASK_WORK = 2e7
_NUDGE = 1e-6
_OUTWARD = np.array([[-1.0], [1.0]])


def widest_box(kinetics: Kinetics, ends: np.ndarray) -> np.ndarray:
    """A species that only rises, or only falls, stays between its ends."""
    rises, falls = (kinetics.jumps > 0).any(axis=0), (kinetics.jumps < 0).any(axis=0)
    return np.where(rises & falls, [[0.0], [np.inf]], np.sort(ends, axis=-2))


def _piece(kinetics: Kinetics, space: Space, ends: np.ndarray, duration: float) -> Piece | None:
    """The part of `space`, whose first rows are the distinct `ends`, that connects them."""
    last = int((ends[0] != ends[1]).any())
    alive = between(kinetics, space, np.array([0]), np.array([last]))
    gates = np.array([[0, 0]]), np.array([[last, 0]])
    return Piece((space if alive.all() else restrict(space, alive),), np.array([duration]), gates) if alive[0] else None


def thickness(kinetics: Kinetics) -> int:
    """A shell must hold the shortest detours."""
    return max(2, int(np.abs(kinetics.jumps).max()))


def first_pieces(transitions: Transitions, rates: np.ndarray) -> Iterator[tuple[int, Piece]]:
    """Each interval's, for `rates` (u, reactions), from a box as wide as a bridge would spread.

    The busiest come first, so that a refusal comes early.
    """
    kinetics, ends = transitions.kinetics, transitions.ends
    flux = (kinetics.factors(transitions.start) + kinetics.factors(transitions.end)) / 2 * rates
    flux *= transitions.duration[:, None]
    spread = np.sqrt(np.minimum(flux @ kinetics.jumps**2 / 4, ends.max(axis=1) + 1))
    rim, widest, terms = (
        thickness(kinetics) * np.abs(kinetics.jumps).max(axis=0),
        widest_box(kinetics, ends),
        flux.sum(1) / 3,
    )
    few = (widest[0, 1] == np.inf).sum() < 3
    margin = np.ceil((7 if few else 4) * spread) + 6 * few + kinetics.reactants.max(axis=0)
    for u in np.argsort(-terms, kind="stable").tolist():
        yield u, _first_piece(transitions, u, ends[u], margin[u], rim, widest[u], terms[u])


def _first_piece(
    transitions: Transitions,
    u: int,
    ends: np.ndarray,
    margin: np.ndarray,
    rim: np.ndarray,
    widest: np.ndarray,
    terms: float,
) -> Piece:
    """Widen the box until it holds a bridge."""
    kinetics, core = transitions.kinetics, ends if (ends[0] != ends[1]).any() else ends[:1]
    for attempt in range(30):
        inner = np.sort(ends, axis=0) + _OUTWARD * margin
        box = np.minimum(np.maximum(inner + _OUTWARD * rim, widest[0]), widest[1])
        space = surround(kinetics, core, 2**62, box, terms)
        shell = ((space.states < inner[0]) | (space.states > inner[1])).any(axis=1)
        piece = _piece(kinetics, replace(space, shell=shell, layers=0), ends, transitions.duration[u])
        if piece is not None:
            return piece
        if attempt == 0:
            refuse_if_impossible(transitions, u)
        if not ((space.target == len(space.states)) & (space.factors > 0))[space.shell].any() and attempt > 3:
            break
        margin = 2 * margin + 1
    raise DataError(f"The network cannot make the transition {transitions.describe(u)}: no path connects the states.")


def regrown(kinetics: Kinetics, piece: Piece, kept: np.ndarray, layers: int) -> Piece:
    """The piece with the states `kept` as its core, and a new shell."""
    space, last = piece.spaces[0], piece.gates[1][0, 0]
    kept = kept | (np.arange(len(kept)) <= last)
    ends = space.states[[0, last]]
    larger = surround(kinetics, space.states[kept], layers, widest_box(kinetics, ends))
    return _piece(kinetics, larger, ends, piece.durations[0]) or piece


class Batch:
    """Some of the intervals, solved in one call."""

    def __init__(self, transitions: Transitions, rows: np.ndarray, pieces: list[Piece]) -> None:
        self.transitions, self.rows, self.pieces, self.pack = transitions, rows, pieces, Pack(pieces)

    def solve(self, rates: np.ndarray, checked: bool) -> tuple[np.ndarray, np.ndarray]:
        """logp and the means. If `checked`, the sets first grow where they leak, and shrink where they are wasteful."""
        kinetics = self.transitions.kinetics
        for attempt in range(40):
            solution = self.pack.solve(rates)
            if not checked:
                break
            bad = solution.leak > LEAK
            for k in np.flatnonzero(solution.logp == -np.inf).tolist():  # a rate of 0 closes every path in the set
                ends = self.transitions.start[self.rows[k]], self.transitions.end[self.rows[k]]
                bad[k] = attempt < 6 and why_impossible(kinetics, *ends, rates[k] > 0) is None
            raw = [
                k
                for k, piece in enumerate(self.pieces)
                if not piece.spaces[0].layers and piece.spaces[0].factors.size > 2000
            ]
            for k in {*np.flatnonzero(bad).tolist(), *raw}:
                stop_if_abandoned()
                piece, visits = self.pieces[k], solution.visits[self.pack.stages[k] : self.pack.stages[k + 1]]
                small = piece.work(rates[k]) < _CHEAP or solution.logp[k] == -np.inf
                layers = thickness(kinetics) * (2 if small else 1)
                layers = max(layers, 2 * piece.spaces[0].layers if attempt and solution.leak[k] > 1e-3 else 0)
                self.pieces[k] = regrown(kinetics, piece, carrying(visits, LOSS) | small, layers)
            if bad.any() or raw:
                self.pack = Pack(self.pieces)
            if not bad.any():
                break
        else:
            raise TooLarge("the states that matter keep growing")
        return solution.logp, solution.means


class Exact:
    exact, events, remaining = True, 0, np.inf

    def __init__(self, transitions: Transitions, workers: Workers = IN_PLACE, *, curvature: bool = True) -> None:
        self.transitions, self.kinetics, self.count = transitions, transitions.kinetics, transitions.count
        self.workers, self.curvature = workers, curvature
        self.batches: list[Batch] = []
        self._curved: Evaluation | None = None

    def evaluate(self, values: np.ndarray) -> Evaluation:
        here = self._slope(values, checked=True)
        if not self.curvature or not here.contributions.found.all():
            return here
        if self._curved is None or np.abs(np.log(values / self._curved.values)).max() > _range_of(self._curved):
            nudged = values * np.exp(_NUDGE * np.eye(len(values)))
            change = np.array([here.score - self._slope(point, checked=False).score for point in nudged]) / _NUDGE
            self._curved = here = _with_information(here, (change + change.T) / 2)
            return here
        return _with_information(here, self._curved.information)

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        return 1.0

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        return evaluation

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        return evaluation  # its last step is far too small to matter

    def restart(self, work: float) -> None:
        self.batches, self._curved = [], None

    @contextmanager
    def exploring(self, work: float) -> Iterator[None]:
        known = dict(vars(self))
        self.restart(work)
        try:
            yield
        finally:
            vars(self).update(known)

    def trouble(self, evaluation: Evaluation) -> str | None:
        if evaluation.contributions.found.all():
            return None
        first = int(evaluation.contributions.found.argmin())
        return f"These rates cannot make the transition {self.transitions.describe(first)}."

    def intervals(self, evaluation: Evaluation) -> Intervals:
        return Intervals.of(evaluation.contributions, self.transitions.of_interval)

    def prepare(self, rates: np.ndarray, limit: float = _limits.EXACT_WORK) -> float:
        """Make the first sets for `rates` (u, reactions), and return the work of one solution."""
        pieces, work, held = {}, np.zeros(len(rates)), 0
        for u, piece in first_pieces(self.transitions, rates):
            pieces[u] = piece
            work[u], held = piece.work(rates[u]), held + piece.spaces[0].factors.size
            if work[u] > _limits.EXACT_ROOM * len(self.kinetics.lines):
                raise TooLarge(
                    f"the interval {self.transitions.describe(u)} needs {len(piece.spaces[0].states):,} states for "
                    f"{piece.terms(rates[u])[0]:,.0f} steps, and the limit on their product is {_limits.EXACT_ROOM:,}"
                )
            if work.sum() > limit or held > _limits.EXACT_HELD:
                raise TooLarge(f"all intervals together pass the limit of {limit:.0e} operations, or that on memory")
        groups = split_into_tasks(work / np.clip(work.sum() / 4, _TASK_WORK / 100, _TASK_WORK))
        self.batches = [Batch(self.transitions, rows, [pieces[u] for u in rows]) for rows in groups]
        return float(work.sum())

    def _slope(self, values: np.ndarray, *, checked: bool) -> Evaluation:
        coefficients = self.transitions.coefficients(values)
        rates = coefficients.rates
        if not self.batches:
            self.prepare(rates)
        tasks = [(batch, rates[batch.rows], checked) for batch in self.batches]
        answers = self.workers.map(Batch.solve, tasks, local=True)
        logp, means = (np.concatenate(parts) for parts in zip(*answers, strict=True))
        return Evaluation(values, exact_contributions(logp, means, coefficients), self.count)


def exact_contributions(logp: np.ndarray, means: np.ndarray, coefficients: Coefficients) -> Contributions:
    firings, exposure = np.hsplit(means, 2)
    expected, parameters = exposure * coefficients.rates, coefficients.jacobian.shape[2]
    none, flat = np.zeros(len(logp)), np.broadcast_to(0.0, (len(logp), parameters, parameters))
    derivatives = coefficients.score(firings - expected), coefficients.information(expected)
    return Contributions(logp, none, none, none, none, none, none, firings, expected, *derivatives, flat, flat)


def _range_of(curved: Evaluation) -> float:
    """The change in the log values within which its information holds. Along a weak direction that is little."""
    root = np.sqrt(np.maximum(curved.complete, 1e-300))
    return min(1e-3, 0.01 * np.abs(np.linalg.eigvalsh(curved.information / np.outer(root, root))).min())


def _with_information(here: Evaluation, information: np.ndarray) -> Evaluation:
    """Only the total is known, so the pieces share it evenly."""
    missing = np.broadcast_to(
        (np.diag(here.complete) - information) / here.count.sum(), here.contributions.covariance.shape
    )
    return replace(here, contributions=replace(here.contributions, covariance=missing))
