"""How observations meet a network, and become a `Series` with its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.added_rows import before_first_changes, occasions_in, with_change_rows, with_covariate_rows
from pymc_frem.data.distributions import Rounded
from pymc_frem.data.feasibility.reachability import can_switch_on
from pymc_frem.data.lines import Lines, noisy_species
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.measures import accumulating
from pymc_frem.data.names import names_in_starts, parameters_of, parametric, resolve_names
from pymc_frem.data.observations import Observations
from pymc_frem.data.probes import Probes, shaped_arguments
from pymc_frem.data.questions import query_changes, query_definitions, query_names, query_time_unit
from pymc_frem.data.reading import initial_of, kinetics_in_use, read_values
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.simultaneous import merge_simultaneous
from pymc_frem.data.slicing import roughly_sliced
from pymc_frem.data.spreading import write_out
from pymc_frem.data.stages.reading import read_panel
from pymc_frem.data.starts.first_rows import exact_cells, refuse_unclear_past, with_first_rows
from pymc_frem.data.starts.remainders import with_remainders
from pymc_frem.network.covariates import read_covariates, refuse_missing
from pymc_frem.network.expression import names, parts
from pymc_frem.network.kinetics import Kinetics, Measure
from pymc_frem.network.laws.onsets import Onset
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.printing import as_text
from pymc_frem.network.spreading import among
from pymc_frem.tables.headers import match_species
from pymc_frem.tables.table import listed

_USUAL_NOISE = 0.2  # the relative spread that a noise in the rates is first taken to give them over an interval


def bind(network: ReactionNetwork, data: Any) -> Series:
    """Check `data`, which is an Observations or a source for one, as measurements of the network's species."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    seen = Observations(data)  # a copy
    write_out(network, seen)
    seen._accumulate = accumulating(seen._accumulate, seen._measure)
    meanings = (*network.species, *network._declared.covariates, *seen._measure)
    seen._columns = match_species(seen._table, seen._columns, meanings)
    resolve_names(network, seen)
    table = seen._table
    series = (_counts if seen._staging is None else _stages)(network, seen)
    query_names(network, series)
    query_definitions(network, series)
    query_changes(series)
    if idle := [name for name in network._declared.ranges if not among(name, series.parameters.names)]:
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
    series = with_usual_values(_with_added_rows(series))
    query_time_unit(network, series)
    return series


def _covariates(network: ReactionNetwork, seen: Observations) -> np.ndarray:
    """Read the covariates of the table's rows, from that table or from one of their own."""
    declared = network._declared
    elsewhere = {} if seen._covariates is None else seen._covariates.columns(declared)
    if twice := [name for name in elsewhere if name in seen._columns]:
        raise DataError(f"The covariate {listed(twice)} is in `covariates` and in {seen._table.source}. Drop one.")
    covariates = read_covariates(seen._table, seen._columns, declared, seen._path, seen._rows, elsewhere)
    for k, name in enumerate(declared.covariates):
        if seen._covariates is not None and name in elsewhere:
            covariates[:, k] = seen._covariates.at(declared, name, seen._labels, seen._path, seen._time)
    return covariates


def _with_added_rows(series: Series) -> Series:
    if (table := series.source._covariates) is not None:
        series = with_covariate_rows(series, table)
    return with_change_rows(series) if series.parameters.changes else series


def _counts(network: ReactionNetwork, seen: Observations) -> Series:
    """Make the series of a table with a column for each species."""
    kinetics = kinetics_in_use(network, seen)
    noise = [seen._noise.get(name) for name in kinetics.species]
    lines = Lines(seen._path, seen._time, read_values(seen, kinetics), seen._rows, _covariates(network, seen))
    initial = initial_of(seen, kinetics, lines.values)
    by_column = {name: seen._noise[name] for name in kinetics.species if name in seen._noise}
    measurement = Measurement(noise, parameters_of(network, by_column, initial.values()))
    lines = merge_simultaneous(seen, kinetics, lines, own=bool(measurement.reads[1:].any()))
    lines = with_first_rows(seen, kinetics, lines)
    initial = with_remainders(seen, kinetics, network._declared, initial, lines)
    _refuse_missing_times(seen, measurement.parameters, lines)
    if seen._stationary:
        refuse_unclear_past(seen, measurement.parameters, lines)
    elif measurement.parameters.changes:
        lines = before_first_changes(lines, kinetics, measurement.parameters, noisy_species(seen, kinetics))
    measured = ~np.isnan(lines.values)
    exact = exact_cells(seen, kinetics, lines, initial)
    columns = lines.path, lines.time, lines.values, exact, measured, lines.covariates
    return _without_gaps(Series(seen, kinetics, measurement, initial, seen._labels.copy(), *columns), lines.rows)


def _stages(network: ReactionNetwork, seen: Observations) -> Series:
    """Make the series of a table with a column of stages."""
    kinetics = network._kinetics
    if changes := list(network._parameters.changes):
        raise ModelError(
            f"A column of stages does not go with a change at a known time, such as {kinetics.lines[changes[0]]!r}. "
            "Give the table a column of 0 and 1 for each stage instead, or write the change as a brief high rate."
        )
    if network._declared.declined or network._parameters.timing.blurred:
        reason = network._declared.declined or "The model has a step in time that the data do not place."
        raise ModelError(
            f"{reason} That does not go with a column of stages, whose individuals are independent chains."
        )
    lines, panel = read_panel(seen, kinetics, _covariates(network, seen))
    initial = {kinetics.species.index(name): prior for name, prior in seen._initial.items()}
    measurement = Measurement([None] * kinetics.counted, parameters_of(network, seen._noise, initial.values()))
    columns = lines.path, lines.time, *panel.counts(lines.path), lines.covariates
    series = StageSeries(seen, kinetics, measurement, initial, seen._labels.copy(), *columns, panel=panel)
    return _without_gaps(series, lines.rows)


