"""How each interval's half paths are drawn: at which rates, and where they meet.

Halves drawn at the network's own rates seldom meet if the interval is unlikely. So `find_routes` finds its most likely
route on a grid of slices of time, with the tilt of the rates that makes that route typical. `make_plan` turns a route
and a `Style` into segments of constant rates to simulate. The weights correct for any such choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._rows import Rows
from pymc_frem.kernels.bridges import guide
from pymc_frem.likelihood.bridges.counted import expected_firings
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.coefficients import Coefficients

_PATH_COST = 3.0  # the time to start and join a path
_SEGMENT_COST = 3.0  # and to change its rates, in events
_COUNTED_PATH, _COUNTED_EVENT = 40.0, 8.0  # the same for a counted bridge and for each event, as it has no lanes
_COUNTED = 2  # in place of whether the reverse half is balanced
_LEAST_FIRINGS = 0.3  # in an interval, to which a reaction may be held down
_FEWEST_SLICES, _MOST_SLICES = 8, 64  # of a route; it only steers, so a finer one would not repay its cost
_CAP_FACTOR, _CAP_MARGIN = 8.0, 100.0  # the cap on events is far above a bridge's, so that only explosions meet it
_MOST_EXCESS = 1.5  # a proposal's firings over the route's, at most, where the reaction is enabled
_LARGEST_BALANCED = 1e9  # a count past which log factorials lose their decimals


@dataclass(frozen=True)
class Endpoints(Rows):
    """Intervals to be bridged, and the rates at which to aim."""

    ends: np.ndarray  # (u, 2, species)
    coefficients: Coefficients

    def take(self, rows: np.ndarray) -> "Endpoints":
        return Endpoints(self.ends[rows], self.coefficients.take(rows))

    @property
    def duration(self) -> np.ndarray:
        return self.coefficients.duration

    @property
    def rates(self) -> np.ndarray:
        """The mean rates (u, reactions), for which a route is found."""
        return self.coefficients.rates


@dataclass(frozen=True)
class Style(Rows):
    """The choices behind each interval's proposal, among which a pilot picks."""

    guided: np.ndarray  # follow the most likely route, not the network's own rates
    balanced: np.ndarray  # run the reverse half by `Kinetics.balanced`
    meeting: np.ndarray  # t*, as a fraction of the interval
    headroom: np.ndarray  # a factor on the cap on events
    counted: np.ndarray  # no halves meet: the firings are counted out to reach the end (see `counted`)

    @classmethod
    def uniform(cls, count: int, guided: bool, balanced: bool, meeting: float, counted: bool = False) -> "Style":
        given = guided, balanced, float(meeting), 1.0, counted
        return cls(*(np.full(count, choice) for choice in given))


@dataclass(frozen=True)
class Routes(Rows):
    """Each interval's most likely route, in up to K slices of time. See `kernels.bridges.guide.routes`."""

    slices: np.ndarray
    middle: np.ndarray
    exposure: np.ndarray
    tilt: np.ndarray
    rates: np.ndarray  # (u, reactions), with 0 for a reaction that no bridge holds
    enabled: np.ndarray  # (u, 3, K, reactions) the exposure if the reaction can fire: forward, reverse and balanced


@dataclass(frozen=True)
class Plan(Rows):
    """Each interval's segments of constant rates, ready to simulate. See `kernels.bridges.banks.draw`."""

    ends: np.ndarray
    rates: np.ndarray
    length: np.ndarray
    layout: np.ndarray
    slices: np.ndarray
    inner: np.ndarray
    most: np.ndarray
    events: np.ndarray  # expected on one bridge

    @property
    def shooting(self) -> np.ndarray:
        """Which intervals have no reverse half, so that forward paths must hit the end."""
        return self.layout[:, 0] == self.layout[:, 1]

    @property
    def counted(self) -> np.ndarray:
        """Which intervals have counted bridges. Their second segment holds the counts' means in place of rates."""
        return self.layout[:, 2] == _COUNTED

    @property
    def overhead(self) -> np.ndarray:
        """The cost of one path in each direction, beyond its events."""
        halves = _PATH_COST * (2 - self.shooting) + _SEGMENT_COST * self.layout[:, 1]
        return np.where(
            self.counted, _COUNTED_PATH + _COUNTED_EVENT * self.events * 10 / (10 + self.rates.shape[2]), halves
        )

    @classmethod
    def stack(cls, parts: Sequence["Plan"]) -> "Plan":
        width = max(part.length.shape[1] for part in parts)
        return super().stack([part._widened(width) for part in parts])

    def _widened(self, width: int) -> "Plan":
        if width == self.length.shape[1]:
            return self
        more = (0, width - self.length.shape[1])
        rates = np.pad(self.rates, ((0, 0), more, (0, 0)))
        length = np.pad(self.length, ((0, 0), more))
        return replace(self, rates=rates, length=length, slices=np.pad(self.slices, ((0, 0), more)))


