"""A fresh unbiased estimate of the likelihood itself, for pseudo-marginal samplers.

The product of independent forward-reverse estimates, one for each interval, is unbiased. Paths are allotted once, where
they lower the variance of its log most cheaply. What suits the maximum may fail at faster rates, and a chain would then
shun those unnoticed. So there a pilot may choose afresh. Its paths are thrown away, which keeps the estimate unbiased.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_frem._errors import ModelError, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.likelihoods.exact import Exact
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.likelihood.bridges.banks import run_pass
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, find_routes, make_plan
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.likelihood.monte_carlo import CAP_RAISE, MOST_CUT_OFF
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass, Proposals

_REACH = 300  # how many times its usual cost an estimate may take
_FILTER_REACH = 100  # the same for the particle filter
_FASTER = 1.3  # factors on the events from which a pilot runs
_NOISIER = 2.0  # and on the error from which it objects
_RAISES = 8  # of the cap on events, within one estimate
_PILOT_ERROR = 0.3  # of the run from which paths are allotted
_PILOT_PARTS = 10  # and its part of a fit's budget
_LEAST_SIZE = 15  # effective bridges for each interval, so that an estimate of 0 is rare


class Unbiased:
    """An estimator whose styles, numbers of paths and proposals never depend on earlier calls."""

    def __init__(
        self, likelihood: ForwardReverse, centre: Evaluation, error: float, paths: int | None, row: np.ndarray
    ) -> None:
        """At `centre` the log of the estimate has the standard deviation `error`, unless `paths` is given.

        Each interval of the data takes its `row` of the values.
        """
        transitions = likelihood.transitions
        contributions = centre.contributions
        # A power of an unbiased estimate is biased, so equal transitions do not share one.
        self._row = row
        rows = transitions.of_interval
        self.kinetics = likelihood.kinetics
        self._style = likelihood.style.take(rows)
        self._parameters = transitions.parameters
        self._ends = transitions.ends[rows]
        self._schedule = transitions.schedule.take(rows)
        variance = (contributions.variance * contributions.paths)[rows]
        cost = (contributions.work / contributions.paths)[rows]
        best = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / error**2
        self.paths = np.ceil(np.maximum(best, _LEAST_SIZE * (contributions.paths / contributions.effective_size)[rows]))
        if paths is not None:
            self.paths[:] = paths
        self._usual = self.paths @ cost
        self._events = self.paths @ likelihood.plan.events[rows]
        self._transitions = transitions
        self._error = error if paths is None else np.inf

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        """Return the log of an estimate at `values` (rows, parameters), or NaN if they are too fast to simulate."""
        endpoints, plan = self._aimed(values)
        if not (events := self.paths @ plan.events) < _REACH * self._usual:
            return np.nan
        if events > _FASTER * self._events and self._error < np.inf:
            half = np.ceil(self.paths / 2)
            pilot = run_pass(self.kinetics, plan, endpoints.coefficients, half, seed.child("pilot"), curvature=False)
            if not (pilot.found.all() and pilot.variance.sum() / 2 < (_NOISIER * self._error) ** 2):
                return self._afresh(values, seed)
        return self._estimate(endpoints, plan, seed)

    def _aimed(self, values: np.ndarray) -> tuple[Endpoints, Plan]:
        endpoints = Endpoints(self._ends, self._parameters.coefficients(values[self._row], self._schedule, 0).bare())
        routes = find_routes(self.kinetics, endpoints, ~self._style.counted)
        return endpoints, make_plan(self.kinetics, endpoints, routes, self._style)

    def _afresh(self, values: np.ndarray, seed: Seed) -> float:
        """Estimate with styles and numbers of paths that are chosen for these `values` alone."""
        engine = ForwardReverse(self._transitions, seed.child("afresh"), Budget(_REACH * self._usual / _PILOT_PARTS))
        by_piece = np.empty((len(engine.count), values.shape[1]))
        by_piece[self._transitions.of_interval] = values[self._row]
        if not (here := engine.evaluate(by_piece)).contributions.found.all():
            return -np.inf if here.ruled_out else np.nan
        other = Unbiased(engine, here, _NOISIER * self._error, None, self._row)
        return other._estimate(*other._aimed(values), seed) if other._usual < _REACH * self._usual else np.nan

    def _estimate(self, endpoints: Endpoints, plan: Plan, seed: Seed) -> float:
        for _ in range(_RAISES):
            contributions = run_pass(
                self.kinetics, plan, endpoints.coefficients, self.paths, seed, block=np.inf, curvature=False
            )
            if not (capped := contributions.cut_off > MOST_CUT_OFF).any():
                return float(contributions.logp.sum())
            if CAP_RAISE * contributions.work.sum() > _REACH * self._usual:
                break
            # The same seed gives the same paths, now followed further, so nothing is chosen by its outcome.
            plan = replace(plan, most=plan.most * np.where(capped, CAP_RAISE, 1.0))
        return np.nan


class UnbiasedFilter:
    """As `Unbiased`: styles and numbers of particles are fixed, and the proposals depend on the values alone."""

    def __init__(self, likelihood: ParticleFilter, error: float, paths: int | None) -> None:
        self._linear_noise = likelihood.linear_noise
        self._style = likelihood.style
        piece = likelihood.sequences.piece
        wanted = likelihood.least * len(likelihood.least) / error**2
        sizes = wanted[piece] * likelihood.share if paths is None else np.full(len(piece), paths)
        self.paths = np.clip(np.ceil(sizes), 16, MOST_PARTICLES).astype(int)
        plan = likelihood.aimed.plan(self._style)
        self._usual = self.paths @ (plan.events + plan.overhead)

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        aim = Proposals.at(self._linear_noise, values[0])
        sequences = self._linear_noise.sequences
        plan = aim.plan(self._style)
        filter_pass = FilterPass(aim, derivatives=False)
        pieces = range(len(sequences))
        if not self.paths @ plan.events < _FILTER_REACH * self._usual:
            return np.nan
        return sum(
            filter_pass.run(plan, p, self.paths[sequences.steps(p)], seed.child(p))[0][:, 0].sum() for p in pieces
        )


def _solved(terms: Terms, exact: Exact, values: np.ndarray, seed: Seed) -> float:
    """Return the exact value as its own estimate."""
    try:
        logp, _, load = exact(values[terms.row])
    except RuledOut:
        return -np.inf
    return float(terms.problem.count @ logp) if load < np.inf else np.nan


def refuse_weights(terms: Terms) -> None:
    if (terms.weight != 1).any():
        raise ModelError("PseudoMarginal cannot weigh an estimate. Write weighted paths out, or sample with NUTS.")


def estimator_for(
    terms: Terms, exact: Exact | None, values: np.ndarray, error: float, paths: int | None, seed: Seed
) -> Callable[[np.ndarray, Seed], float]:
    """Make an estimator whose log has about this `error` at the `values`, or that has so many `paths`."""
    problem = terms.problem
    series = terms.problem.series
    # A power of an unbiased estimate is biased, so equal paths can share only an exact value. For snapshots and for
    # individuals that is far quicker than a filter for each.
    snapshots = problem.sequences is not None and len(problem.rows) == len(problem.count)
    weighted = (terms.weight != 1).any()
    filtered_apart = problem.sequences is not None and terms.rows > 1
    if exact is not None and (snapshots or weighted or filtered_apart or series.individuals is not None):
        return partial(_solved, terms, exact)  # a closure could not be sent to a spawned process
    refuse_weights(terms)
    budget = Budget(budget_for(series) / _PILOT_PARTS)
    with Workers() as workers:
        if problem.transitions is not None:
            bridges = ForwardReverse(problem.transitions, seed, budget, workers)
            centre = if_possible(bridges, bridges.sharpen(values, _PILOT_ERROR))
            return Unbiased(bridges, centre, error, paths, terms.row[terms.piece])
        sequences = sequences_of(series, split=False)
        assert sequences is not None
        particles = ParticleFilter(sequences, seed, budget, workers)
        if_possible(particles, particles.sharpen(values, _PILOT_ERROR))
        return UnbiasedFilter(particles, error, paths)


def if_possible(engine: Engine, here: Evaluation) -> Evaluation:
    """Return an engine's latest evaluation, unless that has no likelihood."""
    if not here.possible:
        raise ModelError(engine.trouble(here) or "A rate of 0 rules the data out.")
    return here
