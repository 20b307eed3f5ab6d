"""The state of a fit as it goes, so that an interrupted one can still report."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_frem.estimation.ascent import Optimum
from pymc_frem.likelihood.interface import Likelihood


@dataclass
class Run:
    """What a fit has found so far. Each stage of the estimation adds to it."""

    seeds: np.ndarray  # (chains, parameters)
    starts: np.ndarray  # the same after phase I
    show: Callable[[str], None]
    likelihood: Likelihood | None = None
    iterates: list[np.ndarray] = field(default_factory=list)  # each (chains, parameters)
    r_hat: np.ndarray | float = np.nan
    chains_agree: bool = False
    leader: np.ndarray | None = None  # the best point so far
    optimum: Optimum | None = None
    others: list[Optimum] = field(default_factory=list)  # lower optima
    chains_split: bool = False  # the chains themselves ended in different optima
    unchecked: list[np.ndarray] = field(default_factory=list)  # suspected optima where the likelihood was out of reach
    em_estimate: np.ndarray | None = None
    chain_events: int = 0
    problems: list[str] = field(default_factory=list)  # why the fit cannot be trusted
    notes: list[str] = field(default_factory=list)  # what its user should know all the same

    @property
    def trace(self) -> np.ndarray:
        """The iterates as one array (chains, iterates, parameters)."""
        return np.stack(self.iterates, axis=1) if self.iterates else self.starts[:, None][:, :0]

    @property
    def has_top(self) -> bool:
        """Whether a climb has ended at a point that can give the data."""
        return self.optimum is not None and bool(self.optimum.geometry.evaluation.contributions.found.all())

    def snapshot(self) -> "Run":
        """Copy the run as it stands, since a climb that was abandoned may take one more step."""
        lists: dict[str, Any] = {name: list(own) for name, own in vars(self).items() if isinstance(own, list)}
        return replace(self, **lists)

    def show_iteration(self) -> None:
        known = np.atleast_1d(self.r_hat)[~np.isnan(np.atleast_1d(self.r_hat))]
        self.show(f"iteration {len(self.iterates)}" + (f", R-hat {known.max():.2f}" if known.size else ""))

    def watch(self, optimum: Optimum) -> None:
        """Record and show a step of the final climb."""
        shape = optimum.geometry
        self.leader = optimum.values
        self.show(
            f"final pass: {shape.in_errors(optimum.step):.2f} SE from the top, "
            f"Monte Carlo error {shape.in_errors(shape.mcse):.2f} SE"
        )
