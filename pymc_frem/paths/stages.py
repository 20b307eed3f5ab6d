"""An individual's true stages given its rows: their chances by the forward-backward algorithm, and whole paths."""

from functools import partial

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.data.stages.drawing import choose, event_times
from pymc_frem.data.stages.first_chances import first_chances
from pymc_frem.data.stages.hazards import blocks, finely_sliced, hazards, panel_of, rates_in
from pymc_frem.kernels.stages.individuals import bridge, carry
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.paths.draws import Bridges, Events

_TERMS, _STEP = 9, 0.125  # of the series for a step with at most so many moves on average; the rest is below 1e-15
_JUST_BEFORE = 1e-9  # of an interval; as in the likelihood, an arrival at a step in a law has the rate from before it
_MOST_TICKS, _MOST_IN_A_SLICE = 2e9, 1e7  # of uniformization, in all draws together and in one draw of one slice


class Filter:
    """The matrices that carry each path from row to row, at `values` (parameters,), with no `barred` move between."""

    def __init__(self, series: Series, values: np.ndarray, barred: np.ndarray) -> None:
        self.series = series
        self.panel = panel_of(series)
        self._barred = barred
        self.rates, self.length = hazards(series, values[None])
        self.chances = self.panel.chances(series.parameters, values[None])[0]
        self._first = first_chances(series, values, series.heads)
        eye = np.eye(len(self.panel.timed))
        self._from, self._to = eye[self.panel.moves]
        self.leaving = self.rates @ self._from
        self.arriving = np.zeros_like(self.rates[:, 0])  # the rates at a row that is an arrival
        if (rows := np.flatnonzero(self.panel.arrival)).size:
            time = series.time[rows] - _JUST_BEFORE * (series.time[rows] - series.time[rows - 1])
            then = Schedule(np.zeros((len(rows), 1)), time[:, None, None], series.covariates[rows - 1])
            self.arriving[rows] = rates_in(series, values, then)[:, 0]
        # The matrix (rows, from, to) of each row's arrival, or the identity.
        self.entering = np.where(self.panel.arrival[:, None, None], self._matrix(self.arriving), eye)

    def _matrix(self, rates: np.ndarray) -> np.ndarray:
        """Arrange rates (..., reactions) by the stages that they lead from and to."""
        return (self._from.T * rates[..., None, :]) @ self._to

    def across(self, share: float = 1.0) -> np.ndarray:
        """Return the chances (rows, slices, from, to) over a `share` of each slice. Nothing is subtracted."""
        eye = np.eye(self._from.shape[1])
        top = self.leaving.max(axis=2, keepdims=True)
        doublings = np.ceil(np.log2(np.maximum(top[..., 0] * self.length * share / _STEP, 1.0)))
        step = (self.length * share / 2.0**doublings)[..., None, None]
        ticks = (self._matrix(self.rates * ~self._barred) + (top - self.leaving)[..., None] * eye) * step
        chances = np.broadcast_to(eye, ticks.shape)
        for k in range(_TERMS + len(eye) - 1, 0, -1):  # the furthest stage is first reached by a late term
            chances = eye + ticks @ chances / k
        chances = chances * np.exp(-top[..., None] * step)
        for k in range(int(doublings.max())):
            half = chances[doublings > k]
            chances[doublings > k] = half @ half
        return chances

    def steps(self, slices: np.ndarray) -> np.ndarray:
        """Join the matrices of the `slices` to one for each row, with any arrival and the chance of its label."""
        matrices = self.entering * self.chances[self.panel.code][:, None]
        for s in reversed(range(slices.shape[1])):
            matrices = slices[:, s] @ matrices
        return matrices

    def forward(self, steps: np.ndarray) -> np.ndarray:
        """Return the chances (rows, stages) at each row, given the rows up to it."""
        series = self.series
        chances = self._first[series.path]
        carry(steps, series.is_head, chances)
        if (lost := np.isnan(chances[:, 0])).any():
            raise DataError(f"These rates cannot give the measurement at {series.describe(int(lost.argmax()))}.")
        return chances

    def backward(self, steps: np.ndarray) -> np.ndarray:
        """Return, in proportion, the chance of a path's later rows from each stage (rows, stages)."""
        later = np.ones(steps.shape[:2])
        turned = np.roll(steps[::-1], 1, axis=0).swapaxes(1, 2)
        carry(np.ascontiguousarray(turned), np.diff(self.series.path[::-1], prepend=-1) != 0, later)
        return later[::-1]


