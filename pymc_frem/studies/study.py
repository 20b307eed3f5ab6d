"""A simulation study: how well methods recover known rates (Morris, White and Crowther 2019)."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._checkpoint import fingerprint
from pymc_frem._errors import whole_number
from pymc_frem._text import FilePath
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.assess.summary import summary
from pymc_frem.data.series import Series
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.data.simulated import replicate
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.pipeline import data_digest, network_digest
from pymc_frem.results.like import design_at
from pymc_frem.studies.batch import NOT_RUN, QUANTITIES, Batch, Outcome, warn_of_failures
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import pandas as pd

Method = Callable[..., Any]


def _called(method: Method, network: ReactionNetwork, data: Any, seed: int) -> Any:
    if "random_seed" in inspect.signature(method).parameters:
        return method(network, data, random_seed=seed)
    return method(network, data, seed)


def _replicate(method: Method, network: ReactionNetwork, series: Series, values: np.ndarray, seed: Seed) -> Any:
    """Every method draws the same data, and gets the same seed."""
    data = as_dataset(replicate(series, values, seed.child("data")))
    answer = _called(method, network, data, seed.child("fit").number())
    table = answer if hasattr(answer, "columns") else summary(answer)
    if "estimate" not in table or not table.index.isin(series.parameters.names).any():
        raise ValueError(f"The method gave no `estimate` of any of {listed(series.parameters.names)}.")
    return table


def _fits(outcomes: Mapping[tuple[str, int], Outcome], truth: Mapping[str, float]) -> "pd.DataFrame":
    """Make a row for each method, replicate and parameter. A method that never gave some parameter has none for it."""
    import pandas as pd

    given = {(method, name) for (method, _), outcome in outcomes.items() for name in outcome.rows if name in truth}
    working = {method for method, _ in given}
    own = "method", "replicate", "parameter", "truth", "converged", "seconds", "message"
    reported = (field for outcome in outcomes.values() for row in outcome.rows.values() for field in row)
    fields = [field for field in dict.fromkeys([*QUANTITIES, *reported]) if field not in own]
    rows = [
        {"method": method, "replicate": number, "parameter": name, "truth": x}
        | {field: outcome.rows.get(name, {}).get(field, np.nan) for field in fields}
        | {"converged": outcome.converged, "seconds": outcome.seconds, "message": outcome.message}
        for (method, number), outcome in outcomes.items()
        for name, x in truth.items()
        if outcome is not NOT_RUN and ((method, name) in given or method not in working)
    ]
    fits = pd.DataFrame(rows, columns=[*own[:4], *fields, *own[4:]])
    return fits.assign(covered=(fits["lower"] <= fits["truth"]) & (fits["truth"] <= fits["upper"]))


def _performance(fits: "pd.DataFrame") -> dict[str, float]:
    """Judge one method on one parameter. Each figure is followed by its Monte Carlo error."""
    is_estimated = np.isfinite(fits["estimate"])
    error = (fits["estimate"] - fits["truth"])[is_estimated]
    rmse = (error**2).mean() ** 0.5
    shares = {
        "coverage": fits["covered"],
        "failed": ~is_estimated,
        "unconverged": is_estimated & ~fits["converged"],
    }
    low = middle = high = np.nan
    if (widths := (fits["upper"] - fits["lower"]).dropna()).size:
        # The true median's rank among n values has a standard deviation of root n over 2.
        levels = 0.5 + np.array([-0.5, 0.0, 0.5]) / len(widths) ** 0.5
        low, middle, high = np.quantile(widths, levels, method="inverted_cdf").tolist()
    figures = {
        "bias": (error.mean(), error.sem()),
        "rmse": (rmse, (error**2).sem() / (2 * rmse) if rmse else 0.0),
        "width": (middle, (high - low) / 2),
        "seconds": (fits["seconds"].mean(), fits["seconds"].sem()),
    } | {name: (share.mean(), share.astype(float).sem()) for name, share in shares.items()}
    order = "bias", "rmse", "coverage", "width", "failed", "unconverged", "seconds"
    row = {"truth": fits["truth"].iloc[0]} | {name: figures[name][0] for name in order}
    return row | {f"{name}_mcse": figures[name][1] for name in order} | {"replicates": len(fits)}


def study(
    network: ReactionNetwork,
    rates: Mapping[str, float] | None,
    *,
    like: Any,
    methods: Mapping[str, Method],
    replicates: int = 200,
    max_seconds: float | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> "pd.DataFrame":
    """Simulate many data sets at known rates, fit each by every method, and tabulate how well the methods did.

    Parameters
    ----------
    network, rates, like
        As in `ReactionNetwork.simulate`. The data are drawn exactly.
    methods
        A dict of names and functions of `(network, data, random_seed)`, such as `fit_frem`. A function returns a fit, a
        result of `pm.sample`, or a table with `estimate`, `lower` and `upper` by parameter, as `profile` does.
    replicates
        The number of data sets. All methods get the same ones.
    max_seconds
        After this time no further fit is begun, and the table is of those that were done. So it is after Ctrl-C.
    checkpoint
        A file that keeps the finished fits. A later call may add methods or replicates. Methods are known to it only
        by their names, so rename one that you change.
    executor, cores, random_seed, progressbar
        As in `fit_each`. Only the `seconds` depend on anything but the seed.

    Returns
    -------
    A row for each method and parameter, in which each figure has its Monte Carlo error, as `bias_mcse` is for `bias`.
    `failed` is the share of the data sets that gave no finite estimate, and `bias` and `rmse` are over the others.
    `unconverged` is the share that gave one with a ConvergenceWarning. `coverage` is over all of them, so that a
    missing interval is a miss. `width` is the median, and `seconds` the mean. `attrs["fits"]` holds every estimate with
    its interval, whether that `covered` the truth, its warnings and any other numbers in the method's table, as a dict
    of columns.
    """
    import pandas as pd

    from pymc_frem.assess.frame import Frame

    if not (isinstance(methods, Mapping) and methods and all(map(callable, methods.values()))):
        raise ValueError("`methods` must be a dict of names and functions, such as {'default': pf.fit_frem}.")
    if not all(isinstance(name, str) for name in methods):
        raise ValueError(f"The names of the `methods` must be text, but they are {listed(methods)}.")
    replicates = whole_number("replicates", replicates, 2)
    series, values = design_at(network, rates, like)
    truth = dict(zip(series.parameters.names, series.parameters.outward(values).tolist(), strict=True))
    identity = {"verb": "study", "network": network_digest(network)}
    identity |= {"data": data_digest(series), "rates": fingerprint([truth])}
    batch = Batch(identity, max_seconds, executor, checkpoint, cores, random_seed)
    cells = [(name, number) for number in range(replicates) for name in methods]
    jobs = {
        f"{number}/{name}": partial(_replicate, methods[name], network, series, values, batch.seed.child(number))
        for name, number in cells
    }
    outcomes = batch.run("study", jobs, progressbar)
    warn_of_failures(outcomes, '`attrs["fits"]["message"]`')
    fits = _fits(dict(zip(cells, outcomes.values(), strict=True)), truth)
    groups = fits.groupby(["method", "parameter"], sort=False)
    rows = {key: _performance(group) for key, group in groups}
    table = Frame(list(rows.values()), index=pd.MultiIndex.from_tuples(list(rows), names=["method", "parameter"]))
    table.attrs = {"fits": fits.to_dict("list")}
    return table
