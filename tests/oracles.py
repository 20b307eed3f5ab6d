"""Exact answers for small networks, in plain NumPy and SciPy. Nothing here uses the package."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats


def box(*largest):
    """Every state with 0 <= x[s] <= largest[s]."""
    return list(itertools.product(*(range(top + 1) for top in largest)))


def reachable(jumps, propensities, start):
    """Every state that the network can reach from `start`. There must be few."""
    found = {tuple(map(int, start))}
    frontier = list(found)
    while frontier:
        state = np.array(frontier.pop())
        after = state + np.asarray(jumps)[np.asarray(propensities(state)) > 0]
        new = set(map(tuple, after.tolist())) - found
        found |= new
        frontier += new
        if len(found) > 5000:
            raise ValueError("The state space is too large for a dense oracle.")
    return sorted(found)


class Dense:
    """The master equation on a list of states. Probability that leaves the list is lost, not reflected.

    `jumps` is (reactions, species), and `propensities(state)` gives a number for each reaction.
    """

    def __init__(self, jumps, propensities, states):
        self.jumps, self.propensities = np.array(jumps), propensities
        self.states = np.array(list(states)).reshape(-1, self.jumps.shape[1])
        self._rows = {tuple(state): i for i, state in enumerate(self.states.tolist())}
        table = np.array([propensities(state) for state in self.states], dtype=float)
        self.flows = np.zeros((len(self.jumps), len(self.states), len(self.states)))
        for i, j in zip(*np.nonzero(table), strict=True):
            k = self._rows.get(tuple(self.states[i] + self.jumps[j]))
            if k is not None:
                self.flows[j, i, k] = table[i, j]
        self.generator = self.flows.sum(axis=0) - np.diag(table.sum(axis=1))

    def index(self, state):
        return self._rows[tuple(np.atleast_1d(state).tolist())]

    def distribution(self, start, t):
        """The probability of each of `states` at time t."""
        return linalg.expm(self.generator * t)[self.index(start)]

    def probability(self, start, end, t):
        return self.distribution(start, t)[self.index(end)]

    def bridge_distribution(self, start, end, t, at):
        """The probability of each of `states` at time `at`, given both ends."""
        joint = self.distribution(start, at) * linalg.expm(self.generator * (t - at))[:, self.index(end)]
        return joint / joint.sum()

    def firings(self, start, end, t):
        """E[R_j | both ends] for each reaction."""
        return np.array([self._bridge_mean(flow, start, end, t) for flow in self.flows])

    def integral(self, function, start, end, t):
        """E[the integral of function(X(s)) over (0, t) | both ends], for a function that gives a number or a vector."""
        values = np.array([function(state) for state in self.states], dtype=float)
        means = [self._bridge_mean(np.diag(column), start, end, t) for column in values.reshape(len(values), -1).T]
        return np.array(means) if values.ndim > 1 else means[0]

    def _bridge_mean(self, inner, start, end, t):
        # Van Loan (1978): the upper right block is the integral of exp(Q s) inner exp(Q (t - s)).
        q, i, k = self.generator, self.index(start), self.index(end)
        blocks = linalg.expm(np.block([[q, inner], [np.zeros_like(q), q]]) * t)
        return blocks[i, len(q) + k] / blocks[i, k]


def immigration_death(start, end, t, birth, death):
    """P(X(t) = end | X(0) = start) under `0 -> X @ birth` and `X -> 0 @ death`. `end` may be an array."""
    survivors = np.arange(start + 1)
    arrivals = stats.poisson(-birth / death * math.expm1(-death * t))
    return arrivals.pmf(np.asarray(end)[..., None] - survivors) @ stats.binom.pmf(
        survivors, start, math.exp(-death * t)
    )


@dataclass(frozen=True)
class RandomNetwork:
    """Species and parameters are in order of first appearance in `lines`, as the package orders them."""

    lines: list
    species: tuple
    rates: dict
    start: tuple
    c: np.ndarray  # each reaction's rate; 1 where it is fixed, for a fixed rate is part of the factor
    factors: object  # state -> g, so that the propensities are c * g
    oracle: Dense

    @property
    def initial(self):
        return dict(zip(self.species, self.start, strict=True))


# Whole propensities after `=>`, less the rate: as text, and as a function of the two counts that the text names.
_LAWS = [
    ("", lambda a, b: 1.0),
    (" * {0}", lambda a, b: a),
    (" * {0} / (2 + {0})", lambda a, b: a / (2 + a)),
    (" / (1 + ({1} / 3)^2)", lambda a, b: 1 / (1 + (b / 3) ** 2)),
    (" * sqrt({0} + {1})", lambda a, b: math.sqrt(a + b)),
    (" * max(0, 4 - {1})", lambda a, b: max(0, 4 - b)),
    (" * (1 + ({0} > {1})) * exp(-{1} / 5)", lambda a, b: (1 + (a > b)) * math.exp(-b / 5)),
]


def random_network(seed):
    """A network with 6 to 60 reachable states, in which every reaction can fire and a few do in a unit of time."""
    rng = np.random.default_rng(seed)
    while True:
        drawn = _draw_network(rng)
        if 6 <= len(drawn.oracle.states) <= 60 and drawn.oracle.flows.any(axis=(1, 2)).all():
            return drawn


def _draw_sides(rng):
    """Reactants and products. No reaction gains mass, so the states are finite; half the networks conserve it."""
    d, count, conserves = rng.integers(2, 4), rng.integers(2, 5), rng.random() < 0.5
    mass = np.array([1, *rng.integers(1, 3, d - 1)])
    sides = []
    while len(sides) < count:
        left, right = rng.choice(4, (2, d), p=[0.5, 0.32, 0.13, 0.05])
        loss = mass @ (left - right)
        if (left != right).any() and left.sum() <= 3 and (loss == 0 if conserves else loss >= 0):
            sides.append((left, right))
    order = list(dict.fromkeys(s for pair in sides for side in pair for s in np.flatnonzero(side)))
    return np.array(sides)[:, :, order].transpose(1, 0, 2)


def _draw_network(rng):
    reactants, products = _draw_sides(rng)
    count, d = reactants.shape
    species, start = tuple("ABC"[:d]), rng.integers(1, 7, d)
    laws = [_LAWS[rng.integers(len(_LAWS))] if rng.random() < 0.4 else None for _ in range(count)]
    reads = rng.integers(d, size=(count, 2))

    def shape(j, state):
        if (state < reactants[j]).any():
            return 0.0
        return laws[j][1](*state[reads[j]]) if laws[j] else math.prod(map(math.perm, state, reactants[j]))

    def written(side):
        return " + ".join(f"{n} {name}".removeprefix("1 ") for n, name in zip(side, species, strict=True) if n) or "0"

    lines, rates, c, scale = [], {}, np.ones(count), np.ones(count)
    for j in range(count):
        size = float(f"{rng.uniform(0.7, 2.5) / max(1.0, shape(j, start)):.2g}")
        kind = rng.choice(["own", "shared", "fixed"], p=[0.6, 0.2, 0.2]) if j else "own"
        if kind == "fixed":
            scale[j], rate = size, str(size)
        elif kind == "shared":
            c[j], scale[j] = rates["k1"], float(f"{size / rates['k1']:.2g}")
            rate = f"{scale[j]} * k1"
        else:
            rate = f"k{len(rates) + 1}"
            c[j] = rates[rate] = size
        arrow, law = ("=>", laws[j][0].format(*(species[s] for s in reads[j]))) if laws[j] else ("->", "")
        lines.append(f"{written(reactants[j])} {arrow} {written(products[j])} @ {rate}{law}")

    def factors(state):
        return scale * [shape(j, np.asarray(state, dtype=int)) for j in range(count)]

    def propensities(state):
        return c * factors(state)

    jumps = products - reactants
    oracle = Dense(jumps, propensities, reachable(jumps, propensities, start))
    return RandomNetwork(lines, species, rates, tuple(start.tolist()), c, factors, oracle)
