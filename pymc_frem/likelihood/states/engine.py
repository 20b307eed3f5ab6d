"""The state engine: the likelihood from the master equation, on sets of states that follow the rates.

Each solution has four lanes. The first is at the point asked for. In the first solution of an evaluation the second
lane reflects at the sets' edges, and so measures what they lose; sets that lose too much are grown, and the solution is
repeated. All other lanes are a finite difference away in one parameter, and their scores give the information.
"""

import copy
from contextlib import closing, suppress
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
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.costs import least_state_work
from pymc_frem.likelihood.differences import (
    DIFFERENCE_STEP,
    difference_basis,
    information_from,
    still_holds,
    with_information,
)
from pymc_frem.likelihood.engine import OUT_OF_REACH, ByPiece, Engine, Look, Order
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation
from pymc_frem.likelihood.states.batch import Answer, Batch
from pymc_frem.likelihood.states.sets import Grower, Job, Outcome, Sets, tightened
from pymc_frem.likelihood.states.solution import REFLECTING, WORK_AN_EVENT, Solution, Solved

EXACT_LOSS = 3e-4  # that the sets of `fit_exact` aim to lose in all, in log-likelihood
TOGETHER = QUAD - 1  # points for which one set can be grown
_SLACK = 8.0  # how far a set's loss or its work may pass what it was grown for, as the rates move
_ROUGH_LOSS = 0.5  # the fall at one standard error; with more, the sets' edges could lead a climb astray
_TAIL = 1e-4  # of the loss allowed, at which a series is cut
_TASK_WORK = 1e7  # about 30 ms
_SENT_WORK = 5e7  # the least that is sent to an executor, for each local core
_WORK_A_BYTE = 5.0  # and for each byte that travels
_GROWING = 5.0  # solutions that growing a set costs
_SERIES_COPIES = 5  # a message holds about this many arrays as large as the measurements
_EXPLORING = 4.0  # a look elsewhere may cost this many times as much
_LOOK_EVALUATIONS = 25  # as costly as the latest, which a look elsewhere may always make
_LOOK_WORK = 1e8  # or so much in events, a few seconds
_MANY_SPECIES = 4  # from which the size of a set is hard to predict, and a failed try is costly
_FIRST_WAVE = 3  # pieces that are then tried first
_FEW_GROWN = 0.25  # the share of a wave that must succeed
_ROUNDS = 12  # of growing and solving, in one evaluation
_OFF = 1e-30  # sets are grown with this in place of a rate of 0, so that they exist even if it rules the data out
ABSORBING = np.zeros(QUAD, bool)
CHECKING = np.arange(QUAD) == REFLECTING


def in_lanes(points: np.ndarray) -> list[np.ndarray]:
    """Split `points` into runs that one solution can take."""
    return np.split(points, range(TOGETHER, len(points), TOGETHER))


