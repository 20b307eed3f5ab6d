"""What happens between two rows of a path. Every filter asks here, so that none can disagree with another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem import _limits
from pymc_frem.data.measurement import Measurement
from pymc_frem.data.series import Series
from pymc_frem.network.changes import fired
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Intervals:
    """Some intervals of a series. Each is entered, is crossed in slices of time, and ends in a row.

    On entering one, columns of changes may start afresh, and a change by number may fire. One by chance is a slice.
    """

    series: Series
    rows: np.ndarray  # in which they end
    duration: np.ndarray

    @classmethod
    def ending_in(cls, series: Series, rows: np.ndarray) -> "Intervals":
        return cls(series, rows, series.time[rows] - series.time[rows - 1])

    @cached_property
    def amounts(self) -> np.ndarray:
        """How often the change by number of each is to fire, or 0 if it has none."""
        parameters = self.series.parameters
        amounts = np.zeros(len(self.rows))
        for j in (j for j, change in parameters.changes.items() if change.by_number):
            own = np.flatnonzero(self.schedule.change == j)
            amounts[own] = parameters.firings(j, parameters.usual, self.schedule.take(own))
        return amounts

    def firings(self, k: int, states: np.ndarray) -> np.ndarray:
        """Return how often the change by number of interval k fires in each of the `states` (n, species)."""
        kinetics = self.series.kinetics
        j = self.series.change[self.rows[k]]
        return fired(states, self.amounts[k], kinetics.reactants[j], kinetics.jumps[j])

    def entered(self, k: int, states: np.ndarray) -> np.ndarray:
        """Return the states (n, species) from which interval k sets out, given those at the row before it."""
        kinetics = self.series.kinetics
        row = self.rows[k]
        if kinetics.counters.any():
            states = np.where(self.series.afresh[row - 1], kinetics.restarted(states), states)
        if self.amounts[k]:
            states = states + self.firings(k, states)[:, None] * kinetics.jumps[self.series.change[row]]
        return states

    @cached_property
    def entries(self) -> np.ndarray:
        """`entered` as affine maps (intervals, species, species + 1) for the approximations; none if it is idle.

        They let reactants last, unless a change takes them all.
        """
        kinetics = self.series.kinetics
        size = len(kinetics.species)
        if not (kinetics.counters.any() or self.amounts.any()):
            return np.empty((0, size, size + 1))
        entries = np.zeros((len(self.rows), size, size + 1))
        entries[..., :size] = np.where(self.series.afresh[self.rows - 1, :, None], kinetics.restart, np.eye(size))
        for k in np.flatnonzero(self.amounts).tolist():
            j = self.series.change[self.rows[k]]
            takes_all = self.amounts[k] == _limits.COUNT
            firings = kinetics.reactants[j] @ entries[k] if takes_all else self.amounts[k] * np.eye(size + 1)[size]
            entries[k] += np.outer(kinetics.jumps[j], firings)
        return entries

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

    @cached_property
    def measurement(self) -> Measurement:
        """How those arise."""
        return self.series.measurement_at(self.rows)

    def describe(self, k: int) -> str:
        return self.series.describe(self.rows[k])
