"""Observations bound to a network: checked measurements of its species, sorted by path and time."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.distributions import Distribution
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.noise import NormalNoise
from pymc_frem.data.observations import DESIGN_ATTRIBUTE, Observations, design_text
from pymc_frem.data.probes import Probes
from pymc_frem.data.simultaneous import last_of_each_time, merge_simultaneous
from pymc_frem.data.starts import Start
from pymc_frem.network.covariates import read_covariates, shown
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.parameters import Parameters
from pymc_frem.network.printing import as_text
from pymc_frem.network.schedule import Schedule
from pymc_frem.network.simulation import Course
from pymc_frem.tables.cells import is_empty, read_counts, read_measurements
from pymc_frem.tables.headers import match_species
from pymc_frem.tables.table import UNIT_ATTRIBUTE, listed

if TYPE_CHECKING:
    import xarray as xr

_FIRST_PAIRS = 16  # of slices of time in the longest interval, at most, before the rates are known


@dataclass(frozen=True, eq=False)
class Series:
    """The measurements of a network's species, with a row for each path and time.

    A path whose start comes before its first measurement has a row for that start too.

    So has a path whose only row is noisy. That row, like each repeated noisy measurement, ends an interval of length 0.
    """

    kinetics: Kinetics  # on the species in use
    labels: np.ndarray  # (paths,)
    path: np.ndarray  # (rows,) index into labels
    time: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, species); NaN where nothing was measured
    exact: np.ndarray  # (rows, species) where the value is the true count
    initial: Mapping[int, Distribution]  # by species, for first rows that are not exact
    measurement: Measurement
    source: Observations
    measured: np.ndarray  # (rows, species) where the value is from the table
    covariates: np.ndarray  # (rows, covariates) which hold until the next row
    width: float = np.inf  # of a pair of slices of time, if rates change smoothly; see `slicing`
    slicing_error: float = 0.0

    @property
    def labelled(self) -> bool:
        """This is False for a table with no path column, whose one label is 0."""
        return self.source._labelled

    @property
    def parameters(self) -> Parameters:
        return self.measurement.parameters

    @property
    def known(self) -> np.ndarray:
        """This masks the rows at which every count is exact."""
        return np.all(self.exact, axis=1)

    @property
    def ends(self) -> np.ndarray:
        """Return the row at the end of each interval."""
        return np.flatnonzero(np.diff(self.path) == 0) + 1

    @property
    def paths(self) -> list[np.ndarray]:
        """Return the rows of each path."""
        return np.split(np.arange(len(self.path)), np.flatnonzero(np.diff(self.path)) + 1)

    def start(self, row: int) -> Start:
        """Return what is known of the state at a row that is fully known, or is the first of its path."""
        counts, exact = self.values[row], self.exact[row]
        priors = [Distribution.certain(x) if exact[s] else self.initial[s] for s, x in enumerate(counts)]
        return Start(
            priors, np.where(exact, np.nan, counts), self.measurement, self.kinetics.species, self.describe(row)
        )

    def schedule(self, rows: np.ndarray, duration: np.ndarray | None = None) -> Schedule:
        """Return the slices of time of the intervals that end in `rows`."""
        duration = self.time[rows] - self.time[rows - 1] if duration is None else duration
        return self.parameters.timing.schedule(self.time[rows - 1], duration, self.covariates[rows - 1], self.width)

    def course(self, rows: np.ndarray) -> Course:
        """Return the course of the covariates along some `rows` of one path."""
        return Course(self.time[rows], self.covariates[rows])

    def guessed_counts(self) -> np.ndarray:
        """Return the measurements (rows, species), with a species' mean in each empty cell."""
        seen = ~np.isnan(self.values)
        first = [self.initial[s].mean if s in self.initial else 0.0 for s in range(seen.shape[1])]
        mean = (np.nansum(self.values, axis=0) + first) / (
            seen.sum(axis=0) + [s in self.initial for s in range(len(first))]
        )
        return np.maximum(np.where(seen, self.values, mean.round()), 0.0)

    def only(self, path: int) -> "Series":
        """Return the series of one path."""
        rows = self.path == path
        kept = {name: getattr(self, name)[rows] for name in ("time", "values", "exact", "measured", "covariates")}
        return replace(self, labels=self.labels[path : path + 1], path=np.zeros(rows.sum(), int), **kept)

    def describe(self, row: int) -> str:
        path = f"path {self.labels[self.path[row]]}, " if self.labelled else ""
        shown = [
            f"{name} = {x:.15g}" for name, x in zip(self.kinetics.species, self.values[row], strict=True) if x == x
        ]
        return f"{path}time {self.time[row]:.15g} ({', '.join(shown) or 'nothing measured'})"

    def to_dataset(self) -> "xr.Dataset":
        """Return the table's rows, in a form that netCDF can hold and `Observations` can read."""
        import xarray as xr

        repeated = np.append((np.diff(self.path) == 0) & (np.diff(self.time) == 0), False)
        rows = self.measured.any(axis=1) | ((self.time != self.source._t0) & ~repeated)
        rows[:-1] |= (np.diff(self.path) == 0) & np.diff(self.covariates, axis=0).any(axis=1)  # as at an unmeasured t0
        variables = {}
        for s, name in enumerate(self.kinetics.species):
            column = np.where(self.measured[rows, s], self.values[rows, s], np.nan)
            whole = self.measured[rows, s].all() and not isinstance(self.measurement.noise[s], NormalNoise)
            if name in self.source._columns:
                variables[name] = ("row", column.astype(np.int64) if whole else column)
        for (name, levels), column in zip(self.parameters.declared.covariates.items(), self.covariates.T, strict=True):
            variables[name] = ("row", shown(column[rows], levels))
        unit = {} if self.source._clock.unit is None else {UNIT_ATTRIBUTE: self.source._clock.unit}
        coords = {"time": ("row", self.time[rows], unit), "path": ("row", self.labels[self.path[rows]])}
        return xr.Dataset(variables, coords, {DESIGN_ATTRIBUTE: text} if (text := design_text(self.source)) else {})


