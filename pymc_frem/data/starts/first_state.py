"""The state in which a path starts. Both filters, and all that draws new data, ask here.

The species' first counts are independent, and so are their noisy measurements at that time. So the start stays a
distribution for each species even once those measurements are taken into account. A stationary start is an
exception, and so is a `Remainder`, which follows from the others and is measured in a row of its own.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.data.distributions import Distribution, Parametric, Remainder
from pymc_frem.data.measurement import Measurement, Slopes
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.network.expression import evaluate
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.printing import as_text

_SURPRISE = 2.0  # standard deviations by which the next measurement must move a start before it is aimed at
_ON_THE_EDGE = 1e-8  # the weight on a last listed count from which those beyond it would matter
_DEPTH_STEP, _DEEPEST = 20, 280  # in powers of 10; paths that ask for the same depth share a law
_RIM = 1e3  # a listed state within this factor of being left out stands for those that are
_LEAST_CHANCE = 1e-100  # of a count that is tried, so that its favour, which divides by this, stays finite


def _combinations(sizes: Sequence[int]) -> np.ndarray:
    """Return every way (species, n) to pick one of so many counts for each species."""
    return np.array(list(itertools.product(*map(range, sizes))), int).T


class ParametricLaw:
    """The part of a start's probability that parameters enter. Each such count is drawn as a measurement would be."""

    def __init__(self, priors: Sequence[Parametric | None], parameters: Parameters) -> None:
        self._model = Measurement([prior.noise if prior else None for prior in priors], parameters)
        self._priors = priors
        read = {name for prior in priors if prior for name in prior.names}
        self._reads_conditions = bool(read & set(parameters.declared.conditions))

    def _context(self, values: np.ndarray, conditions: np.ndarray) -> dict[Any, np.ndarray]:
        declared = self._model.parameters.declared
        columns = np.atleast_2d(conditions).T if self._reads_conditions else ()
        return self._model.context(values) | dict(zip((declared.time, *declared.covariates), columns, strict=False))

    def moments(self, values: np.ndarray, conditions: np.ndarray) -> dict[int, tuple[Any, Any]]:
        """Give each species that this law has its means and variances (1 or n,) under some `conditions` (n, ...)."""
        context = self._context(values, conditions)
        return {s: prior.moments(context) for s, prior in enumerate(self._priors) if prior}

    def terms(
        self, values: np.ndarray, states: np.ndarray, conditions: np.ndarray, order: int
    ) -> tuple[np.ndarray, Slopes]:
        """Return the log-probabilities (n,) of first `states`, and their derivatives.

        At the `order` 0 those are the score alone, at 1 the information too, and at 2 the residual too.
        The `values` and the `conditions` have one row, or one for each state.
        """
        context = self._context(values, conditions)
        counts = np.full((len(states), len(self._priors)), np.nan)
        trials = np.zeros(counts.shape)
        for s, prior in enumerate(self._priors):
            if prior:
                counts[:, s] = states[:, s]
                trials[:, s] = evaluate(prior.trials, context)
        model = self._model.at(conditions)
        logp = model.log_probability(values, counts, trials)
        raw = model.raw_slopes(values, counts, trials, 1.0 * (logp > -np.inf))
        return logp, model.slopes(values, raw, curvature=order > 0)


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of one first state: a distribution for each true species, and any noisy measurements of it."""

    priors: Sequence[Distribution | Parametric]  # before anything is measured
    opening: np.ndarray  # (species,) the noisy measurements at the start; NaN for none
    conditions: np.ndarray  # its time and covariates
    measurement: Measurement
    kinetics: Kinetics
    place: Callable[[], str]  # words the row, for messages
    varying: ParametricLaw | Stationary | None  # the part of its probability that parameters enter

    def _numbers(self, values: np.ndarray) -> dict[str, float]:
        if self.varying is None:
            return {}
        parameters = self.measurement.parameters
        named = (*parameters.names, parameters.declared.time or "", *parameters.declared.covariates)
        return dict(zip(named, (*parameters.outward(values).tolist(), *self.conditions.tolist()), strict=True))

    def _at(self, values: np.ndarray) -> list[Distribution]:
        numbers = self._numbers(values)
        return [prior.at(numbers) for prior in self.priors]

    def _whole(self, counts: np.ndarray) -> np.ndarray:
        """Work out the remainders in states (n, true species), and add the measures."""
        for s, prior in enumerate(self.priors):
            if isinstance(prior, Remainder):
                with np.errstate(all="ignore"):
                    counts[:, s] = evaluate(prior.expression, dict(zip(self.kinetics.species, counts.T, strict=False)))
                if (bad := counts[~((counts[:, s] >= 0) & (counts[:, s] % 1 == 0)), s]).size:
                    raise InvalidLaw(
                        f"`initial` for {self.kinetics.species[s]!r}, {as_text(prior.expression)!r}, can be "
                        f"{bad[0]:g}, which is no count. Give what it reads a start with a bound, such as a binomial."
                    )
        return np.ascontiguousarray(counts @ self.kinetics.restart[:, : counts.shape[1]].T)

    def log_varying(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the part of the log chances of `listed` states that parameters enter."""
        return np.zeros(len(states)) if self.varying is None else self.terms(values, states, 0)[0]

    def terms(self, values: np.ndarray, states: np.ndarray, order: int) -> tuple[np.ndarray, Slopes]:
        """Return that part with its derivatives. See `ParametricLaw.terms`."""
        assert self.varying is not None
        return self.varying.terms(values, states, self.conditions, order)

    def terms_in_lanes(self, lanes: np.ndarray, states: np.ndarray) -> list[tuple[np.ndarray, Slopes]]:
        """Do as `terms` at several points, with the information at the first."""
        if isinstance(self.varying, Stationary):
            return self.varying.terms_in_lanes(lanes, states)
        return [self.terms(values, states, int(k == 0)) for k, values in enumerate(lanes)]

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return the mean and the variance (2, true species)."""
        numbers = self._numbers(values)
        return np.array([prior.moments(numbers) for prior in self.priors]).reshape(-1, 2).T

    def draw(self, values: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
        """Draw states (size, species) for new data, which owe nothing to what was measured."""
        states = np.empty((size, len(self.priors)))
        for s, count in enumerate(self._at(values)):
            is_certain = len(count.counts) == 1
            states[:, s] = count.counts if is_certain else generator.choice(count.counts, size, p=count.chances)
        return self._whole(states)

    def sample(self, values: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
        """Draw as `draw` does, but sooner, for a filter that does so at every point. A seed gives other states."""
        numbers = self._numbers(values)
        counts = [prior.draw(numbers, size, generator) for prior in self.priors]
        return self._whole(np.reshape(counts, (-1, size)).T.copy())

    def given_opening(self, values: np.ndarray) -> tuple[float, list[Distribution]]:
        """Return the opening measurements' log-probability, and each species' distribution given them."""
        total = 0.0
        distributions = [prior.whole for prior in self._at(values)]
        for s in np.flatnonzero(~np.isnan(self.opening)).tolist():
            seen = np.where(np.arange(len(self.opening)) == s, self.opening, np.nan)
            states = np.repeat(distributions[s].counts[:, None], len(self.opening), axis=1)
            logp, distributions[s] = distributions[s].weighted(self.measurement.log_probability(values, seen, states))
            if logp > -np.inf:
                self.refuse_beyond_tails(values, s, distributions[s].counts, distributions[s].chances)
            total += logp
        return total, distributions

    def refuse_beyond_tails(self, values: np.ndarray, s: int, counts: np.ndarray, weights: np.ndarray) -> None:
        """Raise an error if the data put their `weights` on the last count that is listed for species s."""
        if weights[np.isin(counts, self._at(values)[s].cut_at)].sum() > _ON_THE_EDGE:
            raise RuledOut(
                f"The measurements from {self.place()} on need a first count of {self.kinetics.species[s]!r} so far "
                "in the tail of `initial` that its probability cannot be computed. Check `initial`, `t0` and the noise."
            )

    def listed(self, values: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """List the likely states given the opening, or return None if they are too many.

        Each species' counts stop where its `tail` begins. The states come with their log prior chances, less the part
        that is `varying`, and with the mask of those beyond which some species' distribution goes on.
        """
        inside = []
        open_ends = []
        for count in self.given_opening(values)[1]:
            kept = np.flatnonzero(count.bulk(tail))
            inside.append(np.arange(kept[0], kept[-1] + 1))
            beyond = count.chances[: kept[0]].any(), count.chances[kept[-1] + 1 :].any()
            open_ends.append([*count.counts[kept[[0, -1]]][list(beyond)], *count.cut_at])
        if np.prod(sizes := list(map(len, inside)), dtype=float) > _limits.EXACT_STATES:
            return None
        picks = _combinations(sizes)
        states = np.empty(picks.T.shape)
        edge = np.zeros(len(states), bool)
        logs = np.zeros(len(states))
        for s, prior in enumerate(self._at(values)):
            whole = prior.whole
            pick = inside[s][picks[s]]
            states[:, s] = whole.counts[pick]
            edge |= np.isin(states[:, s], open_ends[s])
            logs += np.log(whole.chances[pick]) * isinstance(self.priors[s], Distribution)
        return self._whole(states), logs, edge

    def particles(
        self, values: np.ndarray, hindsight: np.ndarray, most: int, size: int, generator: np.random.Generator
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the opening's log-probability, then states, their chances given it, and how much to favour each.

        Up to `most` states are listed, and otherwise `size` are drawn. Where the next measurement suggests a start at
        `hindsight` (species,), far from the mean, half of the favour goes there.
        """
        logp, distributions = self.given_opening(values)
        choices = [_choices(count, mean) for count, mean in zip(distributions, hindsight, strict=False)]
        if not choices:  # only changes are measured, and no law reads a count
            return logp, self._whole(np.empty((1, 0))), np.ones(1), np.ones(1)
        sizes = [choice.shape[1] for choice in choices]
        if listed := np.prod(sizes, dtype=float) <= most:
            picks = _combinations(sizes)
        else:
            picks = np.array([generator.choice(len(tried), size, p=tried / tried.sum()) for _, _, tried in choices])
        counts, chances, tried = np.stack([choice[:, pick] for choice, pick in zip(choices, picks, strict=True)], -1)
        favour = (tried / chances).prod(axis=1)
        chance = chances.prod(axis=1) if listed else 1.0 / (favour * size)
        return logp + np.log(chance.sum()), self._whole(counts), chance / chance.sum(), favour


