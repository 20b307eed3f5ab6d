"""The paper's E-step (its sections 4.2 and 5): untilted paths, doubled until the means are steady.

Where exact joins are scarce, halves that end near each other are joined by an Epanechnikov kernel. That has a bias,
so it only ever steers: reported likelihoods and errors come from exact joins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_frem._interrupts import halt_flag, stop_if_abandoned
from pymc_frem._workers import Seed
from pymc_frem.kernels.bridges import join
from pymc_frem.kernels.bridges.banks import segment_key
from pymc_frem.kernels.ssa import NO_JOURNAL, advance
from pymc_frem.likelihood.bridges.banks import Bank, batches, draw_bank, log_weights, record_rows
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients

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


def _distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, and which of them each row is. This is several times faster than `np.unique`."""
    order = np.lexsort(states.T)
    cell = np.empty(len(states), np.int64)
    new = np.append(True, np.diff(states[order], axis=0).any(axis=1))
    cell[order] = np.cumsum(new) - 1
    return states[order[new]], cell


def _equal(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the positions in `left` and in `right` of every pair of equal labels."""
    order = np.argsort(right, kind="stable")
    low = np.searchsorted(right[order], left)
    high = np.searchsorted(right[order], left, "right")
    offset = np.repeat(high - np.cumsum(high - low), high - low)
    return np.repeat(np.arange(len(left)), high - low), order[offset + np.arange(len(offset))]


def kernel_pairs(ahead: np.ndarray, behind: np.ndarray, matrix: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
    """List the rows and the weight of each pair within the kernel's reach, which shrinks until at most `most` are."""
    from scipy.spatial import cKDTree

    # Counts repeat, so the trees hold each state once. A tree never lists the 3^d boxes around a point.
    (here, cell), (there, other) = (_distinct(states) for states in (ahead, behind))
    here, there = ((states - ahead[0]) @ matrix for states in (here, there))
    trees = cKDTree(here), cKDTree(there)
    reach = 1.0
    sizes = np.bincount(cell), np.bincount(other)
    for _ in range(60):
        if trees[0].count_neighbors(trees[1], reach, p=np.inf, weights=sizes) <= most:
            break
        reach /= 1.5
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, p=np.inf, output_type="ndarray")
    near, far = (pairs[name][pairs["v"] < reach * (1 - 1e-9)] for name in "ij")
    pair, first = _equal(near, cell)
    kept, second = _equal(far[pair], other)
    closeness = (0.75 * (1.0 - ((here[near] - there[far]) / reach) ** 2)).prod(axis=1)
    return first[kept], second, closeness[pair[kept]]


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


