"""The finite sets of states on which the master equation is solved.

A set has a core and, around it, a shell. While bridges hardly enter the shell, what lies beyond it cannot matter, so
every solution checks its own truncation. When they do enter, the states that carry weight become the new core.
"""

from dataclasses import dataclass

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.kernels.states import state_sets
from pymc_frem.network.kinetics import Kinetics


class TooLarge(ModelError):
    """The exact likelihood is out of reach."""

    def __str__(self) -> str:
        return (
            f"The exact likelihood is too large here: {self.args[0]}. Use `fit_frem`, or the likelihood 'frem', "
            "which never lists the states."
        )


@dataclass(frozen=True)
class Space:
    states: np.ndarray  # (n, species)
    target: np.ndarray  # (n, reactions) the row that each reaction leads to; n if it leaves
    factors: np.ndarray  # (n, reactions)
    shell: np.ndarray  # (n,) bool
    layers: int  # the shell's thickness, in reactions


def all_counts(kinetics: Kinetics) -> np.ndarray:
    """The box that holds every state."""
    return np.outer([0.0, np.inf], np.ones(len(kinetics.species)))


def surround(kinetics: Kinetics, core: np.ndarray, layers: int, box: np.ndarray, terms: float = 1.0) -> Space:
    """The distinct states `core`, in their order, then a shell of those in `box` (2, species) near them.

    The solver will need at least so many `terms`, which lowers the limit on the states.
    """
    (reactions, species), room = kinetics.jumps.shape, 256 + 4 * len(core)
    most = min(_limits.EXACT_STATES, int(_limits.EXACT_ROOM / max(reactions + species, terms)))
    while True:
        room = min(room, most)
        states, target = np.empty((room, species)), np.empty((room, reactions), np.int32)
        factors, table = np.empty((room, reactions)), np.full(4 << (room - 1).bit_length() >> 1, -1, np.int32)
        n = -1
        if len(core) <= room:
            states[: len(core)] = core
            n = state_sets.dilate(
                kinetics.forward,
                kinetics.reverse,
                kinetics.jumps,
                box,
                layers,
                len(core),
                states,
                table,
                target,
                factors,
            )
        if n >= 0:
            target = np.where(target[:n] < 0, n, target[:n]).astype(np.uint32)
            return Space(states[:n], target, factors[:n], np.arange(n) >= len(core), layers)
        if room == most:
            raise TooLarge(f"an interval needs more than {most:,} states")
        room *= 8


def between(kinetics: Kinetics, space: Space, entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The mask of states on some path from the rows `entries` to the rows `exits`."""
    n = len(space.states)
    marks = np.zeros((2, n), bool)
    marks[0, entries] = marks[1, exits] = True
    state_sets.connected(np.where(space.target == n, -1, space.target.astype(np.int32)), marks)
    alive = marks[0] & marks[1]
    invalid = alive & ~((space.factors >= 0) & (space.factors < np.inf)).all(axis=1)
    if invalid.any():
        kinetics.refuse_state(space.states[invalid.argmax()])
    return alive


def restrict(space: Space, kept: np.ndarray) -> Space:
    position = np.append(np.where(kept, np.cumsum(kept) - 1, kept.sum()), kept.sum()).astype(np.uint32)
    return Space(space.states[kept], position[space.target[kept]], space.factors[kept], space.shell[kept], space.layers)


def carrying(visits: np.ndarray, loss: float) -> np.ndarray:
    """The mask of states left when those least visited, `loss` visits in all, are dropped."""
    order = np.argsort(visits, kind="stable")
    kept = np.ones(len(visits), bool)
    kept[order[np.cumsum(visits[order]) <= loss]] = False
    return kept
