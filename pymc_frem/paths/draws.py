"""What `sample_bridges` returns: paths as step functions, and what can be asked of them."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import fraction
from pymc_frem._rows import Rows
from pymc_frem.data.series import Series
from pymc_frem.data.stages.visits import last_rows
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.paths.lineages import Lineages

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Events(Rows):
    """The events of all draws, a row each."""

    owner: np.ndarray  # path * draws + draw
    time: np.ndarray
    reaction: np.ndarray


class Expectation(NamedTuple):
    """A mean over the draws, and its Monte Carlo standard error."""

    value: Any
    mcse: Any


@dataclass(frozen=True)
class Path:
    """One whole path. `path["X"][k]` holds from `times[k]` for `durations[k]`; `reactions[k]` ends that step.

    A path by leaps has no single `reactions`. Instead `firings[k]` says how often each fired during that step.
    """

    species: tuple[str, ...]
    times: np.ndarray  # (events + 1,) the start, then each event
    states: np.ndarray  # (events + 1, species)
    reactions: np.ndarray | None  # (events,) positions in the network
    end: float
    firings: np.ndarray | None = None  # (events, reactions)

    @property
    def durations(self) -> np.ndarray:
        """How long each state lasts."""
        return np.diff(self.times, append=self.end)

    def __getitem__(self, species: str) -> np.ndarray:
        if species not in self.species:
            raise KeyError(f"{species!r} is not one of {', '.join(self.species)}.")
        return self.states[:, self.species.index(species)]

    def at(self, times: Any) -> np.ndarray:
        """Return the states (..., species) at `times`, with NaN outside the path's span."""
        times = np.asarray(times, float)
        inside = (times >= self.times[0]) & (times <= self.end)
        return np.where(inside[..., None], self.states[np.searchsorted(self.times, times, "right") - 1], np.nan)


def apart_from(names: Sequence[str], dims: Sequence[str]) -> list[str]:
    """Add underscores to any of the `names` that is one of the `dims`, since a Dataset cannot hold both."""
    renamed = list(names)
    for k, name in enumerate(names):
        if name in dims:
            while name in dims or name in renamed:
                name += "_"
            renamed[k] = name
    return renamed


def grid_of(times: Iterable[float], values_each: int) -> np.ndarray:
    """Check the `times` of a grid that is to hold so many values at each."""
    message = "`times` must be a list of finite numbers."
    try:
        grid = np.array(list(times), float)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if grid.ndim != 1 or not np.isfinite(grid).all():
        raise ValueError(message)
    if values_each * grid.size > _limits.SIMULATED_VALUES:
        raise ValueError(f"This grid would hold more than the limit of {_limits.SIMULATED_VALUES:,} values.")
    return grid


