"""Whole paths through a sequence with hidden or noisy counts: filter forward, then trace back from cell to cell.

This is the backward pass of a particle smoother. A draw picks a last state by its chance, then at each step the half
paths that led there, by their weights. Those are replayed for their events.
"""

import numpy as np

from pymc_frem import _limits
from pymc_frem._interrupts import stop_if_abandoned
from pymc_frem._workers import Seed
from pymc_frem.data.intervals import Intervals
from pymc_frem.kernels.particles.filter_step import REPORTED
from pymc_frem.likelihood.bridges.proposals import Plan
from pymc_frem.likelihood.particles.passes import Cloud, FilterPass, Proposals
from pymc_frem.paths.replay import choose_within, replay

_MEMORY = 4  # the steps for which the filter is taken to remember an error


def _by_number(intervals: Intervals, k: int, states: np.ndarray) -> np.ndarray:
    """List the events of the change by number with which the draws enter interval k from their `states`."""
    if not intervals.amounts[k]:
        return np.empty((0, 3))
    firings = intervals.firings(k, states)
    if firings.sum() > _limits.BRIDGE_EVENTS:
        raise ValueError(f"So many `draws` would hold more than the limit of {_limits.BRIDGE_EVENTS:,} events.")
    draw = np.arange(len(states)).repeat(firings.astype(int))
    return np.column_stack([draw, 0 * draw, np.full(len(draw), intervals.series.change[intervals.rows[k]])])


def trace_back(
    proposals: Proposals, plan: Plan, piece: int, sizes: np.ndarray, draws: int, seed: Seed
) -> tuple[list[np.ndarray], np.ndarray, float] | None:
    """Return each step's events (see `replay`), the draws' first states and their effective size, or None if lost."""
    filter_pass = FilterPass(proposals, derivatives=False)
    generator = seed.child("choice").generator()
    steps = filter_pass.sequences.steps(piece)
    report = np.zeros(REPORTED)
    jobs = list(zip(steps, sizes.tolist(), seed.keys(len(steps)), strict=True))
    concentration = 0.0
    clouds = [filter_pass.begin(piece, jobs[0][1], seed)[1]]
    for k, size, key in jobs:
        stop_if_abandoned()
        clouds.append(Cloud(*(array.copy() for array in filter_pass.step(plan, k, clouds[-1], size, key, report)[0])))
        if report[0] == -np.inf:
            return None
        concentration = max(concentration, report[1])
    cell = generator.choice(len(clouds[-1].chance), draws, p=clouds[-1].chance)
    events = []
    for (k, size, key), before, after in reversed(list(zip(jobs, clouds, clouds[1:], strict=False))):
        stop_if_abandoned()
        origin, middle, weight = filter_pass.step(plan, k, before, size, key, report)[1]  # again, to spare the memory
        behind = np.zeros(draws, int)
        met = cell
        if not plan.shooting[k]:
            ahead_of = np.bincount(np.maximum(middle[0], 0), weight[0])[middle[1]]
            behind = choose_within(origin[1], weight[1] * ahead_of, cell, generator)
            met = middle[1, behind]
        ahead = choose_within(middle[0], weight[0], met, generator)
        ends = after.states[cell]
        cell = origin[0, ahead]
        kinetics = proposals.linear_noise.kinetics
        starts = filter_pass.intervals.entered(k, before.states[cell])
        step_plan = plan.take(np.array([k]))
        numbers = np.stack([ahead, behind])
        journal = replay(kinetics, step_plan, key, numbers, np.stack([starts, ends]))
        events.append(np.vstack([_by_number(filter_pass.intervals, k, before.states[cell]), journal]))
    # The errors of neighbouring steps add up for as long as the filter remembers.
    return events[::-1], clouds[0].states[cell], 1.0 / (concentration * min(len(steps), _MEMORY))
