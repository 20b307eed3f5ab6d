"""What the verbs that climb a fit's likelihood again have in common."""

from dataclasses import dataclass

from pymc_frem._errors import positive_number
from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.problem import Problem
from pymc_frem.likelihood.choice import exact_likelihood, monte_carlo_likelihood
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.results.stored import Stored


@dataclass(frozen=True)
class Recipe:
    """A recipe for the kind of likelihood that a fit used, small enough to send to a worker."""

    exact: bool
    budget: float | None

    @classmethod
    def of(cls, stored: Stored, max_events: float | None) -> "Recipe":
        return cls(stored.method == "exact", None if max_events is None else positive_number("max_events", max_events))

    def make(self, problem: Problem, seed: Seed, workers: Workers = IN_PLACE, *, curvature: bool = True) -> Likelihood:
        if self.exact:
            return exact_likelihood(problem, workers, curvature=curvature)
        return monte_carlo_likelihood(problem, seed, self.budget, workers, None)
