"""The slices of time within which an interval's coefficients are constant.

A step in a law cuts an interval at its very time. A law that changes smoothly is followed in pairs of slices, whose
coefficients mix those at the pair's two Gauss points. That is the commutator-free Magnus method (Blanes and Moan 2006),
and its error falls as the fourth power of the width. The pairs are parted at *knots*, which `data.slicing` puts where
the laws need them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._rows import Rows, ranks
from pymc_frem.network.changes import NO_CHANGE
from pymc_frem.network.expression import STEPS, Call, Expression, call, names, parts, substitute
from pymc_frem.network.laws.derivatives import derivative
from pymc_frem.network.laws.enclosure import enclose, gauss_error
from pymc_frem.network.laws.separation import factors_of

GAUSS = 0.5 - math.sqrt(3) / 6  # the first Gauss point of a pair, as a share of its length
FAR_WEIGHT = 0.5 - math.sqrt(3) / 3  # that of the other point in a slice's coefficients; it is negative
MOST_SLICES = 2048  # in one interval
NO_KNOTS = np.empty(0, complex)
_PAIR_NODES = np.array([[GAUSS, 1 - GAUSS], [1 - GAUSS, GAUSS]])
_BRANCHES, _LEVELS = 8, 18  # of the search for switches, which ends at the precision of a double
_MOST_CELLS = 2_000_000  # that are searched at once, beyond one for each interval
_DUST = 1e-11  # of an interval; a shorter slice between switches comes from rounding
_APART = 64  # spaces between doubles, within which a knot counts as at the end of a span
_MIDDLE = "#middle"  # the name of the time in the middle of a span; no user can write it


@dataclass(frozen=True)
class Schedule(Rows):
    """The S slices of each of u intervals. Those that an interval does not need come last, and have the length 0."""

    length: np.ndarray  # (u, S)
    time: np.ndarray  # (u, S, 1 or 2) the middle of each slice, or its own Gauss point and the other
    covariates: np.ndarray  # (u, covariates)
    change: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # (u,) the reaction that runs alone, if any

    def __post_init__(self) -> None:
        if len(self.change) != len(self.length):
            object.__setattr__(self, "change", np.full(len(self.length), NO_CHANGE))

    @classmethod
    def constant(cls, duration: np.ndarray, covariates: np.ndarray | None = None, time: float = 0.0) -> "Schedule":
        given = np.empty((len(duration), 0)) if covariates is None else covariates
        return cls(duration[:, None], np.full((len(duration), 1, 1), time), given)

    @classmethod
    def of_pairs(cls, start: np.ndarray, length: np.ndarray, covariates: np.ndarray) -> "Schedule":
        """Make the schedule of pairs that each have a `start` and a `length` (u, pairs)."""
        time = start[..., None, None] + length[..., None, None] * _PAIR_NODES
        return cls((length / 2).repeat(2, axis=1), time.reshape(len(start), -1, 2), covariates)


@dataclass(frozen=True)
class Spans(Rows):
    """Parts of intervals, in order. Their ends count from the interval's start, so that its length stays exact."""

    owner: np.ndarray  # the interval
    low: np.ndarray
    high: np.ndarray

    def parted(self, start: np.ndarray, group: np.ndarray, knots: np.ndarray) -> tuple["Spans", np.ndarray]:
        """Cut the spans at the knots of their intervals' `group`. Each new span's old position is returned too."""
        origin = start[self.owner]
        ends = origin + np.array([self.low, self.high])
        inner = ends + _APART * np.spacing(np.abs(ends)) * np.array([[1], [-1]])
        first, last = np.searchsorted(knots, group[self.owner] + 1j * inner)
        pieces = np.maximum(last - first, 0) + 1
        source = np.arange(len(self)).repeat(pieces)
        rank = ranks(pieces)
        cut = np.flatnonzero(rank > 0)
        low, high = self.low[source], self.high[source]
        low[cut] = high[cut - 1] = knots[first[source[cut]] + rank[cut] - 1].imag - origin[source[cut]]
        return Spans(self.owner[source], low, high), source


