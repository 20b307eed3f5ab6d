"""Draws of all that a model names, at any times: bridged through the data up to their end, and simulated beyond it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.binding import kinetics_on
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.drawing import as_read
from pymc_frem.data.stages.visits import last_rows
from pymc_frem.likelihood.leaps.admission import has_large_counts
from pymc_frem.network.expression import Expression, evaluate, fold, names
from pymc_frem.network.kinetics import Kinetics, Reports
from pymc_frem.network.leaping import steps_within
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.simulation import Course, Propagator
from pymc_frem.paths.bridging import Bridger, Demand, first_counts_of_products, steps_of
from pymc_frem.paths.draws import Bridges
from pymc_frem.paths.scenario import Scenario
from pymc_frem.paths.stages import stage_bridges

_ROUNDING = 1e-9  # of a fixed step


class Drawn(NamedTuple):
    """Arrays (draws, paths, times) by name: the `true` values, and new `reports` of the columns that have a noise."""

    true: dict[str, np.ndarray]
    reports: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: Sequence["Drawn"], axis: int) -> "Drawn":
        """Join the names that all parts have, along the draws or the paths."""
        fields = []
        for arrays in zip(*parts, strict=True):
            shared = [name for name in arrays[0] if all(name in one for one in arrays)]
            fields.append({name: np.concatenate([one[name] for one in arrays], axis) for name in shared})
        return cls(*fields)


@dataclass(frozen=True)
class _Alike:
    """Paths that one call of the simulator can take on. Their `grid` holds the times asked for, and those needed."""

    paths: list[int]
    grid: np.ndarray
    past: int  # the times in it up to the last row, which is the last of them
    course: Course  # from there on
    conditions: np.ndarray  # (grid, 1 + covariates)
    reports: Reports
    stops: np.ndarray  # the times at which the simulator is asked, from the last row on
    places: np.ndarray  # of the grid's later times among those


def _stops(series: Series, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stops from the first of the sorted `times` on, and the nearest to each of the others.

    A time that divided a fixed step would change the model. So the steps are those between a path's `rows`, and go on
    beyond those at the data's mean length.
    """
    if (step := series.parameters.declared.step) is None:
        return times, np.arange(1, len(times))
    in_table = np.flatnonzero(~series.silent)
    gaps = np.diff(series.time[in_table])[np.diff(series.path[in_table]) == 0]
    length = gaps.sum() / steps_within(gaps[gaps > 0], step).sum() if gaps.any() else step
    own = np.union1d(times[0], series.time[np.intersect1d(rows, in_table)].clip(times[0]))
    if (further := np.ceil(max(times[-1] - own[-1], 0.0) / length)) > _limits.FIXED_STEPS:
        raise ValueError(f"With `step: {step:g}` these `times` need more than {_limits.FIXED_STEPS:,} steps.")
    between = [
        np.linspace(low, high, int(steps_within(high - low, step)), endpoint=False) for low, high in pairwise(own)
    ]
    stops = np.concatenate([*between, own[-1] + length * np.arange(further + 1)])
    places = np.searchsorted((stops[:-1] + stops[1:]) / 2, times[1:])
    # Rounding must not put a change at a known time on the wrong side of a time that was asked for.
    is_met = np.abs(stops[places] - times[1:]) < _ROUNDING * length
    stops[places[is_met & (places > 0)]] = times[1:][is_met & (places > 0)]
    return stops, places


