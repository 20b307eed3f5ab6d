"""The most likely route between two states, and proposals that follow it.

In the limit of large counts a route z(t) costs the action

    integral of  sup over lambda of  lambda . z' - sum_j a_j(z) (exp(lambda . nu_j) - 1),

and the rates c_j exp(lambda(t) . nu_j) make the cheapest route the typical one. It is found by Gauss-Newton steps on
a grid of K slices. A guide only steers: the paths' weights are exact whatever it does.
"""

import math

import numpy as np

from pymc_frem.kernels.cholesky import cholesky, dot, solve_lower, solve_upper
from pymc_frem.kernels.jit import helper, kernel
from pymc_frem.kernels.laws import STACK_ROWS, Laws, given, smooth_factor

_SLACK = 1e-4  # a variance added to each slice, so that conserved and one-way species have a finite lambda
_SOFT = 0.01  # counts are kept this far from 0, so that a reaction that is off can still be switched on
_MERGE = 0.04  # nats of divergence that merging slices into one segment may cost
_TILT_STEPS = 80  # of Newton's method for one slice; many, as those on an exponential are cut short
_ROUTE_STEPS = 60  # for one route, retries included; an unfinished route still steers
_ENOUGH = 4e-3  # twice the predicted fall in the action, in nats, that is worth another step


@helper
def _tilt(
    nu: np.ndarray, a: np.ndarray, change: np.ndarray, lam: np.ndarray, factor: np.ndarray, step: np.ndarray
) -> float:
    """Return one slice's action for expected firings a (J,), or inf if it was not found.

    Updates `lam`, and leaves the factored curvature in `factor`.
    """
    J, d = nu.shape
    for _ in range(_TILT_STEPS):
        action = 0.0
        for s in range(d):
            action += lam[s] * (change[s] - 0.5 * _SLACK * lam[s])
            step[s] = change[s] - _SLACK * lam[s]
            for r in range(s + 1):
                factor[s, r] = _SLACK if r == s else 0.0
        for j in range(J):
            flux = a[j] * math.exp(min(dot(nu[j], lam), 200.0))
            action -= flux - a[j]
            for s in range(d):
                if nu[j, s] != 0.0:
                    step[s] -= flux * nu[j, s]
                    for r in range(s + 1):
                        factor[s, r] += flux * nu[j, s] * nu[j, r]
        cholesky(factor)
        solve_lower(factor, step)
        if dot(step, step) < 1e-6:
            return action
        solve_upper(factor, step)
        size = 1.0
        for j in range(J):  # Newton overshoots on an exponential, once it is large enough to count
            rise = dot(nu[j], step)
            if rise > 2.0 and a[j] > 0.0:
                size = min(size, (2.0 + max(0.0, math.log(_SLACK / a[j]) - dot(nu[j], lam))) / rise)
        for s in range(d):
            lam[s] += size * step[s]
    return math.inf


