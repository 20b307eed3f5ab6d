"""Paths of a network, recorded at given times.

They are drawn by Gillespie's method (the paper's "The Stochastic Simulation Algorithm"), which is in `kernels.ssa` and,
for a few paths, in `kernels.one_path`, or by `kernels.thinning` if the rates change in time. This module checks the
arguments, shares the paths among threads, and turns a kernel's failure into a message. On request they leap instead.
"""

import math
from collections.abc import Iterable, Sized
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError, whole_number
from pymc_frem._interrupts import halt_flag, stop_if_abandoned
from pymc_frem._workers import IN_PLACE, RandomSeed, Seed, Workers
from pymc_frem.kernels import one_path, ssa, thinning
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.kernels.laws import Laws
from pymc_frem.kernels.leaps.filtering import NOTHING, Seen
from pymc_frem.kernels.ssa import NO_JOURNAL
from pymc_frem.network.changes import NO_CHANGE, fired, occasions
from pymc_frem.network.kinetics import Kinetics, Reports
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.enclosure import enclose
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.network.leaping import Legs, Precision, leaper_for

if TYPE_CHECKING:
    import xarray as xr

MAX_EVENTS = 50_000_000  # of one path, by default
_FEW = 4  # paths that are quicker one after another than side by side
_MOST_REACTIONS = 1000  # for that; its table grows as their square
_SINGLY = Precision(0.02, np.inf)  # no leaps, and noise in the rates held for steps that are far too short to matter
_BY_LEAPS = Precision(0.02)  # a count that grows e times then errs by less than 1 in 10,000
_PARTS, _MOST_PARTS = 257, 500_000  # times at which the leaping kernel's course is cut, if laws change smoothly
_MOST_CHANGE = 0.05  # of a coefficient between two of those
_SLIGHT = 0.1  # of its mean, below which a coefficient's changes are measured against that
_HALVINGS = 30  # after which only jumps and poles are left
_PAUSE = 2**24  # rows of the laws that one path runs through between looks at the halt flag, a fraction of a second


class Course(NamedTuple):
    """Where a path starts in time, and its covariates: from each of the `knots` on, a row of them holds."""

    knots: np.ndarray
    covariates: np.ndarray  # (knots, covariates)
    due: tuple[int, ...] | None = None  # the changes `at` its very start that have yet to act; by default all
    silent: tuple[float, ...] = ()  # times that are no row of a table, and so do not divide a model's fixed steps

    def since(self, time: float) -> "Course":
        """Return the course from a later `time` on."""
        first = int(np.searchsorted(self.knots, time, "right")) - 1
        return Course(np.append(time, self.knots[first + 1 :]), self.covariates[first:], ())

    def conditions(self, times: np.ndarray) -> np.ndarray:
        """Return each of some `times` with the covariates that hold at it, as (times, 1 + covariates)."""
        return np.column_stack([times, self.covariates[np.searchsorted(self.knots, times, "right") - 1]])


def _go_singly(kinetics: Kinetics, paths: int) -> bool:
    return paths <= _FEW and len(kinetics.lines) <= _MOST_REACTIONS


def _observe_singly(
    laws: Laws,
    rates: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    key: np.uint64,
    first_path: int,
    most: float,
    halt: np.ndarray,
    seen: np.ndarray,
) -> tuple[int, int, float, int]:
    """Do as `ssa.observe`, a path at a time. The `starts` are moved on."""
    events, pause = 0, 1 + _PAUSE // (1 + len(laws.code))
    for i, x in enumerate(starts):
        status, progress = one_path.UNFINISHED, (0, 0.0, 0)
        while status == one_path.UNFINISHED and not halt[0]:
            status, progress = one_path.follow(
                laws, rates, x, times, key, first_path + i, most, pause, progress, seen[i]
            )
        if status != ssa.DONE:
            with np.errstate(invalid="ignore"):  # a count may be past the integers
                seen[i, 0] = x
            return status, i, progress[1], events
        events += progress[0]
    return ssa.DONE, 0, 0.0, events


