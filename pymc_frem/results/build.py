"""A fit as ArviZ groups. docs/results.md describes the format."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._version import __version__
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.verdict.report import Report
from pymc_frem.likelihood.evaluation import Intervals
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.paths.draws import apart_from
from pymc_frem.results.containers import wrap
from pymc_frem.tables.table import UNIT_ATTRIBUTE

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
APPROXIMATION = "normal on the log scale around the maximum-likelihood estimate; no prior was used"
_DATA = "counts"  # the variable of `log_likelihood`, where no SRN gives it a name
_LARGEST_LOG = 600  # of a draw's ratio to the estimate, so that its exponential is still a double


def _by_draw(names: Sequence[str], values: np.ndarray, **attrs: str) -> "xr.Dataset":
    """Turn `values` (chains, draws, parameters) into a Dataset with a variable for each parameter."""
    import xarray as xr

    dims = ("chain", "draw")
    variables = {name: (dims, values[:, :, p]) for p, name in enumerate(apart_from(names, dims))}
    return xr.Dataset(variables, {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])}, attrs)


def around(values: np.ndarray, log_covariance: np.ndarray, draws: int, seed: Seed) -> np.ndarray:
    """Draw values from the normal approximation on the log scale."""
    variances, axes = np.linalg.eigh(log_covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
    shifts = seed.generator().standard_normal((draws, len(values))) @ root
    return values * np.exp(np.clip(shifts, -_LARGEST_LOG, _LARGEST_LOG))


def normal_draws(report: Report, draws: int, seed: Seed) -> np.ndarray:
    """Draw the one chain of `posterior`. An estimate at an edge stays there, and an undetermined one is NaN."""
    known = np.isfinite(np.diag(report.log_covariance))
    values = np.tile(np.where(known | np.isin(report.estimate, (0.0, np.inf)), report.estimate, np.nan), (draws, 1))
    values[:, known] = around(report.estimate[known], report.log_covariance[np.ix_(known, known)], draws, seed)
    return values[None]


def fit_group(names: Sequence[str], run: Run, report: Report, events: int, parameters: Parameters) -> "xr.Dataset":
    """Make the group `fit`: the estimates and their errors on the user's scale, and the log-likelihood."""
    import xarray as xr

    slope = parameters.slope(report.estimate)
    loglik = np.nan if report.intervals is None else report.intervals.logp.sum()
    columns = {
        "estimate": parameters.outward(report.estimate),
        "se": slope * np.sqrt(np.diag(report.log_covariance)),
        "mcse": slope * report.log_mcse,
        "lower": parameters.outward(report.lower),
        "upper": parameters.outward(report.upper),
        "r_hat": np.broadcast_to(run.r_hat, slope.shape).copy(),
    }
    variables = {
        **{key: ("parameter", column) for key, column in columns.items()},
        "covariance": (("parameter", "other_parameter"), report.log_covariance * np.outer(slope, slope)),
        "loglik": loglik,
        "loglik_mcse": report.loglik_mcse,
        "aic": 2 * len(names) - 2 * loglik,
        "converged": not run.problems,
        "events": events,
    }
    return xr.Dataset(variables, {"parameter": list(names), "other_parameter": list(names)})


def _intervals_group(series: Series, steps: Intervals) -> "xr.Dataset":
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
    variables, rows = {key: ("interval", column) for key, column in columns.items()}, series.ends
    coords = {
        "interval": np.arange(len(rows)),
        "path": ("interval", series.labels[series.path[rows]]),
        "start": ("interval", series.time[rows - 1]),
        "end": ("interval", series.time[rows]),
        "reaction": list(series.kinetics.lines),
    }
    return xr.Dataset({**variables, "firings": (("interval", "reaction"), steps.firings)}, coords)


def run_attributes(run: Run, seed: Seed, settings: Mapping[str, Any]) -> dict[str, Any]:
    """List what a result says of the run that made it."""
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "pymc_frem",
        "inference_library_version": __version__,
        "random_seed": str(seed.entropy),  # netCDF has no integers past 64 bits
        "settings": json.dumps(settings),
        "warnings": json.dumps([*run.problems, *run.notes]),
        "chain_events": run.chain_events,
    }


def search_groups(names: Sequence[str], run: Run, parameters: Parameters) -> dict[str, "xr.Dataset"]:
    """Make the group `starts`, and `optima` if there are several."""
    import xarray as xr

    per_chain, outward = ("chain", "parameter"), parameters.outward
    groups = {
        "starts": xr.Dataset(
            {"seed": (per_chain, outward(run.seeds)), "phase_one": (per_chain, outward(run.starts))},
            {"chain": np.arange(len(run.seeds)), "parameter": list(names)},
        ),
    }
    if run.others and run.optimum is not None:
        optima = [run.optimum, *run.others]
        estimates = [outward(each.estimate) for each in optima]
        groups["optima"] = xr.Dataset(
            {
                "estimate": (("optimum", "parameter"), estimates),
                "loglik": ("optimum", [each.loglik for each in optima]),
            },
            {"optimum": np.arange(len(optima)), "parameter": list(names)},
        )
    return groups


def pointwise_group(
    data: Mapping[str, tuple[Series, np.ndarray]],
    intervals: Mapping[str, tuple[str, np.ndarray]],
    report: Report,
    seed: Seed,
    cores: int,
) -> dict[str, "xr.Dataset"]:
    """Make the group `log_likelihood`, if the fit can have one, from each series and its rates at the draws."""
    from pymc_frem.results.pointwise import Pointwise, log_likelihood_group  # which imports xarray

    if report.intervals is None:
        return {}
    by_states = bool((report.intervals.engine == "states").all())
    sources = {
        name: Pointwise(*own, by_states, seed.child("terms", k), cores) for k, (name, own) in enumerate(data.items())
    }
    return log_likelihood_group(sources, intervals)


def build_result(
    network: ReactionNetwork,
    series: Series,
    names: Sequence[str],
    run: Run,
    report: Report,
    events: int,
    seed: Seed,
    settings: Mapping[str, Any],
    cores: int,
    srns: Mapping[str, tuple[str, np.ndarray]],
) -> Any:
    """Assemble what `fit_frem` and `fit_exact` return. A model's one SRN is in `srns`, with its intervals' dim."""
    attrs = run_attributes(run, seed, settings) | {"network": network.text, "combinatorial": int(network.combinatorial)}
    if (unit := series.source._clock.unit) is not None:
        attrs[UNIT_ATTRIBUTE] = unit
    outward = series.parameters.outward
    draws = outward(normal_draws(report, settings["draws"], seed.child("draws")))
    groups = {
        "posterior": _by_draw(names, draws, approximation=APPROXIMATION),
        "fit": fit_group(names, run, report, events + run.chain_events, series.parameters).assign_attrs(attrs),
        "em_trace": _by_draw(names, outward(run.trace if run.iterates else run.starts[:, None])),
        **search_groups(names, run, series.parameters),
        "observed_data": series.to_dataset(),
    }
    if report.intervals is not None:
        groups["intervals"] = _intervals_group(series, report.intervals)
    groups |= pointwise_group({next(iter(srns), _DATA): (series, draws[0, :, None])}, srns, report, seed, cores)
    return wrap(groups, attrs)
