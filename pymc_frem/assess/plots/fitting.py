"""Pictures of how a fit went."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_frem._rows import even_sample
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.assess.plots.contours import falls
from pymc_frem.assess.plots.panels import label, legend, log_scale, panels
from pymc_frem.assess.posterior import r_hat_of, scalars_of
from pymc_frem.assess.refits import as_posterior, load_result, maximum
from pymc_frem.estimation.r_hat import LEAST_ITERATES, R_HAT_LIMIT, USUAL_LIMIT, r_hat, r_hat_of_ends
from pymc_frem.network.declarations import POSITIVE
from pymc_frem.results.containers import group
from pymc_frem.results.stored import chosen, fit_and_data

if TYPE_CHECKING:
    import pandas as pd

_CHECKS = 21  # lengths of a posterior's chains at which R-hat is shown
_DRAWS_LIMIT = 1.01  # of that (Vehtari and others 2021)
_LEVELS = np.outer(10.0 ** np.arange(6), [3, 10]).ravel()  # the first bounds the joint 95% region


def _group(result: Any, name: str) -> Any:
    if (dataset := group(result, name)) is None:
        raise ValueError(f"This result has no group {name!r}.")
    return dataset


def _trace(result: Any) -> np.ndarray:
    """Return the chains' iterates as one array (chains, iterates, parameters)."""
    return np.stack([variable.values for variable in _group(result, "em_trace").data_vars.values()], axis=-1)


def _plot_routes(panel: Any, routes: np.ndarray) -> dict[str, Any]:
    """Draw the ways (chains, points, 2) that a fit's chains took, and return the entries of the legend."""
    for chain, route in enumerate(routes):
        panel.plot(*route[:2].T, ":", color=f"C{chain}")
        panel.plot(*route[1:].T, "-", color=f"C{chain}", linewidth=1)
    entries = {}
    colours = [f"C{chain}" for chain in range(len(routes))]
    for name, marker, k in (("seed", "s", 0), ("after phase I", "D", 1), ("last iterate", "o", -1)):
        panel.scatter(*routes[:, k].T, marker=marker, facecolors="none", edgecolors=colours, zorder=3)
        entries[name] = panel.scatter([], [], marker=marker, facecolors="none", edgecolors="0.3")
    return entries


def _plot_draws(panel: Any, draws: np.ndarray) -> dict[str, Any]:
    return {f"chain {k}": panel.plot(*own.T, ".", markersize=2, alpha=0.5)[0] for k, own in enumerate(draws)}


def plot_chains(
    result: Any,
    *,
    var_names: Sequence[str] | None = None,
    ax: Any = None,
    model: Any = None,
    random_seed: RandomSeed = 0,
) -> Any:
    """Plot each chain from its seed through phase I to its last iterate, over contours of the log-likelihood.

    It shows two parameters, by default the first two. The contours cost about as much as a few fits. For a result of
    `pm.sample` it shows each chain's draws. That, or the fit of a general PyMC model, needs its `model`, by default the
    one in context.
    """
    result = load_result(result)
    seed = Seed.from_user(random_seed)
    stored = maximum(result, model, random_seed=seed.child("maximum").number(), progressbar=False)
    pair = chosen(stored.names, var_names, "parameters")[: 2 if var_names is None else None]
    if len(pair) != 2:
        raise ValueError("This plot takes two parameters. For one, see `plot_iterates` and `plot_profile`.")
    parameters = stored.unknowns
    (panel,) = panels(ax, 1, "for the plane")
    if is_sampled := as_posterior(result) is not None:
        scalars = scalars_of(_group(result, "posterior"))
        routes = np.stack([scalars[name] for name in stored.names], axis=-1)
    else:
        starts = _group(result, "starts")
        routes = np.concatenate(
            [starts["seed"].values[:, None], starts["phase_one"].values[:, None], _trace(result)], 1
        )
    reach = 3 * np.clip(np.sqrt(np.diag(stored.log_covariance)), 0.01, 1.0)
    logs = np.log(parameters.inward(routes.reshape(-1, len(reach)), "em_trace"))
    logs = np.vstack([logs, np.log(stored.start) + [[-1], [1]] * reach])[:, pair]
    box = np.array([logs.min(axis=0), logs.max(axis=0)]) + [[-0.06], [0.06]] * np.ptp(logs, axis=0)
    grid, fall = falls(stored, pair, box, seed)
    x, y = (
        parameters.outward(np.exp(axis_logs)[..., None].repeat(len(reach), -1))[..., p]
        for axis_logs, p in zip(grid, pair, strict=True)
    )
    for axis, shown, p in zip((panel.xaxis, panel.yaxis), (x, y), pair, strict=True):
        if (parameters.low[p], parameters.high[p]) == POSITIVE:
            log_scale(axis, shown.min(), shown.max())
    if len(levels := _LEVELS[: np.sum(np.nan_to_num(fall).max() > _LEVELS)]):
        contours = panel.contour(x, y, fall, levels, colors="0.65", linewidths=0.8)
        panel.clabel(contours, fmt="-%g", fontsize="x-small", colors="0.4")
    entries = (_plot_draws if is_sampled else _plot_routes)(panel, routes[..., pair])
    entries["estimate"] = panel.plot(*parameters.outward(stored.start)[pair], "k+", markersize=11, zorder=4)[0]
    legend(panel, entries)
    label(panel, stored.names[pair[0]], stored.names[pair[1]], "Contours: the log-likelihood less its maximum")
    return panel


