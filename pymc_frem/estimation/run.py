"""The state of a fit as it goes, so that an interrupted one can still report."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_frem.estimation.ascent import Optimum
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.engine import Engine, Order


class Peak(NamedTuple):
    """An optimum as a result lists it."""

    estimate: np.ndarray
    loglik: float


@dataclass
class Run:
    """What a fit has found so far. Each step of the search adds to it."""

    target: Target
    seeds: np.ndarray  # (chains, parameters)
    starts: np.ndarray  # the same after phase I
    show: Callable[[str], None]
    engine: Engine | None = None
    iterates: list[list[np.ndarray]] = field(default_factory=list)  # those of each chain that has begun
    ends: list[Optimum | None] = field(default_factory=list)  # where each chain led, if it found a likelihood at all
    r_hat: np.ndarray | float = np.nan
    chains_agree: bool = False  # those of EM have met its stopping rule
    leader: np.ndarray | None = None  # the best point so far
    optimum: Optimum | None = None
    others: list[Optimum] = field(default_factory=list)  # lower optima
    unchecked: list[np.ndarray] = field(default_factory=list)  # suspected optima where the likelihood was out of reach
    peaks: list[Peak] = field(default_factory=list)  # the optima of a climb on values, the highest first
    em_estimate: np.ndarray | None = None
    chain_events: int = 0  # that the chains simulated
    particles: float = 0.0  # that a climb on values sent through the data, in all
    earlier_events: int = 0  # that were simulated apart from the present `engine`
    problems: list[str] = field(default_factory=list)  # why the fit cannot be trusted
    notes: list[str] = field(default_factory=list)  # what its user should know all the same

    @property
    def iterations(self) -> int:
        """The number of iterates of the longest chain."""
        return max(map(len, self.iterates), default=0)

    @property
    def trace(self) -> np.ndarray:
        """The iterates as one array (chains, iterates, parameters). A chain that has stopped stays where it is."""
        trace = np.repeat(self.starts[:, None], max(self.iterations, 1), axis=1)
        for row, iterates in zip(trace, self.iterates, strict=False):
            if iterates:
                row[:] = iterates[-1]
                row[: len(iterates)] = iterates
        return trace

    @property
    def end_points(self) -> np.ndarray:
        """Where the chains ended (chains, parameters), with NaN for one that found no likelihood or was cut short."""
        if self.em_estimate is not None:
            return self.trace[:, -1]
        points = np.full(self.starts.shape, np.nan)
        if self.peaks:
            points[: len(self.iterates)] = self.trace[: len(self.iterates), -1]
        for row, end in zip(points, self.ends, strict=False):
            row[:] = np.nan if end is None else end.estimate
        return points

    @property
    def optima(self) -> list[Peak]:
        """All that were found, with the estimate first."""
        return self.peaks or [Peak(top.estimate, top.loglik) for top in [self.optimum, *self.others] if top]

    @property
    def chains_split(self) -> bool:
        """Whether the chains themselves ended in different optima."""
        return sum(any(end is top for end in self.ends) for top in [self.optimum, *self.others] if top) > 1

    @property
    def events(self) -> int:
        return self.earlier_events + (0 if self.engine is None else self.engine.events)

    @property
    def by_values(self) -> bool:
        return self.engine is not None and self.engine.highest == Order.VALUE

    @property
    def has_top(self) -> bool:
        """Whether a climb has ended at a point that can give the data."""
        return self.optimum is not None and self.optimum.possible

    def snapshot(self) -> "Run":
        """Copy the run as it stands, since a climb that was abandoned may take one more step."""
        lists: dict[str, Any] = {name: list(value) for name, value in vars(self).items() if isinstance(value, list)}
        lists["iterates"] = [list(iterates) for iterates in lists["iterates"]]
        return replace(self, **lists)

    def merge(self, place: Optimum | None, into: Optimum) -> None:
        """Record that the chains which led to one `place` lead on to another."""
        self.ends = [into if end is place and end is not None else end for end in self.ends]

    def move_top(self, top: Optimum) -> None:
        """Replace the optimum by the one that a further climb from it has reached."""
        self.merge(self.optimum, top)
        self.optimum = top

    def show_iteration(self) -> None:
        r_hat = np.atleast_1d(self.r_hat)
        known = r_hat[~np.isnan(r_hat)]
        self.show(f"iteration {self.iterations}" + (f", R-hat {known.max():.2f}" if known.size else ""))

    def watch(self, optimum: Optimum) -> None:
        """Record and show a step of the final climb."""
        geometry = optimum.geometry
        self.leader = optimum.values
        self.show(
            f"final pass: {geometry.in_errors(optimum.step):.2f} SE from the top, "
            f"Monte Carlo error {geometry.in_errors(geometry.mcse):.2f} SE"
        )
