"""One run of the particle filter through a sequence, and the pilot that chooses how to take each step.

A step is one interval. It is taken either as in the bootstrap filter (Gordon, Salmond and Smith 1993), or by joining
forward particles to reverse paths from end states that fit the measurement, which is far better when the measurement is
precise. `kernels.particles.filter_step` does the work.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._interrupts import halt_flag, stop_if_abandoned
from pymc_frem._rows import Rows
from pymc_frem._workers import Seed
from pymc_frem.data.measurement import Slopes
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.kernels.particles import filter_step
from pymc_frem.likelihood.bridges.pilot import handicap
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, find_routes, make_plan
from pymc_frem.likelihood.linear_noise import LinearNoise

_CANDIDATES = ((False, 1.0), (True, 1.0), (False, 0.75), (True, 0.75), (True, 0.5))  # guided, meeting time
_LISTED_STARTS = 20_000  # first states up to which all are listed; more are sampled
MOST_PARTICLES = 2**19  # in one step, for the sake of memory and of Ctrl-C
_CAP_FACTOR, _CAP_MARGIN = 20.0, 500.0  # for the cap on events; wider than a bridge's, whose ends are known
_GUIDE_CAUTION = 1.2  # a further handicap, as a route between means is less sure than one between states
_WITH_TALLIES = 3.0  # how many times longer a particle takes if a law has an unknown inside it
_CREDIBLE_VARIANCE = 0.2  # of logp, below which a run may show that others are too low
_SHORTFALL_PENALTY = 10  # the weight of a run's squared shortfall beside its variance
_ENOUGH_VARIANCE = 0.1  # of logp, below which a step's verdict counts: an effective size of 10


class Cloud(NamedTuple):
    """The filter's distribution at one row, as distinct states. See `kernels.particles.filter_step.step`."""

    states: np.ndarray
    chance: np.ndarray
    history: np.ndarray
    favour: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class Proposals:
    """Everything that a run of the filter needs at one point of the parameters."""

    linear_noise: LinearNoise
    values: np.ndarray
    endpoints: Endpoints
    routes: Routes
    shapes: np.ndarray

    @classmethod
    def at(cls, linear_noise: LinearNoise, values: np.ndarray) -> "Proposals":
        """Build the proposals from the linear noise approximation at `values`."""
        ends, spread = linear_noise.moments(values)
        endpoints = Endpoints(np.maximum(ends, 0.0), linear_noise.sequences.intervals.coefficients(values, 2))
        # These ends are only means, so they rule no reaction out.
        routes = replace(find_routes(linear_noise.kinetics, endpoints), rates=endpoints.rates)
        return cls(linear_noise, values, endpoints, routes, linear_noise.end_shapes(ends[:, 1], spread))

    @cached_property
    def coupled(self) -> bool:
        """Whether a history must hold the coupling and the residual."""
        series = self.linear_noise.sequences.series
        return not series.parameters.simple or bool(series.parameters.is_shape.any()) or series.start_varies

    @cached_property
    def beginnings(self) -> dict[tuple[int, int], tuple[float, Cloud]]:
        """The first clouds that all runs share, by piece and number of derivatives."""
        return {}

    def as_sums(self, slopes: Slopes) -> np.ndarray:
        """Lay out the derivatives of a measurement or a start as the sums of a history."""
        lower = np.tril_indices(len(self.values))
        size = len(self.values)
        more = [(slopes.fisher * (1 - np.eye(size)))[:, *lower], slopes.residual[:, *lower]] if self.coupled else []
        none = np.zeros((len(slopes.score), self.endpoints.rates.shape[1]))
        return np.hstack([slopes.score, none, np.diagonal(slopes.fisher, axis1=1, axis2=2), *more])

    @cached_property
    def _noise_loadings(self) -> dict[int, np.ndarray]:
        return {}

    def noise_loading(self, row: int) -> np.ndarray:
        """Return how the `raw_slopes` of a row's noise add to those sums."""
        series = self.linear_noise.sequences.series
        if (key := row if series.measurement.reads.any() else 0) not in self._noise_loadings:
            measurement = series.measurement_at(row)
            units = np.eye(measurement.raw_width)
            self._noise_loadings[key] = self.as_sums(measurement.slopes(self.values, units))
        return self._noise_loadings[key]

    @cached_property
    def loading(self) -> np.ndarray:
        """How each row of a path's record adds to the sums of its history, as (steps, rows, sums).

        Those are the score, the predicted firings and the information, and for general laws the lower triangles of the
        coupling and the residual.
        """
        coefficients = self.endpoints.coefficients
        steps, slices = coefficients.length.shape
        lower = np.tril_indices(len(self.values))
        rows = 2 * len(coefficients.channels.owner)
        arrays: dict[str, Any] = {
            name: a.reshape(steps * slices, 1, *a.shape[2:]) for name, a in coefficients.arrays().items()
        }
        apart = replace(coefficients, **arrays)
        by_row = []
        for unit in np.eye(rows):
            sums = apart.sums(np.tile(unit, (len(apart), 1)))
            more = [] if not self.coupled else [sums.coupling[:, *lower], sums.residual[:, *lower]]
            by_row.append(np.hstack([sums.score, sums.expected, sums.complete, *more]))
        return np.stack(by_row, axis=1).reshape(steps, slices * rows, -1)

    @property
    def events(self) -> np.ndarray:
        """The events that a path at the network's own rates takes in each step."""
        return np.einsum("ukj,uj->u", self.routes.exposure, self.endpoints.rates)

    def work(self, events: Any, overhead: Any, longest: Any = 0.0) -> Any:
        """Return the work of particles that take so many `events`, and this `overhead` to start and to join.

        Where a hidden count runs away in a few paths, all lanes wait for the `longest`.
        """
        kinetics = self.linear_noise.kinetics
        plain = np.maximum(events + overhead, WIDTH * longest)
        return plain * (_WITH_TALLIES if kinetics.channels > len(kinetics.lines) else 1.0)

    def plan(self, style: Style) -> Plan:
        """Make the segments to simulate at each step, in its `style`."""
        kinetics = self.linear_noise.kinetics
        if kinetics.floor.any() or kinetics.jumps.dtype == float:  # end states are proposed among counts only
            style = replace(style, guided=np.zeros_like(style.guided), meeting=np.ones_like(style.meeting))
        plan = make_plan(kinetics, self.endpoints, self.routes, style)
        # Hidden counts stray far from their means, and the paths' events with them.
        events = np.maximum(plan.events, self.events)
        return replace(plan, events=events, most=(_CAP_FACTOR * events + _CAP_MARGIN) * style.headroom)


