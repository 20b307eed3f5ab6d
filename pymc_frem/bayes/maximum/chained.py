"""A model's likelihood in its own variables: the blocks' engines, chained through the `Link`.

With outputs f(x), Jacobian J, and the engines' score s and information I, the score is J's and the information is
J'IJ less the sum of s times the second derivatives of f. That last term counts as missing information, as the bend of
a law does. All that is exact is summed in the first row of the contributions, and each simulated piece has its own.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_frem.bayes.maximum.link import Link, Local
from pymc_frem.estimation.target import BlockValues, Target
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.engine import Engine, Look, Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation, Rounding

_WORTH_GROWING = 1.05  # a factor on one block's work, which the others must not hide


@dataclass(frozen=True)
class Chained(Evaluation):
    """The blocks' evaluations, carried over to the model's variables."""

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
    """Carry each piece over to the variables. Networks differ in their reactions, so the firings are dropped."""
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


class ModelLikelihood(Engine):
    """The likelihood of all blocks and other observed variables.

    Each block has one of the `engines`, and one of the `shares` of any work that is granted later.
    """

    def __init__(self, link: Link, engines: Sequence[Engine], shares: np.ndarray) -> None:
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

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Chained:
        local = self.link.at(values)
        pairs = zip(self.engines, self.link.by_block(local.outputs), strict=True)
        return self._chain(values, local, [engine.evaluate(there, order) for engine, there in pairs])

    def _chain(
        self, values: np.ndarray, local: Local, parts: list[Evaluation], scores: list[np.ndarray] | None = None
    ) -> Chained:
        outputs = tuple(block.outputs for block in self.link.blocks)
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
        for (engine, part, rows), there in zip(self._each(evaluation), self.link.by_block(local.outputs), strict=True):
            parts.append(engine.evaluate(there) if rows is None else engine.move_information(part, there))
            scores.append(part.score - part.information @ np.log(there / part.values))
        return self._chain(values, local, parts, scores)

    def fork(self, work: float, look: Look = Look.NEARBY) -> Self:
        other = copy.copy(self)
        other.engines = [engine.fork(share, look) for engine, share in self._grants(work)]
        return other

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        """The blocks' intervals follow one another, after one of row -1 for all other observed variables."""
        assert isinstance(evaluation, Chained)
        logp = evaluation.local.outputs[self.link.size :].sum(keepdims=True)
        by_block = [ByInterval.exact(np.array([-1]), np.array([0]), "other", logp, np.empty((1, 0)))]
        for (engine, part, rows), block in zip(self._each(evaluation), self.link.blocks, strict=True):
            terms = engine.intervals(part)
            terms = terms.weighted(block.series.weight[terms.row])
            piece = 0 * terms.piece if rows is None else terms.piece + rows.start
            by_block.append(replace(terms, row=block.rows[terms.row], piece=piece, firings=np.empty((len(terms), 0))))
        return ByInterval.stack(by_block)

    def trouble(self, evaluation: Evaluation) -> str | None:
        pairs = zip(self._each(evaluation), self.link.blocks, strict=True)
        faults = ((block.srn, engine.trouble(part)) for (engine, part, _), block in pairs)
        return next((f"In the SRN {name!r}: {fault}" for name, fault in faults if fault), None)


class ModelLink(Link):
    """A model's link, with what a `Target` asks of one."""

    def target(self) -> Target:
        """Make the target of the blocks. Those of one SRN share the budget that it would have alone."""
        wholes = {block.srn: block.whole for block in self.blocks}
        per_interval = {name: budget_for(whole) / len(whole.ends) for name, whole in wholes.items()}
        budgets = [len(block.series.ends) * per_interval[block.srn] for block in self.blocks]
        return Target(self, tuple(block.series for block in self.blocks), tuple(budgets))

    def to_blocks(self, values: np.ndarray, covariance: np.ndarray | None = None) -> list[BlockValues]:
        if covariance is None:
            return [BlockValues(there, None) for there in self.by_block(self.outputs(np.log(values)[None])[0])]
        outputs, steps, up, down = self.slopes(np.log(values))
        jacobian = (up - down).T / (2 * steps)
        places = [block.outputs for block in self.blocks]
        return [BlockValues(np.exp(outputs[at]), jacobian[at] @ covariance @ jacobian[at].T) for at in places]

    def joined(self, engines: Sequence[Engine], shares: np.ndarray) -> Engine:
        return ModelLikelihood(self, engines, shares)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows))  # each block has weighed its own intervals
