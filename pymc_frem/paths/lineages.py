"""Whole paths from the leaping filter, on a fine grid of times.

The particles of one pass soon share their ancestors, so each pass offers only one lineage. The draws are chosen among
those by their passes' likelihoods, which is right however few the particles are (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._rows import ranks
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.series import Series
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.kernels.leaps.filtering import NOTHING, Kept, Seen
from pymc_frem.likelihood.leaps.engine import LeapingFilter, leap_budget
from pymc_frem.likelihood.leaps.passes import Leaps, most_work
from pymc_frem.network.leaping import Leaper, Legs, Precision

_GRID = 200  # stretches that a path in continuous time is cut into, at least
_PILOT_ERROR = 0.25  # in the log-likelihood, which also sets the length of the leaps
_LOG_VARIANCE = 0.5  # of a pass, which leaves 60% of the passes effective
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


def _cut(legs: Legs, leaper: Leaper) -> tuple[Legs, np.ndarray, np.ndarray]:
    """Cut legs at the model's steps, or else evenly. Return the parts, the leg of each, and a mask of the last ones."""
    if leaper.parameters.declared.step is None:
        duration = legs.end - legs.start
        parts = np.ceil(_GRID * duration / max(duration.sum(), 1e-300)).astype(int)
        owner = np.arange(len(parts)).repeat(parts)
        start = legs.start[owner] + ranks(parts) * duration[owner] / parts[owner]
    else:
        owner, start, _ = leaper.slices(legs)
    is_later = np.diff(owner, prepend=-1) == 0
    owner = np.append(np.arange(len(legs.start)), owner[is_later])
    order = np.argsort(owner, kind="stable")
    owner, start = owner[order], np.append(legs.start, start[is_later])[order]
    is_first, is_last = np.diff(owner, prepend=-1) > 0, np.diff(owner, append=len(owner)) > 0
    end = np.where(is_last, legs.end[owner], np.roll(start, -1))
    afresh = legs.afresh[owner] & is_first[:, None]
    cut = Legs(start, end, legs.covariates[owner], legs.change[owner], legs.between[:, owner], afresh)
    return cut, owner, is_last


class _Tracer:
    """Passes of so many `particles` through the one path of a series."""

    def __init__(self, series: Series, values: np.ndarray, particles: int, fineness: float) -> None:
        leaps = Leaps.of(series, split=False)
        self.leaper = Leaper(series.kinetics, series.parameters, tallies=True)
        legs, owner, is_row = _cut(leaps.legs, self.leaper)
        # Three steps of 0.1 end just after 0.3, and a user who asks for 0.3 means their end.
        self.times = legs.end - ~is_row * _ROUNDING * np.spacing(np.abs(series.time).max())
        self.times = np.where(series.is_after[leaps.rows[owner]], np.nextafter(self.times, np.inf), self.times)
        slices = self.leaper.slices(legs, series.slicing.knots)
        self._route = self.leaper.route(legs, slices, series.parameters.outward(values))
        kinds, arguments, cells = leaps.seen(values)
        cells = np.where(is_row[:, None], cells[owner], np.nan)
        self._seen = Seen(kinds, arguments[owner] if len(arguments) > 1 else arguments, cells)
        self._weighed = np.flatnonzero(~np.isnan(cells).all(axis=1))
        [self._start] = leaps.sequences.starts
        self._values = values
        self.particles = particles
        self._fineness = fineness

    def _run(self, seed: Seed, kept: Kept) -> tuple[float, float]:
        legs = range(len(self.times))
        starts = self._start.sample(self._values, self.particles, seed.generator())
        found = np.zeros((len(legs), 2))
        stream = seed.child("moves").keys(1)[0], 0
        most = most_work(self._route, legs, self._fineness)
        work = self.leaper.run(
            self._route, self._seen, legs, starts, stream, Precision(self._fineness), most, found, kept
        )
        return float(found[:, 0].sum()), work

    def offer(self, seed: Seed) -> tuple[float, np.ndarray, float]:
        """Make a pass. Return its log-likelihood, one lineage's place between each two rows, and the work."""
        parents = np.zeros((len(self._weighed), self.particles), np.int32)
        logp, work = self._run(seed, NOTHING._replace(parents=parents))
        places = [seed.child("lineage").generator().integers(self.particles)]
        for row in parents[::-1]:
            places.append(row[places[-1]])
        return logp, np.array(places[::-1], np.int64), work

    def follow(self, seed: Seed, places: np.ndarray) -> np.ndarray:
        """Make the same pass again, and return the states (times, d) of the lineage at those `places`."""
        legs = np.arange(len(self.times))
        block, lane = np.divmod(places[np.searchsorted(self._weighed, legs)], WIDTH)
        states = np.empty((len(legs), 1, self.leaper.dynamics.d, WIDTH))
        self._run(seed, NOTHING._replace(states=states, block=block))
        return states[legs, 0, :, lane]


def _tuned(series: Series, values: np.ndarray, seed: Seed, workers: Workers) -> _Tracer:
    engine = LeapingFilter(series, seed, workers=workers)
    here = engine.sharpen(values, _PILOT_ERROR)
    engine.voice_trouble(here)
    return _Tracer(series, values, here.particles_for(_LOG_VARIANCE), engine.fineness)


def lineages(
    series: Series, values: np.ndarray, draws: int, share: float, budget: float | None, seed: Seed, workers: Workers
) -> Lineages:
    """Draw the one path of a series, with this `share` of the `budget` and of the limit on what draws may hold."""
    size = len(series.kinetics.species)
    walks = len(series.parameters.declared.walks)
    reactions = len(series.kinetics.lines)
    if not series.ends.size:
        still = np.zeros((draws, 1, walks + reactions))
        start = series.start(0).draw(values, draws, seed.generator())
        return Lineages(series.time, start, still[..., walks:], still[..., :walks], np.inf)
    tracer = _tuned(series, values, seed.child("pilot"), workers)
    if draws * len(tracer.times) * reactions > share * _limits.BRIDGE_EVENTS:
        raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} firings.")
    work = tracer.offer(seed.child("trial"))[2] + 1.0
    afforded = share * (budget or leap_budget(work / tracer.particles)) / work
    count = int(np.clip(max(afforded - draws, afforded / 2), _FEWEST_PASSES, max(_SURPLUS * draws, _FEWEST_PASSES)))
    seeds = [seed.child(k) for k in range(count)]
    logp, places, _ = zip(*workers.map(tracer.offer, [(each,) for each in seeds], local=True), strict=True)
    if max(logp) == -np.inf:
        raise RuntimeError(f"No particle got through the path to {series.describe(series.ends[-1])}.")
    weight = np.exp(np.array(logp) - max(logp))
    weight /= weight.sum()
    generator = seed.child("choice").generator()
    evenly = (generator.permutation(draws) + generator.random()) / draws
    chosen, copies = np.unique(np.searchsorted(weight.cumsum(), evenly).clip(max=count - 1), return_inverse=True)
    states = np.array(workers.map(tracer.follow, [(seeds[k], places[k]) for k in chosen], local=True))[copies]
    further = states[..., size:]
    return Lineages(
        tracer.times, states[:, 0, :size], further[..., walks:], further[..., :walks], 1 / (weight @ weight)
    )
