"""A panel: what the rows of one individual after another say of their stages. It is the measurement model of those.

A row has a *label*, which stands for one recorded stage or, if it is censored, for several. The true stage may have
been misread as another. A row may also give the very time of an *arrival* in its stage.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.parameters import Parameters

EMPTY = -1  # the code of a row with no label; it picks the last row of a table by label


def moves_of(kinetics: Kinetics) -> tuple[np.ndarray, np.ndarray]:
    """Return the stages (2, reactions) that each reaction leads from and to, and the mask of those that are moves."""
    ends = np.array([kinetics.reactants.argmax(axis=1), kinetics.products.argmax(axis=1)])
    return ends, (kinetics.reactants.sum(axis=1) == 1) & (kinetics.products.sum(axis=1) == 1) & (ends[0] != ends[1])


@dataclass(frozen=True, eq=False)
class Panel:
    """The stages are the network's species. The first labels are their names, and the table's own follow."""

    labels: tuple[str, ...]
    members: np.ndarray  # (labels + 1, stages) the recorded stages that each stands for; last all, for an empty cell
    moves: np.ndarray  # (2, reactions) the stages that each leads from and to
    timed: np.ndarray  # (stages,) those whose arrivals are timed exactly
    barred: np.ndarray  # (reactions,) the moves that never happen between two rows, as each is a row itself
    misread: tuple[tuple[int, int, float | str], ...]  # a true stage, a recorded one, and its chance or that's name
    code: np.ndarray  # (rows,) index into labels, or EMPTY
    arrival: np.ndarray  # (rows,)
    first: np.ndarray  # (paths, stages) the chances of each path's first stage
    coarse: tuple[int, ...] = ()  # the labels whose stages no row tells apart, as with the phases of one illness
    lingering: tuple[int, ...] = ()  # the absorbing stages in which individuals went on being seen

    @classmethod
    def plain(cls, kinetics: Kinetics, code: np.ndarray, heads: np.ndarray) -> "Panel":
        """Make the panel of rows that each show their stage for certain. `heads` are the paths' first rows."""
        size = len(kinetics.species)
        moves = moves_of(kinetics)[0]
        members = np.vstack([np.eye(size, dtype=bool), np.ones(size, bool)])
        none = np.zeros(len(code), bool)
        timed = np.zeros(size, bool)
        barred = np.zeros(moves.shape[1], bool)
        return cls(kinetics.species, members, moves, timed, barred, (), code, none, np.eye(size)[code[heads]])

    def take(self, rows: np.ndarray, paths: np.ndarray) -> "Panel":
        return replace(self, code=self.code[rows], arrival=self.arrival[rows], first=self.first[paths])

    def with_meanings(self, meanings: Mapping[Any, str | float]) -> "Panel":
        """Return the panel in which some named chances of misreading have other names, or are numbers."""
        misread = tuple((true, recorded, meanings.get(chance, chance)) for true, recorded, chance in self.misread)
        return replace(self, misread=misread)

    @property
    def outcomes(self) -> np.ndarray:
        """The finest label (stages,) that a row can give each recorded stage: its own name, or a coarse one."""
        finest = np.arange(len(self.timed))
        for label in sorted(self.coarse, key=lambda label: -self.members[label].sum()):
            finest[self.members[label]] = label
        return finest

    @property
    def final(self) -> np.ndarray:
        """The mask (labels + 1,) of the labels after which an individual is followed no longer."""
        ending = self.absorbing & ~np.isin(np.arange(len(self.timed)), self.lingering)
        return ~(self.allowed & ~ending).any(axis=1)

    @property
    def absorbing(self) -> np.ndarray:
        """The mask of the stages that no reaction leaves."""
        return ~np.isin(np.arange(len(self.timed)), self.moves[0])

    @cached_property
    def _readings(self) -> np.ndarray:
        """Whether each true stage (rows) may be recorded as each stage (columns)."""
        possible = np.eye(len(self.timed), dtype=bool)
        for true, recorded, chance in self.misread:
            possible[true, recorded] = chance != 0
        return possible

    @property
    def allowed(self) -> np.ndarray:
        """The true stages (labels + 1, stages) that can give each label."""
        return self.members @ self._readings.T

    @property
    def sure(self) -> np.ndarray:
        """The mask (labels + 1,) of the labels that one stage alone gives, and always gives."""
        always = ~(~self.members @ self._readings.T)
        return (self.allowed.sum(axis=1) == 1) & always.any(axis=1)

    def ways(self, moves: np.ndarray) -> np.ndarray:
        """Tell whether the `moves` in a mask can lead, in any number, from each stage (rows) to each (columns)."""
        step = np.eye(len(self.timed), dtype=bool)
        step[*self.moves[:, moves]] = True
        return np.linalg.matrix_power(step, len(step))

    def counts(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a series' `values`, `exact` and `measured`, given each row's `path`. Only a certain stage counts."""
        counts = np.where(self.sure[:, None], self.allowed, np.nan)[self.code]
        counts[np.diff(path, prepend=-1) > 0] = np.where(self.first.max(axis=1, keepdims=True) == 1, self.first, np.nan)
        exact = ~np.isnan(counts)
        return counts, exact, exact & (self.code != EMPTY)[:, None]

    def _slopes(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The matrix of readings is the first of these, plus the second (parameters, ...) times the parameters."""
        size = len(self.timed)
        fixed = np.eye(size)
        slopes = np.zeros((len(parameters), size, size))
        for true, recorded, chance in self.misread:
            matrix, step = (slopes[parameters.names.index(chance)], 1.0) if isinstance(chance, str) else (fixed, chance)
            matrix[true, recorded] += step
            matrix[true, true] -= step
        return fixed, slopes

    def readings(self, parameters: Parameters, values: np.ndarray) -> np.ndarray:
        """Return the chances (n, true stage, recorded stage) at the `values` (n, parameters)."""
        fixed, slopes = self._slopes(parameters)
        named = slopes.any(axis=(1, 2))
        chances = fixed + np.tensordot(parameters.outward(values)[:, named], slopes[named], 1)
        if (chances < -1e-12).any():
            stage = self.labels[np.argwhere(chances < -1e-12)[0][1]]
            raise InvalidLaw(f"The chances that the stage {stage!r} is misread add up to more than 1.")
        return np.maximum(chances, 0.0)

    def chances(self, parameters: Parameters, values: np.ndarray) -> np.ndarray:
        """Return the chance (n, labels + 1, true stage) of each label, at the `values` (n, parameters)."""
        if not self.misread:
            return np.broadcast_to(self.members.astype(float), (len(values), *self.members.shape))
        return self.members @ self.readings(parameters, values).swapaxes(1, 2)

    def score(self, parameters: Parameters, values: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Carry a log-likelihood's `slope` in the `chances` over to the logs of the `values` (n, parameters)."""
        inner = np.tensordot(slope.swapaxes(1, 2) @ self.members, self._slopes(parameters)[1], ((1, 2), (1, 2)))
        return inner * np.where(parameters.in_laws, 0.0, parameters.slope(values))

    def fisher(self, parameters: Parameters, values: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """The information in the logs of the `values` (parameters,) from so many `visits` (stages,) to true stages."""
        scale = np.where(parameters.in_laws, 0.0, parameters.slope(values))
        slopes = self._slopes(parameters)[1] * scale[:, None, None]
        weight = visits[:, None] / np.maximum(self.readings(parameters, values[None])[0], 1e-300)
        return np.tensordot(slopes * weight, slopes, ((1, 2), (1, 2)))
