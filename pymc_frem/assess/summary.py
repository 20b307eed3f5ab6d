"""A result as a table."""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError, warn
from pymc_frem.assess.posterior import posterior_faults, posterior_rows
from pymc_frem.network.expression import names
from pymc_frem.network.laws.derivatives import log_derivative
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import group
from pymc_frem.results.record import srns_in
from pymc_frem.results.stored import Stored, is_fit, read_result
from pymc_frem.tables.entries import split_entry
from pymc_frem.tables.table import UNIT_ATTRIBUTE, listed

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["estimate", "se", "lower", "upper", "mcse", "r_hat"]


def summary(result: Any, *, hazard_ratios: bool = False, network: ReactionNetwork | None = None) -> "pd.DataFrame":
    """Tabulate each parameter's `estimate`, `se`, 95% interval from `lower` to `upper`, `mcse` and `r_hat`.

    `se` is the sampling error, which more data would reduce; `mcse` is the Monte Carlo error, which more simulation
    would. Nothing is rounded. A fit that did not converge warns again here. `attrs["status"]` says for each of a fit's
    parameters how well the data determine it.

    For a result of `pm.sample` these are the posterior's mean, standard deviation and central interval. It warns if
    draws left the range of an SRN's banks, or press on the edge of what its exact likelihood can solve.

    If the data stated a unit of time, which is then that of the rates, it is in the table's `attrs["time_unit"]`.

    With `hazard_ratios`, each log-linear effect b, as in `rate * exp(b * age)`, is shown as `exp(b)`: the factor by
    which a unit more of what b multiplies changes the rate. For a result of `pm.sample` that needs its `network`.
    """
    if not hazard_ratios:
        return tabulate(result, "This result")
    network, stored = network_of(result, network)
    known = network.parameters if stored is None else stored.names  # a PyMC model may have renamed them
    return tabulate(result, "This result", [known[p] for p in effects_in(network)])


def network_of(result: Any, network: Any) -> tuple[ReactionNetwork, Stored | None]:
    """Return a fit's own network with the fit, or else the `network` that the user gave for a posterior."""
    if isinstance(result, str | os.PathLike) or is_fit(result):
        stored = read_result(result)
        if network is not None and network != stored.network:
            raise ValueError("A fit brings its own network. `network` is for a result of `pm.sample`.")
        return stored.network, stored
    if not isinstance(network, ReactionNetwork):
        raise ValueError("A result of `pm.sample` does not hold its ReactionNetwork, so pass that as `network`.")
    return network, None


def effects_in(network: ReactionNetwork) -> list[int]:
    """Find the parameters that enter every law that has them as exp(parameter * x), with x from covariates or time."""
    effects = []
    known = set(network._declared.conditions)
    for p, name in enumerate(network.parameters):
        terms = [set(names(log_derivative(law, name))) for law in network._parameters.laws if name in names(law)]
        effects += [p] * (bool(terms) and all(read and read <= known for read in terms))
    if not effects:
        raise ModelError(
            "No parameter is a log-linear effect, like b in `rate * exp(b * age)`, so there are no hazard ratios."
        )
    return effects


def warn_of_faults(result: Any, subject: str) -> str | None:
    """Warn of a result, or a `Stored` fit, that cannot be trusted. Return its unit of time, if it has one."""
    fit = result.fit if isinstance(result, Stored) else group(result, "fit")
    if fit is not None and "estimate" in fit:
        if not fit["converged"].item():
            warn("\n".join([f"{subject} did not converge.", *json.loads(fit.attrs["warnings"])]))
        return fit.attrs.get(UNIT_ATTRIBUTE)
    if (posterior := group(result, "posterior")) is None:
        raise ValueError(f"{subject} is not that of a fit or of pm.sample: it has no estimates and no posterior.")
    if faults := posterior_faults(result, posterior):
        warn("\n".join([f"{subject} may not be the true posterior.", *faults]))
    units = {record.unit for _, record in srns_in(result).values()}
    return units.pop() if len(units) == 1 else None


def tabulate(result: Any, subject: str, ratios: Sequence[str] = ()) -> "pd.DataFrame":
    """Make the table of `summary`. `subject` is what the warnings call the result. The `ratios` are exponentiated."""
    from pymc_frem.assess.frame import Frame

    unit = warn_of_faults(result, subject)
    fit = group(result, "fit")
    posterior = group(result, "posterior")
    if fit is not None and "estimate" in fit:
        table = Frame({key: fit[key].values for key in _COLUMNS}, index=[str(name) for name in fit["parameter"].values])
        table.attrs = {key: fit[key].item() for key in ("loglik", "loglik_mcse", "aic", "converged")}
        if "status" in fit:  # results of earlier releases have none
            table.attrs["status"] = dict(zip(table.index, map(str, fit["status"].values), strict=True))
        with np.errstate(over="ignore"):
            for name in ratios:
                estimate, se, lower, upper, mcse, r_hat = table.loc[name]
                ratio = np.exp(estimate)
                table.loc[name] = ratio, ratio * se, np.exp(lower), np.exp(upper), ratio * mcse, r_hat
    else:
        assert posterior is not None
        ratios = list(dict.fromkeys(name if name in posterior else split_entry(name)[0] for name in ratios))
        if lacking := [name for name in ratios if name not in posterior]:
            raise ValueError(f"The posterior has no {listed(lacking)}. Record each effect under its parameter's name.")
        posterior = posterior.assign({name: np.exp(posterior[name]) for name in ratios})
        rows = posterior_rows(posterior)
        table = Frame(list(rows.values()), index=list(rows), columns=_COLUMNS)
    table.index = [f"exp({name})" if {name, name.partition("[")[0]} & {*ratios} else name for name in table.index]
    if unit is not None:
        table.attrs[UNIT_ATTRIBUTE] = unit
    table.index.name = "parameter"
    return table
