"""The leaping filter as an engine. It has values, and no score.

A pass is unbiased for the likelihood of the model as it leaps. The Monte Carlo error comes from the spread of
independent passes, and that of the leaps from passes that leap further, as in multilevel Monte Carlo.
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.series import Series
from pymc_frem.kernels.lanes import filling_lanes
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.engine import Engine, Look, Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation
from pymc_frem.likelihood.leaps.gaussian import GaussianFilter
from pymc_frem.likelihood.leaps.passes import FINENESS, FINEST, Leaps, Passes
from pymc_frem.likelihood.linear_noise import BROKEN

LEAP_SHARE = 0.5  # of the change with leaps twice as long, that is taken to be left; a third would be, at second order
_PASSES = 16  # at least; their spread then has an error of a fifth
_FIRST_PARTICLES, _MOST_PARTICLES = 256, 2**17
_STEADY = 1.0  # the variance of a pass's log that is aimed at, so that a few passes show their own error
_WILD = 1.5  # and that from which they do not
_WILDEST = 4.0  # the variance of a pass that is assumed if a few could not bound it
_PLAIN = 4.0  # standard errors, or units of log-likelihood if that is more, between two lengths of leaps
_FINER_COST = 2.0  # of leaps that are half as long
_MOST_TOP_UP = 3.0  # the factor up to which passes are added, rather than made anew with more particles
_USUAL_FINENESS = 1.25  # squared, for each unit of error that it leaves in a log-likelihood
_MOST_GROWTH = 64.0
_MARGIN = 1.3  # on the particles that a noisy estimate of the variance asks for
_MOST_ROUNDS = 16
_SEARCH_WORK = 2e7  # after which no more particles are tried on a row that none has given
_LEAST_BUDGET = 1e10  # in events: about half a minute on two cores
_BUDGET_PARTICLES = 7e5  # passes of one particle that the default budget affords
_MOST_BUDGET = 2e11
_EXTENSION = 3.0  # of the default budget, for a fit that has not come near enough to its top


def leap_budget(cost: float) -> float:
    """Return the default budget, if a particle's pass through the data takes this much work."""
    return float(np.clip(_BUDGET_PARTICLES * cost, _LEAST_BUDGET, _MOST_BUDGET))


@dataclass(frozen=True)
class Leapt(Evaluation):
    steps: ByInterval
    passes: Passes
    log_variance: np.ndarray  # (pieces,) of one pass
    leap_error: float = 0.0

    @property
    def truncation(self) -> float:  # type: ignore[override]
        return self.leap_error

    def particles_for(self, log_variance: float) -> int:
        """Return the particles with which the log of one pass through all the data would have this variance."""
        each = self.contributions.paths[0] / len(self.passes.work)
        return filling_lanes(each * min(self.count @ self.log_variance, _WILDEST * self.count.sum()) / log_variance)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    top = np.maximum(logs.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(np.exp(logs - top).mean(axis=0)))


