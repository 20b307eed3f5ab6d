"""The one way from a checked call to a result: start, search, judge and pack.

What is fitted is a `Subject`. That is one network with its data, or a PyMC model, for which `bayes` makes one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_frem._checkpoint import Checkpoint, fingerprint
from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem._interrupts import Deadline, OutOfTime, Shield, off_main_thread
from pymc_frem._progress import progress
from pymc_frem._text import FilePath
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.search import Search, Starts
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.choice import starts_for
from pymc_frem.estimation.starts.seeds import Initvals, read_initvals, starting_values
from pymc_frem.estimation.target import Target
from pymc_frem.estimation.verdict.identifiability import unidentified
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.likelihood.precompile import precompile
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.build import Finished, Groups, network_groups, refuse_too_many_draws
from pymc_frem.results.containers import load_containers, wrap

INTERRUPTED = "The fit was interrupted"


class Subject(Protocol):
    """What is fitted. Whatever cannot be is refused on making it, before any long work."""

    target: Target
    names: tuple[str, ...]  # of the unknowns
    initvals: dict[str, np.ndarray]  # for each name the user's starts, one or a chain each, with NaN for none

    def starts(self, settings: Settings, seed: Seed, workers: Workers) -> Starts: ...

    def identity(self) -> dict[str, str]:
        """Digest the `network` and the `data`, so that the checkpoint of another fit is refused."""

    def pack(self, fit: Finished) -> Groups: ...


def network_digest(network: ReactionNetwork) -> str:
    return fingerprint([network.text, network.combinatorial])


def data_digest(series: Series) -> str:
    parts = [
        series.kinetics.species,
        series.path.astype(np.int64),
        series.time,
        np.nan_to_num(series.values, nan=-1e300),
        series.source._design.text(tails=False),
        *series.covariates.T,
    ]
    if series.source._weights is not None:
        parts.append(series.weight)
    if isinstance(series, StageSeries):
        parts += [series.panel.code, series.panel.labels]
    return fingerprint(parts)


class OneNetwork:
    """The fit of one network's parameters, which a PyMC model may have given other `names`."""

    def __init__(
        self, network: ReactionNetwork, series: Series, names: tuple[str, ...], initvals: Initvals, settings: Settings
    ) -> None:
        if not names:
            raise ModelError("The network has no parameter to estimate. Give a rate a name, as in `X -> 0 @ k`.")
        given = read_initvals(initvals, names, settings.chains, network._groups)
        if not settings.recipe.chooses or settings.published:
            series.parameters.refuse_engines()
        self.network = network
        self.series = series
        self.names = names
        self.initvals = dict(zip(names, given.T, strict=True))
        self.target = Target.of(series)
        self._given = starting_values(given, series.parameters, names)
        _ = self.target.problems  # which refuses data that the network cannot give
        if (reason := unidentified(series)) is not None:
            raise ModelError(reason)
        if settings.published:
            _refuse_inexact_counts(series)
        self._observed = as_dataset(series)

    def starts(self, settings: Settings, seed: Seed, workers: Workers) -> Starts:
        return starts_for(self.target, self._given, settings, seed, workers)

    def identity(self) -> dict[str, str]:
        network = network_digest(self.network)
        return {"network": network, "data": data_digest(self.series)}

    def pack(self, fit: Finished, srns: Mapping[str, tuple[str, np.ndarray]] | None = None) -> Groups:
        return network_groups(self.network, fit, srns or {}) | {"observed_data": self._observed}


def _refuse_inexact_counts(series: Series) -> None:
    is_end = np.isin(np.arange(len(series.time)), series.ends)
    is_empty = is_end & ~series.measured.any(axis=1)
    if not isinstance(series, StageSeries) and (lacking := np.flatnonzero(~series.known & ~is_empty)).size:
        raise DataError(
            f"The published EM and its phase I need every count exactly, and the data lack that around "
            f"{series.describe(lacking[0])}. The default `method` and `phase_one` take such data."
        )


def open_checkpoint(path: FilePath, subject: Subject, settings: Settings, seed: Seed, *, insist: bool) -> Checkpoint:
    """Open the file of this fit, or begin one. The file's own seed wins, unless we `insist`."""
    options = {name: value for name, value in settings.recorded().items() if name not in ("draws", "max_seconds")}
    initvals = np.nan_to_num(np.transpose(list(subject.initvals.values()))).tolist()
    return Checkpoint(path, subject.identity() | {"initvals": initvals} | options, seed.entropy, insist=insist)


@dataclass(frozen=True)
class Pipeline:
    subject: Subject
    settings: Settings
    seed: Seed
    workers: Workers

    def run(self, progressbar: bool) -> Any:
        """Return the result, and warn of whatever it says."""
        subject = self.subject
        settings = self.settings
        refuse_too_many_draws(settings.draws, len(subject.initvals))
        if self.workers.checkpoint is not None:
            self.workers.checkpoint.create()
        with Shield() as shield:
            with progress(f"fit ({settings.method})", progressbar) as show, self.workers:
                run, report = self._estimate(show, shield)
            options = settings.recorded() | {"initvals": _listed(subject.initvals)}
            groups = subject.pack(Finished(subject.names, run, report, self.seed, options, self.workers.cores, shield))
            result = wrap(groups, groups["fit"].attrs)
            if run.problems:
                warn("\n".join([*run.problems, *run.notes]))
            elif run.notes:
                warn("\n".join(run.notes), UserWarning)
        return result

    def _estimate(self, show: Callable[[str], None], shield: Shield) -> tuple[Run, Report]:
        """Once there is a point to show, neither Ctrl-C, the time limit nor a failure in judging the top loses it."""
        with shield.lowered():
            load_containers()
            off_main_thread(self._compile, show)
            deadline = Deadline(self.settings.max_seconds)
            starts, run = off_main_thread(self._start, show)
        try:
            with shield.lowered():
                return run, deadline.call(self._finish, starts, run)
        except (KeyboardInterrupt, OutOfTime) as cause:
            run = run.snapshot()
            stopped = "The fit reached `max_seconds`" if isinstance(cause, OutOfTime) else INTERRUPTED
            run.problems.append(
                f"{stopped} after {run.iterations} iterations. The estimate is only the latest iterate; pass it "
                "as `initvals` to go on from there."
            )
        except (ArithmeticError, MemoryError, ValueError) as failure:
            if not (run.has_top or (run.by_values and run.leader is not None)):
                raise
            run.problems.append(f"The fit reached a top, but could not check it or find its errors: {failure}")
        return run, Report.bare(run.starts[0] if run.leader is None else run.leader)

    def _compile(self, show: Callable[[str], None]) -> None:
        if not all(map(self.settings.recipe.by_stages, self.subject.target.blocks)):
            precompile(self.settings.method, self.workers.cores, show)

    def _start(self, show: Callable[[str], None]) -> tuple[Starts, Run]:
        show("phase I")
        starts = self.subject.starts(self.settings, self.seed, self.workers)
        seeds = starts.seeds()
        return starts, Run(starts.target, seeds, seeds, show)

    def _finish(self, starts: Starts, run: Run) -> Report:
        search = Search(run, starts, self.settings, self.seed.child("paths"), self.workers)
        report = search.find_maximum(self.subject.names)
        run.show_iteration()
        return report


def _listed(initvals: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    rows = np.transpose(list(initvals.values())).tolist()
    return [{name: x for name, x in zip(initvals, row, strict=True) if not np.isnan(x)} for row in rows]
