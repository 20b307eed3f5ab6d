"""What the verbs that work on from a result have in common."""

import os
import sys
from contextlib import ExitStack
from typing import Any

from pymc_frem._errors import warn
from pymc_frem.assess.posterior import posterior_faults
from pymc_frem.fit import fit_frem
from pymc_frem.results.containers import group, wrap
from pymc_frem.results.stored import Estimates, Fitted, Part, fit_and_data, read_result
from pymc_frem.tables.table import listed

_READ = "fit", "posterior", "observed_data", "constant_data", "sample_stats", "starts", "em_trace"  # of a file's groups


def load_result(result: Any) -> Any:
    """Return a result itself, or read it from its file."""
    if not isinstance(result, str | os.PathLike):
        return result
    import xarray as xr

    try:
        tree = xr.open_groups(result, engine="h5netcdf")
    except (OSError, KeyError, ValueError) as problem:
        raise ValueError(f"{os.fspath(result)} cannot be read as a saved fit: {problem}") from None
    with ExitStack() as files:
        groups = {name.strip("/"): files.enter_context(dataset) for name, dataset in tree.items()}
        return wrap({name: groups[name].load() for name in _READ if name in groups}, {})


def as_posterior(result: Any) -> Any:
    """Return a result of `pm.sample`, which may be in a file, or None if it is something else."""
    result = load_result(result)
    return result if group(result, "fit") is None and group(result, "posterior") is not None else None


def model_at_hand(model: Any) -> Any:
    """Return the model given, or any that is in context. There can be none unless PyMC has been imported."""
    if model is None and (pm := sys.modules.get("pymc")) is not None:
        return pm.Model.get_context(error_if_none=False)
    return model


def reopen(result: Any, model: Any) -> Estimates:
    """Read any fit or its file. That of a general model needs the `model`, by default the one in context."""
    fit, _ = fit_and_data(result)
    if "network" in fit.attrs:
        return read_result(result)
    from pymc_frem.bayes.context import fitted_model
    from pymc_frem.bayes.maximum.stored import StoredModel

    return StoredModel.of(fit, fitted_model(model))


def fitted(result: Any, model: Any) -> Fitted:
    """Do as `reopen`, for a posterior too."""
    if (sampled := as_posterior(result)) is None:
        return reopen(result, model)
    from pymc_frem.bayes.context import sampled_model
    from pymc_frem.bayes.posterior import Posterior

    posterior = Posterior(sampled, sampled_model(model))
    if faults := posterior_faults(sampled, group(sampled, "posterior")):
        warn("\n".join(["This result may not be the true posterior.", *faults]))
    return posterior


def maximum(result: Any, model: Any, **options: Any) -> Estimates:
    """Do as `reopen`. For a posterior, first climb from its medians to the maximum of its model's likelihood."""
    if (sampled := as_posterior(result)) is None:
        return reopen(result, model)
    from pymc_frem.bayes.context import medians_of, sampled_model

    model = sampled_model(model)
    return reopen(fit_frem(model=model, initvals=medians_of(sampled, model), draws=1, **options), model)


def parts_of(stored: Fitted, srn: str | None) -> list[Part]:
    """Return the parts of the SRN with this name, by default those of the first."""
    names = list(dict.fromkeys(part.srn for part in stored.parts))
    if srn is not None and names == [None]:
        return stored.parts  # the fit of one network has no other to tell it from
    if srn is not None and srn not in names:
        raise ValueError(f"`srn` must be one of {listed(map(str, names))}, not {srn!r}.")
    return [part for part in stored.parts if part.srn == (srn or names[0])]