@dataclass(frozen=True)
class StepReports(Rows):
    """What the kernel reports, a row for each step."""

    logp: np.ndarray
    concentration: np.ndarray
    events: np.ndarray
    cut_off: np.ndarray
    longest: np.ndarray


class FilterPass:
    """The filter at one point of the parameters. With `derivatives`, clouds keep the score and information too."""

    def __init__(self, proposals: Proposals, *, derivatives: bool) -> None:
        self.proposals = proposals
        self.sequences = proposals.linear_noise.sequences
        self.parameters = len(proposals.values) * derivatives
        self._seen = self.sequences.intervals.seen
        kinetics = self.sequences.series.kinetics
        self._laws = kinetics.forward, kinetics.reverse
        self._weighting = proposals.endpoints.coefficients.weighting
        self.intervals = self.sequences.intervals
        self._loading = proposals.loading if derivatives else np.empty((*self._weighting.shape, 0))
        self._arguments = self.intervals.measurement.arguments(proposals.values)

    def begin(self, piece: int, size: int, seed: Seed) -> tuple[float, Cloud]:
        """Return the log-probability of what was measured at a piece's start, and the cloud given that."""
        if not self.sequences.series.source._stationary:
            return self._begin(piece, size, seed)
        # A stationary start is listed, not drawn, and costs far more than a run does.
        if (key := (piece, self.parameters)) not in (known := self.proposals.beginnings):
            known[key] = self._begin(piece, size, seed)
        logp, cloud = known[key]
        return logp, Cloud(*(array.copy() for array in cloud))

    def _begin(self, piece: int, size: int, seed: Seed) -> tuple[float, Cloud]:
        start = self.sequences.starts[piece]
        hindsight = self.proposals.endpoints.ends[self.sequences.first[piece], 0]
        generator = seed.child("start").generator()
        logp, states, chance, favour = start.particles(
            self.proposals.values, hindsight, _LISTED_STARTS, size, generator
        )
        parameters = self.parameters
        width = self._loading.shape[2] + parameters * (parameters + 1) // 2
        history = np.zeros((len(states), width * (parameters > 0)))
        if parameters and start.varying is not None:
            sums = self.proposals.as_sums(start.terms(self.proposals.values, states, 2)[1])
            history[:, : sums.shape[1]] = sums
        return logp, self._measured(Cloud(states, chance, history, favour), start.opening, self.sequences.heads[piece])

    def _measured(self, cloud: Cloud, seen: np.ndarray, row: int) -> Cloud:
        """Add to the histories what the noise of a row says of its parameters."""
        series = self.sequences.series
        if series.measurement.reads_counts:
            series.measurement_at(row).refuse_invalid(self.proposals.values, seen, cloud.states)
        if self.parameters and series.measurement.columns.size and len(cloud.states):
            measurement = series.measurement_at(row)
            raw = measurement.raw_slopes(self.proposals.values, seen, cloud.states, (cloud.chance > 0).astype(float))
            cloud.history[:, : self._loading.shape[2]] += raw @ self.proposals.noise_loading(row)
        return cloud

    def step(self, plan: Plan, k: int, cloud: Cloud, size: int, key: np.uint64, report: np.ndarray) -> tuple:
        """Take step `k` and fill in its `report`. Return the next cloud, and the three arrays for tracing back."""
        cloud = cloud._replace(states=self.intervals.entered(k, cloud.states))
        noise = self.intervals.measurement.kinds, self._arguments[k % len(self._arguments)]
        arrays = filter_step.step(
            *self._laws, plan.inner[k], self._weighting[k], self._loading[k], *noise, self.parameters,
            self._seen[k], plan.rates[k], plan.length[k], plan.layout[k], plan.slices[k], plan.most[k],
            self.proposals.shapes[k], key, size, *cloud, report, halt_flag(),
        )  # fmt: skip
        if report[2] < 0:
            self.proposals.linear_noise.kinetics.refuse_state(arrays[0][0], inner=plan.inner[k])
        return self._measured(Cloud(*arrays[:3]), self._seen[k], self.sequences.rows[k]), arrays[3:]

    def run(self, plan: Plan, piece: int, sizes: np.ndarray, seed: Seed) -> tuple[np.ndarray, Cloud]:
        """Filter a piece with `sizes` (steps,) particles. Return the reports (steps, REPORTED) and the last cloud."""
        steps = self.sequences.steps(piece)
        counts = sizes.tolist()
        reports = np.tile([-np.inf, np.inf, 0.0, 0.0, 0.0], (len(steps), 1))
        opening, cloud = self.begin(piece, counts[0], seed)
        for k, size, key, report in zip(steps, counts, seed.keys(len(steps)), reports, strict=True):
            stop_if_abandoned()
            cloud = self.step(plan, k, cloud, size, key, report)[0]
            if report[0] == -np.inf:
                break
        reports[0, 0] += opening
        return reports, cloud