class Bridges:
    """Equally weighted draws of each path of the data, from its first observation to its last."""

    def __init__(
        self,
        series: Series,
        kinetics: Kinetics,
        starts: np.ndarray,
        events: Events,
        sizes: np.ndarray,
        means: np.ndarray | None = None,
    ) -> None:
        """`starts` is (paths, draws, species), and each owner's `events` are in order of time.

        `sizes` are the paths' effective sizes, and `means` the exact ones at the series' rows, if known.
        """
        self._rows = series.path[~series.silent], series.time[~series.silent]
        self._means = means
        self.species = kinetics.species
        self.draws = starts.shape[1]
        self._jumps = kinetics.jumps
        self._labels = series.labels
        self._spans = series.time[np.column_stack([series.heads, last_rows(series)])]
        self._sizes = sizes
        self._hold(starts, events)

    def _hold(self, starts: np.ndarray, events: Events) -> None:
        self._starts = starts
        self._events = events.take(np.argsort(events.owner, kind="stable"))
        self._first = np.searchsorted(self._events.owner, np.arange(len(starts) * self.draws + 1))

    def __len__(self) -> int:
        return self.draws

    def __repr__(self) -> str:
        return f"Bridges: {self.draws:,} draws of {len(self._labels):,} path(s) of {', '.join(self.species)}"

    def path(self, draw: int, path: Any = None) -> Path:
        """Return one draw. `path` is a label in the data, needed if they hold several paths."""
        if not isinstance(draw, int | np.integer) or not -self.draws <= draw < self.draws:
            raise IndexError(f"`draw` must be a whole number from 0 to {self.draws - 1}, not {draw!r}.")
        return self._path(self._index(path), int(draw) % self.draws)

    def on_grid(self, times: Iterable[float]) -> "xr.Dataset":
        """Return a variable for each species, with dims (draw, path, time) and NaN outside a path's observations.

        A species called `draw` becomes `draw_`.
        """
        grid = grid_of(times, self._starts.size)
        values = np.stack([self._counts(k, grid) for k in range(len(self._labels))], axis=1)
        return self._dataset(values, grid, "draw", np.arange(self.draws))

    def bands(self, times: Iterable[float], prob: float = 0.95) -> "xr.Dataset":
        """Return each species' median and central interval over the draws, with dims (band, path, time)."""
        tail = (1.0 - fraction("prob", prob)) / 2
        grid = grid_of(times, self._starts[0].size)
        levels = [tail, 0.5, 1.0 - tail]
        quantiles = [np.quantile(self._counts(k, grid), levels, axis=0) for k in range(len(self._labels))]
        band = "band_" if "band" in self.species else "band"
        return self._dataset(np.stack(quantiles, axis=1), grid, band, ["lower", "median", "upper"])

    def at_rows(self) -> "pd.DataFrame":
        """Return each species' mean count at each time of each path, indexed by path and time.

        For individuals that is the chance of each true stage, given all of the path's rows, and it is exact.
        """
        import pandas as pd

        path, time = self._rows
        means = self._means
        if means is None:
            times = np.split(time, np.flatnonzero(np.diff(path)) + 1)
            means = np.concatenate([self._counts(k, grid).mean(axis=0) for k, grid in enumerate(times)])
        last = np.append((np.diff(path) != 0) | (np.diff(time) != 0), True)
        index = pd.MultiIndex.from_arrays([self._labels[path[last]], time[last]], names=["path", "time"])
        return pd.DataFrame(means[last], index, list(self.species))

    def _counts(self, k: int, grid: np.ndarray) -> np.ndarray:
        """Return the counts (draws, times, species) of one path, with NaN outside its span."""
        inside = (grid >= self._spans[k, 0]) & (grid <= self._spans[k, 1])
        return np.where(inside[:, None], self._latest(k, grid), np.nan)

    def _latest(self, k: int, grid: np.ndarray) -> np.ndarray:
        return self._followed(k, grid, self._starts[k], self._jumps)

    def _followed(self, k: int, grid: np.ndarray, starts: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """Follow any counts from their `starts` (draws, counts), which each reaction changes by its `jumps`."""
        events = slice(self._first[k * self.draws], self._first[(k + 1) * self.draws])
        order = np.argsort(grid)
        counts = np.zeros((self.draws, len(grid) + 1, starts.shape[1]))
        counts[:, 0] = starts
        places = self._events.owner[events] - k * self.draws, np.searchsorted(grid[order], self._events.time[events])
        np.add.at(counts, places, jumps[self._events.reaction[events]].astype(float))
        return counts.cumsum(axis=1)[:, np.argsort(order)]

    def _joined(self, others: Sequence[Self]) -> Self:
        """Return these draws, followed by `others` through the same data."""
        every = [self, *others]
        sizes = np.array([one.draws for one in every])
        whole = copy.copy(self)
        whole.draws = int(sizes.sum())
        parts = []
        for one, before in zip(every, sizes.cumsum() - sizes, strict=True):
            path, draw = np.divmod(one._events.owner, one.draws)
            parts.append(replace(one._events, owner=path * whole.draws + before + draw))
        whole._hold(np.concatenate([one._starts for one in every], axis=1), Events.stack(parts))
        whole._sizes = np.sum([one._sizes for one in every], axis=0)
        if self._means is not None:
            whole._means = np.average(np.array([one._means for one in every]), axis=0, weights=sizes)
        return whole

    def _dataset(self, values: np.ndarray, grid: np.ndarray, dim: str, coords: Any) -> "xr.Dataset":
        import xarray as xr

        names = apart_from(self.species, ("draw",))
        variables = {name: ((dim, "path", "time"), values[..., s]) for s, name in enumerate(names)}
        return xr.Dataset(variables, {dim: coords, "path": self._labels, "time": grid})

    def expectation(self, function: Callable[[Path], Any], path: Any = None) -> Expectation:
        """Estimate the mean of `function` of a path (a number or an array) given the data, with its error."""
        k = self._index(path)
        values = np.array([function(self._path(k, draw)) for draw in range(self.draws)], float)
        if self.draws == 1:
            return Expectation(values[0], values[0] * np.nan)
        # The draws come from banks of finite size, whose own error adds to theirs.
        variance = values.var(axis=0, ddof=1) * (1.0 / self.draws + 1.0 / self._sizes[k])
        return Expectation(values.mean(axis=0), np.sqrt(variance))

    def _index(self, path: Any) -> int:
        labels = self._labels.tolist()
        if path is None and len(labels) == 1:
            return 0
        if path not in labels:
            raise ValueError(f"`path` must be one of the data's {len(labels)} labels, such as {labels[0]!r}.")
        return labels.index(path)

    def _path(self, k: int, draw: int) -> Path:
        events = slice(*self._first[k * self.draws + draw :][:2])
        reactions = self._events.reaction[events].copy()
        states = np.vstack([self._starts[k, draw].astype(np.int64), self._jumps[reactions]]).cumsum(axis=0)
        times = np.append(self._spans[k, 0], self._events.time[events])
        return Path(self.species, times, states, reactions, float(self._spans[k, 1]))


class LeaptBridges(Bridges):
    """Draws by leaps, which are known on a fine grid. Any Brownian motions follow the species."""

    def __init__(self, series: Series, kinetics: Kinetics, starts: np.ndarray, drawn: list[Lineages]) -> None:
        no_events = Events(np.empty(0, int), np.empty(0), np.empty(0, int))
        super().__init__(series, kinetics, starts, no_events, np.array([path.size for path in drawn]))
        self.species = (*kinetics.species, *series.parameters.declared.walks)
        self._drawn = drawn

    def _followed(self, k: int, grid: np.ndarray, starts: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        times, _, fired, walks, _ = self._drawn[k]
        places = np.searchsorted(times, grid, "right") - 1
        return np.concatenate([starts[:, None] + fired[:, places] @ jumps, walks[:, places]], axis=-1)

    def _joined(self, others: Sequence[Self]) -> Self:
        whole = super()._joined(others)
        whole._drawn = []
        for parts in zip(*(one._drawn for one in (self, *others)), strict=True):
            times, starts, fired, walks, sizes = zip(*parts, strict=True)
            arrays = np.concatenate(starts), np.concatenate(fired), np.concatenate(walks)
            whole._drawn.append(Lineages(times[0], *arrays, sum(sizes)))
        return whole

    def _path(self, k: int, draw: int) -> Path:
        drawn = self._drawn[k]
        states = np.hstack([self._starts[k, draw] + drawn.fired[draw] @ self._jumps, drawn.walks[draw]])
        firings = np.diff(drawn.fired[draw], axis=0).astype(np.int64)
        return Path(self.species, drawn.times.copy(), states, None, float(self._spans[k, 1]), firings)
