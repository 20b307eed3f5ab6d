"""What a saved result says about the fit that made it."""

import itertools
import json
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.design import DESIGN_ATTRIBUTE
from pymc_frem.data.names import give_meanings, names_in, other_meaning
from pymc_frem.data.observations import Observations
from pymc_frem.data.series import Series
from pymc_frem.data.series.knots import EXACT_SLICING
from pymc_frem.data.simulated import replicate
from pymc_frem.estimation.profiles import INSIDE
from pymc_frem.estimation.target import Target
from pymc_frem.estimation.verdict.limits import BOUND_FALL
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.spreading import among
from pymc_frem.results.build import BY_VALUES, TIES, around
from pymc_frem.results.containers import group
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import xarray as xr

MODEL_FORMAT = 2  # the version of a result with Deterministics or with no single network; all others keep version 1
DERIVED = "deterministic"  # in the group `fit`, the mask of the rows that are Deterministics
_SLICING_ERROR = 0.005  # in standard errors, with a margin for the points around the estimate


def reached(fit: "xr.Dataset") -> np.ndarray:
    """Return the estimates, with finite numbers for those that run away. Earlier releases kept only such numbers."""
    return fit["estimate"].where(np.isfinite(fit["se"]), fit.get("reached", fit["estimate"])).values


def within(fit: "xr.Dataset", low: np.ndarray, high: np.ndarray, share: float = INSIDE) -> np.ndarray:
    """Return the estimates, with one at an end of its range moved this `share` of the way to its bound.

    One from which no climb could go on is NaN.
    """
    estimate = reached(fit)
    lower = fit["lower"].values
    upper = fit["upper"].values
    with np.errstate(invalid="ignore"):
        at_edge = (estimate == low) | (estimate == high)
        numbers = np.where(at_edge, estimate + (lower + upper - 2 * estimate) * share, estimate)
        return np.where((np.abs(numbers) < 1e100) & ~(numbers - low <= 1e-100), numbers, np.nan)


@dataclass(frozen=True)
class Part:
    """Paths that have the same rates, at the estimate. The fit of one network has a single part, of no `srn`."""

    srn: str | None
    network: ReactionNetwork
    series: Series
    values: np.ndarray  # of the series' parameters
    jacobian: np.ndarray  # (parameters, unknowns) of their logs
    intervals: np.ndarray  # the number of each in the result's group `intervals`
    all_paths: int  # of the SRN
    number: int = 0  # among the parts of its result

    def only(self, label: Any) -> "Part":
        """Keep the one path with this label."""
        return replace(self, series=self.series.only(self.series.labels.tolist().index(label)))


class Fitted(ABC):
    """A fit or a posterior, as far as the verbs that only need its data and its rates are concerned."""

    @property
    @abstractmethod
    def parts(self) -> list[Part]: ...

    @abstractmethod
    def points(self, count: int, seed: Seed) -> list[np.ndarray]:
        """Draw each part's values (count, parameters), jointly. A point that gives no valid rates is NaN."""


