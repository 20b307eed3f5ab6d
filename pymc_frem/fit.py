"""The two fits, `fit_frem` and `fit_exact`.

Both check their input, turn seeds into starting values (phase I), climb the likelihood from those, look for other
optima, and report. They differ only in the likelihood and the climb. The steps themselves are in `estimation`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._checkpoint import Checkpoint, fingerprint
from pymc_frem._errors import (
    DataError,
    InvalidLaw,
    ModelError,
    RuledOut,
    fraction,
    one_of,
    positive_number,
    warn,
    whole_number,
)
from pymc_frem._progress import progress
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.design import design_text
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.series import Series, bind
from pymc_frem.data.slicing import EXACT_SLICING, SLICING_SHARE, sliced
from pymc_frem.estimation.accelerated import run_chains
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.em import EMSettings, run_em
from pymc_frem.estimation.newton import run_newton
from pymc_frem.estimation.optima import finish, try_rivals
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
from pymc_frem.likelihood.precompile import compile_on_two_cores, needs_compiling
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.build import build_result
from pymc_frem.results.containers import load_containers
from pymc_frem.results.stored import read_result

if TYPE_CHECKING:
    from pymc_frem.bayes.maximum.climb import General

_EXACT_PRECISION = 2.5e-4  # in standard errors, which costs an exact climb at most one more step
_ROUGH_SLICING = 0.3  # the error, in standard errors, that slices of time may leave in phase I
_USUAL_TOLERANCE = 0.05  # the chains need no finer slices than this calls for; only the last climb may
_SLICING_MARGIN = 0.7  # since slices are first chosen at rough values
_SEED_FLOOR = 3.01  # a seed is raised to the data's scale over this; the default seeds, down to a third, stay
_RIVALS_LEAST, _RIVALS_MOST = 10, 3  # the search for other optima gets from a tenth to a third of the budget


def fit_frem(
    network: ReactionNetwork | None = None,
    data: Any = None,
    *,
    method: str = "auto",
    tolerance: float = 0.05,
    initvals: Initvals = None,
    chains: int = 4,
    phase_one: str | None = None,
    meeting: float | None = None,
    paths: int | None = None,
    cv: float | None = None,
    max_gap: float | None = None,
    max_iterations: int | None = None,
    max_events: float | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    resume: Any = None,
    draws: int = 1000,
    model: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Any:
    """Estimate the rates by maximum likelihood, with forward-reverse EM.

    Parameters
    ----------
    network, data
        The data are `Observations`, or a file, DataFrame or Dataset for them. Without either, the fit is over the
        free variables of the PyMC `model`, by default the one in context, whatever expressions and however many SRNs
        it has. Its priors are ignored, and a hierarchical model is refused.
    method
        "auto" takes for each interval the cheapest of the master equation, simulated paths and the Gaussian limit that
        meets the `tolerance`. "accelerated" is paths alone, which giving `meeting` also selects, and "em" is the
        algorithm as published.
    tolerance
        The Monte Carlo error allowed in each estimate, in its standard errors. For "em", the relative change
        allowed in the chains' moving averages.
    initvals
        Seeds for phase I: a dict of some or all rates, or one for each chain. By default they come from the data.
    phase_one
        "moments" (the default), "intervals" (the default for "em"), "joint" or "none".
    meeting
        Where forward and reverse paths meet, as a fraction of each interval; 1 is forward shooting. By default it
        is chosen for each interval, and for "em" it is 0.5.
    paths, cv, max_gap
        For "em" only: the paths first drawn for an interval (100), the coefficient of variation at which their
        doubling stops (0.1), and how many standard errors short of the maximum EM may stop (0.25; `inf` leaves the
        published rule alone).
    max_iterations, max_events
        Budgets for the chains' iterations and for the simulated events, with each path counted as a few.
    executor
        A `concurrent.futures` executor or a Dask `Client`, for large tasks. It is left open, and changes no result.
    checkpoint
        A file that keeps the work done. The same call after a crash goes on from it, to the same result.
    resume
        In place of `network` and `data`: an earlier result or its file, to take to a tighter `tolerance`.
    draws
        The number of draws from the normal approximation in the group `posterior`.
    cores, random_seed, progressbar
        As in PyMC. A seed fixes the result, whatever the cores.

    Returns
    -------
    An ArviZ result; see `summary`. If it cannot be trusted, `converged` is false and a ConvergenceWarning says why.
    Ctrl-C returns the iterates so far.
    """
    one_of("method", method, ("auto", "accelerated", "em"))
    if resume is not None:
        if any(option is not None for option in (network, data, model, initvals)):
            raise ValueError("`resume` brings its own network, data and starting values.")
        stored, phase_one = read_result(resume), _or(phase_one, "none")
        network, data, initvals = stored.network, stored.observed, [stored.point] * whole_number("chains", chains)
    published = method == "em"
    if not published and any(option is not None for option in (paths, cv, max_gap)):
        raise ValueError("`paths`, `cv` and `max_gap` belong to method='em'. The default method takes `tolerance`.")
    settings: dict[str, Any] = {
        "method": "accelerated" if method == "auto" and meeting is not None else method,
        "tolerance": positive_number("tolerance", tolerance),
        "chains": whole_number("chains", chains),
        "phase_one": _or(phase_one, "intervals" if published else "moments"),
        "meeting": fraction("meeting", _or(meeting, 0.5)) if published or meeting is not None else None,
        "max_iterations": whole_number("max_iterations", _or(max_iterations, 1000 if published else 60)),
        "max_events": None if max_events is None else positive_number("max_events", max_events),
        "draws": whole_number("draws", draws),
    }
    one_of("phase_one", settings["phase_one"], first_phase.FORMS)
    if published:
        settings["paths"] = whole_number("paths", _or(paths, 100), 10)
        settings["cv"] = positive_number("cv", _or(cv, 0.1))
        settings["max_gap"] = None if max_gap == np.inf else positive_number("max_gap", _or(max_gap, 0.25))
    seed, workers = Seed.from_user(random_seed), Workers(cores, executor)
    inputs, model = _inputs(network, data, model)
    if not isinstance(inputs, tuple):
        if checkpoint is not None:
            raise ValueError("`checkpoint` needs one SRN whose rates are each a variable or a number.")
        return _fit_general(inputs, initvals, settings, seed, workers, progressbar)
    if resume is not None:
        inputs = (*inputs[:2], stored.names)
    if checkpoint is not None:
        identity = _identity(*inputs, initvals, settings)
        workers.checkpoint = Checkpoint(checkpoint, identity, seed.entropy, insist=random_seed is not None)
        seed, settings["method"] = Seed(workers.checkpoint.seed), workers.checkpoint.method

    return _fit(inputs, initvals, settings, seed, workers, progressbar, model)


def fit_exact(
    network: ReactionNetwork | None = None,
    data: Any = None,
    *,
    initvals: Initvals = None,
    chains: int = 4,
    phase_one: str = "moments",
    executor: Any = None,
    draws: int = 1000,
    model: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> Any:
    """Estimate the rates from the master equation. The result and the options are those of `fit_frem`.

    There is no Monte Carlo error: the seed only spreads the chains' starts and makes the `posterior` draws. If the
    states are too many, a ModelError says so at once.
    """
    one_of("phase_one", phase_one, first_phase.FORMS)
    settings: dict[str, Any] = {
        "method": "exact",
        "tolerance": 0.05,
        "chains": whole_number("chains", chains),
        "phase_one": phase_one,
        "draws": whole_number("draws", draws),
    }

    seed, workers = Seed.from_user(random_seed), Workers(cores, executor)
    inputs, model = _inputs(network, data, model)
    if not isinstance(inputs, tuple):
        return _fit_general(inputs, initvals, settings, seed, workers, progressbar)
    return _fit(inputs, initvals, settings, seed, workers, progressbar, model)


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _inputs(
    network: ReactionNetwork | None, data: Any, model: Any
) -> tuple["tuple[ReactionNetwork, Series, tuple[str, ...]] | General", Any]:
    """Return the network, its data and its parameters' names, or else a general model; and the PyMC model if any."""
    if network is None and data is None:
        from pymc_frem.bayes.context import model_of, problem_of

        return problem_of(model := model_of(model)), model
    if network is None or data is None or model is not None:
        raise ModelError("Pass a network and its data, or neither of them and a PyMC model with an SRN.")
    series = bind(network, data)
    return (network, series, series.parameters.names), None


