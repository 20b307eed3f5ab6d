"""Phase II as published (the paper's section 4.2): chains of Monte Carlo EM, stopped by R-hat and a moving average.

Where EM is slow that rule stops well short of the maximum. So once it holds, the maximum is located independently,
which also gives the standard errors, and EM goes on until it is near.
"""

from typing import NamedTuple

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.sequences import Sequences
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.estimation.ascent import ascend
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.m_step import maximise
from pymc_frem.estimation.r_hat import LEAST_ITERATES, R_HAT_LIMIT, drift, r_hat
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Endpoints, event_caps, plain_plan
from pymc_frem.likelihood.bridges.published import expect
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.evaluation import Evaluation
from pymc_frem.likelihood.particles.engine import ParticleFilter

_PATIENCE = 50  # iterations after which the maximum is looked for although the chains still move
_OPTIMUM_TOLERANCE = 0.06  # in standard errors; well below the gap that the maximum is to measure
_RESCUE_PARTS = 4  # one iteration's tilted paths may take one such part of the remaining budget


class Pieces(NamedTuple):
    """What EM needs of a problem. A sequence is the interval between two counts, if empty rows divide it."""

    transitions: Transitions | None
    sequences: Sequences | None
    centring: Centring

    @classmethod
    def of(cls, problem: Problem) -> "Pieces":
        return cls(problem.transitions, problem.sequences, Centring(problem.transitions or problem.series))


def _bridges(
    transitions: Transitions, values: np.ndarray, settings: Settings, seed: Seed, budget: float
) -> tuple[np.ndarray, list[Evaluation], int]:
    """Return the bridges' mean records, the evaluation of those transitions that got none, and the events."""
    kinetics = transitions.kinetics
    coefficients = transitions.coefficients(values)
    endpoints = Endpoints(transitions.ends, coefficients)
    plan = plain_plan(endpoints, settings.meeting or 0.5, event_caps(kinetics, endpoints))
    records, events = expect(kinetics, plan, coefficients, settings.paths, settings.cv, seed)
    if not (lost := np.flatnonzero(np.isnan(records[:, 0]))).size:
        return records, [], events
    rescue = ForwardReverse(transitions.only(lost), seed.child("rescue"), Budget(budget))  # to drop them would bias it
    rescued = rescue.evaluate(values)
    return np.nan_to_num(records), [rescued], events + rescue.events


def em_step(
    pieces: Pieces, values: np.ndarray, settings: Settings, seed: Seed, budget: float
) -> tuple[np.ndarray, np.ndarray]:
    """Take one EM step. Return the next iterate (NaN if some piece has no bridge) and the events simulated."""
    transitions, sequences, centring = pieces
    records = np.empty(0)
    others = list[Evaluation]()
    events = 0
    try:
        if transitions is not None:
            records, others, events = _bridges(transitions, values, settings, seed, budget)
        if sequences is not None:
            particles = ParticleFilter(sequences, seed.child("filter"), Budget(budget), meeting=settings.meeting)
            others.append(particles.sharpen(values, settings.cv * sequences.count.sum() ** 0.5))
            events += particles.events
    except InvalidLaw:
        if centring.parameters.simple:
            raise
        return values * np.nan, np.array(events)
    if not all(other.possible for other in others):
        return values * np.nan, np.array(events)
    return maximise(transitions, centring, values, records, others), np.array(events)


def run_em(run: Run, likelihood: Engine, settings: Settings, seed: Seed, workers: Workers) -> None:
    """Iterate every chain until the stopping rule holds near the maximum, and record the outcome in `run`."""
    [problem] = run.target.problems
    pieces = Pieces.of(problem)
    centring = pieces.centring
    budget = settings.max_events or run.target.budget
    current = run.starts
    run.iterates = [[] for _ in current]
    for iteration in range(1, settings.max_iterations + 1):
        seeds = [seed.child("em", iteration, chain) for chain in range(len(current))]
        share = likelihood.remaining / (_RESCUE_PARTS * len(current))
        tasks = [(pieces, values, settings, stream, share) for values, stream in zip(current, seeds, strict=True)]
        answers = workers.map_kept(em_step, tasks, [seeds, current])
        run.chain_events += sum(int(events) for _, events in answers)
        run.earlier_events = run.chain_events
        moved = [values for values, _ in answers if not np.isnan(values).any()]
        if not moved:
            break
        current = np.array([moved[0] if np.isnan(values).any() else values for values, _ in answers])
        for iterates, values in zip(run.iterates, current, strict=True):
            iterates.append(values)
        trace = run.trace * np.exp(-centring.offset(np.log(run.trace)))  # a rate is judged where the data are
        mean = trace[:, -1].mean(axis=0)
        run.leader = run.em_estimate = mean * np.exp(centring.offset(np.log(mean)))
        run.r_hat = r_hat(trace)
        run.show_iteration()
        if iteration >= LEAST_ITERATES:
            idle = run.optimum is not None and run.optimum.geometry.pinned | run.optimum.geometry.undetermined
            steady = ((run.r_hat <= R_HAT_LIMIT) | (len(current) == 1)) & (drift(trace) <= settings.tolerance)
            run.chains_agree = bool((steady | idle).all())
            # A rate on its way to 0 never steadies, so the maximum is also looked for after a while.
            if run.optimum is None and (run.chains_agree or iteration == _PATIENCE):
                run.optimum = ascend(likelihood, run.em_estimate, _OPTIMUM_TOLERANCE)
            gap = np.inf if run.optimum is None else _gap(run)
            if run.chains_agree and (settings.max_gap is None or gap <= settings.max_gap):
                return
        if run.chain_events > budget:
            break
    if run.optimum is None:
        run.optimum = ascend(
            likelihood, current.mean(axis=0) if run.em_estimate is None else run.em_estimate, _OPTIMUM_TOLERANCE
        )
    if run.em_estimate is not None and settings.max_gap is not None and (gap := _gap(run)) > settings.max_gap:
        run.problems.append(
            f"EM stopped {gap:.2g} standard errors from the maximum, after {run.iterations} iterations. Use the "
            "default method, or raise `max_iterations` and `paths`."
        )


def _gap(run: Run) -> float:
    """Measure how far EM's estimate is from the maximum, in standard errors."""
    assert run.optimum is not None
    assert run.em_estimate is not None
    geometry = run.optimum.geometry
    return geometry.in_errors(np.log(run.em_estimate / run.optimum.values) * ~geometry.undetermined)
