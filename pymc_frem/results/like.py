"""What `ReactionNetwork.simulate` does when it draws a table: one `like` given data or a fit, or one of stages.

`network/` knows neither data nor results, so the package's `__init__` hands these functions to the class.
"""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import whole_number
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.noise import Noise
from pymc_frem.data.observations import Observations
from pymc_frem.data.questions import query_time_unit
from pymc_frem.data.series import Series
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.data.simulated import replicate
from pymc_frem.data.stages.drawing import draw_rows
from pymc_frem.data.stages.panel import EMPTY
from pymc_frem.data.stages.visits import with_rows
from pymc_frem.network.covariates import courses_of, shown
from pymc_frem.network.network import ReactionNetwork, check_names, named_values
from pymc_frem.network.simulation import times_from
from pymc_frem.network.spreading import spread
from pymc_frem.results.stored import is_fit, reached, read_result

if TYPE_CHECKING:
    import xarray as xr

_NETCDF = b"\x89HDF"


def is_result(like: Any) -> bool:
    """Tell a fit, or the file of one, from data."""
    if not isinstance(like, str | os.PathLike):
        return hasattr(like, "groups") and is_fit(like)
    if not (file := Path(like).expanduser()).is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(len(_NETCDF)) == _NETCDF


def _design(network: ReactionNetwork, like: Any) -> tuple[Series, dict[str, float]]:
    """Bind the data of `like` to the network, and return with them any estimates that it holds."""
    if hasattr(like, "groups") and hasattr(like, "posterior") and not is_fit(like):
        raise ValueError(
            "A result of `pm.sample` does not hold the design of its data. Pass those data as `like`, with rates from "
            "its `summary`. For new data over its draws, use PyMC's `sample_posterior_predictive`."
        )
    if not is_result(like):
        return bind(network, like), {}
    stored = read_result(like)
    estimates = zip(stored.unknowns.names, reached(stored.fit).tolist(), strict=True)
    series = stored.bound if stored.network == network else bind(network, stored.observed)
    return series, {name: x for name, x in estimates if np.isfinite(x)}


def _values(
    network: ReactionNetwork, series: Series, rates: Mapping[str, float] | None, estimates: dict[str, float]
) -> np.ndarray:
    """`rates` go before a fit's estimates, and those before the values of an SBML file."""
    names = series.parameters.names
    rates = spread(network._groups, {} if rates is None else rates, names, "rates")
    check_names(rates, names, "rates", complete=False)
    given = estimates | dict(rates)
    given = network._with_defaults({name: given[name] for name in network.parameters if name in given}, None) | given
    numbers = named_values({name: given[name] for name in names if name in given}, names, "rates")
    return series.parameters.inward(numbers, "rates")


def design_at(network: ReactionNetwork, rates: Mapping[str, float] | None, like: Any) -> tuple[Series, np.ndarray]:
    """Return the series of `like`, and the values at which to draw it anew."""
    series, estimates = _design(network, like)
    if set(network._defaults) & set(network.parameters) - {*estimates, *(rates or ())}:
        query_time_unit(network, series, file_rates=True)
    return series, _values(network, series, rates, estimates)


def simulate_like(
    network: ReactionNetwork, rates: Mapping[str, float] | None, like: Any, seed: Seed, max_events: int, leaping: bool
) -> "xr.Dataset":
    """Draw the data anew."""
    series, values = design_at(network, rates, like)
    return as_dataset(replicate(replace(series, leaping=leaping), values, seed, max_events))


def _empty_table(network: ReactionNetwork, times: np.ndarray, paths: int, t0: float, covariates: Any) -> dict[str, Any]:
    """Lay out a row for each path at its start, at the `times`, and wherever its covariates change before their end."""
    courses, labels = courses_of(network._declared, covariates, t0, paths)
    owner = np.arange(len(courses)).repeat([len(course.knots) for course in courses])
    knots = np.concatenate([course.knots for course in courses])
    held = np.concatenate([course.covariates for course in courses])
    # Complex numbers sort by their real part first.
    changes = owner + 1j * knots
    needed = (np.diff(owner, prepend=-1) > 0) | np.append(True, np.diff(held, axis=0).any(axis=1)) & (knots < times[-1])
    rows = np.union1d(changes[needed], (np.arange(len(courses))[:, None] + 1j * times).ravel())
    held = held[np.searchsorted(changes, rows, "right") - 1]
    path = np.arange(paths).repeat(len(rows)) if labels is None else labels[rows.real.astype(int)]
    table = {"path": path, "time": np.resize(rows.imag, len(path))}
    for (name, levels), column in zip(network._declared.covariates.items(), held.T, strict=True):
        table[name] = shown(np.resize(column, len(path)), levels)
    return table


def simulate_stages(
    network: ReactionNetwork,
    rates: Mapping[str, float] | None,
    times: Iterable[float],
    paths: int,
    t0: float,
    covariates: Any,
    recording: dict[str, Any],
    seed: Seed,
    max_events: int,
) -> "xr.Dataset":
    """Draw a table of individuals. `recording` holds the options of `Observations` that describe its stages."""
    import pandas as pd

    state = recording["state"]
    noise = recording["noise"]
    paths = whole_number("paths", paths)
    asked = np.unique(times_from(t0, times, paths * len(network.species)))
    table = _empty_table(network, asked, paths, t0, covariates)
    if not isinstance(state, str) or state in (*table, "row", ""):
        raise ValueError(f"`state` must be a name for the new column of stages, such as 'state', not {state!r}.")
    if recording["initial"] is None or asked[-1] == t0:
        raise ValueError(
            f"With `state`, `simulate` needs a time after the start, and as `initial` a stage such as "
            f"{network.species[0]!r} or a dict of each stage's chance."
        )
    options: dict[str, Any] = recording | {"noise": {state: noise} if isinstance(noise, Noise) else noise}
    options |= {"time": "time", "path": "path", "t0": t0 if t0 < asked[0] else None}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a table that the user never wrote
        empty = bind(network, Observations(pd.DataFrame(table | {state: np.nan}), **options))
    # A visit at the start is a row of its own, after that from which the path sets out.
    rows = np.sort(np.append(np.arange(len(empty.time)), empty.heads[: None if t0 == asked[0] else 0]))
    code = np.where(np.isin(empty.time[rows], asked) & (np.diff(empty.path[rows], prepend=-1) == 0), 0, EMPTY)
    visits = with_rows(empty, empty.path[rows], empty.time[rows], code, empty.covariates[rows], code < EMPTY)
    return as_dataset(draw_rows(visits, _values(network, visits, rates, {}), seed, max_events))
