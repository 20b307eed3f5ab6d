"""The state engine for snapshots, which solves each cohort once where its parent would solve each piece.

A cohort's set is the union of the sets that the parent grows for a few of its pieces: those that it serves worst. One
lane reflects at the set's edge, and each piece's loss is what that adds to its chance.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import TooLarge
from pymc_frem._rows import even_sample
from pymc_frem._workers import IN_PLACE, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states.growth import CHEAP, CHEAP_LOSS
from pymc_frem.likelihood.differences import DIFFERENCE_STEP
from pymc_frem.likelihood.engine import OUT_OF_REACH, ByPiece, Order
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation
from pymc_frem.likelihood.snapshots.census import LEAST_CHANCE, Backward, Census, Forward
from pymc_frem.likelihood.snapshots.cohorts import Cohort, cohorts_of
from pymc_frem.likelihood.states.batch import Answer
from pymc_frem.likelihood.states.engine import ABSORBING, CHECKING, EXACT_LOSS, MasterEquation, in_all_lanes, in_lanes
from pymc_frem.likelihood.states.sets import Sets
from pymc_frem.likelihood.states.solution import REFLECTING, WORK_AN_EVENT, Solution, Solved
from pymc_frem.network.laws.coefficients import Sums

_ROUNDS = 24  # of growing and solving; the pieces that lend their sets double in each
_FIRST_TAIL = 1e-15  # at which the start's distribution is cut off
_DEEPER = 1e-15  # and the factor on that, when cells lean on it
_WASTEFUL = 4.0  # the factor by which a set's work may move, either way, before it is made afresh
_BOTH_WAYS = 1.8  # the work of the way forward and back, in units of one solution
_FOR_FIRINGS = 1e9  # the work up to which each piece is solved by itself at the end, for its expected firings


class _Counted(NamedTuple):
    """A cohort's set, with the work that it was made for."""

    census: Census
    work: float


