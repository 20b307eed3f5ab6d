"""The exact join of forward and reverse half paths (the paper's section 2.3), in O(M) and without forming pairs.

Paths that end in one state share a cell. Given the cell the two halves are independent, so every sum over pairs is a
sum over cells of products of sums. Forward rows come first in every array here, and reverse rows from `split` on.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import inline, kernel
from pymc_frem.kernels.streams import stir
from pymc_frem.kernels.vectors import exponentiate, inner

_TILE = 512  # rows at a time, which stay in the cache through all pairs of values


@inline
def _half(cell: np.ndarray, split: int, i: int) -> np.uint64:
    """Combine row i's cell and direction in one index. Unsigned, it needs no test for counting from the end."""
    return np.uint64(2 * cell[i] + (i >= split))


@kernel
def label(states: np.ndarray, log_weight: np.ndarray, split: int, cell: np.ndarray) -> int:
    """Number the `states` (species, n or more) that both halves reach, and return how many there are.

    `cell` (n,) receives each row's number, or -1 if the row has weight 0 or no partner.
    """
    n, d = cell.size, len(states)
    size, shift = 16, 60
    while size < 2 * (n - split):
        size, shift = 2 * size, shift - 1
    table = np.empty(size, np.int32)  # open addressing; a slot holds the first reverse row seen in its state
    number = np.empty(n, np.int32)
    table.fill(-1)
    number.fill(-1)
    cells = 0
    for turn in range(n):
        i = n - 1 - turn
        cell[i] = -1
        if not log_weight[i] > -math.inf:
            continue
        word = np.uint64(0)
        for s in range(d):
            word = stir(word, states[s, i])
        slot = np.int64(word >> np.uint64(shift))
        row = table[slot]
        while row >= 0:
            s = 0
            while s < d and states[s, row] == states[s, i]:
                s += 1
            if s == d:
                break
            slot = (slot + 1) & (size - 1)
            row = table[slot]
        if i >= split:
            if row < 0:
                table[slot] = row = i
            cell[i] = row
        elif row >= 0:
            if number[row] < 0:
                number[row] = cells
                cells += 1
            cell[i] = number[row]
    for i in range(split, n):
        if cell[i] >= 0:
            cell[i] = number[cell[i]]
    return cells


@kernel
def shares(
    cell: np.ndarray, split: int, cells: int, log_weight: np.ndarray, share: np.ndarray, mass: np.ndarray
) -> float:
    """Return the log of the summed weights of all pairs. Every row must have a cell.

    `mass` (cells,) receives each cell's part of that sum and `share` (n,) each row's. Each half's shares add up to 1.
    """
    top, summed = np.empty(2 * cells), np.zeros(2 * cells)
    top.fill(-math.inf)
    for i in range(cell.size):
        if log_weight[i] > top[_half(cell, split, i)]:
            top[_half(cell, split, i)] = log_weight[i]
    peak = -math.inf
    for z in range(cells):
        peak = max(peak, top[2 * z] + top[2 * z + 1])
    if peak == -math.inf:
        return peak
    for i in range(cell.size):
        share[i] = log_weight[i] - top[_half(cell, split, i)]
    for z in range(cells):
        mass[z] = top[2 * z] + top[2 * z + 1] - peak
    exponentiate(share[: cell.size])
    exponentiate(mass[:cells])
    for i in range(cell.size):
        summed[_half(cell, split, i)] += share[i]
    total = 0.0
    for z in range(cells):
        mass[z] *= summed[2 * z] * summed[2 * z + 1]
        total += mass[z]
    for z in range(cells):
        mass[z] /= total
        for half in range(2 * z, 2 * z + 2):
            summed[half] = mass[z] / summed[half] if mass[z] > 0.0 else 0.0
    for i in range(cell.size):
        share[i] *= summed[_half(cell, split, i)]
    return peak + math.log(total)


@kernel
def concentration(cell: np.ndarray, split: int, share: np.ndarray, mass: np.ndarray, shooting: bool) -> float:
    """Return one over the effective sample size: the summed squared shares, less what both halves count twice.

    When `shooting`, the reverse half is the end point itself, which is not random.
    """
    squares = np.zeros(2 * mass.size)
    for i in range(cell.size):
        squares[_half(cell, split, i)] += share[i] * share[i]
    total = 0.0
    for z in range(mass.size):
        total += squares[2 * z]
        if not shooting and mass[z] > 1e-100:
            total += squares[2 * z + 1] * (1.0 - squares[2 * z] / (mass[z] * mass[z]))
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
    """Find the `covariance` over bridges of `values` (m, n or more) that add over a bridge's halves.

    `noise` receives the covariance of their estimated mean over repeated runs. Both (m, m) must hold zeros.
    """
    m, n, cells = len(values), cell.size, mass.size
    partner, between = np.zeros((m, 2 * cells)), np.empty((m, cells))
    for a in range(m):
        own, column = partner[a], values[a]
        for i in range(n):
            own[_half(cell, split, i)] += share[i] * column[i]
        mean = 0.0
        for half in range(2 * cells):
            mean += own[half]
        for z in range(cells):
            scale = 1.0 / mass[z] if mass[z] > 1e-300 else 0.0
            ahead, behind = own[2 * z] * scale, own[2 * z + 1] * scale
            own[2 * z], own[2 * z + 1] = behind - mean, ahead - mean
            between[a, z] = (ahead + behind - mean) * math.sqrt(mass[z])
        for b in range(a + 1):  # both halves will count the spread between cells
            covariance[a, b] -= inner(between[a], between[b])
    off, weighted = np.empty((m, _TILE)), np.empty((m, _TILE))
    for low in range(0, n, _TILE):
        size = min(_TILE, n - low)
        for a in range(m):
            own, column = partner[a], values[a]
            for i in range(size):
                off[a, i] = column[low + i] + own[_half(cell, split, low + i)]  # over the row's partners, less the mean
                weighted[a, i] = off[a, i] * share[low + i]
            for b in range(a + 1):
                covariance[a, b] += inner(weighted[a][:size], off[b])
                noise[a, b] += inner(weighted[a][:size], weighted[b])
    for a in range(m):
        for b in range(a):
            covariance[b, a], noise[b, a] = covariance[a, b], noise[a, b]
