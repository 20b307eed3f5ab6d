"""A network's rate laws as arrays, and the state factors g_j that they stand for.

    g_j(x) = scale_j * product of its terms * its program

A term is `x_s - offset`, cut off below at 0; a gate is a term that is also cut off above at 1. Mass action needs
nothing more. What is left of any other law is a program for a small stack machine. The network is data, so one
compiled kernel serves them all.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import helper, inline, leaf
from pymc_frem.kernels.lanes import WIDTH, Lanes, load, spread, store, where

NUMBER, COUNT, NEGATE, ABS, EXP, LOG, SQRT = range(7)
ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, LESS, AT_MOST, EQUAL, UNEQUAL, POWER = range(7, 18)
TERM, GATE = 18, 19
STACK_ROWS = 104  # enough for the deepest expression allowed


class Laws(NamedTuple):
    """The laws of all reactions, as rows of instructions.

    Rows `first[j, 0]:first[j, 1]` of `code` are j's terms, `:first[j, 2]` its program, `:first[j, 3]` its jump.
    """

    first: np.ndarray  # (J, 4) int64
    code: np.ndarray  # (rows, 2) int64: operation, species
    value: np.ndarray  # (rows,) the offset of a term or a count, a number, or the size of a jump
    scale: np.ndarray  # (J,)


@helper
def _apply(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:
        return a * a if b == 2.0 else a**b
    if operation == NEGATE:
        return -a
    if operation == ABS:
        return abs(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if math.isnan(a) or math.isnan(b):  # a comparison must not hide an undefined value
        return math.nan
    if operation == MIN:
        return a if a < b else b
    if operation == MAX:
        return a if a > b else b
    if operation == LESS:
        return 1.0 if a < b else 0.0
    if operation == AT_MOST:
        return 1.0 if a <= b else 0.0
    return 1.0 if (a == b) == (operation == EQUAL) else 0.0


@helper
def _run_lanes(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> None:
    """Leave j's program at the states x (species, WIDTH) in `stack[0]`, an instruction at a time over all lanes."""
    top = -1
    for row in range(laws.first[j, 1], laws.first[j, 2]):
        operation = laws.code[row, 0]
        if operation <= COUNT:
            top += 1
            number = laws.value[row]
            store(stack, top, spread(number) if operation == NUMBER else load(x, laws.code[row, 1]) - number)
            continue
        b = top
        if operation >= ADD:
            top -= 1
        if operation == ADD:
            store(stack, top, load(stack, top) + load(stack, b))
        elif operation == SUBTRACT:
            store(stack, top, load(stack, top) - load(stack, b))
        elif operation == MULTIPLY:
            store(stack, top, load(stack, top) * load(stack, b))
        elif operation == DIVIDE:
            store(stack, top, load(stack, top) / load(stack, b))
        else:
            for lane in range(WIDTH):
                stack[top, lane] = _apply(operation, stack[top, lane], stack[b, lane])


@inline
def factor_lanes(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray, invalid: float) -> Lanes:
    """Return g_j in every lane, or `invalid` where it is negative or not finite."""
    g = spread(laws.scale[j])
    for row in range(laws.first[j, 0], laws.first[j, 1]):
        term = load(x, laws.code[row, 1]) - laws.value[row]
        g = where(term > 0.0, g * term if laws.code[row, 0] == TERM else g, 0.0)
    if laws.first[j, 1] < laws.first[j, 2]:
        _run_lanes(laws, j, x, stack)
        g = where(g > 0.0, g * load(stack, 0), 0.0)
        g = where((g >= 0.0) & (g < math.inf), g, invalid)
    return g


@helper
def _run(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """Return the value of j's program at one state."""
    top = -1
    for row in range(laws.first[j, 1], laws.first[j, 2]):
        operation = laws.code[row, 0]
        if operation <= COUNT:
            top += 1
            stack[top] = laws.value[row] if operation == NUMBER else x[laws.code[row, 1]] - laws.value[row]
        else:
            b = stack[top]
            if operation >= ADD:
                top -= 1
            stack[top] = _apply(operation, stack[top], b)
    return stack[0]


@helper
def factor(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """Return g_j at one state, valid or not."""
    g = laws.scale[j]
    for row in range(laws.first[j, 0], laws.first[j, 1]):
        term = x[laws.code[row, 1]] - laws.value[row]
        if term <= 0.0:
            return 0.0
        if laws.code[row, 0] == TERM:
            g *= term
    return g * _run(laws, j, x, stack) if g > 0.0 and laws.first[j, 1] < laws.first[j, 2] else g


@leaf
def factors(laws: Laws, states: np.ndarray, stack: np.ndarray, g: np.ndarray) -> None:
    """Fill g (n, J) for states (n, species)."""
    for i in range(states.shape[0]):
        for j in range(g.shape[1]):
            g[i, j] = factor(laws, j, states[i], stack)


@helper
def smooth_factor(laws: Laws, j: int, z: np.ndarray, stack: np.ndarray, slope: np.ndarray) -> float:
    """Return g_j extended to real states, and put its gradient in `slope` (species,).

    Below the first count at which a term is on, it falls to 0 as a power, so that a mean of 1.5 molecules still
    dimerises. Only approximations use this: ODEs, and the guides of proposals.
    """
    for s in range(z.size):
        slope[s] = 0.0
    g = laws.scale[j]
    for row in range(laws.first[j, 0], laws.first[j, 1]):
        species, on = laws.code[row, 1], laws.value[row] + 1.0
        count = z[species] if z[species] > 0.0 else 0.0
        if count >= on and laws.code[row, 0] == GATE:
            continue
        term, rise = count - laws.value[row], 1.0
        if count < on and on > 1.0:
            rise = (count / on) ** (on - 1.0)
            term = rise * count / on
        for s in range(z.size):
            slope[s] *= term
        slope[species] += g * rise
        g *= term
    if laws.first[j, 1] == laws.first[j, 2]:
        return g
    rest = _run(laws, j, z, stack)
    if not 0.0 <= rest < math.inf:
        rest = 0.0
    for s in range(z.size):
        slope[s] *= rest
        for row in range(laws.first[j, 1], laws.first[j, 2]):
            if laws.code[row, 0] == COUNT and laws.code[row, 1] == s:
                kept = z[s]
                step = 1e-6 * (1.0 + abs(kept))
                z[s] = kept + step
                beside = _run(laws, j, z, stack)
                z[s] = kept
                if 0.0 < beside < math.inf and rest > 0.0:
                    slope[s] += g * (beside - rest) / step
                break
    return g * rest


@leaf
def smooth_factors(laws: Laws, z: np.ndarray, stack: np.ndarray, g: np.ndarray, slope: np.ndarray) -> None:
    """Fill g (n, J) and slope (n, J, species) for real states z (n, species)."""
    for i in range(z.shape[0]):
        for j in range(g.shape[1]):
            g[i, j] = smooth_factor(laws, j, z[i], stack, slope[i, j])
