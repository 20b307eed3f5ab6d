"""The user's table of counts, before it meets a network."""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.covariate_table import CovariateTable
from pymc_frem.data.design import DESIGN_ATTRIBUTE, RecordedDesign, stored_design
from pymc_frem.data.distributions import Prior, label_text, read_initial, without_paths
from pymc_frem.data.measures import read_measure
from pymc_frem.data.noise import KINDS, Misclassification, Noise
from pymc_frem.data.stages.options import Staging, written_chances
from pymc_frem.data.weights import read_weights
from pymc_frem.network.expression import Expression
from pymc_frem.network.indices import has_sum
from pymc_frem.network.spreading import is_by_label
from pymc_frem.tables.cells import read_labels
from pymc_frem.tables.clock import Clock, read_clock, time_on
from pymc_frem.tables.headers import TIME_NAMES, find_column
from pymc_frem.tables.long import widened
from pymc_frem.tables.margins import without_margins
from pymc_frem.tables.packed_times import warn_of_false_steps
from pymc_frem.tables.table import INDEX, Table, listed, read_table


class Observations:
    """Counts of species at a few times, along one path or many.

    The source is copied, and its rows may come in any order. The columns of counts are checked when the data meet a
    network, which says what the species are.

    Parameters
    ----------
    source
        The path of a text or xlsx file, a DataFrame (whose named index counts as columns) or the Dataset from
        `simulate`. It has a column for each species, or is in long form, with the columns `species` and `count`.
    time
        The column of times. By default "time", or else "t".
    path
        The column that tells independent paths apart, by text or number. By default "path", if there is one.
    group
        The column, or a list of columns, that tells a model's groups apart in a long table: `cases`, in a row of the
        age `child`, is the column `cases[child]`. In `measure`, `noise` and `initial` a bare name means all its
        entries, with one value for all or one for each label, and an index may stand on both sides.
    columns
        Maps the table's names to species, where they differ: `{"infected": "I"}`. With `state` it also maps labels to
        a species, or to a list of them if the label is censored: `{1: "Well", "alive": ["Well", "Ill"]}`.
    state
        The column that names the stage that each path, one individual, is in. The stages are the network's species.
        `noise` may give this column a `Misclassification`. Where a first row leaves the stage open, `initial` is that
        stage, or a dict of each stage's chance, which may be an expression with unknowns.
    exact
        With `state`: the stages, such as death, whose rows give the very time of arrival. True means that every change
        of stage is a row.
    weight
        The column that says how many identical paths each path stands for.
    measure
        Maps a column to the sum of counts, and of their changes since the path's previous row, that it records:
        `{"total": "P + 2 * P2", "cases": "change(R)"}`. `"fired(onset)"` counts the firings of the reaction that is
        written `onset: E -> I @ sigma`.
    accumulate
        The columns of changes that count from their own last filled cell, as weekly totals do among daily rows.
    covariates
        A table of covariates at their own times, in any form that `source` may have. A value holds until its column's
        next one. Without a column of paths it holds for all of them, and without a column of times throughout.
    noise
        Maps a species or a column of `measure` to a noise such as `NormalNoise`. The others are counted exactly. An
        empty cell is a missing measurement, and a species with no column is hidden. A noise's arguments may be
        expressions of parameters, constants, definitions, the time and the row's own covariates.
    initial, t0
        The likelihood is conditional on each path's first state. Where the first row does not give a count exactly,
        `initial` must: as a count, a frozen discrete SciPy distribution, or text with expressions, like
        "poisson(I0)", "binomial(N, eta)" or "negative_binomial(mean, size)". A DataFrame gives each path its own. It
        holds at the time `t0`, by default that of each path's first row. `t0` may be a number, or a date or a duration
        like the table's.
    stationary
        Each path starts in the stationary law that the network reaches from the counts `initial`. A path may then
        have just one row, a snapshot, and a table of snapshots needs no column of times or paths. The law is that
        of the rates just before the start. A dict such as `{"drug": 0}` gives covariates their values before then.
    time_unit
        The unit in which dates and durations are counted, and so that of the rates. By default dates count in days from
        the first, weeks like 2024-W01 in weeks, and months like 2024-01 in months.
    dayfirst, decimal, sheet, encoding
        For a file that is ambiguous without them: whether 01/02/2024 is in February, the decimal sign, a workbook's
        sheet, and the code page of text that is not Unicode.
    """

    _table: Table
    _columns: dict[str, str]  # the table's name for each possible species
    _noise: dict[str, Noise]
    _initial: dict[str, Prior]
    _measure: Mapping[str, Expression] = MappingProxyType({})
    _stationary: bool = False
    _before: Mapping[str, Any] = MappingProxyType({})  # the covariates of the stationary law, where they differ
    _accumulate: tuple[str, ...] = ()
    _covariates: CovariateTable | None = None
    _staging: Staging | None = None
    _weight: str | None = None
    _weights: np.ndarray | None = None  # by path
    _read_by_noise: frozenset[str] = frozenset()  # the model's constants, which binding has replaced by their numbers
    _time_column: str = ""
    _unread: Mapping[str, Mapping[str, Any]] = MappingProxyType({})  # by option, what needs a network's groups
    _later_phases: Mapping[str, str] = MappingProxyType({})  # stages that continue a wait, each with its first phase
    _t0: float | None
    _clock: Clock
    _labelled: bool
    _labels: np.ndarray
    # Sorted by path and time; `_rows` points back into the table.
    _rows: np.ndarray
    _path: np.ndarray
    _time: np.ndarray

    def __init__(
        self,
        source: Any,
        *,
        time: str | None = None,
        path: str | None = None,
        group: str | Sequence[str] | None = None,
        columns: Mapping[Any, Any] | None = None,
        state: str | None = None,
        exact: Any = None,
        weight: str | None = None,
        measure: Mapping[str, Any] | None = None,
        noise: Mapping[str, Any] | None = None,
        initial: Any = None,
        stationary: bool | Mapping[str, Any] | None = None,
        accumulate: str | Sequence[str] | None = None,
        covariates: Any = None,
        t0: Any = None,
        time_unit: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if isinstance(source, Observations):
            options = time, path, columns, noise, initial, t0, time_unit, dayfirst, decimal, sheet, encoding
            further = measure, stationary, state, exact, weight, accumulate, covariates, group
            if any(option is not None for option in (*options, *further)):
                raise DataError(
                    "These are Observations already. Give `time`, `path` and the other options with the table."
                )
            self.__dict__.update(source.__dict__)
            return
        table = read_table(source, encoding, sheet, decimal)
        staged = None
        if (stored := getattr(source, "attrs", {}).get(DESIGN_ATTRIBUTE)) is not None:
            given = {"noise": noise, "initial": initial, "t0": t0, "measure": measure, "stationary": stationary}
            given |= {"weight": weight, "staging": None, "accumulate": accumulate, "covariates": covariates}
            given = stored_design(stored) | {key: option for key, option in given.items() if option is not None}
            noise, initial, t0, measure, stationary, weight, accumulate, covariates, staged = given.values()
        if state is not None or staged is not None:
            if measure or stationary:
                raise DataError("`measure` and `stationary` describe counts, and cannot be combined with `state`.")
            if covariates is not None:
                raise DataError("With `state`, covariates stand in the table itself. A row may leave its stage empty.")
            if group is not None:
                raise DataError("`group` describes counts. With `state`, make an individual's group a covariate.")
            self._staging, columns = _staging(table, staged, state, columns, exact, initial)
            noise = {self._staging.column if key == state else key: model for key, model in _by_species("noise", noise)}
        elif exact is not None and exact is not False:
            raise DataError("`exact` names stages of single individuals, so it needs their column as `state`.")
        if self._staging is None:
            noise, initial, measure = self._readable(noise=noise, initial=initial, measure=measure)
        self._noise = checked_noise(noise, self._staging)
        initial = written_chances(initial) if self._staging else initial
        self._initial = read_initial({} if initial is None else initial)
        self._measure = {name: read_measure(name, text) for name, text in _by_species("measure", measure)}
        if accumulate is not None:
            self._accumulate = tuple(accumulate) if isinstance(accumulate, list | tuple | set) else (str(accumulate),)
        if isinstance(stationary, Mapping):
            self._before = {name: getattr(x, "item", lambda x=x: x)() for name, x in stationary.items()}
        elif stationary not in (None, True, False):
            raise DataError(f"`stationary` must be True or False, or a dict of covariates, not {stationary!r}.")
        self._stationary = bool(stationary) or isinstance(stationary, Mapping)
        table, time, path = _with_time_and_path(table, columns, time, path, self._stationary)
        table = without_margins(table, time, path)
        self._time_column = time
        self._weight = None if weight is None else _find(table, table.columns, weight, ("weight",))
        if self._weight is not None and len(table.columns[time]):
            table = self._without_weightless(table, self._weight, path)
        self._clock = read_clock(table, time, time_unit, dayfirst)
        if not self._clock.times.size:
            raise DataError(f"There are no rows in {table.source}, so there is no interval.")
        self._t0 = None if t0 is None else time_on(self._clock, t0, table.decimal)
        if covariates is not None:
            self._covariates = CovariateTable.read(
                covariates, time, path, self._clock, encoding=encoding, decimal=decimal
            )
        table = replace(table, stamps=None)
        rows = np.arange(len(self._clock.times))
        if self._staging is None:
            table, rows = widened(table, time, path, _groups(table, group, [time, path]), self._clock.times)
        self._table = table
        roles = [time, path, self._weight, self._staging and self._staging.column]
        roles += [name for entries in (table.by_group or {}).values() for name in entries.values()]
        self._columns = _free_columns(table, columns, roles)
        self._sort(time, path, rows)

    def _readable(self, **options: Any) -> Iterator[Any]:
        """Yield the options without the values that only a network's groups explain. Those wait in `_unread`."""
        for option, given in options.items():
            items = [] if hasattr(given, "columns") or not hasattr(given, "items") else list(given.items())
            if unread := {key: value for key, value in items if is_by_label(value) or has_sum(value)}:
                self._unread = {**self._unread, option: copy.deepcopy(unread)}
            yield {key: value for key, value in items if key not in unread} if unread else given

    def _without_weightless(self, table: Table, weight: str, path: str | None) -> Table:
        """Leave out the paths of weight 0 before anything else is read, so that they have no effect at all."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the labels are read again
            labels, paths = _paths(table, path)
        weightless = read_weights(table, weight, paths) == 0
        self._forget_starts(set(map(label_text, labels[weightless].tolist())))
        return table.only(~weightless[paths])

    def _forget_starts(self, gone: set[str]) -> None:
        """Drop what `initial` says of the paths with these labels."""
        self._initial = {name: without_paths(prior, gone) for name, prior in self._initial.items()}
        if self._staging is not None:
            starts = {label: shares for label, shares in self._staging.starts.items() if label not in gone}
            self._staging = replace(self._staging, starts=starts)

    def _sort(self, time: str, path: str | None, rows: np.ndarray) -> None:
        """Put the rows in order of path and time. `rows` are theirs on the clock."""
        table = self._table
        times = self._clock.times[rows]
        self._labelled = path is not None
        self._labels, paths = _paths(table, path)
        written = np.argsort(rows)  # a long table's rows were sorted
        clock = replace(self._clock, times=times[written])
        warn_of_false_steps(table.only(written), time, clock, paths[written], self._t0)
        self._rows = np.lexsort((times, paths))
        if self._weight is not None:
            self._weights = read_weights(table, self._weight, paths)
        self._path, self._time = paths[self._rows], times[self._rows]

    @property
    def _design(self) -> RecordedDesign:
        options = self._noise, self._initial, self._t0, self._measure, self._stationary, self._weight, self._staging
        return RecordedDesign(*options, self._before, self._accumulate, self._covariates)

    def __repr__(self) -> str:
        rows = len(self._rows)
        paths = len(self._labels)
        return (
            f"Observations from {self._table.source}: {rows:,} row{'s' * (rows != 1)} on {paths:,} "
            f"path{'s' * (paths != 1)}, times {self._time.min():.15g} to {self._time.max():.15g}; "
            f"columns {listed([*([self._staging.column] if self._staging else []), *self._columns])}"
        )


def _paths(table: Table, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the paths' labels, and each row's index into them."""
    if column is None:
        return np.array([0]), np.zeros(len(next(iter(table.columns.values()))), int)
    return read_labels(table, column)


def _groups(table: Table, given: Any, roles: list[Any]) -> list[str]:
    """Find the columns that `group` names."""
    names = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    groups = [str(_find(table, table.columns, name, ("group",))) for name in names]
    if twice := [name for name in groups if [*groups, *roles].count(name) > 1]:
        raise DataError(f"In {table.source}, the column {twice[0]!r} is named for two of time, path and group.")
    return groups


def checked_noise(noise: Any, staging: Staging | None) -> dict[str, Noise]:
    checked = dict(_by_species("noise", noise))
    for name, model in checked.items():
        if not isinstance(model, Noise):
            raise DataError(f"`noise` for {name!r} must be one of {', '.join(KINDS)}.")
        if isinstance(model, Misclassification) != (staging is not None) or (staging and name != staging.column):
            raise DataError(
                f"`noise` gives {name!r} a {type(model).__name__}. Misclassification is the noise of the column "
                "that `state` names, and data with `state` have no other."
            )
    return checked


def _with_time_and_path(
    table: Table, columns: Mapping[str, str] | None, time: str | None, path: str | None, stationary: bool
) -> tuple[Table, str, str | None]:
    """Find the columns of times and of paths. A table of snapshots is given those that it lacks."""
    meanings = _meanings(table, columns, complete=False)
    path = _find(table, meanings, path, ("path",))
    named = time is not None
    time = _find(table, meanings, time, TIME_NAMES)
    if INDEX in table.columns and not named and time in (None, "T"):  # beside an index of dates, T is a species
        time = INDEX
    if time != INDEX:
        table = replace(table, columns={name: cells for name, cells in table.columns.items() if name != INDEX})
    if time is None and stationary:  # snapshots: each row is a path, unless a column says otherwise
        size = len(next(iter(table.columns.values()), ()))
        time = "time"
        numbered = {"path": np.arange(size)} if path is None else {}
        table = replace(table, columns=table.columns | {time: np.zeros(size)} | numbered)
        path = path or "path"
    if time is None:
        raise DataError(
            f"In {table.source}, no column is called 'time' or 't'. Name the column of times with "
            f"`Observations(..., time=...)`. The columns are: {listed(meanings)}."
        )
    if time == path:
        raise DataError(f"In {table.source}, the column {time!r} cannot be both the time and the path.")
    return table, time, path


def _free_columns(table: Table, columns: Mapping[str, str] | None, roles: list[Any]) -> dict[str, str]:
    """Give the table's name for each possible species or covariate. The columns that have `roles` are none."""
    if twice := [name for name in roles if name is not None and roles.count(name) > 1]:
        raise DataError(f"In {table.source}, the column {twice[0]!r} is named for two of time, path, state and weight.")
    free: dict[str, str] = {}
    for name, meaning in _meanings(table, columns, complete=True).items():
        if name not in roles and (other := free.setdefault(meaning, name)) != name:
            raise DataError(f"In {table.source}, the columns {other!r} and {name!r} both stand for {meaning!r}.")
    return free


def _staging(
    table: Table, stored: Staging | None, state: Any, columns: Any, exact: Any, initial: Any
) -> tuple[Staging, dict[str, str]]:
    """Read the options for a column of stages, which go before any `stored`. The entries that rename columns follow."""
    column = str(_find(table, table.columns, stored.column if stored and state is None else state, ("state",)))
    labels = dict(_by_species("columns", columns))
    headers = [key for key, meaning in labels.items() if key in table.columns and isinstance(meaning, str)]
    cells = set(table.columns[column].tolist()) if headers else set()
    renamed = {key: labels.pop(key) for key in headers if key not in cells}
    staging = Staging.of(column, labels, exact, initial)
    if stored is not None:
        timed = stored.exact if exact is None else staging.exact
        staging = Staging(column, stored.labels | staging.labels, timed, staging.starts or stored.starts)
    return staging, renamed


def _by_species(option: str, given: Any) -> list[tuple[str, Any]]:
    if given is not None and not hasattr(given, "items"):
        raise DataError(f"`{option}` must be a dict with species as its keys, not {type(given).__name__}.")
    return [] if given is None else list(given.items())


def _meanings(table: Table, columns: Mapping[str, str] | None, *, complete: bool) -> dict[str, str]:
    """Map each column to what it stands for. A long table is not `complete` until it has been made wide."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(isinstance(species, str) for species in columns.values()):
        raise DataError("`columns` must map the table's names to species, like {'infected': 'I'}.")
    renamed = {str(name): species for name, species in columns.items()}
    if complete and (unknown := [name for name in renamed if name not in table.columns]):
        raise DataError(
            f"`columns` maps the table's names to species, but {table.source} has no column {listed(unknown)}. "
            f"Its columns are: {listed(table.columns)}."
        )
    return {name: renamed.get(name, name) for name in table.columns}


def _find(table: Table, meanings: Mapping[str, Any], given: object, defaults: tuple[str, ...]) -> str | None:
    """Find the column that the user named, or else one with a default name."""
    if given is None:
        return find_column(table, meanings, defaults)
    if (column := find_column(table, {name: name for name in meanings}, [str(given)])) is None:
        raise DataError(
            f"`{defaults[0]}` names the column {str(given)[:60]!r}, which {table.source} does not have. "
            f"Its columns are: {listed(meanings)}."
        )
    return column
