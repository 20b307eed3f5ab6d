"""Refuse transitions that the network cannot make, saying why. Only what is proved impossible is refused."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.feasibility.conservation import broken_law, off_lattice
from pymc_frem.data.feasibility.firings import no_whole_firings, outside_cone
from pymc_frem.data.feasibility.reachability import can_switch_on, reaches
from pymc_frem.data.pieces.transitions import Transitions, distinct_rows
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.tables.table import listed

_BLOCK = 4_000_000  # propensities held at once
_Fault = tuple[int, str]  # which transition, and why


def refuse_impossible(transitions: Transitions) -> None:
    """Run the cheap checks on every transition."""
    kinetics = transitions.kinetics
    start = transitions.start
    end = transitions.end
    for states, side in ((start, "start"), (end, "end")):
        for first, g in _factor_blocks(kinetics, states):
            if (invalid := ~((g >= 0) & (g < np.inf))[:, kinetics.forward.scale != 0].all(axis=1)).any():
                u = first + int(invalid.argmax())
                kinetics.refuse_state(states[u], f"observed at the {side} of this interval: {transitions.describe(u)}")
    if fault := _plain_fault(kinetics, start, end, _live(kinetics)):
        _refuse(transitions, *fault)


def refuse_if_impossible(transitions: Transitions, u: int, active: np.ndarray | None = None) -> None:
    """Check transition u thoroughly. `active` masks the reactions whose rate is positive."""
    if reason := why_impossible(transitions.kinetics, transitions.start[u], transitions.end[u], active):
        _refuse(transitions, u, reason)


def why_impossible(
    kinetics: Kinetics, start: np.ndarray, end: np.ndarray, active: np.ndarray | None = None
) -> str | None:
    """Say why no path leads from `start` to `end`; None if one does, or if a bounded effort cannot tell."""
    start, end = np.asarray(start, float), np.asarray(end, float)
    if np.array_equal(start, end):
        return None
    every = _live(kinetics)
    live = every if active is None else every & np.asarray(active, bool)
    reason = _thorough_reason(kinetics, start, end, live)
    if reason and (live != every).any():
        return f"{reason} (not counting {_lines(kinetics, every & ~live)}, at a rate of 0)"
    return reason


def _refuse(transitions: Transitions, u: int, reason: str) -> NoReturn:
    where = ("in " if transitions.labelled else "") + transitions.describe(u)
    raise DataError(f"The network cannot make the change {where}: {reason}.")


def _live(kinetics: Kinetics) -> np.ndarray:
    """Return the mask of reactions that change the state and have no fixed rate of 0."""
    return (kinetics.forward.scale != 0) & kinetics.jumps.any(axis=1)


def _lines(kinetics: Kinetics, mask: np.ndarray) -> str:
    return listed((kinetics.lines[j] for j in np.flatnonzero(mask)), most=3)


def _factor_blocks(
    kinetics: Kinetics, states: np.ndarray, *, reverse: bool = False
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the factors g at the states in blocks that fit in memory, each with its first row."""
    size = _BLOCK // len(kinetics.lines)
    for first in range(0, len(states), size):
        yield first, kinetics.factors(states[first : first + size], reverse=reverse)


def _thorough_reason(kinetics: Kinetics, start: np.ndarray, end: np.ndarray, live: np.ndarray) -> str | None:
    """Try the proofs of impossibility from the cheapest to the costliest, and word the first that holds."""
    if fault := _plain_fault(kinetics, start[None], end[None], live):
        return fault[1]
    usable = can_switch_on(kinetics, end, can_switch_on(kinetics, start, live), reverse=True)
    if (usable != live).any() and (fault := _plain_fault(kinetics, start[None], end[None], usable)):
        return f"{_lines(kinetics, live & ~usable)} can never fire on the way, and with the rest {fault[1]}"
    is_reached = reaches(kinetics, start, end, usable)
    if is_reached is None:
        is_reached = reaches(kinetics, end, start, usable, reverse=True)
    if is_reached is False:
        return "a complete search finds no order of reactions that leads from the first state to the second"
    if is_reached is None and no_whole_firings(kinetics.jumps[usable], end - start):
        return "no whole numbers of firings of the reactions that can fire add up to this change"
    return None


