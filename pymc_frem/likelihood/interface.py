"""What the estimation asks of a likelihood."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation, Intervals


class Likelihood(Protocol):
    exact: bool
    events: int  # simulated so far

    @property
    def remaining(self) -> float:
        """The work left in the budget."""

    def evaluate(self, values: np.ndarray) -> Evaluation:
        """Value, score, information and their errors at the parameters' `values`."""

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        """Plan more work towards the goals behind `loads`, and return the factor by which it grows."""

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        """The latest evaluation, with the work planned since."""

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        """The latest evaluation, with its information brought cheaply to the nearby `values`."""

    def restart(self, work: float) -> None:
        """Forget what was learnt near the last point, before a move to a distant one, and allow so much more `work`."""

    def exploring(self, work: float) -> AbstractContextManager[None]:
        """A rough look elsewhere: it starts small, may cost `work`, and leaves the allotment of paths as it was."""

    def intervals(self, evaluation: Evaluation) -> Intervals:
        """The evaluation, interval by interval."""

    def trouble(self, evaluation: Evaluation) -> str | None:
        """Why the evaluation cannot be trusted, if it cannot."""
