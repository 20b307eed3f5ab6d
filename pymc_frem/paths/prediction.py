"""Draws of each interval's last row, given all that its path showed before.

Each draw starts from the interval's first state, or from the particle filter's cloud if that state is not known. It is
simulated to the interval's end and measured with the model's noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.data.sequences import sequences_of
from pymc_frem.data.series import Series
from pymc_frem.likelihood.bridges.banks import run_freely
from pymc_frem.likelihood.monte_carlo import budget_for
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, Cloud, FilterPass

_MOST_EVENTS = 5e7  # on one path, past which the network is taken to explode
_SURPLUS = 16  # particles over the fewest that a run may have, since all draws rest on one run


class Prediction(NamedTuple):
    """The draws of one `row` of the data."""

    row: int
    seen: np.ndarray  # (draws, species) NaN where the data have no measurement
    score: np.ndarray  # (draws, parameters) of the whole path behind each draw, since the last state that is known


def _filtered(series: Series, values: np.ndarray, draws: int, seed: Seed) -> Iterator[Cloud]:
    """Yield the cloud before each step of the sequences."""
    if (sequences := sequences_of(series)) is None:
        return
    likelihood = ParticleFilter(sequences, seed, budget_for(series))
    likelihood.aim(values)
    filter_pass, plan = FilterPass(likelihood.aimed, derivatives=True), likelihood.aimed.plan(likelihood.style)
    sizes = np.clip(_SURPLUS * likelihood.least[sequences.piece] * likelihood.share, 2 * draws, MOST_PARTICLES).astype(
        int
    )
    keys, report = seed.child("steps").keys(len(sizes)), np.zeros(4)
    for piece in range(len(sequences)):
        steps = sequences.steps(piece)
        cloud = filter_pass.begin(piece, int(sizes[steps[0]]), seed.child("begin", piece))[1]
        yield cloud
        for k in steps[:-1]:
            cloud = filter_pass.step(plan, k, cloud, int(sizes[k]), keys[k], report)[0]
            if report[0] == -np.inf:
                raise RuntimeError(f"No particle got through to {sequences.describe(k)}.")
            yield cloud


def predictions(series: Series, values: np.ndarray, draws: int, seed: Seed) -> Iterator[Prediction]:
    """Yield a prediction for each interval, in order."""
    kinetics, measurement, known = series.kinetics, series.measurement, series.known
    every = series.parameters.coefficients(values, series.schedule(series.ends))
    generator, clouds = seed.child(1).generator(), _filtered(series, values, draws, seed.child(0))
    for k, (row, key) in enumerate(zip(series.ends.tolist(), seed.keys(len(series.ends)), strict=True)):
        starts, score = np.tile(series.values[row - 1], (draws, 1)), np.zeros((draws, len(values)))
        if not (known[row] and known[row - 1]):
            cloud = next(clouds)
            cell = generator.choice(len(cloud.chance), draws, p=cloud.chance)
            starts, score = cloud.states[cell], cloud.history[cell, : len(values)]
        starts = kinetics.restarted(starts) if series.time[row] > series.time[row - 1] else starts
        states, own = starts.T.copy(), every.take(np.array([k]))
        record = run_freely(kinetics, own, states, key, _MOST_EVENTS)
        if record[-1].min() == -np.inf:
            raise ModelError(f"At these rates the network can explode before {series.describe(row)}.")
        seen = np.where(np.isnan(series.values[row]), np.nan, measurement.draw(values, states.T, generator))
        score += record[:-1].T @ own.loading[0]
        if measurement.columns.size:
            score += measurement.slopes(values, measurement.raw_slopes(values, seen, states.T, np.ones(draws))).score
        yield Prediction(row, seen, score)