@dataclass(frozen=True, eq=False)
class StationaryStart(Start):
    """A start in a stationary law. Its `priors` only say where the network sets out from."""

    varying: Stationary
    upcoming: np.ndarray  # (species,) what the next row measures at the same time; NaN for none
    next_measurement: Measurement  # and how
    _last: list[np.ndarray] = field(default_factory=list)  # the chances of the states listed last, and those

    def draw(self, values: np.ndarray, size: int, generator: np.random.Generator) -> np.ndarray:
        law = self.varying.law(values, 10.0**-_DEPTH_STEP)
        return self._whole(law.states[generator.choice(len(law.chance), size, p=law.chance)])

    sample = draw

    def refuse_beyond_tails(self, values: np.ndarray, s: int, counts: np.ndarray, weights: np.ndarray) -> None:
        """The law is followed as far as it is needed."""

    def log_varying(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.log(self._last[0]) if self._last and self._last[1] is states else super().log_varying(values, states)

    def _likely(self, values: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states that matter given what is `upcoming`, their prior chances, and the mask of the least likely."""
        digits = -np.log10(tail)
        while True:
            digits = min(_DEPTH_STEP * np.ceil(digits / _DEPTH_STEP), _DEEPEST)
            law = self.varying.law(values, depth := 10.0**-digits)
            states = self._whole(law.states[law.chance > depth])
            chance = law.chance[law.chance > depth]
            fit = self.next_measurement.log_probability(values, self.upcoming, states)
            weight = chance * np.exp(fit - max(fit.max(), -1e300))
            if (total := weight.sum()) * tail >= depth or digits >= _DEEPEST:
                break
            digits = max(-np.log10(total) - np.log10(tail), 1.5 * digits) if total > 0 else 3 * digits
        if total * _ON_THE_EDGE < depth and values.all():
            raise RuledOut(
                f"In the stationary law that is reached from {self.kinetics.describe(self.varying.origin)}, the "
                f"measurement at {self.place()} is impossible, or too far in the tail for its probability to be "
                "computed. Check that row, the totals in `initial` and the rates."
            )
        kept = weight > tail * total if total > 0 else chance == chance.max()
        return states[kept], chance[kept], (weight[kept] < _RIM * tail * total)

    def listed(self, values: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, chance, edge = self._likely(values, tail)
        self._last[:] = chance, states
        return states, 0.0 * chance, edge

    def particles(
        self, values: np.ndarray, hindsight: np.ndarray, most: int, size: int, generator: np.random.Generator
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        states, chance, _ = self._likely(values, _ON_THE_EDGE)
        fit = self.next_measurement.log_probability(values, self.upcoming, states)
        favour = np.exp(np.maximum(fit - max(fit.max(), -1e300), -600))
        return np.log(chance.sum()), states, chance / chance.sum(), favour


def _choices(distribution: Distribution, hindsight: float) -> np.ndarray:
    """Return three rows: a species' first counts, their chances, and how often to try each."""
    kept = distribution.bulk()
    tried = distribution.chances
    if abs(hindsight - distribution.mean) > _SURPRISE * distribution.variance**0.5 > 0:
        aimed = distribution.tilted(hindsight)
        span = np.flatnonzero(kept | aimed.bulk())
        kept[span[0] : span[-1] + 1] = True
        tried = (distribution.chances + aimed.chances) / 2
    kept &= distribution.chances > _LEAST_CHANCE
    return np.array([distribution.counts, distribution.chances, tried])[:, kept]
