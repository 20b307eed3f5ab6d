"""The one home of the differences between ArviZ 0.x (InferenceData) and 1.x (DataTree)."""

import io
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_frem._arviz import is_old_arviz, load_arviz
from pymc_frem.tables.table import NAME_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr

# In a PyMC result: each draw's Monte Carlo error, after the SRN's name; and the pseudo-marginal estimate.
ERROR_SUFFIX = "_loglik_mcse"
ESTIMATE_STAT = "loglik_estimate"
# An exact value has no Monte Carlo error. Its entry is this negligible number times the share of the solver's reach
# that the draw used, or inf beyond it. A plain 0 would not tell how near the edge was, and a constant has no R-hat.
FULL_LOAD = 1e-12
# ArviZ 1.x's `loo` refuses a term that is the same in all draws, as one is after an epidemic has ended. So each draw's
# terms are lowered by a share of this, which is far below the error of any engine.
TIE_BREAK = 1e-11
ERROR_LIMIT = 0.5  # an error in the log-likelihood beyond which a draw's weight is unreliable
# The likelihoods, named in stored results of earlier releases, that were right only with `PseudoMarginal`.
NO_GRADIENT = {"filter": "a particle filter", "paths": "fresh paths"}
_NO_SLASH = "\N{DIVISION SLASH}"


def load_containers() -> None:
    """Import what a result needs, which takes seconds. A fit does it first, so that Ctrl-C is answered at once."""
    import_module("xarray")
    if is_old_arviz():
        load_arviz()


def _storable(group: "xr.Dataset") -> "xr.Dataset":
    """Replace each "/" in a name, which netCDF and ArviZ 1.x take for a path. A variable remembers its own name."""
    names = list(dict.fromkeys([*group.variables, *group.dims]))
    slashed = [str(name) for name in names if "/" in str(name)]
    renamed = {}
    for name in slashed:
        new = name.replace("/", _NO_SLASH)
        while new in names:
            new += "_"
        names.append(new)
        renamed[name] = new
    group = group.rename(renamed).copy() if renamed else group
    for name, new in renamed.items():
        if new in group.variables:
            group[new].attrs[NAME_ATTRIBUTE] = name
    return group


def wrap(groups: Mapping[str, "xr.Dataset"], attrs: Mapping[str, Any]) -> Any:
    """Put the groups into the installed ArviZ's own result type."""
    import xarray as xr

    groups = {name: _storable(dataset) for name, dataset in groups.items()}
    if is_old_arviz():
        return load_arviz().InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def as_netcdf(result: Any, without: str = "") -> bytes:
    """Return the content of a result's file. HDF5 crashes if a disk fails it, so it writes only to memory."""
    import xarray as xr

    content = io.BytesIO()
    xr.Dataset(attrs=result.attrs).to_netcdf(content, engine="h5netcdf")
    for name in (name for name in result if name != without):
        dataset = group(result, name)
        assert dataset is not None
        dataset.to_netcdf(content, mode="a", group=name, engine="h5netcdf")
    return content.getvalue()


def group(result: Any, name: str) -> "xr.Dataset | None":
    """Return a group as a Dataset, or None if the result has no such group."""
    if not hasattr(result, "groups"):
        raise TypeError(f"Expected the result of a fit or of pm.sample, not {type(result).__name__}.")
    if name not in result:
        return None
    node = result[name]
    return node.to_dataset() if hasattr(node, "to_dataset") else node
