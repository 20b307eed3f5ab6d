"""A first guess at the parameters, by whichever approximation suits the data."""

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.data.pieces.problem import Problem
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.phase_one import data_scale
from pymc_frem.estimation.starts.stage_fit import StageFit


def first_guess(problem: Problem, seed: Seed) -> tuple[ApproximateFit | StageFit, np.ndarray]:
    """Return an approximation of the likelihood, and values of about the right size."""
    if problem.series.individuals is not None:
        return (stages := StageFit(problem)), stages.scale(seed)
    approximation = ApproximateFit(problem.series)
    whole = problem.transitions if problem.sequences is None else None
    return approximation, approximation.scale(seed) if whole is None else data_scale(whole)
