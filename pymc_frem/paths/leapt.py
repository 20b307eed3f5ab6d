"""Draws of each interval's last row from the leaping filter, whose particles are just that before they are weighed."""

from collections.abc import Iterator

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.likelihood.leaps.gaussian import GaussianFilter
from pymc_frem.likelihood.leaps.passes import FINENESS, Leaps
from pymc_frem.paths.prediction import Prediction

_SURPLUS = 2  # particles for each draw, since all draws rest on one pass


def leapt_predictions(series: Series, values: np.ndarray, draws: int, seed: Seed) -> Iterator[Prediction]:
    """Do as `predictions`. Leaps have no score, so each draw gets that of the Gaussian filter's forecast."""
    leaps = Leaps.of(series, merge=False)
    sequences = leaps.sequences
    states = leaps.predicted(values, _SURPLUS * draws, FINENESS / 4, seed.child("pass"))
    slopes = GaussianFilter(leaps).slopes(np.log(np.maximum(values, 1e-300)), np.eye(len(values)))
    leg_of_cell = np.nonzero(~np.isnan(leaps.cells))[0]
    generator = seed.child("noise").generator()
    for step, row in enumerate(sequences.rows.tolist()):
        leg = step + 1 + sequences.piece[step]
        filled = ~np.isnan(series.values[row])
        chosen = states[leg][generator.permutation(states.shape[1])[:draws]]
        seen = np.where(filled, series.measurement_at(row).draw(values, chosen, generator), np.nan)
        cells = np.flatnonzero(leg_of_cell == leg)
        z = (seen[:, filled] - slopes.mean[cells]) / np.sqrt(slopes.variance[cells])
        yield Prediction(row, seen, z @ slopes.shift[:, cells].T + (z * z - 1) / 2 @ slopes.spread[:, cells].T)
