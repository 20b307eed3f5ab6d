"""Observations bound to a network: checked measurements of its species, sorted by path and time."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior, label_text
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.noise import Misclassification, Noise
from pymc_frem.data.observations import DESIGN_ATTRIBUTE, Observations, design_text
from pymc_frem.data.probes import Probes
from pymc_frem.data.reading import initial_of, kinetics_in_use, query_names, read_values
from pymc_frem.data.simultaneous import last_of_each_time, merge_simultaneous
from pymc_frem.data.stages.panel import EMPTY, Panel, moves_of
from pymc_frem.data.stages.reading import read_panel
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
    panel: Panel | None = None  # for a column of stages; `values` then has counts only where the stage is certain

    @cached_property
    def weight(self) -> np.ndarray:
        """How many identical paths each row's path stands for."""
        return np.ones(len(self.path)) if (weights := self.source._weights) is None else weights[self.path]

    @cached_property
    def heads(self) -> np.ndarray:
        """Return each path's first row."""
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    @cached_property
    def individuals(self) -> Panel | None:
        """This is the `panel`, or one made from exact counts if they show that each path is one individual."""
        if self.panel is not None or not (self.known.all() and moves_of(self.kinetics)[1].all()):
            return self.panel
        single = (self.values.sum(axis=1) == 1).all() and not self.source._stationary
        return Panel.plain(self.kinetics, self.values.argmax(axis=1), self.heads) if single else None

    def refuse_paths(self) -> None:
        """Raise an error if the data are of a kind that simulated paths cannot be joined to."""
        if (panel := self.panel) is not None and (panel.timed.any() or not self.known.all()):
            raise DataError(
                "Simulated paths cannot be joined to stages that are timed exactly, censored, missing or misread. "
                "Leave out `method`, `phase_one`, `meeting` and `paths`: the default is exact for such data."
            )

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
        return self.source._stationary or bool(_parametric(self.initial.values()))

    def schedule(self, rows: np.ndarray, duration: np.ndarray | None = None) -> Schedule:
        """Return the slices of time of the intervals that end in `rows`."""
        duration = self.time[rows] - self.time[rows - 1] if duration is None else duration
        return self.parameters.timing.schedule(self.time[rows - 1], duration, self.covariates[rows - 1], self.width)

    def course(self, rows: np.ndarray) -> Course:
        """Return the course of the covariates along some `rows` of one path."""
        return Course(self.time[rows], self.covariates[rows])

    def guessed_counts(self) -> np.ndarray:
        """Return the measurements (rows, species), with a species' mean in each empty cell."""
        if self.panel is not None:  # any stage may hold the individual
            return np.nan_to_num(self.values, nan=1.0)
        seen = ~np.isnan(self.values)
        first = [self.initial[s].mean if s in self.initial else 0.0 for s in range(seen.shape[1])]
        mean = (np.nansum(self.values, axis=0) + first) / (
            seen.sum(axis=0) + [s in self.initial for s in range(len(first))]
        )
        return np.maximum(np.where(seen, self.values, mean.round()), 0.0)

    def only(self, path: int) -> "Series":
        """Return the series of one path."""
        return self.take(np.array([path]))

    def take(self, paths: np.ndarray) -> "Series":
        """Return the series of some `paths`, in their order."""
        sizes, source = np.bincount(self.path)[paths], copy.copy(self.source)
        rows = np.arange(sizes.sum()) + np.repeat(self.heads[paths] - np.cumsum(sizes) + sizes, sizes)
        kept = {name: getattr(self, name)[rows] for name in ("time", "values", "exact", "measured", "covariates")}
        source._weights = None if source._weights is None else source._weights[paths]
        kept |= {"labels": self.labels[paths], "path": np.arange(len(paths)).repeat(sizes), "source": source}
        return replace(self, panel=self.panel and self.panel.take(rows, paths), **kept)

    def unweighted(self) -> "Series":
        """Return the series with each path written out as often as its weight says, labelled like "a #1"."""
        if (weights := self.source._weights) is None:
            return self
        if self.weight.sum() > _limits.WRITTEN_OUT:
            raise DataError(
                f"This needs every path by itself, and the weights stand for over {_limits.WRITTEN_OUT:,} rows."
            )
        found = self.take(np.arange(len(weights)).repeat(weights.astype(int)))
        old, source = [label_text(label) for label in found.labels.tolist()], found.source
        new = [
            f"{label_text(x)} #{k + 1}"
            for x, n in zip(self.labels.tolist(), weights, strict=True)
            for k in range(int(n))
        ]

        def relabelled(by_path: Mapping[str, Any]) -> dict[str, Any]:
            return {label: by_path[own] for label, own in zip(new, old, strict=True) if own in by_path}

        def renamed(priors: Mapping[Any, Prior]) -> dict[Any, Prior]:
            return {key: ByPath(relabelled(x.priors)) if isinstance(x, ByPath) else x for key, x in priors.items()}

        source._weight, source._weights, source._labelled, source._initial = None, None, True, renamed(source._initial)
        if (staging := source._staging) is not None:
            source._staging = replace(staging, starts=relabelled(staging.starts) or staging.starts)
        return replace(found, labels=np.array(new), initial=renamed(self.initial))

    def describe(self, row: int) -> str:
        path = f"path {self.labels[self.path[row]]}, " if self.labelled else ""
        shown = [
            f"{name} = {x:.15g}" for name, x in zip(self.kinetics.species, self.values[row], strict=True) if x == x
        ]
        if self.panel is not None:
            shown = [] if (code := self.panel.code[row]) == EMPTY else [self.panel.labels[code]]
        return f"{path}time {self.time[row]:.15g} ({', '.join(shown) or 'nothing measured'})"

    def to_dataset(self) -> "xr.Dataset":
        """Return the table's rows, in a form that netCDF can hold and `Observations` can read."""
        import xarray as xr

        repeated = np.append((np.diff(self.path) == 0) & (np.diff(self.time) == 0), False)
        measured = self.measured.any(axis=1) if self.panel is None else self.panel.code != EMPTY
        rows = measured | ((self.time != self.source._t0) & ~repeated)
        rows[:-1] |= (np.diff(self.path) == 0) & np.diff(self.covariates, axis=0).any(axis=1)  # as at an unmeasured t0
        variables = {}
        if self.panel is not None and self.source._staging is not None:
            variables[self.source._staging.column] = ("row", np.array([*self.panel.labels, ""])[self.panel.code[rows]])
        if self.source._weight is not None:
            variables[self.source._weight] = ("row", self.weight[rows].astype(np.int64))
        for s, name in enumerate(self.kinetics.species if self.panel is None else ()):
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
    table, series = seen._table, (_counts if seen._staging is None else _stages)(network, seen)
    if idle := [name for name in network._declared.ranges if name not in series.parameters.names]:
        warn(f"The model declares a range for {listed(idle)}, but no law, noise or start has that name.", UserWarning)
    if not series.ends.size:
        raise DataError(f"There is no interval in {table.source}: at least one path needs counts at two times.")
    if alone := series.labels[np.bincount(series.path) == 1].tolist():  # perhaps a mistyped label, or a row of totals
        warn(
            f"In {table.source}, these paths have one row and no interval, so they go unused: {listed(alone)}.",
            UserWarning,
        )
    used = (*series.kinetics.species * (series.panel is None), *network._outputs, *network._declared.covariates)
    unused = [name for meaning, name in seen._columns.items() if meaning not in used]
    if unused := [name for name in unused if name not in table.incidental]:
        warn(
            f"In {table.source}, these columns are not used: {listed(unused)}. The species are "
            f"{listed(network.species)}; `Observations` takes `columns` to rename one, and `path` to tell paths apart.",
            UserWarning,
        )
    if series.panel is None:
        network._check_data(series.kinetics, series.path, series.values, series.exact, series.initial)
    return with_usual_values(series)


