"""The maximum-likelihood problem that a PyMC model stands for, if it stands for one."""

from typing import Any

import pymc as pm

from pymc_frem._errors import ModelError
from pymc_frem.bayes.distribution import log
from pymc_frem.bayes.graphs import current_value, parents, scalar_rates_of, srns_of
from pymc_frem.bayes.reduction import reduced
from pymc_frem.data.series import Series
from pymc_frem.network.network import ReactionNetwork

_WAY_OUT = "`pm.find_MAP` serves there, and `pm.sample` too."


def problem_of(model: Any) -> tuple[ReactionNetwork, Series, tuple[str, ...]]:
    """Return the network with the model's numbers put in, its data, and the model's name for each parameter left."""
    try:
        model = pm.modelcontext(model)
    except TypeError:
        raise ModelError("Pass a network and its data, or call this inside a PyMC model that has an SRN.") from None
    srn, *others = srns_of(model)
    if others:
        raise ModelError(f"The model has {1 + len(others)} SRNs, and this fit takes one. {_WAY_OUT}")
    design = srn.owner.op.design
    if design.options.per_path:
        raise ModelError(f"A rate differs between paths, and this fit has one for all. {_WAY_OUT}")
    meanings: dict[Any, str | float] = {}
    names: dict[Any, str] = {}
    for parameter, rate in zip(design.series.parameters.names, scalar_rates_of(srn), strict=True):
        if rate in model.free_RVs and rate.dtype.startswith("float"):
            meanings[parameter] = names.setdefault(rate, parameter)
        elif (value := current_value(rate)) is not None:
            meanings[parameter] = value
        else:
            raise ModelError(
                f"The rate {parameter!r} is an expression, and this fit needs each to be a continuous variable of the "
                f"model or a number. Constant factors can go in the network's text. Otherwise {_WAY_OUT}"
            )
    if not names:
        raise ModelError("Every rate is a number, so there is nothing to fit. Make one a variable of the model.")
    for other in (*model.observed_RVs, *model.potentials):
        if other is not srn and (shared := set(parents(_inputs(other, model), model)) & set(names)):
            raise ModelError(
                f"{other.name!r} also bears on {min(variable.name for variable in shared)!r}, and this fit would leave "
                f"it out. {_WAY_OUT}"
            )
    log.info("This is a maximum-likelihood fit: the model's priors are ignored.")
    network, series = reduced(design.network, design.series, meanings)
    labels = {parameter: variable.name for variable, parameter in names.items()}
    return network, series, tuple(labels[parameter] for parameter in series.parameters.names)


def _inputs(term: Any, model: Any) -> list[Any]:
    return term.owner.inputs if term in model.observed_RVs else [term]
