"""The states within so many reactions of given ones, from which a stationary law is worked out."""

import numpy as np

from pymc_frem.kernels.hashing import slot_of
from pymc_frem.kernels.jit import kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, factor
from pymc_frem.kernels.states.jump_chain import DEAD, OPEN


@kernel
def spread_out(
    laws: Laws, nu: np.ndarray, c: np.ndarray, seeds: np.ndarray, reach: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """List the `seeds`, and all within each one's `reach` of moves, for as long as there is `room`.

    Returns the states, each seed's row, and the target and propensity (states, J) of each reaction at the rates c. A
    target is OPEN if it is not listed, and DEAD if the reaction cannot fire.
    """
    (J, d), slots = nu.shape, 16
    while slots < 2 * room:
        slots *= 2
    table, states, left = np.empty(slots, np.int32), np.empty((room, d)), np.zeros(room, np.int64)
    target, a, rows = np.empty((room, J), np.int64), np.empty((room, J)), np.empty(len(seeds), np.int64)
    table.fill(-1)
    x, stack, n, i = np.empty(d), np.empty(STACK_ROWS), 0, 0
    for k in range(len(seeds)):
        slot = slot_of(table, states, seeds[k])
        if table[slot] < 0:
            for s in range(d):
                states[n, s] = seeds[k, s]
            table[slot], n = n, n + 1
        rows[k] = table[slot]
        left[rows[k]] = max(left[rows[k]], reach[k])
    for adding in (True, False):  # the second turn links to the states that came later
        i = 0
        while i < n:
            for j in range(J):
                a[i, j], target[i, j] = c[j] * factor(laws, j, states[i], stack) if c[j] > 0.0 else 0.0, DEAD
                if not a[i, j] > 0.0:
                    continue
                for s in range(d):
                    x[s] = states[i, s] + nu[j, s]
                slot = slot_of(table, states, x)
                if table[slot] < 0 and adding and left[i] > 0 and n < room:
                    for s in range(d):
                        states[n, s] = x[s]
                    table[slot], left[n], n = n, left[i] - 1, n + 1
                target[i, j] = table[slot] if table[slot] >= 0 else OPEN
            i += 1
    return states[:n], rows, target[:n], a[:n]
