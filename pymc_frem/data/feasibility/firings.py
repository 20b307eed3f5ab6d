"""A test of whether a change can be made of jumps that each fire zero or more times, in any order.

If it cannot even with fractions of firings, then by Farkas' lemma some weighted sum of species rises that no jump
raises. Solvers in floating point suggest such a sum, and it is then checked in whole numbers.
"""

import math
from fractions import Fraction

import numpy as np

# The budgets keep these checks brief beside a fit. What they leave undecided is not refused.
_SOLVES = 300  # of non-negative least squares
_WORK = 300_000_000  # multiplications, roughly
_SECONDS = 0.25  # for each call of the linear solver
_FEW_JUMPS = 50  # up to which a pseudo-inverse is cheap enough to try first
_ABSOLUTE_MISS, _RELATIVE_MISS = 1e-6, 1e-13  # what rounding may leave of a change that the jumps do make
_DENOMINATOR = 10_000  # the largest in a weight; a true proof has small ones
_TRUSTED_JUMP, _TRUSTED_CHANGE = 1_000, 1_000_000  # small enough for the integer solver's tolerances
_NODES = 2_000  # of branch and bound


def outside_cone(jumps: np.ndarray, changes: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Find a change that needs negative firings, and the proof: a sum that it raises and no jump does."""
    if not len(jumps) or jumps.shape[1] == 1:  # for one species the sign says everything
        return None
    matrix = jumps.T.astype(float)
    left = np.arange(len(changes))
    work = 0
    if len(jumps) <= min(jumps.shape[1], _FEW_JUMPS):  # the firings may be unique, and SciPy's solver is slow to load
        left = left[_unmade(matrix, changes)]
    for _ in range(_SOLVES):
        work += matrix.size * min(matrix.shape)
        if not left.size or work > _WORK:
            break
        i = int(left[0])
        left = left[1:]
        from scipy.optimize import nnls

        try:
            firings = nnls(matrix, changes[i].astype(float))[0]
        except (RuntimeError, np.linalg.LinAlgError):  # out of iterations
            continue
        miss = changes[i] - matrix @ firings
        used = firings > 0
        if np.abs(miss).max() > _ABSOLUTE_MISS + _RELATIVE_MISS * np.abs(changes[i]).max():
            weights = _one_way_sum(jumps, used, miss)
            if weights is not None and weights @ changes[i].astype(object) > 0:
                return i, weights
        elif used.any():
            # The jumps that made this change usually make most of the others, which spares a solve for each.
            work += left.size * len(matrix) * (10 + int(used.sum()))
            left = left[_unmade(matrix[:, used], changes[left])]
    return None


def _unmade(matrix: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the mask of the changes that least squares on the columns does not make without negative firings."""
    made = np.maximum(changes @ np.linalg.pinv(matrix).T, 0) @ matrix.T
    return np.abs(made - changes).max(axis=1) > _ABSOLUTE_MISS + _RELATIVE_MISS * np.abs(changes).max(axis=1)


def _one_way_sum(jumps: np.ndarray, used: np.ndarray, miss: np.ndarray) -> np.ndarray | None:
    """Find small whole weights along `miss` whose sum no jump raises. They are checked exactly."""
    from scipy.optimize import linprog

    rows = np.vstack([jumps, -jumps[used], -miss / np.abs(miss).max()])
    bounds = np.r_[np.zeros(len(rows) - 1), -1.0]
    solution = linprog(np.ones(2 * miss.size), np.hstack([rows, -rows]), bounds, options={"time_limit": _SECONDS})
    if solution.status != 0:
        return None
    real = solution.x[: miss.size] - solution.x[miss.size :]
    ratios = [Fraction(value).limit_denominator(_DENOMINATOR) for value in real / np.abs(real).max()]
    scale = math.lcm(*(ratio.denominator for ratio in ratios))
    weights = np.array([int(ratio * scale) for ratio in ratios], dtype=object)
    return weights if (jumps.astype(object) @ weights <= 0).all() else None


def no_whole_firings(jumps: np.ndarray, change: np.ndarray) -> bool:
    """Return True only if no whole numbers of firings add up to `change`."""
    # The solver works in floating point, so its verdict is taken only on small numbers.
    if not len(jumps) or np.abs(jumps).max() > _TRUSTED_JUMP or np.abs(change).max() > _TRUSTED_CHANGE:
        return False
    from scipy.optimize import LinearConstraint, milp

    balance = LinearConstraint(jumps.T, change, change)
    ones = np.ones(len(jumps))
    budget = {"node_limit": _NODES, "time_limit": _SECONDS}
    # Presolve has been known to call a feasible problem infeasible, so it is not believed alone.
    return all(
        milp(ones, integrality=ones, constraints=balance, options={**budget, "presolve": presolve}).status == 2
        for presolve in (True, False)
    )
