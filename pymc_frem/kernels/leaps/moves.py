"""How a block of WIDTH particles crosses one slice of time.

In continuous time each lane chooses a step over which no count that a law reads turns over by more than the share
`fineness`. If that step would hold few events, it takes them one by one, which is exact. Otherwise it leaps, by the
weak trapezoidal rule of Anderson and Mattingly (2011), whose error falls as the square of the step.

A model with a fixed step takes Euler-multinomial steps instead, and those are exact for it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, inline
from pymc_frem.kernels.lanes import ALL, Lanes, bits, floor, fused, load, root, spread, store, where
from pymc_frem.kernels.laws import STACK_ROWS, Laws, factor_lanes, fire_lanes
from pymc_frem.kernels.leaps.draws import binomial, next_uniform, normal, poisson, unit_gamma
from pymc_frem.kernels.streams import log
from pymc_frem.kernels.vectors import exp

FLOW, STEP, CHANGE = range(3)  # the kinds of slice
INVALID = -1.0  # in place of the work done, if a propensity was negative or not finite
FEW_EVENTS = 16.0  # in a step, which take about as long as a leap
DRAW_WORK = 2.0  # of a Poisson or a binomial draw, in events
_BURST = 16  # events after which a lane chooses afresh
_LEAST_TURNOVER = 0.6  # that a slice is taken to have, so that finer leaps are always shorter and show the error
_STEADY = 1e12  # the shape of a gamma noise from which it is taken as 1


class Dynamics(NamedTuple):
    """A model whose state has d rows: the true species, the measures, and then the Brownian motions."""

    laws: Laws
    d: int
    counted: int  # the true species
    paced: np.ndarray  # those of them that a law reads
    source: np.ndarray  # (J,) the species that each reaction uses up, or -1
    order: np.ndarray  # (J,) the reactions, with those of one source together
    white: np.ndarray  # (J,) the noise that multiplies each, or -1
    walk: np.ndarray  # (noises,) the row of a Brownian motion, or -1 for white noise


class Rows(NamedTuple):
    """Where the parts of a workspace begin. The state comes first, and the stack last."""

    now: int  # the propensities
    before: int  # those at the start of a leap, or the firings in a step
    gain: int
    loss: int
    factor: int  # of each white noise
    left: int  # the time
    stack: int
    end: int


@inline
def rows_of(model: Dynamics) -> Rows:
    d, J = model.d, len(model.source)
    left = 3 * d + 2 * J + len(model.walk)
    return Rows(d, d + J, d + 2 * J, 2 * d + 2 * J, 3 * d + 2 * J, left, left + 1, left + 1 + STACK_ROWS)


@inline
def _larger(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


@helper
def _propensities(model: Dynamics, c: np.ndarray, x: np.ndarray) -> bool:
    """Work them out at the coefficients c, with their total after them. Returns whether all are valid."""
    at, total = rows_of(model), spread(0.0)
    stack = x[at.stack :]
    for j in range(len(model.source)):
        a = factor_lanes(model.laws, j, x, stack, math.nan) * c[j] if c[j] > 0.0 else spread(0.0)
        if model.white[j] >= 0:
            a = a * load(x, at.factor + model.white[j])
        store(x, at.now + j, a)
        total = total + a
    store(x, at.stack, total)
    return bits(total < math.inf) == ALL


@helper
def _step_length(model: Dynamics, x: np.ndarray, left: Lanes, least_speed: float, fineness: float) -> Lanes:
    """Divide the time that is `left` into equal steps that suit the present propensities."""
    at, laws, speed = rows_of(model), model.laws, spread(least_speed)
    for row in range(at.gain, at.factor):
        store(x, row, spread(0.0))
    for j in range(len(model.source)):
        for row in range(laws.first[j, 2], laws.first[j, 3]):
            flow = laws.code[row, 1] + (at.gain if laws.value[row] > 0.0 else at.loss)
            store(x, flow, fused(load(x, at.now + j), abs(laws.value[row]), load(x, flow)))
    for s in model.paced:
        speed = _larger(speed, _larger(load(x, at.gain + s), load(x, at.loss + s)) / (load(x, s) + 1.0))
    return left / (floor(left * speed * (1.0 / fineness)) + 1.0)


@helper
def _leap(model: Dynamics, c: np.ndarray, x: np.ndarray, counter: np.ndarray, h: Lanes) -> bool:
    """Take two half steps. The second extrapolates the propensities, so that on average they are the middle's."""
    at, laws = rows_of(model), model.laws
    for half in range(2):
        if half and not _propensities(model, c, x):
            return False
        for j in range(len(model.source)):
            a = load(x, at.now + j)
            if half:
                a = _larger(a + a - load(x, at.before + j), spread(0.0))
            store(x, at.before + j, a)
            firings = poisson(next_uniform(counter, h > 0.0), a * h * 0.5)
            for row in range(laws.first[j, 2], laws.first[j, 3]):
                if laws.value[row] < 0.0 and laws.code[row, 1] < model.counted:  # as far as the reactants last
                    most = load(x, laws.code[row, 1])
                    most = most if laws.value[row] == -1.0 else floor(most / -laws.value[row])
                    firings = where(firings < most, firings, most)
            fire_lanes(laws, j, x, firings)
    return True


