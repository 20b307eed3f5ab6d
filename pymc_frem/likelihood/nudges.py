"""The information of an exact likelihood, from the changes in its score at slightly nudged points."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation

NUDGE = 1e-6  # in a log parameter; the error of the difference and that of rounding are both about this
E = TypeVar("E", bound=Evaluation)


def nudge_basis(here: Evaluation) -> np.ndarray:
    """The directions (parameters, parameters) in which to nudge.

    Parameters that nearly make up for each other are nudged together, or the error would swamp what is left.
    """
    return np.eye(len(here.values)) if here.parameters.simple else here.whitening / here.size_of(here.whitening)


def information_from(falls: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Turn the `falls` (directions, parameters) of the score, for a unit of each nudge, into a symmetric matrix."""
    along, back = falls @ basis, np.linalg.inv(basis)
    return back.T @ np.nan_to_num(along + along.T) @ back / 2


def still_holds(curved: Evaluation | None, values: np.ndarray) -> bool:
    """Whether the information at an earlier point will do. Along a weak direction it soon changes."""
    if curved is None:
        return False
    root = np.sqrt(np.maximum(curved.complete, 1e-300))
    if (moved := np.abs(np.log(values / curved.values)).max()) > 1e-3:
        return False
    return bool(moved <= 0.01 * np.abs(np.linalg.eigvalsh(curved.information / np.outer(root, root))).min())


def with_information(here: E, information: np.ndarray) -> E:
    """Only the total information is known, so the pieces share what is missing of it evenly."""
    shape = here.contributions.covariance.shape
    missing = np.broadcast_to((np.diag(here.complete) + here.coupling - information) / here.count.sum(), shape)
    return replace(here, contributions=replace(here.contributions, covariance=missing))
