"""What `sample_bridges` returns: paths as step functions, and what can be asked of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import fraction
from pymc_frem._rows import Rows
from pymc_frem.network.kinetics import Kinetics

if TYPE_CHECKING:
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
    """One whole path. `path["X"][k]` holds from `times[k]` for `durations[k]`; `reactions[k]` ends that step."""

    species: tuple[str, ...]
    times: np.ndarray  # (events + 1,) the start, then each event
    states: np.ndarray  # (events + 1, species)
    reactions: np.ndarray  # (events,) positions in the network
    end: float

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
    found = list(names)
    for k, name in enumerate(names):
        if name in dims:
            while name in dims or name in found:
                name += "_"
            found[k] = name
    return found


def _grid(times: Iterable[float]) -> np.ndarray:
    message = "`times` must be a list of finite numbers."
    try:
        grid = np.array(list(times), float)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if grid.ndim != 1 or not np.isfinite(grid).all():
        raise ValueError(message)
    return grid


class Bridges:
    """Equally weighted draws of each path of the data, from its first observation to its last."""

    def __init__(
        self,
        kinetics: Kinetics,
        labels: np.ndarray,
        spans: np.ndarray,
        starts: np.ndarray,
        events: Events,
        sizes: np.ndarray,
    ) -> None:
        """`starts` is (paths, draws, species), and each owner's `events` are in order of time."""
        self.species, self.draws = kinetics.species, starts.shape[1]
        self._jumps, self._labels, self._spans, self._starts, self._sizes = kinetics.jumps, labels, spans, starts, sizes
        self._events = events.take(np.argsort(events.owner, kind="stable"))
        self._first = np.searchsorted(self._events.owner, np.arange(len(labels) * self.draws + 1))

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
        import xarray as xr

        grid, paths = _grid(times), range(len(self._labels))
        if self._starts.size * grid.size > _limits.SIMULATED_VALUES:
            raise ValueError(f"This grid would hold more than the limit of {_limits.SIMULATED_VALUES:,} values.")
        values = np.array([[self._path(k, draw).at(grid) for k in paths] for draw in range(self.draws)])
        names = apart_from(self.species, ("draw",))
        variables = {name: (("draw", "path", "time"), values[..., s]) for s, name in enumerate(names)}
        return xr.Dataset(variables, {"draw": np.arange(self.draws), "path": self._labels, "time": grid})

    def bands(self, times: Iterable[float], prob: float = 0.95) -> "xr.Dataset":
        """Return each species' median and central interval over the draws, with dims (band, path, time)."""
        tail, grid = (1.0 - fraction("prob", prob)) / 2, self.on_grid(times)
        dims = next(iter(grid.data_vars.values())).dims
        band = "band_" if "band" in self.species else "band"
        variables = {
            name: ((band, *dims[1:]), np.quantile(values.values, [tail, 0.5, 1.0 - tail], axis=0))
            for name, values in grid.data_vars.items()
        }
        return grid.drop_dims(dims[0]).assign_coords({band: ["lower", "median", "upper"]}).assign(variables)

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
        own = slice(*self._first[k * self.draws + draw :][:2])
        reactions = self._events.reaction[own].copy()
        states = np.vstack([self._starts[k, draw].astype(np.int64), self._jumps[reactions]]).cumsum(axis=0)
        times = np.append(self._spans[k, 0], self._events.time[own])
        return Path(self.species, times, states, reactions, float(self._spans[k, 1]))
