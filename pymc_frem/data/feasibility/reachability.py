"""Searches for what can happen on the way from a state or, in reverse, on the way to one.

A propensity that is not valid counts as positive here: it proves nothing about what cannot happen.
"""

from typing import cast

import numpy as np

from pymc_frem import _limits
from pymc_frem.network.kinetics import Kinetics

_WORK = 200_000  # in units of about a microsecond: one state met, in a network of a few species
_LEVEL = 60  # the cost of a level of the search, however narrow


def can_switch_on(kinetics: Kinetics, state: np.ndarray, live: np.ndarray, *, reverse: bool = False) -> np.ndarray:
    """Mask the `live` reactions that may ever fire after `state` (before it, in reverse), erring to True."""
    jumps, needs = (-kinetics.jumps, kinetics.products) if reverse else (kinetics.jumps, kinetics.reactants)
    reads = np.zeros(jumps.shape, bool)
    for j in np.flatnonzero(live):
        reads[j, list(kinetics.inputs(int(j)))] = True
    on = new = live & (kinetics.factors(state[None], reverse=reverse)[0] != 0)
    short = needs > state
    woken = np.zeros(len(jumps), bool)
    for _ in range(len(jumps)):
        # A reaction that is off needs a change in something that it reads or lacks, and a rise in all that it lacks.
        moved = np.flatnonzero(jumps[new].any(axis=0))
        raised = np.flatnonzero((jumps[new] > 0).any(axis=0))
        woken |= (reads[:, moved] | short[:, moved]).any(axis=1)
        short[:, raised] = False
        waiting = np.flatnonzero(live & woken & ~on)
        new = np.zeros(len(jumps), bool)
        new[waiting] = ~short[waiting].any(axis=1)
        if not new.any():
            break
        on = on | new
    return on


def reaches(
    kinetics: Kinetics, origin: np.ndarray, goal: np.ndarray, live: np.ndarray, *, reverse: bool = False
) -> bool | None:
    """Search breadth first for a way from `origin` to a different state `goal`. Return None if out of budget."""
    jumps = (-kinetics.jumps if reverse else kinetics.jumps)[live]
    frontier = origin.astype(np.int64)[None]
    goal = goal.astype(np.int64)
    # A species that moves one way only must not pass its goal. This makes many endless searches finite.
    lowest = np.where((jumps > 0).any(axis=0), 0, goal)
    highest = np.where((jumps < 0).any(axis=0), np.iinfo(np.int64).max, goal)
    seen = {frontier.tobytes()}
    wanted = goal.tobytes()
    work = 0.0
    as_bytes = np.dtype((np.void, len(wanted)))
    while (work := work + _LEVEL + len(frontier) * len(live) / 20) < _WORK:
        at, fired = np.nonzero(kinetics.factors(frontier, reverse=reverse)[:, live])
        work += at.size * (1 + goal.size / 20)
        if work > _WORK or frontier.max() > 2 * _limits.COUNT:
            break
        states = frontier[at] + jumps[fired]
        states = np.ascontiguousarray(states[((states >= lowest) & (states <= highest)).all(axis=1)])
        new = set(cast("list[bytes]", states.view(as_bytes).ravel().tolist())) - seen
        if wanted in new or not new:
            return bool(new)
        seen |= new
        frontier = np.frombuffer(b"".join(new), np.int64).reshape(-1, goal.size)
    return None
