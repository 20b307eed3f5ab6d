"""Observations bound to a network: checked measurements of its species, sorted by path and time."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, Distribution, Parametric, Prior, label_text
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.names import names_in_starts, parametric
from pymc_frem.data.observations import Observations
from pymc_frem.data.runs import runs
from pymc_frem.data.series.knots import UNSLICED, Slicing
from pymc_frem.data.stages.panel import Panel, moves_of
from pymc_frem.data.starts.first_rows import covariates_before
from pymc_frem.data.starts.first_state import ParametricLaw, Start, StationaryStart
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.network.changes import NO_CHANGE
from pymc_frem.network.expression import names
from pymc_frem.network.kinetics import Kinetics, Reports
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.network.simulation import Course, Propagator

_JUST_BEFORE = 1e-9  # of a time, or of 1; a step in a law at the very start does not enter the stationary law
_COLUMNS = "path", "time", "values", "exact", "measured", "covariates", "silent", "change"


class Cells(NamedTuple):
    """What a table says, in a form in which two tables can be compared. The arrays are (rows, columns)."""

    numbers: np.ndarray
    filled: np.ndarray
    given: np.ndarray  # exact at a path's start, so that the likelihood is conditional on them
    opening: np.ndarray  # all at a path's start that nothing earlier explains
    measurements: int  # with the weights


@dataclass(frozen=True, eq=False)
class Series:
    """The measurements of a network's species, with a row for each path and time.

    A path whose start comes before its first measurement has a row for that start too.

    So has a path whose only row is noisy. That row, like each repeated noisy measurement, ends an interval of length 0.
    """

    source: Observations
    kinetics: Kinetics  # on the species in use
    measurement: Measurement
    initial: Mapping[int, Prior]  # by species, for first rows that are not exact
    labels: np.ndarray  # (paths,)
    path: np.ndarray  # (rows,) index into labels
    time: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, species); NaN where nothing was measured
    exact: np.ndarray  # (rows, species) where the value is the true count
    measured: np.ndarray  # (rows, species) where the value is from the table
    covariates: np.ndarray  # (rows, covariates) which hold until the next row
    slicing: Slicing = UNSLICED  # of time, if rates change smoothly
    silent: np.ndarray = field(default_factory=lambda: np.empty(0, bool))  # (rows,) see `added_rows`; by default none
    change: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # (rows,) the reaction that leads to each
    leaping: bool = False  # paths through these data, and new ones like them, are drawn by leaps

    def __post_init__(self) -> None:
        if len(getattr(self, "silent", ())) != len(self.time):
            object.__setattr__(self, "silent", np.zeros(len(self.time), bool))
            object.__setattr__(self, "change", np.full(len(self.time), NO_CHANGE))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A series from an earlier release has no silent rows, and its starts have another form."""
        self.__dict__.update({name: part for name, part in state.items() if name != "_shared" or "silent" in state})
        self.__post_init__()

    @cached_property
    def weight(self) -> np.ndarray:
        """How many identical paths each row's path stands for."""
        return np.ones(len(self.path)) if (weights := self.source._weights) is None else weights[self.path]

    @property
    def is_head(self) -> np.ndarray:
        """This masks each path's first row."""
        return np.diff(self.path, prepend=-1) > 0

    @cached_property
    def heads(self) -> np.ndarray:
        """Return each path's first row."""
        return np.flatnonzero(self.is_head)

    @cached_property
    def individuals(self) -> Panel | None:
        """The stage that each row shows, if the data show that each path is one individual."""
        if (
            self.source._stationary
            or self.parameters.changes
            or self.parameters.declined
            or not (self.known.all() and moves_of(self.kinetics)[1].all())
        ):
            return None
        is_single = (self.values.sum(axis=1) == 1).all()
        return Panel.plain(self.kinetics, self.values.argmax(axis=1), self.heads) if is_single else None

    @property
    def recorded(self) -> np.ndarray:
        """This masks the rows at which the table has any measurement."""
        return np.any(self.measured, axis=1)

    @property
    def fully_counted(self) -> bool:
        """Whether the table is one of counts, and has them all exactly."""
        return bool(self.known.all())

    @property
    def arrivals(self) -> float:
        """How many rows give the very time of an event."""
        return 0.0

    @property
    def timed_reactions(self) -> np.ndarray:
        """This masks the reactions of such events."""
        return np.zeros(len(self.kinetics.lines), bool)

    def refuse_paths(self) -> None:
        """Raise an error if the data are of a kind that simulated paths cannot be joined to."""

    @property
    def labelled(self) -> bool:
        """This is False for a table with no path column, whose one label is 0."""
        return self.source._labelled

    @property
    def parameters(self) -> Parameters:
        return self.measurement.parameters

    def with_parameters(self, parameters: Parameters) -> Self:
        measurement = copy.copy(self.measurement)
        measurement.parameters = parameters
        return replace(self, measurement=measurement)

    @property
    def approximate(self) -> Self:
        """The series under a model that any engine can serve: in continuous time, with no noise in the rates.

        It is for starting values and for slicing time, and never for a likelihood that is reported.
        """
        return self if self.parameters.declined is None else self.with_parameters(self.parameters.declining(None))

    @cached_property
    def known(self) -> np.ndarray:
        """This masks the rows at which the whole state is exact. With measures or Brownian motions none is."""
        return np.all(self.exact, axis=1) & (not (self.kinetics.measures or self.parameters.declared.walks))

    @cached_property
    def ends(self) -> np.ndarray:
        """Return the row at the end of each interval."""
        return np.flatnonzero(~self.is_head)

    @property
    def direct(self) -> np.ndarray:
        """This masks the intervals between two known states, which need no filter."""
        return self.known[self.ends] & self.known[self.ends - 1]

    @property
    def openings(self) -> np.ndarray:
        """Return the first rows that hold a noisy measurement. They are data, though no interval ends in them."""
        return self.heads[(self.measured & ~self.exact)[self.heads].any(axis=1)]

    @property
    def paths(self) -> list[np.ndarray]:
        """Return the rows of each path."""
        return np.split(np.arange(len(self.path)), self.heads[1:])

    @cached_property
    def conditions(self) -> np.ndarray:
        """Each row's time and covariates, which a noise or a start may read."""
        return np.column_stack([self.time, self.covariates])

    def measurement_at(self, rows: np.ndarray | int) -> Measurement:
        """Return the measurement model of some rows. One with no noisy cell borrows the conditions of another."""
        return self.measurement.at(self.conditions[self._stand_in[rows]])

    @cached_property
    def _stand_in(self) -> np.ndarray:
        is_noisy = (self.measured & ~self.exact).any(axis=1)
        return np.where(is_noisy, np.arange(len(is_noisy)), is_noisy.argmax())

    @cached_property
    def is_after(self) -> np.ndarray:
        """This masks the rows that follow a change which a row of the table at their time does not see."""
        return np.isin(self.change, [j for j, change in self.parameters.changes.items() if change.after])

    @cached_property
    def afresh(self) -> np.ndarray:
        """This masks the rows and the columns (rows, species) after which changes are counted afresh.

        That is once at each time of the table, or for a column that accumulates at each time when it is filled.
        """
        begins = self.is_head | (np.diff(self.time, prepend=np.nan) != 0) | self.is_after
        accumulates = np.isin(self.kinetics.species, self.source._accumulate)
        reports = np.where(accumulates, self.measured, ~self.silent[:, None]) | self.is_head[:, None]
        first = np.flatnonzero(begins)
        afresh = np.zeros(self.values.shape, bool)
        afresh[np.append(first[1:], len(begins)) - 1] = np.logical_or.reduceat(reports, first)
        return afresh & self.kinetics.counters

    def reports(self, rows: np.ndarray) -> Reports:
        """Return the times from which each column of changes counts afresh, along some `rows` of one path."""
        columns = np.flatnonzero(self.kinetics.counters).tolist()
        return {s: np.union1d(self.time[rows[:1]], self.time[rows[self.afresh[rows, s]]]) for s in columns}

    @cached_property
    def _shared(self) -> dict[Any, Any]:
        """What the starts of many paths have in common, made once."""
        return {}

    def start(self, row: int) -> Start:
        """Return what is known of the state at a row that is fully known, or is the first of its path."""
        label = self.labels[self.path[row]].item()
        priors: list[Any] = [
            Distribution.certain(self.values[row, s]) if self.exact[row, s] else self.initial[s].of(label)
            for s in range(self.kinetics.counted)
        ]
        opening = np.where(self.exact[row], np.nan, self.values[row])
        known = priors, opening, self.conditions[row], self.measurement_at(row), self.kinetics
        if self.source._stationary and not self.known[row]:  # a path goes on from a state that was counted
            law = self._stationary_law(row, np.array([prior.mean for prior in priors]))
            then = row + 1 < len(self.time) and self.path[row + 1] == self.path[row]
            row += bool(then and self.time[row + 1] == self.time[row] and self.change[row + 1] == NO_CHANGE)
            upcoming = np.where(self.measured[row], self.values[row], np.nan)
            return StationaryStart(*known, partial(self.describe, row), law, upcoming, self.measurement_at(row))
        key: Any = tuple(prior if isinstance(prior, Parametric) else None for prior in priors)
        if any(key) and key not in self._shared:
            self._shared[key] = ParametricLaw(key, self.parameters)
        return Start(*known, partial(self.describe, row), self._shared.get(key))

    @cached_property
    def read_by_laws(self) -> np.ndarray:
        """This masks the covariates that a law reads."""
        read = {name for law in self.parameters.laws for name in names(law)}
        return np.array([name in read for name in self.parameters.declared.covariates], bool)

    @property
    def read_by_starts(self) -> np.ndarray:
        """This masks the covariates that bear on a path's first state."""
        named = np.isin(list(self.parameters.declared.covariates), names_in_starts(self.initial.values()))
        return named | self.read_by_laws & self.source._stationary

    def _stationary_law(self, row: int, origin: np.ndarray) -> Stationary:
        """Return the law in which the path of a first `row` starts. Paths share it as far as they can."""
        timing = self.parameters.timing
        time = self.time[row] * timing.varies
        time -= _JUST_BEFORE * max(abs(time), 1.0) * bool(timing.switches)
        covariates = covariates_before(self.source, self.parameters.declared, self.covariates[row]) * self.read_by_laws
        if (key := (*origin.tolist(), *covariates.tolist(), time)) not in self._shared:
            self._shared[key] = Stationary(self.kinetics.without_measures(), self.parameters, origin, covariates, time)
        return self._shared[key]

    @property
    def start_varies(self) -> bool:
        """Whether parameters enter the distribution of some path's first state."""
        return self.source._stationary or bool(parametric(self.initial.values()))

    def schedule(self, rows: np.ndarray, duration: np.ndarray | None = None) -> Schedule:
        """Return the slices of time of the intervals that end in `rows`."""
        duration = self.time[rows] - self.time[rows - 1] if duration is None else duration
        timing = self.parameters.timing
        schedule = timing.schedule(self.time[rows - 1], duration, self.covariates[rows - 1], self.slicing.knots)
        if not (changes := self.parameters.changes):
            return schedule
        change = self.change[rows]
        length = schedule.length.copy()
        time = schedule.time.copy()
        length[np.isin(change, [j for j in changes if not changes[j].by_number]), 0] = self.usual_duration
        time[change != NO_CHANGE] = self.time[rows[change != NO_CHANGE], None, None]
        return Schedule(length, time, schedule.covariates, change)

    @cached_property
    def usual_duration(self) -> float:
        """That of an interval. A change by chance is given this length too: any would do, but it suits the solvers."""
        durations = np.diff(self.time)[self.ends - 1]
        return float(np.median(durations[durations > 0])) if durations.any() else 1.0

    def course(self, rows: np.ndarray) -> Course:
        """Return the course of the covariates along some `rows` of one path."""
        due = self.change[rows[1:]][self.time[rows[1:]] == self.time[rows[0]]]
        silent = np.empty(0)
        if self.parameters.declared.step is not None:  # only fixed steps depend on which rows are the table's
            silent = np.setdiff1d(self.time[rows], self.time[rows[~self.silent[rows]]])
        return Course(self.time[rows], self.covariates[rows], tuple(due.tolist()), tuple(silent.tolist()))

    def propagator(self, values: np.ndarray) -> Propagator:
        """Return what moves the true states on at the parameters' `values`."""
        return Propagator(self.kinetics, self.parameters, self.parameters.outward(values), self.leaping)

    @property
    def start_keys(self) -> np.ndarray:
        """Columns in which two paths agree only if `initial` gives them the same."""
        by_path = [prior for prior in self.initial.values() if isinstance(prior, ByPath)]
        keys = np.zeros((len(self.labels), len(by_path)))
        for k, prior in enumerate(by_path):
            number = {count: n for n, count in enumerate(dict.fromkeys([None, *prior.priors.values()]))}
            keys[:, k] = [number[prior.of(label)] for label in self.labels.tolist()]
        return keys

    def row_keys(self) -> list[np.ndarray]:
        """List columns in which two rows agree only if they say the same, and their paths start alike."""
        return [self.values, self.exact, self.covariates, self.change, self.afresh, self.start_keys[self.path]]

    @property
    def reads_time(self) -> bool:
        """Whether two pieces may differ by nothing but their place in time."""
        parameters = self.parameters
        in_changes = [name for j in parameters.changes for name in names(parameters.laws[j])]
        elsewhere = parameters.declared.time in (*in_changes, *names_in_starts(self.initial.values()))
        return parameters.timing.varies or elsewhere or bool(self.measurement.reads[0])

    def table_columns(self) -> dict[str, np.ndarray]:
        """Return the columns of measurements that the table had, with NaN in an empty cell."""
        columns = np.where(self.measured, self.values, np.nan).T
        named = zip(self.kinetics.species, columns, strict=True)
        return {name: column for name, column in named if name in self.source._columns}

    @property
    def _at_start(self) -> np.ndarray:
        return self.time == self.time[self.heads][self.path]

    def cells(self) -> Cells:
        # A stationary law explains the first row, as an earlier start would; and a total is never taken as given.
        opening = self.measured & self._at_start[:, None] & (not self.source._stationary)
        given = opening & self.exact & (np.arange(opening.shape[1]) < self.kinetics.counted)
        return Cells(self.values, self.measured, given, opening, int(self.weight @ self.measured.sum(axis=1)))

    def guessed_counts(self) -> np.ndarray:
        """Return the measurements (rows, species), with a species' mean in each empty cell."""
        seen = ~np.isnan(self.values)
        first = np.array([self.initial[s].mean if s in self.initial else np.nan for s in range(seen.shape[1])])
        mean = (np.nansum(self.values, axis=0) + np.nan_to_num(first)) / (seen.sum(axis=0) + ~np.isnan(first))
        return np.maximum(np.where(seen, self.values, mean.round()), 0.0)

    def only(self, path: int) -> Self:
        """Return the series of one path."""
        return self.take(np.array([path]))

    def _rows_of(self, paths: np.ndarray) -> np.ndarray:
        return runs(self.heads[paths], np.bincount(self.path)[paths])

    def take(self, paths: np.ndarray) -> Self:
        """Return the series of some `paths`, in their order."""
        rows = self._rows_of(paths)
        source = copy.copy(self.source)
        source._weights = None if source._weights is None else source._weights[paths]
        path = np.arange(len(paths)).repeat(np.bincount(self.path)[paths])
        return replace(self.with_only(rows), labels=self.labels[paths], path=path, source=source)

    def with_only(self, rows: np.ndarray) -> Self:
        """Return the series of some `rows`."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})

    def unweighted(self) -> Self:
        """Return the series with each path written out as often as its weight says, labelled like "a #1"."""
        if (weights := self.source._weights) is None:
            return self
        if self.weight.sum() > _limits.WRITTEN_OUT:
            raise DataError(
                f"This needs every path by itself, and the weights stand for over {_limits.WRITTEN_OUT:,} rows."
            )
        sizes = weights.astype(int)
        copies = self.take(np.arange(len(sizes)).repeat(sizes))
        source = copies.source
        old = [label_text(label) for label in copies.labels.tolist()]
        new = [f"{label} #{k}" for label, k in zip(old, runs(np.ones_like(sizes), sizes), strict=True)]

        def relabelled(by_path: Mapping[str, Any]) -> dict[str, Any]:
            return {label: by_path[origin] for label, origin in zip(new, old, strict=True) if origin in by_path}

        def renamed(priors: Mapping[Any, Prior]) -> dict[Any, Prior]:
            return {key: ByPath(relabelled(x.priors)) if isinstance(x, ByPath) else x for key, x in priors.items()}

        source._weight, source._weights, source._labelled, source._initial = None, None, True, renamed(source._initial)
        source._covariates = source._covariates and source._covariates.relabelled(new, old)
        if (staging := source._staging) is not None:
            source._staging = replace(staging, starts=relabelled(staging.starts) or staging.starts)
        return replace(copies, labels=np.array(new), initial=renamed(self.initial))

    def _words_for(self, row: int) -> list[str]:
        cells = zip(self.kinetics.species, self.values[row], strict=True)
        return [f"{name} = {x:.15g}" for name, x in cells if not np.isnan(x)]

    def describe(self, row: int) -> str:
        path = f"path {self.labels[self.path[row]]}, " if self.labelled else ""
        return f"{path}time {self.time[row]:.15g} ({', '.join(self._words_for(row)) or 'nothing measured'})"