class LeapingFilter(Engine):
    """The likelihood of a whole series. Without `max_events`, the budget is set by what the first passes cost."""

    highest = Order.VALUE

    def __init__(
        self, series: Series, seed: Seed, max_events: float | None = None, workers: Workers = IN_PLACE
    ) -> None:
        super().__init__(Budget(max_events or _LEAST_BUDGET))
        self.leaps = Leaps.of(series)
        self.gaussian = GaussianFilter(self.leaps)
        self.fineness = FINENESS
        self.cost = np.inf  # of a particle's pass, in the latest round
        self._seed = seed
        self._workers = workers
        self._by_default = max_events is None
        self._extension = 1.0
        self.particles = _FIRST_PARTICLES  # in each pass of an evaluation
        self._count = _PASSES
        self._runs = 0

    @property
    def exact(self) -> bool:
        return False

    def _next_seed(self) -> Seed:
        self._runs += 1
        return self._seed.child(self._runs)

    def passes(self, points: np.ndarray, particles: int, coarseness: float = 1.0, *, typical: bool = True) -> Passes:
        """Make a pass at each of the `points`, with leaps that are longer than usual by the `coarseness`.

        Points that are `typical` show what further passes will cost.
        """
        fineness = self.fineness * coarseness
        found = self.leaps.at(points, particles, fineness, self._next_seed(), self._workers, self.cost)
        self.budget.charge(found.work.sum(), int(found.work.sum()))
        if typical and coarseness == 1:
            self.cost = max(float(np.median(found.work)) / particles, 1.0)
            self.budget.allowed = self._extension * leap_budget(self.cost) if self._by_default else self.budget.allowed
        return found

    def extend(self, effort: float = 1.0) -> bool:
        """Raise the budget once, in proportion to the `effort`, unless the user has set it. Tell whether it rose."""
        if is_possible := self._by_default and self._extension == 1:
            self._extension = _EXTENSION * effort
            self.budget.allowed *= self._extension
        return is_possible

    def guide(self, logs: np.ndarray) -> np.ndarray:
        """Return the Gaussian filter's log-likelihood at some points (n, parameters), which are logs."""
        tasks = [(some,) for some in np.array_split(logs, min(len(logs), _PASSES))]
        misfits = np.concatenate(self._workers.map(self.gaussian.misfits, tasks, local=True))
        return np.where(misfits < BROKEN, -misfits, -np.inf)

    def _repeated(self, values: np.ndarray, count: int, coarseness: float = 1.0) -> Passes:
        found = self.passes(np.tile(values, (count, 1)), self.particles, coarseness)
        if (failed := np.flatnonzero(np.isnan(found.logp[:, 0]))).size and coarseness == 1:
            seed = self._seed.child(self._runs).child(int(failed[0]))
            self.leaps.once(values, self.particles, self.fineness, seed)  # the same pass, which now raises its error
        return found

    def _pooled(self, values: np.ndarray, found: Passes) -> Leapt:
        count = len(found.work)
        logp = np.nan_to_num(found.logp, nan=-np.inf, neginf=-np.inf)
        sequences = self.leaps.sequences
        so_far = np.hstack([part.cumsum(axis=1) for part in np.split(logp, sequences.first[1:-1], axis=1)])
        level = _log_mean(so_far)
        last = sequences.first[1:] - 1
        with np.errstate(invalid="ignore"):
            by_step = np.where(np.isin(np.arange(len(level)), sequences.first), level, np.diff(level, prepend=0.0))
            by_step = np.where(np.isnan(by_step), _log_mean(logp), by_step)  # after a row that no pass could give
            log_variance = np.nan_to_num(so_far[:, last].var(axis=0, ddof=1), nan=np.inf, posinf=np.inf)
            variance = np.nan_to_num(np.exp(so_far[:, last] - level[last]).var(axis=0, ddof=1))
            # The spread of a few lopsided passes usually looks smaller than it is. That of their logs does not.
            variance = np.maximum(variance, np.expm1(np.minimum(log_variance, _WILD))) / count
            step_variance = np.nan_to_num(np.exp(logp - _log_mean(logp)).var(axis=0, ddof=1)) / count
        paths = np.full(len(last), float(count * self.particles))
        work = np.full(len(last), found.work.sum() / len(last))
        unknown = np.full((len(last), len(values)), np.nan)
        firings = np.full((len(level), len(sequences.series.kinetics.lines)), np.nan)
        pieces = Contributions.exact(
            logp=level[last],
            firings=firings[last],
            expected=firings[last],
            score=unknown,
            complete=unknown,
            coupling=None,
        )
        pieces = replace(
            pieces, concentration=variance + 1 / paths, baseline=1 / paths, paths=paths, events=work, work=work
        )
        sizes = np.where(logp > -np.inf, 1 / found.concentration, 0.0).sum(axis=0)
        engine = np.full(len(level), "leaps")
        steps = ByInterval(
            sequences.rows,
            sequences.piece,
            engine,
            by_step,
            step_variance,
            paths[sequences.piece],
            sizes,
            0 * sizes,
            firings,
        )
        return Leapt(values, pieces, sequences.count, sequences.series.parameters, steps, found, log_variance)

    def evaluate(self, values: np.ndarray, order: Order = Order.VALUE) -> Leapt:
        return self._pooled(values, self._repeated(values, self._count))

    def _afforded(self, evaluation: Evaluation) -> float:
        """Return how many times the work of an evaluation is left, with a share kept for measuring the leaps."""
        return self.remaining / (evaluation.work * (1 + self.leaps.approximates))

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        growth = min(_MARGIN * float(loads.sum(axis=0).max()), _MOST_GROWTH, self._afforded(evaluation))
        if growth < _MARGIN:
            return 1.0
        effort = growth * self._count * self.particles
        self.particles = filling_lanes(min(effort / _PASSES, _MOST_PARTICLES))
        self._count = max(int(effort / self.particles), _PASSES)
        return growth

    def top_up(self, evaluation: Evaluation) -> Leapt:
        return self.evaluate(evaluation.values)

    def tighten(self, factor: float) -> bool:
        if is_possible := self.leaps.approximates and self.fineness > FINEST:
            self.fineness /= 2
        return is_possible

    def _improved(self, here: Leapt, tolerance: float) -> Leapt | None:
        """Add passes if those are steady and nearly enough, and otherwise particles. None means that it is done."""
        load = float(here.count**2 @ here.contributions.variance) / tolerance**2
        is_steady = here.log_variance.max() <= _WILD
        if (is_steady and load <= 1) or (not here.possible and here.work > _SEARCH_WORK):
            return None
        if is_steady and load <= _MOST_TOP_UP:
            if not (more := 2 * int(self._count * min(_MARGIN * load - 1, self._afforded(here)) / 2)):
                return None
            self._count += more
            parts = zip(here.passes, self._repeated(here.values, more), strict=True)
            return self._pooled(here.values, Passes(*map(np.concatenate, parts)))
        # The variance of a log falls in proportion to the particles, however large it is.
        load = max(here.count**2 @ here.log_variance / self._count / tolerance**2, here.log_variance.max() / _STEADY)
        return self.top_up(here) if self.grow(here, np.array([[max(load, _WILD)]])) > 1 else None

    def _is_astray(self, here: Leapt) -> bool:
        """Tell whether longer leaps plainly give other values, however wild the passes are."""
        passes = here.passes, self._repeated(here.values, _PASSES, 2.0)
        fine, coarse = (np.nan_to_num(found.logp, nan=-np.inf).clip(-1e100) @ self.leaps.weight for found in passes)
        noise = np.sqrt(fine.var() / len(fine) + coarse.var() / len(coarse))
        return bool(abs(fine.mean() - coarse.mean()) > _PLAIN * max(noise, 1.0))

    def _steadied(self, values: np.ndarray, tolerance: float) -> Leapt:
        here = self.evaluate(values)
        # Leaps that miss a precise measurement make the passes wild, and no number of particles would mend that.
        while self.leaps.approximates and here.log_variance.max() > _WILD and self._is_astray(here):
            if not (self._afforded(here) > _FINER_COST and self.tighten(0.5)):
                break
            here = self.evaluate(values)
        for _ in range(_MOST_ROUNDS):
            if (better := self._improved(here, tolerance)) is None:
                break
            here = better
        return here

    def _leap_error(self, here: Leapt, coarseness: float) -> float:
        coarse = self._pooled(here.values, self._repeated(here.values, self._count, coarseness))
        excess = (here.value - coarse.value) ** 2 - here.mcse**2 - coarse.mcse**2
        return LEAP_SHARE * 3 / (coarseness**2 - 1) * max(excess, 0.0) ** 0.5

    def sharpen(self, values: np.ndarray, tolerance: float, order: Order = Order.VALUE) -> Leapt:
        """Evaluate until the errors of the particles and of the leaps are within `tolerance` together."""
        # An error as large as the noise would go unseen, so the leaps begin so short that it is usually less.
        self.fineness = max(min(self.fineness, (_USUAL_FINENESS * tolerance) ** 0.5), FINEST)
        for _ in range(_MOST_ROUNDS):
            here = self._steadied(values, tolerance * (0.85 if self.leaps.approximates else 1.0))
            if not (here.possible and self.leaps.approximates):
                break
            # One longer leap could give the same value by chance, with the data on the other side of its forecast.
            here = replace(here, leap_error=max(self._leap_error(here, 2.0), self._leap_error(here, 4.0)))
            if here.error(True) <= tolerance or self.remaining < 3 * here.work or not self.tighten(0.5):
                break
        return here

    def score_of(self, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        values = evaluation.values
        if not (evaluation.possible and len(values)):
            return np.nan * values, np.nan * values
        steps = self.gaussian.steps(values)
        pairs = max(_PASSES // 2 // len(values), 3)
        moves = np.array([1, -1])[:, None, None] * np.diag(steps)
        points = np.tile(values * np.exp(moves).reshape(-1, len(values)), (pairs, 1))
        particles = filling_lanes(self.particles * _PASSES / len(points))  # so that it costs what the value did
        found = self.passes(points, particles)
        up, down = (found.logp @ self.leaps.weight).reshape(pairs, 2, -1).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            rise = (up - down).mean(axis=0)
            variance = (up - down).var(axis=0, ddof=1)
        known = np.isfinite(rise)
        # So few pairs show little of their own noise, which is nearly the same for every parameter.
        variance = np.maximum(variance, 2 * evaluation.mcse**2 * len(points))
        return np.where(known, rise, np.nan) / (2 * steps), np.sqrt(variance / pairs) / (2 * steps)

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        assert isinstance(evaluation, Leapt)
        sequences = self.leaps.sequences
        return replace(evaluation.steps.take(sequences.step), row=sequences.covered)

    def trouble(self, evaluation: Evaluation) -> str | None:
        assert isinstance(evaluation, Leapt)
        steps = evaluation.steps
        if not (lost := np.flatnonzero(steps.effective_size < 2 * len(evaluation.passes.work))).size:
            return None
        worst = lost[steps.logp[lost].argmin()]
        more = f" The same holds at {len(lost) - 1} more." * (len(lost) > 1)
        return (
            f"{'Hardly any' if evaluation.possible else 'No'} particle explains the measurement at "
            f"{self.leaps.series.describe(steps.row[worst])}.{more} Check that row, or give the noise room for it, as "
            "a negative binomial with an `offset` does."
        )

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        other = copy.copy(self)
        other.budget = self.budget.share(work)
        other._by_default = False
        other._seed = self._next_seed()
        other.particles = _FIRST_PARTICLES
        other._count = _PASSES
        return other
