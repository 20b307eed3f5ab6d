"""Banks of half paths that meet. A bank is a smooth function of the rates, accurate near those it was drawn for.

A half path is kept as its firings R, its exposures F and its log-density under the proposal. From those its weight at
any rates c follows, as the factor exp(R . log c - c . F), so new rates need no new simulation.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._interrupts import halt_flag
from pymc_frem._workers import IN_PLACE, Seed, Workers, split_into_tasks
from pymc_frem.kernels.bridges import banks
from pymc_frem.likelihood.bridges.counted import Counted
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.likelihood.evaluation import Contributions
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients

_TASK_WORK = 4e6  # about a tenth of a second, so that Ctrl-C is answered and the cores stay level
_TASK_NUMBERS = 2**20  # floats in one task's records, 8 MB, which keeps memory low with many workers
_BLOCK = 2**14  # paths in one join by default; enough to find partners, and few enough to stay in the cache
_BLOCK_TIME = 25  # tasks' worth of work in the largest join, which Ctrl-C cannot stop
_BLOCK_MEMORY = 16  # and of memory


@dataclass(frozen=True)
class Bank:
    """The half paths that found a partner, for each transition of a plan. `kernels.bridges.banks` has the layout."""

    kinetics: Kinetics
    plan: Plan
    paths: np.ndarray
    events: np.ndarray
    capped: np.ndarray
    record: np.ndarray
    cell: np.ndarray
    number: np.ndarray
    bounds: np.ndarray

    def moments(self, coefficients: Coefficients, loading: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what `kernels.bridges.banks.weigh` finds: the scalars, the means, the covariance and the noise."""
        count, rows, sums = loading.shape
        scalars, means = np.zeros((count, 3)), np.zeros((count, rows))
        covariance, noise = np.zeros((2, count, sums, sums))
        halves = self.record, self.cell, self.bounds, self.plan.shooting, self.plan.most
        loading = np.array(loading, order="C")
        banks.weigh(*halves, coefficients.weighting, coefficients.counted, loading, scalars, means, covariance, noise)
        return scalars, means, covariance, noise

    def concentration(self, scalars: np.ndarray) -> np.ndarray:
        """One over the effective size. A kind of path too rare to have been drawn must not pass for no error at all."""
        return scalars[:, 1] + 2.0 * (self.plan.events > 0) / self.paths**2

    def weigh(self, coefficients: Coefficients, *, curvature: bool = True) -> Contributions:
        """Compute each transition's contribution to the likelihood at its `coefficients`.

        Their inner ones must be those with which the bank was drawn.
        """
        loading = coefficients.loading if curvature else np.empty((len(coefficients), len(self.record) - 1, 0))
        scalars, means, covariance, noise = self.moments(coefficients, loading)
        shooting = self.plan.shooting
        sums = coefficients.sums(means)
        size = loading.shape[2]
        logp = scalars[:, 0] - (2 - shooting) * np.log(self.paths)
        # Had every path that the cap stopped gone on to the end, they would have added this share of the probability.
        stopped = np.minimum(self.capped / self.paths * np.exp(np.minimum(-logp, 100.0)), 1.0)
        return Contributions(
            logp=logp,
            concentration=self.concentration(scalars),
            baseline=(2 - shooting) / self.paths,
            paths=self.paths,
            events=self.events,
            work=self.events + self.paths * self.plan.overhead,
            cut_off=np.maximum(scalars[:, 2], stopped),
            firings=sums.firings,
            expected=sums.expected,
            score=sums.score,
            complete=sums.complete,
            coupling=sums.coupling[:, :size, :size],
            covariance=covariance + sums.residual[:, :size, :size],
            noise=noise,
        )


def log_weights(record: np.ndarray, coefficients: Coefficients) -> np.ndarray:
    """Weigh the half paths of one interval, whose records are the columns."""
    return coefficients.weighting[0] @ record[:-1] + record[-1]


def record_rows(kinetics: Kinetics, plan: Plan) -> int:
    """The rows of a path's record: R and F for each channel and slice of time, and the log weight."""
    return 2 * kinetics.channels * plan.inner.shape[1] + 1


def counted_bridges(kinetics: Kinetics, plan: Plan) -> Counted:
    """Set up the bridges of a plan whose intervals are all counted."""
    return Counted(kinetics, plan.ends, plan.length[:, 0], plan.inner[:, 0], plan.rates[:, 0], plan.rates[:, 1])