def exact_pairs(states: np.ndarray, split: int, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the forward and the reverse row of each pair that meets. Rows before `split` are forward ones."""
    cell = np.empty(len(states), np.int32)
    join.label(states.T.copy(), log_weight, split, cell)
    ahead = np.flatnonzero(cell[:split] >= 0)
    behind = split + np.flatnonzero(cell[split:] >= 0)
    first, second = _equal(cell[ahead], cell[behind])
    return ahead[first], behind[second]


def scarce_join(
    states: np.ndarray, split: int, log_weight: np.ndarray, values: np.ndarray, seed: Seed
) -> Joined | None:
    """Join halves of which few meet exactly. Rows before `split` are forward ones; `values` add over a bridge."""
    first, second = exact_pairs(states, split, log_weight)
    whole = log_weight > -np.inf
    ahead = np.flatnonzero(whole[:split])
    behind = split + np.flatnonzero(whole[split:])
    if len(first) >= _SCARCE * split:
        closeness = np.ones(len(first))
    elif ahead.size and behind.size and np.ptp(states[whole], axis=0).any():
        first, second, closeness = kernel_pairs(
            states[ahead], states[behind], transform(states[whole], split), 2 * split
        )
        first, second = ahead[first], behind[second]
    else:
        return None
    pair_weight = log_weight[first] + log_weight[second] + np.log(closeness)
    return pair_join(first, second, pair_weight, values, seed) if len(first) else None


def _halves(kinetics: Kinetics, plan: Plan, numbers: np.ndarray, key: np.uint64) -> tuple[np.ndarray, np.ndarray, int]:
    """Simulate the paths of one transition with these `numbers`, and keep all halves, where a bank drops the unmatched.

    Returns their last states and their records, both (:, 2, paths), and the events.
    """
    paths = len(numbers)
    events = 0
    ahead, segments, _ = plan.layout[0]
    states = np.repeat(plan.ends[0].T, paths, axis=1)
    record = np.zeros((record_rows(kinetics, plan), 2 * paths))
    for k, part in enumerate(plan.slices[0, :segments].tolist()):
        side = int(k >= ahead)
        rows = record[2 * kinetics.channels * part :]
        laws = [direction._replace(inner=plan.inner[0, part]) for direction in (kinetics.forward, kinetics.reverse)]
        segment = bool(side), plan.rates[0, k], plan.length[0, k], np.uint64(segment_key(key, k)), numbers, plan.most[0]
        fired = advance(laws[0], laws[side], *segment, states, rows, side * paths, NO_JOURNAL, halt_flag())
        if fired < 0:
            origin = f"which can be reached from {kinetics.describe(plan.ends[0, 0])}"
            kinetics.refuse_state(states[:, side * paths - 1 - fired], origin, plan.inner[0])
        events += fired
    return states.reshape(-1, 2, paths), record.reshape(-1, 2, paths), events


def _totals(coefficients: Coefficients) -> np.ndarray:
    """How a record adds up to each reaction's R and then its c F, whose errors are watched: (u, rows, 2J)."""
    j = np.arange(coefficients.reactions)
    totals = np.zeros((*coefficients.length.shape, 2, len(coefficients.channels.owner), 2, coefficients.reactions))
    totals[:, :, 0, j, 0, j] = 1.0
    totals[:, :, 1, j, 1, j] = coefficients.value[..., j]
    return totals.reshape(len(coefficients), -1, 2 * coefficients.reactions)


def _is_scarce(joins: Any, paths: Any) -> Any:
    return joins < np.maximum(_SCARCE * paths, _FEW_JOINS)


def _is_done(mean: np.ndarray, error: np.ndarray, size: Any, paths: Any, events: Any, cv: float) -> Any:
    """Tell whether the doubling ends, for one transition or for an array of them."""
    last = (2 * paths > _MOST_PATHS) | (2 * events > _MOST_EVENTS) | ((size == 0) & (paths >= _HOPELESS_PATHS))
    # The floor of one firing ends the doubling for a reaction that hardly fires.
    return last | ((size >= _LEAST_SIZE) & (error <= cv * np.maximum(mean, 1.0)).all(axis=-1))


def _double_scarce(
    kinetics: Kinetics,
    plan: Plan,
    coefficients: Coefficients,
    paths: int,
    cv: float,
    key: np.uint64,
    seeds: Callable[[int], Seed],
) -> tuple[Joined, int, int]:
    """Double one transition's paths while its joins are scarce, simulating only the new ones.

    Returns the last estimate of the `_totals` and then of the record, with its paths and all events.
    """
    totals = _totals(coefficients)[0]
    watched = slice(totals.shape[1])
    states, record, events = _halves(kinetics, plan, np.arange(paths), key)
    while True:
        stop_if_abandoned()
        ends = states.reshape(-1, 2 * paths).T
        sums = record.reshape(-1, 2 * paths)
        log_weight = log_weights(sums, coefficients)
        values = np.hstack([sums[:-1].T @ totals, sums[:-1].T])
        unknown = np.full(values.shape[1], np.nan)
        joined = scarce_join(ends, paths, log_weight, values, seeds(paths)) or Joined(unknown, unknown, 0.0)
        done = _is_done(joined.mean[watched], joined.error[watched], joined.size, paths, events, cv)
        if done or not _is_scarce(len(exact_pairs(ends, paths, log_weight)[0]), paths):
            return joined, paths, events
        more = _halves(kinetics, plan, np.arange(paths, 2 * paths), key)
        states = np.dstack([states, more[0]])
        record = np.dstack([record, more[1]])
        paths = 2 * paths
        events = events + more[2]


def _joins(bank: Bank) -> np.ndarray:
    """Count the pairs that meet in each transition."""
    first, split, stop, cells = bank.bounds.T
    owner = np.repeat(np.arange(len(first)), stop - first)
    half = 2 * (bank.cell + (np.cumsum(cells) - cells)[owner]) + (np.arange(len(owner)) >= split[owner])
    pairs = np.bincount(half, minlength=2 * cells.sum()).reshape(-1, 2).prod(axis=1)
    return np.bincount(np.repeat(np.arange(len(first)), cells), pairs, len(first))


def expect(
    kinetics: Kinetics, plan: Plan, coefficients: Coefficients, paths: int, cv: float, seed: Seed
) -> tuple[np.ndarray, int]:
    """Return the mean record, E[R] and E[F], of each transition of a plain plan, and the events simulated.

    A row is NaN if too few halves met within the budget. A doubled bank begins with the paths of the one before, which
    count once.
    """
    keys = seed.keys(len(plan))
    rows = np.arange(len(plan))
    totals = _totals(coefficients)
    records = np.zeros(totals.shape[:2])
    means, errors = np.full((2, len(plan), totals.shape[2]), np.nan)
    size = np.zeros(len(plan))
    events = np.zeros(len(plan), np.int64)
    drawn = np.full(len(plan), paths)
    while rows.size:
        for batch in batches(kinetics, plan, drawn[rows], rows):
            stop_if_abandoned()
            some = rows[batch]
            bank = draw_bank(kinetics, plan.take(some), drawn[some], keys[some], keep=False)
            scalars, records[some], _, noise = bank.moments(coefficients.take(some), totals[some])
            means[some] = (records[some, None] @ totals[some])[:, 0]
            size[some] = (scalars[:, 0] > -np.inf) / np.maximum(bank.concentration(scalars), 1e-300)
            errors[some] = np.sqrt(np.diagonal(noise, axis1=1, axis2=2))
            events[some] = bank.events
            for u in some[_is_scarce(_joins(bank), drawn[some])].tolist():
                one = np.array([u])
                task = plan.take(one), coefficients.take(one), int(drawn[u]), cv, keys[u], partial(seed.child, u)
                joined, drawn[u], events[u] = _double_scarce(kinetics, *task)
                means[u], records[u] = np.split(joined.mean, [totals.shape[2]])
                errors[u] = joined.error[: totals.shape[2]]
                size[u] = joined.size
        rows = rows[~_is_done(means[rows], errors[rows], size[rows], drawn[rows], events[rows], cv)]
        drawn[rows] *= 2
    return np.where(size[:, None] >= _LEAST_SIZE, records, np.nan), int(events.sum())
