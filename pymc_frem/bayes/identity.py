"""A fingerprint of part of a model, which changes whenever its posterior may have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Identity
from pytensor.tensor.type import TensorType

from pymc_frem._checkpoint import fingerprint


def _leaf(variable: Any) -> str:
    if isinstance(variable, Constant | SharedVariable) and isinstance(variable.type, TensorType):
        value = np.asarray(variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True))
        return fingerprint([value.shape, value.dtype.str, value])
    if isinstance(variable, Constant):
        return fingerprint([variable.data])
    return fingerprint([str(variable.type), getattr(variable, "id", None)])  # a generator's state does not matter


def _operation(op: Any) -> list[Any]:
    """Describe an Op. One that holds a graph may be copied with a model, and so is known by that graph."""
    if (inner := getattr(op, "fgraph", None)) is not None and hasattr(op, "inner_outputs"):
        places = {variable: fingerprint([k]) for k, variable in enumerate(inner.inputs)}
        return [type(op), _fingerprints(inner.outputs, places)]
    return [type(op), str(op), hash(op)]


def _fingerprints(outputs: Sequence[Any], known: dict[Any, str]) -> list[str]:
    def of(variable: Any) -> str:
        if variable not in known:
            known[variable] = _leaf(variable)
        return known[variable]

    for node in toposort(outputs):
        inputs = list(map(of, node.inputs))
        is_copy = isinstance(node.op, ViewOp | DeepCopyOp) or isinstance(getattr(node.op, "scalar_op", None), Identity)
        made = fingerprint([*_operation(node.op), *inputs])
        for output in node.outputs:
            # Two variables with equal priors differ by their names alone.
            known[output] = inputs[0] if is_copy else fingerprint([made, output.index, output.name])
    return list(map(of, outputs))


def identity_of(terms: Sequence[Any], model: Any) -> str:
    """Fingerprint the whole graph of some variables and potentials, with its numbers and what is observed."""
    terms = sorted(terms, key=lambda term: str(term.name))
    observed = [term for term in terms if term in model.observed_RVs]
    digests = _fingerprints([*terms, *(model.rvs_to_values[term] for term in observed)], {})
    return fingerprint([[term.name for term in observed], *digests])
