"""What a table holds for a network: the species in use, their checked measurements, and where they start."""

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import Distribution, Prior, species_read
from pymc_frem.data.feasibility.conservation import off_lattice
from pymc_frem.data.measures import measure_on
from pymc_frem.data.observations import Observations
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.tables.cells import is_empty, read_counts, read_measurements, refuse_cells
from pymc_frem.tables.table import listed


def kinetics_in_use(network: ReactionNetwork, seen: Observations) -> Kinetics:
    """Return the kinetics without the species that are neither measured nor read by any propensity.

    An empty column of such a species is dropped from `seen`. A hidden species that is needed must have an `initial`.
    """
    whole = network._kinetics
    measures = [measure_on(network, *entry) for entry in seen._measure.items()]
    if absent := [name for name in seen._measure if name not in seen._columns]:
        raise DataError(
            f"`measure` has {listed(absent)}, but the columns of {seen._table.source} are {listed(seen._columns)}."
        )
    measured = [name for name in (*network.species, *seen._measure) if name in seen._columns]
    for option, names, allowed, what in (
        ("initial", seen._initial, network.species, "species"),
        ("noise", seen._noise, measured, "measured species"),
    ):
        if unknown := [name for name in names if name not in allowed]:
            raise DataError(f"`{option}` has {listed(unknown)}, but the {what} are {listed(allowed)}.")
    inputs = {whole.species[s] for j in range(len(whole.lines)) for s in whole.inputs(j)}
    inputs |= {name for measure in measures for name in measure.total}
    inputs |= {name for prior in seen._initial.values() for name in species_read(prior, network.species)}
    present = [name for name in network.species if name in seen._columns]
    products = [name for name in present if name not in inputs and name not in seen._initial]
    blank = [name for name in products if is_empty(seen._table, seen._columns[name])]
    # An empty column says no more of a mere product than an absent one does.
    if len(blank) < len(present) + len(measures):
        present = [name for name in present if name not in blank]
        seen._columns = {name: column for name, column in seen._columns.items() if name not in blank}
        seen._noise = {name: model for name, model in seen._noise.items() if name not in blank}
    if len(present) == len(network.species) and not measures:
        return whole
    hidden = [name for name in network.species if name in inputs and name not in seen._columns]
    unstarted = [name for name in hidden if not (name in seen._initial or seen._stationary)]
    if missing := unstarted if present or measures else network.species:
        raise DataError(
            f"In {seen._table.source}, there is no column for the species {listed(missing)}. The columns of counts "
            f"are: {listed(seen._columns)}. If one is under another name, pass "
            f"`Observations(..., columns={{'its name': {missing[0]!r}}})`. If it is hidden, say where it starts: "
            f"`Observations(..., initial={{{missing[0]!r}: count or distribution}})`."
            + " If a column names the stage that one individual is in, pass it as `state`."
            * (not present)
        )
    species = [name for name in network.species if name in present or name in hidden]
    return Kinetics(network._reactions, species, network.constants, measures)


def read_values(seen: Observations, kinetics: Kinetics) -> np.ndarray:
    """Read the measurements (rows, species), with NaN for none."""
    table = seen._table
    values = np.full((len(seen._rows), len(kinetics.species)), np.nan)
    for s, name in enumerate(kinetics.species):
        if (column := seen._columns.get(name)) is None:
            continue
        model = seen._noise.get(name)
        weights = np.append(kinetics.jumps[:, s], kinetics.restart[s])
        signed = kinetics.floor[s] < 0
        # A sum of fractions can be met exactly only if they are held exactly, and only counts can be thinned.
        if (weights * 1024 % 1).any() if model is None else model._thins and (weights % 1).any():
            raise DataError(f"`measure` for {name!r} has fractions among its weights, so it needs another `noise`.")
        if signed and model is not None and not model._takes_negative:
            raise DataError(
                f"`measure` for {name!r} can be negative, which {type(model).__name__} cannot measure. For a count "
                "that falls, write a minus sign, as in `-change(S)`."
            )
        whole = not (signed or (weights % 1).any()) if model is None else model._whole
        cells = (read_counts if whole else read_measurements)(table, column)
        if model is not None and model._positive:
            refuse_cells(table, column, cells <= 0, type(model).__name__ + " cannot give {}, which is not positive")
        values[:, s] = cells[seen._rows]
    return values


def initial_of(seen: Observations, kinetics: Kinetics, values: np.ndarray) -> dict[int, Prior]:
    """The entries of `initial` by species. A stationary law forgets a count that reactions can change by 1 alone."""
    initial = {s: seen._initial[name] for s, name in enumerate(kinetics.species) if name in seen._initial}
    if not seen._stationary:
        return initial
    jumps = kinetics.jumps[kinetics.lasting, : kinetics.counted].astype(np.int64)
    rank = np.linalg.matrix_rank
    for s, unit in enumerate(np.eye(kinetics.counted, dtype=np.int64)):
        is_free = rank(np.vstack([jumps, unit])) == rank(jumps)
        if s not in initial and is_free and off_lattice(jumps, unit[None]) is None:
            column = values[~np.isnan(values[:, s]), s]
            initial[s] = Distribution.certain(round(max(np.median(column), 1.0)) if column.size else 1.0)
    return initial
