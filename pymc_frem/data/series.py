"""Observations bound to a network: checked measurements of its species, sorted by path and time."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.noise import Noise
from pymc_frem.data.observations import DESIGN_ATTRIBUTE, Observations, design_text
from pymc_frem.data.probes import Probes
from pymc_frem.data.reading import initial_of, kinetics_in_use, query_names, read_values
from pymc_frem.data.simultaneous import last_of_each_time, merge_simultaneous
from pymc_frem.data.starts.first_rows import Lines, exact_cells, with_first_rows
from pymc_frem.data.starts.first_state import ParametricLaw, Start, StationaryStart
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.network.covariates import read_covariates, shown
from pymc_frem.network.kinetics import Kinetics, Measure
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.printing import as_text
from pymc_frem.network.simulation import Course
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
    initial: Mapping[int, Prior]  # by species, for first rows that are not exact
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

    @cached_property
    def known(self) -> np.ndarray:
        """This masks the rows at which every count is exact. With measures none is, as they tie rows together."""
        return np.all(self.exact, axis=1) & (not self.kinetics.measures)

    @cached_property
    def ends(self) -> np.ndarray:
        """Return the row at the end of each interval."""
        return np.flatnonzero(np.diff(self.path) == 0) + 1

    @property
    def paths(self) -> list[np.ndarray]:
        """Return the rows of each path."""
        return np.split(np.arange(len(self.path)), np.flatnonzero(np.diff(self.path)) + 1)

    @cached_property
    def _shared(self) -> dict[Any, Any]:
        """What the starts of many paths have in common, made once."""
        return {}

    def priors(self, row: int) -> list[Distribution | Parametric]:
        """What is known of each true species at a row that is fully known, or is the first of its path."""
        counts, exact, label = self.values[row], self.exact[row], self.labels[self.path[row]].item()
        found = [
            Distribution.certain(counts[s]) if exact[s] else self.initial[s].of(label)
            for s in range(self.kinetics.counted)
        ]
        return cast("list[Distribution | Parametric]", found)

    def start(self, row: int) -> Start:
        """Return what is known of the state at such a row."""
        priors, opening = self.priors(row), np.where(self.exact[row], np.nan, self.values[row])
        known = priors, opening, self.measurement, self.kinetics
        if self.source._stationary and not self.known[row]:  # a path goes on from a state that was counted
            key: Any = (*(prior.mean for prior in priors), *self.covariates[row].tolist())
            if key not in self._shared:
                origin = np.array(key[: len(priors)])
                self._shared[key] = Stationary(
                    self.kinetics.without_measures(), self.parameters, origin, self.covariates[row]
                )
            then = row + 1 < len(self.time) and self.path[row + 1] == self.path[row]
            row += bool(then and self.time[row + 1] == self.time[row])
            upcoming = np.where(self.measured[row], self.values[row], np.nan)
            return StationaryStart(*known, partial(self.describe, row), self._shared[key], upcoming)
        key = tuple(prior if isinstance(prior, Parametric) else None for prior in priors)
        if any(key) and key not in self._shared:
            self._shared[key] = ParametricLaw(key, self.parameters)
        return Start(*known, partial(self.describe, row), self._shared.get(key))

    @property
    def start_varies(self) -> bool:
        """Whether parameters enter the distribution of some path's first state."""
        priors = [own for p in self.initial.values() for own in (p.priors.values() if isinstance(p, ByPath) else [p])]
        return self.source._stationary or any(isinstance(prior, Parametric) for prior in priors)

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
            whole = (model := self.measurement.noise[s]) is None or model._whole
            if name in self.source._columns:
                variables[name] = ("row", column.astype(np.int64) if whole and (column % 1 == 0).all() else column)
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
    names = (*network.species, *network._declared.covariates, *seen._measure)
    seen._columns = match_species(seen._table, seen._columns, names)
    query_names(network, seen)
    table, kinetics = seen._table, kinetics_in_use(network, seen)
    noise = tuple(seen._noise.get(name) for name in kinetics.species)
    values = read_values(seen, kinetics, noise)
    covariates = read_covariates(table, seen._columns, network._declared, seen._path, seen._rows)
    covariates = last_of_each_time(seen, covariates)
    keep = merge_simultaneous(seen, kinetics.species, values, np.array([model is not None for model in noise]))
    initial = initial_of(seen, kinetics, values)
    measurement = Measurement(noise, parameters_of(network, noise, initial.values()))
    if idle := [name for name in network._declared.ranges if name not in measurement.parameters.names]:
        warn(f"The model declares a range for {listed(idle)}, but no law, noise or start has that name.", UserWarning)
    if seen._stationary and measurement.parameters.timing.varies:
        raise ModelError("Rates that change in time have no stationary law. Give the change as a covariate instead.")
    lines = Lines(seen._path, seen._time, values, seen._rows, covariates).take(keep)
    lines = with_first_rows(seen, kinetics, noise, lines)
    measured, exact = ~np.isnan(lines.values), exact_cells(seen, kinetics, noise, lines, initial)
    columns = lines.path, lines.time, lines.values, exact
    series = Series(kinetics, seen._labels.copy(), *columns, initial, measurement, seen, measured, lines.covariates)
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


def parameters_of(network: ReactionNetwork, noise: Iterable[Noise | None], initial: Iterable[Prior]) -> Parameters:
    """The network's parameters, and then those that the noise and the start name."""
    priors = [own for prior in initial for own in (prior.priors.values() if isinstance(prior, ByPath) else [prior])]
    models = [(model, False) for model in noise if model is not None]
    models += [(own.noise, True) for own in priors if isinstance(own, Parametric)]
    users: dict[str, tuple[Noise, bool]] = {}
    for model, at_start in models:
        for name in (name for name in model._arguments if isinstance(name, str)):
            if name in (*network.species, *network.constants, *network._declared.conditions) and (
                at_start or len(model._arguments) > 1
            ):
                raise ModelError(f"{name!r} would be a parameter of the data, but the network has another use for it.")
            other, then = users.setdefault(name, (model, at_start))
            if name in network.parameters or type(other) is not type(model) or then != at_start:
                raise ModelError(
                    f"{name!r} names {'a first count' if at_start else 'the noise of a species'}, and also a rate or "
                    "another kind of noise."
                )
    plain = [name for name, (model, at_start) in users.items() if not at_start and len(model._arguments) == 1]
    return network._parameters.extended({name: model._most for name, (model, _) in users.items()}, plain)


def kinetics_on(network: ReactionNetwork, species: Sequence[str], measures: Sequence[Measure] = ()) -> Kinetics:
    """Compile the network for some of its species."""
    return Kinetics(network._reactions, species, network.constants, measures)
