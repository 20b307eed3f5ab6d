"""A result as a table."""

import json
from typing import TYPE_CHECKING, Any

from pymc_frem._errors import warn
from pymc_frem.assess.posterior import posterior_faults, posterior_rows
from pymc_frem.results.containers import group
from pymc_frem.results.evidence import srns_in
from pymc_frem.tables.table import UNIT_ATTRIBUTE

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["estimate", "se", "lower", "upper", "mcse", "r_hat"]


def summary(result: Any) -> "pd.DataFrame":
    """Tabulate each parameter's `estimate`, `se`, 95% interval from `lower` to `upper`, `mcse` and `r_hat`.

    `se` is the sampling error, which more data would reduce; `mcse` is the Monte Carlo error, which more simulation
    would. Nothing is rounded. A fit that did not converge warns again here.

    For a result of `pm.sample` these are the posterior's mean, standard deviation and central interval. It warns if
    draws left the range of an SRN's banks, or press on the edge of what its exact likelihood can solve.

    If the data stated a unit of time, which is then that of the rates, it is in the table's `attrs["time_unit"]`.
    """
    return tabulate(result, "This result")


def tabulate(result: Any, subject: str) -> "pd.DataFrame":
    """Make the table of `summary`. `subject` is what the warnings call the result."""
    from pymc_frem.assess.frame import Frame

    fit, posterior = group(result, "fit"), group(result, "posterior")
    if fit is not None and "estimate" in fit:
        table = Frame({key: fit[key].values for key in _COLUMNS}, index=[str(name) for name in fit["parameter"].values])
        table.attrs = {key: fit[key].item() for key in ("loglik", "loglik_mcse", "aic", "converged")}
        units = {fit.attrs.get(UNIT_ATTRIBUTE)}
        if not table.attrs["converged"]:
            warn("\n".join([f"{subject} did not converge.", *json.loads(fit.attrs["warnings"])]))
    elif posterior is not None:
        rows = posterior_rows(posterior)
        table = Frame(list(rows.values()), index=list(rows), columns=_COLUMNS)
        units = {evidence.unit for _, evidence in srns_in(result).values()}
        if faults := posterior_faults(result, posterior):
            warn("\n".join([f"{subject} may not be the true posterior.", *faults]))
    else:
        raise ValueError(f"{subject} is not that of a fit or of pm.sample: it has no estimates and no posterior.")
    if len(units) == 1 and None not in units:
        table.attrs[UNIT_ATTRIBUTE] = units.pop()
    table.index.name = "parameter"
    return table