def observe_paths(
    kinetics: Kinetics,
    rates: np.ndarray,
    starts: np.ndarray,
    elapsed: np.ndarray,
    key: np.uint64,
    first_path: int = 0,
    max_events: int = MAX_EVENTS,
) -> tuple[np.ndarray, int]:
    """Return counts (paths, times, species) at the sorted times `elapsed`, and the events simulated.

    `rates` holds the reactions' constant coefficients, and then any inner ones.
    """
    seen = np.empty((len(starts), len(elapsed), len(kinetics.species)), kinetics.jumps.dtype)
    rates, inner = np.split(np.array(rates, float), [len(kinetics.lines)])
    observe = _observe_singly if _go_singly(kinetics, len(starts)) else ssa.observe
    status, row, time, events = observe(
        kinetics.forward._replace(inner=inner), rates, np.array(starts, float, order="C"), np.array(elapsed, float),
        key, first_path, float(max_events), halt_flag(), seen,
    )  # fmt: skip
    _check(kinetics, inner, seen, status, row, time, elapsed[-1], first_path, max_events)
    return seen, events


class Observed(NamedTuple):
    """The true counts (paths, times, species) of simulated paths, and the events that these took."""

    counts: np.ndarray
    events: int
    walks: np.ndarray | None = None  # (paths, times, Brownian motions), from the leaping kernel


