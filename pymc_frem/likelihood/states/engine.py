"""The state engine: the likelihood from the master equation, on sets of states that follow the rates.

Each solution has four lanes. The first is at the point asked for. In the first solution of an evaluation the second
lane reflects at the sets' edges, and so measures what they lose; sets that lose too much are grown, and the solution is
repeated. All other lanes are at points nudged in one parameter, and the changes in their scores are the information.
"""

import copy
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import RuledOut, TooLarge
from pymc_frem._workers import IN_PLACE, Workers, split_into_tasks
from pymc_frem.data.feasibility.refusals import refuse_if_impossible
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.growth import CHEAP, CHEAP_LOSS
from pymc_frem.likelihood.costs import least_state_work
from pymc_frem.likelihood.engine import OUT_OF_REACH, ByPiece, Engine, Look, Order
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.nudges import NUDGE, information_from, nudge_basis, still_holds, with_information
from pymc_frem.likelihood.states.batch import Batch
from pymc_frem.likelihood.states.sets import Grower, Job, NoPath, Point, Sets, tightened
from pymc_frem.network.laws.coefficients import Sums

EXACT_LOSS = 3e-4  # that the sets of `fit_exact` aim to lose in all, in log-likelihood
_SLACK = 8.0  # how far a set's loss or its work may pass what it was grown for, as the rates move
_ROUGH_LOSS = 0.5  # the fall at one standard error; with more, the sets' edges could lead a climb astray
_TAIL = 1e-4  # of the loss allowed, at which a series is cut
_WORK_AN_EVENT = 10.0  # about as much of it takes as long as a simulated event
_TASK_WORK = 1e7  # about 30 ms
_SENT_WORK, _WORK_A_BYTE = 5e7, 5.0  # the least that is sent to an executor: for each local core, and for each byte
_GROWING = 5.0  # solutions that growing a set costs
_SERIES_COPIES = 5  # a message holds about this many arrays as large as the measurements
_EXPLORING, _EXPLORING_WORK = 4.0, 3e8  # a look elsewhere may be this much dearer, or have this work in all
TOGETHER = QUAD - 1  # points for which one set can be grown
_MANY_SPECIES = 4  # from which the size of a set is hard to predict, and a failed try is dear
_FIRST_WAVE, _FEW_GROWN = 3, 0.25  # pieces that are tried first, and the share of a wave that must succeed
_ROUNDS = 12  # of growing and solving, in one evaluation
_OFF = 1e-30  # sets are grown with this in place of a rate of 0, so that they exist even if it rules the data out
_ABSORBING, _CHECKING = np.zeros(QUAD, bool), np.arange(QUAD) == 1


@dataclass(frozen=True)
class Pass:
    """One solution of all pieces on states, in their order. The last axis of each array is the lane."""

    logp: np.ndarray  # (steps, QUAD)
    sums: Sums  # in the first lane
    score: np.ndarray  # (steps, parameters, QUAD)
    loss: np.ndarray  # (steps, QUAD)
    start_loss: np.ndarray  # (pieces,)
    work: np.ndarray  # (steps,)


@dataclass(frozen=True)
class Solved(Evaluation):
    pieces: np.ndarray  # the problem's pieces that were solved
    solution: Pass
    repeats: np.ndarray  # (steps,) how often each occurs in the data

    @property
    def solving_work(self) -> float:
        return float(self.solution.work.sum())

    @property
    def rough_cost(self) -> float:
        solutions = 1 + len(self.values) / (QUAD - 1)
        return solutions * self.solving_work / _WORK_AN_EVENT

    @property
    def score_truncation(self) -> np.ndarray:
        """The true score lies between those with absorbing and with reflecting edges, and nearer to the first."""
        return self.repeats @ (self.solution.score[..., 1] - self.solution.score[..., 0]) / 2


