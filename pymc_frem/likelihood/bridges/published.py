"""The paper's E-step (its sections 4.2 and 5): untilted paths, doubled until the means are steady.

Where exact joins are scarce, halves that end near each other are joined by an Epanechnikov kernel. That has a bias,
so it only ever steers: reported likelihoods and errors come from exact joins.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from pymc_frem._workers import Seed, stop_if_abandoned
from pymc_frem.kernels.bridges import join
from pymc_frem.kernels.bridges.banks import segment_key
from pymc_frem.kernels.ssa import NO_JOURNAL, advance
from pymc_frem.likelihood.bridges.banks import Bank, batches, draw_bank, log_weights
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.parameters import Coefficients

_SCARCE = 0.1  # the paper's gamma: with fewer exact joins than this for each path, use the kernel
_FEW_JOINS = 50  # fewer are bootstrapped
_REGULARISATION = 1.0  # the multiple of its diagonal that is added to a covariance, to keep it invertible
_MOST_PATHS, _MOST_EVENTS = 2**16, 3e7  # for one transition; the paper's doubling has no end of its own
_RESAMPLES = 200  # of the bootstrap, which give an error to about 5%
_LEAST_SIZE = 10  # effective bridges, below which a mean and its error are not believed
_HOPELESS_PATHS = _MOST_PATHS // 16  # with no bridge among so many, tilted paths are the cheaper way


@dataclass(frozen=True)
class Joined:
    """Estimated means over bridges, their Monte Carlo errors, and the effective number of bridges."""

    mean: np.ndarray
    error: np.ndarray
    size: float


def transform(states: np.ndarray, paths: int) -> np.ndarray:
    """Build the paper's H (species, k) in the k coordinates that vary freely: conservation laws fix the rest."""
    from scipy.linalg import qr

    centred = states - states.mean(axis=0)
    triangle, order = qr(centred, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    varying = order[: (pivots > 1e-9 * pivots[0]).sum()]
    d = len(varying)
    covariance = centred[:, varying].T @ centred[:, varying] / max(len(states) - 1, 1)
    spread, axes = np.linalg.eigh(covariance + _REGULARISATION * np.diag(np.diag(covariance)))
    ball = 3.0**d * math.pi ** (d / 2) / math.gamma(d / 2 + 1)  # the volume within three standard deviations
    matrix = np.zeros((states.shape[1], d))
    matrix[varying] = (paths / ball) ** (1 / max(d, 1)) * (axes / np.sqrt(spread)) @ axes.T
    return matrix


def kernel_pairs(ahead: np.ndarray, behind: np.ndarray, matrix: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
    """List the rows and the weight of each pair within the kernel's reach, which shrinks until at most `most` are."""
    from scipy.spatial import cKDTree

    ahead, behind = ((states - ahead[0]) @ matrix for states in (ahead, behind))
    trees, reach = (cKDTree(ahead), cKDTree(behind)), 1.0  # a tree never lists the 3^d boxes around a point
    for _ in range(60):
        if trees[0].count_neighbors(trees[1], reach, p=np.inf) <= most:
            break
        reach /= 1.5
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, p=np.inf, output_type="ndarray")
    first, second = (pairs[name][pairs["v"] < reach * (1 - 1e-9)] for name in "ij")
    return first, second, (0.75 * (1.0 - ((ahead[first] - behind[second]) / reach) ** 2)).prod(axis=1)


def pair_join(first: np.ndarray, second: np.ndarray, log_weight: np.ndarray, values: np.ndarray, seed: Seed) -> Joined:
    """Average `values` over the listed pairs of rows. Pairs that share a path are dependent, so errors go by path."""
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    sums = values[first] + values[second]
    mean = weight @ sums
    used, path = np.unique(np.concatenate([first, second]), return_inverse=True)
    share = np.bincount(path, np.tile(weight, 2))
    size = 1.0 / (share @ share - weight @ weight)
    if len(weight) < _FEW_JOINS:
        again = (
            seed.generator().poisson(size=(_RESAMPLES, len(used)))[:, path].reshape(_RESAMPLES, 2, -1).prod(axis=1)
            * weight
        )
        again = again[again.any(axis=1)]
        return Joined(mean, (again @ sums / again.sum(axis=1)[:, None]).std(axis=0), size)
    by_path = np.zeros((len(used), values.shape[1]))
    np.add.at(by_path, path, np.tile(weight[:, None] * (sums - mean), (2, 1)))
    return Joined(mean, np.sqrt((by_path**2).sum(axis=0)), size)


def scarce_join(
    states: np.ndarray, split: int, log_weight: np.ndarray, values: np.ndarray, seed: Seed
) -> Joined | None:
    """Join halves of which few meet exactly. Rows before `split` are forward ones; `values` add over a bridge."""
    cell = np.empty(len(states), np.int32)
    cells = join.label(states.T.copy(), log_weight, split, cell)
    halves = np.split(cell, [split])
    joins = np.prod([np.bincount(half[half >= 0], minlength=cells) for half in halves], axis=0).sum()
    whole = log_weight > -np.inf
    ahead, behind = np.flatnonzero(whole[:split]), split + np.flatnonzero(whole[split:])
    if joins >= _SCARCE * split:
        met = [np.flatnonzero(half >= 0) for half in halves]
        first, second = np.nonzero(halves[0][met[0], None] == halves[1][met[1]])
        first, second, closeness = met[0][first], split + met[1][second], np.ones(len(first))
    elif ahead.size and behind.size and np.ptp(states[whole], axis=0).any():
        first, second, closeness = kernel_pairs(
            states[ahead], states[behind], transform(states[whole], split), 2 * split
        )
        first, second = ahead[first], behind[second]
    else:
        return None
    pair_weight = log_weight[first] + log_weight[second] + np.log(closeness)
    return pair_join(first, second, pair_weight, values, seed) if len(first) else None


def _join_by_kernel(kinetics: Kinetics, plan: Plan, paths: int, key: np.uint64, seed: Seed) -> Joined | None:
    """Simulate one transition again for the kernel, which needs the halves without a partner that a bank drops."""
    rates, numbers = plan.rates[0, 0], np.arange(paths)
    states, record = np.repeat(plan.ends[0].T, paths, axis=1), np.zeros((2 * len(rates) + 1, 2 * paths))
    for side, moves in enumerate((kinetics.forward, kinetics.reverse)):
        segment = bool(side), rates, plan.length[0, side], np.uint64(segment_key(key, side)), numbers, plan.most[0]
        advance(kinetics.forward, moves, *segment, states, record, side * paths, NO_JOURNAL)
    values = record[:-1].T * np.append(np.ones(len(rates)), rates)
    return scarce_join(states.T, paths, log_weights(record, rates), values, seed)


def _joins(bank: Bank) -> np.ndarray:
    """Count the pairs that meet in each transition."""
    first, split, stop, cells = bank.bounds.T
    owner = np.repeat(np.arange(len(first)), stop - first)
    half = 2 * (bank.cell + (np.cumsum(cells) - cells)[owner]) + (np.arange(len(owner)) >= split[owner])
    pairs = np.bincount(half, minlength=2 * cells.sum()).reshape(-1, 2).prod(axis=1)
    return np.bincount(np.repeat(np.arange(len(first)), cells), pairs, len(first))


def expect(kinetics: Kinetics, plan: Plan, paths: int, cv: float, seed: Seed) -> tuple[np.ndarray, int]:
    """Return E[R] and c E[F], side by side, for each transition of a plain plan, and the events simulated.

    A row is NaN if too few halves met within the budget. A doubled bank begins with the paths of the one before, which
    count once.
    """
    rates, keys, rows = plan.rates[0, 0], seed.keys(len(plan)), np.arange(len(plan))
    means, errors = np.full((2, len(plan), 2 * len(rates)), np.nan)
    size, events = np.zeros(len(plan)), np.zeros(len(plan), np.int64)
    while rows.size:
        for batch in batches(kinetics, plan, np.full(len(rows), paths), rows):
            stop_if_abandoned()
            own = rows[batch]
            bank = draw_bank(kinetics, plan.take(own), np.full(len(own), paths), keys[own], keep=False)
            contributions = bank.weigh(Coefficients.plain(plan.rates[own, 0]), apart=True)
            means[own] = np.hstack([contributions.firings, contributions.expected])
            size[own] = contributions.effective_size
            errors[own], events[own] = np.sqrt(np.diagonal(contributions.noise, axis1=1, axis2=2)), bank.events
            for u in own[_joins(bank) < max(_SCARCE * paths, _FEW_JOINS)].tolist():
                joined = _join_by_kernel(kinetics, plan.take(np.array([u])), paths, keys[u], seed.child(u, paths))
                means[u], errors[u], size[u] = (np.nan, np.nan, 0.0) if joined is None else astuple(joined)
        last = (2 * paths > _MOST_PATHS) | (2 * events[rows] > _MOST_EVENTS)
        last |= (size[rows] == 0) & (paths >= _HOPELESS_PATHS)
        # The floor of one firing ends the doubling for a reaction that hardly fires.
        steady = (size[rows] >= _LEAST_SIZE) & (errors[rows] <= cv * np.maximum(means[rows], 1.0)).all(axis=1)
        rows, paths = rows[~(steady | last)], 2 * paths
    return np.where(size[:, None] >= _LEAST_SIZE, means, np.nan), int(events.sum())
