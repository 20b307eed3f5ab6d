"""Pictures of estimates and their intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_frem.assess.compare import compare
from pymc_frem.assess.plots.panels import label, log_scale, panels
from pymc_frem.results.stored import chosen


def plot_compare(results: Mapping[str, Any], *, var_names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Plot each result's estimate and 95% interval, with a panel for each parameter. `ax` needs as many axes.

    Like `compare`, it warns if the results' data differ.
    """
    table = compare(results, var_names=var_names)
    parameters = list(dict.fromkeys(table.index.get_level_values("parameter")))
    axes = panels(ax, len(parameters), "one for each parameter", size=(6.0, 0.7 + 0.25 * len(results)), across=1)
    for (parameter, name), row in table.iterrows():
        panel = axes[parameters.index(parameter)]
        k = list(results).index(name)
        if np.isfinite([row["lower"], row["upper"]]).all():
            panel.hlines(k, row["lower"], row["upper"], color=f"C{k}")
            panel.plot(row["estimate"], k, "o", color=f"C{k}")
        else:
            panel.text(0.5, k, "not determined", transform=panel.get_yaxis_transform(), ha="center", va="center")
    for panel, parameter in zip(axes, parameters, strict=True):
        panel.set_yticks(range(len(results)), [str(name) for name in results], parse_math=False)
        panel.set_ylim(len(results) - 0.4, -0.6)
        label(panel, title=parameter)
    return axes


def plot_profile(profile: Any, *, var_names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Plot the curves behind a table from `profile`, with a panel for each parameter. `ax` needs as many axes."""
    from scipy.interpolate import PchipInterpolator

    if not hasattr(profile, "index") or "curves" not in getattr(profile, "attrs", {}):
        raise TypeError("Pass the table that `profile` returned.")
    names = [profile.index[p] for p in chosen(list(profile.index), var_names, "parameters")]
    axes = panels(ax, len(names), "one for each parameter")
    for panel, name in zip(axes, names, strict=True):
        curve = profile.attrs["curves"][name]
        estimate, lower, upper = profile.loc[name].iloc[:3]
        values = np.array(curve["value"])
        fall = np.array(curve["fall"])
        spaced, straight = (np.geomspace, np.log) if curve.get("log", True) else (np.linspace, np.asarray)
        if len(values) > 1:
            roots = np.sign(values - estimate) * np.sqrt(2 * np.maximum(fall, 0.0))
            between = spaced(values[0], values[-1], 200)
            panel.plot(between, -(PchipInterpolator(straight(values), roots)(straight(between)) ** 2) / 2, color="C0")
        panel.plot(values, -fall, "o", color="C0", markersize=4)
        panel.axhline(-curve["limit"], color="C3", linestyle="--", linewidth=1)
        if curve.get("log", True):
            log_scale(panel.xaxis, values[0], values[-1])
        if not np.isnan([lower, upper]).any():
            view = panel.get_xlim()
            panel.axvspan(max(lower, view[0]), min(upper, view[1]), color="C0", alpha=0.1, linewidth=0)
            panel.set_xlim(view)
        ends = " to ".join("(not found)" if np.isnan(end) else f"{end:.3g}" for end in (lower, upper))
        title = f"{100 * profile.attrs['prob']:g}% interval: {ends}"
        label(panel, name, "log-likelihood less its maximum", title)
    return axes