def draw_bank(kinetics: Kinetics, plan: Plan, paths: np.ndarray, keys: np.ndarray, *, keep: bool = True) -> Bank:
    """Draw `paths` (u,) half paths in each direction. Only a bank to `keep` has its spare memory freed."""
    paths = paths.astype(np.int64)
    rows = 2 * int(paths.sum())
    record = np.empty((record_rows(kinetics, plan), rows))
    cell = np.empty(rows, np.int32)
    number = np.empty(rows, np.int64)
    bounds = np.zeros((len(plan), 4), np.int64)
    fault = np.empty(len(kinetics.species))
    events, capped = np.zeros((2, len(plan)), np.int64)
    used = 0
    if (met := np.flatnonzero(~plan.counted)).size:
        halves = plan if len(met) == len(plan) else plan.take(met)
        tallies = bounds[met], events[met], capped[met]
        failed = banks.draw(
            kinetics.forward, kinetics.reverse, kinetics.balanced, kinetics.factorial, kinetics.one_way,
            halves.ends, halves.rates, halves.length, halves.layout, halves.slices, halves.inner, halves.most,
            keys[met], paths[met], record, cell, number, *tallies, fault, halt_flag(),
        )  # fmt: skip
        if failed >= 0:
            place = f"which can be reached from {kinetics.describe(halves.ends[failed, 0])}"
            kinetics.refuse_state(fault, place, halves.inner[failed])
        bounds[met], events[met], capped[met] = tallies
        used = tallies[0][-1, 2]
    if (counted := np.flatnonzero(plan.counted)).size:
        bridges = counted_bridges(kinetics, plan.take(counted))
        for k, u in enumerate(counted.tolist()):
            size, events[u] = bridges.draw(k, keys[u], np.arange(paths[u]), record, used, number[used:])
            # As in shooting, all paths share one cell with the end point, which stands for the reverse half.
            end = used + size + bool(size)
            record[:, used + size : end] = 0.0
            cell[used:end] = 0
            number[used + size : end] = 0
            bounds[u] = used, used + size, end, bool(size)
            used = end
    if keep:
        record = record[:, :used].copy()
    return Bank(kinetics, plan, paths, events, capped, record, cell[:used], number[:used], bounds)


def batches(kinetics: Kinetics, plan: Plan, paths: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Split the positions in `rows` (of the plan) and `paths` into runs that make tasks of a handy size."""
    cost = (plan.events + plan.overhead)[rows] / _TASK_WORK
    size = paths * np.maximum(cost, 2 * record_rows(kinetics, plan) / _TASK_NUMBERS)
    return split_into_tasks(size)


def _draw_and_weigh(
    kinetics: Kinetics, plan: Plan, paths: np.ndarray, keys: np.ndarray, coefficients: Coefficients, curvature: bool
) -> list[np.ndarray]:
    """Do one task of a pass. It returns plain arrays, which a checkpoint can store."""
    bank = draw_bank(kinetics, plan, paths, keys, keep=False)
    return list(bank.weigh(coefficients, curvature=curvature).arrays().values())


def largest_block(kinetics: Kinetics, plan: Plan) -> np.ndarray:
    """Return the most paths that one join may hold, for the sake of memory and of Ctrl-C."""
    by_time = _BLOCK_TIME * _TASK_WORK / (plan.events + plan.overhead)
    return np.clip(
        by_time, 16, _BLOCK_MEMORY * _TASK_NUMBERS // (2 * record_rows(kinetics, plan) + 2 * len(kinetics.species) + 6)
    )


def run_pass(
    kinetics: Kinetics,
    plan: Plan,
    coefficients: Coefficients,
    paths: np.ndarray,
    seed: Seed,
    workers: Workers = IN_PLACE,
    *,
    block: np.ndarray | float = _BLOCK,
    curvature: bool = True,
) -> Contributions:
    """Estimate the contributions from about `paths` (u,) paths, joined in blocks of which only sums are kept."""
    blocks = np.ceil(paths / np.minimum(block, largest_block(kinetics, plan))).astype(np.int64)
    piece = np.repeat(np.arange(len(plan)), blocks)
    plan = replace(plan, inner=coefficients.inner)
    sizes = np.ceil(paths / blocks)[piece]
    keys = seed.keys(len(piece))
    tasks = [
        (kinetics, plan.take(piece[at]), sizes[at], keys[at], coefficients.take(piece[at]), curvature)
        for at in batches(kinetics, plan, sizes, piece)
    ]
    identity = seed, coefficients.value, sizes, piece, curvature, plan.ends, plan.rates, plan.most
    answers = workers.map_kept(_draw_and_weigh, tasks, identity)
    contributions = Contributions.stack([Contributions(*sums) for sums in answers])
    return contributions if len(piece) == len(plan) else contributions.pooled(piece)
