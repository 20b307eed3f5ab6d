"""A record of arrays with a row for each of many things, such as intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Rows:
    """A record of arrays that share their first axis."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: np.ndarray) -> Self:
        """Return a record of the given rows only."""
        return replace(self, **{name: array[rows] for name, array in self.arrays().items()})

    def put(self, rows: np.ndarray, other: Self) -> Self:
        """Return a copy in which `rows` come from `other`."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(other))
        return self.stack([self, other]).take(order)

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """Join records end to end."""
        return cls(**{f.name: np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)})


def even_sample(size: int, most: int) -> np.ndarray:
    """Choose at `most` so many of `size` rows, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))


def ranks(counts: np.ndarray) -> np.ndarray:
    """Count from 0 up to each of the `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
