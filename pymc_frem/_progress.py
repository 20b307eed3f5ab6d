"""A progress line on standard error."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from pymc_frem._interrupts import Deadline, OutOfTime

T = TypeVar("T")
_silencers: set[object] = set()


@contextmanager
def silenced() -> Iterator[None]:
    """Show no new progress line meanwhile, as for the many fits of a study."""
    _silencers.add(token := object())
    try:
        yield
    finally:
        _silencers.remove(token)


@contextmanager
def progress(title: str, shown: bool) -> Iterator[Callable[[str], None]]:
    """Show a progress line, and yield a function that sets its text."""
    if _silencers or not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn(title), BarColumn(12), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda text: bar.update(task, description=text)
        bar.update(task, total=1, completed=1)


def counted(title: str, shown: bool, results: Iterable[T], total: int, noun: str, deadline: Deadline) -> list[T]:
    """Collect `results` until the `deadline`, and show how many of the `total` are done."""
    done: list[T] = []
    with progress(title, shown) as show, suppress(OutOfTime):

        def collect() -> None:
            for result in results:
                done.append(result)
                show(f"{len(done)} of {total} {noun}")

        show(f"0 of {total} {noun}")
        deadline.call(collect)
    return list(done)
