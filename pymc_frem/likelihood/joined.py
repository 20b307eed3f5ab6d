"""One evaluation made of those of several engines."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.likelihood.limit.engine import Approximated


@dataclass(frozen=True)
class Joined(Evaluation):
    """The evaluations of several engines, with their pieces end to end."""

    parts: tuple[Evaluation, ...]
    engines: tuple[Any, ...]

    @property
    def edge_score(self) -> np.ndarray:
        return sum(part.edge_score for part in self.parts[1:]) + self.parts[0].edge_score

    @cached_property
    def felt(self) -> np.ndarray:
        return np.sum([part.felt for part in self.parts], axis=0)

    @cached_property
    def truncation(self) -> float:
        return sum(part.truncation for part in self.parts)

    @cached_property
    def rounding(self) -> np.ndarray:
        shares = np.array([(part.complete / np.maximum(self.complete, 1e-300)).max() for part in self.parts])
        if not any(isinstance(part, Approximated) for part in self.parts):
            return self.parts[0].rounding
        return (np.column_stack([shares, np.sqrt(shares)]) * [part.rounding for part in self.parts]).sum(axis=0)

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        return np.vstack([part.curvature_loads(directions) for part in self.parts])
