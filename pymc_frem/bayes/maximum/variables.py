"""Which of a model's variables a fit is over, what their ranges are, and which models have no such maximum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pymc.distributions.distribution import support_point

from pymc_frem._errors import ModelError
from pymc_frem.bayes.graphs import UNCOMPILED, connected, parents, scalar_rates_of, srns_of
from pymc_frem.bayes.maximum.expressions import labels_of
from pymc_frem.bayes.maximum.supports import support_of
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.results.stored import within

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


def likelihood_of(model: Any) -> tuple[list[Any], list[Any]]:
    """Return the free variables of the SRNs' likelihood, and the other observed variables that are tied to those."""
    srns = srns_of(model)
    inputs = {observed: set(parents(observed.owner.inputs, model)) for observed in model.observed_RVs}
    used = connected(set().union(*(inputs[srn] for srn in srns)), inputs.values())
    terms = [observed for observed in inputs if observed not in srns and inputs[observed] & used]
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


def _ranges(variable: Any, shape: tuple[int, ...], model: Any) -> np.ndarray:
    """Return the ends (entries, 2) of a variable's entries, and refuse one that has none."""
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
    return np.column_stack([np.broadcast_to(end, shape).ravel() for end in (low, high)]).astype(float)


class Variables:
    """A model's `free` variables and `terms`, as `likelihood_of` finds them.

    The arrays have a row for each entry of the free variables, one variable after another.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.free, self.terms = likelihood_of(model)
        for variable in self.free:
            _refuse_unfit(variable, model)
        points = pytensor.function([], [support_point(rv) for rv in self.free], mode=UNCOMPILED)()
        self.shapes = [point.shape for point in points]
        shaped = list(zip(self.free, self.shapes, strict=True))
        self.ranges = np.vstack([_ranges(rv, shape, model) for rv, shape in shaped])
        self.labels = [label for rv, shape in shaped for label in labels_of(model, rv.name, shape)]
        self.owner = np.repeat(np.arange(len(points)), [point.size for point in points])  # an index into `free`
        self.typical = np.concatenate([point.ravel() for point in points])  # PyMC's own starting point

    def estimates_in(self, fit: xr.Dataset) -> dict[str, float]:
        """Return the estimates of an earlier `fit` of these variables, moved inside their ranges. See `within`."""
        names = fit["parameter"].values.tolist()
        ranges = self.ranges[[self.labels.index(name) for name in names]]
        return dict(zip(names, within(fit, *ranges.T).tolist(), strict=True))
