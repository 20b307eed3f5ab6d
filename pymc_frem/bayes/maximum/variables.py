"""Which of a model's variables a fit is over, what their ranges are, and which models have no such maximum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pymc.distributions.distribution import support_point

from pymc_frem._errors import ModelError
from pymc_frem.bayes.graphs import UNCOMPILED, parents, scalar_rates_of, srns_of
from pymc_frem.bayes.maximum.expressions import labels_of
from pymc_frem.bayes.maximum.supports import support_of
from pymc_frem.network.laws.parameters import Parameters

HIERARCHICAL = (
    "The joint maximum of a hierarchical model means nothing, since its effects must be integrated out. Use "
    "`pm.sample`, or give each path or group a free parameter of its own, with no common mean or spread."
)


class Unknowns(Parameters):
    """Scalars with ranges, held as the package holds parameters. They belong to no law."""

    def __init__(self, names: Sequence[str], ranges: np.ndarray) -> None:
        self.reactions = ()
        self.laws = []
        self.expressions = []
        self._name(names, [(low, high) for low, high in ranges.tolist()], [False] * len(names))
        self.is_noise, self.in_laws = np.zeros((2, len(names)), bool)


@dataclass(frozen=True)
class Variables:
    """The free variables of a fit. The arrays have a row for each of their entries, one variable after another."""

    free: list[Any]
    shapes: list[tuple[int, ...]]
    labels: list[str]
    owner: np.ndarray  # index into `free`
    ranges: np.ndarray  # (entries, 2)
    typical: np.ndarray  # PyMC's own starting point


def likelihood_of(model: Any) -> tuple[list[Any], list[Any]]:
    """Return the free variables of the SRNs' likelihood, and the other observed variables that are tied to those."""
    srns = srns_of(model)
    inputs = {observed: set(parents(observed.owner.inputs, model)) for observed in model.observed_RVs}
    used = set().union(*(inputs[srn] for srn in srns))
    terms = []
    for _ in inputs:  # each round can add one at least, or else none will
        terms = [observed for observed in inputs if observed not in srns and inputs[observed] & used]
        used = used.union(*(inputs[term] for term in terms))
    if not used:
        raise ModelError("Every rate is a number, so there is nothing to fit. Make one a variable of the model.")
    for potential in model.potentials:
        if shared := [parent.name for parent in parents([potential], model) if parent in used]:
            raise ModelError(
                f"The potential {potential.name!r} bears on {shared[0]!r}. It could be a prior, which this fit would "
                "ignore, or data, which it would count. Remove it, or write it as an observed variable, such as a "
                "`pm.CustomDist`."
            )
    return [variable for variable in model.free_RVs if variable in used], terms


def _refuse_unfit(variable: Any, model: Any) -> None:
    """Refuse a variable of a kind that cannot be fitted."""
    if above := parents(variable.owner.inputs, model):
        raise ModelError(f"The prior of {variable.name!r} depends on the variable {above[0].name!r}. {HIERARCHICAL}")
    if not variable.dtype.startswith("float"):
        raise ModelError(
            f"{variable.name!r} is discrete, and this fit follows the likelihood's slope. Fix it at a few values with "
            "`pm.do` and `compare` those fits, or use `pm.sample`."
        )
    if variable.dtype != "float64":
        raise ModelError(f"{variable.name!r} is held as {variable.dtype}, and this fit needs float64 for its slopes.")
    if hasattr(variable.type, "dims"):
        raise ModelError(
            f"{variable.name!r} is from `pymc.dims`, which this fit cannot read. Give a plain one `dims=`."
        )


def _ends(variable: Any, shape: tuple[int, ...], model: Any) -> tuple[Any, Any]:
    """Return a variable's range, and refuse one that has none."""
    if (ends := support_of(variable, shape, model)) is None:
        raise ModelError(
            f"The support of {variable.name!r} is not a range for each entry: it is a simplex, a circle, an order, a "
            "sum of zero or the like. Write it as a Deterministic of variables that each have their own range."
        )
    low, high = ends
    for srn in srns_of(model):  # a variable that is itself a rate has that rate's range too
        parameters = (design := srn.owner.op.design).series.parameters
        for p, rate in enumerate([] if design.options.per_path else scalar_rates_of(srn)):
            if rate is variable:
                low = np.maximum(low, parameters.low[p])
                high = np.minimum(high, parameters.high[p])
    if np.any(low >= high):
        raise ModelError(f"The support of {variable.name!r} has no value that it may take as a rate.")
    return low, high


def variables_of(free: list[Any], model: Any) -> Variables:
    """Lay out the entries of the `free` variables."""
    for variable in free:
        _refuse_unfit(variable, model)
    points = pytensor.function([], [support_point(rv) for rv in free], mode=UNCOMPILED)()
    shapes = [point.shape for point in points]
    ends = [_ends(rv, shape, model) for rv, shape in zip(free, shapes, strict=True)]
    ranges = [
        np.column_stack([np.broadcast_to(end, shape).ravel() for end in pair])
        for pair, shape in zip(ends, shapes, strict=True)
    ]
    return Variables(
        free,
        shapes,
        [label for rv, shape in zip(free, shapes, strict=True) for label in labels_of(model, rv.name, shape)],
        np.repeat(np.arange(len(free)), [point.size for point in points]),
        np.vstack(ranges).astype(float),
        np.concatenate([point.ravel() for point in points]),
    )
