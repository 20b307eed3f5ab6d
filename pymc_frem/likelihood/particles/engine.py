"""The likelihood of sequences with hidden or noisy counts, from independent runs of the particle filter.

The runs are pooled by their likelihoods, which keeps the estimate unbiased, and their spread gives every error.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers, split_into_tasks
from pymc_frem.data.sequences import Sequences
from pymc_frem.likelihood.bridges.proposals import Plan, Style
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Intervals
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.likelihood.monte_carlo import CAP_RAISE, MOST_CUT_OFF, MOST_HEADROOM, MonteCarlo
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass, Proposals, pilot, styles_for

_LEAST_RUNS, _ENOUGH_RUNS = 8, 32
_FIRST_PILOT = 256
_REPAIRS = 8  # reruns of a piece whose proposals failed; enough to raise its cap as far as it goes
_TASK_WORK = 4e6


@dataclass(frozen=True)
class Filtered(Evaluation):
    """Keeps the runs, a row each, and their reports (steps, 4)."""

    runs: Contributions
    piece: np.ndarray
    reports: tuple[np.ndarray, ...]

    @property
    def _weight(self) -> np.ndarray:
        total = np.where(self.contributions.found, self.contributions.logp, 0.0)
        return self.runs.paths / self.contributions.paths[self.piece] * np.exp(self.runs.logp - total[self.piece])

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        runs, contributions, piece = self.runs, self.contributions, self.piece
        off = runs.covariance - contributions.covariance[piece]
        change = (
            np.einsum("uak,ak->uk", off @ directions, directions)
            + ((runs.score - contributions.score[piece]) @ directions) ** 2
        )
        change -= (runs.complete - contributions.complete[piece]) @ directions**2
        loads = np.zeros((len(contributions), directions.shape[1]))
        np.add.at(loads, piece, 1.1 * (self._weight[:, None] * change) ** 2)
        return loads


def _filter_runs(
    aim: Proposals, plan: Plan, share: np.ndarray, jobs: list[tuple[int, float, Seed]], derivatives: bool
) -> list[np.ndarray]:
    """The arrays of the runs' terms, and last their reports end to end."""
    filter_pass, parameters = FilterPass(aim, derivatives=derivatives), len(aim.values)
    reactions = aim.endpoints.rates.shape[1]
    scalars, reports, overhead = np.zeros((len(jobs), 5)), [], plan.overhead
    means, covariance = np.zeros((len(jobs), reactions + 2 * parameters)), np.zeros((len(jobs), parameters, parameters))
    lower = np.tril_indices(parameters)
    for r, (piece, particles, seed) in enumerate(jobs):
        steps = slice(*filter_pass.sequences.first[piece : piece + 2])
        sizes = np.clip(np.ceil(particles * share[steps]), 16, MOST_PARTICLES).astype(int)
        report, cloud = filter_pass.run(plan, piece, sizes, seed)
        logp, events = report[:, 0].sum(), report[:, 2].sum()
        scalars[r] = logp, particles, events, events + sizes @ overhead[steps], report[:, 3].max()
        reports.append(report)
        if filter_pass.parameters and logp > -np.inf:
            alive = cloud.chance > 0
            chance, history = cloud.chance[alive], cloud.history[alive]
            means[r], covariance[r][lower] = np.split(chance @ history, [means.shape[1]])
            off = history[:, :parameters] - means[r, :parameters]
            covariance[r] += np.tril(covariance[r], -1).T + off.T * chance @ off
    (logp, paths, events, work, cut_off), one = scalars.T, np.ones(len(jobs))
    score, expected, complete = np.hsplit(means, [parameters, parameters + reactions])
    contributions = Contributions(
        logp,
        one,
        one,
        paths,
        events,
        work,
        cut_off,
        0 * expected,
        expected,
        score,
        complete,
        covariance,
        0 * covariance,
    )
    return [*contributions.arrays().values(), np.concatenate(reports)]


