"""What a model expects of an individual's next row, given its rows so far.

The visit that would have come after an exact arrival is not known, so a row is predicted in two parts. Arrivals have a
hazard, given that none has come yet. The row then records some stage, given that it is a visit or an arrival.
"""

from typing import NamedTuple

import numpy as np

from pymc_frem.data.series import Series
from pymc_frem.data.stages.hazards import panel_of
from pymc_frem.paths.stages import Filter

_PARTS = 6  # of an interval, at least, over which the hazard is followed
_ROUNDING = 1e-12  # in a cumulative hazard
_DIFFERENCE_STEP = 1e-5  # in a log value; downward, so that chances of misreading never add up to more than 1


class Expected(NamedTuple):
    """The predictions for each row. Those for a path's first row mean nothing."""

    origin: np.ndarray  # (rows,) the likeliest stage at the row before
    hazard: np.ndarray  # (rows, parts) of any exact arrival, summed over each part of the interval
    chances: np.ndarray  # (rows, stages) of each recorded stage
    logp: np.ndarray  # (rows,) of the row as it is


def expected(series: Series, values: np.ndarray) -> Expected:
    panel = panel_of(series)
    stage_filter = Filter(series, values, series.timed_reactions)
    parts = -(-_PARTS // stage_filter.length.shape[1]) if panel.timed.any() else 1
    short = stage_filter.across(1 / parts)
    state = np.roll(stage_filter.forward(stage_filter.steps(np.linalg.matrix_power(short, parts))), 1, axis=0)
    origin = state.argmax(axis=1)
    hazard = np.empty((len(state), stage_filter.length.shape[1] * parts))
    for k in range(hazard.shape[1]):
        state = np.einsum("ri,rik->rk", state, short[:, k // parts])
        left = state.sum(axis=1)
        state = state / left[:, None]
        hazard[:, k] = -np.log(left)
    hazard[hazard < _ROUNDING] = 0.0
    state = np.einsum("ri,rik->rk", state, stage_filter.entering) * (panel.timed | ~panel.arrival[:, None])
    chances = state @ stage_filter.chances[: state.shape[1]].T
    logp = np.log((chances * panel.members[panel.code]).sum(axis=1) + 1e-300) - hazard.sum(axis=1)
    return Expected(origin, hazard, chances / chances.sum(axis=1, keepdims=True), logp)


def slopes(series: Series, values: np.ndarray, here: Expected) -> list[np.ndarray]:
    """Return the derivatives of `hazard`, `chances` and `logp` in the logs of the values, along a last axis."""
    beside = [expected(series, values * np.exp(-_DIFFERENCE_STEP * step))[1:] for step in np.eye(len(values))]
    return [
        (at_values[..., None] - np.stack(moved, axis=-1)) / _DIFFERENCE_STEP
        for at_values, *moved in zip(here[1:], *beside, strict=True)
    ]
