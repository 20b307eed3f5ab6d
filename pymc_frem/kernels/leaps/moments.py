"""A Gaussian filter along a route of the leaping filter. It finds where to start, and no likelihood rests on it.

It carries a mean and a covariance through the same slices, with the model's fixed steps and the noise in its rates.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.laws import STACK_ROWS, given, smooth_factor
from pymc_frem.kernels.leaps.filtering import Route, Seen
from pymc_frem.kernels.leaps.moves import CHANGE, FLOW, Dynamics
from pymc_frem.kernels.noise import NEGATIVE_BINOMIAL, arguments_at, mean_line, variance_at

_TURNOVER = 0.5  # in a step of continuous time
_MOST_STEPS = 12  # in a slice; faster reactions are damped as in a fixed step
_SLIGHT_COUNT = 0.1  # added to two means before their ratio is taken


@helper
def _rates(model: Dynamics, c: np.ndarray, z: np.ndarray, stack: np.ndarray, a: np.ndarray, slope: np.ndarray) -> None:
    """Put the propensities at z in a (J,), and their gradients in `slope` (J, d)."""
    laws = given(model.laws, c[len(a) :])
    for j in range(len(a)):
        a[j] = c[j] * smooth_factor(laws, j, z, stack, slope[j])
        for s in range(len(z)):
            slope[j, s] *= c[j]


@helper
def _hazard(model: Dynamics, a: np.ndarray, z: np.ndarray, j: int) -> float:
    """Return the rate at which an individual leaves the species that reaction j uses up."""
    total = 0.0
    for k in range(len(a) if model.source[j] >= 0 else 0):
        total += a[k] * (model.source[k] == model.source[j])
    return total / z[model.source[j]] if total > 0.0 else 0.0


@helper
def _carry(flow: np.ndarray, variance: np.ndarray, spare: np.ndarray) -> None:
    """Replace the variance by flow variance flow^T. Most entries of the flow are 0."""
    d = len(flow)
    for _ in range(2):
        spare.fill(0.0)
        for s in range(d):
            for m in range(d):
                for r in range(d if flow[s, m] != 0.0 else 0):
                    spare[s, r] += flow[s, m] * variance[m, r]
        for s in range(d):
            for r in range(d):
                variance[s, r] = spare[r, s]


@helper
def _fire(model: Dynamics, j: int, firings: float, z: np.ndarray) -> None:
    laws = model.laws
    for row in range(laws.first[j, 2], laws.first[j, 3]):
        z[laws.code[row, 1]] += firings * laws.value[row]


@helper
def _floor(model: Dynamics, z: np.ndarray) -> None:
    for s in range(model.counted):
        z[s] = min(max(z[s], 1e-9), 1e18)


@helper
def _step(
    model: Dynamics,
    sd: np.ndarray,
    h: float,
    damped: bool,
    a: np.ndarray,
    slope: np.ndarray,
    mean: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Move the moments on at the propensities a. Unless they are `damped`, those are the middle's."""
    laws, d = model.laws, len(mean)
    variance, flow, added, spare = squares[0], squares[1], squares[2], squares[3]
    change = squares[4, 0]
    flow.fill(0.0)
    added.fill(0.0)
    change.fill(0.0)
    for j in range(len(a)):
        hazard = h * _hazard(model, a, mean, j) if damped else 0.0
        stays = math.exp(-hazard) if damped else 1.0
        share = h * (1.0 - stays) / hazard if hazard > 1e-8 else h
        firings = a[j] * share
        spread = firings * stays + (firings * sd[model.white[j]]) ** 2 / h if model.white[j] >= 0 else firings * stays
        _fire(model, j, firings, change)
        for row in range(laws.first[j, 2], laws.first[j, 3]):
            s, jump = laws.code[row, 1], laws.value[row]
            for r in range(d):
                flow[s, r] += jump * slope[j, r] * (share if damped else h / 2)
            for other in range(laws.first[j, 2], laws.first[j, 3]):
                added[s, laws.code[other, 1]] += jump * laws.value[other] * spread
    for k in range(len(sd)):
        if model.walk[k] >= 0:
            added[model.walk[k], model.walk[k]] += sd[k] ** 2 * h
    for s in range(d):
        mean[s] += change[s]
        flow[s, s] += 1.0
    _floor(model, mean)
    _carry(flow, variance, spare)
    for s in range(d):
        for r in range(d):
            variance[s, r] += added[s, r]
    if not damped:
        _carry(flow, variance, spare)


