"""Many independent fits, of which any may fail or warn without harm to the others.

A small fit spends its time in Python, so threads would gain nothing. The fits go to processes instead.
"""

import json
import threading
import time
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._checkpoint import Checkpoint
from pymc_frem._errors import ConvergenceWarning, optional_limit, warn
from pymc_frem._interrupts import Deadline
from pymc_frem._progress import progress, silenced
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.pipeline import INTERRUPTED

QUANTITIES = ("estimate", "se", "lower", "upper", "mcse")
_ALONE_SECONDS = 3.0  # about what it takes to start processes; the first fits also compile the kernels for them
_TURN = threading.RLock()  # Python's filters of warnings belong to the whole process

Job = Callable[[], Any]  # returns a table like that of `summary`


class Outcome(NamedTuple):
    """What came of one job. One that failed has no `rows`, and its `messages` end with the reason."""

    rows: dict[str, dict[str, float]]  # by parameter and quantity
    facts: dict[str, Any]  # the table's `loglik`, `loglik_mcse`, `aic` and `status`, as far as it has them
    converged: bool
    messages: list[str]
    seconds: float

    @property
    def message(self) -> str:
        return "\n".join(self.messages)


NOT_RUN = Outcome({}, {}, False, ["This fit was not run, as the work was stopped."], np.nan)


def attempt(job: Job) -> Outcome:
    """Run a job, and keep its warnings and any error."""
    rows: dict[str, dict[str, float]] = {}
    facts = {}
    failure = []
    with _TURN, silenced(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        began = time.perf_counter()
        try:
            table = job()
            columns = dict.fromkeys([*QUANTITIES, *table.select_dtypes(["number", "bool"])])
            rows = (
                table.reindex(columns=list(columns))
                .rename(columns=str)
                .astype(float)
                .rename(index=str)
                .to_dict("index")
            )
            facts = {key: table.attrs[key] for key in ("loglik", "loglik_mcse", "aic", "status") if key in table.attrs}
        except Exception as problem:  # a user's function may raise anything
            failure = [f"{type(problem).__name__}: {problem}"]
        seconds = time.perf_counter() - began
    messages = list(dict.fromkeys(line for warning in caught for line in str(warning.message).splitlines()))
    if any(message.startswith(INTERRUPTED) for message in messages):
        raise KeyboardInterrupt  # which the fit caught, to return what it had
    is_trusted = not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return Outcome(rows, facts, bool(rows) and is_trusted, messages + failure, seconds)


@dataclass(frozen=True)
class _Parcel:
    """A job that can travel to any process, even if it holds a lambda or a function from a notebook."""

    job: Job

    def __call__(self) -> Any:
        return self.job()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return cloudpickle.loads, (cloudpickle.dumps(self.job),)


def _can_travel(jobs: list[Job]) -> bool:
    """Tell whether the jobs can go to other processes. A user's function may hold something that cannot."""
    import cloudpickle

    try:
        cloudpickle.dumps(jobs)
    except Exception:
        return False
    return True


def _packed(outcome: Outcome) -> list[np.ndarray]:
    """A checkpoint holds arrays of numbers, so the text is kept in their bytes."""
    text = json.dumps(outcome).encode()
    return [np.frombuffer(text + b" " * (-len(text) % 8), "<i8")]


class Batch:
    """The options that `fit_each` and `study` share. The `identity` tells their checkpoint from that of other work."""

    def __init__(
        self,
        identity: dict[str, Any],
        max_seconds: float | None,
        executor: Any,
        checkpoint: FilePath | None,
        cores: int | None,
        random_seed: RandomSeed,
    ) -> None:
        self.seed = Seed.from_user(random_seed)
        self._deadline = Deadline(optional_limit("max_seconds", max_seconds))
        self._workers = Workers(cores, executor)
        self._has_executor = executor is not None
        self.was_interrupted = False
        self._journal = None
        if checkpoint is not None:
            self._journal = Checkpoint(checkpoint, identity, self.seed.entropy, insist=random_seed is not None)
            self._journal.create()
            self.seed = Seed(self._journal.seed)

    def _outcomes(self, jobs: list[Job]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each job's number and outcome as it ends, until the time limit."""
        done = 0
        alone = Deadline(_ALONE_SECONDS)
        is_shared = self._workers.cores > 1
        while not self._has_executor and done < len(jobs):
            if is_shared and alone.has_passed and len(jobs) - done > 1 and (is_shared := _can_travel(jobs[done:])):
                break
            yield done, attempt(jobs[done])
            done += 1
            if self._deadline.has_passed:
                return
        if not (tasks := [(_Parcel(job),) for job in jobs[done:]]):
            return
        with ExitStack() as stack:
            workers = self._workers
            if not self._has_executor:
                from loky import ProcessPoolExecutor

                pool = ProcessPoolExecutor(min(workers.cores, len(tasks)))
                stack.callback(pool.shutdown, kill_workers=True)
                workers = Workers(1, pool)
            for number, outcome in stack.enter_context(closing(workers.as_done(attempt, tasks, self._deadline))):
                yield done + number, outcome

    def run(self, title: str, jobs: Mapping[str, Job], progressbar: bool) -> dict[str, Outcome]:
        """Return each job's outcome. If the work is stopped, those that are left are `NOT_RUN`."""
        journal = self._journal
        kept = {key: journal.get(key) for key in jobs} if journal else {}
        done = {key: Outcome(*json.loads(arrays[0].tobytes())) for key, arrays in kept.items() if arrays}
        left = [key for key in jobs if key not in done]
        cause = "reached `max_seconds`"
        try:
            with progress(title, progressbar) as show, closing(self._outcomes([jobs[key] for key in left])) as outcomes:
                for number, outcome in outcomes:
                    done[left[number]] = outcome
                    if journal and outcome.rows:  # a failure is tried again, as its cause may have been mended
                        journal.put(left[number], _packed(outcome))
                    show(f"{len(done)} of {len(jobs)} fits")
        except KeyboardInterrupt:
            cause = "was interrupted"
            self.was_interrupted = True
        except BrokenExecutor:
            cause = "lost a worker, perhaps for lack of memory,"
        finally:
            if journal:
                journal.save()
        if len(done) < len(jobs):
            with _TURN:  # a fit that is still running in a thread would take the warning for its own
                warn(f"The work {cause} after {len(done)} of {len(jobs)} fits. With a `checkpoint` it can go on.")
        return {key: done.get(key, NOT_RUN) for key in jobs}


def warn_of_failures(outcomes: Mapping[str, Outcome], where: str) -> None:
    """Give one warning for all the fits that failed or cannot be trusted. Their messages are found `where`."""
    ran = [outcome for outcome in outcomes.values() if outcome is not NOT_RUN]
    failed = [outcome for outcome in ran if not outcome.rows]
    if doubtful := sum(not outcome.converged for outcome in ran):
        example = f" The first failure was {failed[0].messages[-1]}" if failed else ""
        with _TURN:
            warn(
                f"Of {len(ran)} fits, {len(failed)} failed and {doubtful - len(failed)} more did not converge. The "
                f"reasons are in {where}.{example}"
            )
