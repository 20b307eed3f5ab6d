"""A result as a table."""

import json
from typing import TYPE_CHECKING, Any

from pymc_frem._errors import warn
from pymc_frem.results.containers import group

if TYPE_CHECKING:
    import pandas as pd


def summary(result: Any) -> "pd.DataFrame":
    """One row for each parameter: `estimate`, `se`, the 95% interval from `lower` to `upper`, `mcse` and `r_hat`.

    `se` is the sampling error, which more data would reduce; `mcse` is the Monte Carlo error, which more simulation
    would. Nothing is rounded. A fit that did not converge warns again here.
    """
    from pymc_frem.assess.table import Table

    fit = group(result, "fit")
    if fit is None or "estimate" not in fit:
        raise ValueError("This is not the result of a fit: it has no estimates.")
    if not bool(fit["converged"]):
        warn("\n".join(["This fit did not converge.", *json.loads(fit.attrs["warnings"])]))
    columns = {key: fit[key].values for key in ("estimate", "se", "lower", "upper", "mcse", "r_hat")}
    table = Table(columns, index=[str(name) for name in fit["parameter"].values]).rename_axis("parameter")
    table.attrs = {key: fit[key].item() for key in ("loglik", "loglik_mcse", "aic", "converged")}
    return table
