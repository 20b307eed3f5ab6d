"""Axes and labels for the plots."""

from typing import Any

import numpy as np

from pymc_frem.results.stored import Part

MOST_PANELS = 40  # more would be too slow to draw and too many to read


def panels(ax: Any, count: int, what: str, *, size: tuple[float, float] = (4.2, 3.0), across: int = 3) -> np.ndarray:
    """Return `count` axes, from the user's `ax` or a new figure with panels of this `size`."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if len(axes := np.ravel(ax)) < count:
            raise ValueError(f"`ax` must hold {count} axes, {what}, not {len(axes)}.")
        return axes[:count]
    if count > MOST_PANELS:
        raise ValueError(f"That would make {count} panels. Choose up to {MOST_PANELS} with `var_names`.")
    size = (6.0, 4.2) if count == 1 < across else size
    columns = 2 if count == 4 and across == 3 else min(count, across)
    rows = -(-count // columns)
    axes = np.ravel(plt.subplots(rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained")[1])
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def label(panel: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Set a panel's labels as plain text, so that a $ in a user's name is not read as mathematics."""
    if x is not None:
        panel.set_xlabel(x, parse_math=False)
    if y is not None:
        panel.set_ylabel(y, parse_math=False)
    if title is not None:
        panel.set_title(title, loc="left", fontsize="medium", parse_math=False)


def legend(panel: Any, entries: dict[str, Any]) -> None:
    box = panel.legend(list(entries.values()), ["."] * len(entries), fontsize="small")
    # Set afterwards, since matplotlib would drop a label that begins with an underscore.
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def log_scale(axis: Any, low: float, high: float) -> None:
    """Tick a logarithmic axis with plain numbers, however little it spans."""
    from matplotlib import ticker

    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    steps = (1.0,) if high > 300 * low else (1.0, 3.0) if high > 30 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if high > 5 * low else ticker.MaxNLocator(4))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def time_label(part: Part) -> str:
    return f"time ({unit})" if (unit := part.series.source._clock.unit) else "time"
