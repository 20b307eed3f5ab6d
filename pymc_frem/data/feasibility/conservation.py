"""Exact integer algebra on the jumps: the sums that they conserve, and the changes that they can add up to.

Where the numbers or the work pass a budget, the answer is that nothing is known.
"""

import numpy as np

_LARGEST = 2**30  # so that the product of two entries fits
_WORK = 100_000_000  # entries updated, so that a check of a huge network cannot hold up the fit
_STEP = 2_000  # the cost of a step, however small, in entries
_SIMPLIFYING_ROUNDS = 8  # the result only words a message, so a short greedy search will do


def _echelon(matrix: np.ndarray, columns: int) -> tuple[np.ndarray, list[int]] | None:
    """Reduce the first `columns` to echelon form, keeping the rows' lattice. Also return the pivots' columns."""
    rows = np.array(matrix, np.int64, order="C")
    work = 0
    pivots: list[int] = []
    if np.abs(rows).max(initial=0) > _LARGEST:
        return None
    for c in range(columns):
        top = len(pivots)
        while (held := top + np.flatnonzero(rows[top:, c])).size > 1:  # Euclid's algorithm down the column
            least = held[np.abs(rows[held, c]).argmin()]
            others = held[held != least]
            rows[others] -= (rows[others, c] // rows[least, c])[:, None] * rows[least]
            work += _STEP + others.size * rows.shape[1]
            if work > _WORK or np.abs(rows[others]).max() > _LARGEST:
                return None
        if held.size:
            rows[[top, held[0]]] = rows[[held[0], top]]
            pivots.append(c)
    return rows, pivots


def lattice_steps(jumps: np.ndarray) -> np.ndarray:
    """Return the step by which jumps can change each count while those before it stay; 0 for none, NaN if unknown."""
    form = None if (jumps % 1).any() else _echelon(jumps, jumps.shape[1])
    steps = np.full(jumps.shape[1], np.nan if form is None else 0.0)
    for row, c in zip(*form or (), strict=False):
        steps[c] = abs(row[c])
    return steps


def broken_law(jumps: np.ndarray, changes: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Return the first change that alters a conserved sum, and that sum's weights."""
    reactions, species = jumps.shape
    form = _echelon(np.hstack([jumps.T, np.eye(species, dtype=np.int64)]), reactions)
    if form is None:
        return None
    sums = form[0][len(form[1]) :, reactions:]
    # Overflow wraps around, which cannot turn a sum of 0 into anything else.
    broken = np.zeros(len(changes), bool)
    for weights in sums:
        broken |= changes[:, weights != 0] @ weights[weights != 0] != 0
    if not broken.any():
        return None
    i = int(broken.argmax())
    return i, _plainest(sums, changes[i])


def _plainest(sums: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Find a conserved sum that `change` breaks: if possible a short one with no minus, as a chemist writes."""
    candidates = sums
    for _ in range(_SIMPLIFYING_ROUNDS):
        candidates = candidates[candidates @ change != 0]
        against = np.minimum((candidates < 0).sum(axis=1), (candidates > 0).sum(axis=1))
        best = candidates[np.lexsort((np.abs(candidates).sum(axis=1), against))[0]]
        candidates = np.vstack([best, best + sums, best - sums])
    return best // np.gcd.reduce(best) * (-1 if (best < 0).sum() > (best > 0).sum() else 1)


def off_lattice(jumps: np.ndarray, changes: np.ndarray) -> int | None:
    """Return the first change that is no whole combination of the jumps, given that all keep the conserved sums."""
    form = _echelon(jumps, jumps.shape[1])
    if form is None:
        return None
    basis = list(zip(*form, strict=False))
    if all(abs(row[c]) == 1 for row, c in basis):
        return None
    rest = changes.copy()
    for row, c in basis:
        touched = np.flatnonzero(row)
        if rest.dtype != object and int(np.abs(rest[:, touched]).max()) * (int(np.abs(row).max()) + 1) >= 2**62:
            rest = rest.astype(object)
        rest[:, touched] -= (rest[:, c] // int(row[c]))[:, None] * row[touched].astype(rest.dtype)
    off = (rest != 0).any(axis=1)
    return int(off.argmax()) if off.any() else None
