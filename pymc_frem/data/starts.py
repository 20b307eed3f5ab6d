"""The state in which a path starts. Both filters, and all that draws new data, ask here.

The species' first counts are independent, and so are their noisy measurements at that time. So the start stays a
distribution for each species even once those measurements are taken into account.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import DataError
from pymc_frem.data.distributions import Distribution
from pymc_frem.data.measurement import Measurement

_SURPRISE = 2.0  # standard deviations by which the next measurement must move a start before it is aimed at
_ON_THE_EDGE = 1e-8  # the weight on a last listed count from which those beyond it would matter
_LEAST_CHANCE = 1e-100  # of a count that is tried, so that its favour, which divides by this, stays finite


def _combinations(sizes: Sequence[int]) -> np.ndarray:
    """Return every way (species, n) to pick one of so many counts for each species."""
    return np.array(list(itertools.product(*map(range, sizes)))).T


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of one first state: a distribution for each species, and any noisy measurements of it."""

    priors: Sequence[Distribution]  # for each species, before anything is measured
    opening: np.ndarray  # (species,) the noisy measurements at the start; NaN for none
    measurement: Measurement
    species: Sequence[str]
    place: str  # the row, for messages

    def draw(self, size: int, generator: np.random.Generator) -> np.ndarray:
        """Draw states (size, species) for new data, which owe nothing to what was measured."""
        columns = [
            generator.choice(own.counts, size, p=own.chances) if len(own.counts) > 1 else own.counts.repeat(size)
            for own in self.priors
        ]
        return np.column_stack(columns)

    def given_opening(self, values: np.ndarray) -> tuple[float, list[Distribution]]:
        """Return the opening measurements' log-probability, and each species' distribution given them."""
        total, found = 0.0, [prior.whole for prior in self.priors]
        for s in np.flatnonzero(~np.isnan(self.opening)).tolist():
            seen = np.where(np.arange(len(found)) == s, self.opening, np.nan)
            states = np.repeat(found[s].counts[:, None], len(found), axis=1)
            logp, found[s] = found[s].weighted(self.measurement.log_probability(values, seen, states)[0])
            if logp > -np.inf:
                self.refuse_beyond_tails(s, found[s].counts, found[s].chances)
            total += logp
        return total, found

    def refuse_beyond_tails(self, s: int, counts: np.ndarray, weights: np.ndarray) -> None:
        """Raise an error if the data put their `weights` on the last count that is listed for species s."""
        if weights[np.isin(counts, self.priors[s].cut_at)].sum() > _ON_THE_EDGE:
            raise DataError(
                f"The measurements from {self.place} on need a first count of {self.species[s]!r} so far in the tail "
                "of `initial` that its probability cannot be computed. Check `initial`, `t0` and the noise."
            )

    def listed(self, values: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """List the likely states given the opening, or return None if they are too many.

        Each species' counts stop where its `tail` begins. The states come with their log prior chances, and with the
        mask of those beyond which some species' distribution goes on.
        """
        wholes, inside, open_ends = [prior.whole for prior in self.priors], [], []
        for own in self.given_opening(values)[1]:
            kept = np.flatnonzero(np.minimum(np.cumsum(own.chances), np.cumsum(own.chances[::-1])[::-1]) > tail)
            inside.append(np.arange(kept[0], kept[-1] + 1))
            beyond = own.chances[: kept[0]].any(), own.chances[kept[-1] + 1 :].any()
            open_ends.append([*own.counts[kept[[0, -1]]][list(beyond)], *own.cut_at])
        if np.prod(sizes := list(map(len, inside)), dtype=float) > _limits.EXACT_STATES:
            return None
        picks = list(zip(wholes, map(np.take, inside, _combinations(sizes)), strict=True))
        states = np.column_stack([whole.counts[pick] for whole, pick in picks])
        edge = np.any([np.isin(counts, ends) for counts, ends in zip(states.T, open_ends, strict=True)], axis=0)
        return states, np.sum([np.log(whole.chances[pick]) for whole, pick in picks], axis=0), edge

    def particles(
        self, values: np.ndarray, hindsight: np.ndarray, most: int, size: int, generator: np.random.Generator
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the opening's log-probability, then states, their chances given it, and how much to favour each.

        Up to `most` states are listed, and otherwise `size` are drawn. Where the next measurement suggests a start at
        `hindsight` (species,), far from the mean, half of the favour goes there.
        """
        logp, distributions = self.given_opening(values)
        choices = [_choices(own, mean) for own, mean in zip(distributions, hindsight, strict=True)]
        sizes = [choice.shape[1] for choice in choices]
        if listed := np.prod(sizes, dtype=float) <= most:
            picks = _combinations(sizes)
        else:
            picks = np.array([generator.choice(len(tried), size, p=tried / tried.sum()) for _, _, tried in choices])
        counts, chances, tried = np.stack([choice[:, pick] for choice, pick in zip(choices, picks, strict=True)], -1)
        favour = (tried / chances).prod(axis=1)
        chance = chances.prod(axis=1) if listed else 1.0 / (favour * size)
        return logp + np.log(chance.sum()), np.ascontiguousarray(counts), chance / chance.sum(), favour


def _choices(distribution: Distribution, hindsight: float) -> np.ndarray:
    """Return three rows: a species' first counts, their chances, and how often to try each."""
    kept, tried = distribution.bulk, distribution.chances
    if abs(hindsight - distribution.mean) > _SURPRISE * distribution.variance**0.5 > 0:
        aimed = distribution.tilted(hindsight)
        span = np.flatnonzero(kept | aimed.bulk)
        kept[span[0] : span[-1] + 1], tried = True, (distribution.chances + aimed.chances) / 2
    return np.array([distribution.counts, distribution.chances, tried])[
        :, kept & (distribution.chances > _LEAST_CHANCE)
    ]
