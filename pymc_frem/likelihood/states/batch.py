"""Some pieces of the data with their sets of states, packed to be solved in one call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem._interrupts import halt_flag, stop_if_abandoned
from pymc_frem.data.measurement import Slopes
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.uniformization import Pack, solve
from pymc_frem.likelihood.states.sets import Sets


def _offsets(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class Batch:
    """`pieces` and `steps` are numbers within the problem."""

    def __init__(self, problem: Problem, pieces: np.ndarray, steps: np.ndarray, sets: list[Sets]) -> None:
        series, rows = problem.series, problem.rows[steps]
        self.measurement, self.pieces, self.steps = series.measurement, pieces, steps
        self.work = sum(own.work for own in sets)
        stages = [stage for own in sets for stage in own.stages]
        self.first, bounds = _offsets([len(own.stages) for own in sets]), _offsets([len(one.g) for one in stages])
        # The kernel's stages are the slices of time. Those of one step share its set, and all states pass between them.
        self._laws, slices = series.kinetics.forward, problem.slices[steps]
        self._used, self._firsts = np.arange(problem.schedule.length.shape[1]) < slices[:, None], _offsets(slices)
        before, after, states, gate_rows, k = [], [], [], [], 0
        self._measured = bool(self.measurement.columns.size) or series.start_varies
        self.noisy = any(model is not None for model in self.measurement.noise)
        for own in sets:
            before.append(own.stages[0].after)
            states.append(own.entries)
            gate_rows.append(rows[k] - 1)
            for one in own.stages:
                through = [np.arange(len(one.g), dtype=np.int32)] * (slices[k] - 1) if slices[k] > 1 else []
                before += [*through, one.exits]
                after += [one.after, *through]
                states += [one.states] * len(through) + [one.states[one.exits]] if self.noisy else []
                gate_rows += [-1] * len(through) + [rows[k]]
                k += 1
            after.append(own.stages[-1].exits)
        self.pack = Pack(
            self._firsts[self.first],
            np.column_stack([bounds[:-1], bounds[1:]]).repeat(slices, axis=0),
            problem.schedule.length[steps][self._used],
            np.concatenate([one.target for one in stages]),
            np.concatenate([one.g for one in stages]),
            np.concatenate([one.states for one in stages]),
            _offsets([len(part) for part in before]),
            np.concatenate(before),
            np.concatenate(after),
        )
        # The gate rows of each piece's start, and of the whole piece, begin here.
        self._heads = self.pack.gates[self.pack.pieces[:-1] + np.arange(len(sets))]
        self._prior, self._edge = np.zeros((2, len(self.pack.before)))
        for head, own in zip(self._heads.tolist(), sets, strict=True):
            self._prior[head : head + len(own.prior)] = own.prior
            self._edge[head : head + len(own.prior)] = own.edge
        self._piece = np.arange(len(sets)).repeat(np.diff(self._heads, append=len(self._prior)))
        if self.noisy:
            unseen = series.exact[gate_rows] | (np.array(gate_rows) < 0)[:, None]
            self._seen, self._states = np.where(unseen, np.nan, series.values[gate_rows]), np.concatenate(states)
            self._gate = np.arange(len(gate_rows)).repeat(np.diff(self.pack.gates))
        # The pieces whose starts share a law that parameters enter: their gate rows, and the states of those.
        groups: dict[Any, list[int]] = {}
        for k, own in enumerate(sets):
            groups.setdefault(own.varying, []).append(k)
        self._varying = [
            (
                law,
                np.concatenate([self._heads[k] + np.arange(len(sets[k].entries)) for k in own]),
                np.vstack([sets[k].entries for k in own]),
            )
            for law, own in groups.items()
            if law is not None
        ]

    @property
    def nbytes(self) -> int:
        """About the size of a message that holds the batch."""
        return sum(own.nbytes for own in (*self.pack, *vars(self).values()) if isinstance(own, np.ndarray))

    def _starts(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, Slopes]]:
        """Each group of starts' gate rows, with their log chances and derivatives, at one or each piece's `values`."""
        found: list[Any] = []
        for law, rows, states in self._varying:
            parts = np.flatnonzero(np.diff(self._piece[rows])) + 1 if len(values) > 1 else np.empty(0, int)
            for own, entries in zip(np.split(rows, parts), np.split(states, parts), strict=True):
                found.append((own, *law.terms(values[self._piece[own[0]] % len(values)], entries, False)))
        return found

    def solve(
        self, values: np.ndarray, rates: np.ndarray, reflect: np.ndarray, tail: float, most: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Solve at `rates` (steps, slices, J + K, QUAD), which belong to `values` (1 or pieces, QUAD, parameters).

        Returns the solution's logp, means, loss and work. Then come, for each piece, what the noise and the start add
        to its score (pieces, parameters, QUAD) and to its Fisher information in the first lane, and the weight on the
        edge of its listed first states.
        """
        measurement, seen = self.measurement, np.repeat(self._prior[:, None], QUAD, axis=1)
        firsts = self.pack.pieces[:-1] + np.arange(len(self.pieces))
        by_gate = values.repeat(np.diff(firsts, append=len(self.pack.gates) - 1), 0) if len(values) > 1 else values
        starts: list[Any] = []
        for lane in range(QUAD):
            if lane and np.array_equal(values[:, lane], values[:, 0]):
                seen[:, lane] = seen[:, 0]
                starts.append(starts[0])
                continue
            if self.noisy:
                seen[:, lane] += measurement.log_probability(by_gate[:, lane], self._seen, self._states, self._gate)
            starts.append(self._starts(values[:, lane]))
            for rows, logp, _ in starts[lane]:
                seen[rows, lane] += logp
        most, tries = most.repeat(np.diff(self._firsts)), np.empty((0, 0))
        found = solve(self._laws, self.pack, rates[self._used], seen, reflect, tail, most, tries, halt_flag())
        stop_if_abandoned()
        size = values.shape[2] * self._measured
        score, fisher = np.zeros((len(firsts), size, QUAD)), np.zeros((len(firsts), size, size))
        for lane, weight in enumerate(np.nan_to_num(found.posterior.T) if size else ()):
            if measurement.columns.size:
                raw = measurement.raw_slopes(by_gate[:, lane], self._seen, self._states, weight, self._gate)
                slopes = measurement.slopes(values[:, lane], np.add.reduceat(raw, firsts))
                score[..., lane], fisher = slopes.score, fisher if lane else slopes.fisher
            for rows, _, slopes in starts[lane]:
                np.add.at(score[..., lane], self._piece[rows], weight[rows, None] * slopes.score)
                if lane == 0:
                    np.add.at(fisher, self._piece[rows], weight[rows, None, None] * slopes.fisher)
        on_edge = np.add.reduceat(found.posterior[:, 0] * self._edge, self._heads)
        means = np.zeros((*self._used.shape, *found.means.shape[1:]))
        means[self._used] = found.means
        logp, loss, work = (np.add.reduceat(own, self._firsts[:-1]) for own in (found.logp, found.loss, found.work))
        return logp, means.reshape(len(means), -1, QUAD), loss, work, score, fisher, on_edge
