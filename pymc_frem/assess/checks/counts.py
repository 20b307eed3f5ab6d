"""Residuals and tests of fit for counts, from simulated one-step predictions that give the null distribution too.

In every array the first row is the data's, and each of the others is one draw of the model. The statistics add over
intervals. Estimation pulls them towards 0, by as much as they covary with the score, so that part is regressed out
(Neyman's C(alpha) test). The score of a row is approximated from its residuals, by regressing the whole path's on them.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_frem._workers import Seed
from pymc_frem.assess.frame import Frame
from pymc_frem.data.series import Series
from pymc_frem.paths.leapt import leapt_predictions
from pymc_frem.paths.prediction import predictions
from pymc_frem.results.stored import Part

CHECKS = ("level", "spread", "skew", "memory", "trend", "state", "outlier")
LEAST_LEFT = 0.25  # of a statistic's variance once the score is out; with less, the fit has made it hold
_LARGEST_SCORE = 4.0  # so that one wild value, which has its own check, does not decide the others
_LARGEST_MEMORY = 3.0  # of a residual as the next one's weight, so that one outlier does not pass for memory
_RIDGE = 1e-3  # for each row; it keeps the regression solvable where a species does not vary


def normal_scores(column: np.ndarray, jitter: np.ndarray | float) -> np.ndarray:
    """Turn a column's ranks into normal scores, with ties placed by `jitter` between 0 and 1.

    A rank cannot tell how far beyond all the others a row lies, so that gap is added, in standard deviations.
    """
    levels, level, count = np.unique(column, return_inverse=True, return_counts=True)
    scores = ndtri(((np.cumsum(count) - count)[level] + jitter * count[level]) / len(column))
    for end, inner, sign in ((0, 1, -1), (-1, -2, 1)) if len(levels) > 1 else ():
        if count[end] == 1:
            alone = column == levels[end]
            scores[alone] += sign * max(abs(levels[end] - levels[inner]) - 1, 0.0) / max(column[~alone].std(), 1.0)
    return scores


class Tally:
    """The running statistics of every check, and the score, for the data and for each draw."""

    def __init__(self, draws: int, species: int, parameters: int) -> None:
        self._sums = np.zeros((draws + 1, len(CHECKS), species))
        self._score = np.zeros((draws + 1, parameters))

    def add(self, scores: np.ndarray, whole_score: np.ndarray, weights: np.ndarray) -> None:
        """Add one interval's normal `scores` (rows, species).

        The `weights` (3, species) are those that its past sets for the checks of memory, trend and state.
        """
        z = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
        powers = np.stack([z, z * z, z * (z * z - 3.0)], axis=1)
        powers -= powers.mean(axis=0)
        self._sums[:, :3] += powers
        self._sums[:, 3:6] += powers[:, :1] * weights
        np.maximum(self._sums[:, 6], np.abs(scores), out=self._sums[:, 6])
        basis = powers.reshape(len(z), -1)
        gram = basis[1:].T @ basis[1:] + _RIDGE * len(z) * np.eye(basis.shape[1])
        self._score += basis @ np.linalg.solve(gram, basis[1:].T @ (whole_score - whole_score.mean(axis=0)))

    def p_values(self) -> tuple[float, np.ndarray]:
        """Return the overall p-value, and one for each check and species (NaN if it has nothing left to test)."""
        rows = len(self._sums)
        sums = self._sums - self._sums[1:].mean(axis=0)
        before = sums[1:].var(axis=0)
        score = self._score / (self._score[1:].std(axis=0) + 1e-300)
        added = sums[:, :6].reshape(rows, -1)
        sums[:, :6] -= (score @ np.linalg.lstsq(score[1:], added[1:], rcond=1e-6)[0]).reshape(rows, 6, -1)
        after = sums[1:].var(axis=0)
        useful = after > LEAST_LEFT * before + 1e-12
        sizes = sums / np.sqrt(after + 1e-300)
        sizes[:, :6] = np.abs(sizes[:, :6])
        each = np.full(useful.shape, np.nan)
        sizes = sizes[:, useful]
        if not useful.any():
            return np.nan, each
        tails = np.column_stack([rows - np.searchsorted(np.sort(size), size) for size in sizes.T]) / rows
        each[useful] = tails[0]
        worst = -np.log(tails.min(axis=1)) + 1e-9 * sizes.max(axis=1)
        return float(np.mean(worst >= worst[0])), each


def _weights(blocks: list[Series]) -> list[np.ndarray]:
    """Rank each interval's start by time, and by each species' count. A block's result is (intervals, 2, species)."""
    starts = [np.column_stack([series.time, series.values])[series.ends - 1] for series in blocks]
    ranks = pd.DataFrame(np.vstack(starts)).rank(pct=True)
    centred = (ranks - ranks.mean()).fillna(0.0).to_numpy()
    weights = np.stack(np.broadcast_arrays(centred[:, :1], centred[:, 1:]), axis=1)
    return np.split(weights, np.cumsum([len(rows) for rows in starts])[:-1])


def count_residuals(parts: list[Part], draws: int, seed: Seed) -> tuple[pd.DataFrame, float, pd.DataFrame]:
    """Return the fields of `Residuals` for the parts of one SRN."""
    species = parts[0].series.kinetics.species
    tally = Tally(draws, len(species), parts[0].jacobian.shape[1])
    generator = seed.child("ties").generator()
    previous = np.zeros(len(species))
    rows = []
    for k, (part, weights) in enumerate(zip(parts, _weights([part.series for part in parts]), strict=True)):
        series = part.series
        predict = leapt_predictions if series.leaping else predictions
        predicted = predict(series, part.values, draws, seed.child("paths", k) if k else seed.child("paths"))
        for interval, weight, (row, drawn, score) in zip(part.intervals, weights, predicted, strict=True):
            seen = np.vstack([series.values[row], drawn])
            scores = np.zeros((draws + 1, len(species)))
            where = interval, series.labels[series.path[row]], series.time[row - 1], series.time[row]
            for s in np.flatnonzero(series.measured[row]).tolist():
                column = seen[:, s]
                scores[:, s] = normal_scores(column, 0.5)
                residual = normal_scores(column, generator.random())[0]
                tail = min(1.0, 2 * min(np.mean(column <= column[0]), np.mean(column >= column[0])))
                rows.append((*where, species[s], column[0], column[1:].mean(), ndtr(residual), residual, tail))
            follows = row >= 2 and series.path[row - 2] == series.path[row]
            tally.add(scores, score @ part.jacobian, np.vstack([previous * follows, weight]))
            previous = np.clip(scores[0], -_LARGEST_MEMORY, _LARGEST_MEMORY)
    names = ["interval", "path", "start", "end", "species", "observed", "predicted", "pit", "residual", "tail"]
    overall, each = tally.p_values()
    measured = np.any([part.series.measured.any(axis=0) for part in parts], axis=0)
    return Frame(rows, columns=names), overall, Frame(each.T, index=list(species), columns=list(CHECKS))[measured]
