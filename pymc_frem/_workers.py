"""Seeds and parallel work. A task's random numbers depend on what it is, never on who runs it or when."""

import ctypes
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

import numpy as np

from pymc_frem._checkpoint import Checkpoint, fingerprint
from pymc_frem._errors import warn, whole_number
from pymc_frem._interrupts import (
    POLL_SECONDS,
    Abandoned,
    Deadline,
    deferred,
    new_halt_flag,
    obey,
    off_main_thread,
    stop_if_abandoned,
)
from pymc_frem._version import __version__

T = TypeVar("T")
_BUNDLE = 16  # the most tasks in one message to another process, so that results still come in steadily
_BUNDLES_EACH = 2  # that the tasks yet to be sent would make for each worker, so that a slow one holds up no other
_USUAL_WIDTH = 32  # the workers assumed of an executor that does not say
_TRIM, _MAP = -1, -3  # glibc's numbers for the sizes from which it gives memory back, and maps it afresh
_ROOMY = {_TRIM: 2**26, _MAP: 2**25}  # what it comes to by itself, if left alone
RandomSeed = int | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True)
class Seed:
    """A place in a tree of independent random streams."""

    entropy: int
    branch: tuple[int, ...] = ()

    @classmethod
    def from_user(cls, random_seed: RandomSeed) -> "Seed":
        if isinstance(random_seed, int | np.integer) and not isinstance(random_seed, bool) and random_seed >= 0:
            return cls(int(random_seed))
        if random_seed is None or isinstance(random_seed, np.random.SeedSequence | np.random.Generator):
            return cls(int(np.random.default_rng(random_seed).integers(2**63)))
        raise ValueError(f"`random_seed` must be a non-negative integer, a Generator or None, not {random_seed!r}.")

    def child(self, *labels: int | str) -> "Seed":
        """Return the independent seed that these labels lead to."""
        numbers = (int.from_bytes(label.encode()) if isinstance(label, str) else int(label) for label in labels)
        return Seed(self.entropy, (*self.branch, *numbers))

    def keys(self, count: int) -> np.ndarray:
        """Return `count` keys for the kernels' counter-based streams."""
        return np.random.SeedSequence(self.entropy, spawn_key=self.branch).generate_state(count, np.uint64)

    def number(self) -> int:
        """Return a `random_seed` for a public function, small enough for any library."""
        return int(self.keys(1)[0] >> np.uint64(33))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=self.branch))


