"""The master equation on a finite set of states by uniformization, and its gradient by one adjoint sweep.

With U at least every state's total rate, exp(Q t) = sum_n Poisson(n; U t) P^n for P = I + Q / U. No term is negative,
so a probability keeps its relative accuracy however small it is. Where doubles would underflow, the same sums run on
logarithms. With v_n = start P^n and u_n = Poisson(n) end + P u_(n+1), the bridge takes the step from x to y at move n
with weight v_n(x) P(x, y) u_(n+1)(y), which gives its firings and its time in each state.

A piece of the data is a run of stages, each an interval with its own states. A gate before and after each stage
lists the states that carry over, and the log-probability of what was observed there.
"""

import math

import numpy as np

from pymc_frem.kernels.jit import inline, kernel, leaf

SOLVED, TOO_LARGE = 0, 1
_TAIL = math.log(1e-14)
_UNSAFE = math.log(1e-240)  # above this, whatever underflowed was too small to count
_TINY = 1e-290  # subnormal numbers are slow


@inline
def _log_sum(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


@leaf
def _move(links: np.ndarray, chance: np.ndarray, old: np.ndarray, new: np.ndarray, logs: bool) -> None:
    """One step of the chain, forward or back. The last column of `chance` (n, J + 1) is that of staying."""
    n, J = links.shape
    for i in range(n):
        if logs:
            total = chance[i, J] + old[i]
            for j in range(J):
                total = _log_sum(total, chance[i, j] + old[links[i, j]])
        else:
            total = chance[i, J] * old[i]
            for j in range(J):
                total += chance[i, j] * old[links[i, j]]
            total = total if total > _TINY else 0.0
        new[i] = total


@kernel
def _chain(target: np.ndarray, g: np.ndarray, c: np.ndarray, t: float, logs: bool) -> tuple:
    """U, the chances of leaving and of arriving by each reaction, and where each arrival comes from."""
    n, J = target.shape
    leave, arrive, source = np.empty((n, J + 1)), np.empty((n, J + 1)), np.zeros((n, J), np.uint32)
    nothing, top = -math.inf if logs else 0.0, 1e-3 / t
    for i in range(n):
        total = 0.0
        for j in range(J):
            total += c[j] * g[i, j]
            arrive[i, j] = nothing
        leave[i, J], top = total, max(top, total)
    for i in range(n):
        stay = 1.0 - leave[i, J] / top
        leave[i, J] = arrive[i, J] = math.log(stay) if logs else stay
        for j in range(J):
            leave[i, j] = nothing
            if target[i, j] < n:
                chance = c[j] * g[i, j] / top
                leave[i, j] = arrive[target[i, j], j] = math.log(chance) if logs else chance
                source[target[i, j], j] = i
    return top, leave, arrive, source


@inline
def _log_poisson(k: int, mean: float) -> float:
    return k * math.log(mean) - mean - math.lgamma(k + 1.0)


@kernel
def solve(
    pieces: np.ndarray,
    stages: np.ndarray,
    duration: np.ndarray,
    target: np.ndarray,
    g: np.ndarray,
    gates: np.ndarray,
    links: np.ndarray,
    seen: np.ndarray,
    c: np.ndarray,
    room: int,
    halt: np.ndarray,
    logp: np.ndarray,
    means: np.ndarray,
    visits: np.ndarray,
    posterior: np.ndarray,
    terms: np.ndarray,
) -> int:
    """Solve each piece p, the stages `pieces[p]:pieces[p + 1]`, at its rates c (pieces, J).

    Stage s has the rows `stages[s]:stages[s + 1]` of `target` and g (states, J); a reaction that leaves the stage's n
    states has the target n. The gate before it is number s + p, and has the rows `gates[s + p]:gates[s + p + 1]` of
    `links` (rows, 2), a state's row in the stages before and after, and of `seen`. Fills `logp` (stages,), each given
    the stages before it; `means` (stages, 2J), E[R] and E[F]; `visits` (states,), the bridge's expected departures;
    `posterior` (rows,) and `terms` (stages,). Returns TOO_LARGE if a stage needs over `room` states times terms.
    """
    J = c.shape[1]
    ahead, behind = np.empty(len(links)), np.empty(len(links))  # the log filter after a gate, and the adjoint at it
    store = np.empty(4096)
    for p in range(len(c)):
        first, count = pieces[p], pieces[p + 1] - pieces[p]
        for attempt in range(2):
            logs, safe = attempt == 1, True
            nothing = -math.inf if logs else 0.0
            for row in range(gates[first + p], gates[first + p + 1]):
                ahead[row] = seen[row]
            # Forward through the stages, then back. The last stage is solved once; the others again on the way back.
            for turn in range(2 * count - 1):
                s = first + (turn if turn < count else 2 * count - 2 - turn)
                low, n = stages[s], stages[s + 1] - stages[s]
                entry, way_out, stop = gates[s + p], gates[s + p + 1], gates[s + p + 2]
                own = target[low : low + n]
                top, leave, arrive, source = _chain(own, g[low : low + n], c[p], duration[s], logs)
                mean, width = top * duration[s], n + 1
                if not (mean + 1.0) * width < room:
                    return TOO_LARGE
                if store.size < (mean + 8.0 * math.sqrt(mean) + 20.0) * width:
                    store = np.empty(int((mean + 8.0 * math.sqrt(mean) + 20.0) * width))
                for i in range(width):
                    store[i] = nothing
                for row in range(entry, way_out):
                    store[links[row, 1]] = ahead[row] if logs else math.exp(ahead[row])
                brightest = -math.inf
                for row in range(way_out, stop):
                    brightest, posterior[row] = max(brightest, seen[row]), nothing if turn < count else posterior[row]
                k, total = 0, -math.inf
                while not halt[0]:
                    v, weight = store[k * width : (k + 1) * width], _log_poisson(k, mean)
                    if turn < count:
                        scale = math.exp(weight)
                        for row in range(way_out, stop):
                            here = v[links[row, 0]]
                            posterior[row] = (
                                _log_sum(posterior[row], weight + here) if logs else posterior[row] + scale * here
                            )
                        if k > mean and (k % 4 == 0 or stop - way_out == 1):
                            total = -math.inf
                            for row in range(way_out, stop):
                                ahead[row] = seen[row] + (posterior[row] if logs else math.log(posterior[row]))
                                total = _log_sum(total, ahead[row])
                            tail = weight + math.log(mean / (k + 1.0 - mean))
                            # After n moves, whatever can be reached has been.
                            least = _UNSAFE if not logs else math.inf if k > n and total == -math.inf else -math.inf
                            if tail < _TAIL + max(total - brightest, least):
                                terms[s] = k
                                break
                    elif k == terms[s]:
                        break
                    if (k + 2) * width > store.size:
                        if (k + 2) * width > room:
                            return TOO_LARGE
                        larger = np.empty(min(room, 2 * store.size))
                        for i in range((k + 1) * width):
                            larger[i] = store[i]
                        store = larger
                    _move(source, arrive, v, store[(k + 1) * width : (k + 2) * width], logs)
                    store[(k + 2) * width - 1] = nothing
                    k += 1
                if turn < count:
                    logp[s] = total
                    if not total - brightest > (-math.inf if logs else _UNSAFE):
                        safe = False
                        break
                    for row in range(way_out, stop):
                        ahead[row], behind[row] = ahead[row] - total, 0.0
                    if turn < count - 1:
                        continue
                peak = -math.inf
                for row in range(way_out, stop):
                    peak = max(peak, behind[row] + seen[row])
                    posterior[row] = math.exp(ahead[row] + behind[row])
                whole = logp[s] - peak  # the log of this stage's sum, with the end vector scaled to at most 1
                if not logs and not whole > _UNSAFE:
                    safe = False
                    break
                end = np.empty(stop - way_out)
                for row in range(way_out, stop):
                    size = behind[row] + seen[row] - peak
                    end[row - way_out] = size if logs else math.exp(size)
                flow = np.zeros((n, J + 1))
                u = _sweep_back(own, leave, store, k, mean, links[way_out:stop], end, whole, logs, flow)
                for row in range(entry, way_out):
                    behind[row] = (u[links[row, 1]] if logs else math.log(u[links[row, 1]])) - whole
                    posterior[row] = math.exp(ahead[row] + behind[row])
                for a in range(2 * J):
                    means[s, a] = 0.0
                for i in range(n):
                    visits[low + i] = 0.0
                    for j in range(J):
                        visits[low + i] += flow[i, j]
                        means[s, j] += flow[i, j]
                        means[s, J + j] += flow[i, J] / top * g[low + i, j]
            if safe:
                break
    return SOLVED


@kernel
def _sweep_back(
    target: np.ndarray,
    leave: np.ndarray,
    store: np.ndarray,
    last: int,
    mean: float,
    exits: np.ndarray,
    end: np.ndarray,
    whole: float,
    logs: bool,
    flow: np.ndarray,
) -> np.ndarray:
    """Return u_0. `flow` (n, J + 1) gains each state's expected firings, and last U times the time spent in it."""
    n, J = target.shape
    u, spare = np.full(n + 1, -math.inf if logs else 0.0), np.full(n + 1, -math.inf if logs else 0.0)
    scale = math.exp(-whole)
    for k in range(last, -1, -1):
        for i in range(n):
            v = store[k * (n + 1) + i]
            if logs:
                flow[i, J] += math.exp(v + u[i] - whole)
                for j in range(J):
                    flow[i, j] += math.exp(v + leave[i, j] + u[target[i, j]] - whole)
            else:
                v *= scale
                flow[i, J] += v * u[i]
                total = leave[i, J] * u[i]
                for j in range(J):
                    term = leave[i, j] * u[target[i, j]]
                    flow[i, j] += v * term
                    total += term
                spare[i] = total if total > _TINY else 0.0
        if logs:
            _move(target, leave, u, spare, logs)
        u, spare = spare, u
        weight = _log_poisson(k, mean)
        size = math.exp(weight)
        for row in range(len(end)):
            i = exits[row, 0]
            u[i] = _log_sum(u[i], weight + end[row]) if logs else u[i] + size * end[row]
    return u