def _covariates(network: ReactionNetwork, seen: Observations) -> np.ndarray:
    return read_covariates(seen._table, seen._columns, network._declared, seen._path, seen._rows)


def _counts(network: ReactionNetwork, seen: Observations) -> Series:
    """Make the series of a table with a column for each species."""
    kinetics = kinetics_in_use(network, seen)
    noise = tuple(seen._noise.get(name) for name in kinetics.species)
    values, covariates = read_values(seen, kinetics, noise), last_of_each_time(seen, _covariates(network, seen))
    keep = merge_simultaneous(seen, kinetics.species, values, np.array([model is not None for model in noise]))
    initial = initial_of(seen, kinetics, values)
    measurement = Measurement(noise, parameters_of(network, noise, initial.values()))
    if seen._stationary and measurement.parameters.timing.varies:
        raise ModelError("Rates that change in time have no stationary law. Give the change as a covariate instead.")
    lines = Lines(seen._path, seen._time, values, seen._rows, covariates).take(keep)
    lines = with_first_rows(seen, kinetics, noise, lines)
    measured, exact = ~np.isnan(lines.values), exact_cells(seen, kinetics, noise, lines, initial)
    columns = lines.path, lines.time, lines.values, exact
    return Series(kinetics, seen._labels.copy(), *columns, initial, measurement, seen, measured, lines.covariates)


