"""What an SRN knows: the network and its data, and from them a likelihood and a simulator on plain arrays."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw, ModelError, RuledOut, TooLarge, TooWide, warn
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.callers import observed_for
from pymc_frem.bayes.laplace import Expansion
from pymc_frem.bayes.likelihoods.exact import exact_for
from pymc_frem.bayes.likelihoods.slices import Slices
from pymc_frem.bayes.likelihoods.survey import Survey
from pymc_frem.bayes.likelihoods.unbiased import estimator_for
from pymc_frem.bayes.predictive.steps import StepSimulator
from pymc_frem.bayes.reduction import completed
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.simulated import codes_anew, measure_anew
from pymc_frem.data.slicing import sliced
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.guess import first_guess
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.likelihood.surrogate.polynomial import Surrogate
from pymc_frem.likelihood.surrogate.refinement import Refinement, answers_at
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import ERROR_LIMIT, FULL_LOAD

log = logging.getLogger("pymc.frem")  # a child of PyMC's, so it is shown and silenced with it
USUAL_BANK = 50_000
MISSING = -1.0  # in the observed value, where PyMC would impute a NaN; the likelihood never reads it
MISSING_SIGNED = -1e30  # the same in a column of `measure` that can be negative
_FIT_TOLERANCE = 0.3  # a rough fit's error, in standard errors
_FIT_PARTS = 6  # and its part of a full fit's budget
_POINT_ERROR = 0.25  # of each Monte Carlo value to which a surrogate is fitted, at the usual `bank_size`
_GOAL = 0.15  # a surrogate's error where points are costly
_CHEAP_GOAL = 0.01  # and where the engine could serve itself
_GOOD_ENOUGH = 0.05  # the error up to which it is then still preferred to that engine
_FEW_PARAMETERS = 12  # up to which a surrogate pays beside such an engine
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
    steps: StepSimulator | None = None  # the simulator of predictions, if they are one step ahead
    first_row: bool = False  # the value has the noisy first rows too

    @property
    def per_path(self) -> bool:
        return bool(self.varies.any())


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
        pose(series)
        series.parameters.check(options.known, "rates")
        if series.parameters.timing.smooth:
            self.series = series = sliced(series, self._start, EXACT_SLICING)
        self._slices = Slices(series, options.known)
        if self._slices.movable:
            self.series = series = off_main_thread(self._slices.settle, self._start, likelihood, options.seed)
        self._rows = np.union1d(series.ends, series.openings) if options.first_row else series.ends
        self.terms = Terms.of(series, per_path=options.per_path)
        self.row_of_term = self.terms.row[self.terms.piece]
        self.dtype = "int64" if series.fully_counted else "float64"
        self._columns = np.flatnonzero(series.measured.any(axis=0) | series.known.all())
        self.species, self.observed = self._observed()
        self.exact = exact_for(self.terms, self._start, likelihood)
        self._free = np.isnan(options.known) if np.isnan(options.known).any() else self._start > 0
        pays = np.isnan(options.known).any() and self._free.sum() <= _FEW_PARAMETERS and not options.per_path
        pays &= likelihood != "exact" and len(self.terms.row) <= _MOST_PIECES
        self.likelihood = "surrogate" if self.exact is None or pays else "exact"
        if self.exact is None and options.per_path and not series.known.all():
            raise ModelError("With hidden or noisy counts, a rate for each path needs likelihood='exact'.")
        if self.exact is None and self._free.sum() > _MOST_PARAMETERS:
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
        series = self._with_counts(value)
        options = replace(self.options, steps=self.options.steps and StepSimulator(series, self.options.per_path))
        self._other = other = Design(self.network, series, options, self._method, None)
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
        cells = np.where(series.measured | series.known.all(), series.values, missing)[
            np.ix_(self._rows, self._columns)
        ]
        return [series.kinetics.species[s] for s in self._columns], cells.astype(self.dtype)

    @cached_property
    def _start(self) -> np.ndarray:
        """The values at which the likelihood is set up: given numbers, or else a guess."""
        if self.options.earlier is not None:
            known = self.series.parameters.inward(self.options.known, "rates")
            return np.where(np.isnan(known), np.median(self.options.earlier, axis=(0, 1)), known)
        return completed(self.network, self.series, self.options.known, self._guess)

    def _guess(self, series: Series) -> np.ndarray:
        return first_guess(Terms.of(series).problem, self.options.seed.child("scale")).values

    def _rough_fit(self, workers: Workers) -> tuple[Engine, Expansion]:
        """Climb roughly, with one set of rates for all paths. The engine is returned for further points."""
        problem = self.terms.problem
        seed = self.options.seed.child("fit")
        budget = budget_for(self.series) / _FIT_PARTS
        if self.exact is None and self.options.per_path and problem.transitions is not None:
            engine: Engine = ForwardReverse(problem.transitions, seed, Budget(budget), workers)
        else:
            engine = Recipe("exact" if self.exact else self._method, max_events=budget).make(problem, seed, workers)
        optimum = ascend(engine, self._start, _FIT_TOLERANCE, fixed=~np.isnan(self.options.known))
        here = optimum.geometry.evaluation
        if not here.possible:
            raise ModelError(engine.trouble(here) or "A rate of 0 rules the data out.")
        score = here.score[None]
        if self.options.per_path:
            logs = np.tile(np.log(np.maximum(here.values, 1e-300)), (self.terms.rows, 1))
            [by_path] = answers_at(engine, self.terms, logs[None], np.inf)
            score = 0 * logs if by_path is None else by_path.totals[0, :, 1:]
        return engine, Expansion.of(optimum, self.terms, score)

    @cached_property
    def expansion(self) -> Expansion:
        with Workers() as workers:
            return off_main_thread(self._rough_fit, workers)[1]

    def survey(self, workers: Workers) -> Survey | None:
        """Begin the making of a surrogate. None means that no top was found, and that the engine must serve."""
        options = self.options
        try:
            engine, self.expansion = self._rough_fit(workers)
        except (ModelError, DataError):
            if self.exact is None:
                raise
            return None
        error = min(_POINT_ERROR * (USUAL_BANK / options.bank_size) ** 0.5, 1.0)
        goal = _GOAL if self.exact is None else _CHEAP_GOAL
        seed = options.seed.child("points")
        refinement = (
            None if self.likelihood == "exact" else Refinement(engine, self.terms, self._free, goal, error, seed)
        )
        earlier = None if options.earlier is None else np.log(np.maximum(options.earlier, 1e-300))
        parts = self.expansion, refinement, self._free, options.varies, earlier, options.seed.child("cloud")
        return Survey(self.series.parameters, *parts)

    def rivals(self) -> list[Expansion]:
        """Return rough expansions at other tops that the likelihood may have, unless the engine serves there."""
        if self.exact is not None or self.series.individuals is not None:
            return []
        fit = ApproximateFit(self.series)
        home = self.expansion
        if not fit.complete:
            fit.scale(self.options.seed.child("scale"))  # its searches are among the suggestions
        tops = [fit.misfit(np.log(values)) for values in fit.rivals(np.exp(home.top))]
        flat = replace(home, slope=0 * home.slope, edge=0 * home.edge)
        return [replace(flat, top=top.logs, information=top.curvature) for top in tops]

    def adopt(self, survey: Survey | None, identity: str) -> None:
        """Take the surrogate that a survey ended with, if it is better than nothing and than the engine."""
        refinement = None if survey is None else survey.refinement
        self.covered = identity
        self.surrogate = None
        if refinement is not None and survey is not None and survey.cloud is not None:
            refinement.error = float(np.hypot(refinement.error, self._slices.error_over(survey.cloud)))
        if self.exact is not None and (refinement is None or refinement.ends or not refinement.error <= _GOOD_ENOUGH):
            if refinement is not None:
                log.info("No polynomial follows this likelihood closely, so the exact one is used.")
            return
        if refinement is None or refinement.checked is None:
            self.covered = None
            raise ModelError(
                "The likelihood has no value where the priors put the rates. Check them, and the unit of time."
            )
        self.surrogate = refinement.checked
        log.info("A surrogate stands in for the likelihood, with an error of %.2g at fresh points.", refinement.error)
        if refinement.error > ERROR_LIMIT and not self.stepped:
            warn(
                f"The surrogate of an SRN has an error of {refinement.error:.2g} in the log-likelihood, so draws may "
                "not be from the true posterior. Tighten vague priors, raise `bank_size`, or sample with "
                "`PseudoMarginal`."
            )
        elif survey is not None and survey.rival is not None and not self.stepped:
            parameters = self.series.parameters
            where = zip(parameters.names, parameters.outward(np.exp(survey.rival.mean(axis=0))), strict=True)
            warn(
                f"The posterior has another mode, near {', '.join(f'{name} = {x:.3g}' for name, x in where)}, which is "
                "nearly as high or higher. The surrogate of the SRN does not cover it, so no draw will show it. Use "
                "priors that rule one mode out, or use likelihood='exact'."
            )

    def inward(self, rates: np.ndarray) -> np.ndarray | None:
        """Return the rates as the package holds them, or None if they are not valid."""
        parameters = self.series.parameters
        return parameters.inward(rates, "rates") if parameters.allows(rates) else None

    def unbiased(self, error: float, paths: int | None) -> Callable[[np.ndarray, Seed], float]:
        """Make a function from valid values to the log of an unbiased estimate with about this `error`."""
        self.stepped, seed = True, self.options.seed.child("unbiased")
        return estimator_for(self.terms, self.exact, np.exp(self.expansion.top), error, paths, seed)

    def evaluate(self, rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the exact logp (terms,), its derivatives (terms, parameters) in each one's rates, and its error."""
        flat = np.zeros((len(self.row_of_term), rates.shape[1]))
        try:
            if (values := self.inward(rates)) is not None and (answer := self._exact_of(value, values)) is not None:
                terms, exact = answer
                logp, slope, load = off_main_thread(exact, values[terms.row])
                if (finer := self._slices.finer(terms.problem.series, values, terms.spread(logp).sum())) is not None:
                    try:
                        terms, (logp, slope, load) = self._solved_anew(finer, values)
                    except TooLarge:
                        load = np.inf  # the coarse value stands, and its recorded error says that it is unchecked
                per_log = self.series.parameters.slope(values[self.row_of_term])
                slope = np.divide(terms.spread(slope), per_log, out=flat, where=per_log > 1e-290)
                return terms.spread(logp), slope, np.array(FULL_LOAD * load)
        except TooWide:
            return np.full(len(flat), -np.inf), flat, np.array(np.inf)
        except (InvalidLaw, RuledOut):
            pass
        return np.full(len(flat), -np.inf), flat, np.array(0.0)

    def _solved_anew(self, series: Series, values: np.ndarray) -> tuple[Terms, tuple[np.ndarray, np.ndarray, float]]:
        terms = Terms.of(series, per_path=self.options.per_path)
        exact = exact_for(terms, values.mean(axis=0), "exact")
        assert exact is not None
        return terms, off_main_thread(exact, values[terms.row])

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

    def _exact_of(self, value: np.ndarray, values: np.ndarray) -> tuple[Terms, Any] | None:
        """Return the exact likelihood of any counts with its terms, or None if the counts are impossible."""
        observed = np.array_equal(value, self.observed)
        if observed and self.exact is not None:
            return self.terms, self.exact
        try:
            series = self.series if observed else self._with_counts(value)
        except RuledOut:
            return None
        try:
            pose(series)
            terms = Terms.of(series, per_path=self.options.per_path)
            return terms, exact_for(terms, values.mean(axis=0), "exact")
        except DataError:
            return None

    def simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        """Simulate each path anew from its first state, with a measurement of every cell, also of the empty ones."""
        value = None if self.options.steps is None else observed_for(self)  # steps start from the observed counts
        return off_main_thread((self if value is None else self.given(value))._simulate, rates, entropy)

    def _simulate(self, rates: np.ndarray, entropy: int) -> np.ndarray:
        series = self.series
        values = values_of(rates, self.series.parameters)
        if (steps := self.options.steps) is not None:
            return steps(rates, Seed(entropy))[:, self._columns].astype(self.dtype)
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
