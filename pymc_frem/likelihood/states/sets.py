"""The sets of states of one piece of the data, and how they are grown: forward, one interval after another.

Each interval's set is made for the filter, that is, for the measurements up to its end. If later measurements favour
what the filter found unlikely, the set's `strictness` is lowered and the piece is grown again.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import TooLarge
from pymc_frem._interrupts import halt_flag
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.starts.first_state import ParametricLaw, Start
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states import growth
from pymc_frem.kernels.states.state_sets import Step
from pymc_frem.kernels.states.uniformization import solver_address

_FIRST_ROOM = 512  # states for which a search first makes room
_STRICTER = 1e-25  # the factor on the losses of earlier sets when none of their states leads on to a measurement
_STRICTEST = 1e-280
_ATTEMPTS = 4  # to find a path, each with stricter sets
_CHEAP_IN_ALL = 1e6  # the work, a few milliseconds, up to which precision is as good as free


class NoPath(Exception):
    """No state leads to the measurement in the row `args[0]` of the series."""


@dataclass(frozen=True, eq=False)
class Sets:
    """A piece's sets. The first gate holds the states `entries`, and each later one the exits of the set before it."""

    grown: tuple[growth.Grown, ...]  # one for each step
    entries: np.ndarray  # (n, species)
    prior: np.ndarray  # (n,) the log of each entry's chance, before anything is measured
    edge: np.ndarray  # (n,) the entries beyond which the start's distribution goes on
    strictness: np.ndarray  # (1 + steps,) a factor on the loss allowed at the start, and in each set
    work: float
    varying: ParametricLaw | Stationary | None  # the part of the entries' chances that `prior` leaves out

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for grown in self.grown for part in grown)


@dataclass(frozen=True)
class Job:
    """One piece whose sets are to be grown, with the parameters in each of the QUAD lanes as the kernels take them."""

    rows: range  # of the series, at the ends of the piece's steps
    values: np.ndarray  # (QUAD, parameters)
    arguments: np.ndarray  # (steps, QUAD, species, 3) of the noise
    rates: np.ndarray  # (steps, slices, J + K, QUAD) the coefficients
    old: Sets | None  # to begin from
    most: float  # that a solution may cost
    spent: np.ndarray = field(default_factory=lambda: np.zeros(1))  # the kernel adds its work to this


class Outcome(NamedTuple):
    sets: Sets | TooLarge | NoPath
    spent: float


