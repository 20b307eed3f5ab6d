"""What the verbs that climb a fit's likelihood again have in common."""

from dataclasses import dataclass
from typing import Any

from pymc_frem._errors import positive_number
from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.choice import likelihood_for
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.results.stored import Stored


@dataclass(frozen=True)
class Recipe:
    """A recipe for the kind of likelihood that a fit used, small enough to send to a worker."""

    method: str
    budget: float | None
    tolerance: float

    @classmethod
    def of(cls, stored: Stored, max_events: float | None, tolerance: float) -> "Recipe":
        return cls(stored.method, None if max_events is None else positive_number("max_events", max_events), tolerance)

    def make(self, problem: Problem, seed: Seed, workers: Workers = IN_PLACE, *, fitting: bool = True) -> Likelihood:
        options: dict[str, Any] = {"budget": self.budget, "tolerance": self.tolerance, "fitting": fitting}
        return likelihood_for(problem, self.method, seed, workers, **options)
