"""A model as the leaping kernels take it: with its noises, its fixed step, and the steps whose times are unknown."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem._interrupts import halt_flag
from pymc_frem._rows import ranks
from pymc_frem.kernels.lanes import WIDTH
from pymc_frem.kernels.leaps import filtering
from pymc_frem.kernels.leaps.filtering import NOTHING, Kept, Route, Seen
from pymc_frem.kernels.leaps.moves import CHANGE, FEW_EVENTS, FLOW, STEP, Dynamics
from pymc_frem.network.changes import NO_CHANGE
from pymc_frem.network.environment import at_rest
from pymc_frem.network.expression import evaluate, fold, names
from pymc_frem.network.kinetics import Kinetics, Measure
from pymc_frem.network.laws.onsets import Onset, replaced
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import NO_KNOTS, Schedule, Timing
from pymc_frem.network.laws.separation import separate
from pymc_frem.network.printing import as_text
from pymc_frem.network.reactions import Reaction

_DUST = 1e-9  # of a fixed step, by which a time may miss its grid


class Legs(NamedTuple):
    """Stretches of time, each with steady covariates. A change at a known time is a leg that takes no time."""

    start: np.ndarray
    end: np.ndarray
    covariates: np.ndarray
    change: np.ndarray
    between: np.ndarray  # (2, legs) the times of the rows around each, which a fixed step divides equally
    afresh: np.ndarray  # (legs, species) the measures that are set back on entering


class Slices(NamedTuple):
    """The legs' slices of time end to end, with one in each row of the `schedule`."""

    leg: np.ndarray
    start: np.ndarray
    schedule: Schedule

    def take(self, rows: np.ndarray) -> "Slices":
        return Slices(self.leg[rows], self.start[rows], self.schedule.take(rows))


class Precision(NamedTuple):
    """The share by which a count may turn over in a step, and the events in one up to which they are taken singly."""

    fineness: float
    few: float = FEW_EVENTS