@helper
def _events(model: Dynamics, c: np.ndarray, x: np.ndarray, counter: np.ndarray, active: Lanes) -> float:
    """Take a burst of single events in the `active` lanes, and return the work."""
    at = rows_of(model)
    left, taken = where(active, load(x, at.left), 0.0), 0
    while taken < _BURST and bits(left > 0.0):
        if not _propensities(model, c, x):
            return INVALID
        total, taken = load(x, at.stack), taken + 1
        wait = (0.0 - log(next_uniform(counter, left > 0.0))) / total
        fires = wait < left
        pick = where(fires, next_uniform(counter, fires) * total, math.inf)
        left = where(fires, left - wait, 0.0)
        total = before = spread(0.0)
        for j in range(len(model.source)):
            total = total + load(x, at.now + j)
            reached = where(pick < total, 1.0, 0.0)
            fire_lanes(model.laws, j, x, reached - before)
            before = reached
    store(x, at.left, where(active, left, load(x, at.left)))
    return float(taken)


@helper
def _flow(
    model: Dynamics,
    c: np.ndarray,
    x: np.ndarray,
    counter: np.ndarray,
    least_speed: float,
    fineness: float,
    few: float,
    most: float,
) -> float:
    """Let each lane's time run out, and return the work. It stops once that passes `most`."""
    at, work = rows_of(model), 0.0
    while work <= most and bits(load(x, at.left) > 0.0):
        if not _propensities(model, c, x):
            return INVALID
        left, total = load(x, at.left), load(x, at.stack)
        h = _step_length(model, x, left, least_speed, fineness)
        events = total * h
        if bits(events > few):
            if not _leap(model, c, x, counter, where(events > few, h, 0.0)):
                return INVALID
            store(x, at.left, where(events > few, left - h, left))
            work += 2 * DRAW_WORK * len(model.source)
        taken = _events(model, c, x, counter, events <= few)
        if taken == INVALID:
            return INVALID
        work += taken
    return work


@helper
def _draw_white(model: Dynamics, sd: np.ndarray, x: np.ndarray, counter: np.ndarray, h: Lanes) -> None:
    """Give each white noise its mean over a step of length h."""
    for k in range(len(model.walk)):
        if model.walk[k] < 0:
            is_noisy = (h > 0.0) & (h < _STEADY * sd[k] ** 2)
            factor = unit_gamma(counter, where(is_noisy, h / sd[k] ** 2, 1.0), is_noisy)
            store(x, rows_of(model).factor + k, where(is_noisy, factor, 1.0))


@helper
def _walk(model: Dynamics, sd: np.ndarray, x: np.ndarray, counter: np.ndarray, h: Lanes) -> None:
    for k in range(len(model.walk)):
        if model.walk[k] >= 0:
            moved = normal(next_uniform(counter, h > 0.0)) * root(h) * sd[k]
            store(x, model.walk[k], load(x, model.walk[k]) + moved)