@helper
def _enter(route: Route, leg: int, mean: np.ndarray, squares: np.ndarray) -> None:
    variance, flow, size = squares[0], squares[1], len(route.restart)
    flow.fill(0.0)
    for s in range(len(mean)):
        flow[s, s] = 1.0
        if s < size and route.afresh[leg, s]:
            mean[s] = flow[s, s] = 0.0
            for r in range(size):
                flow[s, r] = route.restart[s, r]
                mean[s] += route.restart[s, r] * mean[r]
    j, firings = route.change[leg], route.amount[leg]
    for s in range(size if firings > 0.0 else 0):
        if route.jumps[j, s] < 0.0 and route.needs[j, s] > 0.0:
            firings = min(firings, mean[s] / -route.jumps[j, s])
    for s in range(size if firings > 0.0 else 0):
        mean[s] += firings * route.jumps[j, s]
    _carry(flow, variance, squares[3])


@helper
def _update(
    model: Dynamics, seen: Seen, leg: int, s: int, mean: np.ndarray, squares: np.ndarray, forecast: np.ndarray
) -> None:
    """Put the mean and the variance of a cell in `forecast`, and then take the cell in.

    A count's variance goes with its mean, so it is scaled as the mean moves. Otherwise a count that the data bring
    down to 0 would keep its spread, which then grows unchecked until the filter loses the data.
    """
    variance, gain, kind = squares[0], squares[4, 0], seen.kinds[s]
    noise = arguments_at(seen.arguments[leg * (len(seen.arguments) > 1), s], max(mean[s], 0.0))
    scale, offset = mean_line(kind, noise)
    expected, spread = scale * mean[s] + offset, scale * scale * max(variance[s, s], 0.0)
    total = spread * (1.0 + 1.0 / noise[0] if kind == NEGATIVE_BINOMIAL else 1.0)
    total += max(variance_at(kind, noise, expected), 0.0) + 1e-12
    forecast[0], forecast[1] = expected, total
    for r in range(len(mean)):
        gain[r] = scale * variance[r, s]
    for r in range(len(mean)):
        for m in range(len(mean)):
            variance[r, m] -= gain[r] * gain[m] / total
    for r in range(len(mean)):
        before = mean[r]
        mean[r] += gain[r] * (seen.cells[leg, s] - expected) / total
        if r < model.counted:
            stretch = math.sqrt((max(mean[r], 0.0) + _SLIGHT_COUNT) / (max(before, 0.0) + _SLIGHT_COUNT))
            for m in range(len(mean)):
                variance[r, m] *= stretch
                variance[m, r] *= stretch


@kernel
def follow(model: Dynamics, route: Route, seen: Seen, first: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the forecast mean and variance (cells, 2) of each filled cell, in the order of the legs.

    Piece p has the legs `first[p]:first[p + 1]`, and begins with the means and variances `start[p]` (2, true species).
    """
    d, J, size = model.d, len(model.source), len(route.restart)
    stack, a, slope = np.empty(STACK_ROWS), np.empty(J), np.empty((J, d))
    mean, middle, squares = np.empty(d), np.empty(d), np.empty((5, d, d))
    forecasts, filled = np.empty((seen.cells.size, 2)), 0
    quiet = np.zeros(len(model.walk))
    for p in range(len(start)):
        mean.fill(0.0)
        squares.fill(0.0)
        for s in range(model.counted):
            squares[0, s, s] = start[p, 1, s]
            for r in range(size):
                squares[1, r, s] = route.restart[r, s]
                mean[r] += route.restart[r, s] * start[p, 0, s]
        _carry(squares[1], squares[0], squares[3])
        for leg in range(first[p], first[p + 1]):
            _enter(route, leg, mean, squares)
            _floor(model, mean)
            for k in range(route.first[leg], route.first[leg + 1]):
                c, left = route.c[k], route.length[k]
                sd = c[len(c) - len(model.walk) :] if route.kind[k] != CHANGE else quiet
                while left > 0.0:
                    _rates(model, c, mean, stack, a, slope)
                    h, damped = left, True
                    if route.kind[k] == FLOW:
                        speed = 1e-300
                        for j in range(J):
                            speed = max(speed, _hazard(model, a, mean, j))
                            for s in model.paced:
                                speed = max(speed, abs(slope[j, s]) / 2)
                        h = min(left, max(_TURNOVER / speed, route.length[k] / _MOST_STEPS))
                        damped = not h * speed < 3 * _TURNOVER
                    if not damped:
                        for s in range(d):
                            middle[s] = mean[s]
                        for j in range(J):
                            _fire(model, j, a[j] * h / 2, middle)
                        _floor(model, middle)
                        _rates(model, c, middle, stack, a, slope)
                    _step(model, sd, h, damped, a, slope, mean, squares)
                    left -= h
            for s in range(size):
                if not math.isnan(seen.cells[leg, s]):
                    _update(model, seen, leg, s, mean, squares, forecasts[filled])
                    filled += 1
    return forecasts[:filled]
