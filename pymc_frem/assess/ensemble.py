"""Draws at many points of the parameters, so that they carry the uncertainty of those too."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pymc_frem._errors import InvalidLaw, NoPath, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.paths.bridging import Demand
from pymc_frem.paths.forecasting import Drawn, Forecaster
from pymc_frem.results.stored import Fitted, Part

T = TypeVar("T")
_MOST_STEPS = 4000  # a few seconds' worth of the calls that each point needs, however little is drawn at it
_FEWEST_POINTS = 100  # which leave an error of a tenth of the parameters' spread in a mean
_TRIES = 2  # points for each that is needed, since the model or the data may rule some out


def demand_of(draws: int, steps: int, afforded: float = np.inf, budget: float | None = None) -> Demand:
    """Share the `draws` among points. Each has its own, unless a point takes many `steps` or much of the budget."""
    calls = int(min(draws, max(min(_MOST_STEPS / max(steps, 1), afforded), _FEWEST_POINTS)))
    return Demand(-(-draws // calls), calls, budget)


def at_points(
    source: Fitted,
    parts: Sequence[Part],
    draw: Callable[[list[np.ndarray], int, Seed], T],
    draws: int,
    calls: int,
    seed: Seed,
    workers: Workers,
) -> list[T]:
    """Call `draw` with the values of the `parts` at so many points, each time for a share of the `draws`."""
    by_part = source.points(_TRIES * calls, seed)
    shares = np.diff(np.arange(calls + 1) * draws // calls).tolist()

    def attempt(k: int, share: int) -> Any:
        values = [by_part[part.number][k] for part in parts]
        if not all(np.isfinite(own).all() for own in values):
            return InvalidLaw("Most draws of the parameters give rates outside their ranges.")
        try:
            return draw(values, share, seed.child(k))
        except (InvalidLaw, RuledOut, NoPath) as problem:  # a normal approximation knows nothing of what is possible
            return problem

    done: list[T] = []
    tried = 0
    while shares:
        answers = workers.map(attempt, list(enumerate(shares, tried)), local=True)
        tried += len(shares)
        done += [answer for answer in answers if not isinstance(answer, Exception)]
        shares = [share for share, answer in zip(shares, answers, strict=True) if isinstance(answer, Exception)]
        if tried + len(shares) > _TRIES * calls:
            raise next(answer for answer in answers if isinstance(answer, Exception))
    return done


def forecast_draws(
    source: Fitted, parts: Sequence[Part], forecasters: Sequence[Forecaster], draws: int, seed: Seed, workers: Workers
) -> tuple[Drawn, int]:
    """Return the draws of the parts' paths side by side, and the number of points behind them."""
    steps = sum(forecaster.steps for forecaster in forecasters)
    pairs = list(enumerate(zip(forecasters, parts, strict=True)))
    demand = demand_of(draws, steps)
    afforded = min(one.tune(part.values, demand, seed.child("tuning", k), workers) for k, (one, part) in pairs)
    calls = demand_of(draws, steps, afforded / len(parts)).calls

    def draw(values: list[np.ndarray], share: int, own: Seed) -> Drawn:
        return Drawn.joined([one.draw(values[k], share, own.child(k)) for k, (one, _) in pairs], axis=1)

    return Drawn.joined(at_points(source, parts, draw, draws, calls, seed.child("points"), workers), axis=0), calls
