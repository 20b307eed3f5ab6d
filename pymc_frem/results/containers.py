"""The one home of the differences between ArviZ 0.x (InferenceData) and 1.x (DataTree)."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

# In a PyMC result: each draw's Monte Carlo error, after the SRN's name; and the pseudo-marginal estimate.
ERROR_SUFFIX, ESTIMATE_STAT = "_loglik_mcse", "loglik_estimate"
# An exact value has no Monte Carlo error. Its entry is this negligible number times the share of the solver's reach
# that the draw used, or inf beyond it. A plain 0 would not tell how near the edge was, and a constant has no R-hat.
FULL_LOAD = 1e-12
ERROR_LIMIT = 0.5  # an error in the log-likelihood beyond which a draw's weight is unreliable
# The likelihoods, named in stored results of earlier releases, that were right only with `PseudoMarginal`.
NO_GRADIENT = {"filter": "a particle filter", "paths": "fresh paths"}


@cache
def _old_arviz() -> bool:
    """Tell whether ArviZ is 0.x from its metadata, since importing it would take longer than most fits."""
    return version("arviz").startswith("0.")


@cache
def load_arviz() -> Any:
    """Import ArviZ. Version 0.x then announces its successor, which is no news about the user's own code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")


def load_containers() -> None:
    """Import what `wrap` needs, which takes seconds. A fit does it first, so that Ctrl-C is answered at once."""
    import_module("xarray")
    if _old_arviz():
        load_arviz()


def wrap(groups: Mapping[str, "xr.Dataset"], attrs: Mapping[str, Any]) -> Any:
    """Put the groups into the installed ArviZ's own result type."""
    import xarray as xr

    if _old_arviz():
        return load_arviz().InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def group(result: Any, name: str) -> "xr.Dataset | None":
    """Return a group as a Dataset, or None if the result has no such group."""
    if not hasattr(result, "groups"):
        raise TypeError(f"Expected the result of a fit or of pm.sample, not {type(result).__name__}.")
    if name not in result:
        return None
    found = result[name]
    return found.to_dataset() if hasattr(found, "to_dataset") else found
