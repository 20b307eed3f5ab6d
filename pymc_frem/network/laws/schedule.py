"""The slices of time within which an interval's coefficients are constant.

A step in a law cuts an interval at its very time. A law that changes smoothly is followed in pairs of slices, whose
coefficients mix those at the pair's two Gauss points. That is the commutator-free Magnus method (Blanes and Moan 2006),
and its error falls as the fourth power of the width.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._rows import Rows
from pymc_frem.network.expression import COMPARISONS, Call, Expression, call, evaluate, names, parts
from pymc_frem.network.laws.derivatives import derivative

GAUSS = 0.5 - math.sqrt(3) / 6  # the first Gauss point of a pair, as a share of its length
FAR_WEIGHT = 0.5 - math.sqrt(3) / 3  # that of the other point in a slice's coefficients; it is negative
MOST_SLICES = 2048  # in one interval
_GRID = 512  # points of an interval at which a switch that is not linear in time is looked at
_MOST_POINTS = 2_000_000  # of such grids at once
_DUST = 1e-11  # of an interval; a shorter slice comes from rounding


@dataclass(frozen=True)
class Schedule(Rows):
    """The S slices of each of u intervals. Those that an interval does not need come last, and have the length 0."""

    length: np.ndarray  # (u, S)
    time: np.ndarray  # (u, S, 1 or 2) the middle of each slice, or its own Gauss point and the other
    covariates: np.ndarray  # (u, covariates)

    @classmethod
    def constant(cls, duration: np.ndarray, covariates: np.ndarray | None = None) -> "Schedule":
        given = np.empty((len(duration), 0)) if covariates is None else covariates
        return cls(duration[:, None], np.zeros((len(duration), 1, 1)), given)


class Timing:
    """How some expressions depend on the time: `smooth`ly, by `switches`, or both."""

    def __init__(self, expressions: Iterable[Expression], time: str | None, covariates: Sequence[str]) -> None:
        self.time, self.covariates = time, tuple(covariates)
        self.switches: list[Call] = []
        self.smooth = any(time is not None and derivative(own, time) != 0.0 for own in expressions)
        self.blurred: list[Call] = []  # comparisons with time whose switching the data do not place
        for part in dict.fromkeys(part for own in expressions for part in parts(own)):
            if part.function in (*COMPARISONS, "min", "max", "abs") and time in (used := set(names(part))):
                if used <= {time, *covariates}:  # a corner is worth a cut too
                    sign = part.function if part.function in COMPARISONS else "<"
                    self.switches.append(call(sign, *(*part.arguments, 0.0)[:2]))
                elif part.function in COMPARISONS:
                    self.blurred.append(part)

    @property
    def varies(self) -> bool:
        return self.smooth or bool(self.switches)

    def schedule(self, start: np.ndarray, duration: np.ndarray, covariates: np.ndarray, width: float) -> Schedule:
        """Cut intervals at the switches, and if the laws are smooth into pairs of slices at most `width` long."""
        if not self.varies:
            return Schedule.constant(duration, covariates)
        given = dict(zip(self.covariates, covariates.T, strict=True))
        found = [self._switching(switch, start, duration, given) for switch in self.switches]
        owner = np.concatenate([np.arange(len(start)), *(own for own, _ in found)])
        low = np.concatenate([np.zeros(len(start)), *(share for _, share in found)])
        order = np.lexsort((low, owner))
        owner, low = owner[order], low[order]
        kept = (np.diff(owner, prepend=-1) > 0) | ((np.diff(low, prepend=0.0) > _DUST) & (low < 1.0 - _DUST))
        owner, low = owner[kept], low[kept]
        length = (np.where(np.diff(owner, append=-1) == 0, np.roll(low, -1), 1.0) - low) * duration[owner]
        low, nodes = start[owner] + low * duration[owner], np.array([[0.5]])
        if self.smooth:
            pairs = np.clip(np.ceil(length / width - 1e-9), 1, MOST_SLICES).astype(int)
            owner, length = owner.repeat(pairs), (length / pairs).repeat(pairs)
            low, nodes = low.repeat(pairs) + length * _ranks(pairs), np.array([[GAUSS, 1 - GAUSS], [1 - GAUSS, GAUSS]])
        times = (low[:, None, None] + length[:, None, None] * nodes).reshape(-1, len(nodes))
        owner, counts = owner.repeat(len(nodes)), np.bincount(owner) * len(nodes)
        if counts.max() > MOST_SLICES:
            raise ModelError(
                f"The rates change too often in the interval from time {start[counts.argmax()]:.15g}: it would need "
                f"more than {MOST_SLICES} slices. Check the unit of time in the laws."
            )
        lengths = np.zeros((len(start), counts.max()))
        points = np.repeat(times[np.cumsum(counts) - 1, None], counts.max(), axis=1)
        lengths[owner, _ranks(counts)], points[owner, _ranks(counts)] = length.repeat(len(nodes)) / len(nodes), times
        return Schedule(lengths, points, covariates)

    def _switching(
        self, switch: Call, start: np.ndarray, duration: np.ndarray, given: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find by bisection each interval in which a switch flips, and at what share of its length."""
        time = str(self.time)

        def on(rows: np.ndarray, share: np.ndarray) -> np.ndarray:
            values = {name: column[rows] for name, column in given.items()}
            with np.errstate(all="ignore"):
                return evaluate(switch, values | {time: start[rows] + share * duration[rows]}) > 0

        straight = all(
            time not in names(derivative(side, time)) and not any(own.function in COMPARISONS for own in parts(side))
            for side in switch.arguments
        )
        grid, found = np.linspace(0.0, 1.0, 2 if straight else _GRID + 1), []
        for rows in np.array_split(np.arange(len(start)), 1 + len(start) * len(grid) // _MOST_POINTS):
            where, cell = np.nonzero(np.diff(on(rows[:, None], grid), axis=1))
            found.append((rows[where], cell))
        rows, cell = map(np.concatenate, zip(*found, strict=True))
        low, high = grid[cell], grid[cell + 1]
        before = on(rows, low)
        for _ in range(52):
            same = on(rows, middle := (low + high) / 2) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return rows, high


def _ranks(counts: np.ndarray) -> np.ndarray:
    """Count from 0 up to each of the `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