class Timing:
    """How some expressions depend on the time: `smooth`ly, by `switches`, or both."""

    shaping: frozenset[str] = frozenset()  # the names that share a factor with the time, and so shape its course

    def __init__(self, expressions: Sequence[Expression], time: str | None, covariates: Sequence[str]) -> None:
        self.time, self.covariates = time, tuple(covariates)
        self.switches: list[Call] = []
        self.smooth = any(time is not None and derivative(expression, time) != 0.0 for expression in expressions)
        self.blurred: list[Call] = []  # steps in time whose switching the data do not place
        for part in dict.fromkeys(part for expression in expressions for part in parts(expression)):
            if self._is_placed(part):  # a corner is worth a cut too
                self.switches.append(part if part.function in STEPS else call("<", *(*part.arguments, 0.0)[:2]))
            elif part.function in STEPS and time in set(names(part)):
                self.blurred.append(part)
        if self.smooth:
            factors = [set(names(factor)) for expression in expressions for factor, _ in factors_of(expression)]
            self.shaping = frozenset(name for used in factors if time in used for name in used)

    def _is_placed(self, part: Call) -> bool:
        """Tell whether this is a step or a corner whose times follow from constants and covariates."""
        if part.function not in (*STEPS, "min", "max", "abs"):
            return False
        used = set(names(part))
        return self.time in used and used <= {self.time, *self.covariates}

    @property
    def varies(self) -> bool:
        return self.smooth or bool(self.switches)

    def groups(self, covariates: np.ndarray) -> np.ndarray:
        """Give a number to each row of `covariates`, which those share whose laws have the same course in time.

        A knot is that number plus the time as its imaginary part, so that knots sort by group and then by time.
        """
        group = np.zeros(len(covariates))
        for k, name in enumerate(self.covariates):
            if name in self.shaping:
                group = group * math.pi + covariates[:, k]  # a clash would only share knots
        return group

    def between_switches(self, start: np.ndarray, duration: np.ndarray, covariates: np.ndarray) -> Spans:
        """Cut intervals at the switches."""
        given = dict(zip(self.covariates, covariates.T, strict=True))
        by_switch = [self._switching(switch, start, duration, given) for switch in self.switches]
        owner = np.concatenate([np.arange(len(start)), *(rows_of for rows_of, _ in by_switch)])
        low = np.concatenate([np.zeros(len(start)), *(share for _, share in by_switch)])
        order = np.lexsort((low, owner))
        owner, low = owner[order], low[order]
        kept = (np.diff(owner, prepend=-1) > 0) | ((np.diff(low, prepend=0.0) > _DUST) & (low < 1.0 - _DUST))
        owner, low = owner[kept], low[kept]
        high = np.where(np.diff(owner, append=-1) == 0, np.roll(low, -1), 1.0)
        return Spans(owner, low * duration[owner], high * duration[owner])

    def schedule(self, start: np.ndarray, duration: np.ndarray, covariates: np.ndarray, knots: np.ndarray) -> Schedule:
        """Cut intervals at the switches, and if the laws are smooth into pairs of slices between the `knots`."""
        if not self.varies:
            return Schedule.constant(duration, covariates)
        spans = self.between_switches(start, duration, covariates).parted(start, self.groups(covariates), knots)[0]
        nodes = _PAIR_NODES if self.smooth else np.array([[0.5]])
        length = spans.high - spans.low
        times = (start[spans.owner] + spans.low)[:, None, None] + length[:, None, None] * nodes
        times = times.reshape(-1, len(nodes))
        counts = np.bincount(spans.owner) * len(nodes)
        if counts.max() > 2 * MOST_SLICES:  # knots that were made for other intervals may pass the limit a little
            raise _too_often(start[counts.argmax()])
        places = spans.owner.repeat(len(nodes)), ranks(counts)
        lengths = np.zeros((len(start), counts.max()))
        lengths[places] = length.repeat(len(nodes)) / len(nodes)
        points = np.repeat(times[np.cumsum(counts) - 1, None], counts.max(), axis=1)
        points[places] = times
        return Schedule(lengths, points, covariates)

    def _switching(
        self, switch: Call, start: np.ndarray, duration: np.ndarray, given: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find each interval in which a switch flips, and at what share of its length.

        Cells are divided for as long as bounds leave open whether it flips in them, so no window is too brief.
        """
        time = str(self.time)

        def read(rows: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
            return start[rows] + share * duration[rows], {name: column[rows] for name, column in given.items()}

        rows = np.arange(len(start))
        low = np.zeros(len(start))
        width = 1.0
        for level in range(_LEVELS):
            span, values = read(rows, np.array([low, low + width]))
            least, most = enclose(switch, time, span, values)
            rows, low = rows[least < most], low[least < most]
            if level == _LEVELS - 1 or not 0 < _BRANCHES * len(rows) < _MOST_CELLS + _BRANCHES * len(start):
                break
            width /= _BRANCHES
            rows, low = rows.repeat(_BRANCHES), (low[:, None] + width * np.arange(_BRANCHES)).ravel()

        def height(share: np.ndarray) -> np.ndarray:
            """`evaluate` might round otherwise, and put a flip into a cell that the bounds have ruled out."""
            return enclose(switch, time, *read(rows, np.array([share, share])))[0]

        high = low + width
        owners, shares = rows[:0], low[:0]
        while len(rows):  # a floor may jump more than once in a cell
            before = height(low)
            flips = (height(high) != before) & (low < high)
            rows, low, high, before = rows[flips], low[flips], high[flips], before[flips]
            owners = np.append(owners, rows)
            if len(rows) and np.bincount(owners).max() > MOST_SLICES:
                raise _too_often(start[np.bincount(owners).argmax()])
            step = width
            while len(rows) and step > 2.0**-52:  # only where the cells were too many to go on dividing them all
                step /= 2
                ahead = np.minimum(low + step, high)
                low = np.where(height(ahead) == before, ahead, low)
            low = low + step
            shares = np.append(shares, low)
        return owners, shares

    def _within_a_span(self, expression: Expression) -> Expression:
        """Rewrite an expression so that each switch is read in the middle of a span, at whose ends it may flip."""
        if not isinstance(expression, Call):
            return expression
        if not self._is_placed(expression):
            return Call(expression.function, tuple(map(self._within_a_span, expression.arguments)), 0, 0)
        middle = {str(self.time): _MIDDLE}
        if expression.function in STEPS:
            return substitute(expression, middle)
        u, v = (*expression.arguments, Call("negate", expression.arguments, 0, 0))[:2]
        signs = ("<=", ">") if expression.function == "min" else (">=", "<")
        chosen = (substitute(Call(sign, (u, v), 0, 0), middle) for sign in signs)
        branches = (Call("times", pair, 0, 0) for pair in zip(chosen, map(self._within_a_span, (u, v)), strict=True))
        return Call("+", tuple(branches), 0, 0)

    def unseen(self, law: Expression, span: np.ndarray, given: Mapping[str, Any], pairs: int) -> np.ndarray:
        """Bound how much of a law's integral so many equal `pairs` miss, in spans (2, n) that hold no switch."""
        needed = {name: given[name] for name in set(names(law)) - {self.time}}
        return gauss_error(self._within_a_span(law), str(self.time), span, needed | {_MIDDLE: span.mean(axis=0)}, pairs)


def _too_often(start: float) -> ModelError:
    return ModelError(
        f"The rates change too often in the interval from time {start:.15g}: it would need more than {MOST_SLICES} "
        "slices. Check the unit of time in the laws."
    )