@dataclass(frozen=True)
class Estimates(Fitted):
    """A fit as it is read back from the group `fit` of its result, without any Deterministics."""

    fit: "xr.Dataset"
    portable: ClassVar[bool] = False  # its target can be sent to another process

    @property
    @abstractmethod
    def unknowns(self) -> Parameters: ...

    @property
    @abstractmethod
    def target(self) -> Target:
        """What was fitted, with time sliced finely enough around the estimate."""

    @abstractmethod
    def replicates(self, count: int, seed: Seed) -> Callable[[int], Target]:
        """Return a function that simulates each of so many new data sets at the estimate, from its number."""

    def _sliced(self, target: Target) -> Target:
        if len(self.point) < len(self.names) or not np.isfinite(self.fit["loglik"].item()):
            return target
        tolerance = EXACT_SLICING if self.method == "exact" else _SLICING_ERROR
        return target.sliced(self.start, tolerance, self.log_covariance)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.fit["parameter"].values))

    @property
    def method(self) -> str:
        return json.loads(self.fit.attrs["settings"])["method"]

    @property
    def by_values(self) -> bool:
        """Whether it was fitted on the values of the leaping filter, as whatever goes on from it must be."""
        return BY_VALUES in self.fit.attrs

    @cached_property
    def edge(self) -> np.ndarray:
        """This is -1 for an estimate at the lower end of its range, 1 for one at the upper end, and otherwise 0."""
        estimate = self.fit["estimate"].values
        return 1 * (estimate == self.unknowns.high) - (estimate == self.unknowns.low)

    @cached_property
    def point(self) -> dict[str, float]:
        """A climb may go on from here: an estimate at an edge is a little inside, and a missing one is absent."""
        numbers = within(self.fit, self.unknowns.low, self.unknowns.high).tolist()
        return {name: x for name, x in zip(self.names, numbers, strict=True) if not np.isnan(x)}

    @cached_property
    def values(self) -> np.ndarray:
        """Return the estimate as the package holds it."""
        if lacking := [name for name in self.names if name not in self.point]:
            raise ValueError(f"This fit has no estimate of {lacking[0]!r}. Its warnings say how to mend the model.")
        if not np.isfinite(self.fit["loglik"].item()):
            raise ValueError("This fit was interrupted or found no bridge, so it has no maximum. Finish it first.")
        return self.unknowns.inward(reached(self.fit), "estimate")

    @property
    def start(self) -> np.ndarray:
        """This is `point` as an array of the package's values."""
        _ = self.values  # which refuses a fit that has none
        return self.unknowns.inward(np.array([self.point[name] for name in self.names]), "estimate")

    @property
    def log_covariance(self) -> np.ndarray:
        """This is the covariance of the log values, with zeros for a parameter at an edge or undetermined."""
        slope = self.unknowns.slope(self.start)
        return np.nan_to_num(self.fit["covariance"].values / np.outer(slope, slope), posinf=0.0)

    @property
    def _spans(self) -> np.ndarray:
        """How far each estimate at an edge is from its bound. It is 0 for the others, and if either is infinite."""
        with np.errstate(invalid="ignore"):
            spans = self.edge * (self.fit["lower"].values - self.fit["upper"].values)
        return np.where(np.isfinite(spans), spans, 0.0)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The values at the bound of each estimate at an edge, and NaN for the others and where it has none."""
        numbers = np.where(self.edge > 0, self.fit["lower"].values, self.fit["upper"].values)
        is_inside = (self.edge != 0) & (numbers > self.unknowns.low) & (numbers < self.unknowns.high)
        return self.unknowns.inward(np.where(is_inside, numbers, np.nan), "bound")

    @property
    def deterministics(self) -> dict[str, float]:
        """The estimates of the rows that `fit` has been stripped of."""
        return self.fit.attrs.get(DERIVED, {})

    @property
    def held(self) -> list[str]:
        """The unknowns that have the same value in all `points`."""
        is_held = (np.diag(self.log_covariance) == 0) & (self._spans == 0)
        return list(itertools.compress(self.names, is_held))

    def _around(self, count: int, seed: Seed) -> np.ndarray:
        """Draw the unknowns' values. From an edge the log-likelihood falls in a straight line, to its bound."""
        unknowns = self.unknowns
        values = around(self.values, self.log_covariance, unknowns.is_real, count, seed)
        if not (at_edge := self._spans != 0).any():
            return values
        shares = seed.child("edges").generator().exponential(1 / BOUND_FALL, values.shape)
        room = (1 - INSIDE) * (unknowns.high - unknowns.low)
        beside = self.fit["estimate"].values + np.clip(self._spans * shares, -room, room)
        return np.where(at_edge, unknowns.inward(np.where(at_edge, beside, np.nan), "estimate"), values)


@dataclass(frozen=True)
class Stored(Estimates):
    """The fit of one network, whose result holds both that and the data."""

    network: ReactionNetwork
    observed: "xr.Dataset"
    portable = True

    @cached_property
    def bound(self) -> Series:
        """The data with the network, before time is sliced."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
            return replace(bind(self.network, self.observed), leaping=self.by_values)

    @property
    def unknowns(self) -> Parameters:
        return self.bound.parameters

    @cached_property
    def target(self) -> Target:
        return self._sliced(Target.of(self.bound))

    @property
    def series(self) -> Series:
        return self.target.blocks[0]

    @property
    def parts(self) -> list[Part]:
        series = self.series
        identity = np.eye(len(self.names))
        intervals = np.arange(len(series.ends))
        return [Part(None, self.network, series, self.values, identity, intervals, len(series.labels))]

    def points(self, count: int, seed: Seed) -> list[np.ndarray]:
        return [self._around(count, seed)]

    def replicates(self, count: int, seed: Seed) -> Callable[[int], Target]:
        return partial(_replicate, self.series.unweighted(), self.values, seed)

    @property
    def own(self) -> dict[str, float]:
        """This is `point` under the network's names, which a PyMC model may have changed."""
        pairs = zip(self.unknowns.names, self.names, strict=True)
        return {inner: self.point[name] for inner, name in pairs if name in self.point}


