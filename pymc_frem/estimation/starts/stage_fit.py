"""Phase I for single individuals, of whom a normal distribution says nothing: a few steps of EM on a sample of them."""

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._rows import even_sample
from pymc_frem._workers import Seed
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.stages.first_chances import chance_expressions
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.starts.fisher_scoring import Misfit, descend
from pymc_frem.likelihood.engine import Order
from pymc_frem.likelihood.linear_noise import BROKEN
from pymc_frem.likelihood.stages.engine import Stages

_SAMPLE = 5000  # intervals
_MISREAD = 0.1  # a first guess at the chance that a stage is misread at all; near a half, labels could change places
_PULL = 3.0  # in the logs: the standard deviation of a pull to the start
_RANGE = 25.0  # and how far a search may go
_SCALE_STEPS, _SEED_STEPS = 12, 3  # Newton's method does the rest


class StageFit:
    """It stands in for `ApproximateFit`, whose methods these are."""

    def __init__(self, problem: Problem) -> None:
        self.series = problem.series
        self.centring = Centring(problem.series)
        kept = np.zeros(len(problem.count), bool)
        pieces = len(problem.count)
        kept[even_sample(pieces, max(1, _SAMPLE * pieces // len(problem.rows)))] = True
        self._engine = Stages(problem if kept.all() else problem.only(kept))
        self._magnified = problem.count.sum() / problem.count[kept].sum()

    def _rough(self) -> np.ndarray:
        """Return values at which an individual leaves its stage about once in the time for which it is followed."""
        problem = self._engine.problem
        panel = self._engine.panel
        parameters = self.series.parameters
        values = parameters.usual.copy()
        for true, _, name in panel.misread:
            if isinstance(name, str):
                row = [entry[2] for entry in panel.misread if entry[0] == true]
                p = parameters.names.index(name)
                share = _MISREAD * (1 - sum(x for x in row if not isinstance(x, str))) / len(row)
                values[p] = min(values[p], share / (1 - share))
        written = chance_expressions(self.series).values()
        for p in (parameters.names.index(name) for name in written if name in parameters.names):
            values[p] = min(values[p], 1 / max(len(written) - 1, 1))  # the odds of an equal share
        coefficients = parameters.for_one(self.series.kinetics.species, panel.moves[0]).coefficients(
            values, problem.intervals.schedule, 0
        )
        moves = np.count_nonzero(np.diff(panel.code)[self.series.ends - 1]) + 1.0
        span = max(np.diff(self.series.time)[self.series.ends - 1].sum(), 1e-100) / moves
        speed = coefficients.rates.mean(axis=0) * np.bincount(panel.moves[0])[panel.moves[0]] * span
        moved = parameters.levers != 0
        factor = np.log(np.where(speed > 0, speed, 1.0)) @ moved / np.maximum(moved.sum(axis=0), 1)
        return values * np.exp(-parameters.pace * factor)

    def misfit(self, logs: np.ndarray) -> Misfit:
        try:
            here = self._engine.evaluate(np.exp(logs), Order.SCORE)
        except InvalidLaw:
            return Misfit(logs, BROKEN, 0 * logs, np.eye(len(logs)))
        curvature = (np.diag(here.complete) + here.coupling) * self._magnified
        return Misfit(logs, min(-here.value * self._magnified, BROKEN), -here.score * self._magnified, curvature)

    def _descend(self, values: np.ndarray, steps: int) -> Misfit:
        logs = self.centring.forth @ np.log(values)
        return descend(self.misfit, self.centring, (logs, _PULL), logs, np.add.outer([-_RANGE, _RANGE], logs), steps)

    def scale(self, seed: Seed) -> np.ndarray:
        return np.exp(self._descend(self._rough(), _SCALE_STEPS).logs)

    def phase_one(self, seed: np.ndarray, scale: np.ndarray) -> np.ndarray:
        end = self._descend(seed, _SEED_STEPS)
        return np.exp(end.logs) if end.value < BROKEN else scale

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        return []
