"""A fit as ArviZ groups. docs/results.md describes the format."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import warn
from pymc_frem._interrupts import Shield
from pymc_frem._version import __version__
from pymc_frem._workers import Seed
from pymc_frem.data.names import ties_of
from pymc_frem.data.series import Series
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.kernels.lanes import filling_lanes
from pymc_frem.likelihood.evaluation import ByInterval
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.paths.draws import apart_from
from pymc_frem.results.dims import with_dims
from pymc_frem.tables.table import UNIT_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
APPROXIMATION = "normal on the log scale around the maximum-likelihood estimate; no prior was used"
Groups = dict[str, "xr.Dataset"]
_FEWEST_PARTICLES = 128  # for the pointwise log-likelihood of a draw, by leaps
BY_VALUES = "by_values"  # an attribute of the group `fit`, which only a climb on values gives it
TIES = "constants_in"  # another, if the text of the network has numbers that were worked out from its constants
_DATA = "counts"  # the variable of `log_likelihood`, where no SRN gives it a name
POINTWISE = "the group `log_likelihood`"
_REDRAWS = 300  # of a draw in which some rate is below 0
_LARGEST_LOG = 600  # of a draw's ratio to the estimate, so that its exponential is still a double


@dataclass(frozen=True)
class Finished:
    """A fit that has ended, with all that goes into its result."""

    names: tuple[str, ...]  # of the unknowns
    run: Run
    report: Report
    seed: Seed
    options: dict[str, Any]  # as the attribute `settings` keeps them
    cores: int
    shield: Shield  # which long work lowers, so that Ctrl-C can cut it short

    @property
    def unknowns(self) -> Parameters:
        return self.run.target.unknowns

    def draws(self) -> np.ndarray:
        """Draw the one chain of `posterior`. An estimate at an edge stays there, and an undetermined one is NaN."""
        estimate = self.report.estimate
        known = np.isfinite(np.diag(self.report.log_covariance))
        values = np.tile(
            np.where(known | np.isin(estimate, (0.0, np.inf)), estimate, np.nan), (self.options["draws"], 1)
        )
        covariance = self.report.log_covariance[np.ix_(known, known)]
        is_real = self.unknowns.is_real[known]
        values[:, known] = around(estimate[known], covariance, is_real, len(values), self.seed.child("draws"))
        return self.unknowns.outward(values[None])


def _by_draw(names: Sequence[str], values: np.ndarray, **attrs: str) -> "xr.Dataset":
    """Turn `values` (chains, draws, parameters) into a Dataset with a variable for each parameter."""
    import xarray as xr

    dims = ("chain", "draw")
    variables = {name: (dims, values[:, :, p]) for p, name in enumerate(apart_from(names, dims))}
    return xr.Dataset(variables, {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])}, attrs)


def refuse_too_many_draws(draws: int, entries: int) -> None:
    if draws * entries > _limits.POSTERIOR_VALUES:
        raise ValueError(f"So many `draws` would hold more than {_limits.POSTERIOR_VALUES:,} numbers. Ask for fewer.")


def around(values: np.ndarray, log_covariance: np.ndarray, real: np.ndarray, draws: int, seed: Seed) -> np.ndarray:
    """Draw values from the normal approximation, on the log scale unless a standard error there is beyond 1.

    A normal log would then span many powers of ten that the data rule out. So the scale is Box and Cox's, with the
    power 1 - 1 / SE^2 for the largest SE. That tends to the normal approximation in the rates themselves, cut off at 0.
    All rates share the power, which keeps what is well determined, as the ratio or difference of two vague ones may be.

    Parameters that are `real`, with no ends, stay normal. So does what a rate needs to make up for them, as it must for
    the effect of a covariate far from 0.
    """
    centring = np.eye(len(values))
    slopes = np.linalg.lstsq(log_covariance[np.ix_(real, real)], log_covariance[np.ix_(real, ~real)], rcond=1e-14)[0]
    centring[np.ix_(~real, real)] = -slopes.T
    covariance = centring @ log_covariance @ centring.T
    generator = seed.generator()
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
    power = 1 - 1 / np.diag(covariance)[~real].max(initial=1.0)
    shifts = np.empty((draws, len(values)))
    outside = np.arange(draws)
    for _ in range(_REDRAWS):
        shifts[outside] = generator.standard_normal((len(outside), len(values))) @ root
        if not (outside := outside[(power * shifts[outside][:, ~real] <= -1).any(axis=1)]).size:
            break
    if power:  # with very many vague rates some draws are still below 0, and are reflected
        shifts[:, ~real] = np.log(np.abs(1 + power * shifts[:, ~real])) / power
    shifts[:, ~real] += shifts[:, real] @ slopes
    return values * np.exp(np.clip(shifts, -_LARGEST_LOG, _LARGEST_LOG))


def with_extra(groups: Groups, what: str, add: Callable[[], Groups]) -> Groups:
    """Add something that a result can do without. Neither a failure nor Ctrl-C in that may lose the fit."""
    try:
        return groups | add()
    except KeyboardInterrupt:
        warn(f"The result lacks {what}, as Ctrl-C came first. Its estimates are not affected.", UserWarning)
    except Exception as problem:  # any Op may be in a model's expressions
        warn(f"The result lacks {what}, which could not be computed: {problem}", UserWarning)
    return groups


def fit_group(fit: Finished) -> "xr.Dataset":
    """Make the group `fit`: the estimates and their errors on the user's scale, and the log-likelihood."""
    import xarray as xr

    names = fit.names
    run = fit.run
    report = fit.report
    parameters = fit.unknowns
    slope = parameters.slope(report.reached)
    loglik = np.nan if report.intervals is None else report.intervals.logp.sum()
    columns = {
        "estimate": parameters.outward(report.estimate),
        "se": slope * np.sqrt(np.diag(report.log_covariance)),
        "mcse": slope * report.log_mcse,
        "lower": parameters.outward(report.lower),
        "upper": parameters.outward(report.upper),
        "reached": parameters.outward(report.reached),
        "status": report.status,
        "r_hat": np.broadcast_to(run.r_hat, slope.shape).copy(),
    }
    variables = {
        **{key: ("parameter", column) for key, column in columns.items()},
        "covariance": (("parameter", "other_parameter"), report.log_covariance * np.outer(slope, slope)),
        "loglik": loglik,
        "loglik_mcse": report.loglik_mcse,
        "aic": 2 * len(names) - 2 * loglik,
        "converged": not run.problems,
        "events": run.events,
    }
    return xr.Dataset(variables, {"parameter": list(names), "other_parameter": list(names)})


