"""A result as a table."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError, warn
from pymc_frem._interrupts import Deadline
from pymc_frem._workers import Seed, Workers
from pymc_frem.assess.derived import derived_draws, model_behind, quantities_of, srn_parameters
from pymc_frem.assess.posterior import posterior_faults, posterior_row, scalars_of
from pymc_frem.assess.profile import profiles_of
from pymc_frem.assess.refits import load_result, model_at_hand, reopen
from pymc_frem.estimation.exchange import Quantity
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.network.expression import names
from pymc_frem.network.laws.derivatives import log_derivative
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import group
from pymc_frem.results.delta import delta_method, scaled_to
from pymc_frem.results.record import srns_in
from pymc_frem.results.stored import Estimates, Stored, is_fit, read_result
from pymc_frem.tables.entries import split_entry
from pymc_frem.tables.table import UNIT_ATTRIBUTE, listed

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 3.92  # of a 95% interval, in standard errors
_LOPSIDED = 0.25  # standard errors by which an interval's end may miss that of the normal approximation
_COLUMNS = ["estimate", "se", "lower", "upper", "mcse", "r_hat"]


def summary(
    result: Any,
    *,
    derived: Mapping[str, str] | None = None,
    hazard_ratios: bool = False,
    network: ReactionNetwork | None = None,
    model: Any = None,
) -> "pd.DataFrame":
    """Tabulate each parameter's `estimate`, `se`, 95% interval from `lower` to `upper`, `mcse` and `r_hat`.

    `se` is the sampling error, which more data would reduce; `mcse` is the Monte Carlo error, which more simulation
    would. Nothing is rounded. A fit that did not converge warns again here. `attrs["status"]` says for each of a fit's
    parameters how well the data determine it.

    For a result of `pm.sample` these are the posterior's mean, standard deviation and central interval. It warns if
    draws left the range of an SRN's banks, or press on the edge of what its exact likelihood can solve.

    If the data stated a unit of time, which is then that of the rates, it is in the table's `attrs["time_unit"]`.

    `derived` adds rows such as `{"R0": "beta / gamma"}`, for any expressions of parameters, constants and definitions.
    For a fit their errors come from the delta method. One that reads a parameter which is not well determined, or has a
    lopsided interval, gets the interval of its profile instead. That takes about as long as the fit did.

    With `hazard_ratios`, each log-linear effect b, as in `rate * exp(b * age)`, is shown as `exp(b)`: the factor by
    which a unit more of what b multiplies changes the rate.

    A result of `pm.sample` knows of effects, constants and definitions only from its `network` or its `model`. The fit
    of a general PyMC model needs its `model` for `derived`. By default that is the one in context.
    """
    result = load_result(result)
    ratios = []
    if hazard_ratios:
        effective, stored = network_of(result, network, model)
        known = effective.parameters if stored is None else stored.names  # a PyMC model may have renamed them
        ratios = [known[p] for p in effects_in(effective)]
        if stored is None and (model := model_behind(network, model)) is not None:
            _refuse_other_effects(result, ratios, model)
    table = tabulate(result, "This result", ratios)
    if derived is None:
        return table
    if is_fit(result):
        rows, status = _derived_rows(reopen(result, model), derived)
        table.attrs["status"] = table.attrs.get("status", {}) | status
    else:
        draws = derived_draws(result, derived, network, model)
        rows = {name: posterior_row(own) for name, own in draws.items()}
    whole = type(table)([*table.to_numpy(), *rows.values()], [*table.index, *rows], _COLUMNS).rename_axis("parameter")
    whole.attrs = table.attrs
    return whole


def _refuse_other_effects(result: Any, effects: Sequence[str], model: Any) -> None:
    """Refuse a variable that has the name of an effect, but is not what the SRN was given for that."""
    scalars = scalars_of(posterior) if (posterior := group(result, "posterior")) else {}
    for name, draws in srn_parameters(result, [name for name in effects if name in scalars], model).items():
        if not np.allclose(draws, scalars[name]):
            raise ValueError(
                f"The model's variable {name!r} is not the SRN's effect of that name. Give it another name, or use "
                f"`derived` for its hazard ratio."
            )


def _is_normal(stored: Estimates) -> np.ndarray:
    """Mask the unknowns whose intervals their standard errors describe. The others have those of their profiles."""
    fit = stored.fit
    se = np.sqrt(np.diag(stored.log_covariance))
    with np.errstate(all="ignore"):
        usual = stored.unknowns.outward(stored.start * np.exp(np.outer([-_WIDTH / 2, _WIDTH / 2], se)))
        misses = np.abs(usual - [fit["lower"].values, fit["upper"].values]) / fit["se"].values
    is_determined = fit["status"].values == "determined" if "status" in fit else True
    return (se > 0) & (misses < _LOPSIDED).all(axis=0) & is_determined


def _derived_rows(stored: Estimates, derived: Any) -> tuple[dict[str, list[float]], dict[str, str]]:
    """Return the rows of a fit's derived quantities, and the status of each."""
    quantities = quantities_of(stored, derived)
    fit = stored.fit
    known = _is_normal(stored)
    values = np.where(np.isfinite(stored.bounds), stored.bounds, stored.start)  # where all have their effect
    covariance = stored.log_covariance * np.outer(known, known)
    noise = scaled_to(covariance, np.where(known, fit["mcse"].values / stored.unknowns.slope(stored.start), 0.0))

    def function(values: np.ndarray) -> np.ndarray:
        return np.array([quantity.function(values[None])[0] for quantity in quantities])

    with np.errstate(all="ignore"):
        found = delta_method(function, values, known, covariance, noise, np.array([q.varies for q in quantities], bool))
    rows = {quantity.name: [*row, np.nan] for quantity, *row in zip(quantities, *found[:5], strict=True)}
    status = {name: "determined" if np.isfinite(row[1]) else "unknown" for name, row in rows.items()}
    logs = np.log(values)
    if weak := [quantity for quantity in quantities if status[quantity.name] == "unknown" and quantity.is_sloped(logs)]:
        recipe = Recipe(stored.method)
        with Workers() as workers:
            table = profiles_of(stored, weak, 0.95, recipe, Seed(0), workers, Deadline(None), progressbar=False)
        for quantity, (estimate, lower, upper, *_) in zip(weak, table.to_numpy(), strict=True):
            rows[quantity.name], status[quantity.name] = _profiled_row(quantity, estimate, lower, upper)
    return rows, status