@cache
def _trimming() -> tuple[Any, dict[int, int]] | None:
    """Return glibc and its thresholds, if this process was started with one for giving memory back, as Dask's are."""
    try:  # not `os.environ`, in which Dask also sets it for the process that starts the workers
        given = dict(entry.partition(b"=")[::2] for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
        sizes = {_TRIM: int(given[b"MALLOC_TRIM_THRESHOLD_"]), _MAP: int(given.get(b"MALLOC_MMAP_THRESHOLD_", 2**17))}
        return (ctypes.CDLL("libc.so.6"), sizes) if 0 <= sizes[_TRIM] < _ROOMY[_TRIM] else None
    except (OSError, KeyError, ValueError):
        return None


_keepers: set[object] = set()


@contextmanager
def _keeping_memory() -> Iterator[None]:
    """Let tasks reuse the memory that they free, and give it back afterwards.

    A Dask worker returns every large array to the system at once, and so pays for each page of the next one again.
    """
    if (trimming := _trimming()) is None:
        yield
        return
    library, usual = trimming
    _keepers.add(token := object())
    try:
        for option, size in _ROOMY.items():
            library.mallopt(option, size)
        yield
    finally:
        _keepers.remove(token)
        if not _keepers:  # a race with another thread costs it only time
            for option, size in usual.items():
                library.mallopt(option, size)
            library.malloc_trim(0)


def _bundles(tasks: list[T], width: int) -> Iterator[list[T]]:
    """A message costs a good part of a short task, so tasks travel together. The last go singly, to end level."""
    sent = 0
    while sent < len(tasks):
        size = min(max((len(tasks) - sent) // (_BUNDLES_EACH * max(width, 1)), 1), _BUNDLE)
        yield tasks[sent : sent + size]
        sent += size


def _run_here(function: Callable[..., T], tasks: list[tuple[Any, ...]]) -> list[T]:
    return [function(*task) for task in tasks]


def _run_as(version: str, function: Callable[..., T], tasks: list[tuple[Any, ...]]) -> list[T]:
    """Run a bundle of tasks on a worker, which must have the caller's `version` of the package."""
    if version != __version__:  # its sums might mean something else
        raise RuntimeError(f"A worker has pymc_frem {__version__}. Install {version} there, as here.")
    with _keeping_memory():
        return _run_here(function, tasks)


def _ends_soon(future: Future[Any]) -> bool:
    with deferred():
        return bool(wait([future], timeout=POLL_SECONDS).done)


class Workers:
    """A pool that maps tasks over threads, or the user's executor. Outside a `with` block it runs them in turn.

    The caller only waits, so Ctrl-C reaches it at once. The threads live for one call, because a pool that is kept
    hangs in a forked child.
    """

    def __init__(self, cores: int | None = None, executor: Any = None) -> None:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.cores = available if cores is None else whole_number("cores", cores)
        self._width = getattr(executor, "_max_workers", _USUAL_WIDTH)
        if hasattr(executor, "get_executor"):  # a Dask client
            self._width = sum(executor.nthreads().values())
            if not self._width:
                warn("The Dask cluster has no workers. The work waits until one joins.", UserWarning)
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"`executor` must be a concurrent.futures executor or a Dask Client, not {executor!r}.")
        self._executor: Executor | None = executor
        self._threads: ThreadPoolExecutor | None = None
        self._halt = new_halt_flag()
        self._awaited = 0  # calls that are waiting for their tasks, or were when Ctrl-C came
        self.checkpoint: Checkpoint | None = None

    def __enter__(self) -> Self:
        self._halt = new_halt_flag()
        self._threads = ThreadPoolExecutor(self.cores, "pymc_frem", obey, (self._halt,))
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if self._threads is not None:
            self._halt[0] = 1
            self._threads.shutdown(wait=not self._awaited and error_type is None, cancel_futures=True)
            self._threads = None
        if self.checkpoint is not None:
            self.checkpoint.save()

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], *, local: bool = False) -> list[T]:
        """Return the tasks' results in order. `local` keeps work with large arguments or answers on this machine."""
        return list(self.each(function, tasks, local=local))

    def map_kept(
        self, function: Callable[..., Sequence[np.ndarray]], tasks: Sequence[tuple[Any, ...]], identity: Iterable[Any]
    ) -> list[Sequence[np.ndarray]]:
        """Do as `map`, through the checkpoint if there is one. `identity` must tell this call from any other."""
        if self.checkpoint is None:
            return self.map(function, tasks)
        call = fingerprint([function.__name__, len(tasks), *identity])
        answers: list[Any] = [self.checkpoint.get(f"{call}/{k}") for k in range(len(tasks))]
        open_tasks = [k for k, answer in enumerate(answers) if answer is None]
        for k, answer in zip(open_tasks, self.each(function, [tasks[k] for k in open_tasks]), strict=True):
            answers[k] = answer
            self.checkpoint.put(f"{call}/{k}", answer)
        return answers

    def each(
        self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], *, local: bool = False
    ) -> Generator[T, None, None]:
        """Do as `map`, but yield each result as soon as it and those before it are there."""
        pool = self._threads if local or self._executor is None else self._executor
        if pool is None:
            for task in tasks:
                stop_if_abandoned()
                yield off_main_thread(function, *task)
            return
        futures = []
        self._awaited += 1
        try:
            if pool is self._executor:
                for bundle in _bundles(list(tasks), self._width):
                    futures.append(pool.submit(_run_as, __version__, function, bundle))
            else:
                with deferred():
                    futures += [pool.submit(_run_here, function, [task]) for task in tasks]
            for future in futures:
                while not _ends_soon(future):
                    stop_if_abandoned()
                yield from future.result()
        finally:
            self._awaited -= not isinstance(sys.exception(), KeyboardInterrupt | Abandoned)
            for future in futures:
                future.cancel()

    def as_done(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], deadline: Deadline
    ) -> Generator[tuple[int, T], None, None]:
        """Send long tasks to the executor singly, and yield each one's number and result as it ends, in time."""
        assert self._executor is not None
        ended: SimpleQueue[Future[list[T]]] = SimpleQueue()
        numbers = {}
        try:
            for number, task in enumerate(tasks):
                future = self._executor.submit(_run_as, __version__, function, [task])
                numbers[future] = number
                future.add_done_callback(ended.put)
            while numbers and not (deadline.has_passed and ended.empty()):
                with suppress(Empty):
                    future = ended.get(timeout=POLL_SECONDS)
                    yield numbers.pop(future), future.result()[0]
        finally:
            for future in numbers:
                future.cancel()


IN_PLACE = Workers(cores=1)


def split_into_tasks(sizes: np.ndarray) -> list[np.ndarray]:
    """Split positions into runs whose `sizes`, each a fraction of a full task, add up to about one."""
    task = np.floor(np.cumsum(np.minimum(sizes, 1.0)) - 1e-9)
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(task)) + 1)
