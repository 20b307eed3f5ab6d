"""Questions about a model's graph."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_frem._errors import ModelError
from pymc_frem.bayes.ops import SRNVariable
from pymc_frem.results.containers import group


def srns_of(model: Any) -> list[Any]:
    found = [variable for variable in model.observed_RVs if isinstance(variable.owner.op, SRNVariable)]
    if not found:
        raise ModelError("The model has no SRN. Add one with `pf.SRN(name, network, rates=..., observed=...)`.")
    return found


def rates_of(srn: Any) -> Any:
    return srn.owner.op.dist_params(srn.owner)[0]


def parents(expressions: Iterable[Any], model: Any) -> list[Any]:
    """The free variables on which `expressions` depend directly."""
    met = set(ancestors(list(expressions), blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in met]


def known_value(expression: Any) -> float:
    """The number that a scalar constant stands for, or NaN."""
    return (
        float(expression.data)
        if isinstance(expression, pytensor.tensor.TensorConstant) and not expression.ndim
        else np.nan
    )


def rates_in(result: Any, rates: Any, model: Any) -> np.ndarray:
    """Rows (n, parameters) that the matrix `rates` takes over some of an earlier result's draws."""
    posterior, inputs = group(result, "posterior"), parents([rates], model)
    if missing := [variable.name for variable in inputs if posterior is None or variable.name not in posterior]:
        raise ModelError(f"`around` has no draws of {', '.join(missing)}. It must be a run of the same model.")
    function = pytensor.function(inputs, rates, mode=pytensor.Mode("py", None))
    draws = [
        posterior[variable.name].transpose("chain", "draw", ...).values for variable in inputs if posterior is not None
    ]
    flat = [array.reshape(-1, *array.shape[2:]) for array in draws]
    picks = np.unique(np.linspace(0, len(flat[0]) - 1 if flat else 0, 1000).astype(int))
    rows = np.concatenate([function(*(array[pick] for array in flat)) for pick in picks])
    if not ((rows >= 0) & (rows < np.inf)).all():
        raise ModelError("The draws in `around` give rates that are negative or not finite.")
    return rows[np.random.default_rng(0).permutation(len(rows))[:1000]]
