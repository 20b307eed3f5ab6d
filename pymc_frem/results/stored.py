"""What a saved result says about the fit that made it."""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem.data.series import Series, bind
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.build import FORMAT_VERSION
from pymc_frem.results.containers import group
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import xarray as xr

_BELOW_UPPER = 100  # a rate of 0 has no log, so it restarts this many times below its upper bound


@dataclass(frozen=True)
class Stored:
    """A fit as it is read back from its result, with the network and the data rebuilt."""

    network: ReactionNetwork
    fit: "xr.Dataset"
    observed: "xr.Dataset"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.fit["parameter"].values))

    @cached_property
    def series(self) -> Series:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
            return bind(self.network, self.observed)

    @property
    def method(self) -> str:
        return json.loads(self.fit.attrs["settings"])["method"]

    @cached_property
    def point(self) -> dict[str, float]:
        """A climb may go on from here: a rate that is 0 is a little above, and one with no estimate is absent."""
        estimate = self.fit["estimate"].values
        values = np.where(estimate == 0, self.fit["upper"].values / _BELOW_UPPER, estimate)
        return {name: float(value) for name, value in zip(self.names, values, strict=True) if 1e-100 < value < 1e100}

    @cached_property
    def values(self) -> np.ndarray:
        """Return the estimate as the package holds it."""
        if lacking := [name for name in self.names if name not in self.point]:
            raise ValueError(f"This fit has no estimate of {lacking[0]!r}. Its warnings say how to mend the model.")
        if not np.isfinite(self.fit["loglik"].item()):
            raise ValueError("This fit was interrupted or found no bridge, so it has no maximum. Finish it first.")
        return self.series.parameters.inward(self.fit["estimate"].values, "estimate")

    @property
    def start(self) -> np.ndarray:
        """This is `point` as an array of the package's values."""
        return np.where(self.values > 0, self.values, list(self.point.values()))

    @property
    def log_covariance(self) -> np.ndarray:
        """This is the covariance of the log values, with zeros for a parameter that is 0 or undetermined."""
        slope = self.series.parameters.slope(self.start)
        return np.nan_to_num(self.fit["covariance"].values / np.outer(slope, slope), posinf=0.0)

    def positions(self, var_names: Sequence[str] | None) -> list[int]:
        return chosen(self.names, var_names, "parameters")


def chosen(names: Sequence[str], var_names: Sequence[str] | None, noun: str) -> list[int]:
    """Return where among the `names` the user's choice is."""
    wanted = names if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    if not len(wanted) or any(name not in names for name in wanted):
        raise ValueError(f"`var_names` must be some of the {noun} {listed(names)}, not {var_names!r}.")
    return [names.index(name) for name in dict.fromkeys(wanted)]


def is_fit(result: Any) -> bool:
    fit = group(result, "fit")
    return fit is not None and "format_version" in fit.attrs and group(result, "observed_data") is not None


def read_result(result: Any) -> Stored:
    """Read a result of `fit_frem` or `fit_exact`, or the netCDF file at a path."""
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
    network = ReactionNetwork._again(fit.attrs["network"], combinatorial=bool(fit.attrs["combinatorial"]))
    return Stored(network, fit, data)
