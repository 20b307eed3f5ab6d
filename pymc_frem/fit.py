"""The two fits, `fit_frem` and `fit_exact`.

Both check their input, turn seeds into starting values (phase I), climb the likelihood from those, look for other
optima, and report. They differ only in the likelihood and the climb. The steps themselves are in `estimation`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._checkpoint import Checkpoint, fingerprint
from pymc_frem._errors import (
    ModelError,
    fraction,
    one_of,
    positive_number,
    warn,
    whole_number,
)
from pymc_frem._interrupts import Shield, off_main_thread
from pymc_frem._progress import progress
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.design import design_text
from pymc_frem.data.series import Series, bind
from pymc_frem.estimation.network_climb import NetworkClimb, precision
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.starts import phase_one as first_phase
from pymc_frem.estimation.starts.seeds import (
    Initvals,
    read_initvals,
)
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.build import network_groups, refuse_too_many_draws
from pymc_frem.results.containers import load_containers, wrap
from pymc_frem.results.stored import read_result

if TYPE_CHECKING:
    from pymc_frem.bayes.maximum.climb import Climb, General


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


def _search(
    climb: "NetworkClimb | Climb", settings: dict[str, Any], workers: Workers, progressbar: bool, shield: Shield
) -> tuple[Run, Report]:
    """Run a climb. Once it has a point to show, neither Ctrl-C nor a failure in judging the top loses that."""
    with progress(f"fit ({settings['method']})", progressbar) as show, workers:
        with shield.lowered():
            load_containers()
            run = off_main_thread(climb.start, show)
        try:
            with shield.lowered():
                return run, off_main_thread(climb.finish, run)
        except KeyboardInterrupt:
            run = run.snapshot()
            run.problems.append(
                f"The fit was interrupted after {len(run.iterates)} iterations. The estimate is only the latest "
                "iterate; pass it as `initvals` to go on from there."
            )
        except (ArithmeticError, MemoryError, ValueError) as failure:
            if not run.has_top:
                raise
            run.problems.append(f"The fit reached a top, but could not check it or find its errors: {failure}")
    return run, Report.bare(run.starts[0] if run.leader is None else run.leader)


def _fit(
    inputs: tuple[ReactionNetwork, Series, tuple[str, ...]],
    initvals: Initvals,
    settings: dict[str, Any],
    seed: Seed,
    workers: Workers,
    progressbar: bool,
    model: Any = None,
) -> Any:
    """Run either fit on one network. The `model` is the one that the inputs came from, if any."""
    network, series, names = inputs
    climb = NetworkClimb(series, names, initvals, settings, seed, workers)
    refuse_too_many_draws(settings["draws"], len(names))
    observed = series.to_dataset()
    if workers.checkpoint is not None:
        workers.checkpoint.create()
    srns = {}
    if model is not None:
        from pymc_frem.bayes.maximum.expressions import interval_dims
        from pymc_frem.bayes.maximum.result import add_deterministics
        from pymc_frem.bayes.maximum.supports import ruled_out

        srns = interval_dims(model)
    with Shield() as shield:
        run, report = _search(climb, settings, workers, progressbar, shield)
        if model is not None:
            free = [model.named_vars[name] for name in names]
            run.notes += ruled_out(model, free, [()] * len(free), report.inside(series.parameters))
        groups = network_groups(network, climb.series, names, run, report, seed, settings, workers.cores, srns)
        groups["observed_data"] = observed
        if model is not None:
            groups = add_deterministics(groups, model, series.parameters, run, report, shield)
        result = wrap(groups, groups["fit"].attrs)
        _warn(run)
    return result


def _fit_general(
    general: "General", initvals: Initvals, settings: dict[str, Any], seed: Seed, workers: Workers, progressbar: bool
) -> Any:
    """Run either fit over the variables of a model that is more than one network."""
    from pymc_frem.bayes.maximum.climb import Climb
    from pymc_frem.bayes.maximum.result import general_groups
    from pymc_frem.bayes.maximum.supports import ruled_out

    climb = Climb(general, initvals, settings, precision(settings), seed, workers)
    link = climb.link
    refuse_too_many_draws(settings["draws"], len(link.used))
    with Shield() as shield:
        run, report = _search(climb, settings, workers, progressbar, shield)
        estimate = link.entries(report.inside(link.unknowns))
        run.notes += ruled_out(general.model, link.variables.free, link.variables.shapes, estimate)
        groups = general_groups(general.model, link, run, report, seed, settings, workers.cores, shield)
        result = wrap(groups, groups["fit"].attrs)
        _warn(run)
    return result


def _warn(run: Run) -> None:
    if run.problems:
        warn("\n".join([*run.problems, *run.notes]))
    elif run.notes:
        warn("\n".join(run.notes), UserWarning)
