"""Pictures of results. Each takes `ax` and returns axes. Users' names are drawn as plain text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_frem.assess.compare import compare

_MOST_PANELS = 40


def plot_compare(results: Mapping[str, Any], *, var_names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Each result's estimate and 95% interval, with a panel for each parameter. `ax` needs as many axes."""
    import matplotlib.pyplot as plt

    table = compare(results, var_names=var_names)
    parameters = list(dict.fromkeys(table.index.get_level_values("parameter")))
    if len(parameters) > _MOST_PANELS:
        raise ValueError(f"There are {len(parameters)} parameters. Choose up to {_MOST_PANELS} with `var_names`.")
    if ax is None:
        size = 6, len(parameters) * (0.7 + 0.25 * len(results))
        ax = plt.subplots(len(parameters), figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) < len(parameters):
        raise ValueError(f"`ax` must hold {len(parameters)} axes, one for each parameter, not {len(axes)}.")
    for panel, parameter in zip(axes, parameters, strict=False):
        for k, name in enumerate(results):
            if (parameter, name) in (keys := list(table.index)):
                row = table.iloc[keys.index((parameter, name))]
                if np.isfinite([row["lower"], row["upper"]]).all():
                    panel.hlines(k, row["lower"], row["upper"], color=f"C{k}")
                    panel.plot(row["estimate"], k, "o", color=f"C{k}")
                else:
                    panel.text(
                        0.5, k, "not determined", transform=panel.get_yaxis_transform(), ha="center", va="center"
                    )
        panel.set_yticks(range(len(results)), [str(name) for name in results], parse_math=False)
        panel.set_ylim(len(results) - 0.4, -0.6)
        panel.set_title(parameter, loc="left", fontsize="medium", parse_math=False)
    return axes[: len(parameters)]
