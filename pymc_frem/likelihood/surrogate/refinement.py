"""Grow a surrogate round by round. Each round's fresh points first check the last fit, and only then join the next."""

import math
from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.engine import ByPiece, Engine
from pymc_frem.likelihood.states.engine import TOGETHER
from pymc_frem.likelihood.surrogate.fitting import Points, fit_surrogate, measured_misfit
from pymc_frem.likelihood.surrogate.polynomial import Frame, Surrogate

ROUNDS = 8
_FIRST_MISFIT = 0.05
_NOISY_GOAL = 0.1  # the error with which Monte Carlo values are content; it moves a posterior mean by under 0.03 SD
_MOST_OUTSIDE = 0.01  # of a cloud; if more lies beyond the ellipsoid, the cloud has yet to settle
JUDGED = 0.8  # the quantile of the errors over a tempered cloud, which is about that of 0.98 over its density
_POINT_BUDGET = 1 / 60  # of a whole fit's
_FEW_INTERVALS = 40  # with more, a value's error may grow: it is then the slopes that shape the surrogate


def answers_at(engine: Engine, terms: Terms, logs: np.ndarray, tolerance: float) -> list[Points | None]:
    """Ask the engine at points (n, rows, parameters). None means that it has no finite answer at one."""
    series = terms.problem.series
    points = np.exp(logs[:, 0] if terms.rows == 1 else logs[:, terms.row])
    tolerance *= max(1.0, len(series.ends) / _FEW_INTERVALS) ** 0.5
    answers = engine.by_piece(points, tolerance, _POINT_BUDGET * budget_for(series))
    return [answer and _point(terms, place, answer) for place, answer in zip(logs, answers, strict=True)]


def _point(terms: Terms, logs: np.ndarray, answer: ByPiece) -> Points | None:
    if not np.isfinite(pieces := np.column_stack([answer.logp, answer.score])).all():
        return None
    size = logs.shape[1]
    variance = np.zeros(terms.rows) if answer.variance is None else terms.by_row(answer.variance, 2)
    noise = np.zeros((terms.rows, size, size)) if answer.noise is None else terms.by_row(answer.noise, 2)
    parts = logs, pieces, terms.by_row(pieces), variance, noise, np.array(answer.truncation)
    return Points(*(part[None] for part in parts))


def holds(surrogate: Surrogate | None, cloud: np.ndarray) -> bool:
    """Tell whether nearly all of a `cloud` is where a surrogate's polynomial serves."""
    return surrogate is not None and bool((surrogate.beyond(cloud) > 0).mean() <= _MOST_OUTSIDE)


class Refinement:
    """The making of one surrogate, in the `free` parameters. `checked` is the latest whose error has been measured.

    It is `done` once that error is within the `goal`. Monte Carlo values each get the error `tolerance`.
    """

    def __init__(
        self, engine: Engine, terms: Terms, free: np.ndarray, goal: float, tolerance: float, seed: Seed
    ) -> None:
        self._engine = engine
        self._terms = terms
        self._free = free
        self._goal = goal
        self._tolerance = tolerance
        self._generator = seed.generator()
        self._misfit = np.full(terms.rows, _FIRST_MISFIT)
        self._points: list[Points] = []
        self._voids = np.empty((0, terms.rows, len(free)))  # the points at which the engine had no value
        self.latest: Surrogate | None = None
        self.checked: Surrogate | None = None
        self.error = np.inf
        self.done = False

    @property
    def ends(self) -> bool:
        """Tell whether the likelihood was found to end, as where a law is invalid, anywhere that `checked` serves."""
        return self.checked is not None and bool((self.checked.beyond(self._voids) == 0).all(axis=1).any())

    def ask(self, logs: np.ndarray) -> Points | None:
        """Ask the engine at a point (rows, parameters) that is not to be fitted."""
        return answers_at(self._engine, self._terms, logs[None], self._tolerance)[0]

    def _chosen(self, cloud: np.ndarray) -> np.ndarray:
        """Choose about enough points for a cubic, evenly by their rank in distance, and the outermost among them."""
        size = int(self._free.sum())
        count = int(np.clip(1.6 * math.comb(size + 3, 3) / (1 + size), 14, 2 * size + 20))
        count = TOGETHER * math.ceil(count * (1 + (len(self._points) > 3)) / TOGETHER)  # a hard case needs many more
        frame = Frame.of(cloud, self._free, np.full(size, 1 / 3)) if self.latest is None else self.latest.frame
        order = np.argsort(frame.place(cloud)[1], axis=0)
        ranks = np.append(
            (np.arange(count - 2) + self._generator.random(count - 2)) / (count - 2) * (len(cloud) - 2), [-2, -1]
        )
        return np.take_along_axis(cloud, order[ranks.astype(int), :, None], axis=0)

    def advance(self, cloud: np.ndarray) -> None:
        """Do one round over a `cloud` (n, rows, parameters) of logs."""
        engine = self._engine
        chosen = self._chosen(cloud)
        # Neighbours along the cloud's longest axis can share their sets of states and their steps.
        axis = np.linalg.svd(np.cov(cloud[:, 0].T).reshape(len(self._free), -1))[0][:, 0]
        chosen = chosen[np.argsort(chosen[:, 0] @ axis)]
        answers = answers_at(engine, self._terms, chosen, self._tolerance)
        self._voids = np.concatenate([self._voids, chosen[[answer is None for answer in answers]]])
        if not (finite := [answer for answer in answers if answer is not None]):
            return
        fresh = Points.stack(finite)
        goal = self._goal if engine.exact else max(self._goal, _NOISY_GOAL)
        if self.latest is not None:
            self._misfit = measured_misfit(self.latest, fresh)
            # A polynomial cannot follow a likelihood that ends, as where a law is invalid, within the cloud's bulk.
            voids, lengths = (self.latest.frame.place(points)[1].max(axis=1) for points in (self._voids, cloud))
            ends = (voids < np.quantile(lengths, JUDGED)).any()
            self.checked = replace(self.latest, misfit=np.maximum(self._misfit, 1.0 * ends))
            self.error = float(np.quantile(self.checked.error(cloud), JUDGED))
            self.done = bool(holds(self.latest, cloud) and self.error <= goal * self._terms.rows**0.25)
        self._points.append(fresh)
        if not self.done:
            thorough = len(self._points) > 1
            points = Points.stack(self._points)
            misfit = np.minimum(self._misfit / 2, 2 * _FIRST_MISFIT)  # a new fit should do better
            self.latest = fit_surrogate(self._terms, points, cloud, self._free, misfit, thorough)
