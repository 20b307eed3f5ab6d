"""Exact paths under rates that change in time, by thinning (Lewis and Shedler 1979).

Over a window of time, interval arithmetic gives each propensity an upper bound. Events are proposed at the sum of the
bounds, and each is kept with the chance that the true propensity has of its bound. The window shrinks where the bounds
are loose. The laws here are whole propensities, whose first inner coefficient is the time.
"""

import math
from typing import Any

import numpy as np

from pymc_frem.kernels import laws as ops
from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, apply, factor, given, mass_action
from pymc_frem.kernels.ssa import DONE, INVALID, OVER_BUDGET
from pymc_frem.kernels.streams import subkey, uniform

_LOOSEST = 1.0  # the proposals that a window's bounds may add to the events, beyond doubling them
_UNSEEN = 1e-4  # the events' worth by which a law may dip below 0 within a window, where nothing would notice
_SHORTEST = 1e-13  # of a window, relative to the time; within that the propensities are taken as constant
_LEAST_STEP = 1e-250  # past a pole at the time 0; a shorter one could make the propensity overflow
_IDLE_ROUNDS = 20  # windows and rejections that are allowed for each event of the budget


@helper
def _enclose(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Bounds on an operation, for a first argument from a to b and a second from c to d."""
    if operation == ops.SIN or operation == ops.COS:
        shift = 0.25 if operation == ops.SIN else 0.0
        first, last = a / (2 * math.pi) - shift, b / (2 * math.pi) - shift
        one, other = apply(operation, a, a), apply(operation, b, b)
        crest, trough = np.floor(last) >= first, np.floor(last - 0.5) >= first - 0.5
        return -1.0 if trough else min(one, other), 1.0 if crest else max(one, other)
    if (operation == ops.EQUAL or operation == ops.UNEQUAL) and (a < b or c < d):
        return 0.0, 1.0
    if operation == ops.DIVIDE and c <= 0.0 <= d:
        return -math.inf, math.inf
    if operation == ops.POWER and a < 0.0 and (c < d or (c < 0.0 and b >= 0.0)):
        return -math.inf, math.inf
    # All else is monotone in each argument, or has its only turn at 0.
    low, high = math.inf, -math.inf
    for corner in range(5 if a < 0.0 < b and (operation == ops.ABS or operation == ops.POWER) else 4):
        size = apply(operation, 0.0 if corner == 4 else b if corner & 1 else a, d if corner & 2 else c)
        if math.isnan(size):
            return -math.inf, math.inf
        low, high = min(low, size), max(high, size)
    return low, high


@helper
def _bounds(laws: Laws, j: int, x: np.ndarray, until: float, stack: np.ndarray) -> tuple[float, float]:
    """Bounds on j's propensity from the time in the laws `until` another."""
    g, top = mass_action(laws, j, x), -1
    if g == 0.0 or laws.first[j, 1] == laws.first[j, 2]:
        return g, g
    for row in range(laws.first[j, 1], laws.first[j, 2]):
        operation, index = laws.code[row, 0], laws.code[row, 1]
        if operation <= ops.COUNT:
            top += 1
            size = (
                laws.value[row]
                if operation == ops.NUMBER
                else laws.inner[index]
                if operation == ops.INNER
                else x[index]
            )
            stack[0, top], stack[1, top] = size, until if operation == ops.INNER and index == 0 else size
        else:
            c, d = stack[0, top], stack[1, top]
            top -= operation >= ops.ADD
            stack[0, top], stack[1, top] = _enclose(operation, stack[0, top], stack[1, top], c, d)
    return g * stack[0, 0], g * stack[1, 0]


@helper
def _past_pole(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> bool:
    """Where j's propensity has no value, move the time in the laws on by the least step, if that loses next to nothing.

    That holds at a pole whose integral is finite, as of a Weibull hazard at 0: there the rate times the step falls.
    """
    t = laws.inner[0]
    step = max(2.0**-51 * abs(t), _LEAST_STEP)
    laws.inner[0] = t + 2.0**48 * step
    ahead = factor(laws, j, x, stack) * 2.0**48 * step  # the events that follow, beside which a few do not matter
    ahead = ahead if ahead < math.inf else 0.0
    laws.inner[0] = t + 1024.0 * step
    further = factor(laws, j, x, stack) * 1024.0 * step
    laws.inner[0] = t + step
    skipped = factor(laws, j, x, stack) * step
    if 0.0 <= skipped <= min(0.999 * further, _UNSEEN * max(mass_action(laws, j, x), ahead, 1.0)):
        return True
    laws.inner[0] = t
    return False


@kernel
def observe(
    laws: Laws,
    knots: np.ndarray,
    settings: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    key: Any,
    first_number: int,
    most: float,
    halt: np.ndarray,
    seen: np.ndarray,
) -> tuple[int, int, float, int]:
    """As `ssa.observe`, from the time `knots[0]`. From each knot on, the inner coefficients are a row of `settings`."""
    (n, d), J, events = start.shape, len(laws.scale), 0
    x, bound, stack, inner = np.empty(d), np.empty(J), np.empty((2, STACK_ROWS)), np.empty(settings.shape[1])
    now = given(laws, inner)
    for i in range(n):
        stream, t, window = subkey(key, first_number + i), knots[0], 1.0
        k = piece = draws = fired = 0
        for s in range(d):
            x[s] = start[i, s]
        while not halt[0]:
            while piece + 1 < knots.size and t >= knots[piece + 1]:
                piece += 1
            for a in range(inner.size):
                inner[a] = settings[piece, a] if a else t
            status = OVER_BUDGET if fired > most or draws > 2 * _IDLE_ROUNDS * most else DONE
            for j in range(J):
                bound[j] = factor(now, j, x, stack[0])
                if not bound[j] < math.inf and _past_pole(now, j, x, stack[0]):
                    t, bound[j] = inner[0], 0.0
                status = status if 0.0 <= bound[j] < math.inf else INVALID
            if status != DONE:
                for s in range(d):
                    seen[i, 0, s] = x[s]
                return status, i, t, events
            shortest = max(_SHORTEST * (abs(t) if t else 1e-30), 1e-300)  # or a jump at 0 is never reached from below
            while True:
                until = min(t + max(window, shortest), knots[piece + 1] if piece + 1 < knots.size else math.inf)
                least = total = below = 0.0
                for j in range(J):
                    low, high = _bounds(now, j, x, until if window > shortest else t, stack)
                    bound[j] = max(high, 0.0)
                    least, total = least + max(low, 0.0), total + bound[j]
                    below -= low if -math.inf < low < 0.0 else 0.0
                tight = (total - 2.0 * least) * (until - t) <= _LOOSEST and below * (until - t) <= _UNSEEN
                if window <= shortest or tight:
                    break
                window /= 4.0
            then = t - math.log(uniform(stream, draws)) / total
            pick, draws = uniform(stream, draws + 1) * total, draws + 2
            if then >= until:
                then, pick, window = until, math.inf, min(2.0 * window, 1e300)
            while k < times.size and times[k] <= then:
                for s in range(d):
                    seen[i, k, s] = x[s]
                k += 1
            if k == times.size:
                break
            t = inner[0] = then
            for j in range(J):
                if 0.0 <= pick < bound[j] and pick < factor(now, j, x, stack[0]):
                    fired += 1
                    for row in range(laws.first[j, 2], laws.first[j, 3]):
                        x[laws.code[row, 1]] += laws.value[row]
                pick -= bound[j]
        events += fired
    return DONE, 0, 0.0, events