def usable(kinetics: Kinetics, endpoints: Endpoints) -> np.ndarray:
    """Mark the reactions (u, reactions) that a bridge may hold: not those that overshoot a one-way species."""
    change = endpoints.ends[:, 1] - endpoints.ends[:, 0]
    live = endpoints.rates > 0
    for _ in kinetics.lines:
        before = live
        for s, jump in enumerate(kinetics.jumps.T):
            one_way = ~(live @ (jump > 0) & live @ (jump < 0))
            live = live & ~(one_way[:, None] & (np.abs(jump) > np.abs(change[:, s, None])))
        if (live == before).all():
            break
    return live


def find_routes(kinetics: Kinetics, endpoints: Endpoints, wanted: np.ndarray | None = None) -> Routes:
    """Find each interval's most likely route at its rates. One that is not `wanted` gets only a rough exposure."""
    # Enough slices to follow the fastest relaxation, and more for large counts, whose clouds are relatively narrow.
    inner = endpoints.coefficients.mean_inner
    g, slope = kinetics.smooth_factors(endpoints.ends, inner[:, None])
    speed = np.abs(np.einsum("uejs,js,uj->ues", slope, kinetics.jumps, endpoints.rates)).max(axis=(1, 2))
    needed = speed * endpoints.duration * np.maximum(2.0, endpoints.ends.max(axis=(1, 2)) ** 0.25)
    slices = 4 * np.ceil(np.clip(np.nan_to_num(needed), _FEWEST_SLICES, _MOST_SLICES) / 4).astype(np.int64)
    if wanted is not None and not wanted.all():
        count, reactions = endpoints.rates.shape
        width = slices.max()
        exposure = np.zeros((count, width, reactions))
        exposure[:, 0] = g.mean(axis=1) * endpoints.duration[:, None]
        middle = np.ones((count, width, slope.shape[-1]))
        enabled = np.zeros((count, 3, width, reactions))
        rough = Routes(slices, middle, exposure, 0 * exposure, endpoints.rates, enabled)
        rows = np.flatnonzero(wanted)
        return rough.put(rows, _routes(kinetics, endpoints.take(rows), slices[rows], width)) if rows.size else rough
    return _routes(kinetics, endpoints, slices, slices.max())


def _routes(kinetics: Kinetics, endpoints: Endpoints, slices: np.ndarray, width: int) -> Routes:
    shape = len(endpoints), width
    reactions, species = kinetics.jumps.shape
    inner = endpoints.coefficients.mean_inner
    exposure, tilt = np.zeros((2, *shape, reactions))
    middle = np.ones((*shape, species))
    enabled = np.zeros((shape[0], 3, shape[1], reactions))
    jumps = kinetics.jumps
    guide.routes(
        kinetics.forward,
        jumps.astype(float),
        endpoints.ends,
        endpoints.duration,
        endpoints.rates,
        inner,
        slices,
        middle,
        exposure,
        tilt,
    )
    for array, neutral in ((middle, 1.0), (exposure, 0.0), (tilt, 0.0)):
        array[~np.isfinite(array)] = neutral
    sides = (
        (kinetics.forward, kinetics.reactants),
        (kinetics.reverse, kinetics.products),
        (kinetics.balanced, kinetics.products),
    )
    for k, (laws, needs) in enumerate(sides):
        guide.enabled_exposure(laws, inner, needs, middle, slices, endpoints.duration, enabled, k)
    return Routes(slices, middle, exposure, tilt, endpoints.rates * usable(kinetics, endpoints), enabled)


def make_plan(kinetics: Kinetics, endpoints: Endpoints, routes: Routes, style: Style) -> Plan:
    """Make each interval's plan, in its `style`."""
    if not (rows := np.flatnonzero(style.counted)).size:
        return _halves_plan(kinetics, endpoints, routes, style)
    intervals = endpoints.take(rows)
    none = np.zeros((len(rows), 2), np.int64)
    mean = expected_firings(kinetics, intervals.ends, intervals.coefficients)
    layout = np.tile([1, 1, _COUNTED], (len(rows), 1))
    rest = intervals.coefficients.inner, np.full(len(rows), np.inf), mean.sum(axis=1)
    counted = Plan(
        intervals.ends,
        np.stack([intervals.rates, mean], axis=1),
        np.outer(intervals.duration, [1.0, 0.0]),
        layout,
        none,
        *rest,
    )
    if len(rows) == len(endpoints):
        return counted
    return _halves_plan(kinetics, endpoints, routes, style).put(rows, counted)


