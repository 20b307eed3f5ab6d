"""What every engine returns: each piece's contribution to the likelihood, and their sum.

Derivatives are with respect to the logs of the parameters. On a whole path, reaction j fires R times and has the
exposure F, the integral of its law, so its score is R - c F (the paper's section 3.2). The score of the data is the
mean of that over bridges, and their information is that of whole paths less the covariance of that score (Louis 1982).
In shapes, u counts the pieces.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_frem._rows import Rows
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.network.laws.parameters import Parameters

_NEGLIGIBLE = 1e-4  # an error in a log-likelihood that is not worth reporting
ROUNDING = 1e-5  # of an exact engine's curvature or slope, in units of the complete information
_MANY_PIECES = 400  # beyond these, the error allowed in the log-likelihood grows with the data
_ROUGH_PATHS = 1000  # for each piece, in an evaluation that only shows the way
_RIDGE = 1e-10  # a share of the information that is lost in rounding

# in the variance of an estimated variance: a normal score would give 2, but firings have heavier tails
_TAIL_FACTOR = 3.0


def loglik_error(tolerance: float, pieces: float) -> float:
    """The error that a fit allows in its log-likelihood. Holding that of n terms fixed would cost n squared."""
    return 2 * tolerance * max(1.0, (pieces / _MANY_PIECES) ** 0.5)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric inverse root of a correlation matrix."""
    sizes, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(np.maximum(sizes, _RIDGE)) @ axes.T


class Rounding(NamedTuple):
    """What rounding may leave in a curvature and in a slope, in units of the complete information."""

    curvature: float = ROUNDING
    slope: float = ROUNDING


