"""The maximum-likelihood problem that a PyMC model stands for."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_frem._checkpoint import fingerprint
from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.design import log
from pymc_frem.bayes.graphs import current_array, design_of, scalar_rates_of, srns_of
from pymc_frem.bayes.maximum.chained import ModelLink
from pymc_frem.bayes.maximum.derived import with_deterministics
from pymc_frem.bayes.maximum.expressions import interval_dims
from pymc_frem.bayes.maximum.result import general_groups
from pymc_frem.bayes.maximum.roles import refuse_large_hierarchy
from pymc_frem.bayes.maximum.starts import ModelStarts, read_initvals
from pymc_frem.bayes.maximum.supports import ruled_out
from pymc_frem.bayes.maximum.variables import Variables, likelihood_of
from pymc_frem.bayes.reduction import reduced
from pymc_frem.data.series import Series
from pymc_frem.estimation.settings import Settings
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.pipeline import OneNetwork, Subject, data_digest
from pymc_frem.results.build import Finished, Groups
from pymc_frem.results.containers import group
from pymc_frem.tables.table import listed

Plain = tuple[ReactionNetwork, Series, tuple[str, ...]]


def model_of(model: Any) -> Any:
    """Return the model given, or else the one in context."""
    try:
        return pm.modelcontext(model)
    except TypeError:
        raise ModelError("Pass a network and its data, or call this inside a PyMC model that has an SRN.") from None


def fitted_model(model: Any) -> Any:
    """Do as `model_of`, for a result that is that of a general model."""
    try:
        return pm.modelcontext(model)
    except TypeError:
        raise ValueError(
            "This is the fit of a PyMC model that is more than one network, and a result does not hold such a model. "
            "Pass it as `model`, or call this inside it."
        ) from None


def sampled_model(model: Any) -> Any:
    """Do as `model_of`, for a posterior."""
    try:
        return pm.modelcontext(model)
    except TypeError:
        raise ValueError(
            "This is a result of `pm.sample`, which does not hold its network or the design of its data. In Python, "
            "pass its PyMC model as `model`, or call this inside that."
        ) from None


def medians_of(result: Any, model: Any) -> dict[str, Any]:
    """Return a posterior's medians of the variables that the model's likelihood depends on."""
    posterior: Any = group(result, "posterior")
    names = [variable.name for variable in likelihood_of(model)[0]]
    if lacking := [name for name in names if name not in posterior]:
        raise ModelError(f"`result` has no draws of {listed(lacking)}. It must be a run of the same model.")
    return {name: posterior[name].median(("chain", "draw")).values[()] for name in names}


class PlainModel(OneNetwork):
    """A model that is no more than one network, with a variable or a number for each rate."""

    def __init__(self, model: Any, plain: Plain, initvals: Any, settings: Settings) -> None:
        super().__init__(*plain, initvals, settings)
        self._model = model

    def pack(self, fit: Finished, srns: Any = None) -> Groups:
        free = [self._model.named_vars[name] for name in self.names]
        fit.run.notes += ruled_out(self._model, free, [()] * len(free), fit.report.inside(self.series.parameters))
        return with_deterministics(self._model, free, np.asarray, fit, super().pack(fit, interval_dims(self._model)))


class GeneralModel:
    """A model that is more than that, as the subject of a fit. See `Subject`."""

    def __init__(self, variables: Variables, initvals: Any, settings: Settings) -> None:
        if settings.published:
            raise ValueError(
                "The published EM and its phase I need one SRN whose rates are each a variable or a number. The "
                "default `method` and `phase_one` take this model."
            )
        given = read_initvals(initvals, variables, settings.chains)
        self._link = ModelLink(variables, given[0])
        self._given = given[:, self._link.used]
        refuse_large_hierarchy(self._link)
        self.initvals = dict(zip(variables.labels, given.T, strict=True))
        self.names = self._link.unknowns.names
        self.target = self._link.target()

    def starts(self, settings: Settings, seed: Seed, workers: Workers) -> ModelStarts:
        return ModelStarts(self.target, self._link, self._given, settings.chains, seed.child("starts"))

    def identity(self) -> dict[str, str]:
        networks = [(design.network.text, design.network.combinatorial) for design in self._link.designs]
        return {
            "network": fingerprint([networks, self.names, self._link.constants]),
            "data": fingerprint(map(data_digest, self.target.blocks)),
        }

    def pack(self, fit: Finished) -> Groups:
        link = self._link
        estimate = link.entries(fit.report.inside(link.unknowns))
        fit.run.notes += ruled_out(link.model, link.variables.free, link.variables.shapes, estimate)
        return general_groups(link, fit)


def resumed(fit: xr.Dataset, model: Any, settings: Settings) -> Subject:
    """Make the subject of a model, with every chain at the estimate of its earlier `fit`."""
    variables = Variables(model)
    if lacking := [name for name in fit["parameter"].values.tolist() if name not in variables.labels]:
        raise ModelError(f"The model has no {listed(lacking)}, so it is not the one whose fit is to be resumed.")
    point = {name: x for name, x in variables.estimates_in(fit).items() if not np.isnan(x)}
    return subject_of(model, [point] * settings.chains, settings)


def subject_of(model: Any, initvals: Any, settings: Settings) -> Subject:
    """Return the model as one network if it is no more than that, and otherwise as a general model."""
    _, terms = likelihood_of(model)
    plain = None if terms else _plain(model)
    log.info("This is a maximum-likelihood fit: the model's priors are ignored.")
    if plain is None:
        return GeneralModel(Variables(model), initvals, settings)
    return PlainModel(model, plain, initvals, settings)


def _plain(model: Any) -> Plain | None:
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
        elif (value := current_array(rate)) is not None:
            meanings[parameter] = float(value)
        else:
            return None
    network, series = reduced(design.network, design.series, meanings)
    labels = {parameter: variable.name for variable, parameter in names.items()}
    return network, series, tuple(labels[parameter] for parameter in series.parameters.names)
