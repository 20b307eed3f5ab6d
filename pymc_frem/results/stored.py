"""What a saved result says about the fit that made it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem.data.observations import Observations
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.build import FORMAT_VERSION
from pymc_frem.results.containers import group


@dataclass(frozen=True)
class Stored:
    network: ReactionNetwork
    data: Observations
    names: tuple[str, ...]
    point: dict[str, float]  # from which to go on


def read_result(result: Any) -> Stored:
    """From a result of `fit_frem` or `fit_exact`, or the path of its netCDF file."""
    if isinstance(result, str | os.PathLike):
        import xarray as xr

        try:
            fit, data = (xr.load_dataset(result, group=name, engine="h5netcdf") for name in ("fit", "observed_data"))
        except (OSError, KeyError, ValueError) as problem:
            raise ValueError(f"{os.fspath(result)} cannot be read as a saved fit: {problem}") from None
    else:
        fit, data = group(result, "fit"), group(result, "observed_data")
    if fit is None or data is None or "format_version" not in fit.attrs:
        raise ValueError("This is not a result of `fit_frem` or `fit_exact`.")
    if fit.attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result has the format version {fit.attrs['format_version']}, which needs a later pymc_frem."
        )
    network = ReactionNetwork(fit.attrs["network"], combinatorial=bool(fit.attrs["combinatorial"]))
    names, estimate = tuple(map(str, fit["parameter"].values)), fit["estimate"].values
    values = np.where(estimate == 0, fit["upper"].values / 100, estimate)
    point = {name: float(value) for name, value in zip(names, values, strict=True) if 1e-100 < value < 1e100}
    return Stored(network, Observations(data), names, point)
