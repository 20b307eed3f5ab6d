"""Which pieces the Gaussian limit may take: those that are costly otherwise, while its errors stay small in all."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem.data.distributions import has_remainder
from pymc_frem.data.feasibility.conservation import lattice_steps
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.likelihood.costs import Costs, typical_firings
from pymc_frem.likelihood.limit.engine import Approximated, GaussianLimit
from pymc_frem.network.expression import names, parts

_LEAST_COUNT = 100.0  # below which no limit could hold
_LEAST_EVENTS = 100.0  # and none is worth trying
_OFTEN = 10.0  # firings from which a reaction spreads a count smoothly over the values that it can reach
_MOST_SPECIES = 40  # third cumulants cost as their cube
_SHARE = 0.7  # of the error allowed in the log-likelihood
_MOVED = 0.3  # in a log parameter, after which the limit is asked again for the pieces that are sampled
_FEWEST_PATHS = 3e3  # that a piece would need in a fit
TAKEN_BACK = 5e9  # and the events that such pieces may then cost


def _busy(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pieces in which the reactions that fire often can make every change.

    The squared error that their kurtosis makes is returned too.
    """
    kinetics = problem.series.kinetics
    jumps = kinetics.jumps[:, : kinetics.counted]
    firings = typical_firings(problem, values)[1]
    masks, which = np.unique(firings >= _OFTEN, axis=0, return_inverse=True)
    whole = lattice_steps(jumps[kinetics.forward.scale != 0])
    smooth = np.array([np.array_equal(lattice_steps(jumps[mask]), whole) for mask in masks])[which.ravel()]
    poor = ~(smooth & (firings.sum(axis=1) >= _LEAST_EVENTS)) & problem.intervals.schedule.length.any(axis=1)
    # Rare long jumps both ways would leave no skew by which to be noticed.
    kurtosis = (firings @ jumps**4.0 / np.maximum(firings @ jumps**2.0, 1e-100) ** 2).max(axis=1, initial=0.0)
    busy = (np.bincount(problem.piece, problem.intervals.duration) > 0) & (np.bincount(problem.piece, poor) == 0)
    return busy, np.bincount(problem.piece, np.minimum(kurtosis, 1e3) ** 2 / 24)


def _choose(costs: Costs, values: np.ndarray, wanted: np.ndarray, spent: float) -> tuple[np.ndarray, float]:
    """Choose among the `wanted` pieces, the most nearly normal first. Returns their mask, and the variance `spent`."""
    problem = costs.problem
    series = costs.problem.series
    chosen = np.zeros_like(wanted)
    largest = max([np.nanmax(series.values, initial=0.0), *(prior.mean for prior in series.initial.values())])
    if largest < _LEAST_COUNT or series.source._stationary or len(series.kinetics.species) > _MOST_SPECIES:
        return chosen, spent
    if any(map(has_remainder, series.initial.values())):  # the limit takes the first counts as independent
        return chosen, spent
    floored = {name for law in series.parameters.laws for p in parts(law) if p.function == "floor" for name in names(p)}
    if floored & set(series.kinetics.species):  # the limit would see one flat stair, and its checks would too
        return chosen, spent
    busy, kurtosis = _busy(problem, values)
    if not (wanted := wanted & busy).any() or not (wanted := wanted & ~costs.free_on_states(values)).any():
        return chosen, spent
    pieces = np.flatnonzero(wanted)
    count = problem.count[wanted]
    variance = count**2 * (GaussianLimit(problem.only(wanted)).roughness(values) + kurtosis[wanted])
    order = np.argsort(variance)
    taken = order[spent + np.cumsum(variance[order]) <= (_SHARE * costs.value_error) ** 2]
    chosen[pieces[taken]] = True
    return chosen, spent + variance[taken].sum()


@dataclass(frozen=True)
class Admitted:
    """The masks of the pieces that the Gaussian limit has, and of those that it may not have again."""

    pieces: np.ndarray
    barred: np.ndarray
    variance: float = 0.0  # that they add to the log-likelihood
    asked_at: np.ndarray | None = None

    def widened(self, costs: Costs, values: np.ndarray, wanted: np.ndarray) -> "Admitted":
        """Add those of the `wanted` pieces that suit, unless that was tried near these `values`."""
        tried = self.asked_at is not None and np.allclose(values, self.asked_at, _MOVED, 0.0)
        if tried or not (wanted := wanted & ~self.barred).any():
            return self
        more, variance = _choose(costs, values, wanted, self.variance)
        return replace(self, pieces=self.pieces | more, variance=variance, asked_at=values)

    def worst(self, problem: Problem, here: Approximated, information: np.ndarray, factor: float) -> np.ndarray:
        """Mark the pieces that hold all but this `factor` of the estimates' error, or none if paths are too costly."""
        pieces = np.flatnonzero(self.pieces)
        events = np.bincount(problem.piece, typical_firings(problem, here.values)[1].sum(axis=1))[pieces]
        harm = (here.errors @ np.linalg.pinv(information, 1e-15, hermitian=True) * here.errors).sum(axis=1)
        order = np.argsort(-harm / events)
        order = order[np.cumsum(events[order]) * _FEWEST_PATHS < TAKEN_BACK]
        enough = np.flatnonzero(np.cumsum(harm[order]) >= (1 - factor**2) * harm.sum())
        return np.isin(np.arange(len(self.pieces)), pieces[order[: enough[0] + 1 if enough.size else 0]])

    def without(self, pieces: np.ndarray) -> "Admitted":
        """Give up these `pieces` for good."""
        return replace(self, pieces=self.pieces & ~pieces, barred=self.barred | pieces)
