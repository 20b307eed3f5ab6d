"""Some pieces of the data with their sets of states, packed to be solved in one call."""

from collections.abc import Sequence

import numpy as np

from pymc_frem._workers import halt_flag, stop_if_abandoned
from pymc_frem.data.problem import Problem
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.uniformization import Pack, solve
from pymc_frem.likelihood.states.sets import Sets


def _offsets(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class Batch:
    """`pieces` and `steps` are numbers within the problem."""

    def __init__(self, problem: Problem, pieces: np.ndarray, steps: np.ndarray, sets: list[Sets]) -> None:
        series, rows = problem.series, problem.rows[steps]
        self.measurement, self.pieces, self.steps, self.sets = series.measurement, pieces, steps, sets
        stages = [stage for own in sets for stage in own.stages]
        self.first, bounds = _offsets([len(own.stages) for own in sets]), _offsets([len(one.g) for one in stages])
        # The kernel's stages are the slices of time. Those of one step share its set, and all states pass between them.
        self._laws, slices = series.kinetics.forward, problem.slices[steps]
        self._used, self._firsts = np.arange(problem.schedule.length.shape[1]) < slices[:, None], _offsets(slices)
        before, after, states, gate_rows, k = [], [], [], [], 0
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
            if len(own.prior) > 1:
                self._prior[head : head + len(own.prior)] = own.prior
                self._edge[head : head + len(own.prior)] = own.edge
        if self.noisy:
            seen = np.where(
                series.exact[gate_rows] | (np.array(gate_rows) < 0)[:, None], np.nan, series.values[gate_rows]
            )
            self._states, self._seen = np.concatenate(states), np.repeat(seen, np.diff(self.pack.gates), axis=0)

    def solve(
        self, values: np.ndarray, rates: np.ndarray, reflect: np.ndarray, tail: float, most: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Solve at `rates` (steps, slices, J + K, QUAD), which belong to `values` (1 or pieces, QUAD, parameters).

        Returns the solution's logp, means, loss and work. Then come, for each piece, what the noise adds to its score
        and information (pieces, 2, parameters, QUAD), and the weight on the edge of its listed first states.
        """
        seen, slopes = np.repeat(self._prior[:, None], QUAD, axis=1), []
        noise = np.zeros((2, len(self.sets), values.shape[2], QUAD))
        for lane in range(QUAD if self.noisy else 0):
            own = (
                values[:, lane].repeat(np.diff(self._heads, append=len(seen)), 0)
                if len(values) > 1
                else values[0, lane]
            )
            logp, *slope = self.measurement.log_probability(own, self._seen, self._states)
            seen[:, lane] += logp
            slopes.append(slope)
        most, tries = most.repeat(np.diff(self._firsts)), np.empty((0, 0))
        found = solve(self._laws, self.pack, rates[self._used], seen, reflect, tail, most, tries, halt_flag())
        stop_if_abandoned()
        for lane, slope in enumerate(slopes if self.measurement.jacobian.any() else ()):
            noise[..., lane] = np.add.reduceat(np.array(slope) * found.posterior[:, lane, None], self._heads, axis=1)
        on_edge = np.add.reduceat(found.posterior[:, 0] * self._edge, self._heads)
        means = np.zeros((*self._used.shape, *found.means.shape[1:]))
        means[self._used] = found.means
        logp, loss, work = (np.add.reduceat(own, self._firsts[:-1]) for own in (found.logp, found.loss, found.work))
        return logp, means.reshape(len(means), -1, QUAD), loss, work, noise.swapaxes(0, 1), on_edge
