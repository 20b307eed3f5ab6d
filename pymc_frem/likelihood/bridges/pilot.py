"""Choosing each transition's proposal by trial, since no one style is best everywhere and a tilt can also hurt.

Every candidate style gets a small run. The winner has the lowest product of variance and work.
"""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.likelihood.bridges.banks import run_pass
from pymc_frem.likelihood.bridges.counted import suits
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, make_plan
from pymc_frem.likelihood.evaluation import Contributions
from pymc_frem.network.kinetics import Kinetics

# Guided, balanced, meeting time. The first is the paper's.
_CANDIDATES = (
    (False, False, 0.5), (True, False, 0.5), (True, True, 0.5), (False, True, 0.5),
    (True, True, 0.75), (True, False, 0.75), (True, False, 1.0), (False, False, 1.0),
)  # fmt: skip
TRIALS = len(_CANDIDATES)
_CAUTION = 3.0  # the factor by which a steered proposal must win where counts are low
_SLIGHT_CAUTION = 1.1  # the same elsewhere, so that a tie goes to the network's own rates
_FEW_FIRINGS = 4  # a count is low if so many firings would use it up
_CREDIBLE_SIZE = 5  # the effective size from which a run may show that others are too low
_SHORTFALL_PENALTY = 10  # the weight of a run's squared shortfall beside its variance


def handicap(kinetics: Kinetics, routes: Routes) -> np.ndarray:
    """Return the factor by which a steered proposal must win.

    Only the network's own rates are sure to reach every kind of bridge, and a route describes the bridges only where
    one firing changes little.
    """
    few = (routes.middle[:, :, None] < _FEW_FIRINGS * kinetics.reactants).any(axis=-1)
    rough = (few | (routes.enabled[:, 0] <= 0)) & (routes.rates[:, None] > 0)
    rough &= (np.arange(rough.shape[1]) < routes.slices[:, None])[..., None]
    return np.where(rough.any(axis=(1, 2)), _CAUTION, _SLIGHT_CAUTION)


def try_styles(
    kinetics: Kinetics,
    endpoints: Endpoints,
    routes: Routes,
    headroom: np.ndarray,
    meeting: float | None,
    paths: np.ndarray,
    seed: Seed,
    workers: Workers,
) -> tuple[Style, Contributions, Contributions]:
    """Run every candidate. Return each transition's best style, the run that it gave, and all runs."""
    count = len(endpoints)
    choices = dict.fromkeys(
        (guided, balanced and (meeting or time) < 1, meeting or time, False) for guided, balanced, time in _CANDIDATES
    )
    if meeting is None and suits(kinetics, endpoints.coefficients.length.shape[1]):
        choices[False, False, 1.0, True] = None
    styles = [replace(Style.uniform(count, *choice), headroom=headroom) for choice in choices]
    plan = Plan.stack([make_plan(kinetics, endpoints, routes, style) for style in styles])
    coefficients = endpoints.coefficients.bare().take(np.tile(np.arange(count), len(styles)))
    sizes = np.tile(paths, len(styles))
    runs = run_pass(kinetics, plan, coefficients, sizes, seed, workers, block=np.inf, curvature=False)
    size, logp, work = (array.reshape(-1, count) for array in (runs.effective_size, runs.logp, runs.work))
    # A run that is clearly below another has yet to meet its heavy weights, so its effective size flatters it.
    error = 1.0 / np.maximum(size - 0.9, 1e-9)
    at_least = np.where(size > _CREDIBLE_SIZE, logp - 2 * np.sqrt(error), -np.inf).max(axis=0)
    short = np.maximum(at_least - np.where(size > 0, logp, np.inf), 0.0)
    steered = np.array([guided or balanced for guided, balanced, *_ in choices])[:, None]
    caution = np.where(steered, handicap(kinetics, routes), 1.0)
    price = np.where(size > 0, (error + _SHORTFALL_PENALTY * short**2) * work * caution, np.inf)
    best = np.where(np.isfinite(price).any(axis=0), price.argmin(axis=0), min(1, len(styles) - 1))
    rows = best * count + np.arange(count)
    return Style.stack(styles).take(rows), runs.take(rows), runs
