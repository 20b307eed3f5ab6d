"""Exact paths of a network, recorded at given times.

They are drawn by Gillespie's method (the paper's "The Stochastic Simulation Algorithm"), which is in `kernels.ssa`.
This module checks the arguments, shares the paths among threads, and turns a kernel's failure into a message.
"""

import math
from collections.abc import Iterable, Sized
from typing import TYPE_CHECKING

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError, whole_number
from pymc_frem._workers import RandomSeed, Seed, Workers, halt_flag, stop_if_abandoned
from pymc_frem.kernels import ssa
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.network.expression import as_number
from pymc_frem.network.kinetics import Kinetics

if TYPE_CHECKING:
    import xarray as xr


def observe_paths(
    kinetics: Kinetics,
    rates: np.ndarray,
    starts: np.ndarray,
    elapsed: np.ndarray,
    key: np.uint64,
    first_path: int = 0,
    max_events: int = 50_000_000,
) -> tuple[np.ndarray, int]:
    """Return counts (paths, times, species) at the sorted times `elapsed`, and the events simulated."""
    seen = np.empty((len(starts), len(elapsed), len(kinetics.species)), np.int64)
    status, row, time, events = ssa.observe(
        kinetics.forward, rates, np.array(starts, float, order="C"), np.array(elapsed, float),
        key, first_path, float(max_events), halt_flag(), seen,
    )  # fmt: skip
    stop_if_abandoned()  # a halted kernel leaves `seen` unfilled
    place = f"{time:.6g} after the start of path {first_path + row}"
    if status == ssa.INVALID:
        kinetics.refuse_state(seen[row, 0], f"reached {place}")
    if status == ssa.OVER_BUDGET:
        raise ModelError(
            f"More than {max_events:,} reactions had fired by {place}, of {elapsed[-1]:.6g} asked for, with "
            f"{kinetics.describe(seen[row, 0])}. The network may explode at these rates. Check the rates, their time "
            "unit and the starting time `t0`, or raise `max_events`."
        )
    if seen.max() > _limits.COUNT or seen.min() < 0:
        raise ModelError(f"A simulated count passed the limit of {_limits.COUNT:.0e}.")
    return seen, events


def _read_times(times: Iterable[float], values_each: int) -> np.ndarray:
    """Check the user's `times`, for each of which `values_each` counts will be stored."""
    most = _limits.SIMULATED_VALUES // values_each
    try:
        if isinstance(times, Iterable) and not isinstance(times, Sized):
            times = list(times)
        # A long range is refused before it is spelled out.
        asked = None if isinstance(times, range) and len(times) > most else np.atleast_1d(np.asarray(times))
    except (TypeError, ValueError, OverflowError):
        asked = np.empty(0)
    if asked is None or asked.size > most:
        raise ValueError(
            f"The result would hold more than {_limits.SIMULATED_VALUES:,} counts. Ask for fewer paths or times."
        )
    # Dates and text would convert to floats, but not to the ones meant.
    if asked.ndim != 1 or not asked.size or asked.dtype.kind not in "iuf" or not np.isfinite(asked).all():
        raise ValueError("`times` must be a list of finite numbers.")
    return asked.astype(float)


def simulate(
    kinetics: Kinetics,
    rates: np.ndarray,
    start: np.ndarray,
    times: Iterable[float],
    paths: int,
    t0: float,
    random_seed: RandomSeed,
    cores: int | None,
    max_events: int,
) -> "xr.Dataset":
    """Do the work of `ReactionNetwork.simulate`, once the rates and the start are arrays."""
    import xarray as xr

    paths, max_events = whole_number("paths", paths), whole_number("max_events", max_events)
    asked, t0 = _read_times(times, paths * start.size), as_number(t0)
    if not math.isfinite(float(asked.max()) - t0):
        raise ValueError("`t0` must be a finite number.")
    if asked.min() < t0:
        raise ValueError(f"The time {asked.min():g} is before the start at t0 = {t0:g}. Pass an earlier `t0`.")
    distinct, order = np.unique(asked, return_inverse=True)
    key = Seed.from_user(random_seed).keys(1)[0]
    with Workers(cores) as workers:
        size = max(WIDTH, -(-paths // (1 if workers.cores == 1 else 2 * workers.cores)))
        tasks = [
            (kinetics, rates, np.tile(start, (min(size, paths - first), 1)), distinct - t0, key, first, max_events)
            for first in range(0, paths, size)
        ]
        parts = workers.map(observe_paths, tasks)
    seen = np.concatenate([counts for counts, _ in parts])
    variables = {name: (("path", "time"), seen[:, order, s]) for s, name in enumerate(kinetics.species)}
    coords = {"path": np.arange(paths), "time": asked}
    return xr.Dataset(variables, coords=coords, attrs={"events": sum(events for _, events in parts)})
