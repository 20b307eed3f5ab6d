"""How each interval's half paths are drawn: at which rates, and where they meet."""

from dataclasses import dataclass

import numpy as np

from pymc_frem.kernels import guide
from pymc_frem.likelihood.terms import Rows
from pymc_frem.network.tables import Tables

_PATH_COST, _SEGMENT_COST = 3.0, 3.0  # in events


@dataclass(frozen=True)
class Legs(Rows):
    """Intervals to be bridged, and the rates at which to aim."""

    ends: np.ndarray  # (u, 2, species)
    duration: np.ndarray
    rates: np.ndarray  # (u, reactions)


@dataclass(frozen=True)
class Style(Rows):
    guided: np.ndarray  # follow the most likely route, not the network's own rates
    balanced: np.ndarray  # run the reverse half by `Tables.balanced`
    meeting: np.ndarray  # t*, as a fraction of the interval
    headroom: np.ndarray  # a factor on the cap on events

    @classmethod
    def uniform(cls, count: int, guided: bool, balanced: bool, meeting: float) -> "Style":
        return cls(np.full(count, guided), np.full(count, balanced), np.full(count, float(meeting)), np.ones(count))


@dataclass(frozen=True)
class Routes(Rows):
    """See `kernels.guide.routes`."""

    pieces: np.ndarray
    middle: np.ndarray
    exposure: np.ndarray
    tilt: np.ndarray
    rates: np.ndarray  # (u, reactions), with 0 for a reaction that no bridge holds


@dataclass(frozen=True)
class Plan(Rows):
    """See `kernels.banks.draw`."""

    ends: np.ndarray
    rates: np.ndarray
    length: np.ndarray
    layout: np.ndarray
    most: np.ndarray
    events: np.ndarray  # expected on one bridge

    @property
    def shooting(self) -> np.ndarray:
        return self.layout[:, 0] == self.layout[:, 1]

    @property
    def overhead(self) -> np.ndarray:
        """The cost of one path in each direction, beyond its events."""
        return _PATH_COST * (2 - self.shooting) + _SEGMENT_COST * self.layout[:, 1]

    def put(self, rows: np.ndarray, other: "Plan") -> "Plan":
        width = max(self.length.shape[1], other.length.shape[1])
        return Rows.put(self._widened(width), rows, other._widened(width))

    def _widened(self, width: int) -> "Plan":
        more = (0, width - self.length.shape[1])
        rates, length = np.pad(self.rates, ((0, 0), more, (0, 0))), np.pad(self.length, ((0, 0), more))
        return Plan(self.ends, rates, length, self.layout, self.most, self.events)


def usable(tables: Tables, legs: Legs) -> np.ndarray:
    """The mask (u, reactions) of reactions that a bridge may hold: not those that overshoot a one-way species."""
    change, live = legs.ends[:, 1] - legs.ends[:, 0], legs.rates > 0
    for _ in tables.lines:
        before = live
        for s, jump in enumerate(tables.jumps.T):
            one_way = ~(live[:, jump > 0].any(axis=1) & live[:, jump < 0].any(axis=1))
            live = live & ~(one_way[:, None] & (np.abs(jump) > np.abs(change[:, s, None])))
        if (live == before).all():
            break
    return live


def find_routes(tables: Tables, legs: Legs) -> Routes:
    # Enough pieces to follow the fastest relaxation, and more for large counts, whose clouds are relatively narrow.
    slope = tables.smooth_factors(legs.ends)[1]
    speed = np.abs(np.einsum("uejs,js,uj->ues", slope, tables.jumps, legs.rates)).max(axis=(1, 2))
    wanted = speed * legs.duration * np.maximum(2.0, legs.ends.max(axis=(1, 2)) ** 0.25)
    pieces = 4 * np.ceil(np.clip(np.nan_to_num(wanted), 8, 64) / 4).astype(np.int64)
    shape, (reactions, species) = (len(legs), pieces.max()), tables.jumps.shape
    exposure, tilt = np.zeros((2, *shape, reactions))
    found = Routes(pieces, np.ones((*shape, species)), exposure, tilt, legs.rates * usable(tables, legs))
    guide.routes(
        tables.forward,
        tables.jumps.astype(float),
        legs.ends,
        legs.duration,
        legs.rates,
        pieces,
        found.middle,
        exposure,
        tilt,
    )
    for array, neutral in ((found.middle, 1.0), (found.exposure, 0.0), (found.tilt, 0.0)):
        array[~np.isfinite(array)] = neutral
    return found


def make_plan(tables: Tables, legs: Legs, routes: Routes, style: Style) -> Plan:
    count, pieces, reactions = routes.tilt.shape
    steered = routes.rates[:, None] * np.exp(np.clip(routes.tilt, -12.0, 30.0))
    # In case the route is wrong, a reaction that it uses at all stays possible throughout.
    used = np.einsum("ukj,ukj->uj", routes.exposure, steered)
    steered = np.maximum(steered, (0.1 * np.minimum(used, 0.5) / (routes.exposure.sum(axis=1) + 1e-300))[:, None])
    forward = np.where(style.guided[:, None, None], steered, routes.rates[:, None])
    balanced = style.balanced & (legs.ends.max(axis=(1, 2)) < 1e9)  # past that, log factorials lose their decimals
    # The balanced laws carry a factor of about z^nu, which the rates take out again.
    shift = np.log(routes.middle + 0.1) @ (tables.jumps * tables.factorial).T
    backward = forward * np.exp(np.clip(-shift, -200.0, 200.0) * balanced[:, None, None])
    firings = (routes.exposure * forward + 1e-9) * (routes.rates[:, None] > 0)
    rates, length = np.zeros((count, pieces + 1, reactions)), np.zeros((count, pieces + 1))
    layout = np.zeros((count, 3), np.int64)
    guide.segments(
        np.stack([forward, backward], axis=1),
        firings,
        routes.pieces,
        legs.duration,
        style.meeting,
        rates,
        length,
        layout,
    )
    layout[:, 2] = balanced
    width, events = layout[:, 1].max(), used.sum(axis=1)
    most = (8.0 * events + 100.0) * style.headroom
    return Plan(legs.ends, rates[:, :width].copy(), length[:, :width].copy(), layout, most, events)
