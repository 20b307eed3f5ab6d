"""How observations meet a network, and become a `Series` with its parameters."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.gaps import without_gaps
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.names import parameters_of, resolve_names
from pymc_frem.data.observations import Observations
from pymc_frem.data.probes import Probes
from pymc_frem.data.questions import query_changes, query_names, query_time_unit
from pymc_frem.data.reading import initial_of, kinetics_in_use, read_values
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.simultaneous import last_of_each_time, merge_simultaneous
from pymc_frem.data.slicing import roughly_sliced
from pymc_frem.data.stages.panel import EMPTY
from pymc_frem.data.stages.reading import read_panel
from pymc_frem.data.starts.first_rows import Lines, exact_cells, with_first_rows
from pymc_frem.network.covariates import read_covariates
from pymc_frem.network.kinetics import Kinetics, Measure
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.printing import as_text
from pymc_frem.tables.headers import match_species
from pymc_frem.tables.table import listed


def bind(network: ReactionNetwork, data: Any) -> Series:
    """Check `data`, which is an Observations or a source for one, as measurements of the network's species."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    seen = Observations(data)  # a copy
    names = (*network.species, *network._declared.covariates, *seen._measure)
    seen._columns = match_species(seen._table, seen._columns, names)
    resolve_names(network, seen)
    table = seen._table
    series = (_counts if seen._staging is None else _stages)(network, seen)
    query_names(network, series)
    query_changes(series)
    if idle := [name for name in network._declared.ranges if name not in series.parameters.names]:
        warn(f"The model declares a range for {listed(idle)}, but no law, noise or start has that name.", UserWarning)
    if not series.ends.size:
        raise DataError(f"There is no interval in {table.source}: at least one path needs counts at two times.")
    is_alone = (np.bincount(series.path) == 1) & series.measured[series.heads].any(axis=1)
    if alone := series.labels[is_alone].tolist():  # perhaps a mistyped label, or a row of totals
        warn(
            f"In {table.source}, these paths have one row and no interval, so they go unused: {listed(alone)}.",
            UserWarning,
        )
    used = (*series.table_columns(), *network._outputs, *network._declared.covariates)
    unused = [name for meaning, name in seen._columns.items() if meaning not in used]
    if unused := [name for name in unused if name not in table.incidental]:
        warn(
            f"In {table.source}, these columns are not used: {listed(unused)}. The species are "
            f"{listed(network.species)}; `Observations` takes `columns` to rename one, and `path` to tell paths apart.",
            UserWarning,
        )
    if seen._staging is None:
        network._check_data(series.kinetics, series.path, series.values, series.exact, series.initial)
    series = with_usual_values(series)
    query_time_unit(network, series)
    return series


def _covariates(network: ReactionNetwork, seen: Observations) -> np.ndarray:
    return read_covariates(seen._table, seen._columns, network._declared, seen._path, seen._rows)


def _counts(network: ReactionNetwork, seen: Observations) -> Series:
    """Make the series of a table with a column for each species."""
    kinetics = kinetics_in_use(network, seen)
    noise = tuple(seen._noise.get(name) for name in kinetics.species)
    values = read_values(seen, kinetics, noise)
    covariates = last_of_each_time(seen, _covariates(network, seen))
    keep = merge_simultaneous(seen, kinetics.species, values, np.array([model is not None for model in noise]))
    initial = initial_of(seen, kinetics, values)
    measurement = Measurement(noise, parameters_of(network, noise, initial.values()))
    if seen._stationary and measurement.parameters.timing.varies:
        raise ModelError("Rates that change in time have no stationary law. Give the change as a covariate instead.")
    lines = Lines(seen._path, seen._time, values, seen._rows, covariates).take(keep)
    lines = with_first_rows(seen, kinetics, noise, lines)
    measured = ~np.isnan(lines.values)
    exact = exact_cells(seen, kinetics, noise, lines, initial)
    lines = without_gaps(network, seen, kinetics, lines, exact, None)
    columns = lines.path, lines.time, lines.values, exact
    return Series(kinetics, seen._labels.copy(), *columns, initial, measurement, seen, measured, lines.covariates)


def _stages(network: ReactionNetwork, seen: Observations) -> StageSeries:
    """Make the series of a table with a column of stages."""
    kinetics = network._kinetics
    lines, panel = read_panel(seen, kinetics, _covariates(network, seen))
    measurement = Measurement([None] * kinetics.counted, parameters_of(network, seen._noise.values(), ()))
    exact = ~np.isnan(lines.values)
    lines = without_gaps(network, seen, kinetics, lines, exact, panel)
    columns = lines.path, lines.time, lines.values, exact
    measured = exact & (panel.code != EMPTY)[:, None]
    return StageSeries(
        kinetics, seen._labels.copy(), *columns, {}, measurement, seen, measured, lines.covariates, panel=panel
    )


def with_usual_values(series: Series) -> Series:
    """Give the parameters their sizes from the data, and time its first slices."""
    if series.parameters.simple:
        return series
    if blurred := series.parameters.timing.blurred:
        raise ModelError(
            f"The time of the step {as_text(blurred[0])} depends on a parameter or a count, and a likelihood needs it "
            "to follow from constants and covariates. Fit it at a few fixed times and `compare` those fits, or write "
            "a smooth step, such as 1 / (1 + exp((onset - t) / width))."
        )
    measurement = copy.copy(series.measurement)
    measurement.parameters = Probes(series).scaled()
    return roughly_sliced(replace(series, measurement=measurement))


def kinetics_on(network: ReactionNetwork, species: Sequence[str], measures: Sequence[Measure] = ()) -> Kinetics:
    """Compile the network for some of its species."""
    return Kinetics(network._reactions, species, network.constants, measures)
