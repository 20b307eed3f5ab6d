"""Coordinates in which a cloud of points is round, and in which both ends of every range can be reached.

A value v with the *knee* s has the place (v - s) / (v + s), from -1 to 1. Far below its knee that follows the value,
far above it the inverse, and near it the log. So one number for each parameter chooses among those scales, and a
likelihood that levels off towards an edge, as most do, becomes a gentle slope that ends there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

EDGE = 1 - 1e-6  # the place that stands for the end of a range
_FURTHER = 2.5  # how far the ellipsoid reaches beyond the cloud's typical distance from its centre
_KNEE_REACH = 3.5  # how far from the cloud a knee may lie
_PROBES = (1.0, 2.0, 3.0, 4.0, 12.0)  # in a log; a side that is level up to the last is a plateau
_LEVEL = 2.0  # the change in the log-likelihood up to which it is
_SHOULDER = 1.5  # in a log, by which a knee may lie short of the first probe that is not


def to_places(logs: np.ndarray, knees: np.ndarray) -> np.ndarray:
    return np.tanh((logs - knees) / 2)


def knee_range(loglik: Callable[[np.ndarray], np.ndarray], middle: np.ndarray) -> np.ndarray:
    """Return how far (2, parameters) each knee may lie below and above the `middle` of a cloud.

    A cloud on a plateau gathers at the knee, wherever that is, and the end of the plateau would be squeezed into a
    cliff that no surface can show. So the knee must be near that end, which a cheap `loglik` finds along each axis.
    """
    size = len(middle)
    ways = np.vstack([-np.eye(size), np.eye(size)])
    [level] = loglik(middle[None])
    plateau = np.full(2 * size, np.inf)  # how far it reaches
    for probe in _PROBES:
        if (left := np.flatnonzero(plateau == np.inf)).size and np.isfinite(level):
            plateau[left[np.abs(loglik(middle + probe * ways[left]) - level) > _LEVEL]] = probe
    behind = plateau.reshape(2, size)
    ahead = behind[::-1]
    shoulder = np.minimum(ahead, _PROBES[-2]) - _SHOULDER
    return np.asarray(np.where(np.isinf(behind) & np.isfinite(ahead), shoulder, -_KNEE_REACH) * [[1], [-1]])


@dataclass(frozen=True, eq=False)
class Chart:
    """A point z has the places `mean + z @ root`. A surface is trusted within an ellipsoid around the mean."""

    knees: np.ndarray  # in the logs
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def around(cls, cloud: np.ndarray, knees: np.ndarray) -> "Chart":
        """Make the chart in which a `cloud` (n, parameters) of logs has the mean 0 and the variance 1."""
        places = to_places(cloud, knees)
        spread = places.std(axis=0) + 1e-12
        correlation = np.atleast_2d(np.cov((places / spread).T)) + 1e-9 * np.eye(len(knees))
        return cls(knees, places.mean(axis=0), np.linalg.cholesky(correlation).T * spread)

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    @property
    def radius(self) -> float:
        return len(self.knees) ** 0.5 + _FURTHER

    def of(self, logs: np.ndarray) -> np.ndarray:
        return (to_places(logs, self.knees) - self.mean) @ self.whitening

    def places(self, z: np.ndarray) -> np.ndarray:
        return self.mean + z @ self.root

    def logs(self, z: np.ndarray) -> np.ndarray:
        return self.knees + 2 * np.arctanh(self.places(z).clip(-EDGE, EDGE))

    def stretch(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the logs in the places."""
        return 2 / (1 - self.places(z).clip(-EDGE, EDGE) ** 2)

    def holds(self, z: np.ndarray) -> np.ndarray:
        return (np.abs(self.places(z)) <= 1).all(axis=-1) & ((z * z).sum(axis=-1) <= self.radius**2)