@dataclass(frozen=True)
class Contributions(Rows):
    """Each piece's part of the likelihood, a row each. One with no bridge has logp -inf and zeros elsewhere."""

    logp: np.ndarray
    concentration: np.ndarray  # one over the effective sample size; 0 if exact
    baseline: np.ndarray  # what that would be if all paths weighed the same
    paths: np.ndarray
    events: np.ndarray
    work: np.ndarray  # events, plus the cost of starting and joining the paths in the same unit
    cut_off: np.ndarray  # the share of the probability that a cap on events or the edge of a set may cut off
    firings: np.ndarray  # (u, reactions) E[R]
    expected: np.ndarray  # (u, reactions) c E[F]
    score: np.ndarray  # (u, parameters)
    complete: np.ndarray  # (u, parameters) the diagonal of the information that whole paths would hold
    coupling: np.ndarray  # (u, parameters, parameters) the rest of that, off the diagonal
    covariance: np.ndarray  # (u, parameters, parameters) of the complete-data score over bridges, plus `Sums.residual`
    noise: np.ndarray  # (u, parameters, parameters) of the estimated score, over runs

    @classmethod
    def exact(
        cls,
        *,
        logp: np.ndarray,
        firings: np.ndarray,
        expected: np.ndarray,
        score: np.ndarray,
        complete: np.ndarray,
        coupling: np.ndarray | None,
        cut_off: np.ndarray | None = None,
    ) -> "Contributions":
        """Make those of pieces for which nothing was simulated. What is None is 0, and so is the `covariance`."""
        none = np.zeros(len(logp))
        flat = np.broadcast_to(0.0, (*score.shape, score.shape[1]))
        cut_off = none if cut_off is None else cut_off
        coupling = flat if coupling is None else coupling
        return cls(
            logp, none, none, none, none, none, cut_off, firings, expected, score, complete, coupling, flat, flat
        )

    @property
    def found(self) -> np.ndarray:
        return self.logp > -np.inf

    @property
    def variance(self) -> np.ndarray:
        """The Monte Carlo variance of each piece's logp."""
        return np.maximum(self.concentration - self.baseline, 0.0)

    @property
    def bias(self) -> np.ndarray:
        """How far logp is too low on average: the log of an unbiased estimate falls short by half its variance."""
        return 0.5 * self.variance

    @property
    def effective_size(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.found, 1.0 / self.concentration, 0.0)

    def pooled(self, piece: np.ndarray) -> "Contributions":
        """Combine independent runs. `piece` says which piece each row estimates, and must name them all."""
        order = np.argsort(piece, kind="stable")
        runs = self.take(order)
        piece = piece[order]
        first = np.flatnonzero(np.diff(piece, prepend=-1))

        def total(array: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
            return np.add.reduceat(array if weight is None else (array.T * weight).T, first)

        paths = total(runs.paths)
        effort = runs.paths / paths[piece]
        top = np.maximum(np.maximum.reduceat(runs.logp, first), -1e300)
        weight = effort * np.exp(runs.logp - top[piece])
        summed = total(weight)
        weight /= np.maximum(summed, 1e-300)[piece]
        score = total(runs.score, weight)
        off = runs.score - score[piece]
        between = off[:, :, None] * off[:, None, :] if runs.noise.size else runs.noise
        with np.errstate(divide="ignore"):
            logp = top + np.log(summed)
        return Contributions(
            logp=logp,
            concentration=total(runs.concentration, weight**2),
            baseline=total(runs.baseline, effort**2),
            paths=paths,
            events=total(runs.events),
            work=total(runs.work),
            cut_off=np.minimum(total(runs.cut_off, np.where(runs.found, weight, effort)), 1.0),
            firings=total(runs.firings, weight),
            expected=total(runs.expected, weight),
            score=score,
            complete=total(runs.complete, weight),
            coupling=total(runs.coupling, weight),
            covariance=total(runs.covariance + between, weight),
            noise=total(runs.noise + between * runs.concentration[:, None, None], weight**2),
        )


@dataclass(frozen=True)
class ByInterval(Rows):
    """The likelihood with a row for each interval. In a sequence, logp is given the measurements before."""

    row: np.ndarray  # of the series, at the interval's end
    piece: np.ndarray
    engine: np.ndarray  # "states", "gaussian", "bridges" or "particles"
    logp: np.ndarray
    variance: np.ndarray
    paths: np.ndarray
    effective_size: np.ndarray
    cut_off: np.ndarray
    firings: np.ndarray

    @classmethod
    def exact(
        cls,
        row: np.ndarray,
        piece: np.ndarray,
        engine: str,
        logp: np.ndarray,
        firings: np.ndarray,
        cut_off: np.ndarray | float = 0.0,
    ) -> "ByInterval":
        """Make those for which nothing was simulated."""
        none = np.zeros(len(row))
        return cls(row, piece, np.full(len(row), engine), logp, none, none, none + np.inf, none + cut_off, firings)

    def for_data(self, problem: Problem, steps: np.ndarray | None = None) -> "ByInterval":
        """Turn the rows of a problem's `steps`, by default all, into those of the intervals that they stand for."""
        position = np.full(len(problem.rows) + 1, -1)  # the last is for an interval that is not the problem's
        position[np.arange(len(self)) if steps is None else steps] = np.arange(len(self))
        position = position[problem.step_of_interval]
        return replace(self.take(position[position >= 0]), row=problem.series.ends[position >= 0])

    def weighted(self, weight: np.ndarray) -> "ByInterval":
        """Count each interval's logp as often as its `weight` says, so that they add up to the total."""
        return replace(self, logp=self.logp * weight, variance=self.variance * weight**2)


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood around one point: the contributions, each counted as often as it occurs in the data."""

    values: np.ndarray  # (parameters,)
    contributions: Contributions
    count: np.ndarray  # (u,)
    parameters: Parameters
    impossible: bool = field(default=False, kw_only=True)  # a sampled piece is proved to be, because a rate is 0

    @property
    def possible(self) -> bool:
        """Whether every piece has a probability above 0, as far as the engine has found."""
        return bool(self.contributions.found.all())

    @property
    def ruled_out(self) -> bool:
        """Whether the data are shown to be impossible here. That simulated paths all missed them does not show it."""
        return self.impossible or bool((~self.contributions.found & (self.contributions.paths == 0)).any())

    @property
    def normal_limit(self) -> bool:
        """Whether some counts were taken as normal."""
        return False

    @property
    def solving_work(self) -> float:
        """The work of another evaluation nearby, in the state engine's units, or inf if that cannot be foreseen."""
        return np.inf

    @property
    def work(self) -> float:
        """The work of the simulated paths, in events."""
        return float(self.contributions.work.sum())

    @property
    def rough_cost(self) -> float:
        """What a rough evaluation here would cost, in events. It grows with the rates, and not with the precision."""
        return _ROUGH_PATHS * float((self.contributions.work / np.maximum(self.contributions.paths, 1)).sum())

    @cached_property
    def value(self) -> float:
        return float(self.count @ self.contributions.logp)

    @cached_property
    def bias(self) -> float:
        """How far `value` is too low on average. A fit's result and its profiles add it back."""
        return float(self.count @ self.contributions.bias)

    @cached_property
    def cut_off(self) -> float:
        """About the most by which `value` is too low because sets of states are finite."""
        return float(self.count @ (self.contributions.cut_off * (self.contributions.paths == 0)))

    @cached_property
    def truncation(self) -> float:
        """The same, with the error of taking counts as normal where an engine does."""
        return self.cut_off

    @property
    def score_truncation(self) -> np.ndarray:
        """About the most by which that changes the score."""
        return np.zeros(self.values.shape[-1])

    @property
    def rounding(self) -> Rounding:
        return Rounding()

    @property
    def sharp(self) -> bool:
        """Whether the counts are so large that a ridge may be thousands of times longer than it is wide."""
        return bool(self.rounding.curvature < ROUNDING / 10)

    @cached_property
    def mcse(self) -> float:
        return float(np.sqrt(self.count**2 @ self.contributions.variance))

    def error(self, loose: bool) -> float:
        """The error to report in `value`. It counts the `truncation` of sets that were allowed to be `loose`."""
        return float(np.hypot(self.mcse, self.truncation * (loose and self.truncation > _NEGLIGIBLE)))

    @cached_property
    def score(self) -> np.ndarray:
        return self.count @ self.contributions.score

    @cached_property
    def noise(self) -> np.ndarray:
        """The Monte Carlo covariance of the score."""
        return np.einsum("u,uab->ab", self.count**2, self.contributions.noise)

    @cached_property
    def complete(self) -> np.ndarray:
        """The information that whole paths would hold, a diagonal. For a rate it is the firings it predicts."""
        return self.count @ self.contributions.complete

    @property
    def noticeable(self) -> np.ndarray:
        """The same, as far as the data could notice it. Once a falling rate has next to none, it counts as 0."""
        return self.complete

    @cached_property
    def coupling(self) -> np.ndarray:
        """The rest of that information, which is 0 if each rate is a parameter."""
        return np.einsum("u,uab->ab", self.count, self.contributions.coupling)

    @cached_property
    def coupled(self) -> np.ndarray:
        """The mask of the parameters that shape a law, or share one with another."""
        return self.parameters.is_shape | self.coupling.any(axis=1)

    @property
    def correlation(self) -> np.ndarray:
        """That information with a diagonal of 1, and a little more so that it has an inverse."""
        root = np.sqrt(np.maximum(self.complete, 1e-300))
        return (1.0 + _RIDGE * self.coupled) * np.eye(len(root)) + self.coupling / root / root[:, None]

    @cached_property
    def whitening(self) -> np.ndarray:
        """Directions (parameters, parameters) that whole paths would estimate independently, with variance 1."""
        return inverse_root(self.correlation) / np.sqrt(np.maximum(self.complete, _RIDGE))[:, None]

    @cached_property
    def offsets(self) -> np.ndarray:
        """For each rate or intercept, the change in its log that does the same as a unit in each other log."""
        parameters = self.parameters
        sizes = parameters.is_rate | parameters.is_real & (np.abs(parameters.levers) > 1e-3).any(axis=0)
        return self.coupling * sizes[:, None] / np.maximum(self.complete, 1e-300)[:, None]

    def size_of(self, changes: np.ndarray) -> np.ndarray:
        """The largest effect of each of some `changes` (parameters, k) in the logs.

        For a rate that is the net change in its law, since an effect of a covariate far from 0 may undo most of it.
        """
        if self.coupled.any():
            # Two rates that make up for each other have both moved, however little the likelihood shows it.
            changes = changes + (self.offsets * ~self.parameters.is_rate) @ changes
        return np.abs(changes).max(axis=0, initial=1e-300)

    @cached_property
    def missing(self) -> np.ndarray:
        """The information lost between the observations.

        A sample's covariance falls short by that of its own mean. Along a weak direction that is no small part of what
        is left, so it is added back.
        """
        return np.einsum("u,uab->ab", self.count, self.contributions.covariance + self.contributions.noise)

    @property
    def information(self) -> np.ndarray:
        """The observed information, by Louis's identity."""
        return np.diag(self.complete) + self.coupling - self.missing

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        """Each piece's part (u, k) of the Monte Carlo variance of the information along the k `directions`."""
        spread, noise = (
            np.einsum("uak,ak->uk", matrices @ directions, directions)
            for matrices in (self.contributions.covariance, self.contributions.noise)
        )
        return _TAIL_FACTOR * self.count[:, None] ** 2 * np.abs(spread * noise)
