"""Predictions one step ahead: each interval's last counts, simulated from its observed first ones."""

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.network.simulation import Course, Propagator


class StepSimulator:
    """The simulator of a series' intervals. Those that differ only in their counts share one call of the kernel."""

    def __init__(self, series: Series, per_path: bool) -> None:
        if isinstance(series, StageSeries):
            raise ModelError(
                "predict='step' needs counts. The labels of stages have no order, so `az.loo_pit` could not rank "
                "them. `pf.residuals` checks each row of a fit against its prediction from the rows before."
            )
        if not series.known.all():
            raise ModelError(
                "predict='step' needs every count exactly. With hidden, missing or noisy counts the log-likelihood has "
                "a term for each whole path, so `az.loo_pit` would weigh a single row wrongly. `pf.residuals` checks "
                "each row of a fit against its prediction from the rows before."
            )
        before = series.ends - 1
        timing = series.parameters.timing
        reads_time = timing.varies or timing.blurred or series.parameters.changes
        origin = series.time[before] * (not reads_time)
        settings = series.path[before] * per_path, series.time[before] - origin, series.time[series.ends] - origin
        self._kinds, kind = np.unique(np.c_[*settings, series.covariates[before]], axis=0, return_inverse=True)
        self._members = np.split(np.argsort(kind.ravel(), kind="stable"), np.cumsum(np.bincount(kind.ravel()))[:-1])
        self._series = series
        self._starts = series.values[before]

    def __call__(self, numbers: np.ndarray, seed: Seed) -> np.ndarray:
        """Draw the counts (intervals, species) at the parameters' `numbers` (1 or paths, parameters)."""
        series = self._series
        key = seed.keys(1)[0]
        counts = np.empty_like(self._starts)
        drawn = 0
        for kind, members in zip(self._kinds, self._members, strict=True):
            propagator = Propagator(series.kinetics, series.parameters, numbers[int(kind[0])])
            course = Course(kind[1:2], kind[None, 3:], ())
            counts[members] = propagator.observe(course, self._starts[members], kind[2:3], key, drawn).counts[:, 0]
            drawn += len(members)
        return counts
