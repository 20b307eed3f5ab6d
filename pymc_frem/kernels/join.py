"""The exact join of forward and reverse half paths (the paper's section 2.3), in O(M) and without forming pairs.

Paths that end in one state share a cell. Given the cell the two halves are independent, so every sum over pairs is a
sum over cells of products of sums. Forward rows come first in every array here, and reverse rows after them.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import kernel
from pymc_frem.kernels.streams import STRIDE, mix


@kernel
def label(states: np.ndarray, log_weight: np.ndarray, split: int, cell: np.ndarray) -> int:
    """Number the states (n, species) that both halves reach, and return how many there are.

    `cell` (n,) receives each row's number, or -1 if the row has weight 0 or no partner.
    """
    n, d = states.shape
    size = 16
    while size < 2 * (n - split):
        size *= 2
    table = np.full(size, -1, np.int32)  # open addressing; a slot holds the first reverse row in its state
    number = np.full(n - split, -1, np.int32)
    cells = 0
    for turn in range(n):
        i = n - 1 - turn
        cell[i] = -1
        if not log_weight[i] > -math.inf:
            continue
        word = np.uint64(0)
        for s in range(d):
            word = (word + np.uint64(np.int64(states[i, s]))) * STRIDE
        slot = np.int64(mix(word) >> np.uint64(1)) & (size - 1)
        while table[slot] >= 0:
            same = True
            for s in range(d):
                same &= states[table[slot], s] == states[i, s]
            if same:
                break
            slot = (slot + 1) & (size - 1)
        if i >= split:
            if table[slot] < 0:
                table[slot] = i
            cell[i] = table[slot] - split
        elif table[slot] >= 0:
            if number[table[slot] - split] < 0:
                number[table[slot] - split] = cells
                cells += 1
            cell[i] = number[table[slot] - split]
    for i in range(split, n):
        if cell[i] >= 0:
            cell[i] = number[cell[i]]
    return cells


@kernel
def shares(
    cell: np.ndarray, split: int, cells: int, log_weight: np.ndarray, share: np.ndarray, mass: np.ndarray
) -> float:
    """The log of the summed weights of all pairs. Every row must have a cell.

    `mass` (cells,) receives each cell's part of that sum and `share` (n,) each row's. Each half's shares add up to 1.
    """
    top = np.full((2, cells), -math.inf)
    summed = np.zeros((2, cells))
    for i in range(cell.size):
        side = int(i >= split)
        top[side, cell[i]] = max(top[side, cell[i]], log_weight[i])
    peak = -math.inf
    for z in range(cells):
        peak = max(peak, top[0, z] + top[1, z])
    for i in range(cell.size):
        side = int(i >= split)
        share[i] = math.exp(log_weight[i] - top[side, cell[i]]) if log_weight[i] > -math.inf else 0.0
        summed[side, cell[i]] += share[i]
    if peak == -math.inf:
        return peak
    total = 0.0
    for z in range(cells):
        mass[z] = math.exp(top[0, z] + top[1, z] - peak) * summed[0, z] * summed[1, z]
        total += mass[z]
    for z in range(cells):
        mass[z] /= total
        for side in range(2):
            summed[side, z] = mass[z] / summed[side, z] if mass[z] > 0.0 else 0.0
    for i in range(cell.size):
        share[i] *= summed[int(i >= split), cell[i]]
    return peak + math.log(total)


@kernel
def concentration(cell: np.ndarray, split: int, share: np.ndarray, mass: np.ndarray, shooting: bool) -> float:
    """One over the effective sample size: the summed squared shares, less what both halves count twice.

    When `shooting`, the reverse half is the end point itself, which is not random.
    """
    squares = np.zeros((2, mass.size))
    for i in range(cell.size):
        squares[int(i >= split), cell[i]] += share[i] ** 2
    total = 0.0
    for z in range(mass.size):
        total += squares[0, z]
        if not shooting and mass[z] > 1e-100:
            total += squares[1, z] * (1.0 - squares[0, z] / mass[z] ** 2)
    return total


@kernel
def spread_of_sums(
    cell: np.ndarray,
    split: int,
    share: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
) -> None:
    """For `values` (n, m) that add over a bridge's halves: their covariance over bridges, and that of their estimated
    mean over repeated runs. Both (m, m) must hold zeros.
    """
    n, m = values.shape
    centre = np.zeros((2, mass.size, m))
    mean = np.zeros(m)
    for i in range(n):
        side, z = int(i >= split), cell[i]
        for a in range(m):
            centre[side, z, a] += share[i] * values[i, a]
    for z in range(mass.size):
        for a in range(m):
            mean[a] += centre[0, z, a] + centre[1, z, a]
            for side in range(2):
                centre[side, z, a] = centre[side, z, a] / mass[z] if mass[z] > 0.0 else 0.0
    u = np.empty(m)
    for i in range(n):
        other, z, part = int(i < split), cell[i], share[i]
        for a in range(m):
            u[a] = values[i, a] + centre[other, z, a] - mean[a]  # the mean over this row's partners
            for b in range(a + 1):
                term = part * u[a] * u[b]
                covariance[a, b] += term
                noise[a, b] += part * term
    for z in range(mass.size):  # both halves counted the spread between cells
        for a in range(m):
            u[a] = centre[0, z, a] + centre[1, z, a] - mean[a]
            for b in range(a + 1):
                covariance[a, b] -= mass[z] * u[a] * u[b]
    for a in range(m):
        for b in range(a):
            covariance[b, a], noise[b, a] = covariance[a, b], noise[a, b]