@kernel
def routes(
    laws: Laws,
    nu: np.ndarray,
    ends: np.ndarray,
    duration: np.ndarray,
    c: np.ndarray,
    inner: np.ndarray,
    slices: np.ndarray,
    middle: np.ndarray,
    exposure: np.ndarray,
    tilt: np.ndarray,
) -> None:
    """Find each interval's most likely route, on its first `slices[u]` slices of time.

    Fills in the route's state `middle` (u, K, species), and the integral of g, `exposure`, and `tilt` = lambda . nu,
    both (u, K, J).
    """
    J, d = nu.shape
    K = middle.shape[1]
    stack, a, change, spare, lean = np.empty(STACK_ROWS), np.empty(J), np.empty(d), np.empty(d), np.empty(d)
    slope, factor, before, after = np.empty((J, d)), np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    z, base, move, lam = np.empty((K + 1, d)), np.empty((K + 1, d)), np.empty((K + 1, d)), np.empty((K, d))
    base_lam = np.empty((K, d))
    pull, diagonal, below = np.empty((K + 1, d)), np.empty((K + 1, d, d)), np.empty((K + 1, d, d))
    for u in range(len(ends)):
        n, own = slices[u], given(laws, inner[u])
        h = duration[u] / n
        for k in range(n + 1):
            for s in range(d):
                base[k, s] = ends[u, 0, s] + (ends[u, 1, s] - ends[u, 0, s]) * k / n
        move.fill(0.0)
        base_lam.fill(0.0)
        best, size = math.inf, 1.0
        for _ in range(_ROUTE_STEPS):
            pull.fill(0.0)
            diagonal.fill(0.0)
            action = 0.0
            for k in range(n + 1):
                for s in range(d):
                    z[k, s] = base[k, s] + size * move[k, s]
            for k in range(n):
                for s in range(d):
                    change[s], lam[k, s] = z[k + 1, s] - z[k, s], base_lam[k, s]
                    mean = 0.5 * (z[k + 1, s] + z[k, s])
                    root = math.sqrt(mean * mean + 4.0 * _SOFT**2)
                    middle[u, k, s] = 0.5 * (mean + root)
                    lean[s] = middle[u, k, s] / root
                for j in range(J):
                    exposure[u, k, j] = h * smooth_factor(own, j, middle[u, k], stack, slope[j])
                    a[j] = c[u, j] * exposure[u, k, j] + (1e-12 if c[u, j] > 0.0 else 0.0)
                action += _tilt(nu, a, change, lam[k], factor, spare)
                # Row s of `before` and `after`: how moving species s at either end of the slice changes its misfit.
                for s in range(d):
                    pull[k, s] += lam[k, s]
                    pull[k + 1, s] -= lam[k, s]
                    for r in range(d):
                        before[s, r], after[s, r] = (-1.0, 1.0) if r == s else (0.0, 0.0)
                for j in range(J):
                    tilt[u, k, j] = dot(nu[j], lam[k])
                    boost = math.exp(min(tilt[u, k, j], 200.0))
                    for s in range(d):
                        if slope[j, s] != 0.0:
                            half = 0.5 * h * c[u, j] * slope[j, s] * lean[s]
                            pull[k, s] += half * (boost - 1.0)
                            pull[k + 1, s] += half * (boost - 1.0)
                            for r in range(d):
                                before[s, r] -= half * boost * nu[j, r]
                                after[s, r] -= half * boost * nu[j, r]
                for s in range(d):
                    solve_lower(factor, before[s])
                    solve_lower(factor, after[s])
                for s in range(d):
                    for r in range(d):
                        diagonal[k, s, r] += dot(before[s], before[r])
                        diagonal[k + 1, s, r] += dot(after[s], after[r])
                        below[k, s, r] = dot(after[s], before[r])
            if not action < best + 1e-6:
                if size == 0.0:
                    break
                size = size / 3.0 if size > 1e-3 else 0.0  # at 0 one more pass restores the best route
                continue
            if size == 0.0 or best - action < 1e-4:
                break
            gain = _solve_chain(diagonal, below, pull, n)
            if not gain > _ENOUGH:
                break
            best, size = action, min(1.0, 3.0 * size)
            for k in range(n):
                for s in range(d):
                    base[k, s], base_lam[k, s], move[k, s] = z[k, s], lam[k, s], pull[k, s] if k else 0.0


@helper
def _solve_chain(diagonal: np.ndarray, below: np.ndarray, b: np.ndarray, n: int) -> float:
    """Solve the block tridiagonal system in nodes 1 to n - 1 in place, and return b . solution."""
    d = b.shape[1]
    gain = 0.0
    for k in range(1, n):
        if k > 1:
            for s in range(d):
                solve_lower(diagonal[k - 1], below[k - 1, s])
                b[k, s] -= dot(below[k - 1, s], b[k - 1])
                for r in range(s + 1):
                    diagonal[k, s, r] -= dot(below[k - 1, s], below[k - 1, r])
        cholesky(diagonal[k])
        solve_lower(diagonal[k], b[k])
        gain += dot(b[k], b[k])
    for k in range(n - 1, 0, -1):
        if k < n - 1:
            for s in range(d):
                for r in range(d):
                    b[k, r] -= below[k, s, r] * b[k + 1, s]
        solve_upper(diagonal[k], b[k])
    return gain


