"""What the verbs that work on from a fit have in common."""

from typing import Any

from pymc_frem.results.stored import Estimates, Part, fit_and_data, read_result
from pymc_frem.tables.table import listed


def reopen(result: Any, model: Any) -> Estimates:
    """Read any fit or its file. That of a general model needs the `model`, by default the one in context."""
    fit, _ = fit_and_data(result)
    if "network" in fit.attrs:
        return read_result(result)
    from pymc_frem.bayes.context import fitted_model
    from pymc_frem.bayes.maximum.stored import StoredModel

    return StoredModel.of(fit, fitted_model(model))


def parts_of(stored: Estimates, srn: str | None) -> list[Part]:
    """Return the parts of the SRN with this name, by default those of the first."""
    names = list(dict.fromkeys(part.srn for part in stored.parts))
    if srn is not None and names == [None]:
        return stored.parts  # the fit of one network has no other to tell it from
    if srn is not None and srn not in names:
        raise ValueError(f"`srn` must be one of {listed(map(str, names))}, not {srn!r}.")
    return [part for part in stored.parts if part.srn == (srn or names[0])]
