"""A fresh unbiased estimate of the likelihood itself, for pseudo-marginal samplers.

The product of independent forward-reverse estimates, one for each interval, is unbiased. Paths are allotted once, where
they lower the variance of its log most cheaply.
"""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.likelihood.bridges.banks import run_pass
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Endpoints, find_routes, make_plan
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.likelihood.monte_carlo import CAP_RAISE, MOST_CUT_OFF
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass, Proposals

_REACH = 300  # how many times its usual cost an estimate may take
_FILTER_REACH = 100  # the same for the particle filter
_RAISES = 8  # of the cap on events, within one estimate
_LEAST_SIZE = 15  # effective bridges for each interval, so that an estimate of 0 is rare


class Unbiased:
    """An estimator with fixed styles and numbers of paths, whose proposals never depend on earlier calls."""

    def __init__(
        self, likelihood: ForwardReverse, centre: Evaluation, error: float, paths: int | None, row: np.ndarray
    ) -> None:
        """At `centre` the log of the estimate has the standard deviation `error`, unless `paths` is given.

        Each interval of the data takes its `row` of the values.
        """
        transitions, contributions = likelihood.transitions, centre.contributions
        # A power of an unbiased estimate is biased, so equal transitions do not share one.
        self._row, rows = row, transitions.of_interval
        self.kinetics, self._style = likelihood.kinetics, likelihood.style.take(rows)
        self._parameters = transitions.parameters
        self._ends, self._schedule = transitions.ends[rows], transitions.schedule.take(rows)
        variance = (contributions.variance * contributions.paths)[rows]
        cost = (contributions.work / contributions.paths)[rows]
        best = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / error**2
        self.paths = np.ceil(np.maximum(best, _LEAST_SIZE * (contributions.paths / contributions.effective_size)[rows]))
        if paths is not None:
            self.paths[:] = paths
        self._usual = self.paths @ cost

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        """Return the log of an estimate at `values` (rows, parameters), or NaN if they are too fast to simulate."""
        return float(self.pieces(values, seed).sum())

    def pieces(self, values: np.ndarray, seed: Seed) -> np.ndarray:
        """Return each interval's term of that."""
        endpoints = Endpoints(self._ends, self._parameters.coefficients(values[self._row], self._schedule, 0).bare())
        plan = make_plan(self.kinetics, endpoints, find_routes(self.kinetics, endpoints), self._style)
        if not self.paths @ plan.events < _REACH * self._usual:
            return np.full(len(self.paths), np.nan)
        for _ in range(_RAISES):
            contributions = run_pass(
                self.kinetics,
                plan,
                endpoints.coefficients,
                self.paths,
                seed,
                block=np.inf,
                curvature=False,
            )
            if not (capped := contributions.cut_off > MOST_CUT_OFF).any():
                return contributions.logp
            if CAP_RAISE * contributions.work.sum() > _REACH * self._usual:
                break
            # The same seed gives the same paths, now followed further, so nothing is chosen by its outcome.
            plan = replace(plan, most=plan.most * np.where(capped, CAP_RAISE, 1.0))
        return np.full(len(self.paths), np.nan)


class UnbiasedFilter:
    """As `Unbiased`: styles and numbers of particles are fixed, and the proposals depend on the values alone."""

    def __init__(self, likelihood: ParticleFilter, error: float, paths: int | None = None) -> None:
        self._linear_noise, self._style, piece = likelihood.linear_noise, likelihood.style, likelihood.sequences.piece
        wanted = likelihood.least * len(likelihood.least) / error**2
        sizes = wanted[piece] * likelihood.share if paths is None else np.full(len(piece), paths)
        self.paths = np.clip(np.ceil(sizes), 16, MOST_PARTICLES).astype(int)
        plan = likelihood.aimed.plan(self._style)
        self._usual = self.paths @ (plan.events + plan.overhead)

    def pieces(self, values: np.ndarray, seed: Seed) -> np.ndarray:
        """Each sequence's estimate at `values` (parameters,), or NaN if the rates are too fast to simulate."""
        aim, sequences = Proposals.at(self._linear_noise, values), self._linear_noise.sequences
        plan, filter_pass, pieces = aim.plan(self._style), FilterPass(aim, derivatives=False), range(len(sequences))
        if not self.paths @ plan.events < _FILTER_REACH * self._usual:
            return np.full(len(pieces), np.nan)
        return np.array(
            [filter_pass.run(plan, p, self.paths[sequences.steps(p)], seed.child(p))[0][:, 0].sum() for p in pieces]
        )
