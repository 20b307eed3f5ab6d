"""One set of states for a whole cohort, and the cohort's likelihood on it.

The law of the state is carried forward once, and each cell's chance is read off at its time. The score needs one way
back too, on which each time adds its cells, each weighted by one over its chance.
"""

from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import TooLarge
from pymc_frem._interrupts import halt_flag
from pymc_frem.data.measurement import Slopes
from pymc_frem.data.pieces.transitions import distinct_rows, ranks
from pymc_frem.data.runs import runs
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.noise import EXACT
from pymc_frem.kernels.states.jump_chain import DEAD, OPEN
from pymc_frem.kernels.states.uniformization import Pack, Solution, solve
from pymc_frem.likelihood.snapshots.cohorts import Cohort
from pymc_frem.network.laws.coefficients import Coefficients, Sums

LEAST_CHANCE = 1e-280  # of a cell; below it the forward law, which is not held in logs, has lost its digits
_TAIL = 1e-8  # of the least chance of a cell, at which a series is cut
_USUAL_CHANCE = 1e-9  # that least chance, until a solution shows a smaller one
_NEGLIGIBLE = 1e-15  # the chance of a cell's true state, below which its noise adds nothing to the score


class Forward(NamedTuple):
    """The way forward, in each lane."""

    logp: np.ndarray  # (pieces, QUAD)
    laws: list[np.ndarray]  # (states, QUAD) at the start, and after each interval
    shares: np.ndarray  # (pairs, QUAD) each pair's part of its piece's chance
    weights: np.ndarray  # (pairs, QUAD) the chance of its measurement, over that of its piece
    start: list[Slopes]  # of the entries, if parameters enter their chances
    coefficients: list[Coefficients]
    work: float


class Backward(NamedTuple):
    """The cohort's totals. All but the score are those of the first lane."""

    score: np.ndarray  # (parameters, QUAD)
    sums: Sums
    at_edge: float  # the cells that start where the start's distribution is cut off


def _by_lane(lanes: np.ndarray) -> list[int]:
    """Give each lane the first one that has the same values."""
    return [next(k for k in range(QUAD) if np.array_equal(lanes[k], values)) for values in lanes]


