"""The starts for one network: seeds around the data's scale, and phase I from each."""

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts import phase_one
from pymc_frem.estimation.starts.guess import first_guess
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.starts.seeds import chain_seeds, keep_apart, valid_start
from pymc_frem.estimation.target import Target

_ROUGH_SLICING = 0.3  # the error, in standard errors, that slices of time may leave in phase I
_SEED_FLOOR = 3.01  # a seed is raised to the data's scale over this; the default seeds, down to a third, stay


class NetworkStarts:
    """The values `given` (1 or chains, parameters) are the user's, with NaN for the others. See `search.Starts`."""

    def __init__(self, target: Target, given: np.ndarray, settings: Settings, seed: Seed) -> None:
        self._given = given
        self._settings = settings
        self._seed = seed
        self._approximate(target)
        if (finer := target.sliced(self._scale, _ROUGH_SLICING)).is_finer_than(target):
            self._approximate(finer)

    def _approximate(self, target: Target) -> None:
        """Choose an approximation of the likelihood, and find the parameters' rough sizes."""
        self.target = target
        [problem] = target.problems
        self._series = problem.series
        by_stages = self._settings.recipe.by_stages(self._series) and not self._settings.published
        if not by_stages:
            self._series.refuse_paths()
        guess = first_guess(problem, self._seed.child("scale"), by_stages=by_stages)
        self._approximation, self._scale, self._transitions = guess

    def _valid(self, points: np.ndarray) -> np.ndarray:
        return np.array([valid_start(self._series, point, self._scale) for point in points])

    @property
    def best(self) -> np.ndarray:
        return self._scale

    def seeds(self) -> np.ndarray:
        for point in self._given[~np.isnan(self._given).any(axis=1)]:
            valid_start(self._series, point)
        centring = self._approximation.centring
        seeds = chain_seeds(self._given, self._scale, self._settings.chains, self._seed.child("seeds"), centring)
        return self._valid(seeds)

    def _start_from(self, seed: np.ndarray) -> np.ndarray:
        form = self._settings.phase_one
        if self._transitions is None:
            return seed if form == "none" else self._approximation.phase_one(seed, self._scale)
        if form == "moments":  # they have no slope in the log of a rate that is far too low, so could not raise it
            seed = np.maximum(seed, self._scale / _SEED_FLOOR)
        return phase_one.phase_one(self._transitions, seed, form, self._settings.meeting or 0.5)

    def phase_one(self, seeds: np.ndarray) -> np.ndarray:
        starts = np.array([self._start_from(seed) for seed in seeds])
        if self._settings.phase_one == "moments":
            starts = keep_apart(starts, seeds, self._approximation.misfit(np.log(self._scale)).curvature)
        return self._valid(starts)

    def safer(self, starts: np.ndarray) -> np.ndarray | None:
        """Phase I sees only the observed states, and may end where a law is invalid just beyond them."""
        parameters = self._series.parameters
        if not parameters.is_shape.any() or not np.isnan(self._given).all():
            return None
        change = parameters.is_shape * np.log(parameters.usual / starts)
        return starts * np.exp(change + self._approximation.centring.offset(change))

    def hills(self) -> list[Hill]:
        return []

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        return self._approximation.rivals(values)
