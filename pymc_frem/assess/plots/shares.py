"""The share of the individuals in each stage over time, against what the fitted model gives on the same visits.

Between its rows an individual counts in the stage that was last recorded, so the shares lag behind the true ones. The
simulated data are counted in just the same way, so that neither this lag nor misreading looks like a misfit.
"""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.assess.plots.panels import label, legend, panels, time_label
from pymc_frem.data.series import Series
from pymc_frem.data.stages.drawing import draw_rows
from pymc_frem.data.stages.hazards import finely_sliced, panel_of
from pymc_frem.data.stages.panel import EMPTY
from pymc_frem.data.stages.visits import last_rows, planned
from pymc_frem.network.simulation import MAX_EVENTS
from pymc_frem.results.stored import Part, chosen

_TIMES = 60  # at which the shares are counted, unless the visits have fewer
_LEAST_TIMES = 5  # of visits; with fewer, exact arrivals between them would go unseen
_SHOWN_SHARE = 0.95  # of the paths have ended where the picture does; the rest are too few for a share
_GROUPS = 10  # of neighbouring times, for individuals who each have one visit
_MOST_ROWS = 2_000_000  # of all the simulated tables together
_LEAST_DRAWS = 20  # and the fewest of those
_FOR_QUANTILES = 200  # tables; fewer are so large that their shares are normal
_ROUNDING = 1e-9  # of the span of the times


def _shown_stage(members: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Return the stage that each row of `members` shows, or -1. The first of a coarse label's stands for them all."""
    first = (outcomes == outcomes[:, None]).argmax(axis=1)[members.argmax(axis=1)]
    return np.where((members & (outcomes != outcomes[first, None])).any(axis=1), -1, first)


def shares(series: Series, until: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the shares (times, stages) among the paths that have shown a stage, and are followed `until` so late."""
    panel = panel_of(series)
    size = series.kinetics.counted
    stage = np.where(panel.code == EMPTY, -1, _shown_stage(panel.members, panel.outcomes)[panel.code])
    first = _shown_stage(panel.first > 0, panel.outcomes)
    stage[series.heads] = np.where(first >= 0, first, stage[series.heads])
    rows = np.flatnonzero(stage >= 0)
    times = times + _ROUNDING * np.ptp(times)
    low = np.searchsorted(times, series.time[rows])
    end = np.searchsorted(times - 2 * _ROUNDING * np.ptp(times), until, "right")
    high = np.where(
        np.diff(series.path[rows], append=-1) == 0, np.roll(low, -1), np.maximum(end[series.path[rows]], low)
    )
    gained, lost = (np.bincount(bound * size + stage[rows], minlength=(len(times) + 1) * size) for bound in (low, high))
    counts = (gained - lost).reshape(-1, size).cumsum(axis=0)[:-1]
    return counts / np.where(total := counts.sum(axis=1, keepdims=True), total, np.nan)


def last_shares(series: Series, group: np.ndarray) -> np.ndarray:
    """Return the shares (groups, stages) on the last rows of each `group` of paths, as far as those show a stage."""
    panel = panel_of(series)
    counts = np.zeros((group.max() + 1, series.kinetics.counted))
    stage = _shown_stage(panel.members, panel.outcomes)[panel.code[last_rows(series)]]
    np.add.at(counts, (group[stage >= 0], stage[stage >= 0]), 1.0)
    return counts / np.where(total := counts.sum(axis=1, keepdims=True), total, np.nan)


def _counting(visits: Series) -> tuple[np.ndarray, Callable[[Series], np.ndarray]]:
    """Choose the times of the picture, and the way in which a table is counted at them."""
    until = visits.time[last_rows(visits)]
    times = np.unique(visits.time)
    timed = panel_of(visits).timed.any()
    seen_once = np.bincount(visits.path).max() == 2  # so that no individual carries a stage on
    if seen_once and not timed and len(times) > 2:
        edges = np.quantile(until, np.linspace(0, 1, _GROUPS, endpoint=False), method="lower")
        group = np.unique(np.searchsorted(edges, until, "right"), return_inverse=True)[1]
        return np.bincount(group, until) / np.bincount(group), partial(last_shares, group=group)
    if len(times) > _TIMES or (timed and len(times) < _LEAST_TIMES):
        times = np.linspace(times[0], np.quantile(until, _SHOWN_SHARE, method="higher"), _TIMES)
    return times, partial(shares, until=until, times=times)


def plot_shares(
    part: Part, var_names: Sequence[str] | None, prob: float, draws: int, ax: Any, seed: Seed
) -> np.ndarray:
    """Draw a panel for each stage that the data can show.

    One who was absorbed counts for as long as it would have been followed.
    """
    series = part.series.unweighted()
    values = part.values
    panel = panel_of(series)
    stages = _shown_stage(np.eye(len(panel.timed), dtype=bool), panel.outcomes)
    shown = list(dict.fromkeys(stages[chosen(series.kinetics.species, var_names, "species")].tolist()))
    species = np.array(series.kinetics.species)
    axes = panels(ax, len(shown), "one for each stage")
    visits = finely_sliced(planned(series, seed.child("visits").generator()), values)
    times, count = _counting(visits)
    draws = min(draws, max(_MOST_ROWS // len(visits.time), _LEAST_DRAWS))
    options = MAX_EVENTS, panel.code[panel.arrival]
    drawn = np.array([count(draw_rows(visits, values, seed.child(k), *options)) for k in range(draws)])
    mean = drawn.mean(axis=0)
    seen = count(series)
    if draws >= _FOR_QUANTILES:
        low, high = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    else:
        reach = NormalDist().inv_cdf((1 + prob) / 2) * drawn.std(axis=0, ddof=1)
        low, high = np.clip([mean - reach, mean + reach], 0.0, 1.0)
    for axis, s in zip(axes, shown, strict=True):
        area = axis.fill_between(times, low[:, s], high[:, s], color="C0", alpha=0.2, linewidth=0)
        line = axis.plot(times, mean[:, s], color="C0")[0]
        points = axis.plot(times, seen[:, s], "k.", markersize=4)[0]
        label(axis, time_label(part), "share, as last recorded", " or ".join(species[stages == s]))
    legend(axes[0], {"observed": points, f"expected, {100 * prob:g}%": (area, line)})
    return axes
