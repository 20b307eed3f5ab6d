"""Choosing each interval's proposal by trying them: no one style is best everywhere, and a tilt can also hurt."""

from dataclasses import replace

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.likelihood.bridges.banks import run_pass
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, make_plan
from pymc_frem.likelihood.evaluation import Contributions
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.parameters import Coefficients

# Guided, balanced, meeting time. The first is the paper's.
_CANDIDATES = (
    (False, False, 0.5), (True, False, 0.5), (True, True, 0.5), (False, True, 0.5),
    (True, True, 0.75), (True, False, 0.75), (True, False, 1.0), (False, False, 1.0),
)  # fmt: skip
TRIALS = len(_CANDIDATES)
_CAUTION = 3.0


def handicap(kinetics: Kinetics, routes: Routes) -> np.ndarray:
    """By how much a steered proposal must win. Only the network's own rates are sure to reach every kind of bridge,
    and a route describes the bridges only where one firing changes little.
    """
    few = (routes.middle[:, :, None] < 4 * kinetics.reactants).any(axis=-1)
    rough = (few | (routes.enabled[:, 0] <= 0)) & (routes.rates[:, None] > 0)
    rough &= (np.arange(rough.shape[1]) < routes.pieces[:, None])[..., None]
    return np.where(rough.any(axis=(1, 2)), _CAUTION, 1.1)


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
    """Each interval's best style, the run that it gave, and all runs."""
    count = len(endpoints)
    choices = dict.fromkeys(
        (guided, balanced and (meeting or time) < 1, meeting or time) for guided, balanced, time in _CANDIDATES
    )
    styles = [replace(Style.uniform(count, *choice), headroom=headroom) for choice in choices]
    plan = Plan.stack([make_plan(kinetics, endpoints, routes, style) for style in styles])
    rates, sizes = np.tile(endpoints.rates, (len(styles), 1)), np.tile(paths, len(styles))
    runs = run_pass(kinetics, plan, Coefficients.plain(rates), sizes, seed, workers, block=np.inf, curvature=False)
    size, logp, work = (array.reshape(-1, count) for array in (runs.effective_size, runs.logp, runs.work))
    # A run that is clearly below another has yet to meet its heavy weights, so its effective size flatters it.
    error = 1.0 / np.maximum(size - 0.9, 1e-9)
    at_least = np.where(size > 5, logp - 2 * np.sqrt(error), -np.inf).max(axis=0)
    short = np.maximum(at_least - np.where(size > 0, logp, np.inf), 0.0)
    steered = np.array([guided or balanced for guided, balanced, _ in choices])[:, None]
    caution = np.where(steered, handicap(kinetics, routes), 1.0)
    price = np.where(size > 0, (error + 10 * short**2) * work * caution, np.inf)
    best = np.where(np.isfinite(price).any(axis=0), price.argmin(axis=0), min(1, len(styles) - 1))
    rows = best * count + np.arange(count)
    return Style.stack(styles).take(rows), runs.take(rows), runs
