"""What an SRN knows: the network and its data, and from them a likelihood and a simulator on plain arrays."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw, ModelError, RuledOut, TooLarge, TooWide
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.callers import observed_for
from pymc_frem.bayes.laplace import Expansion
from pymc_frem.bayes.likelihoods.exact import exact_for
from pymc_frem.bayes.likelihoods.leaping import Growth, Leaping, UnbiasedLeaps
from pymc_frem.bayes.likelihoods.slices import Slices
from pymc_frem.bayes.likelihoods.unbiased import estimator_for, if_possible, refuse_weights
from pymc_frem.bayes.predictive.steps import StepSimulator
from pymc_frem.bayes.reduction import completed
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.simulated import codes_anew, measure_anew
from pymc_frem.data.slicing import sliced
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.starts.guess import first_guess
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.leaps.admission import is_large
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.likelihood.surrogate.polynomial import Surrogate
from pymc_frem.likelihood.surrogate.refinement import answers_at
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import FULL_LOAD
from pymc_frem.results.record import NO_UNIT, RECORD_SUFFIX, UNIT_SUFFIX, record_of

log = logging.getLogger("pymc.frem")  # a child of PyMC's, so it is shown and silenced with it
USUAL_BANK = 50_000
MISSING = -1.0  # in the observed value, where PyMC would impute a NaN; the likelihood never reads it
MISSING_SIGNED = -1e30  # the same in a column of `measure` that can be negative
_FIT_TOLERANCE = 0.3  # a rough fit's error, in standard errors
_FIT_PARTS = 6  # and its part of a full fit's budget
_FEW_PARAMETERS = 12  # up to which a surrogate pays beside an engine that could serve itself
_MOST_PARAMETERS = 60  # and can be made at all
_STEP = 1e-3  # of differences, in the logs; a far smaller one would magnify the jump where a set of states grows
_MOST_PIECES = 20_000  # beyond these a polynomial for each is no quicker than that engine


@dataclass(frozen=True)
class Options:
    """The arguments of `SRN` that shape its likelihood, after checking."""

    known: np.ndarray  # (parameters,) the rates that are plain numbers, on the user's scale; NaN for the others
    varies: np.ndarray  # (parameters,) those with an entry for each path
    earlier: np.ndarray | None  # (n, 1 or paths, parameters) the values of an earlier run
    bank_size: int
    seed: Seed
    one_step: bool  # predictions are one step ahead
    first_row: bool  # the value has the noisy first rows too

    @property
    def per_path(self) -> bool:
        return bool(self.varies.any())


def _leaping(network: ReactionNetwork, series: Series, options: Options, likelihood: str) -> Leaping | None:
    """Take leaps where a fit would."""
    if likelihood != "auto" or options.per_path:
        series.parameters.refuse_engines()
        return None
    is_needed = series.parameters.declined is not None
    if not (is_needed or (is_large(series) and np.isnan(options.known).any())):
        return None
    leaping = Leaping.of(network, series, options.known, options.seed.child("leaping"))
    return leaping if is_needed or leaping.hills else None


class Design:
    """The likelihood and the simulator of an SRN.

    Rates come as a matrix (1 or paths, parameters). The value has a row for each interval: the counts or measurements
    at its end, or the code of its label. `likelihood` is "exact" if the engine always serves. Otherwise `bayes.cover`
    makes a `surrogate`, beyond which the engine serves if it is `exact` and cheap.
    """

    def __init__(self, network: ReactionNetwork, series: Series, options: Options, likelihood: str, model: Any) -> None:
        self.network = network
        self.series = series
        self.options = options
        self.model = model
        self._method = likelihood
        self._steps = StepSimulator(series, options.per_path) if options.one_step else None
        pose(series)
        series.parameters.check(options.known, "rates")
        self.leaping = _leaping(network, series, options, likelihood)
        if self.leaping is not None:
            self.series = series = replace(series, leaping=True)
        elif series.parameters.timing.smooth:
            self.series = series = sliced(series, self._start, EXACT_SLICING)
        # Leaps slice time for themselves, so to these slices all their parameters are as good as known.
        self.slices = Slices(series, options.known if self.leaping is None else np.nan_to_num(options.known))
        if self.slices.movable:
            self.series = series = off_main_thread(self.slices.settle, self._start, likelihood, options.seed)
        ends = series.ends[~series.silent[series.ends]]
        self._rows = np.union1d(ends, series.openings) if options.first_row else ends
        self.terms = Terms.of(series, per_path=options.per_path)
        self.row_of_term = self.terms.row[self.terms.piece]
        self.dtype = "int64" if series.fully_counted else "float64"
        self._columns = np.flatnonzero(series.measured.any(axis=0) | series.known.all())
        self.species, self.observed = self._observed()
        self.exact = None if self.leaping else exact_for(self.terms, self._start, likelihood)
        self.free = np.isnan(options.known) if self.leaping or np.isnan(options.known).any() else self._start > 0
        pays = np.isnan(options.known).any() and self.free.sum() <= _FEW_PARAMETERS and not options.per_path
        pays &= likelihood != "exact" and len(self.terms.row) <= _MOST_PIECES
        self.likelihood = "surrogate" if self.exact is None or pays else "exact"
        if self.exact is None and options.per_path and not series.known.all():
            raise ModelError("With hidden or noisy counts, a rate for each path needs likelihood='exact'.")
        if self.exact is None and self.free.sum() > _MOST_PARAMETERS:
            raise ModelError(f"With over {_MOST_PARAMETERS} unknown rates, an SRN needs likelihood='exact'.")
        self.surrogate: Surrogate | None = None
        self.covered: str | None = None  # the identity of the posterior for which that was made
        self.stepped = False  # a step method has its own estimates, so the surrogate's faults are no matter
        self.made = self  # the design that the SRN was made with
        self.latest = self  # that for its data in the model whose log-probability was last asked for
        self._other: Design | None = None  # that for the other data which it was last given

    def __repr__(self) -> str:
        return self.likelihood

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}

    def given(self, value: np.ndarray) -> "Design":
        """Return the design for an observed `value`, which `pm.observe` may have made differ from the SRN's own."""
        for design in filter(None, (self, self._other)):
            if np.array_equal(value, design.observed):
                return design
        self._other = other = Design(self.network, self._with_counts(value), self.options, self._method, None)
        other.order_species(self.species)
        other.made = self
        return other

    def _with_counts(self, value: np.ndarray) -> Series:
        """Return the series in which the intervals end in other counts."""
        if self.dtype != "int64":
            raise DataError("With hidden or noisy counts an SRN holds its own data. For other data, make a new one.")
        if value.shape != self.observed.shape:
            raise DataError(f"The counts must have the shape {self.observed.shape}. For other times, make a new SRN.")
        if not ((value >= 0) & (value % 1 == 0)).all():
            raise RuledOut("The counts that an SRN observes must be whole numbers from 0 up.")
        counts = self.series.values.copy()
        counts[np.ix_(self.series.ends, self._columns)] = value
        return replace(self.series, values=counts)

    def order_species(self, species: list[str]) -> None:
        """Put the value's columns in another order."""
        self._columns = self._columns[[self.species.index(name) for name in species]]
        self.species, self.observed = self._observed()

    def _observed(self) -> tuple[list[str], np.ndarray]:
        series = self.series
        if isinstance(series, StageSeries):
            return [series.column], series.panel.code[series.ends, None].astype(float)
        missing = np.where(series.kinetics.floor < 0, MISSING_SIGNED, MISSING)
        counts = np.where(series.measured | series.known.all(), series.values, missing)
        cells = counts[np.ix_(self._rows, self._columns)]
        return [series.kinetics.species[s] for s in self._columns], cells.astype(self.dtype)

    def record(self, name: str, likelihood: str) -> tuple[np.ndarray, dict[str, list[str]]]:
        """Return the span of the data, with dims whose labels state the unit of time and what the data were."""
        record = record_of(self.series)
        label = record.label(likelihood, self.observed)
        coords = {name + UNIT_SUFFIX: [record.unit or NO_UNIT], name + RECORD_SUFFIX: [label]}
        return np.full((1, 1), record.span), coords

    @cached_property
    def _start(self) -> np.ndarray:
        """The values at which the likelihood is set up: given numbers, or else a guess."""
        if self.options.earlier is not None:
            known = self.series.parameters.inward(self.options.known, "rates")
            return np.where(np.isnan(known), np.median(self.options.earlier, axis=(0, 1)), known)
        return completed(self.network, self.series, self.options.known, self._guess)

    def _guess(self, series: Series) -> np.ndarray:
        return first_guess(Terms.of(series).problem, self.options.seed.child("scale")).values

    def rough_fit(self, workers: Workers) -> tuple[Engine, Expansion]:
        """Climb roughly, with one set of rates for all paths. The engine is returned for further points."""
        problem = self.terms.problem
        seed = self.options.seed.child("fit")
        budget = budget_for(self.series) / _FIT_PARTS
        if self.exact is None and self.options.per_path and problem.transitions is not None:
            engine: Engine = ForwardReverse(problem.transitions, seed, Budget(budget), workers)
        else:
            engine = Recipe("exact" if self.exact else self._method, max_events=budget).make(problem, seed, workers)
        optimum = ascend(engine, self._start, _FIT_TOLERANCE, fixed=~np.isnan(self.options.known))
        here = if_possible(engine, optimum.geometry.evaluation)
        score = here.score[None]
        if self.options.per_path:
            logs = np.tile(np.log(np.maximum(here.values, 1e-300)), (self.terms.rows, 1))
            [by_path] = answers_at(engine, self.terms, logs[None], np.inf)
            score = 0 * logs if by_path is None else by_path.totals[0, :, 1:]
        return engine, Expansion.of(optimum, self.terms, score)

    @cached_property
    def expansion(self) -> Expansion:
        with Workers() as workers:
            if self.leaping is not None:
                return off_main_thread(Growth, self.leaping, self.terms, np.inf, 1.0, workers).expansion
            return off_main_thread(self.rough_fit, workers)[1]

    def inward(self, rates: np.ndarray) -> np.ndarray | None:
        """Return the rates as the package holds them, or None if they are not valid."""
        parameters = self.series.parameters
        return parameters.inward(rates, "rates") if parameters.allows(rates) else None

    def unbiased(self, error: float, paths: int | None) -> Callable[[np.ndarray, Seed], float]:
        """Make a function from valid values to the log of an unbiased estimate with about this `error`."""
        self.stepped = True
        if self.leaping is not None:
            refuse_weights(self.terms)
            return UnbiasedLeaps(self.leaping, self.expansion.top, error, paths)
        seed = self.options.seed.child("unbiased")
        return estimator_for(self.terms, self.exact, np.exp(self.expansion.top), error, paths, seed)

    def evaluate(self, rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the exact logp (terms,), its derivatives (terms, parameters) in each one's rates, and its error."""
        nothing = np.full(len(self.row_of_term), -np.inf)
        flat = np.zeros((len(nothing), rates.shape[1]))
        if (values := self.inward(rates)) is None:
            return nothing, flat, np.array(0.0)
        try:
            series = self.series if np.array_equal(value, self.observed) else self._with_counts(value)
            logp, slope, load = self._solved(series, values)
            if (finer := self.slices.finer(series, values, logp.sum())) is not None:
                try:
                    logp, slope, load = self._solved(finer, values)
                except TooLarge:
                    load = np.inf  # the coarse value stands, and its recorded error says that it is unchecked
        except (InvalidLaw, RuledOut) as problem:
            return nothing, flat, np.array(np.inf if isinstance(problem, TooWide) else 0.0)
        per_log = self.series.parameters.slope(values[self.row_of_term])
        return logp, np.divide(slope, per_log, out=flat, where=per_log > 1e-290), np.array(FULL_LOAD * load)

    def _solved(self, series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the exact logp of a series' terms, their derivatives in the logs, and the load."""
        terms = self.terms
        exact = self.exact
        if exact is None or series is not self.series:
            try:
                pose(series)
                terms = Terms.of(series, per_path=self.options.per_path)
                exact = exact_for(terms, values.mean(axis=0), "exact")
            except DataError as problem:  # counts that the network cannot give only have no probability
                raise RuledOut(str(problem)) from None
        assert exact is not None
        logp, slope, load = off_main_thread(exact, values[terms.row])
        return terms.spread(logp), terms.spread(slope), load

    def curvature(self, rates: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return each term's second derivatives (terms, parameters, parameters), by differences of its first ones."""
        by_term = np.zeros((len(self.row_of_term), *[rates.shape[1]] * 2))
        if (values := self.inward(rates)) is None:
            return by_term
        steps = _STEP * self.series.parameters.slope(values)
        for p in np.flatnonzero(np.isnan(self.options.known)):
            ends = []
            for sign in (1, -1):
                moved = rates + sign * steps * (np.arange(rates.shape[1]) == p)
                logp, slope, _ = self.evaluate(moved, value)
                # Beside rates with no likelihood, the difference is one-sided.
                moved, slope = (moved, slope) if np.isfinite(logp).all() else (rates, self.evaluate(rates, value)[1])
                ends.append((moved[self.row_of_term, p, None], slope))
            width, change = (high - low for high, low in zip(*ends, strict=True))
            np.divide(change, width, out=by_term[..., p], where=width > 0)
        return by_term

    def simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        """Simulate each path anew from its first state, with a measurement of every cell, also of the empty ones."""
        value = None if self._steps is None else observed_for(self)  # steps start from the observed counts
        return off_main_thread((self if value is None else self.given(value))._simulate, rates, entropy)

    def _simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        series = self.series
        values = values_of(rates, self.series.parameters)
        if self._steps is not None:
            return self._steps(rates, Seed(entropy))[:, self._columns].astype(self.dtype)
        if isinstance(series, StageSeries):
            return codes_anew(series, values, Seed(entropy))[series.ends, None].astype(float)
        return measure_anew(series, values, Seed(entropy))[np.ix_(self._rows, self._columns)].astype(self.dtype)


def values_of(rates: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Return the values to simulate at, and refuse `rates` that have none."""
    if (bad := rates[~np.isfinite(rates) | ((rates < 0) & ~parameters.is_shape)]).size:
        raise ModelError(f"The rates must be finite and not negative, but one is {bad[0]:g}.")
    if ((rates == 0) | (rates > parameters.high))[..., parameters.is_noise].any():
        raise ModelError("A parameter of the noise is 0, or a probability is above 1.")
    return parameters.inward(rates, "rates")
