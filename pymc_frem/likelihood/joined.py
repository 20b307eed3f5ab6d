"""One evaluation made of those of several engines."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Rounding


@dataclass(frozen=True)
class Joined(Evaluation):
    """The evaluations of several engines, with their pieces end to end."""

    parts: tuple[Evaluation, ...]
    engines: tuple[Engine, ...]

    @property
    def normal_limit(self) -> bool:
        return any(part.normal_limit for part in self.parts)

    @property
    def score_truncation(self) -> np.ndarray:
        return sum(part.score_truncation for part in self.parts[1:]) + self.parts[0].score_truncation

    @property
    def rough_cost(self) -> float:
        return sum(part.rough_cost for part in self.parts)

    @cached_property
    def noticeable(self) -> np.ndarray:
        return np.sum([part.noticeable for part in self.parts], axis=0)

    @cached_property
    def truncation(self) -> float:
        return sum(part.truncation for part in self.parts)

    @cached_property
    def rounding(self) -> Rounding:
        shares = np.array([(part.complete / np.maximum(self.complete, 1e-300)).max() for part in self.parts])
        if not self.normal_limit:
            return self.parts[0].rounding
        curvatures, slopes = np.transpose([part.rounding for part in self.parts])
        return Rounding(shares @ curvatures, np.sqrt(shares) @ slopes)

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        return np.vstack([part.curvature_loads(directions) for part in self.parts])


def join(by_engine: Mapping[Engine, Evaluation]) -> Joined:
    parts = tuple(by_engine.values())
    last = parts[-1]
    contributions = Contributions.stack([part.contributions for part in parts]) if parts[1:] else last.contributions
    count = np.concatenate([part.count for part in parts])
    impossible = any(part.impossible for part in parts)
    return Joined(last.values, contributions, count, last.parameters, parts, tuple(by_engine), impossible=impossible)
