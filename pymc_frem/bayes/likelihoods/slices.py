"""An SRN's slices of time, where unknowns shape the laws' course and so move the places that need them.

They are made once, for the values around the top of the likelihood. Elsewhere their error is checked at each point.
"""

from contextlib import suppress

import numpy as np

from pymc_frem._errors import DataError, InvalidLaw, ModelError
from pymc_frem._rows import even_sample
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.slicing import is_finer, sliced
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.recipe import Recipe

_FIT_TOLERANCE = 0.5  # a rough fit's error, in standard errors
_FIT_PARTS = 10  # and its part of a full fit's budget
_REACH = 4.0  # standard errors from the top, and at most 1 in a log value, within which the slices are known to serve
_HARMLESS = 0.02  # an error in the log-likelihood
_SHARE_OF_FALL = 0.005  # from the top, by which a value far below it may err
_CHECKED = 8  # points of a cloud


class Slices:
    """They are `movable` if a parameter that shapes the course in time is not among the `known` numbers."""

    def __init__(self, series: Series, known: np.ndarray) -> None:
        self._series = series
        self._known = ~np.isnan(known)
        self._moving = np.isin(series.parameters.names, list(series.parameters.timing.shaping)) & ~self._known
        self.movable = bool(self._moving.any())
        self._top = np.ones(len(known))
        self._reach = np.zeros(len(known))
        self._height = -np.inf

    def settle(self, start: np.ndarray, method: str, seed: Seed) -> Series:
        """Climb roughly from the values `start`, and return the series with the slices that the top needs."""

        recipe = Recipe(method, max_events=budget_for(self._series) / _FIT_PARTS)

        def climb(target: Target, values: np.ndarray) -> Optimum:
            return ascend(target.engine(recipe, seed.child("slices")), values, _FIT_TOLERANCE, fixed=self._known)

        with suppress(ModelError, DataError):  # every point is then checked, and the sampler meets the fault itself
            target = Target.of(self._series)
            target, top = target.settled(climb(target, start), EXACT_SLICING, climb)
            [series] = target.blocks
            covariance = top.geometry.covariance
            self._series = sliced(series, top.values, EXACT_SLICING, covariance * (_REACH / 2) ** 2)
            self._top = top.values
            self._height = top.loglik
            self._reach = np.minimum(_REACH * np.sqrt(np.abs(np.diag(covariance))), 1.0)
        return self._series

    def _serve(self, values: np.ndarray) -> bool:
        near = (values >= self._top * np.exp(-self._reach)) & (values <= self._top * np.exp(self._reach))
        return bool(near[..., self._moving].all())

    def finer(self, series: Series, values: np.ndarray, loglik: float) -> Series | None:
        """Return the series with more knots if the `values` (1 or paths, parameters), with this `loglik`, need them."""
        if self._serve(values):
            return None
        fall = self._height - loglik if np.isfinite(loglik) else 0.0
        resliced = sliced(series, values, max(_HARMLESS, _SHARE_OF_FALL * fall))
        return resliced if is_finer(resliced, series) else None

    def error_over(self, cloud: np.ndarray) -> float:
        """Return the error that the slices typically leave over a `cloud` (n, 1 or paths, parameters) of logs."""
        errors = [0.0]
        for values in np.exp(cloud[even_sample(len(cloud), _CHECKED)]):
            with suppress(InvalidLaw):
                errors.append(0.0 if self._serve(values) else sliced(self._series, values, np.inf).slicing.error)
        return float(np.quantile(errors, 0.75))
