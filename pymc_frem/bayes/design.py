"""What an SRN knows: the network and its data, and from them a likelihood and a simulator on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw, ModelError, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.likelihoods.anchored import Anchored
from pymc_frem.bayes.likelihoods.exact import FixedSets
from pymc_frem.bayes.likelihoods.unbiased import Unbiased
from pymc_frem.bayes.reduction import completed
from pymc_frem.data.feasibility.refusals import refuse_impossible
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.transitions import transitions_of
from pymc_frem.data.series import Series
from pymc_frem.data.simulated import measure_anew
from pymc_frem.data.slicing import EXACT_SLICING, sliced
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.starts.phase_one import data_scale
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.monte_carlo import budget_for
from pymc_frem.likelihood.states.engine import MasterEquation
from pymc_frem.likelihood.states.sets import TooLarge
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import FULL_LOAD

Engine = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, float]]
AFFORDABLE = 3e7  # the work of one exact evaluation, above which likelihood="auto" does without a gradient
ROUGH_ERROR = 0.5  # of a logp that PyMC checks but that no sampler uses
_FIT_TOLERANCE = 0.15  # in standard errors; the fit only places proposals
_FIT_PARTS = 10  # so it gets one such part of a full fit's budget
_EARLIER_MARGIN = 1.4  # the factor by which an earlier run's spread is widened, in the logs
_FIT_MARGIN = 1.3  # the same for a fit's standard errors
_WIDEST_SPREAD = 0.8  # a standard deviation in the logs; banks cannot cover much more
_CLOUD_POINTS = 1000  # enough to reach into the posterior's tails


@dataclass(frozen=True)
class Options:
    """The arguments of `SRN` that shape its likelihood, after checking."""

    known: np.ndarray  # (parameters,) the rates that are plain numbers, on the user's scale; NaN for the others
    per_path: bool
    cloud: np.ndarray | None  # (n, parameters) the values of an earlier run
    bank_size: int
    seed: Seed


class Design:
    """The likelihood and the simulator of an SRN whose states are all known.

    Rates come as a matrix (1 or paths, parameters). The value is the counts (intervals, species) at the ends.

    Term k of the log-probability uses the row `row_of_term[k]` of the rates, and is the piece `piece_of_term[k]` of
    the `fit`.
    """

    dtype = "int64"

    def __init__(self, network: ReactionNetwork, series: Series, options: Options, likelihood: str) -> None:
        self.network, self.series, self.options = network, series, options
        if series.parameters.timing.smooth:
            self.series = series = sliced(series, self._start, EXACT_SLICING)
        self.transitions = transitions_of(series, by_path=options.per_path)
        refuse_impossible(self.transitions)
        self.species, self.piece_of_term = series.kinetics.species, self.transitions.of_interval
        self._later = series.ends
        self.observed = series.values[self._later].astype(np.int64)
        self.row_of_term = self.transitions.path * options.per_path
        self._row = np.zeros(len(self.transitions.count), np.int64)
        self._row[self.transitions.of_interval] = self.row_of_term
        # A few times what weighing a bank would cost: being exact is worth that much.
        affordable = 2e5 + len(self._row) * 1e4 * (3 + len(series.kinetics.lines))
        banks, problem = series.parameters.reweighable, Problem(series, self.transitions, None)
        affordable = affordable if banks else max(affordable, AFFORDABLE)
        self._exact = None if likelihood == "frem" else exact_if(problem, self._start, likelihood, affordable)
        self.likelihood = "exact" if self._exact is not None else "frem" if banks else "paths"

    def __repr__(self) -> str:
        return self.likelihood

    @cached_property
    def _start(self) -> np.ndarray:
        """The rates at which the likelihood is set up: given numbers, or else a guess."""
        if self.options.cloud is not None:
            known = self.series.parameters.inward(self.options.known, "rates")
            return np.where(np.isnan(known), np.median(self.options.cloud, axis=0), known)
        return completed(self.network, self.series, self.options.known, self._guess)

    def _guess(self, series: Series) -> np.ndarray:
        return data_scale(transitions_of(series, by_path=self.options.per_path))

    @cached_property
    def fit(self) -> tuple[ForwardReverse, Optimum]:
        """A rough maximum-likelihood fit, with one set of rates for all paths."""
        with Workers() as workers:
            budget = budget_for(self.series) / _FIT_PARTS
            likelihood = ForwardReverse(self.transitions, self.options.seed.child("fit"), budget, workers)
            fixed = ~np.isnan(self.options.known) | (self.options.cloud is not None)
            optimum = ascend(likelihood, self._start, _FIT_TOLERANCE, fixed=fixed)
        here = optimum.geometry.evaluation
        if not here.contributions.found.all():
            raise ModelError(likelihood.trouble(here) or "A rate of 0 rules the data out.")
        return likelihood, optimum

    def _cloud(self) -> np.ndarray:
        """Draw points over which the posterior may be expected to spread, with a margin."""
        if (earlier := self.options.cloud) is not None:
            middle = np.median(earlier, axis=0)
            return middle * (np.maximum(earlier, 1e-300) / np.maximum(middle, 1e-300)) ** _EARLIER_MARGIN
        optimum = self.fit[1]
        shape, normal = optimum.geometry, self.options.seed.child("cloud").generator().standard_normal
        centre = optimum.values / np.where(shape.at_zero, np.maximum(shape.evaluation.complete, 1e-3), 1.0)
        widen = _FIT_MARGIN * np.sqrt(self.row_of_term.max() + 1.0)
        sizes = np.minimum(
            widen / np.sqrt(shape.curvature), _WIDEST_SPREAD / np.abs(shape.directions).max(axis=0, initial=1e-300)
        )
        change = normal((_CLOUD_POINTS, len(sizes))) @ (shape.directions * sizes).T
        change += normal((_CLOUD_POINTS, len(centre))) * shape.at_zero
        return centre * np.exp(np.clip(change, -3.0, 2.0))

    @cached_property
    def _engine(self) -> Engine:
        """The likelihood itself. Banks are drawn on first use, as a model may only be wanted for `fit_frem`."""
        if self._exact is not None:
            return self._exact
        likelihood, optimum = self.fit
        with likelihood.workers:
            return Anchored(likelihood, optimum.geometry.evaluation, self._cloud(), self.options.bank_size)

    def inward(self, rates: np.ndarray) -> np.ndarray | None:
        """Return the rates as the package holds them, or None if they are not valid."""
        parameters = self.series.parameters
        return parameters.inward(rates, "rates") if parameters.allows(rates) else None

    def unbiased(self, error: float, paths: int | None) -> Unbiased:
        """Make a function from valid rates to the log of an unbiased estimate with about this `error`."""
        return Unbiased(self.fit[0], self.fit[1].geometry.evaluation, error, paths, self.row_of_term)

    @cached_property
    def _rough(self) -> Unbiased:
        return self.unbiased(ROUGH_ERROR, None)

    def evaluate(self, rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return logp (intervals,), its derivatives (intervals, parameters) in each one's own rates, and its error."""
        n, rows = len(self.observed), self.transitions.of_interval
        flat = np.zeros((n, rates.shape[1]))
        if (values := self.inward(rates)) is None:
            return np.full(n, -np.inf), flat, np.array(0.0)
        if not np.array_equal(value, self.observed):
            (logp, slope), error = self._elsewhere(values, value), 0.0
        elif self.likelihood == "paths":
            return roughly(self._rough.pieces, values, self.options.seed, flat)
        else:
            engine = self._engine  # a fault in building it is not one of these rates
            try:
                logp, slope, error = engine(values[self._row])
            except (InvalidLaw, RuledOut):
                return np.full(n, -np.inf), flat, np.array(0.0)
            logp, slope, error = logp[rows], slope[rows], error * (1.0 if self._exact is None else FULL_LOAD)
        own = self.series.parameters.slope(values[self.row_of_term])
        return logp, np.divide(slope, own, out=flat, where=own > 1e-290), np.array(error)

    def _elsewhere(self, rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve exactly for other counts than those observed, which have no bank."""
        if value.shape != self.observed.shape:
            raise DataError(f"The counts must have the shape {self.observed.shape}. For other times, make a new SRN.")
        impossible = np.full(len(value), -np.inf), np.zeros((len(value), rates.shape[1]))
        if (value < 0).any():
            return impossible
        values = self.series.values.copy()
        values[self._later] = value
        series = replace(self.series, values=values)
        transitions = transitions_of(series, by_path=self.options.per_path)
        own = np.empty((len(transitions.count), rates.shape[1]))
        own[transitions.of_interval] = rates[self.row_of_term]
        try:
            refuse_impossible(transitions)
            engine = MasterEquation(Problem(series, transitions, None), curvature=False)
            contributions = engine.evaluate(own).contributions
        except (DataError, InvalidLaw):
            return impossible
        return contributions.logp[transitions.of_interval], contributions.score[transitions.of_interval]

    def simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        """Simulate each path anew from its first state, at its own times."""
        return measure_anew(self.series, values_of(rates, self.series.parameters), Seed(entropy))[self._later].astype(
            np.int64
        )


def exact_if(problem: Problem, values: np.ndarray, likelihood: str, affordable: float) -> FixedSets | None:
    """Build the exact likelihood if the user asked for it, or else if a solution takes `affordable` work."""
    if likelihood == "exact":
        return FixedSets(problem, values)
    try:
        return FixedSets(problem, values, affordable)
    except TooLarge:
        return None


def roughly(
    estimate: Callable[[np.ndarray, Seed], np.ndarray], values: np.ndarray, seed: Seed, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate from a fixed seed and with no gradient. That must be finite wherever PyMC checks a valid start."""
    try:
        logp = estimate(values, seed.child("logp"))
    except InvalidLaw:
        return np.full(len(flat), -np.inf), flat, np.array(0.0)
    return np.where(logp > -np.inf, logp, -1e30), flat * np.nan, np.array(np.nan)


def values_of(rates: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Return the values to simulate at, and refuse `rates` that have none."""
    if (bad := rates[~np.isfinite(rates) | ((rates < 0) & ~parameters.is_shape)]).size:
        raise ModelError(f"The rates must be finite and not negative, but one is {bad[0]:g}.")
    if ((rates == 0) | (rates > parameters.high))[..., parameters.is_noise].any():
        raise ModelError("A parameter of the noise is 0, or a probability is above 1.")
    return parameters.inward(rates, "rates")
