"""The public `forecast`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import warn, whole_number
from pymc_frem._interrupts import in_time
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.assess.ensemble import forecast_draws
from pymc_frem.assess.refits import fitted, parts_of
from pymc_frem.assess.summary import warn_of_faults
from pymc_frem.paths.draws import apart_from, grid_of
from pymc_frem.paths.forecasting import Drawn, Forecaster
from pymc_frem.paths.scenario import Scenario, read_covariates
from pymc_frem.results.stored import Estimates, Part
from pymc_frem.tables.entries import entry, split_entry
from pymc_frem.tables.table import UNIT_ATTRIBUTE, listed

if TYPE_CHECKING:
    import xarray as xr

_DIMS = "draw", "path", "time"


def _of_paths(parts: list[Part], path: Any) -> list[Part]:
    """Keep the paths with one label, or with a list of them."""
    labels = [label for part in parts for label in part.series.labels.tolist()]
    wanted = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    if not wanted or any(label not in labels for label in wanted):
        raise ValueError(f"`path` must be among the data's labels {listed(labels)}, not {path!r}.")
    kept = [(part, np.flatnonzero([label in wanted for label in part.series.labels.tolist()])) for part in parts]
    return [replace(part, series=part.series.take(paths)) for part, paths in kept if paths.size]


def _suffixed(name: str, suffix: str) -> str:
    base, labels = split_entry(name)
    return entry(base + suffix, labels)


def _variables(drawn: Drawn, part: Part) -> dict[str, np.ndarray]:
    """Give a name to each array. A bare name means what it does in the model, or else what it does in the data."""
    network = part.network
    of_model = {*network.species, *network._groups.phases, *network._named}
    variables = dict(drawn.true)
    others = []
    for name, reports in drawn.reports.items():
        if name in of_model:
            others.append((_suffixed(name, "_reported"), reports))
        else:
            others.append((_suffixed(name, "_true"), variables[name]))
            variables[name] = reports
    names = apart_from([name for name, _ in others], list(variables))
    variables |= {name: array for name, (_, array) in zip(names, others, strict=True)}
    return dict(zip(apart_from(list(variables), _DIMS), variables.values(), strict=True))


def forecast(
    result: Any,
    times: Any,
    *,
    covariates: Any = None,
    constants: Mapping[str, Any] | None = None,
    draws: int = 1000,
    path: Any = None,
    srn: str | None = None,
    model: Any = None,
    max_seconds: float | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> "xr.Dataset":
    """Draw what the data's paths will do, and what will be reported of them, given all of the data.

    The draws carry the uncertainty of the parameters, of the hidden state, of the process and of the reports. The
    parameters are a posterior's own draws, or come from the normal approximation around a fit's estimate.

    Parameters
    ----------
    result
        A fit, a result of `pm.sample`, or the file of either.
    times
        Numbers on the scale of the data's times. Those within the data give the smoothed past.
    covariates
        A scenario: a dict of values that hold from each path's last row on, or a table of them by time, by path or
        both. Otherwise a covariate follows the data's own table of covariates, or keeps its last value.
    constants
        A scenario: other values of constants or parameters, from each path's last row on. A parameter may be given an
        expression of the fitted values, as in `{"beta": "beta / 2"}`.
    path
        The label of the one path to draw, or a list of them. By default all are drawn, each once whatever its weight.
    srn, model
        A posterior or the fit of a general PyMC model needs its `model`, by default the one in context. `srn` names
        the SRN to draw, by default the first.
    max_seconds
        If the time does not allow for all `draws`, fewer are returned, with a warning.
    cores, random_seed
        As in `fit_frem`.

    Returns
    -------
    A Dataset over `draw`, `path` and `time`, with NaN before a path's start. It has the true counts, the definitions
    and any Brownian motions. A new report of the species `X` is `X_reported`. That of a column of `measure`, such as
    `cases`, has the column's name, and its value without noise is `cases_true`. A change counts from the previous row
    or the previous one of the `times`, whichever is later. `attrs["parameter_draws"]` says how many different draws of
    the parameters were used.
    """
    import xarray as xr

    source = fitted(result, model)
    draws = whole_number("draws", draws)
    seed = Seed.from_user(random_seed)
    parts = parts_of(source, srn)
    every = np.concatenate([part.series.labels for part in parts])
    table = None if covariates is None else read_covariates(parts[0].network, parts[0].series, covariates, every)
    parts = parts if path is None else _of_paths(parts, path)
    labels = np.concatenate([part.series.labels for part in parts])
    if path is None and (unfitted := parts[0].all_paths - len(labels)):
        warn(f"The forecast lacks {unfitted} path(s) with a single row, to which this fit gave no rates.", UserWarning)
    width = len(parts[0].network.species) + len(parts[0].network._named) + 2 * len(parts[0].series.kinetics.species)
    asked = grid_of(times if isinstance(times, Iterable) else [times], draws * len(labels) * width)
    start = min(part.series.time.min() for part in parts)
    if not asked.size or asked.min() < start:
        raise ValueError(f"`times` must hold at least one time, and none before the start of the data at {start:.15g}.")
    distinct, order = np.unique(asked, return_inverse=True)
    scenarios = [Scenario.of(part.network, part.series, constants, table) for part in parts]
    if isinstance(source, Estimates):
        warn_of_faults(source, "This result")
        if source.held:
            warn(
                f"The fit gives {listed(source.held)} no standard error, so every draw has one value there. Where that "
                "matters the forecast is too narrow, and one from a posterior is not.",
                UserWarning,
            )

    def attempt(effort: float) -> tuple[Drawn, int]:
        pairs = zip(parts, scenarios, strict=True)
        forecasters = [Forecaster(part.network, part.series, distinct, scenario) for part, scenario in pairs]
        with Workers(cores) as workers:
            return forecast_draws(source, parts, forecasters, int(np.ceil(effort * draws)), seed, workers)

    drawn, points = in_time(attempt, max_seconds, lambda effort: f"There are only {np.ceil(effort * draws):.0f} draws.")
    by_label = np.argsort(labels, kind="stable") if parts[1:] else np.arange(len(labels))
    variables = {
        name: (_DIMS, array[:, by_label[:, None], order]) for name, array in _variables(drawn, parts[0]).items()
    }
    unit = parts[0].series.source._clock.unit
    coords = {"path": labels[by_label], "time": ("time", asked, {} if unit is None else {UNIT_ATTRIBUTE: unit})}
    dataset = xr.Dataset(variables, coords, {"parameter_draws": points})
    return dataset.assign_coords(draw=np.arange(dataset.sizes["draw"]))
