"""Whole paths from the leaping filter, on a fine grid of times.

The particles of one pass soon share their ancestors, so each pass offers only one lineage. The draws are chosen among
those by their passes' likelihoods, which is right however few the particles are (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import NoPath
from pymc_frem._rows import ranks
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.series import Series
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.kernels.leaps.filtering import NOTHING, Kept, Route, Seen
from pymc_frem.likelihood.leaps.engine import LeapingFilter, leap_budget
from pymc_frem.likelihood.leaps.passes import Leaps, most_work
from pymc_frem.network.leaping import Leaper, Legs, Precision

_GRID = 200  # stretches that a path in continuous time is cut into, at least
_PILOT_ERROR = 0.25  # in the log-likelihood, which also sets the length of the leaps
_LOG_VARIANCE = 0.5  # of a pass, which leaves 60% of the passes effective
_ROW_VARIANCE = 0.005  # that an average row may add to it in a long series, if one pass must do
_FEWEST = 128  # particles in such a pass
_PARTS = 10  # calls at many points take one such part of a fit's budget, and as much again to follow their lineages
_SURPLUS = 3  # passes for each draw
_FEWEST_PASSES = 16
_ROUNDING = 4  # spaces between doubles


class Lineages(NamedTuple):
    """The draws of one path."""

    times: np.ndarray  # (n,) from its start
    start: np.ndarray  # (draws, species)
    fired: np.ndarray  # (draws, n, reactions) up to each time
    walks: np.ndarray  # (draws, n, Brownian motions)
    size: float  # the effective number of passes behind them


def _cut(legs: Legs, leaper: Leaper, stops: np.ndarray | None) -> tuple[Legs, np.ndarray, np.ndarray]:
    """Cut legs at the model's steps, or else at the `stops` or evenly.

    Return the parts, the leg of each, and a mask of the last ones.
    """
    if leaper.parameters.declared.step is not None:
        owner, start, _ = leaper.slices(legs)
    elif stops is None:
        duration = legs.end - legs.start
        parts = np.ceil(_GRID * duration / max(duration.sum(), 1e-300)).astype(int)
        owner = np.arange(len(parts)).repeat(parts)
        start = legs.start[owner] + ranks(parts) * duration[owner] / parts[owner]
    else:
        start = np.union1d(legs.start, stops[stops > legs.start[0]])
        start = start[start < legs.end[-1]]
        owner = np.searchsorted(legs.end, start, "right")
    is_later = np.diff(owner, prepend=-1) == 0
    owner = np.append(np.arange(len(legs.start)), owner[is_later])
    order = np.argsort(owner, kind="stable")
    owner, start = owner[order], np.append(legs.start, start[is_later])[order]
    is_first, is_last = np.diff(owner, prepend=-1) > 0, np.diff(owner, append=len(owner)) > 0
    end = np.where(is_last, legs.end[owner], np.roll(start, -1))
    afresh = legs.afresh[owner] & is_first[:, None]
    cut = Legs(start, end, legs.covariates[owner], legs.change[owner], legs.between[:, owner], afresh)
    return cut, owner, is_last


class _Point(NamedTuple):
    """What a pass needs of the parameters."""

    values: np.ndarray
    route: Route
    seen: Seen


class Tracer:
    """Passes through the one path of a series. They are tuned at `values`, for so many `calls` at points near those.

    The path has this `share` of the `budget`, and of the limit on what draws may hold.
    """

    def __init__(
        self,
        series: Series,
        values: np.ndarray,
        calls: int,
        share: float,
        budget: float | None,
        stops: np.ndarray | None,
        seed: Seed,
        workers: Workers,
    ) -> None:
        self._series = series
        self._calls = calls
        self._share = share
        self.afforded = np.inf  # calls
        if not series.ends.size:
            return
        self._leaps = leaps = Leaps.of(series, split=False)
        self._leaper = Leaper(series.kinetics, series.parameters, tallies=True)
        self._legs, self._owner, self._is_row = _cut(leaps.legs, self._leaper, stops)
        self._slices = self._leaper.slices(self._legs, series.slicing.knots)
        # Three steps of 0.1 end just after 0.3, and a user who asks for 0.3 means their end.
        times = self._legs.end - ~self._is_row * _ROUNDING * np.spacing(np.abs(series.time).max())
        self._times = np.where(series.is_after[leaps.rows[self._owner]], np.nextafter(times, np.inf), times)
        self._cells = np.where(self._is_row[:, None], leaps.cells[self._owner], np.nan)
        self._weighed = np.flatnonzero(~np.isnan(self._cells).all(axis=1))

        engine = LeapingFilter(series, seed.child("pilot"), workers=workers)
        here = engine.sharpen(values, _PILOT_ERROR)
        engine.voice_trouble(here)
        self._fineness = engine.fineness
        self._particles = here.particles_for(_LOG_VARIANCE)
        if calls > 1:  # then passes are not weighed against each other, and only the noise near each row matters
            self._particles = max(here.particles_for(max(_LOG_VARIANCE, _ROW_VARIANCE * len(self._weighed))), _FEWEST)
        work = self._offer(self._at(values), seed.child("trial"))[2] + 1.0
        self._passes = share * (budget or leap_budget(work / self._particles)) / work
        self.afforded = self._passes / _PARTS

    def _at(self, values: np.ndarray) -> _Point:
        route = self._leaper.route(self._legs, self._slices, self._series.parameters.outward(values))
        kinds, arguments, _ = self._leaps.seen(values)
        arguments = arguments[self._owner] if len(arguments) > 1 else arguments
        return _Point(values, route, Seen(kinds, arguments, self._cells))

    def _run(self, point: _Point, seed: Seed, kept: Kept) -> tuple[float, float]:
        legs = range(len(self._times))
        [start] = self._leaps.sequences.starts
        starts = start.sample(point.values, self._particles, seed.generator())
        found = np.zeros((len(legs), 2))
        stream = seed.child("moves").keys(1)[0], 0
        limits = Precision(self._fineness), most_work(point.route, legs, self._fineness)
        work = self._leaper.run(point.route, point.seen, legs, starts, stream, *limits, found, kept)
        return float(found[:, 0].sum()), work

    def _offer(self, point: _Point, seed: Seed) -> tuple[float, np.ndarray, float]:
        """Make a pass. Return its log-likelihood, one lineage's place between each two rows, and the work."""
        parents = np.zeros((len(self._weighed), self._particles), np.int32)
        logp, work = self._run(point, seed, NOTHING._replace(parents=parents))
        places = [seed.child("lineage").generator().integers(self._particles)]
        for row in parents[::-1]:
            places.append(row[places[-1]])
        return logp, np.array(places[::-1], np.int64), work

    def _follow(self, point: _Point, seed: Seed, places: np.ndarray) -> np.ndarray:
        """Make the same pass again, and return the states (times, d) of the lineage at those `places`."""
        legs = np.arange(len(self._times))
        block, lane = np.divmod(places[np.searchsorted(self._weighed, legs)], WIDTH)
        states = np.empty((len(legs), 1, self._leaper.dynamics.d, WIDTH))
        self._run(point, seed, NOTHING._replace(states=states, block=block))
        return states[legs, 0, :, lane]

    def _count(self, draws: int) -> int:
        """Return the passes that so many draws are chosen from. Following each chosen one takes another."""
        afforded = self._passes / (1 if self._calls == 1 else _PARTS * self._calls)
        fewest = -(-_FEWEST_PASSES // self._calls)
        return int(np.clip(max(afforded - draws, afforded / 2), fewest, max(_SURPLUS * (draws - 1) + 1, fewest)))

    def lineages(self, values: np.ndarray, draws: int, seed: Seed, workers: Workers) -> Lineages:
        series = self._series
        size = len(series.kinetics.species)
        walks = len(series.parameters.declared.walks)
        reactions = len(series.kinetics.lines)
        if not series.ends.size:
            still = np.zeros((draws, 1, walks + reactions))
            start = series.start(0).draw(values, draws, seed.generator())
            return Lineages(series.time, start, still[..., walks:], still[..., :walks], np.inf)
        if draws * len(self._times) * reactions > self._share * _limits.BRIDGE_EVENTS:
            raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} firings.")
        point = self._at(values)
        seeds = [seed.child(k) for k in range(self._count(draws))]
        logp, places, _ = zip(*workers.map(self._offer, [(point, each) for each in seeds], local=True), strict=True)
        if max(logp) == -np.inf:
            raise NoPath(f"No particle got through the path to {series.describe(series.ends[-1])}.")
        weight = np.exp(np.array(logp) - max(logp))
        weight /= weight.sum()
        generator = seed.child("choice").generator()
        evenly = (generator.permutation(draws) + generator.random()) / draws
        picks = np.searchsorted(weight.cumsum(), evenly).clip(max=len(seeds) - 1)
        chosen, copies = np.unique(picks, return_inverse=True)
        tasks = [(point, seeds[k], places[k]) for k in chosen]
        states = np.array(workers.map(self._follow, tasks, local=True))[copies]
        further = states[..., size:]
        return Lineages(
            self._times, states[:, 0, :size], further[..., walks:], further[..., :walks], 1 / (weight @ weight)
        )
