"""One network, fitted separately to each of many data sets such as genes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._checkpoint import fingerprint
from pymc_frem._errors import ModelError, one_of, optional_limit, positive_number, whole_number
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed
from pymc_frem.assess.summary import summary
from pymc_frem.data.binding import bind
from pymc_frem.data.observations import Observations
from pymc_frem.data.splitting import split
from pymc_frem.estimation.starts.seeds import Initvals
from pymc_frem.fit import fit_exact, fit_frem
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.quantities import read_quantities
from pymc_frem.pipeline import network_digest
from pymc_frem.studies.batch import QUANTITIES, Batch, Outcome, warn_of_failures

if TYPE_CHECKING:
    import pandas as pd


def _fit(
    network: ReactionNetwork, data: Observations, options: dict[str, Any], derived: Any, seed: int
) -> "pd.DataFrame":
    if derived is not None:  # so that a misspelt name is refused before the work
        read_quantities(derived, [network], bind(network, data).parameters.names)
    fit = fit_frem if "method" in options else fit_exact
    return summary(
        fit(network, data, **options, draws=1, cores=1, random_seed=seed, progressbar=False), derived=derived
    )


def _digest(data: Observations) -> str:
    """Data that have changed since a checkpoint get other keys in it, and so are fitted anew."""
    cells = [column.tolist() for column in data._table.columns.values()]
    return fingerprint([list(data._columns), cells, data._table.decimal, data._time, data._design.text(), data._unread])


def _table(outcomes: Sequence[Outcome], index: "pd.Index", parameters: Sequence[str]) -> "pd.DataFrame":
    from pymc_frem.assess.frame import Frame

    names = list(dict.fromkeys(name for outcome in outcomes for name in outcome.rows)) or parameters
    columns: dict[tuple[str, str], list[Any]] = {
        (quantity, name): [outcome.rows.get(name, {}).get(quantity, np.nan) for outcome in outcomes]
        for quantity in QUANTITIES
        for name in names
    }
    for name in names:
        columns["status", name] = [outcome.facts.get("status", {}).get(name, "") for outcome in outcomes]
    for fact in ("loglik", "loglik_mcse", "aic"):
        columns[fact, ""] = [outcome.facts.get(fact, np.nan) for outcome in outcomes]
    columns["converged", ""] = [outcome.converged for outcome in outcomes]
    columns["message", ""] = [outcome.message for outcome in outcomes]
    return Frame(columns, index=index).rename_axis(columns=[None, "parameter"])


def fit_each(
    network: ReactionNetwork,
    data: Any,
    *,
    by: str | Sequence[str],
    species: str | None = None,
    derived: Mapping[str, str] | None = None,
    method: str = "auto",
    tolerance: float = 0.05,
    initvals: Initvals = None,
    chains: int = 4,
    max_events: float | None = None,
    max_seconds: float | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> "pd.DataFrame":
    """Fit the network separately to each part of the data, such as each gene or each town.

    Parameters
    ----------
    network, data
        As in `fit_frem`. The options of `Observations` hold for every part.
    by
        The column, or a list of columns, that tells the parts apart. For a matrix of counts it is "columns" if each
        column is a part, and "rows" if each row is a part whose cells are snapshots. If the rows' labels are numbers,
        name their column here, and give `species`.
    species
        For a matrix: the species, or the column of `measure`, that it counts. It may be left out if there is only one
        that `initial` does not name, or only one with a noise.
    derived
        Further quantities, as in `summary`.
    method, tolerance, initvals, chains, max_events
        As in `fit_frem`, for each fit. The method "exact" is `fit_exact`.
    max_seconds
        After this time no further fit is begun, and the table says which were not run. So it does after Ctrl-C.
    checkpoint
        A file that keeps the finished fits. The same call goes on from it, and tries any failed fits again.
    executor, cores, random_seed, progressbar
        As in `fit_frem`, but that `cores` are processes. A part's fit depends only on its data, its label and the seed.

    Returns
    -------
    A row for each part. `table["estimate"]` has a column for each parameter, as have `se`, `lower`, `upper`, `mcse` and
    `status`. The other columns are `loglik`, `loglik_mcse`, `aic`, `converged` and `message`, which holds a fit's
    warnings or the reason why it failed.
    """
    if not isinstance(network, ReactionNetwork):
        raise ModelError(f"The network must be a ReactionNetwork, not {type(network).__name__}.")
    one_of("method", method, ("auto", "accelerated", "em", "exact"))
    options: dict[str, Any] = {"initvals": initvals, "chains": whole_number("chains", chains)}
    if method != "exact":
        options |= {"method": method, "tolerance": positive_number("tolerance", tolerance)}
        options["max_events"] = optional_limit("max_events", max_events)
    index, parts = split(network, Observations(data), by, species)
    identity = {"verb": "fit_each", "network": network_digest(network), "options": fingerprint([options, derived])}
    batch = Batch(identity, max_seconds, executor, checkpoint, cores, random_seed)
    jobs = {
        f"{label}/{_digest(part)}": partial(_fit, network, part, options, derived, batch.seed.child(label).number())
        for label, part in zip(map(repr, index.tolist()), parts, strict=True)
    }
    outcomes = batch.run("fit_each", jobs, progressbar)
    warn_of_failures(outcomes, "the column `message`")
    table = _table(list(outcomes.values()), index, network.parameters)
    table.attrs = {"interrupted": batch.was_interrupted}
    return table