@dataclass(frozen=True)
class Propagator:
    """What moves true states on through time, at the parameters' `numbers` on the user's scale.

    It goes event by event, unless it is `leaping`.
    """

    kinetics: Kinetics
    parameters: Parameters
    numbers: np.ndarray
    leaping: bool = False

    def is_steady(self, course: Course) -> bool:
        """Tell whether the coefficients stay the same along a course."""
        fixed = (course.covariates == course.covariates[0]).all()
        return bool(fixed and not (self.parameters.timing.varies or self.parameters.timing.blurred))

    def observe(
        self,
        course: Course,
        starts: np.ndarray,
        times: np.ndarray,
        key: np.uint64,
        first_path: int = 0,
        max_events: int = MAX_EVENTS,
        reports: Reports | None = None,
    ) -> Observed:
        """Follow paths from their `starts` along a `course`, and look at them at the sorted `times`.

        A measured change counts from the last earlier one of the `reports`, which by default are all the times.
        The values of any Brownian motions may follow the counts in `starts`, and are otherwise 0.
        """
        if self.leaping or self.parameters.declared.declined is not None:
            stepped = self._in_steps(course, starts, times, key, first_path, max_events)
            return stepped._replace(counts=self.kinetics.remeasured(stepped.counts, times, reports))
        counts = np.empty((len(starts), len(times), len(self.kinetics.species)), self.kinetics.jumps.dtype)
        states = starts
        events = done = 0
        for time, j, after in self._occasions(course, times[-1]):
            seen = int(np.searchsorted(times, time, "right" if after else "left"))
            stretch = np.append(times[done:seen], time)
            moved = self._run(course, states, stretch, key, first_path, max_events)
            counts[:, done:seen] = moved.counts[:, :-1]
            course = course.since(time)
            instant = replace(Schedule.constant(np.ones(1), course.covariates[:1], time), change=np.array([j]))
            change_key, key = Seed(int(key)).keys(2)
            changed = self._change(instant, moved.counts[:, -1], change_key, first_path, max_events)
            states = changed.counts
            events += moved.events + changed.events
            done = seen
        rest = self._run(course, states, times[done:], key, first_path, max_events)
        counts[:, done:] = rest.counts
        return Observed(self.kinetics.remeasured(counts, times, reports), events + rest.events)

    def _in_steps(
        self, course: Course, starts: np.ndarray, times: np.ndarray, key: np.uint64, first_path: int, max_events: int
    ) -> Observed:
        """Follow paths with the leaping kernel, which alone knows fixed steps and noise in the rates."""
        precision = _BY_LEAPS if self.leaping else _SINGLY
        leaper = leaper_for(self.kinetics, self.parameters)
        legs, seen_at = self._legs(course, times)
        route = leaper.route(legs, leaper.slices(legs), self.numbers)
        size = len(self.kinetics.species)
        nothing = Seen(np.zeros(size, int), np.ones((1, size, 3)), np.full((len(legs.start), size), np.nan))
        counts = np.empty((len(starts), len(times), size), self.kinetics.jumps.dtype)
        walks = np.empty((len(starts), len(times), leaper.dynamics.d - size))
        work = 0.0
        for low in range(0, len(starts), WIDTH):
            kept = NOTHING._replace(states=np.empty((len(legs.start), 1, leaper.dynamics.d, WIDTH)))
            some = starts[low : low + WIDTH]
            stream = key, first_path + low
            found = np.empty((len(legs.start), 2))
            work += leaper.run(route, nothing, range(len(found)), some, stream, precision, max_events, found, kept)
            reached = kept.states[seen_at, 0, :, : len(some)].transpose(2, 0, 1)
            if not (reached <= _limits.COUNT).all():
                raise ModelError(f"A simulated count passed the limit of {_limits.COUNT:.0e}.")
            counts[low : low + WIDTH], walks[low : low + WIDTH] = np.split(reached, [size], axis=2)
        return Observed(counts, int(work), walks)

    def _steadying(self, course: Course, cuts: np.ndarray) -> np.ndarray:
        """Halve the spans between sorted `cuts` until bounds show that no coefficient changes much within any."""
        parameters = self.parameters
        declared = parameters.declared
        expressions = [part for m, part in enumerate(parameters.expressions) if m not in parameters.changes]
        given = dict(zip(parameters.names, self.numbers.tolist(), strict=True))
        for _ in range(_HALVINGS if len(cuts) > 1 else 0):
            held = dict(zip(declared.covariates, course.conditions(cuts[:-1])[:, 1:].T, strict=True))
            spans = np.array([cuts[:-1], cuts[1:]])
            is_rough = np.zeros(len(cuts) - 1, bool)
            for expression in expressions:
                bounds = np.clip(enclose(expression, str(declared.time), spans, given | held), -1e300, 1e300)
                size = np.abs(bounds).max(axis=0)
                usual = np.average(np.where(size < 1e300, size, 0.0), weights=np.diff(cuts))
                is_rough |= bounds[1] - bounds[0] > _MOST_CHANGE * np.maximum(size, _SLIGHT * usual)
            if not is_rough.any():
                break
            cuts = np.union1d(cuts, spans.mean(axis=0)[is_rough])
            if len(cuts) > _MOST_PARTS:
                raise ModelError(
                    f"The rates change too fast in time to be followed in {_MOST_PARTS:,} steps. Check the unit of "
                    "time in the laws, or simulate a shorter time."
                )
        return cuts

    def _legs(self, course: Course, times: np.ndarray) -> tuple[Legs, np.ndarray]:
        """Cut a course at its knots, its changes and the `times`, and give the leg that ends in each of those."""
        begin = course.knots[0]
        cuts = course.knots[course.knots < times[-1]]
        if self.parameters.timing.smooth and self.parameters.declared.step is None:
            cuts = self._steadying(course, np.union1d(cuts, np.linspace(begin, times[-1], _PARTS)))
        # At one time a row comes after the changes `at` it, and before those `after` it.
        stops = [(time, 0, NO_CHANGE) for time in (begin, *cuts.tolist(), *times.tolist())]
        for time, j, after in self._occasions(course, times[-1]):
            stops += [(time, 0, NO_CHANGE), (time, 2 if after else 1, j)]
        end, turn, change = map(np.array, zip(*sorted(set(stops)), strict=True))
        start = np.append(begin, end[:-1])
        rows = np.union1d([begin, times[-1]], np.setdiff1d(times, course.silent))
        later = np.searchsorted(rows, end).clip(1, len(rows) - 1)
        covariates = course.conditions(start)[:, 1:]
        afresh = np.zeros((len(end), len(self.kinetics.species)), bool)
        seen_at = np.searchsorted(end + 1j * turn, times + 1j, "right") - 1
        return Legs(start, end, covariates, change, rows[[later - 1, later]], afresh), seen_at

    def _occasions(self, course: Course, end: float) -> list[tuple[float, int, bool]]:
        """List the changes that bear on the counts up to the time `end`, each with its reaction and its `after`."""
        if not (changes := self.parameters.changes):
            return []
        rows = np.flatnonzero((course.knots <= end) & (np.diff(course.knots, append=np.inf) > 0))
        low = course.knots[rows]
        rows = np.append(rows, rows[-1]) if low[-1] < end else rows  # the very end is a span of its own
        low = np.append(low, end)[: len(rows)]
        covariates = dict(zip(self.parameters.declared.covariates, course.covariates[rows].T, strict=True))
        _, time, reaction, after = occasions(changes, low, np.append(low[1:], end), covariates)
        is_over = ~after & (time == low[0]) & ~np.isin(reaction, reaction if course.due is None else course.due)
        kept = ~is_over & ~(after & (time == end))
        return list(zip(time[kept].tolist(), reaction[kept].tolist(), after[kept].tolist(), strict=True))

    def _change(self, instant: Schedule, states: np.ndarray, key: np.uint64, first_path: int, most: int) -> Observed:
        """Make the one change of an `instant` in `states` (paths, species)."""
        kinetics = self.kinetics
        [j] = instant.change.tolist()
        if self.parameters.changes[j].by_number:
            [amount] = self.parameters.firings(j, self.numbers, instant)
            firings = fired(states, amount, kinetics.reactants[j], kinetics.jumps[j])
            return Observed(states + firings[:, None] * kinetics.jumps[j], 0)
        rates = self.parameters.at_numbers(self.numbers, instant)[0, 0]
        counts, events = observe_paths(kinetics, rates, states, np.ones(1), key, first_path, most)
        return Observed(counts[:, 0], events)

    def _run(
        self, course: Course, starts: np.ndarray, times: np.ndarray, key: np.uint64, first_path: int, max_events: int
    ) -> Observed:
        """Let time pass, with no change at a known time on the way."""
        if not self.is_steady(course):
            return Observed(*self._thinned(course, starts, times, key, first_path, max_events))
        rates = self.parameters.at_numbers(self.numbers, Schedule.constant(np.ones(1), course.covariates[:1]))[0, 0]
        elapsed = times - course.knots[0]
        return Observed(*observe_paths(self.kinetics, rates, starts, elapsed, key, first_path, max_events))

    def _thinned(
        self, course: Course, starts: np.ndarray, times: np.ndarray, key: np.uint64, first_path: int, max_events: int
    ) -> tuple[np.ndarray, int]:
        knots, covariates = course.knots, course.covariates
        declared = self.parameters.declared
        whole = self.kinetics.whole([declared.time or "", *declared.covariates, *self.parameters.names])
        settings = np.column_stack([knots, covariates, np.tile(self.numbers, (len(knots), 1))])
        seen = np.empty((len(starts), len(times), len(self.kinetics.species)), self.kinetics.jumps.dtype)
        status, row, time, events = thinning.observe(
            whole.forward, np.array(knots, float), np.array(settings, order="C"), np.array(starts, float, order="C"),
            np.array(times, float), key, first_path, float(max_events), halt_flag(), seen,
        )  # fmt: skip
        inner = np.append(time, settings[np.searchsorted(knots, time, "right") - 1, 1:])
        _check(whole, inner, seen, status, row, time - knots[0], times[-1] - knots[0], first_path, max_events)
        return seen, events

    def cross(self, coefficients: Coefficients, states: np.ndarray, key: np.uint64, max_events: float) -> np.ndarray:
        """Move `states` (species, paths) through the slices of one interval, in place, and return their record."""
        kinetics = self.kinetics
        paths = np.arange(states.shape[1])
        record = np.zeros((len(coefficients.counted) + 1, len(paths)))
        for k, length in enumerate(coefficients.length[0].tolist()):
            rates, inner = np.split(coefficients.value[0, k].copy(), [coefficients.reactions])
            laws = kinetics.forward._replace(inner=inner)
            rows = record[2 * kinetics.channels * k :]
            stream = key ^ np.uint64(k)
            events = ssa.advance(
                laws, laws, False, rates, length, stream, paths, max_events, states, rows, 0, NO_JOURNAL, halt_flag()
            )
            if events < 0:
                kinetics.refuse_state(states[:, -1 - events], inner=inner[None])
        return record


