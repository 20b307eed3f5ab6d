"""A PyMC result in the columns of a fit's summary, and checks that its draws are from the true posterior."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._arviz import load_arviz
from pymc_frem.results.containers import ERROR_LIMIT, ERROR_SUFFIX, ESTIMATE_STAT, FULL_LOAD, NO_GRADIENT, group
from pymc_frem.results.record import srns_in

if TYPE_CHECKING:
    import xarray as xr

_SHARE_LIMIT = 0.01  # of the draws; fewer doubtful ones hardly move a 95% interval
_REFUSED_LIMIT = 0.05  # of the proposals; a few wild ones are refused in any run
# A draw is near the exact solver's edge within half an SD of the log load, and at most a factor of 2. If a hundredth of
# a normal posterior is that near, about half as much is cut off.
_NEAR_SD, _NEAR_FACTOR = 0.5, 2.0


def scalars_of(posterior: "xr.Dataset") -> dict[str, np.ndarray]:
    """Return the draws (chains, draws) of each scalar, under a name like `gain[north]`."""
    scalars = {}
    for name, variable in posterior.data_vars.items():
        if str(name).endswith((ERROR_SUFFIX, "__")):  # nutpie keeps the transformed values too
            continue
        variable = variable.transpose("chain", "draw", ...)
        labels = itertools.product(*(variable[dim].values for dim in variable.dims[2:]))
        entries = variable.values.reshape(*variable.shape[:2], -1).astype(float)
        for label, draws in zip(labels, np.moveaxis(entries, 2, 0), strict=True):
            scalars[f"{name}[{', '.join(map(str, label))}]" if label else str(name)] = draws
    return scalars


def r_hat_of(draws: np.ndarray) -> float:
    """Return the rank-normalised R-hat of draws (chains, draws), or NaN if they cannot have one."""
    return float(load_arviz().rhat(_standard(draws))) if _varies(draws) and len(draws) > 1 else np.nan


def _varies(draws: np.ndarray) -> bool:
    return bool(draws.shape[1] >= 4 and np.isfinite(draws).all() and np.ptp(draws, axis=1).max() > 0)


def _standard(draws: np.ndarray) -> np.ndarray:
    return (draws - draws.mean()) / draws.std()


def posterior_row(draws: np.ndarray) -> list[float]:
    """Give a scalar's mean, standard deviation, central 95% interval, Monte Carlo error and R-hat."""
    size = float(load_arviz().ess(_standard(draws), method="mean")) if _varies(draws) else np.nan
    return [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]), draws.std() / size**0.5, r_hat_of(draws)]


def _edge_faults(name: str, loads: np.ndarray) -> list[str]:
    """Report a posterior that is cut off by the exact solver's reach.

    Proposals beyond that reach are mostly rejected, so the sign of a cut is draws just short of it.
    """
    logs = np.log(loads[(loads > 0) & (loads < np.inf)])
    beyond = np.mean(loads == np.inf)
    margin = min(_NEAR_SD * logs.std(), np.log(_NEAR_FACTOR)) if logs.size else 0.0
    near = np.sum(logs >= -margin) / loads.size
    if not beyond and near <= _SHARE_LIMIT:
        return []
    return [
        f"The posterior presses on the edge of the exact likelihood of {name!r}, and is cut off there: {near:.1%} of "
        f"the draws are near rates too fast to solve, and {beyond:.1%} are beyond, where only a rough stand-in is "
        "used. If such rates are not plausible, tighten the priors and check the unit of time. Otherwise make the SRN "
        "again with `around=` this run, which moves the edge."
    ]


def posterior_faults(result: Any, posterior: "xr.Dataset") -> list[str]:
    """Say why the draws may not be from the exact posterior."""
    stats = group(result, "sample_stats")
    if stats is not None and ESTIMATE_STAT in stats:  # the surrogate played no part
        if (share := float(stats["too_fast"].mean())) > _REFUSED_LIMIT:
            return [
                f"{share:.0%} of the proposals had rates too fast to simulate, and were refused. Tighten the priors."
            ]
        if (share := float(np.mean(~np.isfinite(stats[ESTIMATE_STAT].values)))) > 0:
            return [
                f"In {100 * share:.2g}% of the draws a chain was at a point with no estimate of the likelihood. Tune "
                "for longer, or raise `paths`."
            ]
        return []
    faults = [
        f"{name!r} uses {NO_GRADIENT[likelihood]}, and this sampler took its rough estimate from one fixed seed as "
        "exact. Sample with `step=pf.PseudoMarginal()`."
        for name, (likelihood, _) in srns_in(result).items()
        if likelihood in NO_GRADIENT
    ]
    for name in map(str, posterior.data_vars):
        if not name.endswith(ERROR_SUFFIX):
            continue
        errors = posterior[name].values
        if ((errors <= FULL_LOAD) | (errors == np.inf)).all():
            faults += _edge_faults(name.removesuffix(ERROR_SUFFIX), errors / FULL_LOAD)
        elif (share := np.mean(~(errors <= ERROR_LIMIT))) > _SHARE_LIMIT:
            faults.append(
                f"{share:.0%} of the draws left the range of the surrogate of {name.removesuffix(ERROR_SUFFIX)!r}: "
                f"their log-likelihood has an error above {ERROR_LIMIT} (median {np.median(errors):.2g}, largest "
                f"{errors.max():.2g}). Make the SRN again with `around=` this run, and if need be a larger "
                "`bank_size`; or sample with `PseudoMarginal`."
            )
    return faults
