"""Reading a PyMC model's graph: its SRNs, their rates, and the variables on which those depend."""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.random.type import RandomType

from pymc_frem._errors import ModelError
from pymc_frem._rows import even_sample
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.ops import SRNVariable
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.results.containers import group

UNCOMPILED = pytensor.Mode("py", None)
_MOST_DRAWS = 1000  # enough to show a posterior's spread


def srns_of(model: Any) -> list[Any]:
    """List the model's SRNs, of which there must be at least one."""
    # After posterior prediction, PyMC 5 lists observed variables twice.
    srns = [variable for variable in dict.fromkeys(model.observed_RVs) if isinstance(variable.owner.op, SRNVariable)]
    if not srns:
        raise ModelError("The model has no SRN. Add one with `pf.SRN(name, network, rates=..., observed=...)`.")
    return srns


def design_of(srn: Any, model: Any) -> Design:
    """Return the design of an SRN for the data that it has in this model, which `pm.observe` may have replaced."""
    if (value := current_array(model.rvs_to_values[srn])) is None:
        raise ModelError(f"The data of the SRN {srn.name!r} are random. They must be fixed numbers.")
    return srn.owner.op.design.given(value)


def as_matrix(columns: Sequence[Any], paths: int) -> Any:
    """Stack the rates into a matrix (1 or paths, parameters)."""
    columns = [pt.cast(column, "float64") for column in columns]
    if any(column.ndim for column in columns):
        return pt.stack([pt.broadcast_to(column, (paths,)) for column in columns], axis=1)
    return MakeVector("float64")(*columns).dimshuffle("x", 0)


def scalar_rates_of(srn: Any) -> list[Any]:
    """Read the scalars given to `as_matrix` from the graph, since `pm.do` and copies of a model replace them."""
    return rates_of(srn).owner.inputs[0].owner.inputs


def rates_of(srn: Any) -> Any:
    """Return an SRN's matrix of rates."""
    return srn.owner.op.dist_params(srn.owner)[0]


def parents(expressions: Iterable[Any], model: Any) -> list[Any]:
    """List the free variables on which `expressions` depend directly."""
    met = set(ancestors(list(expressions), blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in met]


def connected(variables: set[Any], groups: Collection[set[Any]]) -> set[Any]:
    """Add to some `variables` all that the `groups` tie to them, directly or through others."""
    while (more := variables.union(*(members for members in groups if members & variables))) != variables:
        variables = more
    return variables


def unravel(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cut the last axis of an array or a tensor into variables of these `shapes`, which keep its other axes."""
    sizes = [math.prod(shape) for shape in shapes]
    parts = zip(accumulate(sizes), sizes, shapes, strict=True)
    return [flat[..., end - size : end].reshape((*tuple(flat.shape)[:-1], *shape)) for end, size, shape in parts]


def logp_of(terms: Sequence[Any], model: Any) -> Any:
    """Sum the log-probabilities of some variables and potentials. The model's own `logp` would set up every SRN."""
    variables = [term for term in terms if term in model.basic_RVs]
    values = {rv: value for rv, value in model.rvs_to_values.items() if not isinstance(rv.owner.op, SRNVariable)}
    logps = transformed_conditional_logp(variables, rvs_to_values=values, rvs_to_transforms=model.rvs_to_transforms)
    logps += model.replace_rvs_by_values([term for term in terms if term not in variables])
    return pt.sum([pt.sum(logp) for logp in logps])


def is_random(expression: Any, given: Sequence[Any] = ()) -> bool:
    """Tell whether an expression is still random once some variables are `given`."""
    return any(isinstance(variable.type, RandomType) for variable in ancestors([expression], blockers=given))


def current_array(expression: Any) -> np.ndarray | None:
    """Evaluate an expression of numbers and shared variables, or return None if it is random."""
    return None if is_random(expression) else np.asarray(pytensor.function([], expression, mode=UNCOMPILED)())


def known_value(expression: Any) -> float:
    """Return the number that a scalar constant stands for, or NaN."""
    return float(expression.data) if isinstance(expression, pt.TensorConstant) and not expression.ndim else np.nan


def rates_in(
    result: Any, rates: Any, model: Any, parameters: Parameters, option: str = "around", most: int = _MOST_DRAWS
) -> np.ndarray:
    """Return the values (n, 1 or paths, parameters) of the matrix `rates` over at `most` so many of the draws."""
    posterior: Any = group(result, "posterior")
    inputs = parents([rates], model)
    if missing := [variable.name for variable in inputs if posterior is None or variable.name not in posterior]:
        raise ModelError(f"`{option}` has no draws of {', '.join(missing)}. It must be a run of the same model.")
    function = pytensor.function(inputs, rates, mode=UNCOMPILED)
    draws = [posterior[variable.name].transpose("chain", "draw", ...).values for variable in inputs]
    flat = [array.reshape(-1, *array.shape[2:]) for array in draws]
    picks = even_sample(len(flat[0]) if flat else 1, most)
    rows = np.array([function(*(array[pick] for array in flat)) for pick in picks])
    if not parameters.allows(rows):
        raise ModelError(f"The draws in `{option}` give rates that are not finite, or are outside their ranges.")
    return parameters.inward(rows, option)
