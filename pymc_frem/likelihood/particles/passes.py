"""One run of the particle filter through a sequence, and the pilot that chooses how to take each step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_frem._workers import Seed, stop_if_abandoned
from pymc_frem.data.starts import Distribution, combinations
from pymc_frem.kernels.particles import filter_step
from pymc_frem.likelihood.bridges.pilot import handicap
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, find_routes, make_plan
from pymc_frem.likelihood.evaluation import Rows
from pymc_frem.likelihood.linear_noise import LinearNoise

_CANDIDATES = ((False, 1.0), (True, 1.0), (False, 0.75), (True, 0.75), (True, 0.5))  # guided, meeting time
_LISTED_STARTS = 20_000
_SURPRISE = 2.0  # standard deviations by which the next measurement must move a start before it is aimed at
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
        rates = linear_noise.kinetics.reaction_rates(values[: linear_noise.instruments.rates])
        endpoints = Endpoints(ends, linear_noise.sequences.duration, np.tile(rates, (len(ends), 1)))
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


def _start_choices(distribution: Distribution, hindsight: float) -> np.ndarray:
    """Rows of a species' first counts, their chances, and how often to try each.

    Where the next measurement suggests a start at `hindsight`, far from the law's mean, half of the tries go there.
    """
    kept, tried = distribution.bulk, distribution.chances
    if abs(hindsight - distribution.mean) > _SURPRISE * distribution.variance**0.5 > 0:
        aimed = distribution.tilted(hindsight)
        span = np.flatnonzero(kept | aimed.bulk)
        kept[span[0] : span[-1] + 1], tried = True, (distribution.chances + aimed.chances) / 2
    kept = kept & (distribution.chances > 1e-100)
    return np.array([distribution.counts, distribution.chances, tried])[:, kept]


class FilterPass:
    def __init__(self, aim: Proposals, *, derivatives: bool) -> None:
        kinetics, instruments = aim.linear_noise.kinetics, aim.linear_noise.instruments
        self.aim, self.sequences, self._seen = aim, aim.linear_noise.sequences, aim.linear_noise.sequences.seen
        self.parameters = len(aim.values) * derivatives
        noise = instruments.kinds, instruments.arguments(aim.values), instruments.slots
        self._model = (
            kinetics.forward,
            kinetics.reverse,
            aim.endpoints.rates[0].copy(),
            kinetics.slots,
            *noise,
            self.parameters,
        )

    def begin(self, piece: int, size: int, seed: Seed) -> tuple[float, Cloud]:
        """The log-probability of what was measured at the start, and the cloud given that."""
        logp, distributions = self.sequences.start_given_opening(piece, self.aim.values)
        hindsight = self.aim.endpoints.ends[self.sequences.first[piece], 0]
        choices = [
            _start_choices(distribution, mean) for distribution, mean in zip(distributions, hindsight, strict=True)
        ]
        sizes = [choice.shape[1] for choice in choices]
        if listed := np.prod(sizes, dtype=float) <= _LISTED_STARTS:
            picks = combinations(sizes)
        else:
            generator = seed.child("start").generator()
            picks = np.array([generator.choice(len(tried), size, p=tried / tried.sum()) for _, _, tried in choices])
        counts, chances, tried = np.stack([choice[:, pick] for choice, pick in zip(choices, picks, strict=True)], -1)
        states, favour = np.ascontiguousarray(counts), (tried / chances).prod(axis=1)
        chance = chances.prod(axis=1) if listed else 1.0 / (favour * size)
        parameters, reactions = self.parameters, self.aim.endpoints.rates.shape[1]
        history = np.zeros(
            (len(states), (reactions + 2 * parameters + parameters * (parameters + 1) // 2) * (parameters > 0))
        )
        if parameters and not np.isnan(opening := self.sequences.opening[piece]).all():
            _, score, information = self.aim.linear_noise.instruments.measure(self.aim.values, opening, states)
            history[:, :parameters], history[:, parameters + reactions :][:, :parameters] = score, information
        return logp + np.log(chance.sum()), Cloud(states, chance / chance.sum(), history, favour)

    def step(self, plan: Plan, k: int, cloud: Cloud, size: int, key: np.uint64, report: np.ndarray) -> tuple:
        """The next cloud, and the three arrays for tracing back."""
        found = filter_step.step(
            *self._model, self._seen[k], plan.rates[k], plan.length[k], plan.layout[k], plan.most[k],
            self.aim.shapes[k], key, size, *cloud, report,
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
