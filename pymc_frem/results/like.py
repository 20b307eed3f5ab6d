"""What `ReactionNetwork.simulate` does when it is given `like`: new data on the design of a table or of a fit.

`network/` knows neither data nor results, so the package's `__init__` hands this function to the class.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.series import Series, bind
from pymc_frem.data.simulated import replicate
from pymc_frem.network.network import ReactionNetwork, check_names, named_values
from pymc_frem.results.stored import is_fit, read_result

if TYPE_CHECKING:
    import xarray as xr

_NETCDF = b"\x89HDF"


def is_result(like: Any) -> bool:
    """Tell a fit, or the file of one, from data."""
    if not isinstance(like, str | os.PathLike):
        return hasattr(like, "groups") and is_fit(like)
    if not (file := Path(like).expanduser()).is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(len(_NETCDF)) == _NETCDF


def _design(network: ReactionNetwork, like: Any) -> tuple[Series, dict[str, float]]:
    """Bind the data of `like` to the network, and return with them any estimates that it holds."""
    if not is_result(like):
        return bind(network, like), {}
    stored = read_result(like)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
        fitted = bind(stored.network, stored.observed)
    estimates = zip(fitted.parameters.names, stored.fit["estimate"].values.tolist(), strict=True)
    series = fitted if stored.network == network else bind(network, stored.observed)
    return series, {name: x for name, x in estimates if np.isfinite(x)}


def simulate_like(
    network: ReactionNetwork, rates: Mapping[str, float] | None, like: Any, seed: Seed, max_events: int
) -> "xr.Dataset":
    """Draw the data anew. `rates` go before a fit's estimates, and those before the values of an SBML file."""
    (series, estimates), rates = _design(network, like), {} if rates is None else rates
    names = series.parameters.names
    check_names(rates, names, "rates", complete=False)
    given = estimates | dict(rates)
    given = network._with_defaults({name: given[name] for name in network.parameters if name in given}, None) | given
    numbers = named_values({name: given[name] for name in names if name in given}, names, "rates")
    return replicate(series, series.parameters.inward(numbers, "rates"), seed, max_events).to_dataset()