def styles_for(steps: int, meeting: float | None, headroom: np.ndarray) -> list[Style]:
    """List the styles that a pilot tries. With `meeting` at 1 there is only the bootstrap filter."""
    choices = dict.fromkeys((guided and meeting != 1, meeting or time) for guided, time in _CANDIDATES)
    return [replace(Style.uniform(steps, guided, False, time), headroom=headroom) for guided, time in choices]


def pilot(
    proposals: Proposals, styles: list[Style], pieces: np.ndarray, size: int, allowance: float, seed: Seed
) -> np.ndarray:
    """Try every style at every step of `pieces`, going on from the best, with more particles where all do badly.

    Returns for each of those steps: the best style, its variance and work for one particle, and the events and work
    spent. Where no particle got through, the variance is inf, and after that step 0.
    """
    filter_pass = FilterPass(proposals, derivatives=False)
    plans = [proposals.plan(style) for style in styles]
    caution = np.array(
        [
            np.where(style.guided, _GUIDE_CAUTION * handicap(proposals.linear_noise.kinetics, proposals.routes), 1.0)
            for style in styles
        ]
    )
    overhead = np.array([plan.overhead for plan in plans])
    verdicts = []
    for piece in pieces.tolist():
        cloud = filter_pass.begin(piece, size, seed.child(piece))[1]
        lost = False
        for k in filter_pass.sequences.steps(piece):
            row = np.array([0.0, 0.0, proposals.work(plans[0].events[k], overhead[0, k]), 0.0, 0.0])
            count = size
            verdicts.append(row)
            while not lost:
                stop_if_abandoned()
                reports = np.zeros((len(plans), filter_step.REPORTED))
                keys = seed.child(piece, k, count).keys(len(plans))
                clouds = [
                    filter_pass.step(plan, k, cloud, count, key, report)[0]
                    for plan, key, report in zip(plans, keys, reports, strict=True)
                ]
                tried = StepReports(*reports.T)
                work = proposals.work(tried.events, count * overhead[:, k], tried.longest)
                row[3:] += tried.events.sum(), work.sum()
                allowance -= work.sum()
                # A run that is clearly below another has yet to meet its heavy weights.
                error = np.minimum(tried.concentration, 4.0)
                sure = np.where(error < _CREDIBLE_VARIANCE, tried.logp - 2 * np.sqrt(error), -np.inf).max()
                short = np.maximum(sure - np.where(tried.logp > -np.inf, tried.logp, np.inf), 0.0)
                best = int(((tried.concentration + _SHORTFALL_PENALTY * short**2) * work * caution[:, k]).argmin())
                row[:3] = best, tried.concentration[best] * count, work[best] / count
                if (
                    tried.concentration[best] < _ENOUGH_VARIANCE
                    or 4 * count > MOST_PARTICLES
                    or 4 * work.sum() > allowance
                ):
                    cloud = clouds[best]
                    lost = tried.logp[best] == -np.inf
                    break
                count *= 4
    return np.array(verdicts)
