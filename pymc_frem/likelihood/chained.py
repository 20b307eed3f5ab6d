"""A likelihood in other unknowns: the engines of some blocks, chained through a map to their parameters.

With outputs f(x), Jacobian J, and the engines' score s and information I, the score is J's and the information is
J'IJ less the sum of s times the second derivatives of f. That last term counts as missing information, as the bend of
a law does. All that is exact is summed in the first row of the contributions, and each simulated piece has its own.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from pymc_frem.likelihood.engine import Engine, Look, Order
from pymc_frem.likelihood.evaluation import Contributions, Evaluation, Rounding
from pymc_frem.network.laws.parameters import Parameters

_WORTH_GROWING = 1.05  # a factor on one block's work, which the others must not hide


@dataclass(frozen=True)
class Local:
    """The outputs at a point, with their derivatives in the logs of the unknowns' values."""

    outputs: np.ndarray
    jacobian: np.ndarray  # (outputs, unknowns)
    pairs: np.ndarray  # (k, 2) of unknowns, each pair once
    bends: np.ndarray  # (k, outputs) the second derivatives in those

    def hessian(self, weights: np.ndarray) -> np.ndarray:
        """Return the second derivatives of a weighted sum of the outputs."""
        hessian = np.zeros((self.jacobian.shape[1],) * 2)
        a, b = self.pairs.T
        hessian[a, b] = hessian[b, a] = self.bends @ weights
        return hessian

    def bend_along(self, directions: np.ndarray) -> np.ndarray:
        """Return each output's second derivative along each of the `directions` (unknowns, k)."""
        a, b = self.pairs.T
        return self.bends.T @ (directions[a] * directions[b] * np.where(a == b, 1.0, 2.0)[:, None])


class Map(Protocol):
    """The *outputs* are the logs of each block's values, at its `places`, and then any further log-probabilities."""

    @property
    def unknowns(self) -> Parameters: ...

    @property
    def size(self) -> int:
        """The number of outputs that belong to the blocks."""

    @property
    def places(self) -> list[slice]: ...

    def at(self, values: np.ndarray) -> Local: ...


@dataclass(frozen=True)
class Chained(Evaluation):
    """The blocks' evaluations, carried over to the unknowns."""

    local: Local
    parts: tuple[Evaluation, ...]
    outputs: tuple[slice, ...]  # each part's among those of `local`
    rows: tuple[slice | None, ...]  # each part's among the contributions, or None if it is summed in the first

    @property
    def score_truncation(self) -> np.ndarray:
        pairs = zip(self.parts, self.outputs, strict=True)
        return np.sum([part.score_truncation @ self.local.jacobian[at] for part, at in pairs], axis=0)

    @property
    def normal_limit(self) -> bool:
        return any(part.normal_limit for part in self.parts)

    @property
    def rough_cost(self) -> float:
        return sum(part.rough_cost for part in self.parts)

    @property
    def rounding(self) -> Rounding:
        return Rounding(*np.max([part.rounding for part in self.parts], axis=0))

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        loads = np.zeros((len(self.count), directions.shape[1]))
        along = self.local.jacobian @ directions
        bends = self.local.bend_along(directions)
        for part, at, rows in zip(self.parts, self.outputs, self.rows, strict=True):
            if rows is not None:
                bent = np.einsum("uak,ak->uk", part.contributions.noise @ bends[at], bends[at])
                loads[rows] = part.curvature_loads(along[at]) + part.count[:, None] ** 2 * np.abs(bent)
        return loads


def _split(whole: np.ndarray) -> dict[str, np.ndarray]:
    """Split the information of whole paths (u, n, n) into its diagonal and the rest."""
    return {"complete": np.einsum("uaa->ua", whole).copy(), "coupling": whole * (1.0 - np.eye(whole.shape[1]))}


def _carried(pieces: Contributions, jacobian: np.ndarray) -> Contributions:
    """Carry each piece over to the unknowns. Networks differ in their reactions, so the firings are dropped."""
    whole = pieces.coupling + pieces.complete[:, None] * np.eye(len(jacobian))
    whole, covariance, noise = (jacobian.T @ each @ jacobian for each in (whole, pieces.covariance, pieces.noise))
    none = np.empty((len(pieces), 0))
    return replace(
        pieces,
        firings=none,
        expected=none,
        score=pieces.score @ jacobian,
        covariance=covariance,
        noise=noise,
        **_split(whole),
    )


def _upright(information: np.ndarray) -> np.ndarray:
    """Turn any upward bend down, so that the matrix can stand for the information of complete data."""
    upright = np.zeros_like(information)
    used = np.flatnonzero(information.any(axis=0))
    root = np.sqrt(np.maximum(np.abs(np.diag(information)[used]), 1e-12))
    sizes, axes = np.linalg.eigh(information[np.ix_(used, used)] / np.outer(root, root))
    upright[np.ix_(used, used)] = (axes * np.abs(sizes)) @ axes.T * np.outer(root, root)
    return upright


