"""What paths and states are predicted to cost for each piece of the data, in the units of the state engine's work.

Only rough ratios matter here, since the choice of engine is corrected as a fit goes. Nothing is timed, so that a seed
fixes the choice on every machine.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.evaluation import inverse_root, loglik_error
from pymc_frem.likelihood.linear_noise import LinearNoise

_EVENT = 1.2  # an event of a network with J reactions takes this times J + 2 of the state engine's units
_PATH = 15.0  # events that starting and joining a pair of half paths is worth
_SLICE = 8.0  # and each further slice of time
_EFFICIENCY = 0.15  # the effective bridges that a path usually gives
_FILTER = 2.0  # how much costlier a step of the particle filter is than a transition
_COUNTERS = 5.0  # how much costlier states are if changes are measured: all pass the gates, and sets soon go stale
_FAVOUR = 1.5  # for states, which leave no noise and need no luck
_FREE = 5e8  # the work, about a second and a half, that states may take in all without any comparison
_LEAST_LOOK = 0.1  # of the default budget; a small `max_events` is not meant to limit states
_SAMPLE = 100  # intervals from which the weakest direction is judged
_FEW_EVENTS = 30.0  # in a step; with fewer, trying its set is as cheap as predicting it
_TUBE = 7.0  # the width of a set in standard deviations of the bridges, on the low side


def typical_firings(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The likely counts (steps, 2, species) at both ends of each step, and `Kinetics.rough_firings` between them."""
    series = problem.series
    ends = series.values[np.column_stack([problem.rows - 1, problem.rows])]
    if problem.sequences is not None:
        ends[-len(problem.sequences.rows) :] = LinearNoise(problem.sequences).moments(values)[0]
    [coefficients] = problem.coefficients_by_lane(values[None, None])
    firings, slopes = series.kinetics.rough_firings(coefficients, ends + 0.05)
    return ends, firings.mean(axis=1), slopes


def least_state_work(problem: Problem, values: np.ndarray) -> np.ndarray:
    """A low guess at the work (pieces,) of one solution on states, which saves trying sets that are hopeless.

    A set is a tube around the bridges, whose variance is a quarter of that of free paths, or less if counts revert.
    """
    ends, firings, _ = typical_firings(problem, values)
    work = np.zeros(len(ends))
    jumps = problem.series.kinetics.jumps
    busy = np.flatnonzero(firings.sum(axis=1) > _FEW_EVENTS)
    ends = ends[busy]
    firings = np.minimum(firings[busy], 1e18)
    variance = (jumps.T * firings[:, None]) @ jumps / np.where(problem.filtered[busy], 1.5, 4.0)[:, None, None]
    shrink = np.sqrt(np.minimum(1.0, (ends.mean(axis=1) + 1) / (np.diagonal(variance, axis1=1, axis2=2) + 1e-9)))
    sizes, axes = np.linalg.eigh(variance * shrink[:, None] * shrink[:, :, None])
    widths = np.maximum(1.0, _TUBE * np.sqrt(np.abs(sizes)))
    length = np.linalg.norm(np.einsum("us,usk->uk", ends[:, 1] - ends[:, 0], axes) / widths, axis=1)
    states = widths.prod(axis=1) * (1 + length)
    events = firings.sum(axis=1)
    # The lesser of a sweep and a dense exponential.
    work[busy] = states * np.minimum(events * (1 + (firings > 0.1).sum(axis=1)), states**2 * np.log2(events))
    return np.bincount(problem.piece, work)


@dataclass(frozen=True)
class Costs:
    """`tolerance` is that of a fit, in standard errors, or if not `fitting` that of one log-likelihood."""

    problem: Problem
    tolerance: float
    fitting: bool = True
    budget: float = np.inf  # on the work of paths, if it is less than that of a whole fit

    def within(self, work: float) -> "Costs":
        """Return the costs for a look elsewhere that may spend so much `work`."""
        return replace(self, budget=max(work, _LEAST_LOOK * budget_for(self.problem.series)))

    @property
    def _solutions(self) -> float:
        """How many solutions the state engine makes: to grow its sets, for the chains, and for each Newton step."""
        series = self.problem.series
        count = 15.0 + 5.0 * np.ceil((len(series.parameters) + 1) / 3) if self.fitting else 12.0
        return count * (_COUNTERS if series.kinetics.counters.any() else 1.0)

    @property
    def value_error(self) -> float:
        """The error allowed in the log-likelihood."""
        return loglik_error(self.tolerance, self.problem.count.sum()) if self.fitting else self.tolerance

    def free_on_states(self, values: np.ndarray) -> np.ndarray:
        """Mark the pieces whose states may well be too cheap to be worth any comparison."""
        return least_state_work(self.problem, values) < _FREE / self._solutions / len(self.problem.count)

    def in_states(self, work: np.ndarray) -> np.ndarray:
        """The work of one solution on states that would cost as much as this much `work` of paths."""
        return _FAVOUR * work * _EVENT * (len(self.problem.series.kinetics.lines) + 2) / self._solutions

    def of_paths(self, values: np.ndarray, observed: float = 1.0) -> np.ndarray:
        """Return the events (pieces,) that paths would take, if so much of their information is `observed`."""
        problem = self.problem
        intervals = self.problem.count[self.problem.piece].sum()
        # The value's error adds up over the intervals. A weak direction magnifies that of the score, and of its slope.
        size = (
            min(intervals, 400.0) / (4 if self.fitting else 1)
            + self.fitting * (1 + 0.75 / (intervals * observed)) / observed
        )
        paths = max(size / self.tolerance**2, 100.0) / _EFFICIENCY
        events = typical_firings(problem, values)[1].sum(axis=1)
        return paths * np.bincount(
            problem.piece,
            (events + _PATH + _SLICE * (problem.intervals.slices - 1)) * np.where(problem.filtered, _FILTER, 1.0),
        )

    def allowance(self, values: np.ndarray, observed: float = 1.0) -> np.ndarray:
        """Return the work (pieces,) at which states cost as much as those paths."""
        problem = self.problem
        work = self.of_paths(values, observed)
        share = work / work.sum()
        return np.maximum(
            self.in_states(share * min(work.sum(), 1.5 * min(self.budget, budget_for(problem.series)))),
            _FREE / self._solutions * (share + 1 / len(share)) / 2,
        )

    def weakest(self, values: np.ndarray) -> float:
        """The least share of the information in whole paths that the data keep, by the linear noise approximation."""
        problem = self.problem
        whole = sequences_of(self.problem.series, direct=True)
        assert whole is not None
        sample = whole.sample(_SAMPLE)
        information = LinearNoise(sample).information(np.log(values))[2] * len(whole.rows) / len(sample.rows)
        _, firings, slopes = typical_firings(problem, values)
        complete = np.einsum(
            "u,uj,unja,unjb->ab", problem.count[problem.piece], firings / 2, slopes, slopes, optimize=True
        )
        complete += np.diag(np.maximum(np.diag(information - complete), 0.0) + 1e-300)
        root = np.sqrt(np.diag(complete))
        whitening = inverse_root(complete / np.outer(root, root)) / root
        return float(np.clip(np.linalg.eigvalsh(whitening @ information @ whitening.T).min(), 1e-4, 1.0))
