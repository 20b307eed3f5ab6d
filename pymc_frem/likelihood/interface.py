"""What the estimation asks of a likelihood. A new engine implements this protocol."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation, Intervals


class Likelihood(Protocol):
    """A log-likelihood that can be made more precise on demand. Work is measured in simulated events."""

    events: int  # simulated so far

    @property
    def exact(self) -> bool:
        """Whether the latest evaluation is free of Monte Carlo error."""

    @property
    def remaining(self) -> float:
        """The work left in the budget."""

    def evaluate(self, values: np.ndarray) -> Evaluation:
        """Compute the value, score and information, with their errors, at the parameters' `values`."""

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        """Plan more work towards the goals behind `loads`, and return the factor by which it grows."""

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        """Improve the latest evaluation with the work planned since."""

    def tighten(self, factor: float) -> bool:
        """Make what is cut off from now on smaller by this `factor`, and tell whether that is possible."""

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        """Bring the information of the latest evaluation cheaply to the nearby `values`."""

    def restart(self, work: float) -> None:
        """Forget what was learnt near the last point, before a move to a distant one, and allow so much more `work`."""

    def exploring(self, work: float) -> AbstractContextManager[None]:
        """Open a rough look elsewhere, which starts small, may cost `work`, and is forgotten afterwards."""

    def intervals(self, evaluation: Evaluation) -> Intervals:
        """Split the evaluation into a row for each interval."""

    def trouble(self, evaluation: Evaluation) -> str | None:
        """Say why the evaluation cannot be trusted, or return None if it can."""