def in_all_lanes(values: np.ndarray) -> np.ndarray:
    return np.repeat(np.atleast_2d(values)[:, None], QUAD, axis=1)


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
        self.active = np.ones(len(problem.count), bool)
        self._grower = Grower(problem, min(max(loss / problem.count[problem.piece].sum(), CHEAP_LOSS), 1e-3))
        self._shifting = problem.series.kinetics.shifting
        self._running = problem.series.parameters.running(problem.intervals.schedule)
        self._grown_at = np.empty(0)
        self._ceiling = np.inf  # on the work of a step, in a fork
        self._tolerated = 0.0  # a loss in all, below which no set is grown again
        self._forget()

    def _forget(self) -> None:
        self._sets: dict[int, Sets] = {}
        self._batches: list[Batch] = []
        self._informed: Solved | None = None  # the latest evaluation for which the information was worked out

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        """Unless `work` is infinite, the fork gives up on states that cost far more than the present ones.

        It raises TooLarge once its solutions together have cost as much as so many simulated events.
        """
        other = copy.copy(self)  # nothing here is changed in place
        latest = 0.0 if self._informed is None else self._informed.rough_cost
        other.budget = Budget(max(work, _LOOK_EVALUATIONS * latest, _LOOK_WORK))
        if work == np.inf:
            other._ceiling = np.inf
        elif self._sets:
            usual = max(sets.work / len(sets.grown) for sets in self._sets.values())
            afforded = other.remaining * WORK_AN_EVENT / _LOOK_EVALUATIONS / _SLACK
            other._ceiling = max(_EXPLORING * usual, afforded / len(self.problem.rows))
        other._tolerated = _ROUGH_LOSS if look is Look.ROUGH else 0.0
        if look is Look.AFRESH:
            other._forget()
        return other

    def tighten(self, factor: float) -> bool:
        if (latest := self._informed) is None or self._grower.loosest <= CHEAP_LOSS:
            return False
        solution = latest.solution
        loss = solution.answer.loss[:, REFLECTING]
        mean_loss = solution.repeats @ loss / solution.repeats.sum()
        self._grower = grower = self._grower.stricter(min(self._grower.loosest, mean_loss) * factor)
        stale = np.unique(self.problem.piece[solution.steps[loss > grower.loosest]]).tolist()
        self._informed = None
        self._regrow(in_all_lanes(latest.values), {p: self._sets[p] for p in stale if p in self._sets})
        return bool(stale)

    def offer(self, pieces: np.ndarray, allowance: np.ndarray) -> None:
        """Try the `pieces` again at the next evaluation, under a new `allowance` for all."""
        self.active = self.active | pieces
        self.allowance = allowance

    def prepare(self, values: np.ndarray) -> float:
        """Grow the sets that are missing, and return the work of one solution.

        `values` are (parameters,), or (1 or pieces, QUAD, parameters) for sets that serve the first three lanes.
        """
        lanes = values if values.ndim == 3 else in_all_lanes(values)
        if missing := [p for p in np.flatnonzero(self.active).tolist() if p not in self._sets]:
            mean = lanes[:, 0].mean(axis=0)
            least = least_state_work(self.problem, np.where(mean > 0, mean, _OFF))
            if hopeless := [p for p in missing if least[p] > 0 and least[p] > self._most(p)]:
                self._give_up(hopeless, TooLarge.at(self.problem.intervals.describe(self.problem.first[hopeless[0]])))
            self._grow_in_waves(lanes, [p for p in missing if self.active[p]], least)
        return sum(sets.work for sets in self._sets.values())

    def _grow_in_waves(self, lanes: np.ndarray, pieces: list[int], least: np.ndarray) -> None:
        """Grow the most hopeful pieces first. A failure costs a whole allowance, so a wave of them ends the tries."""
        size = len(pieces)
        if self.allowance is not None and len(self.problem.series.kinetics.species) >= _MANY_SPECIES:
            pieces = sorted(pieces, key=lambda p: least[p] / max(self._most(p), 1.0))
            size = _FIRST_WAVE
        while pieces:
            wave, pieces = pieces[:size], pieces[size:]
            size *= 3
            self._regrow(lanes, dict.fromkeys(sorted(wave)))
            if pieces and self.active[wave].mean() < _FEW_GROWN:
                self._give_up(pieces, TooLarge("intervals like these need too many states"))
                break

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Solved:
        """`values` may also have a row for each piece, if no curvature is wanted."""
        size = values.shape[-1]
        wants_information = order == Order.INFORMATION
        earlier = self._informed if wants_information and still_holds(self._informed, values) else None
        # Differences along the axes need nothing from the first solution, and so take its two spare lanes.
        early = min(size, 2) if wants_information and earlier is None and self.problem.series.parameters.simple else 0
        lanes = in_all_lanes(values)
        lanes[:, 2 + np.arange(early), np.arange(early)] *= np.exp(DIFFERENCE_STEP)
        solution = self._checked(lanes)
        here = Solved.of(solution, values)
        if not (wants_information and here.possible and len(solution.pieces)):
            return here
        if earlier is not None and np.array_equal(earlier.solution.pieces, solution.pieces):
            return with_information(here, earlier.information)
        basis = difference_basis(here)
        falls = list(solution.falls[1 : 1 + early])
        while len(directions := basis.T[len(falls) :][: QUAD - 1]):
            lanes = in_all_lanes(values)
            lanes[:, 1 : 1 + len(directions)] *= np.exp(DIFFERENCE_STEP * directions)
            falls += list(self._solve(lanes, ABSORBING).falls[: len(directions)])
        self._informed = with_information(here, information_from(np.array(falls), basis))
        return self._informed

    def together(self, points: np.ndarray) -> list[ByPiece | None]:
        """Solve at up to TOGETHER `points` in the lanes of one solution. Return nothing if that cannot serve them."""
        if points.ndim == 2 and self.active.all():
            with suppress(*OUT_OF_REACH):
                solution = self._checked(np.resize(points, (1, QUAD, points.shape[1])), apart=True)
                if self.active.all():
                    logp = solution.by_piece(solution.answer.logp)
                    score = solution.by_piece(solution.score)
                    lost = solution.repeats @ solution.answer.loss
                    return [ByPiece(logp[:, k], score[..., k], float(lost[k])) for k in range(len(points))]
        return []

    def by_piece(self, points: np.ndarray, tolerance: float, work: float) -> list[ByPiece | None]:
        # Sets that were grown for a far point would make all later ones costly.
        roaming = self.fork(work * len(points))
        answers: list[ByPiece | None] = []
        for some in in_lanes(points):
            answers += roaming.together(some) or Engine.by_piece(roaming, some, tolerance, work)
        return answers

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Solved)
        if evaluation.possible:
            return None
        step = evaluation.solution.steps[evaluation.solution.answer.logp[:, 0].argmin()]
        return f"These rates cannot give the measurement at {self.problem.intervals.describe(step)}."

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        assert isinstance(evaluation, Solved)
        solution = evaluation.solution
        lengths = solution.lengths
        logp = solution.answer.logp[:, 0]
        piece = np.repeat(np.arange(len(lengths)), lengths)
        if lengths.max() > 1 and evaluation.possible:
            # The total needs only the states that all the data favour, and each term those that its past does.
            wider = self.fork(np.inf)
            wider.allowance = None
            lanes = in_all_lanes(evaluation.values)
            wider._regrow(lanes, {p: self._sets.get(p) for p in solution.pieces[lengths > 1].tolist()})
            logp = wider._solve(lanes, ABSORBING).answer.logp[:, 0]
            logp[np.cumsum(lengths) - 1] += evaluation.contributions.logp - np.bincount(piece, logp)
        steps = solution.steps
        cut_off = solution.answer.loss[:, REFLECTING]
        by_step = ByInterval.exact(self.problem.rows[steps], piece, "states", logp, solution.sums.firings, cut_off)
        return by_step.for_data(self.problem, steps)

    def _checked(self, lanes: np.ndarray, *, apart: bool = False) -> Solution:
        """Solve on sets that lose little enough: in a reflecting lane, or in every lane if they are `apart`."""
        grow_at = lanes if apart else np.repeat(lanes[:, :1], QUAD, axis=1)
        reflect = ABSORBING if apart else CHECKING
        if self._shifting and not np.array_equal(self._grown_at, grow_at):  # the sets may lack ways that are now open
            self._sets = {}
            self._batches = []
            self._grown_at = grow_at
        fresh = set(np.flatnonzero(self.active).tolist()) - set(self._sets)
        self.prepare(grow_at)
        for _ in range(_ROUNDS):
            if self.remaining < 0:
                raise TooLarge("the rates are too far from those of the fit for the work that is left")
            solution = self._solve(lanes, reflect)
            answer = solution.answer
            loss = answer.loss.max(axis=1) if apart else answer.loss[:, REFLECTING]
            lost = solution.repeats @ loss + answer.start_loss.sum()
            if lost < self._tolerated and np.isfinite(answer.logp[:, 0]).all():
                return solution
            if not (stale := self._stale(solution, loss, lanes, fresh)):
                return solution
            fresh |= set(stale)
            self._regrow(grow_at, stale)
        self._give_up(list(stale), TooLarge("the states that matter keep growing"))
        return self._solve(lanes, reflect)

    def _stale(
        self, solution: Solution, loss: np.ndarray, lanes: np.ndarray, fresh: set[int]
    ) -> dict[int, Sets | None]:
        """List the pieces whose sets must be grown again, with those to begin from. The `fresh` ones just have been."""
        answer = solution.answer
        excess = loss / (_SLACK * self._grower.allowed_loss(answer.work))
        start_excess = answer.start_loss / (_SLACK * self._grower.loosest)
        is_leaky = solution.by_piece((excess > 1).astype(int)) > 0
        was_cut_short = np.isnan(solution.by_piece(answer.logp[:, 0]))
        work = solution.by_piece(answer.work)
        made_for = np.array([self._sets[p].work for p in solution.pieces.tolist()])
        is_wasteful = (work > 10 * CHEAP) & (_SLACK * work < made_for)  # as it was made for far faster rates
        stale: dict[int, Sets | None] = {}
        for k in np.flatnonzero(is_leaky | (start_excess > 1) | was_cut_short | is_wasteful):
            p = int(solution.pieces[k])
            if start_excess[k] > 1:
                self._grower.refuse_beyond_tails(self.problem.first[p], self._sets[p], lanes[p % len(lanes), 0])
            if was_cut_short[k] or is_wasteful[k]:
                stale[p] = None
            elif p in fresh:  # a loss on entering a set can be the fault of the one before, which lacks some states
                steps = slice(solution.first[k], solution.first[k] + solution.lengths[k])
                stale[p] = tightened(self._sets[p], np.append(start_excess[k], excess[steps]))
            else:
                stale[p] = self._sets[p]
        return stale

    def _give_up(self, pieces: list[int], reason: TooLarge) -> None:
        if self.allowance is None:
            self._refuse_if_impossible(pieces[0])
            raise reason
        self.active = self.active & ~np.isin(np.arange(len(self.active)), pieces)
        self._sets = {p: sets for p, sets in self._sets.items() if self.active[p]}
        self._batches = []

    def _most(self, piece: int) -> float:
        """Return the work that one solution of a piece may take when its sets are made."""
        steps = self.problem.first[piece + 1] - self.problem.first[piece]
        most = steps * min(_limits.EXACT_WORK, 3 * _limits.EXACT_TOTAL_WORK / len(self.problem.rows), self._ceiling)
        most = most if self.allowance is None else min(most, self.allowance[piece])
        return most * (_SLACK / 2 if piece in self._sets else 1.0)

    def _most_a_step(self) -> np.ndarray:
        """Return the work (pieces,) at which solving a step is cut short, as its set was made for far other rates."""
        made_for = np.zeros(len(self.active))
        made_for[list(self._sets)] = [sets.work for sets in self._sets.values()]
        afforded = (self.budget.whole or self.budget).remaining * WORK_AN_EVENT / len(self.problem.rows)
        most = np.minimum(min(_limits.EXACT_WORK, self._ceiling), np.inf if self.allowance is None else self.allowance)
        return np.minimum(2 * _SLACK * most, np.maximum(afforded, _SLACK * np.maximum(made_for, 10 * CHEAP)))

    def _jobs(self, lanes: np.ndarray, stale: dict[int, Sets | None]) -> list[Job]:
        problem = self.problem
        rates = np.stack([lane.value for lane in problem.coefficients_by_lane(lanes, 0)], axis=-1)
        rates[:, :, : len(problem.series.kinetics.lines)] += _OFF * self._running[:, None, :, None]
        by_step = lanes if len(lanes) == 1 else lanes[problem.piece]
        arguments = np.stack([problem.intervals.measurement.arguments(by_step[:, k]) for k in range(QUAD)], axis=1)
        arguments = np.broadcast_to(arguments, (len(problem.rows), *arguments.shape[1:]))
        jobs = []
        for p, old in stale.items():
            steps = slice(problem.first[p], problem.first[p + 1])
            rows = range(problem.rows[steps][0], problem.rows[steps][-1] + 1)
            jobs.append(Job(rows, lanes[p % len(lanes)], arguments[steps], rates[steps], old, self._most(p)))
        return jobs

    def _regrow(self, lanes: np.ndarray, stale: dict[int, Sets | None]) -> None:
        if not (pieces := list(stale)):
            return
        jobs = self._jobs(lanes, stale)
        insist = self.allowance is None
        # Small sets grow in less time than a thread takes to start on them, so the first piece shows which these are.
        first = self._accepted(pieces[0], self._grower.grow_each(jobs[:1], insist)[0])
        size = len(pieces) if isinstance(first, Sets) and first.work < CHEAP else -(-len(pieces) // 32)
        groups = [(self._grower, jobs[k : k + size], insist) for k in range(1, len(pieces), size)]
        work, nbytes = (first.work, first.nbytes) if isinstance(first, Sets) else (0.0, 0)
        nbytes = 2 * nbytes * len(pieces) + _SERIES_COPIES * self.problem.series.values.nbytes * len(groups)
        local = not self._worth_sending(_GROWING * work * len(pieces), nbytes)
        workers = self.workers if len(groups) > 1 else IN_PLACE
        outcomes = {pieces[0]: first}
        with closing(workers.each(Grower.grow_each, groups, local=local)) as by_group:
            for p, outcome in zip(pieces[1:], chain.from_iterable(by_group), strict=True):
                outcomes[p] = self._accepted(p, outcome)
        self._sets = self._sets | {p: sets for p, sets in outcomes.items() if isinstance(sets, Sets)}
        self._batches = []
        if failed := {p: failure for p, failure in outcomes.items() if isinstance(failure, TooLarge)}:
            self._give_up(list(failed), next(iter(failed.values())))
        if sum(grown.g.size for sets in self._sets.values() for grown in sets.grown) > _limits.EXACT_HELD:
            self._give_up(pieces, TooLarge("the sets of all intervals together pass the limit on memory"))

    def _accepted(self, piece: int, grown: Outcome) -> Sets | TooLarge:
        """Pay for what was grown for a piece and return it, or raise its failure if that ends the evaluation."""
        outcome, spent = grown
        self.budget.charge(spent / WORK_AN_EVENT, 0)
        if isinstance(outcome, Sets):
            return self._grower.rejoined(self.problem.first[piece], outcome)
        if isinstance(outcome, TooLarge) and self.allowance is not None:
            return outcome
        self._refuse_if_impossible(piece)
        if isinstance(outcome, TooLarge):
            raise outcome
        raise RuledOut(
            f"No path of the network was found that gives the measurement at "
            f"{self.problem.series.describe(outcome.args[0])} after those before it. Check that row and `initial`."
        )

    def _worth_sending(self, work: float, nbytes: int) -> bool:
        """Tell whether an executor would gain on this machine's cores, with so many bytes going to and fro."""
        return work >= max(_SENT_WORK * self.workers.cores, _WORK_A_BYTE * nbytes)

    def _refuse_if_impossible(self, piece: int) -> None:
        if self.problem.transitions is not None and piece < len(self.problem.transitions.count):
            refuse_if_impossible(self.problem.transitions, piece)

    def _batched(self) -> list[Batch]:
        if not self._batches and self._sets:
            pieces = np.flatnonzero(self.active)
            work = np.array([self._sets[p].work for p in pieces.tolist()])
            groups = split_into_tasks(work / np.clip(work.sum() / 4, _TASK_WORK / 20, _TASK_WORK))
            self._batches = [
                Batch(self.problem, pieces[group], [self._sets[p] for p in pieces[group].tolist()]) for group in groups
            ]
        return self._batches

    def _solve(self, lanes: np.ndarray, reflect: np.ndarray) -> Solution:
        """Solve the active pieces at the values `lanes` (1 or pieces, QUAD, parameters)."""
        problem = self.problem
        batches = self._batched()
        coefficients = problem.coefficients_by_lane(lanes)
        rates = np.stack([lane.value for lane in coefficients], axis=-1)
        most = self._most_a_step()[problem.piece]
        tail = _TAIL * self._grower.loosest
        tasks = [
            (
                batch,
                lanes if len(lanes) == 1 else lanes[batch.pieces],
                rates[batch.steps],
                reflect,
                tail,
                most[batch.steps],
            )
            for batch in batches
        ]
        local = not self._worth_sending(sum(batch.work for batch in batches), sum(batch.nbytes for batch in batches))
        answers = (self.workers if len(tasks) > 1 else IN_PLACE).map(Batch.solve, tasks, local=local)
        answer = Answer.stack(answers) if answers else Answer.empty(len(coefficients[0].counted))
        self.budget.charge(float(answer.spent.sum()) / WORK_AN_EVENT, 0)
        if not self.active.all():
            coefficients = [lane.take(np.flatnonzero(self.active[problem.piece])) for lane in coefficients]
        informed = bool(reflect.any())  # only the solution that checks the sets becomes an evaluation
        return Solution.of(problem, np.flatnonzero(self.active), answer, coefficients, informed=informed)