def _identity(
    network: ReactionNetwork, series: Series, names: tuple[str, ...], initvals: Initvals, settings: dict[str, Any]
) -> dict[str, Any]:
    """List all that a fit depends on apart from its seed, so that a checkpoint of another fit is refused."""
    data = (
        series.path.astype(np.int64),
        series.time,
        np.nan_to_num(series.values, nan=-1e300),
        design_text(series.source, tails=False),
        *series.covariates.T,
        *[series.weight] * (series.source._weights is not None),
        *([] if series.panel is None else [series.panel.code, series.panel.labels]),
    )
    starts = np.nan_to_num(read_initvals(initvals, names, settings["chains"])).tolist()
    known = {
        "network": fingerprint([network.text, network.combinatorial]),
        "data": fingerprint([series.kinetics.species, *data]),
    }
    return known | {"initvals": starts} | {key: value for key, value in settings.items() if key != "draws"}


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


def _precision(settings: dict[str, Any]) -> float:
    """Return how near, in standard errors, the climb must come to the optimum."""
    return _EXACT_PRECISION if settings["method"] == "exact" else settings["tolerance"]


def _climb(run: Run, problem: Problem, settings: dict[str, Any], seed: Seed, workers: Workers) -> Likelihood:
    """Run the method's chains to the run's optimum, and return the likelihood that they used."""
    method, budget, meeting = settings["method"], settings.get("max_events"), settings.get("meeting")
    if method == "em" and problem.transitions is not None:
        budget = budget or budget_for(problem.series)
        run.likelihood = bridges = ForwardReverse(problem.transitions, seed, budget, workers, meeting)
        run_em(run, bridges, EMSettings(**{key: settings[key] for key in EMSettings.__annotations__}))
        return bridges
    options: dict[str, Any] = {"budget": budget, "meeting": meeting, "tolerance": settings["tolerance"]}
    run.likelihood = likelihood = likelihood_for(problem, method, seed, workers, **options)
    if isinstance(likelihood, Combined):
        likelihood.assign(run.starts[0])
    if not (likelihood.exact and run_newton(run, likelihood, _precision(settings))):
        assert isinstance(likelihood, Combined)
        finish(run, likelihood, run_chains(run, likelihood, settings["max_iterations"]), settings["tolerance"])
    run.r_hat = np.nan if method == "exact" else run.r_hat
    return likelihood


