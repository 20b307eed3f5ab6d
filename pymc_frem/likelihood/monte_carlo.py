"""What the Monte Carlo engines share: a stream of seeds, and paths allotted to each piece."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from pymc_frem._errors import TooLarge
from pymc_frem._workers import Seed, Workers
from pymc_frem.likelihood.allocation import allot
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.engine import Engine, Look
from pymc_frem.likelihood.evaluation import Contributions, Evaluation

MOST_CUT_OFF = 1e-3  # the share of a probability that the cap on events may cut off, before the cap is raised
CAP_RAISE = 4.0  # the factor by which it is then raised
MOST_HEADROOM = CAP_RAISE**8  # past this a network is taken to explode, and a warning says what may be lost
_FEWEST_PATHS = 500  # for each piece, that a pilot and an evaluation take together
_ALWAYS_AFFORDED = 1e8  # events, a few seconds


class MonteCarlo(Engine):
    """An engine that keeps what it has learnt about each piece (its proposal, its paths) from point to point."""

    paths: np.ndarray

    def __init__(self, count: np.ndarray, seed: Seed, budget: Budget, workers: Workers, meeting: float | None) -> None:
        super().__init__(budget)
        self.count = count
        self.seed = seed
        self.workers = workers
        self.meeting = meeting
        self._runs = 0
        self._forget()

    @abstractmethod
    def _forget(self) -> None:
        """Set all that is learnt to its first value."""

    @property
    @abstractmethod
    def cost(self) -> np.ndarray:
        """The work that one path takes, for each piece."""

    @abstractmethod
    def aim(self, values: np.ndarray) -> None:
        """Make proposals for the parameters' `values`."""

    @property
    def exact(self) -> bool:
        return False

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        self.paths, _, growth = allot(evaluation.contributions, loads, self.remaining)
        return growth

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        other = copy.copy(self)
        other.budget = self.budget.share(work)
        other.seed = self._next_seed()
        other._forget()
        return other

    def _refuse_too_fast(self, events: np.ndarray) -> None:
        """End a look elsewhere if paths of so many `events` would pass its whole budget, however few they were."""
        is_fork = self.budget.whole is not None
        if is_fork and _FEWEST_PATHS * events.sum() > max(self.budget.allowed, _ALWAYS_AFFORDED):
            raise TooLarge(f"one path through the data takes about {events.sum():.2g} events")

    def _next_seed(self) -> Seed:
        self._runs += 1
        return self.seed.child(self._runs)

    def _charge(self, contributions: Contributions) -> None:
        self.budget.charge(float(contributions.work.sum()), int(contributions.events.sum()))
