"""The proposal of counted bridges, for networks with so many species that half paths seldom meet.

`kernels.bridges.counted` describes them. Here each reaction's expected firings are tilted until they add up to the
interval's change, and the normal approximation of those counts, given the change, says where to look ahead.
"""

from functools import lru_cache

import numpy as np

from pymc_frem.kernels.bridges.counted import Aim, Layout, draw_counted
from pymc_frem.kernels.ssa import NO_JOURNAL
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients

_LEAST_RANK = 4  # directions in which the counts move; with fewer, half paths meet often enough
MANY_SPECIES = 8  # the same, from which counted bridges are tried before any others
_MOST_REACTIONS = 300  # the set-up costs their cube
_MOST_FIRINGS = 1e4  # and the window of one count must hold its law
_LEAST_COUNT = 0.3  # at which a law is taken where its reactant is absent at both ends
_LEAST_MEAN = 1e-7
_TILT_STEPS = 25  # of Newton's method
_TILT_NEAR = 1e-3  # and the squared distance from the change at which it stops


def _padded(rows: list[list[int]]) -> np.ndarray:
    width = max([1, *map(len, rows)])
    return np.array([row + [-1] * (width - len(row)) for row in rows], np.int64).reshape(len(rows), width)


@lru_cache(maxsize=8)
def _layout_of(jumps: tuple[tuple[float, ...], ...], inputs: tuple[frozenset[int], ...]) -> Layout:
    nu = np.array(jumps, float)
    basis = list[int]()
    for j in reversed(range(len(nu))):  # the last reactions, so that each is settled soon after those beside it
        basis += [j] * int(np.linalg.matrix_rank(nu[[*basis, j]]) > len(basis))
    free = [j for j in range(len(nu)) if j not in basis]
    follows = np.round(-np.linalg.pinv(nu[basis].T) @ nu[free].T, 12)
    last = [np.flatnonzero(row)[-1] if row.any() else -1 for row in follows]
    settled = [[b for b in range(len(basis)) if last[b] == k and follows[b, k] % 1 == 0] for k in range(len(free))]
    affected = [[i for i, read in enumerate(inputs) if read & set(np.flatnonzero(jump).tolist())] for jump in nu]
    touched = [{j, *others} for j, others in enumerate(affected)]
    near = [[i for i, other in enumerate(touched) if mine & other] for mine in touched]
    lists = map(_padded, (settled, affected, near))
    return Layout(nu, np.array(free, np.int64), np.array(basis, np.int64), follows, *lists)


def layout_of(kinetics: Kinetics) -> Layout:
    inputs = tuple(frozenset(kinetics.inputs(j)) for j in range(len(kinetics.lines)))
    return _layout_of(tuple(map(tuple, kinetics.jumps.tolist())), inputs)


def suits(kinetics: Kinetics, slices: int, rank: int = _LEAST_RANK) -> bool:
    """Tell whether the counts move in so many directions, at rates that stay put, with no unknown in a factor."""
    plain = slices == 1 and kinetics.channels == len(kinetics.lines) <= _MOST_REACTIONS
    return plain and len(kinetics.species) >= rank and len(layout_of(kinetics).basis) >= rank


def expected_firings(kinetics: Kinetics, ends: np.ndarray, coefficients: Coefficients) -> np.ndarray:
    """Return the means (u, reactions) of Poisson counts that add up to each interval's change, on average."""
    jumps = kinetics.jumps.astype(float)
    change = ends[:, 1] - ends[:, 0]
    line = np.maximum(ends[:, :1] + np.array([0.2, 0.5, 0.8])[:, None] * change[:, None], _LEAST_COUNT)
    g, slope = kinetics.smooth_factors(line, coefficients.inner)
    # A reaction fires half a jump before the middle of its own step.
    g = np.maximum(g - (slope * jumps).sum(axis=-1) / 2, g / 2).mean(axis=1)
    g = np.where(g > 0, g, 0.1 * np.where(g.any(axis=0), g.mean(axis=0), 1.0))  # a law may be on beside the line
    mean = np.maximum(g * coefficients.rates * coefficients.duration[:, None], _LEAST_MEAN)
    left = np.arange(len(mean))
    for _ in range(_TILT_STEPS):
        miss = change[left] - mean[left] @ jumps
        spread = jumps.T * mean[left, None] @ jumps
        step = np.linalg.solve(spread + _LEAST_MEAN * np.eye(jumps.shape[1]), miss[..., None])[..., 0]
        tilt = step @ jumps.T
        mean[left] *= np.exp(tilt / np.maximum(1.0, np.abs(tilt).max(axis=1, keepdims=True) / 2))
        if not (left := left[(miss * step).sum(axis=1) > _TILT_NEAR]).size:
            break
    return np.clip(mean, _LEAST_MEAN, _MOST_FIRINGS)