class Forecaster:
    """What draws a series' paths at the sorted `times`, with a `scenario` after their last rows.

    Paths that are drawn `anew` set out from their first rows instead, and owe nothing to the rest. A change counts from
    the previous row or the previous one of the `times`. If only some of those are `reported` for a column, it has
    values only there.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        series: Series,
        times: np.ndarray,
        scenario: Scenario,
        *,
        anew: bool = False,
        reported: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._network = network
        self._series = series
        self._times = times
        self._scenario = scenario
        self._reported = reported or {}
        self._rows = series.heads if anew else last_rows(series)
        self._products = {} if series.individuals is not None else first_counts_of_products(series)
        begins, ends = series.time[series.heads], series.time[self._rows]
        has_past = np.searchsorted(times, ends) > np.searchsorted(times, begins)
        is_open = ~series.known[self._rows] | has_past | bool(self._products)
        self._bridged = np.flatnonzero(is_open & (self._rows > series.heads))
        self._bridger: Bridger | None = None
        self._leaping = series.leaping or has_large_counts(series)
        self._groups = list(self._alike())

    @cached_property
    def _kinetics(self) -> Kinetics:
        """Those of the series with any products, and with the constants of the scenario."""
        kinetics = self._series.kinetics
        species = [name for name in self._network.species if name in kinetics.species or name in self._products]
        return kinetics_on(self._scenario.network, species, kinetics.measures)

    def _alike(self) -> Iterator[_Alike]:
        series = self._series
        groups: dict[bytes, _Alike] = {}
        courses = self._scenario.courses(series, self._rows)
        for path, (rows, course) in enumerate(zip(series.paths, courses, strict=True)):
            end = course.knots[0]
            times = self._times[self._times >= series.time[rows[0]]]
            reports = {}
            for s, own in series.reports(rows).items():
                name = series.kinetics.species[s]
                every = np.union1d(own, np.intersect1d(times, self._reported.get(name, times)))
                # Only the reports just before the times matter.
                first = max(int(np.searchsorted(every, times.min(initial=end))) - 1, 0)
                reports[self._kinetics.species.index(name)] = every[first:]
            grid = np.unique(np.concatenate([times, [end], *reports.values()]))
            past = int(np.searchsorted(grid, end, "right"))
            conditions = np.vstack([series.course(rows).conditions(grid[:past]), course.conditions(grid[past:])])
            stops, places = _stops(series, rows, grid[past - 1 :])
            arrays = (
                stops,
                times,
                conditions,
                course.knots,
                course.covariates,
                course.due,
                course.silent,
                *reports.values(),
            )
            key = b"/".join(np.asarray(array, float).tobytes() for array in arrays)
            groups.setdefault(key, _Alike([], grid, past, course, conditions, reports, stops, places)).paths.append(
                path
            )
        yield from groups.values()

    @property
    def steps(self) -> int:
        """The separate steps of one call of `draw`."""
        return len(self._groups) + (steps_of(self._series.take(self._bridged)) if self._bridged.size else 0)

    def tune(self, values: np.ndarray, demand: Demand, seed: Seed, workers: Workers) -> float:
        """Get ready to draw near these `values`, and return the calls that the budget allows."""
        if not self._bridged.size:
            return np.inf
        series = self._series.take(self._bridged)
        self._bridger = Bridger(self._network, series, values, demand, seed, workers, self._times)
        return self._bridger.afforded

    def _whole(self, path: int, species: tuple[str, ...], counts: np.ndarray) -> np.ndarray:
        """Lay out counts (draws, species) as states, with the products and the measures."""
        columns = {name: np.full(len(counts), first[path]) for name, first in self._products.items()}
        columns |= dict(zip(species, counts.T, strict=False))
        kinetics = self._kinetics
        true = np.reshape([columns[name] for name in kinetics.species[: kinetics.counted]], (-1, len(counts))).T
        return true @ kinetics.restart[:, : kinetics.counted].T

    def _past(
        self, path: int, times: np.ndarray, bridges: Bridges | None, values: np.ndarray, draws: int, seed: Seed
    ) -> np.ndarray:
        """Return states (draws, times, species and Brownian motions), in which changes count from the path's start."""
        series = self._series
        k = int(np.searchsorted(self._bridged, path))
        if bridges is not None and path in self._bridged[k : k + 1]:
            starts = self._whole(path, bridges.species, bridges._starts[k])
            return bridges._followed(k, times, starts, self._kinetics.jumps)
        row = self._rows[path]
        if series.known[row]:
            counts = np.tile(series.values[row], (draws, 1))
        elif isinstance(series, StageSeries):
            counts = stage_bridges(series.only(path), values, draws, seed.child(path))._starts[0]
        else:
            counts = series.start(row).draw(values, draws, seed.child(path).generator())
        states = self._whole(path, series.kinetics.species, counts)
        return np.pad(states, ((0, 0), (0, len(series.parameters.declared.walks))))[:, None].repeat(len(times), 1)

    def _onward(self, group: _Alike, last: np.ndarray, values: np.ndarray, seed: Seed) -> np.ndarray:
        """Go on from the `last` states, and return the states at the later times of the grid."""
        kinetics = self._kinetics
        laws = self._scenario.network._parameters
        fitted = self._series.parameters
        numbers = fitted.outward(values)[[fitted.names.index(name) for name in laws.names]]
        counts, walks = np.split(last, [len(kinetics.species)], axis=1)
        restarted = kinetics.restarted(counts)
        times = group.stops
        propagator = Propagator(kinetics, laws, numbers, self._leaping or bool(laws.timing.blurred))
        reports = dict.fromkeys(group.reports, times[:1])
        found = propagator.observe(group.course, np.hstack([restarted, walks]), times, seed.keys(1)[0], reports=reports)
        states = found.counts + (counts - restarted)[:, None]
        return (states if found.walks is None else np.concatenate([states, found.walks], axis=2))[:, group.places]

    @cached_property
    def _names(self) -> list[str]:
        return [*self._kinetics.species, *self._series.parameters.declared.walks]

    @cached_property
    def _definitions(self) -> list[dict[str, Expression]]:
        """Those that a state determines, within the data and after them. White noise has no value at an instant."""
        parameters = self._series.parameters
        known = {*self._names, *parameters.names, *parameters.declared.conditions}
        by_span = []
        for network in (self._network, self._scenario.network):
            written = {name: fold(network._written_out(name), network._constants) for name in network._named}
            by_span.append({name: whole for name, whole in written.items() if set(names(whole)) <= known})
        return by_span

    def _described(
        self, states: np.ndarray, conditions: np.ndarray, values: np.ndarray, span: int, seed: Seed
    ) -> Drawn:
        """Work out the definitions and draw the reports, for `states` (n, times, names) within one `span`."""
        series = self._series
        parameters = series.parameters
        true = dict(zip(self._names, np.moveaxis(states, 2, 0), strict=True))
        context: dict[Any, Any] = dict(zip(parameters.names, parameters.outward(values), strict=True)) | true
        context |= zip((parameters.declared.time, *parameters.declared.covariates), conditions.T, strict=True)
        with np.errstate(all="ignore"):
            for name, expression in self._definitions[span].items():
                true.setdefault(name, np.broadcast_to(evaluate(expression, context), states.shape[:2]))
        for name, phases in self._network._groups.phases.items():
            if set(phases) <= set(self._names):
                true.setdefault(name, np.sum([true[phase] for phase in phases], axis=0))
        species = series.kinetics.species
        counts = states[..., [self._names.index(name) for name in species]]
        if isinstance(series, StageSeries):
            stage = counts.argmax(axis=2)
            read = as_read(series, values[None], 0 * stage.ravel(), stage.ravel(), seed.generator()).reshape(
                stage.shape
            )
            return Drawn(true, {name: 1.0 * (read == s) for s, name in enumerate(species) if series.panel.misread})
        seen = series.measurement.at(conditions).draw(values, counts, seed.generator())
        return Drawn(true, {name: seen[..., s] for s, name in enumerate(species) if series.measurement.noise[s]})

    def draw(self, values: np.ndarray, draws: int, seed: Seed) -> Drawn:
        """Draw every path so many times at these `values`. Times before a path's start are NaN."""
        kinetics = self._kinetics
        size = len(kinetics.species)
        bridges = None if self._bridger is None else self._bridger.draw(values, draws, seed.child("past"))
        by_span = values, self._scenario.values(self._series, values)
        shape = draws, len(self._series.labels), len(self._times)
        whole = Drawn({}, {})
        for g, group in enumerate(self._groups):
            grid = group.grid
            options = grid[: group.past], bridges, values, draws, seed.child("start")
            states = np.concatenate([self._past(path, *options) for path in group.paths])
            if group.past < len(grid):
                later = self._onward(group, states[:, -1], by_span[1], seed.child("onward", g))
                states = np.concatenate([states, later], axis=1)
            states[..., :size] = kinetics.remeasured(states[..., :size], grid, group.reports)
            is_asked = np.isin(grid, self._times)
            for span, there in enumerate(by_span):
                if (places := np.flatnonzero(is_asked & ((np.arange(len(grid)) >= group.past) == span))).size:
                    conditions = group.conditions[places]
                    part = self._described(states[:, places], conditions, there, span, seed.child("noise", g, span))
                    self._enter(whole, shape, group, grid[places], part)
        return whole

    def _enter(self, whole: Drawn, shape: tuple[int, ...], group: _Alike, times: np.ndarray, part: Drawn) -> None:
        """Copy the draws of a group at some `times` into those of all paths."""
        columns = np.searchsorted(self._times, times)
        reported = {self._kinetics.species[s]: np.isin(times, own[1:]) for s, own in group.reports.items()}
        for arrays, found in zip(whole, part, strict=True):
            for name, array in found.items():
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan)
                by_path = np.where(reported.get(name, True), array, np.nan).reshape(len(group.paths), shape[0], -1)
                arrays[name][:, np.array(group.paths)[:, None], columns] = by_path.swapaxes(0, 1)
