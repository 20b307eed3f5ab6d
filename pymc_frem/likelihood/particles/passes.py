"""One run of the particle filter through a sequence, and the pilot that chooses how to take each step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_frem._rows import Rows
from pymc_frem._workers import Seed, stop_if_abandoned
from pymc_frem.kernels.particles import filter_step
from pymc_frem.likelihood.bridges.pilot import handicap
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, find_routes, make_plan
from pymc_frem.likelihood.linear_noise import LinearNoise

_CANDIDATES = ((False, 1.0), (True, 1.0), (False, 0.75), (True, 0.75), (True, 0.5))  # guided, meeting time
_LISTED_STARTS = 20_000
MOST_PARTICLES = 2**19


class Cloud(NamedTuple):
    """See `kernels.particles.filter_step.step`."""

    states: np.ndarray
    chance: np.ndarray
    history: np.ndarray
    favour: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class Proposals:
    """Everything that a sweep needs at one point of the parameters."""

    linear_noise: LinearNoise
    values: np.ndarray
    endpoints: Endpoints
    routes: Routes
    shapes: np.ndarray

    @classmethod
    def at(cls, linear_noise: LinearNoise, values: np.ndarray) -> "Proposals":
        ends, spread = linear_noise.moments(values)
        rates = linear_noise.sequences.coefficients(values).rates
        endpoints = Endpoints(ends, linear_noise.sequences.duration, rates)
        # These ends are only means, so they rule no reaction out.
        routes = replace(find_routes(linear_noise.kinetics, endpoints), rates=endpoints.rates)
        return cls(linear_noise, values, endpoints, routes, linear_noise.end_shapes(ends[:, 1], spread))

    def plan(self, style: Style) -> Plan:
        plan = make_plan(self.linear_noise.kinetics, self.endpoints, self.routes, style)
        # Hidden counts stray far from their means, and the paths' events with them.
        events = np.maximum(plan.events, np.einsum("ukj,uj->u", self.routes.exposure, self.endpoints.rates))
        return replace(plan, events=events, most=(20.0 * events + 500.0) * style.headroom)


@dataclass(frozen=True)
class Steps(Rows):
    """What the kernel reports, a row for each step."""

    logp: np.ndarray
    concentration: np.ndarray
    events: np.ndarray
    cut_off: np.ndarray


class FilterPass:
    def __init__(self, aim: Proposals, *, derivatives: bool) -> None:
        self.aim, self.sequences = aim, aim.linear_noise.sequences
        self.parameters, self._seen = len(aim.values) * derivatives, self.sequences.seen
        kinetics, measurement = self.sequences.series.kinetics, self.sequences.series.measurement
        self._laws, self._coefficients = (kinetics.forward, kinetics.reverse), self.sequences.coefficients(aim.values)
        self._noise = measurement.kinds, measurement.arguments(aim.values), measurement.jacobian

    def begin(self, piece: int, size: int, seed: Seed) -> tuple[float, Cloud]:
        """The log-probability of what was measured at the start, and the cloud given that."""
        start, hindsight = self.sequences.starts[piece], self.aim.endpoints.ends[self.sequences.first[piece], 0]
        generator = seed.child("start").generator()
        logp, states, chance, favour = start.particles(self.aim.values, hindsight, _LISTED_STARTS, size, generator)
        parameters, reactions = self.parameters, self.aim.endpoints.rates.shape[1]
        width = reactions + 2 * parameters + parameters * (parameters + 1) // 2
        history = np.zeros((len(states), width * (parameters > 0)))
        if parameters and not np.isnan(start.opening).all():
            _, score, information = start.measurement.log_probability(self.aim.values, start.opening, states)
            history[:, :parameters], history[:, parameters + reactions :][:, :parameters] = score, information
        return logp, Cloud(states, chance, history, favour)

    def step(self, plan: Plan, k: int, cloud: Cloud, size: int, key: np.uint64, report: np.ndarray) -> tuple:
        """The next cloud, and the three arrays for tracing back."""
        found = filter_step.step(
            *self._laws, self._coefficients.rates[k], self._coefficients.jacobian[k], *self._noise, self.parameters,
            self._seen[k], plan.rates[k], plan.length[k], plan.layout[k], plan.most[k], self.aim.shapes[k], key, size,
            *cloud, report,
        )  # fmt: skip
        if report[2] < 0:
            self.aim.linear_noise.kinetics.refuse_state(found[0][0])
        return Cloud(*found[:3]), found[3:]

    def run(self, plan: Plan, piece: int, sizes: np.ndarray, seed: Seed) -> tuple[np.ndarray, Cloud]:
        """The reports (steps, 4) of a run with `sizes` (steps,) particles, and the last cloud."""
        steps, counts = self.sequences.steps(piece), sizes.tolist()
        reports = np.tile([-np.inf, np.inf, 0.0, 0.0], (len(steps), 1))
        opening, cloud = self.begin(piece, counts[0], seed)
        for k, size, key, report in zip(steps, counts, seed.keys(len(steps)), reports, strict=True):
            stop_if_abandoned()
            cloud = self.step(plan, k, cloud, size, key, report)[0]
            if report[0] == -np.inf:
                break
        reports[0, 0] += opening
        return reports, cloud


def styles_for(steps: int, meeting: float | None, headroom: np.ndarray) -> list[Style]:
    """With `meeting` at 1, only the bootstrap filter."""
    choices = dict.fromkeys((guided and meeting != 1, meeting or time) for guided, time in _CANDIDATES)
    return [replace(Style.uniform(steps, guided, False, time), headroom=headroom) for guided, time in choices]


def pilot(
    aim: Proposals, styles: list[Style], pieces: np.ndarray, size: int, allowance: float, seed: Seed
) -> np.ndarray:
    """Try every style at every step of `pieces`, going on from the best, with more particles where all do badly.

    Returns for each of those steps: the best style, its variance and work for one particle, and the events and work
    spent. Where no particle got through, the variance is inf, and after that step 0.
    """
    filter_pass, plans = FilterPass(aim, derivatives=False), [aim.plan(style) for style in styles]
    caution = np.array(
        [np.where(style.guided, 1.2 * handicap(aim.linear_noise.kinetics, aim.routes), 1.0) for style in styles]
    )
    overhead, found = np.array([plan.overhead for plan in plans]), []
    for piece in pieces.tolist():
        cloud, lost = filter_pass.begin(piece, size, seed.child(piece))[1], False
        for k in filter_pass.sequences.steps(piece):
            row, count = np.array([0.0, 0.0, plans[0].events[k] + overhead[0, k], 0.0, 0.0]), size
            found.append(row)
            while not lost:
                stop_if_abandoned()
                reports, keys = np.zeros((len(plans), 4)), seed.child(piece, k, count).keys(len(plans))
                clouds = [
                    filter_pass.step(plan, k, cloud, count, key, report)[0]
                    for plan, key, report in zip(plans, keys, reports, strict=True)
                ]
                tried = Steps(*reports.T)
                work = tried.events + count * overhead[:, k]
                row[3:] += tried.events.sum(), work.sum()
                allowance -= work.sum()
                # A run that is clearly below another has yet to meet its heavy weights.
                error = np.minimum(tried.concentration, 4.0)
                sure = np.where(error < 0.2, tried.logp - 2 * np.sqrt(error), -np.inf).max()
                short = np.maximum(sure - np.where(tried.logp > -np.inf, tried.logp, np.inf), 0.0)
                best = int(((tried.concentration + 10 * short**2) * work * caution[:, k]).argmin())
                row[:3] = best, tried.concentration[best] * count, work[best] / count
                if tried.concentration[best] < 0.1 or 4 * count > MOST_PARTICLES or 4 * work.sum() > allowance:
                    cloud, lost = clouds[best], tried.logp[best] == -np.inf
                    break
                count *= 4
    return np.array(found)
