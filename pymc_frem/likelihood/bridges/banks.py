"""Banks of half paths that meet. A bank is a smooth function of the rates, accurate near those it was drawn for.

A half path is kept as its firings R, its exposures F and its log-density under the proposal. From those its weight at
any rates c follows, as the factor exp(R . log c - c . F), so new rates need no new simulation.
"""

from dataclasses import dataclass

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers, split_into_tasks
from pymc_frem.kernels.bridges import banks
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.likelihood.evaluation import Contributions
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.parameters import Coefficients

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

    def weigh(self, coefficients: Coefficients, *, curvature: bool = True, apart: bool = False) -> Contributions:
        """Compute each transition's contribution to the likelihood at its `coefficients`.

        With `apart`, the `covariance` and `noise` are not the score's, but those of each R and then each -c F.
        """
        (count, reactions, parameters), shooting = coefficients.jacobian.shape, self.plan.shooting
        rates = np.array(coefficients.rates, float, order="C")
        loading = np.tile(np.eye(2 * reactions), (count, 1, 1)) if apart else np.tile(coefficients.jacobian, (1, 2, 1))
        sums = 2 * reactions if apart else parameters * curvature
        scalars, means = np.zeros((count, 3)), np.zeros((count, 2 * reactions))
        covariance, noise = np.zeros((2, count, sums, sums))
        halves = self.record, self.cell, self.bounds, shooting, self.plan.most
        banks.weigh(*halves, rates, loading, scalars, means, covariance, noise)
        firings, expected = means[:, :reactions], means[:, reactions:] * rates
        logp = scalars[:, 0] - (2 - shooting) * np.log(self.paths)
        # Had every path that the cap stopped gone on to the end, they would have added this share of the probability.
        stopped = np.minimum(self.capped / self.paths * np.exp(np.minimum(-logp, 100.0)), 1.0)
        return Contributions(
            logp=logp,
            # A kind of path too rare to have been drawn must not pass for no error at all.
            concentration=scalars[:, 1] + 2.0 * (self.plan.events > 0) / self.paths**2,
            baseline=(2 - shooting) / self.paths,
            paths=self.paths,
            events=self.events,
            work=self.events + self.paths * self.plan.overhead,
            cut_off=np.maximum(scalars[:, 2], stopped),
            firings=firings,
            expected=expected,
            score=coefficients.score(firings - expected),
            complete=coefficients.information(expected),
            covariance=covariance,
            noise=noise,
        )


def log_weights(record: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Weigh the half paths whose records are the columns. A reaction whose rate is 0 must not have fired."""
    return np.concatenate([np.log(np.where(rates > 0, rates, 1.0)), -rates]) @ record[:-1] + record[-1]


def draw_bank(kinetics: Kinetics, plan: Plan, paths: np.ndarray, keys: np.ndarray, *, keep: bool = True) -> Bank:
    """Draw `paths` (u,) half paths in each direction. Only a bank to `keep` has its spare memory freed."""
    paths = paths.astype(np.int64)
    rows = 2 * int(paths.sum())
    record = np.empty((2 * len(kinetics.lines) + 1, rows))
    cell, number = np.empty(rows, np.int32), np.empty(rows, np.int64)
    bounds, fault = np.zeros((len(plan), 4), np.int64), np.empty(len(kinetics.species))
    events, capped = np.zeros((2, len(plan)), np.int64)
    failed = banks.draw(
        kinetics.forward, kinetics.reverse, kinetics.balanced, kinetics.factorial, kinetics.one_way,
        plan.ends, plan.rates, plan.length, plan.layout, plan.most, keys, paths,
        record, cell, number, bounds, events, capped, fault,
    )  # fmt: skip
    if failed >= 0:
        kinetics.refuse_state(fault, f"which can be reached from {kinetics.describe(plan.ends[failed, 0])}")
    used = bounds[-1, 2]
    if keep:
        record = record[:, :used].copy()
    return Bank(kinetics, plan, paths, events, capped, record, cell[:used], number[:used], bounds)


def batches(kinetics: Kinetics, plan: Plan, paths: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Split the positions in `rows` (of the plan) and `paths` into runs that make tasks of a handy size."""
    cost = (plan.events + plan.overhead)[rows] / _TASK_WORK
    size = paths * np.maximum(cost, (4 * len(kinetics.lines) + 2) / _TASK_NUMBERS)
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
        by_time, 16, _BLOCK_MEMORY * _TASK_NUMBERS // (4 * len(kinetics.lines) + 2 * len(kinetics.species) + 8)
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
    sizes, keys = np.ceil(paths / blocks)[piece], seed.keys(len(piece))
    tasks = [
        (kinetics, plan.take(piece[at]), sizes[at], keys[at], coefficients.take(piece[at]), curvature)
        for at in batches(kinetics, plan, sizes, piece)
    ]
    identity = seed, coefficients.rates, sizes, piece, curvature, plan.ends, plan.rates, plan.most
    answers = workers.map_kept(_draw_and_weigh, tasks, identity)
    contributions = Contributions.stack([Contributions(*sums) for sums in answers])
    return contributions if len(piece) == len(plan) else contributions.pooled(piece)
