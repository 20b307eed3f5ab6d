"""What a saved result says about the fit that made it."""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem.data.design import DESIGN_ATTRIBUTE, design_text
from pymc_frem.data.names import give_meanings, names_in, other_meaning
from pymc_frem.data.observations import Observations
from pymc_frem.data.series import Series, bind
from pymc_frem.data.slicing import EXACT_SLICING, sliced
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import group
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import xarray as xr

MODEL_FORMAT = 2  # the version of a result with Deterministics or with no single network; all others keep version 1
DERIVED = "deterministic"  # in the group `fit`, the mask of the rows that are Deterministics
_BELOW_UPPER = 100  # an edge has no log, so an estimate there restarts this many times nearer than its bound
_SLICING_ERROR = 0.005  # in standard errors, with a margin for the points around the estimate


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
    def _bound(self) -> Series:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
            return bind(self.network, self.observed)

    @cached_property
    def series(self) -> Series:
        """The data, with time sliced finely enough around the estimate."""
        if not self._bound.parameters.timing.smooth or len(self.point) < len(self.names) or self.fit["loglik"].isnull():
            return self._bound
        return sliced(self._bound, self.start, self.slicing_tolerance, self.log_covariance)

    @property
    def slicing_tolerance(self) -> float:
        return EXACT_SLICING if self.method == "exact" else _SLICING_ERROR

    @property
    def method(self) -> str:
        return json.loads(self.fit.attrs["settings"])["method"]

    @cached_property
    def edge(self) -> np.ndarray:
        """This is -1 for an estimate at the lower end of its range, 1 for one at the upper end, and otherwise 0."""
        estimate, parameters = self.fit["estimate"].values, self._bound.parameters
        return np.isfinite(estimate) * (1 * (estimate == parameters.high) - (estimate == parameters.low))

    @property
    def own(self) -> dict[str, float]:
        """This is `point` under the network's names, which a PyMC model may have changed."""
        pairs = zip(self._bound.parameters.names, self.names, strict=True)
        return {own: self.point[name] for own, name in pairs if name in self.point}

    @cached_property
    def point(self) -> dict[str, float]:
        """A climb may go on from here: an estimate at an edge is a little inside, and a missing one is absent."""
        estimate, lower, upper = (self.fit[key].values for key in ("estimate", "lower", "upper"))
        with np.errstate(invalid="ignore"):
            numbers = np.where(self.edge, estimate + (lower + upper - 2 * estimate) / _BELOW_UPPER, estimate)
        usable = (np.abs(numbers) < 1e100) & ~(numbers - self._bound.parameters.low <= 1e-100)
        return {name: float(x) for name, x, own in zip(self.names, numbers, usable, strict=True) if own}

    @cached_property
    def values(self) -> np.ndarray:
        """Return the estimate as the package holds it."""
        if lacking := [name for name in self.names if name not in self.point]:
            raise ValueError(f"This fit has no estimate of {lacking[0]!r}. Its warnings say how to mend the model.")
        if not np.isfinite(self.fit["loglik"].item()):
            raise ValueError("This fit was interrupted or found no bridge, so it has no maximum. Finish it first.")
        return self._bound.parameters.inward(self.fit["estimate"].values, "estimate")

    @property
    def start(self) -> np.ndarray:
        """This is `point` as an array of the package's values."""
        _ = self.values  # which refuses a fit that has none
        return self._bound.parameters.inward(np.array([self.point[name] for name in self.names]), "estimate")

    @property
    def log_covariance(self) -> np.ndarray:
        """This is the covariance of the log values, with zeros for a parameter at an edge or undetermined."""
        slope = self._bound.parameters.slope(self.start)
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


def has_network(result: Any) -> bool:
    """Tell whether a result is the fit of one network, which `read_result` can rebuild."""
    return is_fit(result) and "network" in result["fit"].attrs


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
    if fit.attrs["format_version"] > MODEL_FORMAT:
        raise ValueError(
            f"This result has the format version {fit.attrs['format_version']}, which needs a later pymc_frem."
        )
    if "network" not in fit.attrs:
        raise ValueError(
            "This is the fit of a PyMC model with several SRNs, rates that are expressions or differ between paths, or "
            "other data, and this function needs the fit of one network. `summary`, `compare` and PyMC's "
            "`sample_posterior_predictive` take it. To go on from it, pass its estimates as `initvals` in the model."
        )
    if DERIVED in fit:
        fit = fit.isel(parameter=~fit[DERIVED].values)
    network = ReactionNetwork._again(fit.attrs["network"], combinatorial=bool(fit.attrs["combinatorial"]))
    return Stored(network, fit, _with_own_names(network, data))


def _with_own_names(network: ReactionNetwork, data: "xr.Dataset") -> "xr.Dataset":
    """Earlier releases estimated a noise's argument even if the model had a use for its name. Keep the two apart."""
    if DESIGN_ATTRIBUTE not in data.attrs:
        return data
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
        seen = Observations(data)
    names = names_in(seen)
    suffix = "_" * max(map(len, [*names, *network.text.split()]))
    if not (renamed := {name: name + suffix for name in names if other_meaning(network, seen, name)}):
        return data
    give_meanings(seen, renamed)
    return data.assign_attrs({DESIGN_ATTRIBUTE: design_text(seen)})
