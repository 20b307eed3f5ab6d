"""The exact likelihood as a pure function of the parameters, for samplers.

A sampler must get one answer at a point, whatever it asked before. So every call begins from the same sets of states.
Those that lose too much at the point are grown for that call alone.
"""

import numpy as np

from pymc_frem._errors import TooLarge, TooWide, warn
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.likelihood.engine import Look, Order
from pymc_frem.likelihood.stages.engine import Stages
from pymc_frem.likelihood.states.engine import MasterEquation
from pymc_frem.network.laws.coefficients import Coefficients

_AFFORDABLE = 3e7  # the work of one solution up to which a filter on states may serve a sampler
_LOSS = 1e-3  # in the log-likelihood, which moves no posterior
_PACES = np.array([1.0, 0.5, 2.0, 1.0])  # bridges take other routes at other speeds, and the sets should hold them all
_REACH = 25.0  # how many times its usual events a piece may have
_SPARE_WORK, _SPARE_EVENTS = 2e6, 1e3  # and it may always take this much more work, or have so many more events a step
_UNSUITED = 400.0  # a step's fall in logp at which its sets are made afresh; the old could take a minute to underflow
_AFRESH_WORK = 6e9  # the budget, in events, that then lets new sets cost about a second to solve
_PATIENCE = 1000  # calls in a row beyond that reach, after which the sampler is stuck there


class FixedSets:
    def __init__(self, problem: Problem, values: np.ndarray, most: float | None = None) -> None:
        """Make the sets for rates around `values`. Raises TooLarge if a solution would take more work than `most`."""
        size = len(problem.count)
        self._problem = problem
        allowance = None if most is None else np.full(size, most * min(1.0, 10 / size))
        self._engine = MasterEquation(problem, loss=_LOSS, allowance=allowance)
        work = self._engine.prepare((values * _PACES[:, None] ** problem.series.parameters.pace)[None])
        if not self._engine.active.all() or (most is not None and work > most):
            raise TooLarge("paths are cheaper")
        self._engine.allowance = None
        self._values = values
        self._anchor = self._engine.evaluate(values, Order.SCORE)
        events = self._anchor.contributions.expected.sum(axis=1)
        steps = np.diff(problem.first)
        spare = _SPARE_WORK * (events + 10 * steps) / np.bincount(problem.piece, self._anchor.solution.answer.work)
        self._reach = _REACH * events + np.maximum(_SPARE_EVENTS * steps, spare)
        self._misses = 0
        counts = problem.series.guessed_counts()
        self._middle = (counts[problem.rows - 1] + counts[problem.rows])[:, None] / 2 + 0.5

    def _speed(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """A measure (steps, reactions) of how fast each reaction runs, and the derivatives of its log."""
        if coefficients.simple:
            return coefficients.rates, coefficients.jacobian[:, 0]
        # A rate alone would not do: a threshold that rises with it may undo it.
        firings, slopes = self._problem.series.kinetics.rough_firings(coefficients, self._middle)
        return firings[:, 0], slopes[:, 0]

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For `values` (pieces, parameters), return logp (pieces,), its derivatives in their logs, and the load.

        The load is the share of the solver's reach that was used. It is inf where the value is only a stand-in.
        """
        problem = self._problem
        known = self._anchor.solution
        here, there = problem.coefficients_by_lane(np.stack(np.broadcast_arrays(values, self._values), axis=1))
        firings, expected = known.sums[:2]
        speed, slopes = self._speed(here)
        usual = self._speed(there.bare())[0]
        ratio = np.maximum(speed, 1e-300) / np.maximum(usual, 1e-100)
        load = float((np.bincount(problem.piece, (expected * ratio).sum(axis=1)) / self._reach).max())
        bound = known.answer.logp[:, 0] + (firings * np.log(ratio) - expected * (ratio - 1.0)).sum(axis=1)
        try:
            if load <= 1.0:
                unsuited = bool((bound < known.answer.logp[:, 0] - _UNSUITED).any())
                engine = self._engine.fork(_AFRESH_WORK, Look.AFRESH) if unsuited else self._engine.fork(np.inf)
                evaluation = engine.evaluate(values[0] if (values == values[0]).all() else values, Order.SCORE)
                self._misses = 0
                return evaluation.contributions.logp, evaluation.contributions.score, load
        except (TooLarge, TooWide):
            pass
        self._misses += 1
        if self._misses == _PATIENCE:
            warn(
                "The sampler stays at rates too fast for the exact likelihood, far above what the data suggest, where "
                "only a rough stand-in is used. Do not trust these draws; check the priors and the unit of time."
            )
        # Early in tuning a sampler tries absurd rates. EM's lower bound is cheap there, and points the way back.
        slope = np.einsum("uj,ujp->up", firings - expected * ratio, slopes)
        bound = np.add.reduceat(bound, problem.first[:-1])
        slope = np.add.reduceat(slope, problem.first[:-1])
        if problem.series.start_varies:  # a start too wide to list must not be a plateau; it falls as a Poisson's would
            moves = ~problem.series.parameters.in_laws | problem.series.source._stationary
            weight = moves * np.maximum(self._anchor.contributions.complete, 1.0)
            change = np.maximum(values, 1e-300) / np.maximum(self._values, 1e-100)
            bound = bound - (weight * (change - 1.0 - np.log(change))).sum(axis=1)
            slope = slope - weight * (change - 1.0)
        return bound, slope, np.inf


class Individuals:
    """The same for single individuals, whose engine needs no sets and reaches all rates."""

    def __init__(self, problem: Problem) -> None:
        self._engine = Stages(problem)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        logp, score = self._engine.solve_pieces(values[0] if (values == values[0]).all() else values)
        # A constant would have no R-hat, so the load is a negligible one that varies.
        return logp, np.nan_to_num(score), 1e-6 / (2.0 + np.sin(max(logp.sum(), -1e300)))


Exact = FixedSets | Individuals


def exact_for(terms: Terms, values: np.ndarray, likelihood: str) -> Exact | None:
    """Build the exact likelihood if that was asked for, or is cheap enough for a sampler to call it often."""
    problem = terms.problem
    series = terms.problem.series
    if likelihood == "frem":
        series.refuse_paths()
    elif series.individuals is not None:
        return Individuals(problem)
    no_path_to_simulate = series.source._stationary and not problem.intervals.duration.any()
    if likelihood == "exact" or no_path_to_simulate:
        return FixedSets(problem, values)
    most = 2e5 + len(terms.row) * 1e4 * (3 + len(series.kinetics.lines))  # a few milliseconds for a hundred pieces
    most = most if series.known.all() and series.parameters.reweighable else max(most, _AFFORDABLE)
    try:
        return None if likelihood == "frem" else FixedSets(problem, values, most)
    except TooLarge:
        return None