@dataclass(frozen=True, eq=False)
class Leaper:
    """What moves blocks of particles. Its `parameters` may go on beyond the network's, with those of the noise.

    A state holds the species, then the Brownian motions, and then with `tallies` how often each reaction has fired.
    """

    kinetics: Kinetics
    parameters: Parameters
    tallies: bool = False

    @cached_property
    def _onsets(self) -> list[Onset]:
        declared = self.parameters.declared
        laws = [fold(r.propensity, self.kinetics._constants) for r in self.parameters.reactions if r.change is None]
        steps = Timing(laws, declared.time, list(declared.covariates)).blurred
        return [Onset.of(step, str(declared.time), self.kinetics.species, self.parameters.names) for step in steps]

    def _rewritten(self, reaction: Reaction) -> Reaction:
        """Let a Brownian motion be a part of the state, and each onset a covariate of the slices."""
        noises = self.parameters.declared.noises
        whole = reaction.propensity if reaction.noisy is None else reaction.noisy
        law = fold(at_rest(whole, [noise for noise in noises if noise.is_white]), self.kinetics._constants)
        law = replaced(law, {onset.comparison: as_text(onset.comparison) for onset in self._onsets})
        coefficient, factor, inner = separate(law, {*self.kinetics.species, *(noise.name for noise in noises)}, ())
        return replace(reaction, propensity=law, coefficient=coefficient, factor=factor, inner=inner)

    @cached_property
    def _compiled(self) -> tuple[Kinetics, Parameters]:
        kinetics = self.kinetics
        declared = self.parameters.declared
        reactions = [self._rewritten(reaction) for reaction in self.parameters.reactions]
        still = np.zeros(len(reactions))
        further = [Measure(name, {}, still, False, True) for name in declared.walks]
        if self.tallies:
            further += [Measure(f"fired {j}", {}, row, False, False) for j, row in enumerate(np.eye(len(reactions)))]
        covariates = declared.covariates | {as_text(onset.comparison): () for onset in self._onsets}
        whole = Kinetics(reactions, kinetics.species[: kinetics.counted], {}, [*kinetics.measures, *further])
        return whole, Parameters(reactions, {}, replace(declared, covariates=covariates))

    @cached_property
    def dynamics(self) -> Dynamics:
        whole = self._compiled[0]
        noises = self.parameters.declared.noises
        uses = whole.jumps[:, : whole.counted] < 0
        source = np.array([row.argmax() if row.any() else -1 for row in uses], np.int64)
        paced = sorted(
            {s for j in np.flatnonzero(whole.lasting).tolist() for s in whole.inputs(j) if s < whole.counted}
        )
        white = np.full(len(source), -1)
        for k, noise in enumerate(noises):
            white[[noise.is_white and noise.name in set(names(r.noisy or 0.0)) for r in self.parameters.reactions]] = k
        walk = np.array([-1 if noise.is_white else whole.species.index(noise.name) for noise in noises], np.int64)
        order = np.argsort(source, kind="stable")
        laws = whole.forward
        return Dynamics(laws, len(whole.species), whole.counted, np.array(paced, np.int64), source, order, white, walk)

    def slices(self, legs: Legs, knots: np.ndarray = NO_KNOTS) -> Slices:
        """Cut the legs, as far as that does not depend on the parameters. The `knots` are for smooth laws."""
        lasting = np.flatnonzero(legs.end > legs.start)
        step = self.parameters.declared.step
        leg, start, length, time = (
            self._flowing(legs, lasting, knots) if step is None else _on_grid(legs, lasting, step)
        )
        by_chance = [j for j, change in self.parameters.changes.items() if not change.by_number]
        changes = np.flatnonzero(np.isin(legs.change, by_chance))
        leg = np.append(leg, changes)
        time = np.vstack([time, legs.start[changes, None].repeat(time.shape[1], axis=1)])
        length = np.append(length, np.ones(len(changes)))
        schedule = Schedule(length[:, None], time[:, None], legs.covariates[leg], legs.change[leg])
        return Slices(leg, np.append(start, legs.start[changes]), schedule).take(np.argsort(leg, kind="stable"))

    def _flowing(self, legs: Legs, lasting: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the leg, the start and the length of each slice, and the times at which its laws are read."""
        if not lasting.size:
            return lasting, np.empty(0), np.empty(0), np.empty((0, 1))
        declared = self.parameters.declared
        laws = [law for j, law in enumerate(self._compiled[1].laws) if j not in self.parameters.changes]
        timing = Timing(laws, declared.time, list(declared.covariates))
        timing.shaping = self.parameters.timing.shaping  # by which the knots are grouped
        start = legs.start[lasting]
        duration = legs.end[lasting] - start
        schedule = timing.schedule(start, duration, legs.covariates[lasting], knots if timing.smooth else NO_KNOTS)
        starts = start[:, None] + schedule.length.cumsum(axis=1) - schedule.length
        used = schedule.length > 0
        return lasting[np.nonzero(used)[0]], starts[used], schedule.length[used], schedule.time[used]

    def _context(self, slices: Slices, given: dict[str, float]) -> dict[str, np.ndarray | float]:
        """Give the names their values where each slice reads its laws."""
        declared = self.parameters.declared
        time = slices.start + slices.schedule.length[:, 0] / 2 * (declared.step is None)
        return {
            **given,
            **dict(zip(declared.covariates, slices.schedule.covariates.T, strict=True)),
            declared.time or "": time,
        }

    def _with_onsets(self, slices: Slices, given: dict[str, float]) -> Slices:
        """Cut the slices in which an onset falls, and say for each slice which side of them it is on."""
        for onset in self._onsets if self.parameters.declared.step is None else ():
            length = slices.schedule.length[:, 0]
            before = length / 2 + onset.offsets(self._context(slices, given))
            cut = np.flatnonzero((before > 0) & (before < length) & (slices.schedule.change == NO_CHANGE))
            slices = slices.take(np.insert(np.arange(len(length)), cut, cut))
            earlier = cut + np.arange(len(cut))
            slices.schedule.length[earlier, 0] = before[cut]
            slices.schedule.length[earlier + 1, 0] -= before[cut]
            slices.start[earlier + 1] += before[cut]
        context = self._context(slices, given)
        sides = [evaluate(onset.comparison, context) for onset in self._onsets]
        covariates = np.column_stack([slices.schedule.covariates, *sides])
        return slices._replace(schedule=replace(slices.schedule, covariates=covariates))

    def route(self, legs: Legs, slices: Slices, numbers: np.ndarray) -> Route:
        """Work out the `slices` of some `legs` at the parameters' `numbers`, on the user's scale."""
        kinetics = self.kinetics
        laws = self._compiled[1]
        given = dict(zip(self.parameters.names, numbers.tolist(), strict=True))
        slices = self._with_onsets(slices, given) if self._onsets else slices
        schedule = slices.schedule
        numbers = numbers[: len(laws)]
        with np.errstate(all="ignore"):
            sizes = np.array([evaluate(noise.sd, given) for noise in laws.declared.noises], float)
        if (bad := ~((sizes >= 0) & (sizes < 1e100))).any():
            raise InvalidLaw(f"The size of `{laws.declared.noises[bad.argmax()].line}` is {sizes[bad][0]:g}.")
        c = np.hstack([laws.at_numbers(numbers, schedule)[:, 0], np.broadcast_to(sizes, (len(schedule), len(sizes)))])
        kind = np.where(schedule.change != NO_CHANGE, CHANGE, FLOW if laws.declared.step is None else STEP)
        amount = np.zeros(len(legs.start))
        for j in (j for j, change in laws.changes.items() if change.by_number):
            own = np.flatnonzero(legs.change == j)
            covariates = np.pad(legs.covariates[own], ((0, 0), (0, len(self._onsets))))
            instants = Schedule(np.ones((len(own), 1)), legs.start[own, None, None], covariates)
            amount[own] = laws.firings(j, numbers, instants)
        first = np.searchsorted(slices.leg, np.arange(len(legs.start) + 1))
        entries = np.ascontiguousarray(legs.afresh), kinetics.restart, legs.change.astype(np.int64), amount
        sides = kinetics.reactants.astype(float), self._compiled[0].jumps.astype(float)
        return Route(first, kind, schedule.length[:, 0].copy(), np.ascontiguousarray(c), *entries, *sides)

    def run(
        self,
        route: Route,
        seen: Seen,
        legs: range,
        starts: np.ndarray,
        stream: tuple[np.uint64, int],
        precision: Precision,
        most: float,
        found: np.ndarray,
        kept: Kept = NOTHING,
    ) -> float:
        """Filter particles from their `starts` (n, species), and return the work. See `filtering.run` for the rest."""
        model = self.dynamics
        blocks = -(-len(starts) // WIDTH)
        states = np.zeros((blocks, model.d, WIDTH))
        states[:, : starts.shape[1]] = np.resize(starts, (blocks, WIDTH, starts.shape[1])).swapaxes(1, 2)
        status, at, work = filtering.run(
            model,
            route,
            seen,
            legs.start,
            legs.stop,
            states,
            *stream,
            *precision,
            float(most),
            halt_flag(),
            found,
            kept,
        )
        whole = self._compiled[0]
        if status == filtering.OVER_BUDGET:
            reached = whole.describe(states[0, :, states[0].sum(axis=0).argmax()])
            raise InvalidLaw(
                f"A path took more work than {most:.3g} events, and had reached {reached}. The network may explode at "
                "these rates. Check them and their time unit."
            )
        if status == filtering.NOT_VALID:
            inner = route.c[None, at, len(whole.lines) : route.c.shape[1] - len(model.walk)]
            g = whole.factors(states[0].T, inner)
            whole.refuse_state(states[0, :, ((g >= 0) & (g < np.inf)).all(axis=1).argmin()], inner=inner)
        return work


# Making one compiles the laws, and some callers come back path after path.
leaper_for = lru_cache(maxsize=4)(Leaper)


def steps_within(gaps: np.ndarray, step: float) -> np.ndarray:
    """Return the number of equal steps into which a model's fixed `step` divides the `gaps` between rows."""
    return np.maximum(np.ceil(gaps / step - _DUST), 1)


def _on_grid(legs: Legs, lasting: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Do as `Leaper._flowing` for a fixed step. A step belongs to the leg in which it starts."""
    low, high = legs.between[:, lasting]
    length = (high - low) / steps_within(high - low, step)
    first, stop = (np.ceil((time[lasting] - low) / length - _DUST) for time in (legs.start, legs.end))
    if (stop - first).sum() > _limits.FIXED_STEPS:
        raise ModelError(
            f"With `step: {step:g}` these times need more than {_limits.FIXED_STEPS:,} steps. Check its unit."
        )
    counts = (stop - first).astype(int)
    owner = np.arange(len(lasting)).repeat(counts)
    start = low[owner] + length[owner] * (first[owner] + ranks(counts))
    return lasting[owner], start, length[owner], start[:, None]
