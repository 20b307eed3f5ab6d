"""The likelihood of sequences with hidden or noisy counts, from independent runs of the particle filter.

The runs are pooled by their likelihoods, which keeps the estimate unbiased, and their spread gives every error.

A single run is in `passes`. Here a piece is a sequence, and a step is one of its intervals.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers, split_into_tasks
from pymc_frem.data.pieces.sequences import Sequences
from pymc_frem.likelihood.bridges.proposals import Plan, Style
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.engine import Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.likelihood.monte_carlo import CAP_RAISE, MOST_CUT_OFF, MOST_HEADROOM, MonteCarlo
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass, Proposals, pilot, styles_for

_LEAST_RUNS, _ENOUGH_RUNS = 8, 32  # for a rough spread between runs; and for one so good that runs grow instead
_FIRST_PILOT = 256  # particles for each style; a step that needs more gets them within the pilot
_REPAIRS = 8  # reruns of a piece whose proposals failed; enough to raise its cap as far as it goes
_TASK_WORK = 4e6  # about a tenth of a second, so that Ctrl-C is answered and the cores stay level
_FEWEST_PARTICLES = 16  # at any step, however easy its pilot found it
_SPREAD_MARGIN = 1.1  # a spread around the runs' own mean is a little too small
_PILOT_PARTS = 100  # a pilot gives each style one such part of a piece's particles
_LARGEST_PILOT = 2**12  # more particles would not change the choice
_RETUNINGS = 2  # larger pilots for a piece that did badly, in one evaluation
_ROUGH_VARIANCE = 0.3  # of a piece's pooled logp, at which a few runs carry it
_DOUBTFUL_SIZE = 30  # an effective size below which the user is warned
_HARDEST_SIZE = 10  # the effective size that a run should have at its hardest step
_RUN_SIZES = 2**12, 2**16  # bounds on the particles to which a run grows before more runs are made instead


@dataclass(frozen=True)
class Filtered(Evaluation):
    """An evaluation that keeps its runs: a row of `runs` for each, its `piece`, and its report (steps, 4)."""

    runs: Contributions
    piece: np.ndarray
    reports: tuple[np.ndarray, ...]

    @property
    def _weight(self) -> np.ndarray:
        """Each run's share of its piece's estimate."""
        total = np.where(self.contributions.found, self.contributions.logp, 0.0)
        return self.runs.paths / self.contributions.paths[self.piece] * np.exp(self.runs.logp - total[self.piece])

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        runs = self.runs
        contributions = self.contributions
        piece = self.piece
        off = runs.covariance - runs.coupling - (contributions.covariance - contributions.coupling)[piece]
        change = (
            np.einsum("uak,ak->uk", off @ directions, directions)
            + ((runs.score - contributions.score[piece]) @ directions) ** 2
        )
        change -= (runs.complete - contributions.complete[piece]) @ directions**2
        loads = np.zeros((len(contributions), directions.shape[1]))
        np.add.at(loads, piece, _SPREAD_MARGIN * ((self._weight * self.count[piece])[:, None] * change) ** 2)
        return loads


def _filter_runs(
    proposals: Proposals, plan: Plan, share: np.ndarray, jobs: list[tuple[int, float, Seed]], derivatives: bool
) -> list[np.ndarray]:
    """Run the `jobs` (piece, particles, seed). Return their contributions' arrays, then their reports stacked."""
    filter_pass = FilterPass(proposals, derivatives=derivatives)
    parameters = len(proposals.values)
    reactions = proposals.endpoints.rates.shape[1]
    scalars = np.zeros((len(jobs), 5))
    reports = []
    overhead = plan.overhead
    means = np.zeros((len(jobs), proposals.loading.shape[2]))
    covariance = np.zeros((len(jobs), parameters, parameters))
    lower = np.tril_indices(parameters)
    for r, (piece, particles, seed) in enumerate(jobs):
        steps = slice(*filter_pass.sequences.first[piece : piece + 2])
        sizes = np.clip(np.ceil(particles * share[steps]), _FEWEST_PARTICLES, MOST_PARTICLES).astype(int)
        report, cloud = filter_pass.run(plan, piece, sizes, seed)
        logp, events = report[:, 0].sum(), report[:, 2].sum()
        work = proposals.work(report[:, 2], sizes * overhead[steps], report[:, 4]).sum()
        scalars[r] = logp, particles, events, work, report[:, 3].max()
        reports.append(report[:, :4])  # as checkpoints hold them
        if filter_pass.parameters and logp > -np.inf:
            alive = cloud.chance > 0
            chance = cloud.chance[alive]
            history = cloud.history[alive]
            means[r], covariance[r][lower] = np.split(chance @ history, [means.shape[1]])
            off = history[:, :parameters] - means[r, :parameters]
            covariance[r] += np.tril(covariance[r], -1).T + off.T * chance @ off
    logp, paths, events, work, cut_off = scalars.T
    one = np.ones(len(jobs))
    score, expected, complete, more = np.hsplit(means, np.cumsum([parameters, reactions, parameters]))
    coupling, residual = np.zeros((2, *covariance.shape))
    for matrix, triangle in zip((coupling, residual), np.hsplit(more, 2) if more.size else (), strict=False):
        matrix[:, *lower] = matrix[:, *lower[::-1]] = triangle
    contributions = Contributions(
        logp=logp,
        concentration=one,
        baseline=one,
        paths=paths,
        events=events,
        work=work,
        cut_off=cut_off,
        firings=0 * expected,  # the filter does not count them
        expected=expected,
        score=score,
        complete=complete,
        coupling=coupling,
        covariance=covariance + residual,
        noise=0 * covariance,  # it comes from the spread between runs
    )
    return [*contributions.arrays().values(), np.concatenate(reports)]


