"""An SRN whose counts are hidden, missing or noisy. See `Design` for what each part is."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw, ModelError, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.design import AFFORDABLE, ROUGH_ERROR, Options, exact_if, roughly, values_of
from pymc_frem.bayes.likelihoods.unbiased import UnbiasedFilter
from pymc_frem.bayes.reduction import completed
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.series import Series
from pymc_frem.data.simulated import measure_anew
from pymc_frem.data.slicing import EXACT_SLICING, sliced
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import FULL_LOAD

MISSING = -1.0  # in the observed value, where PyMC would impute a NaN; the likelihood never reads it
MISSING_SIGNED = -1e30  # the same in a column of `measure` that can be negative
_FIT_BUDGET, _FIT_TOLERANCE = 3e8, 0.3  # in events and standard errors; the fit only places proposals


class HiddenDesign:
    """The likelihood and the simulator of an SRN whose value is the measurements (rows, measured species).

    The log-probability has a term for each path, as only whole paths are independent.
    """

    dtype = "float64"

    def __init__(self, network: ReactionNetwork, series: Series, options: Options, likelihood: str) -> None:
        pose(series)
        self.network, self.series, self.options, self.parameters = network, series, options, series.parameters
        if series.parameters.timing.smooth:
            self.series = series = sliced(series, self._start, EXACT_SLICING)
        sequences = sequences_of(series, split=False)
        assert sequences is not None
        self._paths = series.path[sequences.heads]
        self._columns = np.flatnonzero(series.measured.any(axis=0))
        self.species = [series.kinetics.species[s] for s in self._columns]
        missing = np.where(series.kinetics.floor < 0, MISSING_SIGNED, MISSING)
        self.observed = np.where(series.measured, series.values, missing)[np.ix_(series.ends, self._columns)]
        self.row_of_term = self._paths * options.per_path
        distinct = sequences if options.per_path else sequences.merged()
        self._piece = distinct.piece[distinct.step[sequences.first[:-1]]]  # that stands for each path
        self._row = series.path[distinct.heads] * options.per_path
        if series.source._stationary and not sequences.duration.any():  # there is no path to simulate
            likelihood = "exact"
        problem = Problem(series, None, distinct)
        self._exact = None if likelihood == "frem" else exact_if(problem, self._start, likelihood, AFFORDABLE)
        # A power of an unbiased estimate is biased, so equal paths can share only an exact value. For snapshots that
        # is far quicker than a filter for each.
        self._solved = self._exact is not None and len(sequences.rows) == len(sequences)
        self.piece_of_term = self._piece if self._solved else np.arange(len(sequences))
        self._sequences = distinct if self._solved else sequences
        self.likelihood = "exact" if self._exact else "filter"
        if options.per_path and self._exact is None:
            raise ModelError("With hidden or noisy counts, a rate for each path needs likelihood='exact'.")

    def __repr__(self) -> str:
        return self.likelihood

    @cached_property
    def _start(self) -> np.ndarray:
        self.parameters.check(self.options.known, "rates")
        if self.options.cloud is not None:
            return np.median(self.options.cloud, axis=0)
        seed = self.options.seed.child("scale")
        return completed(self.network, self.series, self.options.known, lambda own: ApproximateFit(own).scale(seed))

    @cached_property
    def fit(self) -> tuple[ParticleFilter, Optimum]:
        with Workers() as workers:
            likelihood = ParticleFilter(self._sequences, self.options.seed.child("fit"), _FIT_BUDGET, workers)
            optimum = ascend(likelihood, self._start, _FIT_TOLERANCE, fixed=~np.isnan(self.options.known))
        if not optimum.geometry.evaluation.contributions.found.all():
            raise ModelError(likelihood.trouble(optimum.geometry.evaluation) or "")
        return likelihood, optimum

    def inward(self, rates: np.ndarray) -> np.ndarray | None:
        """Return the parameters as the package holds them, or None if they are not valid."""
        return self.parameters.inward(rates, "rates") if self.parameters.allows(rates) else None

    def unbiased(self, error: float, paths: int | None) -> Callable[[np.ndarray, Seed], float]:
        if self.options.per_path:
            raise ModelError("With hidden or noisy counts, PseudoMarginal takes one set of rates for all paths.")
        return self._solve if self._solved else _Total(UnbiasedFilter(self.fit[0], error, paths))

    def _solve(self, values: np.ndarray, seed: Seed) -> float:
        """Return the exact log-likelihood, or NaN at rates that are too fast to solve."""
        assert self._exact is not None
        try:
            logp, _, load = self._exact(values[self._row])
        except RuledOut:
            return -np.inf
        return float(logp[self._piece].sum()) if load < np.inf else np.nan

    @cached_property
    def _rough(self) -> UnbiasedFilter:
        return UnbiasedFilter(self.fit[0], ROUGH_ERROR)

    def evaluate(self, rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not np.array_equal(value, self.observed):
            raise DataError("With hidden or noisy counts an SRN holds its own data. For other data, make a new one.")
        flat, values = np.zeros((len(self._paths), rates.shape[1])), self.inward(rates)
        if values is None:
            return np.full(len(flat), -np.inf), flat, np.array(0.0)
        if self._exact is None:
            return roughly(self._rough.pieces, values[0], self.options.seed, flat)
        own = values[self._row]
        try:
            (logp, slope, load), scale = self._exact(own), self.parameters.slope(own)
        except (InvalidLaw, RuledOut):
            return np.full(len(flat), -np.inf), flat, np.array(0.0)
        slope = np.divide(slope, scale, out=np.zeros_like(slope), where=scale > 1e-290)
        return logp[self._piece], slope[self._piece], np.array(FULL_LOAD * load)

    def simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        """Simulate a measurement of every cell, also of those that are missing in the data."""
        values = values_of(rates, self.parameters)
        return measure_anew(self.series, values, Seed(entropy))[np.ix_(self.series.ends, self._columns)]


class _Total:
    """The sum of a filter's estimates. It is a class, as a closure could not be sent to a spawned process."""

    def __init__(self, estimator: UnbiasedFilter) -> None:
        self._estimator = estimator

    def __call__(self, values: np.ndarray, seed: Seed) -> float:
        return float(self._estimator.pieces(values[0], seed).sum())
