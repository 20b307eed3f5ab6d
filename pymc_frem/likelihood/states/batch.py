"""Some pieces of the data with their sets of states, packed to be solved in one call.

The kernel solves one slice of time after another, and states pass from each to the next through a *gate*. The slices of
one step share its set, and all states pass between them. At a step's end only those pass that can give its row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._interrupts import halt_flag
from pymc_frem.data.measurement import Slopes
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.uniformization import Pack, solve
from pymc_frem.likelihood.states.sets import Sets

_NO_ROW = -1  # of a gate between two slices


@dataclass(frozen=True)
class Answer:
    """What a solution gives for each step, and then for each piece."""

    logp: np.ndarray  # (steps, QUAD); NaN if the step cost too much
    means: np.ndarray  # (steps, rows, QUAD) of a path's record
    loss: np.ndarray  # (steps, QUAD) at the edge of the set
    work: np.ndarray  # (steps,)
    spent: np.ndarray  # (steps,)
    measured_score: np.ndarray  # (pieces, parameters or 0, QUAD) from the noise and the start
    measured_fisher: np.ndarray  # (pieces, parameters or 0, the same) in the first lane
    start_loss: np.ndarray  # (pieces,) the weight on the edge of the listed first states

    @classmethod
    def stack(cls, parts: Sequence["Answer"]) -> "Answer":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def empty(cls, rows: int) -> "Answer":
        """Return the answer for no pieces at all, whose records would have so many `rows`."""
        shapes = [(QUAD,), (rows, QUAD), (QUAD,), (), (), (0, QUAD), (0, 0), ()]
        return cls(*(np.empty((0, *shape)) for shape in shapes))


class _Start(NamedTuple):
    """The first states of some pieces, whose chances parameters enter."""

    places: np.ndarray  # among the states of all gates
    logp: np.ndarray
    slopes: Slopes


def _offsets(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class Batch:
    """Some `pieces` of a problem, with the `sets` of each. Those and the `steps` are numbers within the problem."""

    def __init__(self, problem: Problem, pieces: np.ndarray, sets: list[Sets]) -> None:
        series = problem.series
        self.pieces = pieces
        self.steps = np.flatnonzero(np.isin(problem.piece, pieces))
        self.work = sum(piece.work for piece in sets)
        self._laws = series.kinetics.forward
        self._has_slopes = bool(series.measurement.columns.size) or series.start_varies
        self._noisy = any(model is not None for model in series.measurement.noise)
        slices = problem.intervals.slices[self.steps]
        self._in_use = np.arange(problem.intervals.schedule.length.shape[1]) < slices[:, None]
        self._first_slice = _offsets(slices)
        self._pack_sets(problem, sets, slices)
        self._first_gate = self.pack.pieces[:-1] + np.arange(len(sets))
        self._heads = self.pack.gates[self._first_gate]  # each piece's first place among the states of all gates
        self._piece = np.arange(len(sets)).repeat(np.diff(self._heads, append=len(self.pack.before)))
        self._prior, self._edge = np.zeros((2, len(self.pack.before)))
        by_law: dict[Any, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._conditions = series.conditions[problem.rows[problem.first[pieces]] - 1]
        for head, piece in zip(self._heads.tolist(), sets, strict=True):
            places = head + np.arange(len(piece.entries))
            self._prior[places] = piece.prior
            self._edge[places] = piece.edge
            if piece.varying is not None:
                by_law.setdefault(piece.varying, []).append((places, piece.entries))
        self._varying = {law: list(map(np.concatenate, zip(*parts, strict=True))) for law, parts in by_law.items()}

    def _pack_sets(self, problem: Problem, sets: list[Sets], slices: np.ndarray) -> None:
        """Lay the sets end to end, and list for each gate its states' places in the sets before and after it."""
        rows = problem.rows[self.steps]
        before = []
        after = []
        states = []
        gate_rows = []
        step = 0
        for piece in sets:
            before.append(piece.grown[0].after)
            states.append(piece.entries)
            gate_rows.append(rows[step] - 1)
            for grown in piece.grown:
                between = [np.arange(len(grown.g), dtype=np.int32)] * (slices[step] - 1) if slices[step] > 1 else []
                before += [*between, grown.exits]
                after += [grown.after, *between]
                states += [grown.states] * len(between) + [grown.states[grown.exits]] if self._noisy else []
                gate_rows += [_NO_ROW] * len(between) + [rows[step]]
                step += 1
            after.append(piece.grown[-1].exits)
        by_step = [grown for piece in sets for grown in piece.grown]
        bounds = _offsets([len(grown.g) for grown in by_step])
        self.pack = Pack(
            self._first_slice[_offsets([len(piece.grown) for piece in sets])],
            np.column_stack([bounds[:-1], bounds[1:]]).repeat(slices, axis=0),
            problem.intervals.schedule.length[self.steps][self._in_use],
            np.concatenate([grown.target for grown in by_step]),
            np.concatenate([grown.g for grown in by_step]),
            np.concatenate([grown.states for grown in by_step]),
            _offsets([len(places) for places in before]),
            np.concatenate(before),
            np.concatenate(after),
        )
        self._measurement = problem.series.measurement_at(np.array(gate_rows))
        if self._noisy:
            is_silent = problem.series.exact[gate_rows] | (np.array(gate_rows) == _NO_ROW)[:, None]
            self._seen = np.where(is_silent, np.nan, problem.series.values[gate_rows])
            self._states = np.concatenate(states)
            self._gate = np.arange(len(gate_rows)).repeat(np.diff(self.pack.gates))

    @property
    def nbytes(self) -> int:
        """About the size of a message that holds the batch."""
        return sum(array.nbytes for array in (*self.pack, *vars(self).values()) if isinstance(array, np.ndarray))

    def _starts(self, values: np.ndarray, order: int) -> list[_Start]:
        """Work out the starts that parameters enter, at one or each piece's `values`."""
        starts = []
        for law, (places, states) in self._varying.items():
            apart = len(values) > 1 and isinstance(law, Stationary)  # which is solved for one point at a time
            cuts = np.flatnonzero(np.diff(self._piece[places])) + 1 if apart else np.empty(0, int)
            for some, entries in zip(np.split(places, cuts), np.split(states, cuts), strict=True):
                pieces = self._piece[some]
                own = values[pieces[0] % len(values)] if apart or len(values) == 1 else values[pieces]
                starts.append(_Start(some, *law.terms(own, entries, self._conditions[pieces], order)))
        return starts

    def _by_gate(self, values: np.ndarray) -> np.ndarray:
        gates = np.diff(self._first_gate, append=len(self.pack.gates) - 1)
        return values.repeat(gates, axis=0) if len(values) > 1 else values

    def _log_chances(self, values: np.ndarray, starts: list[_Start]) -> np.ndarray:
        """Return what passing its gate adds to each state's log chance, in one lane."""
        logs = self._prior.copy()
        if self._noisy:
            logs += self._measurement.log_probability(self._by_gate(values), self._seen, self._states, self._gate)
        for start in starts:
            logs[start.places] += start.logp
        return logs

    def _slopes(self, values: np.ndarray, starts: list[_Start], weight: np.ndarray, *, informed: bool) -> Slopes:
        """Return each piece's score from its noise and its start in one lane, and its information if `informed`."""
        score = np.zeros((len(self.pieces), values.shape[1]))
        fisher = np.zeros((*score.shape, values.shape[1] * informed))
        if self._measurement.columns.size:
            raw = self._measurement.raw_slopes(self._by_gate(values), self._seen, self._states, weight, self._gate)
            by_gate = self._measurement.slopes(self._by_gate(values), raw, curvature=informed)
            score = np.add.reduceat(by_gate.score, self._first_gate)
            fisher = np.add.reduceat(by_gate.fisher, self._first_gate) if informed else fisher
        for places, _, slopes in starts:
            np.add.at(score, self._piece[places], weight[places, None] * slopes.score)
            if informed:
                np.add.at(fisher, self._piece[places], weight[places, None, None] * slopes.fisher)
        return Slopes(score, fisher, np.empty(0))

    def solve(
        self, values: np.ndarray, rates: np.ndarray, reflect: np.ndarray, tail: float, most: np.ndarray
    ) -> Answer:
        """Solve at `rates` (steps, slices, J + K, QUAD), which belong to `values` (1 or pieces, QUAD, parameters)."""
        starts: list[list[_Start]] = []
        logs = np.empty((len(self._prior), QUAD))
        for lane in range(QUAD):
            is_repeat = lane > 0 and np.array_equal(values[:, lane], values[:, 0])
            starts.append(starts[0] if is_repeat else self._starts(values[:, lane], int(lane == 0)))
            logs[:, lane] = logs[:, 0] if is_repeat else self._log_chances(values[:, lane], starts[lane])
        most = most.repeat(np.diff(self._first_slice))
        solved = solve(
            self._laws, self.pack, rates[self._in_use], logs, reflect, tail, most, np.empty((0, 0)), True, halt_flag()
        )
        score = np.zeros((len(self.pieces), 0, QUAD))
        fisher = np.zeros((len(self.pieces), 0, 0))
        if self._has_slopes:
            weights = np.nan_to_num(solved.posterior.T)
            by_lane = [self._slopes(values[:, k], starts[k], weights[k], informed=k == 0) for k in range(QUAD)]
            score = np.stack([slopes.score for slopes in by_lane], axis=-1)
            fisher = by_lane[0].fisher
        means = np.zeros((*self._in_use.shape, *solved.means.shape[1:]))
        means[self._in_use] = solved.means
        by_slice = solved.logp, solved.loss, solved.work, solved.spent
        logp, loss, work, spent = (np.add.reduceat(array, self._first_slice[:-1]) for array in by_slice)
        start_loss = np.add.reduceat(solved.posterior[:, 0] * self._edge, self._heads)
        return Answer(logp, means.reshape(len(means), -1, QUAD), loss, work, spent, score, fisher, start_loss)
