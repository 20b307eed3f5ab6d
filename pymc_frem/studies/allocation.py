"""The best numbers of paths of each kind, given the information that one of each holds."""

import numpy as np

_RIDGE = 1e-9  # of the information under even shares; it gives a design that lacks a direction a finite cost
_ITERATIONS = 5000
_NEAR_ENOUGH = 1e-4  # the share by which the variances may still fall, as the equivalence theorem bounds it
_EXCHANGES = 200


def _cost(information: np.ndarray, wanted: list[int]) -> np.ndarray:
    """Return the sum of the logs of the `wanted` variances, for each of some matrices."""
    inverse = np.linalg.inv(information + _RIDGE * np.eye(information.shape[-1]))
    variances = inverse[..., wanted, wanted]
    return np.asarray(np.log(np.where(variances > 0, variances, np.inf)).sum(axis=-1))


def _best_shares(information: np.ndarray, wanted: list[int]) -> np.ndarray:
    """Use the multiplicative algorithm (Silvey, Titterington and Torsney 1978). The cost is convex in the shares."""
    shares = np.full(len(information), 1 / len(information))
    for _ in range(_ITERATIONS):
        inverse = np.linalg.inv(np.tensordot(shares, information, 1) + _RIDGE * np.eye(information.shape[1]))
        columns = inverse[:, wanted]
        worth = np.maximum(np.tensordot(information, columns / inverse[wanted, wanted] @ columns.T, 2), 0.0)
        if worth.max() <= (1 + _NEAR_ENOUGH) * (shares @ worth):
            break
        shares *= np.sqrt(worth)
        shares /= shares.sum()
    return shares


def best_allocation(information: np.ndarray, wanted: list[int], total: int) -> np.ndarray:
    """Share out a `total` among kinds with this `information` (kinds, parameters, parameters)."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information.mean(axis=0)), 1e-14))
    information = information * np.outer(scale, scale)

    def with_one_more(paths: np.ndarray) -> tuple[float, np.ndarray]:
        costs = _cost(np.tensordot(paths, information, 1) + information, wanted)
        return costs.min(), paths + (np.arange(len(paths)) == costs.argmin())

    paths = np.floor(total * _best_shares(information, wanted)).astype(int)
    for _ in range(total - paths.sum()):
        paths = with_one_more(paths)[1]
    for _ in range(_EXCHANGES):
        tried = (with_one_more(paths - (np.arange(len(paths)) == k)) for k in np.flatnonzero(paths))
        cost, better = min(tried, key=lambda pair: pair[0])
        if cost >= _cost(np.tensordot(paths, information, 1), wanted) - 1e-12:
            break
        paths = better
    return paths
