"""The paper's E-step for one interval (its sections 4.2 and 5): untilted paths, doubled until the means are steady.

Where exact joins are scarce, halves that end near each other are joined by an Epanechnikov kernel. That has a bias,
so it only ever steers: reported likelihoods and errors come from exact joins.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_frem._workers import Seed, stop_if_abandoned
from pymc_frem.kernels import join
from pymc_frem.kernels.ssa import NO_JOURNAL, advance
from pymc_frem.network.tables import Tables

_SCARCE = 0.1  # the paper's gamma: with fewer exact joins than this for each path, use the kernel
_FEW_JOINS = 50  # fewer are bootstrapped
_REGULARISATION = 1.0
_MOST_PATHS, _MOST_EVENTS = 2**16, 3e7


@dataclass(frozen=True)
class Joined:
    """Estimated means over bridges, their Monte Carlo errors, and the effective number of bridges."""

    mean: np.ndarray
    error: np.ndarray
    size: float


def exact_join(cell: np.ndarray, cells: int, split: int, log_weight: np.ndarray, values: np.ndarray) -> Joined:
    """Rows before `split` are forward halves, and `values` (n, m) add over a bridge. `cell` is from `join.label`."""
    kept = cell >= 0
    split, cell, values = int(kept[:split].sum()), cell[kept], values[kept]
    share, mass = np.empty(len(cell)), np.empty(cells)
    join.shares(cell, split, cells, log_weight[kept], share, mass)
    covariance, noise = np.zeros((2, values.shape[1], values.shape[1]))
    join.spread_of_sums(cell, split, share, mass, values.T.copy(), covariance, noise)
    size = 1.0 / join.concentration(cell, split, share, mass, False)
    return Joined(share @ values, np.sqrt(np.diag(noise)), size)


def transform(states: np.ndarray, paths: int) -> np.ndarray:
    """The paper's H (species, k), in the k coordinates that vary independently: a conservation law fixes the rest."""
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
    """The rows of each pair within the kernel's reach, and its weight. `matrix` expands until at most `most` are."""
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
    """Means over listed pairs of rows. Pairs that share a path are not independent, so errors go by path."""
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    sums = values[first] + values[second]
    mean = weight @ sums
    used, path = np.unique(np.concatenate([first, second]), return_inverse=True)
    share = np.bincount(path, np.tile(weight, 2))
    size = 1.0 / (share @ share - weight @ weight)
    if len(weight) < _FEW_JOINS:
        again = seed.generator().poisson(size=(200, len(used)))[:, path].reshape(200, 2, -1).prod(axis=1) * weight
        again = again[again.any(axis=1)]
        return Joined(mean, (again @ sums / again.sum(axis=1)[:, None]).std(axis=0), size)
    by_path = np.zeros((len(used), values.shape[1]))
    np.add.at(by_path, path, np.tile(weight[:, None] * (sums - mean), (2, 1)))
    return Joined(mean, np.sqrt((by_path**2).sum(axis=0)), size)


def _join(states: np.ndarray, split: int, log_weight: np.ndarray, values: np.ndarray, seed: Seed) -> Joined | None:
    cell = np.empty(len(states), np.int32)
    cells = join.label(states, log_weight, split, cell)
    halves = np.split(cell, [split])
    joins = np.prod([np.bincount(half[half >= 0], minlength=cells) for half in halves], axis=0).sum()
    whole = log_weight > -np.inf
    ahead, behind = np.flatnonzero(whole[:split]), split + np.flatnonzero(whole[split:])
    if joins >= max(_SCARCE * split, _FEW_JOINS):
        return exact_join(cell, cells, split, log_weight, values)
    if joins >= _SCARCE * split:
        first, second = np.nonzero((halves[0][:, None] == halves[1]) & (halves[1] >= 0))
        first, second, closeness = first, split + second, np.ones(len(first))
    elif ahead.size and behind.size and np.ptp(states[whole], axis=0).any():
        first, second, closeness = kernel_pairs(
            states[ahead], states[behind], transform(states[whole], split), 2 * split
        )
        first, second = ahead[first], behind[second]
    else:
        return None
    pair_weight = log_weight[first] + log_weight[second] + np.log(closeness)
    return pair_join(first, second, pair_weight, values, seed) if len(first) else None


def expect(
    tables: Tables,
    ends: np.ndarray,
    lengths: tuple[float, float],
    rates: np.ndarray,
    most: float,
    paths: int,
    cv: float,
    seed: Seed,
) -> tuple[np.ndarray | None, int]:
    """E[R] and c E[F] end to end, or None if too few halves met within the budget; and the events simulated."""
    J, events, keys = len(rates), 0, seed.keys(2)
    per_count = np.concatenate([np.log(np.where(rates > 0, rates, 1.0)), -rates, [1.0]])
    states, records = [np.empty((0, ends.shape[1]))] * 2, [np.empty((0, 2 * J + 1))] * 2
    while True:
        stop_if_abandoned()
        numbers = np.arange(len(states[0]), paths)
        for side, moves in enumerate((tables.forward, tables.reverse)):
            state, record = np.tile(ends[side], (len(numbers), 1)), np.zeros((len(numbers), 2 * J + 1))
            fired = advance(
                tables.forward,
                moves,
                bool(side),
                rates,
                lengths[side],
                keys[side],
                numbers,
                most,
                state,
                record,
                NO_JOURNAL,
            )
            if fired < 0:
                tables.refuse_state(state[-1 - fired], f"which can be reached from {tables.describe(ends[0])}")
            events += fired
            states[side], records[side] = np.vstack([states[side], state]), np.vstack([records[side], record])
        record = np.vstack(records)
        log_weight = record[:, :-1] @ per_count[:-1] + record[:, -1]
        joined = _join(
            np.vstack(states), paths, log_weight, record[:, :-1] * np.append(np.ones(J), rates), seed.child(paths)
        )
        usable = joined is not None and joined.size >= 10
        last = 2 * paths > _MOST_PATHS or 2 * events > _MOST_EVENTS
        # The floor of one firing ends the doubling for a reaction that hardly fires.
        if joined is not None and usable and (last or (joined.error <= cv * np.maximum(joined.mean, 1.0)).all()):
            return joined.mean, events
        if last or (joined is None and paths >= _MOST_PATHS // 16):
            return None, events
        paths *= 2