@kernel
def enabled_exposure(
    laws: Laws,
    inner: np.ndarray,
    needs: np.ndarray,
    middle: np.ndarray,
    slices: np.ndarray,
    duration: np.ndarray,
    out: np.ndarray,
    side: int,
) -> None:
    """Fill `out[:, side]` (u, K, J) with each slice's integral of g_j, at counts raised to what reaction j `needs`."""
    J, d = needs.shape
    stack, x, slope = np.empty(STACK_ROWS), np.empty(d), np.empty(d)
    for u in range(len(middle)):
        own = given(laws, inner[u])
        for k in range(slices[u]):
            for j in range(J):
                for s in range(d):
                    x[s] = max(middle[u, k, s], needs[j, s])
                g = smooth_factor(own, j, x, stack, slope)
                out[u, side, k, j] = g * duration[u] / slices[u]


@kernel
def segments(
    rates: np.ndarray,
    firings: np.ndarray,
    slices: np.ndarray,
    duration: np.ndarray,
    meeting: np.ndarray,
    q: np.ndarray,
    length: np.ndarray,
    layout: np.ndarray,
) -> None:
    """Cut each route at the fraction `meeting` and merge its slices into as few segments of constant rates as will do.

    `rates` (u, 2, K, J) are the slices' forward and reverse rates, and `firings` (u, K, J) how often they should fire.
    Fills q (u, K + 1, J), `length` and the first two columns of `layout`, in the order of simulation.
    """
    J = q.shape[2]
    fired, exposed = np.empty(J), np.empty(J)
    for u in range(len(q)):
        n, at = slices[u], -1
        for side in range(2):
            opened, entropy = False, 0.0
            for turn in range(n):
                k = n - 1 - turn if side else turn
                part = min(1.0, k + 1.0 - meeting[u] * n if side else meeting[u] * n - k)
                if part <= 0.0:
                    break
                own = joint = 0.0
                for j in range(J):
                    more = part * firings[u, k, j]
                    if more > 0.0:
                        own += more * math.log(rates[u, side, k, j])
                        if opened:
                            both = fired[j] + more
                            joint += both * math.log(both / (exposed[j] + more / rates[u, side, k, j]))
                if not opened or entropy + own - joint > _MERGE:
                    opened, entropy, at = True, 0.0, at + 1
                    fired.fill(0.0)
                    exposed.fill(0.0)
                entropy += own
                length[u, at] += part * duration[u] / n
                for j in range(J):
                    if firings[u, k, j] > 0.0:
                        fired[j] += part * firings[u, k, j]
                        exposed[j] += part * firings[u, k, j] / rates[u, side, k, j]
                        q[u, at, j] = fired[j] / exposed[j]
            layout[u, side] = at + 1


@kernel
def cut(
    length: np.ndarray, layout: np.ndarray, spans: np.ndarray, parent: np.ndarray, slices: np.ndarray, parts: np.ndarray
) -> None:
    """Cut the segments where one slice of time, of the lengths `spans` (u, S), gives way to the next.

    Each part gets its `parent` segment, its number among the `slices` and its length in `parts`. `layout` is updated.
    """
    S = spans.shape[1]
    for u in range(len(spans)):
        at = first = 0
        dust = 1e-12 * spans[u].sum()
        for side in range(2):
            turn, room = 0, spans[u, (S - 1) * side]
            for k in range(first, layout[u, side]):
                left = length[u, k]
                while True:
                    while room <= dust and turn < S - 1 and dust > 0.0:
                        turn += 1
                        room = spans[u, S - 1 - turn if side else turn]
                    part = left if left <= room + dust or room <= dust else room
                    parent[u, at], slices[u, at], parts[u, at] = k, S - 1 - turn if side else turn, part
                    at, left, room = at + 1, left - part, room - part
                    if left <= dust:
                        break
            first, layout[u, side] = layout[u, side], at
