"""The expected information of each kind of path in a design, as the mean square of the score over simulated outcomes.

Where outcomes are counts and their chances are known exactly, each that was drawn is weighed by its chance, over the
chance of its being drawn at all (Horvitz and Thompson 1952). That is the exact sum once all likely outcomes have come
up, and it becomes the plain mean where no outcome comes up twice.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.runs import earliest_alike
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.simulated import replicate
from pymc_frem.data.slicing import sliced
from pymc_frem.kernels.noise import LOG_NORMAL, NORMAL
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.engine import Order
from pymc_frem.likelihood.leaps.admission import is_large
from pymc_frem.likelihood.recipe import Recipe

_PIECE_ERROR = 0.1  # in the log-likelihood of each piece, where paths are simulated; the score's noise is taken off
_SLICING_ERROR = 1e-3  # in standard errors
_NO_EFFECT = 1e-14  # the information in a log that rounding alone may leave
_FLAT = 1e-7  # an eigenvalue of the information with a diagonal of 1, that the errors of exact scores may leave
_ALONG_FLAT = 1e-4  # the share of a parameter in such directions, from which it is not determined


def _same_paths(series: Series, keys: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    return earliest_alike(keys, np.column_stack(columns), np.append(series.heads, len(series.path)))


def earliest_of_its_kind(series: Series) -> np.ndarray:
    """For each path, find the first that starts alike and is measured in the same way, whatever it has counted."""
    if not isinstance(series, StageSeries):
        is_given = series.exact & series.is_head[:, None]
        series = replace(series, values=np.where(is_given, series.values, 0 * series.values))
    return _same_paths(series, series.start_keys, [series.time, *series.row_keys()])


class Errors(NamedTuple):
    """The standard errors of the logs, which are inf where a design cannot determine one, and their relative errors."""

    se: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The distinct outcomes (n,) of some kinds of path."""

    kind: np.ndarray
    chance: np.ndarray  # that each stands for, within its kind
    doubt: np.ndarray  # the share of its variance that is due to the simulation
    score: np.ndarray  # (n, parameters) in the logs
    square: np.ndarray  # (n, parameters, parameters) of that
    is_listed: bool  # most of the paths repeated an outcome, so that more of them cost little

    def _by_kind(self, array: np.ndarray) -> np.ndarray:
        means = np.zeros((self.kind.max() + 1, *array.shape[1:]))
        np.add.at(means, self.kind, (array.T * self.chance).T)
        return means

    @property
    def information(self) -> np.ndarray:
        """That of one path of each kind (kinds, parameters, parameters)."""
        return self._by_kind(self.square)

    def errors(self, paths: np.ndarray) -> Errors:
        """Return what a design with so many `paths` of each kind would give."""
        total = np.tensordot(paths, self.information, 1)
        has_effect = np.diag(total) > _NO_EFFECT * paths.sum()
        scale = has_effect / np.sqrt(np.where(has_effect, np.diag(total), 1.0))
        sizes, axes = np.linalg.eigh(total * np.outer(scale, scale))
        is_flat = sizes < _FLAT
        covariance = (axes[:, ~is_flat] / sizes[~is_flat]) @ axes[:, ~is_flat].T * np.outer(scale, scale)
        is_determined = (axes[:, is_flat] ** 2).sum(axis=1) < _ALONG_FLAT
        variance = np.where(is_determined, np.diag(covariance), np.inf)
        loads = np.einsum("ap,nab,bp->np", covariance, self.square, covariance, optimize=True)
        off = (loads - self._by_kind(loads)[self.kind]).T * self.chance * paths[self.kind]
        noise = np.sqrt(off**2 @ self.doubt) / variance / 2
        # Scores have the mean 0. Draws that lack a rare event all lean one way, and agree on too little information.
        lean = np.abs(paths @ self._by_kind(self.score)) * scale / np.sqrt(paths.sum())
        return Errors(np.sqrt(variance), np.maximum(noise, lean**2 / np.maximum(1 - lean**2, 1e-12) * is_determined))


def _is_countable(series: Series) -> bool:
    if isinstance(series, StageSeries):
        return not series.panel.timed.any()
    return not np.isin(series.measurement.kinds, (NORMAL, LOG_NORMAL)).any()


def draw_outcomes(kinds: Series, values: np.ndarray, copies: np.ndarray, seed: Seed, workers: Workers) -> Outcomes:
    """Simulate so many `copies` of each path of a series, at least two, and score them."""
    source = copy.copy(kinds.source)
    source._weights = copies.astype(float)
    drawn = replicate(replace(kinds, source=source), values, seed.child("data"))
    kind = np.arange(len(copies)).repeat(copies)
    same = _same_paths(drawn, kind[:, None].astype(float), [drawn.time, *drawn.row_keys()])
    distinct, repeats = np.unique(same, return_counts=True)
    kind = kind[distinct]
    series = drawn.take(distinct)
    problem = pose(sliced(series, values, _SLICING_ERROR * len(distinct) ** 0.5))
    tolerance = _PIECE_ERROR * len(problem.count) ** 0.5
    engine = Recipe("auto", tolerance, fitting=False).make(problem, seed.child("paths"), workers)
    if is_large(series) and engine.wants_leaps(values):
        raise ModelError("These counts are so large that only leaps can serve them, which give no score. Use `study`.")
    engine.evaluate(values, Order.VALUE)  # which chooses the engines; only then do snapshots get scores of their own
    [found] = engine.by_piece(values[None], tolerance, budget_for(series))
    if found is None or not np.isfinite(found.logp).all():
        raise ModelError("The likelihood of some simulated paths could not be worked out at these rates. Use `study`.")

    # The pieces of a path are independent, so the products of their scores have the mean 0 and are left out.
    opens = np.isin(problem.step_of_interval, problem.first)
    path, piece = series.path[series.ends[opens]], problem.piece[problem.step_of_interval[opens]]
    squares = found.score[:, :, None] * found.score[:, None, :] - (0.0 if engine.exact else found.noise)
    square = np.zeros((len(distinct), *squares.shape[1:]))
    np.add.at(square, path, squares[piece])
    score = np.zeros(square.shape[:2])
    np.add.at(score, path, found.score[piece])
    draws = copies[kind]
    chance, doubt = repeats / draws, draws / (draws - 1.0) / repeats
    if engine.exact and _is_countable(series):
        exact = np.exp(np.bincount(path, found.logp[piece], len(distinct))).clip(1e-300, 1 - 1e-16)
        log_missed = draws * np.log1p(-exact)
        chance, doubt = exact / -np.expm1(log_missed), np.exp(log_missed) * draws / (draws - 1.0)
        chance /= np.bincount(kind, chance)[kind]
    return Outcomes(kind, chance, doubt, score, square, 2 * len(distinct) < len(same) and engine.exact)
