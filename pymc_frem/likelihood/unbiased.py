"""A fresh unbiased estimate of the likelihood itself, for pseudo-marginal samplers."""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.likelihood.banks import run_pass
from pymc_frem.likelihood.forward_reverse import ForwardReverse
from pymc_frem.likelihood.proposals import Legs, find_routes, make_plan
from pymc_frem.likelihood.sampled import CAP_RAISE, NEAR_CAP
from pymc_frem.likelihood.terms import Evaluation

_REACH = 300  # how many times its usual cost an estimate may take
_RAISES = 8  # of the cap on events, within one estimate


class Unbiased:
    """Styles and numbers of paths are fixed, and the proposals depend on the rates alone, never on earlier calls."""

    def __init__(
        self, likelihood: ForwardReverse, centre: Evaluation, error: float, paths: int | None, row: np.ndarray
    ) -> None:
        """At `centre` the log of the estimate has the standard deviation `error`, unless `paths` is given.

        Each interval of the data takes its `row` of the values.
        """
        transitions, terms = likelihood.transitions, centre.terms
        # A power of an unbiased estimate is biased, so equal transitions do not share one.
        self._row, rows = row, transitions.of_interval
        self.tables, self._style = likelihood.tables, likelihood.style.take(rows)
        self._ends, self._duration = transitions.ends[rows], transitions.duration[rows]
        variance, cost = (terms.variance * terms.paths)[rows], (terms.work / terms.paths)[rows]
        best = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / error**2
        # Enough that an estimate of 0 is rare.
        self.paths = np.ceil(np.maximum(best, 15 * (terms.paths / terms.effective_size)[rows]))
        if paths is not None:
            self.paths[:] = paths
        self._usual = self.paths @ cost

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        """The estimate's log at `values` (rows, parameters), or NaN if the rates are too fast to simulate."""
        legs = Legs(self._ends, self._duration, self.tables.reaction_rates(values)[self._row])
        plan = make_plan(self.tables, legs, find_routes(self.tables, legs), self._style)
        if not self.paths @ plan.events < _REACH * self._usual:
            return np.nan
        for _ in range(_RAISES):
            terms = run_pass(self.tables, plan, legs.rates, self.paths, seed, block=np.inf, curvature=False)
            if not (capped := terms.near_cap > NEAR_CAP).any():
                return float(terms.logp.sum())
            if CAP_RAISE * terms.work.sum() > _REACH * self._usual:
                break
            # The same seed gives the same paths, now followed further, so nothing is chosen by its outcome.
            plan = replace(plan, most=plan.most * np.where(capped, CAP_RAISE, 1.0))
        return np.nan
