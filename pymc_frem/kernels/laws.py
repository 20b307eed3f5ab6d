"""A network's rate laws as arrays, and the state factors g_j that they stand for.

    g_j(x) = scale_j * product of its terms * its program

A term is `x_s - offset`, cut off below at 0; a gate is a term that is also cut off above at 1. Mass action needs
nothing more. What is left of any other law is a program for a small stack machine, which reads the counts and the
law's *inner* coefficients. The network is data, so one compiled kernel serves them all.

A law with unknowns among its inner coefficients has a second program, for its *tallies*: the derivatives of log g that
the score and the information add up along a path. Reactions and tallies together are the M *channels*.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_frem.kernels.jit import brief, helper, inline, leaf, macro
from pymc_frem.kernels.lanes import ALL, Lanes, bits, fused, load, lowest, spread, store, where
from pymc_frem.kernels.streams import log
from pymc_frem.kernels.vectors import exp

NUMBER, INNER, RECALL, COUNT, NEGATE, ABS, EXP, LOG, SQRT, SIN, COS, FLOOR = range(12)  # RECALL copies a stack row
ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, LESS, AT_MOST, EQUAL, UNEQUAL, POWER = range(12, 23)
TIMES = 23  # a product in which 0 wins over anything, for derivatives
TERM, GATE = 24, 25
STACK_ROWS = 400  # enough for the deepest expression allowed, and for the parts that tallies share
READS_INNER, FIRST_TALLY, TALLIES = 5, 6, 7  # columns of `Laws.first`


class Laws(NamedTuple):
    """The laws of all reactions, as rows of instructions.

    Rows `first[j, 0]:first[j, 1]` of `code` are j's terms, `:first[j, 2]` its program, `:first[j, 3]` its jump, and
    `:first[j, 4]` the program that leaves its tallies on top of the stack.
    """

    first: np.ndarray  # (J, 8) int64
    code: np.ndarray  # (rows, 2) int64: operation, and a species, an inner coefficient or a row of the stack
    value: np.ndarray  # (rows,) the offset of a term or a count, a number, or the size of a jump
    scale: np.ndarray  # (J,)
    inner: np.ndarray  # (K,)


@macro
def given(laws: Laws, inner: np.ndarray) -> Laws:
    """The same laws with other `inner` coefficients."""
    return Laws(laws.first, laws.code, laws.value, laws.scale, inner)


@inline
def channels(laws: Laws) -> int:
    return laws.first[-1, FIRST_TALLY] + laws.first[-1, TALLIES]


@helper
def apply(operation: int, a: float, b: float) -> float:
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
    if operation == TIMES:
        return 0.0 if a == 0.0 or b == 0.0 else a * b
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == FLOOR:
        return np.floor(a)  # that of `math` gives an integer, which cannot be infinite or undefined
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
def run_lanes(laws: Laws, first: int, stop: int, x: np.ndarray, stack: np.ndarray) -> int:
    """Run a program at the states x (species, WIDTH), an instruction at a time over all lanes. Returns the top row."""
    top = -1
    for row in range(first, stop):
        operation, index = laws.code[row, 0], laws.code[row, 1]
        if operation <= COUNT:
            top += 1
            if operation == COUNT:
                store(stack, top, load(x, index) - laws.value[row])
            elif operation == RECALL:
                store(stack, top, load(stack, index))
            else:
                store(stack, top, spread(laws.value[row] if operation == NUMBER else laws.inner[index]))
            continue
        last = top
        if operation >= ADD:
            top -= 1
        a, b, odd = load(stack, top), load(stack, last), 0
        if operation == ADD:
            found = a + b
        elif operation == SUBTRACT:
            found = a - b
        elif operation == MULTIPLY:
            found = a * b
        elif operation == DIVIDE:
            found = a / b
        elif operation == NEGATE:
            found = a * -1.0
        elif operation == TIMES:
            found = where(a <= 0.0, where(a >= 0.0, 0.0, a * b), a * b)
            found = where(b <= 0.0, where(b >= 0.0, 0.0, found), found)
        elif operation == EXP or operation == LOG or operation == POWER:  # noqa: SIM109
            found = a
            if operation != EXP:
                odd, found = ~(bits(a > 1e-300) & bits(a < math.inf)), log(a)
            if operation == POWER:  # whole powers are left exact, so that a comparison with one can be trusted
                odd, found = odd | (bits(b <= 2.0) & bits(b >= 2.0)), found * b
                odd |= -(laws.code[row - 1, 0] == NUMBER and laws.value[row - 1] % 1.0 == 0.0)
            if operation != LOG:
                odd, found = odd | ~(bits(found > -700.0) & bits(found < 700.0)), exp(found)
        else:
            odd, found = -1, a
        odd &= ALL
        if odd:  # lanes that need libm
            store(stack, last + 1, found)
            while odd:
                lane = lowest(odd)
                odd &= odd - 1
                stack[last + 1, lane] = apply(operation, stack[top, lane], stack[last, lane])
            found = load(stack, last + 1)
        store(stack, top, found)
    return top


@inline
def factor_lanes(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray, invalid: float) -> Lanes:
    """Return g_j in every lane, or `invalid` where it is negative or not finite."""
    g = spread(laws.scale[j])
    for row in range(laws.first[j, 0], laws.first[j, 1]):
        term = load(x, laws.code[row, 1]) - laws.value[row]
        g = where(term > 0.0, g * term if laws.code[row, 0] == TERM else g, 0.0)
    if laws.first[j, 1] < laws.first[j, 2]:
        run_lanes(laws, laws.first[j, 1], laws.first[j, 2], x, stack)
        g = where(g > 0.0, g * load(stack, 0), 0.0)
        g = where((g >= 0.0) & (g < math.inf), g, invalid)
    return g


@inline
def fire_lanes(laws: Laws, j: int, x: np.ndarray, firings: Lanes) -> None:
    """Add reaction j's jump to the states x, as many times in each lane as `firings` says."""
    for row in range(laws.first[j, 2], laws.first[j, 3]):
        s = laws.code[row, 1]
        store(x, s, fused(firings, laws.value[row], load(x, s)))


