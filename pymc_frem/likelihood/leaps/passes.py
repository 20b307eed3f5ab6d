"""Passes of the leaping filter through all the data, each at its own point and with its own random numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.sequences import Sequences, sequences_of
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.data.series import Series
from pymc_frem.kernels.lanes import WIDTH, filling_lanes
from pymc_frem.kernels.leaps.filtering import NOTHING, Kept, Route, Seen
from pymc_frem.kernels.leaps.moments import follow
from pymc_frem.network.changes import NO_CHANGE
from pymc_frem.network.leaping import Leaper, Legs, Precision, Slices

FINENESS = 0.5  # of the leaps, with which every likelihood begins
FINEST = FINENESS / 128
_TASK_WORK = 2e7  # in events, about a twentieth of a second
_FEWEST_TASKS = 8  # that a round is split into, so that workers end level
_MOST_IN_A_LEG = 3e4  # events' worth of work for each particle, on average; only wild rates take more


class Passes(NamedTuple):
    """What n passes found in each step of the sequences. One at a point where a law is invalid has NaN."""

    logp: np.ndarray  # (n, steps)
    concentration: np.ndarray  # (n, steps) one over the effective sample size
    work: np.ndarray  # (n,)


def most_work(route: Route, legs: range, fineness: float) -> float:
    """Return the work that one particle may take through some `legs`."""
    slices = route.first[legs.stop] - route.first[legs.start]
    return float(_MOST_IN_A_LEG * max(len(legs), slices) * max(FINENESS / fineness, 1.0))


@dataclass(frozen=True, eq=False)
class Leaps:
    """The data as legs. Each sequence has one for each step, after one that only weighs its first row."""

    sequences: Sequences

    @classmethod
    def of(cls, series: Series, *, merge: bool = True, split: bool = True) -> "Leaps":
        """Equal sequences share their passes if they `merge`. Unless they are `split`, they are the whole paths."""
        sequences = sequences_of(series, split=split, direct=True)
        assert sequences is not None
        return cls(sequences.merged() if merge else sequences)

    @property
    def series(self) -> Series:
        return self.sequences.series

    @cached_property
    def weight(self) -> np.ndarray:
        """How often each step occurs in the data."""
        return self.sequences.count[self.sequences.piece]

    @property
    def approximates(self) -> bool:
        """Whether the fineness matters. A model's own fixed steps are exact."""
        return self.series.parameters.declared.step is None

    @cached_property
    def _leaper(self) -> Leaper:
        return Leaper(self.series.kinetics, self.series.parameters)

    @cached_property
    def first(self) -> np.ndarray:
        """Each sequence's first leg, and last the number of legs."""
        return self.sequences.first + np.arange(len(self.sequences) + 1)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row in which each leg ends."""
        return np.insert(self.sequences.rows, self.sequences.first[:-1], self.sequences.heads)

    @cached_property
    def _opens(self) -> np.ndarray:
        return np.isin(np.arange(len(self.rows)), self.first)

    @cached_property
    def legs(self) -> Legs:
        series = self.series
        rows = self.rows
        before = rows - ~self._opens
        in_table = np.flatnonzero(~series.silent)
        earlier = in_table[np.searchsorted(in_table, before, "right") - 1]
        later = in_table[np.searchsorted(in_table, rows).clip(max=len(in_table) - 1)]
        change = np.where(self._opens, NO_CHANGE, series.change[rows])
        afresh = series.afresh[before] & ~self._opens[:, None]
        time = series.time
        return Legs(time[before], time[rows], series.covariates[before], change, time[[earlier, later]], afresh)

    @cached_property
    def _slices(self) -> Slices:
        return self._leaper.slices(self.legs, self.series.slicing.knots)

    @cached_property
    def cells(self) -> np.ndarray:
        """The measurements (legs, species) in which the legs end."""
        return np.insert(self.sequences.intervals.seen, self.sequences.first[:-1], self.sequences.opening, axis=0)

    def seen(self, values: np.ndarray) -> Seen:
        series = self.series
        return Seen(series.measurement.kinds, series.measurement_at(self.rows).arguments(values), self.cells)

    def _at(self, values: np.ndarray) -> tuple[Route, Seen]:
        return self._leaper.route(self.legs, self._slices, self.series.parameters.outward(values)), self.seen(values)

    def by_piece(self, terms: Terms, by_sequence: np.ndarray) -> np.ndarray:
        """Sum values (n, sequences) into those (n, pieces) of some `terms`, each of which is one sequence or more."""
        sequences = self.sequences
        opens = np.isin(sequences.step, sequences.first)
        series = self.series
        is_new = series.is_head[series.ends - 1] | (terms.problem.sequences is None)
        by_term = np.add.reduceat(
            by_sequence[:, sequences.piece[sequences.step[opens]]], np.flatnonzero(is_new[opens]), axis=1
        )
        return by_term[:, np.unique(terms.piece, return_index=True)[1]]

    def forecasts(self, values: np.ndarray) -> np.ndarray:
        """Return a Gaussian filter's mean and variance (cells, 2) for each of the filled `cells`."""
        starts = np.array([start.moments(values) for start in self.sequences.starts], order="C")
        return follow(self._leaper.dynamics, *self._at(values), self.first, starts)

    def once(self, values: np.ndarray, particles: int, fineness: float, seed: Seed, kept: Kept = NOTHING) -> Passes:
        """Make one pass, which raises an error where the model is not valid."""
        route, seen = self._at(values)
        generator = seed.generator()
        keys = seed.child("moves").keys(len(self.sequences))
        found = np.zeros((len(self.rows), 2))
        work = 0.0
        for piece, start in enumerate(self.sequences.starts):
            legs = range(*self.first[piece : piece + 2])
            most = most_work(route, legs, fineness)
            starts = start.sample(values, particles, generator)
            work += self._leaper.run(
                route, seen, legs, starts, (keys[piece], 0), Precision(fineness), most, found, kept
            )
        steps = found[~self._opens]
        steps[self.sequences.first[:-1]] += found[self._opens] - [0.0, 1 / particles]
        return Passes(steps[None, :, 0], steps[None, :, 1], np.array([work]))

    def predicted(self, values: np.ndarray, particles: int, fineness: float, seed: Seed) -> np.ndarray:
        """Return the particles (legs, at least so many, species) at the end of each leg, before its row is weighed."""
        particles = filling_lanes(particles)
        kept = np.empty((len(self.rows), particles // WIDTH, self._leaper.dynamics.d, WIDTH))
        self.once(values, particles, fineness, seed, NOTHING._replace(states=kept))
        size = len(self.series.kinetics.species)
        return kept[:, :, :size].swapaxes(2, 3).reshape(len(kept), -1, size)

    def _each(self, points: np.ndarray, particles: int, fineness: float, seeds: list[Seed]) -> Passes:
        nothing = np.full((1, len(self.weight)), np.nan)
        passes = []
        for values, seed in zip(points, seeds, strict=True):
            try:
                passes.append(self.once(values, particles, fineness, seed))
            except (InvalidLaw, RuledOut):
                passes.append(Passes(nothing, nothing, np.array([float(particles * len(self.weight))])))
        return Passes(*map(np.concatenate, zip(*passes, strict=True)))

    def at(
        self, points: np.ndarray, particles: int, fineness: float, seed: Seed, workers: Workers, cost: float = np.inf
    ) -> Passes:
        """Make a pass at each of the `points` (n, parameters). A particle is expected to `cost` so much work."""
        size = int(np.clip(_TASK_WORK / (cost * particles), 1, -(-len(points) // _FEWEST_TASKS)))
        seeds = [seed.child(k) for k in range(len(points))]
        tasks = [
            (self, points[low : low + size], particles, fineness, seeds[low : low + size])
            for low in range(0, len(points), size)
        ]
        parts = workers.map_kept(Leaps._each, tasks, [points, particles, fineness, seed])
        return Passes(*map(np.concatenate, zip(*parts, strict=True)))
