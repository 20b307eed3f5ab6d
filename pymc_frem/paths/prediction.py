"""Draws of each interval's last row, given all that its path showed before.

Each draw starts from the interval's first state, or from the particle filter's cloud if that state is not known. It is
simulated to the interval's end and measured with the model's noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.data.intervals import Intervals
from pymc_frem.data.pieces.sequences import Sequences, sequences_of
from pymc_frem.data.series import Series
from pymc_frem.data.starts.first_state import Start
from pymc_frem.data.starts.stationary import Stationary
from pymc_frem.kernels.particles.filter_step import REPORTED
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, Cloud, FilterPass

_MOST_EVENTS = 5e7  # on one path, past which the network is taken to explode
_SURPLUS = 16  # particles over the fewest that a run may have, since all draws rest on one run
_DEPTH = 1e-20  # the least chance of a stationary state that is drawn
_Draws = tuple[np.ndarray, np.ndarray]  # states, and the score of the path that led to each


class Prediction(NamedTuple):
    """The draws of one `row` of the data."""

    row: int
    seen: np.ndarray  # (draws, species) NaN where the data have no measurement
    score: np.ndarray  # (draws, parameters) of the whole path behind each draw, since the last state that is known


def _filtered(sequences: Sequences, values: np.ndarray, draws: int, seed: Seed) -> Iterator[Cloud]:
    """Yield the cloud before each step of the sequences."""
    likelihood = ParticleFilter(sequences, seed, Budget(budget_for(sequences.series)))
    likelihood.aim(values)
    filter_pass = FilterPass(likelihood.aimed, derivatives=True)
    plan = likelihood.aimed.plan(likelihood.style)
    wanted = _SURPLUS * likelihood.least[sequences.piece] * likelihood.share
    sizes = np.clip(wanted, 2 * draws, MOST_PARTICLES).astype(int)
    keys = seed.child("steps").keys(len(sizes))
    report = np.zeros(REPORTED)
    for piece in range(len(sequences)):
        steps = sequences.steps(piece)
        cloud = filter_pass.begin(piece, int(sizes[steps[0]]), seed.child("begin", piece))[1]
        yield cloud
        for k in steps[:-1]:
            cloud = filter_pass.step(plan, k, cloud, int(sizes[k]), keys[k], report)[0]
            if report[0] == -np.inf:
                raise RuntimeError(f"No particle got through to {sequences.intervals.describe(k)}.")
            yield cloud


def _unseen(start: Start, values: np.ndarray, draws: int, generator: np.random.Generator) -> _Draws:
    """Draw first states that owe nothing to the data."""
    if isinstance(start.varying, Stationary):
        law = start.varying.law(values, _DEPTH)
        cell = generator.choice(len(law.chance), draws, p=law.chance)
        return start._whole(law.states[cell]), law.score[cell]
    states = start.draw(values, draws, generator)
    if start.varying is None:
        return states, np.zeros((draws, len(values)))
    return states, start.terms(values, states, 0)[1].score


def _hidden(
    series: Series, values: np.ndarray, draws: int, seed: Seed, generator: np.random.Generator
) -> Iterator[_Draws]:
    """Yield the draws from which each step of the sequences sets out."""
    if (sequences := sequences_of(series)) is None:
        return
    # A snapshot has nothing before it, and so needs no filter.
    filtered = (np.diff(sequences.first) > 1) | ~np.isnan(sequences.opening).all(axis=1)
    clouds = _filtered(sequences.only(np.flatnonzero(filtered)), values, draws, seed)
    for piece, start in enumerate(sequences.starts):
        for k in range(len(sequences.steps(piece))):
            cloud = next(clouds) if filtered[piece] else None
            # The filter begins with only those stationary states that suit the row to come.
            if cloud is None or (k == 0 and isinstance(start.varying, Stationary)):
                yield _unseen(start, values, draws, generator)
            else:
                cell = generator.choice(len(cloud.chance), draws, p=cloud.chance)
                yield cloud.states[cell], cloud.history[cell, : len(values)]


def predictions(series: Series, values: np.ndarray, draws: int, seed: Seed) -> Iterator[Prediction]:
    """Yield a prediction for each interval, in order."""
    direct = series.direct
    intervals = Intervals.ending_in(series, series.ends)
    every = intervals.coefficients(values)
    propagator = series.propagator(values)
    generator = seed.child(1).generator()
    hidden = _hidden(series, values, draws, seed.child(0), generator)
    for k, (row, key) in enumerate(zip(series.ends.tolist(), seed.keys(len(series.ends)), strict=True)):
        starts = np.tile(series.values[row - 1], (draws, 1))
        score = np.zeros((draws, len(values)))
        if not direct[k]:
            starts, score = next(hidden)
        states = intervals.entered(k, starts).T.copy()
        coefficients = every.take(np.array([k]))
        record = propagator.cross(coefficients, states, key, _MOST_EVENTS)
        if record[-1].min() == -np.inf:
            raise ModelError(f"At these rates the network can explode before {series.describe(row)}.")
        measurement = series.measurement_at(row)
        seen = np.where(np.isnan(series.values[row]), np.nan, measurement.draw(values, states.T, generator))
        score += record[:-1].T @ coefficients.loading[0]
        if measurement.columns.size:
            raw = measurement.raw_slopes(values, seen, states.T, np.ones(draws))
            score += measurement.slopes(values, raw, curvature=False).score
        yield Prediction(row, seen, score)