class ParticleFilter(MonteCarlo):
    """The engine for sequences. It learns a style of proposal and a `share` of the particles for each step.

    `paths` is a piece's particles over all its runs, at a step of average difficulty, and `least` the fewest in one
    run.
    """

    def __init__(
        self,
        sequences: Sequences,
        seed: Seed,
        budget: Budget,
        workers: Workers = IN_PLACE,
        meeting: float | None = None,
    ) -> None:
        self.sequences = sequences
        self.linear_noise = LinearNoise(sequences)
        super().__init__(sequences.count, seed, budget, workers, meeting)

    def _forget(self) -> None:
        pieces = len(self.count)
        steps = len(self.sequences.rows)
        self.style = Style.uniform(steps, False, False, 1.0)
        self.share = np.ones(steps)
        self._lost = np.zeros(steps, bool)
        self.paths, self.least = np.zeros(pieces), np.ones(pieces)
        self._cost, self._pilot = np.ones(pieces), np.zeros(pieces)
        self._aimed: Proposals | None = None

    @property
    def cost(self) -> np.ndarray:
        return self._cost

    @property
    def aimed(self) -> Proposals:
        """The proposals that `aim` made last."""
        assert self._aimed is not None
        return self._aimed

    def aim(self, values: np.ndarray) -> None:
        if self._aimed is None or not np.array_equal(values, self._aimed.values):
            proposals = Proposals.at(self.linear_noise, values)
            self._refuse_too_fast(proposals.plan(self.style).events)
            self._aimed = proposals
        sizes = np.clip(self.paths / _PILOT_PARTS, _FIRST_PILOT, _LARGEST_PILOT)
        if (pieces := np.flatnonzero(sizes > 3 * self._pilot)).size:
            self._tune(pieces, int(sizes[pieces].max()))

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        self.aim(values)
        return self._mend(
            self._pool(values, *self._run(np.arange(len(self.count)), self.paths, _LEAST_RUNS)), _RETUNINGS
        )

    def _mend(self, here: Filtered, retunings: int) -> Filtered:
        """Rerun pieces with a higher cap if it cut paths off, and a few times with a larger pilot if they did badly."""
        for attempt in range(_REPAIRS):
            contributions = here.contributions
            headroom = self.style.headroom
            capped = (contributions.cut_off > MOST_CUT_OFF) & (headroom[self.sequences.first[:-1]] < MOST_HEADROOM)
            capped &= CAP_RAISE * contributions.work[capped].sum() < self.remaining
            rough = (contributions.effective_size < 2 * _LEAST_RUNS) | (contributions.variance > _ROUGH_VARIANCE)
            rough &= attempt < retunings and self.remaining > 0 and not self._lost.any()
            if not (poor := np.flatnonzero(capped | rough)).size:
                break
            self.style = replace(self.style, headroom=headroom * np.where(capped, CAP_RAISE, 1.0)[self.sequences.piece])
            self._tune(poor, int(self._pilot[poor].max() * (1 + rough.any())))
            here = self._extend(here, ~np.isin(here.piece, poor), *self._run(poor, self.paths[poor], _LEAST_RUNS))
        return here

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        assert isinstance(evaluation, Filtered)
        self.aim(evaluation.values)
        extra = self.paths - evaluation.contributions.paths
        if not (pieces := np.flatnonzero(extra >= 1)).size:
            return evaluation
        more = self._run(pieces, extra[pieces], 1)
        return self._mend(self._extend(evaluation, np.ones(len(evaluation.piece), bool), *more), 0)

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        return evaluation  # resampling makes runs at two points differ, even from one seed

    def trouble(self, evaluation: Evaluation) -> str | None:
        steps = self.steps(evaluation)
        piece = self.sequences.piece
        # A hard step takes particles from the others. If those then fail by chance, it is still the cause.
        failed = ~(steps.logp > -np.inf)
        thin = steps.effective_size < _DOUBTFUL_SIZE
        faults = (
            (
                failed & self._lost if (failed & self._lost).any() else failed,
                "No particle got through within the budget to",
                "It may be impossible, or just very unlikely",
            ),
            (
                evaluation.contributions.cut_off[piece] > MOST_CUT_OFF,
                "Paths were cut off by the cap on events around",
                "The likelihood may be too low by any amount",
            ),
            (
                thin & (self.share == self.share[thin].max(initial=0.0)),
                "Only a few particles carry all the weight at",
                "The errors are unreliable",
            ),
        )
        for rows, fault, meaning in faults:
            if rows.any():
                return (
                    f"{fault} {self.sequences.intervals.describe(int(rows.argmax()))}. {meaning}. Check that row, "
                    "`initial`, the noise and the rates, raise `max_events`, or use the exact likelihood."
                )
        return None

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        return replace(self.steps(evaluation).take(self.sequences.step), row=self.sequences.covered)

    def steps(self, evaluation: Evaluation) -> ByInterval:
        """As `intervals`, with one row for all those that a step stands for."""
        assert isinstance(evaluation, Filtered)
        columns = []
        for p in range(len(self.count)):
            runs = np.flatnonzero(evaluation.piece == p)
            reports = np.array([evaluation.reports[r] for r in runs])
            effort = evaluation.runs.paths[runs]
            so_far = np.cumsum(reports[:, :, 0], axis=1) + np.log(effort / effort.sum())[:, None]
            pooled = np.logaddexp.reduce(so_far, axis=0)
            with np.errstate(invalid="ignore"):
                weight = np.exp(so_far - pooled)
                change = np.diff(weight, axis=1, prepend=(effort / effort.sum())[:, None])
                columns.append(
                    [np.diff(pooled, prepend=0.0), (change**2).sum(axis=0), (1 / reports[:, :, 1]).sum(axis=0)]
                )
        logp, variance, size = np.hstack(columns)
        piece = self.sequences.piece
        firings = np.full((len(piece), len(self.linear_noise.kinetics.lines)), np.nan)
        whole = evaluation.contributions
        engine = np.full(len(piece), "particles")
        paths = np.ceil(whole.paths[piece] * self.share)
        cut_off = whole.cut_off[piece]
        return ByInterval(self.sequences.rows, piece, engine, logp, variance, paths, size, cut_off, firings)

    def _tune(self, pieces: np.ndarray, size: int) -> None:
        """Choose each step's style and its share of the particles, and the fewest that a run may have."""
        piece = self.sequences.piece
        steps = len(self.share)
        styles = styles_for(steps, self.meeting, self.style.headroom)
        seed = self._next_seed()
        groups = np.array_split(pieces, min(len(pieces), 8))
        tasks = [(self.aimed, styles, group, size, self.remaining / 4 / len(groups), seed) for group in groups]
        best, variance, cost, events, work = np.concatenate(self.workers.map(pilot, tasks)).T
        self.budget.charge(float(work.sum()), int(events.sum()))
        rows = np.flatnonzero(np.isin(piece, pieces))
        self.style = self.style.put(rows, Style.stack(styles).take(best.astype(int) * steps + rows))
        self._lost[rows] = variance == np.inf
        variance = np.clip(variance, 1.0, MOST_PARTICLES)

        def total(array: np.ndarray) -> np.ndarray:
            return np.bincount(piece[rows], array, len(self.count))

        share = np.sqrt(variance / cost)
        self.share[rows] = share = share * total(cost)[piece[rows]] / total(share * cost)[piece[rows]]
        hardest = np.zeros(len(self.count))
        np.maximum.at(hardest, piece[rows], variance / share)
        # A run's log-likelihood should vary by less than 1, and no step rest on a handful of particles.
        self.least[pieces] = np.maximum(total(variance / share), _HARDEST_SIZE * hardest)[pieces]
        self._cost[pieces] = total(cost * share)[pieces]
        self._pilot[pieces] = size
        affordable = max(self.remaining, 0.0) / 4 / (self.least @ self._cost * _LEAST_RUNS)
        self.least[pieces] = np.maximum(self.least[pieces] * min(1.0, affordable), _FEWEST_PARTICLES)
        self.paths[pieces] = np.maximum(self.paths, np.ceil(_LEAST_RUNS * self.least))[pieces]

    def _run(
        self, pieces: np.ndarray, paths: np.ndarray, least_runs: int
    ) -> tuple[Contributions, np.ndarray, list[np.ndarray]]:
        """Spend `paths` particles on the `pieces`. Return each run's contribution, its piece and its report."""
        cells = np.maximum(6 * self.aimed.shapes[:, :, 2], 1.0).prod(axis=1)
        largest = np.clip(10 * np.maximum.reduceat(cells, self.sequences.first[:-1]), *_RUN_SIZES)
        # Large runs merge more histories, but many runs give better errors, and small ones stay in the cache.
        size = np.maximum(
            self.least[pieces],
            np.minimum(self.paths[pieces] / _ENOUGH_RUNS, np.maximum(largest, 4 * self.least)[pieces]),
        )
        runs = np.maximum(np.round(paths / size), least_runs).astype(int)
        piece = np.repeat(pieces, runs)
        sizes = np.repeat(np.ceil(paths / runs), runs)
        seed = self._next_seed()
        jobs = [(p, size, seed.child(r)) for r, (p, size) in enumerate(zip(piece.tolist(), sizes, strict=True))]
        plan = self.aimed.plan(self.style)
        groups = split_into_tasks(sizes * self._cost[piece] / _TASK_WORK)
        tasks = [(self.aimed, plan, self.share, [jobs[r] for r in group], True) for group in groups]
        answers = self.workers.map_kept(
            _filter_runs, tasks, [seed, self.aimed.values, piece, sizes, [len(group) for group in groups], self.share]
        )
        contributions = Contributions.stack([Contributions(*sums[:-1]) for sums in answers])
        reports = np.vstack([sums[-1] for sums in answers])
        self._charge(contributions)
        return contributions, piece, np.split(reports, np.cumsum(np.diff(self.sequences.first)[piece])[:-1])

    def _extend(
        self, old: Filtered, kept: np.ndarray, runs: Contributions, piece: np.ndarray, reports: list[np.ndarray]
    ) -> Filtered:
        """Pool the `kept` runs of an evaluation with new ones."""
        earlier = [report for report, keep in zip(old.reports, kept, strict=True) if keep]
        return self._pool(
            old.values,
            Contributions.stack([old.runs.take(kept), runs]),
            np.append(old.piece[kept], piece),
            earlier + reports,
        )

    def _pool(self, values: np.ndarray, runs: Contributions, piece: np.ndarray, reports: list[np.ndarray]) -> Filtered:
        """Combine runs into an evaluation, whose errors come from the spread between them."""
        here = Filtered(
            values, runs.pooled(piece), self.count, self.sequences.series.parameters, runs, piece, tuple(reports)
        )
        contributions = here.contributions
        number = np.bincount(piece)
        variance = (
            np.bincount(piece, (here._weight - runs.paths / contributions.paths[piece]) ** 2) * number / (number - 1)
        )
        sizes = np.zeros(len(self.share))
        for p, report in zip(piece.tolist(), reports, strict=True):
            sizes[self.sequences.first[p] : self.sequences.first[p + 1]] += 1 / report[:, 1]
        concentration = 1 / np.maximum(np.minimum.reduceat(sizes, self.sequences.first[:-1]), 1e-300)
        noise = contributions.noise * (number / (number - 1))[:, None, None]
        return replace(
            here,
            contributions=replace(
                contributions, concentration=concentration, baseline=concentration - variance, noise=noise
            ),
        )