def in_lanes(points: np.ndarray) -> list[np.ndarray]:
    """Split `points` into runs that one solution can take."""
    return np.split(points, range(TOGETHER, len(points), TOGETHER))


class MasterEquation(Engine):
    """The likelihood of a problem's pieces, or of as many as cost at most their `allowance` (pieces,) a solution.

    Without an allowance, a piece that passes the limits raises TooLarge. With one it is left out of `active`.
    """

    def __init__(
        self,
        problem: Problem,
        workers: Workers = IN_PLACE,
        *,
        loss: float = EXACT_LOSS,
        allowance: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.workers = workers
        self.allowance = allowance
        self._grower = Grower(problem, min(max(loss / problem.count[problem.piece].sum(), CHEAP_LOSS), 1e-3))
        self.active = np.ones(len(problem.count), bool)
        self._shifting, self._grown_at = problem.series.kinetics.shifting, np.empty(0)
        self._measured = bool(problem.series.measurement.columns.size) or problem.series.start_varies
        self._ceiling = np.inf  # on the work of a step, in a fork
        self._tolerated = 0.0  # a loss in all, below which no set is grown again
        self._forget()

    def _forget(self) -> None:
        self._sets: dict[int, Sets] = {}
        self._batches: list[Batch] = []
        self._curved: Solved | None = None

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        """Unless `work` is infinite, the fork gives up on states that are far dearer than the present ones."""
        other = copy.copy(self)  # nothing here is changed in place
        other._ceiling = np.inf if work == np.inf else self._ceiling
        if work < np.inf and self._sets:
            usual = max(sets.work / len(sets.stages) for sets in self._sets.values())
            other._ceiling = max(_EXPLORING * usual, _EXPLORING_WORK / len(self.problem.rows))
        other._tolerated = _ROUGH_LOSS if look is Look.ROUGH else 0.0
        if look is Look.AFRESH:
            other._forget()
        return other

    def tighten(self, factor: float) -> bool:
        grower, latest = copy.copy(self._grower), self._curved
        if not isinstance(latest, Solved) or grower.loosest <= CHEAP_LOSS:
            return False
        loss = latest.solution.loss[:, 1]
        grower.loosest = max(min(grower.loosest, latest.repeats @ loss / latest.repeats.sum()) * factor, CHEAP_LOSS)
        stale = np.unique(self.problem.piece[self._steps(latest.pieces)[loss > grower.loosest]]).tolist()
        self._grower, self._curved = grower, None
        self._regrow(self._lanes(latest.values), {p: self._sets[p] for p in stale if p in self._sets})
        return bool(stale)

    def offer(self, pieces: np.ndarray, allowance: np.ndarray) -> None:
        """Try the `pieces` again at the next evaluation, under a new `allowance` for all."""
        self.active, self.allowance = self.active | pieces, allowance

    def prepare(self, values: np.ndarray) -> float:
        """Grow the sets that are missing, and return the work of one solution.

        `values` are (parameters,), or (1 or pieces, QUAD, parameters) for sets that serve the first three lanes.
        """
        lanes = values if values.ndim == 3 else self._lanes(values)
        if missing := [p for p in np.flatnonzero(self.active).tolist() if p not in self._sets]:
            least = least_state_work(self.problem, np.where((mean := lanes[:, 0].mean(axis=0)) > 0, mean, _OFF))
            if hopeless := [p for p in missing if least[p] > 0 and least[p] > self._most(p)]:
                row = self.problem.rows[self.problem.first[hopeless[0]]]
                self._give_up(hopeless, TooLarge.at(self.problem.series.describe(row)))
            self._grow_in_waves(lanes, [p for p in missing if self.active[p]], least)
        return sum(sets.work for sets in self._sets.values())

    def _grow_in_waves(self, lanes: np.ndarray, pieces: list[int], least: np.ndarray) -> None:
        """Grow the most hopeful pieces first. A failure costs a whole allowance, so a wave of them ends the tries."""
        size = len(pieces)
        if self.allowance is not None and len(self.problem.series.kinetics.species) >= _MANY_SPECIES:
            pieces, size = sorted(pieces, key=lambda p: least[p] / max(self._most(p), 1.0)), _FIRST_WAVE
        while pieces:
            wave, pieces, size = pieces[:size], pieces[size:], 3 * size
            self._regrow(lanes, dict.fromkeys(sorted(wave)))
            if pieces and self.active[wave].mean() < _FEW_GROWN:
                self._give_up(pieces, TooLarge("intervals like these need too many states"))
                break

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Solved:
        """`values` may also have a row for each piece, if no curvature is wanted."""
        count, lanes = values.shape[-1], self._lanes(values)
        curvature = order == Order.INFORMATION
        curved = self._curved if curvature and still_holds(self._curved, values) else None
        simple = self.problem.series.parameters.simple
        nudged = np.arange(count if curvature and curved is None and simple else 0)
        lanes[:, 2 + np.arange(len(nudged[:2])), nudged[:2]] *= np.exp(NUDGE)
        found = self._checked(lanes)
        here = self._evaluation(values, found)
        if not curvature or not here.possible or not len(here.pieces):
            return here
        if curved is not None and np.array_equal(curved.pieces, here.pieces):
            return with_information(here, curved.information)
        changes = list(self._changes(found)[1:][: len(nudged)])
        basis = nudge_basis(here)
        while len(changes) < count:
            lanes, nudged = self._lanes(values), np.arange(len(changes), count)[: QUAD - 1]
            lanes[:, 1 : 1 + len(nudged)] *= np.exp(NUDGE * basis.T[nudged])
            changes += list(self._changes(self._solve(lanes, _ABSORBING))[: len(nudged)])
        self._curved = with_information(here, information_from(np.array(changes), basis))
        return self._curved

    def together(self, points: np.ndarray) -> list[ByPiece | None]:
        """Solve at up to TOGETHER `points` in the lanes of one solution. Return nothing if that cannot serve them."""
        if points.ndim == 2 and self.active.all():
            with suppress(*OUT_OF_REACH):
                found = self._checked(np.resize(points, (1, QUAD, points.shape[1])), True)
                if self.active.all():
                    logp = np.add.reduceat(found.logp, self.problem.first[:-1])
                    score = np.add.reduceat(found.score, self.problem.first[:-1])
                    lost = self._weight @ found.loss
                    return [ByPiece(logp[:, k], score[..., k], float(lost[k])) for k in range(len(points))]
        return []

    def by_piece(self, points: np.ndarray, tolerance: float, work: float) -> list[ByPiece | None]:
        roaming = self.fork(work)  # sets that were grown for a far point would make all later ones dear
        answers: list[ByPiece | None] = []
        for some in in_lanes(points):
            answers += roaming.together(some) or Engine.by_piece(roaming, some, tolerance, work)
        return answers

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Solved)
        if evaluation.possible:
            return None
        row = self.problem.rows[self._steps(evaluation.pieces)[evaluation.solution.logp[:, 0].argmin()]]
        return f"These rates cannot give the measurement at {self.problem.series.describe(row)}."

    def intervals(self, evaluation: Evaluation) -> Intervals:
        assert isinstance(evaluation, Solved)
        problem, pieces, found = self.problem, evaluation.pieces, evaluation.solution
        lengths = np.diff(problem.first)[pieces]
        logp, piece = found.logp[:, 0].copy(), np.repeat(np.arange(len(pieces)), lengths)
        if lengths.max() > 1 and evaluation.possible:
            # The total needs only the states that all the data favour, and each term those that its past does.
            wider = self.fork(np.inf)
            wider.allowance = None
            lanes = self._lanes(evaluation.values)
            wider._regrow(lanes, {p: self._sets.get(p) for p in pieces[lengths > 1].tolist()})
            logp = wider._solve(lanes, _ABSORBING).logp[:, 0]
            logp[np.cumsum(lengths) - 1] += evaluation.contributions.logp - np.bincount(piece, logp)
        position = np.full(len(problem.rows), -1)
        position[self._steps(pieces)] = np.arange(len(logp))
        own, rows = position[problem.step_of_interval], problem.series.ends
        own, rows, none = own[own >= 0], rows[own >= 0], np.zeros((own >= 0).sum())
        firings, engine = found.sums.firings[own], np.full(len(own), "states")
        return Intervals(rows, piece[own], engine, logp[own], none, none, none + np.inf, found.loss[own, 1], firings)

    def _lanes(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(np.atleast_2d(values)[:, None], QUAD, axis=1)

    def _steps(self, pieces: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.problem.piece, pieces))

    @property
    def _weight(self) -> np.ndarray:
        """How often each step of the active pieces occurs in the data."""
        return self.problem.count[self.problem.piece[self.active[self.problem.piece]]]

    def _changes(self, found: Pass) -> np.ndarray:
        """The fall (QUAD - 1, parameters) in the score from the first lane to each other, for a unit of nudge."""
        return np.einsum("s,spl->lp", self._weight, found.score[..., :1] - found.score[..., 1:]) / NUDGE

    def _evaluation(self, values: np.ndarray, found: Pass) -> Solved:
        pieces, size = np.flatnonzero(self.active), values.shape[-1]
        first = np.cumsum(np.append(0, np.diff(self.problem.first)[pieces]))[:-1]
        logp, firings, expected, score, complete, lost = (
            np.add.reduceat(part, first) if len(first) < len(part) else part
            for part in (found.logp[:, 0], *found.sums[:4], found.loss[:, 1])
        )
        none, flat = np.zeros(len(pieces)), np.broadcast_to(0.0, (len(pieces), size, size))
        coupling = (
            flat
            if (self.problem.series.parameters.simple and not self._measured) or not len(first)
            else np.add.reduceat(found.sums.coupling, first)
        )
        contributions = Contributions(
            logp, none, none, none, none, none, lost, firings, expected, score, complete, coupling, flat, flat
        )
        return Solved(
            values,
            contributions,
            self.problem.count[pieces],
            self.problem.series.parameters,
            pieces,
            found,
            self._weight,
        )

    def _checked(self, lanes: np.ndarray, apart: bool = False) -> Pass:
        """A solution on sets that lose little enough: in a reflecting lane, or in every lane if they are `apart`."""
        problem, still = self.problem, lanes if apart else np.repeat(lanes[:, :1], QUAD, axis=1)
        reflect, judged = (_ABSORBING, slice(None)) if apart else (_CHECKING, slice(1, 2))
        if self._shifting and not np.array_equal(self._grown_at, still):  # the sets may lack ways that are now open
            self._sets, self._batches, self._grown_at = {}, [], still
        fresh = set(np.flatnonzero(self.active).tolist()) - set(self._sets)
        self.prepare(still)
        for _ in range(_ROUNDS):
            found, pieces = self._solve(lanes, reflect), np.flatnonzero(self.active)
            lost = self._weight @ found.loss[:, judged].max(axis=1) + found.start_loss.sum()
            if lost < self._tolerated and np.isfinite(found.logp[:, 0]).all():
                return found
            allowed = _SLACK * self._grower.allowed_loss(found.work)
            excess, start = (
                found.loss[:, judged].max(axis=1) / allowed,
                found.start_loss / (_SLACK * self._grower.loosest),
            )
            piece = np.searchsorted(pieces, problem.piece[self.active[problem.piece]])
            stale: dict[int, Sets | None] = {}
            dear = np.bincount(piece, np.isnan(found.logp[:, 0]), len(pieces)) > 0
            # A set that was made for far faster rates is made again too.
            spent = np.bincount(piece, found.work, len(pieces))
            wasteful = (spent > 10 * CHEAP) & (_SLACK * spent < [self._sets[p].work for p in pieces.tolist()])
            for k in np.flatnonzero((np.bincount(piece, excess > 1, len(pieces)) > 0) | (start > 1) | dear | wasteful):
                p, own = int(pieces[k]), excess[piece == k]
                if start[k] > 1:
                    self._grower.refuse_beyond_tails(problem.first[p], self._sets[p], lanes[p % len(lanes), 0])
                if dear[k] or wasteful[k]:
                    stale[p] = None
                else:
                    # A loss on entering a set can be the fault of the one before, which never listed the right states.
                    stale[p] = tightened(self._sets[p], np.append(start[k], own)) if p in fresh else self._sets[p]
            if not stale:
                return found
            fresh |= set(stale)
            self._regrow(still, stale)
        self._give_up(list(stale), TooLarge("the states that matter keep growing"))
        return self._solve(lanes, reflect)

    def _give_up(self, pieces: list[int], problem: TooLarge) -> None:
        if self.allowance is None:
            self._refuse_if_impossible(pieces[0])
            raise problem
        self.active = self.active & ~np.isin(np.arange(len(self.active)), pieces)
        self._sets, self._batches = {p: sets for p, sets in self._sets.items() if self.active[p]}, []

    def _most(self, piece: int) -> float:
        """The work that one solution of a piece may take when its sets are made."""
        steps = self.problem.first[piece + 1] - self.problem.first[piece]
        most = steps * min(_limits.EXACT_WORK, 3 * _limits.EXACT_TOTAL_WORK / len(self.problem.rows))
        most = min(most, self._ceiling * steps, np.inf if self.allowance is None else self.allowance[piece])
        return most * (_SLACK / 2 if piece in self._sets else 1.0)

    def _regrow(self, lanes: np.ndarray, stale: dict[int, Sets | None]) -> None:
        problem, pieces = self.problem, list(stale)
        if not pieces:
            return
        rates = np.stack([own.value for own in problem.coefficients_by_lane(lanes)], axis=-1)
        rates[:, :, : len(problem.series.kinetics.lines)] += _OFF
        arguments = problem.series.measurement.arguments(lanes)

        jobs, insist = [], self.allowance is None
        for p in pieces:
            steps = slice(problem.first[p], problem.first[p + 1])
            point = Point(lanes[p % len(lanes)], arguments[p % len(lanes)], rates[steps])
            jobs.append(Job(steps, point, stale[p], self._most(p)))
        # Small sets grow in less time than a thread takes to start on them, so the first piece shows which these are.
        first = self._accepted(pieces[0], self._grower.grow_each(jobs[:1], insist)[0])
        size = len(pieces) if isinstance(first, Sets) and first.work < CHEAP else -(-len(pieces) // 32)
        groups = [(self._grower, jobs[k : k + size], insist) for k in range(1, len(pieces), size)]
        work, sent = (first.work, first.nbytes) if isinstance(first, Sets) else (0.0, 0)
        sent = 2 * sent * len(pieces) + _SERIES_COPIES * problem.series.values.nbytes * len(groups)
        local = not self._worth_sending(_GROWING * work * len(pieces), sent)
        workers, answers = self.workers if len(groups) > 1 else IN_PLACE, {pieces[0]: first}
        with closing(workers.each(Grower.grow_each, groups, local=local)) as found:
            for p, own in zip(pieces[1:], chain.from_iterable(found), strict=True):
                answers[p] = self._accepted(p, own)
        self._sets, self._batches = self._sets | {p: own for p, own in answers.items() if isinstance(own, Sets)}, []
        if failed := {p: own for p, own in answers.items() if isinstance(own, TooLarge)}:
            self._give_up(list(failed), next(iter(failed.values())))
        if sum(stage.g.size for sets in self._sets.values() for stage in sets.stages) > _limits.EXACT_HELD:
            self._give_up(pieces, TooLarge("the sets of all intervals together pass the limit on memory"))

    def _accepted(self, piece: int, found: Sets | TooLarge | NoPath) -> Sets | TooLarge:
        """Return what was grown for a piece, or raise its failure if that ends the evaluation."""
        if isinstance(found, Sets):
            return self._grower.rejoined(self.problem.first[piece], found)
        if isinstance(found, TooLarge) and self.allowance is not None:
            return found
        self._refuse_if_impossible(piece)
        if isinstance(found, TooLarge):
            raise found
        raise RuledOut(
            f"No path of the network was found that gives the measurement at "
            f"{self.problem.series.describe(found.args[0])} after those before it. Check that row and `initial`."
        )

    def _worth_sending(self, work: float, size: int) -> bool:
        """Whether an executor would gain on this machine's cores, with `size` bytes going to and fro."""
        return work >= max(_SENT_WORK * self.workers.cores, _WORK_A_BYTE * size)

    def _refuse_if_impossible(self, piece: int) -> None:
        if self.problem.transitions is not None and piece < len(self.problem.transitions.count):
            refuse_if_impossible(self.problem.transitions, piece)

    def _batched(self) -> list[Batch]:
        if not self._batches and self._sets:
            pieces = np.flatnonzero(self.active)
            work = np.array([self._sets[p].work for p in pieces.tolist()])
            groups = split_into_tasks(work / np.clip(work.sum() / 4, _TASK_WORK / 20, _TASK_WORK))
            self._batches = [
                Batch(
                    self.problem, pieces[own], self._steps(pieces[own]), [self._sets[p] for p in pieces[own].tolist()]
                )
                for own in groups
            ]
        return self._batches

    def _solve(self, lanes: np.ndarray, reflect: np.ndarray) -> Pass:
        """Solve the active pieces at the values `lanes` (1 or pieces, QUAD, parameters)."""
        problem, batches, steps = self.problem, self._batched(), np.flatnonzero(self.active[self.problem.piece])
        coefficients = problem.coefficients_by_lane(lanes)
        rates = np.stack([own.value for own in coefficients], axis=-1)
        most = np.full(len(self.active), min(_limits.EXACT_WORK, self._ceiling))
        most = 2 * _SLACK * (most if self.allowance is None else np.minimum(most, self.allowance))[problem.piece]
        tail = _TAIL * self._grower.loosest
        tasks = [
            (own, lanes[own.pieces % len(lanes)][: len(lanes)], rates[own.steps], reflect, tail, most[own.steps])
            for own in batches
        ]
        local = not self._worth_sending(sum(own.work for own in batches), sum(own.nbytes for own in batches))
        answers = (self.workers if len(tasks) > 1 else IN_PLACE).map(Batch.solve, tasks, local=local)
        size = lanes.shape[2] * self._measured
        shapes = (QUAD,), (len(coefficients[0].counted), QUAD), (QUAD,), (), (size, QUAD), (size, size), ()
        logp, means, loss, work, noise, fisher, start_loss = (
            np.concatenate([np.empty((0, *shape)), *(answer[k] for answer in answers)])
            for k, shape in enumerate(shapes)
        )
        coefficients = coefficients if self.active.all() else [own.take(steps) for own in coefficients]
        sums = coefficients[0].sums(means[..., 0])
        score = np.stack([sums.score, *(coefficients[k].score(means[..., k]) for k in range(1, QUAD))], axis=-1)
        if size:
            heads, coupling = np.flatnonzero(np.diff(problem.piece[steps], prepend=-1)), np.array(sums.coupling)
            score[heads] += noise
            coupling[heads] += fisher * (1 - np.eye(size))
            sums.complete[heads] += np.diagonal(fisher, axis1=1, axis2=2)
            sums = sums._replace(score=score[..., 0], coupling=coupling)
        return Pass(logp, sums, score, loss, start_loss, work)
