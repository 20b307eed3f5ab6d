"""The public `sample_bridges`: whole paths through the data, at given rates or at those of a result."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, optional_limit, warn, whole_number
from pymc_frem._interrupts import in_time
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.assess.ensemble import at_points, demand_of
from pymc_frem.assess.refits import fitted, parts_of
from pymc_frem.data.binding import bind
from pymc_frem.data.series import Series
from pymc_frem.network.network import ReactionNetwork, named_values
from pymc_frem.network.spreading import spread
from pymc_frem.paths.bridging import Bridger, Demand, steps_of
from pymc_frem.paths.draws import Bridges
from pymc_frem.results.stored import Estimates, Fitted, Part
from pymc_frem.tables.table import listed


def _at_values(
    network: ReactionNetwork, series: Series, values: np.ndarray, demand: Demand, seed: Seed, workers: Workers
) -> Bridges:
    bridges = Bridger(network, series, values, demand, seed, workers).draw(values, demand.draws, seed, workers)
    if (size := bridges._sizes.min()) < demand.draws:
        warn(
            f"The draws rest on only about {size:.0f} different bridges of some interval. Check the rates, or raise "
            "`max_events`."
        )
    return bridges


def bridges_of(source: Fitted, part: Part, demand: Demand, seed: Seed, workers: Workers) -> Bridges:
    """Draw the paths of a part, at a fit's estimate or over a posterior's draws."""
    if isinstance(source, Estimates):
        return _at_values(part.network, part.series, part.values, demand, seed, workers)
    sharing = partial(demand_of, demand.draws, steps_of(part.series), budget=demand.budget)
    bridger = Bridger(part.network, part.series, part.values, sharing(), seed.child("tuning"), workers)

    def draw(values: list[np.ndarray], share: int, own: Seed) -> Bridges:
        return bridger.draw(values[0], share, own)

    calls = sharing(bridger.afforded).calls
    first, *others = at_points(source, [part], draw, demand.draws, calls, seed.child("points"), workers)
    whole = first._joined(others)
    if calls < demand.draws:  # then draws share their parameters, which adds to the error of a mean
        whole._sizes = np.minimum(whole._sizes, calls)
    return whole


def _only_part(parts: list[Part], path: Any) -> Part:
    if path is None and not parts[1:]:
        return parts[0]
    labels = [label for part in parts for label in part.series.labels.tolist()]
    if path is None:
        raise ValueError(f"In this model the paths have different rates, so choose one as `path`: {listed(labels)}.")
    return part_with(parts, path).only(path)


def part_with(parts: list[Part], path: Any) -> Part:
    """Find the part that has the path with this label."""
    for part in parts:
        if path in part.series.labels.tolist():
            return part
    labels = [label for part in parts for label in part.series.labels.tolist()]
    raise ValueError(f"`path` must be one of the data's labels {listed(labels)}, not {path!r}.")


def sample_bridges(
    network: Any,
    data: Any = None,
    rates: Mapping[str, float] | None = None,
    *,
    draws: int = 1000,
    path: Any = None,
    srn: str | None = None,
    model: Any = None,
    max_events: float | None = None,
    max_seconds: float | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> Bridges:
    """Draw the whole path, every reaction and hidden species included, given all of `data`.

    In place of the network, the data and the rates it takes a result or its file. The paths are then drawn at a fit's
    estimate, or over a posterior's draws. `path`, `srn`, `model` and `max_seconds` are as in `forecast`, and the other
    options as in `fit_frem`.

    What it returns has `path(draw)`, `on_grid(times)`, `bands(times)`, `at_rows()` and `expectation(function)`.

    If each path is one individual, the draws are exact and independent, and `at_rows()` gives the chance of each true
    stage at each row. A path with a weight is drawn as one of those that it stands for.

    Paths leap if the model has a fixed step, noise in its rates or an unknown time, or if their events would be too
    many to hold. They are then known at each step, or on a grid of at least 200 stretches, and hold any Brownian motion
    like a species.
    """
    draws = whole_number("draws", draws)
    seed = Seed.from_user(random_seed)
    budget = optional_limit("max_events", max_events)
    if data is None and (hasattr(network, "groups") or isinstance(network, str | os.PathLike)):
        if rates is not None:
            raise ValueError("A result brings its own rates. For other `rates`, pass the network and the data.")
        source = fitted(network, model)
        draw = partial(bridges_of, source, _only_part(parts_of(source, srn), path))
    else:
        if path is not None or srn is not None or model is not None:
            raise ValueError("`path`, `srn` and `model` go with a result, and not with a network and its data.")
        series = bind(network, data)
        rates = spread(network._groups, rates, series.parameters.names, "rates")
        given = named_values({} if rates is None else rates, series.parameters.names, "rates")
        draw = partial(_at_values, network, series, series.parameters.inward(given, "rates"))

    def attempt(effort: float) -> Bridges:
        with Workers(cores) as workers:
            return draw(Demand(int(np.ceil(effort * draws)), 1, budget), seed, workers)

    bridges = in_time(attempt, max_seconds, lambda effort: f"There are only {np.ceil(effort * draws):.0f} draws.")
    if not bridges.species:
        raise DataError("These data hold only changes, so no count can be drawn. Give a first count in `initial`.")
    return bridges
