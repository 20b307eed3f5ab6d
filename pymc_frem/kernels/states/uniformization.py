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

from pymc_frem.kernels.jit import inline, kernel

SOLVED, TOO_LARGE = 0, 1
_TAIL = math.log(1e-14)
_UNSAFE = math.log(1e-240)  # above this, whatever underflowed was too small to count
_TINY = 1e-290  # subnormal numbers are slow
_LOG_FACTORIALS = np.array([math.lgamma(k + 1.0) for k in range(1024)])  # on few states, lgamma costs as much as a step


@inline
def _log_sum(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


@inline
def _move(links: np.ndarray, chance: np.ndarray, old: np.ndarray, new: np.ndarray, logs: bool) -> None:
    """One step of the chain, forward or back. The last row of `chance` (J + 1, n) is that of staying."""
    J, n = links.shape
    if logs:
        for i in range(n):
            new[i] = chance[J, i] + old[i]
            for j in range(J):
                new[i] = _log_sum(new[i], chance[j, i] + old[links[j, i]])
        return
    # States innermost: a loop over a few reactions costs more in setting out than in its work.
    for i in range(n):
        new[i] = chance[J, i] * old[i]
    for j in range(J):
        for i in range(n):
            new[i] += chance[j, i] * old[links[j, i]]
    for i in range(n):
        new[i] = new[i] if new[i] > _TINY else 0.0


@kernel
def _chain(target: np.ndarray, g: np.ndarray, c: np.ndarray, t: float, logs: bool) -> tuple:
    """U, the chances (J + 1, n) of leaving and of arriving, and where (J, n) each leads to and comes from."""
    n, J = target.shape
    leave, arrive = np.empty((J + 1, n)), np.empty((J + 1, n))
    onward, source = np.empty((J, n), np.uint32), np.zeros((J, n), np.uint32)
    nothing, top = -math.inf if logs else 0.0, 1e-3 / t if t > 0.0 else 1.0
    for i in range(n):
        total = 0.0
        for j in range(J):
            total += c[j] * g[i, j]
            arrive[j, i] = nothing
        leave[J, i], top = total, max(top, total)
    for i in range(n):
        stay = 1.0 - leave[J, i] / top
        leave[J, i] = arrive[J, i] = math.log(stay) if logs else stay
        for j in range(J):
            leave[j, i], onward[j, i] = nothing, target[i, j]
            if target[i, j] < n:
                chance = c[j] * g[i, j] / top
                leave[j, i] = arrive[j, target[i, j]] = math.log(chance) if logs else chance
                source[j, target[i, j]] = i
    return top, leave, arrive, onward, source


@inline
def _log_poisson(k: int, mean: float) -> float:
    if mean == 0.0:
        return -math.inf if k else 0.0
    return k * math.log(mean) - mean - (_LOG_FACTORIALS[k] if k < _LOG_FACTORIALS.size else math.lgamma(k + 1.0))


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
                top, leave, arrive, onward, source = _chain(
                    target[low : low + n], g[low : low + n], c[p], duration[s], logs
                )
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
                        if k > mean and k % 4 == 0:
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
                flow = np.zeros((J + 1, n))
                u = _sweep_back(onward, leave, store, k, mean, links[way_out:stop], end, whole, logs, flow)
                for row in range(entry, way_out):
                    behind[row] = (u[links[row, 1]] if logs else math.log(u[links[row, 1]])) - whole
                    posterior[row] = math.exp(ahead[row] + behind[row])
                for a in range(2 * J):
                    means[s, a] = 0.0
                for i in range(n):
                    visits[low + i] = 0.0
                    for j in range(J):
                        visits[low + i] += flow[j, i]
                        means[s, j] += flow[j, i]
                        means[s, J + j] += flow[J, i] / top * g[low + i, j]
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
    """Return u_0. `flow` (J + 1, n) gains each state's expected firings, and last U times the time spent in it."""
    J, n = target.shape
    u, spare = np.full(n + 1, -math.inf if logs else 0.0), np.full(n + 1, -math.inf if logs else 0.0)
    scale = math.exp(-whole)
    for k in range(last, -1, -1):
        v = store[k * (n + 1) : (k + 1) * (n + 1)]
        if logs:
            for i in range(n):
                flow[J, i] += math.exp(v[i] + u[i] - whole)
                for j in range(J):
                    flow[j, i] += math.exp(v[i] + leave[j, i] + u[target[j, i]] - whole)
            _move(target, leave, u, spare, logs)
        else:
            for i in range(n):
                v[i] *= scale
                flow[J, i] += v[i] * u[i]
                spare[i] = leave[J, i] * u[i]
            for j in range(J):
                for i in range(n):
                    term = leave[j, i] * u[target[j, i]]
                    flow[j, i] += v[i] * term
                    spare[i] += term
            for i in range(n):
                spare[i] = spare[i] if spare[i] > _TINY else 0.0
        u, spare = spare, u
        weight = _log_poisson(k, mean)
        size = math.exp(weight)
        for row in range(len(end)):
            i = exits[row, 0]
            u[i] = _log_sum(u[i], weight + end[row]) if logs else u[i] + size * end[row]
    return u
