"""The probability of a measurement y, given the true count x, and its derivatives in the noise's three arguments.

Derivatives are in the log of each argument, or for a binomial's probability in the log of its odds. They come as a row
of SLOPES numbers: the score (3), and then the lower triangles (6 each) of the Fisher information and of the *residual*,
by which that exceeds minus the second derivative.

An argument may depend on the true count. The three numbers are then followed by a program, in pairs of an operation of
`kernels.laws` and a number, which works such arguments out. See `arguments_at`.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import helper, inline, kernel
from pymc_frem.kernels.laws import ADD, COUNT, NUMBER, apply

EXACT, NORMAL, POISSON, BINOMIAL, NEGATIVE_BINOMIAL, LOG_NORMAL, ROUNDED_NORMAL = range(7)
ARGUMENTS, SLOPES, FISHER, RESIDUAL = 3, 15, 3, 9
END, KEEP = -1, -2  # of a program; KEEP makes the top of the stack the argument that its number says
DEPTH = 8  # of a program's stack
Arguments = tuple[float, float, float]
_LOG_ROOT_TWO_PI = 0.9189385332046727
_REMEMBERED = 256  # results of one column, by the count; many states share it
_FAR_TAIL = -25.0  # standard deviations beyond which a series takes the place of erfc
_SUMMED = 30  # a measurement up to which differences of gamma functions are summed term by term


@helper
def _rising(k: float, y: float) -> tuple[float, float, float]:
    """The log of k (k + 1) ... (k + y - 1) / k^y, and the sums of 1 / (k + i) and of its square, without cancelling."""
    log = first = second = 0.0
    for i in range(int(min(y, _SUMMED))):
        log, first, second = log + math.log1p(i / k), first + 1.0 / (k + i), second + 1.0 / (k + i) ** 2
    if y > _SUMMED:  # Stirling's series, from a to b
        a, b, n = k + _SUMMED, k + y, y - _SUMMED
        ratio = math.log1p(n / a)
        log += (a - 0.5) * ratio + n * (math.log1p(y / k) - 1.0) + (1 / b - 1 / a) / 12 - (b**-3 - a**-3) / 360
        first += ratio + n / (2 * a * b) - (b**-2 - a**-2) / 12 + (b**-4 - a**-4) / 120
        second += n / (a * b) - (b**-2 - a**-2) / 2 - (b**-3 - a**-3) / 6 + (b**-5 - a**-5) / 30
    return log, first, second


@helper
def _log_below(z: float) -> float:
    """Return the log of the chance that a standard normal is below z."""
    if z > _FAR_TAIL:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    w = 1.0 / (z * z)
    return -0.5 * z * z - math.log(-z) - _LOG_ROOT_TWO_PI + math.log1p(-w * (1.0 - w * (3.0 - 15.0 * w)))


@helper
def _rounded(y: float, mean: float, sd: float) -> float:
    """Return the log of the chance that a normal rounds to y. All below a half rounds to 0."""
    if sd == 0.0:
        return 0.0 if y == math.floor(max(mean, 0.0) + 0.5) else -math.inf
    low, high = (y - 0.5 - mean) / sd if y > 0.0 else -math.inf, (y + 0.5 - mean) / sd
    if low > 0.0:  # the lower tail keeps its digits
        low, high = -high, -low
    whole = _log_below(high)
    return whole + math.log(-math.expm1(_log_below(low) - whole)) if whole > -math.inf else whole


@inline
def reads_count(given: np.ndarray) -> bool:
    return given.size > ARGUMENTS and given[ARGUMENTS] != END


@helper
def _run(given: np.ndarray, x: float) -> Arguments:
    first, second, third = given[0], given[1], given[2]
    stack = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # a tuple, since a helper may not allocate
    for at in range(ARGUMENTS, given.size, 2):
        operation, number = int(given[at]), given[at + 1]
        if operation == END:
            break
        top, s1, s2, s3, s4, s5, s6, s7 = stack
        if operation == KEEP:
            first = top if number == 0.0 else first
            second = top if number == 1.0 else second
            third = top if number == 2.0 else third
        elif operation == NUMBER or operation == COUNT:  # noqa: SIM109
            stack = (x if operation == COUNT else number, top, s1, s2, s3, s4, s5, s6)
        elif operation < ADD:
            stack = (apply(operation, top, 0.0), s1, s2, s3, s4, s5, s6, s7)
        else:
            stack = (apply(operation, s1, top), s2, s3, s4, s5, s6, s7, 0.0)
    return first, second, third


@inline
def arguments_at(given: np.ndarray, x: float) -> Arguments:
    """Return a noise's arguments where the true count is x."""
    return _run(given, x) if reads_count(given) else (given[0], given[1], given[2])