def bind(network: ReactionNetwork, data: Any) -> Series:
    """Check `data`, which is an Observations or a source for one, as measurements of the network's species."""
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    seen = Observations(data)  # a copy
    seen._columns = match_species(seen._table, seen._columns, (*network.species, *network._declared.covariates))
    _query_names(network, seen)
    table, kinetics = seen._table, _kinetics_in_use(network, seen)
    noise = tuple(seen._noise.get(name) for name in kinetics.species)
    values = np.full((len(seen._rows), len(noise)), np.nan)
    for s, name in enumerate(kinetics.species):
        if name in seen._columns:
            read = read_measurements if isinstance(noise[s], NormalNoise) else read_counts
            values[:, s] = read(table, seen._columns[name])[seen._rows]
    covariates = read_covariates(table, seen._columns, network._declared, seen._path, seen._rows)
    covariates = last_of_each_time(seen, covariates)
    keep = merge_simultaneous(seen, kinetics.species, values, np.array([model is not None for model in noise]))
    measurement = Measurement(noise, network._parameters)
    columns = seen._path, seen._time, values, seen._rows, covariates
    series = _with_starts(seen, kinetics, measurement, *(column[keep] for column in columns))
    if not series.ends.size:
        raise DataError(f"There is no interval in {table.source}: at least one path needs counts at two times.")
    if alone := series.labels[np.bincount(series.path) == 1].tolist():  # perhaps a mistyped label, or a row of totals
        warn(
            f"In {table.source}, these paths have one row and no interval, so they go unused: {listed(alone)}.",
            UserWarning,
        )
    used = (*kinetics.species, *network._outputs, *network._declared.covariates)
    unused = [name for meaning, name in seen._columns.items() if meaning not in used]
    if unused := [name for name in unused if name not in table.incidental]:
        warn(
            f"In {table.source}, these columns are not used: {listed(unused)}. The species are "
            f"{listed(network.species)}; `Observations` takes `columns` to rename one, and `path` to tell paths apart.",
            UserWarning,
        )
    network._check_data(series.kinetics, series.path, series.values, series.exact, series.initial)
    return with_usual_values(series)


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
    measurement, durations = copy.copy(series.measurement), np.diff(series.time)[series.ends - 1]
    measurement.parameters = Probes(series).scaled()
    width = max(np.median(durations[durations > 0]) if durations.any() else 1.0, durations.max() / _FIRST_PAIRS)
    return replace(series, measurement=measurement, width=float(width))


def _query_names(network: ReactionNetwork, seen: Observations) -> None:
    """Ask about a parameter whose name suggests that a column was meant."""
    used = (*network.species, *network._declared.covariates)
    columns = {name.casefold(): column for name, column in seen._columns.items() if name not in used}
    for name in network.parameters:
        if (column := columns.get(name.casefold())) is not None and name not in network._declared.places:
            warn(
                f"{name!r} is a parameter to estimate, but {seen._table.source} has a column {column!r}. Is that "
                f"meant? Then add the line `covariates: {name}`. If not, say so with the line `{name} in (0, inf)`.",
                UserWarning,
            )


