"""The search for the maximum of one network's likelihood: seeds, phase I, the climb, and other optima."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_frem._errors import (
    DataError,
    InvalidLaw,
    ModelError,
    RuledOut,
)
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.series import Series
from pymc_frem.data.slicing import EXACT_SLICING, SLICING_SHARE, is_finer, sliced
from pymc_frem.estimation.accelerated import run_chains
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.em import EMSettings, Pieces, run_em
from pymc_frem.estimation.newton import run_newton
from pymc_frem.estimation.optima import finish, try_rivals
from pymc_frem.estimation.reslicing import settled_slices
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.starts import phase_one as first_phase
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.seeds import (
    Initvals,
    chain_seeds,
    keep_apart,
    read_initvals,
    starting_values,
    valid_start,
)
from pymc_frem.estimation.starts.stage_fit import StageFit
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.estimation.verdict.report import Report, conclude
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.choice import Combined, likelihood_for
from pymc_frem.likelihood.interface import Likelihood
from pymc_frem.likelihood.monte_carlo import budget_for
from pymc_frem.likelihood.precompile import precompile

_EXACT_PRECISION = 2.5e-4  # in standard errors, which costs an exact climb at most one more step
_ROUGH_SLICING = 0.3  # the error, in standard errors, that slices of time may leave in phase I
_USUAL_TOLERANCE = 0.05  # the chains need no finer slices than this calls for; only the last climb may
_SEED_FLOOR = 3.01  # a seed is raised to the data's scale over this; the default seeds, down to a third, stay
_RIVALS_LEAST, _RIVALS_MOST = 10, 3  # the search for other optima gets from a tenth to a third of the budget


def _by_stages(series: Series, settings: dict[str, Any]) -> bool:
    """Tell whether the fit is one of single individuals by the engine made for them."""
    return series.individuals is not None and settings["method"] in ("auto", "exact")


def _approximation(problem: Problem, settings: dict[str, Any]) -> ApproximateFit | StageFit:
    if _by_stages(problem.series, settings) and settings["phase_one"] in ("moments", "none"):
        return StageFit(problem)
    problem.series.refuse_paths()
    return ApproximateFit(problem.series)


def _phase_one(
    problem: Problem, approximation: ApproximateFit | StageFit, settings: dict[str, Any], seed: Seed
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the parameters' rough sizes, and the function that turns a chain's seed into its start."""
    form, transitions = settings["phase_one"], problem.transitions
    if problem.sequences is None and transitions is not None and not isinstance(approximation, StageFit):
        meeting = settings.get("meeting") or 0.5
        scale = first_phase.data_scale(transitions)
        # The moments have no slope in the log of a rate that is far too low, so they could not raise it.
        least = scale / _SEED_FLOOR * (form == "moments")
        return scale, lambda row: first_phase.phase_one(transitions, np.maximum(row, least), form, meeting)
    scale = approximation.scale(seed.child("scale"))
    return scale, lambda row: row if form == "none" else approximation.phase_one(row, scale)


def precision(settings: dict[str, Any]) -> float:
    """Return how near, in standard errors, the climb must come to the optimum."""
    return _EXACT_PRECISION if settings["method"] == "exact" else settings["tolerance"]


def _climb(run: Run, problem: Problem, settings: dict[str, Any], seed: Seed, workers: Workers) -> Likelihood:
    """Run the method's chains to the run's optimum, and return the likelihood that they used."""
    method, budget, meeting = settings["method"], settings.get("max_events"), settings.get("meeting")
    options: dict[str, Any] = {"budget": budget, "meeting": meeting, "tolerance": settings["tolerance"]}
    if method == "em":
        budget = budget or budget_for(problem.series)
        run.likelihood = paths = (
            ForwardReverse(problem.transitions, seed, budget, workers, meeting)
            if problem.transitions is not None and problem.sequences is None
            else Combined(problem, seed, budget, workers, meeting, None)
        )
        run_em(run, paths, Pieces.of(problem), EMSettings(**{key: settings[key] for key in EMSettings.__annotations__}))
        return paths
    run.likelihood = likelihood = likelihood_for(problem, method, seed, workers, **options)
    if isinstance(likelihood, Combined):
        likelihood.assign(run.starts[0])
    if not (likelihood.exact and run_newton(run, likelihood, precision(settings))):
        assert isinstance(likelihood, Combined)
        finish(run, likelihood, run_chains(run, likelihood, settings["max_iterations"]), settings["tolerance"])
    run.r_hat = np.nan if method == "exact" else run.r_hat
    return likelihood