class Snapshots(MasterEquation):
    """It works as its parent does for values that differ by piece, and for good if sharing fails at the first try."""

    def __init__(
        self, problem: Problem, cohorts: list[Cohort], workers: Workers, *, loss: float, allowance: np.ndarray | None
    ) -> None:
        super().__init__(problem, workers, loss=loss, allowance=allowance)
        self._cohorts = cohorts
        self._has_shared = False

    def _forget(self) -> None:
        super()._forget()
        self._counted: dict[int, _Counted] = {}

    def _shares(self, lanes: np.ndarray) -> bool:
        return bool(self._cohorts) and len(lanes) == 1 and bool(self.active.all())

    def prepare(self, values: np.ndarray) -> float:
        if values.ndim == 1 and self._shares(in_all_lanes(values)):
            return sum(counted.work for counted in self._counted.values())
        return super().prepare(values)

    def tighten(self, factor: float) -> bool:
        if not self._counted:
            return super().tighten(factor)
        loss = None if self._informed is None else self._informed.truncation / self.problem.count.sum()
        if loss is None or min(loss, self._grower.loosest) <= CHEAP_LOSS:
            return False
        self._grower = self._grower.stricter(min(loss, self._grower.loosest) * factor)
        self._informed = None
        return True

    def _checked(self, lanes: np.ndarray, *, apart: bool = False) -> Solution:
        if self._shares(lanes):
            try:
                solution = self._assembled([self._served(c, lanes[0]) for c in range(len(self._cohorts))])
            except TooLarge:
                if self._has_shared:  # then these rates are far from those that suit the data
                    raise
                self._cohorts, self._counted = [], {}
            else:
                self._has_shared = True
                return solution
        return super()._checked(lanes, apart=apart)

    def _solve(self, lanes: np.ndarray, reflect: np.ndarray) -> Solution:
        if not self._shares(lanes):
            return super()._solve(lanes, reflect)
        parts = []
        for c in range(len(self._cohorts)):
            ahead = self._forward(census := self._counted[c].census, lanes[0], reflect, np.inf)
            parts.append((ahead, census.backward(lanes[0], reflect, ahead)))
        return self._assembled(parts)

    def _forward(self, census: Census, lanes: np.ndarray, reflect: np.ndarray, most: float) -> Forward:
        ahead = census.forward(lanes, reflect, most)
        self.budget.charge(_BOTH_WAYS * ahead.work / WORK_AN_EVENT, 0)
        return ahead

    def _most_for(self, cohort: Cohort) -> float:
        """Return the work that one solution of a cohort may take."""
        most = min(_limits.EXACT_WORK * len(cohort.pieces), _limits.EXACT_TOTAL_WORK)
        most = most if self.allowance is None else min(most, self.allowance[cohort.pieces].sum())
        usual = max((counted.work for counted in self._counted.values()), default=np.inf)
        return min(most, max(self.remaining * WORK_AN_EVENT / QUAD, _WASTEFUL * usual))

    def _served(self, c: int, lanes: np.ndarray) -> tuple[Forward, Backward]:
        """Solve cohort c on a set that loses little enough."""
        cohort = self._cohorts[c]
        if self.remaining < 0:
            raise TooLarge("the rates are too far from those of the fit for the work that is left")
        if (old := self._counted.get(c)) is not None:
            try:
                ahead = self._forward(old.census, lanes, CHECKING, _WASTEFUL * max(old.work, 10 * CHEAP))
            except TooLarge:
                old = None
            else:
                old = None if old.work > _WASTEFUL * max(ahead.work, 10 * CHEAP) else old
        census = old.census if old else self._census(cohort, lanes[0], _FIRST_TAIL, cohort.seen[:0])
        allowed = max(self._grower.loosest * cohort.count.sum(), self._tolerated)
        is_relisted = old is None
        for turn in range(_ROUNDS):
            if turn or old is None:
                ahead = self._forward(census, lanes, CHECKING, self._most_for(cohort))
            with np.errstate(invalid="ignore"):
                loss = np.nan_to_num(cohort.count * (ahead.logp[:, REFLECTING] - ahead.logp[:, 0]), nan=np.inf)
            is_lost = ~np.isfinite(ahead.logp[:, 0]).all()
            behind = None if is_lost or loss.sum() > allowed else census.backward(lanes, CHECKING, ahead)
            if behind is not None and behind.at_edge <= allowed:
                self._counted = self._counted | {c: old if old and not turn else _Counted(census, ahead.work)}
                return ahead, behind
            tail, reached = census.tail, census.reached
            if behind is None:
                reached = np.vstack([reached, *self._lent(cohort, lanes, loss, 2**turn)])
            if behind is not None or is_lost:
                tail = max(tail * _DEEPER**is_relisted, LEAST_CHANCE)
                is_relisted = True
            grown = self._census(cohort, lanes[0], tail, reached)
            if len(grown.states) == len(census.states) and len(grown.listed[0]) == len(census.listed[0]) and turn:
                break
            census = grown
        raise TooLarge("the states that matter to the snapshots keep growing")

    def _census(self, cohort: Cohort, values: np.ndarray, tail: float, reached: np.ndarray) -> Census:
        if (listed := cohort.start.listed(values, tail)) is None:
            raise TooLarge(f"`initial` allows more than {_limits.EXACT_STATES:,} states")
        return Census(cohort, listed, tail, reached)

    def _lent(self, cohort: Cohort, lanes: np.ndarray, loss: np.ndarray, most: int) -> list[np.ndarray]:
        """Grow the sets of up to so many pieces that lose much, the furthest out first, and return their states."""
        size = np.nansum(np.abs(cohort.seen), axis=1) + np.nan_to_num(cohort.taken / (cohort.taken.max() + 1))
        worst = np.flatnonzero(loss >= min(loss.max(), 1e300) / 100)
        worst = worst[np.lexsort((-size[worst], -np.minimum(loss[worst], 1e300)))]
        pieces = cohort.pieces[worst[even_sample(len(worst), most)]].tolist()
        states = []
        for p, job in zip(pieces, self._jobs(in_all_lanes(lanes[0]), dict.fromkeys(pieces)), strict=True):
            sets = self._accepted(p, self._grower.grow_each([replace(job, most=self._most_for(cohort))], True)[0])
            if not isinstance(sets, Sets):
                raise sets
            states += [grown.states for grown in sets.grown]
        return states

    def _assembled(self, parts: list[tuple[Forward, Backward]]) -> Solution:
        """Make a solution of the cohorts' parts. Only their totals are known, so the cells share those evenly."""
        problem = self.problem
        steps = len(problem.rows)
        logp, loss = np.zeros((2, steps, QUAD))
        work = np.zeros(steps)
        share = np.zeros((steps, len(parts)))
        for c, (cohort, (ahead, behind)) in enumerate(zip(self._cohorts, parts, strict=True)):
            last = problem.first[cohort.pieces + 1] - 1
            share[last, c] = 1.0 / cohort.count.sum()
            logp[last] = ahead.logp
            with np.errstate(invalid="ignore"):
                gained = np.nan_to_num(ahead.logp[:, REFLECTING] - ahead.logp[:, 0], posinf=0.0)
            loss[last, REFLECTING] = np.maximum(gained, 0.0)
            loss[last, REFLECTING] += behind.at_edge * share[last, c]
            work[last] = _BOTH_WAYS * ahead.work / len(last)
        totals = zip(*((behind.score, *behind.sums) for _, behind in parts), strict=True)
        score, *sums = (np.tensordot(share, np.array(total), 1) for total in totals)
        answer = replace(Answer.empty(0), logp=logp, loss=loss, work=work, spent=work, measured_fisher=np.ones(1))
        return Solution(problem, np.arange(len(problem.count)), answer, score, Sums(*sums))

    def together(self, points: np.ndarray) -> list[ByPiece | None]:
        if points.ndim == 3 or not self._shares(points[:1]):
            return super().together(points)
        answers: list[ByPiece | None] = []
        for values in points:
            try:
                here = self._checked(in_all_lanes(values))
                if not self._shares(points[:1]):
                    return super().together(points)
                lost = float(here.repeats @ here.answer.loss[:, REFLECTING])
                answers.append(ByPiece(here.by_piece(here.answer.logp[:, 0]), self._scores(values), lost))
            except OUT_OF_REACH:
                answers.append(None)
        return answers

    def _scores(self, values: np.ndarray) -> np.ndarray:
        """Return each piece's own score, from differences of the way forward."""
        scores = np.empty((len(self.problem.count), len(values)))
        for some in in_lanes(np.arange(len(values))):
            [lanes] = in_all_lanes(values)
            lanes[1 + np.arange(len(some)), some] *= np.exp(DIFFERENCE_STEP)
            for c, cohort in enumerate(self._cohorts):
                logp = self._forward(self._counted[c].census, lanes, ABSORBING, np.inf).logp
                scores[np.ix_(cohort.pieces, some)] = (logp[:, 1 : 1 + len(some)] - logp[:, :1]) / DIFFERENCE_STEP
        return scores

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        """A snapshot's expected firings need a way back of its own, so they are NaN where that would take too long."""
        assert isinstance(evaluation, Solved)
        if not (self._counted and self._shares(evaluation.values.reshape(-1, evaluation.values.shape[-1]))):
            return super().intervals(evaluation)
        problem = self.problem
        answer = evaluation.solution.answer
        firings = np.zeros(evaluation.solution.sums.firings.shape)
        if problem.intervals.schedule.length.any():
            firings = self._firings(evaluation)
        cut_off = answer.loss[:, REFLECTING]
        return ByInterval.exact(problem.rows, problem.piece, "states", answer.logp[:, 0], firings, cut_off).for_data(
            problem
        )

    def _firings(self, evaluation: Solved) -> np.ndarray:
        work = sum(counted.work * len(counted.census.cohort.pieces) for counted in self._counted.values())
        if work < _FOR_FIRINGS:
            with suppress(*OUT_OF_REACH):
                return MasterEquation(self.problem).evaluate(evaluation.values, Order.SCORE).solution.sums.firings
        return np.full(evaluation.solution.sums.firings.shape, np.nan)


def state_engine(
    problem: Problem, workers: Workers = IN_PLACE, *, loss: float = EXACT_LOSS, allowance: np.ndarray | None = None
) -> MasterEquation:
    """Make the engine that solves the master equation for a problem."""
    if cohorts := cohorts_of(problem):
        return Snapshots(problem, cohorts, workers, loss=loss, allowance=allowance)
    return MasterEquation(problem, workers, loss=loss, allowance=allowance)
