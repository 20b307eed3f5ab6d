"""What a fit maximises: blocks of data, the unknowns, and the link from those to each block's parameters.

The fit of one network is the simplest case. It has one block, and its link is the identity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.pieces.problem import Problem, pose
from pymc_frem.data.series import Series
from pymc_frem.data.series.knots import UNSLICED, Slicing
from pymc_frem.data.slicing import is_finer, sliced
from pymc_frem.estimation.ascent import Optimum
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.network.laws.parameters import Parameters

MOST_RESLICINGS = 4  # after which the slices' error is only measured


class BlockValues(NamedTuple):
    """The values of one block's parameters, and the covariance of their logs if that of the unknowns was given."""

    values: np.ndarray
    covariance: np.ndarray | None


class Link(Protocol):
    """The map from the unknowns of a fit to the parameters of its blocks."""

    @property
    def unknowns(self) -> Parameters: ...

    def to_blocks(self, values: np.ndarray, covariance: np.ndarray | None = None) -> list[BlockValues]:
        """Carry the unknowns' `values`, and any `covariance` of their logs, over to each block."""

    def joined(self, engines: Sequence[Engine], shares: np.ndarray) -> Engine:
        """Make the likelihood of the unknowns from the blocks' `engines`, which get those `shares` of any work."""

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Return what the joined likelihood's intervals, which end in these `rows`, must still be multiplied by."""


@dataclass(frozen=True)
class Identity:
    """The link of one network, whose parameters are themselves the unknowns."""

    unknowns: Parameters
    weight: np.ndarray  # (rows,)

    def to_blocks(self, values: np.ndarray, covariance: np.ndarray | None = None) -> list[BlockValues]:
        return [BlockValues(values, covariance)]

    def joined(self, engines: Sequence[Engine], shares: np.ndarray) -> Engine:
        return engines[0]

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return self.weight[rows]


@dataclass(frozen=True, eq=False)
class Target:
    """The `blocks` of data with their `link`. Without `budgets`, each block's engine chooses its own."""

    link: Link
    blocks: tuple[Series, ...]
    budgets: tuple[float, ...] | None = None

    @classmethod
    def of(cls, series: Series) -> "Target":
        return cls(Identity(series.parameters, series.weight), (series,))

    @property
    def unknowns(self) -> Parameters:
        return self.link.unknowns

    @cached_property
    def problems(self) -> list[Problem]:
        return [pose(series) for series in self.blocks]

    @cached_property
    def _budgets(self) -> np.ndarray:
        return np.array(self.budgets or [budget_for(series) for series in self.blocks])

    @property
    def budget(self) -> float:
        """About the work that a fit may take by default."""
        return float(self._budgets.sum())

    @property
    def shares(self) -> np.ndarray:
        """Each block's part of the work, and of the variance allowed."""
        return self._budgets / self.budget

    def engine(self, recipe: Recipe, seed: Seed, workers: Workers = IN_PLACE) -> Engine:
        if self.budgets is not None:
            recipe = replace(recipe, max_events=recipe.max_events or self.budget)
        parts = enumerate(zip(self.problems, self.shares.tolist(), strict=True))
        engines = [recipe.part(share).make(problem, seed.child(k), workers) for k, (problem, share) in parts]
        return self.link.joined(engines, self.shares)

    @property
    def slicing(self) -> Slicing:
        """The errors that the slices of time left in all, where they were last checked."""
        shift = np.linalg.norm([series.slicing.shift for series in self.blocks])
        error = np.linalg.norm([series.slicing.error for series in self.blocks])
        return replace(UNSLICED, shift=float(shift), error=float(error))

    def sliced(self, values: np.ndarray, tolerance: float, covariance: np.ndarray | None = None) -> "Target":
        """Slice time finely enough at the unknowns' `values`, and around them if their `covariance` is given."""
        if not any(series.parameters.timing.smooth for series in self.blocks):
            return self
        parts = zip(self.blocks, self.link.to_blocks(values, covariance), self.shares, strict=True)
        blocks = [sliced(series, at.values, tolerance * share**0.5, at.covariance) for series, at, share in parts]
        return replace(self, blocks=tuple(blocks))

    def is_finer_than(self, other: "Target") -> bool:
        return any(map(is_finer, self.blocks, other.blocks))

    def settled(
        self, top: Optimum, tolerance: float, climb: Callable[["Target", np.ndarray], Optimum], *, around: bool = True
    ) -> tuple["Target", Optimum]:
        """Slice time finely enough at a `top`, and whenever that takes new knots, `climb` on from there.

        Unless the slices must serve the points `around` the top too, they are checked at that alone.
        """
        target = self
        for _ in range(MOST_RESLICINGS):
            if not top.possible:
                return target, top
            finer = target.sliced(top.values, tolerance, top.geometry.covariance if around else None)
            if not finer.is_finer_than(target):
                return finer, top
            target = finer
            top = climb(target, top.values)
        return target.sliced(top.values, np.inf), top