def _look_ahead(layout: Layout, ends: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, ...]:
    """Work out what each free reaction should expect of those after it. These are the last fields of `Aim`."""
    follows = layout.follows
    free = mean[:, layout.free]
    basis = mean[:, layout.basis]
    base = np.round((ends[:, 1] - ends[:, 0]) @ np.linalg.pinv(layout.nu[layout.basis]), 9)
    size = len(layout.free)
    scaled = follows.T / basis[:, None]
    precision = scaled @ follows + np.eye(size) / free[:, None]
    linear = 1.0 + (scaled @ (basis - base)[..., None])[..., 0]
    pull = np.zeros(precision.shape)
    centre, variance = np.zeros((2, *free.shape))
    for k in reversed(range(size)):  # the later counts are summed out, one by one
        settled = layout.settled[k][layout.settled[k] >= 0]
        # The reaction's own law and those of the reactions that it settles are weighed exactly.
        row = precision[:, k, : k + 1] - scaled[:, k, settled] @ follows[settled, : k + 1]
        level = linear[:, k] - 1.0
        level -= (scaled[:, k, settled] * (basis - base)[:, settled]).sum(axis=1)
        rest = row[:, k] - 1.0 / free[:, k]
        variance[:, k] = 1.0 / np.where(rest > 1e-9 * precision[:, k, k], rest, 1e-30)
        ahead = np.where(variance[:, k] < 1e29, variance[:, k], 0.0)
        centre[:, k] = level * ahead
        pull[:, k, :k] = -row[:, :k] * ahead[:, None]
        share = precision[:, :k, k] / precision[:, k, k, None]
        linear[:, :k] -= share * linear[:, k, None]
        precision[:, :k, :k] -= share[..., None] * precision[:, None, k, :k]
    low = np.maximum(np.floor(free - 12 * np.sqrt(free) - 10), 0.0)
    return mean, base, centre, pull, variance, low


def _order(kinetics: Kinetics, layout: Layout, ends: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, ...]:
    """Work out the fields `last`, `least` and `effect` of `Aim`."""
    g, slope = kinetics.smooth_factors(np.maximum(ends.mean(axis=1), 1.0), inner)
    effects = layout.nu @ slope.swapaxes(1, 2)
    last = np.nan_to_num(kinetics.factors(ends[:, 1], inner), posinf=0.0)
    effect = np.take_along_axis(effects, np.maximum(layout.affected, 0)[None], axis=2)
    return np.maximum(last, 0.0) - np.diagonal(effects, axis1=1, axis2=2), np.maximum(g / 2, 1e-100), effect


class Counted:
    """The counted bridges of some intervals, whose Poisson counts have these means (u, reactions)."""

    def __init__(
        self,
        kinetics: Kinetics,
        ends: np.ndarray,
        duration: np.ndarray,
        inner: np.ndarray,
        rates: np.ndarray,
        mean: np.ndarray,
    ) -> None:
        self._kinetics = kinetics
        self._layout = (layout := layout_of(kinetics))
        arrays = (
            ends[:, 0],
            duration,
            inner,
            rates,
            *_order(kinetics, layout, ends, inner),
            *_look_ahead(layout, ends, mean),
        )
        self._aim = Aim(*(np.array(array, float, order="C") for array in arrays))

    def draw(
        self,
        u: int,
        key: np.uint64,
        numbers: np.ndarray,
        record: np.ndarray,
        at: int,
        kept: np.ndarray,
        journal: np.ndarray = NO_JOURNAL,
    ) -> tuple[int, int]:
        """Call `draw_counted`, and refuse a law that is not valid."""
        kinetics = self._kinetics
        fault = np.empty(len(self._kinetics.species))
        accepted, events = draw_counted(
            kinetics.forward, self._layout, self._aim, u, key, numbers, record, at, kept, journal, fault
        )
        if accepted < 0:
            place = f"which can be reached from {kinetics.describe(self._aim.start[u])}"
            kinetics.refuse_state(fault, place, self._aim.inner[u, None])
        return accepted, events
