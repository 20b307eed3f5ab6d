"""A picture of a simulation study."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_frem.assess.plots.panels import label, panels
from pymc_frem.results.stored import chosen


def plot_study(study: Any, *, var_names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Plot the estimates behind a table from `study`, with a panel for each parameter. `ax` needs as many axes.

    Each method has a row of dots, and a line marks the truth. A cross is an estimate whose interval missed that.
    """
    import pandas as pd

    if not hasattr(study, "index") or "fits" not in getattr(study, "attrs", {}):
        raise TypeError("Pass the table that `study` returned.")
    fits = pd.DataFrame(study.attrs["fits"])
    known = list(study.index.unique("parameter"))
    names = [known[p] for p in chosen(known, var_names, "parameters")]
    methods = list(study.index.unique("method"))
    axes = panels(ax, len(names), "one for each parameter", size=(7.0, 0.8 + 0.5 * len(methods)), across=1)
    for panel, name in zip(axes, names, strict=True):
        of_parameter = fits[fits["parameter"] == name]
        texts = []
        for k, method in enumerate(methods):
            own = of_parameter[of_parameter["method"] == method]
            covers = own["covered"].to_numpy(bool)
            height = k + np.linspace(-0.3, 0.3, len(own))
            for some, marker in ((covers, "."), (~covers, "x")):
                panel.plot(own["estimate"][some], height[some], marker, color=f"C{k}", markersize=4)
            failed = int((~np.isfinite(own["estimate"])).sum())
            facts = f"{covers.mean():.0%} cover" + f", {failed} failed" * bool(failed) if len(own) else "not estimated"
            texts.append(f"{method}\n{facts}")
        panel.axvline(of_parameter["truth"].iloc[0], color="black", linewidth=1)
        panel.set_yticks(range(len(methods)), texts, parse_math=False)
        panel.set_ylim(len(methods) - 0.5, -0.5)
        label(panel, title=name)
    return axes
