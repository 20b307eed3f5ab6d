"""Pictures of residuals."""

from typing import Any

import numpy as np

from pymc_frem.assess.plots.panels import label, legend, panels
from pymc_frem.assess.residuals import Residuals


def plot_residuals(residuals: Residuals, *, ax: Any = None) -> np.ndarray:
    """Plot what `residuals` returned against time, and against normal quantiles. `ax` needs two axes.

    If the model is right, each point lies in its grey band 95 times in 100.
    """
    from scipy.special import betaincinv, ndtri

    if not isinstance(residuals, Residuals):
        raise TypeError("Pass what `residuals` returned.")
    axes = panels(ax, 2, "for time and for quantiles", size=(4.6, 3.6))
    course, quantiles = axes
    entries = {}
    course.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    course.axhline(0.0, color="0.5", linewidth=0.8)
    # The end of an interval of stages may be an arrival, which goes with its residual even if the model is right.
    along = "end" if residuals.table["observed"].dtype.kind == "f" else "start"
    along = along if residuals.table[along].nunique() > 1 else "interval"  # snapshots may all have one time
    table = residuals.table
    title = along if along == "interval" else f"{along} of the interval"
    if residuals._grouped and along == "interval":
        order = np.random.default_rng(0).permutation(table["interval"].max() + 1)
        table = table.assign(interval=order[table["interval"]])
        title = "interval, in a random order"
    for k, (name, residual_rows) in enumerate(table.groupby("species", sort=False)):
        entries[str(name)] = course.plot(residual_rows[along], residual_rows["residual"], ".", color=f"C{k}")[0]
        ranks = np.arange(1, len(residual_rows) + 1)
        expected = ndtri((ranks - 0.5) / len(residual_rows))
        quantiles.plot(expected, np.sort(residual_rows["residual"]), ".", color=f"C{k}")
        low, high = (ndtri(betaincinv(ranks, ranks[::-1], tail)) for tail in (0.025, 0.975))
        quantiles.fill_between(expected, low, high, color="0.92", zorder=0)
    quantiles.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    legend(quantiles, entries)
    p = residuals.p_value
    verdict = "No test: no check has anything left to test" if np.isnan(p) else f"Overall test: p = {p:.2g}"
    label(course, title, "residual", verdict)
    label(quantiles, "normal quantile", "residual")
    return axes