@helper
def measure(kind: int, given: np.ndarray, y: float, x: float) -> float:
    """Return log p(y | x). A missing y says nothing."""
    if math.isnan(y):
        return 0.0
    if kind == EXACT:
        return 0.0 if y == x else -math.inf
    arguments = arguments_at(given, x)
    a = arguments[0]
    if not (a >= 0.0 and arguments[1] >= 0.0 and arguments[2] >= 0.0) or (kind == BINOMIAL and a > 1.0):
        return -math.inf  # `Measurement` refuses such a state, with the reason
    if kind == NORMAL:
        return -0.5 * ((y - arguments[1] * x) / a) ** 2 - math.log(a) - _LOG_ROOT_TWO_PI
    if kind == ROUNDED_NORMAL:
        return _rounded(y, arguments[1] * x, a)
    if kind == LOG_NORMAL:
        middle = arguments[1] * x + arguments[2]
        return (
            -0.5 * (math.log(y / middle) / a) ** 2 - math.log(a * y) - _LOG_ROOT_TWO_PI if middle > 0.0 else -math.inf
        )
    if x < 0.0 or (kind == BINOMIAL and y > x):
        return -math.inf
    if kind == BINOMIAL:
        ways = math.lgamma(x + 1.0) - math.lgamma(y + 1.0) - math.lgamma(x - y + 1.0)
        return ways + (y * math.log(a) if y > 0 else 0.0) + ((x - y) * math.log1p(-a) if x > y else 0.0)
    scale, offset = mean_line(kind, arguments)
    mean = scale * x + offset
    shared = (y * math.log(mean) if y > 0 else 0.0) - math.lgamma(y + 1.0)
    return shared - mean if kind == POISSON else shared + _rising(a, y)[0] - (a + y) * math.log1p(mean / a)


@helper
def mean_line(kind: int, arguments: Arguments) -> tuple[float, float]:
    """Return the scale and the offset by which a count gives its typical measurement."""
    if kind == LOG_NORMAL or kind == NEGATIVE_BINOMIAL:  # noqa: SIM109
        return arguments[1], arguments[2]
    if kind == NORMAL or kind == ROUNDED_NORMAL:  # noqa: SIM109
        return arguments[1], 0.0
    return 1.0 if kind == EXACT else arguments[0], arguments[1] if kind == POISSON else 0.0


@helper
def variance_at(kind: int, arguments: Arguments, mean: float) -> float:
    """Return the variance of a measurement around this typical one, given the count."""
    a = arguments[0]
    if kind == NORMAL or kind == ROUNDED_NORMAL:  # noqa: SIM109
        return a**2
    if kind == LOG_NORMAL:
        return (a * mean) ** 2
    if kind == BINOMIAL:
        return mean * (1.0 - a)
    if kind == NEGATIVE_BINOMIAL:
        return mean * (1.0 + mean / a)
    return mean if kind == POISSON else 0.0


@helper
def is_whole(kind: int) -> bool:
    """Tell whether the measurements are whole numbers, if the counts are."""
    return kind != NORMAL and kind != LOG_NORMAL


@helper
def _share_out(out: np.ndarray, at: int, share: float, score: float, fisher: float, residual: float) -> None:
    """Carry the derivatives in a log mean over to its scale, argument `at`, with this `share`, and to its offset."""
    rest, one, other = 1.0 - share, at * (at + 3) // 2, (at + 1) * (at + 4) // 2  # places on the diagonal
    both = share * rest
    out[at], out[at + 1] = share * score, rest * score
    out[FISHER + one], out[FISHER + other - 1], out[FISHER + other] = share**2 * fisher, both * fisher, rest**2 * fisher
    out[RESIDUAL + one], out[RESIDUAL + other] = share**2 * residual + both * score, rest**2 * residual + both * score
    out[RESIDUAL + other - 1] = both * (residual - score)


@helper
def _rounded_slopes(y: float, mean: float, sd: float, out: np.ndarray) -> None:
    logp, u = _rounded(y, mean, sd), mean / sd
    m0 = m1 = m2 = m3 = 0.0  # the density at the two ends times powers of z, upper less lower, over the chance
    for side in range(2 if y > 0.0 else 1):
        z = (y + 0.5 - side - mean) / sd
        density = (1 - 2 * side) * math.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI - logp)
        m0, m1, m2, m3 = m0 + density, m1 + z * density, m2 + z * z * density, m3 + z**3 * density
    kept = sd * sd / (sd * sd + 1.0 / 12.0)  # about the share of the information that survives the rounding
    out[0], out[1], out[FISHER], out[FISHER + 2] = -m1, -u * m0, 2.0 * kept**2, u * u * kept
    out[RESIDUAL] = out[FISHER] + m1 - m3 - out[0] ** 2
    out[RESIDUAL + 1] = u * (m0 - m2) - out[0] * out[1]
    out[RESIDUAL + 2] = out[FISHER + 2] - u * m0 - u * u * m1 - out[1] ** 2