@helper
def run(laws: Laws, first: int, stop: int, x: np.ndarray, stack: np.ndarray) -> int:
    """As `run_lanes`, at one state."""
    top = -1
    for row in range(first, stop):
        operation, index = laws.code[row, 0], laws.code[row, 1]
        if operation <= COUNT:
            top += 1
            if operation == COUNT:
                stack[top] = x[index] - laws.value[row]
            elif operation == RECALL:
                stack[top] = stack[index]
            else:
                stack[top] = laws.value[row] if operation == NUMBER else laws.inner[index]
        else:
            b = stack[top]
            if operation >= ADD:
                top -= 1
            stack[top] = apply(operation, stack[top], b)
    return top


@inline
def _run(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """Return the value of j's program at one state."""
    return stack[run(laws, laws.first[j, 1], laws.first[j, 2], x, stack)]


@helper
def mass_action(laws: Laws, j: int, x: np.ndarray) -> float:
    """Return g_j without its program."""
    g = laws.scale[j]
    for row in range(laws.first[j, 0], laws.first[j, 1]):
        term = x[laws.code[row, 1]] - laws.value[row]
        if term <= 0.0:
            return 0.0
        if laws.code[row, 0] == TERM:
            g *= term
    return g


@helper
def factor(laws: Laws, j: int, x: np.ndarray, stack: np.ndarray) -> float:
    """Return g_j at one state, valid or not."""
    g = mass_action(laws, j, x)
    return g * _run(laws, j, x, stack) if g > 0.0 and laws.first[j, 1] < laws.first[j, 2] else g


@brief
@leaf
def factors(laws: Laws, inner: np.ndarray, states: np.ndarray, stack: np.ndarray, g: np.ndarray) -> None:
    """Fill g (n, J) for states (n, species) and their `inner` coefficients (1 or n, K)."""
    for i in range(states.shape[0]):
        for j in range(g.shape[1]):
            g[i, j] = factor(given(laws, inner[i % len(inner)]), j, states[i], stack)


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


@brief
@leaf
def smooth_factors(
    laws: Laws, inner: np.ndarray, z: np.ndarray, stack: np.ndarray, g: np.ndarray, slope: np.ndarray
) -> None:
    """Fill g (n, J) and slope (n, J, species) for real states z (n, species), with `inner` as in `factors`."""
    for i in range(z.shape[0]):
        for j in range(g.shape[1]):
            g[i, j] = smooth_factor(given(laws, inner[i % len(inner)]), j, z[i], stack, slope[i, j])