def _stages(network: ReactionNetwork, seen: Observations) -> Series:
    """Make the series of a table with a column of stages."""
    kinetics = network._kinetics
    lines, panel = read_panel(seen, kinetics, _covariates(network, seen))
    measurement = Measurement([None] * kinetics.counted, parameters_of(network, seen._noise.values(), ()))
    exact = ~np.isnan(lines.values)
    columns, measured = (lines.path, lines.time, lines.values, exact), exact & (panel.code != EMPTY)[:, None]
    return Series(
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
    measurement, durations = copy.copy(series.measurement), np.diff(series.time)[series.ends - 1]
    measurement.parameters = Probes(series).scaled()
    width = max(np.median(durations[durations > 0]) if durations.any() else 1.0, durations.max() / _FIRST_PAIRS)
    return replace(series, measurement=measurement, width=float(width))


def _parametric(initial: Iterable[Prior]) -> list[Parametric]:
    """List the first counts that have a parameter, on any path."""
    priors = (own for prior in initial for own in (prior.priors.values() if isinstance(prior, ByPath) else [prior]))
    return [prior for prior in priors if isinstance(prior, Parametric)]


def _one_size(noise: Noise) -> bool:
    return len(noise._arguments) == 1 and not isinstance(noise, Misclassification)


def parameters_of(network: ReactionNetwork, noise: Iterable[Noise | None], initial: Iterable[Prior]) -> Parameters:
    """The network's parameters, and then those that the noise and the start name."""
    models = [(model, False) for model in noise if model is not None]
    models += [(own.noise, True) for own in _parametric(initial)]
    users: dict[str, tuple[Noise, bool]] = {}
    for model, at_start in models:
        for name in (name for name in model._arguments if isinstance(name, str)):
            if name in (*network.species, *network.constants, *network._declared.conditions) and (
                at_start or not _one_size(model)
            ):
                raise ModelError(f"{name!r} would be a parameter of the data, but the network has another use for it.")
            other, then = users.setdefault(name, (model, at_start))
            if name in network.parameters or type(other) is not type(model) or then != at_start:
                raise ModelError(
                    f"{name!r} names {'a first count' if at_start else 'the noise of a species'}, and also a rate or "
                    "another kind of noise."
                )
    plain = [name for name, (model, at_start) in users.items() if not at_start and _one_size(model)]
    return network._parameters.extended({name: model._most for name, (model, _) in users.items()}, plain)


def kinetics_on(network: ReactionNetwork, species: Sequence[str], measures: Sequence[Measure] = ()) -> Kinetics:
    """Compile the network for some of its species."""
    return Kinetics(network._reactions, species, network.constants, measures)