def _check(
    kinetics: Kinetics,
    inner: np.ndarray,
    seen: np.ndarray,
    status: int,
    row: int,
    time: float,
    span: float,
    first_path: int,
    max_events: int,
) -> None:
    """Turn a kernel's failure into an error."""
    stop_if_abandoned()  # a halted kernel leaves `seen` unfilled
    place = f"{time:.6g} after the start of path {first_path + row}"
    if status == ssa.INVALID:
        kinetics.refuse_state(seen[row, 0], f"reached {place}", inner[None])
    if status == ssa.OVER_BUDGET:
        raise ModelError(
            f"More than {max_events:,} reactions had fired by {place}, of {span:.6g} asked for, with "
            f"{kinetics.describe(seen[row, 0])}. The network may explode at these rates. Check the rates, their time "
            "unit and the starting time `t0`, or raise `max_events`."
        )
    if seen.max() > _limits.COUNT or (seen < kinetics.floor).any():
        raise ModelError(f"A simulated count passed the limit of {_limits.COUNT:.0e}.")


def times_from(t0: float, times: Iterable[float], values_each: int) -> np.ndarray:
    """Check the user's `times`, which may not come before the start. Each will store `values_each` counts."""
    most = _limits.SIMULATED_VALUES // values_each
    try:
        if isinstance(times, Iterable) and not isinstance(times, Sized):
            times = list(times)
        # A long range is refused before it is spelled out.
        asked = None if isinstance(times, range) and len(times) > most else np.atleast_1d(np.asarray(times))
    except (TypeError, ValueError, OverflowError):
        asked = np.empty(0)
    if asked is None or asked.size > most:
        raise ValueError(
            f"The result would hold more than {_limits.SIMULATED_VALUES:,} counts. Ask for fewer paths or times."
        )
    # Dates and text would convert to floats, but not to the ones meant.
    if asked.ndim != 1 or not asked.size or asked.dtype.kind not in "iuf" or not np.isfinite(asked).all():
        raise ValueError("`times` must be a list of finite numbers.")
    asked = asked.astype(float)
    if not math.isfinite(float(asked.max()) - t0):
        raise ValueError("`t0` must be a finite number.")
    if asked.min() < t0:
        raise ValueError(f"The time {asked.min():g} is before the start at t0 = {t0:g}. Pass an earlier `t0`.")
    return asked