def _running_r_hat(fit: Any, trace: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the iterations, the R-hat that the chains had after each, and its limit."""
    if json.loads(fit.attrs["settings"])["method"] == "em":
        counts = np.arange(LEAST_ITERATES, trace.shape[1] + 1)
        return counts, np.array([r_hat(trace[:, :n]) for n in counts]), R_HAT_LIMIT
    counts = np.arange(1, trace.shape[1] + 1)
    se = fit["se"].values
    in_errors = trace / np.where(np.isfinite(se) & (se > 0), se, np.nan)
    return counts, np.array([r_hat_of_ends(in_errors[:, n - 1]) for n in counts]), USUAL_LIMIT


class _Iterates(NamedTuple):
    """What `plot_iterates` shows, of a fit's chains or a posterior's."""

    table: "pd.DataFrame"  # by parameter: `estimate`, `se` and `r_hat`
    trace: np.ndarray  # (chains, iterates, parameters)
    counts: np.ndarray  # the iterations after which R-hat is shown
    running: np.ndarray  # (counts, parameters)
    limit: float


def _iterates(result: Any, var_names: Sequence[str] | None) -> _Iterates:
    import pandas as pd

    if as_posterior(result) is not None:
        scalars = scalars_of(_group(result, "posterior"))
        names = [list(scalars)[p] for p in chosen(list(scalars), var_names, "parameters")]
        rows = [[scalars[name].mean(), scalars[name].std(), r_hat_of(scalars[name])] for name in names]
        trace = np.stack([scalars[name] for name in names], axis=-1)
        counts = even_sample(trace.shape[1], _CHECKS)[1:] + 1
        running = np.reshape([r_hat_of(scalars[name][:, :n]) for n in counts for name in names], (-1, len(names)))
        return _Iterates(pd.DataFrame(rows, names, ["estimate", "se", "r_hat"]), trace, counts, running, _DRAWS_LIMIT)
    fit, _ = fit_and_data(result)
    table = fit[["estimate", "se", "r_hat"]].to_dataframe()
    shown = chosen(table.index.tolist(), var_names, "parameters")
    trace = _trace(result)
    counts, running, limit = _running_r_hat(fit, trace)
    whole = np.concatenate([_group(result, "starts")["phase_one"].values[:, None], trace], axis=1)
    return _Iterates(table.iloc[shown], whole[..., shown], counts, running.reshape(-1, len(table))[:, shown], limit)


def plot_iterates(result: Any, *, var_names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Plot the chains' iterates beside the estimate and its standard error, or their draws beside a posterior's mean.

    There is a panel for each parameter, and a last one for R-hat as it stood after each iteration. `ax` needs as many
    axes.
    """
    from matplotlib.ticker import MaxNLocator

    table, trace, counts, running, limit = _iterates(load_result(result), var_names)
    lines = {}
    axes = panels(ax, len(table) + 1, "one for each parameter and one for R-hat")
    for k, (panel, (name, estimate, se, final)) in enumerate(zip(axes, table.itertuples(), strict=False)):
        panel.plot(trace[:, :, k].T, marker="." if trace.shape[1] <= 30 else "")
        if np.isfinite(estimate):
            panel.axhline(estimate, color="k", linewidth=0.8)
        if np.isfinite(se):
            panel.axhspan(estimate - se, estimate + se, color="0.92", zorder=0)
        label(panel, y=name, title=f"R-hat {final:.2f}" if np.isfinite(final) else "no R-hat")
        lines[name] = axes[-1].plot(counts, running[:, k], ".-", color=f"C{(k + 4) % 10}")[0]
    lines["limit"] = axes[-1].axhline(limit, color="C3", linestyle="--", linewidth=1)
    axes[-1].set_xlim(axes[0].get_xlim())
    legend(axes[-1], lines)
    label(axes[-1], y="R-hat")
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        label(panel, "iteration")
    return axes