def _with_starts(
    seen: Observations,
    kinetics: Kinetics,
    measurement: Measurement,
    path: np.ndarray,
    time: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    covariates: np.ndarray,
) -> Series:
    """Give every path a first row whose every count is exact or has a distribution."""
    heads, noise = np.flatnonzero(np.diff(path, prepend=-1)), measurement.noise
    if seen._t0 is not None:
        if (early := heads[time[heads] < seen._t0]).size:
            where = f"{seen._table.source}, {seen._table.place(rows[early[0]])}"
            raise DataError(f"In {where}: the time {time[early[0]]:.15g} is before the start, t0 = {seen._t0:.15g}.")
        late = heads[time[heads] > seen._t0]
        path, time, rows = np.insert(path, late, path[late]), np.insert(time, late, seen._t0), np.insert(rows, late, -1)
        values, covariates = np.insert(values, late, np.nan, axis=0), np.insert(covariates, late, covariates[late], 0)
        heads = np.flatnonzero(np.diff(path, prepend=-1))
    noisy = np.array([model is not None for model in noise])
    lone = heads[(np.bincount(path) == 1) & np.isfinite(values[heads][:, noisy]).any(axis=1)]
    if lone.size:
        starts, values[lone] = np.where(noisy, np.nan, values[lone]), np.where(noisy, values[lone], np.nan)
        path, time, rows, covariates = (np.insert(own, lone, own[lone], 0) for own in (path, time, rows, covariates))
        values = np.insert(values, lone, starts, axis=0)
        heads = np.flatnonzero(np.diff(path, prepend=-1))
    measured = ~np.isnan(values)
    exact = measured & [model is None for model in noise]
    initial = {s: seen._initial[name] for s, name in enumerate(kinetics.species) if name in seen._initial}
    for s, name in enumerate(kinetics.species):
        distribution, sure = initial.get(s), exact[heads, s]
        wrong = (
            heads[~sure]
            if distribution is None
            else heads[sure & ~np.isin(values[heads, s], distribution.whole.counts)]
        )
        if wrong.size:
            row = wrong[0]
            where = f"{seen._table.source}, {seen._table.place(rows[row]) if rows[row] >= 0 else 'at the start t0'}"
            raise DataError(
                f"In {where}: the first count of {name!r} is not given exactly, and the likelihood is conditional on "
                f"it. Pass `Observations(..., initial={{{name!r}: count or distribution}})`."
                if distribution is None
                else f"In {where}: the first count of {name!r} is {values[row, s]:.0f}, which `initial` rules out. If "
                "`initial` holds at an earlier time, pass that as `t0`."
            )
        if distribution is not None and (model := noise[s]) is not None:
            wrong = heads[~model._can_give(values[heads, s], distribution.whole.counts)]
            if wrong.size:
                raise DataError(
                    f"In {seen._table.cell(rows[wrong[0]], seen._columns[name])}: {model} cannot give "
                    f"{values[wrong[0], s]:.0f} from any count that `initial` allows. If `initial` holds at an earlier "
                    "time, pass that as `t0`."
                )
        if distribution is not None and len(distribution.whole.counts) == 1:
            blank = heads[~measured[heads, s]]
            values[blank, s], exact[blank, s] = distribution.counts[0], True
    return Series(
        kinetics, seen._labels.copy(), path, time, values, exact, initial, measurement, seen, measured, covariates
    )


def _kinetics_in_use(network: ReactionNetwork, seen: Observations) -> Kinetics:
    """Return the kinetics without the species that are neither measured nor read by any propensity.

    An empty column of such a species is dropped from `seen`. A hidden species that is needed must have an `initial`.
    """
    whole = network._kinetics
    for option, names, allowed, what in (
        ("initial", seen._initial, network.species, "species"),
        ("noise", seen._noise, [name for name in network.species if name in seen._columns], "measured species"),
    ):
        if unknown := [name for name in names if name not in allowed]:
            raise DataError(f"`{option}` has {listed(unknown)}, but the {what} are {listed(allowed)}.")
    inputs = {whole.species[s] for j in range(len(whole.lines)) for s in whole.inputs(j)}
    present = [name for name in network.species if name in seen._columns]
    products = [name for name in present if name not in inputs and name not in seen._initial]
    blank = [name for name in products if is_empty(seen._table, seen._columns[name])]
    if len(blank) < len(present):  # an empty column says no more of a mere product than an absent one does
        present = [name for name in present if name not in blank]
        seen._columns = {name: column for name, column in seen._columns.items() if name not in blank}
        seen._noise = {name: model for name, model in seen._noise.items() if name not in blank}
    if len(present) == len(network.species):
        return whole
    needed = inputs if present else whole.species
    hidden = [name for name in network.species if name in needed and name not in seen._columns]
    if missing := [name for name in hidden if name not in seen._initial or not present]:
        raise DataError(
            f"In {seen._table.source}, there is no column for the species {listed(missing)}. The columns of counts "
            f"are: {listed(seen._columns)}. If one is under another name, pass "
            f"`Observations(..., columns={{'its name': {missing[0]!r}}})`. If it is hidden, say where it starts: "
            f"`Observations(..., initial={{{missing[0]!r}: count or distribution}})`."
        )
    return kinetics_on(network, [name for name in network.species if name in present or name in hidden])


def kinetics_on(network: ReactionNetwork, species: Sequence[str]) -> Kinetics:
    """Compile the network for some of its species."""
    return Kinetics(network._reactions, species, network.constants)