def _draw(series: Series, values: np.ndarray, draws: int, seed: Seed, room: float) -> tuple[np.ndarray, ...]:
    """Return the stages' chances at each row, the draws' first stages, and the journal of their events."""
    panel = panel_of(series)
    stage_filter = Filter(series, values, panel.barred)
    slices = stage_filter.across()
    steps = stage_filter.steps(slices)
    chances = stage_filter.forward(steps)
    ahead = stage_filter.backward(steps)
    chances *= ahead
    chances /= chances.sum(axis=1, keepdims=True)
    ticks = stage_filter.leaving.max(axis=2) * stage_filter.length
    if ticks.sum() * draws > _MOST_TICKS * room or ticks.max() > _MOST_IN_A_SLICE:
        raise ValueError(
            f"Some stage is left at the rate {stage_filter.leaving.max():.3g}, which is too fast for so many "
            "`draws` of whole paths. Check the rates and their time unit."
        )
    ahead = ahead * stage_filter.chances[panel.code]
    later = np.empty((*stage_filter.length.shape, ahead.shape[1], 1))
    later[:, -1] = stage_filter.entering @ ahead[..., None]
    for s in range(later.shape[1] - 1, 0, -1):
        later[:, s - 1] = slices[:, s] @ later[:, s]
    starts = choose(chances[series.heads, None], seed.child("start").generator().random((len(series.heads), draws)))
    arriving = np.ascontiguousarray(stage_filter.arriving * ahead[:, panel.moves[1]])
    process = panel.moves, panel.barred, stage_filter.rates, stage_filter.length
    given = later[..., 0].copy(), arriving, series.path.astype(np.int64)
    draw_into = partial(bridge, *process, *given, starts, seed.keys(1)[0])
    journal = np.empty((min(int(ticks.sum() + panel.arrival.sum()) * draws, int(_limits.BRIDGE_EVENTS * room / 4)), 4))
    if (count := draw_into(journal)) > _limits.BRIDGE_EVENTS * room:
        raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} events.")
    if count > len(journal):
        draw_into(journal := np.empty((count, 4)))
    return chances, starts, journal[:count]


def stage_bridges(series: Series, values: np.ndarray, draws: int, seed: Seed) -> Bridges:
    """Draw independent whole paths of each individual, given all of its rows."""
    if len(series.labels) * draws > _limits.BRIDGE_EVENTS:
        raise ValueError(f"So many `draws` would make more than the limit of {_limits.BRIDGE_EVENTS:,} paths.")
    chances = []
    starts = []
    events = []
    for paths, part in blocks(finely_sliced(series, values)):
        smoothed, first, journal = _draw(part, values, draws, seed.child(paths[0]), len(part.time) / len(series.time))
        row, reaction, draw = (journal[:, k].astype(np.int64) for k in (0, 2, 3))
        owner = paths[part.path[row]] * draws + draw
        events.append(Events(owner, event_times(part, row, journal[:, 1]), reaction.astype(np.int32)))
        chances.append(smoothed)
        starts.append(np.eye(smoothed.shape[1], dtype=np.int8)[first])
    sizes = np.full(len(series.labels), np.inf)
    means = np.concatenate(chances)
    return Bridges(series, series.kinetics, np.concatenate(starts), Events.stack(events), sizes, means)
