"""The maximum-likelihood problem that a PyMC model stands for."""

from typing import Any

import pymc as pm

from pymc_frem._errors import ModelError
from pymc_frem.bayes.distribution import log
from pymc_frem.bayes.graphs import current_value, design_of, scalar_rates_of, srns_of
from pymc_frem.bayes.maximum.climb import General
from pymc_frem.bayes.maximum.variables import likelihood_of, variables_of
from pymc_frem.bayes.reduction import reduced
from pymc_frem.data.names import SharedName
from pymc_frem.data.series import Series
from pymc_frem.network.network import ReactionNetwork


def model_of(model: Any) -> Any:
    """Return the model given, or else the one in context."""
    try:
        return pm.modelcontext(model)
    except TypeError:
        raise ModelError("Pass a network and its data, or call this inside a PyMC model that has an SRN.") from None


def problem_of(model: Any) -> tuple[ReactionNetwork, Series, tuple[str, ...]] | General:
    """Return the model as one network if it is no more than that, and otherwise as a general model."""
    free, terms = likelihood_of(model)
    found = (None if terms else _plain(model)) or General(model, variables_of(free, model), terms)
    log.info("This is a maximum-likelihood fit: the model's priors are ignored.")
    return found


def _plain(model: Any) -> tuple[ReactionNetwork, Series, tuple[str, ...]] | None:
    """Return the network with the model's numbers put in, its data, and the model's name for each parameter left."""
    srn, *others = srns_of(model)
    design = design_of(srn, model)
    if others or design.options.per_path:
        return None
    meanings: dict[Any, str | float] = {}
    names: dict[Any, str] = {}
    for parameter, rate in zip(design.series.parameters.names, scalar_rates_of(srn), strict=True):
        if rate in model.free_RVs and rate.dtype.startswith("float"):
            meanings[parameter] = names.setdefault(rate, parameter)
        elif (value := current_value(rate)) is not None:
            meanings[parameter] = value
        else:
            return None
    try:
        network, series = reduced(design.network, design.series, meanings)
    except SharedName:
        return None
    labels = {parameter: variable.name for variable, parameter in names.items()}
    return network, series, tuple(labels[parameter] for parameter in series.parameters.names)
