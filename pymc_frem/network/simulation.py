"""Exact paths of a network, seen at given times."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError, whole_number
from pymc_frem._workers import RandomSeed, Seed, Workers, halt_flag
from pymc_frem.kernels import ssa
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.network.tables import Tables

if TYPE_CHECKING:
    import xarray as xr


def observe_paths(
    tables: Tables,
    values: np.ndarray,
    starts: np.ndarray,
    elapsed: np.ndarray,
    key: np.uint64,
    first_path: int = 0,
    max_events: int = 50_000_000,
) -> tuple[np.ndarray, int]:
    """Counts (paths, times, species) at the sorted times `elapsed` after `starts`, and the events simulated."""
    seen = np.empty((len(starts), len(elapsed), len(tables.species)), np.int64)
    status, row, time, events = ssa.observe(
        tables.forward, tables.reaction_rates(values), np.array(starts, float, order="C"), np.array(elapsed, float),
        key, first_path, float(max_events), halt_flag(), seen,
    )  # fmt: skip
    place = f"{time:.6g} after the start of path {first_path + row}"
    if status == ssa.INVALID:
        tables.refuse_state(seen[row, 0], f"reached {place}")
    if status == ssa.OVER_BUDGET:
        raise ModelError(
            f"More than {max_events:,} reactions had fired by {place}, of {elapsed[-1]:.6g} asked for, with "
            f"{tables.describe(seen[row, 0])}. The network may explode at these rates. Check the rates, their time "
            "unit and the starting time `t0`, or raise `max_events`."
        )
    if seen.max() > _limits.COUNT or seen.min() < 0:
        raise ModelError(f"A simulated count passed the limit of {_limits.COUNT:.0e}.")
    return seen, events


def simulate(
    tables: Tables,
    values: np.ndarray,
    start: np.ndarray,
    times: Iterable[float],
    paths: int,
    t0: float,
    random_seed: RandomSeed,
    cores: int | None,
    max_events: int,
) -> "xr.Dataset":
    import xarray as xr

    paths, max_events = whole_number("paths", paths), whole_number("max_events", max_events)
    try:
        asked = np.array(list(times) if isinstance(times, Iterable) else [times], dtype=float)
    except (TypeError, ValueError):
        asked = np.empty(0)
    if asked.ndim != 1 or not asked.size or not np.isfinite(asked - t0).all():
        raise ValueError("`times` must be a list of finite numbers, and `t0` a finite number.")
    if asked.min() < t0:
        raise ValueError(f"The time {asked.min():g} is before the start at t0 = {t0:g}. Pass an earlier `t0`.")
    if paths * asked.size * start.size > _limits.SIMULATED_VALUES:
        raise ValueError(f"Paths times times times species is past the limit of {_limits.SIMULATED_VALUES:,} values.")
    distinct, order = np.unique(asked, return_inverse=True)
    key = Seed.from_user(random_seed).keys(1)[0]
    with Workers(cores) as workers:
        size = max(WIDTH, -(-paths // (1 if workers.cores == 1 else 2 * workers.cores)))
        tasks = [
            (tables, values, np.tile(start, (min(size, paths - first), 1)), distinct - t0, key, first, max_events)
            for first in range(0, paths, size)
        ]
        parts = workers.map(observe_paths, tasks)
    seen = np.concatenate([counts for counts, _ in parts])
    variables = {name: (("path", "time"), seen[:, order, s]) for s, name in enumerate(tables.species)}
    coords = {"path": np.arange(paths), "time": asked}
    return xr.Dataset(variables, coords=coords, attrs={"events": sum(events for _, events in parts)})