def _profiled_row(quantity: Quantity, estimate: float, lower: float, upper: float) -> tuple[list[float], str]:
    """Make a row and its status from a profile. The standard error is that which would give so wide an interval."""
    with np.errstate(all="ignore"):
        ends = np.log([lower, upper]) if quantity.positive else np.array([lower, upper])
    if np.isinf(ends).all():
        return [np.nan, np.nan, lower, upper, np.nan, np.nan], "undetermined"
    status = "edge" if estimate in (lower, upper) else "unknown" if np.isnan(ends).any() else "weak"
    has_width = status == "weak" and np.isfinite(ends).all()
    se = np.ptp(ends) / _WIDTH * (estimate if quantity.positive else 1.0) if has_width else np.nan
    return [estimate, se, lower, upper, np.nan, np.nan], status


def network_of(result: Any, network: Any, model: Any) -> tuple[ReactionNetwork, Stored | None]:
    """Return a fit's own network with the fit, or else that of a posterior, from the user's `network` or `model`."""
    if is_fit(result):
        stored = read_result(result)
        if network is not None and network != stored.network:
            raise ValueError("A fit brings its own network. `network` is for a result of `pm.sample`.")
        return stored.network, stored
    if network is None and (model := model_at_hand(model)) is not None:
        from pymc_frem.bayes.graphs import design_of, srns_of

        if len(networks := {design_of(srn, model).network for srn in srns_of(model)}) == 1:
            return networks.pop(), None
    if not isinstance(network, ReactionNetwork):
        raise ValueError(
            "A result of `pm.sample` does not hold its ReactionNetwork, so pass that as `network`, or pass a PyMC "
            "model with one network as `model`."
        )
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
    fit = result.fit if isinstance(result, Estimates) else group(result, "fit")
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
        rows = {name: posterior_row(draws) for name, draws in scalars_of(posterior).items()}
        table = Frame(list(rows.values()), index=list(rows), columns=_COLUMNS)
    table.index = [f"exp({name})" if {name, name.partition("[")[0]} & {*ratios} else name for name in table.index]
    if unit is not None:
        table.attrs[UNIT_ATTRIBUTE] = unit
    table.index.name = "parameter"
    return table
