"""An SRN's log-probability as a graph: the surrogate where that holds, and beyond it the engine or a falling tail."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.blockwise import Blockwise

from pymc_frem._errors import ModelError
from pymc_frem.bayes.callers import only_preparing
from pymc_frem.bayes.cover import cover
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.graphs import current_array
from pymc_frem.bayes.ops import SRNLogp
from pymc_frem.results.containers import FULL_LOAD, TIE_BREAK

_MOST_COPIES = 100_000  # terms for weighted paths; a few thousand draws of them take gigabytes
_BLEND = 0.5  # standard deviations beyond the surrogate's ellipsoid, over which the engine takes over


def terms_and_error(design: Design, rates: Any, value: Any) -> tuple[Any, Any]:
    """Return the terms of the log-probability of a `value`, and the error of their sum."""
    surrogate = design.surrogate
    terms = design.terms
    if design.likelihood != "exact" and only_preparing(design):
        # The step's draws are exact, and a constant error would have no R-hat.
        logs, valid = design.series.parameters.logs(rates, pt)
        flat = pt.switch(valid.all(), np.zeros(len(terms.piece)), -np.inf)
        return flat, 1e-6 * FULL_LOAD / (2.0 + pt.sin(logs.sum()))
    # Data in a `pm.Data` may change after this graph is compiled.
    counts = current_array(value) if all(isinstance(given, Constant) for given in graph_inputs([value])) else None
    if surrogate is None or counts is None or not np.array_equal(counts, design.observed):
        logp, _, error = SRNLogp(design)(rates, value, 1.0)
        return logp, error
    logs, valid = design.series.parameters.logs(rates, pt)
    logp = surrogate.by_piece(logs, pt)
    error = surrogate.error(logs, pt)
    valid = valid.all()
    logp = logp if np.array_equal(terms.piece, np.arange(len(terms.row))) else logp[terms.piece]
    logp = logp if (terms.weight == 1).all() else logp * terms.weight
    if design.exact is not None:
        far = pt.minimum(surrogate.beyond(logs, pt).sum() / _BLEND, 1.0)
        share = far * far * (3.0 - 2.0 * far)
        exact, _, load = SRNLogp(design)(rates, value, share)
        logp = (1.0 - share) * logp + share * exact
        error = (1.0 - share) * pt.minimum(error, 1e30) + load
    return pt.switch(valid, logp, -np.inf), error


def for_leaving_out(design: Design, rates: Any, logp: Any) -> Any:
    """Return the terms as `az.loo` needs them: one for each path that a weight stands for, and none constant."""
    weight = design.terms.weight
    if (weight != 1).any():
        if weight.sum() > _MOST_COPIES:
            raise ModelError(
                f"A pointwise log-likelihood needs a term for each of the {weight.sum():,.0f} intervals or paths that "
                f"the weights stand for, which is more than {_MOST_COPIES:,}. Compare fits by their `aic` instead."
            )
        logp = (logp / weight)[np.arange(len(weight)).repeat(weight.astype(int))]
    logs = design.series.parameters.logs(rates, pt)[0]
    return logp - TIE_BREAK * pt.mod(1e3 * logs.sum(), 1.0)


def _covered(made: Design) -> Design:
    """Return the design that the latest log-probability used, or if there was none, find it as that would."""
    design = made.latest
    return design if design.covered is not None or design.likelihood == "exact" else cover(made)


class SRNError(Op):
    """The error of an SRN's log-likelihood. It is part of the model before the surrogate exists.

    When a function is compiled after that, the surrogate's own graph takes its place.
    """

    __props__ = ("design",)

    def __init__(self, design: Design) -> None:
        self.design = design

    def make_node(self, rates: Any) -> Apply:
        return Apply(self, [pt.as_tensor(rates)], [pt.dscalar()])

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        design = _covered(self.design)
        logs = design.series.parameters.logs(inputs[0])[0]
        if design.surrogate is None or (design.exact is not None and design.surrogate.beyond(logs).sum() > _BLEND):
            outputs[0][0] = design.evaluate(inputs[0], design.observed)[2]
        else:
            outputs[0][0] = np.array(design.surrogate.error(logs))


@node_rewriter([SRNError, Blockwise])
def _spelled_out(fgraph: Any, node: Apply) -> list[Any] | None:
    if not isinstance(op := getattr(node.op, "core_op", node.op), SRNError):
        return None
    design = _covered(op.design)
    (given,) = node.inputs
    observed = pt.as_tensor(design.observed)
    if op is node.op:
        return [terms_and_error(design, given, observed)[1]]
    rates = pt.tensor(dtype=given.dtype, shape=given.type.shape[-2:])  # one of the many draws that are given
    return [vectorize_graph(terms_and_error(design, rates, observed)[1], {rates: given})]


optdb.register("pymc_frem_error", in2out(_spelled_out), "fast_run", "fast_compile", "minimum_compile", position=-1)