def _halves_plan(kinetics: Kinetics, endpoints: Endpoints, routes: Routes, style: Style) -> Plan:
    """Turn the routes into segments to simulate."""
    count, slices, reactions = routes.tilt.shape
    untilted = routes.rates[:, None]
    steered = routes.rates[:, None] * np.exp(np.clip(routes.tilt, -50.0, 50.0))
    # A law that is off along the route has whatever tilt the other reactions leave, which says nothing about it.
    forward = np.where(style.guided[:, None, None] & (routes.enabled[:, 0] > 0), steered, untilted)
    balanced = style.balanced & (endpoints.ends.max(axis=(1, 2)) < _LARGEST_BALANCED)
    # The balanced laws carry a factor of about z^nu, which the rates take out again.
    shift = np.log(routes.middle + 0.1) @ (kinetics.jumps * kinetics.factorial).T
    backward = forward * np.exp(np.clip(-shift, -200.0, 200.0) * balanced[:, None, None])
    firings = routes.exposure * forward

    # At low counts the route's fractional states mislead. A proposal that never lets an enabled reaction wait, or never
    # lets it fire, misses whole kinds of bridge while its weights look even, so both are ruled out.
    fraction = 1.0 / routes.slices[:, None, None]
    elapsed = np.minimum((np.arange(slices)[:, None] + 0.5) * fraction, 1.0 - fraction / 2)
    enabled = routes.enabled + 1e-300
    behind = np.where(balanced[:, None, None], enabled[:, 2], enabled[:, 1])
    most = np.maximum((_MOST_EXCESS * firings + fraction / (1.0 - elapsed)) / enabled[:, 0], untilted)
    forward = np.clip(forward, np.minimum(untilted, _LEAST_FIRINGS * fraction / enabled[:, 0]), most)
    mirrored = np.where(balanced[:, None, None], untilted * enabled[:, 0] / behind, untilted)
    most = np.maximum((_MOST_EXCESS * firings + fraction / elapsed) / behind, untilted * ~balanced[:, None, None])
    backward = np.clip(backward, np.minimum(mirrored, _LEAST_FIRINGS * fraction / behind), most)

    firings = (firings + _LEAST_FIRINGS * fraction * 0.1) * (untilted > 0)
    rates = np.zeros((count, slices + 1, reactions))
    length = np.zeros((count, slices + 1))
    layout = np.zeros((count, 3), np.int64)
    guide.segments(
        np.stack([forward, backward], axis=1),
        firings,
        routes.slices,
        endpoints.duration,
        style.meeting,
        rates,
        length,
        layout,
    )
    layout[:, 2] = balanced
    width = layout[:, 1].max()
    events = np.einsum("ukj,ukj->u", routes.exposure, steered)
    cap = (_CAP_FACTOR * events + _CAP_MARGIN) * style.headroom
    return _in_slices(endpoints, rates[:, :width].copy(), length[:, :width].copy(), layout, cap, events)


def _in_slices(
    endpoints: Endpoints, rates: np.ndarray, length: np.ndarray, layout: np.ndarray, cap: np.ndarray, events: np.ndarray
) -> Plan:
    """Make a plan of segments that were meant for the mean rates. They are cut, to rise and fall with the true ones."""
    coefficients = endpoints.coefficients
    slices = np.zeros(length.shape, np.int64)
    if (count := coefficients.length.shape[1]) > 1:
        parent, slices = np.zeros((2, len(coefficients), length.shape[1] + count), np.int64)
        whole = length
        length = np.zeros(parent.shape)
        rows = np.arange(len(coefficients))[:, None]
        guide.cut(whole, layout, np.ascontiguousarray(coefficients.length), parent, slices, length)
        rates = rates[rows, parent] * (
            coefficients.value[rows, slices, : coefficients.reactions] / (coefficients.rates[:, None] + 1e-300)
        )
    return Plan(endpoints.ends, rates, length, layout, slices, coefficients.inner, cap, events)


def plain_plan(endpoints: Endpoints, meeting: float, most: np.ndarray) -> Plan:
    """Make the paper's plan: one segment each way, at the network's own rates."""
    length = np.outer(endpoints.duration, [meeting, 1.0 - meeting])
    layout = np.tile([1, 2, 0], (len(endpoints), 1))
    return _in_slices(endpoints, endpoints.rates[:, None].repeat(2, axis=1), length, layout, most, most / _CAP_FACTOR)


def event_caps(kinetics: Kinetics, endpoints: Endpoints) -> np.ndarray:
    """Return the most events that a half path of a plain plan may have."""
    return make_plan(
        kinetics, endpoints, find_routes(kinetics, endpoints), Style.uniform(len(endpoints), False, False, 0.5)
    ).most