@helper
def _slopes(kind: int, arguments: Arguments, y: float, x: float, out: np.ndarray) -> None:
    """Fill `out` (SLOPES,) for a measurement that is possible."""
    out.fill(0.0)
    a = arguments[0]
    scale, offset = mean_line(kind, arguments)
    mean = scale * x + offset
    scaled = scale * x / mean if offset > 0.0 else 1.0
    if kind == NORMAL:
        z, u = (y - mean) / a, mean / a
        out[0], out[1], out[FISHER], out[FISHER + 2] = z * z - 1.0, z * u, 2.0 * z * z, u * u
        out[RESIDUAL + 1], out[RESIDUAL + 2] = -2.0 * out[1], out[1]
    elif kind == ROUNDED_NORMAL and a > 0.0:
        _rounded_slopes(y, mean, a, out)
    elif kind == BINOMIAL:
        out[0], out[FISHER] = y - mean, mean * (1.0 - a)
    elif kind == POISSON:
        _share_out(out, 0, scaled, y - mean, mean, 0.0)
    elif kind == NEGATIVE_BINOMIAL:
        share, (_, first, second) = mean / (a + mean), _rising(a, y)
        score = (y - mean) * (1.0 - share)
        _share_out(out, 1, scaled, score, a * share, -share * score)
        out[0], out[FISHER] = a * (first - math.log1p(mean / a)) - score, 0.5 * share**2  # true for a large size
        out[RESIDUAL] = out[FISHER] + out[0] - a * a * second + a * share + score * (1.0 - share)
        out[RESIDUAL + 1], out[RESIDUAL + 3] = share * out[1], share * out[2]
    elif kind == LOG_NORMAL:
        middle = arguments[1] * x + arguments[2]
        z, u, v = math.log(y / middle) / a, arguments[1] * x / middle / a, arguments[2] / middle / a
        out[0], out[1], out[2], both = z * z - 1.0, z * u, z * v, z * u * v * a
        out[FISHER], out[FISHER + 2], out[FISHER + 4], out[FISHER + 5] = 2.0, u * u, u * v, v * v
        out[RESIDUAL], out[RESIDUAL + 1], out[RESIDUAL + 3] = -2.0 * out[0], -2.0 * out[1], -2.0 * out[2]
        out[RESIDUAL + 2], out[RESIDUAL + 4], out[RESIDUAL + 5] = both, -both, both


@helper
def _fresh(known: np.ndarray, slot: int, y: float, x: float, row: int) -> bool:
    """Tell whether a `slot` of `known` was for another measurement, count or row of arguments, and claim it."""
    fresh = not (known[slot, 0] == y and known[slot, 1] == x and known[slot, 2] == row)
    known[slot, 0], known[slot, 1], known[slot, 2] = y, x, row
    return fresh


@kernel
def measure_all(
    kinds: np.ndarray, arguments: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """The log-probabilities (n,) of `states` (n, species). Each has the row of its `group` (n,) in the other arrays.

    Those are `arguments` (1 or groups, species, 3) and `seen` (1 or groups, species).
    """
    logp, known = np.zeros(len(states)), np.empty((_REMEMBERED, 4))
    for s in range(kinds.size):
        known.fill(math.nan)
        for i in range(len(states)):
            y, x, row = seen[group[i] * (len(seen) > 1), s], states[i, s], group[i] * (len(arguments) > 1)
            slot = int(x) & (_REMEMBERED - 1)
            if y == y and _fresh(known, slot, y, x, row):
                known[slot, 3] = measure(kinds[s], arguments[row, s], y, x)
            logp[i] += known[slot, 3] if y == y else 0.0
    return logp


@kernel
def add_slopes(
    kinds: np.ndarray,
    arguments: np.ndarray,
    seen: np.ndarray,
    states: np.ndarray,
    group: np.ndarray,
    columns: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the derivatives in some `columns`, times each state's `weight`, to `out` (groups, columns, SLOPES)."""
    known, found = np.empty((_REMEMBERED, 3)), np.empty((_REMEMBERED, SLOPES))
    for k, s in enumerate(columns):
        known.fill(math.nan)
        for i in range(len(states)):
            y, x, row = seen[group[i] * (len(seen) > 1), s], states[i, s], group[i] * (len(arguments) > 1)
            if y == y and weight[i] > 0.0:
                slot = int(x) & (_REMEMBERED - 1)
                if _fresh(known, slot, y, x, row):
                    _slopes(kinds[s], arguments_at(arguments[row, s], x), y, x, found[slot])
                for a in range(SLOPES):
                    out[group[i], k, a] += weight[i] * found[slot, a]
