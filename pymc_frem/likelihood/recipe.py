"""Which engine to make for a problem, and how precise it must be."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.series import Series
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.slicing import SLICING_SHARE
from pymc_frem.likelihood.choice import Combined
from pymc_frem.likelihood.costs import Costs
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.snapshots.engine import state_engine
from pymc_frem.likelihood.stages.engine import Stages
from pymc_frem.likelihood.states.engine import EXACT_LOSS


@dataclass(frozen=True)
class Recipe:
    """A kind of likelihood, small enough to send to a worker.

    The `method` "exact" is by states, "auto" is by the cheapest engine for each piece, and any other is by paths.
    """

    method: str
    tolerance: float = 0.05  # in standard errors if `fitting`, and otherwise in the log-likelihood
    max_events: float | None = None
    meeting: float | None = None
    fitting: bool = True
    loss: float = EXACT_LOSS  # of log-likelihood at the edges of the sets of states, for the method "exact"

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    @property
    def chooses(self) -> bool:
        """Whether each piece gets the engine that is cheapest for it."""
        return self.method == "auto" and self.meeting is None

    @property
    def slicing(self) -> float:
        """The error that slices of time may leave, in the unit of the tolerance."""
        return EXACT_SLICING if self.exact else SLICING_SHARE * self.tolerance

    def by_stages(self, series: Series) -> bool:
        """Tell whether the data are of single individuals, and get the engine that is made for those."""
        return series.individuals is not None and (self.exact or self.chooses)

    def part(self, share: float) -> "Recipe":
        """Return the recipe for a `share` of the data. Work, losses and variances add up over the parts."""
        max_events = None if self.max_events is None else self.max_events * share
        return replace(self, tolerance=self.tolerance * share**0.5, max_events=max_events, loss=self.loss * share)

    def near(self, problem: Problem, values: np.ndarray, seed: Seed, workers: Workers = IN_PLACE) -> Engine:
        """Make the engine for a caller that can do with values alone, and that will ask for them near `values`."""
        if not (self.chooses and problem.series.parameters.declined):
            engine = self.make(problem, seed, workers)
            if not engine.wants_leaps(values):
                return engine
        return LeapingFilter(problem.series, seed.child("leaps"), self.max_events, workers)

    def make(self, problem: Problem, seed: Seed, workers: Workers = IN_PLACE) -> Engine:
        problem.series.parameters.refuse_engines()
        if self.by_stages(problem.series):
            return Stages(problem, workers)
        problem.series.refuse_paths()
        if self.exact:
            return state_engine(problem, workers, loss=self.loss)
        costs = Costs(problem, self.tolerance, self.fitting) if self.chooses else None
        return Combined(problem, seed, self.max_events, workers, self.meeting, costs)