def _may_fire(series: Series, rows: np.ndarray) -> np.ndarray:
    """Mask the reactions (rows, reactions) that may fire after each of some `rows`, erring to True."""
    live = series.kinetics.forward.scale != 0
    if isinstance(series, StageSeries):
        panel = series.panel
        reachable = panel.allowed[panel.code[rows]] @ panel.ways(live)
        return reachable[:, panel.moves[0]] & live
    may_fire = np.tile(live, (len(rows), 1))
    known = series.exact[rows].all(axis=1)
    states, which = np.unique(series.values[rows[known]], axis=0, return_inverse=True)
    if len(states):
        may_fire[known] = np.array([can_switch_on(series.kinetics, state, live) for state in states])[which.ravel()]
    return may_fire


def _refuse_missing_times(seen: Observations, parameters: Parameters, lines: Lines) -> None:
    """Refuse a missing covariate that says when a change comes."""
    timing = {name for change in parameters.changes.values() for name in change.timing}
    for name, column in zip(parameters.declared.covariates, lines.covariates.T, strict=True):
        if name in timing and np.isnan(column).any():
            refuse_missing(seen._table, seen._columns[name], lines.rows[np.isnan(column)])


def _without_gaps(series: Series, table_rows: np.ndarray) -> Series:
    """Refuse a missing covariate that a law, a noise or a start may read, and give other gaps a nearby value."""
    import pandas as pd

    if not (missing := np.isnan(series.covariates)).any():
        return series
    seen = series.source
    read = np.append((np.diff(series.path) == 0) & (np.diff(series.time) > 0), False)
    if isinstance(series, StageSeries):
        read[:-1] |= series.panel.arrival[1:]
    read[series.heads] |= seen._stationary  # whose law reads them too
    rows = np.flatnonzero(missing.any(axis=1) & read)
    may_fire = _may_fire(series, rows) & series.kinetics.lasting
    found = occasions_in(series, series.parameters)
    in_starts = names_in_starts(series.initial.values())
    for k, name in enumerate(series.parameters.declared.covariates):
        readers = np.array([name in names(law) for law in series.parameters.laws])
        by_noise = [formula.species for formula in series.measurement.formulas if name in names(formula.expression)]
        needed = series.measured[:, by_noise].any(axis=1) | series.is_head & (name in in_starts)
        needed[rows[may_fire[:, readers].any(axis=1)]] = True
        needed[found.knot[readers[found.reaction]]] = True
        lacking = np.flatnonzero(needed & missing[:, k])
        lacking += table_rows[lacking] < 0  # a start at `t0` has the covariates of the row after it
        if lacking.size:
            refuse_missing(seen._table, seen._columns[name], table_rows[lacking])
    carried = pd.DataFrame(series.covariates).groupby(series.path).ffill()
    return replace(series, covariates=carried.bfill().ffill().fillna(0.0).to_numpy(copy=True))


def with_usual_values(series: Series) -> Series:
    """Give the parameters their sizes from the data, and time its first slices."""
    for part in (part for law in series.parameters.laws for part in parts(law) if part.function == "floor"):
        if inside := [name for name in names(part) if name in series.parameters.names]:
            raise ModelError(
                f"The place of each jump of {as_text(part)} depends on the parameter {inside[0]!r}, so a likelihood "
                "has no slope to follow. No parameter may stand inside floor or mod. Make it a constant, and "
                "`compare` fits at a few values."
            )
    series = _for_leaps(series)
    if series.parameters.simple and not shaped_arguments(series):
        return series
    scaled = Probes(series).scaled()
    numbers = scaled.outward(scaled.usual).copy()
    for noise in (noise for noise in scaled.declared.noises if noise.sd in scaled.names):
        size = _USUAL_NOISE * series.usual_duration ** (0.5 if noise.is_white else -0.5)
        if scaled.low[p := scaled.names.index(noise.sd)] < size < scaled.high[p]:
            numbers[p] = size
            scaled.usual = scaled.inward(numbers, "a start")
    series = series.with_parameters(scaled)
    return replace(series, slicing=roughly_sliced(series.approximate).slicing)


def _for_leaps(series: Series) -> Series:
    """Keep the other engines from a model in which only values can be trusted, and smooth its laws for the starts."""
    parameters = series.parameters
    if rounded := [prior for prior in parametric(series.initial.values()) if isinstance(prior, Rounded)]:
        parameters = parameters.declining(f"The start {rounded[0].text!r} rounds an unknown.")
    if steps := parameters.timing.blurred:
        onsets = [
            Onset.of(step, str(parameters.declared.time), series.kinetics.species, parameters.names) for step in steps
        ]
        parameters = parameters.smoothed({onset.comparison: onset.ramp(series.usual_duration / 4) for onset in onsets})
    return series if parameters is series.parameters else series.with_parameters(parameters)


def kinetics_on(network: ReactionNetwork, species: Sequence[str], measures: Sequence[Measure] = ()) -> Kinetics:
    """Compile the network for some of its species."""
    return Kinetics(network._reactions, species, network.constants, measures)