def _climb_in_slices(
    run: Run, problem: Problem, scale: np.ndarray, settings: dict[str, Any], seed: Seed, workers: Workers
) -> tuple[Likelihood, Series]:
    """As `_climb`, with time sliced finely enough at the optimum. The series with those slices is returned too."""
    allowed = EXACT_SLICING if settings["method"] == "exact" else SLICING_SHARE * settings["tolerance"]
    series = sliced(problem.series, scale, max(allowed, SLICING_SHARE * _USUAL_TOLERANCE) * _SLICING_MARGIN)
    problem = problem if series is problem.series else pose(series)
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
    if run.optimum is None or run.em_estimate is not None:
        return likelihood, series
    if (finer := sliced(series, run.optimum.values, allowed)).width < series.width:
        run.chain_events += likelihood.events
        options: dict[str, Any] = {key: settings.get(key) for key in ("meeting", "tolerance")}
        run.likelihood = likelihood = likelihood_for(
            pose(finer), settings["method"], seed.child("finer"), workers, budget=settings.get("max_events"), **options
        )
        run.optimum = ascend(likelihood, run.optimum.values, _precision(settings), watch=run.watch)
    return likelihood, finer


def _fit(
    inputs: tuple[ReactionNetwork, Series, tuple[str, ...]],
    initvals: Initvals,
    settings: dict[str, Any],
    seed: Seed,
    workers: Workers,
    progressbar: bool,
    model: Any = None,
) -> Any:
    """Run the steps that both fits share. The `model` is the one that the inputs came from, if any."""
    network, series, names = inputs
    if not names:
        raise ModelError("The network has no parameter to estimate. Give a rate a name, as in `X -> 0 @ k`.")
    given = read_initvals(initvals, names, settings["chains"])
    settings["initvals"] = [{name: x for name, x in zip(names, row.tolist(), strict=True) if x == x} for row in given]
    given, problem = starting_values(given, series.parameters, names), pose(series)
    if (reason := unidentified(series)) is not None:
        raise ModelError(reason)
    if (
        series.panel is None
        and problem.sequences is not None
        and (settings["method"] == "em" or settings["phase_one"] not in ("moments", "none"))
    ):
        raise DataError(
            f"The published EM and its phase I need every count exactly, and the data lack that around "
            f"{problem.sequences.describe(0)}. The default `method` and `phase_one` take such data."
        )

    load_containers()
    if workers.checkpoint is not None:
        workers.checkpoint.save()  # so that a file that cannot be written is refused before the work
    with progress(f"fit ({settings['method']})", progressbar) as show, workers:
        if not _by_stages(series, settings):
            _compile(settings, workers, show)
        show("phase I")
        approximation = _approximation(problem, settings)
        scale, phase_one = _phase_one(problem, approximation, settings, seed)
        if (finer := sliced(series, scale, _ROUGH_SLICING)).width < series.width:
            series, problem = finer, pose(finer)
            approximation = _approximation(problem, settings)
            scale, phase_one = _phase_one(problem, approximation, settings, seed)
        for row in given[~np.isnan(given).any(axis=1)]:
            valid_start(series, row)
        seeds = chain_seeds(given, scale, settings["chains"], seed.child("seeds"), approximation.centring)
        seeds = np.array([valid_start(series, row, scale) for row in seeds])
        run = Run(seeds, seeds, show)
        try:
            run.starts = np.array([phase_one(row) for row in seeds])
            if settings["phase_one"] == "moments":
                run.starts = keep_apart(run.starts, seeds, approximation.misfit(np.log(scale)).curvature)
            run.starts = np.array([valid_start(series, row, scale) for row in run.starts])
            likelihood, series = _climb_in_slices(run, problem, scale, settings, seed.child("paths"), workers)
            if run.optimum is not None and run.optimum.geometry.evaluation.contributions.found.all():
                budget = settings.get("max_events") or budget_for(series)
                budget = min(budget, likelihood.budget) if isinstance(likelihood, Combined) else budget
                work = float(np.clip(likelihood.remaining, budget / _RIVALS_LEAST, budget / _RIVALS_MOST))
                try_rivals(run, likelihood, approximation.rivals(run.optimum.values), _precision(settings), work)
            report = conclude(run, likelihood, names, settings, series)
            run.show_iteration()
        except KeyboardInterrupt:
            report = Report.bare(run.starts[0] if run.leader is None else run.leader)
            run.problems.append(
                f"The fit was interrupted after {len(run.iterates)} iterations. The estimate is only the latest "
                "iterate; pass it as `initvals` to go on from there."
            )
    srns = {}
    if model is not None:
        from pymc_frem.bayes.context import beyond_supports
        from pymc_frem.bayes.maximum.expressions import interval_dims
        from pymc_frem.bayes.maximum.result import add_deterministics

        run.notes += beyond_supports(model, names, series.parameters.outward(report.estimate))
        srns = interval_dims(model)
    _warn(run)
    events = 0 if run.likelihood is None else run.likelihood.events
    result = build_result(network, series, names, run, report, events, seed, settings, workers.cores, srns)
    return result if model is None else add_deterministics(result, model, series.parameters, run, report)


def _fit_general(
    general: "General", initvals: Initvals, settings: dict[str, Any], seed: Seed, workers: Workers, progressbar: bool
) -> Any:
    """Run either fit over the variables of a model that is more than one network."""
    from pymc_frem.bayes.maximum.climb import Climb
    from pymc_frem.bayes.maximum.result import general_result

    climb = Climb(general, initvals, settings, _precision(settings), seed, workers)
    load_containers()
    with progress(f"fit ({settings['method']})", progressbar) as show, workers:
        _compile(settings, workers, show)
        run, report = climb.run(show)
    _warn(run)
    return general_result(general.model, climb.link, run, report, seed, settings, workers.cores)


def _compile(settings: dict[str, Any], workers: Workers, show: Callable[[str], None]) -> None:
    if needs_compiling(by_paths := settings["method"] in ("accelerated", "em")):
        show("compiling, this once")
        if workers.cores > 1:
            compile_on_two_cores(by_paths)


def _warn(run: Run) -> None:
    if run.problems:
        warn("\n".join([*run.problems, *run.notes]))
    elif run.notes:
        warn("\n".join(run.notes), UserWarning)
