"""EM's M-step: the parameters at which the bridges' mean records are most likely.

If each rate is a parameter, that is the paper's ratio of firings to exposure. Otherwise it is found by Fisher scoring.
A record holds only the slopes in an unknown inside a law, so there one step is all that can be taken. That is the EM
gradient algorithm (Lange 1995), which has the same fixed points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.estimation.centring import Centring
from pymc_frem.likelihood.evaluation import Evaluation, inverse_root

_LEAST_FIRINGS = 1e-3  # a rate of exactly 0 could never come back
_MOST_STEPS = 30  # of Fisher scoring
_SMALL_STEP = 1e-6  # and a step in the logs that ends it
_LONGEST_STEP = 1.0  # in a log parameter


def _scoring(fisher: np.ndarray, score: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the step of Fisher scoring in the `free` parameters."""
    root = np.sqrt(np.diag(fisher)[free])
    step = np.zeros(len(score))
    whitening = inverse_root(fisher[np.ix_(free, free)] / np.outer(root, root)) / root
    step[free] = whitening.T @ whitening @ score[free]
    return step


def _of_records(transitions: Transitions | None, values: np.ndarray, records: np.ndarray) -> tuple[Any, Any]:
    """Return the score and the information of the transitions' whole paths."""
    if transitions is None:
        return 0.0, 0.0
    sums = transitions.coefficients(values).sums(records)
    count = transitions.count
    return count @ sums.score, np.diag(count @ sums.complete) + np.tensordot(count, sums.coupling, 1)


def maximise(
    transitions: Transitions | None,
    centring: Centring,
    values: np.ndarray,
    records: np.ndarray,
    others: Sequence[Evaluation],
) -> np.ndarray:
    """The `records` were drawn at `values`. Pieces that have none, or only zeros, are in `others`, as slopes."""
    parameters = centring.parameters
    slope = sum(other.score for other in others) + np.zeros(len(values))
    bend = sum(np.diag(other.complete) + other.coupling for other in others) + np.zeros((len(values), len(values)))
    step = change = np.zeros(len(values))
    for _ in range(_MOST_STEPS if parameters.reweighable else 1):
        try:
            score, fisher = _of_records(transitions, values * np.exp(change), records)
        except InvalidLaw:
            step = step / 2
            change = change - step
            continue
        score = score + slope - bend @ change
        fisher = fisher + bend
        predicted = np.diag(fisher)
        if parameters.simple:
            fired = np.maximum(predicted + score, np.minimum(predicted, _LEAST_FIRINGS))
            return values * np.where(predicted > 0, fired / np.maximum(predicted, 1e-300), 1.0)
        # A parameter that is fading out of the laws is left where it can still come back.
        fading = predicted <= _LEAST_FIRINGS
        inward = np.where(parameters.is_rate, 1.0, np.log(parameters.usual / values))
        free = predicted > 0
        while (leaving := fading & ((step := _scoring(fisher, score, free)) * inward < 0)).any():
            free &= ~leaving
        step /= max(1.0, np.abs(centring.forth @ step).max() / _LONGEST_STEP)
        change = change + step
        if np.abs(step).max() < _SMALL_STEP:
            break
    return values * np.exp(change)