class ParticleFilter(MonteCarlo):
    """`paths` is a piece's particles over all its runs, at a step of average difficulty."""

    _learnt = ("style", "paths", "share", "least", "_cost", "_pilot", "_lost", "_aimed")

    def __init__(
        self, sequences: Sequences, seed: Seed, budget: float, workers: Workers = IN_PLACE, meeting: float | None = None
    ) -> None:
        self.sequences, self.linear_noise = sequences, LinearNoise(sequences)
        super().__init__(np.ones(len(sequences)), seed, budget, workers, meeting)

    def _forget(self) -> None:
        pieces, steps = len(self.count), len(self.sequences.rows)
        self.style = Style.uniform(steps, False, False, 1.0)
        self.share, self._lost = np.ones(steps), np.zeros(steps, bool)
        self.paths, self.least, self._cost, self._pilot = (
            np.zeros(pieces),
            np.ones(pieces),
            np.ones(pieces),
            np.zeros(pieces),
        )
        self._aimed: Proposals | None = None

    @property
    def cost(self) -> np.ndarray:
        return self._cost

    @property
    def aimed(self) -> Proposals:
        assert self._aimed is not None
        return self._aimed

    def aim(self, values: np.ndarray) -> None:
        if self._aimed is None or not np.array_equal(values, self._aimed.values):
            self._aimed = Proposals.at(self.linear_noise, values)
        sizes = np.clip(self.paths / 100, _FIRST_PILOT, 2**12)
        if (pieces := np.flatnonzero(sizes > 3 * self._pilot)).size:
            self._tune(pieces, int(sizes[pieces].max()))

    def evaluate(self, values: np.ndarray) -> Evaluation:
        self.aim(values)
        return self._mend(self._pool(values, *self._run(np.arange(len(self.count)), self.paths, _LEAST_RUNS)), 2)

    def _mend(self, here: Filtered, retunings: int) -> Filtered:
        """Rerun pieces with a higher cap if it cut paths off, and a few times with a larger pilot if they did badly."""
        for attempt in range(_REPAIRS):
            contributions, headroom = here.contributions, self.style.headroom
            capped = (contributions.cut_off > MOST_CUT_OFF) & (headroom[self.sequences.first[:-1]] < MOST_HEADROOM)
            capped &= CAP_RAISE * contributions.work[capped].sum() < self.remaining
            rough = (contributions.effective_size < 2 * _LEAST_RUNS) | (contributions.variance > 0.3)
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
        steps, piece = self.intervals(evaluation), self.sequences.piece
        faults = (
            (
                ~(steps.logp > -np.inf),
                "No particle got through within the budget to",
                "It may be impossible, or just very unlikely",
            ),
            (
                evaluation.contributions.cut_off[piece] > MOST_CUT_OFF,
                "Paths were cut off by the cap on events around",
                "The likelihood may be too low by any amount",
            ),
            (steps.effective_size < 30, "Only a few particles carry all the weight at", "The errors are unreliable"),
        )
        for rows, fault, meaning in faults:
            if rows.any():
                return (
                    f"{fault} {self.sequences.describe(int(rows.argmax()))}. {meaning}. Check that row, `initial`, the "
                    "noise and the rates, raise `max_events`, or use the exact likelihood."
                )
        return None

    def intervals(self, evaluation: Evaluation) -> Intervals:
        assert isinstance(evaluation, Filtered)
        columns = []
        for p in range(len(self.count)):
            own = np.flatnonzero(evaluation.piece == p)
            reports, effort = np.array([evaluation.reports[r] for r in own]), evaluation.runs.paths[own]
            so_far = np.cumsum(reports[:, :, 0], axis=1) + np.log(effort / effort.sum())[:, None]
            pooled = np.logaddexp.reduce(so_far, axis=0)
            with np.errstate(invalid="ignore"):
                weight = np.exp(so_far - pooled)
                change = np.diff(weight, axis=1, prepend=(effort / effort.sum())[:, None])
                columns.append(
                    [np.diff(pooled, prepend=0.0), (change**2).sum(axis=0), (1 / reports[:, :, 1]).sum(axis=0)]
                )
        (logp, variance, size), piece = np.hstack(columns), self.sequences.piece
        firings = np.full((len(piece), len(self.linear_noise.kinetics.lines)), np.nan)
        return Intervals(
            piece, logp, variance, np.ceil(evaluation.contributions.paths[piece] * self.share), size, firings
        )

    def _tune(self, pieces: np.ndarray, size: int) -> None:
        """Choose each step's style and its share of the particles, and the fewest that a run may have."""
        piece, steps = self.sequences.piece, len(self.share)
        styles, seed = styles_for(steps, self.meeting, self.style.headroom), self._next_seed()
        groups = np.array_split(pieces, min(len(pieces), 8))
        tasks = [(self.aimed, styles, group, size, self.remaining / 4 / len(groups), seed) for group in groups]
        best, variance, cost, events, work = np.concatenate(self.workers.map(pilot, tasks)).T
        self.events, self.work = self.events + int(events.sum()), self.work + work.sum()
        rows = np.flatnonzero(np.isin(piece, pieces))
        self.style = self.style.put(rows, Style.stack(styles).take(best.astype(int) * steps + rows))
        self._lost[rows], variance = variance == np.inf, np.clip(variance, 1.0, MOST_PARTICLES)

        def total(array: np.ndarray) -> np.ndarray:
            return np.bincount(piece[rows], array, len(self.count))

        share = np.sqrt(variance / cost)
        self.share[rows] = share = share * total(cost)[piece[rows]] / total(share * cost)[piece[rows]]
        hardest = np.zeros(len(self.count))
        np.maximum.at(hardest, piece[rows], variance / share)
        # A run's log-likelihood should vary by less than 1, and no step rest on a handful of particles.
        self.least[pieces] = np.maximum(total(variance / share), 10 * hardest)[pieces]
        self._cost[pieces], self._pilot[pieces] = total(cost * share)[pieces], size
        affordable = max(self.remaining, 0.0) / 4 / (self.least @ self._cost * _LEAST_RUNS)
        self.least[pieces] = np.maximum(self.least[pieces] * min(1.0, affordable), 16.0)
        self.paths[pieces] = np.maximum(self.paths, np.ceil(_LEAST_RUNS * self.least))[pieces]

    def _run(
        self, pieces: np.ndarray, paths: np.ndarray, least_runs: int
    ) -> tuple[Contributions, np.ndarray, list[np.ndarray]]:
        cells = np.maximum(6 * self.aimed.shapes[:, :, 2], 1.0).prod(axis=1)
        largest = np.clip(10 * np.maximum.reduceat(cells, self.sequences.first[:-1]), 2**12, 2**16)
        # Large runs merge more histories, but many runs give better errors, and small ones stay in the cache.
        size = np.maximum(
            self.least[pieces],
            np.minimum(self.paths[pieces] / _ENOUGH_RUNS, np.maximum(largest, 4 * self.least)[pieces]),
        )
        runs = np.maximum(np.round(paths / size), least_runs).astype(int)
        piece, sizes, seed = np.repeat(pieces, runs), np.repeat(np.ceil(paths / runs), runs), self._next_seed()
        jobs = [(p, size, seed.child(r)) for r, (p, size) in enumerate(zip(piece.tolist(), sizes, strict=True))]
        plan, groups = self.aimed.plan(self.style), split_into_tasks(sizes * self._cost[piece] / _TASK_WORK)
        tasks = [(self.aimed, plan, self.share, [jobs[r] for r in group], True) for group in groups]
        answers = self.workers.map_kept(
            _filter_runs, tasks, [seed, self.aimed.values, piece, sizes, [len(group) for group in groups], self.share]
        )
        contributions, reports = (
            Contributions.stack([Contributions(*sums[:-1]) for sums in answers]),
            np.vstack([sums[-1] for sums in answers]),
        )
        self._charge(contributions)
        return contributions, piece, np.split(reports, np.cumsum(np.diff(self.sequences.first)[piece])[:-1])

    def _extend(
        self, old: Filtered, kept: np.ndarray, runs: Contributions, piece: np.ndarray, reports: list[np.ndarray]
    ) -> Filtered:
        earlier = [report for report, keep in zip(old.reports, kept, strict=True) if keep]
        return self._pool(
            old.values,
            Contributions.stack([old.runs.take(kept), runs]),
            np.append(old.piece[kept], piece),
            earlier + reports,
        )

    def _pool(self, values: np.ndarray, runs: Contributions, piece: np.ndarray, reports: list[np.ndarray]) -> Filtered:
        here = Filtered(values, runs.pooled(piece), self.count, runs, piece, tuple(reports))
        contributions, number = here.contributions, np.bincount(piece)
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
