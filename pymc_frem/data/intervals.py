"""What happens between two rows of a path. Every filter asks here, so that none can disagree with another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.data.series import Series
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Intervals:
    """Some intervals of a series. Each is entered, is crossed in slices of time, and ends in a row."""

    series: Series
    rows: np.ndarray  # in which they end
    duration: np.ndarray

    @classmethod
    def ending_in(cls, series: Series, rows: np.ndarray) -> "Intervals":
        return cls(series, rows, series.time[rows] - series.time[rows - 1])

    @property
    def restart(self) -> np.ndarray:
        """The matrix by which a state enters an interval, for the kernels. It has no rows if it changes nothing."""
        kinetics = self.series.kinetics
        return kinetics.restart if kinetics.measures else kinetics.restart[:0]

    def entered(self, k: int, states: np.ndarray) -> np.ndarray:
        """Return the states (n, species) from which interval k sets out, given those at the row before it.

        Changes are counted afresh, unless the row only repeats a measurement at the same time.
        """
        kinetics = self.series.kinetics
        return kinetics.restarted(states) if self.duration[k] > 0 and kinetics.counters.any() else states

    @cached_property
    def schedule(self) -> Schedule:
        return self.series.schedule(self.rows, self.duration)

    @cached_property
    def slices(self) -> np.ndarray:
        """How many slices of time each has."""
        return np.maximum((self.schedule.length > 0).sum(axis=1), 1)

    def coefficients(self, values: np.ndarray, order: int = 1) -> Coefficients:
        """Return the coefficients of each at the `values` (parameters,), or with a row for each."""
        return self.series.parameters.coefficients(values, self.schedule, order)

    @property
    def seen(self) -> np.ndarray:
        """The measurements (intervals, species) in which they end, with NaN for none."""
        return self.series.values[self.rows]

    def describe(self, k: int) -> str:
        return self.series.describe(self.rows[k])