def _replicate(series: Series, values: np.ndarray, seed: Seed, number: int) -> Target:
    return Target.of(replicate(series, values, seed.child(number, "data")))


def chosen(names: Sequence[str], var_names: Sequence[str] | None, noun: str) -> list[int]:
    """Return where among the `names` the user's choice is."""
    wanted = names if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    found = [among(name, names) for name in wanted]
    if not found or not all(found):
        raise ValueError(f"`var_names` must be some of the {noun} {listed(names)}, not {var_names!r}.")
    return [names.index(name) for name in dict.fromkeys(itertools.chain(*found))]


def is_fit(result: Any) -> bool:
    fit = group(result, "fit")
    return fit is not None and "format_version" in fit.attrs and group(result, "observed_data") is not None


def has_network(result: Any) -> bool:
    """Tell whether a result is the fit of one network, which `read_result` can rebuild."""
    return is_fit(result) and "network" in result["fit"].attrs


def fit_and_data(result: Any) -> tuple["xr.Dataset", "xr.Dataset"]:
    """Return the groups `fit`, less any Deterministics, and `observed_data` of a result or of its netCDF file."""
    if isinstance(result, str | os.PathLike):
        import xarray as xr

        try:
            fit, data = (xr.load_dataset(result, group=name, engine="h5netcdf") for name in ("fit", "observed_data"))
        except (OSError, KeyError, ValueError) as problem:
            raise ValueError(f"{os.fspath(result)} cannot be read as a saved fit: {problem}") from None
    else:
        fit = group(result, "fit")
        data = group(result, "observed_data")
    if fit is None or data is None or "format_version" not in fit.attrs:
        raise ValueError("This is not a result of `fit_frem` or `fit_exact`.")
    if fit.attrs["format_version"] > MODEL_FORMAT:
        raise ValueError(
            f"This result has the format version {fit.attrs['format_version']}, which needs a later pymc_frem."
        )
    if DERIVED not in fit:
        return fit, data
    others = fit["estimate"].to_series()[fit[DERIVED].values].to_dict()
    return fit.isel(parameter=~fit[DERIVED].values).assign_attrs({DERIVED: others}), data


def read_result(result: Any) -> Stored:
    """Read the fit of one network, or its file."""
    fit, data = fit_and_data(result)
    if "network" not in fit.attrs:
        raise ValueError(
            "This is the fit of a PyMC model with several SRNs, rates that are expressions or differ between paths, or "
            "other data, and this function needs the fit of one network. For new data, use PyMC's "
            "`sample_posterior_predictive`. For other quantities, add a `pm.Deterministic` to the model."
        )
    network = ReactionNetwork._again(fit.attrs["network"], combinatorial=bool(fit.attrs["combinatorial"]))
    network._remember(json.loads(fit.attrs.get(TIES, "{}")))
    return Stored(fit, network, _with_own_names(network, data, fit.sizes["parameter"]))


def _with_own_names(network: ReactionNetwork, data: "xr.Dataset", estimated: int) -> "xr.Dataset":
    """Earlier releases estimated a noise's argument even if the model had a use for its name. Keep the two apart."""
    if DESIGN_ATTRIBUTE not in data.attrs:
        return data
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
        seen = Observations(data)
    names = names_in(seen)
    if len({*network.parameters, *names}) != estimated:  # then the fit took the model's meanings
        return data
    suffix = "_" * max(map(len, [*names, *network.text.split()]))
    if not (renamed := {name: name + suffix for name in names if other_meaning(network, seen, name)}):
        return data
    give_meanings(seen, renamed)
    return data.assign_attrs({DESIGN_ATTRIBUTE: seen._design.text()})
