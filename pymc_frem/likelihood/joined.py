"""One evaluation made of those of several engines."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Contributions, Evaluation


@dataclass(frozen=True)
class Joined(Evaluation):
    """The evaluations of several engines, with their pieces end to end."""

    parts: tuple[Evaluation, ...]
    engines: tuple[Engine, ...]

    @property
    def normal_limit(self) -> bool:
        return any(part.normal_limit for part in self.parts)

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
        if not self.normal_limit:
            return self.parts[0].rounding
        return (np.column_stack([shares, np.sqrt(shares)]) * [part.rounding for part in self.parts]).sum(axis=0)

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        return np.vstack([part.curvature_loads(directions) for part in self.parts])


def join(by_engine: Mapping[Engine, Evaluation]) -> Joined:
    parts = tuple(by_engine.values())
    last = parts[-1]
    contributions = Contributions.stack([part.contributions for part in parts]) if parts[1:] else last.contributions
    count = np.concatenate([part.count for part in parts])
    impossible = any(part.impossible for part in parts)
    return Joined(last.values, contributions, count, last.parameters, parts, tuple(by_engine), impossible=impossible)
