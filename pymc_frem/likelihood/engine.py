"""What every engine is: a log-likelihood that can be evaluated, made more precise, and forked for a look elsewhere.

A new engine writes `evaluate` and `intervals`. The other methods suit one that has no error and learns nothing from
point to point. `tests/likelihood/test_conformance.py` holds every engine to what the docstrings here promise.
"""

import copy
from abc import ABC, abstractmethod
from enum import Enum, IntEnum, auto
from typing import NamedTuple, Self

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut, TooLarge, warn
from pymc_frem.likelihood.allocation import LEAST_EFFECTIVE_SIZE
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation

OUT_OF_REACH = (InvalidLaw, RuledOut, TooLarge)  # what an engine raises at a point where it has no value
_MOST_ROUNDS = 40  # of adding paths; a backstop, as the tolerance or the budget ends them first


class Order(IntEnum):
    """How many derivatives are wanted. An engine may give more where they cost it nothing."""

    VALUE = 0
    SCORE = 1
    INFORMATION = 2


class Look(Enum):
    """What a fork is for."""

    NEARBY = auto()  # it keeps what is costly to learn, such as sets of states, and adapts it as usual
    ROUGH = auto()  # the same, but only the way to an optimum matters, so values may be a fraction of a unit too low
    FINE = auto()  # the same, but slight differences matter, so an exact engine raises TooLarge rather than simulate
    AFRESH = auto()  # it goes too far for any of that to help


class ByPiece(NamedTuple):
    """Each piece's own log-probability and score at one point, in the order of the problem's pieces."""

    logp: np.ndarray
    score: np.ndarray
    truncation: float = 0.0  # of their sum
    variance: np.ndarray | None = None  # of each logp, if paths were simulated
    noise: np.ndarray | None = None  # of each score, likewise


class Engine(ABC):
    """One way to compute a log-likelihood. Points are the parameters' values, and derivatives are in their logs."""

    highest = Order.INFORMATION  # that it can give; what lies beyond is NaN

    def __init__(self, budget: Budget | None = None) -> None:
        self.budget = budget or Budget()

    @property
    def exact(self) -> bool:
        """Whether the latest evaluation is free of Monte Carlo error."""
        return True

    @property
    def remaining(self) -> float:
        """The work left in the budget."""
        return self.budget.remaining

    @property
    def spent(self) -> float:
        """The work done so far by this engine and by its forks."""
        return self.budget.work

    @property
    def events(self) -> int:
        """The events simulated so far by this engine, by its forks, and by any that it is a fork of."""
        return self.budget.all_events

    def affords(self, work: float) -> bool:
        """Tell whether the budget allows one more evaluation, whose paths would take so much `work`."""
        return self.exact or self.remaining > work

    @abstractmethod
    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        """Compute the log-likelihood and its derivatives, with their errors."""

    @abstractmethod
    def intervals(self, evaluation: Evaluation) -> ByInterval:
        """Split the latest evaluation into a row for each interval."""

    def score_of(self, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """Return the score at the latest evaluation, and its errors. An engine with values alone takes differences."""
        return evaluation.score, np.sqrt(np.diag(evaluation.noise))

    def trouble(self, evaluation: Evaluation) -> str | None:
        """Say why the latest evaluation cannot be trusted, or return None if it can."""
        return None if evaluation.possible else "These rates cannot give the data."

    def voice_trouble(self, evaluation: Evaluation) -> None:
        """Warn of any `trouble` with the latest evaluation, or raise it if there is no likelihood."""
        if (fault := self.trouble(evaluation)) is not None:
            if not evaluation.possible:
                raise RuntimeError(fault)
            warn(fault)

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        """Return an engine for a look elsewhere, which may spend so much `work` and leaves this one's plans alone.

        If it simulates, it starts with few paths.
        """
        return copy.copy(self)

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        """Plan more paths, and return the factor by which the work of an evaluation grows.

        The `loads` (pieces, goals) are each piece's variance, as a share of what each goal allows in all.
        """
        return 1.0

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        """Improve the latest evaluation with the paths that have been planned since."""
        return evaluation

    def tighten(self, factor: float) -> bool:
        """Make what is cut off from now on smaller by this `factor`, and tell whether that is possible."""
        return False

    def wants_leaps(self, values: np.ndarray) -> bool:
        """Tell whether the leaping filter would serve better near these `values`, and may take this engine's place."""
        return False

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        """Bring the information of the latest evaluation to the nearby `values`, where that is cheap."""
        return evaluation

    def sharpen(self, values: np.ndarray, tolerance: float, order: Order = Order.SCORE) -> Evaluation:
        """Evaluate until the value's Monte Carlo error is within `tolerance`, or the budget ends."""
        here = self.evaluate(values, order)
        for _ in range(_MOST_ROUNDS):
            if not here.possible:
                break
            if here.mcse <= tolerance and here.contributions.effective_size.min() >= LEAST_EFFECTIVE_SIZE:
                break
            loads = here.count**2 * here.contributions.variance / tolerance**2
            if self.grow(here, loads[:, None]) <= 1.0:
                break
            here = self.top_up(here)
        return here

    def by_piece(self, points: np.ndarray, tolerance: float, work: float) -> list[ByPiece | None]:
        """Sharpen each of some `points` with so much `work`, and return None for one that has no value.

        A point is (parameters,), or has a row for each piece.
        """
        answers: list[ByPiece | None] = []
        for values in points:
            self.budget.renew(work)
            try:
                here = self.sharpen(values, tolerance)
            except OUT_OF_REACH:
                answers.append(None)
                continue
            pieces = self._in_order(here)
            answers.append(
                ByPiece(pieces.logp + pieces.bias, pieces.score, here.truncation, pieces.variance, pieces.noise)
            )
        return answers

    def _in_order(self, evaluation: Evaluation) -> Contributions:
        return evaluation.contributions
