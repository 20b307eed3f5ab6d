"""Finite sets of states, and the reactions between them."""

import math

import numpy as np

from pymc_frem.kernels.jit import inline, kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, factor
from pymc_frem.kernels.streams import stir


@inline
def slot_of(table: np.ndarray, states: np.ndarray, x: np.ndarray) -> int:
    """Where the state x is, or belongs, in an open-addressing `table` of rows of `states` that has a free slot."""
    word = np.uint64(0)
    for s in range(x.size):
        word = stir(word, x[s])
    slot = int(np.int64(word >> np.uint64(35))) & (table.size - 1)
    while table[slot] >= 0:
        same = True
        for s in range(x.size):
            same &= states[table[slot], s] == x[s]
        if same:
            break
        slot = (slot + 1) & (table.size - 1)
    return slot


@kernel
def dilate(
    forward: Laws,
    reverse: Laws,
    nu: np.ndarray,
    box: np.ndarray,
    layers: int,
    n: int,
    states: np.ndarray,
    table: np.ndarray,
    target: np.ndarray,
    g: np.ndarray,
) -> int:
    """Add to the first n `states` (room, species) those in `box` (2, species) within `layers` moves, forward or back.

    Fills `target` (room, J), the row that each reaction leads to or -1, and its factor g. `table` must hold -1 and be
    a power of two longer than the room. Returns the number of states, or -1 if the room is too small.
    """
    J, d = nu.shape
    stack, x = np.empty(STACK_ROWS), np.empty(d)
    for i in range(n):
        table[slot_of(table, states, states[i])] = i
    i, layer, layer_end = 0, 0, n
    while i < n:
        if i == layer_end:
            layer, layer_end = layer + 1, n
        for move in range(2 * J if layer < layers else J):
            j, sign = move % J, 1 if move < J else -1
            size = factor(forward if move < J else reverse, j, states[i], stack)
            inside, row = 0.0 < size < math.inf, -1
            for s in range(d):
                x[s] = states[i, s] + sign * nu[j, s]
                inside &= box[0, s] <= x[s] <= box[1, s]
            if inside:
                slot = slot_of(table, states, x)
                if table[slot] < 0 and layer < layers:
                    if n == len(states):
                        return -1
                    for s in range(d):
                        states[n, s] = x[s]
                    table[slot], n = n, n + 1
                row = table[slot]
            if move < J:
                target[i, j], g[i, j] = row, size
        i += 1
    return n


@kernel
def connected(target: np.ndarray, marks: np.ndarray) -> None:
    """Spread `marks` (2, n) along `target` (n, J): the first row to the states they lead to, the second back."""
    n, J = target.shape
    source, queue = np.full((n, J), -1, np.int32), np.empty(n, np.int64)
    for i in range(n):
        for j in range(J):
            if target[i, j] >= 0:
                source[target[i, j], j] = i
    for side in range(2):
        links, waiting = source if side else target, 0
        for i in range(n):
            if marks[side, i]:
                queue[waiting], waiting = i, waiting + 1
        while waiting:
            waiting -= 1
            i = queue[waiting]
            for j in range(J):
                if links[i, j] >= 0 and not marks[side, links[i, j]]:
                    marks[side, links[i, j]] = True
                    queue[waiting], waiting = links[i, j], waiting + 1
