"""A hash table of states."""

import numpy as np

from pymc_frem.kernels.jit import inline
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
