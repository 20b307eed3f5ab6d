"""A model's likelihood in its own variables: the blocks' engines, chained through the `Link`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_frem.bayes.maximum.link import Link
from pymc_frem.estimation.target import BlockValues, Target
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.likelihood.chained import Chained, ChainedLikelihood
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import ByInterval, Evaluation


class ModelLikelihood(ChainedLikelihood):
    """The likelihood of all blocks and other observed variables."""

    link: Link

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
        return [BlockValues(np.exp(outputs[at]), jacobian[at] @ covariance @ jacobian[at].T) for at in self.places]

    def joined(self, engines: Sequence[Engine], shares: np.ndarray) -> Engine:
        return ModelLikelihood(self, engines, shares)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows))  # each block has weighed its own intervals