def _plain_fault(kinetics: Kinetics, start: np.ndarray, end: np.ndarray, live: np.ndarray) -> _Fault | None:
    """Find a transition that one of the cheap checks rules out."""
    moved = np.flatnonzero((start != end).any(axis=1))  # staying put is always possible
    if not moved.size:
        return None
    start = start[moved]
    end = end[moved]
    jumps = kinetics.jumps[live]
    fault = (
        _wrong_way(kinetics, start, end, jumps)
        or _wrong_sum(kinetics, start, end, jumps)
        or _dead_end(kinetics, start, end, live)
    )
    return (int(moved[fault[0]]), fault[1]) if fault else None


def _wrong_way(kinetics: Kinetics, start: np.ndarray, end: np.ndarray, jumps: np.ndarray) -> _Fault | None:
    """Find a count that moves in a direction in which no reaction takes it."""
    wrong = ((end > start) & ~(jumps > 0).any(axis=0)) | ((end < start) & ~(jumps < 0).any(axis=0))
    if not wrong.any():
        return None
    i, s = divmod(int(wrong.argmax()), wrong.shape[1])
    does, verb = ("rises", "raises") if end[i, s] > start[i, s] else ("falls", "lowers")
    return i, f"{kinetics.species[s]} {does}, but no reaction {verb} it"


def _wrong_sum(kinetics: Kinetics, start: np.ndarray, end: np.ndarray, jumps: np.ndarray) -> _Fault | None:
    """Return a change that the jumps cannot add up to."""
    changes = (end - start).astype(np.int64)
    first = distinct_rows(changes.T)[0]
    changes = changes[first]
    if broken := broken_law(jumps, changes):
        i = int(first[broken[0]])
        name, span = _sum(kinetics, broken[1], start[i], end[i])
        return i, f"{name} changes {span}, but every reaction conserves it"
    if (k := off_lattice(jumps, changes)) is not None:
        for name, change, step in zip(kinetics.species, changes[k], np.gcd.reduce(jumps), strict=True):
            if step and change % step:
                return int(first[k]), f"{name} changes by {change}, but reactions change it only in multiples of {step}"
        return int(first[k]), "no whole numbers of firings add up to this change"
    if proof := outside_cone(jumps, changes):
        i = int(first[proof[0]])
        weights = proof[1]
        sign, does, verb = (-1, "falls", "lowers") if (weights <= 0).all() else (1, "rises", "raises")
        name, span = _sum(kinetics, sign * weights, start[i], end[i])
        return i, f"{name} {does} {span}, but no reaction {verb} it"
    return None


def _sum(kinetics: Kinetics, weights: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[str, str]:
    """Return a weighted sum of species as text, and "from ... to ..." for its values."""
    terms = sorted(((int(weights[s]), s) for s in np.flatnonzero(weights)), key=lambda term: term[0] < 0)
    name = " ".join(f"{'-+'[w > 0]} {f'{abs(w)} ' * (abs(w) != 1)}{kinetics.species[s]}" for w, s in terms)
    before, after = (sum(w * int(state[s]) for w, s in terms) for state in (start, end))
    return name.removeprefix("+ "), f"from {before} to {after}"


def _dead_end(kinetics: Kinetics, start: np.ndarray, end: np.ndarray, live: np.ndarray) -> _Fault | None:
    """Find a start that no reaction leaves, or an end that none leads to."""
    for states, reverse, reason in (
        (start, False, "the first state is absorbing, as no reaction can leave it"),
        (end, True, "no reaction leads to the second state"),
    ):
        for first, g in _factor_blocks(kinetics, states, reverse=reverse):
            if (stuck := (g[:, live] == 0).all(axis=1)).any():
                return first + int(stuck.argmax()), reason
    return None
