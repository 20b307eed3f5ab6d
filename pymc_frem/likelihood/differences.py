"""The information of an exact likelihood, from finite differences of its score."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation

DIFFERENCE_STEP = 1e-6  # in a log parameter; the error of the difference and that of rounding are both about this
E = TypeVar("E", bound=Evaluation)


def difference_basis(here: Evaluation) -> np.ndarray:
    """Return the directions (parameters, parameters) in which to take differences.

    Parameters that nearly make up for each other are moved together, or the error would swamp what is left.
    """
    return np.eye(len(here.values)) if here.parameters.simple else here.whitening / here.size_of(here.whitening)


def information_from(falls: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Turn the `falls` (directions, parameters) of the score, for a unit along the `basis`, into a symmetric matrix."""
    along = falls @ basis
    back = np.linalg.inv(basis)
    return back.T @ np.nan_to_num(along + along.T) @ back / 2


def still_holds(earlier: Evaluation | None, values: np.ndarray) -> bool:
    """Tell whether the information at an `earlier` point will do. Along a weak direction it soon changes."""
    if earlier is None or (moved := np.abs(np.log(values / earlier.values)).max()) > 1e-3:
        return False
    root = np.sqrt(np.maximum(earlier.complete, 1e-300))
    return bool(moved <= 0.01 * np.abs(np.linalg.eigvalsh(earlier.information / np.outer(root, root))).min())


def with_information(here: E, information: np.ndarray) -> E:
    """Give an evaluation this `information`. Only its total is known, so the pieces share what is missing evenly."""
    missing = (np.diag(here.complete) + here.coupling - information) / here.count.sum()
    covariance = np.broadcast_to(missing, here.contributions.covariance.shape)
    return replace(here, contributions=replace(here.contributions, covariance=covariance))