def _intervals_group(series: Series, steps: ByInterval) -> "xr.Dataset":
    """Make the group `intervals`: each interval's log-probability and expected firings."""
    import xarray as xr

    columns = {
        "logp": steps.logp,
        "logp_mcse": np.sqrt(steps.variance),
        "paths": steps.paths.astype(np.int64),
        "effective_size": steps.effective_size,
        "cut_off": steps.cut_off,
        "engine": steps.engine,
    }
    variables = {key: ("interval", column) for key, column in columns.items()}
    rows = series.ends
    coords = {
        "interval": np.arange(len(rows)),
        "path": ("interval", series.labels[series.path[rows]]),
        "start": ("interval", series.time[rows - 1]),
        "end": ("interval", series.time[rows]),
        "reaction": list(series.kinetics.lines),
    }
    return xr.Dataset({**variables, "firings": (("interval", "reaction"), steps.firings)}, coords)


def run_attributes(fit: Finished) -> dict[str, Any]:
    """List what a result says of the run that made it."""
    return {
        **({BY_VALUES: 1} if fit.run.by_values else {}),
        "format_version": FORMAT_VERSION,
        "inference_library": "pymc_frem",
        "inference_library_version": __version__,
        "random_seed": str(fit.seed.entropy),  # netCDF has no integers past 64 bits
        "settings": json.dumps(fit.options),
        "warnings": json.dumps([*fit.run.problems, *fit.run.notes]),
        "chain_events": fit.run.chain_events,
    }


def search_groups(fit: Finished) -> Groups:
    """Make the groups `em_trace` and `starts`, and `optima` if there are several."""
    import xarray as xr

    names = fit.names
    run = fit.run
    outward = fit.unknowns.outward
    starts = {"seed": run.seeds, "phase_one": run.starts, "end": run.end_points}
    groups = {
        "em_trace": _by_draw(names, outward(run.trace)),
        "starts": xr.Dataset(
            {key: (("chain", "parameter"), outward(points)) for key, points in starts.items()},
            {"chain": np.arange(len(run.seeds)), "parameter": list(names)},
        ),
    }
    if len(optima := run.optima) > 1:
        variables = {
            "estimate": (("optimum", "parameter"), [outward(each.estimate) for each in optima]),
            "loglik": ("optimum", [each.loglik for each in optima]),
        }
        groups["optima"] = xr.Dataset(variables, {"optimum": np.arange(len(optima)), "parameter": list(names)})
    return groups


def pointwise_group(
    data: Mapping[str, tuple[Series, np.ndarray]], intervals: Mapping[str, tuple[str, np.ndarray]], fit: Finished
) -> Groups:
    """Make the group `log_likelihood`, if the fit can have one, from each series and its rates at the draws."""
    from pymc_frem.results.pointwise import Pointwise, log_likelihood_group  # which imports xarray

    if fit.report.intervals is None or np.isinf(fit.unknowns.outward(fit.report.estimate)).any():
        return {}
    particles = filling_lanes(max(fit.run.particles / fit.options["draws"], _FEWEST_PARTICLES)) * fit.run.by_values
    by_states = bool((fit.report.intervals.engine == "states").all())
    sources = {
        name: Pointwise(series, rates, by_states, fit.seed.child("terms", k), fit.cores, particles)
        for k, (name, (series, rates)) in enumerate(data.items())
    }
    return log_likelihood_group(sources, intervals)


def network_groups(network: ReactionNetwork, fit: Finished, srns: Mapping[str, tuple[str, np.ndarray]]) -> Groups:
    """Make the groups of the fit of one network, but for its data. A model's SRN is in `srns`, with its dim."""
    [series] = fit.run.target.blocks
    attrs = run_attributes(fit) | {"network": network.text, "combinatorial": int(network.combinatorial)}
    if ties := ties_of(network, series.source):
        attrs[TIES] = json.dumps(ties)
    if (unit := series.source._clock.unit) is not None:
        attrs[UNIT_ATTRIBUTE] = unit
    draws = fit.draws()
    posterior = _by_draw(fit.names, draws, approximation=APPROXIMATION)
    groups = {
        "posterior": posterior if srns else with_dims(posterior, network._groups),  # a model keeps its own names
        "fit": fit_group(fit).assign_attrs(attrs),
        **search_groups(fit),
    }
    if fit.report.intervals is not None:
        groups["intervals"] = _intervals_group(series, fit.report.intervals)
    data = {next(iter(srns), _DATA): (series, draws[0, :, None])}
    return with_extra(groups, POINTWISE, partial(pointwise_group, data, srns, fit))
