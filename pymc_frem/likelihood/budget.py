"""Budgets of work, which is counted in simulated events and never in time, so that a seed fixes every result."""

from dataclasses import dataclass

import numpy as np

from pymc_frem.data.series import Series

_LEAST_BUDGET = 1.5e9  # in events: about half a minute on two cores
BUDGET_PATHS = 3e4  # for each interval, which the default budget should afford
_EVENTS_UNSEEN = 20.0  # allowed in each interval beyond those that its change shows
_MANY_RATES = 40  # beyond which the budget no longer grows with them
_LARGE_CHANGE = 300  # in a count, from which the budget grows faster than the events


@dataclass(eq=False)
class Budget:
    """The work that is `allowed`, and that which has been done. Whatever a share spends, its `whole` spends too."""

    allowed: float = np.inf
    whole: "Budget | None" = None
    work: float = 0.0  # the events, plus the cost of starting and joining paths in the same unit
    events: int = 0

    @property
    def remaining(self) -> float:
        return self.allowed - self.work

    @property
    def all_events(self) -> int:
        """The events of the budget of which this is a share, or of this if it is none."""
        return self.events if self.whole is None else self.whole.all_events

    def share(self, work: float) -> "Budget":
        return Budget(work, self)

    def renew(self, work: float) -> None:
        """Allow so much `work` from now on, whatever was left."""
        self.allowed = self.work + work

    def charge(self, work: float, events: int) -> None:
        self.work += work
        self.events += events
        if self.whole is not None:
            self.whole.charge(work, events)


def budget_for(series: Series, ends: np.ndarray | None = None) -> float:
    """Return the default budget: about half a minute on two cores, and more for data that show many events.

    It is for the intervals that end in these rows, by default all.
    """
    ends = series.ends if ends is None else ends
    changes = np.abs(series.values[ends] - series.values[ends - 1] * ~series.kinetics.counters)
    # Large counts need more paths as well as longer ones, since their halves seldom meet.
    events = np.nansum(changes * np.sqrt(np.clip(changes / _LARGE_CHANGE, 1.0, 100.0)))
    # Many rates have many weak combinations, each of which needs more paths.
    unseen = max(_EVENTS_UNSEEN, min(len(series.parameters), _MANY_RATES) ** 2 / 4)
    return max(_LEAST_BUDGET, BUDGET_PATHS * float(events + unseen * len(changes)))
