"""A fixed forward-reverse likelihood for gradient samplers: banks of paths at anchors spread over the posterior.

A bank holds only near its anchor, in a distance set by how much the complete-data score varies between bridges. So
the nearest anchors are blended with smooth weights. Each bank is kept small enough to weigh at every leapfrog step,
and its value and slope at the anchor are corrected to those of a far larger run, of which only sums are kept.
"""

from dataclasses import dataclass

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.likelihood.bridges.banks import Bank
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.evaluation import Contributions, Evaluation
from pymc_frem.likelihood.loglik import sharpen

_MOST_ANCHORS = 24
_REACH = 0.25  # the variance of an interval's log weights, out to which an anchor should serve
_FAINT = 0.03  # an anchor with less weight is skipped; below 1 / _MOST_ANCHORS, so that one always counts
_ANCHOR_WORK = 6e7


@dataclass(frozen=True)
class _Anchor:
    values: np.ndarray
    bank: Bank
    precise: Contributions
    own: Contributions  # what the bank itself says at the anchor


def _place(points: np.ndarray, seed: Seed) -> np.ndarray:
    """The clusters (n,) of the fewest centres that have nearly all `points` (n, k) within reach."""
    generator, centres = seed.generator(), points.mean(axis=0, keepdims=True)
    for _ in range(2 * _MOST_ANCHORS):
        for _ in range(15):
            gaps = ((points[:, None] - centres) ** 2).sum(axis=-1)
            nearest = np.unique(gaps.argmin(axis=1), return_inverse=True)[1]
            centres = np.array([points[nearest == k].mean(axis=0) for k in range(nearest.max() + 1)])
        gaps = gaps.min(axis=1)
        if np.quantile(gaps, 0.99) <= _REACH or len(centres) >= _MOST_ANCHORS:
            break
        centres = np.vstack([centres, points[generator.choice(len(points), p=gaps**2 / (gaps**2).sum())]])
    return nearest


class Anchored:
    def __init__(self, likelihood: ForwardReverse, centre: Evaluation, cloud: np.ndarray, size: int) -> None:
        """Cover the parameters' values `cloud` (n, parameters) near `centre`, with about `size` half paths a bank."""
        self._transitions, self.count = likelihood.transitions, likelihood.count
        self._centre = np.maximum(centre.values, 1e-300)
        spread, axes = np.linalg.eigh(centre.missing / self.count.sum())
        self._metric = axes * np.sqrt(np.maximum(spread, 0.0))
        cluster = _place(self._position(cloud), likelihood.seed.child("anchors"))
        points = np.array([np.sqrt(cloud[cluster == k]).mean(axis=0) ** 2 for k in range(cluster.max() + 1)])
        self._places = self._position(points)
        gaps = ((self._places[:, None] - self._places) ** 2).sum(axis=-1) + np.diag(np.full(len(points), np.inf))
        self._width = 0.35 * np.median(gaps.min(axis=1))
        self.anchors = [self._anchor(likelihood, values, size) for values in points]

    def _position(self, values: np.ndarray) -> np.ndarray:
        """Square roots, in which the variance of a count of firings is about constant."""
        return 2.0 * np.sqrt(values / self._centre) @ self._metric

    def _anchor(self, likelihood: ForwardReverse, values: np.ndarray, size: int) -> _Anchor:
        with likelihood.exploring(_ANCHOR_WORK * max(1.0, len(self.count) / 200)):
            precise = sharpen(likelihood, values, 0.03 * max(1.0, self.count.sum() / 40) ** 0.5)
            contributions = precise.contributions
            if not contributions.found.all():
                raise RuntimeError(likelihood.trouble(precise) or "A rate of 0 rules the data out.")
            # The same effective size for all, and no more than would be of use.
            each = np.sqrt(self.count) * contributions.paths / contributions.effective_size
            paths = each * np.clip(size / (2 * each.sum()), 30.0, 2000.0)
            likelihood.budget += 10 * paths @ likelihood.cost
            bank, own = likelihood.bank(values, np.ceil(paths))
            if not own.contributions.found.all():
                raise RuntimeError(likelihood.trouble(own))
        return _Anchor(values, bank, contributions, own.contributions)

    def _weights(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each anchor's weight (u, anchors), and its derivatives in the log values (u, anchors, parameters)."""
        gap = self._position(values)[:, None] - self._places
        exponent = -(gap**2).sum(axis=-1) / self._width
        rise = -2.0 / self._width * (gap @ self._metric.T) * np.sqrt(values / self._centre)[:, None]
        soft = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        soft /= soft.sum(axis=1, keepdims=True)
        rise = soft[..., None] * (rise - (soft[..., None] * rise).sum(axis=1, keepdims=True))
        kept = np.maximum(soft - _FAINT, 0.0)
        total = (kept**2).sum(axis=1, keepdims=True)
        weight, rise = kept**2 / total, (2.0 * kept / total)[..., None] * rise
        return weight, rise - weight[..., None] * rise.sum(axis=1, keepdims=True)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For `values` (u, parameters): logp (u,), its derivatives in their logs, and the error of the total."""
        shared = (values == values[0]).all()
        weight, rise = (
            np.broadcast_to(part, (len(values), *part.shape[1:]))
            for part in self._weights(values[:1] if shared else values)
        )
        coefficients = self._transitions.coefficients(values)
        logp, slope, variance = np.zeros(len(values)), np.zeros(values.shape), np.zeros(len(values))
        for k in np.flatnonzero(weight.any(axis=0)):
            anchor, share = self.anchors[k], weight[:, k]
            contributions, precise, own = anchor.bank.weigh(coefficients, curvature=False), anchor.precise, anchor.own
            ratio = np.where(anchor.values > 0, values / np.maximum(anchor.values, 1e-300), 1.0)
            tilt = precise.score - own.score
            value = (
                np.maximum(contributions.logp, -1e290) + precise.logp - own.logp + (tilt * (ratio - 1.0)).sum(axis=1)
            )
            logp += share * value
            slope += share[:, None] * (contributions.score + tilt * ratio) + rise[:, k] * value[:, None]
            away = 2.0 * (np.sqrt(ratio) - 1.0)
            spread, noise = (
                (matrix @ away[..., None] * away[..., None]).sum(axis=(1, 2))
                for matrix in (precise.covariance, precise.noise)
            )
            # Once a few paths carry a bank, its own effective size is too hopeful; theory takes over.
            unsure = np.maximum(contributions.concentration, own.concentration * np.exp(np.minimum(spread, 30.0)))
            variance += share**2 * (precise.variance + np.abs(noise) + unsure * np.minimum(spread**2, 1.0))
        return logp, slope, float(np.sqrt(self.count**2 @ variance))
