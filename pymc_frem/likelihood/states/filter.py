"""The exact forward filter for sequences with hidden or noisy counts, on sets of states that follow the rates."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, warn
from pymc_frem._workers import IN_PLACE, Workers, stop_if_abandoned
from pymc_frem.data.sequences import Sequences
from pymc_frem.data.transitions import distinct_rows
from pymc_frem.likelihood.evaluation import Evaluation, Intervals
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.likelihood.states.engine import LEAK, LOSS, Exact, exact_contributions, thickness
from pymc_frem.likelihood.states.solver import Pack, Piece, Solution
from pymc_frem.likelihood.states.state_sets import Space, TooLarge, all_counts, between, carrying, restrict, surround


def _common(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The pairs of rows (n, 2) at which two sets of states agree."""
    if not len(one) or not len(other):
        return np.zeros((0, 2), np.int64)
    codes = distinct_rows(np.vstack([one, other]).T)[1]
    return np.column_stack(np.intersect1d(codes[: len(one)], codes[len(one) :], True, True)[1:])


class Chain:
    """One sequence on its sets of states."""

    def __init__(
        self, sequences: Sequences, piece: int, values: np.ndarray, moments: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.kinetics, self.parameters = sequences.series.kinetics, sequences.series.parameters
        self.measurement = sequences.series.measurement
        self._steps, self._describe = sequences.steps(piece), sequences.describe
        self._seen = np.vstack([sequences.opening[piece], sequences.seen[self._steps]])
        self._durations = sequences.duration[self._steps]
        self._origin, self._moments = sequences.starts[piece], [part[self._steps] for part in moments]
        likely = [own.counts[own.bulk][[0, -1]] for own in self._origin.given_opening(values)[1]]
        self._window = np.array(likely).T  # (2, species) the range of first counts in use
        self._first_sets(values, *self._moments)

    def _list_starts(self, box: np.ndarray) -> None:
        """Widen the window of first counts to hold `box` (2, species), and list the states in it."""
        self._window = np.array([np.minimum(self._window[0], box[0]), np.maximum(self._window[1], box[1])])
        if (listed := self._origin.listed(self._window)) is None:
            raise TooLarge(f"`initial` allows more than {_limits.EXACT_STATES:,} states")
        self._start, self._log_chance = listed

    def _pressed(self, solution: Solution) -> np.ndarray:
        """The mask (2, species) of the window's ends on which the data put weight, though `initial` goes further."""
        first, chance = self._states[: self.pack.gates[1]], solution.posterior[: self.pack.gates[1]]
        ends = np.array([self._start.min(axis=0), self._start.max(axis=0)])
        weighty = np.array([chance @ (first == end) for end in ends]) > LOSS
        for s in range(first.shape[1]):
            self._origin.refuse_beyond_tails(s, first[:, s], chance)
        return weighty & (ends != np.array([prior.whole.counts[[0, -1]] for prior in self._origin.priors]).T)

    def _fitting(self, gate: int, states: np.ndarray) -> np.ndarray:
        """The rows of the states that could give a gate's measurement, whatever the size of the noise."""
        neutral = np.ones(len(self.parameters.names))
        return np.flatnonzero(self.measurement.log_probability(neutral, self._seen[gate], states)[0] > -np.inf)

    def _first_sets(self, values: np.ndarray, ends: np.ndarray, spread: np.ndarray) -> None:
        """Boxes around the Gaussian filter's states, widened until a path leads through them all."""
        kinetics, rates = self.kinetics, self.parameters.rates(values)
        flux = (kinetics.smooth_factors(ends)[0] * rates).mean(axis=1) * self._durations[:, None]
        variance = np.abs(np.einsum("kss->ks", spread))
        variance = np.maximum(variance, np.vstack([np.ptp(self._window, axis=0) ** 2 / 12, variance[:-1]]))
        margin = np.ceil(5 * np.sqrt(variance + np.minimum(flux @ kinetics.jumps**2 / 4, ends.max(axis=1) + 1))) + 3
        rim, sign, failed = thickness(kinetics) * np.abs(kinetics.jumps).max(axis=0), np.array([[-1], [1]]), 0
        for attempt in range(8):
            self._list_starts(ends[0, 0] + sign * margin[0] * (2**attempt - 1))
            spaces, carried, work = [], self._start[self._fitting(0, self._start)], 0.0
            for failed in range(len(ends)):
                stop_if_abandoned()
                inner = np.sort(ends[failed], axis=0) + sign * (
                    margin[failed] * 2**attempt + kinetics.reactants.max(axis=0)
                )
                box = np.maximum(inner + sign * rim, 0.0)
                carried = carried[((carried >= box[0]) & (carried <= box[1])).all(axis=1) | (failed == 0)]
                if not len(carried):
                    break
                space = surround(kinetics, carried, 2**62, box, flux[failed].sum() / 3)
                exits = self._fitting(failed + 1, space.states)
                alive = between(kinetics, space, np.arange(len(carried)), exits)
                shell = ((space.states < inner[0]) | (space.states > inner[1])).any(axis=1)
                carried = space.states[exits[alive[exits]]]
                if not len(carried):
                    break
                spaces.append(restrict(replace(space, shell=shell, layers=0), alive))
                size = Piece((spaces[-1],), self._durations[[failed]], ()).work(rates)
                if size > _limits.EXACT_ROOM * len(rates) or (work := work + size) > _limits.EXACT_WORK:
                    raise TooLarge(f"the step to {self._describe(self._steps[failed])} needs {alive.sum():,} states")
            else:
                return self._link(spaces)
        raise DataError(
            f"No path of the network was found that gives the measurement at {self._describe(self._steps[failed])} "
            "after those before it. Check that row and `initial`."
        )

    def _link(self, spaces: list[Space]) -> None:
        """Keep the states that lie on some path through every measurement, and list the gates between the sets."""
        for order in (range(len(spaces)), range(len(spaces) - 2, -1, -1)):
            for k in order:
                entries, exits = self._gate(spaces, k)[:, 1], self._gate(spaces, k + 1)[:, 0]
                spaces[k] = restrict(spaces[k], between(self.kinetics, spaces[k], entries, exits))
        gates = [self._gate(spaces, k) for k in range(len(spaces) + 1)]
        self.piece = Piece(tuple(spaces), self._durations, tuple(gates))
        self.pack = Pack([self.piece])
        before = [self._start, *(space.states for space in spaces)]
        self._states = np.vstack([states[gate[:, 0]] for states, gate in zip(before, gates, strict=True)])
        self._measured = np.repeat(self._seen, np.diff(self.pack.gates), axis=0)
        self._prior = np.pad(self._log_chance[gates[0][:, 0]], (0, len(self._states) - len(gates[0])))

    def _gate(self, spaces: list[Space], k: int) -> np.ndarray:
        before = spaces[k - 1].states if k else self._start
        rows = self._fitting(k, before)
        if k == len(spaces):
            return np.column_stack([rows, 0 * rows])
        pairs = _common(before[rows], spaces[k].states)
        return np.column_stack([rows[pairs[:, 0]], pairs[:, 1]])

    def _presence(self, solution: Solution) -> list[np.ndarray]:
        """For each set, its states' visits, counting those at the measurements."""
        posterior = np.split(solution.posterior, self.pack.gates[1:-1])
        visits = np.split(solution.visits.copy(), self.pack.stages[1:-1])
        for k, own in enumerate(visits):
            own[self.piece.gates[k][:, 1]] += posterior[k]
            own[self.piece.gates[k + 1][:, 0]] += posterior[k + 1]
        return visits

    def solve_once(self, values: np.ndarray, room: int = _limits.EXACT_ROOM) -> tuple[Solution, np.ndarray, np.ndarray]:
        """The solution, and the noise's score and complete information."""
        logp, score, information = self.measurement.log_probability(values, self._measured, self._states)
        rates = self.parameters.rates(values)
        solution = self.pack.solve(rates[None], logp + self._prior, room)
        return solution, solution.posterior @ score, solution.posterior @ information

    def leaks(self, solution: Solution) -> np.ndarray:
        return np.array(
            [own @ space.shell for own, space in zip(self._presence(solution), self.piece.spaces, strict=True)]
        )

    def regrow(self, solution: Solution, layers: np.ndarray) -> None:
        """Make what carries weight in `solution` the new cores, with shells of so many `layers`."""
        box, cores = all_counts(self.kinetics), self._presence(solution)
        self._link([
            surround(self.kinetics, space.states[carrying(own, LOSS)], int(depth), box)
            for own, space, depth in zip(cores, self.piece.spaces, layers, strict=True)
        ])  # fmt: skip

    def solve(self, values: np.ndarray, checked: bool) -> tuple[Solution, np.ndarray, np.ndarray]:
        """If `checked`, the sets first grow until none leaks."""
        least = thickness(self.kinetics)
        for attempt in range(40):
            found = self.solve_once(values)
            if not checked or found[0].logp.min() == -np.inf:
                return found
            if (pressed := self._pressed(found[0])).any():
                self._window = self._window + pressed * np.array([[-1], [1]]) * (np.ptp(self._window, axis=0) + 1)
                self._first_sets(values, *self._moments)
                continue
            leak, layers = self.leaks(found[0]), np.array([space.layers for space in self.piece.spaces])
            if leak.max() <= LEAK and layers.all():
                return found
            # A hidden count moves all along the sequence when the rates do, so the sets are remade together.
            self.regrow(found[0], np.where(leak > 1e-4, np.maximum(2 * layers * (attempt > 0), 3 * least), 2 * least))
        raise TooLarge("the states that matter keep growing")

    def forecasts(self, values: np.ndarray, total: float) -> np.ndarray:
        """Each step's log-probability given the past alone.

        The sets lack the states that later measurements rule out, which spares the `total` but not its division among
        the steps. So the filter runs again, on sets that look only one step ahead.
        """
        link, so_far = copy.copy(self), [0.0]
        for k, space in enumerate(self.piece.spaces[:-1]):
            link._seen, link._durations = self._seen[k : k + 2].copy(), self._durations[[k]]
            if k:
                link._seen[0] = np.nan
            solution = link._solve_around(np.unique(np.vstack([link._start, space.states]), axis=0), values)
            so_far.append(so_far[-1] + solution.logp[0])
            chance, states = solution.posterior[link.pack.gates[1] :], link._states[link.pack.gates[1] :]
            kept = carrying(chance, LOSS)
            kept[_common(states, space.states)[:, 0]] = True  # unlikely now, but perhaps not in hindsight
            kept &= chance > 0
            link._start, link._log_chance = states[kept], np.log(chance[kept])
        return np.diff([*so_far, total])

    def _solve_around(self, core: np.ndarray, values: np.ndarray) -> Solution:
        """For a chain of one step, whose set only grows."""
        box = all_counts(self.kinetics)
        for attempt in range(40):
            stop_if_abandoned()
            self._link([surround(self.kinetics, core, (2 + 2 * attempt) * thickness(self.kinetics), box)])
            solution, space = self.solve_once(values)[0], self.piece.spaces[0]
            if self.leaks(solution).max() <= LEAK:
                return solution
            core = space.states[~space.shell | carrying(self._presence(solution)[0], LOSS)]
        raise TooLarge("the states that matter keep growing")


@dataclass(frozen=True)
class Solved(Evaluation):
    steps: Intervals


class ExactFilter(Exact):
    def __init__(self, sequences: Sequences, workers: Workers = IN_PLACE, *, curvature: bool = True) -> None:
        self.sequences, self.kinetics, self.count = sequences, sequences.series.kinetics, np.ones(len(sequences))
        self.workers, self.curvature, self._curved = workers, curvature, None
        self.chains: list[Chain] = []

    def restart(self, work: float) -> None:
        self.chains, self._curved = [], None

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Solved)
        logp = evaluation.steps.logp
        return (
            None if logp.min() > -np.inf else f"These rates cannot give {self.sequences.describe(int(logp.argmin()))}."
        )

    def intervals(self, evaluation: Evaluation) -> Intervals:
        assert isinstance(evaluation, Solved)
        steps, terms = evaluation.steps, evaluation.contributions
        logp, pieces = steps.logp.copy(), np.flatnonzero(terms.found & (np.diff(self.sequences.first) > 1)).tolist()
        tasks = [(self.chains[p], evaluation.values, terms.logp[p]) for p in pieces]
        try:
            for p, own in zip(pieces, self.workers.map(Chain.forecasts, tasks, local=True), strict=True):
                logp[self.sequences.steps(p)] = own
        except TooLarge:
            warn(
                "The log-likelihood is exact, but its division among the intervals needs too many states, and is only "
                "rough. The method 'frem' estimates those terms.",
                UserWarning,
            )
        return replace(steps, logp=logp)

    def _slope(self, values: np.ndarray, *, checked: bool) -> Evaluation:
        if not self.chains:
            moments = LinearNoise(self.sequences).moments(values)
            self.chains = self.workers.map(
                Chain, [(self.sequences, p, values, moments) for p in range(len(self.count))], local=True
            )
        answers = self.workers.map(Chain.solve, [(chain, values, checked) for chain in self.chains], local=True)
        solutions, score, information = zip(*answers, strict=True)
        logp, means = (np.concatenate([getattr(one, name) for one in solutions]) for name in ("logp", "means"))
        first, none = self.sequences.first[:-1], np.zeros(len(logp))
        coefficients = self.sequences.coefficients(values).take(first)
        own = exact_contributions(np.add.reduceat(logp, first), np.add.reduceat(means, first), coefficients)
        contributions = replace(own, score=own.score + score, complete=own.complete + information)
        steps = Intervals(self.sequences.piece, logp, none, none, none + np.inf, np.hsplit(means, 2)[0])
        return Solved(values, contributions, self.count, steps)
