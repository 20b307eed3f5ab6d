"""The two fits, `fit_frem` and `fit_exact`.

Both check their options, and hand over to the one `pipeline`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import ModelError, fraction, one_of, optional_limit, positive_number, whole_number
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.binding import bind
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.phase_one import FORMS
from pymc_frem.estimation.starts.seeds import Initvals
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.pipeline import OneNetwork, Pipeline, Subject, open_checkpoint
from pymc_frem.results.stored import fit_and_data, read_result

_EM_ITERATIONS = 1000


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
    max_seconds: float | None = None,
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
        Budgets for the chains' iterations and for the simulated events, with each path counted as a few. Without
        `max_events`, one budget that suits the data bounds the work on the master equation too.
    max_seconds
        A limit on the time of the search, after which the best point so far is returned, with a warning.
    executor
        A `concurrent.futures` executor or a Dask `Client`, for large tasks. It is left open, and changes no result.
    checkpoint
        A file that keeps the work done. The same call after a crash goes on from it, to the same result.
    resume
        In place of `network` and `data`: an earlier result or its file, to take to a tighter `tolerance`. That of a
        general model needs its `model` too.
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
    if resume is not None and any(option is not None for option in (network, data, initvals)):
        raise ValueError("`resume` brings its own network, data and starting values.")
    is_em = method == "em"
    if not is_em and any(option is not None for option in (paths, cv, max_gap)):
        raise ValueError("`paths`, `cv` and `max_gap` belong to method='em'. The default method takes `tolerance`.")
    if phase_one is None:
        phase_one = "none" if resume is not None else "intervals" if is_em else "moments"
    one_of("phase_one", phase_one, FORMS)
    settings = Settings(
        method="accelerated" if method == "auto" and meeting is not None else method,
        tolerance=positive_number("tolerance", tolerance),
        chains=whole_number("chains", chains),
        phase_one=phase_one,
        meeting=fraction("meeting", _or(meeting, 0.5)) if is_em or meeting is not None else None,
        max_iterations=whole_number(
            "max_iterations", _or(max_iterations, _EM_ITERATIONS if is_em else Settings.max_iterations)
        ),
        max_events=optional_limit("max_events", max_events),
        max_seconds=optional_limit("max_seconds", max_seconds),
        draws=whole_number("draws", draws),
        paths=whole_number("paths", _or(paths, Settings.paths), 10),
        cv=positive_number("cv", _or(cv, Settings.cv)),
        max_gap=None if max_gap == np.inf else positive_number("max_gap", _or(max_gap, Settings.max_gap)),
    )
    seed = Seed.from_user(random_seed)
    workers = Workers(cores, executor)
    subject = (
        _subject(network, data, model, initvals, settings) if resume is None else _resumed(resume, model, settings)
    )
    if checkpoint is not None:
        workers.checkpoint = open_checkpoint(checkpoint, subject, settings, seed, insist=random_seed is not None)
        seed = Seed(workers.checkpoint.seed)
        settings = replace(settings, method=workers.checkpoint.method)
    return Pipeline(subject, settings, seed, workers).run(progressbar)


def fit_exact(
    network: ReactionNetwork | None = None,
    data: Any = None,
    *,
    initvals: Initvals = None,
    chains: int = 4,
    phase_one: str = "moments",
    max_seconds: float | None = None,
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
    one_of("phase_one", phase_one, FORMS)
    settings = Settings(
        method="exact",
        chains=whole_number("chains", chains),
        phase_one=phase_one,
        max_seconds=optional_limit("max_seconds", max_seconds),
        draws=whole_number("draws", draws),
    )
    seed = Seed.from_user(random_seed)
    workers = Workers(cores, executor)
    return Pipeline(_subject(network, data, model, initvals, settings), settings, seed, workers).run(progressbar)


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _subject(network: ReactionNetwork | None, data: Any, model: Any, initvals: Initvals, settings: Settings) -> Subject:
    if network is None and data is None:
        from pymc_frem.bayes.context import model_of, subject_of

        return subject_of(model_of(model), initvals, settings)
    if network is None or data is None or model is not None:
        raise ModelError("Pass a network and its data, or neither of them and a PyMC model with an SRN.")
    series = bind(network, data)
    return OneNetwork(network, series, series.parameters.names, initvals, settings)


def _resumed(result: Any, model: Any, settings: Settings) -> Subject:
    """Make the subject of an earlier `result`, with every chain at its estimate."""
    fit, _ = fit_and_data(result)
    if model is not None or "network" not in fit.attrs:
        from pymc_frem.bayes.context import fitted_model, resumed

        return resumed(fit, fitted_model(model), settings)
    stored = read_result(result)
    series = bind(stored.network, stored.observed)
    return OneNetwork(stored.network, series, stored.names, [stored.point] * settings.chains, settings)