class Grower:
    """Grows sets for the pieces of a problem, with at most the loss `loosest` in each."""

    def __init__(self, problem: Problem, loosest: float) -> None:
        series = problem.series
        kinetics = problem.series.kinetics
        self.series = series
        self.loosest = loosest
        self._rows = problem.rows
        self._intervals = problem.intervals
        self.cheap = float(np.clip(_CHEAP_IN_ALL / len(problem.rows), growth.CHEAP / 10, growth.CHEAP))
        self._step = np.zeros(len(series.time), int)
        self._spans = problem.intervals.schedule.length
        self._step[problem.rows] = np.arange(len(problem.rows))
        self._slices = problem.intervals.slices
        self._jumps = kinetics.jumps.astype(float)
        self._known = series.known
        # A count that moves one way only cannot come back from beyond its next exact measurement.
        bounded = series.exact[:, None] & (kinetics.one_way * np.array([[-1], [1]]) > 0)
        y = series.values[:, None]
        self._boxes = np.where(bounded, y, np.stack([kinetics.floor, np.full(len(kinetics.floor), np.inf)]))

    def stricter(self, loosest: float) -> "Grower":
        """Return a grower for a smaller loss, as far as any is aimed at."""
        other = copy.copy(self)
        other.loosest = max(loosest, growth.CHEAP_LOSS)
        return other

    def allowed_loss(self, work: np.ndarray) -> np.ndarray:
        """The loss that sets of this `work` aim at."""
        return np.minimum(self.loosest, growth.CHEAP_LOSS * np.maximum(1.0, work / self.cheap) ** 2)

    def grow(self, job: Job) -> Sets:
        """Grow one piece's sets. If none of their states leads on to a measurement, make the earlier ones larger."""
        first_row = job.rows[0]
        strictness = np.ones(len(job.rows) + 1) if job.old is None else job.old.strictness.copy()
        start = None if self._known[first_row - 1] else self.series.start(first_row - 1)
        for attempt in range(_ATTEMPTS - 1):
            try:
                return self._forward(job, start, strictness)
            except NoPath as failure:
                earlier = failure.args[0] - first_row + 1
                if earlier == 1 and start is None:
                    raise
                strictness[:earlier] = np.maximum(strictness[:earlier] * _STRICTER ** (1 + 3 * attempt), _STRICTEST)
        return self._forward(job, start, strictness)

    def grow_each(self, jobs: list[Job], insist: bool) -> list[Outcome]:
        """Do one task, here or on a worker. It ends at a piece with no path, or if we `insist` at one too large."""
        outcomes = []
        for job in jobs:
            try:
                outcomes.append(Outcome(self.grow(job), job.spent.item()))
            except (TooLarge, NoPath) as failure:
                outcomes.append(Outcome(failure, job.spent.item()))
                if insist or isinstance(failure, NoPath):
                    break
        return outcomes

    def rejoined(self, first_step: int, sets: Sets) -> Sets:
        """Give sets from another process this one's law of their start, since pieces are grouped by its identity."""
        if sets.varying is None:
            return sets
        return replace(sets, varying=self.series.start(self._rows[first_step] - 1).varying)

    def refuse_beyond_tails(self, first_step: int, sets: Sets, values: np.ndarray) -> None:
        """Raise an error if the data lean on the edge of a start, and no more of its counts can be listed."""
        start = self.series.start(self._rows[first_step] - 1)
        for s, counts in enumerate(sets.entries.T[: len(start.priors)]):
            start.refuse_beyond_tails(values, s, counts, sets.edge)

    def _forward(self, job: Job, start: Start | None, strictness: np.ndarray) -> Sets:
        rows = job.rows
        if start is None:
            first = self.series.values[rows[0] - 1 : rows[0]], np.zeros(1), np.zeros(1, bool)
            chance = np.zeros((1, QUAD))
        else:
            first, chance = self._first_states(start, job, strictness[0])
        entries = first[0]
        by_step = []
        work = 0.0
        for k, row in enumerate(rows):
            entries = self._intervals.entered(self._step[row], entries)
            allowance = (job.most - work) / (1 + (len(rows) - 1 - k) / 2)  # a hopeless piece is given up early
            grown, chance, step_work = self._grow_set(job, k, entries, chance, strictness[k + 1], allowance)
            by_step.append(grown)
            entries = grown.states[grown.exits]
            work = work + step_work
        return Sets(tuple(by_step), *first, strictness, work, start.varying if start else None)

    def _first_states(self, start: Start, job: Job, strictness: float) -> tuple[tuple, np.ndarray]:
        """The entries with their priors and edge, and their log chances (n, QUAD) given the opening measurement."""
        if (listed := start.listed(job.values[0], 1e-2 * strictness * min(self.loosest, 1e-8))) is None:
            raise TooLarge(f"`initial` allows more than {_limits.EXACT_STATES:,} states")
        logs = [start.measurement.log_probability(values, start.opening, listed[0]) for values in job.values]
        chance = np.column_stack(logs) + (listed[1] + start.log_varying(job.values[0], listed[0]))[:, None]
        return listed, chance - np.maximum(np.logaddexp.reduce(chance, axis=0), -1e300)

    def _grow_set(
        self, job: Job, k: int, entries: np.ndarray, chance: np.ndarray, strictness: float, most: float
    ) -> tuple[growth.Grown, np.ndarray, float]:
        """Grow the set of a job's step k. Return it with the log of the filter at its exits, and a solution's work."""
        series = self.series
        row = job.rows[k]
        known = entries[:0] if job.old is None else job.old.grown[k].states
        number = self._step[row]
        reactions = len(self._jumps)
        spans = self._spans[number, : self._slices[number]].copy()
        rates = job.rates[k, : self._slices[number]]
        y = series.values[row]
        inner = rates[:, reactions:, 0].copy()
        firings = spans @ rates[:, :reactions].max(axis=2)
        noise = series.measurement.kinds, job.arguments[k].copy(), y
        goal = (
            y
            if self._known[row]
            else np.maximum(series.measurement.suggested(job.arguments[k, 0], y), series.kinetics.floor)
        )
        step = Step(series.kinetics.forward, inner, self._jumps, firings, firings > 0.0, self._boxes[row], goal, *noise)
        room = _FIRST_ROOM + 4 * (len(known) + len(entries))
        while True:
            status, grown, filtered, work = growth.grow(
                solver_address(),
                step,
                rates.copy(),
                spans,
                entries,
                chance,
                known,
                self.loosest,
                self.cheap,
                strictness,
                most,
                room,
                job.spent,
                halt_flag(),
            )
            if status == growth.GROWN:
                return grown, filtered, work
            if status == growth.NO_PATH:
                raise NoPath(row)
            if status == growth.INVALID:
                series.kinetics.refuse_state(grown.states[np.isnan(grown.g).any(axis=1).argmax()], inner=inner)
            # Each state costs at least two entries of the chain for each event of the interval.
            events = (
                np.nan_to_num(series.kinetics.factors(entries[[chance[:, 0].argmax()]], inner[0])[0]).clip(0) @ firings
            )
            each = max(events + 12, self._jumps.size / 2)  # and listing it costs a look at each count of each neighbour
            largest = min(_limits.EXACT_STATES, _limits.EXACT_HELD / 4 / reactions, 3 * most / each)
            if status == growth.TOO_COSTLY or room >= largest:
                raise TooLarge.at(series.describe(row))
            room = int(min(8 * room, largest + 1))
            known = grown.states if work else known


def tightened(sets: Sets, excess: np.ndarray) -> Sets:
    """The same sets, to be grown again with their losses lower by the factors `excess` (1 + steps,), and a margin."""
    stricter = sets.strictness / np.where(excess > 1.0, 10.0 * np.minimum(excess, 1e100) ** 1.5, 1.0)
    stricter[0] *= sets.strictness[0] if excess[0] > 1.0 else 1.0  # the data may lie very far out in a start's tail
    return replace(sets, strictness=np.maximum(stricter, _STRICTEST))
