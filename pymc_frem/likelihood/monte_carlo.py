"""What the Monte Carlo engines share: a budget of work, a stream of seeds, and paths allotted to each piece."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.data.series import Series
from pymc_frem.likelihood.allocation import LEAST_EFFECTIVE_SIZE, allot
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals

MOST_CUT_OFF = 1e-3  # the share of a probability that the cap on events may cut off, before the cap is raised
CAP_RAISE = 4.0  # the factor by which it is then raised
MOST_HEADROOM = CAP_RAISE**8  # past this a network is taken to explode, and a warning says what may be lost
_LEAST_BUDGET = 1.5e9  # in events: about half a minute on two cores
_BUDGET_PATHS = 3e4  # for each interval, which the default budget should afford
_EVENTS_UNSEEN = 20.0  # allowed in each interval beyond those that its change shows
_MANY_RATES = 40  # beyond which the budget no longer grows with them
_LARGE_CHANGE = 300  # in a count, from which the budget grows faster than the events


class MonteCarlo(ABC):
    """An engine that keeps what it has learnt about each piece (its proposal, its paths) from point to point.

    `_learnt` names the attributes that hold this. The methods without a docstring are those of `Likelihood`.
    """

    exact = False
    paths: np.ndarray
    _learnt: ClassVar[tuple[str, ...]]

    def __init__(self, count: np.ndarray, seed: Seed, budget: float, workers: Workers, meeting: float | None) -> None:
        self.count, self.seed, self.budget, self.workers, self.meeting = count, seed, budget, workers, meeting
        self.events, self.work, self._runs = 0, 0.0, 0
        self._forget()

    @abstractmethod
    def _forget(self) -> None:
        """Set everything in `_learnt` to its first value."""

    @property
    @abstractmethod
    def cost(self) -> np.ndarray:
        """The work that one path takes, for each piece."""

    @abstractmethod
    def aim(self, values: np.ndarray) -> None:
        """Make proposals for the parameters' `values`."""

    @abstractmethod
    def evaluate(self, values: np.ndarray) -> Evaluation: ...

    @abstractmethod
    def top_up(self, evaluation: Evaluation) -> Evaluation: ...

    @abstractmethod
    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation: ...

    @abstractmethod
    def trouble(self, evaluation: Evaluation) -> str | None: ...

    @abstractmethod
    def intervals(self, evaluation: Evaluation) -> Intervals: ...

    @property
    def ruled_out(self) -> bool:
        """Whether a rate of 0 has been shown to make the data impossible."""
        return False

    @property
    def remaining(self) -> float:
        return self.budget - self.work

    def grow(
        self,
        evaluation: Evaluation,
        loads: np.ndarray,
        most: float = 5.0,
        allowance: float = np.inf,
        least_size: float = LEAST_EFFECTIVE_SIZE,
    ) -> float:
        """Allot paths towards the goals behind `loads` (see `paths_needed`). Returns the factor by which work grows."""
        self.paths, _, growth = allot(evaluation.contributions, loads, self.remaining, most, allowance, least_size)
        return growth

    def tighten(self, factor: float) -> bool:
        return False

    def branch(self, seed: Seed, budget: float) -> Self:
        """Make an independent copy that knows what this one does, to work in its caller's thread or on the executor."""
        other = copy.copy(self)
        other.adopt(self, 0.0)
        other.seed, other.budget, other.events, other.work = seed, budget, 0, 0.0
        other.workers = self.workers.nested()
        return other

    def adopt(self, other: Self, work: float) -> None:
        """Take over what a branch has learnt, and pay for the `work` of all branches."""
        vars(self).update(other._knowledge())
        self.work += work

    def restart(self, work: float) -> None:
        self.budget = self.work + work
        self._forget()

    @contextmanager
    def exploring(self, work: float) -> Iterator[None]:
        budget, known = self.budget, self._knowledge()
        self.restart(work)
        try:
            yield
        finally:
            vars(self).update(known, budget=budget)

    def _knowledge(self) -> dict[str, Any]:
        """Take a snapshot of what has been learnt. Only plain arrays are changed in place, so only they are copied."""
        known = {name: getattr(self, name) for name in self._learnt}
        return {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in known.items()}

    def _next_seed(self) -> Seed:
        self._runs += 1
        return self.seed.child(self._runs)

    def _charge(self, contributions: Contributions) -> None:
        self.events += int(contributions.events.sum())
        self.work += float(contributions.work.sum())


def budget_for(series: Series, ends: np.ndarray | None = None) -> float:
    """Return the default budget: about half a minute on two cores, and more for data that show many events.

    It is for the intervals that end in these rows, by default all.
    """
    ends = series.ends if ends is None else ends
    changes = np.abs(series.values[ends] - series.values[ends - 1] * ~series.kinetics.counters)
    # Large counts need more paths as well as longer ones, since their halves seldom meet.
    events = np.nansum(changes * np.sqrt(np.clip(changes / _LARGE_CHANGE, 1.0, 100.0)))
    # Many rates have many weak combinations, each of which needs more paths.
    unseen = max(_EVENTS_UNSEEN, min(len(series.parameters), _MANY_RATES) ** 2 / 4)
    return max(_LEAST_BUDGET, _BUDGET_PATHS * float(events + unseen * len(changes)))
