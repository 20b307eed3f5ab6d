"""The options of a fit, after they have been checked."""

from dataclasses import asdict, dataclass
from typing import Any

from pymc_frem.likelihood.recipe import Recipe

_EXACT_PRECISION = 2.5e-4  # in standard errors, which costs an exact climb at most one more step
_OF_EM = ("paths", "cv", "max_gap")
_OF_SIMULATION = ("meeting", "max_iterations", "max_events")


@dataclass(frozen=True)
class Settings:
    """The fields are the arguments of `fit_frem` that have the same names. `fit_exact` has the method "exact"."""

    method: str
    tolerance: float = 0.05
    chains: int = 4
    phase_one: str = "moments"
    meeting: float | None = None
    max_iterations: int = 60
    max_events: float | None = None
    max_seconds: float | None = None
    draws: int = 1000
    paths: int = 100
    cv: float = 0.1
    max_gap: float | None = 0.25

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.method, self.tolerance, self.max_events, self.meeting)

    @property
    def precision(self) -> float:
        """How near the climb must come to the optimum, in standard errors."""
        return _EXACT_PRECISION if self.method == "exact" else self.tolerance

    @property
    def published(self) -> bool:
        """Whether the paper's EM or its phase I is asked for. Both need one network, and every count exactly."""
        return self.method == "em" or self.phase_one not in ("moments", "none")

    def recorded(self) -> dict[str, Any]:
        """List the options that the method has, as results and checkpoints keep them."""
        left_out: list[str] = []
        if self.method != "em":
            left_out += _OF_EM
        if self.method == "exact":
            left_out += _OF_SIMULATION
        if self.max_seconds is None:
            left_out.append("max_seconds")
        return {name: value for name, value in asdict(self).items() if name not in left_out}
