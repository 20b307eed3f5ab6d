"""Warnings for a law that is positive while its reaction lacks a reactant, and so is overruled.

A plain loss such as `X => 0 @ k` is exempt, because stopping at 0 is all that it can mean. So is a law such as
`k * A^2` for `2 A`, which is positive one short of a pair, unless that keeps the reaction from ever firing.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_frem.network.expression import Expression, evaluate, fold, names, substitute
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.separation import inner_name
from pymc_frem.network.reactions import Reaction

_ROUNDING = 1e-12  # of a law's largest value; what is left of `total - B / volume` where it should be 0
_MANY = 1e9  # beyond the total of any law like `N - S`, which stands for another species
_ANY = 1.2345
_STRIDES = 300  # of a tour; enough to get through a cascade of a few dozen reactions
_LONGEST = 20  # firings in one stride of a reaction that uses nothing up
_DRAINS = 4  # reactions that are tried for using one reactant up
_SHOWN = 3  # reactions in one warning


class Shortage(NamedTuple):
    """A reaction whose law is positive although it lacks the reactant `species`."""

    reaction: int
    species: str
    held: int  # the count at which the law is overruled


class Shortages:
    """A search for shortages among the reactants whose absence a law may ignore, except in `skipped` reactions."""

    def __init__(self, kinetics: Kinetics, skipped: Collection[int] = ()) -> None:
        self.kinetics = kinetics
        self.suspects: list[tuple[int, int, Expression]] = []
        for j, reaction in enumerate(kinetics._reactions):
            if reaction.mass_action or reaction.change or j in skipped:
                continue
            # An unknown gets no special value, at which the law might vanish by chance.
            law = fold(reaction.factor, kinetics._constants)
            law = substitute(law, {inner_name(k): _ANY + k for k in range(len(reaction.inner))})
            changed = {name for name, _ in set(reaction.reactants) ^ set(reaction.products)}
            for name, _ in reaction.reactants:
                s = kinetics.species.index(name)
                if changed != {name} or kinetics.jumps[j, s] > 0:
                    self.suspects.append((j, s, law))

    def _positive(self, law: Expression, states: np.ndarray) -> np.ndarray:
        """Return the mask of the states at which the law is known to be above 0."""
        counts = {name: states[:, self.kinetics.species.index(name)] for name in set(names(law))}
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(law, counts), len(states))
        values = np.where(np.isfinite(values), values, 0.0)
        return (values > _ROUNDING * values.max(initial=0.0)) & ~np.isnan(sum(counts.values()))

    def _among(self, j: int, s: int, law: Expression, states: np.ndarray) -> Iterator[Shortage]:
        """Yield a shortage of species s for reaction j, if one of the states shows it."""
        kinetics, counts = self.kinetics, states[:, s]
        made = (np.delete(kinetics.jumps[:, s], j) > 0).any()
        stuck = not made and not (counts >= kinetics.reactants[j, s]).any()
        short = counts < (kinetics.reactants[j, s] if stuck else 1)
        if short.any() and (short_counts := counts[short & self._positive(law, states)]).size:
            yield Shortage(j, kinetics.species[s], int(short_counts[0]))

    def at(self, states: np.ndarray) -> list[Shortage]:
        """Find the shortages at these states (n, species), in which NaN is an unknown count."""
        return [shortage for suspect in self.suspects for shortage in self._among(*suspect, states)]

    def from_any_start(self, *, used_up: bool) -> list[Shortage]:
        """Find the shortages of reactants that can fall to 0, whatever the other counts are.

        Unless `used_up` is set, only reactants that the reaction gives back count: it could fire without them.
        """
        shortages = []
        for j, s, law in self.suspects:
            if (self.kinetics.jumps[:, s] < 0).any() and (used_up or self.kinetics.jumps[j, s] >= 0):
                states = np.maximum(self.kinetics.reactants[j], [[1.0], [_MANY]])
                states[:, s] = 0.0
                if all(self._positive(law, state[None]).item() for state in states):
                    shortages.append(Shortage(j, self.kinetics.species[s], 0))
        return shortages

    def from_start(self, start: np.ndarray) -> list[Shortage]:
        """Find the shortages on a random tour from `start`, which keeps every total that the network conserves."""
        if not self.suspects:
            return []
        jumps, generator, tour = self.kinetics.jumps, np.random.default_rng(0), [start]
        for _ in range(_STRIDES):
            if not (able := np.flatnonzero((tour[-1] >= self.kinetics.reactants).all(axis=1))).size:
                break
            fired = int(generator.choice(able))
            tour.append(tour[-1] + jumps[fired] * np.ceil(self._firings(fired, tour[-1][None]) * generator.random()))
        states, shortages = np.array(tour), list[Shortage]()
        for j, s, law in self.suspects:
            drains = sorted(np.flatnonzero(jumps[:, s] < 0).tolist(), key=lambda i: i != j)[:_DRAINS]
            drained = [states + self._firings(i, states)[:, None] * jumps[i] for i in drains]
            shortages += self._among(j, s, law, np.vstack([states, *drained]))
        return shortages

    def _firings(self, j: int, states: np.ndarray) -> np.ndarray:
        """Return how often reaction j can fire in a row from each state."""
        spare, jump = states - self.kinetics.reactants[j], self.kinetics.jumps[j]
        most = (spare[:, jump < 0] // -jump[jump < 0]).min(axis=1) + 1 if (jump < 0).any() else _LONGEST
        return np.where((spare >= 0).all(axis=1), most, 0.0)


def describe(shortages: Sequence[Shortage], reactions: Sequence[Reaction], ids: Sequence[str] = ()) -> str:
    """Word the warning. `ids` names the reactions of an SBML file."""
    places = [
        f"{f'{ids[j]!r} ({reactions[j].equation})' if ids else repr(reactions[j].line)} is positive at {name} = {held}"
        for j, name, held in shortages[:_SHOWN]
    ]
    more = f" ({len(shortages) - _SHOWN} more are like it)" if len(shortages) > _SHOWN else ""
    name = shortages[0].species
    need = dict(reactions[shortages[0].reaction].reactants)[name]
    way = (
        'set boundaryCondition="true" on a species that is an endless source, or make the part that needs no '
        f"{name} a reaction without that reactant"
        if ids
        else f"take {name} off the left side and keep only the net change, as in `0 => X @ k` or `S => I @ ...`"
    )
    return (
        f"The law of {', and that of '.join(places)}{more}, but a reaction never fires while a reactant is missing. "
        f"If it should fire there, {way}. If it should stop, multiply the law by ({name} >= {need}) to say so."
    )
