"""A first guess at the parameters, by whichever approximation suits the data."""

from typing import NamedTuple

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.phase_one import data_scale
from pymc_frem.estimation.starts.stage_fit import StageFit


class Guess(NamedTuple):
    """An approximation of the likelihood, and values of about the right size."""

    approximation: ApproximateFit | StageFit
    values: np.ndarray
    transitions: Transitions | None = None  # if they are all of the data, and so have the paper's phase I


def first_guess(problem: Problem, seed: Seed, *, by_stages: bool = True) -> Guess:
    """Guess from the data. Unless `by_stages`, single individuals are taken as counts like any others."""
    if by_stages and problem.series.individuals is not None:
        stages = StageFit(problem)
        return Guess(stages, stages.scale(seed))
    approximation = ApproximateFit(problem.series)
    if problem.transitions is None or problem.sequences is not None:
        return Guess(approximation, approximation.scale(seed))
    return Guess(approximation, data_scale(problem.transitions), problem.transitions)