class ChainedLikelihood(Engine):
    """The likelihood of all blocks and other observed variables.

    Each block has one of the `engines`, and one of the `shares` of any work that is granted later.
    """

    def __init__(self, link: Map, engines: Sequence[Engine], shares: np.ndarray) -> None:
        super().__init__()
        self.link = link
        self.engines = list(engines)
        self._shares = shares

    @property
    def spent(self) -> float:
        return sum(engine.spent for engine in self.engines)

    @property
    def events(self) -> int:
        return sum(engine.events for engine in self.engines)

    @property
    def exact(self) -> bool:
        return all(engine.exact for engine in self.engines)

    @property
    def remaining(self) -> float:
        spending = [engine for engine in self.engines if not engine.exact] or self.engines
        return sum(max(engine.remaining, 0.0) for engine in spending)

    def _grants(self, work: float) -> Iterator[tuple[Engine, float]]:
        """Share out `work` among the engines that simulate. The others get as much, in case they come to."""
        spending = sum(share for engine, share in zip(self.engines, self._shares, strict=True) if not engine.exact)
        return zip(self.engines, (work * self._shares / (spending or 1.0)).tolist(), strict=True)

    def _by_block(self, local: Local) -> list[np.ndarray]:
        return [np.exp(local.outputs[at]) for at in self.link.places]

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Chained:
        local = self.link.at(values)
        pairs = zip(self.engines, self._by_block(local), strict=True)
        return self._chain(values, local, [engine.evaluate(there, order) for engine, there in pairs])

    def _chain(
        self, values: np.ndarray, local: Local, parts: list[Evaluation], scores: list[np.ndarray] | None = None
    ) -> Chained:
        outputs = tuple(self.link.places)
        size = self.link.size
        is_term = np.arange(len(local.outputs)) >= size
        weights = np.concatenate([*(scores or [part.score for part in parts]), np.ones(is_term.sum())])
        logp = local.outputs[size:].sum()
        score = local.jacobian[size:].sum(axis=0)
        cut_off = 0.0
        whole = _upright(-local.hessian(is_term.astype(float)))
        missing = whole + local.hessian(weights)
        sampled: list[Contributions] = []
        counts = [np.ones(1)]
        rows = list[slice | None]()
        for engine, part, at in zip(self.engines, parts, outputs, strict=True):
            jacobian = local.jacobian[at]
            first = sum(map(len, counts))
            rows.append(None if engine.exact else slice(first, first + len(part.count)))
            if engine.exact:
                logp = logp + part.value
                score = score + part.score @ jacobian
                cut_off = cut_off + part.truncation
                whole = whole + jacobian.T @ (np.diag(part.complete) + part.coupling) @ jacobian
                missing = missing + jacobian.T @ part.missing @ jacobian
            else:
                sampled.append(_carried(part.contributions, jacobian))
                counts.append(part.count)
        exact = Contributions.exact(
            logp=np.array([logp]),
            firings=np.empty((1, 0)),
            expected=np.empty((1, 0)),
            score=score[None],
            cut_off=np.array([cut_off]),
            **_split(whole[None]),
        )
        every = Contributions.stack([replace(exact, covariance=missing[None]), *sampled])
        count = np.concatenate(counts)
        return Chained(values, every, count, self.link.unknowns, local, tuple(parts), outputs, tuple(rows))

    def _each(self, evaluation: Evaluation) -> Iterator[tuple[Engine, Evaluation, slice | None]]:
        assert isinstance(evaluation, Chained)
        return zip(self.engines, evaluation.parts, evaluation.rows, strict=True)

    def grow(self, evaluation: Evaluation, loads: np.ndarray) -> float:
        sampled = [(engine, part, loads[rows]) for engine, part, rows in self._each(evaluation) if rows is not None]
        if not sampled:
            return 1.0
        work = np.array([part.contributions.work.sum() for _, part, _ in sampled]) + 1.0
        # Each engine aims at the whole of a goal, so its loads are taken relative to its Neyman share of that.
        shares = np.sqrt(np.array([part_loads.sum(axis=0) for *_, part_loads in sampled]) * work[:, None]) + 1e-100
        shares = np.where(loads.sum(axis=0) > 1.0, shares / shares.sum(axis=0), 1.0)
        growth = [
            engine.grow(part, part_loads / share)
            for (engine, part, part_loads), share in zip(sampled, shares, strict=True)
        ]
        return max(float(np.average(growth, weights=work)), min(max(growth), _WORTH_GROWING))

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        assert isinstance(evaluation, Chained)
        parts = [part if rows is None else engine.top_up(part) for engine, part, rows in self._each(evaluation)]
        return self._chain(evaluation.values, evaluation.local, parts)

    def tighten(self, factor: float) -> bool:
        return sum(engine.tighten(factor) for engine in self.engines) > 0

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        if self.exact:
            return evaluation
        local = self.link.at(values)
        parts = []
        scores = []
        for (engine, part, rows), there in zip(self._each(evaluation), self._by_block(local), strict=True):
            parts.append(engine.evaluate(there) if rows is None else engine.move_information(part, there))
            scores.append(part.score - part.information @ np.log(there / part.values))
        return self._chain(values, local, parts, scores)

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        other = copy.copy(self)
        other.engines = [engine.fork(share, look) for engine, share in self._grants(work)]
        return other