class Census:
    """The states `listed` at a cohort's start, and those `reached` later.

    A *level* is a state as far as it is measured. A *pair* is a piece with a level that could give its measurement.
    """

    def __init__(self, cohort: Cohort, listed: tuple[np.ndarray, ...], tail: float, reached: np.ndarray) -> None:
        self.cohort = cohort
        self.listed = listed
        self.tail = tail
        self.reached = reached
        every = np.vstack([listed[0], reached])
        self.states = every[distinct_rows(map(ranks, every.T))[0]]  # the entries come first
        self._link()
        self._pair()
        self._fits: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _link(self) -> None:
        kinetics = self.cohort.start.kinetics
        size = len(self.states)
        if size > _limits.EXACT_STATES or size * len(self.cohort.intervals.rows) * QUAD > _limits.EXACT_HELD:
            raise TooLarge("the snapshots need too many states")
        self._g = kinetics.factors(self.states)
        if not (is_valid := ((self._g >= 0) & (self._g < np.inf)).all(axis=1)).all():
            kinetics.refuse_state(self.states[is_valid.argmin()])
        neighbours = (self.states[:, None] + kinetics.jumps).reshape(-1, self.states.shape[1])
        found = distinct_rows(map(ranks, np.vstack([self.states, neighbours]).T))[1][size:].reshape(size, -1)
        self._target = np.where(self._g > 0, np.where(found < size, found, OPEN), DEAD).astype(np.int32)

    def _pair(self) -> None:
        """Join each piece to the levels that have its exact counts."""
        seen = self.cohort.seen
        measured = self.states * ~np.isnan(seen).all(axis=0)
        examples, self._level = distinct_rows(map(ranks, measured.T))
        self._levels = measured[examples]
        is_exact = ~np.isnan(seen) & (self.cohort.measurement.kinds == EXACT)
        patterns, which = np.unique(is_exact, axis=0, return_inverse=True)
        orders = []
        first, sizes = np.zeros((2, len(seen)), int)
        for k, pattern in enumerate(patterns):
            own = which.ravel() == k
            codes = distinct_rows(map(ranks, np.where(pattern, np.vstack([self._levels, seen[own]]), 0.0).T))[1]
            of_levels, of_pieces = np.split(codes, [len(examples)])
            orders.append(np.argsort(of_levels, kind="stable"))
            low, high = (np.searchsorted(of_levels[orders[-1]], of_pieces, side) for side in ("left", "right"))
            first[own] = low + k * len(examples)
            sizes[own] = high - low
        if sizes.sum() * QUAD > _limits.EXACT_HELD:
            raise TooLarge("the snapshots need too many states")
        self._piece = np.arange(len(seen)).repeat(sizes)
        self._paired = np.concatenate(orders)[runs(first, sizes)]
        self._place = self.cohort.taken[self._piece] * len(examples) + self._paired  # among the levels of all times
        self._pair_states = self._levels[self._paired]

    def _fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance of each pair's measurement over its piece's largest, and the logs of those largest."""
        measurement = self.cohort.measurement
        if (known := self._fits.get(key := measurement.arguments(values).tobytes())) is None:
            logs = measurement.log_probability(values, self.cohort.seen, self._pair_states, self._piece)
            top = np.full(len(self.cohort.seen), -1e300)
            np.maximum.at(top, self._piece, logs)
            known = np.exp(logs - top[self._piece]), top
            self._fits = dict(list(self._fits.items())[-1:]) | {key: known}
        return known

    def _cross(
        self, k: int, rates: np.ndarray, law: np.ndarray, worth: np.ndarray | None, reflect: np.ndarray, *limits: float
    ) -> Solution:
        """Carry a `law` across interval k, and come back if the `worth` of each state at its end is given.

        The `limits` are the share of the sum at which a series is cut, and the most work for a slice.
        """
        intervals = self.cohort.intervals
        size = len(self.states)
        slices = intervals.slices[k]
        through = np.tile(np.arange(size, dtype=np.int32), slices + 1)
        stages = np.tile([0, size], (slices, 1))
        lengths = intervals.schedule.length[k, :slices].copy()
        gates = size * np.arange(slices + 2)
        pack = Pack(np.array([0, slices]), stages, lengths, self._target, self._g, self.states, gates, through, through)
        logs = np.zeros((len(through), QUAD))
        with np.errstate(divide="ignore"):
            logs[:size] = np.log(law)
            logs[-size:] = 0.0 if worth is None else np.log(worth)
        laws = self.cohort.start.kinetics.forward
        options = limits[0], np.full(slices, limits[1]), np.empty((0, 0)), worth is not None
        solved = solve(laws, pack, rates[k, :slices].copy(), logs, reflect, *options, halt_flag())
        if np.isnan(solved.logp).any():
            raise TooLarge("the snapshots need too many steps")
        return solved

    def forward(self, lanes: np.ndarray, reflect: np.ndarray, most: float, least: float = _USUAL_CHANCE) -> Forward:
        """Find each piece's logp at the values `lanes` (QUAD, parameters), if that takes at `most` so much work."""
        cohort = self.cohort
        entries, prior, _ = self.listed
        same = _by_lane(lanes)
        by_values = {k: cohort.intervals.coefficients(lanes[k]) for k in set(same)}
        coefficients = [by_values[k] for k in same]
        rates = np.stack([lane.value for lane in coefficients], axis=-1)
        distinct = sorted(set(same))
        terms = cohort.start.terms_in_lanes(lanes[distinct], entries) if cohort.start.varying else []
        starts = dict(zip(distinct, terms, strict=False))
        laws = [np.zeros((len(self.states), QUAD))]
        laws[0][: len(entries)] = np.exp([prior + (starts[k][0] if starts else 0.0) for k in same]).T
        work = 0.0
        for k, length in enumerate(coefficients[0].duration.tolist()):
            if not length:
                laws.append(laws[-1])
                continue
            solved = self._cross(k, rates, laws[-1], None, reflect, _TAIL * least, most - work)
            laws.append(np.exp(solved.ahead[-len(self.states) :] + solved.logp.sum(axis=0)))
            if (work := work + solved.work.sum()) > most:
                raise TooLarge("the snapshots need too many steps")
        logp = np.empty((len(cohort.seen), QUAD))
        rarest = 1.0
        shares, weights = np.empty((2, QUAD, len(self._piece)))
        for lane, values in enumerate(lanes):
            mass = np.concatenate([np.bincount(self._level, law[:, lane]) for law in laws[1:]])[self._place]
            fit, top = self._fit(values)
            chance = np.bincount(self._piece, mass * fit, len(top))
            rarest = min(rarest, chance[chance > 0].min(initial=1.0) if chance.all() or not self.reached.size else 0.0)
            is_found = chance > LEAST_CHANCE
            logp[:, lane] = np.log(chance, out=np.full(len(top), -np.inf), where=is_found) + top
            weights[lane] = fit / np.where(is_found, chance, np.inf)[self._piece]
            shares[lane] = mass * weights[lane]
        if work and (rarest := max(rarest, LEAST_CHANCE)) < least / 10:  # a cell may need more moves than were summed
            return self.forward(lanes, reflect, most, rarest)
        start = [starts[k][1] for k in same] if starts else []
        return Forward(logp, laws, shares.T, weights.T, start, coefficients, work + len(self._piece))

    def backward(self, lanes: np.ndarray, reflect: np.ndarray, ahead: Forward) -> Backward:
        """Find the cohort's score, after the way `ahead` at the same values."""
        cohort = self.cohort
        coefficients = ahead.coefficients
        rates = np.stack([lane.value for lane in coefficients], axis=-1)
        steps = len(rates)
        cells = cohort.count[self._piece]
        added = [np.bincount(self._place, cells * weights, steps * len(self._levels)) for weights in ahead.weights.T]
        by_level = np.stack(added, axis=-1).reshape(steps, -1, QUAD)
        worth = np.zeros((len(self.states), QUAD))
        records = np.zeros((*rates.shape[:2], 2 * cohort.start.kinetics.channels, QUAD))
        for k in reversed(range(steps)):
            worth = worth + by_level[k, self._level]
            if coefficients[0].duration[k]:
                law = ahead.laws[k]
                solved = self._cross(k, rates, law, worth, reflect, _TAIL, np.inf)
                later = np.exp(solved.logp.sum(axis=0))  # the cells that are measured from here on
                records[k, : len(solved.means)] = later * solved.means
                worth = np.divide(later * solved.posterior[: len(law)], law, out=np.zeros_like(law), where=law > 0)
        records = records.reshape(steps, -1, QUAD)
        score = np.stack([lane.score(records[..., k]).sum(axis=0) for k, lane in enumerate(coefficients)], axis=-1)
        sums = Sums(*(part.sum(axis=0) for part in coefficients[0].sums(records[..., 0])))
        fisher = np.diag(sums.complete) + sums.coupling
        began = (worth * ahead.laws[0])[: len(self.listed[0])]
        for lane, slopes in enumerate(ahead.start):
            score[:, lane] += began[:, lane] @ slopes.score
        if ahead.start:
            fisher += np.tensordot(began[:, 0], ahead.start[0].fisher, 1)
        for lane in range(QUAD if cohort.measurement.columns.size else 0):
            slopes = self._noise_slopes(lanes[lane], ahead.shares[:, lane], curvature=lane == 0)
            score[:, lane] += cohort.count @ slopes.score
            fisher += np.tensordot(cohort.count, slopes.fisher, 1) if lane == 0 else 0.0
        sums = sums._replace(score=score[:, 0], complete=np.diag(fisher), coupling=fisher - np.diag(np.diag(fisher)))
        return Backward(score, sums, float(began[:, 0] @ self.listed[2]))

    def _noise_slopes(self, values: np.ndarray, shares: np.ndarray, *, curvature: bool) -> Slopes:
        measurement = self.cohort.measurement
        shares = shares * (shares > _NEGLIGIBLE)
        raw = measurement.raw_slopes(values, self.cohort.seen, self._pair_states, shares, self._piece)
        return measurement.slopes(values, raw, curvature=curvature)