@helper
def _share_out(model: Dynamics, x: np.ndarray, counter: np.ndarray, h: float, low: int, high: int) -> None:
    """Draw the firings of the reactions `order[low:high]`, which use up the same species."""
    at, always = rows_of(model), spread(0.0) < 1.0
    staying, total = load(x, model.source[model.order[low]]), spread(0.0)
    for k in range(low, high):
        total = total + load(x, at.now + model.order[k])
    hazard = where(total > 0.0, total * h / staying, 0.0)
    leaves = where(
        hazard < 1e-5, hazard * fused(hazard, -0.5, 1.0), 1.0 - exp(where(hazard < 700.0, 0.0 - hazard, -700.0))
    )
    each, unclaimed = where(total > 0.0, leaves / total, 0.0), spread(1.0)
    for k in range(low, high):
        chance = each * load(x, at.now + model.order[k])
        given_the_rest = where(chance < unclaimed, chance / unclaimed, where(chance > 0.0, 1.0, 0.0))
        firings = binomial(next_uniform(counter, always), staying, given_the_rest)
        store(x, at.before + model.order[k], firings)
        staying, unclaimed = staying - firings, unclaimed - chance


@helper
def _fixed_step(model: Dynamics, c: np.ndarray, x: np.ndarray, counter: np.ndarray, h: float) -> float:
    """Take one Euler-multinomial step, and return the work."""
    if not _propensities(model, c, x):
        return INVALID
    at, J, low, work = rows_of(model), len(model.source), 0, 0.0
    while low < J:
        j, high = model.order[low], low + 1
        while high < J and model.source[j] >= 0 and model.source[model.order[high]] == model.source[j]:
            high += 1
        if model.source[j] >= 0:
            _share_out(model, x, counter, h, low, high)
        elif c[j] > 0.0:
            store(x, at.before + j, poisson(next_uniform(counter, spread(0.0) < 1.0), load(x, at.now + j) * h))
        low = high
    for j in range(J):
        if c[j] > 0.0:
            fire_lanes(model.laws, j, x, load(x, at.before + j))
            work += DRAW_WORK
    return work


@helper
def cross(
    model: Dynamics,
    kind: int,
    c: np.ndarray,
    length: float,
    x: np.ndarray,
    counter: np.ndarray,
    fineness: float,
    few: float,
    most: float,
) -> float:
    """Move the block in the workspace x through a slice, and return the work for each lane, or INVALID.

    The coefficients c are the J rates, the inner ones, and then each noise's standard deviation.
    """
    at, sd = rows_of(model), c[len(c) - len(model.walk) :]
    for k in range(len(sd)):
        store(x, at.factor + k, spread(1.0))
    if kind != FLOW:
        h = spread(length if kind == STEP else 0.0)
        _draw_white(model, sd, x, counter, h)
        work = _fixed_step(model, c, x, counter, length)
        _walk(model, sd, x, counter, h)
        return work
    least_speed = _LEAST_TURNOVER / length
    for k in range(len(sd)):
        least_speed = max(least_speed, sd[k] ** 2 / fineness * (model.walk[k] >= 0))
    rest, work = spread(length), 0.0
    while work <= most and bits(rest > 0.0):
        h = rest
        if len(sd):  # the noises are held for steps of their own, with a Brownian motion at its middle
            for k in range(len(sd)):
                store(x, at.factor + k, spread(1.0))
            if not _propensities(model, c, x):
                return INVALID
            h = _step_length(model, x, rest, least_speed, fineness)
            _draw_white(model, sd, x, counter, h)
            _walk(model, sd, x, counter, h * 0.5)
            work += 2 * DRAW_WORK * len(sd)
        store(x, at.left, h)
        taken = _flow(model, c, x, counter, least_speed, fineness, few, most - work)
        if taken == INVALID:
            return INVALID
        _walk(model, sd, x, counter, h * 0.5)
        rest, work = rest - h, work + taken
    return work