def _climb_in_slices(
    run: Run, problem: Problem, scale: np.ndarray, settings: dict[str, Any], seed: Seed, workers: Workers
) -> tuple[Likelihood, Series]:
    """As `_climb`, with time sliced finely enough at the optimum. The series with those slices is returned too."""
    allowed = EXACT_SLICING if settings["method"] == "exact" else SLICING_SHARE * settings["tolerance"]
    series = problem.series
    for values in (scale, run.starts[0]):
        series = sliced(series, values, max(allowed, SLICING_SHARE * _USUAL_TOLERANCE))
    problem = pose(series) if is_finer(series, problem.series) else problem
    try:
        likelihood = _climb(run, problem, settings, seed, workers)
    except (InvalidLaw, RuledOut):
        # Phase I sees only the observed states, and may end where a law is invalid just beyond them.
        shapes = series.parameters.is_shape
        if not shapes.any() or any(settings["initvals"]):
            raise
        change = shapes * np.log(series.parameters.usual / run.starts)
        run.starts, run.iterates = run.starts * np.exp(change + Centring(series).offset(change)), []
        likelihood = _climb(run, problem, settings, seed, workers)
    if run.optimum is None:
        return likelihood, series
    if run.em_estimate is not None:  # its chains have ended, so the slices are only measured
        return likelihood, sliced(series, run.optimum.values, np.inf)

    def climb_on(finer: Series, values: np.ndarray) -> Optimum:
        nonlocal likelihood
        run.chain_events += likelihood.events
        options: dict[str, Any] = {key: settings.get(key) for key in ("meeting", "tolerance")}
        own_seed = seed.child("finer", finer.slicing.knots.size)
        run.likelihood = likelihood = likelihood_for(
            pose(finer), settings["method"], own_seed, workers, budget=settings.get("max_events"), **options
        )
        return ascend(likelihood, values, precision(settings), watch=run.watch)

    series, run.optimum = settled_slices(series, run.optimum, allowed, climb_on)
    return likelihood, series


class NetworkClimb:
    """One fit of one network. What cannot be fitted is refused on making it, before any long work."""

    def __init__(
        self,
        series: Series,
        names: tuple[str, ...],
        initvals: Initvals,
        settings: dict[str, Any],
        seed: Seed,
        workers: Workers,
    ) -> None:
        if not names:
            raise ModelError("The network has no parameter to estimate. Give a rate a name, as in `X -> 0 @ k`.")
        given = read_initvals(initvals, names, settings["chains"])
        settings["initvals"] = [
            {name: x for name, x in zip(names, row.tolist(), strict=True) if x == x} for row in given
        ]
        self._given = starting_values(given, series.parameters, names)
        self._problem = pose(series)
        if (reason := unidentified(series)) is not None:
            raise ModelError(reason)
        published = settings["method"] == "em" or settings["phase_one"] not in ("moments", "none")
        is_empty = ~series.measured.any(axis=1) & np.isin(np.arange(len(series.time)), series.ends)
        if published and series.panel is None and (lacking := np.flatnonzero(~series.known & ~is_empty)).size:
            raise DataError(
                f"The published EM and its phase I need every count exactly, and the data lack that around "
                f"{series.describe(lacking[0])}. The default `method` and `phase_one` take such data."
            )
        self.series = series
        self._names = names
        self._settings = settings
        self._seed = seed
        self._workers = workers

    def start(self, show: Callable[[str], None]) -> Run:
        """Find the chains' seeds."""
        series, settings, given = self.series, self._settings, self._given
        if not _by_stages(series, settings):
            precompile(settings["method"], self._workers.cores, show)
        show("phase I")
        self._approximate()
        if is_finer(finer := sliced(series, self._scale, _ROUGH_SLICING), series):
            self._problem = pose(series := finer)
            self._approximate()
        for row in given[~np.isnan(given).any(axis=1)]:
            valid_start(series, row)
        centring = self._approximation.centring
        seeds = chain_seeds(given, self._scale, settings["chains"], self._seed.child("seeds"), centring)
        seeds = np.array([valid_start(series, row, self._scale) for row in seeds])
        return Run(seeds, seeds, show)

    def _approximate(self) -> None:
        self._approximation = _approximation(self._problem, self._settings)
        self._scale, self._phase_one = _phase_one(self._problem, self._approximation, self._settings, self._seed)

    def finish(self, run: Run) -> Report:
        """Turn the seeds into starts, find the maximum, and judge it."""
        settings, scale, approximation = self._settings, self._scale, self._approximation
        run.starts = np.array([self._phase_one(row) for row in run.seeds])
        if settings["phase_one"] == "moments":
            run.starts = keep_apart(run.starts, run.seeds, approximation.misfit(np.log(scale)).curvature)
        run.starts = np.array([valid_start(self._problem.series, row, scale) for row in run.starts])
        seed = self._seed.child("paths")
        likelihood, self.series = _climb_in_slices(run, self._problem, scale, settings, seed, self._workers)
        if run.has_top:
            assert run.optimum is not None
            budget = settings.get("max_events") or budget_for(self.series)
            budget = min(budget, likelihood.budget) if isinstance(likelihood, Combined) else budget
            work = float(np.clip(likelihood.remaining, budget / _RIVALS_LEAST, budget / _RIVALS_MOST))
            try_rivals(run, likelihood, approximation.rivals(run.optimum.values), precision(settings), work)
            if isinstance(approximation, ApproximateFit) and (points := approximation.shifted(run.optimum.values)):
                try_rivals(run, likelihood, points, precision(settings), work)
            self.series = sliced(self.series, run.optimum.values, np.inf)  # a rival may have won
        report = conclude(run, likelihood, self._names, settings, self.series)
        run.show_iteration()
        return report