def simulate(
    propagator: Propagator,
    courses: list[Course],
    start: np.ndarray,
    times: Iterable[float],
    paths: int,
    random_seed: RandomSeed,
    cores: int | None,
    max_events: int,
) -> "xr.Dataset":
    """Do the work of `ReactionNetwork.simulate`, once the rates and the start are arrays.

    There is one course for all the paths, or one for each.
    """
    import xarray as xr

    paths, max_events = whole_number("paths", paths), whole_number("max_events", max_events)
    asked = times_from(float(courses[0].knots[0]), times, paths * start.size)
    distinct, order = np.unique(asked, return_inverse=True)
    key = Seed.from_user(random_seed).keys(1)[0]
    workers = Workers(cores)
    kinetics = propagator.kinetics
    size = max(WIDTH, -(-paths // (1 if workers.cores == 1 else 2 * workers.cores)))
    if courses[1:]:
        size = 1
    elif paths <= WIDTH and _go_singly(kinetics, share := -(-paths // workers.cores)):
        size = share
    tasks = [
        (courses[k % len(courses)], np.tile(start, (min(size, paths - k), 1)), distinct, key, k, max_events)
        for k in range(0, paths, size)
    ]
    if len(tasks) == 1 and _go_singly(kinetics, paths) and propagator.is_steady(courses[0]):
        parts = IN_PLACE.map(propagator.observe, tasks)  # a pool takes time to start
    else:
        with workers:
            parts = workers.map(propagator.observe, tasks)
    seen = np.concatenate([part.counts for part in parts])
    variables = {name: (("path", "time"), seen[:, order, s]) for s, name in enumerate(kinetics.species)}
    coords = {"path": np.arange(paths), "time": asked}
    return xr.Dataset(variables, coords=coords, attrs={"events": sum(part.events for part in parts)})
